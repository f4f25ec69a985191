//! The languages of arcd: commands, and the ARCCMDxx members that hold them.
//!
//! Text goes through [`encoding`], `records`, `lexer` and `parser` to become operands, which
//! `translate` turns into a typed [`request::Request`]. [`config::Config`] is the state that the
//! defining commands build. Nothing here does I/O.

pub mod acs;
pub mod command;
pub mod config;
pub mod dataset;
pub mod deck;
pub mod diagnostic;
pub mod encoding;
pub mod grammar;
pub mod help;
pub mod member;
pub mod messages;
pub mod names;
pub mod quote;
pub mod request;
pub mod settings;
pub mod settings_file;
pub mod shell;
pub mod sms;
pub mod value;

mod advice;
mod lexer;
mod operands;
mod parser;
mod records;
mod restrictions;
mod translate;

pub use crate::request::{recovery, report};
