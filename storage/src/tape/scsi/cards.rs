//! What the OCDS remembers of each real cartridge, so that most questions need no mount.
//!
//! A card only guides the choice of a cartridge. Nothing is written until the cartridge itself has been read.

use std::collections::BTreeMap;
use std::sync::Arc;

use minicbor::{Decode, Encode};
use parking_lot::Mutex;

use crate::cds::{self, Changes, Store, Table};
use crate::tape::End;
use crate::{Id, Result};

const TAG: u8 = b'G';

/// What a cartridge held when it was last read or written.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub(super) enum Holds {
    #[default]
    #[n(0)]
    Unknown,
    #[n(1)]
    Blank,
    #[n(2)]
    Scratch,
    #[n(3)]
    Tape(#[n(0)] Id),
    /// A tape that has been emptied. It may be written over, unless it goes on after this end.
    #[n(4)]
    Released(#[n(0)] Id, #[n(1)] Option<End>),
    #[n(5)]
    Other(#[n(0)] String),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub(super) struct Card {
    #[n(0)]
    pub holds: Holds,
    #[n(1)]
    pub is_worm: bool,
    /// Why a drive would not write it.
    #[n(2)]
    pub refusal: Option<String>,
    /// The first sign that it is bad.
    #[n(3)]
    pub errors: Option<String>,
    /// Where it has been sent.
    #[n(4)]
    pub off_site: Option<String>,
    /// An end after which further data have been found.
    #[n(5)]
    pub goes_on_after: Option<End>,
    #[n(6)]
    pub capacity_bytes: Option<u64>,
}

impl Card {
    pub fn is_writable(&self) -> bool {
        self.errors.is_none() && self.refusal.is_none()
    }

    /// Whether it may prove fit to get new labels.
    pub fn may_be_labelled(&self) -> bool {
        self.is_writable()
            && match self.holds {
                Holds::Unknown | Holds::Blank => true,
                Holds::Scratch | Holds::Released(..) => !self.is_worm,
                Holds::Tape(_) | Holds::Other(_) => false,
            }
    }
}

pub(super) struct Cards {
    /// A program that works without a site has none.
    store: Option<Arc<dyn Store>>,
    cards: Mutex<BTreeMap<String, Card>>,
}

impl Cards {
    pub fn load(store: Option<Arc<dyn Store>>) -> Result<Self> {
        let rows = store
            .iter()
            .map(|store| store.scan(Table::Ocds, &[TAG], &[], usize::MAX))
            .next()
            .transpose()?;
        let card = |(key, value): (Vec<u8>, Vec<u8>)| {
            Ok((
                String::from_utf8_lossy(key.get(1..).unwrap_or_default()).into(),
                cds::decode_value(&value)?,
            ))
        };
        Ok(Self {
            cards: Mutex::new(rows.into_iter().flatten().map(card).collect::<Result<_>>()?),
            store,
        })
    }

    pub fn get(&self, volser: &str) -> Card {
        self.cards.lock().get(volser).cloned().unwrap_or_default()
    }

    pub fn all(&self) -> BTreeMap<String, Card> {
        self.cards.lock().clone()
    }

    /// A card that says nothing is not kept.
    pub fn change(&self, volser: &str, change: impl FnOnce(&mut Card)) -> Result<()> {
        let mut cards = self.cards.lock();
        let old = cards.get(volser).cloned().unwrap_or_default();
        let mut card = old.clone();
        change(&mut card);
        if card == old || volser.is_empty() {
            return Ok(());
        }
        let card = Some(card).filter(|card| *card != Card::default());
        let row = (
            (Table::Ocds, [&[TAG], volser.as_bytes()].concat()),
            card.as_ref().map(cds::encode_value),
        );
        match card {
            Some(card) => cards.insert(volser.into(), card),
            None => cards.remove(volser),
        };
        self.store.as_ref().map_or(Ok(()), |store| store.commit(&Changes::from([row])))
    }

    /// Like [`Self::change`], for what the next mount would find out again.
    pub fn note(&self, volser: &str, change: impl FnOnce(&mut Card)) {
        let _ = self.change(volser, change);
    }
}
