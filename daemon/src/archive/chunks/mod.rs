//! Finds the chunks that backups have already. `ledger::shares` says how their sharing is recorded.

mod index;
mod matcher;

use arcd_storage::container::{Chunk, Member};

pub use self::index::Index;
pub use self::matcher::{Borrowing, Lot, Matcher, Search};
use crate::archive::Archive;
use crate::archive::ledger::{ChunkId, Indexed, Ranges, Tx};
use crate::foundation::failure::Result;
use crate::foundation::name::CopyId;

/// What the cuts and the ids of chunks depend on. Each key label has its own.
#[derive(Clone, Copy, Default)]
pub struct Secret([u8; 32]);

impl Secret {
    /// It comes from the key's first value, so that a rotation changes no id.
    pub fn of(archive: &Archive, label: Option<&str>) -> Result<Self> {
        let first = label
            .map(|label| archive.media.keys.generations(label))
            .transpose()?
            .and_then(|all| all.into_iter().next());
        Ok(first
            .map_or_else(Self::default, |key| Self(blake3::derive_key("arcd chunks", key.bytes()))))
    }

    pub fn seed(&self) -> u64 {
        let hash = blake3::keyed_hash(&self.0, b"cuts");
        u64::from_le_bytes(std::array::from_fn(|index| hash.as_bytes()[index]))
    }

    pub fn id_of(&self, chunk: &Chunk) -> ChunkId {
        let hash = blake3::keyed_hash(&self.0, &chunk.hash.0);
        ChunkId(std::array::from_fn(|index| hash.as_bytes()[index]))
    }
}

/// What a copy needs of others, and what it has for them.
#[derive(Clone, Default)]
pub struct Shares {
    pub loans: Vec<(CopyId, Ranges)>,
    pub chunks: Vec<Chunk>,
}

impl Shares {
    pub fn of(member: &Member) -> Self {
        let borrowed = member.sharing.iter().flat_map(arcd_storage::container::Sharing::borrowed);
        Self {
            loans: borrowed.map(|(holder, ranges)| (holder.into(), Ranges::of(ranges))).collect(),
            chunks: member.own_chunks(),
        }
    }

    /// Without a secret, the chunks are not offered to others.
    pub fn record(&self, tx: &mut Tx<'_>, id: CopyId, secret: Option<Secret>) {
        let indexed = |chunk: &Chunk| {
            Some(Indexed {
                id: secret?.id_of(chunk),
                ordinal: id.ordinal,
                offset: chunk.offset,
                length: chunk.length,
            })
        };
        tx.add_shares(id, &self.loans, self.chunks.iter().filter_map(indexed));
    }
}
