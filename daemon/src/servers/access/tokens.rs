//! The credentials of remote users: a file for each in the site's `tokens/`, holding only a hash.
//! They are read at every request, so that a revocation needs no running daemon and no restart.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use arcd_storage::clock::{Clock, SystemClock};
use arcd_storage::disk::{self, Disk, RealDisk};
use nix::unistd::{Uid, User};
use serde::{Deserialize, Serialize};
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;

use crate::foundation::site::Site;

const FORMAT_VERSION: u32 = 1;
const ID_DIGITS: usize = 12;

/// What a remote user shows to be let in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    /// A secret, sent as a password or a bearer token.
    Token,
    /// A TLS client certificate.
    Certificate,
}

/// What the site keeps of a token or a certificate.
#[derive(Debug, Serialize, Deserialize)]
pub struct Credential {
    format: u32,
    /// Whether it is a token or a certificate.
    pub kind: Kind,
    /// A login name, or a number that has none.
    pub user: String,
    /// So that a later user of the same name does not inherit it.
    pub uid: u32,
    /// When it was registered.
    pub created: jiff::Timestamp,
    hash: String,
}

/// The credentials of a site's remote users.
pub struct Tokens {
    directory: PathBuf,
}

/// A certificate is public, so it must not pass for a token with the same bytes.
fn hash(kind: Kind, secret: &[u8]) -> blake3::Hash {
    blake3::derive_key(if kind == Kind::Token { "arcd token" } else { "arcd certificate" }, secret)
        .into()
}

impl Credential {
    /// The id by which it is listed and revoked.
    pub fn id(&self) -> &str {
        self.hash.get(..ID_DIGITS).unwrap_or_default()
    }
}

impl Tokens {
    /// # Errors
    /// If `site` is none.
    pub fn of_site(site: &Path) -> Result<Self> {
        Site::load(site).map(|site| Self::new(&site))
    }

    pub(crate) fn new(site: &Site) -> Self {
        Self { directory: site.root.join("tokens") }
    }

    fn add(&self, user: &str, kind: Kind, secret: &[u8]) -> Result<Credential> {
        let known = match user.parse() {
            Ok(uid) => User::from_uid(Uid::from_raw(uid))?,
            Err(_) => Some(
                User::from_name(user)?
                    .with_context(|| format!("this machine has no user {user:?}"))?,
            ),
        };
        let (user, uid) = match known {
            Some(known) => (known.name, known.uid.as_raw()),
            None => (user.to_owned(), user.parse()?),
        };
        ensure!(uid != u32::MAX, "{uid} is no user id");
        let created = jiff::Timestamp::from_second(SystemClock.now().seconds())?;
        let credential = Credential {
            format: FORMAT_VERSION,
            kind,
            user,
            uid,
            created,
            hash: hash(kind, secret).to_string(),
        };
        disk::create_private_directory(&self.directory)?;
        let (disk, path): (&dyn Disk, _) = (&RealDisk, self.directory.join(credential.id()));
        disk.replace_file(&path, toml::to_string(&credential)?.as_bytes())?;
        super::certificates::hand_to_owner(&self.directory, &[&path])?;
        Ok(credential)
    }

    /// Makes a token, which cannot be read back later.
    ///
    /// # Errors
    /// If there is no such user, or the site cannot be written.
    pub fn create(&self, user: &str) -> Result<(Credential, String)> {
        let token = format!("arcd_{}", hex::encode(arcd_storage::crypto::random::<24>()));
        Ok((self.add(user, Kind::Token, token.as_bytes())?, token))
    }

    /// Lets whoever holds the key of the certificate in a PEM file act as `user`.
    ///
    /// # Errors
    /// As for [`Self::create`], or if the file holds no certificate.
    pub fn register(&self, user: &str, certificate: &Path) -> Result<Credential> {
        let der = CertificateDer::from_pem_file(certificate)
            .with_context(|| format!("{} is no PEM certificate", certificate.display()))?;
        self.add(user, Kind::Certificate, &der)
    }

    fn read(path: &Path) -> Result<Credential> {
        let credential: Credential = toml::from_str(&std::fs::read_to_string(path)?)?;
        arcd_storage::Error::check_version(path.display(), credential.format, FORMAT_VERSION)?;
        Ok(credential)
    }

    /// # Errors
    /// If one cannot be read.
    pub fn list(&self) -> Result<Vec<Credential>> {
        let mut paths = if self.directory.exists() {
            disk::list_directory(&self.directory)?
        } else {
            Vec::new()
        };
        paths.retain(|path| path.extension().is_none());
        let all =
            paths.iter().map(|path| Self::read(path).with_context(|| path.display().to_string()));
        let mut all: Vec<_> = all.collect::<Result<_>>()?;
        all.sort_by(|a, b| (&a.user, a.created).cmp(&(&b.user, b.created)));
        Ok(all)
    }

    /// Revokes the credential with this id, or all of this user's, and returns them.
    ///
    /// # Errors
    /// If there is none, or one stays.
    pub fn revoke(&self, which: &str) -> Result<Vec<Credential>> {
        let (disk, mut all): (&dyn Disk, _) = (&RealDisk, self.list()?);
        all.retain(|one| one.id() == which || one.user == which || which.parse() == Ok(one.uid));
        if all.is_empty() {
            bail!("{which:?} is neither the id of a token nor a user who has one; see --list");
        }
        all.iter().try_for_each(|one| disk.remove_file(&self.directory.join(one.id())))?;
        Ok(disk.sync_directory(&self.directory).map(|()| all)?)
    }

    pub(crate) fn find(&self, kind: Kind, secret: &[u8]) -> Option<Credential> {
        let hash = hash(kind, secret);
        let credential = Self::read(&self.directory.join(&hash.to_hex()[..ID_DIGITS])).ok()?;
        // Hashes are compared in constant time.
        (credential.hash.parse::<blake3::Hash>().ok()? == hash).then_some(credential)
    }
}
