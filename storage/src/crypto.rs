//! AES-256-GCM for frames, and for wrapping the key of each container under a labelled key.

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use minicbor::{Decode, Encode};
use zeroize::Zeroizing;

use crate::{Error, Id, Result};

/// The length of a key.
pub const KEY_BYTES: usize = 32;
pub(crate) const TAG_BYTES: usize = 16;

/// # Panics
/// If the kernel has no random numbers, without which nothing can safely be named or encrypted.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the kernel's random numbers");
    bytes
}

/// A key for AES-256-GCM.
pub struct Key {
    bytes: Zeroizing<[u8; KEY_BYTES]>,
    cipher: LessSafeKey,
}

/// A container's key, encrypted under a labelled one.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct WrappedKey {
    /// The label of the key that it is wrapped under.
    #[n(0)]
    pub label: String,
    /// The [`Key::fingerprint`] of the labelled key, which tells its generations apart.
    #[cbor(n(1), with = "minicbor::bytes")]
    pub fingerprint: [u8; 8],
    #[cbor(n(2), with = "minicbor::bytes")]
    nonce: [u8; NONCE_LEN],
    #[cbor(n(3), with = "minicbor::bytes")]
    sealed: Vec<u8>,
}

impl Key {
    /// A new random key.
    pub fn generate() -> Self {
        Self::from_bytes(&Zeroizing::new(random()))
    }

    /// # Panics
    /// Never: the length is the cipher's.
    pub fn from_bytes(bytes: &[u8; KEY_BYTES]) -> Self {
        let key = UnboundKey::new(&AES_256_GCM, bytes).expect("a key of the right length");
        Self { bytes: Zeroizing::new(*bytes), cipher: LessSafeKey::new(key) }
    }

    /// The secret itself.
    pub fn bytes(&self) -> &[u8; KEY_BYTES] {
        &self.bytes
    }

    /// What tells it from other keys without giving it away.
    pub fn fingerprint(&self) -> [u8; 8] {
        let hash = blake3::derive_key("arcd key fingerprint", self.bytes());
        std::array::from_fn(|index| hash[index])
    }

    /// Encrypts `buffer[start..]` and appends the tag.
    pub(crate) fn seal(
        &self,
        nonce: [u8; NONCE_LEN],
        associated: &[u8],
        buffer: &mut Vec<u8>,
        start: usize,
    ) -> Result<()> {
        let nonce = Nonce::assume_unique_for_key(nonce);
        let tag = self
            .cipher
            .seal_in_place_separate_tag(nonce, Aad::from(associated), &mut buffer[start..])
            .map_err(|_| Error::Unavailable("the cipher failed".into()))?;
        buffer.extend_from_slice(tag.as_ref());
        Ok(())
    }

    /// Decrypts in place; `None` if the key is wrong or the bytes were changed.
    pub(crate) fn open<'a>(
        &self,
        nonce: [u8; NONCE_LEN],
        associated: &[u8],
        sealed: &'a mut [u8],
    ) -> Option<&'a [u8]> {
        let nonce = Nonce::assume_unique_for_key(nonce);
        self.cipher.open_in_place(nonce, Aad::from(associated), sealed).ok().map(|plain| &*plain)
    }

    /// Wraps the key of `stream` under this one, whose label is `label`.
    ///
    /// # Errors
    /// If the cipher fails.
    pub fn wrap(&self, label: &str, stream: Id, key: &Key) -> Result<WrappedKey> {
        let nonce = random();
        let mut sealed = Vec::with_capacity(KEY_BYTES + TAG_BYTES);
        sealed.extend_from_slice(key.bytes());
        self.seal(nonce, &stream.0, &mut sealed, 0)?;
        Ok(WrappedKey { label: label.into(), fingerprint: self.fingerprint(), nonce, sealed })
    }

    /// # Errors
    /// If `wrapped` was not made by this key for `stream`.
    pub fn unwrap(&self, stream: Id, wrapped: &WrappedKey) -> Result<Key> {
        let mut sealed = Zeroizing::new(wrapped.sealed.clone());
        let bytes = self.open(wrapped.nonce, &stream.0, &mut sealed).and_then(|b| b.as_array());
        bytes.map(Key::from_bytes).ok_or_else(|| {
            Error::damaged(
                format!("the key of {stream}"),
                format!("{} does not open it", wrapped.label),
            )
        })
    }
}
