//! What a backup leaves out besides the patterns of EXCLUDE: by a file of patterns, by a tag, by a flag
//! or by size.

use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use arcd_parmlib::quote::printable;
use arcd_parmlib::request::TreeOptions;
use arcd_storage::Context;
use arcd_storage::container::FileKind;
use ignore::gitignore::{Gitignore, GitignoreBuilder};
use rustix::fs::{Mode, OFlags, ResolveFlags};
use serde::{Deserialize, Serialize};

use super::dir::{open_quietly, shown};
use super::scope::{Exclusions, Reach, Scope};
use super::volumes::Volumes;
use super::walk::Found;
use super::{Primary, os};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::{self, Name};
use crate::foundation::rights::{Acting, Caller};

const MOST_FILE_BYTES: u64 = 1 << 20;
/// What a `CACHEDIR.TAG` begins with, by the Cache Directory Tagging Specification.
const CACHE_SIGNATURE: &[u8] = b"Signature: 8a477f597d28d172789f06886806bc55";

/// The rules of one backup. Its snapshot stores them as JSON.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct SieveRules {
    /// The patterns of EXCLUDE.
    pub patterns: Vec<String>,
    /// The lines of the file of patterns.
    lines: Vec<String>,
    /// The path of the tree's root below the directory that was named, at which those lines start.
    #[serde(with = "hex")]
    way_in: Vec<u8>,
    caches: bool,
    nodump: bool,
    most_bytes: Option<u64>,
}

fn read_lines(path: &Path, caller: &Caller) -> Result<Vec<String>> {
    let (mut bytes, doing) = (Vec::new(), || format!("read the file of patterns {}", shown(path)));
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC | OFlags::NOCTTY;
    let file = Acting::as_caller(caller)?
        .run(|| Ok(rustix::fs::open(path, flags, Mode::empty()).doing(doing)?))?;
    let file = std::fs::File::from(file);
    // `/dev/stdin` and its like would be the daemon's own.
    if !file.metadata().doing(doing)?.is_file()
        || path.starts_with("/dev/fd")
        || path.starts_with("/proc")
    {
        return Err(Cause::Unsupported
            .because(format!("EXCLUDEFROM takes a regular file, and {} is none", shown(path))));
    }
    if file.take(MOST_FILE_BYTES + 1).read_to_end(&mut bytes).doing(doing)? as u64 > MOST_FILE_BYTES
    {
        return Err(Cause::Unsupported.because(format!("{} is larger than 1 MiB", shown(path))));
    }
    let lines = arcd_parmlib::encoding::lines(&bytes).into_iter();
    Ok(lines.filter(|line| !line.trim().is_empty() && !line.starts_with('#')).collect())
}

impl SieveRules {
    /// Reads the file of patterns with the caller's rights. `patterns` are those of `scope`.
    pub fn new(
        scope: &Scope,
        patterns: Vec<String>,
        options: &TreeOptions,
        caller: &Caller,
    ) -> Result<Self> {
        let mut lines = options
            .exclude_from
            .as_ref()
            .map_or(Ok(Vec::new()), |path| read_lines(path.as_path(), caller))?;
        // A list that was written for another program may give whole paths.
        let top = scope.named.clone().unwrap_or_else(|| scope.volume.path_of(&scope.name));
        let top = format!("{}/", globset::escape(&top.to_string_lossy()));
        for line in &mut lines {
            let (sign, rest) = line.split_at(usize::from(line.starts_with('!')));
            if let Some(below) = rest.strip_prefix(&top) {
                *line = format!("{sign}/{below}");
            }
        }
        let TreeOptions { exclude_caches: caches, exclude_nodump: nodump, most_bytes, .. } =
            *options;
        Ok(Self {
            patterns,
            lines,
            way_in: scope.way_in.clone().unwrap_or_default(),
            caches,
            nodump,
            most_bytes,
        })
    }
}

pub struct Sieve {
    pub rules: SieveRules,
    root: Name,
    lines: Gitignore,
    /// The backup's own scope, if the walk in hand has another.
    scope: Option<Scope>,
}

impl Sieve {
    pub fn new(root: &Name, rules: SieveRules) -> Result<Self> {
        let bad = |error: ignore::Error| {
            Cause::Unsupported
                .because(format!("EXCLUDEFROM: {}", printable(error.to_string().as_bytes())))
        };
        let mut builder = GitignoreBuilder::new(".");
        rules
            .lines
            .iter()
            .try_for_each(|line| builder.add_line(None, line).map(drop))
            .map_err(bad)?;
        Ok(Self { lines: builder.build().map_err(bad)?, root: root.clone(), rules, scope: None })
    }

    /// One that also applies the patterns of EXCLUDE, as the backup of a snapshot did.
    pub fn of_snapshot(
        volumes: &Volumes,
        volume: &Arc<Primary>,
        root: &Name,
        rules: SieveRules,
    ) -> Result<Self> {
        let exclude = Exclusions::new(volumes, &rules.patterns)
            .map_err(|text| Cause::Unsupported.because(text))?;
        let way_in = Some(rules.way_in.clone()).filter(|way| !way.is_empty());
        let scope = Scope {
            name: root.clone(),
            reach: Reach::Tree,
            way_in,
            exclude: Arc::new(exclude),
            ..Scope::whole(volume, false)
        };
        Ok(Self { scope: Some(scope), ..Self::new(root, rules)? })
    }

    /// Whether a name is left out, with all below it. Without `found` it is taken for a directory.
    pub fn leaves_out(&self, name: &Name, found: Option<&Found>) -> bool {
        let Some(below) =
            name::below(&name.path, &self.root.path).filter(|below| !below.is_empty())
        else {
            return false;
        };
        let (rules, is_directory) =
            (&self.rules, found.is_none_or(|found| found.status.is(FileKind::Directory)));
        let is_matched =
            || self.lines.matched(os(&name::join(&rules.way_in, below)), is_directory).is_ignore();
        (!self.lines.is_empty() && is_matched())
            || self.scope.as_ref().is_some_and(|scope| !scope.covers(name))
            || found.is_some_and(|found| {
                (rules.nodump && found.status.is_nodump)
                    || (found.status.is(FileKind::Regular) && self.is_too_large(found.status.size))
                    || (rules.caches && is_directory && is_cache(found))
            })
    }

    pub fn is_too_large(&self, size: u64) -> bool {
        self.rules.most_bytes.is_some_and(|most| size > most)
    }
}

fn is_cache(directory: &Found) -> bool {
    let (flags, mut start) = (OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY, Vec::new());
    let path = Path::new(os(directory.leaf())).join("CACHEDIR.TAG");
    let is_regular = super::attributes::Status::at(&*directory.dir, path.as_os_str().as_bytes())
        .is_ok_and(|own| own.is(FileKind::Regular));
    let open = || {
        open_quietly(&*directory.dir, path.as_os_str().as_bytes(), flags, ResolveFlags::NO_SYMLINKS)
    };
    is_regular
        && open().is_ok_and(|tag| {
            std::fs::File::from(tag)
                .take(CACHE_SIGNATURE.len() as u64)
                .read_to_end(&mut start)
                .is_ok()
        })
        && start == CACHE_SIGNATURE
}
