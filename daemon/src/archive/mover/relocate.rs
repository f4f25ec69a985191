//! Moves copies from their container to a new one, on any medium, without touching primary disk.

use std::collections::{BTreeMap, BTreeSet};

use arcd_parmlib::messages;
use arcd_storage::Id;
use arcd_storage::codec::{Algorithm, Codec};
use arcd_storage::container::{
    self, CHUNKED_BYTES, FileKind, Finished, Header, Locator, Member, Part, Purpose, Reader, Span,
    Writer,
};
use arcd_storage::crypto::Key;
use arcd_storage::medium::{Placement, Sink};
use arcd_storage::pace::Pace;
use arcd_storage::tape::Urgency;

use super::Sealed;
use crate::archive::Archive;
use crate::archive::ledger::{Container, Ledger, Loan, StoredCopy, Tier, Tx, View};
use crate::archive::media::{self, CopyReader, Pool};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::{CopyId, Name};
use crate::foundation::report::Report;

/// Less dead data than this is not worth decoding the frames for.
const LEAST_WASTE_BYTES: u64 = 64 << 10;

pub struct Relocation<'a> {
    pub archive: &'a Archive,
    pub report: &'a Report,
    pub pace: &'a Pace,
    /// Whether copies that are a small part of their frames are packed anew, to free the rest.
    pub reclaim: bool,
}

impl Relocation<'_> {
    /// Moves copies that share a container and are in the order of their ordinals, and gives the
    /// outcome for each. If a frame is damaged, the copies that do not lie in it still move.
    pub fn run(&self, copies: &[StoredCopy], pool: &Pool) -> Vec<Result<()>> {
        let old =
            copies.first().and_then(|first| self.archive.ledger.container(first.container).ok());
        let Some(old) = old.filter(|old| old.header.purpose == Purpose::Backup) else {
            return self.run_as_they_are(copies, pool);
        };
        // A tape holds whole copies, and nothing is shared across key labels.
        let changes_key = label_in(self.archive, pool, &old).as_ref()
            != old.header.key.as_ref().map(|key| &key.label);
        let is_shared = || {
            copies.iter().any(|copy| !copy.is_whole() || copy.size >= *CHUNKED_BYTES.start())
                || self.archive.ledger.scan::<Loan>(&old.header.stream.0).next().is_some()
        };
        if (pool.is_tape() || changes_key) && is_shared() {
            return self
                .run_apart(copies, pool)
                .unwrap_or_else(|failure| vec![Err(failure); copies.len()]);
        }
        let outcomes = self.run_as_they_are(copies, pool);
        if !pool.is_tape() && !pool.is_medium_of(&old.placement) && is_shared() {
            let moved = copies
                .iter()
                .zip(&outcomes)
                .filter(|(_, outcome)| outcome.is_ok())
                .map(|(copy, _)| copy.id());
            if let Err(why) = self.bring_along(moved.collect(), pool) {
                self.report.warning(messages::NOTHING_DONE, format!("some versions that share data with the moved ones stay behind, and need both places: {why}"));
            }
        }
        outcomes
    }

    /// Has all that shares data with some copies follow them, so that neither a disk nor a cloud needs the other.
    fn bring_along(&self, mut waiting: Vec<CopyId>, pool: &Pool) -> Result<()> {
        let (ledger, mut seen) =
            (&self.archive.ledger, waiting.iter().copied().collect::<BTreeSet<_>>());
        let (now, mut groups) =
            (|id| ledger.copy_by_id(Purpose::Backup, id), BTreeMap::<Id, BTreeSet<CopyId>>::new());
        while let Some(id) = waiting.pop() {
            let Some((_, copy)) = now(id)? else { continue };
            if !pool.is_medium_of(&ledger.container(copy.container)?.placement) {
                groups.entry(copy.container).or_default().insert(id);
            }
            for other in
                copy.holder_ids().map(Ok).chain(crate::archive::ledger::borrowers_of(ledger, id))
            {
                waiting.extend(Some(other?).filter(|other| seen.insert(*other)));
            }
        }
        for (container, ids) in groups {
            let copies: Vec<_> = ids
                .into_iter()
                .filter_map(|id| Some(now(id).ok()??.1))
                .filter(|copy| copy.container == container)
                .collect();
            (!copies.is_empty())
                .then(|| self.run_as_they_are(&copies, pool).into_iter().collect::<Result<()>>())
                .transpose()?;
        }
        Ok(())
    }

    pub(super) fn run_as_they_are(&self, copies: &[StoredCopy], pool: &Pool) -> Vec<Result<()>> {
        let in_halves = || {
            let (one, other) = copies.split_at(copies.len() / 2);
            [self.run_as_they_are(one, pool), self.run_as_they_are(other, pool)].concat()
        };
        let bytes: u64 = copies.iter().map(|copy| copy.locator.stored_bytes).sum();
        if copies.len() > 1 && bytes > pool.most_shared_bytes(self.archive) {
            return in_halves();
        }
        let (locators, algorithm): (Vec<_>, _) = (
            copies.iter().map(|copy| copy.locator).collect(),
            copies.first().map_or(Algorithm::None, |copy| copy.algorithm),
        );
        let old = self
            .archive
            .ledger
            .container(copies.first().map(|copy| copy.container).unwrap_or_default());
        match old
            .and_then(|old| self.write(&old, &locators, algorithm, pool))
            .and_then(|sealed| self.repoint(copies, sealed, false))
        {
            Err(failure) if failure.cause == Cause::Damaged && copies.len() > 1 => in_halves(),
            outcome => vec![outcome; copies.len()],
        }
    }

    /// Copies a part of an image to `pool`, as the same part of `image`.
    pub fn copy_part(&self, old: &Container, image: Id, pool: &Pool) -> Result<()> {
        let part = old.header.part.map(|part| Part { image, ..part });
        let (contents, _) = media::inspect(self.archive, old)?;
        if contents.members.len() < old.members as usize {
            return Err(contents
                .tear
                .map_or_else(|| Cause::Damaged.because("it lacks members"), Into::into));
        }
        let sealed = self.write(
            &Container { header: Header { part, ..old.header.clone() }, ..old.clone() },
            &contents.members,
            Algorithm::Zstd,
            pool,
        )?;
        let _landing = self.archive.media.landing.read();
        let container = Container { tier: Tier::Dump, ..sealed.sync()? };
        self.archive.ledger.commit(|tx| tx.add_part(container))
    }

    /// Writes a copy anew and whole from `twin`, which has the same data. It keeps its id.
    pub fn mend(
        &self,
        name: &Name,
        copy: &StoredCopy,
        twin: &StoredCopy,
        pool: &Pool,
    ) -> Result<()> {
        let (archive, mut copy_reader) =
            (self.archive, CopyReader::new(self.archive, Urgency::Recycle));
        let old = archive.ledger.container(copy.container)?;
        let own = copy_reader.fetch_own(copy).map(|(member, ..)| Member::clone(&member));
        let (other, reader, locator) = copy_reader.fetch(twin)?;
        let (volser, path, guards) =
            (name.volser.to_string(), name.path.clone(), copy.guards.clone());
        let is_of_tree = archive
            .volumes()
            .primary(&name.volser)
            .is_ok_and(|volume| !volume.holds_data_sets || name.path.is_empty());
        let is_bare_directory = is_of_tree
            && [copy.kind, twin.kind] == [FileKind::Directory; 2]
            && copy.has_xattrs == twin.has_xattrs;
        let mut member = match own {
            // All that a directory of a tree can lose by that is a change of its extended attributes.
            Err(_) if twin.shape == copy.shape || is_bare_directory => Member {
                ordinal: copy.locator.ordinal,
                copied: copy.copied,
                volser,
                path,
                guards,
                ..Member::clone(&other)
            },
            own => own?,
        };
        for whole in member.entries.iter_mut().filter(|_| is_bare_directory) {
            (whole.permissions, whole.modified) = (copy.permissions.clone(), copy.modified);
        }
        let mut header = Header {
            container: Id::generate(),
            written: archive.now(),
            site: archive.site.id,
            ..old.header.clone()
        };
        let key = self.new_key(&mut header, label_in(archive, pool, &old))?;
        let bytes = if twin.is_whole() { twin.locator.stored_bytes } else { other.length() };
        let sink = media::create(archive, pool, &header, bytes, None)?;
        let mut writer = Writer::new(sink, &header, self.codec_of(copy.algorithm), key)?;
        writer.write(&mut reader.data(&other, &locator), other.length())??;
        (member.recipe, member.sharing) = (None, None);
        self.moved(twin.locator.stored_bytes);
        writer.name_again(&mut member)??;
        self.repoint(
            std::slice::from_ref(copy),
            Sealed { header, tier: pool.tier(), finished: writer.finish()? },
            true,
        )
    }

    /// Writes all that is needed of a container anew on its own medium, under a new key of its own that
    /// `label` wraps.
    pub fn encrypt_anew(&self, old: &Container, copies: &[StoredCopy], label: &str) -> Result<()> {
        let (archive, pool) = (self.archive, Pool::beside(self.archive, old)?);
        media::cold::thaw(archive, old, true)?;
        let mut header = Header {
            container: Id::generate(),
            written: archive.now(),
            site: archive.site.id,
            ..old.header.clone()
        };
        let key = self.new_key(&mut header, Some(label.into()))?;
        let (members, codec) = match copies.first() {
            Some(first) => {
                (copies.iter().map(|copy| copy.locator).collect(), self.codec_of(first.algorithm))
            }
            None => (media::contents::locators(archive, old)?, Codec::ZSTD),
        };
        let writer = Writer::new(
            media::create(archive, &pool, &header, old.length, None)?,
            &header,
            codec,
            key,
        )?;
        let sealed =
            Sealed { finished: self.repack(old, &members, writer)?, header, tier: old.tier };
        if old.header.part.is_none() {
            return self.repoint(copies, sealed, false);
        }
        let _landing = archive.media.landing.read();
        let container = sealed.sync_securely(archive)?;
        archive.ledger.commit(|tx| tx.add_part(container))
    }

    /// Gives frames that are encoded anew a key of their own, since their numbers are used again.
    pub(super) fn new_key(
        &self,
        header: &mut Header,
        label: Option<String>,
    ) -> Result<Option<Key>> {
        let key = label.as_ref().map(|_| Key::generate());
        header.key = label
            .zip(key.as_ref())
            .map(|(label, key)| media::wrap(self.archive, &label, header.stream, key))
            .transpose()?;
        Ok(key)
    }

    pub(super) fn codec_of(&self, algorithm: Algorithm) -> Codec {
        let codecs = &self.archive.site.description.compression;
        let known = [codecs.compact, codecs.zcompress, Codec::ZSTD, Codec::DEFLATE];
        known.into_iter().find(|codec| codec.algorithm == algorithm).unwrap_or(Codec::NONE)
    }

    /// `algorithm` compresses the members, if they are packed anew.
    fn write(
        &self,
        old: &Container,
        members: &[Locator],
        algorithm: Algorithm,
        pool: &Pool,
    ) -> Result<Sealed> {
        let archive = self.archive;
        media::cold::thaw(archive, old, true)?;
        let mut header = Header {
            container: Id::generate(),
            written: archive.now(),
            site: archive.site.id,
            ..old.header.clone()
        };
        let live: u64 = members.iter().map(|member| member.stored_bytes).sum();
        let frames: u64 = Span::merge(members.iter().map(|member| member.data))
            .iter()
            .map(|span| span.length)
            .sum();
        let wasteful = (self.reclaim || frames > pool.most_shared_bytes(archive))
            && frames > 2 * live + LEAST_WASTE_BYTES
            && archive.media.key_of(old).is_ok();
        let own_label = old.header.key.as_ref().map(|wrapped| wrapped.label.clone());
        let label = label_in(archive, pool, old);
        let avoid = if let Placement::Dasd { volser } = &old.placement {
            Some(volser.as_str())
        } else {
            None
        };

        // Clear frames must not reach a medium that is meant to be encrypted.
        let finished = if wasteful || (label.is_some() && own_label.is_none()) {
            let key = self.new_key(&mut header, label)?;
            let sink = media::create(archive, pool, &header, live, avoid)?;
            self.repack(old, members, Writer::new(sink, &header, self.codec_of(algorithm), key)?)?
        } else {
            if let Some(label) = label.filter(|label| Some(label) != own_label.as_ref()) {
                header.key = archive
                    .media
                    .key_of(old)?
                    .map(|key| media::wrap(archive, &label, header.stream, &key))
                    .transpose()?;
            }
            self.copy_frames(
                old,
                members,
                media::create(archive, pool, &header, frames, avoid)?,
                &header,
            )?
        };
        Ok(Sealed { header, tier: pool.tier(), finished })
    }

    pub(super) fn moved(&self, bytes: u64) {
        self.report.moved(bytes);
        self.pace.wait_for(bytes);
    }

    fn warn(&self, notes: Vec<String>) {
        notes.into_iter().for_each(|note| self.report.warning(messages::READ_FROM_ALTERNATE, note));
    }

    fn copy_frames(
        &self,
        old: &Container,
        members: &[Locator],
        sink: Box<dyn Sink>,
        header: &Header,
    ) -> Result<Finished> {
        let mut source = media::open(self.archive, old, Urgency::Recycle)?;
        let copied =
            container::copy(
                &mut *source,
                members,
                sink,
                header,
                &mut |bytes| Ok(self.moved(bytes)),
            );
        self.warn(source.take_notes());
        copied.map_err(media::read_failure)
    }

    /// Decodes the copies and packs them into new frames. They keep their ids, which markers hold.
    fn repack(&self, old: &Container, members: &[Locator], mut writer: Writer) -> Result<Finished> {
        let mut reader = Reader::new(
            media::open(self.archive, old, Urgency::Recycle)?,
            self.archive.media.key_of(old)?,
        );
        reader.will_read(members.iter().copied());
        for locator in members {
            let member = reader.member(locator).map_err(media::read_failure)?;
            writer.write(&mut reader.own_data(&member, locator), member.data.length)??;
            writer.name_again(&mut Member::clone(&member))??;
            self.warn(reader.take_notes());
            self.moved(locator.stored_bytes);
        }
        Ok(writer.finish()?)
    }

    /// Syncs the new container and points the records at it. The old one is doomed once nothing
    /// else refers to it. With `made_whole`, they no longer need their bases.
    fn repoint(&self, copies: &[StoredCopy], sealed: Sealed, made_whole: bool) -> Result<()> {
        let (locators, _landing) = (sealed.locators().to_vec(), self.archive.media.landing.read());
        let container = sealed.sync_securely(self.archive)?;
        let Header { purpose, container: id, .. } = container.header;
        let is_tape = matches!(container.placement, Placement::Tape { .. });
        self.archive.ledger.commit(|tx| {
            tx.add_container(container);
            for (copy, locator) in copies.iter().zip(locators) {
                if tx.repoint(purpose, copy, id, locator)?
                    && made_whole
                    && purpose == Purpose::Backup
                    && let Some((name, _)) = tx.copy_by_id(purpose, copy.id())?
                {
                    tx.change_version(&name, copy.id(), |copy| {
                        (copy.bases, copy.holders, copy.held) = (None, None, None);
                    })?;
                }
            }
            if is_tape && purpose == Purpose::Backup {
                let has_loans = copies
                    .first()
                    .map_or(Ok(false), |first| tx.has_any::<Loan>(&first.stream.0))?;
                let is_doubted =
                    |copy: &&StoredCopy| has_loans || copy.size >= *CHUNKED_BYTES.start();
                copies.iter().filter(is_doubted).try_for_each(|copy| check_unused(tx, copy))?;
            }
            Ok(())
        })
    }
}

fn is_base(view: &impl View, copy: &StoredCopy) -> Result<bool> {
    Ok(copy.size >= *CHUNKED_BYTES.start() && !view.dependents(copy.id())?.is_empty())
}

/// Whether another version needs some of a copy's data.
pub(super) fn is_used(ledger: &Ledger, copy: &StoredCopy) -> Result<bool> {
    Ok(ledger.scan::<Loan>(&copy.id().key()).next().is_some() || is_base(ledger, copy)?)
}

/// Fails if a copy that is going to tape has data that another version needs.
pub(super) fn check_unused(tx: &Tx<'_>, copy: &StoredCopy) -> Result<()> {
    if tx.has_loans(copy.id())? || is_base(tx, copy)? {
        return Err(Cause::Changed.because(
            "another version needs some of its data, and has not moved with it; try again",
        ));
    }
    Ok(())
}

/// The key that the frames of `old` are under once they lie in `pool`.
pub(super) fn label_in(archive: &Archive, pool: &Pool, old: &Container) -> Option<String> {
    let own = || old.header.key.as_ref().map(|wrapped| wrapped.label.clone());
    pool.own_key(archive)
        .map(|label| label.to_string())
        .or_else(own)
        .or_else(|| pool.key(archive).map(|label| label.to_string()))
}
