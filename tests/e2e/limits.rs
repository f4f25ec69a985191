//! Goes past the limits of docs/limits.md that no other test reaches.

use crate::support::*;

#[test]
fn a_file_of_the_site_that_is_too_large_or_asks_too_much_is_refused() {
    let comments = |mark: &str| format!("{mark}\n").repeat(2 << 20);
    for (text, why) in [
        (comments("##"), "4 MiB"),
        ("[exits.MD]\ncommand = [\"/bin/true\"]\ntimeout_seconds = 3601".into(), "timeout"),
        ("[plex]\nurl = \"postgres://127.0.0.1:1\"\nlease_seconds = 601".into(), "600"),
    ] {
        let site = Site::stopped();
        site.append("site/arcd.toml", &text);
        site.arcd("run site").exits(8).says(why);
    }
    for (usual, more) in
        [("drives = 4", "drives = 65"), ("cartridges = 1000", "cartridges = 100000")]
    {
        let site = Site::stopped();
        site.edit("site/arcd.toml", usual, more);
        site.arcd("run site").exits(8).says(&usual[..6]);
    }
    let site = Site::running();
    site.write("site/parmlib/sms.toml", comments("##"));
    site.hsend("SETSMS").exits(8).says("4 MiB");
    site.write("deep", format!("PROC MGMTCLAS\n{}EXIT\nEND", "IF &SIZE > 1KB THEN\n".repeat(40)));
    site.arcd("acs deep --dsn A").says("32");
    site.arcd("forecast site --days 36501").exits(12);
    site.arcd("init other --tape-size 63KiB").exits(8).says("64KiB");
}

#[test]
fn a_command_that_is_too_large_or_asks_too_much_is_refused() {
    let site = Site::running();
    let patterns: Vec<_> = (0..1001).map(|number| format!("p{number}")).collect();
    for (command, why) in [
        (format!("LOG {}", "x".repeat(70_000)), "65536"),
        (format!("SETSYS {}", "BACKUP(".repeat(17)), "16"),
        (format!("HRECALL /{}", "x/".repeat(9000)), "16"),
        (format!("HBACKDS ./data RECURSE EXCLUDE({})", patterns.join(",")), "1000"),
        ("SETSYS VERSIONS(101)".into(), "100"),
        ("GDG PAY.RUN LIMIT(1000)".into(), "999"),
    ] {
        let output = site.hsend(&command);
        assert!(
            output.code >= 8 && output.text.replace(',', "").contains(why),
            "{command:.40}: {:.300}",
            output.text
        );
    }
}

#[test]
fn what_is_too_deep_or_spans_too_many_tapes_fails_alone() {
    let site = Site::running_with("--tape-size 64KiB");
    site.write(format!("data/{}deep", "d/".repeat(501)), "text");
    site.write("data/large", noise(1, 17 << 20));
    site.hsend("HBACKDS ./data RECURSE").exits(8).says("500").says("1 DONE");
    site.hsend("HMIGRATE ./data/large ML2").exits(8).says("255 tapes");
    assert!(!site.is_marker("data/large"));
}
