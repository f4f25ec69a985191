//! Layer 3: the records and the media, and what they say about the primary volumes.
//! Nothing here queues work.

pub mod catalog;
pub mod census;
pub mod cleanup_signals;
pub mod definitions;
pub mod destroy;
pub mod exits;
pub mod guard;
pub mod hosts;
pub mod images;
pub mod ledger;
pub mod marker_search;
pub mod markers;
pub mod media;
pub mod mover;
pub mod off_site;
pub mod omissions;
pub mod ownership;
pub mod path_rules;
pub mod sms;
pub mod survey;
pub mod targets;
