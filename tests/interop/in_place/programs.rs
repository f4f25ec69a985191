//! Real programs, while their files migrate and are recalled under them.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use super::{covered, migrate, migrated};
use crate::support::*;

/// Runs `step` in the volume again and again, while another thread migrates and recalls all of it. Before
/// every other step all is migrated for certain.
fn under_churn(prepare: &str, step: &str, check: &str) {
    let (site, is_done) = (covered(), AtomicBool::new(false));
    site.sh(&format!("cd data; {prepare}"));
    std::thread::scope(|threads| {
        let _end = SetOnDrop(&is_done);
        threads.spawn(|| {
            for command in ["HMIGRATE", "HMIGRATE", "HRECALL"]
                .iter()
                .cycle()
                .take_while(|_| !is_done.load(SeqCst))
            {
                site.hsend(&format!("{command} ./data RECURSE"));
            }
        });
        for round in 1..=6 {
            (round % 2 == 1).then(|| site.hsend("HMIGRATE ./data RECURSE"));
            site.sh(&format!("cd data; round={round}; {step}"));
        }
    });
    site.sh(&format!("cd data; {check}"));
    assert!(
        site.rows("recalls", "REPORT RECALLS").iter().any(|row| row["program"].is_string()),
        "no program recalled anything"
    );
}

#[test]
fn sqlite_in_wal_mode_loses_no_row() {
    under_churn(
        "sqlite3 db 'pragma journal_mode=wal; create table t(n)'",
        "add() { for _ in 1 2 3 4 5; do sqlite3 db '.timeout 60000' 'insert into t select value from generate_series(1, 100)'; done; }; add & add; wait $!",
        "test \"$(sqlite3 db 'pragma integrity_check; select count(*) from t' | xargs)\" = 'ok 6000'",
    );
}

#[test]
fn git_keeps_every_commit() {
    under_churn(
        "git init -q; git config user.name t; git config user.email t@example.invalid",
        "seq $round 900 >$round; echo $round >>log; git add .; git commit -qm $round; if [ $round = 4 ]; then git gc -q; fi; test -z \"$(git status --porcelain)\"",
        "git fsck --strict; test $(git rev-list --count HEAD) = 6; seq 6 | cmp - log",
    );
}

#[test]
fn a_compiler_builds_what_has_changed_and_no_more() {
    under_churn(
        "echo 'int n(void); int main(void) { return n(); }' >main.c; printf 'main: main.o n.o\\n' >Makefile; cc -c main.c",
        "echo \"int n(void) { return $round; }\" >n.c; make >../made; if grep main.c ../made; then exit 1; fi; ./main || test $? = $round",
        "make -q",
    );
}

#[test]
fn fio_verifies_what_it_has_written() {
    let fio = "for engine in psync mmap; do fio --name=$engine --ioengine=$engine --size=2m --bs=4k --rw=randwrite --verify=crc32c --verify_state_save=0 --minimal";
    under_churn(
        &format!("{fio}; done"),
        &format!("{fio} --verify_only; done; {fio}; done"),
        &format!("{fio} --verify_only; done"),
    );
}

#[test]
fn a_writer_through_a_mapping_loses_nothing_after_its_close() {
    under_churn(
        "head -c 8192 /dev/zero >counts",
        "python3 -c 'import mmap, os, subprocess
for _ in range(3):
    fd = os.open(\"counts\", os.O_RDWR)
    counts = mmap.mmap(fd, 0)
    os.close(fd)
    subprocess.run([\"hsend\", \"HMIGRATE\", \"./counts\"], check=False)
    counts[5000] += 1
    counts.close()'",
        "test $(od -An -tu1 -j5000 -N1 counts) = 18",
    );
}

#[test]
fn a_samba_share_shows_migrated_files_as_offline_and_reads_them() {
    let site = covered();
    site.write("data/old", prose(1, 300_000));
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let (data, state) = (site.path("data"), site.path("samba"));
    let directories = [
        "lock directory",
        "state directory",
        "cache directory",
        "private dir",
        "pid directory",
        "ncalrpc dir",
    ]
    .map(|key| format!("{key} = {}\n", state.display()));
    site.write("samba/smb.conf", format!(
        "[global]\ninterfaces = 127.0.0.1\nbind interfaces only = yes\nsmb ports = {port}\nmap to guest = bad user\nguest account = root\nload printers = no\ndisable spoolss = yes\n{}\
        [share]\npath = {}\nguest ok = yes\nread only = no\n", directories.concat(), data.display()));
    let mut server = site
        .command("setsid")
        .args(["smbd", "--foreground", "--no-process-group", "-s", "samba/smb.conf", "-l", "samba"])
        .stdin(std::process::Stdio::piped())
        .spawn()
        .unwrap();
    let client = |commands: &str| {
        Output::of(site.command("smbclient").args([
            "-s",
            "samba/smb.conf",
            "-N",
            "-p",
            &port.to_string(),
            "//127.0.0.1/share",
            "-c",
            commands,
        ]))
    };
    eventually("Samba listens", || client("ls").code == 0);
    site.write("upload", "from Windows");
    client("put upload new; setmode new +h").exits(0);
    let flags = || {
        Vec::from_iter(["new", "old"].map(|name| {
            client(&format!("ls {name}"))
                .text
                .lines()
                .find(|line| line.contains(name))
                .unwrap()
                .split_whitespace()
                .nth(1)
                .unwrap()
                .to_owned()
        }))
    };
    assert!(!flags().concat().contains('o'));
    migrate(&site, "./data RECURSE ML2");
    let offline = flags();
    assert!(
        offline.iter().all(|own| own.contains('o'))
            && offline[0].contains('H')
            && migrated(&site) == 2,
        "{offline:?}"
    );
    client("get old got; get new got2").exits(0);
    assert!(
        site.read("got") == prose(1, 300_000)
            && site.text("got2") == "from Windows"
            && !flags().concat().contains('o')
    );
    // It ends when its input does.
    drop(server.stdin.take());
    server.wait().unwrap();
}
