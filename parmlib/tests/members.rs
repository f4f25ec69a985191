//! Members: how they are saved, how they are joined and guarded, and what is said of them.

use arcd_parmlib::config::Config;
use arcd_parmlib::member;
use serde_json::{Value, json};

fn load_on(host: &str, bytes: &[u8]) -> (Value, Vec<String>) {
    let mut config = Config::default();
    let member = member::load(bytes, &host.parse().unwrap(), &mut config);
    let said = member.diagnostics.iter().map(ToString::to_string);
    (config.settings.to_json().into(), said.collect())
}

fn load(text: &str) -> (Value, Vec<String>) {
    load_on("1", text.as_bytes())
}

#[track_caller]
fn assert_says(text: &str, expected: &str) {
    let said = load(text).1;
    assert!(said.iter().any(|line| line.contains(expected)), "{expected:?} is not in {said:#?}");
}

const MEMBER: [&str; 6] = [
    " /* Café: a comment with [brackets] */",
    " SETSYS BACKUP(DASD) /* on */ -",
    "   VERSIONS(07) FREQ+",
    "      /* split */ UENCY(3)",
    "",
    " SETSYS COMPACT(ALL,NODASDBACKUP)",
];

fn ebcdic(text: &str, brackets: [u8; 2]) -> Vec<u8> {
    let in_runs = |c: u8, runs: [(u8, u8); 3]| {
        runs.iter()
            .rev()
            .find(|(first, _)| c >= *first)
            .map(|(first, code)| code + (c - first))
            .unwrap()
    };
    let byte = |c: char| match u8::try_from(c).unwrap() {
        c @ b'A'..=b'Z' => in_runs(c, [(b'A', 0xC1), (b'J', 0xD1), (b'S', 0xE2)]),
        c @ b'a'..=b'z' => in_runs(c, [(b'a', 0x81), (b'j', 0x91), (b's', 0xA2)]),
        c @ b'0'..=b'9' => 0xF0 + (c - b'0'),
        b'[' => brackets[0],
        b']' => brackets[1],
        c => [0x40, 0x61, 0x5C, 0x4D, 0x5D, 0x60, 0x4E, 0x6B, 0x7A, 0x51, 0x15]
            [b" /*()-+,:\xe9\n".iter().position(|known| *known == c).unwrap()],
    };
    text.chars().map(byte).collect()
}

#[test]
fn a_member_gives_the_same_settings_however_it_was_saved() {
    let plain = MEMBER.join("\n");
    let (expected, said) = load(&plain);
    assert_eq!(
        (&expected["VERSIONS"], &expected["FREQUENCY"], said),
        (&json!(7), &json!(3), vec![])
    );
    let numbered = |(index, line): (usize, &&str)| format!("{line:72}{:08}", (index + 1) * 10_000);
    let numbered: Vec<_> = MEMBER.iter().enumerate().map(numbered).collect();
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    let forms: [(&str, Vec<u8>); 15] = [
        ("CRLF", MEMBER.join("\r\n").into()),
        ("CR", MEMBER.join("\r").into()),
        ("BOM", format!("\u{feff}{plain}").into()),
        ("UTF-16LE", utf16(&format!("\u{feff}{plain}"), u16::to_le_bytes)),
        ("UTF-16BE", utf16(&format!("\u{feff}{plain}"), u16::to_be_bytes)),
        ("UTF-16 unmarked", utf16(&plain, u16::to_le_bytes)),
        ("Latin-1", plain.chars().map(|c| u8::try_from(c).unwrap()).collect()),
        ("lower case", plain.to_lowercase().into()),
        ("tabs", plain.replace(' ', "\t").into()),
        ("Ctrl-Z", format!("{plain}\r\n\x1a").into()),
        ("numbered", numbered.join("\n").into()),
        ("unbroken records", numbered.concat().into()),
        ("EBCDIC 037", ebcdic(&numbered.concat(), [0xBA, 0xBB])),
        ("EBCDIC 1047", ebcdic(&numbered.concat(), [0xAD, 0xBD])),
        ("EBCDIC lines", ebcdic(&plain, [0xAD, 0xBD])),
    ];
    for (form, bytes) in forms {
        assert_eq!(load_on("1", &bytes), (expected.clone(), vec![]), "{form}");
        assert!(
            arcd_parmlib::encoding::lines(&bytes)[0].to_lowercase().contains("[brackets]"),
            "{form}"
        );
    }
}

#[test]
fn text_past_column_72_is_read() {
    let (settings, said) = load(&format!("{:68}VERSIONS(15)", "SETSYS"));
    assert_eq!(settings["VERSIONS"], 15);
    assert!(said[0].starts_with("1:73: note"), "{said:?}");
    let (settings, _) =
        load(&format!("{:>72}00000042\n)\n", "SETSYS FREQUENCY(0").replace("\n)", ")"));
    assert_eq!(settings["FREQUENCY"], 42);
}

#[test]
fn onlyif_guards_the_next_command_or_group() {
    let text = b"ONLYIF HSMHOST(A,B) /* x */ -\n /* ends it */\n -\nSETSYS VERSIONS(5)\n\
                 ONLYIF HSMHOST(B)\nBEGIN\nSETSYS FREQUENCY(2)\nSETSYS COMPACTPERCENT(9)\nEND\nSETSYS MAXRECALLTASKS(3)";
    let values = |host| {
        let settings = load_on(host, text).0;
        ["VERSIONS", "FREQUENCY", "COMPACTPERCENT", "MAXRECALLTASKS"]
            .map(|key| settings[key].as_u64().unwrap())
    };
    assert_eq!(
        [values("A"), values("B"), values("C")],
        [[5, 0, 40, 3], [5, 2, 9, 3], [2, 0, 40, 3]]
    );
    assert_eq!(load("ONLYIF HSMHOST(?ID)\nSETSYS VERSIONS(5)").0["VERSIONS"], 2);
    assert_says("ONLYIF HSMHOST(2)\nSETSYS VERSOINS(5)", "2:8: error");
    assert_says("ONLYIF HSMHOST(1)\nBEGIN\nSETSYS JES2", "BEGIN has no END");
}

#[test]
fn each_fault_is_placed_and_explained_and_the_rest_loads() {
    for (text, expected) in [
        (
            "SETSYS -\n /* note */\n FREQUENCY(1)",
            "2:2: error: this comment has no continuation mark",
        ),
        (
            "SETSYS VERSIONS(3) -\n\n FREQUENCY(1)",
            "3:2: error: FREQUENCY is not a command: the blank line on line 2",
        ),
        ("SETSYS FREQUENCY(1) /* open", "1:21: warning: this comment is never closed"),
        ("SETSYS FREQUENCY(1) - /* late */", "only as its last character"),
        (
            "ADDVOL A UNIT(3390) PRIMARY(AUTOBACKUP -\n THRESHOLD(9 1)",
            "2:2: error: THRESHOLD does not belong inside PRIMARY(...); a ) is missing",
        ),
        ("AUTH ?WHO DBA(CONTROL)", "1:6: error: AUTH: ?WHO is a placeholder"),
        ("SETSYS FREQUENCY(&DAYS.)", "system symbol"),
        ("SETSYS FREQUENCY(1); STOP", "warning: ; ends the command"),
        ("SETSYS FREQUENCY(1))", "closes nothing"),
        ("SETSYS MAXRECALLTASKS(2) TAPEMAXRECALLTASKS(3)", "keeps its old value"),
        (
            "SETSYS VERSIONS(3)\nSETSYS JES2\nADDVOL A PRIMARY\nADDVOL A BACKUP",
            "already a PRIMARY volume",
        ),
    ] {
        let text = format!("{text}\nSETSYS COMPACTPERCENT(11)");
        assert_says(&text, expected);
        assert_eq!(load(&text).0["COMPACTPERCENT"], 11, "{text}");
    }
}

#[test]
fn wrong_order_and_dangerous_settings_get_warnings() {
    for (text, expected) in [
        ("ADDVOL A PRIMARY\nSETSYS JES3", "2:8: warning: SETSYS JES3 should come before line 1"),
        ("DEFINE POOL(X VOLUMES(A))\nADDVOL A PRIMARY", "ADDVOL A should come before line 1"),
        (
            "ADDVOL A PRIMARY(AUTODUMP(WEEK))\nDEFINE DUMPCLASS(WEEK)",
            "DUMPCLASS(WEEK) should come before",
        ),
        (
            "SETSYS UNITNAME(SILO)\nSETSYS USERUNITTABLE(SILO:3590-1)",
            "USERUNITTABLE(SILO) should come before",
        ),
        ("SETSYS VERSIONS(0)", "makes no backups"),
        ("ADDVOL M MIGRATION(ML1)", "backup is off"),
        ("ADDVOL A PRIMARY(DELETEBYAGE(3))", "whether or not they have a backup"),
        ("SETSYS NOJOURNAL", "note: SETSYS NOJOURNAL has no meaning"),
    ] {
        assert_says(text, expected);
    }
}

#[test]
fn repeated_settings_accumulate_and_the_last_rival_wins() {
    let text = "SETSYS MONITOR(STARTUP) EXITON(MD MM) MIGRATIONCLEANUPDAYS(14 7) COMPACT(DASDMIGRATE)\n\
                SETSYS MONITOR(JOURNAL(90 1)) EXITON(RD) EXITOFF(MM) EXITOFF COMPACT(NONE) SWAP NOSWAP\n\
                SETSYS BACKUP(DASD) NOBACKUP BACKUP MAXRECALLTASKS(20) ABSTART(1700 1900) DUMPIO(3)";
    let settings = load(text).0;
    assert_eq!(
        (&settings["MONITOR"]["STARTUP"], &settings["MONITOR"]["JOURNAL"]),
        (&json!(true), &json!([90, 1]))
    );
    for (keyword, value) in [
        ("EXITON", json!(["MD", "RD"])),
        ("MIGRATIONCLEANUPDAYS", json!([14, 7, 3])),
        ("COMPACT", json!({"NONE": true})),
        ("SWAP", json!(false)),
        ("MAXRECALLTASKS", json!(15)),
        ("AUTOBACKUPSTART", json!(["1700", "1900", "0000"])),
        ("DUMPIO", json!([3, 3])),
    ] {
        assert_eq!(settings[keyword], value, "{keyword}");
    }
    assert_eq!(settings["BACKUP"]["DASD"], true);
}

#[test]
fn input_past_the_limits_is_refused() {
    assert_says(&format!("SETSYS {}", "A(".repeat(100)), "nest more than 16");
    assert_says(&"SETSYS JES2 -\n".repeat(10_000), "longer than 65536");
    assert_says(&" ".repeat(5 << 20), "larger than 4 MiB");
    assert_says("\x7fELF\0\0\x01 some binary", "not a text file");
}
