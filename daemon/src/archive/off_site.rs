//! Finds the migrated data that would be lost with the site, though dumps go elsewhere. A dump holds
//! markers, and not the data behind them.

use std::collections::{BTreeSet, HashMap, HashSet};

use arcd_parmlib::names::Volser;
use arcd_parmlib::request::BackupTarget;
use arcd_storage::medium::Placement;

use crate::archive::Archive;
use crate::archive::ledger::{Container, Migration, Tier, View};
use crate::archive::ownership::{Address, Holder};
use crate::foundation::failure::Result;
use crate::foundation::name::Name;
use crate::foundation::policy::Rulebook;
use crate::foundation::sizes::size_text;

/// The media that lie in the site's own directory.
fn inside(archive: &Archive) -> BTreeSet<Holder> {
    let is_inside = |address: &Address| matches!(address, Address::Directory(path) if path.starts_with(&archive.site.root));
    Holder::all_of(&archive.site)
        .into_iter()
        .filter(|(_, address)| is_inside(address))
        .filter(|(holder, _)| *holder != Holder::Tapes || archive.site.tape_devices().is_none())
        .map(|(holder, _)| holder)
        .collect()
}

/// Says how much migrated data of one volume, or of all, has its only copy inside the site, if a dump
/// class leads elsewhere. Level 1 counts only for all volumes, since its own dump may come next.
pub fn warning(archive: &Archive, only: Option<&Volser>) -> Result<Option<String>> {
    let (config, inside) = (archive.config(), inside(archive));
    let leaves_site = |class: &str| {
        let target = config.dump_classes.get(class).and_then(|class| class.target.as_ref());
        matches!(target, Some(BackupTarget::Cloud(name)) if !inside.contains(&Holder::Cloud(name.to_string())))
    };
    if !config.dump_classes.keys().any(|class| leaves_site(class.as_str())) {
        return Ok(None);
    }
    let dumps = archive.ledger.images(|image| leaves_site(&image.class))?;
    let mut dumped: HashSet<_> = dumps.into_iter().map(|image| image.subject).collect();
    let is_dumped_nightly = |volser: &&Volser| {
        let classes = Rulebook::new(&config, volser, None).dump_classes();
        classes.is_some_and(|all| {
            all.is_empty() || all.iter().any(|class| leaves_site(class.as_str()))
        })
    };
    dumped.extend(config.volumes.keys().filter(is_dumped_nightly).map(Volser::to_string));

    // Each container inside the site, and whether a dump takes it elsewhere.
    let mut containers = HashMap::new();
    for container in archive.ledger.scan::<Container>(&[]).values() {
        let container = container?;
        let is_dumped = matches!(&container.placement, Placement::Dasd { volser } if only.is_some() || dumped.contains(volser));
        let twins = super::replicas::twins_of(&archive.ledger, container.id())?;
        if twins
            .iter()
            .map(|twin| &twin.placement)
            .chain([&container.placement])
            .all(|own| inside.contains(&Holder::of(own)))
        {
            containers.insert(container.id(), is_dumped && container.tier == Tier::Ml1);
        }
    }
    let (mut count, mut bytes) = (0u64, 0);
    let prefix = only.map(|volser| Name::root(volser).tree_key()).unwrap_or_default();
    for row in archive.ledger.scan::<Migration>(&prefix).named() {
        let (name, migration) = row?;
        let copy = &migration.copy;
        if !migration.is_current() || containers.get(&copy.container) != Some(&false) {
            continue;
        }
        let newest = archive.ledger.backup_set(&name)?.newest.map(|newest| newest.copy);
        if newest.is_none_or(|saved| {
            saved.digest != copy.digest || containers.contains_key(&saved.container)
        }) {
            (count, bytes) = (count + 1, bytes + copy.size);
        }
    }
    Ok((count > 0).then(|| {
        format!(
            "{count} migrated data set(s), {}, would be lost with the site: their copies lie inside it, and a dump \
             holds only their markers; move them to a cloud, or keep them on a level 1 volume that is dumped too",
            size_text(bytes)
        )
    }))
}
