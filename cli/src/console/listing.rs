//! The list of data sets: a window of rows that follows the cursor through a listing of any length.

use std::collections::BTreeSet;

use anyhow::Result;
use arcd_parmlib::quote::printable;
use arcd_proto::v1::{BrowseRequest, BrowseResponse, BrowsedDataSet, Order};

use super::requests::Ask;

/// The rows that are asked for on each side of the screen.
const MARGIN: u64 = 60;
/// The most data sets that can be marked, which keeps a command within its limit.
pub const MOST_MARKED: usize = 500;

#[derive(Default)]
pub struct Listing {
    pub filter: String,
    pub order: Order,
    pub total: u64,
    pub complete: bool,
    pub cursor: u64,
    /// The first row on the screen, and how many it holds.
    pub top: u64,
    pub height: u64,
    pub marked: BTreeSet<Vec<u8>>,
    /// Why the daemon gives no listing.
    pub refusal: Option<String>,
    id: u64,
    number: u64,
    first: u64,
    rows: Vec<BrowsedDataSet>,
    is_asked: bool,
    is_fresh: bool,
}

impl Listing {
    /// Begins a new listing, with the filter and order as they now are.
    pub fn restart(&mut self) {
        *self = Self {
            filter: std::mem::take(&mut self.filter),
            order: self.order,
            height: self.height,
            number: self.number + 1,
            ..Self::default()
        };
    }

    /// Has the rows read again.
    pub fn refresh(&mut self) {
        self.is_fresh = false;
    }

    pub fn row(&self, index: u64) -> Option<&BrowsedDataSet> {
        self.rows.get(usize::try_from(index.checked_sub(self.first)?).ok()?)
    }

    pub fn current(&self) -> Option<&BrowsedDataSet> {
        self.row(self.cursor)
    }

    /// The paths that a line command acts on: those that are marked, or else the cursor's.
    pub fn chosen(&self) -> Vec<Vec<u8>> {
        if self.marked.is_empty() {
            self.current().map(|row| row.path.clone()).into_iter().collect()
        } else {
            self.marked.iter().cloned().collect()
        }
    }

    pub fn go_to(&mut self, index: u64) {
        self.cursor = index.min(self.total.saturating_sub(1));
        self.top =
            self.top.clamp(self.cursor.saturating_sub(self.height.saturating_sub(1)), self.cursor);
    }

    /// The question to ask, if rows are lacking near the screen.
    pub fn next_ask(&mut self) -> Option<Ask> {
        let (start, end) = (
            self.top.saturating_sub(MARGIN / 2),
            (self.top + self.height + MARGIN / 2).min(self.total),
        );
        let is_covered = !self.complete
            || start >= end
            || (self.row(start).is_some() && self.row(end - 1).is_some());
        if self.is_asked || self.refusal.is_some() || (self.is_fresh && is_covered) {
            return None;
        }
        (self.is_asked, self.is_fresh) = (true, true);
        let request = BrowseRequest {
            listing: self.id,
            filter: if self.id == 0 { self.filter.clone() } else { String::new() },
            order: self.order.into(),
            offset: self.top.saturating_sub(MARGIN),
            page_size: u32::try_from(self.height + 2 * MARGIN).unwrap_or(u32::MAX),
        };
        Some(Ask::Browse(self.number, request))
    }

    /// Returns whether the listing had lapsed, and has begun again with the same marks.
    pub fn take(
        &mut self,
        number: u64,
        offset: u64,
        page: Result<BrowseResponse, tonic::Status>,
    ) -> bool {
        if number != self.number {
            return false;
        }
        self.is_asked = false;
        match page {
            Ok(BrowseResponse { listing, total, complete, data_sets }) => {
                (self.id, self.total, self.complete, self.first, self.rows) =
                    (listing, total, complete, offset, data_sets);
                self.go_to(self.cursor);
            }
            // It has lapsed, or the daemon is another.
            Err(status) if self.id != 0 && status.code() == tonic::Code::NotFound => {
                let marked = std::mem::take(&mut self.marked);
                self.restart();
                self.marked = marked;
                return true;
            }
            Err(status) => self.refusal = Some(printable(status.message().as_bytes())),
        }
        false
    }
}
