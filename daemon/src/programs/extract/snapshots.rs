//! Finds the snapshots in a set of containers, and the copies that one of them lists.

use std::collections::{BTreeMap, HashMap};
use std::io::Read;

use arcd_parmlib::quote::quoted;
use arcd_storage::Id;
use arcd_storage::container::{Header, Locator, Purpose};

use super::{Extractor, Origin};
use crate::archive::ledger::{Listed, Snapshot, pages};
use crate::archive::snapshots::by_id;
use crate::archive::snapshots::segments::{self, Heading};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::{self, CopyId, Name};

/// A snapshot that was found.
#[derive(Debug, serde::Serialize)]
#[non_exhaustive]
pub struct ExtractedSnapshot {
    /// Its id.
    pub id: String,
    /// When its backup began.
    pub time: String,
    /// Its volume, and the path of its root there, quoted as in a command.
    pub name: String,
    /// The number of its files.
    pub files: u64,
    /// Their size together.
    pub size_bytes: u64,
}

/// The names under which a snapshot lists each copy.
pub type Wanted = HashMap<CopyId, Vec<Name>>;

#[derive(Default)]
pub(super) struct Segments<'a> {
    headings: Vec<Heading>,
    places: HashMap<Id, (&'a Header, &'a Origin, Locator)>,
}

pub(super) fn shown(name: &Name) -> String {
    quoted(&name::join(name.volser.as_str().as_bytes(), &name.path))
}

impl Segments<'_> {
    fn snapshots(&self) -> Vec<Snapshot> {
        let mut all: Vec<_> = segments::chains(&self.headings)
            .iter()
            .flat_map(|chain| segments::snapshots_of(chain))
            .collect();
        all.sort_by_key(|own| (own.order, own.id));
        all.dedup_by_key(|own| own.id);
        all
    }

    pub fn describe(&self) -> Vec<ExtractedSnapshot> {
        let describe = |own: &Snapshot| ExtractedSnapshot {
            id: own.id.to_string(),
            time: jiff::Timestamp::from_second(own.time.seconds()).unwrap_or_default().to_string(),
            name: shown(&own.root),
            files: own.census.files,
            size_bytes: own.census.bytes,
        };
        self.snapshots().iter().map(describe).collect()
    }
}

impl<'a> Extractor<'a> {
    pub(super) fn segments(&mut self) -> Segments<'a> {
        let mut found = Segments::default();
        for (header, origin, length) in
            self.containers.iter().filter(|(header, ..)| header.purpose == Purpose::Backup)
        {
            let read = self.contents(header, origin, *length).and_then(|(contents, mut reader)| {
                for locator in contents.members {
                    let member = reader.member(&locator)?;
                    if segments::is_segment(&super::Packed::of(&member, header, locator)?.name) {
                        let heading = segments::read_heading(&mut reader.data(&member, &locator))?;
                        found.places.insert(heading.id, (header, origin, locator));
                        found.headings.push(heading);
                    }
                }
                Ok(())
            });
            self.check(read);
        }
        found.headings.sort_by_key(|own| own.id);
        found.headings.dedup_by_key(|own| own.id);
        found
    }

    fn read_segment(
        &self,
        (header, origin, locator): &(&Header, &Origin, Locator),
        read: impl FnOnce(&mut dyn Read) -> Result<()>,
    ) -> Result<()> {
        let mut reader = arcd_storage::container::Reader::new(
            self.open(origin)?,
            crate::functions::salvage::key_of(header, self.keys)?,
        );
        let member = reader.member(locator)?;
        read(&mut reader.data(&member, locator))
    }

    /// The copies of the snapshot whose id begins like this, or of the latest.
    pub(super) fn wanted_by(&mut self, id: &str) -> Result<Wanted> {
        let (found, id) = (self.segments(), id.to_lowercase());
        let all = found.snapshots();
        let snapshot = if id == "latest" {
            all.last()
        } else {
            by_id(&all, &id).ok().filter(|_| !id.is_empty())
        };
        let snapshot = snapshot.ok_or_else(|| {
            Cause::NoCopy.because(
                "these containers have no one snapshot of that id; --snapshots lists theirs",
            )
        })?;
        let chains = segments::chains(&found.headings);
        let chain = chains
            .iter()
            .find(|chain| segments::snapshots_of(chain).iter().any(|own| own.id == snapshot.id));
        let mut entries = BTreeMap::<Vec<u8>, Listed>::new();
        for place in chain.into_iter().flatten().filter_map(|heading| found.places.get(&heading.id))
        {
            self.read_segment(place, |data| {
                segments::read_entries(data, |block| {
                    for entry in block.into_iter().filter(|entry| entry.from <= snapshot.order) {
                        if entries.get(&entry.key).is_none_or(|known| known.from <= entry.from) {
                            entries.insert(entry.key.clone(), entry);
                        }
                    }
                    Ok(())
                })
            })?;
        }
        let (mut wanted, mut census) = (Wanted::new(), crate::archive::ledger::Census::default());
        for entry in entries.into_values().filter(|entry| entry.holds_at(snapshot.order)) {
            census.add(&crate::archive::ledger::Census::of(&entry));
            let name = pages::name_of(&snapshot.root, &entry.key);
            entry.saved().inspect(|file| wanted.entry(file.copy).or_default().push(name));
        }
        if census.sum != snapshot.census.sum {
            (self.each)(Err(format!(
                "snapshot {} lacks a part of its record, so what comes out may differ from it; give all the containers of its backups",
                snapshot.id
            )));
        } else if census.failed > 0 {
            (self.each)(Err(format!(
                "snapshot {} is partial: {} name(s) could not be backed up",
                snapshot.id, census.failed
            )));
        }
        Ok(wanted)
    }
}
