//! Rotating and deleting keys.
//!
//! A container's header never changes, so when its key is wrapped anew, that goes into a *key
//! record*: a small container on the same medium, which lives as long as any that it describes.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;

use arcd_parmlib::messages;
use arcd_parmlib::names::KeyLabel;
use arcd_storage::Id;
use arcd_storage::clock::Moment;
use arcd_storage::container::Purpose;
use arcd_storage::crypto::WrappedKey;

use super::remove_unreferenced;
use crate::archive::Archive;
use crate::archive::ledger::{Container, View};
use crate::archive::media::{Pool, ttoc};
use crate::archive::mover::{self, Profile};
use crate::foundation::failure::{Cause, Result};
use crate::queue::hsm::Hsm;
use crate::queue::job::Task;

const KEYS_PER_RECORD: usize = 5000;

/// A container, its stream, and its key.
pub type Rewrapped = (Id, Id, WrappedKey);

/// Where arcd.toml names a key for new copies.
pub fn named_by(archive: &Archive, label: &str) -> Vec<String> {
    let is_it = |key: Option<KeyLabel>| key.is_some_and(|key| key.as_str() == label);
    let clouds =
        archive.media.clouds().into_iter().filter(|(name, _)| is_it(archive.media.cloud_key(name)));
    let default = (is_it(archive.site.description.keys.default.clone())
        || is_it(archive.site.next_default_key()))
    .then(|| "the site".to_owned());
    let sms = &archive.config().sms;
    let classes = sms.names(arcd_parmlib::acs::Stage::Data).into_iter().filter(|name| {
        is_it(sms.data_class(name.as_str()).and_then(|class| class.key_label.clone()))
    });
    default
        .into_iter()
        .chain(clouds.map(|(name, _)| format!("cloud {name}")))
        .chain(classes.map(|name| format!("data class {name}")))
        .collect()
}

fn check_known(hsm: &Hsm, label: &KeyLabel) -> Result<()> {
    match hsm.media.keys.generations(label.as_str()) {
        Err(_)
            if !hsm.media.keys.path_of(label.as_str()).exists()
                && !hsm.ledger.key_uses()?.contains_key(label.as_str()) =>
        {
            Err(Cause::Offline.because(format!("there is no key {label}; see LIST KEYS")))
        }
        read => Ok(read.map(drop)?),
    }
}

pub fn delete(hsm: &Hsm, label: &KeyLabel) -> Result<()> {
    if hsm
        .membership()
        .map(|member| member.running())
        .transpose()?
        .is_some_and(|runs| runs.len() > 1)
    {
        return Err(
            Cause::InUse.because("another host could be writing under it; stop the others first")
        );
    }
    check_known(hsm, label)?;
    let in_use = |text: String| Err(Cause::InUse.because(text));
    if let Some(user) = named_by(hsm, label.as_str()).first() {
        return in_use(format!("key {label} is in use: {user} encrypts new copies with it"));
    }
    // A move that is under way may be about to record a container under the key.
    if hsm.queue.standings().iter().any(|(_, ahead)| ahead.is_none()) {
        return in_use("requests are running; try again when QUERY ACTIVE shows none".into());
    }
    crate::archive::destroy::key(hsm, label)
}

/// Whether a request that is run again has added its value already, which may have been copied away since.
fn has_new_value(task: Task<'_>, label: &KeyLabel) -> bool {
    /// File times come from a coarser clock.
    const SLACK_NANOS: i64 = 20_000_000;
    let written = task.hsm.media.keys.path_of(label.as_str()).metadata();
    task.is_resumed()
        && written.is_ok_and(|file| {
            Moment::from_unix(file.mtime(), file.mtime_nsec().try_into().unwrap_or(0)).0
                + SLACK_NANOS
                > task.job.submitted.0
        })
}

pub fn rotate(task: Task<'_>, from: &KeyLabel, to: Option<&KeyLabel>) {
    let (hsm, keys, label) = (task.hsm, &task.hsm.media.keys, to.unwrap_or(from).as_str());
    let rotate = || {
        check_known(hsm, from)?;
        if to.is_none() && !has_new_value(task, from) {
            generate(hsm, from, true)?;
            let path = keys.path_of(label);
            task.report().note(
                messages::KEEP_THE_KEY,
                format!(
                    "{} has a new value; replace the copy that you keep elsewhere",
                    path.display()
                ),
            );
        }
        let newest = keys.generations(label)?.last().map(arcd_storage::crypto::Key::fingerprint);
        rewrite(hsm, |container| {
            let stale =
                |key: &&WrappedKey| key.label == from.as_str() && Some(key.fingerprint) != newest;
            let Some(old) = container.header.key.as_ref().filter(stale) else { return Ok(None) };
            task.check()?;
            task.report().count_done(0, 0);
            let stream = container.header.stream;
            Ok(Some(crate::archive::media::wrap(hsm, label, stream, &keys.unwrap(stream, old)?)?))
        })
    };
    rotate().unwrap_or_else(|failure| task.job.fail_whole(&failure));
    remove_unreferenced(hsm);
}

/// Retires a key that may have leaked: all its data are written anew, under keys that it never wrapped.
pub fn reencrypt(task: Task<'_>, from: &KeyLabel, to: &KeyLabel) -> Result<()> {
    let (hsm, pace) = (task.hsm, arcd_storage::pace::Pace::new(None));
    [from, to].into_iter().try_for_each(|label| check_known(hsm, label))?;
    if let Some(user) = named_by(hsm, from.as_str()).first() {
        return Err(Cause::InUse.because(format!(
            "{user} still encrypts new copies with {from}; name {to} there, and restart arcd"
        )));
    }
    let relocation =
        mover::Relocation { archive: hsm, report: task.report(), pace: &pace, reclaim: true };
    let is_under = |container: &Container| {
        Ok(container.header.key.as_ref().is_some_and(|key| key.label == from.as_str()))
    };
    let containers = super::moves::containers(hsm, is_under)?;
    // The old blocks on a tape go only when it is recycled, so nothing new is put behind them.
    for container in containers.iter().filter_map(|id| hsm.ledger.container(*id).ok()) {
        ttoc::segments(&container).iter().try_for_each(|segment| {
            hsm.media.library.mark(segment.tape, arcd_storage::tape::Mark::Full, true)
        })?;
    }
    for id in containers {
        task.check()?;
        let Some(container) = hsm.ledger.get::<Container>(&id.0)? else { continue };
        let copies: Vec<_> = crate::archive::media::contents::contents(hsm, &container)?
            .into_iter()
            .map(|held| held.copy)
            .collect();
        let outcome = match container.unread {
            Some(_) => {
                Err(Cause::Damaged.because("not all that it holds is recorded; see AUDIT ALL FIX"))
            }
            None => relocation.encrypt_anew(&container, &copies, to.as_str()),
        };
        outcome.map_or_else(
            |why| task.job.fail(&[], &format!("{id}.arc"), &why),
            |()| task.report().count_done(container.length, 0),
        );
        remove_unreferenced(hsm);
    }
    let text = format!(
        "{from} still opens the old blocks on tapes until RECYCLE, locked objects until their lock ends, and whatever has been copied away"
    );
    Ok(task.report().note(messages::ADVICE, text))
}

/// Writes anew the key records on a tape that is being emptied.
pub fn leave_tape(hsm: &Hsm, tape: Id) -> Result<()> {
    let mut records = ttoc::containers_on(hsm, tape)?;
    records.retain(|id| {
        hsm.ledger.container(*id).is_ok_and(|container| container.header.purpose == Purpose::Keys)
    });
    if records.is_empty() { Ok(()) } else { renew(hsm, &records) }
}

/// Writes new key records in place of these.
pub fn renew(hsm: &Hsm, records: &[Id]) -> Result<()> {
    rewrite(hsm, |c| {
        Ok(c.header.key.clone().filter(|_| c.key_record.is_some_and(|id| records.contains(&id))))
    })
}

/// Gives each container the key that `rewrap` returns for it, if any.
fn rewrite(
    hsm: &Hsm,
    mut rewrap: impl FnMut(&Container) -> Result<Option<WrappedKey>>,
) -> Result<()> {
    let mut groups: BTreeMap<Pool, Vec<Rewrapped>> = BTreeMap::new();
    for container in hsm.ledger.scan::<Container>(&[]).values() {
        let container = container?;
        let Some(key) = rewrap(&container)? else { continue };
        let pool = Pool::beside(hsm, &container)?;
        let group = groups.entry(pool.clone()).or_default();
        group.push((container.header.container, container.header.stream, key));
        if group.len() == KEYS_PER_RECORD {
            record(hsm, &pool, std::mem::take(group))?;
        }
    }
    // One medium that is out of reach does not keep the others from being done.
    let outcomes: Vec<_> = groups
        .into_iter()
        .filter(|(_, keys)| !keys.is_empty())
        .map(|(pool, keys)| record(hsm, &pool, keys))
        .collect();
    outcomes.into_iter().collect()
}

/// Writes a key record to the medium, and only then changes the control data sets.
fn record(hsm: &Hsm, pool: &Pool, keys: Vec<Rewrapped>) -> Result<()> {
    let sealed = mover::pack_record(
        hsm,
        &Profile::of_key_record(pool.clone()),
        &arcd_storage::encode(&keys),
    )?;
    let id = sealed.header.container;
    let _landing = hsm.media.landing.read();
    let container = sealed.sync()?;
    hsm.ledger.commit(|tx| {
        tx.add_container(container);
        keys.into_iter().try_for_each(|(container, _, key)| tx.rekey(container, key, id))
    })
}

/// Makes a key, or with `again` a new value of one. Two hosts must not rewrite its file at once.
pub fn generate(hsm: &Hsm, label: &KeyLabel, again: bool) -> Result<()> {
    let _alone = hsm.locks.acquire(&("key", label.as_str()), || {});
    let is_away = !again && !hsm.media.keys.path_of(label.as_str()).exists();
    if is_away && hsm.ledger.key_uses()?.contains_key(label.as_str()) {
        return Err(Cause::InUse.because(format!("copies are encrypted under {label}, whose file is missing; put that back, or give a new key another label")));
    }
    Ok(hsm.media.keys.generate(label.as_str(), again)?)
}
