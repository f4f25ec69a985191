//! Extends the Object Lock of whatever is still needed in a cloud that has `lock_days`.

use arcd_storage::Id;
use arcd_storage::clock::Moment;
use arcd_storage::cloud::Cloud;

use crate::archive::ledger::{Container, LockedUntil, SiteRecord, Twin, View};
use crate::archive::ownership::{self, Holder};
use crate::archive::{Archive, media};
use crate::foundation::failure::{Cause, Result};

const DAY_SECONDS: i64 = 86_400;

#[derive(Clone, Copy)]
pub enum Object<'a> {
    Container(Id),
    Record(&'a str),
}

impl Object<'_> {
    pub fn key(self, holder: &Holder) -> Vec<u8> {
        match self {
            Self::Container(id) => [&holder.key()[..], &id.0].concat(),
            Self::Record(name) => [&holder.key()[..], name.as_bytes()].concat(),
        }
    }
}

/// Locks an object for the whole `lock_days` again, once a quarter of those has passed.
pub fn extend(archive: &Archive, cloud: &Cloud, holder: &Holder, object: Object<'_>) -> Result<()> {
    let Some(seconds) = cloud.keeping().lock_days.map(|days| i64::from(days) * DAY_SECONDS) else {
        return Ok(());
    };
    let (key, now) = (object.key(holder), archive.now().seconds());
    if archive
        .ledger
        .get(&key)?
        .is_some_and(|LockedUntil(until)| until.seconds() - now > seconds / 4 * 3)
    {
        return Ok(());
    }
    let until = Moment::from_unix(now + seconds, 0);
    match object {
        Object::Container(id) => cloud.lock_container(id, until),
        Object::Record(name) => cloud.lock_record(name, until),
    }?;
    archive.ledger.update(|tx| Ok(tx.put(&key, &LockedUntil(until))))
}

/// Does that for all that the site needs of one cloud. An object that is missing holds up no other.
pub fn extend_all(archive: &Archive, name: &str, goes_on: &dyn Fn() -> bool) -> Result<()> {
    let (cloud, holder, mut outcome) =
        (archive.media.cloud(name)?, Holder::Cloud(name.into()), Ok(()));
    if cloud.keeping().lock_days.is_none() || ownership::check_own(archive, &holder).is_err() {
        return Ok(());
    }
    let mut extend = |object: Object<'_>| match extend(archive, &cloud, &holder, object) {
        Err(missing) if missing.cause == Cause::NotFound => Ok(outcome = Err(missing)),
        other => other,
    };
    for container in archive.ledger.scan::<Container>(&[]).values().take_while(|_| goes_on()) {
        let container = container?;
        let twin = archive.ledger.get::<Twin>(&super::key_of(container.id(), &holder))?;
        let is_there =
            Holder::of(&container.placement) == holder || twin.is_some_and(|twin| twin.is_whole);
        if is_there && !media::is_foreign(archive, &container) {
            extend(Object::Container(container.id()))?;
        }
    }
    archive
        .ledger
        .get::<SiteRecord>(&holder.key())?
        .map_or(Ok(()), |record| extend(Object::Record(&record.name)))?;
    outcome
}

/// Whether it is known that a container cannot be removed from a medium yet.
pub fn is_locked(
    archive: &Archive,
    holder: &Holder,
    container: Id,
    written: Option<Moment>,
) -> bool {
    let Holder::Cloud(name) = holder else { return false };
    let Some(days) = archive.media.cloud(name).ok().and_then(|cloud| cloud.keeping().lock_days)
    else {
        return false;
    };
    let recorded = archive
        .ledger
        .get(&Object::Container(container).key(holder))
        .ok()
        .flatten()
        .map(|LockedUntil(until)| until.seconds());
    let first = written.map(|written| written.seconds() + i64::from(days) * DAY_SECONDS);
    recorded.max(first).is_some_and(|until| until >= archive.now().seconds())
}
