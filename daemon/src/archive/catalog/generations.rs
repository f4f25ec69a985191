//! Generation data groups: which generations are active, their relative names, and roll-off.

use std::collections::{BTreeMap, HashMap};

use arcd_parmlib::names::Dsn;
use arcd_parmlib::request::Gdg;

use super::records;
use crate::archive::Archive;
use crate::archive::directories::{Directories, Place};
use crate::archive::ledger::{DataSetRecord, GenerationGroup, View};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::Name;
use crate::foundation::policy::Generation;
use crate::foundation::rights::{self, Caller, STICKY};
use crate::primary::attributes::Status;
use crate::primary::marker;
use crate::primary::source::{Options, Source};

const LAST_NUMBER: u16 = 9999;

struct Member {
    number: u16,
    dsn: Dsn,
    name: Name,
    rolled_off: bool,
    /// Whether another file has taken its name since it rolled off.
    is_replaced: bool,
    /// The lower versions of its generation, which share its fate.
    superseded: Vec<(Dsn, Name)>,
}

/// Where a generation stands in its group.
#[derive(Clone, Copy)]
pub struct Standing {
    pub generation: Generation,
    /// Whether it has rolled off, and no active generation is complete yet.
    pub is_spared: bool,
}

/// How far a generation has been written.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Progress {
    Empty,
    Open,
    Complete,
}

impl Member {
    fn progress(&self, archive: &Archive) -> Progress {
        let Ok(Place { found: Some(found), .. }) = Directories::new(archive).look_up(&self.name)
        else {
            return Progress::Open;
        };
        let data_bytes =
            |source: &Source| source.entries.iter().map(|entry| entry.size).sum::<u64>();
        match Source::open(&found, Options { members: true, leased: false }) {
            _ if marker::of(&found).is_some() => Progress::Complete,
            Ok(source) if source.is_being_written() => Progress::Open,
            Ok(source) if data_bytes(&source) == 0 => Progress::Empty,
            Ok(_) => Progress::Complete,
            Err(_) => Progress::Open,
        }
    }

    fn versions(self) -> impl Iterator<Item = (Dsn, Name)> {
        std::iter::once((self.dsn, self.name)).chain(self.superseded)
    }
}

pub fn group(archive: &Archive, base: &Dsn) -> Result<Option<GenerationGroup>> {
    archive.ledger.get(base.as_str().as_bytes())
}

/// The groups for whose names `wanted` holds, in order.
pub fn groups_where(
    archive: &Archive,
    wanted: impl Fn(&Dsn) -> bool,
) -> Result<Vec<(Dsn, GenerationGroup)>> {
    let named = |(key, group): (Vec<u8>, _)| Some((Dsn::of_file(&key).filter(&wanted)?, group));
    archive.ledger.scan(&[]).filter_map(|row| row.map(named).transpose()).collect()
}

/// The generations, newest first, of one group or of all. Those of all leave out offline volumes,
/// which can only make a generation look newer than it is.
fn members(archive: &Archive, only: Option<&Dsn>) -> Result<BTreeMap<Dsn, Vec<Member>>> {
    let mut groups = BTreeMap::<Dsn, Vec<Member>>::new();
    if archive.ledger.scan::<GenerationGroup>(&[]).next().is_none() {
        return Ok(groups);
    }
    for volume in super::volumes(archive) {
        let (leaves, root) = match volume.open().and_then(|root| Ok((root.list_all()?, root))) {
            Err(_) if only.is_none() => continue,
            listed => listed?,
        };
        for dsn in leaves.iter().filter_map(|leaf| Dsn::of_file(leaf)) {
            let Some((base, number)) = dsn.generation() else { continue };
            // Where users cannot remove each other's files, they must not push them out either.
            let belongs = |owner: u32| {
                let trusted = |status: Status| {
                    status.uid == owner
                        || Caller::of_user(status.uid, status.gid)
                            .authorised(&archive.config())
                            .is_admin()
                };
                root.status.mode & STICKY == 0
                    || root.look_up(dsn.as_str().as_bytes()).ok().flatten().is_some_and(trusted)
            };
            if only.is_none_or(|only| *only == base)
                && group(archive, &base)?.is_some_and(|group| belongs(group.owner))
            {
                let name = Name::root(&volume.volser).child(dsn.as_str().as_bytes());
                let record = archive.ledger.get::<DataSetRecord>(&name.key())?.unwrap_or_default();
                groups.entry(base).or_default().push(Member {
                    number,
                    dsn,
                    name,
                    rolled_off: record.rolled_off,
                    is_replaced: record.spared.is_some(),
                    superseded: Vec::new(),
                });
            }
        }
    }
    for all in groups.values_mut() {
        // Of several versions of a generation, the highest counts.
        all.sort_by(|a, b| b.dsn.cmp(&a.dsn));
        all.dedup_by(|lower, highest| {
            let is_same = lower.number == highest.number;
            highest.superseded.extend(is_same.then(|| (lower.dsn.clone(), lower.name.clone())));
            is_same
        });
        // The newest is active, whatever an earlier file of its name was.
        all.iter_mut().take(1).for_each(|newest| newest.rolled_off &= !newest.is_replaced);
    }
    Ok(groups)
}

fn members_of(archive: &Archive, base: &Dsn) -> Result<Vec<Member>> {
    Ok(members(archive, Some(base))?.remove(base).unwrap_or_default())
}

pub fn standings(archive: &Archive) -> Result<HashMap<Name, Standing>> {
    let mut standings = HashMap::new();
    for all in members(archive, None)?.into_values() {
        let (off, active): (Vec<_>, Vec<_>) = all.into_iter().partition(|member| member.rolled_off);
        let is_spared = !off.is_empty()
            && !active.iter().any(|member| member.progress(archive) == Progress::Complete);
        let standing = Standing { generation: Generation::RolledOff, is_spared };
        standings
            .extend(off.into_iter().flat_map(Member::versions).map(|(_, name)| (name, standing)));
        standings.extend(active.into_iter().zip(0..).map(|(member, newer)| {
            (member.name, Standing { generation: Generation::Active(newer), is_spared: false })
        }));
    }
    Ok(standings)
}

/// The full name of a generation: 0 is the newest, -1 the one before, and +1 the next.
pub fn resolve(archive: &Archive, base: &Dsn, relative: i16) -> Result<Dsn> {
    if group(archive, base)?.is_none() {
        return Err(Cause::NotFound
            .because(format!("{base} is no generation data group; define it with GDG")));
    }
    let (all, steps) = (members_of(archive, base)?, relative.unsigned_abs());
    if relative <= 0 {
        let member = all.into_iter().filter(|member| !member.rolled_off).nth(steps.into());
        let none =
            || Cause::NotFound.because(format!("{base} has no active generation ({relative})"));
        return member.map(|member| member.dsn).ok_or_else(none);
    }
    let number = all.first().map_or(0, |newest| newest.number).saturating_add(steps);
    let dsn = format!("{base}.G{number:04}V00").parse().ok().filter(|_| number <= LAST_NUMBER);
    dsn.ok_or_else(|| {
        Cause::Unsupported
            .because(format!("{base} has reached generation {LAST_NUMBER}; rename its generations"))
    })
}

/// Checks that the caller may create a name, if it is a generation's: that pushes others out.
pub fn check_new(archive: &Archive, caller: &Caller, dsn: &Dsn) -> Result<()> {
    let Some((base, number)) = dsn.generation() else { return Ok(()) };
    check_owner(archive, caller, &base)?;
    if members_of(archive, &base)?.first().is_some_and(|newest| newest.number > number) {
        return Err(Cause::NotEligible
            .because(format!("{base} has a later generation already; name {base}(+1)")));
    }
    Ok(())
}

pub fn check_owner(archive: &Archive, caller: &Caller, base: &Dsn) -> Result<()> {
    match group(archive, base)? {
        Some(group) if group.owner != caller.uid && !caller.is_admin() => {
            Err(rights::denied("change another user's generation data group"))
        }
        _ => Ok(()),
    }
}

/// Rolls off the generations beyond a group's limit. Returns their names, and deletes none.
pub fn roll_off(archive: &Archive, base: &Dsn) -> Result<Vec<Dsn>> {
    let Some(group) = group(archive, base)? else { return Ok(Vec::new()) };
    let mut active = members_of(archive, base)?;
    active.retain(|member| !member.rolled_off);
    if active.len() <= group.limit.into() {
        return Ok(Vec::new());
    }
    let surplus = surplus_of(archive, &group, active);
    if surplus.is_empty() {
        return Ok(Vec::new());
    }
    let (surplus, names): (Vec<_>, Vec<_>) = surplus.into_iter().flat_map(Member::versions).unzip();
    records::refresh(archive, &names)?;
    archive.ledger.commit(|tx| {
        names.iter().try_for_each(|name| {
            tx.change_record(name, |record| (record.rolled_off, record.spared) = (true, None))
        })
    })?;
    Ok(surplus)
}

/// The generations that a group past its limit gives up. Where that scratches them, only complete
/// generations push out one that holds data.
fn surplus_of(archive: &Archive, group: &GenerationGroup, mut active: Vec<Member>) -> Vec<Member> {
    let kept = if group.empty { 1 } else { usize::from(group.limit) };
    if !group.scratch {
        return active.split_off(kept);
    }
    let progress: Vec<_> = active.iter().map(|member| member.progress(archive)).collect();
    let complete = |all: &[Progress]| all.iter().filter(|own| **own == Progress::Complete).count();
    let is_full = complete(&progress) > group.limit.into();
    let goes = |index: usize| {
        progress[index] == Progress::Empty || (is_full && complete(&progress[..index]) >= kept)
    };
    let older = active.into_iter().enumerate().skip(kept);
    older.filter(|(index, _)| goes(*index)).map(|(_, member)| member).collect()
}

/// Waits up to a second for the newest generation of a group to be closed.
pub fn wait_until_closed(archive: &Archive, base: &Dsn) {
    // The kernel lets go of the file a moment after it has told the mount of the close.
    let is_open = |all: Vec<Member>| {
        all.first().is_some_and(|newest| newest.progress(archive) == Progress::Open)
    };
    for _ in (0..50).take_while(|_| members_of(archive, base).is_ok_and(is_open)) {
        std::thread::sleep(std::time::Duration::from_millis(20));
    }
}

/// Defines or changes a group, or with no definition forgets it.
pub fn define(
    archive: &Archive,
    caller: &Caller,
    base: &Dsn,
    definition: Option<Gdg>,
) -> Result<()> {
    check_owner(archive, caller, base)?;
    let (key, old) = (base.as_str().as_bytes(), group(archive, base)?);
    let Some(Gdg { limit, scratch, empty }) = definition else {
        resolve(archive, base, 1)?;
        if members_of(archive, base)?.iter().any(|member| !member.rolled_off) {
            return Err(
                Cause::InUse.because(format!("{base} has active generations; SCRATCH them first"))
            );
        }
        return archive.ledger.commit(|tx| Ok(tx.remove::<GenerationGroup>(key)));
    };
    if format!("{base}.G0001V00").parse::<Dsn>().is_err() {
        return Err(Cause::Unsupported.because("the name of a group has at most 35 characters"));
    }
    let _reserved = old.is_none().then(|| super::reserve(archive, base)).transpose()?;
    // A new group takes in the data sets that have its generations' names.
    let pattern = format!("{base}.G%%%%V%%").parse().into_iter().collect::<Vec<_>>();
    for taken in super::list(archive, &Caller::daemon(), &pattern, "", usize::MAX)?
        .iter()
        .filter(|_| old.is_none() && !caller.is_admin())
    {
        let found =
            taken.name.parse().ok().map(|dsn| super::existing(archive, &dsn)).transpose()?;
        if found.is_some_and(|found| found.status.uid != caller.uid) {
            return Err(rights::denied("make a group of another user's data sets"));
        }
    }
    let owner = old.map_or(caller.uid, |old| old.owner);
    archive.ledger.commit(|tx| Ok(tx.put(key, &GenerationGroup { limit, scratch, empty, owner })))
}
