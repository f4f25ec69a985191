//! Creates a site.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use arcd_parmlib::config::{Config, VolumeRole, is_disk_unit};
use arcd_parmlib::diagnostic::Diagnostic;
use arcd_parmlib::member;
use arcd_parmlib::names::{HostId, Volser};
use arcd_parmlib::request::{Definition, Request};
use arcd_storage::Id;
use arcd_storage::cds::LocalStore;
use arcd_storage::clock::{Clock, SystemClock};
use arcd_storage::dasd::Label;
use arcd_storage::disk::{self, Disk, RealDisk};
use arcd_storage::keyring::Keyring;

use crate::archive::ledger::{Ledger, SiteId, VolumeRecord};
use crate::archive::ownership::Home;
use crate::foundation::site::{
    DESCRIPTION_FILE, FORMAT_VERSION, OWN_DIRECTORIES, Size, VolumeDescription, VolumeKind,
    check_overlaps, read_text_file, resolve,
};
use crate::primary::Primary;
use crate::primary::dir::Dir;

const MEMBER_HEAD: &str = include_str!("templates/ARCCMD00");
const PRIMARY: VolumeRole = VolumeRole::PRIMARY;
const DEFAULT_KEY: &str = "DEFAULT";

/// The volumes that every site gets: serial, directory and role.
const STANDARD: [(&str, &str, VolumeRole); 2] = [
    ("ML1001", "ml1", VolumeRole::Ml1 { drain: false, overflow: false, threshold: Some(0) }),
    ("BACK01", "backup", VolumeRole::Backup { day: None, spill: false }),
];

/// The operands of `arcd init`.
#[derive(Debug, Default)]
pub struct Plan {
    /// The directory to create.
    pub site: PathBuf,
    /// The serial, kind and directory of each primary volume.
    pub primaries: Vec<(Volser, VolumeKind, PathBuf)>,
    /// The capacity of each primary volume, if not that of its file system.
    pub capacity: Option<Size>,
    /// The directory for level 1, if not the site's `ml1`.
    pub ml1: Option<PathBuf>,
    /// The directory for backups, if not the site's `backup`.
    pub backup: Option<PathBuf>,
    /// An existing member to build the site around.
    pub member: Option<PathBuf>,
    /// The host id that ONLYIF in the member tests.
    pub host: HostId,
    /// The capacity of each tape, if not that of its unit.
    pub tape_size: Option<Size>,
    /// Whether to make a key and encrypt every copy.
    pub encrypt: bool,
    /// The id of a lost site, whose place this one takes. It then gets no control data sets.
    pub site_id: Option<Id>,
}

/// What was created.
#[derive(Debug, Default)]
pub struct Initialised {
    /// Each volume's serial, role and directory.
    pub volumes: Vec<(Volser, &'static str, PathBuf)>,
    /// What is unwise about the site, such as backups on the disk of their originals.
    pub warnings: Vec<String>,
    /// The file of the key, if one was made.
    pub key: Option<PathBuf>,
    /// What is wrong in the member that was given.
    pub diagnostics: Vec<Diagnostic>,
}

struct Layout {
    root: PathBuf,
    volumes: BTreeMap<Volser, VolumeDescription>,
    roles: BTreeMap<Volser, VolumeRole>,
    tape_size: Option<Size>,
    encrypt: bool,
    lost_site: Option<Id>,
}

/// # Errors
/// If the site exists, volumes overlap or are another site's, or something cannot be written.
pub fn init(plan: &Plan) -> Result<Initialised> {
    init_with_read_only(plan, &[])
}

/// Like [`init`], and arcd never writes to the primary volumes in `read_only`.
///
/// # Errors
/// As for [`init`], or if such a volume's directory is missing or empty.
pub fn init_with_read_only(plan: &Plan, read_only: &[Volser]) -> Result<Initialised> {
    create(plan, read_only, false)
}

/// Like [`init_with_read_only`], and each other primary volume gets a mount over its own path.
///
/// # Errors
/// As for that, or if the site lies on such a volume.
pub fn init_in_place(plan: &Plan, read_only: &[Volser]) -> Result<Initialised> {
    create(plan, read_only, true)
}

fn create(plan: &Plan, read_only: &[Volser], in_place: bool) -> Result<Initialised> {
    let root = resolve(&std::path::absolute(&plan.site)?);
    if let Some(used) =
        [DESCRIPTION_FILE].iter().chain(&OWN_DIRECTORIES).find(|n| root.join(n).exists())
    {
        bail!("{} already holds {used}; choose a new directory for the site", root.display());
    }
    let mut outcome = Initialised::default();
    let given = plan.member.as_deref().map(read_text_file).transpose()?;
    let mut config = Config::default();
    let mut in_member = Vec::new();
    if let Some(bytes) = &given {
        let member = member::load(bytes, &plan.host, &mut config);
        outcome.diagnostics = member.diagnostics;
        for command in member.commands {
            if let Request::Define(definitions) = command.request
                && let [Definition::Volume { volser, unit, role, .. }] = &definitions[..]
                && unit.as_deref().is_none_or(is_disk_unit)
            {
                in_member.push((volser.clone(), *role));
            }
        }
    }
    crate::foundation::site::check_tape_size(plan.tape_size.as_ref())?;
    let mut layout = Layout::new(root, plan, &in_member)?;
    for volser in read_only {
        let volume = layout
            .volumes
            .get_mut(volser)
            .with_context(|| format!("there is no volume {volser}"))?;
        volume.read_only = true;
        volume.settle(&layout.root, volser)?;
    }
    if in_place {
        layout.cover_volumes()?;
    }
    check_overlaps(&layout.root, &layout.volumes, |_| true)?;
    for (volser, volume) in layout.volumes.iter().filter(|(_, volume)| !volume.read_only) {
        let is_own = |label: &Label| {
            plan.site_id.is_some_and(|id| *label == Label::new(volser.as_str(), id))
        };
        if let Some(label) = Label::read(&volume.path)?.filter(|label| !is_own(label)) {
            bail!(
                "{} cannot be {volser}: it is already volume {} of the site {}, whose markers it may hold; give that as --site-id to take its place, or else remove its {}",
                volume.path.display(),
                label.volser,
                label.site,
                arcd_storage::dasd::LABEL_FILE
            );
        }
    }
    let unlisted = layout.roles.iter().filter(|(volser, _)| !config.volumes.contains_key(*volser));
    let unlisted: Vec<_> = unlisted.map(|(volser, role)| (volser.clone(), *role)).collect();
    let created = match given {
        Some(bytes) => layout.create(&bytes, &unlisted),
        None => layout.create(standard_member(&unlisted).as_bytes(), &[]),
    };
    created.inspect_err(|_| layout.undo())?;
    outcome.key =
        (plan.encrypt && plan.site_id.is_none()).then(|| layout.keyring().path_of(DEFAULT_KEY));
    outcome.warnings = layout.shared_file_systems();
    for (volser, volume) in layout
        .volumes
        .iter()
        .filter(|(_, volume)| volume.kind != VolumeKind::Owned && !volume.read_only)
    {
        let primary = Primary::new(volser, volume, Id::default());
        let checked =
            Dir::open_root(&volume.path, false).and_then(|root| primary.check_releasable(&root));
        outcome
            .warnings
            .extend(checked.err().map(|why| format!("nothing on {volser} will migrate: {why}")));
    }
    outcome.volumes = (layout.volumes.iter())
        .map(|(volser, volume)| (volser.clone(), layout.roles[volser].name(), volume.path.clone()))
        .collect();
    Ok(outcome)
}

fn standard_member(volumes: &[(Volser, VolumeRole)]) -> String {
    let mut text = MEMBER_HEAD.to_owned();
    for (volser, role) in volumes {
        let role = match role {
            VolumeRole::Primary { .. } => "PRIMARY(AUTOBACKUP)",
            VolumeRole::Ml1 { .. } => "MIGRATION(ML1) THRESHOLD(0)",
            VolumeRole::Ml2 { .. } => "MIGRATION(ML2)",
            VolumeRole::Backup { .. } => "BACKUP(DAILY)",
            VolumeRole::Dump => "DUMP",
        };
        let _ = writeln!(text, "ADDVOL {volser:6} UNIT(3390) {role}");
    }
    text
}

impl Layout {
    fn new(root: PathBuf, plan: &Plan, in_member: &[(Volser, VolumeRole)]) -> Result<Self> {
        let mut layout = Self {
            root,
            volumes: BTreeMap::new(),
            roles: BTreeMap::new(),
            tape_size: plan.tape_size.clone(),
            encrypt: plan.encrypt,
            lost_site: plan.site_id,
        };
        let primary = |kind, path| VolumeDescription {
            capacity: plan.capacity.clone(),
            ..VolumeDescription::new(kind, path)
        };
        let owned = |path| VolumeDescription::new(VolumeKind::Owned, path);
        for (volser, kind, path) in &plan.primaries {
            layout.add(volser, PRIMARY, primary(*kind, resolve(&std::path::absolute(path)?)))?;
        }
        for (standard, directory, role) in STANDARD {
            let chosen = match role {
                VolumeRole::Ml1 { .. } => plan.ml1.as_ref(),
                VolumeRole::Backup { .. } => plan.backup.as_ref(),
                _ => None,
            };
            let path =
                chosen.map_or_else(|| Ok(layout.root.join(directory)), std::path::absolute)?;
            let own = in_member.iter().find(|(_, own)| own.name() == role.name()).cloned();
            let (volser, role) = own.unwrap_or((standard.parse()?, role));
            layout.add(&volser, role, owned(resolve(&path)))?;
        }
        let fallback = [("PRIM01".parse()?, PRIMARY)];
        let has_primary =
            !plan.primaries.is_empty() || in_member.iter().any(|v| v.1.name() == "PRIMARY");
        for (volser, role) in in_member.iter().chain(fallback.iter().filter(|_| !has_primary)) {
            if !layout.volumes.contains_key(volser) {
                let path = layout.root.join("volumes").join(volser.as_str());
                let is_primary = matches!(role, VolumeRole::Primary { .. });
                let volume =
                    if is_primary { primary(VolumeKind::Datasets, path) } else { owned(path) };
                layout.add(volser, *role, volume)?;
            }
        }
        Ok(layout)
    }

    fn add(&mut self, volser: &Volser, role: VolumeRole, volume: VolumeDescription) -> Result<()> {
        if volume.path.exists() && !volume.path.is_dir() {
            bail!("{} is not a directory", volume.path.display());
        }
        if self.volumes.insert(volser.clone(), volume).is_some() {
            bail!("the volume serial {volser} is used twice");
        }
        self.roles.insert(volser.clone(), role);
        Ok(())
    }

    fn cover_volumes(&mut self) -> Result<()> {
        for (volser, volume) in self
            .volumes
            .iter_mut()
            .filter(|(_, own)| own.kind != VolumeKind::Owned && !own.read_only)
        {
            if self.root.starts_with(&volume.path) {
                bail!(
                    "the site would lie on {volser}, and --in-place would hide its socket; choose a directory outside the volume"
                );
            }
            volume.in_place = true;
        }
        Ok(())
    }

    fn keyring(&self) -> Keyring {
        Keyring::new(self.root.join("keys"), Arc::new(RealDisk))
    }

    fn description(&self, id: Id) -> Result<String> {
        let mut text = format!(
            "# What exists at this site. What to do with it is in parmlib/ARCCMD00.\n\
             format = {FORMAT_VERSION}\n\
             # The volumes' labels carry this id.\n\
             site = \"{id}\"\n"
        );
        for (volser, volume) in &self.volumes {
            let path = volume.path.strip_prefix(&self.root).unwrap_or(&volume.path).to_owned();
            let table = BTreeMap::from([(
                "volumes",
                BTreeMap::from([(volser, VolumeDescription { path, ..volume.clone() })]),
            )]);
            let table = toml::to_string(&table).with_context(|| format!("the path of {volser}"))?;
            write!(text, "\n{table}")?;
            if volume.in_place {
                write!(text, "\n[mounts.{}]\nin_place = true\n", toml_key(volser))?;
            }
        }
        text.push_str("\n[tape]\ndrives = 4\ncartridges = 1000\n");
        if let Some(size) = self.tape_size.clone() {
            writeln!(text, "size = {:?}", String::from(size))?;
        }
        text.push_str("\n[clouds.LOCAL]\nurl = \"file://cloud\"\n");
        if self.encrypt {
            writeln!(text, "\n[keys]\ndefault = \"{DEFAULT_KEY}\"")?;
        }
        Ok(text)
    }

    /// Writes the site. `stored` are the volumes whose role is kept in the control data sets, so
    /// that a member that was given stays as it is.
    fn create(&self, member: &[u8], stored: &[(Volser, VolumeRole)]) -> Result<()> {
        let (id, disk): (_, Arc<dyn Disk>) =
            (self.lost_site.unwrap_or_else(Id::generate), Arc::new(RealDisk));
        let description = self.description(id)?;
        let make = |path: &Path| {
            std::fs::create_dir_all(path)
                .with_context(|| format!("cannot create {}", path.display()))
        };
        make(&self.root.join("parmlib"))?;
        for (volser, volume) in &self.volumes {
            if let Some(file) = &volume.site_label {
                crate::primary::site_label::write(&*disk, file, &volume.path)?;
                continue;
            }
            if volume.kind == VolumeKind::Owned {
                make(volume.path.parent().unwrap_or(&self.root))?;
                disk::create_private_directory(&volume.path)?;
            }
            make(&volume.path)?;
            Label::new(volser.as_str(), id).write(&*disk, &volume.path)?;
        }
        for directory in ["tape", "cloud"] {
            disk::create_private_directory(&self.root.join(directory))?;
        }
        if self.lost_site.is_none() {
            self.create_state(id, &disk, stored)?;
        }
        disk.replace_file(&self.root.join("parmlib/ARCCMD00"), member)?;
        disk.replace_file(
            &self.root.join("parmlib/sms.toml"),
            include_bytes!("templates/sms.toml"),
        )?;
        disk.replace_file(&self.root.join(DESCRIPTION_FILE), description.as_bytes())?;
        // A site that cannot be loaded says why when it is started.
        Ok(crate::foundation::site::Site::load(&self.root)
            .map_or(Ok(()), |site| Home::of(&site).write(&site))?)
    }

    /// Makes the key and the control data sets.
    fn create_state(
        &self,
        id: Id,
        disk: &Arc<dyn Disk>,
        stored: &[(Volser, VolumeRole)],
    ) -> Result<()> {
        if self.encrypt {
            self.keyring().generate(DEFAULT_KEY, false)?;
        }
        LocalStore::create(&self.root, Arc::clone(disk))?;
        let ledger =
            Ledger::new(Arc::new(LocalStore::open(&self.root, Arc::clone(disk), u64::MAX)?));
        ledger.update(|tx| {
            tx.put(&[], &SiteId(id));
            for volser in self.volumes.keys() {
                tx.put(volser.as_str().as_bytes(), &VolumeRecord::default());
            }
            for (volser, role) in stored.iter().cloned() {
                tx.remember(
                    &Definition::Volume { volser, unit: None, role, dump_classes: None },
                    SystemClock.now(),
                )?;
            }
            Ok(())
        })?;
        Ok(ledger.store().close()?)
    }

    /// Removes what a failed [`Self::create`] wrote, none of which existed before it.
    fn undo(&self) {
        for volume in self.volumes.values().filter(|own| self.lost_site.is_none() && !own.read_only)
        {
            let _ = std::fs::remove_file(volume.path.join(arcd_storage::dasd::LABEL_FILE));
        }
        for name in OWN_DIRECTORIES {
            let _ = std::fs::remove_dir_all(self.root.join(name));
        }
    }

    fn shared_file_systems(&self) -> Vec<String> {
        let device = |volume: &VolumeDescription| volume.path.metadata().ok().map(|m| m.dev());
        let warning = |(volser, volume): (&Volser, &VolumeDescription)| {
            let (option, effect) = match self.roles[volser] {
                VolumeRole::Ml1 { .. } => ("--ml1", "migration frees only what compression saves"),
                VolumeRole::Backup { .. } => {
                    ("--backup", "one failed disk loses files and backups")
                }
                _ => return None,
            };
            let mut primaries = self.volumes.iter().filter(|(_, v)| v.kind != VolumeKind::Owned);
            let (primary, _) = primaries.find(|(_, primary)| device(primary) == device(volume))?;
            Some(format!(
                "{volser} is on the same file system as {primary}, so {effect}; see {option}"
            ))
        };
        self.volumes.iter().filter_map(warning).collect()
    }
}

/// A serial may hold `@`, `#` and `$`, which TOML takes only in quotes.
fn toml_key(volser: &Volser) -> String {
    let is_plain = volser.as_str().bytes().all(|byte| byte.is_ascii_alphanumeric());
    if is_plain { volser.to_string() } else { format!("\"{volser}\"") }
}
