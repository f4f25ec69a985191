//! What this host knows of the other hosts of its plex, and what it takes over from them.

use std::collections::BTreeMap;
use std::sync::Arc;

use arcd_parmlib::config::Function;
use arcd_parmlib::request::Definition;
use arcd_storage::cds::Table;
use arcd_storage::cds::postgres::{BEAT, Membership, Peer, Standing};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::archive::ledger::{ActiveSms, ExpiryGuard, Record, StoredDefinition};
use crate::archive::{Archive, expiry_hold};
use crate::foundation::failure::Result;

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

    pub fn key(self) -> Vec<u8> {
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
pub struct Hosts {
    known: Mutex<Option<Known>>,
    /// What this host has last told the others.
    pub news: Mutex<News>,
}

impl Archive {
    pub fn membership(&self) -> Option<&Arc<Membership>> {
        self.ledger.store().plex()
    }

    pub fn has_role(&self, role: Role) -> bool {
        self.membership().is_none_or(|member| {
            member.check().is_ok() && self.hosts.news.lock().roles.contains(&role)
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
pub(crate) fn refresh(archive: &Archive) -> Result<()> {
    let Some(member) = archive.membership() else { return Ok(()) };
    archive.media.library.refresh()?;
    let mut known = archive.hosts.known.lock();
    let (changes, is_first) = (member.last_changes()?, known.is_none());
    let known = known.get_or_insert_default();
    let has_changed = |kind| changes.get(&kind) != known.changes.get(&kind);
    let (definitions, policy, expiry) = (
        has_changed((StoredDefinition::TABLE, StoredDefinition::TAG)),
        has_changed((ActiveSms::TABLE, ActiveSms::TAG)),
        has_changed((ExpiryGuard::TABLE, ExpiryGuard::TAG)),
    );
    if definitions {
        take_definitions(archive, &mut known.definitions, is_first)?;
    }
    if policy && !is_first {
        crate::archive::sms::follow(archive)?;
    }
    if expiry {
        let is_held = expiry_hold::standing_alert(archive)?.is_some();
        match (std::mem::replace(&mut known.expiry_is_held, is_held), is_held) {
            (_, true) => archive.change_config(|config| config.hold(&[Function::Expiry])),
            (true, false) => {
                _ = archive.change_config(|config| config.release(&[Function::Expiry]));
            }
            (false, false) => {}
        }
    }
    known.changes = changes;
    Ok(())
}

fn take_definitions(
    archive: &Archive,
    known: &mut BTreeMap<String, Definition>,
    is_first: bool,
) -> Result<()> {
    let (all, text) = (archive.ledger.definitions()?, |one: &Definition| {
        serde_json::to_string(one).unwrap_or_default()
    });
    let now: BTreeMap<_, _> = all.iter().map(|one| (text(one), one.clone())).collect();
    for (_, gone) in known.iter().filter(|(text, _)| !now.contains_key(*text)) {
        if let Definition::Volume { volser, .. } = gone {
            archive.change_config(|config| config.volumes.remove(volser));
        }
    }
    for new in all.iter().filter(|one| {
        !(known.contains_key(&text(one))
            || (is_first && crate::archive::definitions::is_overridden(&archive.config(), one)))
    }) {
        crate::archive::definitions::apply(archive, new).map_or_else(
            |failure| tracing::warn!("another host's definition does not apply here: {failure}"),
            drop,
        );
    }
    *known = now;
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A field that is renamed would silently read as its default.
    #[test]
    fn the_news_of_the_first_release_read_whole() {
        let text = r#"{"version":"0.1.0","plex":"ARCPLEX0","roles":["PRIMARY","SSM"],"queue":"Q",
            "selects":true,"mounted":["T00001"],"running":1,"waiting":2,"landings":3}"#;
        let read = serde_json::to_value(serde_json::from_str::<News>(text).unwrap()).unwrap();
        assert_eq!(read, serde_json::from_str::<serde_json::Value>(text).unwrap());
    }
}
