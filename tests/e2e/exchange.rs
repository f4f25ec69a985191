//! Data sets as plain objects.

use crate::support::s3::{Reaction, S3};
use crate::support::*;

#[test]
fn records_and_attributes_survive_the_round_trip_through_any_cloud() {
    let s3 = S3::start();
    let site = s3.site(&[], "");
    site.write("lines", "one\nthree\n");
    site.ok("PUT PAY.DATA FILE(./lines) TEXT RECFM(VB) LRECL(40)");
    for cloud in ["S3", "LOCAL"] {
        site.ok("HMIGRATE PAY.DATA");
        site.ok(&format!("UPLOAD PAY.DATA CLOUD({cloud}) OBJECT(out/) FORMAT(RECORD)"));
        site.ok(&format!("DOWNLOAD BACK.{cloud} CLOUD({cloud}) OBJECT(out/PAY.DATA)"));
        site.ok(&format!("LISTCAT BACK.{cloud}")).says("RECFM=VB LRECL=40");
        assert_eq!(site.read(format!("sets/BACK.{cloud}")), site.read("sets/PAY.DATA"));

        site.hsend(&format!("UPLOAD PAY.DATA CLOUD({cloud}) OBJECT(out/) CONVERT"))
            .exits(8)
            .says("REPLACE");
        site.hsend(&format!("DOWNLOAD BACK.{cloud} CLOUD({cloud}) OBJECT(out/PAY.DATA)"))
            .exits(8)
            .says("REPLACE");
        site.ok(&format!("UPLOAD PAY.DATA CLOUD({cloud}) OBJECT(text) CONVERT"));
        site.ok(&format!("DOWNLOAD TEXT.{cloud} CLOUD({cloud}) OBJECT(text)"));
        assert_eq!(site.read(format!("sets/TEXT.{cloud}")), site.read("sets/PAY.DATA"));
        site.ok(&format!(
            "DOWNLOAD CARDS.{cloud} CLOUD({cloud}) OBJECT(text) CONVERT RECFM(FB) LRECL(80)"
        ));
        assert_eq!(site.read(format!("sets/CARDS.{cloud}")).len(), 160);
        assert_eq!(
            site.column("object", "object", &format!("LIST CLOUD({cloud}) PREFIX(ou)")),
            ["out/PAY.DATA"]
        );
        for name in ["../x", "a//b", "0123.arc", ".arcd-volume"] {
            site.hsend(&format!("UPLOAD PAY.DATA CLOUD({cloud}) OBJECT('{name}') REPLACE"))
                .exits(8);
        }
    }
    assert_eq!(
        std::fs::read(s3.bucket().join("site/out/PAY.DATA")).unwrap(),
        b"\0\0\0\x03\x96\x95\x85\0\0\0\x05\xa3\x88\x99\x85\x85"
    );
    assert_eq!(site.text("site/cloud/text"), "one\nthree\n");
}

#[test]
fn a_large_object_goes_in_parts_and_a_failed_transfer_changes_nothing() {
    let s3 = S3::start();
    let site = s3.site(&[], "");
    site.write("sets/BIG", noise(1, 17 << 20));
    site.write("sets/OLD", "old");
    s3.react(|request| {
        if request.contains("partNumber=2") { Reaction::Unavailable } else { Reaction::Serve }
    });
    site.hsend("UPLOAD BIG CLOUD(S3)").exits(8);
    assert!(!s3.has_unfinished_upload() && !s3.bucket().join("site/BIG").exists());
    s3.react(|_| Reaction::Serve);
    site.ok("UPLOAD BIG CLOUD(S3)");
    site.hsend("DOWNLOAD OLD CLOUD(S3) OBJECT(BIG) FORMAT(RECORD) REPLACE").exits(8);
    site.hsend("DOWNLOAD OLD CLOUD(S3) OBJECT(NONE) REPLACE").exits(8);
    assert_eq!(site.text("sets/OLD"), "old");
    site.ok("DOWNLOAD OLD CLOUD(S3) OBJECT(BIG) REPLACE");
    assert!(site.read("sets/OLD") == site.read("sets/BIG") && site.litter().is_empty());
}

#[test]
fn a_mount_that_cannot_be_made_stops_nothing_else() {
    let mut site = Site::stopped();
    site.write("taken/file", "");
    site.append("site/arcd.toml", "[mounts.DATA01]\nat = \"../taken\"\n");
    site.start();
    assert!(site.log().contains("IS NOT MOUNTED") && site.log().contains("apt install fuse3"));
    site.ok("STOP");
    site.wait_for_exit();
    site.edit("site/arcd.toml", "../taken", "..");
    site.arcd("run site").exits(8).says("would hide a volume");
}
