//! The part of a primary volume that a request means, and the places to which paths lead.

use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use arcd_parmlib::names::Mask;
use globset::{GlobBuilder, GlobSet, GlobSetBuilder};

use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::{self, Name};
use crate::foundation::report::Mention;
use crate::foundation::site::Mountable;
use crate::primary::dir::shown;
use crate::primary::volumes::Volumes;
use crate::primary::{Primary, os};

const MAX_PATTERNS: usize = 1000;
const MAX_LINKS: usize = 40;

#[derive(Clone)]
pub enum Reach {
    One,
    Tree,
    /// The data sets of a volume that match.
    Mask(Mask),
}

#[derive(Clone)]
pub struct Scope {
    pub volume: Arc<Primary>,
    pub name: Name,
    pub reach: Reach,
    /// Whether a data set name or a mask chose it, and no path.
    pub by_name: bool,
    /// The path that the request named, if it named one. That of a nested volume's scope lies above it.
    pub named: Option<PathBuf>,
    /// For a nested volume, the path from there to its root.
    pub way_in: Option<Vec<u8>>,
    pub exclude: Arc<Exclusions>,
    pub verbose: bool,
}

/// The patterns of EXCLUDE. One that matches a directory leaves out all below it.
#[derive(Default)]
pub struct Exclusions {
    /// Patterns that start with `/`, for the whole path.
    absolute: GlobSet,
    /// The others, for the path below the directory that was named.
    relative: GlobSet,
    masks: Vec<Mask>,
}

impl Exclusions {
    pub fn new(volumes: &Volumes, patterns: &[String]) -> Result<Self, String> {
        if patterns.len() > MAX_PATTERNS {
            return Err(format!("EXCLUDE takes at most {MAX_PATTERNS} patterns"));
        }
        let (mut absolute, mut relative) = (GlobSetBuilder::new(), GlobSetBuilder::new());
        let bad = |error: globset::Error| {
            arcd_parmlib::quote::printable(format!("EXCLUDE: {error}").as_bytes())
        };
        for pattern in patterns.iter().map(|pattern| pattern.trim_end_matches('/')) {
            let refuse = |why| {
                format!("EXCLUDE({}): {why}", arcd_parmlib::quote::printable(pattern.as_bytes()))
            };
            let (set, pattern) = match pattern.split('/').next() {
                _ if pattern.trim().is_empty() => {
                    return Err(refuse("a pattern cannot be empty; is a variable not set?"));
                }
                _ if pattern
                    .split('[')
                    .skip(1)
                    .any(|class| !class.split(']').next().unwrap_or_default().is_ascii()) =>
                {
                    return Err(refuse(
                        "only ASCII can stand in [...]; write a choice of other letters as {a,b}",
                    ));
                }
                Some("") => (
                    &mut absolute,
                    anchor(volumes, pattern)
                        .ok_or_else(|| refuse("it is not on a primary volume"))?,
                ),
                Some("." | ".." | "~") => return Err(refuse("here a path must start with /")),
                _ => (&mut relative, format!("**/{pattern}")),
            };
            for pattern in [format!("{pattern}/**"), pattern] {
                set.add(GlobBuilder::new(&pattern).literal_separator(true).build().map_err(bad)?);
            }
        }
        let masks = patterns.iter().filter_map(|pattern| pattern.parse().ok()).collect();
        Ok(Self {
            absolute: absolute.build().map_err(bad)?,
            relative: relative.build().map_err(bad)?,
            masks,
        })
    }
}

/// The library's `?` stands for one byte. So a path is also tried with one byte for each of its characters.
fn matches(patterns: &GlobSet, path: &[u8]) -> bool {
    let narrowed = || String::from_utf8_lossy(path).replace(|c: char| !c.is_ascii(), "\u{1a}");
    patterns.is_match(os(path)) || (!path.is_ascii() && patterns.is_match(narrowed()))
}

/// An absolute pattern as the volumes spell it: its start is resolved as a named path is.
fn anchor(volumes: &Volumes, pattern: &str) -> Option<String> {
    let wild = pattern.find(['*', '?', '[', '{', '\\']);
    let (start, rest) =
        pattern.split_at(wild.map_or(pattern.len(), |at| pattern[..at].rfind('/').unwrap_or(0)));
    let real = follow_links(volumes, Path::new(start));
    let reaches = |root: &Path| real.starts_with(root) || root.starts_with(&real);
    volumes.primary.values().any(|volume| reaches(&volume.root)).then_some(())?;
    Some(format!("{}{rest}", globset::escape(real.to_str()?.trim_end_matches('/'))))
}

impl Scope {
    pub fn whole(volume: &Arc<Primary>, verbose: bool) -> Self {
        let name = Name::root(&volume.volser);
        Self {
            volume: Arc::clone(volume),
            name,
            reach: Reach::Tree,
            by_name: false,
            named: None,
            way_in: None,
            exclude: Arc::default(),
            verbose,
        }
    }

    /// The same names on another volume.
    pub fn on(&self, volume: &Arc<Primary>) -> Self {
        Self { volume: Arc::clone(volume), ..self.clone() }
    }

    pub fn excluding(self, volumes: &Volumes, patterns: &[String]) -> Result<Self> {
        let exclude =
            Exclusions::new(volumes, patterns).map_err(|text| Cause::Unsupported.because(text))?;
        Ok(Self { exclude: Arc::new(exclude), ..self })
    }

    /// Whether `name`, which is this scope's name or lies below it, is meant.
    pub fn covers(&self, name: &Name) -> bool {
        let Some(below) = name::below(&name.path, &self.name.path) else { return false };
        let dsn = || self.volume.dsn_of(name);
        let from_named = self.way_in.as_ref().map(|way| name::join(way, below));
        let (reached, relative) = match &self.reach {
            Reach::One => (below.is_empty(), name.leaf()),
            Reach::Tree => (true, from_named.as_deref().unwrap_or(below)),
            Reach::Mask(mask) => (dsn().is_some_and(|dsn| mask.matches(&dsn)), below),
        };
        let Exclusions { absolute, relative: patterns, masks } = &*self.exclude;
        let excluded =
            (!relative.is_empty() && !patterns.is_empty() && matches(patterns, relative))
                || (!absolute.is_empty()
                    && matches(absolute, self.volume.path_of(name).as_os_str().as_bytes()))
                || masks.iter().any(|mask| dsn().is_some_and(|dsn| mask.matches(&dsn)));
        reached && !excluded && !self.volume.is_private(&name.path)
    }

    /// What the keys of the names in this scope begin with.
    pub fn key_prefix(&self) -> Vec<u8> {
        match &self.reach {
            Reach::One => self.name.key(),
            Reach::Tree => self.name.tree_key(),
            Reach::Mask(mask) => [&self.name.tree_key(), mask.fixed_prefix().as_bytes()].concat(),
        }
    }

    pub fn mention(&self, name: &Name) -> Mention {
        match self.reach {
            Reach::Mask(_) => Mention::Listed,
            _ if *name == self.name => Mention::Named,
            _ if self.verbose => Mention::Listed,
            _ => Mention::Quiet,
        }
    }
}

/// The innermost primary volume that holds a path whose links have been followed.
pub fn volume_of<'v>(volumes: &'v Volumes, path: &Path) -> Option<&'v Arc<Primary>> {
    let holders = volumes.primary.values().filter(|volume| path.starts_with(&volume.root));
    holders.max_by_key(|volume| volume.root.as_os_str().len())
}

/// Follows the links of an absolute path on the way to a volume, never on it.
pub fn follow_links(volumes: &Volumes, path: &Path) -> PathBuf {
    let mut resolved = PathBuf::from("/");
    let mut ahead: Vec<PathBuf> = path.components().rev().map(|c| c.as_os_str().into()).collect();
    let mut links = 0;
    while let Some(next) = ahead.pop() {
        if next.components().next() == Some(Component::ParentDir) {
            resolved.pop();
            continue;
        }
        resolved.push(next);
        // Which volume the catalog stands for depends on the next name.
        if !ahead.is_empty() && volumes.mounts.get(&Mountable::Catalog) == Some(&resolved) {
            continue;
        }
        resolved = volumes.beneath_mounts(&resolved);
        if let Some(target) =
            volume_of(volumes, &resolved).is_none().then(|| resolved.read_link().ok()).flatten()
            && links < MAX_LINKS
        {
            links += 1;
            resolved.pop();
            let parts = target.components().rev().filter(|c| *c != Component::CurDir);
            ahead.extend(parts.map(|c| c.as_os_str().into()));
        }
    }
    resolved
}

/// The place that an absolute path leads to.
pub fn name_of_path(volumes: &Volumes, path: &Path) -> Result<Name> {
    let resolved = follow_links(volumes, path);
    let Some(volume) = volume_of(volumes, &resolved) else {
        let roots: Vec<_> =
            volumes.primary.values().take(8).map(|volume| shown(&volume.root)).collect();
        let text = format!("it is not on a primary volume; those are {}", roots.join(", "));
        return Err(Cause::NotFound.because(text));
    };
    let below = resolved.strip_prefix(&volume.root).unwrap_or(&resolved);
    Ok(Name { volser: volume.volser.clone(), path: below.as_os_str().as_bytes().to_vec() })
}
