//! `arcd export-keys`, which guards a site's keys against the loss of the site.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use arcd_storage::disk::{self, Disk, RealDisk};
use arcd_storage::escrow::Seal;
use arcd_storage::keyring::Keyring;

use crate::foundation::site::{Site, exported_keys, read_text_file, resolve};
use crate::primary::dir::shown;

const LEAST_PASSPHRASE_BYTES: usize = 12;

/// The first line of a file.
pub(crate) fn read_passphrase(file: &Path) -> Result<Vec<u8>> {
    Ok(arcd_parmlib::encoding::lines(&read_text_file(file)?)
        .first()
        .map(|line| line.as_bytes().to_vec())
        .unwrap_or_default())
}

/// Copies every key's file to a directory, or seals it for the replicas under the passphrase in a file,
/// or both. Returns what is to be said.
///
/// # Errors
/// If the site has no key, or the copy would not outlast the site or would replace another key.
pub fn export_keys(
    site: &Path,
    to: Option<&Path>,
    passphrase_file: Option<&Path>,
) -> Result<Vec<String>> {
    let (site, disk): (_, Arc<dyn Disk>) = (Site::load(site)?, Arc::new(RealDisk));
    let (keys, mut notes) = (Keyring::new(site.key_directory(), Arc::clone(&disk)), Vec::new());
    let (labels, passphrase) = (keys.labels()?, passphrase_file.map(read_passphrase).transpose()?);
    ensure!(!labels.is_empty(), "the site has no key");
    ensure!(to.is_some() || passphrase.is_some(), "give --to or --passphrase-file");
    if let Some(passphrase) = &passphrase {
        ensure!(
            passphrase.len() >= LEAST_PASSPHRASE_BYTES,
            "a passphrase has at least {LEAST_PASSPHRASE_BYTES} characters, on the file's first line"
        );
        ensure!(
            site.description.replicas.values().any(|replica| replica.cloud.is_some()),
            "sealed keys go to the replicas that have a `cloud` or a `path`, and arcd.toml has none"
        );
    }
    let to = to.map(|to| std::path::absolute(to).map(|to| resolve(&to))).transpose()?;
    if let Some(to) = &to {
        ensure!(
            !to.starts_with(&site.root) && !site.keeps(to),
            "{} belongs to the site, and would be lost with it or lie beside the data",
            shown(to)
        );
        disk::create_private_directory(to)?;
    }
    for label in &labels {
        let values = keys.generations(label)?;
        let file = std::fs::read(keys.path_of(label))
            .with_context(|| format!("cannot read key {label}"))?;
        if let Some(to) = &to {
            let copies = Keyring::new(to.clone(), Arc::clone(&disk));
            let is_earlier = || {
                copies.generations(label).is_ok_and(|old| {
                    old.iter().all(|old| values.iter().any(|own| own.bytes() == old.bytes()))
                })
            };
            if copies.path_of(label).exists() && !is_earlier() {
                bail!("{} is another key; choose another directory", shown(&copies.path_of(label)));
            }
            disk.replace_file(&copies.path_of(label), &file)?;
            notes.push(format!("Key {label} is copied to {}.", shown(&copies.path_of(label))));
        }
        if let Some(passphrase) = &passphrase {
            disk.replace_file(
                &exported_keys::sealed_path(&keys, label),
                &Seal::Passphrase(passphrase).close(&file)?,
            )?;
            notes.push(format!(
                "Key {label} is sealed. It is in the replicas once `hsend replicate` has returned."
            ));
        }
        exported_keys::note_export(&keys, label)?;
    }
    Ok(notes)
}
