//! How a bucket keeps its objects: under Object Lock, and in a storage class.
//!
//! A locked object can still be hidden or overwritten, so it is always read by its oldest version. An
//! object in an archive class has its outline beside it, in the standard class.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use http::Method;
use object_store::path::Path;
use object_store::{Attribute, Attributes, GetOptions, ObjectStore};

use super::s3::NAMESPACE;
use super::{Cloud, absent_is_fine, runtime};
use crate::clock::{Clock, Moment, SystemClock};
use crate::{Id, Result};

/// The classes whose objects must be restored before they are read, and the hours that this takes at most.
const ARCHIVE_CLASSES: [(&str, u32); 2] = [("GLACIER", 5), ("DEEP_ARCHIVE", 12)];
const DAYS_THAWED: u32 = 7;
const TRUSTED_FOR: Duration = Duration::from_mins(1);

/// How a bucket keeps its objects.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Keeping {
    /// For how many days each new object is locked.
    pub lock_days: Option<u32>,
    /// Whether objects are read by their oldest version even without that.
    pub reads_versions: bool,
    /// The storage class of containers.
    pub storage_class: Option<String>,
}

/// The containers that have been asked for: whether each could be read, and when that was so.
pub(super) type Thawing = HashMap<Id, (bool, Instant)>;

impl Keeping {
    /// How many hours a container may take to thaw, if they have to.
    pub fn hours_to_thaw(&self) -> Option<u32> {
        ARCHIVE_CLASSES
            .iter()
            .find(|(class, _)| Some(*class) == self.storage_class.as_deref())
            .map(|(_, hours)| *hours)
    }

    pub(super) fn has_versions(&self) -> bool {
        self.reads_versions || self.lock_days.is_some()
    }

    pub(super) fn attributes(&self, is_warm: bool) -> Attributes {
        let class =
            self.storage_class.clone().filter(|_| !is_warm || self.hours_to_thaw().is_none());
        class.into_iter().map(|class| (Attribute::StorageClass, class)).collect()
    }
}

impl Cloud {
    /// How it keeps its objects.
    pub fn keeping(&self) -> &Keeping {
        &self.keeping
    }

    pub(super) fn outline_path(&self, container: Id) -> Path {
        self.prefix().join(".arcd-index").join(container.to_string())
    }

    /// The versions by which an object is read, in turn.
    pub(super) fn readable_versions(&self, path: &Path) -> Result<Vec<Option<String>>> {
        if !self.keeping.has_versions() {
            return Ok(vec![None]);
        }
        Ok(self.versions_of(path)?.into_iter().map(|version| Some(version.id)).collect())
    }

    /// Reads an object that is written once, if it is there.
    pub(super) fn read_whole(&self, path: &Path) -> Result<Option<Vec<u8>>> {
        let read = self.readable_versions(path).and_then(|mut all| {
            let options = &GetOptions { version: all.swap_remove(0), ..GetOptions::default() };
            runtime()?.block_on(self.request(|client| async move {
                client.store.get_opts(path, options.clone()).await?.bytes().await
            }))
        });
        read.map(|bytes| Some(bytes.into()))
            .or_else(|error| if error.is_not_found() { Ok(None) } else { Err(error) })
    }

    fn retain(&self, path: &Path, version: Option<&str>, until: Moment) -> Result<()> {
        let date =
            jiff::Timestamp::from_second(until.seconds()).map_err(|error| self.fault(error))?;
        let body = format!(
            "<Retention {NAMESPACE}><Mode>COMPLIANCE</Mode><RetainUntilDate>{date}</RetainUntilDate></Retention>"
        );
        let query: Vec<_> =
            [("retention", "")].into_iter().chain(version.map(|id| ("versionId", id))).collect();
        match self.call(&Method::PUT, path.as_ref(), &query, body) {
            // A lock cannot be shortened, and the bucket's own rule may have set a longer one.
            Err(_) if self.locked_until(path, version).is_some_and(|now| now >= date) => Ok(()),
            Err(error) if !error.is_not_found() => Err(crate::Error::Unavailable(format!(
                "{error}; for lock_days, the bucket needs Object Lock, and the credentials the right s3:PutObjectRetention"
            ))),
            outcome => outcome.map(drop),
        }
    }

    fn head(&self, path: &Path, version: Option<&str>) -> Result<http::HeaderMap> {
        let query = Vec::from_iter(version.map(|id| ("versionId", id)));
        Ok(self.call(&Method::HEAD, path.as_ref(), &query, String::new())?.0)
    }

    fn locked_until(&self, path: &Path, version: Option<&str>) -> Option<jiff::Timestamp> {
        self.head(path, version)
            .ok()?
            .get("x-amz-object-lock-retain-until-date")?
            .to_str()
            .ok()?
            .parse()
            .ok()
    }

    /// Locks an object that has just been written, if objects are locked.
    pub(super) fn lock_new(&self, path: &Path) -> Result<()> {
        let until = |days: u32| {
            Moment::from_unix(SystemClock.now().seconds() + i64::from(days) * 86_400, 0)
        };
        self.keeping.lock_days.map_or(Ok(()), |days| self.retain(path, None, until(days)))
    }

    fn extend(&self, path: &Path, until: Moment) -> Result<()> {
        // A later version of the same size may be a repair. Any other is not arcd's.
        let all = self.versions_of(path)?;
        all.iter()
            .filter(|own| own.size == all[0].size)
            .try_for_each(|own| self.retain(path, Some(&own.id), until))
    }

    /// Extends the lock of a container.
    ///
    /// # Errors
    /// If it is missing, or the cloud refuses.
    pub fn lock_container(&self, container: Id, until: Moment) -> Result<()> {
        self.extend(&self.path_of(container), until)?;
        self.keeping
            .hours_to_thaw()
            .map_or(Ok(()), |_| absent_is_fine(self.extend(&self.outline_path(container), until)))
    }

    /// Removes an object with all its versions.
    pub(super) fn remove_versions(&self, path: &Path) -> Result<()> {
        let mut all = Vec::new();
        self.each_version(path.as_ref(), |own| {
            all.extend((own.key == path.as_ref()).then_some(own.id));
        })?;
        all.iter().try_for_each(|id| {
            self.call(&Method::DELETE, path.as_ref(), &[("versionId", id)], String::new()).map(drop)
        })
    }

    /// Has a container restored if it lies in an archive class, and returns whether it can be read now.
    ///
    /// # Errors
    /// If it is missing, or the cloud refuses.
    pub fn thaw(&self, container: Id) -> Result<bool> {
        if self.keeping.hours_to_thaw().is_none() {
            return Ok(true);
        }
        let known = self.thawing.lock().get(&container).copied();
        known
            .filter(|(_, when)| when.elapsed() < TRUSTED_FOR)
            .map_or_else(|| self.ask_to_thaw(container), |(is_ready, _)| Ok(is_ready))
    }

    fn ask_to_thaw(&self, container: Id) -> Result<bool> {
        self.thawing.lock().remove(&container);
        let path = self.path_of(container);
        let version = self.readable_versions(&path)?.swap_remove(0);
        let head = self.head(&path, version.as_deref())?;
        let header = |name| head.get(name).and_then(|value| value.to_str().ok());
        let is_archived =
            ARCHIVE_CLASSES.iter().any(|(class, _)| header("x-amz-storage-class") == Some(class));
        if is_archived && header("x-amz-restore").is_none() {
            let body = format!(
                "<RestoreRequest {NAMESPACE}><Days>{DAYS_THAWED}</Days><GlacierJobParameters><Tier>Standard</Tier></GlacierJobParameters></RestoreRequest>"
            );
            let query: Vec<_> = [("restore", "")]
                .into_iter()
                .chain(version.as_deref().map(|id| ("versionId", id)))
                .collect();
            let asked = self.call(&Method::POST, path.as_ref(), &query, body).map(drop);
            asked.or_else(|error| {
                if error.to_string().contains("RestoreAlreadyInProgress") {
                    Ok(())
                } else {
                    Err(error)
                }
            })?;
        }
        let is_ready = !is_archived
            || header("x-amz-restore")
                .is_some_and(|state| state.contains(r#"ongoing-request="false""#));
        self.thawing.lock().insert(container, (is_ready, Instant::now()));
        Ok(is_ready)
    }

    /// The containers that have been asked for and could not be read yet.
    pub fn thawing(&self) -> Vec<Id> {
        let mut all = self.thawing.lock();
        all.retain(|_, (is_ready, when)| !*is_ready || when.elapsed() < TRUSTED_FOR);
        all.iter().filter(|(_, (is_ready, _))| !is_ready).map(|(id, _)| *id).collect()
    }

    /// Asks again. A container that has gone is not waited for.
    pub fn has_thawed(&self, container: Id) -> bool {
        self.ask_to_thaw(container).unwrap_or_else(|error| error.is_not_found())
    }

    /// Writes a small object of arcd's own that never changes, and locks it if objects are locked.
    ///
    /// # Errors
    /// If the cloud does not take it.
    pub fn write_record(&self, name: &str, bytes: Vec<u8>) -> Result<()> {
        self.write_note(name, bytes).and_then(|()| self.lock_new(&self.prefix().join(name)))
    }

    /// Reads what [`Self::write_record`] has written.
    ///
    /// # Errors
    /// If the cloud does not answer.
    pub fn read_record(&self, name: &str) -> Result<Option<Vec<u8>>> {
        self.read_whole(&self.prefix().join(name))
    }

    /// Extends the lock of such an object.
    ///
    /// # Errors
    /// If it is missing, or the cloud refuses.
    pub fn lock_record(&self, name: &str, until: Moment) -> Result<()> {
        self.extend(&self.prefix().join(name), until)
    }

    /// Removes such an object.
    ///
    /// # Errors
    /// If the cloud refuses.
    pub fn remove_record(&self, name: &str) -> Result<()> {
        self.remove_object(&self.prefix().join(name))
    }

    /// The names of those that begin with `start`, in order.
    ///
    /// # Errors
    /// If the cloud does not answer.
    pub fn list_records(&self, start: &str) -> Result<Vec<String>> {
        let mut names = std::collections::BTreeSet::new();
        self.list_kept(start, |name, _| _ = names.insert(name.to_owned()))?;
        Ok(names.into_iter().collect())
    }

    /// Gives `each` the name and size of every object whose name begins with `start`, hidden or not.
    pub(super) fn list_kept(&self, start: &str, mut each: impl FnMut(&str, u64)) -> Result<()> {
        if !self.keeping.has_versions() {
            return self.list(start, |name, bytes| {
                each(name, bytes);
                true
            });
        }
        let root = Some(self.prefix())
            .filter(|root| !root.as_ref().is_empty())
            .map(|root| format!("{root}/"))
            .unwrap_or_default();
        let (mut give, mut oldest) = (
            |(key, bytes): (String, u64)| each(key.strip_prefix(&root).unwrap_or(&key), bytes),
            None,
        );
        self.each_version(&format!("{root}{start}"), |own| {
            if let Some(bytes) = own.size {
                oldest
                    .replace((own.key.clone(), bytes))
                    .into_iter()
                    .filter(|(key, _)| *key != own.key)
                    .for_each(&mut give);
            }
        })?;
        Ok(oldest.into_iter().for_each(give))
    }
}
