//! Writes a container to a cloud: one PUT if it is small, and otherwise parts in parallel.
//!
//! Each upload is noted in the OCDS until the commit that records its container, so that what a
//! failure or a crash leaves in the cloud can be removed.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use minicbor::{Decode, Encode};
use object_store::multipart::PartId;
use object_store::{MultipartUpload, ObjectStoreExt, PutPayload};
use tokio::task::JoinHandle;

use super::{Cloud, Location, absent_is_fine, runtime};
use crate::cds::{self, Changes, Table};
use crate::medium::{Placement, Sink, Unsynced};
use crate::{Error, Id, Result};

const TAG: u8 = b'U';
/// Parts are of one size, as some providers demand, and at least 5 MiB, as all do.
const LEAST_PART_BYTES: usize = 8 << 20;
/// Providers allow 10,000; the rest is for data that comes out larger than expected.
const MOST_PARTS_PLANNED: u64 = 9000;
const IN_FLIGHT_BYTES: usize = 24 << 20;
/// A directory has no requests to save, so it takes its parts as they come.
const DIRECTORY_PART_BYTES: usize = 2 << 20;

/// An upload that no container record refers to yet, under the container's id.
#[derive(Encode, Decode)]
struct Pending {
    #[n(0)]
    cloud: String,
    /// The run of the daemon that is doing it; absent once it is abandoned.
    #[n(1)]
    run: Option<Id>,
    #[n(2)]
    multipart: Option<String>,
    /// Set for a replica, whose note has a key of its own, and whose object has a record of its own.
    #[n(3)]
    replica_of: Option<Id>,
}

/// What a new object is for.
#[derive(Clone, Copy, Default)]
pub struct Use {
    /// Whether it is a further copy of a container. What a failure leaves of it is the caller's to remove.
    pub is_replica: bool,
    /// Whether it stays out of an archive class, since a rebuild reads its data.
    pub is_warm: bool,
}

enum Parts {
    Remote(String),
    Directory(Box<dyn MultipartUpload>),
}

struct Upload {
    cloud: Arc<Cloud>,
    container: Id,
    /// The key of its note.
    noted: Id,
    attributes: object_store::Attributes,
    outliner: Option<crate::container::Outliner>,
    part_bytes: usize,
    buffer: Vec<Bytes>,
    buffered: usize,
    length: u64,
    parts: Option<Parts>,
    in_flight: VecDeque<JoinHandle<Result<Option<PartId>>>>,
    uploaded: Vec<PartId>,
    started: usize,
    complete: bool,
}

impl Cloud {
    /// The key of the note of an upload. The commit that records the container must remove it.
    pub fn pending_key(container: Id) -> (Table, Vec<u8>) {
        (Table::Ocds, [&[TAG], &container.0[..]].concat())
    }

    fn note(
        &self,
        (noted, container): (Id, Id),
        run: Option<Id>,
        multipart: Option<String>,
    ) -> Result<()> {
        let replica_of = (noted != container).then_some(container);
        let pending =
            cds::encode_value(&Pending { cloud: self.name.clone(), run, multipart, replica_of });
        self.store.commit(&Changes::from([(Self::pending_key(noted), Some(pending))]))
    }

    /// Begins a container of about `expected_bytes`.
    ///
    /// # Errors
    /// If no client can be made.
    pub fn create(self: &Arc<Self>, container: Id, expected_bytes: u64) -> Result<Box<dyn Sink>> {
        self.create_for(container, expected_bytes, Use::default())
    }

    /// Like [`Self::create`], for any use.
    ///
    /// # Errors
    /// If no client can be made.
    pub fn create_for(
        self: &Arc<Self>,
        container: Id,
        expected_bytes: u64,
        purpose: Use,
    ) -> Result<Box<dyn Sink>> {
        self.connection()?;
        let noted = if purpose.is_replica { Id::generate() } else { container };
        self.note((noted, container), Some(self.run), None).and_then(|()| self.store.sync())?;
        let part_bytes = match self.settings.location {
            Location::Directory(_) => DIRECTORY_PART_BYTES,
            Location::Bucket { .. } => usize::try_from(expected_bytes / MOST_PARTS_PLANNED)
                .unwrap_or(0)
                .max(LEAST_PART_BYTES),
        };
        Ok(Box::new(Upload {
            cloud: Arc::clone(self),
            container,
            noted,
            attributes: self.keeping.attributes(purpose.is_warm),
            outliner: self
                .keeping
                .hours_to_thaw()
                .filter(|_| !purpose.is_warm)
                .map(|_| crate::container::Outliner::default()),
            part_bytes,
            buffer: Vec::new(),
            buffered: 0,
            length: 0,
            parts: None,
            in_flight: VecDeque::new(),
            uploaded: Vec::new(),
            started: 0,
            complete: false,
        }))
    }

    /// Removes the parts and objects of uploads that were abandoned, or that an earlier run left.
    ///
    /// # Errors
    /// If the cloud does not answer; they are then kept for a later call.
    pub fn clean_up(&self) -> Result<()> {
        for (key, value) in self.store.scan(Table::Ocds, &[TAG], &[], usize::MAX)? {
            let pending: Pending = cds::decode_value(&value)?;
            let Some(&container) = key[1..]
                .as_array()
                .filter(|_| pending.cloud == self.name && pending.run != Some(self.run))
            else {
                continue;
            };
            if let Some(run) = pending.run
                && (self.store.is_running(run)?
                    || self.store.get(Table::Ocds, &key)? != Some(value))
            {
                continue;
            }
            let path = &self.path_of(pending.replica_of.unwrap_or(Id(container)));
            if let Some(id) = &pending.multipart {
                let aborted = runtime()?.block_on(self.request(|client| async move {
                    match &client.parts {
                        Some(parts) => parts.abort_multipart(path, id).await,
                        None => Ok(()),
                    }
                }));
                // Providers differ in how they refuse an upload that has ended.
                absent_is_fine(aborted).or_else(|fault| {
                    if self.check()?.iter().any(|e| e.fault.is_none()) {
                        Ok(())
                    } else {
                        Err(fault)
                    }
                })?;
            }
            if let Location::Directory(directory) = &self.settings.location {
                // Where `object_store` gathers a file before it gets its name.
                let _ = std::fs::remove_file(directory.join(format!("{path}#1")));
            }
            if pending.replica_of.is_none() {
                // What cannot be deleted is left for an audit to find.
                self.remove(Id(container))
                    .or_else(|fault| if self.denies_removal() { Ok(()) } else { Err(fault) })?;
            }
            self.store.commit(&Changes::from([((Table::Ocds, key), None)]))?;
        }
        Ok(())
    }

    /// Whether [`Self::clean_up`] may have anything to remove.
    pub fn has_abandoned_uploads(&self) -> bool {
        let is_abandoned = |(_, value): &cds::Row| {
            cds::decode_value(value)
                .map_or(true, |own: Pending| own.cloud == self.name && own.run != Some(self.run))
        };
        self.store
            .scan(Table::Ocds, &[TAG], &[], usize::MAX)
            .map_or(true, |all| all.iter().any(is_abandoned))
    }
}

impl Upload {
    fn take_buffer(&mut self) -> PutPayload {
        self.cloud.pace.wait_for(std::mem::take(&mut self.buffered) as u64);
        self.buffer.drain(..).collect()
    }

    fn begin_parts(&self) -> Result<Parts> {
        self.cloud.learn_what_uploads_need()?;
        let path = &self.cloud.path_of(self.container);
        let parts = runtime()?.block_on(self.cloud.request(|client| async move {
            match &client.parts {
                Some(parts) => parts
                    .create_multipart_opts(path, self.attributes.clone().into())
                    .await
                    .map(Parts::Remote),
                None => client.store.put_multipart(path).await.map(Parts::Directory),
            }
        }))?;
        if let Parts::Remote(id) = &parts {
            self.cloud.note(
                (self.noted, self.container),
                Some(self.cloud.run),
                Some(id.clone()),
            )?;
            self.cloud.store.sync()?;
        }
        Ok(parts)
    }

    fn send_part(&mut self) -> Result<()> {
        self.wait_until((IN_FLIGHT_BYTES / self.part_bytes).clamp(1, 4) - 1)?;
        let parts = self.parts.take().map_or_else(|| self.begin_parts(), Ok)?;
        let (cloud, index, payload) = (Arc::clone(&self.cloud), self.started, self.take_buffer());
        let (path, runtime) = (cloud.path_of(self.container), runtime()?);
        self.in_flight.push_back(match self.parts.insert(parts) {
            Parts::Directory(upload) => {
                let written = upload.put_part(payload);
                runtime.spawn(async move {
                    written.await.map(|()| None).map_err(|error| cloud.fault(error))
                })
            }
            Parts::Remote(id) => {
                let id = id.clone();
                runtime.spawn(async move {
                    let (path, id, payload) = (&path, &id, &payload);
                    cloud
                        .request(|client| async move {
                            match &client.parts {
                                Some(parts) => {
                                    parts.put_part(path, id, index, payload.clone()).await.map(Some)
                                }
                                None => Ok(None),
                            }
                        })
                        .await
                })
            }
        });
        self.started += 1;
        Ok(())
    }

    /// Waits until at most `count` parts are on their way.
    fn wait_until(&mut self, count: usize) -> Result<()> {
        while self.in_flight.len() > count {
            let Some(oldest) = self.in_flight.pop_front() else { break };
            let part = runtime()?
                .block_on(oldest)
                .map_err(|error| Error::Unavailable(error.to_string()))??;
            self.uploaded.extend(part);
        }
        Ok(())
    }
}

impl Sink for Upload {
    fn write(&mut self, mut bytes: &[u8]) -> Result<()> {
        self.length += bytes.len() as u64;
        self.outliner.iter_mut().for_each(|outliner| outliner.add(bytes));
        while !bytes.is_empty() {
            if self.buffered == self.part_bytes {
                self.send_part()?;
            }
            let (now, later) = bytes.split_at(bytes.len().min(self.part_bytes - self.buffered));
            self.buffer.push(Bytes::copy_from_slice(now));
            self.buffered += now.len();
            bytes = later;
        }
        Ok(())
    }

    /// The last of the data is sent now, so that a batch of containers does not wait in memory.
    fn close(mut self: Box<Self>) -> Result<Box<dyn Unsynced>> {
        if self.parts.is_some() {
            self.send_part()?;
            self.wait_until(0)?;
        } else {
            let payload = self.take_buffer();
            self.cloud.put_as(&self.cloud.path_of(self.container), &payload, &self.attributes)?;
        }
        Ok(self)
    }
}

impl Unsynced for Upload {
    fn sync(mut self: Box<Self>) -> Result<Placement> {
        let (cloud, uploaded, path) =
            (&self.cloud, &self.uploaded, &self.cloud.path_of(self.container));
        match &mut self.parts {
            Some(Parts::Directory(upload)) => {
                drop(runtime()?.block_on(upload.complete()).map_err(|error| cloud.fault(error))?);
            }
            Some(Parts::Remote(id)) => {
                let id = &*id;
                let completed = runtime()?.block_on(cloud.request(|client| async move {
                    match &client.parts {
                        Some(parts) => {
                            parts.complete_multipart(path, id, uploaded.clone()).await.map(drop)
                        }
                        None => Ok(()),
                    }
                }));
                // If the answer was lost, the retry finds the upload ended. Only this upload has that name.
                completed
                    .or_else(|fault| cloud.probe(self.container, self.length).map_err(|_| fault))?;
            }
            None => {}
        }
        cloud.lock_new(path)?;
        if let Some(outliner) = self.outliner.take() {
            let path = cloud.outline_path(self.container);
            cloud
                .put(&path, &crate::encode(&outliner.finish()).into())
                .and_then(|()| cloud.lock_new(&path))?;
        }
        cloud.probe(self.container, self.length)?;
        if self.noted != self.container {
            cloud.store.commit(&Changes::from([(Cloud::pending_key(self.noted), None)]))?;
        }
        self.complete = true;
        Ok(Placement::Cloud { name: self.cloud.name.clone() })
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        if self.complete {
            return;
        }
        self.in_flight.iter().for_each(JoinHandle::abort);
        let multipart =
            if let Some(Parts::Remote(id)) = self.parts.take() { Some(id) } else { None };
        // If this is not recorded, the upload counts as abandoned after the next start.
        let _ = self.cloud.note((self.noted, self.container), None, multipart);
    }
}
