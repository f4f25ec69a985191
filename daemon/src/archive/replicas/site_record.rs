//! The object in a replica's cloud that has the site's id and configuration, and any keys that have been
//! sealed for it. With it, the cloud's address and the key are enough to make the site anew.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;

use arcd_storage::cloud::Cloud;
use arcd_storage::escrow::Seal;
use arcd_storage::{Id, cds, disk};
use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};

use crate::archive::Archive;
use crate::archive::ledger::{LockedUntil, SiteRecord, View};
use crate::archive::ownership::Holder;
use crate::foundation::failure::{Cause, Result};
use crate::foundation::site::{DESCRIPTION_FILE, PARMLIB, exported_keys, read_text_file};

/// An id follows, so that the newest sorts last.
pub const NAME_START: &str = ".arcd-site-";

#[derive(Encode, Decode)]
pub struct Envelope {
    #[n(0)]
    pub site: Id,
    /// The files of keys, each under a passphrase, by label.
    #[n(1)]
    pub sealed_keys: BTreeMap<String, ByteVec>,
    /// The label of the key that the contents are sealed under, if any.
    #[n(2)]
    pub key: Option<String>,
    #[n(3)]
    pub contents: ByteVec,
}

#[derive(Encode, Decode)]
pub struct Contents {
    /// Where the site was.
    #[n(0)]
    pub root: ByteVec,
    /// What it called this cloud.
    #[n(1)]
    pub cloud: String,
    #[n(2)]
    pub description: ByteVec,
    /// The files of its `parmlib/`, by name.
    #[n(3)]
    pub parmlib: BTreeMap<String, ByteVec>,
}

fn contents(archive: &Archive, cloud: &str) -> Result<Contents> {
    let read = |path: &std::path::Path| {
        read_text_file(path).map(ByteVec::from).map_err(|why| Cause::Io.because(format!("{why:#}")))
    };
    let (root, mut parmlib) = (&archive.site.root, BTreeMap::new());
    // One that is being edited must not take the place of one that works.
    crate::foundation::site::Site::load(root)
        .map_err(|why| Cause::NotEligible.because(format!("{why:#}")))?;
    for path in disk::list_directory(&root.join(PARMLIB))?.iter().filter(|path| path.is_file()) {
        parmlib.extend(
            path.file_name()
                .and_then(|name| name.to_str())
                .map(|name| read(path).map(|bytes| (name.to_owned(), bytes)))
                .transpose()?,
        );
    }
    Ok(Contents {
        root: root.as_os_str().as_bytes().to_vec().into(),
        cloud: cloud.into(),
        description: read(&root.join(DESCRIPTION_FILE))?,
        parmlib,
    })
}

/// Writes a new one if anything in it has changed, or with `is_checked` if the last has gone.
pub fn renew(archive: &Archive, name: &str, is_checked: bool) -> Result<()> {
    let (holder, keys) = (Holder::Cloud(name.into()), &archive.media.keys);
    let label = name
        .parse()
        .ok()
        .and_then(|name| archive.media.cloud_key(&name))
        .or_else(|| archive.site.description.keys.default.clone());
    // A rotation keeps the first value, so any copy of the key's file opens it.
    let key = label
        .as_ref()
        .map(|label| keys.generations(label.as_str()))
        .transpose()?
        .map(|mut all| all.swap_remove(0));
    let sealed_keys = exported_keys::sealed(keys)?
        .into_iter()
        .map(|(label, bytes)| (label, bytes.into()))
        .collect();
    let contents = arcd_storage::encode(&contents(archive, name)?).into();
    let mut envelope = Envelope {
        site: archive.site.id,
        sealed_keys,
        key: label.map(|label| label.to_string()),
        contents,
    };
    let hash = blake3::hash(&arcd_storage::encode(&envelope)).as_bytes().to_vec();
    let last = archive.ledger.get::<SiteRecord>(&holder.key())?;
    let is_there = |cloud: &Cloud, last: &SiteRecord| {
        Ok::<_, arcd_storage::Error>(!is_checked || cloud.read_record(&last.name)?.is_some())
    };
    if let Some(last) = last.as_ref().filter(|last| *last.hash == hash)
        && is_there(&*archive.media.cloud(name)?, last)?
    {
        return Ok(());
    }
    if let Some(key) = &key {
        envelope.contents = Seal::Key(key).close(&envelope.contents)?.into();
    }
    let (cloud, record) = (
        super::copying::cloud_of(archive, name)?,
        SiteRecord { name: format!("{NAME_START}{}", Id::generate()), hash: hash.into() },
    );
    cloud.write_record(&record.name, cds::encode_value(&envelope))?;
    archive.ledger.commit(|tx| {
        last.iter().for_each(|last| {
            tx.remove::<LockedUntil>(&super::locks::Object::Record(&last.name).key(&holder));
        });
        Ok(tx.put(&holder.key(), &record))
    })?;
    // One that is locked, or that the credentials cannot delete, does no harm.
    last.filter(|_| cloud.keeping().lock_days.is_none())
        .map(|last| cloud.remove_record(&last.name));
    Ok(())
}
