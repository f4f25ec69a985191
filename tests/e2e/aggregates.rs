//! ABACKUP and ARECOVER.

use crate::support::*;

const SMS: &str = "[management_classes.KEEP]\n[aggregates.PAY]\ninclude = [\"PAY.**\"]\nexclude = [\"PAY.TEMP\"]\n\
    allocate = [\"PAY.WORK\"]\nversions = 2\ninstructions = \"Call first.\"\n";

fn payroll() -> Site {
    let site = Site::running();
    site.write("site/parmlib/sms.toml", SMS);
    site.ok("SETSMS");
    site.write("lines", "one\n");
    site.ok("GDG PAY.RUN LIMIT(1)");
    for name in [
        "PAY.CARDS",
        "PAY.COLD",
        "PAY.LIB(M)",
        "PAY.WORK",
        "PAY.TEMP",
        "OTHER",
        "PAY.RUN(+1)",
        "PAY.RUN(+1)",
    ] {
        site.ok(&format!("PUT {name} FILE(./lines) TEXT RECFM(FB) LRECL(80) MGMTCLAS(KEEP)"));
    }
    site.ok("HMIGRATE PAY.COLD ML2");
    site.ok("HMIGRATE PAY.LIB");
    site
}

#[test]
fn an_application_comes_back_at_an_empty_site_from_its_cloud() {
    let old = payroll();
    assert_eq!(old.rows("aggregate_entry", "ABACKUP PAY VERIFY").len(), 6);
    old.ok("ABACKUP PAY EXECUTE CLOUD(LOCAL)").says("PAY.C.C01V0001");
    assert!(old.is_marker("sets/PAY.COLD"));
    let mut new = Site::stopped();
    new.append(
        "site/arcd.toml",
        &format!("[clouds.OLD]\nurl = \"file://{}\"\n", old.path("site/cloud").display()),
    );
    new.start();
    new.ok("ARECOVER DATASETNAME(PAY.C.C01V0001) EXECUTE INSTRUCTION MIGRATEDDATA(SOURCELEVEL)")
        .says("Call first.")
        .says("does not define KEEP");
    assert_eq!(new.column("migrated", "tier", "LIST MCDS"), ["ML2", "ML1"]);
    for name in ["PAY.CARDS", "PAY.COLD", "PAY.LIB(M)", "PAY.RUN(0)"] {
        assert_eq!(new.ok(&format!("GET {name} TEXT")).text, "one\n");
    }
    new.ok("LISTCAT PAY.COLD").says("RECFM=FB LRECL=80").says("KEEP");
    new.hsend("GET PAY.RUN(-1)").exits(8);
    assert!(
        new.read("sets/PAY.WORK").is_empty()
            && !new.exists("sets/PAY.TEMP")
            && !new.exists("sets/OTHER")
    );
    assert_eq!(new.text("site/parmlib/aggregate-PAY/sms.toml"), SMS);
    new.ok("EXPIREBV ABARSVERSIONS RETAINVERSIONS(0) EXECUTE").says("IS DELETED");
    old.ok("AUDIT MEDIACONTROLS");
}

#[test]
fn processonly_picks_the_levels_and_tgtgds_overrules_the_setting() {
    let site = payroll();
    site.ok("ABACKUP PAY EXECUTE PROCESSONLY(LEVEL0)");
    site.ok("SETSYS ARECOVERTGTGDS(ROLLEDOFF)");
    for (operand, code) in [("", 8), ("TGTGDS(SOURCE)", 0)] {
        site.ok("SCRATCH PAY.**");
        site.ok(&format!("ARECOVER AGGREGATE(PAY) EXECUTE {operand}"));
        site.hsend("GET PAY.RUN(0) TEXT").exits(code);
        assert!(site.exists("sets/PAY.CARDS") && !site.exists("sets/PAY.COLD"));
    }
}

#[test]
fn each_conflict_option_does_as_it_says() {
    let site = payroll();
    site.ok("ABACKUP PAY EXECUTE");
    let (saved, only) = (
        site.read("sets/PAY.CARDS"),
        "ARECOVER AGGREGATE(PAY) EXECUTE ONLYDATASET(NAME(PAY.CARDS))",
    );
    site.write("sets/PAY.CARDS", "newer");
    site.ok("ARECOVER AGGREGATE(PAY) VERIFY").says("CONFLICT=YES");
    site.hsend(only).exits(4).says("DATASETCONFLICT");
    site.ok(&format!("{only} DATASETCONFLICT(RENAMESOURCE(OLD))"));
    site.hsend(&format!("{only} DATASETCONFLICT(RENAMETARGET(OLD))")).exits(8).says("taken too");
    assert_eq!(
        (site.read("sets/OLD.CARDS"), site.text("sets/PAY.CARDS")),
        (saved.clone(), "newer".into())
    );
    site.ok(&format!("{only} DATASETCONFLICT(RENAMETARGET(NEW))"));
    assert_eq!(
        (site.read("sets/PAY.CARDS"), site.text("sets/NEW.CARDS")),
        (saved.clone(), "newer".into())
    );
    site.write("sets/PAY.CARDS", "newest");
    site.ok(&format!("{only} DATASETCONFLICT(REPLACE)"));
    site.ok("ARECOVER AGGREGATE(PAY) EXECUTE RECOVERNEWNAMEALL(TEST)");
    assert_eq!([site.read("sets/PAY.CARDS"), site.read("sets/TEST.CARDS")], [saved.clone(), saved]);
    site.ok("GET TEST.RUN(0)");
}

#[test]
fn only_a_whole_version_is_kept_and_only_that_lets_the_originals_go() {
    let site = payroll();
    (0..3).for_each(|_| drop(site.ok("ABACKUP PAY EXECUTE")));
    assert_eq!(site.column("aggregate", "version", "LIST AGGREGATE(*)"), ["3", "2"]);
    site.rename("site/tape/T00001.aws", "away");
    site.hsend("ABACKUP PAY EXECUTE MOVE").exits(8).says("no version is kept");
    assert_eq!(site.column("aggregate", "version", "QUERY ABARS"), ["3", "2"]);
    site.rename("away", "site/tape/T00001.aws");
    site.ok("ABACKUP PAY EXECUTE MOVE");
    assert_eq!(site.column("data_set", "name", "LISTCAT"), ["OTHER", "PAY.TEMP", "PAY.WORK"]);
    site.ok("ARECOVER AGGREGATE(PAY) EXECUTE DATASETCONFLICT(REPLACE)");
    assert_eq!(site.ok("GET PAY.COLD TEXT").text, "one\n");
}

#[test]
fn operands_that_cannot_apply_overwrite_nothing() {
    let site = Site::running();
    let file = site.path("data/file");
    site.write(
        "site/parmlib/sms.toml",
        format!("[aggregates.APP]\ninclude = [{:?}]\n", file.to_str().unwrap()),
    );
    site.ok("SETSMS");
    site.write("data/file", "old");
    site.ok("ABACKUP APP EXECUTE");
    site.write("data/file", "edited");
    let recover = "ARECOVER AGGREGATE(APP) EXECUTE DATASETCONFLICT(REPLACE)";
    for operand in ["TOVOLUME(NOSUCH)", "TOVOLUME(SETS01)", "ONLYDATASET(NAME(TYPO))"] {
        site.hsend(&format!("{recover} {operand}")).exits(8);
    }
    site.hsend("AUDIT ABARSCONTROLS(NOSUCH)").exits(8);
    site.ok(&format!("{recover} RECOVERNEWNAMEALL(TEST)"));
    assert_eq!([site.text("data/file"), site.text("data/file.TEST")], ["edited", "old"]);
}

/// Copies the tapes of one site to another.
fn carry(from: &Site, to: &Site, volsers: &[&str]) {
    volsers
        .iter()
        .for_each(|volser| _ = std::fs::copy(from.tape(volser), to.tape(volser)).unwrap());
}

#[test]
fn another_sites_version_rolls_off_none_of_this_ones() {
    let (own, other) = (payroll(), payroll());
    own.ok("ABACKUP PAY EXECUTE CLOUD(LOCAL)");
    other.ok("ABACKUP PAY EXECUTE");
    carry(&other, &own, &["T00002"]);
    own.ok("ARECOVER AGGREGATE(PAY) VERIFY");
    own.ok("EXPIREBV ABARSVERSIONS RETAINVERSIONS(1) EXECUTE").lacks("IS DELETED");
    own.ok("ABACKUP PAY EXECUTE CLOUD(LOCAL)").lacks("IS DELETED");
}

#[test]
fn a_tape_that_arrives_late_completes_its_version() {
    let (old, new) = (Site::running_with("--tape-size 64KiB"), Site::running());
    old.write("site/parmlib/sms.toml", "[aggregates.PAY]\ninclude = [\"PAY.**\"]\n");
    old.ok("SETSMS");
    old.write("sets/PAY.BIG", noise(1, 90_000));
    old.ok("ABACKUP PAY EXECUTE").says("T00001,T00002,T00003:");
    carry(&old, &new, &["T00002", "T00003"]);
    new.hsend("ARECOVER AGGREGATE(PAY) VERIFY").says("LACKS");
    carry(&old, &new, &["T00001"]);
    new.ok("ARECOVER AGGREGATE(PAY) EXECUTE");
    assert!(new.read("sets/PAY.BIG") == noise(1, 90_000));
}

#[test]
fn a_move_that_is_cut_short_is_finished_after_the_restart() {
    let mut site = payroll();
    assert!(site.restart_with_fault("kill@unlink:1"));
    site.hsend("NOWAIT ABACKUP PAY EXECUTE MOVE");
    site.wait_for_exit();
    site.start();
    site.wait_until_idle();
    assert_eq!(site.column("aggregate", "version", "LIST AGGREGATE(*)"), ["1"]);
    assert_eq!(site.column("data_set", "name", "LISTCAT"), ["OTHER", "PAY.TEMP", "PAY.WORK"]);
}
