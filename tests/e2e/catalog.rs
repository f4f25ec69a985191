//! Classes, ACS routines, and the catalog of data sets.

use crate::support::*;

const SMS: &str = r#"
[data_classes.CARDS]
recfm = "FB"
lrecl = 80

[storage_classes.FAST]
[storage_classes.SLOW]

[management_classes.NEW]
transition = { days_since_creation = 5 }
migrate = "COMMAND"
retention_limit = 100

[management_classes.OLD]
migrate = "COMMAND"

[management_classes.GENS]
primary_days = 100
gdg_elements_on_primary = 1
rolled_off_action = "EXPIRE"

[storage_groups.QUICK]
volumes = ["SETS02"]
low_threshold = 0

[storage_groups.CHEAP]
volumes = ["SETS03"]
"#;

const ROUTINES: [(&str, &str); 4] = [
    ("ACSDC", "PROC DATACLAS\nIF &LLQ = 'CNTL' THEN SET &DATACLAS = 'CARDS'\nEND\n"),
    (
        "ACSSC",
        "PROC STORCLAS\nFILTLIST PAY INCLUDE(PAY.**) EXCLUDE(PAY.PLAIN)\nSELECT\n\
         WHEN (&HLQ = 'NO') DO\n WRITE 'NOT FOR ' &DSN\n EXIT CODE(8)\nEND\n\
         WHEN (&ACSENVIR = 'SPMGCLTR') SET &STORCLAS = 'SLOW'\n\
         WHEN (&DSN = &PAY && &STORCLAS = '') SET &STORCLAS = 'FAST'\nEND\nEND\n",
    ),
    (
        "ACSMC",
        "PROC MGMTCLAS\nIF &DSTYPE = 'GDS' THEN SET &MGMTCLAS = 'GENS'\n\
         ELSE IF &STORCLAS = 'SLOW' THEN SET &MGMTCLAS = 'OLD'\nELSE SET &MGMTCLAS = 'NEW'\nEND\n",
    ),
    (
        "ACSSG",
        "PROC STORGRP\nIF &STORCLAS = 'FAST' THEN SET &STORGRP = 'QUICK'\nELSE SET &STORGRP = 'CHEAP'\nEND\n",
    ),
];

fn managed_site() -> (Site, Calendar) {
    let (site, calendar) =
        Site::with_policy("--datasets SETS02=quick --datasets SETS03=cheap", WINDOWS, SMS);
    ROUTINES.iter().for_each(|(name, text)| site.write(format!("site/parmlib/{name}"), text));
    site.ok("SETSMS").says("IS ACTIVE");
    site.write("text", "first line\nzweite Zeile: ä\n");
    (site, calendar)
}

fn field(site: &Site, name: &str, field: &str) -> String {
    site.column("data_set", field, &format!("LISTCAT {name}")).join(" ")
}

#[test]
fn routines_run_on_a_test_case_however_they_were_saved() {
    let site = Site::empty();
    let numbered = |text: &str| {
        text.lines()
            .zip(1..)
            .map(|(line, number)| format!("{line:72}{number:08}\r\n"))
            .collect::<Vec<_>>()
            .concat()
    };
    for form in [str::to_owned, str::to_lowercase, numbered] {
        ROUTINES.iter().for_each(|(name, text)| site.write(name, form(text)));
        let run = |case: &str| site.arcd(&format!("acs ACSSG ACSDC ACSSC ACSMC {case}"));
        run("--dsn PAY.JOBS.CNTL")
            .exits(0)
            .says("DATACLAS=CARDS\nSTORCLAS=FAST\nMGMTCLAS=NEW\nSTORGRP=QUICK\n");
        run("--dsn PAY.PLAIN").exits(0).says("STORCLAS=\nMGMTCLAS=\nSTORGRP=\n");
        run("--dsn A.B --set acsenvir=SPMGCLTR --explain")
            .exits(0)
            .says("ACSSC:8: is true")
            .says("STORGRP=CHEAP");
        run("--dsn NO.WAY").exits(8).says("NO.WAY").says("ACSSC:6");
        run("--dsn A.B --set SIZ=1KB").exits(12).says("SIZE");
    }
    // AND binds no tighter than OR.
    site.write("A", "PROC MGMTCLAS\nIF &OWNER = 'ANN' OR &PATH = '/srv/**' AND &SIZE > 1MB THEN\nSET &MGMTCLAS = 'BIG'\nEND\n");
    site.arcd("acs A --path /srv/a/b --set SIZE=2MB").says("MGMTCLAS=BIG");
    site.arcd("acs A --path /home/a --set OWNER=ann --set SIZE=2KB").says("MGMTCLAS=\n");
    site.write("A", "PROC MGMTCLAS\nIF &DSM = A THEN\nEND\n");
    site.arcd("acs A --dsn A.B").exits(8).says("A:2:");
}

#[test]
fn an_invalid_configuration_is_refused_whole_even_at_a_start() {
    let (mut site, _) = managed_site();
    for (file, from, to, fault) in [
        ("sms.toml", "lrecl", "lrcl", "parmlib/sms.toml:4:"),
        ("sms.toml", "SETS03", "SETS02", "SETS02 is in"),
        ("ACSMC", "'OLD'", "'OLDER'", "parmlib/ACSMC:3:"),
    ] {
        let path = format!("site/parmlib/{file}");
        site.edit(&path, from, to);
        site.hsend("SETSMS").exits(8).says(fault);
        site.restart();
        site.ok("ALLOCATE PAY.A").says("MGMTCLAS=NEW STORGRP=QUICK");
        site.ok("SCRATCH PAY.A");
        site.write("site/parmlib/sms.toml", SMS);
    }
}

#[test]
fn records_convert_and_bad_data_leave_nothing() {
    let (site, _) = managed_site();
    for (name, attributes, size) in [
        ("PAY.A.CNTL", "", 160),
        ("V.B", "RECFM(VB) LRECL(84)", 33),
        ("U.C", "", 27),
        ("F.D", "RECFM(F) LRECL(20)", 40),
    ] {
        site.ok(&format!("PUT {name} FILE(./text) TEXT {attributes}"));
        assert_eq!(field(&site, name, "size_bytes"), size.to_string());
        site.ok(&format!("HMIGRATE {name}"));
        assert_eq!(site.ok(&format!("GET {name} TEXT")).text, site.text("text"));
    }
    assert_eq!(site.read("quick/PAY.A.CNTL")[..6], [0x86, 0x89, 0x99, 0xA2, 0xA3, 0x40]);
    site.hsend("PUT F.D FILE(./text) TEXT").exits(8).says("REPLACE");
    site.hsend("PUT F.D FILE(./text) REPLACE").exits(8).says("cut short");
    site.hsend("PUT F.E FILE(./text) TEXT LRECL(12)").exits(8).says("line 2 has 15 characters");
    site.hsend("PUT NO.WAY FILE(./text)").exits(8).says("NOT FOR NO.WAY");
    site.hsend("PUT F.E FILE(./data)").exits(8).says("cannot read");
    site.hsend("GET F.D FILE(./text)").exits(8).says("exists");
    assert!(
        site.read("sets/F.D").len() == 40 && !site.exists("sets/F.E") && site.litter().is_empty()
    );

    site.write("big", noise(1, 1_200_000));
    site.hsend("PUT BIG FILE(./big) SPACE(1 1)").exits(8).says("16 tracks");
    site.ok("PUT BIG FILE(./big) LRECL(80) BLKSIZE(3120) SPACE(10 10)");
    // 385 blocks, of which a 3390 track holds 15.
    assert_eq!(
        [field(&site, "BIG", "used_tracks"), field(&site, "BIG", "allocated_tracks")],
        ["26", "30"]
    );
    site.ok("ADDVOL SETS01 UNIT(3380) PRIMARY");
    assert_eq!(field(&site, "BIG", "used_tracks"), "30");
    site.ok("GET BIG FILE(./back)");
    assert_eq!(site.read("back"), site.read("big"));
}

#[test]
fn members_dates_renames_and_other_programs_changes_are_kept_track_of() {
    let (site, calendar) = managed_site();
    site.ok("PUT PAY.LIB.CNTL(ONE) FILE(./text) TEXT RETPD(500)");
    site.ok("PUT PAY.LIB.CNTL(TWO) FILE(./text) TEXT");
    site.ok("HBACKDS PAY.LIB.CNTL");
    site.rename("quick/PAY.LIB.CNTL", "quick/PAY.MOVED");
    assert_eq!(site.ok("GET PAY.MOVED(TWO) TEXT").text, site.text("text"));
    site.ok("HMIGRATE PAY.MOVED");
    site.ok("RENAME PAY.MOVED PAY.LAST")
        .says("VOLSER=MIGRAT")
        .says("DSORG=PO RECFM=FB")
        .says(&format!("EXPIRES={}", calendar.date(100)));
    assert_eq!(site.rows("version", "LIST BCDS DSNAME(PAY.LAST)").len(), 1);
    site.hsend("HDELETE PAY.LAST").exits(8).says("PURGE");
    site.ok("HRECALL PAY.LAST");
    site.hsend("SCRATCH PAY.LAST").exits(8).says("PURGE");
    site.write("sets/DROPPED.IN", "x");
    site.hsend("RENAME PAY.LAST DROPPED.IN").exits(8).says("exists already");
    site.ok("SCRATCH PAY.LAST PURGE");
    assert_eq!(field(&site, "", "name"), "DROPPED.IN");
    site.ok("HRECOVER PAY.LAST");
    site.ok("LISTCAT PAY.LAST").says("RECFM=FB LRECL=80").says("MGMTCLAS=NEW");
    site.ok("SCRATCH PAY.LAST PURGE");
    site.remove("sets/DROPPED.IN");
    site.ok("ALLOCATE DATED RETPD(2)");
    calendar.night(&site, 2);
    assert_eq!(field(&site, "", "name"), "DATED");
    site.ok("SETSYS EXPIREDDATASETS(SCRATCH)");
    calendar.night(&site, 3);
    assert_eq!(field(&site, "", "name"), "");
}

#[test]
fn generations_roll_off_and_follow_their_class() {
    let (site, calendar) = managed_site();
    site.ok("GDG PAY.DAILY LIMIT(2)");
    site.ok("GDG PLAIN LIMIT(2) SCRATCH EMPTY");
    for number in 1..=3 {
        site.write("text", number.to_string());
        site.ok("PUT PAY.DAILY(+1) FILE(./text)");
        site.ok("PUT PLAIN(+1) FILE(./text)");
    }
    assert_eq!([site.ok("GET PAY.DAILY(0)").text, site.ok("GET PAY.DAILY(-1)").text], ["3", "2"]);
    site.hsend("GET PAY.DAILY(-2)").exits(8).says("no active generation");
    site.wait_until_idle();
    assert_eq!(field(&site, "PLAIN.*", "name"), "PLAIN.G0003V00");
    site.ok("EXPLAIN PAY.DAILY(-1)").says("gdg_elements_on_primary");
    calendar.night(&site, 0);
    assert_eq!(
        [field(&site, "PAY.**", "name"), field(&site, "PAY.**", "migrated")],
        ["PAY.DAILY.G0002V00 PAY.DAILY.G0003V00", "true false"]
    );
    site.hsend("PUT PAY.DAILY.G0001V00 FILE(./text)").exits(8).says("later generation");
    site.ok("PUT PAY.DAILY.G0003V01 FILE(./site/arcd.toml)").lacks("ROLLED OFF");
    assert_eq!(
        [site.ok("GET PAY.DAILY(0)").text, site.ok("GET PAY.DAILY(-1)").text],
        [site.text("site/arcd.toml"), "2".into()]
    );
    site.hsend("GDG PAY.DAILY DELETE").exits(8).says("active generations");
}

#[test]
fn a_transition_and_a_recall_pool_move_a_data_set() {
    let (site, calendar) = managed_site();
    site.ok("PUT PAY.A FILE(./text)");
    calendar.night(&site, 4);
    assert_eq!(field(&site, "PAY.A", "volume"), "SETS02");
    calendar.night(&site, 5);
    site.ok("LISTCAT PAY.A").says("VOLSER=SETS03").says("STORCLAS=SLOW MGMTCLAS=OLD");
    assert!(site.read("cheap/PAY.A") == site.read("text") && !site.exists("quick/PAY.A"));

    site.ok("DEFINE POOL(TEST VOLUMES(SETS03))");
    site.ok("QUERY POOL").says("POOL=TEST VOLUMES=SETS03");
    site.write("sets/TEST.A", "a");
    site.ok("HMIGRATE TEST.A");
    site.ok("HRECALL TEST.A");
    assert!(site.exists("cheap/TEST.A") && !site.exists("sets/TEST.A"));
}

#[test]
fn a_data_class_names_the_key_and_a_class_can_forbid_commands() {
    let sms = "[data_classes.SECRET]\nkey_label = \"PAY\"\n[management_classes.PINNED]\nmigrate = \"NONE\"\ncommand_backup = \"NONE\"\n\
               [[paths]]\npattern = \"**/*.pay\"\ndata_class = \"SECRET\"\n[[paths]]\npattern = \"**/*.db\"\nmanagement_class = \"PINNED\"\n";
    let (site, _) = Site::with_policy("", "", sms);
    site.ok("KEY CREATE(PAY)");
    ["data/a.pay", "data/b.db", "data/c"].iter().for_each(|path| site.write(path, path));
    site.hsend("HBACKDS ./data/b.db").exits(8).says("PINNED");
    site.ok("EXPLAIN ./data/b.db").says("from the pattern **/*.db").says("No rule will");
    site.ok("HMIGRATE ./data RECURSE").says("2 DONE, 1 SKIPPED");
    assert_eq!(site.column("migrated", "key_label", "LIST"), ["PAY", "null"]);
}

#[test]
fn a_pattern_outranks_what_allocation_and_recall_record() {
    let (site, calendar) = managed_site();
    site.append("site/parmlib/sms.toml", "[management_classes.KEEP]\nretention_limit = 5\n[[paths]]\npattern = \"**/*.KEEP*\"\nmanagement_class = \"KEEP\"\n");
    site.ok("SETSMS");
    site.ok("ALLOCATE PAY.KEEP RETPD(100)").says(&format!("EXPIRES={}", calendar.date(5)));
    site.ok("ALLOCATE A.KEEP.CNTL");
    site.ok("HMIGRATE PAY.KEEP");
    site.ok("HRECALL PAY.KEEP");
    assert_eq!(field(&site, "", "management_class"), "KEEP KEEP");
}

#[test]
fn conditions_mean_what_sites_mean_by_them() {
    let site = Site::empty();
    for (statement, expected) in [
        ("FILTLIST L INCLUDE(A.**,PAY.**-\n)\nIF &DSN = &L THEN - /* on */\n", "X"),
        ("IF &PATH(2) = *.iso AND &PATH = **/a/** THEN", "X"),
        ("IF &RETPD > '30' AND &SECLABL = '' THEN", "X"),
        ("IF &EXPDT < 2030001 THEN", ""),
        ("SELECT (&HLQ) WHEN ('A' OR 'PAY')", "X"),
    ] {
        let end = if statement.starts_with("SELECT") { "END" } else { "" };
        site.write("A", format!("PROC STORCLAS\n{statement} SET &STORCLAS = 'X'\n{end}\nEND\n"));
        site.arcd("acs A --dsn PAY.A --path /a/b.iso --set RETPD=100")
            .exits(0)
            .says(&format!("STORCLAS={expected}\n"));
    }
    site.write("A", "PROC STORCLAS\nIF &DSN = PAY.MAS** THEN EXIT\nEND\n");
    site.arcd("acs A --dsn PAY.A").exits(8).says("stands alone");
}

#[test]
fn put_replaces_no_file_that_is_open_for_writing() {
    let site = Site::running();
    site.write("new", "text");
    let writer = std::fs::File::create(site.path("sets/A.OUT")).unwrap();
    site.hsend("PUT A.OUT FILE(./new) REPLACE").exits(8).says("open for writing");
    drop(writer);
    // A child that another test is starting may still have the descriptor.
    eventually("it is closed", || site.hsend("PUT A.OUT FILE(./new)").code == 0);
    site.rename("sets", "away");
    site.hsend("LISTCAT").exits(4).says("SETS01");
}

#[test]
fn a_superseded_version_of_a_generation_rolls_off_with_it() {
    let site = Site::running();
    site.ok("GDG A.G LIMIT(2) SCRATCH EMPTY");
    for name in ["A.G.G0001V00", "A.G.G0001V01", "A.G(+1)", "A.G(+1)"] {
        site.ok(&format!("ALLOCATE {name}"));
    }
    site.wait_until_idle();
    assert_eq!(site.column("data_set", "name", "LISTCAT"), ["A.G.G0003V00"]);
}
