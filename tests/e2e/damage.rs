//! Full volumes, damaged media and damaged control data sets.

use std::fs;

use crate::support::*;

#[test]
fn a_damaged_frame_fails_only_the_files_in_it() {
    let site = Site::running();
    for seed in 0..3 {
        site.write(format!("data/{seed}"), noise(seed, 1 << 20));
    }
    site.ok("HBACKDS ./data RECURSE");
    site.ok("HMIGRATE ./data RECURSE");
    damage(&site.containers("ml1")[0], 3 << 19);
    site.hsend("HMIGRATE ./data RECURSE ML2").exits(8).says("2 DONE");
    site.hsend("HRECALL ./data RECURSE").exits(8).says("2 DONE").says("fails its checksum");
    assert!(site.is_marker("data/1") && site.litter().is_empty());
    site.ok("HRECOVER ./data/1 REPLACE");
    assert!((0..3).all(|seed| site.read(format!("data/{seed}")) == noise(seed, 1 << 20)));
}

#[test]
fn a_missing_or_short_container_or_volume_is_named() {
    let site = Site::running();
    site.write("data/a", prose(1, 100_000));
    site.ok("HMIGRATE ./data/a");
    let container = site.containers("ml1").remove(0);
    let whole = fs::read(&container).unwrap();
    fs::write(&container, &whole[..whole.len() / 2]).unwrap();
    site.hsend("HRECALL ./data/a").exits(8).says("cut short");
    fs::remove_file(&container).unwrap();
    site.hsend("HRECALL ./data/a").exits(8).says("No such file");
    fs::write(&container, &whole).unwrap();
    site.rename("site/ml1", "away");
    site.hsend("HRECALL ./data/a").exits(8).says("ML1001 is offline");
    site.rename("away", "site/ml1");
    site.ok("HRECALL ./data/a");
    assert_eq!(site.read("data/a"), prose(1, 100_000));
}

#[test]
fn a_full_volume_fails_what_does_not_fit_and_takes_the_rest() {
    let mut site = Site::stopped();
    site.edit("site/arcd.toml", "path = \"ml1\"", "path = \"ml1\"\ncapacity = \"1MiB\"");
    site.start();
    for (name, length) in [("big", 2 << 20), ("huge", 5 << 20), ("small", 600_000), ("tiny", 10)] {
        site.write(format!("data/{name}"), noise(1, length));
    }
    let before = site.snapshot("data");
    site.hsend("HMIGRATE ./data RECURSE")
        .exits(8)
        .says("2 DONE, 0 SKIPPED, 2 FAILED")
        .says("ARC1237I");
    site.ok("HRECALL ./data RECURSE");
    assert_eq!(site.snapshot("data"), before);
    // The copies of recalled files give way.
    site.write("data/other", noise(2, 600_000));
    site.ok("HMIGRATE ./data/other");
}

fn site_with_history() -> (Site, Snapshot) {
    let mut site = Site::stopped();
    site.append("site/arcd.toml", "[journal]\nbackup_after = \"1KiB\"\n");
    site.start();
    for seed in 0..6 {
        site.write(format!("data/{seed}"), prose(seed, 1000));
    }
    let before = site.snapshot("data");
    for seed in 0..6 {
        site.ok(&format!("HMIGRATE ./data/{seed}"));
    }
    eventually("the control data sets are backed up", || site.log().contains("ARC0741I"));
    site.stop();
    (site, before)
}

fn files_below(site: &Site, directory: &str) -> Vec<std::path::PathBuf> {
    let entries =
        walkdir::WalkDir::new(site.path(directory)).sort_by_file_name().into_iter().flatten();
    entries.filter(|entry| entry.file_type().is_file()).map(walkdir::DirEntry::into_path).collect()
}

#[test]
fn a_lost_or_damaged_database_is_restored_by_itself() {
    let harms: [fn(&Site); 5] = [
        |site| site.remove("site/cds"),
        |site| {
            files_below(site, "site/cds")
                .iter()
                .filter(|f| f.ends_with("db"))
                .for_each(|db| fs::write(db, noise(1, 9000)).unwrap());
        },
        |site| {
            files_below(site, "site/cds")
                .iter()
                .filter(|f| f.ends_with("db"))
                .for_each(|db| damage(db, 900));
        },
        |site| site.edit("site/cds/state", "closed", "an-earlier-boot"),
        |site| {
            site.remove("site/cds");
            damage(files_below(site, "site/cds-backup").last().unwrap(), 30);
        },
    ];
    for harm in harms {
        let (mut site, before) = site_with_history();
        harm(&site);
        site.start();
        site.ok("HRECALL ./data RECURSE").says("6 DONE");
        assert_eq!(site.snapshot("data"), before);
    }
}

#[test]
fn a_lost_journal_is_survived_while_the_database_is_sound() {
    let (mut site, before) = site_with_history();
    site.remove("site/journal");
    site.start();
    site.stop();
    site.remove("site/cds");
    site.start();
    site.ok("HRECALL ./data RECURSE");
    assert_eq!(site.snapshot("data"), before);
}

#[test]
fn with_database_and_journal_gone_the_daemon_does_not_start_empty() {
    let (site, _) = site_with_history();
    site.remove("site/cds");
    site.remove("site/journal");
    site.arcd("run site").exits(8).says("journal").says("nothing on any volume has been touched");
    assert_eq!(site.containers("ml1").len(), 6);
}
