//! Builds the clients of a cloud from its description and credentials.
//!
//! Credentials come from where the description says and from nowhere else. Left to itself,
//! `object_store` would fall back on the instance metadata address.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use object_store::aws::AmazonS3Builder;
use object_store::azure::{AzureConfigKey, MicrosoftAzureBuilder};
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::local::LocalFileSystem;
use object_store::multipart::MultipartStore;
use object_store::{BackoffConfig, ClientOptions, ObjectStore, RetryConfig};

use crate::{Context, Error, Result};

const MAX_CREDENTIALS_BYTES: u64 = 64 << 10;
const GOOGLE_KEY: &str = "GOOGLE_SERVICE_ACCOUNT_KEY";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Location {
    Directory(PathBuf),
    Bucket { provider: Provider, bucket: String, prefix: String },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Provider {
    S3,
    Azure,
    Google,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Credentials {
    Environment,
    File(PathBuf),
    /// The machine's own identity, from its metadata service.
    Instance,
}

#[derive(Clone, Debug)]
pub struct Settings {
    pub location: Location,
    /// Tried in turn; none means the provider's own.
    pub endpoints: Vec<String>,
    pub region: Option<String>,
    pub credentials: Option<Credentials>,
    pub bytes_per_second: Option<u64>,
    /// At each endpoint, for each request.
    pub retries: usize,
    /// For one request, with its body.
    pub timeout: Duration,
}

impl Location {
    /// Reads a URL; a relative `file://` one starts at `base`.
    ///
    /// # Errors
    /// If it is none of `s3://`, `az://`, `gs://` and `file://`.
    pub fn parse(url: &str, base: &Path) -> Result<Self, &'static str> {
        let invalid = "a cloud's url is s3://, az:// or gs://BUCKET[/PREFIX], or file://DIRECTORY";
        let (scheme, rest) =
            url.split_once("://").filter(|(_, rest)| !rest.is_empty()).ok_or(invalid)?;
        let provider = match scheme {
            "file" => return Ok(Self::Directory(base.join(rest))),
            "s3" => Provider::S3,
            "az" => Provider::Azure,
            "gs" => Provider::Google,
            _ => return Err(invalid),
        };
        let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        let is_name = bucket.chars().all(|c| c.is_ascii_alphanumeric() || "-._$".contains(c));
        if bucket.is_empty() || !is_name || rest.contains(['?', '#']) {
            return Err(invalid);
        }
        Ok(Self::Bucket {
            provider,
            bucket: bucket.into(),
            prefix: prefix.trim_matches('/').into(),
        })
    }
}

#[derive(Clone)]
pub(super) struct Client {
    pub store: Arc<dyn ObjectStore>,
    /// Absent for a directory.
    pub parts: Option<Arc<dyn MultipartStore>>,
}

/// The values that credentials are read from. Each that is used is noted, to keep it out of messages.
pub(super) struct Secrets {
    values: BTreeMap<String, String>,
    source: String,
    pub used: Vec<String>,
}

impl Secrets {
    pub fn load(credentials: Option<&Credentials>) -> Result<Self> {
        let (values, source) = match credentials {
            Some(Credentials::Environment) => {
                let text = |value: std::ffi::OsString| value.into_string().ok();
                let values =
                    std::env::vars_os().filter_map(|(name, value)| text(name).zip(text(value)));
                (values.collect(), "the daemon's environment".into())
            }
            Some(Credentials::File(path)) => {
                (parse_file(&read_small(path)?), path.display().to_string())
            }
            Some(Credentials::Instance) | None => {
                (BTreeMap::new(), "arcd.toml, which gives no `credentials`,".into())
            }
        };
        Ok(Self { values, source, used: Vec::new() })
    }

    fn any_text(&mut self, name: &str) -> Option<String> {
        let value =
            self.values.get(name).map(|value| value.trim()).filter(|value| !value.is_empty());
        self.used.extend(value.map(str::to_owned));
        value.map(str::to_owned)
    }

    /// A value that goes into a request's headers, where the client panics at any other character.
    fn get(&mut self, name: &str) -> Result<Option<String>> {
        let value = self.any_text(name);
        match value.iter().flat_map(|value| value.chars()).position(|c| !c.is_ascii_graphic()) {
            Some(index) => Err(Error::Unavailable(format!(
                "character {} of {name} in {} is a blank or is not plain ASCII; type that line again",
                index + 1,
                self.source
            ))),
            None => Ok(value),
        }
    }

    fn lacks(&self, name: &str) -> Error {
        Error::Unavailable(format!("{} has no {name}", self.source))
    }

    fn need(&mut self, name: &str) -> Result<String> {
        self.get(name)?.ok_or_else(|| self.lacks(name))
    }
}

fn read_small(path: &Path) -> Result<String> {
    let file =
        std::fs::File::open(path).map(|file| std::io::Read::take(file, MAX_CREDENTIALS_BYTES));
    file.and_then(std::io::read_to_string)
        .doing(|| format!("read the credentials in {}", path.display()))
}

/// A Google key, or lines `NAME=value`, of which the first of each name counts. An AWS credentials
/// file is of that form; its `[default]` profile is taken, if it has one.
fn parse_file(text: &str) -> BTreeMap<String, String> {
    let text = text.trim_start_matches('\u{feff}').trim();
    if text.starts_with('{') {
        return BTreeMap::from([(GOOGLE_KEY.into(), text.into())]);
    }
    let lines = || text.lines().map(str::trim).filter(|line| !line.starts_with(['#', ';']));
    let start = lines().position(|line| line.starts_with("[default]")).unwrap_or(0);
    let lines = lines().skip(start).skip_while(|line| line.starts_with('[') || !line.contains('='));
    let pair = |line: &str| {
        let (name, value) = line.trim_start_matches("export ").split_once('=')?;
        Some((name.trim().to_ascii_uppercase(), bare_value(value).to_owned()))
    };
    let pairs: Vec<_> = lines.take_while(|line| !line.starts_with('[')).filter_map(pair).collect();
    pairs.into_iter().rev().collect()
}

/// A value without its quotes, or without the comment that follows it after a blank.
fn bare_value(text: &str) -> &str {
    let quoted = |quote| Some(text.trim_start().strip_prefix(quote)?.split_once(quote)?.0);
    quoted('"').or_else(|| quoted('\'')).unwrap_or_else(|| {
        let comment = [" #", "\t#", " ;", "\t;"].iter().filter_map(|mark| text.find(mark)).min();
        text[..comment.unwrap_or(text.len())].trim()
    })
}

pub(super) fn connect(
    settings: &Settings,
    endpoint: Option<&str>,
    secrets: &mut Secrets,
) -> Result<Client> {
    fn client(built: object_store::Result<impl ObjectStore + MultipartStore>) -> Result<Client> {
        // The builders' messages may quote what they could not read.
        let store =
            Arc::new(built.map_err(|_| {
                Error::Unavailable("its credentials or endpoint are malformed".into())
            })?);
        Ok(Client { store: store.clone(), parts: Some(store) })
    }
    let (provider, bucket) = match &settings.location {
        Location::Bucket { provider, bucket, .. } => (provider, bucket),
        Location::Directory(path) => {
            let missing =
                |_| Error::Unavailable(format!("its directory {} is missing", path.display()));
            let store = LocalFileSystem::new_with_prefix(path).map_err(missing)?.with_fsync(true);
            return Ok(Client { store: Arc::new(store), parts: None });
        }
    };
    let options =
        ClientOptions::new().with_timeout(settings.timeout).with_connect_timeout(CONNECT_TIMEOUT);
    let options = options.with_allow_http(endpoint.is_some_and(|url| url.starts_with("http://")));
    let backoff =
        BackoffConfig { max_backoff: Duration::from_secs(10), ..BackoffConfig::default() };
    let retry =
        RetryConfig { backoff, max_retries: settings.retries, retry_timeout: settings.timeout };
    let explicit = settings.credentials != Some(Credentials::Instance);
    match provider {
        Provider::S3 => {
            let mut s3 = AmazonS3Builder::new()
                .with_bucket_name(bucket)
                .with_client_options(options)
                .with_retry(retry);
            s3 = s3
                .with_region(settings.region.as_deref().unwrap_or("us-east-1"))
                .with_disable_bulk_delete(true);
            if explicit {
                s3 = s3.with_access_key_id(secrets.need("AWS_ACCESS_KEY_ID")?);
                s3 = s3.with_secret_access_key(secrets.need("AWS_SECRET_ACCESS_KEY")?);
                s3 = secrets
                    .get("AWS_SESSION_TOKEN")?
                    .into_iter()
                    .fold(s3, AmazonS3Builder::with_token);
            }
            client(endpoint.into_iter().fold(s3, AmazonS3Builder::with_endpoint).build())
        }
        Provider::Azure => {
            let mut azure = MicrosoftAzureBuilder::new()
                .with_container_name(bucket)
                .with_client_options(options);
            let account = "AZURE_STORAGE_ACCOUNT_NAME";
            let account = if explicit {
                secrets.need(account)?
            } else {
                std::env::var(account).unwrap_or_default()
            };
            // The account is part of every address, and no secret.
            secrets.used.retain(|used| *used != account);
            azure = azure.with_account(account).with_retry(retry);
            azure = match secrets.get("AZURE_STORAGE_SAS_TOKEN")? {
                Some(token) => azure.with_config(AzureConfigKey::SasKey, token),
                None if explicit => {
                    azure.with_access_key(secrets.need("AZURE_STORAGE_ACCOUNT_KEY")?)
                }
                None => azure,
            };
            client(
                endpoint
                    .map(str::to_owned)
                    .into_iter()
                    .fold(azure, MicrosoftAzureBuilder::with_endpoint)
                    .build(),
            )
        }
        Provider::Google => {
            let mut google = GoogleCloudStorageBuilder::new()
                .with_bucket_name(bucket)
                .with_client_options(options);
            if explicit {
                google = google.with_service_account_key(
                    match secrets.values.get("GOOGLE_APPLICATION_CREDENTIALS") {
                        Some(path) => read_small(Path::new(path))?,
                        None => {
                            secrets.any_text(GOOGLE_KEY).ok_or_else(|| secrets.lacks(GOOGLE_KEY))?
                        }
                    },
                );
            }
            client(
                endpoint
                    .into_iter()
                    .fold(google.with_retry(retry), GoogleCloudStorageBuilder::with_base_url)
                    .build(),
            )
        }
    }
}
