//! Snapshots on the media: their cost, and what a rebuild and `arcd extract` make of them.

use crate::support::*;

/// A site with three snapshots, of which the second has been removed, and their trees.
fn history(arguments: &str) -> (Site, Vec<(String, Snapshot)>) {
    let (site, mut kept) = (Site::running_with(arguments), Vec::new());
    site.ok("SETSYS VERSIONS(1)");
    for round in 0..3 {
        site.write("data/each", noise(round, 5000));
        site.write(format!("data/d{round}/file"), noise(round + 10, 5000));
        (round == 2).then(|| site.remove("data/d0"));
        kept.push((site.snap("TAG(t)"), site.snapshot("data")));
    }
    site.ok(&format!("SNAPSHOT {} DELETE", kept.remove(1).0));
    site.ok(&format!("SNAPSHOT {} HOLD", kept[0].0));
    (site, kept)
}

#[test]
fn a_rebuild_from_the_media_finds_the_snapshots() {
    let (mut site, kept) = history("--encrypt");
    let listed = site.rows("snapshot", "LIST SNAPSHOTS");
    site.stop();
    ["cds", "journal", "cds-backup"].iter().for_each(|part| site.remove(&format!("site/{part}")));
    site.arcd("rebuild site").exits(0).says("2 snapshot(s)");
    site.start();
    assert_eq!(site.rows("snapshot", "LIST SNAPSHOTS"), listed);
    site.write("data/each", "later");
    site.snap("");
    kept.iter().for_each(|(id, tree)| assert_eq!(site.recovered(id), *tree));
    site.ok("AUDIT ALL");
}

#[test]
fn extract_lists_the_snapshots_and_takes_one_exactly() {
    let (site, kept) = history("");
    let listed = site.sh("arcd extract site/backup/*.arc --snapshots --json").json_lines();
    assert_eq!(
        listed.iter().map(|row| row["id"].as_str().unwrap()).collect::<Vec<_>>(),
        [&kept[0].0, &kept[1].0]
    );
    for (id, tree) in &kept {
        site.sh(&format!("arcd extract site/backup/*.arc --snapshot {id} --to {id}"));
        assert_eq!(site.snapshot(&format!("{id}/DATA01")), *tree);
    }
    site.sh("arcd extract site/backup/*.arc").lacks(".arcd-snapshots");
    site.remove(site.containers("backup")[0].to_str().unwrap());
    site.sh("! arcd extract site/backup/*.arc --snapshot latest --to less; ! arcd extract site/backup/*.arc --snapshot 0000");
}

#[test]
fn a_snapshot_of_an_unchanged_tree_takes_a_few_kilobytes() {
    let site = Site::running();
    (0..3000).for_each(|number| site.write(format!("data/d{}/f{number}", number % 30), "x"));
    let bytes =
        || site.containers("backup").iter().map(|path| path.metadata().unwrap().len()).sum::<u64>();
    site.snap("");
    let before = bytes();
    site.snap("");
    assert!(bytes() - before < 2000, "{}", bytes() - before);
}

#[test]
fn audit_writes_a_damaged_record_of_snapshots_anew() {
    let (mut site, kept) = history("");
    damage(site.containers("backup").last().unwrap(), 200);
    site.hsend("AUDIT ALL MEDIACONTROLS").exits(4).says("the record of some snapshots");
    site.hsend("AUDIT ALL MEDIACONTROLS FIX");
    site.ok("AUDIT ALL MEDIACONTROLS");
    site.stop();
    site.arcd("rebuild site --from-media");
    site.start();
    kept.iter().for_each(|(id, tree)| assert_eq!(site.recovered(id), *tree));
}

#[test]
fn snapshots_made_after_the_records_were_saved_are_taken_in() {
    let mut site = Site::running();
    site.write("data/a", "1");
    let first = site.snap("");
    site.stop();
    site.sh("mkdir saved; cp -a site/cds site/journal site/cds-backup saved");
    site.start();
    site.write("data/a", "2");
    let second = site.snap("");
    site.stop();
    site.sh("rm -r site/cds site/journal site/cds-backup; mv saved/* site");
    site.start();
    site.hsend("AUDIT ALL FIX");
    assert_eq!(site.snapshot_ids(), [first.clone(), second.clone()]);
    assert_eq!(
        [first, second].map(|id| site.ok(&format!("GET ./data/a SNAPSHOT({id})")).text),
        ["1", "2"]
    );
}
