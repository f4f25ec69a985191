//! What comes back is what went in.

use std::ffi::OsStr;
use std::fs::{self, File, FileTimes};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, symlink};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use crate::support::*;

const ODD_NAMES: [&[u8]; 9] = [
    b"a b",
    b"it's \"x\"",
    b"line\nbreak",
    b"\xff\xfe",
    b"*",
    b"semi;colon",
    b"dash-",
    b"(paren",
    b"\x1b[31m",
];

fn awkward_tree(site: &Site) {
    for (seed, name) in (0..).zip(ODD_NAMES) {
        site.write(Path::new("data/odd").join(OsStr::from_bytes(name)), noise(seed, 100));
    }
    site.write("data/empty", "");
    site.write(format!("data/{}", "n".repeat(255)), "the longest name");
    for (seed, length) in (0..).zip([1, (1 << 20) - 1, 1 << 20, (1 << 20) + 1, 5 << 20]) {
        site.write(format!("data/sizes/{length}"), prose(seed, length));
    }
    let sparse = File::create(site.path("data/sparse")).unwrap();
    sparse.write_all_at(&noise(1, 5000), 1 << 20).unwrap();
    sparse.write_all_at(&noise(2, 70_000), 20 << 20).unwrap();
    sparse.set_len(40 << 20).unwrap();
    File::create(site.path("data/hole")).unwrap().set_len(8 << 20).unwrap();

    site.write("data/attributes", "x");
    let path = site.path("data/attributes");
    set_xattr(&path, "user.colour", b"\0blue\xff");
    set_xattr(&path, "user.long", &noise(1, 1000));
    set_xattr(&path, "system.posix_acl_access", &acl_for(4242, 4));
    let time = |seconds, nanos| UNIX_EPOCH + Duration::new(seconds, nanos);
    let times =
        FileTimes::new().set_accessed(time(1_000_000_000, 7)).set_modified(time(999, 123_456_789));
    File::open(&path).unwrap().set_times(times).unwrap();
    site.write("data/setuid", "y");
    set_mode(&site.path("data/setuid"), 0o6555);
    site.write("data/inheriting/plain", "made before the default ACL");
    set_xattr(&site.path("data/inheriting"), "system.posix_acl_default", &acl_for(4242, 7));
}

fn assert_holes(site: &Site, root: &str) {
    let blocks = |name: &str| site.path(root).join(name).metadata().unwrap().blocks();
    assert!(blocks("sparse") < 400, "{} blocks", blocks("sparse"));
    assert_eq!(blocks("hole"), 0);
}

#[test]
fn recall_restores_data_holes_and_attributes_under_every_codec() {
    let site = Site::running();
    awkward_tree(&site);
    let before = files(site.snapshot("data"));
    for (setting, codec) in [
        ("COMPACT(ALL)", "ZSTD"),
        ("ZCOMPRESS(ALL)", "DEFLATE"),
        ("COMPACT(NONE) ZCOMPRESS(NONE)", "NONE"),
    ] {
        site.ok(&format!("SETSYS {setting}"));
        site.ok("HMIGRATE ./data RECURSE");
        assert!(before.keys().all(|path| site.is_marker(Path::new("data").join(path))));
        assert_eq!(site.column("migrated", "compression", "LIST"), vec![codec; before.len()]);
        site.ok("HRECALL ./data RECURSE");
        assert_eq!(files(site.snapshot("data")), before);
        assert_holes(&site, "data");
    }
    assert_eq!(site.litter(), [] as [&Path; 0]);
}

#[test]
fn recovery_also_restores_links_directories_and_fifos() {
    let site = Site::running();
    awkward_tree(&site);
    symlink(OsStr::from_bytes(b"../nowhere\xff"), site.path("data/link")).unwrap();
    site.write("data/one/hard", prose(9, 3000));
    fs::hard_link(site.path("data/one/hard"), site.path("data/second-name")).unwrap();
    fs::create_dir_all(site.path("data/vacant/deeper")).unwrap();
    set_mode(&site.path("data/vacant"), 0o2750);
    rustix::fs::mkfifoat(rustix::fs::CWD, site.path("data/fifo"), rustix::fs::Mode::RWXU).unwrap();
    let before = site.snapshot("data");
    site.ok("HBACKDS ./data RECURSE");

    site.ok("HRECOVER ./data RECURSE NEWDIR(./elsewhere/out)");
    assert_eq!(site.snapshot("elsewhere/out"), before);
    assert_holes(&site, "elsewhere/out");

    for entry in fs::read_dir(site.path("data")).unwrap().map(|entry| entry.unwrap().path()) {
        if !entry.ends_with(".arcd-volume") {
            fs::remove_file(&entry).or_else(|_| fs::remove_dir_all(&entry)).unwrap();
        }
    }
    site.ok("HRECOVER ./data RECURSE");
    assert_eq!(site.snapshot("data"), before);
}

#[test]
fn neither_backup_nor_a_round_trip_moves_the_access_time() {
    let site = Site::running();
    site.write("data/old", "text");
    age(&site.path("data/old"), 100);
    let accessed = || site.path("data/old").metadata().unwrap().accessed().unwrap();
    let before = accessed();
    for command in ["HBACKDS ./data/old", "HMIGRATE ./data/old"] {
        assert_eq!(accessed(), before);
        site.ok(command);
    }
    site.ok("HRECALL ./data/old");
    assert_eq!(accessed(), before);
}

#[test]
fn any_name_works_as_an_argument_and_as_it_is_printed() {
    let site = Site::running();
    for name in ODD_NAMES {
        let path = Path::new("./data").join(OsStr::from_bytes(name));
        site.write(&path, name);
        let migrated =
            Output::of(site.command(HSEND).arg("HMIGRATE").arg(&path)).exits(0).lacks("\x1b");
        assert!(site.is_marker(&path));
        let printed = migrated
            .text
            .strip_prefix("ARC1000I ")
            .unwrap()
            .strip_suffix(" MIGRATE PROCESSING ENDED\n");
        site.script(&format!("HRECALL {}\n", printed.unwrap())).exits(0);
        assert_eq!(site.read(&path), name);
    }
}

#[test]
fn a_partitioned_data_set_moves_as_a_unit() {
    let site = Site::running();
    site.write("sets/PAY.LIB/ALPHA", prose(1, 2 << 20));
    site.write("sets/PAY.LIB/BETA", "");
    site.write("sets/PAY.LIB/GAMMA", "g");
    let before = site.snapshot("sets");
    site.ok("HBACKDS PAY.LIB");
    site.ok("HMIGRATE PAY.LIB");
    assert!(site.is_marker("sets/PAY.LIB"));
    site.ok("HLIST DSN(PAY.LIB)").says("DSO=PO");
    site.ok("HRECALL PAY.LIB");
    assert_eq!(site.snapshot("sets"), before);

    site.hsend("HMIGRATE ./sets/PAY.LIB/ALPHA").exits(8).says("moves as a unit");
    site.ok("HBACKDS PAY.LIB CHANGEDONLY").says("ARC1334I");
    site.write("sets/PAY.LIB/GAMMA", "changed");
    site.write("sets/PAY.LIB/DELTA", "new");
    site.ok("HBACKDS PAY.LIB CHANGEDONLY").says("ARC1000I");
    site.ok("HRECOVER PAY.LIB GENERATION(1) REPLACE");
    assert_eq!(site.snapshot("sets"), before);
}
