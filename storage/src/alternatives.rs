//! Reads a container of which several media have the same bytes, taking each frame from one that is good.

use crate::container::Span;
use crate::medium::Source;
use crate::{Error, Result};

/// Opens one of the copies.
pub type Opener = Box<dyn FnMut() -> Result<Box<dyn Source>> + Send>;

/// A source that turns to the next copy when one fails.
pub struct Alternatives {
    copies: Vec<(Opener, Option<Box<dyn Source>>)>,
    at: usize,
    /// The frame that has failed last, and on how many copies.
    failing: (u64, usize),
    plan: Vec<Span>,
    notes: Vec<String>,
    on_fault: Box<dyn Fn(&Error) + Send>,
}

impl Alternatives {
    /// `on_fault` is told of each fault that is got round, or might be.
    ///
    /// # Errors
    /// That of the first copy, if none can be opened.
    pub fn open(openers: Vec<Opener>, on_fault: Box<dyn Fn(&Error) + Send>) -> Result<Self> {
        let copies = openers.into_iter().map(|opener| (opener, None)).collect();
        let mut own = Self {
            copies,
            at: 0,
            failing: (u64::MAX, 0),
            plan: Vec::new(),
            notes: Vec::new(),
            on_fault,
        };
        own.with_any(|_| Ok(())).map(|()| own)
    }

    fn turn(&mut self, fault: &Error) {
        (self.on_fault)(fault);
        self.notes.extend(
            self.notes.is_empty().then(|| format!("{fault}; another copy was read instead")),
        );
        self.at = (self.at + 1) % self.copies.len();
    }

    fn with_any(&mut self, mut work: impl FnMut(&mut dyn Source) -> Result<()>) -> Result<()> {
        let mut first = None;
        for left in (0..self.copies.len()).rev() {
            let outcome = match &mut self.copies[self.at] {
                (_, Some(source)) => work(&mut **source),
                (open, none) => open().and_then(|source| {
                    let source = none.insert(source);
                    source.will_read(&self.plan);
                    work(&mut **source)
                }),
            };
            let Err(fault) = outcome else { return Ok(()) };
            if left > 0 {
                self.turn(&fault);
            }
            first.get_or_insert(fault);
        }
        self.at = (self.at + 1) % self.copies.len().max(1);
        Err(first.unwrap_or_else(|| Error::Unavailable("it has no copy".into())))
    }
}

impl Source for Alternatives {
    fn read_at(&mut self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        self.with_any(|source| source.read_at(offset, buffer))
    }

    fn will_read(&mut self, spans: &[Span]) {
        self.plan = Span::merge(self.plan.iter().chain(spans).copied());
        self.copies
            .iter_mut()
            .filter_map(|(_, open)| open.as_mut())
            .for_each(|source| source.will_read(spans));
    }

    fn fall_back(&mut self, offset: u64, fault: &Error) -> bool {
        let tried = if self.failing.0 == offset { self.failing.1 + 1 } else { 1 };
        if self.copies[self.at].1.as_mut().is_some_and(|source| source.fall_back(offset, fault)) {
            (self.on_fault)(fault);
            return true;
        }
        let has_more = tried < self.copies.len();
        self.failing = if has_more { (offset, tried) } else { (u64::MAX, 0) };
        if has_more {
            self.turn(fault);
        }
        has_more
    }

    fn take_notes(&mut self) -> Vec<String> {
        let inner = self
            .copies
            .iter_mut()
            .filter_map(|(_, open)| open.as_mut())
            .flat_map(|source| source.take_notes());
        inner.chain(self.notes.drain(..)).collect()
    }

    fn describe(&self) -> String {
        let mut open = self
            .copies
            .iter()
            .cycle()
            .skip(self.at)
            .take(self.copies.len())
            .filter_map(|(_, open)| open.as_ref());
        open.next().map(|source| source.describe()).unwrap_or_default()
    }
}
