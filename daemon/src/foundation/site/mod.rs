//! A site: the directory that holds a daemon's configuration and control data sets.

mod endpoints;
pub(crate) mod exits;
pub(crate) mod exported_keys;
pub(crate) mod media;
pub(crate) mod notify;
mod plex;
pub(crate) mod recalls;
pub(crate) mod replicas;
mod reporting;
pub(crate) mod rules;
mod size;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use arcd_parmlib::encoding::CodePage;
use arcd_parmlib::member::MAX_MEMBER_BYTES;
use arcd_parmlib::names::{CloudName, Volser};
use arcd_parmlib::settings_file;
use arcd_storage::codec::Codec;
use arcd_storage::{Id, cds};
use jiff::tz::TimeZone;
use rustix::fs::{AtFlags, CWD, StatxFlags, statx};
use serde::{Deserialize, Serialize};

pub(crate) use endpoints::Mountable;
pub(crate) use media::check_tape_size;
pub use size::Size;

/// The site's directory of members and policy files.
pub const PARMLIB: &str = "parmlib";
/// The file that says what a site has.
pub const DESCRIPTION_FILE: &str = "arcd.toml";
pub const FORMAT_VERSION: u32 = 1;

/// The contents of `arcd.toml`: what exists.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Description {
    #[serde(rename = "format")]
    _format: u32,
    site: String,
    #[serde(default)]
    copied_from: Vec<String>,
    time_zone: Option<String>,
    code_page: Option<u16>,
    /// Whether the site only reads another's replica, and changes nothing outside its own directory.
    #[serde(default)]
    pub drill: bool,
    #[serde(default)]
    pub replicas: BTreeMap<arcd_parmlib::names::ReplicaName, replicas::ReplicaDescription>,
    pub parity: Option<replicas::Parity>,
    pub scrub: Option<replicas::Scrub>,
    #[serde(default)]
    pub volumes: BTreeMap<Volser, VolumeDescription>,
    #[serde(default)]
    pub compression: Compression,
    #[serde(default)]
    pub journal: Journal,
    #[serde(default)]
    tape: media::TapeDescription,
    #[serde(default)]
    pub clouds: BTreeMap<CloudName, media::CloudDescription>,
    #[serde(default)]
    pub keys: media::KeysDescription,
    #[serde(default)]
    pub exits:
        BTreeMap<crate::foundation::site::exits::Exit, crate::foundation::site::exits::Program>,
    #[serde(default)]
    pub mounts: BTreeMap<Mountable, endpoints::Mount>,
    #[serde(default)]
    pub recalls: recalls::Recalls,
    #[serde(default)]
    pub tls: endpoints::Tls,
    pub plex: Option<plex::Plex>,
    pub notify: Option<notify::Notify>,
    pub grpc: Option<endpoints::Listener>,
    pub rest: Option<endpoints::Listener>,
    pub web: Option<endpoints::Listener>,
    pub metrics: Option<endpoints::Listener>,
    #[serde(default)]
    pub logs: reporting::Logs,
    #[serde(default)]
    pub costs: reporting::Costs,
    #[serde(default)]
    pub rules: Vec<crate::foundation::site::rules::Rule>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct VolumeDescription {
    pub kind: VolumeKind,
    pub path: PathBuf,
    pub capacity: Option<Size>,
    /// Whether space management may go by times of last use that reads do not move.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub allow_noatime: bool,
    /// Whether files may migrate and expire on a file system on which that is not known to be safe.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub trust_file_system: bool,
    /// Whether arcd only reads it, and keeps its label in the site.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub read_only: bool,
    /// The programs that run before and after a backup of it.
    #[serde(skip_serializing)]
    pub before_backup: Option<exits::Program>,
    #[serde(skip_serializing)]
    pub after_backup: Option<exits::Program>,
    /// Where that backup finds a snapshot of its root.
    #[serde(skip_serializing)]
    pub backup_from: Option<PathBuf>,
    /// The file of its label, if it is read-only.
    #[serde(skip)]
    pub site_label: Option<PathBuf>,
    /// Whether a mount lies over it.
    #[serde(skip)]
    pub in_place: bool,
}

impl VolumeDescription {
    pub fn new(kind: VolumeKind, path: PathBuf) -> Self {
        let (capacity, before_backup, after_backup, backup_from, site_label) = Default::default();
        Self {
            kind,
            path,
            capacity,
            allow_noatime: false,
            trust_file_system: false,
            read_only: false,
            in_place: false,
            before_backup,
            after_backup,
            backup_from,
            site_label,
        }
    }

    fn programs(&self) -> impl Iterator<Item = &exits::Program> {
        self.before_backup.iter().chain(&self.after_backup)
    }

    /// Makes its paths absolute, and checks that its settings suit it.
    pub fn settle(&mut self, site: &Path, volser: &Volser) -> Result<()> {
        self.path = resolve(&site.join(&self.path));
        self.backup_from = self.backup_from.as_ref().map(|path| site.join(path));
        self.site_label = self.read_only.then(|| site.join("labels").join(volser.as_str()));
        let is_of_primary =
            self.read_only || self.backup_from.is_some() || self.programs().next().is_some();
        if is_of_primary && self.kind == VolumeKind::Owned {
            bail!(
                "{volser} is no primary volume, so it takes no read_only, before_backup, after_backup or backup_from"
            );
        }
        if self.read_only && self.kind != VolumeKind::Files {
            bail!("{volser} can be read_only only if its kind is \"files\"");
        }
        self.programs().try_for_each(exits::Program::check)
    }
}

/// What a volume holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum VolumeKind {
    /// A primary volume on which every file of any tree is managed by its path.
    Files,
    /// A primary volume on which each top-level entry is a data set.
    Datasets,
    /// A migration or backup volume, which holds only containers.
    Owned,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Compression {
    pub compact: Codec,
    pub zcompress: Codec,
}

impl Default for Compression {
    fn default() -> Self {
        Self { compact: Codec::ZSTD, zcompress: Codec::DEFLATE }
    }
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Journal {
    /// The growth of the journal that triggers a backup of the control data sets.
    pub backup_after: Size,
}

impl Default for Journal {
    fn default() -> Self {
        Self { backup_after: Size::of_bytes(64 << 20) }
    }
}

pub(crate) struct Site {
    pub root: PathBuf,
    /// The host of a plex that it is seen from.
    pub host: Option<arcd_parmlib::names::HostId>,
    pub id: Id,
    /// The ids that it had before `arcd fork`.
    pub copied_from: Vec<Id>,
    pub zone: TimeZone,
    pub description: Description,
}

/// Reads a file that people write, but never more than one byte past the limit on members.
///
/// # Errors
/// If it cannot be read.
pub fn read_text_file(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_MEMBER_BYTES as u64 + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {}", path.display()))?;
    Ok(bytes)
}

impl Site {
    pub fn load(root: &Path) -> Result<Self> {
        let path = root.join(DESCRIPTION_FILE);
        if path.try_exists().is_ok_and(|exists| !exists) {
            bail!(
                "{} is not a site: it has no {DESCRIPTION_FILE}; see `arcd init`",
                root.display()
            );
        }
        let bytes = read_text_file(&path)?;
        Self::parse(root.canonicalize()?, &bytes).with_context(|| path.display().to_string())
    }

    fn parse(root: PathBuf, bytes: &[u8]) -> Result<Self> {
        #[derive(Deserialize)]
        struct Versioned {
            format: u32,
        }
        if bytes.len() > MAX_MEMBER_BYTES {
            bail!("it is larger than 4 MiB");
        }
        let text = arcd_parmlib::encoding::lines(bytes).join("\n");
        // The version comes first, since a newer file may hold keys that are unknown here.
        if let Ok(Versioned { format }) = settings_file::read(&text) {
            arcd_storage::Error::check_version("it", format, FORMAT_VERSION)?;
        }
        let mut description: Description = settings_file::read(&text).map_err(|fault| {
            anyhow::anyhow!("line {}, column {}: {}", fault.at.line, fault.at.column, fault.text)
        })?;
        for codec in [description.compression.compact, description.compression.zcompress] {
            let levels = codec.algorithm.levels();
            if !levels.contains(&codec.level) {
                bail!(
                    "the level of {} is {} to {}",
                    codec.algorithm.name(),
                    levels.start(),
                    levels.end()
                );
            }
        }
        let id = description.site.parse().context("`site` is not the id that `arcd init` wrote")?;
        // Before any path is followed: a mount whose daemon has gone would make that fail, or wait.
        super::beneath::enter_if_covered(id).context("cannot get beneath the site's mounts")?;
        for (volser, volume) in &mut description.volumes {
            volume.settle(&root, volser)?;
        }
        description.notify.iter().try_for_each(notify::Notify::check)?;
        if description.code_page.is_some_and(|number| CodePage::of_number(number).is_none()) {
            bail!("code_page is one of {}, written with no leading zero", CodePage::KNOWN);
        }
        description.tape.check(description.plex.is_some())?;
        replicas::settle(&mut description.replicas, &mut description.clouds)?;
        description.parity.iter().try_for_each(replicas::Parity::check)?;
        description.scrub.iter().try_for_each(replicas::Scrub::check)?;
        description.costs.check()?;
        description.recalls.check()?;
        description.rules.iter().try_for_each(crate::foundation::site::rules::Rule::check)?;
        description.exits.values().try_for_each(crate::foundation::site::exits::Program::check)?;
        for (name, cloud) in &description.clouds {
            cloud.settings(&root).with_context(|| format!("cloud {name}"))?;
        }
        check_overlaps(&root, &description.volumes, |_| false)?;
        endpoints::check_mounts(&root, &mut description)?;
        let zone = match &description.time_zone {
            Some(name) => TimeZone::get(name).context("time_zone")?,
            None => TimeZone::system(),
        };
        let copied_from =
            description.copied_from.iter().map(|id| id.parse()).collect::<Result<_, _>>();
        let copied_from = copied_from.context("`copied_from` is not what `arcd fork` wrote")?;
        let site = Self { root, host: None, id, copied_from, zone, description };
        site.check_plex()?;
        let is_primary = |volume: &&VolumeDescription| volume.kind != VolumeKind::Owned;
        let private = site.private_paths();
        if let Some(volume) =
            site.description.volumes.values().filter(is_primary).find(|v| private.contains(&v.path))
        {
            bail!(
                "{} cannot be a primary volume and hold tapes, objects or keys too",
                volume.path.display()
            );
        }
        Ok(site)
    }

    /// Whether this site has or had that id.
    pub fn is_own(&self, id: Id) -> bool {
        id == self.id || self.copied_from.contains(&id)
    }

    /// What is never migrated or backed up, wherever it lies.
    pub fn private_paths(&self) -> Vec<PathBuf> {
        let owned = self.description.volumes.values().filter(|v| v.kind == VolumeKind::Owned);
        let own = OWN_DIRECTORIES.iter().map(|name| resolve(&self.root.join(name)));
        let clouds =
            self.description.clouds.values().filter_map(|cloud| cloud.private_path(&self.root));
        let exits = self
            .description
            .exits
            .values()
            .chain(self.description.rules.iter().map(|rule| &rule.run))
            .chain(self.description.volumes.values().flat_map(VolumeDescription::programs))
            .chain(self.description.notify.iter().flat_map(|notify| &notify.run))
            .map(|program| resolve(&program.path(&self.root)));
        let rest = [self.root.clone(), self.tape_settings().directory, self.key_directory()];
        owned
            .map(|volume| volume.path.clone())
            .chain(own)
            .chain(clouds)
            .chain(exits)
            .chain(rest)
            .chain(self.description.mounts.values().map(|mount| mount.at.clone()))
            .chain(self.description.tls.files(&self.root))
            .chain(self.linked_files())
            .chain(
                self.description
                    .volumes
                    .values()
                    .filter_map(|volume| volume.backup_from.as_deref().map(resolve)),
            )
            .collect()
    }

    /// Where the links among the files that a start needs lead.
    pub fn linked_files(&self) -> Vec<PathBuf> {
        let entries = [PARMLIB, "tls", "tokens"]
            .into_iter()
            .filter_map(|name| self.root.join(name).read_dir().ok());
        let links = entries
            .flatten()
            .flatten()
            .filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_symlink()));
        let description = Some(self.root.join(DESCRIPTION_FILE)).filter(|path| path.is_symlink());
        links.map(|link| link.path()).chain(description).map(|path| resolve(&path)).collect()
    }

    /// Whether a path lies among the site's copies, keys, configuration or control data sets.
    pub fn keeps(&self, path: &Path) -> bool {
        let is_own = |own: &PathBuf| {
            *own != self.root
                && path.starts_with(own)
                && !self.description.mounts.values().any(|mount| mount.at == *own)
        };
        path == self.root.join(DESCRIPTION_FILE) || self.private_paths().iter().any(is_own)
    }

    pub fn tape_settings(&self) -> arcd_storage::tape::Settings {
        self.description.tape.settings(&self.root)
    }

    /// The code page of a data set that has the one with this number, or none of its own.
    pub fn code_page(&self, own: Option<u16>) -> CodePage {
        own.or(self.description.code_page).and_then(CodePage::of_number).unwrap_or(CodePage::Cp1047)
    }

    /// The real drives, unless the library is simulated.
    pub fn tape_devices(&self) -> Option<arcd_storage::tape::Devices> {
        self.description.tape.devices(&self.root)
    }

    pub fn parmlib(&self) -> PathBuf {
        self.root.join(PARMLIB)
    }

    /// The default key that `arcd.toml` names now, which is in force from the next start.
    pub(crate) fn next_default_key(&self) -> Option<arcd_parmlib::names::KeyLabel> {
        Self::load(&self.root).map_or_else(
            |_| self.description.keys.default.clone(),
            |now| now.description.keys.default,
        )
    }

    pub fn key_directory(&self) -> PathBuf {
        resolve(&self.root.join(&self.description.keys.path))
    }
}

pub const OWN_DIRECTORIES: [&str; 14] = [
    "cds-rebuild",
    "from-backup",
    cds::DATABASE_DIRECTORY,
    cds::BACKUP_DIRECTORY,
    "cloud",
    "hosts",
    cds::JOURNAL_DIRECTORY,
    "keys",
    "labels",
    "log",
    PARMLIB,
    "tape",
    "tls",
    "tokens",
];

/// An absolute path with its links followed, as far as it exists.
pub(crate) fn resolve(path: &Path) -> PathBuf {
    path.canonicalize().unwrap_or_else(|_| match (path.parent(), path.file_name()) {
        (Some(parent), Some(leaf)) => resolve(parent).join(leaf),
        _ => path.to_owned(),
    })
}

/// Whether a mount begins between two directories, of which `inner` lies within `outer`.
fn is_other_mount(outer: &Path, inner: &Path) -> bool {
    let mount_of = |path: &Path| {
        let status = path
            .ancestors()
            .find_map(|own| statx(CWD, own, AtFlags::empty(), StatxFlags::MNT_ID).ok())?;
        Some((status.stx_mnt_id, status.stx_dev_major, status.stx_dev_minor))
    };
    mount_of(outer) != mount_of(inner)
}

/// Refuses volumes that lie within each other. The site may lie on a primary volume, and its own
/// volumes with it. A volume may also lie within a files volume, where another mount begins. That is
/// checked for the volumes of which `is_new` holds, since any other may just be unmounted.
pub(crate) fn check_overlaps(
    site: &Path,
    volumes: &BTreeMap<Volser, VolumeDescription>,
    is_new: impl Fn(&Volser) -> bool,
) -> Result<()> {
    for (volser, volume) in volumes {
        let in_own = OWN_DIRECTORIES.iter().any(|name| volume.path.starts_with(site.join(name)));
        if volume.path == site || in_own {
            bail!(
                "volume {volser} cannot be {}, which the site uses itself",
                volume.path.display()
            );
        }
        for (outer_volser, outer) in volumes.iter().filter(|(other, _)| *other != volser) {
            let with_site = volume.kind == VolumeKind::Owned
                && outer.kind != VolumeKind::Owned
                && volume.path.starts_with(site)
                && site.starts_with(&outer.path);
            let is_nested = || {
                outer.kind == VolumeKind::Files
                    && volume.path != outer.path
                    && (!(is_new(volser) || is_new(outer_volser))
                        || is_other_mount(&outer.path, &volume.path))
            };
            if volume.path.starts_with(&outer.path) && !with_site && !is_nested() {
                bail!(
                    "volumes overlap: {volser} ({}) lies within {outer_volser} ({}); \
                     give each a directory of its own, or mount another file system for the inner one",
                    volume.path.display(),
                    outer.path.display()
                );
            }
        }
    }
    Ok(())
}
