//! Finds the programs that are on a volume before its mount is.

use std::path::Path;

use arcd_parmlib::quote::printable;

const MOST_NAMED: usize = 10;

fn holds(process: &Path, root: &Path) -> bool {
    let listed = |name| {
        process.join(name).read_dir().into_iter().flatten().flatten().map(|entry| entry.path())
    };
    let mut links = ["cwd", "root", "exe"]
        .map(|name| process.join(name))
        .into_iter()
        .chain(listed("fd"))
        .chain(listed("map_files"));
    // The links are only read. Following one could wait for a mount that nobody serves.
    links.any(|link| link.read_link().is_ok_and(|target| target.starts_with(root)))
}

/// Says which have a file or a working directory at or below `root`, if any do.
pub fn describe(root: &Path) -> Option<String> {
    let holder = |entry: std::fs::DirEntry| {
        let pid: u32 = entry.file_name().to_str()?.parse().ok()?;
        (pid != std::process::id() && holds(&entry.path(), root)).then_some(())?;
        Some(format!(
            "{} ({pid})",
            printable(std::fs::read(entry.path().join("comm")).ok()?.trim_ascii_end())
        ))
    };
    let all: Vec<_> = Path::new("/proc").read_dir().ok()?.flatten().filter_map(holder).collect();
    let more = if all.len() > MOST_NAMED {
        format!(" and {} more", all.len() - MOST_NAMED)
    } else {
        String::new()
    };
    (!all.is_empty()).then(|| all[..all.len().min(MOST_NAMED)].join(", ") + &more)
}
