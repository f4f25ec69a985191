//! Fits the `arcd.toml` of a lost site to the machine on which it is made anew, and makes its directories.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use arcd_parmlib::names::Volser;
use arcd_storage::Id;
use arcd_storage::dasd::Label;
use arcd_storage::disk::{self, RealDisk};
use toml::{Table, Value};

use crate::archive::replicas::site_record::Contents;
use crate::foundation::site::resolve;
use crate::primary::dir::shown;

/// These need a database, certificates or tokens, which no replica has.
const NEVER_KEPT: [&str; 5] = ["plex", "tls", "grpc", "rest", "web"];
/// Through these, a drill could act in the live site's name.
const NOT_IN_A_DRILL: [&str; 7] =
    ["replicas", "scrub", "mounts", "metrics", "exits", "notify", "rules"];
const OF_THE_ADDRESS: [&str; 5] = ["url", "endpoints", "region", "credentials", "profile"];

#[derive(Default)]
pub struct Adapted {
    pub text: String,
    /// The primary volumes that are new and empty.
    pub lost: Vec<Volser>,
    pub notes: Vec<String>,
}

fn table_at<'t>(table: &'t mut Table, key: &str) -> Result<&'t mut Table> {
    table
        .entry(key)
        .or_insert_with(|| Table::new().into())
        .as_table_mut()
        .with_context(|| format!("`{key}` in the old arcd.toml is no table"))
}

fn is_within(path: &Path, root: &Path) -> bool {
    path.starts_with(root) && !path.components().any(|part| part.as_os_str() == "..")
}

fn is_vacant(path: &Path) -> bool {
    !path.exists()
        || disk::list_directory(path)
            .is_ok_and(|all| all.iter().all(|entry| entry.ends_with("lost+found")))
}

struct Machine<'a> {
    root: &'a Path,
    site: Id,
    is_drill: bool,
    adapted: Adapted,
}

impl Machine<'_> {
    fn volume(&mut self, volser: &Volser, volume: &mut Table) -> Result<()> {
        let is_owned = volume
            .get("kind")
            .and_then(Value::as_str)
            .is_some_and(|kind| kind.eq_ignore_ascii_case("owned"));
        let mut path = resolve(
            &self
                .root
                .join(volume.get("path").and_then(Value::as_str).context("a volume has no path")?),
        );
        let label = Label::new(volser.as_str(), self.site);
        let (is_inside, has_survived) =
            (is_within(&path, self.root), label.expect_at(&path).is_ok());
        if self.is_drill {
            volume
                .retain(|key, _| !["before_backup", "after_backup", "backup_from"].contains(&key));
        }
        if volume.remove("read_only").is_some_and(|flag| flag.as_bool() == Some(true))
            && !is_vacant(&path)
        {
            volume.insert("read_only".into(), true.into());
            return Ok(self.adapted.notes.push(format!("{volser} is read-only, and is offline until `arcd label` says that {} is still it.", shown(&path))));
        }
        // A drill reads the replica, and not the live site's disks.
        if has_survived && !(self.is_drill && is_owned && !is_inside) {
            // An attempt that was cut short has left one that is only labelled.
            let is_empty = disk::list_directory(&path)?.iter().all(|entry| {
                entry.ends_with("lost+found") || entry.ends_with(arcd_storage::dasd::LABEL_FILE)
            });
            return Ok(self.adapted.lost.extend(
                (!is_owned && is_empty && (is_inside || !self.is_drill)).then(|| volser.clone()),
            ));
        }
        if !is_inside
            && (self.is_drill
                || is_owned
                || !is_vacant(&path)
                || std::fs::create_dir_all(&path).is_err())
        {
            let within = PathBuf::from("volumes").join(volser.as_str());
            self.adapted.notes.push(format!(
                "{volser} was {}, and is now {}.",
                shown(&path),
                shown(&self.root.join(&within))
            ));
            volume.insert("path".into(), within.to_string_lossy().into_owned().into());
            path = self.root.join(within);
        }
        std::fs::create_dir_all(if is_owned { path.parent().unwrap_or(self.root) } else { &path })
            .with_context(|| format!("cannot create {}", shown(&path)))?;
        is_owned.then(|| disk::create_private_directory(&path)).transpose()?;
        self.adapted.lost.extend((!is_owned).then(|| volser.clone()));
        Ok(label.write(&RealDisk, &path)?)
    }

    fn clouds(&self, all: &mut Table, own: &str, address: Table) -> Result<()> {
        let own_key = all
            .keys()
            .find(|name| name.eq_ignore_ascii_case(own))
            .cloned()
            .unwrap_or_else(|| own.into());
        let (cloud, is_directory) =
            (table_at(all, &own_key)?, !address.contains_key("credentials"));
        cloud.retain(|key, _| {
            !(OF_THE_ADDRESS.contains(&key)
                || (is_directory && ["lock_days", "storage_class"].contains(&key)))
        });
        cloud.extend(address);
        for (_, cloud) in all.iter_mut().filter(|(name, _)| **name != own_key) {
            let path = cloud
                .get("url")
                .and_then(Value::as_str)
                .and_then(|url| url.strip_prefix("file://"))
                .map(|path| resolve(&self.root.join(path)));
            match path.filter(|path| is_within(path, self.root)) {
                Some(path) => disk::create_private_directory(&path)?,
                None if self.is_drill => *cloud = Table::new().into(),
                None => {}
            }
        }
        Ok(all.retain(|_, cloud| cloud.as_table().is_none_or(|cloud| !cloud.is_empty())))
    }
}

/// `address` says how the replica's cloud is reached now.
pub fn adapt(
    root: &Path,
    site: Id,
    contents: &Contents,
    address: Table,
    is_drill: bool,
) -> Result<Adapted> {
    let mut table: Table = arcd_parmlib::encoding::lines(&contents.description)
        .join("\n")
        .parse()
        .context("the old arcd.toml cannot be read")?;
    let mut machine = Machine { root, site, is_drill, adapted: Adapted::default() };
    let dropped: Vec<_> =
        NEVER_KEPT.into_iter().filter(|key| table.remove(*key).is_some()).collect();
    machine.adapted.notes.extend((!dropped.is_empty()).then(|| {
        format!(
            "[{}] of the old arcd.toml, which is now arcd.toml.lost, must be set up again.",
            dropped.join("], [")
        )
    }));
    for (volser, volume) in table_at(&mut table, "volumes")? {
        machine.volume(&volser.parse()?, volume.as_table_mut().context("a volume is no table")?)?;
    }
    for (name, replica) in table_at(&mut table, "replicas")?
        .iter_mut()
        .filter(|(name, _)| name.eq_ignore_ascii_case(&contents.cloud))
    {
        if let Some(replica) = replica.as_table_mut().filter(|replica| replica.contains_key("path"))
        {
            replica.remove("path");
            replica.insert("cloud".into(), name.clone().into());
        }
    }
    machine.clouds(table_at(&mut table, "clouds")?, &contents.cloud, address)?;
    table_at(&mut table, "keys")?.remove("path");
    let tape = table_at(&mut table, "tape")?;
    if is_drill
        || !tape.get("path").and_then(Value::as_str).is_some_and(|path| root.join(path).is_dir())
    {
        tape.remove("path");
        disk::create_private_directory(&root.join("tape"))?;
    }
    if is_drill {
        table.retain(|key, _| !NOT_IN_A_DRILL.contains(&key));
        table.insert("drill".into(), true.into());
    }
    Ok(Adapted {
        text: format!("# Made by `arcd rebuild --from`, from what is now arcd.toml.lost.\n{table}"),
        ..machine.adapted
    })
}
