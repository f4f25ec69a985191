//! The mounts of a namespace, as `/proc/PID/mountinfo` lists them.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MountEntry {
    pub id: u64,
    /// `major:minor`.
    pub device: String,
    /// The directory of its file system that it shows.
    pub root: PathBuf,
    pub at: PathBuf,
    pub source: String,
}

impl MountEntry {
    /// Whether both show the same files at the same place, in whichever namespaces.
    pub fn is_like(&self, other: &Self) -> bool {
        (&self.device, &self.root, &self.at) == (&other.device, &other.root, &other.at)
    }
}

/// The kernel writes a blank, a tab, a newline and a backslash as `\ooo`.
fn unescaped(field: &[u8]) -> PathBuf {
    let mut parts = field.split(|&byte| byte == b'\\');
    let mut path = parts.next().unwrap_or_default().to_vec();
    for part in parts {
        let (digits, rest) = part.split_at(part.len().min(3));
        path.extend(u8::from_str_radix(&String::from_utf8_lossy(digits), 8));
        path.extend(rest);
    }
    OsString::from_vec(path).into()
}

pub fn parse(table: &[u8]) -> Vec<MountEntry> {
    let entry = |line: &[u8]| {
        let fields: Vec<_> = line.split(|&byte| byte == b' ').collect();
        let text = |index: usize| Some(String::from_utf8_lossy(fields.get(index)?).into_owned());
        let dash = fields.iter().position(|field| *field == b"-")?;
        Some(MountEntry {
            id: text(0)?.parse().ok()?,
            device: text(2)?,
            root: unescaped(fields.get(3)?),
            at: unescaped(fields.get(4)?),
            source: text(dash + 2)?,
        })
    };
    table.split(|&byte| byte == b'\n').filter_map(entry).collect()
}

/// The mounts that this thread sees.
pub fn read() -> Vec<MountEntry> {
    parse(&std::fs::read("/proc/thread-self/mountinfo").unwrap_or_default())
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_path_may_hold_blanks_and_backslashes() {
        let all =
            super::parse(b"46 28 0:41 / /srv/my\\040d\\134ata rw shared:1 - fuse.arcd arcd:A rw\n");
        assert_eq!((all[0].at.to_str(), &*all[0].source), (Some("/srv/my d\\ata"), "arcd:A"));
    }
}
