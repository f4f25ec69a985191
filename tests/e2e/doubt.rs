//! Where the policy cannot be sure, it keeps the data and says so.

use crate::support::{Calendar, Site, WINDOWS, damage, eventually, noise, prose};

/// Everything expires after 10 idle days, apart from what `pattern` matches. ROOT is the scratch directory.
fn keeping(pattern: &str) -> (Site, Calendar) {
    let (site, calendar) = Site::with_policy("", WINDOWS, "");
    let sms = format!(
        "default_management_class = \"SHORT\"
         [management_classes.KEEP]\nmigrate = \"COMMAND\"\nauto_backup = false
         [management_classes.SHORT]\nmigrate = \"COMMAND\"\nauto_backup = false\nexpire_after_days_non_usage = 10
         [storage_groups.MAIN]\nvolumes = [\"DATA01\", \"SETS01\"]
         [[paths]]\npattern = \"{pattern}\"\nmanagement_class = \"KEEP\"\n"
    );
    site.write(
        "site/parmlib/sms.toml",
        sms.replace("ROOT", site.path("").to_str().unwrap().trim_end_matches('/')),
    );
    site.write("data/contracts/lease", "signed");
    site.ok("SETSMS");
    calendar.night(&site, 0);
    (site, calendar)
}

fn assert_held_and_kept(site: &Site, calendar: Calendar, path: &str) {
    [1, 20, 40].into_iter().for_each(|day| calendar.night(site, day));
    site.hsend("QUERY HEALTH").exits(8).says("EXPIRY IS HELD").says("no longer matches");
    assert_eq!(site.text(path), "signed");
}

fn move_volume_behind_a_link(site: &mut Site) {
    site.stop();
    site.sh("mkdir -p larger/disk; mv data larger/disk; ln -s larger/disk/data data");
    site.start();
}

#[test]
fn a_rule_follows_its_volume_behind_a_link() {
    let (mut site, calendar) = keeping("ROOT/data/contracts");
    move_volume_behind_a_link(&mut site);
    site.write("data/other", "temporary");
    [1, 20].into_iter().for_each(|day| calendar.night(&site, day));
    assert!(site.exists("data/contracts/lease") && !site.exists("data/other"));
}

#[test]
fn a_rule_that_cannot_follow_its_volume_holds_expiry() {
    let (mut site, calendar) = keeping("ROOT/*/contracts");
    move_volume_behind_a_link(&mut site);
    assert_held_and_kept(&site, calendar, "data/contracts/lease");
    site.ok("RELEASE EXPIRY");
    calendar.night(&site, 41);
    assert!(!site.exists("data/contracts/lease"));
}

#[test]
fn a_rule_whose_directory_is_renamed_holds_expiry() {
    let (site, calendar) = keeping("**/contracts");
    site.rename("data/contracts", "data/Contracts");
    assert_held_and_kept(&site, calendar, "data/Contracts/lease");
}

#[test]
fn a_rule_that_is_mistyped_holds_expiry() {
    let (site, calendar) = keeping("ROOT/data/contracts");
    site.edit("site/parmlib/sms.toml", "/contracts", "/contarcts");
    site.hsend("SETSMS").exits(4).says("contarcts");
    assert_held_and_kept(&site, calendar, "data/contracts/lease");
}

#[test]
fn a_rule_whose_directory_is_deleted_holds_nothing() {
    let (site, calendar) = keeping("ROOT/data/contracts");
    site.remove("data/contracts");
    calendar.night(&site, 1);
    site.hsend("QUERY HEALTH").lacks("HELD");
}

#[test]
fn a_rule_that_can_match_nothing_is_named() {
    let (site, _) = keeping("ROOT/data/contracts");
    site.sh("ln -s contracts data/current");
    for (pattern, why) in
        [("/nowhere/x".into(), "no primary volume"), (site.path("data/current/x"), "symbolic link")]
    {
        site.append(
            "site/parmlib/sms.toml",
            &format!("[[paths]]\npattern = {pattern:?}\nmanagement_class = \"SHORT\"\n"),
        );
        site.hsend("SETSMS").exits(4).says(why);
        site.hsend("QUERY HEALTH").says(why);
    }
}

#[test]
fn a_marker_that_moves_to_another_class_starts_its_clock_anew() {
    let (site, calendar) = keeping("ROOT/data/contracts");
    site.ok("HMIGRATE ./data/contracts/lease");
    calendar.night(&site, 100);
    site.rename("data/contracts/lease", "data/lease");
    [101, 110].into_iter().for_each(|day| calendar.night(&site, day));
    // A move within the class changes nothing.
    site.rename("data/lease", "data/renamed");
    calendar.night(&site, 111);
    assert_eq!(site.column("migrated", "state", "LIST MCDS"), ["EXPIRED"]);
    assert!(site.activity().matches("EXPIRED").count() == 1 && site.activity().contains("renamed"));
}

#[test]
fn an_expired_copy_can_be_recalled_for_its_days_of_grace() {
    let (site, calendar) = keeping("ROOT/data/contracts");
    ["a", "b", "c"].iter().for_each(|name| site.write(format!("data/old/{name}"), name));
    site.ok("HMIGRATE ./data/old RECURSE");
    [20, 26].into_iter().for_each(|day| calendar.night(&site, day));
    assert_eq!(site.column("migrated", "state", "LIST MCDS"), ["EXPIRED"; 3]);
    site.ok("AUDIT ALL");
    site.ok("HRECALL ./data/old RECURSE").says("0 DONE");
    site.ok("HRECALL ./data/old/a");
    site.write("data/old/b", "new");
    site.hsend("HRECALL ./data/old/b").exits(4);
    calendar.night(&site, 27);
    assert_eq!([site.text("data/old/a"), site.text("data/old/b")], ["a", "new"]);
    assert!(site.rows("migrated", "LIST MCDS").is_empty());
    site.hsend("HRECALL ./data/old/c").exits(8);
}

fn rewrite(site: &Site, files: u64, round: u64) {
    (0..files).for_each(|number| {
        site.write(format!("data/docs/{number}"), prose(round * 100 + number, 500));
    });
}

#[test]
fn a_mass_rewrite_keeps_the_earlier_versions_until_the_release() {
    let (mut site, _) = Site::with_policy("", "SETSYS VERSIONS(1)\n", "");
    let versions = |site: &Site| site.rows("version", "LIST BCDS").len();
    rewrite(&site, 80, 0);
    site.ok("BACKVOL VOLUMES(DATA01)");
    rewrite(&site, 24, 1);
    site.ok("BACKVOL VOLUMES(DATA01)");
    assert_eq!(versions(&site), 80);

    rewrite(&site, 25, 2);
    site.hsend("BACKVOL VOLUMES(DATA01)").exits(4).says("25 of the 80 files");
    site.restart();
    site.hsend("QUERY HEALTH").exits(8).says("REWRITEPERCENT(30)");
    rewrite(&site, 1, 3);
    site.ok("HBACKDS ./data RECURSE");
    site.hsend("EXPIREBV EXECUTE");
    assert_eq!(versions(&site), 106);
    site.ok("RELEASE EXPIRY");
    assert_eq!(versions(&site), 80);

    site.ok("SETSYS REWRITEPERCENT(0)");
    rewrite(&site, 80, 4);
    site.ok("HBACKDS ./data RECURSE");
    assert_eq!(versions(&site), 80);
}

#[test]
fn no_version_builds_on_a_base_that_has_rotted_in_a_cloud() {
    let (site, mut image) = (Site::running(), noise(1, 6 << 20));
    site.write("data/image", &image);
    site.ok("HBACKDS ./data/image TARGET(CLOUD(LOCAL))");
    damage(&site.containers("cloud")[0], 3_500_000);
    image[0] ^= 1;
    site.write("data/image", &image);
    site.ok("HBACKDS ./data/image TARGET(CLOUD(LOCAL))");
    site.remove("data/image");
    site.ok("HRECOVER ./data/image");
    assert!(site.read("data/image") == image);
}

#[test]
fn an_empty_generation_scratches_no_full_one_until_it_is_written() {
    let site = Site::running();
    site.sh("hsend GDG PAY 'LIMIT(1)' SCRATCH; echo first | hsend PUT 'PAY(+1)'");
    site.ok("ALLOCATE PAY(+1)").lacks("ROLLED OFF");
    site.ok("GET PAY(-1)").says("first");
    site.sh("echo second | hsend PUT 'PAY(0)'").says("PAY.G0001V00 HAS ROLLED OFF");
    eventually("the first is scratched", || !site.exists("sets/PAY.G0001V00"));
}

#[test]
fn generations_stay_rolled_off_when_their_volume_is_copied() {
    let mut site = Site::running();
    site.sh(
        "hsend GDG PAY 'LIMIT(2)'; for n in 1 2 3 4; do echo day $n | hsend PUT 'PAY(+1)'; done",
    );
    site.stop();
    site.sh("cp -a sets new; mv sets old; mv new sets");
    site.start();
    site.ok("MIGRATE VOLUME(SETS01)");
    site.hsend("GET PAY(-2)").exits(8);
    site.ok("GET PAY(-1)").says("day 3");
}

#[test]
fn a_very_deep_directory_stops_no_clean_up_and_hides_no_marker() {
    let site = Site::running();
    let deep = format!("data/{}", "d/".repeat(510));
    std::fs::create_dir_all(site.path(&deep)).unwrap();
    for name in ["data/a", "data/b"] {
        site.write(name, name);
        site.ok(&format!("HMIGRATE ./{name}"));
    }
    site.ok("HDELETE ./data/a");
    assert_eq!(site.containers("ml1").len(), 1);
    site.copy_marker("data/b", &format!("{deep}b"));
    site.ok("HDELETE ./data/b").says("stays");
    site.rename(&format!("{deep}b"), "data/back");
    site.ok("HRECALL ./data/back");
    assert_eq!(site.text("data/back"), "data/b");
}

#[test]
fn configuration_behind_links_stays_and_is_backed_up() {
    let mut site = Site::running();
    site.sh("mkdir data/etc; seq 5000 >data/etc/other
        for file in arcd.toml parmlib/ARCCMD00 parmlib/sms.toml; do
            mv site/$file data/etc/my-${file##*/}; ln -s $PWD/data/etc/my-${file##*/} site/$file
        done");
    site.ok("HMIGRATE ./data RECURSE").says("1 DONE");
    site.ok("BACKVOL CDS(BACKUPDEVICECATEGORY(DASD))");
    site.sh("arcd extract site/backup/*.arc --to out; cmp $(find out -name ARCCMD00) data/etc/my-ARCCMD00");
    site.sh("ln -s /nowhere site/parmlib/ACSMC");
    site.restart();
    site.hsend("QUERY HEALTH").says("not those in force");
}
