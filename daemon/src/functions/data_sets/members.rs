//! Lists, renames and deletes the members of a partitioned data set.

use std::sync::Arc;

use arcd_parmlib::names::{Dsn, MemberName};
use arcd_storage::Context;
use arcd_storage::container::FileKind;
use rustix::fs::{AtFlags, RenameFlags};

use super::statistics::{self, Statistics};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::rights::{self, Acting, Caller, READ, SEARCH};
use crate::functions::data_sets::transfer;
use crate::primary::dir::Dir;
use crate::queue::hsm::Hsm;

fn open(hsm: &Arc<Hsm>, caller: &Caller, dsn: &Dsn) -> Result<Arc<Dir>> {
    let (found, _) = transfer::resident(hsm, caller, dsn)?;
    if !found.status.is(FileKind::Directory) {
        return Err(
            Cause::Unsupported.because(format!("{dsn} is not partitioned, and so has no members"))
        );
    }
    let dir = found.dir.child(found.leaf())?;
    if caller.may(READ | SEARCH, &dir.permissions) {
        Ok(dir)
    } else {
        Err(rights::denied("read it"))
    }
}

/// The files that have a member's name, in order.
pub fn list(hsm: &Arc<Hsm>, caller: &Caller, dsn: &Dsn) -> Result<Vec<MemberName>> {
    let member = |leaf: &Vec<u8>| {
        std::str::from_utf8(leaf)
            .ok()?
            .parse()
            .ok()
            .filter(|name: &MemberName| name.as_str().as_bytes() == leaf)
    };
    Ok(open(hsm, caller, dsn)?.list_all()?.iter().filter_map(member).collect())
}

pub struct Member {
    pub name: String,
    pub size_bytes: u64,
    pub alias_of: Option<String>,
    pub statistics: Option<Statistics>,
}

/// Every regular file of a library, in order, even one whose name is no member's.
pub fn describe(hsm: &Arc<Hsm>, caller: &Caller, dsn: &Dsn) -> Result<Vec<Member>> {
    let dir = open(hsm, caller, dsn)?;
    let member = |leaf: Vec<u8>| {
        let status = dir.look_up(&leaf).ok()?.filter(|status| {
            status.is(FileKind::Regular) && !leaf.starts_with(crate::primary::OWN_PREFIX)
        })?;
        let xattr = |name| {
            Acting::as_caller(caller).ok()?.run(|| Ok(dir.handle(&leaf).xattr(name)?)).ok()?
        };
        Some(Member {
            name: String::from_utf8_lossy(&leaf).into(),
            size_bytes: status.size,
            alias_of: xattr(statistics::ALIAS).map(|main| String::from_utf8_lossy(&main).into()),
            statistics: xattr(statistics::USER_DATA).and_then(|data| Statistics::of(&data)),
        })
    };
    Ok(dir.list_all()?.into_iter().filter_map(member).collect())
}

/// Gives a member a name that is free, or with none deletes it.
pub fn rename(
    hsm: &Arc<Hsm>,
    caller: &Caller,
    dsn: &Dsn,
    member: &MemberName,
    to: Option<&MemberName>,
) -> Result<()> {
    let dir = open(hsm, caller, dsn)?;
    let from = dir.at(member.as_str().as_bytes());
    Acting::as_caller(caller)?.run(|| {
        Ok(match to {
            Some(to) => hsm
                .disk
                .rename(from, dir.at(to.as_str().as_bytes()), RenameFlags::NOREPLACE)
                .doing(|| format!("rename {member}")),
            None => hsm.disk.unlink(from, AtFlags::empty()).doing(|| format!("delete {member}")),
        }?)
    })?;
    dir.sync(&*hsm.disk)
}
