//! `docs/design/formats.md` is enough to recover data: a script written from it shares no code with arcd.

use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::support::*;

pub fn extract(site: &Site, arguments: &[&Path]) -> Output {
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("docs/extract.py");
    Output::of(site.command("python3").arg(script).args(arguments))
}

#[test]
fn containers_can_be_read_without_arcd() {
    let site = Site::running();
    (0..30).for_each(|seed| site.write(format!("data/dir/{seed}"), prose(seed, 100_000)));
    site.write("data/empty", "");
    site.write("sets/A.LIB/ONE", noise(1, 5 << 20));
    std::fs::File::create(site.path("data/sparse")).unwrap().write_all_at(b"end", 3 << 20).unwrap();
    let before = ["data", "sets"].map(|volume| files(site.snapshot(volume)));
    site.use_level2_disk();
    site.ok("HMIGRATE ./data RECURSE");
    site.ok("SETSYS ZCOMPRESS(ALL)");
    site.ok("HMIGRATE A.LIB");
    site.ok("HMIGRATE ./data/dir/17 ML2");
    for container in site.containers("ml1") {
        extract(&site, &[&container, Path::new("out")]).exits(0);
    }
    assert_eq!(["out/DATA01", "out/SETS01"].map(|volume| files(site.snapshot(volume))), before);
    extract(&site, &[&site.containers("ml2")[0], Path::new("moved")]).exits(0);
    assert_eq!(files(site.snapshot("moved")).len(), 1);
    assert_eq!(site.read("moved/DATA01/dir/17"), prose(17, 100_000));
}

#[test]
fn encrypted_containers_can_be_read_without_arcd_even_after_their_first_key_is_gone() {
    let site = Site::running_with("--encrypt");
    site.write("data/a", prose(1, 3 << 20));
    site.ok("HMIGRATE ./data/a");
    site.ok("KEY CREATE(NEXT)");
    site.ok("KEY ROTATE(DEFAULT) TO(NEXT)");
    let (containers, key) = (site.containers("ml1"), Path::new("--key=site/keys/NEXT.key"));
    extract(&site, &[key, &containers[0], Path::new("out")]).exits(1).says("DEFAULT");
    extract(&site, &[key, &containers[0], &containers[1], Path::new("out")]).exits(0);
    assert_eq!(site.read("out/DATA01/a"), prose(1, 3 << 20));
}

#[test]
fn a_version_that_has_only_its_changes_can_be_read_without_arcd() {
    let (site, mut contents) = (Site::running(), noise(1, 5 << 20));
    for at in [0, 1 << 20, 4 << 20] {
        contents[at] ^= 1;
        site.write("data/a", &contents);
        site.ok("HBACKDS ./data/a");
    }
    let all = site.containers("backup");
    extract(&site, &[&all[2], Path::new("part")]).exits(1).says("its holders");
    extract(&site, &[&all[0], &all[1], &all[2], Path::new("out")]).exits(0);
    assert!(site.read("out/DATA01/a") == contents);
}

#[test]
fn copies_and_what_is_left_of_deleted_versions_can_be_read_without_arcd() {
    let (site, half) = (Site::running_with("--encrypt"), noise(1, 3 << 20));
    site.write("data/old", [&half[..], &noise(2, 5 << 20)].concat());
    site.ok("HBACKDS ./data/old");
    site.remove("data/old");
    site.write("data/twice", half.repeat(2));
    ["data/small", "data/same"].iter().for_each(|path| site.write(path, prose(1, 9000)));
    site.ok("HBACKDS ./data RECURSE");
    site.ok("HBDELETE ./data/old ALL");
    let all = site.containers("backup");
    let paths = all.iter().map(AsRef::as_ref);
    extract(
        &site,
        &[Path::new("--key=site/keys/DEFAULT.key")]
            .into_iter()
            .chain(paths)
            .chain([Path::new("out")])
            .collect::<Vec<_>>(),
    )
    .exits(0);
    for name in ["twice", "small", "same"] {
        assert!(
            site.read(format!("out/DATA01/{name}")) == site.read(format!("data/{name}")),
            "{name}"
        );
    }
    assert!(!site.exists("out/DATA01/old") && !site.exists("out/DATA01/.arcd-shared"));
}

#[test]
fn a_version_of_the_first_release_is_joined_with_its_bases_without_arcd() {
    let site = Site::empty();
    site.sh(&format!("tar -xf {}/tests/fixtures/release-1.tar.gz", env!("CARGO_MANIFEST_DIR")));
    site.sh(&format!(
        "python3 {}/docs/extract.py $(ls site/keys/*.key | sed s/^/--key=/) site/backup/*.arc out",
        env!("CARGO_MANIFEST_DIR")
    ));
    assert!(
        site.text("out/DATA01/clear/saved-changes") == "data/clear/saved-changes\n".repeat(300_001)
    );
}
