//! Copy pools, by copying. Reflinks are in the interop suite.

use crate::support::*;

fn pooled(options: &str, toml: &str) -> Site {
    let mut site = Site::stopped();
    site.write("site/parmlib/sms.toml", format!("[storage_groups.ALL]\nvolumes = [\"DATA01\", \"SETS01\"]\n[copy_pools.DB]\nstorage_groups = [\"ALL\"]\ndump_classes = [\"AWAY\"]\n{options}"));
    site.append("site/arcd.toml", toml);
    site.start();
    site.ok("DEFINE DUMPCLASS(AWAY CLOUD(LOCAL))");
    site.write("data/dir/table", "first");
    site.write("sets/DB.LOG/ONE", "log");
    site
}

fn exit(name: &str, script: &str) -> String {
    format!("[exits.{name}]\ncommand = [\"/bin/sh\", \"-c\", \"{script}\"]\n")
}

#[test]
fn versions_roll_off_and_come_back_from_disk_or_dump() {
    let site = pooled("targets = [\"BACK01\"]\nfast_replication = \"NONE\"\n", "");
    std::fs::hard_link(site.path("data/dir/table"), site.path("data/twin")).unwrap();
    site.write("data/cold", "cold");
    site.ok("HMIGRATE ./data/cold");
    let first = (site.snapshot("data"), site.snapshot("sets"));
    site.ok("FRBACKUP COPYPOOL(DB) PREPARE").says("DATA01 GOES TO BACK01 BY COPYING");
    site.ok("FRBACKUP COPYPOOL(DB) TOKEN(Before) DUMP").says("IS CONSISTENT");
    for from in ["FROMDASD", "FROMDUMP"] {
        ["data", "sets"].iter().for_each(|volume| site.remove(volume));
        ["data", "sets"].iter().for_each(|volume| std::fs::create_dir(site.path(volume)).unwrap());
        site.ok(&format!("FRRECOV COPYPOOL(DB) {from}"));
        assert_eq!((site.snapshot("data"), site.snapshot("sets")), first, "{from}");
    }
    for contents in ["second", "third"] {
        site.write("data/dir/table", contents);
        site.ok("FRBACKUP COPYPOOL(DB)");
    }
    assert_eq!(site.column("pool_version", "version", "LIST COPYPOOL(DB)"), ["3", "3", "2", "2"]);
    site.ok("FRRECOV DSNAME(./data/dir/table) GENERATION(1) NEWNAME(./out)");
    site.write("data/extra", "later");
    site.hsend("FRRECOV TOVOLUME(DATA01) TOKEN(Before) REPLACE")
        .exits(4)
        .says("extra is not in the version");
    assert_eq!(
        ["out", "data/twin", "data/extra"].map(|path| site.text(path)),
        ["second", "first", "later"]
    );
    site.ok("FRBACKUP COPYPOOL(DB) DUMPONLY(VERSION(2))");
    site.ok("FRDELETE COPYPOOL(DB) ALL DASDONLY");
    assert_eq!(site.column("dump", "version", "QUERY COPYPOOL"), ["2", "2", "1", "1"]);
    assert_eq!(std::fs::read_dir(site.path("site/backup/.arcd-pools")).unwrap().count(), 0);
    site.ok("AUDIT ALL").says("0 WARNING");
}

#[test]
fn a_version_says_whether_it_is_consistent() {
    let mut site = pooled("versions = 1\n", "");
    site.ok("FRBACKUP COPYPOOL(DB)");
    let _writer = std::fs::File::options().append(true).open(site.path("data/dir/table")).unwrap();
    site.hsend("FRBACKUP COPYPOOL(DB)").exits(4).says("NOT CONSISTENT").says("dir/table");
    assert_eq!(
        site.column("pool_version", "consistent", "LIST COPYPOOL"),
        ["false", "false", "true", "true"]
    );
    site.append(
        "site/arcd.toml",
        &(exit("QUIESCE", "cat >> calls; test ! -e refuse") + &exit("RESUME", "cat >> calls")),
    );
    site.restart();
    site.ok("FRBACKUP COPYPOOL(DB)").says("IS CONSISTENT");
    site.write("site/refuse", "");
    site.hsend("FRBACKUP COPYPOOL(DB)").exits(8).says("QUIESCE exit failed");
    assert_eq!(site.column("pool_version", "version", "LIST COPYPOOL"), ["3", "3"]);
    assert_eq!(
        site.text("site/calls").lines().map(|line| line.contains("RESUME")).collect::<Vec<_>>(),
        [false, true, false, true]
    );
}

#[test]
fn a_change_in_the_middle_is_seen() {
    let mut site = pooled("fast_replication = \"NONE\"\n", "");
    let copies_the_table = |call: &u32| {
        site.restart_with_fault(&format!("eio@write:{call}"))
            && site.hsend("FRBACKUP COPYPOOL(DB)").text.contains("dir/table")
    };
    let call = (1..20).find(copies_the_table).unwrap();
    site.restart_with_fault(&format!("stop@write:{call}"));
    let client = site.spawn("FRBACKUP COPYPOOL(DB)");
    eventually("it pauses", || site.is_paused());
    site.write("sets/DB.LOG/ONE", "written meanwhile");
    site.signal(rustix::process::Signal::CONT);
    Output::wait(client).exits(4).says("NOT CONSISTENT: DB.LOG");
}

#[test]
fn after_a_crash_the_applications_are_resumed() {
    let mut site =
        pooled("", &(exit("QUIESCE", "touch still; kill -9 $PPID") + &exit("RESUME", "rm still")));
    site.hsend("FRBACKUP COPYPOOL(DB)").exits(16);
    site.kill();
    assert!(site.exists("site/still"));
    site.start();
    eventually("the applications go on", || !site.exists("site/still"));
    assert!(site.rows("pool_version", "LIST COPYPOOL").is_empty());
}

#[test]
fn a_damaged_version_is_named_and_replaces_nothing() {
    let site = pooled("targets = [\"BACK01\"]\n", "");
    site.ok("FRBACKUP COPYPOOL(DB)");
    site.write("data/dir/table", "edited");
    site.hsend("FRRECOV COPYPOOL(DB) REPLACE EXCLUDE(table)").exits(8).says("EXCLUDE needs");
    let trees = std::fs::read_dir(site.path("site/backup/.arcd-pools")).unwrap();
    let table = trees.map(|tree| tree.unwrap().path().join("dir/table")).find(|path| path.exists());
    site.write(table.unwrap(), "");
    for command in ["AUDIT ALL", "FRRECOV COPYPOOL(DB) REPLACE", "FRBACKUP COPYPOOL(DB) DUMPONLY"] {
        site.hsend(command).exits(8).says("was made with 1 file(s) of 5 bytes");
    }
    assert_eq!(site.text("data/dir/table"), "edited");
}

#[test]
fn extract_gives_a_name_to_the_latest_data() {
    let site = pooled("", "");
    site.write("data/cold", "cold");
    site.ok("HMIGRATE ./data/cold");
    site.ok("FRBACKUP COPYPOOL(DB)");
    site.write("data/dir/table", "later");
    site.ok("HBACKDS ./data/dir/table");
    site.ok("DEFINE DUMPCLASS(WEEK)");
    site.ok("FRBACKUP COPYPOOL(DB) DUMPONLY(DUMPCLASS(WEEK))");
    let media =
        [site.containers("ml1"), site.containers("backup"), vec![site.tape("T00001")]].concat();
    let media: Vec<_> =
        media.iter().filter(|path| path.is_file()).map(|path| path.display().to_string()).collect();
    site.arcd(&format!("extract {} --to out", media.join(" "))).exits(0);
    assert_eq!(
        [site.text("out/DATA01/dir/table"), site.text("out/DATA01/cold")],
        ["later", "cold"]
    );
}

#[test]
fn a_recovery_from_a_dump_that_lacks_a_part_says_so() {
    let mut site = pooled("", "");
    site.ok("FRBACKUP COPYPOOL(DB) DUMP");
    site.kill();
    ["cds", "cds-backup", "journal"].iter().for_each(|part| site.remove(&format!("site/{part}")));
    let objects = walkdir::WalkDir::new(site.path("site/cloud")).sort_by_file_name().into_iter();
    let mut paths = objects.map(|entry| entry.unwrap().into_path());
    site.remove(
        paths.find(|path| path.extension().is_some_and(|e| e == "arc")).unwrap().to_str().unwrap(),
    );
    site.arcd("rebuild site").exits(4);
    site.start();
    site.hsend("FRRECOV COPYPOOL(DB) FROMDUMP REPLACE").says("LACKS");
    site.ok("DEFINE DUMPCLASS(AWAY CLOUD(LOCAL))");
    site.ok("FRBACKUP COPYPOOL(DB) DUMPONLY").says("IS ON LOCAL");
    site.hsend("FRRECOV COPYPOOL(DB) FROMDUMP REPLACE").lacks("LACKS");
}

#[test]
fn updtcds_changes_when_a_versions_dumps_expire() {
    let site = pooled("targets = [\"BACK01\"]\nfast_replication = \"NONE\"\n", "");
    site.ok("FRBACKUP COPYPOOL(DB) DUMP");
    let change = |rest| site.hsend(&format!("UPDTCDS COPYPOOL(DB) {rest}"));
    change("VERSION(1) DUMPEXPIRATION(NEWDATE(2099/03/04))").exits(0).says("2 DUMP(S) CHANGED");
    site.ok("LIST COPYPOOL(DB)").says("EXP DATE=2099");
    change("VERSION(1) DUMPEXPIRATION(NEWDATE(2001/03/04))").exits(8).says("after today");
    change("VERSION(2) DUMPEXPIRATION(NOLIMIT)").exits(8).says("no such dump");
}
