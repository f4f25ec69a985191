//! The command line of `hsend`: exit codes, refusals, JSON, scripts and help.

use crate::support::*;

#[test]
fn bad_commands_are_not_understood_and_say_why() {
    let site = Site::running();
    for (command, why) in [
        ("HMIGRAET A.B", "did you mean HMIGRATE?"),
        ("HRECOVER A.B REPLAEC", "did you mean REPLACE?"),
        ("SETSYS VERSIONS(101)", "0 to 100"),
        ("QUERY S", "could be"),
        ("HMIGRATE A.B; HDELETE A.B", "one command at a time"),
        ("HMIGRATE no_such_file", "a path starts with / or ./"),
        ("HRECOVER A.B TIME(120000)", "needs DATE"),
        ("HMIGRATE ./data RECURSE DAYS(1)/* all of it", "never closed"),
        ("HMIGRATE ./data RECURSE EXCLUDE([)", "EXCLUDE"),
        ("--nonsense", "Usage"),
        ("LIST --recruse", "did you mean --recurse?"),
    ] {
        site.hsend(command).exits(12).says(why);
    }
}

#[test]
fn what_means_nothing_here_gets_a_note() {
    let site = Site::running();
    site.write("sets/A.B", "a");
    site.ok("SETSYS COMMONQUEUE(RECALL(CONNECT(PLEX1)))").says("no effect until");
    site.ok("QUERY COMMONQUEUE IMAGE").says("*UNCONNECTED*").says("HOST=1 PLEX=ARCPLEX0 STATE=UP");
    for command in [
        "SETSYS JES3",
        "PATCH .MCVT.+2D BITS(.......1)",
        "SETSYS NOJOURNAL",
        "HBACKDS A.B EXTENDRC",
    ] {
        site.ok(command).says("no meaning on Linux");
    }
    assert_eq!(site.rows("version", "LIST BCDS").len(), 1);
}

#[test]
fn a_refused_setting_keeps_its_value_and_the_others_apply() {
    let site = Site::running();
    site.hsend("SETSYS VERSIONS(500) FREQUENCY(7)").exits(12).says("other operands take effect");
    site.ok("Q SETSYS").says("VERSIONS=30").says("FREQUENCY=7");
}

#[test]
fn json_lines_end_in_the_outcome_and_carry_any_name() {
    use std::os::unix::ffi::OsStrExt;
    let site = Site::running();
    site.write(std::ffi::OsStr::from_bytes(b"data/caf\xe9"), "x");
    let events = site.hsend("--json HMIGRATE ./data ./absent RECURSE").exits(8).json_lines();
    let done = events.last().unwrap();
    assert_eq!(
        [&done["type"], &done["code"], &done["done"], &done["failed"]].map(ToString::to_string),
        ["\"done\"", "8", "1", "1"]
    );
    assert!(events.iter().any(|event| event["id"] == "ARC1001I" && event["severity"] == "error"));
    assert!(site.column("migrated", "name_hex", "LIST")[0].ends_with("636166e9"));
}

#[test]
fn a_script_goes_on_after_a_failure_and_ends_with_the_worst_code() {
    let site = Site::running();
    site.write("data/a", "a");
    let script = "/* a comment */\n\nHMIGRATE NO.SUCH\r\nHSEND WAIT HMIGRATE -\n  ./data/a\nLOG it's (done; really\n";
    site.script(script).exits(8);
    assert!(site.is_marker("data/a"));
    let log = site.text("site/log/arcd.jsonl");
    let mut entries =
        log.lines().map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap());
    assert!(entries.any(|entry| entry["message"] == "LOG it's (done; really"));
}

#[test]
fn help_needs_no_daemon_and_covers_every_command() {
    let site = Site::empty();
    site.ok("HELP").says("HRECOVER");
    site.ok("HELP HRECOV").says("NEWDIR(path)");
    site.ok("HELP SETSYS").says("[VERSIONS(2)]");
    site.hsend("HELP HRECOVR").exits(12).says("did you mean");
    for command in arcd_parmlib::grammar::commands() {
        site.ok(&format!("HELP {}", command.name)).says(&command.name);
    }
}

#[test]
fn queries_and_listings_show_the_state() {
    let mut site = Site::stopped_with("--capacity 3390-1");
    site.start();
    site.write("sets/A.B", noise(1, 100_000));
    site.ok("HLIST").says("ARC0138I");
    site.ok("HBACKDS A.B");
    assert_eq!(site.column("volume", "capacity_bytes", "QUERY SPACE(SETS01)"), ["946005480"]);
    assert!(
        site.rows("volume", "QUERY SPACE(SETS01)")[0]["free_bytes"].as_u64().unwrap() < 945_910_000
    );
    site.ok("HMIGRATE A.B");
    site.ok("HLIST DA('A.B') BOTH")
        .says("DSN=A.B MIGVOL=ML1001")
        .says("GEN=000 VER=001")
        .says("ARC0140I");
    site.ok("LIST SUMMARY").says("MIGRATED DATA SETS=1");
    site.ok("LIST SELECT(AGE(5))").says("ARC0138I");
    site.ok("LIST BVOL").says("VOLSER=BACK01").says("COPIES=1");
    site.ok("AUTH 4242 DBA(USER)");
    site.restart();
    site.ok("LIST USER").says("USER=4242 AUTH=USER");
    site.ok("Q CDS STARTUP SECURITY BACKUP ML2")
        .says("JOURNAL TOTAL SPACE")
        .says("PARMLIB MEMBER=ARCCMD00");
}

#[test]
fn a_site_on_the_command_line_outranks_a_server_in_the_environment() {
    let mut site = Site::running();
    site.env.push(("ARCD_SERVER".into(), format!("127.0.0.1:{}", free_port())));
    site.hsend("QUERY STARTUP").exits(16);
    site.ok("--site site QUERY STARTUP");
}

#[test]
fn a_name_that_means_nothing_gets_a_note() {
    let site = Site::running();
    site.ok("SETMIG ./data/typo NOMIGRATION").says("nothing has the name");
    site.ok("LISTCAT PAY").says("no data set matches");
}
