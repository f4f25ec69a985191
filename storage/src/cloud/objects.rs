//! Plain objects, which other programs read and write, beside a cloud's containers.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::BoxStream;
use object_store::path::Path;
use object_store::{
    Attribute, Attributes, GetOptions, MultipartUpload, ObjectStoreExt, PutMode, PutOptions,
    PutPayload,
};

use super::{Cloud, Location, Provider, absent_is_fine, runtime};
use crate::{Error, Result};

const MAX_NAME_BYTES: usize = 1024;
const LEAST_PART_BYTES: usize = 16 << 20;
/// Of the 10,000 parts that providers allow; conversion can make an object larger than its source.
const PARTS_PLANNED: u64 = 2000;
/// A directory keeps no tags with a file, so they lie below this, under the same name.
const TAGS_DIRECTORY: &str = ".arcd-tags";

/// The metadata of a plain object.
pub type Tags = BTreeMap<String, String>;

/// An object that is being read.
pub struct Object {
    cloud: Arc<Cloud>,
    /// Its metadata.
    pub tags: Tags,
    path: Path,
    e_tag: Option<String>,
    length: u64,
    /// What was left when the last request for it began.
    asked_bytes: u64,
    left_bytes: u64,
    chunks: BoxStream<'static, object_store::Result<Bytes>>,
}

/// An object that is being written. It appears whole or not at all.
pub struct ObjectWriter {
    cloud: Arc<Cloud>,
    name: String,
    tags: Tags,
    replace: bool,
    part_bytes: usize,
    buffer: Vec<u8>,
    parts: Option<Box<dyn MultipartUpload>>,
    /// Of all that has been written.
    hasher: blake3::Hasher,
}

fn is_own(name: &str) -> bool {
    name.starts_with(".arcd") || (!name.contains('/') && name.rsplit('.').next() == Some("arc"))
}

/// Lists a directory itself, since `object_store` fails the whole listing at one name that it cannot spell.
fn list_directory(
    root: &std::path::Path,
    start: &str,
    mut each: impl FnMut(&str, u64) -> bool,
) -> Result<()> {
    let name_of = |path: &std::path::Path| Some(path.strip_prefix(root).ok()?.to_str()?.to_owned());
    let is_on_the_way = |name: String| name.starts_with(start) || start.starts_with(&name);
    let walk = walkdir::WalkDir::new(root).sort_by_file_name().into_iter();
    for entry in walk.filter_entry(|entry| name_of(entry.path()).is_some_and(is_on_the_way)) {
        let entry = match entry {
            Err(error) if error.depth() == 0 => {
                return Err(Error::io(format!("read {}", root.display()), &error.into()));
            }
            Err(_) => continue,
            Ok(entry) => entry,
        };
        // A name that ends in # and a number is that of an unfinished upload.
        let is_draft =
            |name: &str| name.rsplit_once('#').is_some_and(|(_, end)| end.parse::<u64>().is_ok());
        let name = name_of(entry.path())
            .filter(|name| name.starts_with(start) && !is_draft(name) && Path::parse(name).is_ok());
        let file = entry.path().metadata().ok().filter(std::fs::Metadata::is_file);
        if name.zip(file).is_some_and(|(name, file)| !each(&name, file.len())) {
            break;
        }
    }
    Ok(())
}

impl Cloud {
    fn object_path(&self, name: &str) -> Result<Path> {
        let path = Path::parse(format!("{}/{name}", self.prefix())).ok();
        path.filter(|_| name.len() <= MAX_NAME_BYTES && !name.starts_with('/') && !is_own(name)).ok_or_else(|| {
            Error::Limit("an object's name has at most 1024 bytes, no empty, . or .. part, and is neither NAME.arc nor .arcd*".into())
        })
    }

    fn tags_path(&self, name: &str) -> Option<Path> {
        matches!(self.settings.location, Location::Directory(_))
            .then(|| Path::from(format!("{TAGS_DIRECTORY}/{name}")))
    }

    /// Gives `each` the name and size of every object whose name begins with `start`, until it
    /// returns false.
    pub(super) fn list(&self, start: &str, mut each: impl FnMut(&str, u64) -> bool) -> Result<()> {
        let (root, connection) = (self.prefix(), self.connection()?);
        if let Location::Directory(directory) = &self.settings.location {
            return list_directory(directory, start, each);
        }
        // No object's name can begin so.
        let Ok(below) =
            &Path::parse(format!("{root}/{}", start.rsplit_once('/').unwrap_or_default().0))
        else {
            return Ok(());
        };
        let (first, mut rest) = runtime()?.block_on(self.request(|client| async move {
            let mut objects = client.store.list(Some(below));
            Ok((objects.next().await.transpose()?, objects))
        }))?;
        let mut next = first;
        while let Some(object) = next {
            let name = object
                .location
                .as_ref()
                .strip_prefix(root.as_ref())
                .unwrap_or_default()
                .trim_start_matches('/');
            if name.starts_with(start) && !each(name, object.size) {
                break;
            }
            next = runtime()?
                .block_on(self.unless_closed(rest.next()))?
                .transpose()
                .map_err(|error| self.explain(&connection, &error))?;
        }
        Ok(())
    }

    /// Gives `each` the id and length of every container.
    ///
    /// # Errors
    /// If the cloud does not answer.
    pub fn list_containers(&self, mut each: impl FnMut(crate::Id, u64)) -> Result<()> {
        self.list_kept("", |name, bytes| {
            name.strip_suffix(".arc").and_then(|id| id.parse().ok()).inspect(|&id| each(id, bytes));
        })
    }

    /// Gives `each` the name and size of every plain object whose name begins with `start`, until it
    /// returns false.
    ///
    /// # Errors
    /// If the cloud does not answer.
    pub fn list_plain(&self, start: &str, mut each: impl FnMut(&str, u64) -> bool) -> Result<()> {
        self.list(start, |name, bytes| is_own(name) || each(name, bytes))
    }

    /// # Errors
    /// If there is no such object, or the cloud does not answer.
    pub fn read_object(self: &Arc<Self>, name: &str) -> Result<Object> {
        let path = &self.object_path(name)?;
        let got = runtime()?
            .block_on(self.request(|client| async move { client.store.get(path).await }))?;
        let tag = |(name, value): (&Attribute, &object_store::AttributeValue)| match name {
            Attribute::Metadata(name) => {
                Some((name.to_lowercase().replace('_', "-"), value.to_string()))
            }
            _ => None,
        };
        let mut tags: Tags = got.attributes.iter().filter_map(tag).collect();
        if let Some(path) = &self.tags_path(name) {
            let read =
                self.request(|client| async move { client.store.get(path).await?.bytes().await });
            absent_is_fine(runtime()?.block_on(read).and_then(|text| {
                tags = toml::from_slice(&text).map_err(|error| {
                    Error::damaged(format!("the tags of {name}"), error.message())
                })?;
                Ok(())
            }))?;
        }
        Ok(Object {
            cloud: Arc::clone(self),
            tags,
            path: path.clone(),
            e_tag: got.meta.e_tag.clone(),
            length: got.meta.size,
            asked_bytes: got.meta.size,
            left_bytes: got.meta.size,
            chunks: got.into_stream(),
        })
    }

    /// Reads a small object of arcd's own, whose name begins with `.arcd`.
    ///
    /// # Errors
    /// If the cloud does not answer.
    pub fn read_note(&self, name: &str) -> Result<Option<Vec<u8>>> {
        // A removal begins with this, so it tells as well whether the cloud is ailing.
        let (path, _removing) = (&self.prefix().join(name), self.removing.lock());
        let read = match runtime()?.block_on(
            self.request(|client| async move { client.store.get(path).await?.bytes().await }),
        ) {
            Err(error) if error.is_not_found() => Ok(None),
            read => read.map(|bytes| Some(bytes.into())),
        };
        self.ailing.store(read.is_err(), std::sync::atomic::Ordering::Relaxed);
        read
    }

    /// Writes what [`Self::read_note`] reads.
    ///
    /// # Errors
    /// If the cloud does not take it.
    pub fn write_note(&self, name: &str, bytes: Vec<u8>) -> Result<()> {
        self.put(&self.prefix().join(name), &bytes.into())
    }

    /// Begins an object of about `bytes`.
    ///
    /// # Errors
    /// If it exists and is not to be replaced, or the cloud does not answer.
    pub fn write_object(
        self: &Arc<Self>,
        name: &str,
        tags: Tags,
        bytes: u64,
        replace: bool,
    ) -> Result<ObjectWriter> {
        let part_bytes = usize::try_from(bytes / PARTS_PLANNED).unwrap_or(0).max(LEAST_PART_BYTES);
        let writer = ObjectWriter {
            cloud: Arc::clone(self),
            name: name.into(),
            tags,
            replace,
            part_bytes,
            buffer: Vec::new(),
            parts: None,
            hasher: blake3::Hasher::new(),
        };
        writer.check_free().map(|()| writer)
    }
}

impl Object {
    /// Asks for the rest of a transfer that has broken off, unless the object has been replaced.
    fn resume(&mut self) -> Result<()> {
        let range = Some((self.length - self.left_bytes..).into());
        let (path, options) = (
            &self.path,
            &GetOptions { range, if_match: self.e_tag.clone(), ..GetOptions::default() },
        );
        let rest = self
            .cloud
            .request(|client| async move { client.store.get_opts(path, options.clone()).await });
        (self.chunks, self.asked_bytes) =
            (runtime()?.block_on(rest)?.into_stream(), self.left_bytes);
        Ok(())
    }

    /// The next bytes, or `None` at the end.
    ///
    /// # Errors
    /// If the transfer breaks off.
    pub fn next_chunk(&mut self) -> Result<Option<Vec<u8>>> {
        let (cloud, connection) = (&self.cloud, self.cloud.connection()?);
        let next = runtime()?.block_on(cloud.unless_closed(self.chunks.next()))?.transpose();
        if !matches!(next, Ok(Some(_)))
            && (1..self.asked_bytes).contains(&self.left_bytes)
            && self.e_tag.is_some()
        {
            return self.resume().and_then(|()| self.next_chunk());
        }
        match next.map_err(|error| cloud.explain(&connection, &error))? {
            None if self.left_bytes > 0 => Err(cloud.fault("the object broke off")),
            None => Ok(None),
            Some(bytes) => {
                cloud.pace.wait_for(bytes.len() as u64);
                self.left_bytes = self.left_bytes.saturating_sub(bytes.len() as u64);
                Ok(Some(bytes.into()))
            }
        }
    }
}

impl ObjectWriter {
    fn taken(&self) -> Error {
        let cause = "it exists; add REPLACE to overwrite it".into();
        Error::Io {
            action: format!("write object {}", self.name),
            kind: std::io::ErrorKind::AlreadyExists,
            cause,
        }
    }

    fn check_free(&self) -> Result<()> {
        let path = &self.cloud.object_path(&self.name)?;
        if self.replace {
            return Ok(());
        }
        let found = runtime()?
            .block_on(self.cloud.request(|client| async move { client.store.head(path).await }));
        absent_is_fine(found.and_then(|_| Err(self.taken())))
    }

    /// Whether the object is what has been written, as it is when only the answer to a request was lost.
    fn has_arrived(&self) -> bool {
        let read = || {
            let (mut object, mut hasher) =
                (self.cloud.read_object(&self.name)?, blake3::Hasher::new());
            while object.length == self.hasher.count()
                && let Some(bytes) = object.next_chunk()?
            {
                hasher.update(&bytes);
            }
            Ok::<_, Error>(
                object.length == self.hasher.count() && hasher.finalize() == self.hasher.finalize(),
            )
        };
        read().unwrap_or(false)
    }

    fn attributes(&self) -> Attributes {
        let spelled = |name: &String| match self.cloud.settings.location {
            Location::Directory(_) => None,
            // Azure takes only identifiers.
            Location::Bucket { provider: Provider::Azure, .. } => Some(name.replace('-', "_")),
            Location::Bucket { .. } => Some(name.clone()),
        };
        self.tags
            .iter()
            .filter_map(|(name, value)| {
                Some((Attribute::Metadata(spelled(name)?.into()), value.clone()))
            })
            .collect()
    }

    fn take(&mut self, bytes: usize) -> PutPayload {
        self.cloud.pace.wait_for(bytes as u64);
        let rest = self.buffer.split_off(bytes);
        std::mem::replace(&mut self.buffer, rest).into()
    }

    fn wait<T>(cloud: &Cloud, request: impl Future<Output = object_store::Result<T>>) -> Result<T> {
        let connection = cloud.connection()?;
        runtime()?
            .block_on(cloud.unless_closed(request))?
            .map_err(|error| cloud.explain(&connection, &error))
    }

    fn send_part(&mut self, bytes: usize) -> Result<()> {
        let (path, attributes) = (&self.cloud.object_path(&self.name)?, &self.attributes());
        let begin = || {
            self.cloud.learn_what_uploads_need()?;
            runtime()?.block_on(self.cloud.request(|client| async move {
                client.store.put_multipart_opts(path, attributes.clone().into()).await
            }))
        };
        let (parts, payload) = (self.parts.take().map_or_else(begin, Ok)?, self.take(bytes));
        let parts = self.parts.insert(parts);
        Self::wait(&self.cloud, async { parts.put_part(payload).await })
    }

    /// # Errors
    /// If the cloud fails.
    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.buffer.extend_from_slice(bytes);
        self.hasher.update(bytes);
        while self.buffer.len() > self.part_bytes {
            self.send_part(self.part_bytes)?;
        }
        Ok(())
    }

    /// # Errors
    /// If the cloud fails, or the name has been taken meanwhile.
    pub fn finish(mut self) -> Result<()> {
        let cloud = Arc::clone(&self.cloud);
        if self.parts.is_some() {
            self.send_part(self.buffer.len())?;
            // An upload in parts cannot be made conditional.
            self.check_free()?;
            let completed =
                self.parts.as_mut().map(|parts| Self::wait(&cloud, parts.complete())).transpose();
            completed.map(drop).or_else(|fault| self.has_arrived().then_some(()).ok_or(fault))?;
            self.parts = None;
        } else {
            let mode = if self.replace { PutMode::Overwrite } else { PutMode::Create };
            let options =
                &PutOptions { mode, attributes: self.attributes(), ..PutOptions::default() };
            let (path, payload) = (&cloud.object_path(&self.name)?, &self.take(self.buffer.len()));
            let put = cloud.request(|client| async move {
                match client.store.put_opts(path, payload.clone(), options.clone()).await {
                    Err(object_store::Error::AlreadyExists { .. }) => Ok(false),
                    other => other.map(|_| true),
                }
            });
            (runtime()?.block_on(put)? || self.has_arrived())
                .then_some(())
                .ok_or_else(|| self.taken())?;
        }
        let Some(path) = &cloud.tags_path(&self.name) else { return Ok(()) };
        let tags = &PutPayload::from(toml::to_string(&self.tags).unwrap_or_default());
        runtime()?
            .block_on(
                cloud.request(|client| async move { client.store.put(path, tags.clone()).await }),
            )
            .map(drop)
    }
}

impl Drop for ObjectWriter {
    fn drop(&mut self) {
        // Parts that this cannot remove are left to the bucket's lifecycle rule.
        let _ = self.parts.as_mut().map(|parts| Self::wait(&self.cloud, parts.abort()));
    }
}
