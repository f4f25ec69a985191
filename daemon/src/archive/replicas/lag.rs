//! How far each replica lags, and what has only one copy.

use arcd_storage::clock::Moment;

use super::Replica;
use crate::archive::Archive;
use crate::archive::ledger::Container;
use crate::foundation::failure::Result;

/// Some containers.
#[derive(Clone, Copy, Default)]
pub struct Amount {
    pub count: u64,
    pub bytes: u64,
    oldest: Option<Moment>,
}

#[derive(Default)]
pub struct Lags {
    /// What each lacks.
    pub replicas: Vec<(Replica, Amount)>,
    /// What lies on one medium only.
    pub single: Amount,
}

impl Amount {
    fn add(&mut self, container: &Container) {
        let written = container.header.written;
        *self = Self {
            count: self.count + 1,
            bytes: self.bytes + container.length,
            oldest: Some(self.oldest.map_or(written, |oldest| oldest.min(written))),
        };
    }

    pub fn age_seconds(&self, archive: &Archive) -> u64 {
        self.oldest.map_or(0, |oldest| {
            (archive.now().seconds() - oldest.seconds()).try_into().unwrap_or(0)
        })
    }
}

pub fn is_single(archive: &Archive, container: &Container) -> Result<bool> {
    Ok(container.valid_copies() > 0
        && super::is_wanted(archive, container)
        && super::twins_of(&archive.ledger, container.id())?.is_empty())
}

impl Lags {
    /// It is empty on a site without replicas.
    pub fn measure(archive: &Archive) -> Result<Self> {
        let mut lags = Self {
            replicas: super::all(archive)
                .into_iter()
                .map(|replica| (replica, Amount::default()))
                .collect(),
            ..Self::default()
        };
        for container in archive
            .ledger
            .scan::<Container>(&[])
            .values()
            .take_while(|_| !archive.site.description.replicas.is_empty())
        {
            let container = container?;
            for (replica, lag) in &mut lags.replicas {
                replica.lacks(archive, &container)?.then(|| lag.add(&container));
            }
            is_single(archive, &container)?.then(|| lags.single.add(&container));
        }
        Ok(lags)
    }
}
