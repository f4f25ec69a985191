//! A site that runs by itself for 400 days, checked each day against what its policy promises.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::support::*;

const SMS: &str = r#"
default_management_class = "WORK"

[management_classes.WORK]
primary_days = 3
level1_days = 15
level2_days = 30
cloud = "LOCAL"
expire_after_days_non_usage = 45
retain_days_only = 20
retain_days_extra = 7

[management_classes.TEMP]
expire_after_days = 5
migrate = "NONE"
auto_backup = false

[storage_groups.MAIN]
volumes = ["DATA01"]
high_threshold = 80
low_threshold = 50

[[paths]]
pattern = "**/data/temp"
management_class = "TEMP"
"#;
const CAPACITY: u64 = 600 << 10;

/// What the test knows of a file of class WORK.
struct Work {
    seed: u64,
    used: i64,
    /// When it was last rewritten, which leaves an older version.
    rewritten: Option<i64>,
    deleted: Option<i64>,
}

fn contents(seed: u64) -> Vec<u8> {
    noise(seed, 4000 + usize::try_from(seed % 4).unwrap() * 4096)
}

fn percent_full(site: &Site) -> u64 {
    100 * (CAPACITY - site.rows("volume", "QUERY SPACE(DATA01)")[0]["free_bytes"].as_u64().unwrap())
        / CAPACITY
}

/// The tier of each migrated file, and the number of versions of each name.
fn inventory(site: &Site) -> (BTreeMap<String, String>, BTreeMap<String, usize>) {
    let (mut tiers, mut versions) = (BTreeMap::new(), BTreeMap::new());
    for row in site.ok("--json LIST BOTH").json_lines() {
        let leaf = || row["name"].as_str().unwrap().rsplit_once("/data/").unwrap().1.to_owned();
        match row["type"].as_str().unwrap() {
            "migrated" if row["state"] != "EXPIRED" => {
                drop(tiers.insert(leaf(), row["tier"].as_str().unwrap().to_owned()));
            }
            "version" => *versions.entry(leaf()).or_default() += 1,
            _ => {}
        }
    }
    (tiers, versions)
}

/// What users do before the windows of a day.
fn use_files(site: &Site, calendar: Calendar, day: i64, files: &mut BTreeMap<i64, Work>) {
    let seed = day.cast_unsigned();
    calendar.write(site, &format!("data/work/{day}"), contents(seed), day);
    calendar.write(site, &format!("data/temp/{day}"), "scratch", day);
    files.insert(day, Work { seed, used: day, rewritten: None, deleted: None });
    let picks = noise(seed, 2);
    for (pick, deletes) in [(picks[0], false), (picks[1], true)] {
        let number = day - 1 - i64::from(pick % if deletes { 120 } else { 44 });
        let Some(file) = files.get_mut(&number).filter(|file| file.deleted.is_none()) else {
            continue;
        };
        let path = format!("data/work/{number}");
        if deletes && site.is_marker(&path) {
            site.ok(&format!("HDELETE ./{path}"));
        } else if deletes {
            site.remove(&path);
        } else if site.is_marker(&path) {
            site.ok(&format!("HRECALL ./{path}"));
        }
        if deletes {
            file.deleted = Some(day);
            continue;
        }
        assert_eq!(calendar.read(site, &path, day), contents(file.seed));
        if day % 3 == 0 {
            (file.seed, file.rewritten) = (seed + 1000, Some(day));
            calendar.write(site, &path, contents(file.seed), day);
        }

        file.used = day;
    }
}

fn check_day(site: &Site, day: i64, files: &mut BTreeMap<i64, Work>) {
    let (tiers, versions) = inventory(site);
    for (number, file) in files.iter_mut() {
        let (name, idle) = (format!("work/{number}"), day - file.used);
        file.deleted = file.deleted.or((idle >= 45).then_some(day));
        assert_eq!(
            site.exists(&format!("data/{name}")),
            file.deleted.is_none(),
            "{name} on day {day}"
        );
        let due = match idle {
            0..3 => "PRIMARY",
            3..15 => "ML1",
            15..30 => "ML2",
            _ => "CLOUD",
        };
        assert!(tiers.get(&name).is_none_or(|tier| tier == due), "{name} on day {day}: {tiers:?}");
        let kept = versions.get(&name).copied().unwrap_or(0);
        let expected = match file.deleted {
            Some(deleted) => usize::from(day < deleted + 20),
            None => 1 + usize::from(file.rewritten.is_some_and(|rewritten| day < rewritten + 7)),
        };
        assert_eq!(kept, expected, "versions of {name} on day {day}");
    }
    for number in (day - 6).max(0)..=day.min(399) {
        assert_eq!(site.exists(&format!("data/temp/{number}")), day < number + 5);
        assert!(!versions.contains_key(&format!("temp/{number}")));
    }
    assert!(percent_full(site) <= 50, "day {day}");
}

#[test]
fn four_hundred_days_keep_every_rule_and_then_follow_the_forecast() {
    let (mut site, calendar) = Site::with_policy(
        "--capacity 600KiB --tape-size 256KiB",
        &format!("{WINDOWS}SETSYS AUTORECYCLE(Y)\n"),
        SMS,
    );
    let mut files = BTreeMap::new();
    for day in 0..400 {
        calendar.set(&site, day, 0);
        use_files(&site, calendar, day, &mut files);
        calendar.night(&site, day);
        check_day(&site, day, &mut files);
        if day % 97 == 96 {
            site.kill();
            site.start();
        }
    }
    site.ok("HRECOVER ./data/work RECURSE NEWDIR(./out)");
    for (number, file) in &files {
        let (path, out) = (format!("data/work/{number}"), format!("out/{number}"));
        if site.is_marker(&path) {
            site.ok(&format!("HRECALL ./{path} NEWNAME(./out/{number}.fetched)"));
            assert_eq!(site.read(format!("{out}.fetched")), contents(file.seed));
        }
        if file.deleted.is_some_and(|deleted| 399 < deleted + 20) {
            site.ok(&format!("HRECOVER ./{path} NEWNAME(./{out})"));
        }
        assert!(
            file.deleted.is_some_and(|deleted| deleted + 20 <= 399)
                || site.read(&out) == contents(file.seed)
        );
    }
    assert!(
        site.activity().contains("TOVOL=ML2")
            && site.activity().contains("TOVOL=CLOUD")
            && !site.log().contains("ERROR")
    );

    let forecast = site
        .arcd("forecast site --days 70 --json --clock-shift-file clock")
        .exits(0)
        .json_lines()
        .remove(0);
    for (day, foretold) in (399..).zip(forecast["days"].as_array().unwrap()) {
        calendar.night(&site, day);
        check_day(&site, day, &mut files);
        let (tiers, versions) = inventory(&site);
        let count = |tier: &str| tiers.values().filter(|own| *own == tier).count();
        let happened = [count("ML1"), count("ML2"), count("CLOUD"), versions.values().sum()];
        assert_eq!(
            ["ml1", "ml2", "cloud", "backup"].map(|tier| foretold[tier]["count"].clone()),
            happened.map(Value::from),
            "day {day}"
        );
        assert_eq!(
            [&foretold["date"], &foretold["percent_full"]["DATA01"]],
            [&calendar.date(day).into(), &Value::from(percent_full(&site))]
        );
    }
    for deletion in forecast["deletions"].as_array().unwrap() {
        if let Some((_, number)) = deletion["name"].as_str().unwrap().rsplit_once("/work/") {
            assert_eq!(
                deletion["date"],
                calendar.date(files[&number.parse().unwrap()].deleted.unwrap())
            );
        }
    }
    assert!(forecast["deletions"].as_array().unwrap().len() > 20 && site.litter().is_empty());
}
