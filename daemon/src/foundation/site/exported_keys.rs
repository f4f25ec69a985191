//! The files beside a key that say what has been done against its loss.

use std::collections::BTreeMap;
use std::path::PathBuf;

use arcd_storage::disk::{Disk, RealDisk};
use arcd_storage::keyring::Keyring;
use arcd_storage::{Context, Result};

/// It has the fingerprint of the value that was the newest when the key was exported.
fn receipt_path(keys: &Keyring, label: &str) -> PathBuf {
    keys.path_of(label).with_extension("exported")
}

/// It has the key's file under a passphrase.
pub fn sealed_path(keys: &Keyring, label: &str) -> PathBuf {
    keys.path_of(label).with_extension("sealed")
}

fn receipt(keys: &Keyring, label: &str) -> Result<String> {
    Ok(keys
        .generations(label)?
        .last()
        .map(|key| hex::encode(key.fingerprint()))
        .unwrap_or_default())
}

pub fn note_export(keys: &Keyring, label: &str) -> Result<()> {
    (&RealDisk as &dyn Disk)
        .replace_file(&receipt_path(keys, label), receipt(keys, label)?.as_bytes())
}

/// Whether a key can be read, and its newest value has not been exported.
pub fn is_unexported(keys: &Keyring, label: &str) -> bool {
    receipt(keys, label)
        .is_ok_and(|due| std::fs::read_to_string(receipt_path(keys, label)).ok() != Some(due))
}

/// The sealed files of the keys that have one, by label.
pub fn sealed(keys: &Keyring) -> Result<BTreeMap<String, Vec<u8>>> {
    let labels = keys.labels()?.into_iter().filter(|label| sealed_path(keys, label).exists());
    labels
        .map(|label| {
            std::fs::read(sealed_path(keys, &label))
                .doing(|| format!("read the sealed key {label}"))
                .map(|bytes| (label, bytes))
        })
        .collect()
}
