//! A download gives the right bytes or fails where the browser can see it.

use std::io::Read;

use super::client::*;
use crate::support::*;

#[test]
fn every_edition_of_a_file_comes_as_an_attachment() {
    let site = serving();
    let page = "<html><script>alert(1)</script>";
    site.write("data/tree/page.html", page);
    site.write("data/tree/empty", "");
    site.write("data/tree/inner/large", prose(1, 3 << 20));
    site.ok("HBACKDS ./data RECURSE");
    let before = site.snapshot("data/tree");
    site.write("data/tree/page.html", "now");
    site.ok("HMIGRATE ./data/tree/inner/large");
    let visitor = Visitor::administrator(&site);
    let links = visitor.at("/files", "data/tree/page.html", "").links("Download");
    let [present, version] = [0, 1].map(|index| visitor.get(&links[index]));
    let saved = visitor.at("/download", "data/tree/page.html", "&snapshot=latest");
    for (answer, contents) in [(present, "now"), (version, page), (saved, page)] {
        assert!(answer.is_whole && answer.html() == contents);
        assert_eq!(answer.header("content-type"), "application/octet-stream");
        assert_eq!(answer.header("content-disposition"), "attachment; filename*=UTF-8''page.html");
        assert!(answer.header("content-security-policy").contains("sandbox"));
    }
    let empty = visitor.at("/download", "data/tree/empty", "").has_status(200);
    assert!(empty.is_whole && empty.body.is_empty());
    assert!(
        visitor.at("/download", "data/tree/inner/large", "").body == prose(1, 3 << 20)
            && site.is_marker("data/tree/inner/large")
    );

    let folder = visitor.at("/files", "data/tree", "");
    site.write("tree.tar", visitor.follow(&folder, "Download last backup").body);
    site.sh(&format!("tar -xpf tree.tar; {} | cmp - tree.tar", folder.command("Download")));
    assert!(site.snapshot("tree").keys().eq(before.keys()) && site.text("tree/page.html") == page);
    assert!(site.log().contains("page.html SNAPSHOT(latest)"));

    visitor.send(&format!("GET {} HTTP/1.0", links[0]), "").has_status(505);
    site.ok("HOLD RECOVER RECALL");
    visitor.get(&links[1]).has_status(503).says("RECOVER is held");
    visitor.at("/download", "data/tree/inner/large", "").has_status(503).says("RECALL is held");
}

#[test]
fn damage_gives_a_page_at_the_start_and_cuts_the_download_later() {
    let site = serving();
    let mut contents = vec![0; 6 << 20];
    fastrand::Rng::with_seed(1).fill(&mut contents);
    site.write("data/a", &contents);
    site.ok("HMIGRATE ./data/a");
    let (visitor, container) = (Visitor::administrator(&site), site.containers("ml1").remove(0));
    let damage = |at: usize| {
        let mut bytes = std::fs::read(&container).unwrap();
        bytes[at] ^= 1;
        std::fs::write(&container, bytes).unwrap();
    };
    damage(5 << 20);
    let cut = visitor.at("/download", "data/a", "").has_status(200);
    assert!(!cut.is_whole && contents.starts_with(&cut.body));
    eventually("the log tells of it", || site.log().contains("ARC9143I"));
    damage(100_000);
    visitor.at("/download", "data/a", "").has_status(500).says("damaged");
}

#[test]
fn a_file_that_is_written_meanwhile_does_not_arrive_as_whole() {
    let site = serving();
    // It is larger than all the buffers on the way.
    site.sh("truncate -s 200M data/a");
    let visitor = Visitor::administrator(&site);
    let mut stream =
        visitor.begin(&format!("GET {} HTTP/1.1", visitor.address("/download", "data/a", "")), "");
    let mut bytes = vec![0; 1000];
    stream.read_exact(&mut bytes).unwrap();
    site.append("data/a", "more");
    let _ = stream.read_to_end(&mut bytes);
    assert!(!Answer::parse(&bytes).has_status(200).is_whole);
}

#[test]
fn an_archive_that_would_lack_files_names_them_first() {
    let site = serving();
    site.write("data/kept", "kept");
    site.write("data/lost", "lost");
    site.ok("HBACKDS ./data RECURSE");
    site.hsend("HBDELETE ./data/lost ALL");
    let visitor = Visitor::administrator(&site);
    visitor.at("/files", "data", "&snapshot=latest").says("Version deleted");
    let warning = visitor
        .at("/download", "data", "&snapshot=latest")
        .says("no data for 1 name")
        .says("data/lost");
    let rest = visitor.follow(&warning, "Download the rest");
    assert!(rest.is_whole);
    site.write("rest.tar", rest.body);
    site.sh("tar -tf rest.tar").says("data/kept").lacks("lost");
}
