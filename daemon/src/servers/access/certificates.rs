//! The daemon's TLS configuration, and a small certificate authority in the site for a first try.

use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use arcd_storage::disk::{self, Disk, RealDisk};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{RootCertStore, ServerConfig, crypto};

use crate::foundation::site::Site;

const VALID_YEARS: i16 = 10;

/// The site's own certificate authority.
pub struct Authority {
    directory: PathBuf,
    issuer: Issuer<'static, KeyPair>,
}

/// Lets a daemon that is not root read what root has written into a directory of its site.
pub(super) fn hand_to_owner(directory: &Path, files: &[&Path]) -> Result<()> {
    let site = directory.parent().unwrap_or(directory).metadata()?;
    for path in files.iter().chain([&directory]).filter(|_| rustix::process::geteuid().is_root()) {
        std::os::unix::fs::lchown(path, Some(site.uid()), Some(site.gid()))?;
    }
    Ok(())
}

fn parameters(common_name: &str, names: &[String]) -> Result<CertificateParams> {
    let (mut parameters, year) = (
        CertificateParams::new(names)?,
        jiff::tz::TimeZone::UTC.to_datetime(jiff::Timestamp::now()).year(),
    );
    parameters.distinguished_name.push(DnType::CommonName, common_name);
    parameters.not_before = rcgen::date_time_ymd((year - 1).into(), 1, 1);
    parameters.not_after = rcgen::date_time_ymd((year + VALID_YEARS).into(), 12, 31);
    Ok(parameters)
}

/// Writes `STEM.key` and `STEM.pem`.
fn write_pair(
    stem: &Path,
    key: &KeyPair,
    certificate: &rcgen::Certificate,
) -> Result<[PathBuf; 2]> {
    let (disk, paths): (&dyn Disk, _) =
        (&RealDisk, ["pem", "key"].map(|ending| stem.with_added_extension(ending)));
    disk.replace_file(&paths[1], key.serialize_pem().as_bytes())?;
    disk.replace_file(&paths[0], certificate.pem().as_bytes())?;
    std::fs::set_permissions(&paths[0], std::fs::Permissions::from_mode(0o644))?;
    Ok(paths)
}

impl Authority {
    /// Opens the authority of a site, or makes it.
    ///
    /// # Errors
    /// If `site` is none, or cannot be written.
    pub fn of_site(site: &Path) -> Result<Self> {
        Self::open(&Site::load(site)?)
    }

    fn open(site: &Site) -> Result<Self> {
        let directory = site.root.join("tls");
        // A site that has been forked keeps the authority that is named after its earlier id.
        let existing = CertificateDer::from_pem_file(directory.join("ca.pem"))
            .map(|der| String::from_utf8_lossy(&der).into_owned());
        let named = site
            .copied_from
            .iter()
            .find(|id| existing.as_ref().is_ok_and(|der| der.contains(&id.to_string())));
        let mut own = parameters(&format!("arcd site {}", named.unwrap_or(&site.id)), &[])?;
        own.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        own.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        if !directory.join("ca.pem").exists() {
            disk::create_private_directory(&directory)?;
            // Clients on this machine read `ca.pem`; the keys have modes of their own.
            std::fs::set_permissions(&directory, std::fs::Permissions::from_mode(0o755))?;
            let key = KeyPair::generate()?;
            let [certificate, key] =
                write_pair(&directory.join("ca"), &key, &own.self_signed(&key)?)?;
            hand_to_owner(&directory, &[&certificate, &key])?;
        }
        let path = directory.join("ca.key");
        let key = std::fs::read_to_string(&path)
            .with_context(|| format!("cannot read {}", path.display()))?;
        Ok(Self { issuer: Issuer::new(own, KeyPair::from_pem(&key)?), directory })
    }

    /// The file that clients must trust.
    pub fn certificate(&self) -> PathBuf {
        self.directory.join("ca.pem")
    }

    fn issue(
        &self,
        stem: &Path,
        mut parameters: CertificateParams,
        purpose: ExtendedKeyUsagePurpose,
    ) -> Result<[PathBuf; 2]> {
        let key = KeyPair::generate()?;
        parameters.extended_key_usages = vec![purpose];
        parameters.use_authority_key_identifier_extension = true;
        write_pair(stem, &key, &parameters.signed_by(&key, &self.issuer)?)
    }

    /// Makes the daemon's certificate, for this machine's own names and these. Returns them all.
    ///
    /// # Errors
    /// If a name is invalid, or the site cannot be written.
    pub fn issue_for_daemon(&self, names: &[String]) -> Result<Vec<String>> {
        let own = rustix::system::uname().nodename().to_string_lossy().into_owned();
        let mut all = ["localhost", "127.0.0.1", "::1"].map(String::from).to_vec();
        all.extend(names.iter().cloned().chain(own.is_ascii().then_some(own)));
        let [certificate, key] = self.issue(
            &self.directory.join("server"),
            parameters("arcd", &all)?,
            ExtendedKeyUsagePurpose::ServerAuth,
        )?;
        hand_to_owner(&self.directory, &[&certificate, &key]).map(|()| all)
    }

    /// Makes a client's certificate and key, and returns their files.
    ///
    /// # Errors
    /// If either exists, or cannot be written.
    pub fn issue_for_client(&self, user: &str, stem: &Path) -> Result<[PathBuf; 2]> {
        for path in ["pem", "key"].map(|ending| stem.with_added_extension(ending)) {
            ensure!(path.symlink_metadata().is_err(), "{} exists already", path.display());
        }
        self.issue(
            &std::path::absolute(stem)?,
            parameters(user, &[])?,
            ExtendedKeyUsagePurpose::ClientAuth,
        )
    }
}

/// How a listener that speaks `protocol` does TLS.
pub(crate) fn server_config(site: &Site, protocol: &[u8]) -> Result<Arc<ServerConfig>> {
    let tls = &site.description.tls;
    ensure!(
        tls.certificate.is_some() == tls.key.is_some(),
        "[tls] needs both certificate and key, or neither"
    );
    let path = |given: &Option<PathBuf>, own: &str| {
        site.root.join(given.as_deref().unwrap_or(own.as_ref()))
    };
    let (certificate, key, client_ca) = (
        path(&tls.certificate, "tls/server.pem"),
        path(&tls.key, "tls/server.key"),
        path(&tls.client_ca, "tls/ca.pem"),
    );
    if tls.certificate.is_none() && !certificate.exists() {
        Authority::open(site)?.issue_for_daemon(&[])?;
    }
    let read = |path: &Path| -> Result<Vec<_>> {
        CertificateDer::pem_file_iter(path)
            .and_then(Iterator::collect)
            .with_context(|| format!("cannot read the certificates in {}", path.display()))
    };
    let provider = Arc::new(crypto::aws_lc_rs::default_provider());
    let builder = ServerConfig::builder_with_provider(Arc::clone(&provider))
        .with_safe_default_protocol_versions()?;
    let builder = if tls.client_ca.is_some() || client_ca.exists() {
        let mut roots = RootCertStore::empty();
        read(&client_ca)?.into_iter().try_for_each(|root| roots.add(root))?;
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider)
            .allow_unauthenticated()
            .build();
        builder
            .with_client_cert_verifier(verifier.with_context(|| client_ca.display().to_string())?)
    } else {
        builder.with_no_client_auth()
    };
    let private = PrivateKeyDer::from_pem_file(&key)
        .with_context(|| format!("cannot read the key in {}", key.display()))?;
    let mut config = builder
        .with_single_cert(read(&certificate)?, private)
        .with_context(|| format!("{} does not go with its key", certificate.display()))?;
    config.alpn_protocols = vec![protocol.to_vec()];
    Ok(Arc::new(config))
}
