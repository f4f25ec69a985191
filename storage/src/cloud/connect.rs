//! Builds the clients of a cloud from its description and credentials.
//!
//! Credentials come from where the description says and from nowhere else. Left to itself,
//! `object_store` would fall back on the instance metadata address.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey, Checksum};
use object_store::azure::{AzureConfigKey, MicrosoftAzureBuilder};
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::local::LocalFileSystem;
use object_store::multipart::MultipartStore;
use object_store::{BackoffConfig, ClientOptions, ObjectStore, RetryConfig};

use super::credentials::{AWS_KEY, GOOGLE_KEY, RenewedKeys, Secrets, read_small};
use super::transport::Transport;
use crate::{Error, Result};

/// Where a cloud's objects lie.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Location {
    /// In a directory.
    Directory(PathBuf),
    /// In a provider's bucket.
    Bucket {
        /// The provider.
        provider: Provider,
        /// The bucket, or Azure's container.
        bucket: String,
        /// What the keys of its objects begin with.
        prefix: String,
    },
}

/// A kind of object store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Provider {
    /// Amazon S3, or a store that speaks its protocol.
    S3,
    /// Azure Blob Storage.
    Azure,
    /// Google Cloud Storage.
    Google,
}

/// Where a cloud's credentials come from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Credentials {
    /// The daemon's environment.
    Environment,
    /// This file.
    File(PathBuf),
    /// The machine's own identity, from its metadata service.
    Instance,
}

/// How to reach a cloud.
#[derive(Clone, Debug)]
pub struct Settings {
    /// Where its objects lie.
    pub location: Location,
    /// Tried in turn; none means the provider's own.
    pub endpoints: Vec<String>,
    /// The provider's region.
    pub region: Option<String>,
    /// Where the credentials come from.
    pub credentials: Option<Credentials>,
    /// The limit on its speed, in both directions together.
    pub bytes_per_second: Option<u64>,
    /// At each endpoint, for each request.
    pub retries: usize,
    /// How long a request may go without moving any data.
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
    /// Only for S3.
    pub signer: Option<Arc<super::s3::Signer>>,
}

/// Gives an S3 client its keys, or else the role that its surroundings name.
fn with_identity(
    s3: AmazonS3Builder,
    secrets: &mut Secrets,
    is_instance: bool,
) -> Result<AmazonS3Builder> {
    let roles: [&[(_, &[&str])]; 3] = [
        &[
            (
                AmazonS3ConfigKey::WebIdentityTokenFile,
                &["AWS_WEB_IDENTITY_TOKEN_FILE", "WEB_IDENTITY_TOKEN_FILE"],
            ),
            (AmazonS3ConfigKey::RoleArn, &["AWS_ROLE_ARN", "ROLE_ARN"]),
        ],
        &[(
            AmazonS3ConfigKey::ContainerCredentialsRelativeUri,
            &["AWS_CONTAINER_CREDENTIALS_RELATIVE_URI"],
        )],
        &[(
            AmazonS3ConfigKey::ContainerCredentialsFullUri,
            &["AWS_CONTAINER_CREDENTIALS_FULL_URI"],
        )],
    ];
    let values_of = |role: &&[(AmazonS3ConfigKey, &[&str])]| -> Option<Vec<_>> {
        role.iter().map(|(key, names)| Some((*key, secrets.setting(names)?))).collect()
    };
    let Some(role) =
        roles.iter().find_map(values_of).filter(|_| secrets.setting(&[AWS_KEY]).is_none())
    else {
        if is_instance {
            return Ok(s3);
        }
        let last = Arc::new(secrets.aws_keys()?).into();
        return Ok(s3.with_credentials(Arc::new(RenewedKeys { file: secrets.file.clone(), last })));
    };
    // The library wants a file. An empty one makes the header that the transport fills in.
    let token_file = secrets
        .setting(&["AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"])
        .unwrap_or_else(|| "/dev/null".into());
    let others = [
        (AmazonS3ConfigKey::ContainerAuthorizationTokenFile, Some(token_file)),
        (
            AmazonS3ConfigKey::RoleSessionName,
            secrets.setting(&["AWS_ROLE_SESSION_NAME", "ROLE_SESSION_NAME"]),
        ),
        (
            AmazonS3ConfigKey::StsEndpoint,
            secrets.setting(&["AWS_ENDPOINT_URL_STS", "AWS_ENDPOINT_URL"]),
        ),
    ];
    let others = others.into_iter().filter_map(|(key, value)| Some((key, value?)));
    Ok(role.into_iter().chain(others).fold(s3, |s3, (key, value)| s3.with_config(key, value)))
}

/// Gives an Azure client its account, and a signature, a key or a service principal.
fn with_account(
    azure: MicrosoftAzureBuilder,
    secrets: &mut Secrets,
    is_instance: bool,
) -> Result<MicrosoftAzureBuilder> {
    let names = ["AZURE_STORAGE_ACCOUNT_NAME", "AZURE_STORAGE_ACCOUNT"];
    let azure = azure.with_account(secrets.setting(&names).ok_or_else(|| secrets.lacks(names[0]))?);
    if let Some(token) = secrets.get("AZURE_STORAGE_SAS_TOKEN")?.filter(|_| !is_instance) {
        return Ok(azure.with_config(AzureConfigKey::SasKey, token));
    }
    if let Some(key) =
        secrets.get("AZURE_STORAGE_ACCOUNT_KEY")?.or(secrets.get("AZURE_STORAGE_KEY")?)
    {
        return Ok(azure.with_access_key(key));
    }
    let principal = [
        (AzureConfigKey::ClientId, secrets.setting(&["AZURE_CLIENT_ID"])),
        (AzureConfigKey::AuthorityId, secrets.setting(&["AZURE_TENANT_ID"])),
        (AzureConfigKey::ClientSecret, secrets.get("AZURE_CLIENT_SECRET")?),
        (AzureConfigKey::FederatedTokenFile, secrets.setting(&["AZURE_FEDERATED_TOKEN_FILE"])),
        (AzureConfigKey::AuthorityHost, secrets.setting(&["AZURE_AUTHORITY_HOST"])),
    ];
    let [client, tenant, secret, token, _] = principal.each_ref().map(|(_, value)| value.is_some());
    if !(is_instance || (client && tenant && (secret || token))) {
        return Err(secrets.lacks("AZURE_STORAGE_ACCOUNT_KEY"));
    }
    Ok(principal.into_iter().fold(azure, |azure, (key, value)| {
        value.into_iter().fold(azure, |azure, value| azure.with_config(key, value))
    }))
}

fn bucket_url(endpoint: Option<&str>, region: &str, bucket: &str) -> String {
    format!(
        "{}/{bucket}",
        endpoint.map_or_else(|| format!("https://s3.{region}.amazonaws.com"), Into::into)
    )
}

fn region_of(settings: &Settings, endpoint: Option<&str>, secrets: &mut Secrets) -> String {
    let given = secrets.setting(&["AWS_REGION", "AWS_DEFAULT_REGION", "REGION"]);
    let given = given.filter(|region| {
        endpoint.is_none() && region.chars().all(|c| c.is_ascii_alphanumeric() || c == '-')
    });
    settings.region.clone().or(given).unwrap_or_else(|| "us-east-1".into())
}

/// With `checksums`, each upload to S3 carries its SHA-256, which not every provider takes.
pub(super) fn connect(
    settings: &Settings,
    endpoint: Option<&str>,
    secrets: &mut Secrets,
    checksums: bool,
) -> Result<Client> {
    fn client(built: object_store::Result<impl ObjectStore + MultipartStore>) -> Result<Client> {
        // The builders' messages may quote what they could not read.
        let store =
            Arc::new(built.map_err(|_| {
                Error::Unavailable("its credentials or endpoint are malformed".into())
            })?);
        Ok(Client { store: store.clone(), parts: Some(store), signer: None })
    }
    let (provider, bucket) = match &settings.location {
        Location::Bucket { provider, bucket, .. } => (provider, bucket),
        Location::Directory(path) => {
            let missing =
                |_| Error::Unavailable(format!("its directory {} is missing", path.display()));
            let store = LocalFileSystem::new_with_prefix(path).map_err(missing)?.with_fsync(true);
            return Ok(Client { store: Arc::new(store), parts: None, signer: None });
        }
    };
    let container_token =
        secrets.any_text("AWS_CONTAINER_AUTHORIZATION_TOKEN").and_then(|token| token.parse().ok());
    let transport = Transport { stall: settings.timeout, container_token };
    let options = ClientOptions::new()
        .with_allow_http(endpoint.is_some_and(|url| url.starts_with("http://")));
    let backoff =
        BackoffConfig { max_backoff: Duration::from_secs(10), ..BackoffConfig::default() };
    let retry =
        RetryConfig { backoff, max_retries: settings.retries, retry_timeout: settings.timeout };
    let is_instance = settings.credentials == Some(Credentials::Instance);
    match provider {
        Provider::S3 => {
            let http = object_store::client::HttpConnector::connect(&transport, &options)
                .map_err(|error| Error::Unavailable(error.to_string()))?;
            let mut s3 = AmazonS3Builder::new()
                .with_bucket_name(bucket)
                .with_client_options(options)
                .with_retry(retry);
            let region = region_of(settings, endpoint, secrets);
            s3 = s3.with_region(&region);
            s3 = with_identity(
                s3.with_disable_bulk_delete(true).with_http_connector(transport),
                secrets,
                is_instance,
            )?;
            if checksums {
                s3 = s3.with_checksum_algorithm(Checksum::SHA256);
            }
            let built = endpoint.into_iter().fold(s3, AmazonS3Builder::with_endpoint).build();
            let bucket_url = bucket_url(endpoint, &region, bucket);
            let credentials = built.as_ref().ok().map(|s3| Arc::clone(s3.credentials()));
            let signer = credentials.map(|credentials| {
                Arc::new(super::s3::Signer {
                    credentials,
                    http,
                    region,
                    bucket_url,
                    retries: settings.retries,
                })
            });
            Ok(Client { signer, ..client(built)? })
        }
        Provider::Azure => {
            let mut azure = MicrosoftAzureBuilder::new()
                .with_container_name(bucket)
                .with_client_options(options);
            azure = with_account(
                azure.with_retry(retry).with_http_connector(transport),
                secrets,
                is_instance,
            )?;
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
            google = google.with_http_connector(transport);
            if !is_instance {
                google = google.with_service_account_key(
                    match secrets.setting(&["GOOGLE_APPLICATION_CREDENTIALS"]) {
                        Some(path) => read_small(Path::new(&path))?,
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
