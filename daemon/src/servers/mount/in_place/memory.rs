//! What the next daemon needs in order to take a mount over.
//!
//! It lies in two files in memory, which the service manager keeps. One has a list of notes, each after its
//! length, and grows by a note for each change. When it is mostly stale, the state is written to the other.
//! Each begins with its turn, which is written last, so a kill at any moment leaves one of them good.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use arcd_parmlib::messages::MOUNT;
use minicbor::{Decode, Encode};

use super::session::Terms;
use crate::servers::mount::nodes::Saved;

/// A daemon takes over no mount whose notes have another version, and mounts anew.
const VERSION: u32 = 1;
const TURN_BYTES: u64 = 8;
const LEAST_BLOATED_BYTES: u64 = 16 << 20;

#[derive(Encode, Decode)]
pub enum Note {
    #[n(0)]
    Head(#[n(0)] u32, #[n(1)] Terms),
    #[n(1)]
    Node(#[n(0)] Saved),
    #[n(2)]
    Forgotten(#[n(0)] u64),
    /// The call with this number is exchanging two names, of which the first has the file with this identity.
    #[n(3)]
    Exchange(#[n(0)] u64, #[n(1)] u64),
}

pub struct Memory {
    files: [File; 2],
    terms: Terms,
    turn: u64,
    length: u64,
    bloated_at: u64,
    has_failed: bool,
    /// The last exchange of names that was begun.
    pub exchange: Option<(u64, u64)>,
}

fn framed(note: &Note) -> Vec<u8> {
    let bytes = arcd_storage::encode(note);
    [&(bytes.len() as u64).to_le_bytes()[..], &bytes].concat()
}

fn turn_of(file: &File) -> u64 {
    let mut turn = [0; 8];
    file.read_exact_at(&mut turn, 0).map_or(0, |()| u64::from_le_bytes(turn))
}

impl Memory {
    pub fn new(files: [File; 2], terms: Terms) -> Self {
        let turn = files.iter().map(turn_of).max().unwrap_or(0);
        Self { files, terms, turn, length: 0, bloated_at: 0, has_failed: false, exchange: None }
    }

    /// Reads what the last daemon has left. It takes no notes until it has been rewritten.
    pub fn read(files: [File; 2]) -> Option<(Self, Terms, Vec<Saved>)> {
        let file =
            files.iter().max_by_key(|file| turn_of(file)).filter(|file| turn_of(file) > 0)?;
        let mut bytes = vec![0; usize::try_from(file.metadata().ok()?.len() - TURN_BYTES).ok()?];
        file.read_exact_at(&mut bytes, TURN_BYTES).ok()?;
        let mut rest = &bytes[..];
        let mut notes = std::iter::from_fn(|| {
            let (length, after) = rest.split_first_chunk()?;
            let note;
            (note, rest) = after.split_at_checked(u64::from_le_bytes(*length).try_into().ok()?)?;
            minicbor::decode::<Note>(note).ok()
        });
        let Note::Head(VERSION, terms) = notes.next()? else { return None };
        let (mut nodes, mut exchange) = (HashMap::new(), None);
        for (order, note) in notes.enumerate() {
            match note {
                Note::Node(saved) => drop(nodes.insert(saved.id, (order, saved))),
                Note::Forgotten(id) => drop(nodes.remove(&id)),
                Note::Exchange(call, identity) => exchange = Some((call, identity)),
                Note::Head(..) => {}
            }
        }
        // Of two nodes that have had one name, the later has it now.
        let mut nodes: Vec<_> = nodes.into_values().collect();
        nodes.sort_unstable_by_key(|(order, _)| *order);
        Some((
            Self { exchange, ..Self::new(files, terms) },
            terms,
            nodes.into_iter().map(|(_, saved)| saved).collect(),
        ))
    }

    pub fn files(&self) -> &[File; 2] {
        &self.files
    }

    fn current(&self) -> &File {
        &self.files[usize::from(self.turn % 2 == 1)]
    }

    pub fn note(&mut self, note: &Note) {
        let bytes = framed(note);
        let written =
            if self.has_failed { Ok(()) } else { self.current().write_all_at(&bytes, self.length) };
        self.length += bytes.len() as u64;
        self.check(written);
    }

    pub fn is_bloated(&self) -> bool {
        self.length > self.bloated_at
    }

    pub fn rewrite(&mut self, nodes: impl Iterator<Item = Saved>) {
        let exchange = self.exchange.map(|(call, identity)| Note::Exchange(call, identity));
        let notes = std::iter::once(Note::Head(VERSION, self.terms))
            .chain(exchange)
            .chain(nodes.map(Note::Node));
        let bytes: Vec<_> = notes.flat_map(|note| framed(&note)).collect();
        self.turn += 1;
        let (new, old) = (self.current(), &self.files[usize::from(self.turn.is_multiple_of(2))]);
        let written = (new.set_len(0))
            .and_then(|()| new.write_all_at(&bytes, TURN_BYTES))
            .and_then(|()| new.write_all_at(&self.turn.to_le_bytes(), 0))
            .and_then(|()| old.set_len(0));
        self.length = TURN_BYTES + bytes.len() as u64;
        (self.bloated_at, self.has_failed) = (LEAST_BLOATED_BYTES.max(3 * self.length), false);
        self.check(written);
    }

    /// Notes that lack a change would mislead the next daemon, so after a failure there are none.
    fn check(&mut self, written: io::Result<()>) {
        if let Err(error) = written {
            tracing::warn!(
                "{MOUNT} a mount may not outlive this daemon, which is short of memory: {error}"
            );
            self.has_failed = true;
            self.files.iter().for_each(|file| drop(file.set_len(0)));
        }
    }
}
