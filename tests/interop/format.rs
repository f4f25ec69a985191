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
    extract(&site, &[&all[2], Path::new("part")]).exits(1).says("its bases");
    extract(&site, &[&all[0], &all[1], &all[2], Path::new("out")]).exits(0);
    assert!(site.read("out/DATA01/a") == contents);
}
