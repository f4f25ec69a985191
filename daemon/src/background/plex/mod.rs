//! Several hosts on one PostgreSQL: what each does to keep in step with the others.

pub(crate) mod entry;
mod lost;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use arcd_parmlib::config::Function;
use arcd_parmlib::request::Definition;
use arcd_storage::cds::Table;
use arcd_storage::cds::postgres::{BEAT, Membership, Peer, Standing};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::archive::guard;
use crate::archive::ledger::{ActiveSms, ExpiryGuard, Record, StoredDefinition};
use crate::foundation::failure::Result;
use crate::queue::hsm::Hsm;
use crate::queue::shared_requests;

const SECOND: Duration = Duration::from_secs(1);

/// Work that one host does for all.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub(crate) enum Role {
    /// The automatic work that is about no one volume, but for the next.
    Primary,
    /// Secondary space management.
    Ssm,
}

impl Role {
    pub fn name(self) -> &'static str {
        ["PRIMARY", "SSM"][self as usize]
    }

    fn key(self) -> Vec<u8> {
        vec![b'R', self as u8]
    }
}

/// What a host tells the others of itself.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct News {
    pub version: String,
    pub plex: String,
    pub roles: Vec<Role>,
    /// The common recall queue that it is connected to.
    pub queue: Option<String>,
    pub selects: bool,
    pub mounted: Vec<String>,
    pub running: u64,
    pub waiting: u64,
    /// Counts the times at which every container that it had synced was recorded.
    pub landings: u64,
}

impl News {
    /// Without its roles and its count.
    pub fn now(hsm: &Hsm) -> Self {
        let (config, load) = (hsm.config(), hsm.queue.load());
        Self {
            version: env!("CARGO_PKG_VERSION").into(),
            plex: config.settings.plex_name(),
            queue: config.settings.common_queue(),
            selects: shared_requests::selects(&config),
            mounted: hsm.media.library.activity().drives.into_iter().flatten().collect(),
            running: load.values().map(|load| load.running).sum(),
            waiting: load.values().map(|load| load.waiting).sum(),
            ..Self::default()
        }
    }

    pub fn of(peer: &Peer) -> Self {
        serde_json::from_str(&peer.news).unwrap_or_default()
    }
}

/// What this host has taken over from the records that all share.
#[derive(Default)]
struct Known {
    changes: BTreeMap<(Table, u8), u64>,
    definitions: BTreeMap<String, Definition>,
    expiry_is_held: bool,
}

#[derive(Default)]
pub(crate) struct Plex {
    known: Mutex<Option<Known>>,
    news: Mutex<News>,
    /// Set when this run is cut off, and the next can begin.
    pub rejoins: AtomicBool,
    /// Set by STOP PROMOTE.
    pub gives_up_roles: AtomicBool,
    stopping: AtomicBool,
}

impl Hsm {
    pub fn membership(&self) -> Option<&Arc<Membership>> {
        self.ledger.store().plex()
    }

    pub fn has_role(&self, role: Role) -> bool {
        self.membership().is_none_or(|member| {
            member.check().is_ok() && self.plex.news.lock().roles.contains(&role)
        })
    }

    /// Returns once every container that any host has synced so far is recorded, if it is to be.
    pub fn await_landings(&self) {
        drop(self.media.landing.write());
        let Some(member) = self.membership() else { return };
        let counts = || {
            member
                .peers()
                .into_iter()
                .filter(|peer| peer.run != self.run && peer.standing != Standing::Stopped)
                .map(|peer| (peer.run, News::of(&peer).landings))
        };
        std::thread::sleep(2 * BEAT);
        // The next that is heard of may have come before this call.
        let before: BTreeMap<_, _> = counts().collect();
        while member.check().is_ok()
            && counts().any(|(run, now)| before.get(&run).is_some_and(|then| now < then + 2))
        {
            std::thread::sleep(BEAT);
        }
    }
}

/// Takes over the definitions, policy and tapes that other hosts have changed.
pub(crate) fn refresh(hsm: &Hsm) -> Result<()> {
    let Some(member) = hsm.membership() else { return Ok(()) };
    hsm.media.library.refresh()?;
    let mut known = hsm.plex.known.lock();
    let (changes, is_first) = (member.last_changes()?, known.is_none());
    let known = known.get_or_insert_default();
    let has_changed = |kind| changes.get(&kind) != known.changes.get(&kind);
    let (definitions, policy, expiry) = (
        has_changed((StoredDefinition::TABLE, StoredDefinition::TAG)),
        has_changed((ActiveSms::TABLE, ActiveSms::TAG)),
        has_changed((ExpiryGuard::TABLE, ExpiryGuard::TAG)),
    );
    if definitions {
        take_definitions(hsm, &mut known.definitions, is_first)?;
    }
    if policy && !is_first {
        crate::archive::sms::follow(hsm)?;
    }
    if expiry {
        let is_held = guard::standing_alert(hsm)?.is_some();
        match (std::mem::replace(&mut known.expiry_is_held, is_held), is_held) {
            (_, true) => hsm.change_config(|config| config.hold(&[Function::Expiry])),
            (true, false) => _ = hsm.change_config(|config| config.release(&[Function::Expiry])),
            (false, false) => {}
        }
    }
    known.changes = changes;
    Ok(())
}

fn take_definitions(
    hsm: &Hsm,
    known: &mut BTreeMap<String, Definition>,
    is_first: bool,
) -> Result<()> {
    let (all, text) = (hsm.ledger.definitions()?, |one: &Definition| {
        serde_json::to_string(one).unwrap_or_default()
    });
    let now: BTreeMap<_, _> = all.iter().map(|one| (text(one), one.clone())).collect();
    for (_, gone) in known.iter().filter(|(text, _)| !now.contains_key(*text)) {
        if let Definition::Volume { volser, .. } = gone {
            hsm.change_config(|config| config.volumes.remove(volser));
        }
    }
    for new in all.iter().filter(|one| {
        !(known.contains_key(&text(one))
            || (is_first && crate::archive::definitions::is_overridden(&hsm.config(), one)))
    }) {
        crate::archive::definitions::apply(hsm, new).map_or_else(
            |failure| tracing::warn!("another host's definition does not apply here: {failure}"),
            drop,
        );
    }
    *known = now;
    Ok(())
}

impl Plex {
    pub fn stop(&self) {
        self.stopping.store(true, SeqCst);
    }

    /// Keeps in step until it is stopped, or this run is cut off and the next can begin.
    pub fn run(&self, hsm: &Arc<Hsm>) {
        let Some(member) = hsm.membership() else { return };
        let (mut selector, mut last_second) =
            (shared_requests::Selector::default(), None::<Instant>);
        std::thread::scope(|threads| {
            // This may have to read large files, and the others wait for this host's news.
            threads.spawn(|| self.repeat(member, || lost::wind_up_all(hsm, member)));
            self.repeat(member, || {
                let is_second = last_second.is_none_or(|then| then.elapsed() >= SECOND);
                last_second = if is_second { Some(Instant::now()) } else { last_second };
                self.step(hsm, member, is_second)?;
                selector.step(hsm, member)
            });
        });
        if let (Err(fault), false) = (member.check(), self.stopping.load(SeqCst)) {
            tracing::error!("ARC9080E {fault}; this host does nothing until it can join again");
            self.sit_out(hsm);
        }
    }

    /// Takes a step at each beat, until this run is stopped or cut off.
    fn repeat(&self, member: &Membership, mut step: impl FnMut() -> Result<()>) {
        let mut last_failure = None;
        while !self.stopping.load(SeqCst) && member.check().is_ok() {
            let failure = step().err().map(|failure| failure.text);
            if let Some(why) = failure.as_ref().filter(|_| failure != last_failure) {
                tracing::warn!("this host is out of step with the plex: {why}");
            }
            last_failure = failure;
            std::thread::sleep(BEAT);
        }
    }

    fn sit_out(&self, hsm: &Arc<Hsm>) {
        hsm.queue.stop(hsm);
        while !self.stopping.load(SeqCst) {
            if entry::connect(&hsm.site, arcd_storage::Id::generate(), &hsm.disk).is_ok() {
                self.rejoins.store(true, SeqCst);
                return hsm.stop.notify_one();
            }
            std::thread::sleep(SECOND / 2);
        }
    }

    fn step(&self, hsm: &Hsm, member: &Membership, is_second: bool) -> Result<()> {
        let (peers, mut news) = (member.peers(), self.news.lock().clone());
        if let Some(_landed) =
            hsm.media.landing.try_write_for(if is_second { BEAT } else { Duration::ZERO })
        {
            hsm.media.library.yield_idle();
            news.landings += u64::from(is_second);
        }
        if is_second {
            take_roles(hsm, member, &peers, &mut news.roles)?;
            // Other hosts fill them too. One that is offline is reported when it is used.
            hsm.volumes().owned.values().for_each(|volume| drop(volume.measure()));
        }
        let news = News { roles: news.roles, landings: news.landings, ..News::now(hsm) };
        member.tell(serde_json::to_string(&news).unwrap_or_default());
        *self.news.lock() = news;
        refresh(hsm)
    }
}

/// The roles are the primary host's. Another that may be promoted has them while that host is lost.
fn take_roles(hsm: &Hsm, member: &Membership, peers: &[Peer], held: &mut Vec<Role>) -> Result<()> {
    let Some(primary) = hsm.site.description.plex.as_ref().map(|plex| &plex.primary) else {
        return Ok(());
    };
    let is_vacant =
        !peers.iter().any(|peer| peer.host == primary.as_str() && peer.standing != Standing::Lost);
    for (role, promotes) in
        [Role::Primary, Role::Ssm].into_iter().zip(hsm.config().settings.promotes())
    {
        match (hsm.host == *primary || (is_vacant && promotes), held.contains(&role)) {
            (true, false) if member.try_lock(&role.key(), true)? => {
                held.push(role);
                held.sort_by_key(|role| *role as u8);
                tracing::info!("ARC1522I HOST={} HAS TAKEN THE {} ROLE", hsm.host, role.name());
            }
            (false, true) => {
                held.retain(|own| *own != role);
                member.unlock(role.key());
                tracing::info!(
                    "ARC1523I HOST={} HAS GIVEN BACK THE {} ROLE",
                    hsm.host,
                    role.name()
                );
            }
            _ => {}
        }
    }
    Ok(())
}
