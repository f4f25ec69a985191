//! Reads a member that has left chunks to its bases, from it and from them side by side.

use std::sync::Arc;

use super::reader::Cursor;
use super::{DATA_FRAME_BYTES, Digest, Locator, Member, Reader, Recipe};
use crate::{Error, Result};

const CHUNK_BYTES: u64 = DATA_FRAME_BYTES as u64;

/// A base, open for reading.
pub struct Lender {
    reader: Reader,
    member: Arc<Member>,
    cursor: Cursor,
    /// The first chunk that has not been read or passed.
    next: usize,
}

impl Lender {
    /// A lender of the chunks that `member` holds itself.
    pub fn new(reader: Reader, member: Arc<Member>, locator: &Locator) -> Self {
        Self { reader, cursor: Cursor::new(&member, locator), member, next: 0 }
    }

    /// Passes the chunks before `index`, which is read next.
    fn seek(&mut self, index: usize) -> Result<()> {
        let holds = |at: &usize| {
            self.member.recipe.as_ref().is_none_or(|recipe| recipe.holders.get(*at) == Some(&0))
        };
        let unwanted = (self.next..index).filter(holds).count();
        self.next = index + 1;
        self.cursor.skip(&mut self.reader, unwanted)
    }
}

pub(super) struct Assembly {
    recipe: Recipe,
    lenders: Vec<Lender>,
    digest: Digest,
    hasher: blake3::Hasher,
}

impl Assembly {
    pub fn new(recipe: Recipe, digest: Digest, lenders: Vec<Lender>) -> Self {
        Self { recipe, lenders, digest, hasher: blake3::Hasher::new() }
    }

    pub fn next<'a>(
        &'a mut self,
        own: &mut Cursor,
        reader: &'a mut Reader,
        most: u64,
    ) -> Result<&'a [u8]> {
        let (position, length, name) = (self.hasher.count(), self.recipe.length, reader.name());
        let wanted = most.min(CHUNK_BYTES - position % CHUNK_BYTES).min(length - position);
        if wanted == 0 {
            return Ok(&[]);
        }
        let bad = |why| Error::damaged(&name, why);
        let index = usize::try_from(position / CHUNK_BYTES).unwrap_or(usize::MAX);
        let chunk =
            match self.recipe.holders.get(index).ok_or_else(|| bad("a recipe ends early"))? {
                0 => own.next(reader, wanted)?,
                &number => {
                    let lender = self
                        .lenders
                        .get_mut(usize::from(number) - 1)
                        .ok_or_else(|| bad("a member lacks its base"))?;
                    if position % CHUNK_BYTES == 0 {
                        lender.seek(index)?;
                    }
                    lender.cursor.next(&mut lender.reader, wanted)?
                }
            };
        self.hasher.update(chunk);
        if chunk.is_empty()
            || (self.hasher.count() == length && self.hasher.finalize() != self.digest.0)
        {
            return Err(bad("a member and its bases do not match its digest"));
        }
        Ok(chunk)
    }
}
