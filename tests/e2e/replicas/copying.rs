//! What a replica gets, and when.

use super::*;

#[test]
fn a_replica_has_the_same_bytes_gets_only_what_is_new_and_drops_what_has_gone() {
    let site = site_with("--encrypt", IN_A_DIRECTORY);
    fill(&site);
    site.ok("BACKVOL CDS(BACKUPDEVICECATEGORY(DASD))");
    site.ok("REPLICATE").says("REPLICA USB HAS CAUGHT UP");
    for path in [site.containers("ml1"), site.containers("backup")].concat() {
        assert!(site.read(&path) == site.read(site.path("usb").join(path.file_name().unwrap())));
    }
    site.ok("REPLICATE USB").says(" 0 DONE");
    site.ok("HDELETE ./data/unsaved");
    site.ok("HBDELETE ./data RECURSE ALL");
    eventually("it follows", || {
        site.ok("REPLICATE");
        names_in(&site, &["../usb"]) == names_in(&site, &["ml1", "backup"])
    });
    site.ok("AUDIT ALL MEDIACONTROLS");
    site.hsend("REPLICATE OTHER").exits(8).says("[replicas.OTHER]");
}

#[test]
fn after_an_outage_it_catches_up_by_itself_and_the_lag_shows_meanwhile() {
    let site = site_with("", IN_A_DIRECTORY);
    site.ok("REPLICATE");
    site.rename("usb", "unplugged");
    site.write("data/a", "only here");
    site.ok("HMIGRATE ./data/a");
    site.hsend("REPLICATE").exits(8).says("is missing");
    site.hsend("QUERY HEALTH").says("replica USB lags").says("only one copy");
    assert!(site.column("single_copy", "name", "REPLICATE DISPLAY")[0].ends_with("data/a"));
    assert_eq!(site.column("replica", "lag_containers", "REPLICATE DISPLAY"), ["1"]);
    site.rename("unplugged", "usb");
    eventually("it has caught up", || site.containers("../usb").len() == 1);
}

#[test]
fn an_empty_mount_point_is_no_replica_until_it_is_labelled() {
    let site = site_with("", IN_A_DIRECTORY);
    fill(&site);
    site.ok("REPLICATE");
    let all = names_in(&site, &["../usb"]);
    site.sh("mv usb old; mkdir usb");
    site.hsend("REPLICATE").exits(8).says("offline");
    site.ok("REPLICATE USB RELABEL");
    assert_eq!(names_in(&site, &["../usb"]), all);
    site.hsend("REPLICATE USB RELABEL").exits(8).says("is not empty");
}

#[test]
fn with_a_required_replica_nothing_is_released_or_moved_before_that_has_it() {
    let site = site_with("", &format!("{IN_A_DIRECTORY}required = true\n"));
    ["data/a", "data/b"].iter().for_each(|path| site.write(path, noise(1, 9000)));
    site.ok("HMIGRATE ./data/a");
    assert_eq!(names_in(&site, &["../usb"]), names_in(&site, &["ml1"]));
    site.rename("usb", "unplugged");
    site.hsend("HMIGRATE ./data/b").exits(8).says("replica USB is required");
    assert!(!site.is_marker("data/b"));
    site.hsend("HMIGRATE ./data/a ML2").exits(8).says("replica USB is required");
    site.hsend("HBACKDS ./data/b").exits(4).says("does not have everything yet");
    site.rename("unplugged", "usb");
    site.hsend("HMIGRATE ./data/b CLOUD(USB)").exits(8).says("own cloud");
    site.ok("HMIGRATE ./data/a CLOUD(LOCAL)");
    site.remove("site/cloud");
    site.hsend("HRECALL ./data/a").exits(4);
    assert!(site.read("data/a") == noise(1, 9000));
}

#[test]
fn the_tapes_of_a_replica_are_found_by_a_rebuild_and_freed_when_they_are_dead() {
    let mut site = site_with("--tape-size 2MiB", ON_TAPE);
    let all = fill(&site);
    site.ok("REPLICATE");
    site.stop();
    site.arcd("rebuild site --from-media").exits(0);
    site.start();
    site.ok("REPLICATE").says(" 0 DONE");
    site.ok("AUDIT ALL MEDIACONTROLS");
    let in_use = site.rows("tape", "LIST TTOC").len();
    site.ok("HBDELETE ./data RECURSE ALL");
    site.ok("REPLICATE");
    assert!(site.rows("tape", "LIST TTOC").len() < in_use);
    site.sh("rm site/ml1/*.arc");
    assert!(site.hsend("HRECALL ./data RECURSE").code <= 4);
    assert_eq!(files(site.snapshot("data")), all);
}

#[test]
fn credentials_that_cannot_delete_fail_nothing() {
    let server = s3::S3::start();
    server.react(|line| {
        if line.starts_with("DELETE") {
            s3::Reaction::Refuse(403, "AccessDenied")
        } else {
            s3::Reaction::Serve
        }
    });
    let site = server.site(&[], "[replicas.FAR]\ncloud = \"S3\"\n");
    fill(&site);
    site.ok("REPLICATE");
    site.ok("HBDELETE ./data RECURSE ALL");
    site.ok("REPLICATE");
    site.ok("AUDIT ALL MEDIACONTROLS");
    site.hsend("QUERY HEALTH").says("may not delete").lacks("has just failed");
}

#[test]
fn a_replica_that_takes_nothing_new_drops_nothing_until_it_is_told_to() {
    let server = s3::S3::start();
    let site = server.site(&[], "[replicas.FAR]\ncloud = \"S3\"\n");
    site.ok("SETSYS VERSIONS(1)");
    let containers = || {
        server
            .objects()
            .iter()
            .filter(|path| path.extension().is_some_and(|ending| ending == "arc"))
            .count()
    };
    for seed in 0..2 {
        site.write("data/a", noise(seed, 9000));
        site.ok("HBACKDS ./data/a");
        site.hsend("REPLICATE").exits(8 * i32::from(seed == 1));
        server.react(|line| {
            if line.starts_with("PUT") && line.contains(".arc") && !line.contains(".arcd") {
                s3::Reaction::Refuse(403, "QuotaExceeded")
            } else {
                s3::Reaction::Serve
            }
        });
    }
    site.hsend("REPLICATE").says("PRUNE");
    assert_eq!(containers(), 1);
    site.hsend("REPLICATE PRUNE");
    assert_eq!(containers(), 0);
}

#[test]
fn a_copy_of_the_site_is_not_forked_with_the_original_s_replica() {
    let server = s3::S3::start();
    let mut site = server.site(&[], "[replicas.FAR]\ncloud = \"S3\"\n");
    site.ok("REPLICATE");
    site.stop();
    site.sh("mkdir other; cp -a site data sets other; sed -i \"s|$PWD/|$PWD/other/|\" other/site/arcd.toml");
    site.arcd("fork other/site").exits(8).says("replica FAR is the original's too");
}

#[test]
fn mistakes_in_the_settings_are_named() {
    for (settings, complaint) in [
        ("[replicas.A]\n", "just one of"),
        ("[replicas.A]\ncloud = \"NONE\"\n", "no [clouds.NONE]"),
        ("[replicas.LOCAL]\npath = \"x\"\n", "another name"),
        ("[replicas.A]\ntape = true\n[replicas.B]\ntape = true\n", "where another does"),
        ("lock_days = 30\n", "only an s3://"),
        ("storage_class = \"GLACIER\"\n", "no storage_class"),
        ("[parity]\npercent = 0\n", "1 to 50"),
        ("[scrub]\nat = \"25:00\"\n", "time of day"),
    ] {
        let site = Site::stopped();
        site.append("site/arcd.toml", settings);
        site.arcd("run site").exits(8).says(complaint);
    }
}

#[test]
fn the_forecast_counts_a_replica_its_minimum_storage_time_and_retrieval() {
    let prices = "price_per_gb_month = 1000\nprice_per_gb_retrieved = 2000\nminimum_days = 90\n[replicas.R]\ncloud = \"LOCAL\"\n";
    let site = Site::stopped();
    site.append("site/arcd.toml", prices);
    site.append(
        "site/parmlib/ARCCMD00",
        "SETSYS SECONDARYSPMGMTSTART(0001 0002) MIGRATIONLEVEL1DAYS(30)\n",
    );
    site.append("site/parmlib/sms.toml", "[management_classes.M]\nlevel1_days = 30\n[[paths]]\npattern = \"**/data\"\nmanagement_class = \"M\"\n");
    let mut site = site;
    site.start();
    site.write("data/a", noise(1, 1_000_000));
    site.ok("HMIGRATE ./data/a");
    let forecast = site.arcd("forecast site --days 40 --json").json_lines().remove(0);
    let early: f64 = forecast["days"]
        .as_array()
        .unwrap()
        .iter()
        .map(|day| day["cloud_early_deletion_cost"].as_f64().unwrap())
        .sum();
    let now = ["cloud_cost_per_month", "cloud_retrieval_cost"]
        .map(|name| forecast["now"][name].as_f64().unwrap());
    assert_eq!(format!("{:.0} {:.0} {early:.0}", now[0], now[1]), "1 2 2");
}
