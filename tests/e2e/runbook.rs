//! Carries out each section of docs/guides/disaster.md as it is written.

use std::path::Path;

use crate::support::*;

const RUNBOOK: &str = include_str!("../../docs/guides/disaster.md");

fn follow(site: &mut Site, title: &str) {
    let section = RUNBOOK
        .split("\n## ")
        .find(|section| section.starts_with(&format!("{title}\n")))
        .expect(title);
    let path = format!("{}:/usr/bin:/bin", Path::new(ARCD).parent().unwrap().display());
    for line in section
        .split("```sh\n")
        .skip(1)
        .flat_map(|block| block.split("```").next().unwrap().lines())
    {
        if line == "arcd run ~/site &" {
            site.start();
            continue;
        }
        let output = Output::of(
            site.command("bash").args(["-c", line]).env("HOME", site.path("")).env("PATH", &path),
        );
        assert!(output.code == 0, "{line}\n{}", output.text);
    }
}

/// A site that has followed "Beforehand", with backed-up and migrated files, and what it holds.
fn prepared() -> (Site, Snapshot) {
    let mut site = Site::stopped();
    std::fs::create_dir(site.path("offsite")).unwrap();
    site.append("site/arcd.toml", "[clouds.OFFSITE]\nurl = \"file://../offsite\"\n");
    site.start();
    site.write("data/report.txt", "the report");
    site.write("data/deep/cold", prose(1, 300_000));
    site.write("data/deep/colder", noise(2, 100_000));
    let before = files(site.snapshot("data"));
    site.ok("HBACKDS ./data RECURSE");
    site.ok("HMIGRATE ./data/deep/cold");
    site.ok("HMIGRATE ./data/deep/colder CLOUD(OFFSITE)");
    follow(&mut site, "Beforehand");
    (site, before)
}

fn after(title: &str, loss: impl FnOnce(&mut Site)) {
    let (mut site, before) = prepared();
    loss(&mut site);
    follow(&mut site, title);
    site.ok("HRECALL ./data RECURSE");
    assert_eq!(files(site.snapshot("data")), before);
}

#[test]
fn every_section_has_a_test() {
    for title in RUNBOOK.lines().filter_map(|line| line.strip_prefix("## ")) {
        assert!(include_str!("runbook.rs").contains(&format!("\"{title}\"")), "{title}");
    }
}

#[test]
fn files_and_markers() {
    after("A file", |site| site.remove("data/report.txt"));
    after("A marker", |site| site.remove("data/deep/cold"));
    after("A file that is only in a dump", |site| {
        site.ok("HBDELETE ./data/report.txt ALL");
        site.remove("data/report.txt");
    });
}

#[test]
fn volumes() {
    after("A primary volume", |site| site.remove("data"));
    after("A primary volume that has no dump", |site| site.remove("data"));
    after("A level 1 volume", |site| {
        site.ok("HMIGRATE ./data/report.txt");
        site.remove("site/ml1");
    });
    after("A backup volume", |site| {
        site.remove("site/backup");
        site.hsend("REPORT UNPROTECTED").exits(4).says("a volume is offline");
        site.hsend("ADDVOL BACK01 UNIT(3390) BACKUP").exits(4).says("`arcd label`");
        site.arcd("label site ML1001").exits(8).says("is not empty");
    });
}

#[test]
fn media() {
    after("A tape, or part of any medium", |site| {
        site.ok("HMIGRATE ./data/report.txt ML2");
        site.remove("site/tape/T00001.aws");
        damage(&site.containers("ml1")[0], 2000);
    });
}

#[test]
fn control_data_sets() {
    after("The control database", |site| site.remove("site/cds"));
    after("The control data sets and their journal", |site| {
        site.kill();
        ["site/cds", "site/cds-backup", "site/journal"].iter().for_each(|path| site.remove(path));
        site.arcd("run site").exits(8).says("`arcd rebuild ");
    });
}

#[test]
fn the_machine() {
    after("The whole machine", |site| {
        site.ok("KEY CREATE(MAIN)");
        site.append(
            "site/arcd.toml",
            "[keys]\ndefault = \"MAIN\"\n[replicas.AWAY]\npath = \"../replica\"\n",
        );
        site.restart();
        site.ok("REPLICATE");
        site.arcd("export-keys site --to stick").exits(0);
        site.kill();
        ["site", "data"].iter().for_each(|path| site.remove(path));
    });
    after("The whole machine, from dumps", |site| {
        site.kill();
        let id = site.text("site/arcd.toml").split('"').nth(1).unwrap().to_owned();
        site.env.push(("SITE_ID".into(), id));
        ["site", "data"].iter().for_each(|path| site.remove(path));
    });
}

#[test]
fn automatic_dump_sends_both_volumes_off_site() {
    let (mut site, _) = prepared();
    let lines = "DEFINE DUMPCLASS(AWAY CLOUD(OFFSITE) RETENTIONPERIOD(60) FREQUENCY(1))
        ADDVOL DATA01 UNIT(3390) PRIMARY(AUTOBACKUP AUTODUMP(AWAY))
        ADDVOL ML1001 UNIT(3390) MIGRATION(ML1 AUTODUMP(AWAY))
        SETSYS AUTOBACKUPSTART(0100 0200) AUTODUMPSTART(0500 0600)\n";
    site.append("site/parmlib/ARCCMD00", &lines.replace("        ", ""));
    site.arcd("check site/parmlib/ARCCMD00").exits(0);
    let (now, day) = (jiff::Timestamp::now().as_second(), 86_400);
    site.shift_seconds(2 * day - now % day + 5 * 3600 + 60);
    site.restart();
    eventually("both are dumped again", || site.rows("dump", "LIST ALLDUMPS").len() == 4);
    site.ok("HBACKDS ./data RECURSE TARGET(CLOUD(OFFSITE))").says("add TOTAL");
}

#[test]
fn another_site() {
    after("An application, at another site", |site| {
        site.write(
            "site/parmlib/sms.toml",
            format!(
                "[aggregates.PAY]\ninclude = [{:?}]\n",
                site.path("data").display().to_string()
            ),
        );
        site.ok("SETSMS");
        site.ok("ABACKUP PAY EXECUTE");
        site.kill();
        site.rename("site/tape/T00001.aws", "shipped");
        ["site", "data", "offsite"].iter().for_each(|path| site.remove(path));
        site.arcd("init site --files NEW001=data").exits(0);
        site.rename("shipped", "site/tape/T00001.aws");
        site.start();
    });
}

#[test]
fn no_site() {
    let (mut site, _) = prepared();
    site.kill();
    ["site", "data"].iter().for_each(|path| site.remove(path));
    follow(&mut site, "Everything but the media");
    assert_eq!(site.text("rescued/DATA01/report.txt"), "the report");
    assert!(site.text("rescued/SITE/arcd.toml").contains("[clouds.OFFSITE]"));
    let inner = walkdir::WalkDir::new(site.path("rescued/ML1001"))
        .min_depth(1)
        .into_iter()
        .next()
        .unwrap()
        .unwrap();
    site.arcd(&format!("extract {} --to more", inner.path().display())).exits(0);
    assert!(site.read("more/DATA01/deep/cold") == prose(1, 300_000));
}
