//! Connections to PostgreSQL, for callers that block.
//!
//! A connection that is lost is never made again. Nothing says which of its last statements took
//! effect, so the fault stays with all the connections of its [`Server`].

use std::path::PathBuf;
use std::sync::{Arc, LazyLock, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::Runtime;
use tokio::task::AbortHandle;
use tokio_postgres::config::TargetSessionAttrs;
use tokio_postgres::error::Severity;
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, Row, Statement};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::tls::Tls;
use super::url::Candidate;
use crate::{Error, Id, Result};

const CONNECT_PATIENCE: Duration = Duration::from_secs(10);
/// Every statement has an index to use, and the planner is not to be talked out of it by statistics
/// that a bulk load has outrun.
const SESSION: &str =
    "SET enable_seqscan = off; SET enable_bitmapscan = off; SET enable_sort = off; SET jit = off;
    SET plan_cache_mode = force_generic_plan; SET default_transaction_isolation = 'read committed'";

/// A host is idle for hours, and waits for its turn for as long as a lost peer's lease lasts. Which of these
/// settings a server has depends on its version.
const NO_TIMEOUTS: &str = "SELECT set_config(name, '0', false) FROM pg_settings WHERE name IN
    ('idle_session_timeout', 'idle_in_transaction_session_timeout', 'lock_timeout', 'statement_timeout',
    'transaction_timeout')";

static RUNTIME: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
    tokio::runtime::Builder::new_multi_thread()
        .worker_threads(1)
        .thread_name("postgres")
        .enable_all()
        .build()
});

/// How to reach a plex's PostgreSQL.
#[derive(Clone)]
pub struct Settings {
    /// The connection string, as libpq reads it.
    pub url: String,
    /// The certificate that signs the server's, in place of this machine's trusted ones.
    pub ca: Option<PathBuf>,
    /// Each site has a schema of its own.
    pub site: Id,
    /// How long a host may be silent before it counts as lost.
    pub lease: Duration,
}

pub(super) struct Server {
    pub settings: Settings,
    candidates: Vec<Candidate>,
    tls: Tls,
    connector: MakeRustlsConnect,
    /// The candidate that the first connection reached. All the others must see the same data.
    chosen: OnceLock<usize>,
    fault: OnceLock<String>,
    connections: Mutex<Vec<AbortHandle>>,
}

pub(super) struct Link {
    pub server: Arc<Server>,
    client: Client,
    prepared: Mutex<Vec<(&'static str, Statement)>>,
}

pub(super) fn explain(error: &dyn std::error::Error) -> String {
    error
        .source()
        .map_or_else(|| error.to_string(), |source| format!("{error}: {}", explain(source)))
}

impl Settings {
    pub(super) fn schema(&self) -> String {
        format!("arcd_{}", self.site)
    }

    fn servers(&self) -> Result<(Vec<Candidate>, Tls)> {
        let parsed =
            super::url::parse(&self.url, self.ca.as_deref(), |name| std::env::var(name).ok());
        parsed.map_err(|why| Error::Unavailable(format!("the url of [plex]: {why}")))
    }

    /// # Errors
    /// If they could not serve for a connection.
    pub fn check(&self) -> Result<()> {
        let (_, tls) = self.servers()?;
        tls.roots.as_ref().map_or(Ok(()), |_| tls.connector().map(drop))
    }
}

impl Server {
    pub fn new(settings: &Settings, run: Id) -> Result<Arc<Self>> {
        let (mut candidates, tls) = settings.servers()?;
        for Candidate { config, .. } in &mut candidates {
            // arcd writes, so a standby is of no use whatever the URL allows.
            config
                .application_name(format!("arcd {run}"))
                .target_session_attrs(TargetSessionAttrs::ReadWrite);
        }
        Ok(Arc::new(Self {
            settings: settings.clone(),
            candidates,
            connector: tls.connector()?,
            tls,
            chosen: OnceLock::new(),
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

    /// Connects to the first server that answers and takes writes. Each gets its own time.
    async fn reach(&self) -> Result<Client, String> {
        let mut faults = Vec::new();
        let all = self.candidates.iter().enumerate();
        for (index, Candidate { name, config, is_local }) in
            all.filter(|(index, _)| self.chosen.get().is_none_or(|chosen| chosen == index))
        {
            let (patience, mut first_fault) =
                (config.get_connect_timeout().copied().unwrap_or(CONNECT_PATIENCE), None);
            for mode in self.tls.attempts(*is_local) {
                let attempt = tokio::time::timeout(
                    patience,
                    config.clone().ssl_mode(*mode).connect(self.connector.clone()),
                )
                .await;
                match attempt {
                    Ok(Ok((client, connection))) => {
                        let mut connections = self.connections.lock();
                        connections.retain(|connection| !connection.is_finished());
                        connections.push(tokio::spawn(connection).abort_handle());
                        self.chosen.get_or_init(|| index);
                        return Ok(client);
                    }
                    Ok(Err(error)) => _ = first_fault.get_or_insert_with(|| explain(&error)),
                    Err(_) => {
                        first_fault.get_or_insert_with(|| {
                            format!("no answer came in {} s", patience.as_secs())
                        });
                        break;
                    }
                }
            }
            faults.extend(first_fault.map(|fault| format!("{name}: {fault}")));
        }
        Err(faults.join("; "))
    }

    /// Without `durable`, a crash of the server may lose the last writes. That cuts off every host.
    pub fn connect(self: &Arc<Self>, durable: bool) -> Result<Link> {
        let reached = self.wait(Duration::MAX, async { Ok(self.reach().await) })?;
        let client =
            reached.map_err(|why| self.cut_off(format!("PostgreSQL is out of reach ({why})")))?;
        let link = Link { server: Arc::clone(self), client, prepared: Mutex::default() };
        let durable = if durable { "on" } else { "off" };
        link.batch(&format!(
            "{SESSION}; {NO_TIMEOUTS}; SET synchronous_commit = {durable}; SET search_path = {}",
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
