//! `arcd claim` and `arcd fork`, which settle what a copied site is.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use arcd_storage::Id;
use arcd_storage::dasd::Label;
use arcd_storage::disk::{self, Disk};

use crate::archive::images::pool_trees;
use crate::archive::ledger::{Ledger, SiteId, SiteRecord, Twin, View};
use crate::archive::ownership::{Address, Holder, Home, Standing, claims};
use crate::foundation::site::{DESCRIPTION_FILE, Site};
use crate::primary::dir::shown;
use crate::programs::run::{self, Options};
use crate::programs::startup;

fn stopped(options: &Options) -> Result<(Site, std::fs::File)> {
    let site = Site::load(&options.site)?;
    ensure!(
        site.description.plex.is_none(),
        "a plex is not told from a copy of it, so this is for a single host"
    );
    let lock = run::lock(&site.root)?;
    Ok((site, lock))
}

/// Makes a site that has been moved or put back the owner of its media. Returns what is to be said.
///
/// # Errors
/// If a daemon is running on the site or on its original, or a medium is out of reach.
pub fn claim(options: Options) -> Result<Vec<String>> {
    let (site, _lock) = stopped(&options)?;
    let original = Standing::of(&site).original;
    let _original_lock = original.as_deref().map(run::lock).transpose()?;
    Home::of(&site).write(&site)?;
    let store = run::store_of(&site, &options, None, &|| true)?;
    let (hsm, _) = startup::assemble(site, store, options)?;
    // Claims that are later than the records must not be hidden before their containers are taken in.
    let claimed = (claims::holders(&hsm, true).iter())
        .try_for_each(|holder| claims::verify(&hsm, holder).map(drop))
        .and_then(|()| crate::archive::ownership::doubts(&hsm))
        .and_then(|doubts| {
            if doubts.is_empty() {
                claims::overtake(&hsm, true).map(|()| doubts)
            } else {
                Ok(doubts)
            }
        });
    hsm.ledger.store().close()?;
    let mut notes =
        vec![format!("{} is now the only owner of its volumes and media.", shown(&hsm.site.root))];
    notes.extend(original.map(|original| format!("Do not start {} again.", shown(&original))));
    notes.extend(claimed?.into_iter().map(|doubt| format!("But {doubt}.")));
    Ok(notes)
}

/// Makes a copy of a site a site of its own, with a new id. Returns what is to be said.
///
/// # Errors
/// If a daemon is running on it, or it shares a directory with its original.
pub fn fork(options: &Options) -> Result<Vec<String>> {
    let (mut site, _lock) = stopped(options)?;
    let ledger = Ledger::new(run::store_of(&site, options, None, &|| true)?);
    let recorded = ledger.get(&[])?.map_or(site.id, |SiteId(id)| id);
    ensure!(site.is_own(recorded), "the control data sets are those of another site, {recorded}");
    // The id is changed first and recorded last, so that a fork that is cut short can be given again.
    if recorded == site.id {
        let shared = Standing::of(&site).shared;
        ensure!(
            site.tape_devices().is_none(),
            "a site with real tape drives cannot be forked, since both would own the same cartridges"
        );
        for (holder, address) in Holder::all_of(&site) {
            let Address::Directory(path) = address else { continue };
            ensure!(
                !shared.contains(&holder),
                "{holder} is the original's too; copy {}, give the copy's path in arcd.toml, and repeat this",
                shown(&path)
            );
        }
        for (name, replica) in &site.description.replicas {
            let is_shared = replica
                .cloud
                .as_ref()
                .is_some_and(|cloud| shared.contains(&Holder::Cloud(cloud.to_string())));
            ensure!(
                !is_shared,
                "replica {name} is the original's too; take it out of arcd.toml, or give its cloud another url, and repeat this"
            );
        }
        // What the original has in a bucket is no replica of this site's, and is never removed by it.
        ledger.update(|tx| {
            for row in ledger.scan::<Twin>(&[]) {
                let (key, twin) = row?;
                shared.contains(&Holder::of(&twin.placement)).then(|| tx.remove::<Twin>(&key));
            }
            Ok(shared.iter().for_each(|holder| tx.remove::<SiteRecord>(&holder.key())))
        })?;
        ledger.commit(|tx| Ok(tx.put(&[], &SiteId(recorded))))?;
        give_new_id(&site, &*options.disk)?;
        site = Site::load(&site.root)?;
    }
    let mut notes = vec![format!("{} is now the site {}.", shown(&site.root), site.id)];
    for (holder, address) in Holder::all_of(&site) {
        match address {
            Address::Directory(path) => {
                let trees = disk::list_directory(&path.join(pool_trees::POOLS)).unwrap_or_default();
                trees.iter().chain([&path]).try_for_each(|path| relabel(&options.disk, path, recorded, site.id))?;
            }
            Address::Bucket(_) => notes.push(format!(
                "What {holder} holds so far stays the original's, which may delete it; FREEVOL CLOUD copies it."
            )),
        }
    }
    Home::of(&site).write(&site)?;
    ledger.commit(|tx| Ok(tx.put(&[], &SiteId(site.id))))?;
    ledger.store().close()?;
    Ok(notes)
}

fn give_new_id(site: &Site, disk: &dyn Disk) -> Result<()> {
    let (path, old) = (site.root.join(DESCRIPTION_FILE), site.id.to_string());
    let text =
        std::fs::read_to_string(&path).with_context(|| format!("cannot read {}", shown(&path)))?;
    let sets =
        |line: &str, key: &str| line.split_once('=').is_some_and(|(name, _)| name.trim() == key);
    let earlier: Vec<_> = site.copied_from.iter().map(Id::to_string).chain([old]).collect();
    let mut lines: Vec<_> =
        text.lines().filter(|line| !sets(line, "copied_from")).map(String::from).collect();
    let own = lines
        .iter_mut()
        .find(|line| sets(line, "site"))
        .context("arcd.toml has no line that sets `site`")?;
    *own = format!("site = \"{}\"\ncopied_from = {earlier:?}", Id::generate());
    // A link is replaced and not followed, since it may lead to the original's file.
    Ok(disk.replace_file(&path, (lines.join("\n") + "\n").as_bytes())?)
}

fn relabel(disk: &Arc<dyn Disk>, directory: &Path, old: Id, new: Id) -> Result<()> {
    let label = Label::read(directory)?.filter(|label| label.site == old.to_string());
    Ok(label.map_or(Ok(()), |label| Label::new(&label.volser, new).write(&**disk, directory))?)
}
