//! `arcd rebuild` and `arcd extract`.

use crate::support::*;

fn lose(site: &mut Site, parts: &[&str]) {
    site.kill();
    parts.iter().for_each(|part| site.remove(&format!("site/{part}")));
}

const ALL: &[&str] = &["cds", "cds-backup", "journal"];

#[test]
fn every_copy_on_every_medium_is_found_again() {
    let mut site = Site::running_with("--encrypt --tape-size 256KiB");
    site.ok("SETSYS DUPLEX(MIGRATION(Y))");
    site.use_level2_disk();
    site.ok("SETSYS TAPEMIGRATION(ML2TAPE)");
    (0..6).for_each(|seed| site.write(format!("data/{seed}"), noise(seed, 200_000)));
    site.write("lines", "one\n");
    site.ok("PUT PAY.CARDS FILE(./lines) TEXT RECFM(FB) LRECL(80)");
    site.ok("HBACKDS ./data RECURSE TARGET(TAPE)");
    site.write("data/0", "second version");
    site.ok("HBACKDS ./data/0 RETAINDAYS(99)");
    site.ok("DEFINE DUMPCLASS(WEEK)");
    site.ok("BACKVOL VOLUMES(DATA01) DUMP(DUMPCLASS(WEEK))");
    site.ok("HMIGRATE PAY.CARDS ./data/1 ./data/2");
    site.ok("HMIGRATE ./data/2 ./data/3 ./data/4 ML2");
    site.ok("HMIGRATE ./data/4 ./data/5 CLOUD(LOCAL)");
    site.ok("KEY CREATE(NEW)");
    site.ok("KEY ROTATE(DEFAULT) TO(NEW)");
    site.edit("site/arcd.toml", "\"DEFAULT\"", "\"NEW\"");
    site.remove("site/keys/DEFAULT.key");
    site.rename("data/3", "data/moved");
    let listings = |site: &Site| {
        ["LIST MCDS", "LIST ./data/0 BCDS", "LIST ALLDUMPS"].map(|command| site.ok(command).text)
    };
    let before = listings(&site);
    lose(&mut site, ALL);
    site.arcd("rebuild site")
        .exits(0)
        .says("6 migrated data set(s), 0 recalled")
        .says("cannot tell");
    site.start();
    assert_eq!(listings(&site), before);
    site.ok("AUDIT ALL MEDIACONTROLS");
    site.ok("LISTCAT PAY.CARDS").says("RECFM=FB LRECL=80");
    site.ok("HRECALL ./data RECURSE").says("5 DONE");
    site.ok("HRECOVER ./data/0 GENERATION(1) REPLACE");
    site.ok("RECOVER ./data/3 FROMDUMP");
    assert!((0..6).all(|seed| site.read(format!("data/{seed}")) == noise(seed, 200_000)));
    site.ok("HMIGRATE ./data RECURSE ML2");
}

#[test]
fn a_stale_copy_never_becomes_the_current_one() {
    let mut site = Site::running();
    let names = ["again", "changed", "removed", "same", "lost"];
    names.iter().for_each(|name| site.write(format!("data/{name}"), "old"));
    site.ok("HMIGRATE ./data RECURSE");
    site.remove("data/lost");
    site.ok("HRECALL ./data RECURSE");
    names[..3].iter().for_each(|name| site.write(format!("data/{name}"), "newer"));
    site.ok("HMIGRATE ./data/again");
    site.remove("data/removed");
    lose(&mut site, ALL);
    site.arcd("rebuild site")
        .exits(0)
        .says("1 migrated data set(s), 1 recalled")
        .says("4 migration copies have no marker");
    site.start();
    site.ok("HRECALL ./data RECURSE MISSING").says("1 DONE");
    site.hsend("HRECALL ./data/removed").exits(8);
    assert_eq!(["data/again", "data/changed"].map(|path| site.text(path)), ["newer"; 2]);
    site.ok("SETSYS MIGRATIONCLEANUPDAYS(0)");
    assert_eq!(site.column("migrated", "state", "LIST ./data/lost"), ["UNCLAIMED"]);
    site.ok(&format!(
        "HRECALL ./data/lost COPY({})",
        site.column("migrated", "copy", "LIST ./data/lost")[0]
    ));
    assert_eq!(site.text("data/lost"), "old");
}

#[test]
fn a_backup_on_a_medium_serves_with_the_journal_or_without() {
    let mut site = Site::running();
    site.ok("GDG PAY.RUN LIMIT(3)");
    site.ok("BACKVOL CDS(BACKUPDEVICECATEGORY(TAPE))");
    site.ok("DEFINE DUMPCLASS(LATER)");
    site.write("data/a", "a");
    site.ok("HMIGRATE ./data/a");
    site.arcd("rebuild site").exits(8).says("already running");
    lose(&mut site, &["cds", "cds-backup"]);
    site.arcd("rebuild site").exits(0).says("found on the media and the journal");
    site.start();
    site.ok("LIST DUMPCLASS").says("LATER");
    lose(&mut site, &["cds", "journal"]);
    site.arcd("rebuild site").exits(0).says("from the media").says("cds-replaced-");
    site.start();
    site.ok("ALLOCATE PAY.RUN(+1)");
    site.ok("HRECALL ./data/a");
}

#[test]
fn a_backup_serves_though_a_file_of_the_site_in_it_is_damaged() {
    let mut site = Site::running();
    site.ok("GDG PAY.RUN LIMIT(3)");
    site.write("site/parmlib/NOTES", noise(1, 3 << 20));
    site.ok("BACKVOL CDS(BACKUPDEVICECATEGORY(TAPE))");
    lose(&mut site, ALL);
    damage(&site.tape("T00001"), 3 << 19);
    assert!(site.arcd("rebuild site").code <= 4);
    assert!(!site.exists("site/from-backup"), "half a configuration is not offered");
    site.start();
    site.ok("ALLOCATE PAY.RUN(+1)");
}

#[test]
fn what_cannot_be_read_yet_is_kept_for_the_audit() {
    let mut site = Site::running_with("--encrypt");
    ["tape", "disk"].iter().for_each(|name| site.write(format!("data/{name}"), name));
    site.ok("HMIGRATE ./data/tape ML2");
    site.ok("HMIGRATE ./data/disk");
    lose(&mut site, ALL);
    site.rename("site/keys", "keys");
    site.rename("site/ml1", "ml1");
    site.arcd("rebuild site").exits(4).says("key DEFAULT is missing").says("ML1001 is offline");
    site.start();
    site.hsend("RECYCLE VOLUME(T00001) EXECUTE").exits(8);
    site.rename("keys", "site/keys");
    site.rename("ml1", "site/ml1");
    site.hsend("AUDIT ALL FIX").exits(4);
    site.ok("HRECALL ./data RECURSE").says("2 DONE");
    site.ok("AUDIT ALL");
}

#[test]
fn another_sites_media_are_named_and_left_alone() {
    let (old, mut new) = (Site::running(), Site::stopped());
    old.write("data/a", "a");
    old.ok("HMIGRATE ./data/a ML2");
    std::fs::copy(old.tape("T00001"), new.tape("T00001")).unwrap();
    let id = old.text("site/arcd.toml").split('"').nth(1).unwrap().to_owned();
    new.arcd("rebuild site --from-media").exits(8).says(&format!("--site-id {id}"));
    new.start();
    new.ok("AUDIT ALL FIX");
}

#[test]
fn extract_reads_spanned_encrypted_and_damaged_media() {
    let site = Site::running_with("--encrypt --tape-size 1MiB");
    site.write("data/dir/big", noise(1, 3 << 20));
    site.write("data/dir/small", "first");
    site.write("sets/A.LIB/M", "member");
    site.ok("HBACKDS ./data RECURSE TARGET(TAPE)");
    site.write("data/dir/small", "second");
    site.ok("HBACKDS ./data/dir/small A.LIB TARGET(TAPE)");
    let tapes = [1, 2, 3, 4].map(|number| format!("site/tape/T0000{number}.aws")).join(" ");
    site.arcd(&format!("extract {tapes}")).exits(8).says("key DEFAULT is missing");
    site.arcd(&format!("extract {tapes} --keys site/keys")).exits(0).says("DATA01/dir/big");
    site.arcd(&format!("extract {tapes} --keys site/keys --to out")).exits(0);
    let mut found = site.snapshot("out/DATA01");
    assert_eq!(
        found.extract_if(.., |path, _| path.to_string_lossy().starts_with("dir/small.")).count(),
        1
    );
    assert_eq!((found, site.text("out/SETS01/A.LIB/M")), (site.snapshot("data"), "member".into()));
    damage(&site.tape("T00002"), 500_000);
    site.arcd(&format!("extract {tapes} --keys site/keys --to again")).exits(8).says("dir/big");
    assert!(
        !site.exists("again/DATA01/dir/big") && site.text("again/DATA01/dir/small") == "second"
    );
    site.arcd("extract site/arcd.toml").exits(8).says("does not begin as one does");
}

#[test]
fn a_held_dump_stays_held_and_a_doubtful_copy_is_named() {
    let mut site = Site::running();
    site.write("data/a", "old");
    site.ok("DEFINE DUMPCLASS(WEEK RETENTIONPERIOD(5))");
    site.ok("BACKVOL VOLUMES(DATA01) DUMP(DUMPCLASS(WEEK))");
    let id = site.column("dump", "id", "LIST ALLDUMPS").remove(0);
    site.ok(&format!("FIXCDS G {id} PATCH(EXPIRES NEVER)"));
    site.ok("BACKVOL CDS");
    site.ok("HMIGRATE ./data/a");
    lose(&mut site, &["cds", "journal"]);
    site.remove("data/a");
    site.arcd("rebuild site").says("UNCLAIMED");
    site.start();
    site.ok(&format!("FIXCDS G {id}")).says("NEVER");
    site.hsend("RECOVER * TOVOLUME(DATA01)").exits(4).says("may be out of date");
}

#[test]
fn a_disk_that_keeps_an_unread_container_is_not_called_empty() {
    let mut site = Site::running_with("--encrypt");
    site.write("data/a", "text");
    site.ok("HMIGRATE ./data/a");
    lose(&mut site, ALL);
    site.rename("site/keys", "keys");
    site.arcd("rebuild site").exits(4);
    site.rename("keys", "site/keys");
    site.start();
    site.hsend("FREEVOL MVOL(ML1001) AGE(0)").exits(4).says("1 container(s) stay");
}

#[test]
fn a_rebuild_that_lacks_a_tape_says_what_is_missing() {
    let mut site = Site::running();
    site.write("data/a", "text");
    site.ok("HMIGRATE ./data/a ML2");
    site.ok("DEFINE DUMPCLASS(AWAY CLOUD(LOCAL))");
    site.ok("BACKVOL VOLUMES(DATA01) DUMP(DUMPCLASS(AWAY))");
    site.ok("BACKVOL CDS");
    lose(&mut site, &["cds", "journal", "tape/T00001.aws"]);
    site.arcd("rebuild site").exits(4).says("1 data set(s), such as").says("data/a");
    let objects: Vec<_> =
        site.containers("cloud").iter().map(|path| path.display().to_string()).collect();
    site.arcd(&format!("extract {}", objects.join(" "))).exits(0).says("1 of these are markers");
}
