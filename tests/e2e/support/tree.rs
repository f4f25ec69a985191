//! Test data, and comparing trees in every respect that arcd promises to keep.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

/// Bytes that do not compress.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Bytes that compress to about a third.
pub fn prose(seed: u64, length: usize) -> Vec<u8> {
    const WORDS: [&str; 8] =
        ["tape ", "volume ", "recall ", "frame\n", "ledger ", "spill ", "the ", "catalog "];
    let (mut random, mut bytes) = (fastrand::Rng::with_seed(seed), Vec::with_capacity(length + 8));
    while bytes.len() < length {
        bytes.extend_from_slice(WORDS[random.usize(..WORDS.len())].as_bytes());
    }
    bytes.truncate(length);
    bytes
}

/// Flips a bit of a file.
pub fn damage(path: &Path, offset: u64) {
    let (file, mut byte) = (fs::File::options().read(true).write(true).open(path).unwrap(), [0]);
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[byte[0] ^ 0x10], offset).unwrap();
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Node {
    pub contents: String,
    pub mode: u32,
    pub owner: (u32, u32),
    pub modified: (i64, i64),
    pub xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
}

pub type Snapshot = BTreeMap<PathBuf, Node>;

pub fn snapshot(root: &Path) -> Snapshot {
    let entries = walkdir::WalkDir::new(root).min_depth(1).into_iter().map(Result::unwrap);
    let entries = entries.filter(|entry| entry.file_name() != ".arcd-volume");
    entries
        .map(|entry| (entry.path().strip_prefix(root).unwrap().to_owned(), node(entry.path())))
        .collect()
}

/// The same without directories, whose times change when markers come and go.
pub fn files(mut snapshot: Snapshot) -> Snapshot {
    snapshot.retain(|_, node| node.contents != "directory");
    snapshot
}

/// Hashes a file without counting as a use of it.
fn hash(path: &Path) -> blake3::Hash {
    use rustix::fs::{Mode, OFlags};
    let file = fs::File::from(
        rustix::fs::open(path, OFlags::NOATIME | OFlags::CLOEXEC, Mode::empty()).unwrap(),
    );
    blake3::Hasher::new().update_reader(file).unwrap().finalize()
}

fn node(path: &Path) -> Node {
    let metadata = path.symlink_metadata().unwrap();
    let contents = match metadata.file_type() {
        kind if kind.is_file() => {
            format!("{} links, {}", metadata.nlink(), hash(path))
        }
        kind if kind.is_symlink() => format!("link to {}", fs::read_link(path).unwrap().display()),
        kind if kind.is_dir() => "directory".into(),
        _ => format!("device {}", metadata.rdev()),
    };
    let (mut names, mut value) = (vec![0; 4096], vec![0; 4096]);
    let length = rustix::fs::llistxattr(path, &mut names).unwrap_or(0);
    let xattrs = names[..length].split(|&b| b == 0).filter(|name| !name.is_empty()).map(|name| {
        let length = rustix::fs::lgetxattr(path, name, &mut value).unwrap();
        (name.to_vec(), value[..length].to_vec())
    });
    Node {
        contents,
        mode: metadata.mode(),
        owner: (metadata.uid(), metadata.gid()),
        modified: (metadata.mtime(), metadata.mtime_nsec()),
        xattrs: xattrs.collect(),
    }
}

/// An ACL that gives `uid` these bits, the owner everything, and nobody else anything.
pub fn acl_for(uid: u32, bits: u16) -> Vec<u8> {
    let entries: [(u16, u16, u32); 5] =
        [(1, 7, !0), (2, bits, uid), (4, 0, !0), (16, bits, !0), (32, 0, !0)];
    let entries = entries.map(|(tag, bits, id)| {
        [&tag.to_le_bytes()[..], &bits.to_le_bytes(), &id.to_le_bytes()].concat()
    });
    [2u32.to_le_bytes().to_vec(), entries.concat()].concat()
}

pub fn set_xattr(path: &Path, name: &str, value: &[u8]) {
    rustix::fs::setxattr(path, name, value, rustix::fs::XattrFlags::empty())
        .expect("the tests need a TMPDIR with extended attributes and ACLs");
}

pub fn set_mode(path: &Path, mode: u32) {
    fs::set_permissions(path, std::os::unix::fs::PermissionsExt::from_mode(mode)).unwrap();
}

/// Sets when a file was last read and written, in days before now.
pub fn age(path: &Path, days: u64) {
    let then = std::time::SystemTime::now() - std::time::Duration::from_secs(days * 86_400);
    fs::File::open(path)
        .unwrap()
        .set_times(fs::FileTimes::new().set_accessed(then).set_modified(then))
        .unwrap();
}
