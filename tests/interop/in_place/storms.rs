//! Limits on recalls, fetching ahead, and room.

use super::{covered, covered_with, migrate, migrated};
use crate::support::*;

fn fill(site: &Site, directory: &str, count: u64) {
    (0..count)
        .for_each(|n| site.write(format!("data/{directory}/{n}"), format!("{directory} {n}\n")));
}

#[test]
fn a_refused_program_gets_an_error_and_a_limited_one_gets_its_share() {
    let site = covered_with(
        "[recalls]\nrefuse = [\"indexer-with-a-long-name\"]\n[recalls.programs]\ngrep = { files_per_hour = 5 }\n[recalls.users]\n\"*\" = { files_per_hour = 2 }\nroot = {}\n",
    );
    fill(&site, "a", 30);
    migrate(&site, "./data RECURSE");
    site.sh("printf '#!/bin/sh\\nread -r line <data/a/1\\n' >indexer-with-a-long-name; chmod +x indexer*; ! ./indexer*").says("not permitted");
    site.sh("! grep -r a data").says("quota");
    assert_eq!(migrated(&site), 25);
    site.hsend("QUERY HEALTH").says("root's grep");
    site.sh("! setpriv --reuid=60001 --regid=60001 --clear-groups cat data/a/*").says("quota");
    assert_eq!(migrated(&site), 23);
    let rows = site.rows("recalls", "REPORT RECALLS");
    let of = |user: &str, program: &str| {
        rows.iter()
            .find(|row| row["user"] == user && row["program"] == program)
            .map(|row| (row["recalls"].as_u64(), row["failed"].as_u64()))
    };
    assert_eq!(
        [of("root", "grep"), of("60001", "cat"), of("root", "indexer-with-a-")],
        [(5, 25), (2, 23), (0, 1)].map(|(done, failed)| Some((Some(done), Some(failed))))
    );
    site.shift_seconds(3700);
    site.sh("! grep -r a data");
    assert_eq!(migrated(&site), 18);
    site.ok("HRECALL ./data RECURSE").says("18 DONE");
}

#[test]
fn a_copy_of_a_tree_is_fetched_ahead_with_one_mount_and_two_opens_are_not() {
    let mut site = covered();
    (0..20).for_each(|n| fill(&site, &format!("tree/{n}"), 20));
    fill(&site, "other", 10);
    site.sh("cp -a data/tree original");
    migrate(&site, "./data RECURSE ML2");
    site.restart();
    site.sh("cat data/other/1 data/other/2");
    site.sh("mkdir copy; tar -C data/tree -cf - . | tar -C copy -xf -; diff -r original copy");
    site.wait_until_idle();
    let requests = site.log().matches("RECALL PROCESSING ENDED").count();
    assert_eq!((migrated(&site), site.library("mounts")), (8, 1));
    assert!(requests < 40, "{requests} files were recalled one by one");
}

#[test]
fn a_recall_makes_room_first_or_says_that_there_is_none() {
    let mut site = Site::empty();
    site.sh("mkdir data; mount -t tmpfs -o size=8m data data; arcd init site --files DATA01=data --in-place");
    site.start();
    site.write("data/wanted", noise(1, 5 << 20));
    migrate(&site, "./data/wanted");
    site.write("data/idle", noise(2, 4 << 20));
    site.sh("! cat data/wanted >/dev/null").says("No space left");
    site.ok("ADDVOL DATA01 UNIT(3390) PRIMARY(AUTOMIGRATION MIGRATE(1)) THRESHOLD(99 90)");
    site.shift_days(2);
    assert!(site.read("data/wanted") == noise(1, 5 << 20));
    site.ok("LIST").says("idle");
}
