//! Reads records by name in step with a walk, which meets names in key order.

use std::iter::Peekable;

use super::{Cursor, Record};
use crate::failure::Result;
use crate::name::Name;

pub struct InStep<'a, R: Record>(Peekable<Cursor<'a, R>>);

impl<'a, R: Record> InStep<'a, R> {
    pub fn new(cursor: Cursor<'a, R>) -> Self {
        Self(cursor.peekable())
    }

    /// The record of `name`. `passed` gets the names before it that the walk did not ask for.
    pub fn advance_to(&mut self, name: &Name, mut passed: impl FnMut(Name)) -> Result<Option<R>> {
        if self.0.peek().is_none() {
            return Ok(None);
        }
        let key = name.key();
        while let Some(row) =
            self.0.next_if(|row| row.as_ref().map_or(true, |(next, _)| *next <= key))
        {
            let (next, record) = row?;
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
