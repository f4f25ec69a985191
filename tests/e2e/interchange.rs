//! RECEIVE and TRANSMIT, record formats and code pages.

use crate::support::*;

/// A library with two members, and a data set of variable records.
fn payroll() -> Site {
    let site = Site::running();
    site.write("lines", "erste Zeile: ä\n\nthird\n");
    site.ok("PUT PAY.LIB(ONE) FILE(./lines) TEXT RECFM(FB) LRECL(80)");
    site.sh("seq 5000 | hsend PUT 'PAY.LIB(TWO)' TEXT");
    site.ok("PUT PAY.LIST FILE(./lines) TEXT RECFM(VBA) LRECL(137)");
    site
}

fn names(site: &Site) -> Vec<String> {
    site.column("data_set", "name", "LISTCAT")
}

/// An AWS tape of these files of blocks.
fn tape(files: &[&[&[u8]]]) -> Vec<u8> {
    let (mut bytes, mut before) = (Vec::new(), 0u16);
    let mut add = |block: &[u8]| {
        let (length, flags) =
            (u16::try_from(block.len()).unwrap(), if block.is_empty() { 0x40 } else { 0xA0 });
        bytes.extend([&length.to_le_bytes(), &before.to_le_bytes(), &[flags, 0], block].concat());
        before = length;
    };
    files.iter().for_each(|blocks| blocks.iter().chain([&&[][..]]).for_each(|block| add(block)));
    add(&[]);
    bytes
}

#[test]
fn a_library_travels_in_an_xmit_file_and_a_migrated_one_is_recalled_for_it() {
    let site = payroll();
    site.ok("HMIGRATE PAY.LIB");
    site.ok("TRANSMIT PAY.LIB FILE(./lib.xmi)");
    site.hsend("TRANSMIT PAY.LIB FILE(./lib.xmi)").exits(8).says("exists");
    site.ok("RECEIVE FILE(./lib.xmi) DISPLAY")
        .says("DSN=PAY.LIB DSORG=PO RECFM=FB LRECL=80")
        .says("TWO");
    site.hsend("RECEIVE FILE(./lib.xmi)").exits(8).says("NEWNAME");
    assert_eq!(names(&site), ["PAY.LIB", "PAY.LIST"]);
    site.ok("RECEIVE FILE(./lib.xmi) PREFIX(OLD)");
    for member in ["ONE", "TWO"] {
        assert_eq!(
            site.read(format!("sets/OLD.PAY.LIB/{member}")),
            site.read(format!("sets/PAY.LIB/{member}"))
        );
    }
    assert_eq!(site.column("member", "name", "LISTDS OLD.PAY.LIB MEMBERS"), ["ONE", "TWO"]);
    site.ok("PUT IN.XMIT FILE(./lib.xmi) RECFM(FB) LRECL(80)");
    site.ok("RECEIVE INDSNAME(IN.XMIT) NEWNAME(AGAIN)");
    assert_eq!(site.ok("GET AGAIN(ONE) TEXT").text, site.text("lines"));
}

#[test]
fn data_sets_travel_on_a_labelled_tape() {
    let site = payroll();
    site.ok("TRANSMIT PAY.LIST PAY.LIB FILE(./out.aws) TAPE(OUT001)");
    assert_eq!(
        site.column("input_file", "name", "RECEIVE FILE(./out.aws) DISPLAY"),
        ["PAY.LIST", "PAY.LIB"]
    );
    site.hsend("RECEIVE FILE(./out.aws) FILENUMBER(3)").exits(8).says("no file 3");
    site.ok("RECEIVE FILE(./out.aws) FILENUMBER(1) NEWNAME(FIRST)");
    site.ok("LISTCAT FIRST").says("RECFM=VBA LRECL=137");
    assert_eq!(site.read("sets/FIRST"), site.read("sets/PAY.LIST"));
    site.ok("RECEIVE FILE(./out.aws) NEWNAME(ALL)");
    assert_eq!(site.read("sets/ALL.F0002/TWO"), site.read("sets/PAY.LIB/TWO"));
}

#[test]
fn a_tape_without_labels_has_the_records_that_the_user_says() {
    let site = Site::running();
    let spanned: [&[u8]; 2] = [b"\0\x0f\0\0\0\x05\0\0A\0\x06\x01\0BC", b"\0\x09\0\0\0\x05\x02\0D"];
    site.write("bare.aws", tape(&[&[b"12345678", b"90"], &spanned]));
    site.hsend("RECEIVE FILE(./bare.aws)").exits(8).says("NEWNAME");
    site.hsend("RECEIVE FILE(./bare.aws) FILENUMBER(1) NEWNAME(ODD) RECFM(FB) LRECL(4)").exits(8);
    site.ok("RECEIVE FILE(./bare.aws) FILENUMBER(1) NEWNAME(PAIRS) RECFM(FB) LRECL(2)");
    site.ok("RECEIVE FILE(./bare.aws) FILENUMBER(2) NEWNAME(SPANNED) RECFM(VBS)");
    assert_eq!(site.read("sets/PAIRS"), b"1234567890");
    assert_eq!(site.read("sets/SPANNED"), b"\0\x05\0\0A\0\x07\0\0BCD");
    site.ok("RECEIVE FILE(./bare.aws) FILENUMBER(2) NEWNAME(BLOCKS)");
    site.ok("TRANSMIT BLOCKS FILE(./again.aws) TAPE(AGAIN)");
    assert_eq!(site.column("input_file", "records", "RECEIVE FILE(./again.aws) DISPLAY"), ["2"]);
}

#[test]
fn a_damaged_input_is_refused_with_its_cause_and_leaves_nothing() {
    let site = payroll();
    site.ok("TRANSMIT PAY.LIB FILE(./lib.xmi)");
    site.ok("TRANSMIT PAY.LIST PAY.LIB FILE(./out.aws) TAPE(OUT001)");
    let (xmit, aws, before) =
        (site.read("lib.xmi"), site.read("out.aws"), site.snapshot("sets").len());
    site.sh("dd if=lib.xmi of=text.xmi conv=ascii cbs=80");
    let cases = [
        (xmit[..xmit.len() / 160 * 80].to_vec(), "cut off"),
        (aws[..aws.len() - 500].to_vec(), "cut off"),
        (site.read("text.xmi"), "as text"),
        (noise(1, 8000), "XMIT"),
        (Vec::new(), "empty"),
    ];
    for (bytes, cause) in cases {
        site.write("bad", bytes);
        site.hsend("RECEIVE FILE(./bad) PREFIX(NEW)")
            .exits(8)
            .says(cause)
            .says("Nothing has been taken");
    }
    site.hsend("RECEIVE FILE(./data) PREFIX(NEW)").exits(8).says("not a regular file");
    assert_eq!((site.snapshot("sets").len(), site.litter()), (before, Vec::new()));
}

#[test]
fn a_members_name_never_becomes_a_path() {
    let site = payroll();
    site.ok("TRANSMIT PAY.LIB FILE(./out.aws) TAPE(OUT001)");
    let mut bytes = site.read("out.aws");
    let at = bytes.windows(8).position(|name| name == b"\xD6\xD5\xC5\x40\x40\x40\x40\x40").unwrap();
    bytes[at..at + 4].copy_from_slice(b"\x4B\x4B\x61\xC1"); // ../A
    site.write("odd.aws", bytes);
    site.hsend("RECEIVE FILE(./odd.aws) NEWNAME(ODD)").exits(4).says("odd bytes");
    assert!(
        !site.exists("sets/A")
            && site.snapshot("sets/ODD").len() == site.snapshot("sets/PAY.LIB").len()
    );
}

#[test]
fn statistics_and_aliases_survive_migration_and_the_journey() {
    let site = payroll();
    let statistics = b"\x01\x02\0\x30\x01\x26\x03\x2F\x01\x26\x03\x3F\x14\x15\0\x03\0\x02\0\x01\xD7\xC1\xE8\x40\x40\x40\x40\x40\x40\x40";
    set_xattr(&site.path("sets/PAY.LIB/ONE"), "user.arcd.directory", statistics);
    site.write("sets/PAY.LIB/UNO", site.read("sets/PAY.LIB/ONE"));
    set_xattr(&site.path("sets/PAY.LIB/UNO"), "user.arcd.alias", b"ONE");
    site.ok("HMIGRATE PAY.LIB");
    site.ok("TRANSMIT PAY.LIB FILE(./lib.xmi)");
    site.ok("RECEIVE FILE(./lib.xmi) NEWNAME(NEW.LIB)");
    site.ok("LISTDS NEW.LIB MEMBERS")
        .says("01.02 2026-02-01 2026-02-02 14:15:30")
        .says("PAY")
        .says("ALIAS OF ONE");
}

#[test]
fn the_code_page_comes_from_the_command_the_data_set_or_the_site() {
    let mut site = Site::stopped();
    site.write("site/arcd.toml", format!("code_page = 273\n{}", site.text("site/arcd.toml")));
    site.start();
    site.write("umlaut", "ä\n");
    site.ok("ALLOCATE FRENCH RECFM(F) LRECL(1) CODEPAGE(297)");
    site.ok("PUT GERMAN FILE(./umlaut) TEXT RECFM(F) LRECL(1)");
    site.ok("PUT SWEDISH FILE(./umlaut) TEXT(1143) RECFM(F) LRECL(1)");
    site.ok("PUT FRENCH FILE(./umlaut) TEXT REPLACE");
    assert_eq!(
        ["GERMAN", "SWEDISH", "FRENCH"].map(|name| site.read(format!("sets/{name}"))[0]),
        [0xC0, 0xC0, 0x43]
    );
    assert_eq!(site.ok("GET GERMAN TEXT(37)").text, "{\n");
    site.write("euro", "one\n5 €\n");
    site.hsend("PUT PRICE FILE(./euro) TEXT RECFM(VB) LRECL(80)").exits(8).says("2");
    assert!(!site.exists("sets/PRICE"));
    site.ok("PUT PRICE FILE(./euro) TEXT(1141) RECFM(VB) LRECL(80)");
    site.ok("ALTER PRICE CCSID(1141)");
    assert_eq!(site.ok("GET PRICE TEXT").text, site.text("euro"));
    site.hsend("GET PRICE TEXT(999)").exits(12).says("1047");
}

#[test]
fn blocks_with_descriptors_become_records_and_a_listing_reads_as_text() {
    let site = Site::running();
    site.write("blocks", b"\0\x0f\0\0\0\x05\0\0\xC1\0\x06\0\0\xC2\xC3");
    site.hsend("PUT WRONG FILE(./blocks) BDW RECFM(FB) LRECL(15)").exits(8);
    site.ok("PUT BLOCKED FILE(./blocks) BDW RECFM(VB) LRECL(80)");
    assert_eq!(site.ok("GET BLOCKED TEXT").text, "A\nBC\n");
    site.ok("HMIGRATE BLOCKED");
    site.ok("LIST MCDS OUTDATASET(LISTING)");
    site.ok("GET LISTING TEXT").says("BLOCKED");
}
