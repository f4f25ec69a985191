//! Statistics, reports, and the listing behind the console.

use arcd_proto::v1::hsm_client::HsmClient;
use arcd_proto::v1::{self};

use crate::support::*;

#[test]
fn statistics_count_each_action_and_outlast_a_restart() {
    let (mut site, calendar) = Site::with_policy("", "", "");
    site.write("data/a", prose(1, 5000));
    site.write("sets/B", prose(2, 3000));
    site.ok("HBACKDS ./data/a");
    site.ok("HBACKDS B");
    site.hsend("HRECALL ./data/nosuch").exits(8);
    for _ in 0..4 {
        site.ok("HMIGRATE ./data/a");
        site.ok("HRECALL ./data/a");
    }
    site.restart();
    calendar.set(&site, 1, 12);
    site.ok("HMIGRATE B ML2");
    let since = format!("FROMDATE({})", calendar.date(0).replace('-', "/"));
    let totals = |operands: &str| site.column("totals", "done", &format!("REPORT {operands}"));
    assert_eq!(totals("DAILY"), ["1"]);
    assert_eq!(totals(&format!("DAILY {since}")), ["10", "1"]);
    assert_eq!(totals(&format!("VOLUMES(SETS01) SUMMARY {since}")), ["2"]);
    site.ok("QUERY STATISTICS").says("MIGRATION: DATA SETS=00000001");
    assert_eq!(site.rows("action", &format!("REPORT ./data/a HISTORY {since}")).len(), 9);
    site.ok(&format!("REPORT ERRORS {since}")).says("1 RECALL").says("data/nosuch");
    site.ok("REPORT THRASHING").says("data/a");
    site.ok("REPORT THRASHING(4 7)").lacks("data/a");
    site.ok(&format!("REPORT DAILY {since} DELETE"));
    assert!(totals(&format!("DAILY {since}")).iter().all(|done| done == "0"));
}

#[test]
fn reports_tell_age_cost_and_what_is_unprotected() {
    let mut site = Site::stopped();
    site.append("site/arcd.toml", "[costs]\nprimary = 1000.0\n");
    site.start();
    site.write("sets/PAY.BIG", noise(1, 2_000_000));
    ["PAY.SAVED", "HR.COLD", "=1+1"]
        .iter()
        .for_each(|name| site.write(format!("sets/{name}"), name));
    site.ok("HBACKDS PAY.** HR.COLD");
    site.ok("HMIGRATE HR.COLD");
    site.append("sets/PAY.BIG", "more");
    site.shift_days(20);
    site.ok("REPORT UNPROTECTED").says("PAY.BIG").says("=1+1").lacks("PAY.SAVED").lacks("HR.COLD");
    site.ok("REPORT AGE").says("15-30         4");
    site.ok("REPORT SPACE").says("2.01 PAY").says("0.00 HR");
    site.ok("REPORT INVENTORY ODS(./all.jsonl)");
    let tiers = site
        .text("all.jsonl")
        .lines()
        .map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap()["tier"].clone())
        .collect::<Vec<_>>();
    assert_eq!(tiers, ["PRIMARY", "ML1", "PRIMARY", "PRIMARY"]);
    site.write("sets/@SUM", "a formula, to a spreadsheet");
    site.ok("REPORT INVENTORY(CSV)").says("\n'@SUM,").lacks("\n=");
}

#[test]
fn a_report_says_which_volume_it_leaves_out() {
    let site = Site::running();
    site.write("data/a", "text");
    site.rename("data", "away");
    for topic in ["UNPROTECTED", "AGE", "SPACE", "INVENTORY"] {
        site.hsend(&format!("REPORT {topic}")).exits(4).says("is left out").says("DATA01");
    }
    site.hsend("REPORT INVENTORY ODS(./all.jsonl)").exits(4).says("is left out");
    assert_eq!(site.text("all.jsonl"), "");
}

#[test]
fn work_on_tapes_objects_and_control_data_sets_is_recorded_too() {
    let site = Site::running();
    site.write("sets/A.B", "text");
    for command in [
        "UPLOAD A.B CLOUD(LOCAL)",
        "DOWNLOAD A.B CLOUD(LOCAL) REPLACE",
        "HMIGRATE A.B ML2",
        "TAPECOPY ORIGINALVOLUMES(T00001)",
        "TAPEREPL ORIGINALVOLUMES(T00001)",
        "BACKVOL CDS",
    ] {
        site.ok(command);
    }
    let mut functions = site.column("action", "function", "REPORT HISTORY");
    functions.retain(|function| function != "DAEMON");
    assert_eq!(functions, ["UPLOAD", "DOWNLOAD", "MIGRATION", "TAPECOPY", "TAPEREPL", "BACKVOL"]);
}

#[test]
fn a_failed_nightly_backup_of_the_control_data_sets_shows_in_the_health_check() {
    let (site, calendar) = Site::with_policy("", "SETSYS AUTOBACKUPSTART(0100 0200)\n", "");
    site.ok("SETSYS CDSVERSIONBACKUP(BACKUPDEVICECATEGORY(TAPE))");
    site.rename("site/tape", "unmounted");
    calendar.set(&site, 1, 1);
    eventually("it has failed", || site.hsend("QUERY HEALTH").text.contains("1 backup(s) failed"));
    site.ok("REPORT ERRORS").says("BACKVOL").says("cds");
}

#[test]
fn a_backup_can_be_filed_under_another_name_and_date() {
    let site = Site::running();
    site.write("sets/SNAP", "as it was");
    site.ok("BACKDS SNAP NEWNAME(PAY.LIVE) DATE(2020/01/31)");
    site.ok("LIST BCDS").says("DSN=PAY.LIVE").says("BACKDATE=20/01/31").lacks("DSN=SNAP");
    site.ok("RECOVER PAY.LIVE");
    assert_eq!(site.text("sets/PAY.LIVE"), "as it was");
}

#[tokio::test]
async fn a_listing_is_filtered_sorted_and_paged_at_any_offset() {
    let site = Site::running();
    (1..=30).for_each(|size| {
        site.write(format!("data/{size:02}.{}", ["a", "b"][size % 2]), "x".repeat(size));
    });
    site.ok("HBACKDS ./data/29.b");
    site.ok("HMIGRATE ./data/27.b");
    site.remove("data/29.b");
    let mut client = HsmClient::new(arcd_cli::link::connect(&site.path("site")).await.unwrap());
    let mut request = v1::BrowseRequest {
        filter: "*.b".into(),
        order: v1::Order::Largest.into(),
        page_size: 3,
        ..Default::default()
    };
    let first = loop {
        let page = client.browse(request.clone()).await.unwrap().into_inner();
        request.listing = page.listing;
        if page.complete {
            break page;
        }
    };
    let rows: Vec<_> =
        first.data_sets.iter().map(|row| (row.size_bytes, row.state.as_str())).collect();
    assert_eq!((first.total, rows), (15, vec![(29, "DELETED"), (27, "ML1"), (25, "PRIMARY")]));
    let last = client
        .browse(v1::BrowseRequest { offset: 14, ..request.clone() })
        .await
        .unwrap()
        .into_inner();
    assert_eq!(last.data_sets.iter().map(|row| row.size_bytes).collect::<Vec<_>>(), [1]);
    let unknown =
        client.browse(v1::BrowseRequest { listing: request.listing + 99, ..request }).await;
    assert_eq!(unknown.unwrap_err().code(), tonic::Code::NotFound);
}

#[test]
fn the_reference_in_the_manual_is_the_grammars() {
    let site = Site::empty();
    site.arcd("manual share").exits(0);
    let is_current =
        site.text("share/doc/arcd/reference.md") == include_str!("../../docs/reference.md");
    assert!(is_current, "run `arcd manual DIR`, and copy DIR/doc/arcd/reference.md to docs/");
}
