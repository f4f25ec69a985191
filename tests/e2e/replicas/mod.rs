//! Replicas, parity, the scrub, and a site that is made anew from a replica.

mod coming_back;
mod copying;
mod repair;

use crate::support::*;

const IN_A_DIRECTORY: &str = "[replicas.USB]\npath = \"../usb\"\n";
const ON_TAPE: &str = "[replicas.SHELF]\ntape = true\n";

fn site_with(options: &str, settings: &str) -> Site {
    let mut site = Site::stopped_with(options);
    site.append("site/arcd.toml", settings);
    site.start();
    site
}

/// Backs up some files, migrates some, with and without a backup, and returns them all.
fn fill(site: &Site) -> Snapshot {
    (0..20).for_each(|seed| site.write(format!("data/small/{seed}"), prose(seed, 20_000)));
    site.write("data/large", noise(1, 5 << 20));
    site.write("data/copy", noise(1, 5 << 20));
    site.ok("HBACKDS ./data RECURSE");
    site.ok("SETSYS NOBACKUP");
    site.write("data/unsaved", noise(2, 300_000));
    let all = files(site.snapshot("data"));
    site.ok("HMIGRATE ./data/small RECURSE");
    site.ok("HMIGRATE ./data/unsaved ML2");
    site.ok("SETSYS BACKUP(DASD)");
    all
}

fn names_in(site: &Site, directories: &[&str]) -> Vec<String> {
    let mut all: Vec<_> = directories
        .iter()
        .flat_map(|own| site.containers(own))
        .map(|path| path.file_name().unwrap().display().to_string())
        .collect();
    all.sort();
    all
}
