//! The sites that releases have written, which `tests/fixtures/write-site` describes, still open whole.

use crate::support::*;

fn everything_comes_back(archive: &str, prepare: fn(&Site)) {
    let (mut site, archive) =
        (Site::empty(), format!("{}/tests/fixtures/{archive}", env!("CARGO_MANIFEST_DIR")));
    Output::of(site.command("tar").args([
        "--extract",
        "--no-same-owner",
        "--preserve-permissions",
        "--file",
        &archive,
    ]))
    .exits(0);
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
