//! A site, a tape, a bucket and a key are proved to be the recorded ones before arcd relies on them.

use crate::support::s3::S3;
use crate::support::{Site, prose};

/// A stopped site with a file in the cloud AWAY, and a copy of both in `clone` that names the same cloud.
fn cloned() -> Site {
    let mut site = Site::stopped();
    site.sh("mkdir bucket clone; printf '[clouds.AWAY]\\nurl = \"file://%s/bucket\"\\n' \"$PWD\" >>site/arcd.toml");
    site.write("data/report", prose(1, 9000));
    site.start();
    site.ok("HMIGRATE ./data/report CLOUD(AWAY)");
    site.stop();
    site.sh("cp -a site data sets clone; sed -i \"s|$PWD/data|$PWD/clone/data|; s|$PWD/sets|$PWD/clone/sets|\" clone/site/arcd.toml");
    site
}

/// Runs commands on the clone's own daemon.
fn on_clone(site: &Site, script: &str) -> crate::support::Output {
    site.sh(&format!(
        "export ARCD_SITE=$PWD/clone/site; trap 'hsend STOP' EXIT; exec 3< <(arcd run clone/site 2>clone.log)
         grep -q ARC0008I <&3; {script}"
    ))
}

fn save_records(site: &mut Site) {
    site.stop();
    site.sh("mkdir earlier; cp -a site/cds site/journal site/cds-backup earlier");
    site.start();
}

fn roll_back(site: &mut Site) {
    site.stop();
    site.sh("rm -r site/cds site/journal site/cds-backup; cp -a earlier/. site");
    site.start();
}

#[test]
fn a_copied_site_removes_nothing_that_it_shares_and_names_the_cure() {
    let mut site = cloned();
    on_clone(&site, "hsend HDELETE ./clone/data/report; hsend QUERY HEALTH || true")
        .says("arcd fork")
        .says("arcd claim");
    site.start();
    site.ok("HRECALL ./data/report");
    assert_eq!(site.read("data/report"), prose(1, 9000));
}

#[test]
fn a_forked_copy_is_a_site_of_its_own() {
    let mut site = cloned();
    site.arcd("fork clone/site").exits(8).says("cloud AWAY is the original's too");
    site.sh("cp -a bucket clone; sed -i \"s|$PWD/bucket|$PWD/clone/bucket|\" clone/site/arcd.toml");
    site.arcd("fork clone/site").exits(0).says("is now the site");
    let cycle = "hsend HRECALL ./clone/data/report; hsend HMIGRATE ./clone/data/report; hsend HDELETE ./clone/data/report";
    on_clone(&site, &format!("{cycle}; hsend AUDIT ALL; hsend QUERY HEALTH || true"))
        .lacks("ARC9022E");
    site.start();
    site.ok("HRECALL ./data/report");
}

#[test]
fn a_copy_that_claims_the_media_takes_its_originals_place() {
    let site = cloned();
    site.arcd("claim clone/site").exits(0).says("Do not start");
    on_clone(
        &site,
        "hsend HDELETE ./clone/data/report; ! ls bucket/*.arc; hsend QUERY HEALTH || true",
    )
    .lacks("ARC9022E");
}

#[test]
fn a_site_that_is_only_moved_is_not_in_doubt() {
    let mut site = Site::running();
    site.write("data/a", "alpha");
    site.ok("HMIGRATE ./data/a");
    site.stop();
    site.sh("mkdir disk; cp -a site disk; rm -r site; ln -s disk/site site");
    site.start();
    site.ok("HDELETE ./data/a");
    assert!(site.containers("ml1").is_empty() && !site.log().contains("ARC9022E"));
}

#[test]
fn records_that_were_put_back_destroy_nothing_until_the_audit_has_caught_up() {
    for level in ["ML1", "ML2", "CLOUD(LOCAL)"] {
        let mut site = Site::running();
        ["first", "later", "last"].iter().for_each(|name| site.write(format!("data/{name}"), name));
        site.ok(&format!("HMIGRATE ./data/first {level}"));
        save_records(&mut site);
        site.ok(&format!("HMIGRATE ./data/later {level}"));
        roll_back(&mut site);

        site.hsend("QUERY HEALTH").exits(8).says("AUDIT ALL FIX");
        site.hsend("RECYCLE ALL EXECUTE PERCENTVALID(100)");
        site.ok(&format!("HMIGRATE ./data/last {level}"));
        site.hsend("AUDIT ALL FIX");
        site.hsend("QUERY HEALTH").lacks("ARC9022E");
        site.ok("HRECALL ./data RECURSE").says("3 DONE");
        assert_eq!(site.text("data/later"), "later", "{level}");
    }
}

#[test]
fn an_alternate_that_fell_behind_does_not_bring_back_what_was_deleted() {
    let mut site = Site::running();
    site.ok("SETSYS DUPLEX(MIGRATION(Y))");
    site.write("data/first", prose(1, 9000));
    site.write("data/later", prose(2, 90_000));
    site.ok("HMIGRATE ./data/first ML2");
    save_records(&mut site);
    site.ok("HMIGRATE ./data/later ML2");
    site.sh("truncate --size=-2000 site/tape/T00002.aws");
    roll_back(&mut site);
    site.hsend("AUDIT ALL FIX");
    site.ok("HDELETE ./data/first");
    site.hsend("AUDIT ALL MEDIACONTROLS").lacks("has no record");
    site.ok("HRECALL ./data/later");
}

#[test]
fn another_sites_cartridge_under_the_same_name_is_neither_written_nor_erased() {
    let (mut site, other) = (Site::running(), Site::running());
    for own in [&site, &other] {
        own.write("data/a", "alpha");
        own.ok("HMIGRATE ./data/a ML2");
    }
    site.ok("HDELETE ./data/a");
    site.stop();
    let foreign = std::fs::read(other.tape("T00001")).unwrap();
    std::fs::write(site.tape("T00001"), &foreign).unwrap();
    site.start();
    site.write("data/b", "beta");
    site.hsend("HMIGRATE ./data/b ML2");
    site.hsend("RECYCLE VOLUME(T00001) EXECUTE");
    assert!(std::fs::read(site.tape("T00001")).unwrap() == foreign);
}

#[test]
fn a_mistyped_prefix_takes_no_copy() {
    let server = S3::start();
    let mut site = server.site(&[], "");
    ["a", "b"].iter().for_each(|name| site.write(format!("data/{name}"), name));
    site.ok("HMIGRATE ./data/a CLOUD(S3)");
    site.edit("site/arcd.toml", "s3://bucket/site", "s3://bucket/stie");
    site.restart();
    site.hsend("HMIGRATE ./data/b CLOUD(S3)").exits(8).says("correct its url");
    assert_eq!(server.objects().len(), 1);
}

#[test]
fn another_key_under_the_same_label_encrypts_nothing() {
    let (mut site, other) = (Site::running_with("--encrypt"), Site::stopped_with("--encrypt"));
    ["a", "b"].iter().for_each(|name| site.write(format!("data/{name}"), name));
    site.ok("HMIGRATE ./data/a");
    site.stop();
    site.sh(&format!("cp {}/* site/keys", other.path("site/keys").display()));
    site.start();
    site.hsend("HMIGRATE ./data/b").exits(8).says("an earlier copy cannot be opened");
    assert_eq!(site.text("data/b"), "b");
}
