//! The Debian package, and the unit in it.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::support::*;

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
