//! Who gets in from another machine: tokens and certificates, TLS, and limits on clients.

pub mod certificates;
pub mod tokens;

mod admission;
mod connection;

pub(crate) use self::admission::{Admission, Frontend, Identity, Refusal};
pub(crate) use self::connection::{Connection, Peer, Remote, accept_tls};
