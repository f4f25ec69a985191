//! Who gets in from another machine: tokens and certificates, TLS, and limits on clients.

pub mod certificates;
pub mod tokens;

mod connection;
mod gate;

pub(crate) use self::connection::{Connection, Peer, Remote, accept_tls};
pub(crate) use self::gate::{Frontend, Gate, Identity, Refusal};
