//! The Debian package, and the unit in it.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::support::*;
use crate::support::{HSEND, set_xattr};

const DEPLOY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy");

#[test]
fn the_package_holds_programs_that_run_and_a_sound_unit() {
    let site = Site::empty();
    let built = Path::new(ARCD).parent().unwrap();
    let made = Output::of(site.command(format!("{DEPLOY}/build-deb")).arg(built)).exits(0);
    let package = made.text.lines().find(|line| line.starts_with('/')).unwrap();
    let run = |program: &str, arguments: &[&str]| {
        Output::of(site.command(program).args(arguments)).exits(0)
    };
    run("dpkg-deb", &["--field", package, "Depends"]).says("libc6");
    run("dpkg-deb", &["--extract", package, "root"]);
    run("root/usr/bin/arcd", &["demo", DEPLOY]);
    run(
        "zcat",
        &["root/usr/share/man/man1/arcd-init.1.gz", "root/usr/share/man/man7/arcd-commands.7.gz"],
    )
    .says("SETSYS");
    let complete = "source root/usr/share/bash-completion/completions/hsend; COMP_WORDS=(hsend HMIG); COMP_CWORD=1; _hsend hsend HMIG hsend; echo ${COMPREPLY[@]}";
    run("bash", &["-c", complete]).says("HMIGRATE");

    let unit = site.text("root/lib/systemd/system/arcd.service");
    site.write("arcd.service", unit.replace("=/usr/bin/arcd", &format!("={ARCD}")));
    site.write(
        "arcd.service.d/mounts.conf",
        site.read("root/usr/share/doc/arcd/examples/mounts.conf"),
    );
    assert_eq!(run("systemd-analyze", &["verify", "--man=no", "./arcd.service"]).text, "");
}

#[test]
fn the_units_capabilities_suffice_for_another_users_program() {
    let unit = std::fs::read_to_string(format!("{DEPLOY}/arcd.service")).unwrap();
    let allowed = unit
        .lines()
        .filter_map(|line| line.strip_prefix("CapabilityBoundingSet="))
        .flat_map(str::split_whitespace);
    let allowed: Vec<_> = allowed.map(|name| name.to_lowercase().replace("cap_", "+")).collect();
    let site = Site::stopped();
    site.write("data/private/program", "text");
    Output::of(site.command("mknod").args(["data/private/null", "c", "1", "3"])).exits(0);
    for (path, mode) in [("data/private/program", 0o6700), ("data/private", 0o700)] {
        std::os::unix::fs::chown(site.path(path), Some(4242), Some(4242)).unwrap();
        set_mode(&site.path(path), mode);
    }
    let (before, bounds) =
        (site.snapshot("data"), format!("--bounding-set=-all,{}", allowed.join(",")));
    let daemon = site
        .command("setpriv")
        .args([&bounds, "--no-new-privs", ARCD, "run", "site"])
        .spawn()
        .unwrap();
    eventually("it is ready", || site.hsend("QUERY STARTUP").code == 0);
    let outputs = [
        "HBACKDS ./data RECURSE",
        "HMIGRATE ./data RECURSE",
        "HRECALL ./data RECURSE",
        "HRECOVER ./data/private RECURSE NEWDIR(./out)",
        "STOP",
    ]
    .map(|command| site.hsend(command));
    Output::wait(daemon).exits(0);
    outputs.into_iter().for_each(|output| drop(output.exits(0)));
    assert_eq!(files(site.snapshot("data")), files(before));
    assert_eq!(site.path("out/program").metadata().unwrap().mode() & 0o7777, 0o6700);
}

/// Boots a throw-away overlay of this machine's own root, whose only job is the script `under-systemd`.
#[test]
fn the_package_backs_up_recovers_mounts_reloads_and_stops_under_systemd() {
    let site = Site::empty();
    site.sh(&format!("mkdir built check; cp {ARCD} {HSEND} built; cp $({DEPLOY}/build-deb built) check/arcd.deb
        cp {DEPLOY}/../tests/interop/{{under-systemd,busy.py}} check
        mkdir layers root; mount -t tmpfs layers layers; mkdir layers/upper layers/work
        mount -t overlay -o lowerdir=/,upperdir=layers/upper,workdir=layers/work overlay root
        rm -rf root/etc/systemd/system/*.wants root/etc/dpkg/dpkg.cfg.d root/usr/local/bin/{{arcd,hsend}}"));
    let unit = "[Unit]\nSuccessAction=exit-force\nFailureAction=exit-force\n[Service]\nType=oneshot\n\
        ExecStart=/check/under-systemd\nStandardOutput=file:/check/log\nTimeoutStartSec=300\n";
    site.write("root/etc/systemd/system/check.service", unit);
    let boot = "systemd-nspawn --boot --register=no --keep-unit --private-network --console=pipe -D root \
        --bind=$PWD/check:/check --bind=/dev/fuse --tmpfs=/srv --capability=CAP_MAC_ADMIN --system-call-filter=open_by_handle_at -- systemd.unit=check.service";
    site.sh(&format!("{boot} || true; cat check/log")).says("\nall is well");
}

#[test]
fn a_daemon_that_cannot_put_an_attribute_back_migrates_no_file_that_has_it() {
    let site = Site::stopped();
    site.write("data/report", "text");
    set_xattr(&site.path("data/report"), "security.NTACL", b"owner-only");
    site.sh("trap 'hsend STOP' EXIT; exec 3< <(setpriv --bounding-set=-sys_admin arcd run site 2>log); grep -q ARC0008I <&3
        hsend HMIGRATE ./data/report || cat log")
        .says("could not put back its attribute security.NTACL")
        .says("sees no trusted.* attribute");
}
