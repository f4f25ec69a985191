//! `hsend` as a shell user types it, and the TOML files as people write them.

use crate::support::*;

#[test]
fn plain_verbs_options_and_relative_paths_make_a_round_trip() {
    let site = Site::running();
    site.write("data/a b/keep", "kept");
    site.write("data/a b/x (1);.tmp", "left out");
    site.sh("hsend backup data --exclude 'x (1);.tmp'
        hsend migrate 'data/a b/keep' --ml2 --site site
        hsend recover data --recurse --newdir 'out /*' --date $(date +%F)
        hsend recall data --recurse --json | tail -1 | grep '\"done\":1'
        echo 'list data/ --recurse --both --summary' | hsend - | grep VERSIONS=1
        hsend status || test $? = 4");
    assert_eq!(site.text("out /*/a b/keep"), "kept");
    assert!(!site.exists("out /*/a b/x (1);.tmp") && !site.is_marker("data/a b/keep"));
}

#[test]
fn help_needs_no_daemon() {
    let site = Site::empty();
    site.ok("recover --help").says("--newdir").says("Examples:").lacks("fromvolume");
    site.ok("HRECOVER --help").says("--fromvolume");
    site.ok("HELP ARC1001I").says("What to do: Read the next message");
    site.ok("--help").says("restore");
}

#[test]
fn completion_knows_the_options() {
    let site = Site::empty();
    site.arcd("manual share").exits(0);
    site.sh("set +eu; . share/bash-completion/completions/hsend
        COMP_WORDS=(hsend recover --newd); COMP_CWORD=2; _hsend hsend --newd recover
        echo ${COMPREPLY[@]}")
        .says("--newdir");
    let is_current =
        site.text("share/doc/arcd/messages.md") == include_str!("../../docs/messages.md");
    assert!(is_current, "run `arcd manual DIR`, and copy DIR/doc/arcd/messages.md to docs/");
}

#[test]
fn a_command_that_finds_nothing_names_its_neighbour() {
    let site = Site::running();
    site.write("data/a", "text");
    site.ok("DEFINE DUMPCLASS(WEEKLY)");
    site.ok("BACKVOL VOLUMES(DATA01) DUMP(DUMPCLASS(WEEKLY))");
    let today = jiff::Timestamp::now().strftime("%Y-%m-%d");
    site.shift_days(3);
    site.ok("backup data");
    site.ok("HLIST ./data RECURSE").says("there are backups");
    site.hsend(&format!("restore data --newdir out --date {today}")).exits(4).says("FROMDUMP");
    site.remove("data/a");
    site.hsend("recall data/a").exits(8).says("HRECOVER brings it back");
}

#[test]
fn a_long_listing_starts_with_its_totals() {
    let site = Site::running();
    (0..1001).for_each(|number| site.write(format!("data/{number}"), "x"));
    site.ok("backup data");
    assert!(site.ok("HLIST ./data BCDS").text.starts_with("ARC9074I THIS LISTS 1001 BACKUP"));
}

#[test]
fn the_site_s_description_forgives_case_and_quotes() {
    let mut site = Site::stopped();
    site.edit("site/arcd.toml", "\"files\"", "\"Files\"");
    site.edit("site/arcd.toml", "drives = 4", "drives = \"2\"");
    site.append("site/arcd.toml", "[exits.md]\ncommand = [\"/bin/true\"]\n");
    site.start();
    assert_eq!(site.rows("drive", "QUERY TAPELIBRARY").len(), 2);
    site.stop();
    site.edit("site/arcd.toml", "drives = \"2\"", "drives = \"two\"");
    site.arcd("run site").exits(8).says("drives must be a whole number, and not \"two\"");
}
