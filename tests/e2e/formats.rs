//! The sites that releases have written, which the scripts in `tests/fixtures` describe, still open whole.

use crate::support::*;

fn unpacked(archive: &str) -> Site {
    let (site, archive) =
        (Site::empty(), format!("{}/tests/fixtures/{archive}", env!("CARGO_MANIFEST_DIR")));
    Output::of(site.command("tar").args([
        "--extract",
        "--no-same-owner",
        "--preserve-permissions",
        "--file",
        &archive,
    ]))
    .exits(0);
    site
}

fn everything_comes_back(archive: &str, prepare: fn(&Site)) {
    let mut site = unpacked(archive);
    prepare(&site);
    site.start();
    // Another user than root is warned that the files cannot have their owner back.
    let run = |command: &str| {
        let output = site.hsend(command);
        assert!(output.code <= 4, "{command}: {}", output.text);
        output.text
    };
    run("AUDIT MEDIACONTROLS");
    run("HRECALL ./data RECURSE");
    for kind in ["clear", "secret"] {
        let saved = ["saved-DASD", "saved-TAPE", "saved-CLOUD", "saved-changes"];
        saved.iter().for_each(|name| drop(run(&format!("HRECOVER ./data/{kind}/{name}"))));
        run(&format!("RECOVER ./data/{kind}/dumped FROMDUMP"));
        for name in
            saved.into_iter().chain(["migrated-ML1", "migrated-ML2", "migrated-CLOUD", "dumped"])
        {
            let path = format!("data/{kind}/{name}");
            assert!(
                site.text(&path)
                    == format!("{path}\n").repeat(if name == "saved-changes" {
                        300_001
                    } else {
                        1000
                    }),
                "{path}"
            );
        }
        run(&format!("HRECALL PAY.{kind}"));
        assert_eq!(run(&format!("GET PAY.{kind} TEXT")), format!("{kind}\n"));
    }
}

#[test]
fn format_1_opens_from_its_database_its_journal_and_its_media_alone() {
    everything_comes_back("format-1.tar.gz", |_| {});
    everything_comes_back("format-1.tar.gz", |site| site.remove("site/cds"));
    everything_comes_back("format-1.tar.gz", |site| {
        ["cds", "cds-backup", "journal"]
            .iter()
            .for_each(|name| site.remove(&format!("site/{name}")));
        site.arcd("rebuild site").exits(0);
    });
}

#[test]
fn a_database_of_the_first_release_is_converted_without_its_backups() {
    everything_comes_back("release-1.tar.gz", |site| site.remove("site/cds-backup"));
}

#[test]
fn a_site_of_the_first_release_opens_from_its_database_and_its_media_alone() {
    everything_comes_back("release-1.tar.gz", |_| {});
    everything_comes_back("release-1.tar.gz", |site| {
        site.arcd("rebuild site --from-media").exits(0);
    });
}

/// What `write-busy-site` left, with the work that it had in hand.
fn assert_the_busy_site_is_whole(site: &Site) {
    site.wait_until_idle();
    assert!(!site.is_marker("sets/PAY.QUEUED") && site.litter().is_empty());
    for command in [
        "AUDIT ALL",
        "HRECALL ./data RECURSE",
        "FRRECOV DSNAME(./data/pooled)",
        "ARECOVER AGGREGATE(PAY) EXECUTE",
        "HRECOVER ./data/older GENERATION(1) REPLACE",
    ] {
        let output = site.hsend(command);
        assert!(output.code <= 4, "{command}: {}", output.text);
    }
    for name in ["duplex", "level2", "recalled", "cut-short", "pooled", "older"] {
        assert_eq!(site.text(&format!("data/{name}")), format!("{name}\n"));
    }
    assert_eq!(
        (site.text("data/moved"), site.read("data/spanned").len()),
        ("renamed\n".into(), 70_008)
    );
    for (name, text) in [
        ("PAY.RUN(0)", "PAY.RUN(+1)"),
        ("PAY.LIB(ONE)", "PAY.LIB(ONE)"),
        ("PAY.APART", "PAY.APART"),
    ] {
        site.hsend(&format!("GET {name} TEXT")).says(text);
    }
    site.hsend("HMIGRATE PAY.FORBID").exits(8).says("NOMIGRATION");
    site.ok("LIST USER").says("USER=1234");
    site.ok("LIST ./data/older BCDS").says("VERSIONS = 007");
}

#[test]
fn a_kill_at_any_moment_of_the_upgrade_loses_nothing() {
    for count in 1.. {
        let mut site = unpacked("release-1-busy.tar.gz");
        let has_started = site.try_start(&["--fault", &format!("kill@{count}")]);
        site.kill();
        site.start();
        assert_the_busy_site_is_whole(&site);
        if has_started {
            return assert!(count > 3, "no kill met the upgrade");
        }
    }
}

/// The first release reads the journal's last segment at every start, and refuses any version but 1.
#[test]
fn the_first_start_shuts_out_the_earlier_release() {
    let mut site = unpacked("release-1-busy.tar.gz");
    let preamble = |site: &Site| {
        site.snapshot("site/journal")
            .into_keys()
            .next_back()
            .map(|last| site.read(std::path::Path::new("site/journal").join(last))[..12].to_vec())
    };
    assert_eq!(preamble(&site).unwrap(), b"ARCDJRNL\x01\0\0\0");
    site.start();
    assert_eq!(preamble(&site).unwrap(), b"ARCDJRNL\x02\0\0\0");
}
