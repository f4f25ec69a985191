//! Turns the names, masks and paths of a request into scopes on primary volumes.

use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use arcd_parmlib::names::{Dsn, Target, Volser};
use arcd_parmlib::request::Selection;

use crate::archive::Archive;
use crate::archive::ledger::{BackupSet, CatalogEntry, View};
use crate::foundation::failure::{Cause, Failure, Result};
use crate::foundation::name::Name;
use crate::foundation::site::Mountable;
use crate::primary::Primary;
use crate::primary::scope::{Exclusions, Reach, Scope, follow_links, name_of_path};
use crate::primary::volumes::Volumes;

pub fn raw(target: &Target) -> Vec<u8> {
    match target {
        Target::Path(path) => path.as_path().as_os_str().as_bytes().to_vec(),
        other => other.to_string().into_bytes(),
    }
}

/// The scopes of a selection, or for each target that has none, the reason.
pub fn resolve<'a>(
    archive: &'a Archive,
    selection: &'a Selection,
) -> impl Iterator<Item = Result<Scope, (&'a Target, Failure)>> + 'a {
    let volumes = archive.volumes();
    let exclude = Exclusions::new(&volumes, &selection.exclude).map(Arc::new);
    selection.targets.iter().flat_map(move |target| {
        let scopes = || {
            let exclude = exclude.clone().map_err(|text| Cause::Unsupported.because(text))?;
            let named = match target {
                Target::Path(path) => Some(follow_links(&volumes, path.as_path())),
                _ => None,
            };
            let scopes =
                places(archive, &volumes, selection, target)?.into_iter().map(|(name, reach)| {
                    let volume = Arc::clone(volumes.primary(&name.volser)?);
                    let way_in =
                        named.as_ref().and_then(|named| volume.root.strip_prefix(named).ok());
                    let way_in = way_in
                        .map(|way| way.as_os_str().as_bytes().to_vec())
                        .filter(|way| !way.is_empty());
                    Ok(Scope {
                        way_in,
                        volume,
                        name,
                        reach,
                        by_name: named.is_none(),
                        named: named.clone(),
                        exclude: Arc::clone(&exclude),
                        verbose: selection.verbose,
                    })
                });
            scopes.collect::<Result<Vec<_>>>()
        };
        match scopes() {
            Ok(scopes) => {
                let wanted = |scope: &Scope| {
                    (!matches!(scope.reach, Reach::One) && scope.way_in.is_none())
                        || scope.covers(&scope.name)
                };
                scopes.into_iter().filter(wanted).map(Ok).collect()
            }
            Err(failure) => vec![Err((target, failure))],
        }
    })
}

fn places(
    archive: &Archive,
    volumes: &Volumes,
    selection: &Selection,
    target: &Target,
) -> Result<Vec<(Name, Reach)>> {
    let only = selection.volume.as_ref().map(|volser| volumes.primary(volser)).transpose()?;
    let allowed = |volume: &Primary| only.is_none_or(|only| only.volser == volume.volser);
    let catalogs: Vec<_> =
        volumes.primary.values().filter(|v| v.holds_data_sets && allowed(v)).collect();
    Ok(match target {
        Target::Name(dsn) => vec![(locate(archive, &catalogs, dsn)?, Reach::One)],
        Target::Generation(base, relative) => {
            vec![(
                locate(
                    archive,
                    &catalogs,
                    &crate::archive::catalog::generations::resolve(archive, base, *relative)?,
                )?,
                Reach::One,
            )]
        }
        Target::Mask(mask) => {
            catalogs.iter().map(|v| (Name::root(&v.volser), Reach::Mask(mask.clone()))).collect()
        }
        Target::Path(path)
            if path.as_path().parent().is_some_and(|parent| {
                volumes.mounts.get(&Mountable::Catalog).is_some_and(|at| at == parent)
            }) =>
        {
            let dsn = Dsn::of_file(path.as_path().file_name().unwrap_or_default().as_bytes());
            let dsn = dsn.ok_or_else(|| Cause::NotFound.because("it is no data set name"))?;
            vec![(locate(archive, &catalogs, &dsn)?, Reach::One)]
        }
        Target::Path(path) => {
            let name = name_of_path(volumes, path.as_path())?;
            let volume = volumes.primary(&name.volser)?;
            if !allowed(volume) {
                return Err(Cause::NotFound.because(format!("it is on volume {}", name.volser)));
            }
            if volume.is_private(&name.path) {
                return Err(Cause::NotEligible.because("it belongs to arcd itself"));
            }
            if volume.holds_data_sets && !name.parent_path().is_empty() {
                let text =
                    "it is a member of a partitioned data set, which moves as a unit; name that";
                return Err(Cause::NotEligible.because(text));
            }
            if !selection.recurse {
                return Ok(vec![(name, Reach::One)]);
            }
            let tree = volume.path_of(&name);
            let nested = volumes
                .within(&tree)
                .filter(|inner| inner.volser != volume.volser && allowed(inner));
            let nested = nested.map(|inner| Name::root(&inner.volser));
            std::iter::once(name).chain(nested).map(|name| (name, Reach::Tree)).collect()
        }
    })
}

/// Finds a data set: where the catalog says if it is there, else on the one volume that has it,
/// else where it was when arcd last copied it.
pub fn locate(archive: &Archive, volumes: &[&Arc<Primary>], dsn: &Dsn) -> Result<Name> {
    let on = |volser: &Volser| Name::root(volser).child(dsn.as_str().as_bytes());
    let entry: Option<CatalogEntry> = archive.ledger.get(dsn.as_str().as_bytes())?;
    let cataloged =
        volumes.iter().find(|v| entry.as_ref().is_some_and(|e| e.volser == v.volser.as_str()));
    let has =
        |volume: &Primary| volume.open()?.look_up(dsn.as_str().as_bytes()).map(|s| s.is_some());
    if let Some(volume) = cataloged.filter(|volume| has(volume).unwrap_or(true)) {
        return Ok(on(&volume.volser));
    }
    let holders: Vec<_> = volumes.iter().filter(|volume| has(volume).unwrap_or(false)).collect();
    match (&holders[..], cataloged) {
        (&[one], _) | ([], Some(one)) => return Ok(on(&one.volser)),
        ([first, second, ..], _) => {
            let text = format!(
                "it is on both {} and {}; name one by its path",
                first.volser, second.volser
            );
            return Err(Cause::NotEligible.because(text));
        }
        ([], None) => {}
    }
    for name in volumes.iter().map(|volume| on(&volume.volser)) {
        if archive.ledger.get::<BackupSet>(&name.key())?.is_some()
            || !archive.ledger.migrations(&name)?.is_empty()
        {
            return Ok(name);
        }
    }
    Err(volumes.iter().find_map(|volume| volume.open().err()).unwrap_or_else(|| {
        Cause::NotFound
            .because("no datasets volume has a data set of that name; a path starts with / or ./")
    }))
}
