//! The round trip on each kind of file system, and what sets each of them apart.

use crate::support::{Calendar, Output, Site, WINDOWS, files, noise, prose, set_xattr};

const OVERLAY: &str = "mkdir layers; mount -t tmpfs layers layers; mkdir layers/lower layers/upper layers/work
    mount -t overlay -o lowerdir=layers/lower,upperdir=layers/upper,workdir=layers/work overlay data";

/// A stopped site whose volume lies on such a file system, if the kernel has that.
fn on(kind: &str) -> Option<(Site, Output)> {
    let site = Site::empty();
    site.sh(&format!("modprobe {kind} 2>/dev/null || true"));
    let known = std::fs::read_to_string("/proc/filesystems").unwrap();
    assert!(known.contains("\ttmpfs\n"));
    known.contains(&format!("\t{kind}\n")).then_some(())?;
    let mount = match kind {
        "tmpfs" => "mount -t tmpfs data data".into(),
        "overlay" => OVERLAY.into(),
        _ => format!("truncate -s 320M image; mkfs.{kind} -q image; mount -o loop image data"),
    };
    site.sh(&format!("mkdir data; {mount}"));
    let output = site.arcd("init site --files DATA01=data").exits(0);
    Some((site, output))
}

fn trust(site: &Site) {
    site.edit("site/arcd.toml", "kind = \"files\"", "kind = \"files\"\ntrust_file_system = true");
}

#[test]
fn the_round_trip_is_exact_on_each_file_system() {
    for kind in ["ext4", "xfs", "btrfs", "tmpfs", "overlay"] {
        let Some((mut site, _)) = on(kind) else { continue };
        println!("{kind}");
        (kind == "overlay").then(|| trust(&site));
        site.start();
        site.write("data/tree/large", noise(1, 3 << 20));
        (0..20).for_each(|seed| site.write(format!("data/tree/small/{seed}"), prose(seed, 3000)));
        set_xattr(&site.path("data/tree/large"), "trusted.origin", b"scanner");
        site.sh("cd data/tree; truncate -s 5M sparse; echo end >>sparse; ln -s large link; chown 60001 small/1; chmod 4750 small/2");
        let before = files(site.snapshot("data/tree"));
        for command in ["HBACKDS", "HMIGRATE", "HRECALL"] {
            site.ok(&format!("{command} ./data/tree RECURSE")).lacks(" 0 DONE");
        }
        assert_eq!(files(site.snapshot("data/tree")), before);
        site.remove("data/tree");
        site.ok("HRECOVER ./data/tree RECURSE");
        assert_eq!(files(site.snapshot("data/tree")), before);
    }
}

#[test]
fn nothing_migrates_on_overlayfs_without_consent() {
    let Some((mut site, init)) = on("overlay") else { return };
    init.says("nothing on DATA01 will migrate");
    site.start();
    site.write("data/table", "old");
    site.hsend("HMIGRATE ./data/table").exits(8).says("overlayfs").says("trust_file_system");
    site.hsend("QUERY HEALTH").says("nothing on DATA01 migrates");
    site.ok("HBACKDS ./data/table");
}

#[test]
fn files_of_two_subvolumes_are_never_taken_for_one() {
    let Some((mut site, _)) = on("btrfs") else { return };
    site.sh("cd data; btrfs subvolume create a; echo same >a/table; ln a/table a/link; btrfs subvolume snapshot a b
        btrfs subvolume create c; echo other >c/table; ln c/table c/link");
    site.write("site/parmlib/sms.toml", "[storage_groups.ALL]\nvolumes = [\"DATA01\"]\n[copy_pools.DB]\nstorage_groups = [\"ALL\"]\n");
    site.start();
    site.ok("FRBACKUP COPYPOOL(DB)");
    site.ok("HBACKDS ./data RECURSE");
    for recovery in ["FRRECOV COPYPOOL(DB)", "HRECOVER ./data RECURSE"] {
        site.sh("rm data/[abc]/*");
        site.ok(recovery);
        site.sh("cat data/[abc]/table; stat -c %h data/[abc]/table")
            .says("same\nsame\nother\n2\n2\n2\n");
    }
}

#[test]
fn a_file_whose_reads_leave_no_trace_does_not_count_as_idle() {
    let ((mut site, _), calendar) = (on("ext4").unwrap(), Calendar::new());
    site.append("site/parmlib/ARCCMD00", WINDOWS);
    ["data/flagged", "data/unread"]
        .iter()
        .for_each(|name| calendar.write(&site, name, "text", -90));
    site.sh("chattr +A data/flagged");
    calendar.set(&site, 0, 0);
    site.start();
    calendar.night(&site, 0);
    assert!(site.is_marker("data/unread") && !site.is_marker("data/flagged"));
    site.ok("EXPLAIN ./data/flagged").says("chattr +A");
}
