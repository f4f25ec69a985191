//! Mount points and file systems that are really full.

use std::path::PathBuf;
use std::process::Command;

use crate::support::*;

struct Tmpfs(PathBuf);

impl Tmpfs {
    fn mount(path: PathBuf, size: &str) -> Self {
        std::fs::create_dir_all(&path).unwrap();
        Output::of(
            Command::new("mount")
                .args(["-t", "tmpfs", "-o", &format!("size={size}"), "arcd-test"])
                .arg(&path),
        )
        .exits(0);
        Self(path)
    }
}

impl Drop for Tmpfs {
    fn drop(&mut self) {
        Output::of(Command::new("umount").arg("--lazy").arg(&self.0));
    }
}

#[test]
fn a_scan_crosses_no_mount_and_a_former_mount_point_is_offline() {
    let site = Site::running();
    site.write("data/sub/a", "a");
    site.ok("HBACKDS ./data RECURSE");
    site.remove("data/sub/a");
    let mount = Tmpfs::mount(site.path("data/sub"), "1m");
    site.write("data/sub/b", "b");
    site.hsend("HBACKDS ./data RECURSE").exits(4).says("another file system").says("0 DONE");
    site.ok("HBACKDS ./data RECURSE EXCLUDE(sub)");
    assert_eq!(site.column("unprotected", "tier", "REPORT UNPROTECTED"), ["MOUNT"]);
    site.ok("DEFINE DUMPCLASS(WEEK)");
    site.hsend("BACKVOL VOLUMES(DATA01) DUMP(DUMPCLASS(WEEK))").exits(4).says("NOT COVERED");
    site.hsend("HMIGRATE ./data/sub/b").exits(8).says("another file system");
    drop(mount);
    site.hsend("HBACKDS ./data RECURSE").exits(4).says("nothing mounted");
    assert_eq!(site.column("version", "deleted", "LIST BCDS"), ["null"]);
}

#[test]
fn a_full_file_system_fails_one_file_and_loses_nothing() {
    let mut site = Site::empty();
    let _mounts = [Tmpfs::mount(site.path("data"), "12m"), Tmpfs::mount(site.path("level1"), "8m")];
    site.arcd("init site --files DATA01=data --ml1 level1").exits(0).lacks("same file system");
    site.start();
    for (seed, name) in (0..).zip(["a", "b"]) {
        site.write(format!("data/{name}"), noise(seed, 5 << 20));
    }
    site.write("data/small", "small");
    let before = site.snapshot("data");
    site.hsend("HMIGRATE ./data RECURSE").exits(8).says("2 DONE").says("ML1001 is full");
    site.write("data/filler", noise(2, 6 << 20));
    site.hsend("HRECALL ./data RECURSE").exits(8).says("1 DONE").says("No space left on device");
    assert!(site.is_marker("data/a") && site.litter().is_empty());
    site.remove("data/filler");
    site.ok("HRECALL ./data RECURSE");
    assert_eq!(site.snapshot("data"), before);
}

#[test]
fn a_noatime_volume_is_managed_only_by_consent() {
    let (mut site, calendar) = (Site::empty(), Calendar::new());
    let _mount = Tmpfs::mount(site.path("data"), "1m,noatime");
    site.arcd("init site --files DATA01=data").exits(0);
    site.append("site/parmlib/ARCCMD00", WINDOWS);
    calendar.write(&site, "data/a", "alpha", -40);
    calendar.set(&site, 0, 0);
    site.start();
    calendar.night(&site, 0);
    assert!(!site.is_marker("data/a") && site.log().contains("allow_noatime"));
    site.edit("site/arcd.toml", "kind = \"files\"", "kind = \"files\"\nallow_noatime = true");
    site.restart();
    calendar.night(&site, 1);
    assert!(site.is_marker("data/a"));
}

#[test]
fn a_copy_pool_shares_blocks_where_it_can_and_required_fails_where_it_cannot() {
    let mut site = Site::empty();
    let make = "truncate -s 320M image; mkfs.xfs -q -m reflink=1 image; mkdir data; mount -o loop image data";
    Output::of(site.command("sh").args(["-ec", make])).exits(0);
    let _plain = Tmpfs::mount(site.path("plain"), "1m");
    site.arcd("init site --files DATA01=data --files PLAIN1=plain").exits(0);
    let pool = |name, volser| {
        format!(
            "[storage_groups.{name}]\nvolumes = [\"{volser}\"]\n[copy_pools.{name}]\nstorage_groups = [\"{name}\"]\nversions = 5\nfast_replication = \"REQUIRED\"\n"
        )
    };
    site.write("site/parmlib/sms.toml", pool("XFS", "DATA01") + &pool("TMP", "PLAIN1"));
    site.start();
    // Four copies of it would not fit.
    site.write("data/table", noise(1, 100 << 20));
    (0..4).for_each(|_| drop(site.ok("FRBACKUP COPYPOOL(XFS)").says("BY REFLINKS, IS CONSISTENT")));
    damage(&site.path("data/table"), 5000);
    site.ok("FRRECOV COPYPOOL(XFS) REPLACE FASTREPLICATION(REQUIRED)");
    assert!(site.read("data/table") == noise(1, 100 << 20));
    site.hsend("FRBACKUP COPYPOOL(TMP)").exits(8).says("REQUIRED");
}

#[test]
fn on_a_full_disk_list_delete_and_recall_to_another_volume_work() {
    let mut site = Site::empty();
    let _mount = Tmpfs::mount(site.path("disk"), "64m");
    std::os::unix::fs::symlink("disk/site", site.path("site")).unwrap();
    site.arcd("init disk/site --datasets SETS01=disk/sets --datasets SETS02=other").exits(0);
    site.start();
    ["A", "B"].iter().for_each(|name| site.write(format!("disk/sets/{name}"), noise(1, 100_000)));
    site.ok("HMIGRATE ./disk/sets RECURSE");
    eventually("the reserve is taken", || site.exists("site/cds/reserve"));
    assert!(std::fs::write(site.path("disk/filler"), vec![1; 64 << 20]).is_err());
    site.ok("LIST MCDS").says("DSN=A");
    site.ok("RECALL A VOLUME(SETS02)");
    site.ok("DELETE B");
    site.restart();
    assert!(site.read("other/A") == noise(1, 100_000) && !site.is_marker("disk/sets/B"));
}

#[test]
fn a_mapping_keeps_a_file_from_migrating_and_its_writes_are_backed_up() {
    let site = Site::running();
    site.write("data/a", "original");
    site.ok("HBACKDS ./data/a");
    let script = format!(
        "import mmap, subprocess, sys\nwith open('data/a', 'r+b') as file: mapping = mmap.mmap(file.fileno(), 0)\ncode = subprocess.call(['{HSEND}', 'HMIGRATE', './data/a'])\nmapping[0:1] = b'O'\nsys.exit(code)"
    );
    Output::of(site.command("python3").args(["-c", &script])).exits(8).says("has it open");
    site.ok("HBACKDS ./data RECURSE").says("1 DONE");
    site.ok("HMIGRATE ./data/a");
    site.ok("HRECALL ./data/a");
    assert_eq!(site.text("data/a"), "Original");
}

#[test]
fn a_site_whose_disk_is_kept_full_starts_again_and_recalls() {
    let mut site = Site::empty();
    let _disk = Tmpfs::mount(site.path("site"), "64m");
    site.arcd("init site --files DATA01=data").exits(0);
    site.start();
    let fill = |site: &Site| drop(site.sh("cat /dev/zero >>site/filler || true"));
    ["data/first", "data/second"].iter().for_each(|name| site.write(name, prose(1, 20_000)));
    site.ok("HMIGRATE ./data RECURSE");
    fill(&site);
    site.ok("HRECALL ./data/first");
    fill(&site);
    site.stop();
    fill(&site);
    site.start();
    site.ok("HRECALL ./data/second");
    assert_eq!(site.read("data/second"), prose(1, 20_000));
    site.remove("site/filler");
    site.restart();
    site.ok("AUDIT ALL");
}

#[test]
fn a_volume_lies_within_another_where_a_mount_begins() {
    let mut site = Site::empty();
    let mount = Tmpfs::mount(site.path("data/projects"), "1m");
    ["notes", "projects/plan"].iter().for_each(|name| site.write(format!("data/{name}"), name));
    site.arcd("init site --files DATA01=data --files DATA02=data/projects").exits(0);
    site.start();
    site.ok("HBACKDS ./data RECURSE EXCLUDE(projects)").says("1 DONE");
    site.ok("HBACKDS ./data RECURSE").says("1 DONE");
    site.ok("HMIGRATE ./data RECURSE").says("2 DONE");
    assert_eq!(site.column("migrated", "primary_volume", "LIST MCDS"), ["DATA01", "DATA02"]);
    site.ok("HRECOVER ./data RECURSE NEWDIR(./out)");
    assert_eq!(site.text("out/projects/plan"), "projects/plan");
    drop(mount);
    site.restart();
    site.hsend("BACKVOL VOLUMES(DATA01)").exits(4).says("DATA02 IS NOT COVERED");
}

#[test]
fn recovery_and_extraction_work_where_rename_takes_no_flags() {
    let site = Site::running();
    site.write("data/dir/a", "alpha");
    site.sh(
        "chown -R 60001:60001 data/dir; chmod 750 data/dir; mkdir under fuse; bindfs under fuse",
    );
    site.ok("HBACKDS ./data RECURSE");
    site.ok("HRECOVER ./data RECURSE NEWDIR(./fuse/out)");
    site.ok("HRECOVER ./data RECURSE NEWDIR(./fuse/out) REPLACE");
    site.sh("stat -c '%u %a' under/out/dir; cat under/out/dir/a").says("60001 750\nalpha");
    site.sh("arcd extract site/backup/*.arc --to fuse/rescued; grep -r alpha under/rescued");
}

#[test]
fn nothing_is_left_hidden_in_an_append_only_directory() {
    let mut site = Site::empty();
    site.sh("truncate -s 16M image; mkfs.ext4 -q image; mkdir data; mount -o loop image data");
    site.arcd("init site --files DATA01=data").exits(0);
    site.start();
    site.write("data/logs/a", "alpha");
    site.sh("chattr +a data/logs");
    site.ok("HBACKDS ./data/logs RECURSE");
    site.hsend("HMIGRATE ./data/logs/a").exits(8).says("append-only");
    site.hsend("HRECOVER ./data/logs/a REPLACE").exits(8).says("append-only");
    assert!(site.litter().is_empty());
}
