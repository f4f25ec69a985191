//! Object storage: S3, Azure, Google and directories. Each container is one object.

mod connect;
mod credentials;
mod download;
mod keeping;
mod objects;
mod s3;
mod transport;
mod trouble;
mod upload;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, LazyLock};

use futures::StreamExt;
use object_store::ObjectStoreExt;
use object_store::path::Path;
use parking_lot::Mutex;
use tokio::runtime::Runtime;

use self::connect::Client;
pub use self::connect::{Credentials, Location, Provider, Settings};
use self::credentials::Secrets;
pub use self::keeping::Keeping;
pub use self::objects::{Object, ObjectWriter, Tags};
use self::trouble::Trouble;
pub use self::upload::Use;
use crate::cds::Store;
use crate::pace::Pace;
use crate::{Error, Id, Result};

/// The functions run on plain threads, so requests get a runtime of their own.
static RUNTIME: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
    tokio::runtime::Builder::new_multi_thread().thread_name("cloud").enable_all().build()
});

fn runtime() -> Result<&'static Runtime> {
    RUNTIME.as_ref().map_err(|error| Error::io("start the cloud client", error))
}

/// A bucket or a directory that holds containers.
pub struct Cloud {
    name: String,
    settings: Settings,
    /// The one to take from an AWS credentials file.
    profile: Option<String>,
    keeping: Keeping,
    thawing: Mutex<keeping::Thawing>,
    /// Whether the last removal was denied.
    denies_removal: AtomicBool,
    /// Set once the bucket has refused an upload without a checksum, as one with Object Lock does.
    sends_checksums: AtomicBool,
    /// Whether the bucket is known to take uploads as they are now sent.
    has_taken_upload: AtomicBool,
    /// Set once the bucket has given an object a version.
    keeps_versions: AtomicBool,
    store: Arc<dyn Store>,
    /// Tells this daemon's unfinished uploads from an earlier one's.
    run: Id,
    /// Made at the first use, so that a cloud that is out of reach does not stop the daemon.
    connection: Mutex<Option<Arc<Connection>>>,
    pace: Pace,
    /// Held during a removal.
    removing: Mutex<()>,
    /// Whether the last removal failed, or is taking long.
    ailing: AtomicBool,
    /// Has no permits, and is closed to end all requests.
    open: tokio::sync::Semaphore,
}

struct Connection {
    endpoints: Vec<(String, Client)>,
    /// The endpoint that answered last.
    current: AtomicUsize,
    secrets: Vec<String>,
    /// The file of its credentials, and when that had last been changed.
    file: Option<(std::path::PathBuf, Option<std::time::SystemTime>)>,
}

/// An endpoint, and whether it answers.
pub struct Health {
    /// The endpoint's address.
    pub endpoint: String,
    /// Whether requests go to it now.
    pub in_use: bool,
    /// Why it did not answer, if it did not.
    pub fault: Option<Error>,
}

fn modified(path: &std::path::Path) -> Option<std::time::SystemTime> {
    path.metadata().ok()?.modified().ok()
}

impl Connection {
    /// An error's text, without credentials, query strings or the body of the answer.
    fn scrub(&self, error: &object_store::Error) -> String {
        let mut text = error.to_string();
        let mut cause: &dyn std::error::Error = error;
        while let Some(deeper) = cause.source() {
            cause = deeper;
        }
        let code = text
            .split_once("<Code>")
            .and_then(|(_, rest)| Some(rest.split_once('<')?.0.to_owned()));
        let deepest = Some(cause.to_string()).filter(|deepest| !text.contains(deepest));
        text.truncate(text.find(['<', '{']).unwrap_or(text.len()));
        text.extend(code.or(deepest).map(|more| format!(" {more}")));
        let words: Vec<_> = text
            .split_whitespace()
            .map(|word| word.split('?').next().unwrap_or_default())
            .collect();
        self.secrets.iter().fold(words.join(" "), |text, secret| text.replace(secret, "***"))
    }
}

impl Cloud {
    /// A cloud that has not been contacted yet. `store` keeps the notes of its uploads.
    pub fn new(name: &str, settings: Settings, store: Arc<dyn Store>, run: Id) -> Arc<Self> {
        Self::with_profile(name, settings, None, store, run)
    }

    /// Like [`Self::new`], with the profile to take from an AWS credentials file.
    pub fn with_profile(
        name: &str,
        settings: Settings,
        profile: Option<String>,
        store: Arc<dyn Store>,
        run: Id,
    ) -> Arc<Self> {
        Self::with_keeping(name, settings, profile, Keeping::default(), store, run)
    }

    /// Like [`Self::with_profile`], with a lock or a storage class.
    pub fn with_keeping(
        name: &str,
        settings: Settings,
        profile: Option<String>,
        keeping: Keeping,
        store: Arc<dyn Store>,
        run: Id,
    ) -> Arc<Self> {
        let pace = Pace::new(settings.bytes_per_second);
        Arc::new(Self {
            name: name.into(),
            settings,
            profile,
            sends_checksums: keeping.lock_days.is_some().into(),
            keeping,
            thawing: Mutex::default(),
            denies_removal: AtomicBool::default(),
            has_taken_upload: AtomicBool::default(),
            keeps_versions: AtomicBool::default(),
            store,
            run,
            connection: Mutex::new(None),
            pace,
            removing: Mutex::default(),
            ailing: AtomicBool::default(),
            open: tokio::sync::Semaphore::new(0),
        })
    }

    /// The settings that it was made with.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Whether the bucket has shown that it keeps what is deleted, as an earlier version.
    pub fn keeps_versions(&self) -> bool {
        self.keeps_versions.load(Relaxed)
    }

    fn fault(&self, why: impl std::fmt::Display) -> Error {
        Error::Unavailable(format!("cloud {}: {why}", self.name))
    }

    fn connection(&self) -> Result<Arc<Connection>> {
        // A directory's client would create it anew, which would hide that it is not mounted.
        if let Location::Directory(path) = &self.settings.location
            && !path.is_dir()
        {
            return Err(self.fault(format!("its directory {} is missing", path.display())));
        }
        let mut connection = self.connection.lock();
        let is_current = |own: &&Arc<Connection>| {
            own.file.as_ref().is_none_or(|(path, then)| modified(path) == *then)
        };
        if let Some(connection) = connection.as_ref().filter(is_current) {
            return Ok(Arc::clone(connection));
        }
        let connect = || {
            let mut secrets =
                Secrets::load(self.settings.credentials.as_ref(), self.profile.as_deref())?;
            let file = secrets.file.as_ref().map(|(path, _)| (path.clone(), modified(path)));
            let given = self.settings.endpoints.iter().map(|url| Some(url.as_str()));
            let endpoints =
                given.chain(self.settings.endpoints.is_empty().then_some(None)).map(|url| {
                    Ok((
                        url.unwrap_or("default").to_owned(),
                        connect::connect(
                            &self.settings,
                            url,
                            &mut secrets,
                            self.sends_checksums.load(Relaxed),
                        )?,
                    ))
                });
            let endpoints = endpoints.collect::<Result<_>>()?;
            Ok::<_, Error>(Connection {
                endpoints,
                current: AtomicUsize::new(0),
                secrets: secrets.used,
                file,
            })
        };
        match connect() {
            Ok(new) => Ok(Arc::clone(connection.insert(Arc::new(new)))),
            // The file may be half written just now.
            Err(error) => connection.clone().ok_or_else(|| self.fault(error)),
        }
    }

    fn path_of(&self, container: Id) -> Path {
        self.prefix().join(format!("{container}.arc"))
    }

    fn prefix(&self) -> Path {
        match &self.settings.location {
            Location::Bucket { prefix, .. } => {
                Path::parse(prefix).unwrap_or_else(|_| prefix.as_str().into())
            }
            Location::Directory(_) => Path::default(),
        }
    }

    fn explain(&self, connection: &Connection, error: &object_store::Error) -> Error {
        let detail = connection.scrub(error);
        match Trouble::of(error) {
            Trouble::NoObject => Error::Io {
                action: format!("find it in cloud {}", self.name),
                kind: std::io::ErrorKind::NotFound,
                cause: detail,
            },
            trouble => self.fault(format!("{} ({detail})", trouble.text())),
        }
    }

    /// Ends the requests that are under way, and refuses further ones.
    pub fn close(&self) {
        self.open.close();
    }

    async fn unless_closed<T>(&self, work: impl Future<Output = T>) -> Result<T> {
        use futures::future::{Either, select};
        match select(std::pin::pin!(work), std::pin::pin!(self.open.acquire())).await {
            Either::Left((answer, _)) => Ok(answer),
            Either::Right(_) => Err(self.fault("arcd is stopping")),
        }
    }

    /// Makes a request, at one endpoint after another until one answers.
    async fn request<T, F>(&self, request: impl Fn(Client) -> F) -> Result<T>
    where
        F: Future<Output = object_store::Result<T>>,
    {
        let connection = self.connection()?;
        let (first, count) = (connection.current.load(Relaxed), connection.endpoints.len());
        for attempt in 1.. {
            let index = (first + attempt - 1) % count;
            let (url, client) = &connection.endpoints[index];
            match self.unless_closed(request(client.clone())).await? {
                Err(error) if Trouble::of(&error) == Trouble::Unreachable && attempt < count => {
                    tracing::warn!(
                        "ARC1592I cloud {}: {url} failed: {}",
                        self.name,
                        connection.scrub(&error)
                    );
                }
                Err(error)
                    if Trouble::of(&error) == Trouble::NeedsChecksum
                        && self.begin_checksums(&connection) =>
                {
                    return Box::pin(self.request(request)).await;
                }
                Err(mut error) => {
                    connection.current.store(index, Relaxed);
                    // Above all, a missing bucket must not pass for a missing object.
                    if Trouble::is_unclear(&error) && client.parts.is_some() {
                        let listed = self
                            .unless_closed(client.store.list(Some(&self.prefix())).next())
                            .await?;
                        let is_telling =
                            |other: &_| Trouble::stated(other) != Some(Trouble::Denied);
                        error = listed.and_then(Result::err).filter(is_telling).unwrap_or(error);
                    }
                    return Err(self.explain(&connection, &error));
                }
                Ok(answer) => {
                    connection.current.store(index, Relaxed);
                    return Ok(answer);
                }
            }
        }
        Err(self.fault("it has no endpoint"))
    }

    /// Has further uploads carry a checksum. Returns false if those of `used` did so already.
    fn begin_checksums(&self, used: &Arc<Connection>) -> bool {
        let mut connection = self.connection.lock();
        let is_new = !self.sends_checksums.swap(true, Relaxed);
        connection.take_if(|_| is_new);
        connection.as_ref().is_none_or(|current| !Arc::ptr_eq(current, used))
    }

    /// Writes a whole object.
    fn put(&self, path: &Path, payload: &object_store::PutPayload) -> Result<()> {
        self.put_as(path, payload, &object_store::Attributes::new())
    }

    fn put_as(
        &self,
        path: &Path,
        payload: &object_store::PutPayload,
        attributes: &object_store::Attributes,
    ) -> Result<()> {
        let put = runtime()?.block_on(self.request(|client| async move {
            client.store.put_opts(path, payload.clone(), attributes.clone().into()).await
        }))?;
        self.has_taken_upload.store(true, Relaxed);
        // Google numbers every object, whether or not it keeps the earlier ones.
        let is_google =
            matches!(self.settings.location, Location::Bucket { provider: Provider::Google, .. });
        self.keeps_versions
            .fetch_or(!is_google && put.version.is_some_and(|version| version != "null"), Relaxed);
        Ok(())
    }

    /// An upload in parts must say at its start whether they have checksums, so a small one finds out first.
    fn learn_what_uploads_need(&self) -> Result<()> {
        let is_s3 =
            matches!(self.settings.location, Location::Bucket { provider: Provider::S3, .. });
        if !is_s3 || self.has_taken_upload.load(Relaxed) {
            return Ok(());
        }
        self.put(&self.prefix().join(".arcd-probe"), &"arcd".into())
    }

    /// Asks each endpoint for a listing of the bucket.
    ///
    /// # Errors
    /// If no client can be made.
    pub fn check(&self) -> Result<Vec<Health>> {
        let (connection, prefix) = (self.connection()?, self.prefix());
        let ask = async |(_, client): &(String, Client)| {
            client.store.list(Some(&prefix)).next().await.transpose().err()
        };
        let faults = runtime()?.block_on(
            self.unless_closed(futures::future::join_all(connection.endpoints.iter().map(ask))),
        )?;
        if faults[connection.current.load(Relaxed)].is_some() {
            faults
                .iter()
                .position(Option::is_none)
                .inspect(|&good| connection.current.store(good, Relaxed));
        }
        let health = |(index, fault): (usize, Option<_>)| Health {
            endpoint: connection.endpoints[index].0.clone(),
            in_use: index == connection.current.load(Relaxed),
            fault: fault.map(|fault| self.explain(&connection, &fault)),
        };
        Ok(faults.into_iter().enumerate().map(health).collect())
    }

    /// Checks that a container is there, and is `length` bytes long.
    ///
    /// # Errors
    /// If it is not, or the cloud does not answer.
    pub fn probe(&self, container: Id, length: u64) -> Result<()> {
        let path = &self.path_of(container);
        let found = if self.keeping.has_versions() {
            let sizes: Vec<_> = self.versions_of(path)?.iter().filter_map(|own| own.size).collect();
            if sizes.contains(&length) { length } else { sizes[0] }
        } else {
            runtime()?
                .block_on(self.request(|client| async move { client.store.head(path).await }))?
                .size
        };
        if found == length {
            return Ok(());
        }
        Err(Error::damaged(
            format!("object {path} of cloud {}", self.name),
            format!("it has {found} bytes, not {length}"),
        ))
    }

    /// Removes a container, if it is there.
    ///
    /// # Errors
    /// If the cloud does not answer, since the container may then still exist.
    pub fn remove(&self, container: Id) -> Result<()> {
        self.remove_object(&self.path_of(container))?;
        self.keeping
            .hours_to_thaw()
            .map_or(Ok(()), |_| self.remove_object(&self.outline_path(container)))
    }

    fn remove_object(&self, path: &Path) -> Result<()> {
        let (_removing, removal) = (
            self.removing.lock(),
            self.request(|client| async move { client.store.delete(path).await }),
        );
        let removed = absent_is_fine(if self.keeping.lock_days.is_some() {
            self.remove_versions(path)
        } else {
            runtime()?.block_on(removal)
        });
        let is_denied =
            removed.as_ref().is_err_and(|error| error.to_string().contains(Trouble::Denied.text()));
        self.denies_removal.store(is_denied, Relaxed);
        self.ailing.store(removed.is_err() && !is_denied, Relaxed);
        removed
    }

    /// Whether the last removal was denied, as it is to credentials that cannot delete.
    pub fn denies_removal(&self) -> bool {
        self.denies_removal.load(Relaxed)
    }

    /// Whether a removal is likely to take a whole timeout, and so is no work for a user's request.
    pub fn is_ailing(&self) -> bool {
        const PATIENCE: std::time::Duration = std::time::Duration::from_secs(1);
        self.ailing.load(Relaxed) || {
            let stuck = self.removing.try_lock_for(PATIENCE).is_none();
            self.ailing.fetch_or(stuck, Relaxed) || stuck
        }
    }
}

fn absent_is_fine(result: Result<()>) -> Result<()> {
    result.or_else(|error| if error.is_not_found() { Ok(()) } else { Err(error) })
}
