//! The commands of the catalog that change data sets, and so may have to queue a recall or a deletion.

pub mod blocks;
pub mod draft;
pub mod entries;
pub mod groups;
pub mod members;
pub mod rename;
pub mod statistics;
pub mod transfer;
