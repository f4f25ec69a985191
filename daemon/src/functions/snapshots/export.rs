//! GET from a snapshot: the data of one file, or a directory as a tar archive.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::path::Path;

use arcd_parmlib::quote::quoted;
use arcd_storage::container::{Entry, Extent, FileKind};
use arcd_storage::tape::Urgency;
use tar::{Builder, EntryType, Header};

use crate::archive::Archive;
use crate::archive::ledger::{Gap, Item, StoredCopy};
use crate::archive::media::CopyReader;
use crate::archive::snapshots::Sight;
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::{self, Name};
use crate::primary::os;

/// The files that are put into the order of their containers at a time.
const FILES_AT_ONCE: usize = 20_000;
/// Past this many files with several names, further ones come as separate files.
const MOST_LINKED_FILES: usize = 1_000_000;

/// Reads as a file does, with zeros in its holes.
pub struct Filled<'a> {
    data: &'a mut dyn Read,
    extents: std::iter::Peekable<std::vec::IntoIter<Extent>>,
    position: u64,
    size: u64,
}

impl<'a> Filled<'a> {
    pub fn new(entry: &Entry, data: &'a mut dyn Read) -> Self {
        let extents = entry.data_extents().collect::<Vec<_>>().into_iter().peekable();
        Self { data, extents, position: 0, size: entry.size }
    }
}

impl Read for Filled<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let position = self.position;
        while self
            .extents
            .next_if(|own| own.offset.saturating_add(own.length) <= position)
            .is_some()
        {}
        let (is_hole, end) = match self.extents.peek() {
            Some(own) if own.offset <= position => (false, own.offset.saturating_add(own.length)),
            next => (true, next.map_or(self.size, |own| own.offset)),
        };
        let length = usize::try_from(end.saturating_sub(position))
            .map_or(buffer.len(), |rest| rest.min(buffer.len()));
        if is_hole {
            buffer[..length].fill(0);
        } else {
            self.data.read_exact(&mut buffer[..length])?;
        }
        self.position += length as u64;
        Ok(length)
    }
}

/// Writes the contents of a copy of a regular file.
pub fn contents(archive: &Archive, copy: &StoredCopy, out: &mut dyn Write) -> Result<()> {
    let mut copy_reader = CopyReader::new(archive, Urgency::Recall);
    let (member, reader, locator) = copy_reader.fetch(copy)?;
    let mut data = reader.data(&member, &locator);
    Ok(io::copy(
        &mut io::BufReader::with_capacity(1 << 20, Filled::new(&member.entries[0], &mut data)),
        out,
    )
    .map(drop)?)
}

pub fn file(sight: &Sight<'_>, name: &Name, out: &mut dyn Write) -> Result<()> {
    let copy = sight.version(&sight.existing(name)?)?.copy;
    match copy.kind {
        FileKind::Regular => contents(sight.archive, &copy, out),
        FileKind::Directory => Err(Cause::Unsupported.because("it is a directory; add TAR")),
        _ => Err(Cause::Unsupported.because("it is a link or a device, and has no data; add TAR")),
    }
}

/// Writes a name and all below it, under its last component. `lacks` is told of what is left out.
pub fn tar(
    sight: &Sight<'_>,
    name: &Name,
    out: &mut dyn Write,
    lacks: &mut dyn FnMut(String),
) -> Result<()> {
    sight.existing(name)?;
    let (archive, whole) = (sight.archive, sight.archive.path_of(name));
    let top = Some(name::split(&whole).1).filter(|leaf| !leaf.is_empty()).unwrap_or(b".");
    // The builder ends an archive when it is dropped, and one that has failed must not look whole.
    let mut writer = std::mem::ManuallyDrop::new(TarWriter {
        builder: Builder::new(out),
        links: HashMap::new(),
    });
    let mut write = || {
        // Directories come last, since `tar` would else move their times as it fills them.
        for directories in [false, true] {
            let mut batch = Vec::new();
            for row in sight.visit(name)? {
                let (own, entry) = row?;
                if entry.item == Item::Gap(Gap::Excluded)
                    || entry.saved().is_some_and(|file| file.is_directory) != directories
                {
                    continue;
                }
                match sight.version(&entry) {
                    Ok(version) => batch.push((
                        name::join(top, name::below(&own.path, &name.path).unwrap_or_default()),
                        version.copy,
                    )),
                    Err(why) => {
                        lacks(format!("{} is left out: {why}", quoted(&archive.label(&own))));
                    }
                }
                if batch.len() >= FILES_AT_ONCE {
                    writer.add_all(archive, std::mem::take(&mut batch))?;
                }
            }
            writer.add_all(archive, batch)?;
        }
        Ok(writer.builder.finish()?)
    };
    let written = write();
    drop(std::mem::take(&mut writer.links));
    written
}

struct TarWriter<'w> {
    builder: Builder<&'w mut dyn Write>,
    /// The first name of each file that has several.
    links: HashMap<(u64, [u8; 32], [u8; 16]), Vec<u8>>,
}

impl TarWriter<'_> {
    fn add_all(&mut self, archive: &Archive, mut batch: Vec<(Vec<u8>, StoredCopy)>) -> Result<()> {
        batch.sort_by_key(|(_, copy)| (copy.container, copy.locator.ordinal));
        let mut copy_reader =
            CopyReader::new(archive, Urgency::Recall).planning(batch.iter().map(|(_, copy)| copy));
        for (path, copy) in &batch {
            let (member, reader, locator) = copy_reader.fetch(copy)?;
            let key = copy.shared_inode.map(|inode| (inode, copy.digest.0, copy.shape));
            let first = key.and_then(|key| self.links.get(&key).cloned());
            if first.is_none() && self.links.len() < MOST_LINKED_FILES {
                self.links.extend(key.map(|key| (key, path.clone())));
            }
            let mut data = reader.data(&member, &locator);
            for entry in &member.entries {
                self.add(&name::join(path, &entry.path), entry, first.as_deref(), &mut data)?;
            }
        }
        Ok(())
    }

    fn add(
        &mut self,
        path: &[u8],
        entry: &Entry,
        first: Option<&[u8]>,
        data: &mut dyn Read,
    ) -> io::Result<()> {
        let mut header = Header::new_gnu();
        header.set_entry_type(match entry.kind {
            _ if first.is_some() => EntryType::Link,
            FileKind::Regular => EntryType::Regular,
            FileKind::Directory => EntryType::Directory,
            FileKind::Symlink => EntryType::Symlink,
            FileKind::Fifo => EntryType::Fifo,
            FileKind::CharacterDevice => EntryType::Char,
            FileKind::BlockDevice => EntryType::Block,
        });
        header.set_mode(entry.permissions.mode);
        header.set_uid(entry.permissions.uid.into());
        header.set_gid(entry.permissions.gid.into());
        header.set_mtime(entry.modified.seconds.max(0).cast_unsigned());
        header.set_size(0);
        if let Some(device) = entry.device {
            header.set_device_major(rustix::fs::major(device))?;
            header.set_device_minor(rustix::fs::minor(device))?;
        }
        let acl = entry.permissions.acl.iter().map(|acl| ("system.posix_acl_access", &acl[..]));
        let xattrs = entry
            .xattrs
            .iter()
            .filter_map(|own| Some((str::from_utf8(&own.name).ok()?, &own.value[..])));
        let mut records: Vec<_> = acl
            .chain(xattrs)
            .map(|(name, value)| (format!("SCHILY.xattr.{name}"), value.to_vec()))
            .collect();
        let time = jiff::Timestamp::new(entry.modified.seconds, entry.modified.nanos.cast_signed())
            .unwrap_or_default()
            .as_nanosecond();
        let (sign, nanos) = (if time < 0 { "-" } else { "" }, time.unsigned_abs());
        records.push((
            "mtime".into(),
            format!("{sign}{}.{:09}", nanos / 1_000_000_000, nanos % 1_000_000_000).into(),
        ));
        let target = first.or(entry.link_target.as_deref());
        // The builder would tidy a link's target, which must stay as it is.
        let is_too_long =
            target.is_some_and(|target| header.set_link_name_literal(target).is_err());
        records.extend(
            target.filter(|_| is_too_long).map(|target| ("linkpath".into(), target.to_vec())),
        );
        self.builder
            .append_pax_extensions(records.iter().map(|(key, value)| (key.as_str(), &value[..])))?;
        if entry.kind == FileKind::Regular && first.is_none() {
            header.set_size(entry.size);
            return self.builder.append_data(
                &mut header,
                Path::new(os(path)),
                Filled::new(entry, data),
            );
        }
        self.builder.append_data(&mut header, Path::new(os(path)), io::empty())
    }
}
