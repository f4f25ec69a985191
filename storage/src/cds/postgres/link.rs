//! Connections to PostgreSQL, for callers that block.
//!
//! A connection that is lost is never made again. Nothing says which of its last statements took
//! effect, so the fault stays with all the connections of its [`Server`].

use std::path::PathBuf;
use std::sync::{Arc, LazyLock, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tokio::runtime::Runtime;
use tokio::task::AbortHandle;
use tokio_postgres::config::SslMode;
use tokio_postgres::error::Severity;
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, Config, Row, Statement};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::error::Context;
use crate::{Error, Id, Result};

const CONNECT_PATIENCE: Duration = Duration::from_secs(10);
/// Every statement has an index to use, and the planner is not to be talked out of it by statistics
/// that a bulk load has outrun.
const SESSION: &str =
    "SET enable_seqscan = off; SET enable_bitmapscan = off; SET enable_sort = off; SET jit = off;
    SET plan_cache_mode = force_generic_plan; SET default_transaction_isolation = 'read committed'";

static RUNTIME: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
    tokio::runtime::Builder::new_multi_thread()
        .worker_threads(1)
        .thread_name("postgres")
        .enable_all()
        .build()
});

#[derive(Clone)]
pub struct Settings {
    pub url: String,
    /// The certificate that signs the server's, in place of this machine's trusted ones.
    pub ca: Option<PathBuf>,
    /// Each site has a schema of its own.
    pub site: Id,
    pub lease: Duration,
}

pub(super) struct Server {
    pub settings: Settings,
    config: Config,
    tls: MakeRustlsConnect,
    fault: OnceLock<String>,
    connections: Mutex<Vec<AbortHandle>>,
}

pub(super) struct Link {
    pub server: Arc<Server>,
    client: Client,
    prepared: Mutex<Vec<(&'static str, Statement)>>,
}

fn explain(error: &dyn std::error::Error) -> String {
    error
        .source()
        .map_or_else(|| error.to_string(), |source| format!("{error}: {}", explain(source)))
}

impl Settings {
    pub(super) fn schema(&self) -> String {
        format!("arcd_{}", self.site)
    }

    fn config(&self) -> Result<Config> {
        let mut config: Config = self.url.parse().map_err(|error| {
            Error::Unavailable(format!("the url of [plex]: {}", explain(&error)))
        })?;
        if config.get_ssl_mode() == SslMode::Prefer {
            // Whoever can turn TLS off on the way could otherwise read the password.
            config.ssl_mode(if self.ca.is_some() { SslMode::Require } else { SslMode::Disable });
        }
        if let (None, Some(password)) = (config.get_password(), std::env::var("PGPASSWORD").ok()) {
            config.password(password);
        }
        config.connect_timeout(CONNECT_PATIENCE);
        Ok(config)
    }

    fn tls(&self, is_used: bool) -> Result<MakeRustlsConnect> {
        let mut roots = rustls::RootCertStore::empty();
        let trusted = match &self.ca {
            Some(path) => CertificateDer::pem_slice_iter(
                &std::fs::read(path).doing(|| format!("read {}", path.display()))?,
            )
            .flatten()
            .collect(),
            None if is_used => rustls_native_certs::load_native_certs().certs,
            None => Vec::new(),
        };
        roots.add_parsable_certificates(trusted);
        let builder = rustls::ClientConfig::builder_with_provider(
            rustls::crypto::aws_lc_rs::default_provider().into(),
        );
        let builder = builder
            .with_safe_default_protocol_versions()
            .map_err(|error| Error::Unavailable(error.to_string()))?;
        Ok(MakeRustlsConnect::new(builder.with_root_certificates(roots).with_no_client_auth()))
    }

    /// # Errors
    /// If they could not serve for a connection.
    pub fn check(&self) -> Result<()> {
        self.config().and_then(|_| self.tls(false)).map(drop)
    }
}

impl Server {
    pub fn new(settings: &Settings, run: Id) -> Result<Arc<Self>> {
        let mut config = settings.config()?;
        config.application_name(format!("arcd {run}"));
        let tls = settings.tls(config.get_ssl_mode() == SslMode::Require)?;
        Ok(Arc::new(Self {
            settings: settings.clone(),
            config,
            tls,
            fault: OnceLock::new(),
            connections: Mutex::default(),
        }))
    }

    pub fn check(&self) -> Result<()> {
        self.fault.get().map_or(Ok(()), |why| Err(Error::Unavailable(why.clone())))
    }

    /// Ends every connection for good. Returns the first reason that was given for that.
    pub fn cut_off(&self, why: impl Into<String>) -> Error {
        let why = self.fault.get_or_init(|| why.into()).clone();
        self.connections.lock().drain(..).for_each(|connection| connection.abort());
        Error::Unavailable(why)
    }

    fn wait<T>(
        &self,
        patience: Duration,
        answer: impl Future<Output = Result<T, tokio_postgres::Error>>,
    ) -> Result<T> {
        self.check()?;
        let _timers = RUNTIME
            .as_ref()
            .map_err(|error| Error::io("start the database client", error))?
            .enter();
        // The caller may be a task of another runtime, whose budget must not stall this.
        let why = match futures::executor::block_on(tokio::task::unconstrained(
            tokio::time::timeout(patience, answer),
        )) {
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(error)) => match error.as_db_error() {
                Some(refusal) if refusal.parsed_severity() == Some(Severity::Error) => {
                    return Err(Error::Unavailable(format!(
                        "PostgreSQL refuses: {}",
                        refusal.message()
                    )));
                }
                _ => explain(&error),
            },
            Err(_) => format!("no answer came in {} s", patience.as_secs()),
        };
        Err(self.cut_off(format!("PostgreSQL is out of reach ({why})")))
    }

    /// Without `durable`, a crash of the server may lose the last writes. That cuts off every host.
    pub fn connect(self: &Arc<Self>, durable: bool) -> Result<Link> {
        let client = self.wait(CONNECT_PATIENCE, async {
            let (client, connection) = self.config.connect(self.tls.clone()).await?;
            let mut connections = self.connections.lock();
            connections.retain(|connection| !connection.is_finished());
            connections.push(tokio::spawn(connection).abort_handle());
            Ok(client)
        })?;
        let link = Link { server: Arc::clone(self), client, prepared: Mutex::default() };
        let durable = if durable { "on" } else { "off" };
        link.batch(&format!(
            "{SESSION}; SET synchronous_commit = {durable}; SET search_path = {}",
            self.settings.schema()
        ))?;
        Ok(link)
    }
}

impl Link {
    /// A statement may have to wait until a host that is holding things up has lost its lease.
    fn patience(&self) -> Duration {
        2 * self.server.settings.lease + CONNECT_PATIENCE
    }

    pub fn batch(&self, sql: &str) -> Result<()> {
        self.server.wait(self.patience(), self.client.batch_execute(sql))
    }

    pub fn query(&self, sql: &'static str, values: &[&(dyn ToSql + Sync)]) -> Result<Vec<Row>> {
        let known = self
            .prepared
            .lock()
            .iter()
            .find(|(own, _)| *own == sql)
            .map(|(_, statement)| statement.clone());
        let statement = if let Some(statement) = known {
            statement
        } else {
            let statement = self.server.wait(self.patience(), self.client.prepare(sql))?;
            self.prepared.lock().push((sql, statement.clone()));
            statement
        };
        self.server.wait(self.patience(), self.client.query(&statement, values))
    }
}
