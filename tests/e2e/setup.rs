//! `arcd init`, `check` and `demo`, and starting from a member.

use crate::support::*;

#[test]
fn init_writes_a_member_that_checks_clean_and_tells_of_markers() {
    let site = Site::empty();
    site.arcd("init site --files DATA01=data").exits(0).says("test -e").says("same file system");
    assert_eq!(site.arcd("check site/parmlib/ARCCMD00").exits(0).text, "");
    let report = site.arcd("check --json site/parmlib/ARCCMD00").json_lines().remove(0);
    assert_eq!(report["settings"]["VERSIONS"], 30);
    assert_eq!(report["settings"]["BACKUP"]["DASD"], true);
}

#[test]
fn init_refuses_overlaps_an_existing_site_and_another_sites_volume() {
    let site = Site::stopped();
    for (arguments, why) in [
        ("init other --files A=x --files B=x/y", "overlap"),
        ("init other --files A=x --ml1 x/ml1", "overlap"),
        ("init other --files A=x --datasets A=y", "twice"),
        ("init other --files A=other", "uses itself"),
        ("init other --files A=data", "already volume DATA01"),
        ("init site", "already holds"),
    ] {
        site.arcd(arguments).exits(8).says(why);
        assert!(!site.exists("other") && !site.exists("x"));
    }
}

#[test]
fn a_site_may_lie_on_its_own_volume_at_a_path_too_long_for_a_socket() {
    let mut site = Site::empty();
    let deep = format!("data/{}", "long/".repeat(40));
    site.write("data/a", "a");
    site.arcd(&format!("init {deep}site --files DATA01=data")).exits(0);
    std::os::unix::fs::symlink(format!("{deep}site"), site.path("site")).unwrap();
    site.start();
    site.ok("HBACKDS ./data RECURSE").says("1 DONE");
    site.ok("HMIGRATE ./data RECURSE").says("1 DONE");
    site.hsend("HMIGRATE ./site/arcd.toml").exits(8).says("belongs to arcd");
}

#[test]
fn a_site_is_built_around_a_member_whose_faults_do_not_stop_it() {
    let mut site = Site::empty();
    let member = " SETSYS JES2 BACKUP VERSION(5)\n SETSYS FREQENCY(1)\n ONLYIF HSMHOST(B)\n SETSYS VERSIONS(9)\n\
                  ADDVOL USER01 UNIT(3390) PRIMARY\n ADDVOL MIG101 UNIT(3390) -\n MIGRATION(ML1)\n HOLD RECOVER\n";
    site.write("ARCCMD77", member);
    site.arcd("check ARCCMD77")
        .exits(8)
        .says("ARCCMD77:2:9: error: FREQENCY is not an operand of SETSYS; did you mean FREQUENCY?");
    site.arcd("init site --member ARCCMD77").exits(0);
    assert_eq!(site.text("site/parmlib/ARCCMD00"), member);
    site.append("site/parmlib/ARCCMD00", " ADDVOL ABSENT UNIT(3390) PRIMARY\n");
    site.start();
    assert!(site.log().contains("arcd.toml has no [volumes.ABSENT]"));
    site.write("site/volumes/USER01/A.B", "a");
    site.ok("HBACKDS A.B");
    site.ok("HMIGRATE A.B");
    site.ok("HLIST BOTH").says("MIGVOL=MIG101").says("VERSIONS = 005");
    site.ok("Q ACT").says("RECOVERY=HELD");
    site.stop();
    site.rename("site/parmlib/ARCCMD00", "site/parmlib/ARCCMDB1");
    assert!(site.try_start(&["--cmd", "b1", "--host", "B"]));
    site.ok("Q SETSYS").says("VERSIONS=9");
}

#[test]
fn a_fault_in_arcd_toml_is_named() {
    for (from, to, why) in [
        (
            "kind = \"files\"",
            "kind = \"files\"\ncapcity = 5",
            "no setting capcity here; did you mean capacity?",
        ),
        ("[volumes.DATA01]", "[volums.DATA01]", "no setting volums"),
        ("kind = \"files\"", "kind = \"files\"\ncapacity = \"lots\"", "is not a size"),
        ("format = 1", "format = 2\nnovelty = true", "format version 2"),
    ] {
        let site = Site::stopped();
        site.edit("site/arcd.toml", from, to);
        site.arcd("run site").exits(8).says(why);
    }
}

#[test]
fn the_demo_runs_the_cycle_and_leaves_its_source_alone() {
    let site = Site::empty();
    (0..10).for_each(|seed| site.write(format!("source/{}/{seed}", seed % 3), prose(seed, 50_000)));
    let before = site.snapshot("source");
    site.arcd("demo source")
        .exits(0)
        .says("$ hsend HMIGRATE ./data RECURSE")
        .says("% saved")
        .says("Compared 10 files");
    assert_eq!(site.snapshot("source"), before);
}
