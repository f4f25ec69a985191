//! `arcd rebuild --from`: makes a site anew from one of its replicas.

mod description;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use arcd_parmlib::quote::printable;
use arcd_storage::cds::{self, LocalStore};
use arcd_storage::cloud::Cloud;
use arcd_storage::escrow::Seal;
use arcd_storage::keyring::Keyring;
use arcd_storage::{Id, disk};

use super::rebuild::{self, Rebuilt};
use super::run::{self, Options};
use crate::archive::ownership::Home;
use crate::archive::replicas::site_record::{Contents, Envelope, NAME_START};
use crate::foundation::site::media::CloudDescription;
use crate::foundation::site::{
    DESCRIPTION_FILE, OWN_DIRECTORIES, PARMLIB, Site, exported_keys, resolve,
};
use crate::primary::dir::shown;

/// It lies in a site until its rebuild has ended, so that one that is cut short can be given again.
pub(super) const UNFINISHED: &str = "arcd.unfinished";
const HOLDS: &str = "\n/* Added by `arcd rebuild --from`. Remove this once the volumes are recovered. */\nHOLD BACKUP(AUTO) DUMP(AUTO) AUTOMIGRATION EXPIREBV\n";

/// Where a replica is, and how it is opened.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Origin {
    /// Its URL, as that of a cloud.
    pub url: String,
    /// The endpoints of its provider, if not the usual ones.
    pub endpoints: Vec<String>,
    /// Its region.
    pub region: Option<String>,
    /// As in `arcd.toml`; by default the environment.
    pub credentials: Option<String>,
    /// The directory of the site's key files.
    pub keys: Option<PathBuf>,
    /// The file of the passphrase under which the replica has the keys.
    pub passphrase_file: Option<PathBuf>,
    /// The site that is meant, if the replica has records of several.
    pub site: Option<Id>,
    /// Whether the new site is only a drill, which changes nothing outside its own directory.
    pub read_only: bool,
}

impl Origin {
    /// Its entry in `arcd.toml`.
    fn table(&self) -> Result<toml::Table> {
        let absolute = |path: &str| {
            Ok::<_, anyhow::Error>(
                std::path::absolute(path)?.to_str().context("a path is not UTF-8")?.to_owned(),
            )
        };
        let mut table = toml::Table::new();
        if let Some(path) =
            self.url.strip_prefix("file://").or((!self.url.contains("://")).then_some(&self.url))
        {
            table.insert("url".into(), format!("file://{}", absolute(path)?).into());
            return Ok(table);
        }
        let credentials = match self.credentials.as_deref().unwrap_or("env") {
            word @ ("env" | "instance") => word.into(),
            file => absolute(file)?,
        };
        let named = ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"]
            .into_iter()
            .find_map(|name| std::env::var(name).ok().filter(|_| self.url.starts_with("s3://")));
        let endpoints =
            if self.endpoints.is_empty() { Vec::from_iter(named) } else { self.endpoints.clone() };
        table.extend(
            [
                ("url", self.url.clone().into()),
                ("credentials", credentials.into()),
                ("endpoints", endpoints.into()),
            ]
            .map(|(key, value): (&str, toml::Value)| (key.into(), value)),
        );
        table.extend(self.region.clone().map(|region| ("region".into(), region.into())));
        Ok(table)
    }

    /// The newest record of a site that the replica has. One that has been hidden or overwritten counts.
    fn envelope(&self) -> Result<Envelope> {
        let (description, scratch): (CloudDescription, _) =
            (self.table()?.try_into()?, tempfile::tempdir()?);
        LocalStore::create(scratch.path(), Arc::new(disk::RealDisk))?;
        let store = Arc::new(LocalStore::open(scratch.path(), Arc::new(disk::RealDisk), u64::MAX)?);
        let open = |reads_versions| {
            let mut keeping = description.keeping();
            keeping.reads_versions = reads_versions;
            let cloud = Cloud::with_keeping(
                "--from",
                description.settings(Path::new("/"))?,
                None,
                keeping,
                store.clone(),
                Id::generate(),
            );
            anyhow::Ok((cloud.list_records(NAME_START)?, cloud))
        };
        let (names, cloud) = open(self.url.starts_with("s3://")).or_else(|_| open(false))?;
        let (mut fault, mut newest) = (None, std::collections::BTreeMap::new());
        for name in names.iter().rev() {
            match cloud.read_record(name)?.map(|bytes| cds::decode_value(&bytes)) {
                Some(Ok(envelope @ Envelope { .. }))
                    if self.site.is_none_or(|site| site == envelope.site) =>
                {
                    _ = newest.entry(envelope.site).or_insert(envelope);
                }
                Some(Err(newer @ arcd_storage::Error::NewerFormat { .. })) => {
                    fault = fault.or(Some(newer));
                }
                _ => {}
            }
        }
        let sites: Vec<_> = newest.keys().map(Id::to_string).collect();
        ensure!(
            sites.len() < 2,
            "it has replicas of the sites {}; choose one with --site-id",
            sites.join(", ")
        );
        if let Some((_, envelope)) = newest.pop_first() {
            return Ok(envelope);
        }
        fault.map_or(Ok(()), Err)?;
        bail!(
            "{} holds no replica of a site; check the address, or if it is a cloud that only had dumps, see \"Recovering from a loss\" in the manual",
            printable(self.url.as_bytes())
        )
    }

    /// The files of the keys that have been given, or that the passphrase opens, by label.
    fn key_files(&self, envelope: &Envelope) -> Result<Vec<(String, Vec<u8>)>> {
        let mut files = Vec::new();
        if let Some(file) = &self.passphrase_file {
            ensure!(
                !envelope.sealed_keys.is_empty(),
                "the replica has no sealed keys; give --keys"
            );
            let passphrase = super::export_keys::read_passphrase(file)?;
            for (label, sealed) in &envelope.sealed_keys {
                let label = label
                    .parse::<arcd_parmlib::names::KeyLabel>()
                    .context("the replica names a key wrongly")?
                    .to_string();
                let opened = Seal::Passphrase(&passphrase)
                    .open(sealed)?
                    .with_context(|| format!("the passphrase does not open key {label}"))?;
                files.push((label, opened.to_vec()));
            }
        }
        if let Some(directory) = &self.keys {
            let given = Keyring::new(directory.clone(), Arc::new(disk::ReadOnlyDisk));
            ensure!(directory.is_dir(), "{} is no directory", shown(directory));
            for label in given.labels()? {
                files.push((
                    label.clone(),
                    std::fs::read(given.path_of(&label))
                        .with_context(|| format!("cannot read key {label}"))?,
                ));
            }
        }
        Ok(files)
    }
}

fn open(envelope: &Envelope, key_files: &[(String, Vec<u8>)]) -> Result<Contents> {
    let Some(label) = &envelope.key else {
        return Ok(arcd_storage::decode(&envelope.contents, "the record of a site")?);
    };
    let how = if envelope.sealed_keys.contains_key(label) {
        "--keys DIR or --passphrase-file FILE"
    } else {
        "--keys DIR"
    };
    let (_, file) = key_files.iter().rfind(|(own, _)| own == label).with_context(|| {
        format!(
            "the replica is encrypted under the key {}; give {how}",
            printable(label.as_bytes())
        )
    })?;
    for key in Keyring::parse(&String::from_utf8_lossy(file))
        .with_context(|| format!("key {label} is malformed"))?
    {
        if let Some(contents) = Seal::Key(&key).open(&envelope.contents)? {
            return Ok(arcd_storage::decode(&contents, "the record of a site")?);
        }
    }
    bail!("the key {label} that was given is not the one that encrypted the replica")
}

/// # Errors
/// If there is a site there already, or the replica or its key cannot be had.
pub fn rebuild_from(options: Options, origin: &Origin) -> Result<Rebuilt> {
    let (root, disk) = (resolve(&std::path::absolute(&options.site)?), Arc::clone(&options.disk));
    if let Some(used) = [DESCRIPTION_FILE]
        .iter()
        .chain(&OWN_DIRECTORIES)
        .find(|name| root.join(name).exists() && !root.join(UNFINISHED).exists())
    {
        bail!(
            "{} already holds {used}; choose a new directory, or give --from-media, which reads that site's replicas too",
            shown(&root)
        );
    }
    let is_empty =
        !root.exists() || root.join(UNFINISHED).exists() || disk::list_directory(&root)?.is_empty();
    ensure!(
        is_empty || !origin.read_only,
        "{} is not empty, and a drill takes all that is in its directory for its own",
        shown(&root)
    );
    let envelope = origin.envelope()?;
    let key_files = origin.key_files(&envelope)?;
    let contents = open(&envelope, &key_files)?;
    let old_root = Path::new(crate::primary::os(&contents.root));
    if !origin.read_only
        && old_root != root
        && Site::load(old_root).is_ok_and(|old| old.id == envelope.site)
    {
        bail!(
            "the site is still there, at {}; add --read-only for a drill, or remove that site if it is lost",
            shown(old_root)
        );
    }
    std::fs::create_dir_all(root.join(PARMLIB))
        .with_context(|| format!("cannot create {}", shown(&root)))?;
    let _lock = run::lock(&root)?;
    disk.replace_file(&root.join(UNFINISHED), b"")?;
    let keys = Keyring::new(root.join("keys"), Arc::clone(&disk));
    for (label, file) in &key_files {
        disk::create_private_directory(&root.join("keys"))?;
        disk.replace_file(&keys.path_of(label), file)?;
        exported_keys::note_export(&keys, label)?;
    }
    for (label, sealed) in envelope
        .sealed_keys
        .iter()
        .filter(|(label, _)| key_files.iter().any(|(own, _)| own == *label))
    {
        disk.replace_file(&exported_keys::sealed_path(&keys, label), sealed)?;
    }
    let adapted =
        description::adapt(&root, envelope.site, &contents, origin.table()?, origin.read_only)?;
    let is_held = origin.read_only || !adapted.lost.is_empty();
    for (name, bytes) in contents
        .parmlib
        .iter()
        .filter(|(name, _)| Path::new(name).file_name().is_some_and(|own| own == name.as_str()))
    {
        let is_member = is_held && name.starts_with("ARCCMD") && name.len() == 8;
        let held = is_member.then(|| arcd_parmlib::encoding::lines(bytes).join("\n") + HOLDS);
        disk.replace_file(
            &root.join(PARMLIB).join(name),
            held.as_ref().map_or(bytes, String::as_bytes),
        )?;
    }
    disk.replace_file(&root.join("arcd.toml.lost"), &contents.description)?;
    disk.replace_file(&root.join(DESCRIPTION_FILE), adapted.text.as_bytes())?;
    let site = Site::load(&root)?;
    Home::of(&site).write(&site)?;
    let mut outcome = rebuild::in_site(site, options, true, &adapted.lost)?;
    outcome.notes.extend(adapted.notes);
    outcome.notes.push(format!("Next:\n  arcd run {0} &\n  export ARCD_SITE={0}", shown(&root)));
    outcome.notes.extend(
        adapted.lost.iter().map(|volser| format!("  hsend 'RECOVER * TOVOLUME({volser})'")),
    );
    outcome.notes.extend(is_held.then(|| {
        "Automatic work is held by the last line of the member, until you remove that.".into()
    }));
    disk.remove_file(&root.join(UNFINISHED))?;
    Ok(outcome)
}
