//! The example alerts and the metrics, as Prometheus's own tool judges them.

use crate::support::*;

#[test]
fn every_alert_has_a_test_and_passes_it() {
    let site = Site::empty();
    let deploy = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy");
    site.sh(&format!("cd '{deploy}'; promtool check rules --lint-fatal alerts.yml; promtool test rules alerts-test.yml")).says("SUCCESS");
    let tests = include_str!("../../deploy/alerts-test.yml");
    let alerts: Vec<_> = include_str!("../../deploy/alerts.yml")
        .lines()
        .filter_map(|line| line.trim().strip_prefix("- alert: "))
        .collect();
    assert!(!alerts.is_empty());
    for alert in alerts {
        assert!(tests.contains(&format!("- alertname: {alert}\n")), "no test makes {alert} fire");
        assert!(tests.contains(&format!("{{ alertname: {alert},")), "no test has {alert} silent");
    }
}
