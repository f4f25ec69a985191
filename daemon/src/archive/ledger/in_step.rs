//! Reads records by name in step with a walk, which meets names in key order.

use std::iter::Peekable;

use super::{Cursor, Record};
use crate::foundation::failure::Result;
use crate::foundation::name::Name;

pub struct InStep<'a, R: Record>(Peekable<Cursor<'a, R>>);

impl<'a, R: Record> InStep<'a, R> {
    pub fn new(cursor: Cursor<'a, R>) -> Self {
        Self(cursor.peekable())
    }

    /// The next record, if `wanted` holds for its key.
    pub fn next_if(&mut self, wanted: impl Fn(&[u8]) -> bool) -> Result<Option<(Vec<u8>, R)>> {
        self.0.next_if(|row| row.as_ref().map_or(true, |(key, _)| wanted(key))).transpose()
    }

    /// Passes over what is below `name`, of which the walk can say nothing (invariant 4).
    pub fn skip_below(&mut self, name: &Name) -> Result<()> {
        let prefix = name.tree_key();
        while self.next_if(|key| key.starts_with(&prefix))?.is_some() {}
        Ok(())
    }

    /// The record of `name`. `passed` gets the names before it that the walk did not ask for.
    pub fn advance_to(&mut self, name: &Name, mut passed: impl FnMut(Name)) -> Result<Option<R>> {
        if self.0.peek().is_none() {
            return Ok(None);
        }
        let key = name.key();
        while let Some((next, record)) = self.next_if(|next| *next <= *key)? {
            if next == key {
                return Ok(Some(record));
            }
            Name::from_key(&next).into_iter().for_each(&mut passed);
        }
        Ok(None)
    }

    pub fn finish(self, mut passed: impl FnMut(Name)) -> Result<()> {
        self.0
            .into_iter()
            .try_for_each(|row| Ok(Name::from_key(&row?.0).into_iter().for_each(&mut passed)))
    }
}
