//! Chooses the primary volume of a data set that is allocated, recalled or changes its class.

use std::sync::Arc;

use arcd_parmlib::config::Config;
use arcd_parmlib::names::Volser;
use arcd_parmlib::sms::GroupStatus;

use crate::archive::Archive;
use crate::archive::assessment::{self, Assessor};
use crate::archive::exits::{self, Verdict};
use crate::archive::ledger::Migration;
use crate::foundation::failure::{Cause, Failure, Result};
use crate::foundation::name::Name;
use crate::foundation::policy::Classes;
use crate::foundation::site::exits::Exit;
use crate::primary::Primary;

pub fn no_catalog() -> Failure {
    Cause::NoVolume.because("arcd.toml has no volume of kind \"datasets\"")
}

/// The online volume with room for `bytes` that ranks lowest, and of those the one with most room.
fn best<R: Ord>(
    archive: &Archive,
    bytes: u64,
    rank: impl Fn(&Volser, u8) -> Option<R>,
) -> Option<Arc<Primary>> {
    let ranked = super::volumes(archive).into_iter().filter_map(|volume| {
        rank(&volume.volser, 0)?;
        let mut space = assessment::space(&volume).ok()?;
        space.free_bytes = space.free_bytes.checked_sub(bytes)?;
        Some((
            (rank(&volume.volser, space.percent_used())?, std::cmp::Reverse(space.free_bytes)),
            volume,
        ))
    });
    ranked.min_by(|a, b| a.0.cmp(&b.0)).map(|(_, volume)| volume)
}

/// The emptiest other volume of the storage group of `own`, or if that has none, of no group.
pub fn elsewhere(archive: &Archive, config: &Config, own: &Volser, bytes: u64) -> Result<Volser> {
    let group_of = |volser| config.sms.group_of(volser).map(|(name, _)| name);
    let rank = |volser: &Volser, _| {
        (volser != own && config.sms.group_of(volser).map(|(name, _)| name) == group_of(own))
            .then_some(())
    };
    let chosen = best(archive, bytes, rank).map(|volume| volume.volser.clone());
    chosen.ok_or_else(|| {
        Cause::NoVolume
            .because(format!("no other datasets volume of {own}'s storage group has room for it"))
    })
}

/// A volume of `groups`, which are joined by commas. One that stays within its high threshold goes
/// first, then one of an overflow group, then any.
pub fn in_groups(
    archive: &Archive,
    config: &Config,
    classes: &Classes,
    groups: &str,
    wanted: Option<&Volser>,
    bytes: u64,
) -> Result<Arc<Primary>> {
    let class = config.sms.storage_class(&classes[1]).cloned().unwrap_or_default();
    let bound = wanted.filter(|_| class.guaranteed_space);
    let rank = |volser: &Volser, percent: u8| {
        let (name, group) = config.sms.group_of(volser)?;
        let position = groups.split(',').position(|listed| listed == name.as_str())?;
        let fits =
            u32::from(percent) <= group.high_threshold.0 && group.status == GroupStatus::Enable;
        (group.status != GroupStatus::Disable && bound.is_none_or(|only| only == volser))
            .then_some((!fits, group.overflow, if class.multi_tiered { position } else { 0 }))
    };
    best(archive, bytes, rank).ok_or_else(|| {
        Cause::NoVolume.because(match bound {
            Some(volser) => {
                format!("{volser} is not an enabled volume of {groups} with room for it")
            }
            None => format!("no enabled datasets volume of {groups} has room for it"),
        })
    })
}

/// A volume for a data set without a storage class: one outside the groups, if there is one.
pub fn unmanaged(
    archive: &Archive,
    config: &Config,
    wanted: Option<&Volser>,
    bytes: u64,
) -> Result<Arc<Primary>> {
    let rank = |volser: &Volser, _| {
        let group = config.sms.group_of(volser);
        let disabled = group.is_some_and(|(_, group)| group.status == GroupStatus::Disable);
        (wanted.is_none_or(|only| only == volser) && !disabled).then_some(group.is_some())
    };
    best(archive, bytes, rank).ok_or_else(|| match wanted {
        _ if super::volumes(archive).is_empty() => no_catalog(),
        Some(volser) => Cause::NoVolume
            .because(format!("{volser} is not an online datasets volume with room for it")),
        None => Cause::NoVolume.because("no online datasets volume has room for it"),
    })
}

/// The volume to which a data set with these classes must move, if its own is in none of `groups`.
pub fn regrouped(
    archive: &Archive,
    assessor: &Assessor<'_>,
    classes: &Classes,
    groups: &str,
    bytes: u64,
) -> Option<Volser> {
    let own = assessor
        .book
        .group
        .is_some_and(|(own, _)| groups.split(',').any(|listed| listed == own.as_str()));
    if own || groups.is_empty() || !assessor.volume.holds_data_sets {
        return None;
    }
    Some(
        in_groups(archive, assessor.book.config, classes, groups, None, bytes).ok()?.volser.clone(),
    )
}

/// Where a data set that is recalled by name goes, if not to its own volume: as the RD exit says,
/// or the routines, or a pool, or NOAUTORECALL. It also records the classes that it then has.
pub fn for_recall(
    archive: &Archive,
    name: &Name,
    migration: &Migration,
    unmanaged: bool,
) -> Result<Option<Volser>> {
    let (config, volumes, bytes) = (archive.config(), archive.volumes(), migration.copy.size);
    match exits::about(archive, Exit::Recall, name, bytes, None) {
        Verdict::Veto => return Err(Cause::NotEligible.because("the RD exit forbids it")),
        Verdict::Volume(volser) => return Ok(Some(volser)),
        Verdict::Allow => {}
    }
    let assessor = Assessor::new(archive, &config, volumes.primary(&name.volser)?);
    let assessed = assessor.migrated(name, migration)?;
    let reconsidered = match (unmanaged, config.sms.routines.is_empty()) {
        (true, _) => {
            Some(([assessed.rules.classes[0].clone(), String::new(), String::new()], String::new()))
        }
        (false, true) => None,
        (false, false) => assessor.reconsider(name, &assessed, "RECALL"),
    };
    if let Some((classes, groups)) = reconsidered {
        let volser = regrouped(archive, &assessor, &classes, &groups, bytes);
        if classes != assessed.rules.classes || unmanaged {
            super::records::refresh(archive, std::slice::from_ref(name))?;
            archive.ledger.update(|tx| {
                tx.change_record(name, |record| {
                    (record.classes, record.reclassed) = (Some(classes), Some(assessor.today));
                })
            })?;
        }
        if !groups.is_empty() {
            return Ok(volser);
        }
    }
    if assessed.rules.is_managed() && !unmanaged {
        return Ok(None);
    }
    let first = name.path.split(|&byte| byte == b'.').next().unwrap_or_default();
    let pools = || config.pools.iter();
    let pool =
        pools().find(|pool| !pool.by_volume && pool.name.as_bytes().eq_ignore_ascii_case(first));
    let pool =
        pool.or_else(|| pools().find(|pool| pool.by_volume && pool.volumes.contains(&name.volser)));
    let takes_recalls = |volser: &Volser| {
        config.primary_role(volser).is_none_or(|role| role.auto_recall)
            && config.sms.group_of(volser).is_none()
    };
    if pool.is_none() && takes_recalls(&name.volser) {
        return Ok(None);
    }
    let suits = |volser: &Volser| {
        pool.map_or_else(|| takes_recalls(volser), |pool| pool.volumes.contains(volser))
    };
    Ok(best(archive, bytes, |volser, _| suits(volser).then_some(()))
        .map(|volume| volume.volser.clone()))
}
