//! The parts of `arcd.toml` that describe the tape library, the clouds and the keys.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use arcd_parmlib::names::{KeyLabel, Volser};
use arcd_storage::{cloud, tape};
use serde::Deserialize;

use super::{Size, resolve};

const MOST_DRIVES: usize = 64;
const MOST_CARTRIDGES: u32 = 99_999;
const LEAST_TAPE_BYTES: u64 = 64 << 10;
const MOST_ENDPOINTS: usize = 9;
const MOST_LOCK_DAYS: u32 = 3650;
/// The classes of S3, Azure and Google that have a minimum storage time, and its days.
const MINIMUM_DAYS: [(&str, u32); 10] = [
    ("STANDARD_IA", 30),
    ("ONEZONE_IA", 30),
    ("GLACIER_IR", 90),
    ("GLACIER", 90),
    ("DEEP_ARCHIVE", 180),
    ("Cool", 30),
    ("Cold", 90),
    ("NEARLINE", 30),
    ("COLDLINE", 90),
    ("ARCHIVE", 365),
];
const MOST_RETRIES: usize = 20;
const MOST_SECONDS: u64 = 3600;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct TapeDescription {
    pub path: PathBuf,
    drives: usize,
    size: Option<Size>,
    cartridges: u32,
    prefix: Option<String>,
    mount_delay_ms: u64,
    seek_delay_ms: u64,
    /// The real drives. Without them the library is simulated.
    devices: Option<Vec<PathBuf>>,
    changer: Option<PathBuf>,
    spool: Option<Size>,
}

impl Default for TapeDescription {
    fn default() -> Self {
        Self {
            path: "tape".into(),
            drives: 4,
            size: None,
            cartridges: 1000,
            prefix: None,
            devices: None,
            changer: None,
            spool: None,
            mount_delay_ms: 0,
            seek_delay_ms: 0,
        }
    }
}

pub fn check_tape_size(size: Option<&Size>) -> Result<()> {
    ensure!(
        size.is_none_or(|size| size.bytes >= LEAST_TAPE_BYTES),
        "a tape's size is at least 64KiB"
    );
    Ok(())
}

impl TapeDescription {
    pub fn check(&self, is_plex: bool) -> Result<()> {
        let tape::Settings { drives, cartridges, prefix, .. } = self.settings(Path::new("/"));
        ensure!((1..=MOST_DRIVES).contains(&drives), "tape.drives is 1 to {MOST_DRIVES}");
        self.check_devices(is_plex)?;
        ensure!(
            self.mount_delay_ms.max(self.seek_delay_ms) <= MOST_SECONDS * 1000,
            "a tape delay is at most an hour"
        );
        // A changer's prefix is only the start of the barcodes.
        let last = format!("{prefix}{}", if self.changer.is_some() { 1 } else { cartridges });
        let fits = cartridges <= MOST_CARTRIDGES
            && last.parse::<Volser>().is_ok_and(|v| v.as_str() == last);
        ensure!(
            fits,
            "tape.prefix, in capitals, and tape.cartridges must together make at most 6 characters"
        );
        check_tape_size(self.size.as_ref())
    }

    fn check_devices(&self, is_plex: bool) -> Result<()> {
        let Some(devices) = &self.devices else {
            ensure!(
                self.changer.is_none() && self.spool.is_none(),
                "tape.changer and tape.spool need tape.devices"
            );
            return Ok(());
        };
        // `arcd init` writes these, so they may stay.
        let usual = Self::default();
        ensure!(!is_plex, "a plex cannot use real tape drives; take out tape.devices or [plex]");
        ensure!(
            (1..=MOST_DRIVES).contains(&devices.len()),
            "tape.devices names 1 to {MOST_DRIVES} drives"
        );
        let all: std::collections::BTreeSet<_> = devices.iter().chain(&self.changer).collect();
        ensure!(
            all.len() == devices.len() + usize::from(self.changer.is_some()),
            "tape.devices and tape.changer name a device twice"
        );
        ensure!(
            self.drives == usual.drives && self.mount_delay_ms + self.seek_delay_ms == 0,
            "tape.drives and the delays are for the simulated library; take them out, or tape.devices"
        );
        ensure!(
            self.cartridges == usual.cartridges || self.changer.is_none(),
            "a changer counts its own cartridges; take out tape.cartridges"
        );
        ensure!(
            self.spool.as_ref().is_none_or(|spool| (1 << 20..=1 << 40).contains(&spool.bytes)),
            "tape.spool is 1MiB to 1TiB"
        );
        Ok(())
    }

    pub fn devices(&self, site: &Path) -> Option<tape::Devices> {
        let drives = self.devices.as_ref()?.iter().map(|device| site.join(device)).collect();
        let mut devices =
            tape::Devices::new(drives, self.changer.as_ref().map(|changer| site.join(changer)));
        devices.barcode_prefix = self.prefix.clone().unwrap_or_default();
        devices.spool_bytes = self.spool.as_ref().map_or(devices.spool_bytes, |spool| spool.bytes);
        Some(devices)
    }

    pub fn settings(&self, site: &Path) -> tape::Settings {
        tape::Settings {
            directory: resolve(&site.join(&self.path)),
            drives: self.drives,
            size_bytes: self.size.as_ref().map(|size| size.bytes),
            cartridges: self.cartridges,
            prefix: self.prefix.clone().unwrap_or_else(|| "T".into()),
            mount_delay: Duration::from_millis(self.mount_delay_ms),
            seek_delay: Duration::from_millis(self.seek_delay_ms),
        }
    }
}

#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct CloudDescription {
    pub url: String,
    #[serde(default)]
    endpoints: Vec<String>,
    region: Option<String>,
    credentials: Option<String>,
    /// The one to take from an AWS credentials file.
    pub profile: Option<String>,
    pub key: Option<KeyLabel>,
    /// Bytes a second.
    bandwidth: Option<Size>,
    retries: Option<usize>,
    timeout_seconds: Option<u64>,
    /// For the forecast, in any currency.
    pub price_per_gb_month: Option<f64>,
    pub price_per_gb_retrieved: Option<f64>,
    /// For how long the provider charges for an object, however soon it is deleted.
    minimum_days: Option<u32>,
    lock_days: Option<u32>,
    storage_class: Option<String>,
}

impl CloudDescription {
    pub fn of_directory(path: &str) -> Self {
        Self { url: format!("file://{path}"), ..Self::default() }
    }

    /// The storage class as its provider spells it.
    fn class(&self) -> Option<String> {
        let class = self.storage_class.as_ref()?.to_ascii_uppercase();
        let known = ["Hot", "Cool", "Cold"]
            .into_iter()
            .find(|own| self.url.starts_with("az://") && own.eq_ignore_ascii_case(&class));
        Some(known.map_or(class, Into::into))
    }

    pub fn keeping(&self) -> cloud::Keeping {
        let mut keeping = cloud::Keeping::default();
        (keeping.lock_days, keeping.storage_class) = (self.lock_days, self.class());
        keeping
    }

    pub fn minimum_days(&self) -> u32 {
        let of_class = || {
            MINIMUM_DAYS
                .iter()
                .find(|(class, _)| self.class().as_deref() == Some(class))
                .map(|(_, days)| *days)
        };
        self.minimum_days.or_else(of_class).unwrap_or(0)
    }

    fn check_keeping(&self) -> Result<()> {
        ensure!(
            self.lock_days.is_none() || self.url.starts_with("s3://"),
            "only an s3:// cloud has lock_days"
        );
        ensure!(
            self.lock_days.is_none_or(|days| (1..=MOST_LOCK_DAYS).contains(&days)),
            "lock_days is 1 to {MOST_LOCK_DAYS}"
        );
        ensure!(
            self.price_per_gb_retrieved.is_none_or(|price| price.is_finite() && price >= 0.0),
            "price_per_gb_retrieved is 0 or more"
        );
        let Some(class) = self.class() else { return Ok(()) };
        ensure!(!self.url.starts_with("file://"), "a file:// cloud has no storage_class");
        ensure!(
            (1..=40).contains(&class.len())
                && class.chars().all(|c| c.is_ascii_alphanumeric() || c == '_'),
            "a storage_class is a word, such as \"GLACIER\""
        );
        ensure!(
            !self.url.starts_with("az://") || class != "ARCHIVE",
            "arcd cannot thaw Azure's Archive tier; use \"Cold\""
        );
        ensure!(
            self.url.starts_with("s3://") || self.keeping().hours_to_thaw().is_none(),
            "only an s3:// cloud has the class {class}"
        );
        Ok(())
    }

    pub fn settings(&self, site: &Path) -> Result<cloud::Settings> {
        let location = match cloud::Location::parse(&self.url, site).map_err(|why| anyhow!(why))? {
            cloud::Location::Directory(path) => {
                let remote = !self.endpoints.is_empty()
                    || self.region.is_some()
                    || self.credentials.is_some();
                ensure!(!remote, "a file:// cloud has no endpoints, region or credentials");
                cloud::Location::Directory(resolve(&path))
            }
            bucket @ cloud::Location::Bucket { .. } => {
                ensure!(
                    self.credentials.is_some(),
                    "give `credentials`: \"env\", \"instance\" or the path of a file"
                );
                bucket
            }
        };
        self.check_keeping()?;
        // An endpoint appears in listings, so it must not carry a secret.
        let plain = |url: &String| {
            let rest = url.strip_prefix("https://").or_else(|| url.strip_prefix("http://"));
            rest.is_some_and(|rest| {
                !rest.is_empty()
                    && rest.chars().all(|c| c.is_ascii_alphanumeric() || "-._:/[]".contains(c))
            })
        };
        ensure!(
            self.endpoints.iter().all(plain),
            "an endpoint is http[s]://HOST[:PORT][/PATH], with no user or query"
        );
        let mut region = self.region.iter().flat_map(|region| region.chars());
        ensure!(
            region.all(|c| c.is_ascii_alphanumeric() || "-._:".contains(c)),
            "a region has only letters, digits and hyphens, as us-east-1 has"
        );
        ensure!(
            self.endpoints.len() <= MOST_ENDPOINTS,
            "a cloud has at most {MOST_ENDPOINTS} endpoints"
        );
        ensure!(
            self.price_per_gb_month.is_none_or(|price| price.is_finite() && price >= 0.0),
            "price_per_gb_month is 0 or more"
        );
        let (retries, seconds) = (self.retries.unwrap_or(5), self.timeout_seconds.unwrap_or(300));
        ensure!(
            self.profile.is_none() || self.url.starts_with("s3://"),
            "only an s3:// cloud has a profile"
        );
        ensure!(retries <= MOST_RETRIES, "retries is at most {MOST_RETRIES}");
        ensure!((1..=MOST_SECONDS).contains(&seconds), "timeout_seconds is 1 to {MOST_SECONDS}");
        Ok(cloud::Settings {
            location,
            endpoints: self
                .endpoints
                .iter()
                .map(|url| url.trim_end_matches('/').to_owned())
                .collect(),
            region: self.region.clone(),
            credentials: self.credentials.as_deref().map(|given| match given {
                "env" => cloud::Credentials::Environment,
                "instance" => cloud::Credentials::Instance,
                file => cloud::Credentials::File(resolve(&site.join(file))),
            }),
            bytes_per_second: self.bandwidth.as_ref().map(|size| size.bytes),
            retries,
            timeout: Duration::from_secs(seconds),
        })
    }

    /// Its directory or its file of credentials.
    pub fn private_path(&self, site: &Path) -> Option<PathBuf> {
        match self.settings(site).ok()? {
            cloud::Settings { location: cloud::Location::Directory(path), .. }
            | cloud::Settings { credentials: Some(cloud::Credentials::File(path)), .. } => {
                Some(path)
            }
            _ => None,
        }
    }
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct KeysDescription {
    pub path: PathBuf,
    /// The key of every new copy for which nothing names another.
    pub default: Option<KeyLabel>,
}

impl Default for KeysDescription {
    fn default() -> Self {
        Self { path: "keys".into(), default: None }
    }
}
