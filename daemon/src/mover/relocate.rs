//! Moves copies from their container to a new one, on any medium, without touching primary disk.

use arcd_storage::Id;
use arcd_storage::codec::{Algorithm, Codec};
use arcd_storage::container::{self, Finished, Header, Member, Span, Writer};
use arcd_storage::crypto::Key;
use arcd_storage::medium::{Placement, Sink};
use arcd_storage::pace::Pace;
use arcd_storage::tape::Urgency;

use super::Sealed;
use crate::failure::{Cause, Result};
use crate::hsm::Hsm;
use crate::ledger::{Container, StoredCopy, View};
use crate::media::{self, Pool, Shelf};
use crate::report::Report;

/// Less dead data than this is not worth decoding the frames for.
const LEAST_WASTE_BYTES: u64 = 64 << 10;

pub struct Relocation<'a> {
    pub hsm: &'a Hsm,
    pub report: &'a Report,
    pub pace: &'a Pace,
    /// Whether copies that are a small part of their frames are packed anew, to free the rest.
    pub reclaim: bool,
}

impl Relocation<'_> {
    /// Moves copies that share a container and are in the order of their ordinals, and gives the
    /// outcome for each. If a frame is damaged, the copies that do not lie in it still move.
    pub fn run(&self, copies: &[StoredCopy], pool: &Pool) -> Vec<Result<()>> {
        let in_halves = || {
            let (one, other) = copies.split_at(copies.len() / 2);
            [self.run(one, pool), self.run(other, pool)].concat()
        };
        let bytes: u64 = copies.iter().map(|copy| copy.locator.stored_bytes).sum();
        if copies.len() > 1 && bytes > pool.most_shared_bytes(self.hsm) {
            return in_halves();
        }
        match self.write(copies, pool).and_then(|sealed| self.repoint(copies, sealed)) {
            Err(failure) if failure.cause == Cause::Damaged && copies.len() > 1 => in_halves(),
            outcome => vec![outcome; copies.len()],
        }
    }

    fn write(&self, copies: &[StoredCopy], pool: &Pool) -> Result<Sealed> {
        let (hsm, keys) = (self.hsm, &self.hsm.media.keys);
        let old =
            hsm.ledger.container(copies.first().map(|copy| copy.container).unwrap_or_default())?;
        let mut header =
            Header { container: Id::generate(), written: hsm.now(), ..old.header.clone() };
        let live: u64 = copies.iter().map(|copy| copy.locator.stored_bytes).sum();
        let frames: u64 = Span::merge(copies.iter().map(|copy| copy.locator.data))
            .iter()
            .map(|span| span.length)
            .sum();
        let wasteful = (self.reclaim || frames > pool.most_shared_bytes(hsm))
            && frames > 2 * live + LEAST_WASTE_BYTES
            && hsm.media.key_of(&old).is_ok();
        let own_label = old.header.key.as_ref().map(|wrapped| wrapped.label.clone());
        let label = pool.own_key(hsm).map(|label| label.to_string()).or_else(|| own_label.clone());
        let label = label.or_else(|| pool.key(hsm).map(|label| label.to_string()));
        let avoid = if let Placement::Dasd { volser } = &old.placement {
            Some(volser.as_str())
        } else {
            None
        };

        // Clear frames must not reach a medium that is meant to be encrypted.
        let finished = if wasteful || (label.is_some() && own_label.is_none()) {
            let key = label.as_ref().map(|_| Key::generate());
            header.key = label
                .zip(key.as_ref())
                .map(|(label, key)| keys.wrap(&label, header.stream, key))
                .transpose()?;
            self.repack(
                copies,
                media::create(hsm, pool, header.container, live, avoid)?,
                &header,
                key,
            )?
        } else {
            if let Some(label) = label.filter(|label| Some(label) != own_label.as_ref()) {
                header.key = hsm
                    .media
                    .key_of(&old)?
                    .map(|key| keys.wrap(&label, header.stream, &key))
                    .transpose()?;
            }
            self.copy_frames(
                &old,
                copies,
                media::create(hsm, pool, header.container, frames, avoid)?,
                &header,
            )?
        };
        Ok(Sealed { header, tier: pool.tier(), finished })
    }

    fn moved(&self, bytes: u64) {
        self.report.moved(bytes);
        self.pace.wait_for(bytes);
    }

    fn warn(&self, notes: Vec<String>) {
        notes.into_iter().for_each(|note| self.report.warning("ARC9017I", note));
    }

    fn copy_frames(
        &self,
        old: &Container,
        copies: &[StoredCopy],
        sink: Box<dyn Sink>,
        header: &Header,
    ) -> Result<Finished> {
        let locators: Vec<_> = copies.iter().map(|copy| copy.locator).collect();
        let mut source = media::open(self.hsm, old, Urgency::Recycle)?;
        let copied = container::copy(&mut *source, &locators, sink, header, &mut |bytes| {
            Ok(self.moved(bytes))
        });
        self.warn(source.take_notes());
        copied.map_err(media::read_failure)
    }

    /// Decodes the copies and packs them into new frames. They keep their ids, which markers hold.
    fn repack(
        &self,
        copies: &[StoredCopy],
        sink: Box<dyn Sink>,
        header: &Header,
        key: Option<Key>,
    ) -> Result<Finished> {
        let codecs = &self.hsm.site.description.compression;
        let algorithm = copies.first().map_or(Algorithm::None, |copy| copy.algorithm);
        let codec = [codecs.compact, codecs.zcompress, Codec::ZSTD, Codec::DEFLATE]
            .into_iter()
            .find(|c| c.algorithm == algorithm);
        let mut writer = Writer::new(sink, header, codec.unwrap_or(Codec::NONE), key)?;
        let mut shelf =
            Shelf::new(self.hsm, header.purpose, Urgency::Recycle).planning(copies.iter());
        for copy in copies {
            let (member, reader, locator) = shelf.fetch(copy)?;
            writer.write(&mut reader.data(&member, &locator), member.data.length)??;
            writer.name_again(&mut Member::clone(&member))??;
            self.warn(reader.take_notes());
            self.moved(locator.stored_bytes);
        }
        Ok(writer.finish()?)
    }

    /// Syncs the new container and points the records at it. The old one is doomed once nothing
    /// else refers to it.
    fn repoint(&self, copies: &[StoredCopy], sealed: Sealed) -> Result<()> {
        let (locators, _landing) = (sealed.locators().to_vec(), self.hsm.media.landing.read());
        let container = sealed.sync()?;
        let Header { purpose, container: id, .. } = container.header;
        self.hsm.ledger.commit(|tx| {
            tx.add_container(container);
            copies
                .iter()
                .zip(locators)
                .try_for_each(|(copy, locator)| tx.repoint(purpose, copy, id, locator).map(drop))
        })
    }
}
