//! Writes backup copies anew in another form: whole, without what nobody needs, or without damage.
//!
//! Each keeps its id and its offsets, so the versions that use its chunks notice nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Read};
use std::sync::Arc;

use arcd_storage::Id;
use arcd_storage::container::{
    Address, Chunk, Entry, FileKind, Header, Holders, Member, Purpose, Sharing, Writer,
};
use arcd_storage::tape::Urgency;

use super::relocate::label_in;
use super::{Relocation, Sealed};
use crate::archive::ledger::{self, Lent, Notes, Ranges, StoredCopy, View};
use crate::archive::media::{self, CopyReader, Pool, Recorded};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::{CopyId, Name};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    /// It needs no other copy.
    Whole,
    /// It has those of its own chunks that are needed, each taken from wherever it can be read.
    Needed,
}

/// Reads as some chunks of one member, each checked against its hash.
struct Chunks<'h, 'a> {
    holders: &'h mut Holders<Recorded<'a>>,
    member: Address,
    rest: std::slice::Iter<'h, Chunk>,
    buffer: io::Cursor<Vec<u8>>,
}

impl Read for Chunks<'_, '_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.buffer.position() == self.buffer.get_ref().len() as u64
            && let Some(chunk) = self.rest.next()
        {
            self.buffer.set_position(0);
            self.buffer.get_mut().clear();
            self.holders
                .range(self.member, chunk.range(), chunk.hash)
                .read_to_end(self.buffer.get_mut())?;
        }
        self.buffer.read(buffer)
    }
}

/// The description of a plain file from its record alone. Its digest shows whether it had holes.
fn described(name: &Name, copy: &StoredCopy, number: u32) -> Option<Member> {
    let StoredCopy { kind, size, modified, shared_inode, .. } = *copy;
    let whole = Entry {
        kind,
        size,
        modified,
        accessed: modified,
        shared_inode,
        permissions: copy.permissions.clone(),
        ..Entry::default()
    };
    let notes = Some(arcd_storage::encode(&Notes {
        algorithm: Some(copy.algorithm),
        order: copy.order,
        ..Notes::default()
    }));
    (kind == FileKind::Regular && !copy.has_xattrs && copy.is_whole()).then(|| Member {
        ordinal: copy.locator.ordinal,
        volser: name.volser.to_string(),
        path: name.path.clone(),
        copied: copy.copied,
        version: number,
        entries: vec![whole],
        guards: copy.guards.clone(),
        notes,
        ..Member::default()
    })
}

impl Relocation<'_> {
    /// Rewrites copies that share a container and are in the order of their ordinals, and gives the outcome for each.
    pub fn rewrite(&self, copies: &[StoredCopy], pool: &Pool, form: Form) -> Vec<Result<()>> {
        let sizes = copies
            .iter()
            .map(|copy| if form == Form::Whole { copy.size } else { copy.locator.stored_bytes });
        let bytes = sizes.fold(0, u64::saturating_add);
        if copies.len() > 1 && bytes > pool.most_shared_bytes(self.archive) {
            let (one, other) = copies.split_at(copies.len() / 2);
            return [self.rewrite(one, pool, form), self.rewrite(other, pool, form)].concat();
        }
        self.rewrite_together(copies, pool, form, bytes)
            .unwrap_or_else(|failure| vec![Err(failure); copies.len()])
    }

    fn rewrite_together(
        &self,
        copies: &[StoredCopy],
        pool: &Pool,
        form: Form,
        bytes: u64,
    ) -> Result<Vec<Result<()>>> {
        let (archive, Some(first)) = (self.archive, copies.first()) else { return Ok(Vec::new()) };
        let old = archive.ledger.container(first.container)?;
        let mut header = Header {
            container: Id::generate(),
            written: archive.now(),
            site: archive.site.id,
            ..old.header.clone()
        };
        // What is shared stays under the key of those who share it.
        let label = if form == Form::Whole {
            label_in(archive, pool, &old)
        } else {
            old.header.key.as_ref().map(|key| key.label.clone())
        };
        let key = self.new_key(&mut header, label)?;
        let mut writer = Writer::new(
            media::create(archive, pool, &header, bytes, None)?,
            &header,
            self.codec_of(first.algorithm),
            key,
        )?;
        let (mut reader, mut outcomes, mut written) = (
            CopyReader::new(archive, Urgency::Recycle).planning(copies.iter()),
            Vec::new(),
            Vec::new(),
        );
        for copy in copies {
            let outcome = match self.write_one(&mut writer, &mut reader, copy, form)? {
                Ok(mut member) => writer
                    .name_again(&mut member)?
                    .map(|_| written.push((copy, member)))
                    .map_err(Into::into),
                Err(failure) => Err(failure),
            };
            self.moved(copy.locator.stored_bytes);
            outcomes.push(outcome);
        }
        if !written.is_empty() {
            self.record_forms(
                &written,
                Sealed { header, tier: pool.tier(), finished: writer.finish()? },
            )?;
        }
        Ok(outcomes)
    }

    /// Writes the data of one copy, and returns its new description. The outer error is the medium's.
    fn write_one(
        &self,
        writer: &mut Writer,
        reader: &mut CopyReader<'_>,
        copy: &StoredCopy,
        form: Form,
    ) -> Result<Result<Member>> {
        let (ledger, id) = (&self.archive.ledger, copy.id());
        if form == Form::Whole {
            let (member, reader, locator) = match reader.fetch(copy) {
                Ok(fetched) => fetched,
                Err(failure) => return Ok(Err(failure)),
            };
            let outcome = writer.write(&mut reader.data(&member, &locator), member.length())?;
            return Ok(outcome
                .map(|_| Member { recipe: None, sharing: None, ..Arc::unwrap_or_clone(member) })
                .map_err(Into::into));
        }
        let Some((name, _)) = ledger.copy_by_id(Purpose::Backup, id)? else {
            return Ok(Err(Cause::Changed.because("it has just been deleted")));
        };
        let (mut member, length) = match reader.fetch_own(copy) {
            Ok((member, ..)) => (Member::clone(&member), member.length()),
            Err(failure) => {
                match described(&name, copy, ledger.version_by_id(id)?.map_or(0, |own| own.number))
                {
                    Some(member) => (member, copy.size),
                    None => return Ok(Err(failure)),
                }
            }
        };
        if ledger::is_lent_name(&name) {
            member.path = name.path;
            member.entries.truncate(1);
            member.entries.iter_mut().for_each(|whole| {
                (whole.xattrs, whole.extents, whole.size) = (Vec::new(), None, copy.size);
            });
            if let Some(cuts) = &mut member.cuts {
                let needed = ledger::needed_of(ledger, id, |_| true)?;
                cuts.retain(|chunk| needed.overlaps(&chunk.range()));
                member.sharing = Some(Sharing::of_remains(cuts, length));
            }
        }
        let chunks = member.cuts.as_deref().filter(|_| member.sharing.is_some());
        let outcome = match chunks {
            None if member.is_whole() => writer
                .write(&mut reader.holders.range(id.into(), 0..length, copy.digest), length)?,
            Some(chunks) if covers_own(&member, chunks) => {
                let mut data = Chunks {
                    holders: &mut reader.holders,
                    member: id.into(),
                    rest: chunks.iter(),
                    buffer: io::Cursor::default(),
                };
                writer.write(&mut data, chunks.iter().map(|chunk| chunk.length).sum())?
            }
            _ => return Ok(Err(Cause::NoCopy.because("its chunks are not all listed"))),
        };
        Ok(outcome.map(|_| member).map_err(Into::into))
    }

    /// Syncs the new container, and gives the copies their new forms unless they have changed meanwhile.
    fn record_forms(&self, written: &[(&StoredCopy, Member)], sealed: Sealed) -> Result<()> {
        let (locators, _landing) = (sealed.locators().to_vec(), self.archive.media.landing.read());
        let container = sealed.sync_securely(self.archive)?;
        let (header, is_tape) = (container.header.clone(), media::tape_order(&container).is_some());
        self.archive.ledger.commit(|tx| {
            tx.add_container(container);
            for ((old, member), locator) in written.iter().zip(locators) {
                let (id, new) = (old.id(), StoredCopy::of(member, &header, locator)?);
                let Some((name, now)) = tx
                    .copy_by_id(Purpose::Backup, id)?
                    .filter(|(_, now)| now.container == old.container)
                else {
                    continue;
                };
                let copy = StoredCopy {
                    container: new.container,
                    locator,
                    bases: new.bases,
                    holders: new.holders,
                    held: new.held,
                    ..now
                };
                if member.path != name.path || !ledger::is_lent_name(&name) {
                    tx.change_version(&name, id, |own| own.clone_from(&copy))?;
                    continue;
                }
                // A backup may just have begun to use a chunk that it has left out.
                let left =
                    member.cuts.as_ref().map(|cuts| Ranges::of(cuts.iter().map(Chunk::range)));
                let needed = ledger::needed_of(tx.ledger(), id, |_| true)?;
                if left.as_ref().is_none_or(|left| left.covers(&needed)) {
                    tx.put_lent(Lent { name, copy, left })?;
                }
            }
            written.iter().try_for_each(|(copy, _)| {
                if is_tape { super::relocate::check_unused(tx, copy) } else { Ok(()) }
            })
        })
    }

    /// Moves backup copies to a place where they may share nothing with what stays behind. The versions
    /// that need their data go there too, and each is made whole.
    pub(super) fn run_apart(&self, copies: &[StoredCopy], pool: &Pool) -> Result<Vec<Result<()>>> {
        let (ledger, mut groups) =
            (&self.archive.ledger, BTreeMap::<(Id, Id), BTreeSet<CopyId>>::new());
        let mut waiting: Vec<_> = copies.iter().map(StoredCopy::id).collect();
        while let Some(id) = waiting.pop() {
            let Some((_, copy)) = ledger.copy_by_id(Purpose::Backup, id)? else { continue };
            if !groups.entry((copy.stream, copy.container)).or_default().insert(id) {
                continue;
            }
            ledger::borrowers_of(ledger, id)
                .try_for_each(|borrower| borrower.map(|borrower| waiting.push(borrower)))?;
            if copy.size >= *arcd_storage::container::CHUNKED_BYTES.start() {
                waiting.extend(ledger.dependents(id)?.iter().map(|(_, copy)| copy.id()));
            }
        }
        // A copy needs only earlier ones, so the newest go first. A holder may go with its last borrower.
        let mut faults = BTreeMap::new();
        for ((_, container), ids) in groups.into_iter().rev() {
            for is_whole in [false, true] {
                let mut now = Vec::new();
                for id in &ids {
                    let is_meant = |(name, copy): &(Name, StoredCopy)| {
                        copy.container == container
                            && (copy.is_whole() || ledger::is_lent_name(name)) == is_whole
                    };
                    now.extend(
                        ledger
                            .copy_by_id(Purpose::Backup, *id)?
                            .filter(is_meant)
                            .map(|(_, copy)| copy),
                    );
                }
                // One whose borrowers could not go stays with them.
                if let Some(fault) = faults.values().next().cloned().filter(|_| is_whole) {
                    let used = now.extract_if(.., |copy| {
                        super::relocate::is_used(ledger, copy).unwrap_or(true)
                    });
                    faults.extend(used.map(|copy| (copy.id(), Clone::clone(&fault))));
                }
                let outcomes = if is_whole && !now.is_empty() {
                    self.run_as_they_are(&now, pool)
                } else {
                    self.rewrite(&now, pool, Form::Whole)
                };
                faults.extend(
                    now.iter()
                        .zip(outcomes)
                        .filter_map(|(copy, outcome)| Some((copy.id(), outcome.err()?))),
                );
            }
        }
        Ok(copies.iter().map(|copy| faults.remove(&copy.id()).map_or(Ok(()), Err)).collect())
    }
}

/// Whether `chunks` are all that a member is to hold itself.
fn covers_own(member: &Member, chunks: &[Chunk]) -> bool {
    let own = member
        .sharing
        .iter()
        .flat_map(|sharing| &sharing.pieces)
        .filter(|(_, origin)| *origin == arcd_storage::container::Origin::Own);
    own.map(|(length, _)| length).sum::<u64>()
        == chunks.iter().map(|chunk| chunk.length).sum::<u64>()
}
