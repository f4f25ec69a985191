//! Clients that are not arcd's own, and what two remote users can do with each other's data.

use std::os::unix::fs::{MetadataExt, symlink};

use crate::support::*;

#[test]
fn the_python_example_runs_the_cycle() {
    let site = Site::listening();
    site.write("data/a", "text");
    let (root, token) = (env!("CARGO_MANIFEST_DIR"), site.own_login().1);
    let generate = [
        "-m",
        "grpc_tools.protoc",
        &format!("-I{root}/proto"),
        "--python_out=.",
        "--grpc_python_out=.",
        "arcd/v1/arcd.proto",
    ];
    Output::of(site.command("python3").args(generate)).exits(0);
    let mut example = site.command("python3");
    example
        .arg(format!("{root}/examples/client.py"))
        .args([&site.address("grpc"), "site/tls/ca.pem"])
        .arg(site.path("data/a"));
    Output::of(
        example.env("ARCD_TOKEN", token).env("PYTHONPATH", ".").env("no_proxy", "127.0.0.1"),
    )
    .exits(0)
    .says("4 bytes on ML1")
    .says("RECALL PROCESSING ENDED");
    assert_eq!(site.text("data/a"), "text");
}

fn zowe(site: &Site, Login(user, token): &Login, arguments: &[&str]) -> Output {
    let (mut command, address) = (site.command("zowe"), site.address("rest"));
    let port = address.rsplit(':').next().unwrap();
    command.args(arguments).args([
        "--host",
        "127.0.0.1",
        "--port",
        port,
        "--user",
        user,
        "--password",
        token,
    ]);
    Output::of(
        command
            .env("ZOWE_CLI_HOME", site.path("zowe"))
            .env("NODE_EXTRA_CA_CERTS", site.path("site/tls/ca.pem"))
            .env("NO_PROXY", "127.0.0.1"),
    )
}

#[test]
fn zowe_creates_copies_converts_and_gives_commands() {
    let site = Site::listening();
    let (login, other) = (site.own_login(), site.login(1234));
    let run = |arguments: &str| zowe(&site, &login, &arguments.split(' ').collect::<Vec<_>>());
    run("files create pds PAY.LIB --data-set-type LIBRARY --record-format VBA --record-length 137 --block-size 1374").exits(0);
    run("files create ds PAY.TWIN --like PAY.LIB").exits(0);
    site.ok("LISTCAT PAY.TWIN").says("DSORG=PO").says("RECFM=VBA LRECL=137 BLKSIZE=1374");
    site.write("one.txt", "ä\n");
    run("files upload ftds one.txt PAY.LIB(ONE) --encoding IBM-273").exits(0);
    assert_eq!(site.read("sets/PAY.LIB/ONE"), b"\0\x05\0\0\xC0");
    run("files copy ds PAY.LIB(ONE) PAY.TWIN(TWO)").exits(0);
    assert_eq!(site.read("sets/PAY.TWIN/TWO"), site.read("sets/PAY.LIB/ONE"));
    set_xattr(&site.path("sets/PAY.LIB/ONE"), "user.arcd.directory", b"\x01\x02\0\x30\x01\x26\x03\x2F\x01\x26\x03\x3F\x14\x15\0\x03\0\x02\0\x01\xD7\xC1\xE8\x40\x40\x40\x40\x40\x40\x40");
    run("files list am PAY.LIB -a").exits(0).says("2026/02/01");
    zowe(
        &site,
        &login,
        &["files", "invoke", "ams-statements", "DEFINE GDG (NAME(PAY.RUN) LIMIT(2))"],
    )
    .exits(0);
    run("files list ds PAY.RUN -a").exits(0).says("??????");
    zowe(&site, &login, &["console", "issue", "command", "F HSM,QUERY ACTIVE"])
        .exits(0)
        .says("ARC0101I");
    zowe(&site, &other, &["console", "issue", "command", "F HSM,HOLD ALL"]).lacks("COMPLETED");
    site.ok("HMIGRATE PAY.LIB");
}

#[test]
fn zowe_works_on_unix_files_with_the_callers_rights() {
    let site = Site::listening();
    let (login, other, top) =
        (site.own_login(), site.login(1234), site.path("data/top").display().to_string());
    let run = |login, arguments: &str| {
        zowe(&site, login, &arguments.replace("TOP", &top).split(' ').collect::<Vec<_>>())
    };
    site.write("blob", noise(1, 100_000));
    run(&login, "files create uss-directory TOP --mode rwx------").exits(0);
    run(&login, "files upload ftu blob TOP/blob --binary").exits(0);
    site.ok("HMIGRATE ./data/top/blob");
    run(&login, "files list uss TOP").exits(0).says("blob").says("100000");
    run(&other, "files download uf TOP/blob --binary -f stolen").exits(1);
    run(&login, "files download uf TOP/blob --binary -f back").exits(0);
    assert!(site.read("back") == site.read("blob"));
    run(&login, "files list uss /etc").exits(1);
    run(&login, "files delete uss TOP -f -r").exits(0);
    assert!(!site.exists("data/top"));
}

#[test]
fn the_zowe_cli_works_unmodified() {
    let site = Site::listening();
    let login = site.own_login();
    let zowe = |arguments: &str| zowe(&site, &login, &arguments.split(' ').collect::<Vec<_>>());
    site.write("job.jcl", "//JOB1 JOB\n//* [é]\n");
    site.write("blob", noise(1, 80 * 2000));
    zowe("zosmf check status").exits(0);
    site.sh("seq 40000 | hsend PUT DAMAGED TEXT 'RECFM(VB)' 'LRECL(100)'; printf '\\377\\377\\377\\377' >>sets/DAMAGED");
    zowe("files download ds DAMAGED -f damaged").exits(1);
    site.ok("SCRATCH DAMAGED");
    zowe("files create pds PAY.LIB").exits(0);
    zowe("files create ps PAY.DATA").exits(0);
    zowe("files upload file-to-data-set blob PAY.DATA --binary").exits(0);
    zowe("files migrate ds PAY.LIB").exits(0);
    zowe("files migrate ds PAY.DATA").exits(0);
    site.wait_until_idle();
    zowe("files list ds PAY -a").exits(0).says("MIGRAT");
    zowe("files upload file-to-data-set job.jcl PAY.LIB").exits(0);
    zowe("files list all-members PAY.LIB").exits(0).says("JOB");
    zowe("files download ds PAY.LIB(JOB) -f job.out").exits(0);
    zowe("files recall ds PAY.DATA --wait").exits(0);
    assert!(!site.is_marker("sets/PAY.DATA"));
    zowe("files download ds PAY.DATA --binary -f blob.out").exits(0);
    assert!(
        site.text("job.out") == site.text("job.jcl") && site.read("blob.out") == site.read("blob")
    );
    zowe("files migrate ds PAY.DATA --wait").exits(0);
    zowe("files delete mds PAY.DATA --wait").exits(0);
    zowe("files delete ds PAY.LIB(JOB) -f").exits(0);
    zowe("files delete ds PAY.LIB -f").exits(0);
    zowe("files delete ds PAY.LIB -f").exits(1).says("Data set not cataloged");
    assert!(site.rows("data_set", "LISTCAT").is_empty());
}

#[test]
fn neither_listener_gives_a_user_anothers_data() {
    let site = Site::listening();
    set_mode(&site.path("sets"), 0o1777);
    let (alice, bob) = (site.login(60_001), site.login(60_002));
    site.rest(&alice, "POST ds/ALICE.DATA", "{}").exits(201);
    site.rest(&alice, "PUT ds/ALICE.DATA", "secret").exits(204);
    // Users without an account share a group.
    set_mode(&site.path("sets/ALICE.DATA"), 0o600);
    assert_eq!(site.path("sets/ALICE.DATA").metadata().unwrap().uid(), 60_001);
    site.ok("HBACKDS ALICE.DATA");
    site.rest(&bob, "POST ds/BOB.OWN", "{}").exits(201);
    site.ok("HBACKDS BOB.OWN");
    let plant = |name: &str, target: std::path::PathBuf| {
        symlink(target, site.path(name)).unwrap();
        std::os::unix::fs::lchown(site.path(name), Some(60_002), Some(60_002)).unwrap();
    };
    plant("sets/BOB.LINK", site.path("sets/ALICE.DATA"));
    for state in ["resident", "migrated"] {
        let json = "\nContent-Type: application/json";
        for (request, body) in [
            ("GET ds/ALICE.DATA".into(), ""),
            ("PUT ds/ALICE.DATA".into(), "mine"),
            ("DELETE ds/ALICE.DATA".into(), ""),
            ("GET ds/BOB.LINK".into(), ""),
            ("PUT ds/BOB.LINK".into(), "mine"),
            ("GET ds/BOB.FORGED".into(), ""),
            ("POST ds/BOB.TWIN".into(), r#"{"like":"ALICE.DATA"}"#),
            (format!("PUT ds/ALICE.DATA{json}"), r#"{"request":"hrecall"}"#),
            (format!("PUT ds/ALICE.DATA{json}"), r#"{"request":"hdelete"}"#),
            (
                format!("PUT ds/BOB.LOOT{json}"),
                r#"{"request":"rename","from-dataset":{"dsn":"ALICE.DATA"}}"#,
            ),
        ] {
            assert!(
                site.rest(&bob, &request, body).lacks("secret").code >= 400,
                "{state}: {request}"
            );
        }
        site.rest(&bob, "GET ds?dslevel=ALICE.DATA\nX-IBM-Migrated-Recall: wait", "")
            .exits(200)
            .lacks("ALICE");
        site.remotely(Some(&bob.1), "LISTCAT").exits(0).lacks("ALICE").lacks("FORGED");
        site.remotely(Some(&bob.1), "HLIST BOTH").exits(0).lacks("ALICE");
        for command in [
            "GET ALICE.DATA",
            "HRECALL BOB.FORGED",
            "HRECOVER ALICE.DATA NEWNAME(BOB.LOOT)",
            "HRECOVER BOB.OWN NEWNAME(ALICE.DATA) REPLACE",
            "HLIST BOTH OUTDATASET(ALICE.DATA)",
            "HLIST BOTH ODS(./sets/../sets/ALICE.DATA)",
            "HLIST BOTH ODS(BOB.LINK)",
            "HLIST BOTH ODS(./sets/BOB.LINK)",
            "HLIST BOTH ODS(./data/new)",
            "HLIST BOTH ODS(/proc/self/fd/2)",
            "HDELETE ALICE.DATA",
            "UPLOAD ALICE.DATA CLOUD(LOCAL)",
        ] {
            site.remotely(Some(&bob.1), command).exits(8).lacks("secret");
        }
        if state == "resident" {
            site.ok("HMIGRATE ALICE.DATA");
            plant("sets/BOB.FORGED", site.path("sets/ALICE.DATA").read_link().unwrap());
        }
    }
    assert!(site.is_marker("sets/ALICE.DATA"));
    assert_eq!(site.rest(&alice, "GET ds/ALICE.DATA", "").body(), "secret");
}
