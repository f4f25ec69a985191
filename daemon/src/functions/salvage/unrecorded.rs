//! Finds the containers that are on the media and have no record, and records them.

use std::collections::{BTreeMap, BTreeSet};

use arcd_parmlib::config::VolumeRole;
use arcd_storage::Id;
use arcd_storage::container::{self, Contents, Header, Purpose};
use arcd_storage::medium::{Placement, Source};
use arcd_storage::tape::{Mark, Segment, Survey};

use super::Rewraps;
use crate::archive::Archive;
use crate::archive::ledger::{Container, Doomed, Image, Tally, Tier, View};
use crate::archive::media::{self, ttoc};
use crate::archive::{ownership::Holder, replicas};
use crate::foundation::failure::{Cause, Failure, Result};
use crate::functions::imaging;
use crate::functions::keys::Rewrapped;
use arcd_storage::parity::Mending;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Medium {
    Disk,
    Tape,
    Cloud,
}

#[derive(Clone)]
pub struct Unrecorded {
    pub header: Header,
    pub placement: Placement,
    pub length: u64,
}

#[derive(Default)]
pub struct UnrecordedSearch {
    /// Oldest first. A header has the key that a key record gives it.
    pub all: Vec<Unrecorded>,
    /// Those on the tapes of a replica that are further copies of others.
    pub twins: Vec<Unrecorded>,
    survey: Survey,
}

fn is_recorded(archive: &Archive, id: Id) -> bool {
    // The twin of a container that has gone waits for its own removal.
    archive.ledger.scan::<crate::archive::ledger::Twin>(&id.0).next().is_some()
        || !matches!(
            (archive.ledger.get::<Container>(&id.0), archive.ledger.get::<Doomed>(&id.0)),
            (Ok(None), Ok(None))
        )
}

impl UnrecordedSearch {
    /// Searches the media for which `wanted` holds; of tapes, only those that are not in use.
    /// Returns the faults too.
    pub fn find(archive: &Archive, wanted: &dyn Fn(Medium, &str) -> bool) -> (Self, Vec<Failure>) {
        let (mut strays, mut faults, mut places) =
            (Self::default(), Vec::<Failure>::new(), Vec::new());
        let mut note = |placement: &Placement, id, length| {
            places.extend((!is_recorded(archive, id)).then(|| (placement.clone(), id, length)));
        };
        for (volser, volume) in archive
            .volumes()
            .owned
            .iter()
            .filter(|(volser, _)| wanted(Medium::Disk, volser.as_str()))
        {
            let placement = Placement::Dasd { volser: volser.to_string() };
            faults.extend(
                volume.list(|id, length| note(&placement, id, length)).err().map(Into::into),
            );
        }
        for (name, cloud) in
            archive.media.clouds().iter().filter(|(name, _)| wanted(Medium::Cloud, name.as_str()))
        {
            let placement = Placement::Cloud { name: name.to_string() };
            faults.extend(
                cloud
                    .list_containers(|id, length| note(&placement, id, length))
                    .err()
                    .map(Into::into),
            );
        }
        match wanted(Medium::Tape, "").then(|| archive.media.library.survey_unknown()) {
            Some(Ok((survey, unread))) => {
                faults.extend(unread.into_iter().map(Into::into));
                let place = |segments: Vec<Segment>| {
                    (
                        segments.iter().map(|segment| segment.length).sum(),
                        Placement::Tape { segments },
                    )
                };
                places.extend(
                    survey
                        .containers()
                        .into_iter()
                        .map(place)
                        .map(|(length, placement)| (placement, Id::default(), length)),
                );
                strays.survey = survey;
            }
            Some(Err(fault)) => faults.push(fault.into()),
            None => {}
        }
        // Every container that was listed has its record by now, if it is to get one.
        archive.await_landings();
        for (placement, id, length) in
            places.into_iter().filter(|(_, id, _)| !is_recorded(archive, *id))
        {
            match strays
                .open(archive, &placement, id, length)
                .and_then(|mut source| Ok(container::header(&mut *source, length)?))
            {
                Ok(header) if is_recorded(archive, header.container) => {
                    strays.twins.extend(strays.is_replica_tape(&placement).then_some(Unrecorded {
                        header,
                        placement,
                        length,
                    }));
                }
                Ok(header) if id == header.container || id == Id::default() => {
                    strays.all.push(Unrecorded { header, placement, length });
                }
                Ok(header) => faults.push(Cause::Damaged.because(format!(
                    "{id}.arc holds container {}; give it that name",
                    header.container
                ))),
                Err(gone) if gone.cause == Cause::NotFound => {}
                Err(fault) => faults.push(fault),
            }
        }
        strays.leave_out_twins(archive);
        let mut rewraps = Rewraps::default();
        for stray in strays.of(Purpose::Keys) {
            strays
                .keys_in(archive, stray)
                .map_or_else(|fault| faults.push(fault), |record| rewraps.add(record));
        }
        strays
            .all
            .iter_mut()
            .for_each(|stray| stray.header = rewraps.applied(&stray.header, &archive.media.keys));
        (strays, faults)
    }

    fn is_replica_tape(&self, placement: &Placement) -> bool {
        let Placement::Tape { segments } = placement else { return false };
        segments
            .first()
            .and_then(|first| self.survey.tape(first.tape))
            .is_some_and(|tape| tape.usage == replicas::tape_usage())
    }

    /// Of several copies of a container, one that is on no replica is taken for the container itself.
    /// Replication finds those in clouds again by itself.
    fn leave_out_twins(&mut self, archive: &Archive) {
        let (mut all, replicas) = (std::mem::take(&mut self.all), replicas::all(archive));
        let is_replica = |placement: &Placement| match Holder::of(placement) {
            Holder::Tapes => self.is_replica_tape(placement),
            holder => replicas.iter().any(|replica| replica.holder == holder),
        };
        all.sort_by_key(|stray| {
            (
                stray.header.container,
                is_replica(&stray.placement),
                media::cold::cloud_at(archive, &stray.placement).is_some(),
            )
        });
        for stray in all {
            if self.all.last().is_none_or(|last| last.header.container != stray.header.container) {
                self.all.push(stray);
            } else if self.is_replica_tape(&stray.placement) {
                self.twins.push(stray);
            }
        }
    }

    /// Takes the tape of a twin into use, and records the twin.
    pub fn adopt_twin(&self, archive: &Archive, stray: &Unrecorded) -> Result<()> {
        let Container { header, placement, .. } = self.describe(archive, stray)?;
        archive.ledger.update(|tx| {
            replicas::record(
                tx,
                header.container,
                &crate::archive::ledger::Twin { placement, stream: header.stream, is_whole: true },
            )
        })
    }

    pub fn of(&self, purpose: Purpose) -> impl DoubleEndedIterator<Item = &Unrecorded> {
        self.all.iter().filter(move |stray| stray.header.purpose == purpose)
    }

    fn open(
        &self,
        archive: &Archive,
        placement: &Placement,
        id: Id,
        length: u64,
    ) -> Result<Box<dyn Source>> {
        Ok(match placement {
            Placement::Dasd { volser } => {
                Mending::around(media::disk_volume(archive, volser)?.open(id)?, length)
            }
            Placement::Cloud { name } => archive.media.cloud(name)?.open(id),
            Placement::Tape { segments } => Mending::around(self.survey.open(segments), length),
        })
    }

    fn keys_in(&self, archive: &Archive, stray: &Unrecorded) -> Result<Vec<Rewrapped>> {
        super::key_record(
            self.open(archive, &stray.placement, stray.header.container, stray.length)?,
            stray.length,
        )
    }

    fn inspect(
        &self,
        archive: &Archive,
        stray: &Unrecorded,
    ) -> Result<(Contents, Box<dyn Source>)> {
        let mut source =
            self.open(archive, &stray.placement, stray.header.container, stray.length)?;
        Ok((
            container::inspect(&mut *source, stray.length, |_| {
                super::key_of(&stray.header, &archive.media.keys)
            })?,
            source,
        ))
    }

    /// The disk, tape or cloud on which one lies.
    pub fn place_of(&self, stray: &Unrecorded) -> String {
        match &stray.placement {
            Placement::Dasd { volser: name } | Placement::Cloud { name } => name.clone(),
            Placement::Tape { segments } => segments
                .first()
                .and_then(|first| self.survey.tape(first.tape))
                .map(|tape| tape.volser)
                .unwrap_or_default(),
        }
    }

    /// The image of each manifest.
    pub fn images(&self, archive: &Archive) -> Vec<Result<Image>> {
        let read = |stray: &Unrecorded| {
            let (contents, source) = self.inspect(archive, stray)?;
            Ok(imaging::manifest(
                source,
                &contents.members,
                super::key_of(&stray.header, &archive.media.keys)?,
            )?
            .image)
        };
        self.of(Purpose::Manifest).map(read).collect()
    }

    /// Takes its tapes into use, and gives the record that it would have.
    fn describe(&self, archive: &Archive, stray: &Unrecorded) -> Result<Container> {
        let Unrecorded { header, placement, length } = stray.clone();
        let role = |volser: &str| Some(archive.config().volumes.get(volser)?.role);
        let tier = match (&placement, header.purpose) {
            (_, Purpose::Image | Purpose::Manifest) => Tier::Dump,
            (_, Purpose::Backup) => Tier::Backup,
            (Placement::Cloud { .. }, _) => Tier::Cloud,
            (Placement::Dasd { volser }, _)
                if matches!(role(volser), Some(VolumeRole::Backup { .. })) =>
            {
                Tier::Backup
            }
            (Placement::Dasd { volser }, _)
                if !matches!(role(volser), Some(VolumeRole::Ml2 { .. })) =>
            {
                Tier::Ml1
            }
            _ => Tier::Ml2,
        };
        let members =
            self.inspect(archive, stray).map(|(contents, _)| contents.members).unwrap_or_default();
        let container = Container::new(header, placement, tier, length, &members);
        for mut tape in
            ttoc::segments(&container).iter().filter_map(|segment| self.survey.tape(segment.tape))
        {
            tape.marks.extend(media::is_foreign(archive, &container).then_some(Mark::Foreign));
            archive.media.library.adopt(tape)?;
        }
        Ok(container)
    }

    /// Records an image with those of its parts that are here. Returns how many are not.
    pub fn adopt_image(&mut self, archive: &Archive, image: &Image) -> Result<u64> {
        let is_part =
            |stray: &Unrecorded| stray.header.part.is_some_and(|part| part.image == image.id);
        let parts: Vec<_> = self
            .all
            .iter()
            .filter(|stray| is_part(stray))
            .map(|stray| self.describe(archive, stray))
            .collect::<Result<_>>()?;
        let numbers: BTreeSet<_> =
            parts.iter().filter_map(|part| Some(part.header.part?.number)).collect();
        let missing = (image.tally.parts + 1).saturating_sub(numbers.len() as u64);
        archive.ledger.commit(|tx| {
            if tx.get::<Image>(&image.id.0)?.is_some() {
                return Ok(());
            }
            tx.put_image(&Image {
                tally: Tally { omitted: image.tally.omitted + missing, ..image.tally },
                ..image.clone()
            });
            parts.into_iter().try_for_each(|part| tx.add_part(part))
        })?;
        self.all.retain(|stray| !is_part(stray) || !is_recorded(archive, stray.header.container));
        Ok(missing)
    }

    /// Records a container as unread, which keeps it. [`super::take_in`] then records its copies.
    pub fn pin(&self, archive: &Archive, stray: &Unrecorded) -> Result<Container> {
        let container = self.describe(archive, stray)?;
        archive.ledger.update(|tx| {
            if tx.get::<Container>(&container.id().0)?.is_none() {
                tx.add_container(container.clone());
            }
            tx.set_unread(container.id(), true)
        })?;
        Ok(container)
    }

    /// Records all that it can, and returns what is to be said of the rest.
    pub fn take_all(&self, archive: &Archive) -> Vec<String> {
        let mut warnings = Vec::new();
        let mut containers = Vec::new();
        warnings.extend(
            self.twins.iter().filter_map(|twin| Some(self.adopt_twin(archive, twin).err()?.text)),
        );
        for stray in self.all.iter().filter(|stray| stray.header.purpose != Purpose::Keys) {
            let failed = |failure| {
                warnings.push(format!(
                    "container {} on {} cannot be recorded: {failure}",
                    stray.header.container,
                    self.place_of(stray)
                ));
            };
            containers.extend(self.pin(archive, stray).map_err(failed).ok());
        }
        // A copy that has been moved is taken where it went.
        let mut faults = BTreeMap::<String, Vec<Id>>::new();
        for container in containers.iter().rev() {
            super::take_in(archive, container).map_or_else(
                |failure| faults.entry(failure.text).or_default().push(container.id()),
                drop,
            );
        }
        warnings.extend(faults.iter().map(|(why, ids)| {
            format!(
                "{} container(s), such as {}, are kept unread: {why}; AUDIT ALL FIX tries again",
                ids.len(),
                ids[0]
            )
        }));
        self.of(Purpose::Keys).rev().for_each(|stray| {
            warnings.extend(self.adopt_keys(archive, stray).err().map(|failure| failure.text));
        });
        warnings
    }

    /// Records a key record, for the containers that have their keys from it.
    pub fn adopt_keys(&self, archive: &Archive, stray: &Unrecorded) -> Result<()> {
        let (keys, record) = (self.keys_in(archive, stray)?, self.describe(archive, stray)?);
        archive.ledger.update(|tx| {
            tx.add_container(record);
            for (id, _, key) in keys {
                if tx.get::<Container>(&id.0)?.is_some_and(|container| {
                    container.key_record.is_none() && container.header.key.as_ref() == Some(&key)
                }) {
                    tx.rekey(id, key, stray.header.container)?;
                }
            }
            Ok(())
        })
    }
}
