//! Browsing, searching and comparing.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::client::*;
use crate::support::*;

#[test]
fn a_folder_shows_where_each_file_lies_now_and_what_it_held_before() {
    let site = serving();
    for name in ["changed", "cold", "deleted", "gone/inner", "same"] {
        site.write(format!("data/{name}"), prose(1, 5000));
    }
    site.ok("HBACKDS ./data RECURSE");
    site.ok("HMIGRATE ./data/cold ML2");
    site.write("data/changed", "other");
    site.write("data/new", "new");
    site.remove("data/deleted");
    site.remove("data/gone");
    let visitor = Visitor::administrator(&site);
    let now = visitor.follow(&visitor.get("/files"), &site.path("data").display().to_string());
    assert_eq!(now.names(), ["changed", "cold", "deleted", "gone", "new", "same"]);
    let now = now
        .says("On disk Changed since cold")
        .says("Migrated · Level 2 Today")
        .says("On disk No backup same");
    assert_eq!(now.text().matches("Only in backups").count(), 2);
    assert_eq!(visitor.follow(&now, "gone").says("no longer there").names(), ["inner"]);
    let before = visitor.follow(&now, "‹ Earlier");
    assert_eq!(before.names(), ["changed", "cold", "deleted", "gone", "same"]);
    site.sh(&before.command("List")).says("deleted");

    let cold = visitor
        .follow(&now, "cold")
        .says("moved to tape")
        .says("It is on ML2")
        .says("version 1")
        .says("Disk BACK01");
    assert_eq!(
        cold.command("Recall"),
        format!("hsend recall {}", site.path("data/cold").display())
    );
    visitor.press(&cold, "Recall", "").says("Done: 1 file");
    assert_eq!(site.read("data/cold"), prose(1, 5000));
    visitor.at("/files", "data/.arcd-volume", "").has_status(404);
    site.ok("HOLD LIST");
    visitor.at("/files", "data", "").has_status(503).says("LIST is held");
}

#[test]
fn the_pages_of_a_folder_give_each_name_once_while_it_changes() {
    let site = serving();
    let names: Vec<_> = (0..330).map(|number| format!("{number:03}")).collect();
    names.iter().for_each(|name| {
        site.write(format!("data/{name}{}", if name.ends_with('9') { "/inner" } else { "" }), name);
    });
    site.ok("HBACKDS ./data RECURSE");
    names.iter().step_by(4).for_each(|name| site.remove(&format!("data/{name}")));
    let visitor = Visitor::administrator(&site);
    for (more, intruder) in [("", "data/!"), ("&snapshot=latest", "data/#")] {
        let mut page = visitor.at("/files", "data", more);
        let mut seen = page.names();
        assert_eq!(seen.len(), 100);
        site.write(intruder, "it sorts first");
        while !page.links("Next page").is_empty() {
            page = visitor.follow(&page, "Next page");
            seen.extend(page.names());
        }
        assert_eq!(seen, names);
        assert_eq!(visitor.at("/files", "data", &format!("{more}&from=32")).names(), names[320..]);
    }
    let found = visitor.get("/search?q=%3F%3F%3F");
    assert_eq!(visitor.follow(&found, "Next page").names(), names[100..200]);
}

#[test]
fn a_search_finds_deleted_files_in_either_case_and_a_comparison_names_the_changes() {
    let site = serving();
    for name in ["Résumé [1].odt", "docs/REPORT.txt", "docs/kept", "other/report.txt"] {
        site.write(format!("data/{name}"), "first");
    }
    site.ok("HBACKDS ./data RECURSE");
    site.remove("data/docs/REPORT.txt");
    site.write("data/docs/kept", "second");
    site.ok("HBACKDS ./data RECURSE");
    site.write("data/docs/added", "third");
    let visitor = Visitor::administrator(&site);
    assert_eq!(visitor.get("/search?q=rePort").names(), ["REPORT.txt", "report.txt"]);
    assert_eq!(
        visitor.get(&format!("/search?q={}", encoded("RÉSUMÉ [1".as_bytes()))).names(),
        ["Résumé [1].odt"]
    );
    assert_eq!(visitor.get("/search?q=*.odt").names().len(), 1);
    visitor.get("/search?q=absent").says("No snapshot has such a name");
    let found = visitor.at("/search", "data/docs", "&q=report");
    site.sh(&found.command("Search")).says("REPORT.txt").lacks("other");
    assert_eq!(visitor.follow(&visitor.follow(&found, "REPORT.txt"), "Download").body, b"first");

    let between = visitor.follow(&visitor.at("/snapshots", "data/docs", ""), "What changed");
    let between = between.says("REPORT.txt Removed").says("kept Modified").lacks("added");
    site.sh(&between.command("Compare")).says("0 NAME(S) NEW, 1 GONE");
    visitor.at("/compare", "data/docs", "").says("added Added").lacks("REPORT");
}

#[test]
fn odd_names_stay_text_and_lead_to_their_own_files() {
    let site = serving();
    let names: [(&[u8], &str); 6] = [
        (b"\"><img src=x>&amp;", "\"><img src=x>&amp;"),
        (b"$(touch made) 'a' + %41;--replace", "$(touch made) 'a' + %41;--replace"),
        (b"a\r\nSet-Cookie: b", "a\\x0d\\nSet-Cookie: b"),
        ("b\u{202e}gpj.exe".as_bytes(), "b\\xe2\\x80\\xaegpj.exe"),
        (b"c\xff\xfe", "c\\xff\\xfe"),
        (b"d) REPLACE -", "d) REPLACE -"),
    ];
    let path = |name: &[u8]| std::path::Path::new("data").join(OsStr::from_bytes(name));
    names.iter().for_each(|(name, _)| site.write(path(name), name));
    site.ok("HBACKDS ./data RECURSE");
    site.ok("HMIGRATE ./data RECURSE");
    let visitor = Visitor::administrator(&site);
    let folder = visitor.at("/files", "data", "");
    assert_eq!(folder.names(), names.map(|(_, shown)| shown));
    for (name, shown) in names {
        let page = visitor.follow(&folder, shown);
        assert!(!page.html().contains("<img src=x") && !page.html().contains(['\r', '\u{202e}']));
        let download = visitor.follow(&page, "Download");
        assert!(download.body == name && !download.head.to_lowercase().contains("\nset-cookie"));
        visitor.press(&page, "Recall", "").says("Done: 1 file");
        std::fs::remove_file(site.path(path(name))).unwrap();
        let preview = visitor.press(&visitor.follow(&page, "Recover…"), "Preview", "way=create");
        site.sh(&preview.command("Recover now"));
        assert_eq!(site.read(path(name)), name);
    }
    assert!(!site.exists("made"));
}

#[test]
fn a_library_is_one_entry_and_the_backups_of_an_offline_volume_can_be_reached() {
    let site = serving();
    site.write("sets/PAY.LIB/MEMBER", "text");
    site.write("data/a", "saved");
    site.ok("HBACKDS ./sets ./data RECURSE");
    let visitor = Visitor::administrator(&site);
    let library = visitor
        .follow(&visitor.at("/files", "sets", ""), "PAY.LIB")
        .says("version 1")
        .lacks("MEMBER");
    site.write("lib.tar", visitor.follow(&visitor.follow(&library, "‹ Earlier"), "Download").body);
    site.sh("tar -tf lib.tar").says("PAY.LIB/MEMBER");

    site.rename("data", "away");
    visitor.get("/files").says("Offline");
    let snapshots =
        visitor.follow(&visitor.at("/files", "data", "").has_status(503), "Look in its snapshots");
    let time = snapshots.text().split_once("Today ").unwrap().1[..5].to_owned();
    let file = visitor.follow(&visitor.follow(&snapshots, &format!("Today {time}")), "a");
    assert_eq!(visitor.follow(&file, "Download").body, b"saved");
}

#[test]
fn a_file_has_one_search_result_and_all_the_versions_that_snapshots_keep() {
    let site = serving();
    site.ok("SETSYS VERSIONS(1)");
    for contents in ["first", "second", "second", "the third"] {
        if !site.exists("data/a") || site.text("data/a") != contents {
            site.write("data/a", contents);
        }
        site.ok("HBACKDS ./data RECURSE");
    }
    let visitor = Visitor::administrator(&site);
    assert_eq!(visitor.at("/search", "data", "&q=a").names(), ["a"]);
    let file = visitor.follow(&visitor.get("/search?q=a"), "a");
    assert_eq!(file.text().matches("Only in snapshots").count(), 2);
    let contents: Vec<_> =
        file.links("Download").iter().map(|link| visitor.get(link).html().to_owned()).collect();
    assert_eq!(contents, ["the third", "the third", "second", "first"]);
}
