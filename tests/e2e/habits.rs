//! Commands as they are typed on z/OS, and operands that must do there and here the same.

use crate::support::s3::{Reaction, S3};
use crate::support::*;

fn two_volumes() -> Site {
    Site::running_with("--datasets SETS02=more")
}

#[test]
fn a_name_stands_for_one_data_set_wherever_it_is_recovered_to() {
    let site = two_volumes();
    for text in ["first", "the second"] {
        site.write("sets/PAY.MASTER", text);
        site.ok("HBACKDS PAY.MASTER");
    }
    site.write("sets/PAY.MASTER", "live data");
    site.hsend("RECOVER PAY.MASTER TOVOLUME(SETS02)").exits(8);
    site.ok("RECOVER PAY.MASTER NEWNAME(PAY.COPY) TOVOLUME(SETS02) REPLACE");
    assert_eq!(
        [site.text("sets/PAY.MASTER"), site.text("more/PAY.COPY")],
        ["live data", "the second"]
    );
    site.hsend("RECOVER PAY.MASTER NEWNAME(PAY.COPY) TOVOLUME(SETS01)").exits(8);
    assert!(!site.exists("more/PAY.MASTER") && !site.exists("sets/PAY.COPY"));
    site.ok("SCRATCH PAY.MASTER");
    site.ok("RECOVER PAY.MASTER TOVOLUME(SETS02)");
    site.ok("RECOVER PAY.MASTER GENERATION(1) REPLACE");
    assert!(site.text("more/PAY.MASTER") == "first" && !site.exists("sets/PAY.MASTER"));
    site.ok("AUDIT ALL");
}

#[test]
fn a_level_is_the_beginning_of_a_name() {
    let site = Site::running();
    ["PAY.MASTER", "PAY.MONTH.END", "PAY.YEAR"]
        .iter()
        .for_each(|name| site.write(format!("sets/{name}"), name));
    site.ok("HMIGRATE PAY.**");
    site.ok("HLIST LEVEL(PAY.M) MCDS").says("PAY.MASTER").says("PAY.MONTH.END").lacks("PAY.YEAR");
    site.ok("HLIST PVOL").says("SETS01");
}

#[test]
fn a_deck_has_numbered_cards_tso_allocations_and_idcams_statements() {
    let site = Site::running();
    let cards = [
        " DELETE PAY.OLD NONVSAM PURGE",
        " IF LASTCC = 8 THEN SET MAXCC = 0",
        " DEFINE GDG (NAME(PAY.RUN) -",
        "             LIMIT(2) NOEMPTY SCRATCH)",
        " ALLOC DA('PAY.SOURCE  ') NEW CATALOG DIR(10) +",
        "       RECFM(F,B) LRECL(80) SPACE(5,5) TRACKS",
        " ALLOC DA('PAY.TWIN') LIKE('PAY.SOURCE') DSNTYPE(LIBRARY)",
        " ALLOC DA('PAY.RUN(+1)') RECFM(V B A) LRECL(137)",
        " ALTER PAY.TWIN NEWNAME(PAY.OTHER)",
        " IF MAXCC > 0 THEN DO",
        "   DELETE PAY.SOURCE",
        " END",
        " LISTCAT ENTRIES(PAY.RUN) ALL",
    ];
    let deck: Vec<_> =
        (1..).zip(cards).map(|(number, card)| format!("{card:72}{:08}\n", number * 100)).collect();
    site.script(&deck.concat()).exits(0).says("GDG=PAY.RUN LIMIT=2").says("PAY.RUN.G0001V00");
    assert_eq!(
        site.column("data_set", "name", "LISTCAT"),
        ["PAY.OTHER", "PAY.RUN.G0001V00", "PAY.SOURCE"]
    );
    site.ok("LISTCAT PAY.OTHER").says("DSORG=PO").says("RECFM=FB LRECL=80");
    site.hsend("LISTCAT ENTRIES(PAY.NONE)").exits(4);
    site.hsend("DEFINE GDG (NAME(PAY.RUN) LIMIT(9))").exits(8).says("exists");
    site.hsend("DELETE PAY.RUN GDG").exits(8);
    site.ok("ALTER PAY.SOURCE FOR(30)");
    site.hsend("IDCAMS DELETE PAY.SOURCE").exits(8);
    site.ok("IDCAMS DELETE PAY.SOURCE PURGE");
    site.ok("DELETE PAY.RUN GDG FORCE");
    assert_eq!(site.column("data_set", "name", "LISTCAT"), ["PAY.OTHER"]);
    site.hsend("DEFINE CLUSTER (NAME(PAY.KSDS))").says("only groups");
}

#[test]
fn unix_files_are_named_as_dfsmshsm_names_them() {
    let site = Site::running();
    ["a.txt", "b.log", "c.tmp", "sub/d.txt"]
        .iter()
        .for_each(|name| site.write(format!("data/top/{name}"), name));
    let top = site.path("data/top").display().to_string();
    let saved = || site.ok("LIST BCDS").text;
    site.script(&format!("BACKDS '{top}/*.txt'")).exits(0);
    assert!(saved().contains("a.txt") && !saved().contains("d.txt") && !saved().contains("b.log"));
    site.script(&format!("BACKDS '{top}/' RECURSE(NOCROSSMOUNTS) EXCLUDE('*.log,*.tmp')")).exits(0);
    assert!(saved().contains("d.txt") && !saved().contains("b.log") && !saved().contains("c.tmp"));
    site.script(&format!("HLIST FILELEVEL('{top}') BCDS")).exits(0).says("a.txt").lacks("d.txt");
    site.remove("data/top/a.txt");
    site.script(&format!("RECOVER '{top}/a*'")).exits(0);
    assert_eq!(site.text("data/top/a.txt"), "a.txt");
}

#[test]
fn convert_move_and_transition_leave_a_data_set_resident_with_its_backups() {
    let site = two_volumes();
    site.write("sets/PAY.DATA", "data");
    site.ok("HBACKDS PAY.DATA");
    site.ok("MIGRATE DATASETNAME(PAY.DATA) CONVERT(SETS02 3390)");
    assert!(site.text("more/PAY.DATA") == "data" && !site.exists("sets/PAY.DATA"));
    site.ok("MIGRATE DATASETNAME(PAY.DATA) MOVE");
    assert!(site.text("sets/PAY.DATA") == "data" && !site.exists("more/PAY.DATA"));
    site.hsend("MIGRATE DATASETNAME(PAY.DATA) TRANSITION").exits(8).says("no ACS routine");
    site.write(
        "site/parmlib/sms.toml",
        "[storage_classes.SLOW]\n[storage_groups.CHEAP]\nvolumes = [\"SETS02\"]\n",
    );
    site.write("site/parmlib/ACSSC", "PROC STORCLAS\nSET &STORCLAS = 'SLOW'\nEND\n");
    site.write("site/parmlib/ACSSG", "PROC STORGRP\nSET &STORGRP = 'CHEAP'\nEND\n");
    site.ok("SETSMS");
    site.ok("MIGRATE DATASETNAME(PAY.DATA) TRANSITION");
    site.ok("LISTCAT PAY.DATA").says("SLOW").says("SETS02");
    site.ok("SCRATCH PAY.DATA");
    site.ok("RECOVER PAY.DATA");
    assert_eq!(site.ok("GET PAY.DATA").text, "data");
}

#[test]
fn alterpri_changes_the_order_of_waiting_requests() {
    let site = Site::running();
    site.ok("SETSYS MAXRECALLTASKS(1) TAPEMAXRECALLTASKS(1)");
    let names = ["PAY.A", "PAY.B", "PAY.C"];
    names.iter().for_each(|name| site.write(format!("sets/{name}"), name));
    site.ok("HMIGRATE PAY.*");
    site.ok("HOLD RECALL");
    names.iter().for_each(|name| drop(site.ok(&format!("HRECALL {name} NOWAIT"))));
    site.ok("ALTERPRI DATASETNAME(PAY.C) HIGH").says("1 REQUEST(S) MOVED");
    site.ok("ALTERPRI DATASETNAME(PAY.A) LOW");
    site.hsend("ALTERPRI DATASETNAME(PAY.NONE)").exits(4);
    site.ok("RELEASE RECALL");
    site.wait_until_idle();
    let log = site.log();
    let [a, b, c] =
        names.map(|name| log.rfind(&format!("{name} RECALL PROCESSING ENDED")).unwrap());
    assert!(c < b && b < a, "{log}");
}

#[test]
fn an_aggregate_is_held_alone_and_names_what_accompanies_it() {
    let site = Site::running();
    site.write("site/parmlib/sms.toml", "[aggregates.PAY]\ninclude = [\"PAY.**\"]\naccompany = [\"BIG.TAPE\"]\n[aggregates.TAX]\ninclude = [\"PAY.**\"]\n");
    site.ok("SETSMS");
    site.write("sets/PAY.DATA", "data");
    site.ok("HOLD ABACKUP(PAY)");
    site.ok("QUERY ACTIVE").says("OF PAY=HELD");
    site.hsend("ABACKUP PAY EXECUTE").exits(8).says("held for PAY");
    site.ok("ABACKUP TAX EXECUTE");
    site.ok("RELEASE ABACKUP(PAY)");
    site.hsend("ABACKUP PAY EXECUTE").exits(8).says("BIG.TAPE");
    site.write("sets/BIG.TAPE", "apart");
    site.ok("ABACKUP PAY EXECUTE").says("LIST=ACCOMPANY");
    site.ok("ARECOVER AGGREGATE(PAY) PREPARE").says("BIG.TAPE");
}

#[test]
fn dumps_obey_their_class_and_the_demand_for_one_moment() {
    let site = Site::running();
    site.write("sets/PAY.MASTER", "payroll");
    site.ok("DEFINE DUMPCLASS(VAULT NODATASETRESTORE)");
    site.ok("SETSYS VOLUMEDUMP(REQUIRED)");
    let dump = "BACKVOL VOLUMES(SETS01) DUMP(DUMPCLASS(VAULT))";
    site.hsend(dump).exits(8).says("backup_from");
    site.ok("SETSYS VOLUMEDUMP(PREFERRED)");
    site.ok(dump);
    site.remove("sets/PAY.MASTER");
    site.hsend("RECOVER PAY.MASTER FROMDUMP").exits(8).says("NODATASETRESTORE");
    assert!(!site.exists("sets/PAY.MASTER"));
    site.hsend("DEFINE DUMPCLASS(SECRET ENCRYPTION(RSA(KEY)))").says("[keys]");
}

#[test]
fn eraseonscratch_overwrites_a_copy_before_it_goes() {
    let site = Site::running();
    site.ok("SETSYS ERASEONSCRATCH");
    site.write("sets/PAY.SECRET", noise(1, 100_000));
    site.ok("HMIGRATE PAY.SECRET");
    let held = std::fs::File::open(&site.containers("ml1")[0]).unwrap();
    site.ok("HDELETE PAY.SECRET");
    eventually("the container has gone", || site.containers("ml1").is_empty());
    let left: Vec<u8> =
        std::io::Read::bytes(std::io::BufReader::new(held)).map(Result::unwrap).collect();
    assert!(left.len() > 100_000 && left.iter().all(|byte| *byte == 0));
}

#[test]
fn amstart_is_the_window_of_primary_space_management() {
    let (site, calendar) = Site::with_policy(
        "",
        "SETSYS AMSTART(0100 0200 0300) DAYS(1)\nDEFINE PRIMARYSPMGMTCYCLE(Y)\n",
        "",
    );
    site.ok("ADDVOL DATA01 UNIT(3390) PRIMARY(AUTOMIGRATION MIGRATE(1)) THRESHOLD(0 0)");
    calendar.write(&site, "data/old", "old", -40);
    calendar.night(&site, 1);
    assert!(site.is_marker("data/old"));
}

#[test]
fn the_exits_hear_of_control_backups_and_released_tapes() {
    let mut site = Site::stopped();
    let exit =
        |name| format!("[exits.{name}]\ncommand = [\"/bin/sh\", \"-c\", \"cat >> {name}\"]\n");
    site.append("site/arcd.toml", &(exit("CB") + &exit("TV")));
    site.start();
    site.ok("SETSYS EXITON(CB TV)").lacks("does nothing");
    site.write("sets/PAY.DATA", "data");
    site.ok("HMIGRATE PAY.DATA ML2");
    site.ok("BACKVOL CDS");
    assert!(site.text("site/CB").contains("\"version\":1"));
    site.ok("HDELETE PAY.DATA");
    site.ok("RECYCLE VOLUME(T00001) EXECUTE");
    assert!(site.text("site/TV").contains("T00001"));
}

#[test]
fn an_interrupted_audit_resumes() {
    let server = S3::start();
    let mut site = server.site(&[], "");
    for seed in 0..4 {
        site.write(format!("data/{seed}"), noise(seed, 1000));
        site.ok(&format!("HMIGRATE ./data/{seed} CLOUD(S3)"));
    }
    let mut hold = Some(site.command(HSEND));
    server.react(move |request| {
        let is_read =
            request.starts_with("GET") && request.contains(".arc") && !request.contains(".arcd-");
        hold.take_if(|_| is_read).map(|mut hsend| Output::of(hsend.args(["HOLD", "AUDIT"])));
        Reaction::Serve
    });
    site.hsend("AUDIT MEDIACONTROLS").exits(8).says("AUDIT is held");
    site.restart();
    site.ok("AUDIT MEDIACONTROLS RESUME").says("AFTER 1 OF 4");
    site.ok("AUDIT MEDIACONTROLS RESUME").says("AFTER 0 OF 4");
}
