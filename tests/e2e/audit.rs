//! AUDIT and FIXCDS.

use crate::support::*;

fn findings(site: &Site, command: &str, code: i32) -> Vec<String> {
    let rows = site.hsend(&format!("--json {command}")).exits(code).json_lines();
    let name = |row: &serde_json::Value| {
        row["name"].as_str().unwrap().rsplit('/').next().unwrap().to_owned()
    };
    rows.iter()
        .filter(|row| row["type"] == "finding")
        .map(|row| format!("{} {}", row["fault"].as_str().unwrap(), name(row)))
        .collect()
}

#[test]
fn damage_is_named_and_mended_only_from_the_same_data() {
    let site = Site::running_with("--encrypt");
    for (seed, name) in (0..).zip(["saved", "stale", "whole"]) {
        site.write(format!("data/{name}"), noise(seed, 1 << 20));
    }
    site.ok("HBACKDS ./data RECURSE");
    site.write("data/stale", noise(9, 1 << 20));
    site.ok("HMIGRATE ./data RECURSE");
    site.ok("AUDIT MEDIACONTROLS").says("3 CONTAINER(S) READ, 0 ERROR");
    let container = &site.containers("ml1")[0];
    [500_000, 1_500_000].iter().for_each(|offset| damage(container, *offset));
    site.ok("AUDIT ALL");
    assert_eq!(findings(&site, "AUDIT MEDIACONTROLS", 8), ["DAMAGED saved", "DAMAGED stale"]);
    site.hsend("AUDIT MEDIACONTROLS FIX")
        .exits(8)
        .says("written anew from copy")
        .says("no other copy has the same data");
    assert_eq!(findings(&site, "AUDIT MEDIACONTROLS", 8), ["DAMAGED stale"]);
    site.hsend("HRECALL ./data RECURSE").exits(8).says("2 DONE");
    assert!(
        container.exists()
            && site.is_marker("data/stale")
            && site.read("data/saved") == noise(0, 1 << 20)
    );
    site.hsend("FIXCDS C ./data/stale DELETE").exits(8).says("can be read");
    site.ok("FIXCDS D ./data/stale DELETE");
    assert_eq!(findings(&site, "AUDIT ALL", 8), ["NO-RECORD stale"]);
}

#[test]
fn either_cartridge_of_a_pair_and_either_copy_of_a_dump_mends_the_other() {
    for cartridge in ["T00001", "T00002"] {
        let site = Site::running();
        site.ok("SETSYS DUPLEX(MIGRATION(Y))");
        site.write("data/a", noise(1, 200_000));
        site.ok("DEFINE DUMPCLASS(ONE CLOUD(LOCAL))");
        site.ok("DEFINE DUMPCLASS(TWO CLOUD(LOCAL))");
        site.ok("BACKVOL VOLUMES(DATA01) DUMP(DUMPCLASS(ONE TWO))");
        site.ok("HMIGRATE ./data/a ML2");
        damage(&site.tape(cartridge), 100_000);
        damage(&site.containers("cloud")[0], 100_000);
        let found = findings(&site, "AUDIT MEDIACONTROLS", 8);
        assert!(
            found.len() == 3
                && found.contains(&"DAMAGED a".into())
                && found[2].starts_with("WEAKENED"),
            "{found:?}"
        );
        site.hsend("AUDIT MEDIACONTROLS FIX").exits(4).says("2 MENDED");
        site.ok("AUDIT MEDIACONTROLS");
        site.ok("RECOVER ./data/a FROMDUMP(DUMPCLASS(ONE)) NEWNAME(./out)");
        site.ok("HRECALL ./data/a");
        assert!(site.read("out") == site.read("data/a"));
    }
}

#[test]
fn markers_catalog_and_leftovers_are_checked() {
    let site = Site::running();
    ["moved", "lost", "replaced", "back"]
        .iter()
        .for_each(|name| site.write(format!("data/{name}"), name));
    site.ok("HMIGRATE ./data RECURSE");
    site.rename("data/moved", "data/there");
    site.remove("data/lost");
    site.remove("data/replaced");
    site.write("data/replaced", "new");
    site.ok("FIXCDS D ./data/back PATCH(UNCLAIMED YES)");
    let hidden = format!(".arcd-m-{}-0", "0".repeat(24));
    site.write(format!("data/{hidden}"), "a user's data");
    let all = [
        &format!("LEFTOVER {hidden}"),
        "MARKER-ASTRAY back",
        "MARKER-ASTRAY there",
        "NO-MARKER lost",
        "NO-MARKER moved",
        "NO-MARKER replaced",
    ];
    assert_eq!(findings(&site, "AUDIT ALL", 4), all);
    site.hsend("AUDIT ALL FIX").exits(4).says("3 MENDED");
    assert_eq!(findings(&site, "AUDIT MCDS", 4), ["NO-MARKER lost", "NO-MARKER replaced"]);
    assert_eq!(std::fs::read(&site.litter()[0]).unwrap(), b"a user's data");
    assert_eq!(findings(&site, "AUDIT DATASETNAMES(./data/lost)", 4), ["NO-MARKER lost"]);
}

#[test]
fn what_older_control_data_sets_lack_is_recorded_again() {
    let mut site = Site::running();
    site.stop();
    Output::of(site.command("cp").args(["-a", "site", "old"])).exits(0);
    site.start();
    ["disk", "tape", "cloud"].iter().for_each(|name| site.write(format!("data/{name}"), name));
    site.ok("HBACKDS ./data RECURSE");
    ["disk", "tape ML2", "cloud CLOUD(LOCAL)"]
        .iter()
        .for_each(|how| drop(site.ok(&format!("HMIGRATE ./data/{how}"))));
    site.stop();
    for part in ["cds", "cds-backup", "journal"] {
        site.remove(&format!("site/{part}"));
        site.rename(&format!("old/{part}"), &format!("site/{part}"));
    }
    site.start();
    assert_eq!(findings(&site, "AUDIT ALL", 8).len(), 9);
    site.hsend("AUDIT ALL FIX").exits(4).says("0 ERROR(S), 0 WARNING(S), 7 MENDED");
    site.ok("HRECALL ./data RECURSE").says("3 DONE");
    site.ok("HRECOVER ./data RECURSE NEWDIR(./out)").says("3 DONE");
    site.ok("AUDIT ALL");
}

#[test]
fn an_audit_runs_in_its_window() {
    let (site, calendar) =
        Site::with_policy("", "SETSYS AUTOAUDITSTART(0100 0200) AUTOAUDITFIX(Y)\n", "");
    site.write("data/a", noise(1, 5000));
    site.ok("HBACKDS ./data/a");
    site.ok("HMIGRATE ./data/a");
    damage(&site.containers("ml1")[0], 2000);
    calendar.night(&site, 0);
    assert!(site.log().contains("1 MENDED"));
    site.ok("HRECALL ./data/a");
}

#[test]
fn fixcds_changes_a_field_only_as_verified_and_the_journal_keeps_it() {
    let mut site = Site::running();
    site.ok("ALLOCATE PAY.DATA RECFM(FB) LRECL(80)");
    site.ok("FIXCDS K PAY.DATA").says("LRECL=80").says("EXPDT=*");
    for (operands, why) in [
        ("VERIFY(LRECL 81) PATCH(EXPDT NEVER)", "is 80"),
        ("PATCH(NAME X)", "cannot be changed"),
        ("PATCH(COLOUR RED)", "it has NAME,"),
        ("PATCH(EXPDT NEVER LRECL 77)", "BLKSIZE"),
    ] {
        site.hsend(&format!("FIXCDS K PAY.DATA {operands}")).exits(8).says(why);
    }
    site.ok("FIXCDS K PAY.DATA VERIFY(EXPDT *) PATCH(EXPDT 2099/01/01)");
    site.kill();
    site.remove("site/cds");
    site.start();
    site.hsend("SCRATCH PAY.DATA").exits(8).says("2099-01-01");
    assert!(site.log().contains("EXPDT was * and is 2099-01-01"));
}

#[test]
fn a_lost_version_of_a_directory_is_mended_and_an_audit_of_a_part_counts_for_health() {
    let site = Site::running();
    site.write("data/dir/a", "text");
    site.ok("HBACKDS ./data RECURSE");
    site.containers("backup").iter().for_each(|path| std::fs::remove_file(path).unwrap());
    site.hsend("AUDIT MEDIACONTROLS VOLUMES(BACK01)").exits(8);
    site.hsend("QUERY HEALTH").exits(8).says("error(s)");
    site.write("data/dir/b", "later");
    set_mode(&site.path("data/dir"), 0o700);
    site.ok("HBACKDS ./data RECURSE TOTAL");
    site.hsend("AUDIT MEDIACONTROLS VOLUMES(BACK01) FIX").exits(4);
    site.ok("AUDIT MEDIACONTROLS");
    site.hsend("QUERY HEALTH").lacks("error(s)");
}

#[test]
fn a_lost_version_of_a_library_is_not_mended_from_one_without_its_empty_members() {
    let site = Site::running();
    site.write("sets/A.LIB/EMPTY", "");
    site.ok("HBACKDS A.LIB");
    site.containers("backup").iter().for_each(|path| std::fs::remove_file(path).unwrap());
    site.remove("sets/A.LIB/EMPTY");
    site.ok("HBACKDS A.LIB");
    site.hsend("AUDIT MEDIACONTROLS FIX").exits(8).says("not mended");
}
