//! `arcd rebuild --from`, and the keys that it needs.

use super::*;

fn lose_everything(site: &mut Site) {
    site.ok("REPLICATE");
    site.kill();
    ["site", "data", "sets"].iter().for_each(|path| site.remove(path));
}

fn assert_all_comes_back(site: &mut Site, all: &Snapshot) {
    site.start();
    site.ok("RECOVER * TOVOLUME(DATA01)");
    site.ok("HRECALL ./data RECURSE");
    assert_eq!(files(site.snapshot("data")), *all);
    site.write("data/new", "new");
    site.ok("HBACKDS ./data RECURSE");
    site.ok("REPLICATE");
    site.ok("AUDIT ALL MEDIACONTROLS");
}

#[test]
fn one_command_and_the_key_make_a_working_site() {
    let mut site = site_with("--encrypt", IN_A_DIRECTORY);
    let all = fill(&site);
    site.hsend("QUERY HEALTH").says("has not been exported");
    site.arcd("export-keys site --to site/spare").exits(8).says("would be lost with it");
    site.arcd("export-keys site --to stick").exits(0);
    site.hsend("QUERY HEALTH").lacks("has not been exported");
    lose_everything(&mut site);
    let url = format!("file://{}", site.path("usb").display());
    site.arcd(&format!("rebuild site --from {url}")).exits(8).says("give --keys DIR");
    site.write("wrong/DEFAULT.key", "1".repeat(64));
    site.arcd(&format!("rebuild site --from {url} --keys wrong")).exits(8).says("is not the one");
    site.arcd("rebuild site --from file://stick").exits(8).says("holds no replica");
    assert!(!site.exists("site"));
    site.arcd(&format!("rebuild site --from {url} --keys stick")).exits(0).says("TOVOLUME(DATA01)");
    site.arcd(&format!("rebuild site --from {url} --keys stick")).exits(8).says("already holds");
    assert_all_comes_back(&mut site, &all);
}

#[test]
fn a_bucket_and_a_passphrase_are_enough() {
    let server = s3::S3::start();
    let mut site = server.site(&[], "[replicas.FAR]\ncloud = \"S3\"\n");
    site.ok("KEY CREATE(MAIN)");
    site.append("site/arcd.toml", "[keys]\ndefault = \"MAIN\"\n");
    site.restart();
    let all = fill(&site);
    site.write("phrase", "correct horse battery\r\n");
    site.write("typo", "correct horse batterie");
    site.arcd("export-keys site --passphrase-file phrase").exits(0);
    site.rename("site/s3.credentials", "credentials");
    site.sh("cp credentials site/s3.credentials");
    let endpoint = site
        .text("site/arcd.toml")
        .split('"')
        .find(|part| part.starts_with("http://"))
        .unwrap()
        .to_owned();
    lose_everything(&mut site);
    let command = format!(
        "rebuild site --from s3://bucket/site --endpoint {endpoint} --credentials credentials --passphrase-file"
    );
    site.arcd(&format!("{command} typo")).exits(8).says("does not open key MAIN");
    site.arcd(&format!("{command} phrase")).exits(0);
    assert_all_comes_back(&mut site, &all);
}

#[test]
fn a_drill_reads_everything_and_changes_nothing() {
    let live = site_with("", IN_A_DIRECTORY);
    let all = fill(&live);
    live.ok("REPLICATE");
    let (mut drill, from) =
        (Site::empty(), format!("rebuild site --from file://{}", live.path("usb").display()));
    let data = live.path("data").display().to_string();
    eventually("its claim is written", || live.sh("ls -a usb").text.contains(".arcd-claim"));
    let before = ["usb", "data"].map(|path| live.snapshot(path));
    drill.arcd(&from).exits(8).says("--read-only");
    drill.arcd(&format!("{from} --read-only")).exits(0);
    drill.start();
    drill.ok(&format!("HRECOVER {data} RECURSE NEWDIR(./out)"));
    assert_eq!(files(drill.snapshot("out")), all);
    for command in [
        "HRECALL % RECURSE",
        "HMIGRATE %/large",
        "HDELETE % RECURSE",
        "HBACKDS % RECURSE TOTAL TARGET(CLOUD(USB))",
        "HRECOVER % RECURSE REPLACE",
    ] {
        drill.hsend(&command.replace('%', &data)).says("this site is a drill");
    }
    drill.hsend(&format!("HBDELETE {data} RECURSE ALL"));
    drill.stop();
    assert_eq!(["usb", "data"].map(|path| live.snapshot(path)), before);
    live.ok("AUDIT ALL MEDIACONTROLS");
}

#[test]
fn a_leaked_key_is_retired_by_encrypting_its_data_anew() {
    let mut site = site_with("--encrypt", IN_A_DIRECTORY);
    let all = fill(&site);
    site.ok("BACKVOL CDS(BACKUPDEVICECATEGORY(DASD))");
    site.ok("KEY CREATE(NEXT)");
    site.hsend("KEY ROTATE(DEFAULT) TO(NEXT) REENCRYPT").exits(8).says("still encrypts");
    site.edit("site/arcd.toml", "default = \"DEFAULT\"", "default = \"NEXT\"");
    site.restart();
    site.sh("mkdir leaked; cp site/keys/DEFAULT.key leaked");
    let old = site.read(&site.containers("ml1")[0]);
    site.ok("KEY ROTATE(DEFAULT) TO(NEXT) REENCRYPT");
    site.ok("REPLICATE");
    site.wait_until_idle();
    site.ok("KEY DELETE(DEFAULT)");
    assert!(
        !site.read(&site.containers("ml1")[0]).windows(32).any(|part| *part == old[1000..1032])
    );
    site.sh("! arcd extract --keys leaked --to out usb/*.arc site/ml1/*.arc site/backup/*.arc");
    assert!(files(site.snapshot("out")).is_empty());
    site.arcd("export-keys site --to stick").exits(0);
    lose_everything(&mut site);
    site.arcd("rebuild site --from usb --keys stick").exits(0);
    assert_all_comes_back(&mut site, &all);
}
