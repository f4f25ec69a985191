//! Other programs read what TRANSMIT writes, and RECEIVE reads what they write.

use crate::support::*;

fn payroll() -> Site {
    let site = Site::running();
    site.sh("mkdir lib; seq 5000 > lib/LONG; echo hello > lib/SHORT
        for member in LONG SHORT; do hsend PUT \"PAY.LIB($member)\" 'TEXT(500)' 'RECFM(FB)' 'LRECL(80)' < lib/$member; done
        hsend PUT PAY.CARDS 'TEXT(500)' 'RECFM(FB)' 'LRECL(80)' < lib/LONG
        hsend PUT PAY.LINES 'TEXT(500)' 'RECFM(VB)' 'LRECL(80)' < lib/LONG");
    site
}

#[test]
fn xmi_reader_reads_what_arcd_sends() {
    let site = payroll();
    site.ok("TRANSMIT PAY.LIB FILE(./lib.xmi)");
    site.ok("TRANSMIT PAY.CARDS FILE(./cards.xmi)");
    site.ok("TRANSMIT PAY.CARDS PAY.LIB FILE(./out.aws) TAPE(OUT001)");
    for (file, data_sets) in [
        ("lib.xmi", &["PAY.LIB/LONG", "PAY.LIB/SHORT"][..]),
        ("cards.xmi", &["PAY.CARDS"]),
        ("out.aws", &["PAY.CARDS", "PAY.LIB/LONG"]),
    ] {
        site.sh(&format!("rm -rf out; extractxmi --binary --outputdir out {file}"));
        data_sets.iter().for_each(|name| drop(site.sh(&format!("cmp sets/{name} out/{name}*"))));
    }
}

#[test]
fn arcd_receives_what_xmi_reader_makes() {
    let site = payroll();
    site.sh(
        "createxmi lib -o lib.xmi --dsn NEW.LIB; createxmi lib/LONG -o one.xmi --dsn NEW.CARDS",
    );
    site.ok("RECEIVE FILE(./lib.xmi) CODEPAGE(500)");
    site.ok("RECEIVE FILE(./one.xmi) NEWNAME(NEW.CARDS) CODEPAGE(500)");
    for (name, file) in
        [("NEW.LIB(LONG)", "lib/LONG"), ("NEW.LIB(SHORT)", "lib/SHORT"), ("NEW.CARDS", "lib/LONG")]
    {
        assert!(site.ok(&format!("GET {name} TEXT")).text == site.text(file), "{name}");
    }
}

#[test]
fn hercules_reads_a_tape_of_data_sets_and_its_compressed_copies_are_received() {
    let site = payroll();
    site.ok("TRANSMIT PAY.CARDS PAY.LINES PAY.LIB FILE(./out.aws) TAPE(OUT001)");
    site.sh("hetmap -l out.aws").says("'OUT001'").says("'PAY.LINES").says("'EOF2'").lacks("rror");
    site.sh("hetget out.aws cards 1; cmp cards sets/PAY.CARDS; hetget -a -s out.aws lines 2; cmp lines lib/LONG");
    for (option, prefix) in [("-z", "ZLIB"), ("-b", "BZIP"), ("-d -c 4096", "PIECES")] {
        site.sh(&format!("hetupd {option} out.aws {prefix}.het"));
        site.ok(&format!("RECEIVE FILE(./{prefix}.het) PREFIX({prefix})"));
        for name in ["PAY.CARDS", "PAY.LINES", "PAY.LIB/LONG"] {
            assert!(
                site.read(format!("sets/{prefix}.{name}")) == site.read(format!("sets/{name}"))
            );
        }
    }
}
