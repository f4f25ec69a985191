//! Seals small secrets, such as a key's file, under a passphrase or under another key.

use argon2::{Algorithm, Argon2, Params, Version};
use zeroize::Zeroizing;

use crate::crypto::{KEY_BYTES, Key, random};
use crate::{Error, Result};

const VERSION: u8 = 1;
const SALT_BYTES: usize = 16;

/// What a secret is sealed under.
#[derive(Clone, Copy)]
pub enum Seal<'a> {
    /// It is stretched by Argon2id with 64 MiB and three passes, as RFC 9106 advises.
    Passphrase(&'a [u8]),
    /// A labelled key.
    Key(&'a Key),
}

impl Seal<'_> {
    /// Each salt gives a key that is used once, so the nonce can be zero.
    fn key(self, salt: &[u8]) -> Result<Key> {
        let mut bytes = Zeroizing::new([0; KEY_BYTES]);
        match self {
            Self::Key(key) => {
                *bytes = blake3::derive_key(
                    "arcd sealed data",
                    &Zeroizing::new([key.bytes(), salt].concat()),
                );
            }
            Self::Passphrase(passphrase) => Params::new(64 << 10, 3, 4, None)
                .and_then(|params| {
                    Argon2::new(Algorithm::Argon2id, Version::V0x13, params).hash_password_into(
                        passphrase,
                        salt,
                        &mut *bytes,
                    )
                })
                .map_err(|error| Error::Limit(format!("the passphrase cannot be used: {error}")))?,
        }
        Ok(Key::from_bytes(&bytes))
    }

    /// # Errors
    /// If the passphrase is too long.
    pub fn close(self, secret: &[u8]) -> Result<Vec<u8>> {
        let salt = random::<SALT_BYTES>();
        let mut sealed = [&[VERSION], &salt[..], secret].concat();
        self.key(&salt)?.seal([0; 12], &[], &mut sealed, 1 + SALT_BYTES).map(|()| sealed)
    }

    /// The secret, or `None` if this is not what it was sealed under.
    ///
    /// # Errors
    /// If it is of a newer format.
    pub fn open(self, sealed: &[u8]) -> Result<Option<Zeroizing<Vec<u8>>>> {
        let Some(([version, salt @ ..], rest)) = sealed.split_first_chunk::<{ 1 + SALT_BYTES }>()
        else {
            return Ok(None);
        };
        Error::check_version("a sealed secret", (*version).into(), VERSION.into())?;
        let mut rest = Zeroizing::new(rest.to_vec());
        Ok(self
            .key(salt)?
            .open([0; 12], &[], &mut rest)
            .map(|secret| Zeroizing::new(secret.to_vec())))
    }
}
