//! The way to a daemon: the socket of its site, or TLS.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use arcd_proto::SocketPath;
use arcd_proto::v1::hsm_client::HsmClient;
use arcd_proto::v1::snapshots_client::SnapshotsClient;
use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity};

const CONNECT_PATIENCE: Duration = Duration::from_secs(10);
const START_PATIENCE: Duration = Duration::from_millis(200);

/// A connected gRPC client, which adds the token to each request.
pub type Client = HsmClient<InterceptedService<Channel, Bearer>>;

/// The same for the service `Snapshots`.
pub type SnapshotClient = SnapshotsClient<InterceptedService<Channel, Bearer>>;

/// Where the daemon is.
#[derive(Clone, Default, clap::Args)]
pub struct Address {
    /// The site's directory
    #[arg(long, env = "ARCD_SITE")]
    pub site: Option<PathBuf>,
    /// A daemon's [grpc] listener, in place of a site. The token is taken from `ARCD_TOKEN`
    #[arg(long, env = "ARCD_SERVER", value_name = "HOST:PORT")]
    pub server: Option<String>,
    /// The certificate that signs the server's [default: this machine's trusted ones]
    #[arg(long, env = "ARCD_CA", value_name = "FILE")]
    pub ca: Option<PathBuf>,
    /// A file that holds the token
    #[arg(long, env = "ARCD_TOKEN_FILE", value_name = "FILE")]
    pub token_file: Option<PathBuf>,
    /// A client certificate, in place of a token
    #[arg(long, env = "ARCD_CERTIFICATE", value_name = "FILE", requires = "key")]
    pub certificate: Option<PathBuf>,
    /// Its key
    #[arg(long, env = "ARCD_KEY", value_name = "FILE", requires = "certificate")]
    pub key: Option<PathBuf>,
}

/// Adds the token, if there is one, to each request.
#[derive(Clone)]
pub struct Bearer(Option<AsciiMetadataValue>);

impl Interceptor for Bearer {
    fn call(
        &mut self,
        mut request: tonic::Request<()>,
    ) -> Result<tonic::Request<()>, tonic::Status> {
        self.0.clone().map(|value| request.metadata_mut().insert("authorization", value));
        Ok(request)
    }
}

fn read(path: &Path) -> Result<String> {
    std::fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))
}

/// Whether a daemon has locked the site, or could just be about to.
fn may_be_starting(site: &Path, waited: Duration) -> bool {
    let is_locked = || {
        std::fs::File::open(site.join(arcd_proto::LOCK_NAME))
            .is_ok_and(|lock| lock.try_lock_shared().is_err())
    };
    waited < START_PATIENCE || (waited < CONNECT_PATIENCE && is_locked())
}

/// Connects to the daemon of a site.
///
/// # Errors
/// If none answers.
pub async fn connect(site: &Path) -> Result<Channel> {
    let socket = SocketPath::of_site(site)
        .with_context(|| format!("cannot open the site {}", site.display()))?;
    // Tried directly first, for an error that says why.
    let (began, knock) =
        (Instant::now(), || std::os::unix::net::UnixStream::connect(socket.path()));
    let mut answer = knock();
    while answer.is_err() && may_be_starting(site, began.elapsed()) {
        tokio::time::sleep(Duration::from_millis(20)).await;
        answer = knock();
    }
    answer.map_err(|error| match error.kind() {
        std::io::ErrorKind::PermissionDenied => {
            anyhow!("you may not enter the site {}", site.display())
        }
        _ if site.join("hosts").is_dir() => anyhow!(
            "{0} has no daemon of its own; for a host of its plex, give {0}/hosts/ID",
            site.display()
        ),
        _ => anyhow!("no daemon is running on {0}; start one with `arcd run {0}`", site.display()),
    })?;
    Ok(Endpoint::try_from(format!("unix://{}", socket.path().display()))?.connect().await?)
}

impl Address {
    /// The address of a site's socket.
    pub fn of_site(site: PathBuf) -> Self {
        Self { site: Some(site), ..Self::default() }
    }

    /// # Errors
    /// If no daemon answers, or it is not the one that its certificate should show.
    pub async fn connect(&self) -> Result<Client> {
        let (channel, bearer) = self.channel().await?;
        Ok(HsmClient::with_interceptor(channel, bearer))
    }

    /// Connects to the service `Snapshots`.
    ///
    /// # Errors
    /// As for [`Address::connect`].
    pub async fn connect_to_snapshots(&self) -> Result<SnapshotClient> {
        let (channel, bearer) = self.channel().await?;
        Ok(SnapshotsClient::with_interceptor(channel, bearer))
    }

    async fn channel(&self) -> Result<(Channel, Bearer)> {
        let Some(server) = &self.server else {
            let site = self
                .site
                .as_ref()
                .context("no site is given; use --site or --server, or set ARCD_SITE")?;
            return Ok((connect(site).await?, Bearer(None)));
        };
        let mut tls = match &self.ca {
            Some(ca) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(read(ca)?)),
            None => ClientTlsConfig::new().with_native_roots(),
        };
        if let Some((certificate, key)) = self.certificate.as_ref().zip(self.key.as_ref()) {
            tls = tls.identity(Identity::from_pem(read(certificate)?, read(key)?));
        }
        let token = self
            .token_file
            .as_deref()
            .map(read)
            .transpose()?
            .or_else(|| std::env::var("ARCD_TOKEN").ok());
        let token = token
            .map(|token| format!("Bearer {}", token.trim_start_matches('\u{feff}').trim()).parse())
            .transpose();
        let endpoint =
            Endpoint::try_from(format!("https://{}", server.trim_start_matches("https://")))
                .context("--server is HOST:PORT")?;
        let endpoint = endpoint
            .tls_config(tls.timeout(CONNECT_PATIENCE))?
            .connect_timeout(CONNECT_PATIENCE)
            .tcp_keepalive(Some(Duration::from_mins(1)));
        let channel = endpoint.connect().await.map_err(|error| {
            let cause = anyhow::Error::from(error).root_cause().to_string();
            let cure = match () {
                () if cause.contains("UnknownIssuer") => {
                    "; set ARCD_CA to a copy of the site's tls/ca.pem"
                }
                () if cause.contains("NoApplicationProtocol") => "; that is not its [grpc] port",
                () => "",
            };
            anyhow!("cannot reach {server}: {cause}{cure}")
        })?;
        Ok((channel, Bearer(token.context("that is no token")?)))
    }
}
