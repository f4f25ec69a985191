//! Starts a daemon, runs it in the foreground, and stops it.

use std::fs::{File, Permissions, TryLockError};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use crate::servers::mount::Covers;
use anyhow::{Context, Result, bail};
use arcd_parmlib::command::Command;
use arcd_parmlib::config::Config;
use arcd_parmlib::diagnostic::Severity;
use arcd_parmlib::messages::{
    self, ADVICE, CLOUD_FAILED, IN_DOUBT, LISTENING, MEMBER_FAULT, MEMBER_USED, OFFLINE,
    PLEX_TROUBLE, POLICY_FAULT, READY, STARTING, STARTUP_SETTING, STOPPED,
};
use arcd_parmlib::names::HostId;
use arcd_parmlib::report::Action;
use arcd_parmlib::request::Definition;
use arcd_proto::{SOCKET_NAME, SocketPath};
use arcd_storage::cds::{LocalStore, Store};
use arcd_storage::clock::Clock;
use arcd_storage::disk::Disk;
use parking_lot::Mutex;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGIO, SIGTERM, SIGUSR2};
use signal_hook::iterator::Signals;
use tokio_stream::wrappers::ReceiverStream;
use tokio_stream::{Stream, StreamExt};

use crate::archive::media::mounted;
use crate::archive::ownership::{self, Holder, claims};
use crate::archive::{exits, expiry_hold, path_rules};
use crate::background::Daemon;
use crate::background::plex::entry;
use crate::commands::Call;
use crate::foundation::logs;
use crate::foundation::report::Report;
use crate::foundation::rights::Caller;
use crate::foundation::site::Site;
use crate::foundation::site::exits::Exit;
use crate::functions::crash_recovery;
use crate::primary::lease;
use crate::programs::startup;
use crate::servers::access::{self, Connection, Frontend};
use crate::servers::grpc;

/// How long to wait for a daemon that is just ending to let go of the site.
const LOCK_PATIENCE: Duration = Duration::from_secs(1);
/// How long clients get to read their last messages.
const DRAIN_PATIENCE: Duration = Duration::from_secs(1);
/// How long a stop waits for the clouds to take the site's last claims.
const CLAIM_PATIENCE: Duration = Duration::from_secs(2);
/// How often a host that was cut off may fail to start its next run before it ends.
const MOST_FAILED_REJOINS: u32 = 10;
const REJOIN_PAUSE: Duration = Duration::from_secs(1);
const MOST_DESCRIPTORS: u64 = 1 << 20;
const MOST_CALL_THREADS: usize = 4096;

/// Set by SIGUSR2, with which the service manager says that another daemon will follow at once.
static IS_RESTARTING: AtomicBool = AtomicBool::new(false);

/// How a daemon is to run.
#[derive(Clone)]
pub struct Options {
    /// The site's directory.
    pub site: PathBuf,
    /// The `xx` of ARCCMDxx.
    pub member_suffix: String,
    /// The host's id.
    pub host: HostId,
    /// The source of the time.
    pub clock: Arc<dyn Clock>,
    /// The file operations that must be durable.
    pub disk: Arc<dyn Disk>,
}

/// Runs the daemon until STOP or SIGTERM.
///
/// # Errors
/// If the site cannot be opened, or the control data sets cannot be closed.
pub fn run(options: &Options) -> Result<()> {
    let load = || Site::load(&options.site).map(|site| site.seen_from(&options.host));
    let mut site = load()?;
    std::fs::create_dir_all(site.home())
        .with_context(|| format!("cannot create {}", site.home().display()))?;
    let _lock = lock(&site.home())?;
    // Before any thread starts. If it fails, so do the mounts, and they say why.
    if site.description.volumes.values().any(|volume| volume.in_place) {
        let _ = crate::foundation::beneath::enter(site.id);
    }
    logs::start(&site.home())?;
    // From now on the site is in use, and no rebuild may write over it.
    let _ = std::fs::remove_file(site.root.join(super::from_replica::UNFINISHED));
    // Before any lease is taken: unhandled, SIGIO ends the process.
    let mut signals = Signals::new(
        [SIGIO, SIGTERM, SIGINT, SIGUSR2].into_iter().chain((!ignores_hangup()).then_some(SIGHUP)),
    )?;
    // A write past `ulimit -f` then fails, and does not end the process.
    signal_hook::flag::register(signal_hook::consts::SIGXFSZ, Arc::default())?;
    raise_descriptor_limit();
    announce(&format!(
        "{STARTING} ARCD {} STARTING HOST={} IN HOSTMODE=MAIN",
        env!("CARGO_PKG_VERSION"),
        options.host
    ));
    let (is_ending, current) =
        (Arc::new(AtomicBool::new(false)), Arc::new(Mutex::new(None::<Arc<Daemon>>)));
    let (ending, signalled) = (Arc::clone(&is_ending), Arc::clone(&current));
    std::thread::spawn(move || {
        for signal in &mut signals {
            if signal == SIGIO {
                lease::yield_broken();
            } else {
                IS_RESTARTING.store(signal == SIGUSR2, SeqCst);
                ending.store(true, SeqCst);
                signalled.lock().iter().for_each(|daemon| daemon.stop.notify_one());
            }
        }
    });
    let (mut last_run, mut failed_rejoins) = (None, 0);
    // A host that has been cut off from its plex begins a new run, with the settings and holds that it had.
    loop {
        let (earlier, goes_on) = (current.lock().clone(), || !is_ending.load(SeqCst));
        let store = store_of(&site, options, last_run, &goes_on)?;
        last_run = store.plex().map(|member| member.run);
        let (daemon, commands) =
            match open(site, Arc::clone(&store), options.clone(), earlier.as_deref()) {
                Err(_) if store.plex().is_some_and(|member| member.check().is_err()) => {
                    site = load()?;
                    continue;
                }
                // After an outage all hosts start at once, and one may fail for a passing reason.
                Err(fault) if earlier.is_some() && failed_rejoins < MOST_FAILED_REJOINS => {
                    tracing::error!("{PLEX_TROUBLE} {fault:#}; this host tries to join again");
                    drop(store.plex().map(|member| member.leave(false)));
                    failed_rejoins += 1;
                    std::thread::sleep(REJOIN_PAUSE);
                    site = load()?;
                    continue;
                }
                opened => {
                    opened.inspect_err(|_| drop(store.plex().map(|member| member.leave(false))))?
                }
            };
        failed_rejoins = 0;
        *current.lock() = Some(Arc::clone(&daemon));
        announce(&format!(
            "{MEMBER_USED} MEMBER {} USED IN {}",
            daemon.member,
            daemon.site.parmlib().display()
        ));
        if !goes_on() {
            daemon.stop.notify_one();
        }
        let commands = earlier.map_or(commands, |_| Vec::new());
        serve(&daemon, commands)?;
        if !goes_on() || !daemon.plex.rejoins.load(SeqCst) {
            announce(&format!("{STOPPED} DFSMSHSM SHUTDOWN HAS COMPLETED"));
            return Ok(());
        }
        site = load()?;
    }
}

/// Whether the daemon was started under `nohup`, which a handler would undo.
fn ignores_hangup() -> bool {
    let status = std::fs::read("/proc/self/status").unwrap_or_default();
    let status = String::from_utf8_lossy(&status);
    let ignored = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    ignored.is_some_and(|mask| mask & (1 << (SIGHUP - 1)) != 0)
}

/// Answers requests, beginning with `commands`, until the run is to end.
fn serve(daemon: &Arc<Daemon>, commands: Vec<Command>) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .max_blocking_threads(MOST_CALL_THREADS)
        .enable_all()
        .build()?;
    let listener =
        listen(&daemon.site.home(), &runtime).context("cannot create the site's socket")?;
    let frontend = Arc::new(Frontend::new(daemon));
    let connections = accept(&frontend, &runtime, listener)?;
    let (drain, drained) = tokio::sync::oneshot::channel();
    let server = runtime.spawn(grpc::serve(frontend, connections, async { drop(drained.await) }));
    for (name, cloud) in daemon.media.clouds() {
        let daemon = Arc::clone(daemon);
        // Not waited for: a cloud that is out of reach must not hold up the start.
        std::thread::spawn(move || {
            let faults = cloud.check().map_or_else(
                |fault| vec![fault],
                |all| all.into_iter().filter_map(|e| e.fault).collect(),
            );
            faults.iter().for_each(|fault| tracing::warn!("{CLOUD_FAILED} {fault}"));
            let holder = Holder::Cloud(name.to_string());
            if faults.is_empty() && claims::is_bucket(&cloud) {
                claims::check_bucket(&daemon, &holder)
                    .unwrap_or_else(|failure| tracing::error!("{IN_DOUBT} {failure}"));
            }
        });
    }
    let mut covers = Covers::lay(daemon);
    daemon.queue.open(daemon);
    let (caller, report) = (Caller::daemon(), Arc::new(Report::to_log()));
    for command in commands {
        Call { daemon, caller: &caller, report: &report }
            .execute(Command { wait: Some(false), ..command });
    }
    std::thread::scope(|threads| {
        let about_host =
            || serde_json::json!({"host": daemon.host.as_str(), "member": daemon.member});
        exits::call(daemon, Exit::Start, about_host);
        threads.spawn(|| crate::background::cleanup::run(daemon));
        threads.spawn(|| daemon.scheduler.run(daemon));
        threads.spawn(|| crate::background::replication::run(daemon));
        threads.spawn(|| crate::background::replication::keep_locks(daemon));
        threads.spawn(|| daemon.plex.run(daemon));
        let mounts = crate::servers::mount::mount_all(daemon);
        daemon.statistics.mark(daemon, Action::Start);
        daemon.statistics.flush(daemon);
        announce(&format!("{READY} DFSMSHSM INITIALIZATION SUCCESSFUL"));
        // Without a service manager these do nothing.
        let _ = sd_notify::notify(&[NotifyState::Ready]);
        runtime.block_on(daemon.stop.notified());
        // One that has heard this kills the daemon in the end, even if it has joined its plex again.
        if !daemon.plex.rejoins.load(std::sync::atomic::Ordering::SeqCst) {
            let _ = sd_notify::notify(&[NotifyState::Stopping]);
        }
        if IS_RESTARTING.load(SeqCst) {
            covers.hand_over();
        }
        drop((mounts, covers));
        daemon.scheduler.stop();
        daemon.replicas.stop();
        daemon.media.library.stop_asking();
        daemon.queue.stop(daemon);
        daemon.plex.stop();
        exits::call(daemon, Exit::Stop, about_host);
        daemon.cleanup.stop();
        let (claiming, claimed) = crossbeam_channel::bounded::<()>(0);
        threads.spawn(move || {
            claims::renew(daemon, true);
            drop(claiming);
        });
        let _ = claimed.recv_timeout(CLAIM_PATIENCE);
        daemon.media.clouds().iter().for_each(|(_, cloud)| cloud.close());
    });

    daemon.statistics.mark(daemon, Action::Stop);
    daemon.statistics.flush(daemon);
    // One that is cut off is declared lost by the others.
    let _ =
        daemon.membership().map(|member| member.leave(!daemon.plex.gives_up_roles.load(SeqCst)));
    let closed = daemon.ledger.store().close();
    let _ = std::fs::remove_file(daemon.site.home().join(SOCKET_NAME));
    for stopper in daemon.stoppers.lock().drain(..) {
        match &closed {
            Ok(()) => stopper.info(messages::STOPPED, "DFSMSHSM SHUTDOWN HAS COMPLETED"),
            Err(error) => stopper.error(messages::COMMAND_FAILED, format!("STOP FAILED: {error}")),
        }
        stopper.end();
    }
    let _ = drain.send(());
    let _ = runtime.block_on(async { tokio::time::timeout(DRAIN_PATIENCE, server).await });
    runtime.shutdown_background();
    Ok(closed?)
}

/// Opens the control data sets, or joins the plex that has them.
pub(crate) fn store_of(
    site: &Site,
    options: &Options,
    last_run: Option<arcd_storage::Id>,
    goes_on: &dyn Fn() -> bool,
) -> Result<Arc<dyn Store>> {
    if site.description.plex.is_some() {
        return entry::join(site, &options.host, last_run, &options.disk, goes_on);
    }
    let store = LocalStore::open(
        &site.root,
        Arc::clone(&options.disk),
        site.description.journal.backup_after.bytes,
    );
    let cure = || {
        format!(
            "the control data sets cannot be opened, and nothing on any volume has been touched; `arcd rebuild {}` builds them anew",
            crate::primary::dir::shown(&site.root)
        )
    };
    Ok(Arc::new(store.with_context(cure)?))
}

/// Reads the member, and settles what a crash left. Returns the member's commands that are not
/// definitions, which run once the daemon is up.
pub(crate) fn open(
    site: Site,
    store: Arc<dyn Store>,
    options: Options,
    earlier: Option<&Daemon>,
) -> Result<(Arc<Daemon>, Vec<Command>)> {
    let (hsm, member) = startup::assemble(site, store, options)?;
    let daemon = Arc::new(Daemon::new(hsm));
    earlier.inspect(|earlier| {
        daemon.change_config(|config| {
            *config = Config::clone(&earlier.config()).without_definitions();
        });
    });
    entry::check_name(&daemon)?;
    let parmlib = daemon.site.parmlib();

    ownership::begin_run(&daemon)?;
    crate::archive::destroy::media::torn_ends(&daemon);
    if crate::archive::ownership::check_own(&daemon, &crate::archive::ownership::Holder::Tapes)
        .is_ok()
    {
        daemon.media.library.wake();
    }
    let has_lost_setmig = std::cell::Cell::new(false);
    let (later, diagnostics) = startup::define(&daemon, member, |daemon, definition| {
        let applied = crate::archive::definitions::apply(daemon, definition).map(drop);
        has_lost_setmig.update(|lost| {
            lost || (applied.is_err() && matches!(definition, Definition::Migratability(..)))
        });
        applied
    })?;
    for diagnostic in &diagnostics {
        let text = format!("{}:{diagnostic}", parmlib.join(&daemon.member).display());
        match diagnostic.severity {
            Severity::Error => tracing::error!("{MEMBER_FAULT} {text}"),
            Severity::Warning => tracing::warn!("{} {text}", diagnostic.message()),
            Severity::Note => tracing::info!("{} {text}", diagnostic.message()),
        }
    }
    if daemon.config().settings.monitors_startup() {
        daemon
            .config()
            .settings
            .all()
            .iter()
            .for_each(|setting| tracing::info!("{STARTUP_SETTING} SETSYS {setting}"));
    }
    for fault in crate::archive::sms::load(&daemon)? {
        tracing::error!("{POLICY_FAULT} {fault}; the last valid SMS configuration stays in force");
    }
    if rustix::process::geteuid().is_root() && !crate::primary::file_system::has_all_xattrs() {
        tracing::warn!(
            "{ADVICE} without CAP_SYS_ADMIN, arcd sees no trusted.* attribute, so its copies lack them"
        );
    }
    exits::without_program(&daemon.site, &daemon.config())
        .inspect(|text| tracing::warn!("{ADVICE} {text}"));
    crate::commands::plex::idle_settings(&daemon, &daemon.config())
        .inspect(|text| tracing::warn!("{ADVICE} {text}"));
    crate::archive::hosts::refresh(&daemon)?;
    for fault in path_rules::faults(&daemon.volumes(), &daemon.config().sms) {
        tracing::warn!("{POLICY_FAULT} {fault}");
    }
    path_rules::watch_all(&daemon)?;
    path_rules::watch_moved_volumes(&daemon, has_lost_setmig.get())?;
    expiry_hold::resume(&daemon)?;
    let volumes = daemon.volumes();
    let primaries =
        volumes.primary.values().filter_map(|volume| volume.open().err().map(|e| e.text));
    let owned = volumes
        .owned
        .values()
        .filter_map(|volume| volume.check_online().err().map(|e| e.to_string()));
    let clouds = daemon
        .media
        .clouds()
        .into_iter()
        .map(|(name, _)| mounted::cloud(&daemon, name.as_str()).map(drop));
    let others =
        clouds.chain([mounted::library(&daemon)]).filter_map(|check| Some(check.err()?.text));
    primaries.chain(owned).chain(others).for_each(|why| tracing::warn!("{OFFLINE} {why}"));
    crash_recovery::earlier_runs(&daemon)?;
    daemon.queue.restore(&daemon)?;
    Ok((daemon, later))
}

/// Says something to whoever started the daemon, who may have stopped listening.
fn announce(message: &str) {
    let _ = writeln!(std::io::stdout(), "{message}");
    tracing::info!(target: "announced", "{message}");
}

pub(crate) fn lock(site: &Path) -> Result<File> {
    let opened = logs::open_private(&site.join(arcd_proto::LOCK_NAME));
    let file = opened
        .with_context(|| format!("cannot lock {}; run arcd as the site's owner", site.display()))?;
    let start = Instant::now();
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::WouldBlock) if start.elapsed() < LOCK_PATIENCE => {
                std::thread::sleep(Duration::from_millis(10));
            }
            Err(TryLockError::WouldBlock) => {
                bail!(
                    "another arcd is already running on {}; `hsend STOP` ends it",
                    site.display()
                );
            }
            Err(TryLockError::Error(error)) => return Err(error).context("cannot lock the site"),
        }
    }
}

/// Each file of a migration batch holds a descriptor, so more of them mean fewer syncs.
pub(crate) fn raise_descriptor_limit() {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let wanted = maximum.unwrap_or(MOST_DESCRIPTORS).min(MOST_DESCRIPTORS);
    let _ = setrlimit(
        Resource::Nofile,
        Rlimit { current: current.map(|current| current.max(wanted)), maximum },
    );
}

fn listen(
    site: &Path,
    runtime: &tokio::runtime::Runtime,
) -> std::io::Result<tokio::net::UnixListener> {
    let (_context, socket) = (runtime.enter(), SocketPath::of_site(site)?);
    // The lock is ours, so a socket that is there is a dead daemon's.
    let _ = std::fs::remove_file(socket.path());
    let listener = tokio::net::UnixListener::bind(socket.path())?;
    // Anyone may connect: each request is checked against the caller's credentials.
    std::fs::set_permissions(socket.path(), Permissions::from_mode(0o666)).map(|()| listener)
}

/// Starts the remote listeners, and gives the connections for gRPC.
fn accept(
    frontend: &Arc<Frontend>,
    runtime: &tokio::runtime::Runtime,
    local: tokio::net::UnixListener,
) -> Result<impl Stream<Item = Connection> + use<>> {
    let daemon = &frontend.daemon;
    let (_context, description) = (runtime.enter(), &daemon.site.description);
    let listen = |name: &str, address, protocol: &[u8]| {
        let config = access::certificates::server_config(&daemon.site, protocol)?;
        let listener = runtime
            .block_on(tokio::net::TcpListener::bind::<std::net::SocketAddr>(address))
            .with_context(|| format!("[{name}] cannot listen on {address}"))?;
        tracing::info!("{LISTENING} {name} LISTENS ON {}", listener.local_addr()?);
        anyhow::Ok(access::accept_tls(Arc::clone(frontend), listener, config))
    };
    if let Some(rest) = &description.rest {
        runtime.spawn(crate::servers::rest::serve(
            Arc::clone(frontend),
            listen("rest", rest.listen, b"http/1.1")?,
        ));
    }
    if let Some(web) = &description.web {
        runtime.spawn(crate::servers::web::serve(
            Arc::clone(frontend),
            listen("web", web.listen, b"http/1.1")?,
            super::outlook::of,
        ));
    }
    if let Some(metrics) = &description.metrics {
        let listener = runtime
            .block_on(tokio::net::TcpListener::bind(metrics.listen))
            .with_context(|| format!("[metrics] cannot listen on {}", metrics.listen))?;
        tracing::info!("{LISTENING} metrics LISTENS ON {}", listener.local_addr()?);
        runtime.spawn(crate::servers::metrics::serve(Arc::clone(daemon), listener));
    }
    let remote = match &description.grpc {
        Some(grpc) => listen("grpc", grpc.listen, b"h2")?,
        None => tokio::sync::mpsc::channel(1).1,
    };
    Ok(grpc::accept_local(Arc::clone(frontend), local).merge(ReceiverStream::new(remote)))
}
