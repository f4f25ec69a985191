//! The console of each host of a plex.

use super::client::*;
use crate::postgres::{Database, Host};

#[test]
fn a_host_shows_and_recovers_what_another_has_saved() {
    let database = Database::new();
    let site = database.site("", "");
    site.append("site/arcd.toml", WEB);
    site.write("data/a", "text");
    let a = Host::start(&site, 'A');
    let mut visitor = Visitor::administrator(&site);
    let b = Host::start(&site, 'B');
    a.ok("HBACKDS ./data RECURSE");
    site.remove("data/a");
    // The visitor now goes to the host that began to listen last.
    visitor.get("/files").says("Your token");
    visitor = Visitor::administrator(&site);
    let file = visitor.follow(&visitor.at("/files", "data", ""), "a");
    assert_eq!(visitor.follow(&file, "Download").html(), "text");
    let preview = visitor.press(&visitor.follow(&file, "Recover…"), "Preview", "way=create");
    visitor.press(&preview, "Recover now", "").says("Done: 1 file");
    assert!(site.text("data/a") == "text" && b.log().contains("--version 1"));
    visitor.get("/space").says("In 60 days");
    visitor.get("/").says("Unprotected Nothing");
}
