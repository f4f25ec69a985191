//! The bytes of arcd: containers, the media that hold them, and the control data sets.
//!
//! Nothing here knows of policy or commands. `docs/design/formats.md` describes every stored format.

pub mod alternatives;
pub mod cds;
pub mod clock;
pub mod cloud;
pub mod codec;
pub mod container;
pub mod crypto;
pub mod dasd;
pub mod disk;
pub mod escrow;
pub mod foreign;
pub mod keyring;
pub mod medium;
pub mod pace;
pub mod parity;
pub mod tape;

mod error;
mod id;
mod pool;

pub use error::{Context, Error, Result, describe};
pub use id::Id;

/// Encodes a record as CBOR.
///
/// # Panics
/// Never: writing to memory does not fail.
pub fn encode<T: minicbor::Encode<()>>(record: &T) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(256);
    minicbor::encode(record, &mut bytes).expect("encoding to memory");
    bytes
}

/// Decodes a record; `what` names it in the error.
///
/// # Errors
/// If the bytes are not such a record.
pub fn decode<T: for<'b> minicbor::Decode<'b, ()>>(bytes: &[u8], what: &str) -> Result<T> {
    minicbor::decode(bytes).map_err(|error| Error::damaged(what, error))
}
