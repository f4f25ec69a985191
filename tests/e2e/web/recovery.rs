//! A recovery does what its preview has shown, and only after it.

use super::client::*;
use crate::support::*;

/// A tree in which one file has changed, one has gone and one is new since its backup.
fn changed_site() -> Site {
    let site = serving();
    for name in ["changed", "missing", "same"] {
        site.write(format!("data/tree/{name}"), "old");
    }
    site.ok("HBACKDS ./data RECURSE");
    site.write("data/tree/changed", "newer");
    site.write("data/tree/extra", "newer");
    site.remove("data/tree/missing");
    site
}

fn contents(site: &Site, tree: &str) -> [String; 3] {
    ["changed", "extra", "missing"]
        .map(|name| std::fs::read_to_string(site.path(tree).join(name)).unwrap_or_default())
}

#[test]
fn each_way_of_recovering_a_folder_does_what_its_preview_says() {
    for (way, counts, after) in [
        ("create", "Added 1 Different, and left alone 1 Removed 0", ["newer", "newer", "old"]),
        ("replace", "Added 1 Overwritten 1 Removed 0", ["old", "newer", "old"]),
        ("mirror", "Added 1 Overwritten 1 Removed 1", ["old", "", "old"]),
        ("beside", "Added 4 Removed 0", ["old", "", "old"]),
    ] {
        let site = changed_site();
        let (visitor, before) = (Visitor::administrator(&site), site.snapshot("data"));
        let form = visitor.follow(&visitor.at("/files", "data/tree", ""), "Recover…");
        let to = encoded(site.path("out").as_os_str().as_encoded_bytes());
        let preview = visitor.press(&form, "Preview", &format!("way={way}&to={to}")).says(counts);
        assert!(site.snapshot("data") == before && !site.exists("out"));
        // A later backup must not change what the preview has promised.
        site.ok("HBACKDS ./data RECURSE");
        let done = visitor.press(&preview, "Recover now", "").says("Done");
        assert_eq!(
            contents(&site, if way == "beside" { "out" } else { "data/tree" }),
            after,
            "{way}"
        );
        assert!(site.log().contains(done.command("This command").trim_start_matches("hsend ")));
        visitor.follow(&done, "Continue").has_status(200);
    }
}

#[test]
fn a_version_comes_back_beside_its_file_unless_the_user_chooses_otherwise() {
    let site = changed_site();
    site.ok("HBACKDS ./data RECURSE");
    let visitor = Visitor::administrator(&site);
    let form = visitor
        .get(&visitor.at("/files", "data/tree/changed", "").links("Recover…")[1])
        .says("version 1");
    let beside = site.path("data/tree/changed-v1").display().to_string();
    assert!(
        form.html().contains("value=\"beside\" checked")
            && form.html().contains(&format!("value=\"{beside}\""))
    );
    visitor.press(&form, "Preview", "way=beside").has_status(400).says("Give the path");
    visitor.press(&form, "Preview", "way=beside&to=relative").has_status(400);
    let taken = encoded(site.path("data/tree/extra").as_os_str().as_encoded_bytes());
    visitor
        .press(&form, "Preview", &format!("way=beside&to={taken}"))
        .says("would change nothing")
        .lacks(">Recover now</button>");
    let preview =
        visitor.press(&form, "Preview", &format!("way=beside&to={}", encoded(beside.as_bytes())));
    site.sh(&preview.command("Preview")).says("1 NAME(S) WOULD BE ADDED");
    visitor.press(&preview, "Recover now", "").says("Done: 1 file");
    assert_eq!(
        [site.text("data/tree/changed"), site.text("data/tree/changed-v1")],
        ["newer", "old"]
    );
}

#[test]
fn a_preview_is_carried_out_only_once_and_only_while_it_is_fresh() {
    let site = changed_site();
    let visitor = Visitor::administrator(&site);
    let form = visitor.at("/recover", "data/tree", "&snapshot=latest");
    let old = visitor
        .press(&form, "Preview", "way=mirror")
        .says("2 names will be overwritten or removed");
    site.shift_seconds(16 * 60);
    visitor.press(&old, "Recover now", "").says("This preview is old");
    assert_eq!(contents(&site, "data/tree"), ["newer", "newer", ""]);

    let preview = visitor.press(&form, "Preview", "way=mirror");
    visitor.press(&preview, "Recover now", "").says("Done");
    site.write("data/tree/extra", "written since");
    visitor.press(&preview, "Recover now", "").says("Done");
    assert_eq!(contents(&site, "data/tree"), ["old", "written since", "old"]);
}

#[test]
fn a_deleted_folder_comes_back_and_a_failure_says_why() {
    let site = changed_site();
    site.remove("data/tree");
    site.ok("HBACKDS ./data RECURSE");
    let visitor = Visitor::administrator(&site);
    let form = visitor
        .follow(&visitor.at("/files", "data/tree", ""), "Recover…")
        .says("Back where it was")
        .lacks("In place");
    let preview = visitor.press(&form, "Preview", "way=create");
    site.ok("HOLD RECOVER");
    visitor.press(&preview, "Recover now", "").says("It has not worked").says("RECOVER is held");
    site.ok("RELEASE RECOVER");
    visitor.press(&visitor.press(&form, "Preview", "way=create"), "Recover now", "").says("Done");
    assert_eq!(contents(&site, "data/tree"), ["old", "", "old"]);
}
