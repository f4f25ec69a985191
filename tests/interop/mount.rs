//! The mounts, with the programs that people run on them.

use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, chown, lchown};
use std::os::unix::process::CommandExt;
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};

use crate::support::*;

const MOUNTS: &str = "[mounts.DATA01]\nat = \"../view\"\n[mounts.CATALOG]\nat = \"../catalog\"\n";
const ALICE: u32 = 60_001;
const BOB: u32 = 60_002;

fn mounted() -> Site {
    let mut site = Site::stopped();
    site.append("site/arcd.toml", MOUNTS);
    site.start();
    assert!(!site.log().contains("NOT MOUNTED"), "{}", site.log());
    site
}

fn sh_as(uid: u32, site: &Site, script: &str) -> Output {
    Output::of(
        site.command("bash")
            .args(["-euo", "pipefail", "-c", script])
            .env("HOME", site.path(""))
            .uid(uid)
            .gid(uid),
    )
}

#[track_caller]
fn sh(site: &Site, script: &str) -> Output {
    sh_as(0, site, script).exits(0)
}

/// The kernel tells the daemon of a close only after it has returned.
fn migrate(site: &Site, what: &str) {
    eventually("all is closed", || site.hsend(&format!("HMIGRATE {what}")).code < 8);
}

fn tier(site: &Site, path: &str) -> String {
    let mut value = [0; 16];
    let length = rustix::fs::getxattr(site.path(path), "user.arcd.tier", &mut value).unwrap();
    String::from_utf8_lossy(&value[..length]).into()
}

#[test]
fn a_migrated_file_looks_like_itself_and_looking_recalls_nothing() {
    let site = mounted();
    site.write("data/dir/a", prose(1, 70_000));
    site.write("sets/MY.LIB/ONE", "member");
    set_mode(&site.path("data/dir/a"), 0o640);
    set_xattr(&site.path("data/dir/a"), "user.note", b"kept");
    let look = "find view/dir/ catalog/ -type f -printf '%p %s %m %U %T@\\n'; ls -l view/dir | tail -n 1; stat -c '%F %s' view/dir/a";
    let before = sh(&site, look).says("catalog/MY.LIB/ONE 6").text;
    site.ok("HMIGRATE ./view/dir/a ML2");
    site.ok("HMIGRATE ./catalog/MY.LIB");
    assert_eq!(sh(&site, look).text, before);
    sh(&site, "ls -a view catalog").lacks(".arcd");
    let mut note = [0; 4];
    rustix::fs::getxattr(site.path("view/dir/a"), "user.note", &mut note).unwrap();
    assert_eq!(
        (&note, tier(&site, "view/dir/a"), tier(&site, "catalog/MY.LIB/ONE")),
        (b"kept", "ML2".into(), "ML1".into())
    );
    assert!(site.is_marker("data/dir/a") && site.is_marker("sets/MY.LIB"));

    assert!(
        site.read("view/dir/a") == prose(1, 70_000) && site.text("catalog/MY.LIB/ONE") == "member"
    );
    assert_eq!((sh(&site, look).text, tier(&site, "view/dir/a")), (before, "PRIMARY".into()));
}

#[test]
fn everyday_programs_get_the_right_bytes() {
    let site = mounted();
    site.write("original/tree/text", prose(1, 3 << 20));
    site.write("original/tree/noise", noise(2, 100_000));
    sh(&site, "truncate -s 9M original/tree/holes; echo needle >> original/tree/holes; cp -a original/tree /bin/echo view/
        git init -q view/repo; cp original/tree/* view/repo; cd view/repo; git add .; git -c user.name=t -c user.email=t@example.invalid commit -qm one
        sqlite3 ../db 'pragma journal_mode=wal; create table t(n); insert into t select value from generate_series(1, 5000)'");
    for script in [
        "cat view/tree/text | cmp - original/tree/text",
        "cp -a view/tree copy; diff -r copy original/tree",
        "mkdir untarred; tar -C view -cSf - tree | tar -C untarred -xf -; diff -r untarred original",
        "rsync -aSX view/tree/ synced; diff -r synced original/tree",
        "test $(grep -rl needle view/tree) = view/tree/holes",
        "python3 -c 'import mmap, sys; f = open(\"view/tree/noise\", \"r+b\"); sys.stdout.buffer.write(mmap.mmap(f.fileno(), 0))' | cmp - original/tree/noise",
        "test $(view/echo ran) = ran",
        "cd view/repo; git fsck; test -z \"$(git status --porcelain)\"; git gc -q; git show HEAD:text | cmp - ../../original/tree/text",
        "test $(sqlite3 view/db 'insert into t values(0); select sum(n) from t') = 12502500; test $(sqlite3 view/db 'pragma integrity_check') = ok",
        "echo more >> view/tree/holes; test $(tail -n 1 data/tree/holes) = more; test $(stat -c %b data/tree/holes) -lt 100",
    ] {
        migrate(&site, "./data RECURSE");
        assert!(site.is_marker("data/tree/text") && site.is_marker("data/db"));
        sh(&site, script);
    }
    assert!(site.litter().is_empty());
}

#[test]
fn renaming_changing_emptying_and_removing_need_no_recall() {
    let site = mounted();
    for name in ["moved", "emptied", "removed", "replaced", "twice"] {
        site.write(format!("data/{name}"), name);
    }
    site.ok("HBACKDS ./data RECURSE");
    site.ok("HMIGRATE ./data RECURSE");
    site.copy_marker("data/twice", "data/again");
    site.ok("HOLD RECALL");
    sh(&site, "cd view; mkdir sub; mv moved sub/new; chown 60001 sub/new; chmod 600 sub/new; touch -h -d @1000000000 sub/new
        echo short > emptied; rm removed twice; echo other > draft; mv draft replaced");
    assert_eq!(
        (site.text("data/emptied"), site.text("data/replaced")),
        ("short\n".into(), "other\n".into())
    );
    site.ok("HBACKDS ./data/sub RECURSE").says("1 DONE");
    site.ok("HBACKDS ./data/sub RECURSE").says("0 DONE");
    eventually("only the copies with a marker are left", || {
        site.column("migrated", "name", "LIST")
            .iter()
            .map(|name| name.rsplit('/').next().unwrap())
            .eq(["again", "new"])
    });
    site.ok("RELEASE RECALL");
    assert_eq!(
        (site.text("view/sub/new"), site.text("view/again")),
        ("moved".into(), "twice".into())
    );
    site.ok("HRECOVER ./view/sub/new NEWNAME(./view/copy)");
    for path in ["data/sub/new", "data/copy"] {
        let file = site.path(path).metadata().unwrap();
        assert_eq!((file.mode() & 0o777, file.uid(), file.mtime()), (0o600, ALICE, 1_000_000_000));
    }
}

#[test]
fn openers_share_a_recall_and_can_be_interrupted() {
    let mut site = mounted();
    site.write("data/slow", "from tape");
    site.write("data/near", "resident");
    site.ok("HMIGRATE ./data/slow ML2");
    site.edit("site/arcd.toml", "drives = 4", "drives = 4\nmount_delay_ms = 3000");
    site.restart();
    let cat = |_| site.command("cat").arg("view/slow").stdout(Stdio::piped()).spawn().unwrap();
    let mut readers: Vec<_> = (0..20).map(cat).collect();
    eventually("the recall runs", || site.rows("request", "QUERY REQUEST").len() == 1);
    assert_eq!(site.text("view/near"), "resident");
    for signal in [Signal::TERM, Signal::KILL] {
        let reader = readers.pop().unwrap();
        kill_process(Pid::from_child(&reader), signal).unwrap();
        assert!(Output::wait(reader).text.is_empty() && site.is_marker("data/slow"));
    }
    assert!(readers.into_iter().all(|reader| Output::wait(reader).text == "from tape"));
    assert_eq!(site.log().matches("RECALL PROCESSING ENDED").count(), 1);
}

#[test]
#[ignore = "slow"]
fn an_opener_too_many_is_refused_at_once() {
    let mut site = mounted();
    site.write("data/slow", "from tape");
    site.ok("HMIGRATE ./data/slow ML2");
    site.edit("site/arcd.toml", "drives = 4", "drives = 4\nmount_delay_ms = 30000");
    site.restart();
    let open = |_| {
        let path = site.path("view/slow");
        std::thread::spawn(|| File::open(path).err()?.raw_os_error())
    };
    let openers: Vec<_> = (0..4100).map(open).collect();
    eventually("four have ended", || openers.iter().filter(|one| one.is_finished()).count() >= 4);
    assert!(site.is_marker("data/slow"));
    let errors: Vec<_> = openers.into_iter().filter_map(|one| one.join().unwrap()).collect();
    assert_eq!(errors, [5; 4]);
}

#[test]
fn a_failed_recall_is_an_error_and_an_open_file_stays() {
    let mut site = mounted();
    site.write("data/bad", noise(1, 5000));
    site.write("data/open", "in use");
    let open = File::open(site.path("view/open")).unwrap();
    site.hsend("HMIGRATE ./data RECURSE").exits(8).says("ARC1219I").says("1 DONE");
    damage(&site.containers("ml1")[0], 2000);
    assert_eq!(fs::read(site.path("view/bad")).unwrap_err().raw_os_error(), Some(5));
    assert!(site.log().contains("cannot be opened: ARC1116I COPY IS DAMAGED"));

    site.kill();
    assert!(fs::read(site.path("view/bad")).is_err());
    site.start();
    assert_eq!(site.text("view/open"), "in use");
    site.stop();
    assert_eq!(fs::read_dir(site.path("view")).unwrap().count(), 0);
    drop(open);
}

#[test]
fn a_new_file_in_the_catalog_is_allocated_through_the_routines() {
    let site = mounted();
    site.write(
        "site/parmlib/sms.toml",
        "[data_classes.CARDS]\nlrecl = 80\n[data_classes.HELD]\nretention_days = 30\n",
    );
    site.write("site/parmlib/ACSDC", "PROC DATACLAS\nIF &LLQ = 'JCL' THEN SET &DATACLAS = 'CARDS'\nIF &LLQ = 'LAW' THEN SET &DATACLAS = 'HELD'\nIF &HLQ = 'NO' THEN EXIT CODE(1)\nEND\n");
    site.ok("SETSMS");
    sh(
        &site,
        "cd catalog; printf '%80s' x > MY.JCL; mkdir MY.LIB; echo y > MY.LIB/ONE; mv MY.JCL NEW.JCL; echo z > MY.LAW",
    );
    site.ok("LISTCAT NEW.JCL").says("LRECL=80").says("SIZE=80").says("DATACLAS=CARDS");
    site.ok("LISTCAT MY.LIB").says("DSORG=PO");
    migrate(&site, "MY.LIB");
    for refused in
        ["touch catalog/NO.WAY", "touch catalog/lower", "rm catalog/MY.LAW", "rmdir catalog/MY.LIB"]
    {
        sh_as(0, &site, refused).exits(1);
    }
    assert_eq!(sh(&site, "rm -r catalog/MY.LIB; ls catalog").text, "MY.LAW\nNEW.JCL\n");
}

#[test]
fn a_user_has_the_rights_that_the_volume_gives_and_no_more() {
    let site = mounted();
    for home in ["data/alice", "data/bob"] {
        fs::create_dir(site.path(home)).unwrap();
    }
    chown(site.path("data/alice"), Some(ALICE), Some(ALICE)).unwrap();
    chown(site.path("data/bob"), Some(BOB), Some(BOB)).unwrap();
    set_mode(&site.path("sets"), 0o1777);
    sh_as(ALICE, &site, "umask 077; echo secret > catalog/ALICE.DATA; cd view/alice; mkdir closed; echo secret > own; umask 0
        echo secret > closed/file; echo drop > box; chmod 622 box; cp /bin/echo run; chmod 711 run; mkfifo -m 600 pipe; echo x > suid; chmod 4777 suid").exits(0);
    assert_eq!(
        site.path("data/alice/closed/file")
            .metadata()
            .map(|file| (file.uid(), file.mode() & 0o777))
            .unwrap(),
        (ALICE, 0o666)
    );
    for state in ["resident", "migrated"] {
        for script in [
            "cat view/alice/own",
            "cat view/alice/closed/file",
            "ls view/alice/closed",
            "stat view/alice/closed/file",
            "cat catalog/ALICE.DATA",
            "echo x > view/alice/own",
            "rm -f view/alice/own",
            "mv view/alice/own view/bob/",
            "chmod 644 view/alice/own",
            "chown 60002 view/alice/own",
            "ln view/alice/own view/bob/hard",
            "touch -h view/alice/own",
            "test -r view/alice/own",
            "touch view/alice/new",
            "cat view/alice/run",
            "exec 3<> view/alice/pipe",
            "ln -sfn ../alice/closed view/bob/way; cat view/bob/way/file",
            "cat view/bob/../alice/own",
            "rm -f catalog/ALICE.DATA",
            "mv catalog/ALICE.DATA catalog/BOB.DATA",
            "ls catalog | grep ALICE",
            "touch view/bob/.arcd-volume",
        ] {
            let output = sh_as(BOB, &site, script).lacks("secret");
            assert_ne!(output.code, 0, "{state}: {script}");
        }
        assert_eq!(site.is_marker("data/alice/own"), state == "migrated");
        sh_as(BOB, &site, "echo more >> view/alice/box; view/alice/run it; echo y >> view/alice/suid; test ! -u data/alice/suid").exits(0);
        migrate(&site, "./data/alice RECURSE");
        migrate(&site, "ALICE.DATA");
    }
    site.copy_marker("data/alice/own", "data/bob/forged");
    lchown(site.path("data/bob/forged"), Some(BOB), Some(BOB)).unwrap();
    sh_as(BOB, &site, "cat view/bob/forged").exits(1);
    sh_as(BOB, &site, "test -L view/bob/forged; rm view/bob/forged").exits(0);
    sh_as(ALICE, &site, "cat view/alice/own view/alice/box")
        .exits(0)
        .says("secret\ndrop\nmore\nmore");
}

#[test]
fn a_file_stays_itself_when_it_loses_its_name() {
    let site = mounted();
    site.write("sets/P.LIB/M", "old");
    migrate(&site, "P.LIB");
    let script = format!(
        "cd catalog/P.LIB; {HSEND} RENAME P.LIB P.OLD; mkdir ../P.LIB; echo new > ../P.LIB/M; ! cat M | grep new; rm -f M || :"
    );
    sh(&site, &script);
    assert_eq!(site.text("sets/P.LIB/M"), "new\n");
    sh(&site, "echo kept > view/f; exec 3< view/f; rm view/f; cat /dev/fd/3").says("kept");
}

#[test]
fn a_listing_goes_to_what_a_path_in_a_mount_stands_for() {
    let site = mounted();
    site.ok("ALLOCATE MY.CARDS RECFM(FB) LRECL(200)");
    site.write("data/log", "first\n");
    migrate(&site, "./data/log");
    for path in ["./catalog/MY.CARDS", "./sets/MY.CARDS", "./view/log"] {
        site.ok(&format!("LIST PRIMARYVOLUME(DATA01) OUTDATASET({path})"));
    }
    assert_eq!(site.ok("GET MY.CARDS TEXT").text.matches("VOLSER=DATA01").count(), 2);
    assert!(site.text("data/log").starts_with("first\nVOLSER=DATA01"));
}

#[test]
fn an_append_that_passes_through_the_daemon_overwrites_no_other_writers() {
    // The kernel gives no direct access to a file system that is stacked two deep.
    let mut site = Site::empty();
    sh(
        &site,
        "mkdir one two lower upper work data; mount -t overlay -o lowerdir=one:two none lower
        mount -t overlay -o lowerdir=lower,upperdir=upper,workdir=work none data",
    );
    site.arcd("init site --files DATA01=data --datasets SETS01=sets").exits(0);
    site.append("site/arcd.toml", MOUNTS);
    site.start();
    sh(&site, "exec 3>>view/log; echo one >&3; echo two >>data/log; echo six >&3");
    assert_eq!([site.text("data/log"), site.text("view/log")], ["one\ntwo\nsix\n"; 2]);
}

#[test]
fn a_shell_never_reaches_the_directory_that_has_taken_its_own_ones_name() {
    let site = mounted();
    site.write("data/current/notes", "old");
    let script =
        "cd view/current; mv $HOME/data/current $HOME/data/previous; mkdir $HOME/data/current
        echo new >$HOME/data/current/notes; echo edited >notes || true; echo added >other || true";
    sh(&site, script);
    assert!(site.text("data/current/notes") == "new\n" && !site.exists("data/current/other"));
}

#[test]
fn a_mount_gives_the_volumes_own_errors_and_takes_what_get_writes() {
    let site = mounted();
    sh(&site, &format!("! touch view/{}", "n".repeat(256))).says("File name too long");
    site.sh("echo data | hsend PUT PAY; hsend GET PAY 'FILE(./view/got)'");
    assert_eq!(site.text("data/got"), "data\n");
}

#[test]
fn a_generation_pushes_out_the_last_only_once_it_is_closed() {
    let site = mounted();
    site.sh("hsend GDG PAY 'LIMIT(1)' SCRATCH; echo first | hsend PUT 'PAY(+1)'");
    site.sh("{ echo second >&3; hsend GET 'PAY(-1)'; } 3>catalog/PAY.G0002V00").says("first");
    eventually("the first is scratched", || !site.exists("sets/PAY.G0001V00"));
}

#[test]
fn a_rule_may_be_written_with_the_path_of_a_mount() {
    let site = mounted();
    ["data/keep/a", "sets/KEEP.IT"].iter().for_each(|name| site.write(name, name));
    let rule =
        |path| format!("[[paths]]\npattern = {:?}\nmanagement_class = \"KEEP\"\n", site.path(path));
    site.write(
        "site/parmlib/sms.toml",
        format!("[management_classes.KEEP]\n{}{}", rule("view/keep"), rule("catalog/KEEP.*")),
    );
    site.ok("SETSMS");
    assert_eq!(
        site.column("explanation", "management_class", "EXPLAIN ./data/keep/a KEEP.IT"),
        ["KEEP"; 2]
    );
}

#[test]
fn a_file_that_another_program_has_leased_is_read_once_that_yields() {
    let site = mounted();
    site.write("data/a", "alpha");
    let holder = "import fcntl, os, signal, subprocess, sys, time
file = os.open('data/a', os.O_RDONLY)
signal.signal(signal.SIGIO, lambda *_: (time.sleep(0.3), os.close(file)))
fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_WRLCK)
sys.exit(subprocess.call(sys.argv[1:]))";
    site.write("holder.py", holder);
    site.sh("python3 holder.py hsend HBACKDS ./data/a; python3 holder.py cat view/a").says("alpha");
}

#[test]
fn a_program_keeps_its_groups_whatever_its_name() {
    let site = mounted();
    site.write("data/a", "alpha");
    site.sh("chgrp 60009 data/a; chmod 640 data/a; cp /bin/cat резервирование
        setpriv --reuid=60001 --regid=60001 --groups=60009 ./резервирование view/a")
        .says("alpha");
}
