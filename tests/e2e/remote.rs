//! The listeners: gRPC over TLS, and the REST routes.

use std::io::Write;
use std::net::TcpStream;

use crate::support::*;

const JSON: &str = "\nContent-Type: application/json";

#[test]
fn a_token_or_a_certificate_gives_its_users_rights_until_it_is_revoked() {
    let site = Site::listening();
    site.write("data/a", "text");
    let (Login(user, token), stranger) = (site.own_login(), site.login(60_002));
    site.remotely(Some(&token), "HMIGRATE ./data/a").exits(0);
    site.remotely(Some(&token), "PUT A.B FILE(./site/arcd.toml)").exits(0);
    site.remotely(Some(&stranger.1), "QUERY SETSYS").exits(8).says("FOR USER 60002");
    site.remotely(None, "HLIST").exits(8).says("no valid token");
    site.remotely(Some("arcd_guess"), "GET A.B").exits(8).says("no valid token");
    Output::of(
        site.command(HSEND)
            .args(["--server", &site.address("grpc"), "HLIST"])
            .env("ARCD_TOKEN", &token),
    )
    .exits(16);
    assert!(
        site.snapshot("site/tokens")
            .keys()
            .all(|id| !site.text(&format!("site/tokens/{}", id.display())).contains(&token))
    );

    site.arcd(&format!("certificate site --user {user}")).exits(0);
    let by_certificate = format!("--certificate {user}.pem --key {user}.key HRECALL ./data/a");
    site.remotely(None, &by_certificate).exits(0);
    site.remotely(Some(&site.text(&format!("{user}.pem")).replace('\n', "")), "HLIST").exits(8);
    site.arcd("token site --list").exits(0).says("certificate").says("60002");
    site.arcd(&format!("token site --revoke {user}")).exits(0);
    site.remotely(Some(&token), "HLIST").exits(8);
    site.remotely(None, &by_certificate).exits(8).says("no valid token");
    site.remotely(Some(&stranger.1), "HLIST").exits(0);
    site.arcd("token site no-such-user").exits(8);
    assert!(!site.log().contains(&token));
}

#[test]
fn nothing_listens_unless_asked_to_and_refusals_are_limited() {
    let closed = Site::running();
    assert!(!closed.log().contains("LISTENS") && !closed.exists("site/tls"));

    let site = Site::listening();
    let login = site.own_login();
    let codes: Vec<_> = (0..30)
        .map(|_| site.rest(&Login("60002".into(), login.1.clone()), "GET ds?dslevel=A", "").code)
        .collect();
    assert_eq!(codes, [[401; 10], [429; 10], [429; 10]].concat());
    assert_eq!(site.log().matches("ARC9050I").count(), 10);
    site.rest(&login, "GET ds?dslevel=A", "").exits(200);
}

#[test]
fn rest_creates_writes_reads_lists_and_deletes() {
    let site = Site::listening();
    let login = site.own_login();
    let call = |request: &str, body: &str| site.rest(&login, request, body);
    call(
        "POST ds/pay.lib",
        r#"{"dsorg":"PO","recfm":"FB","lrecl":8,"primary":1,"alcunit":"CYL","dirblk":5}"#,
    )
    .exits(201);
    call("POST ds/PAY.LIB", "{}").exits(409);
    call("POST ds/PAY.TWIN", r#"{"like":"PAY.LIB"}"#).exits(201);
    call("PUT ds/PAY.LIB(ONE)", "a\nb\nc\n").exits(201);
    call("PUT ds/PAY.NONE", "a\n").exits(404).says("Data set not found.");
    assert_eq!(site.read("sets/PAY.LIB/ONE")[..2], [0x81, 0x40]);
    assert_eq!(
        call("GET ds/-(SETS01)/PAY.LIB(ONE)\nX-IBM-Record-Range: 1,2", "").exits(200).body(),
        "b\nc\n"
    );
    assert_eq!(call("GET ds/PAY.LIB(ONE)\nX-IBM-Data-Type: record", "").body()[..4], *"\0\0\0\x08");

    let tagged = call("GET ds/PAY.LIB(ONE)\nX-IBM-Return-Etag: true", "").text;
    let guarded =
        format!("PUT ds/PAY.LIB(ONE)\nIf-Match: {}", &tagged.split_once("etag: ").unwrap().1[..64]);
    call(&guarded, "new\n").exits(204);
    call(&guarded, "lost\n").exits(412);
    call("PUT ds/PAY.LIB(ONE)", "much too long\n").exits(400);

    call(&format!("PUT ds/PAY.LIB{JSON}"), r#"{"request":"hmigrate","wait":true}"#).exits(200);
    let items = call("GET ds?dslevel=pay\nX-IBM-Attributes: base", "").json()["items"].clone();
    assert_eq!(
        [&items[0]["migr"], &items[0]["vol"], &items[1]["dsorg"], &items[1]["lrecl"]],
        ["YES", "MIGRAT", "PO", "8"]
    );
    assert_eq!(call("GET ds?dslevel=PAY.*\nX-IBM-Max-Items: 1", "").json()["moreRows"], true);
    call("GET ds/PAY.LIB(ONE)\nX-IBM-Migrated-Recall: error", "").exits(500).says("is migrated");
    assert!(site.is_marker("sets/PAY.LIB"));
    assert_eq!(call("GET ds/PAY.LIB(ONE)", "").body(), "new\n");

    call(
        &format!("PUT ds/PAY.LIB(TWO){JSON}"),
        r#"{"request":"rename","from-dataset":{"dsn":"PAY.LIB","member":"ONE"}}"#,
    )
    .exits(200);
    call("GET ds/PAY.LIB/member?pattern=T*", "").says(r#"[{"member":"TWO"}]"#);
    call("DELETE ds/PAY.LIB(TWO)", "").exits(204);
    call("DELETE ds/PAY.LIB", "").exits(204);
    call("DELETE ds/PAY.LIB", "").exits(404).says("Data set not cataloged");
}

#[test]
fn rest_shows_the_sms_configuration() {
    let site = Site::listening();
    site.write("site/parmlib/sms.toml", "[data_classes.CARDS]\nlrecl = 80\n[data_classes.LOGS]\n[management_classes.KEEP]\n[storage_groups.MAIN]\nvolumes = [\"SETS01\"]\n");
    site.ok("SETSMS");
    let (login, stranger) = (site.own_login(), site.login(60_002));
    let get =
        |login, path: &str| site.rest(login, &format!("GET /zosmf/storage/rest/v1/{path}"), "");
    get(&login, "dataclasses?filter=ca*").exits(200).says(r#""recordLength":"80""#).lacks("LOGS");
    get(&login, "dataclasses?offset=1&limit=1").says("LOGS").lacks("CARDS");
    get(&login, "dataclasses?offset=2").exits(400);
    get(&login, "managementclasses/keep").says(r#""level2DaysNonUsage":"NOLIMIT""#);
    get(&login, "storagegroups/NONE").exits(404);
    get(&login, "volumes/SETS01").says("MAIN");
    get(&stranger, "volumes").exits(403);
    get(&stranger, "baseconfig").exits(200);
    site.rest(&login, "POST /zosmf/storage/rest/v1/storagegroups/MAIN", "{}").exits(405);
}

#[test]
fn bad_requests_are_refused_and_stalled_clients_hold_up_nobody() {
    let site = Site::listening();
    let login = site.own_login();
    site.ok("ALLOCATE A.B");
    let silent: Vec<_> = ["grpc", "rest"]
        .iter()
        .cycle()
        .take(40)
        .map(|door| TcpStream::connect(site.address(door)).unwrap())
        .collect();
    let mut uploading = site.connect_rest();
    uploading.write_all(format!("{}half", login.head("PUT ds/A.B", 100)).as_bytes()).unwrap();
    eventually("the upload has begun", || !site.litter().is_empty());
    TcpStream::connect(site.address("grpc")).unwrap().write_all(&noise(1, 500)).unwrap();

    for path in [
        "..%2Fsite%2Farcd.toml",
        "A.B(..)",
        "A.B(../X)",
        "%2Fetc%2Fpasswd",
        "A.*",
        "-(..)/A.B",
        "%00",
    ] {
        site.rest(&login, &format!("GET ds/{path}"), "").exits(400);
    }
    site.rest(&login, "POST ds/A.C", "[".repeat(10_000)).exits(400);
    site.rest(&login, "POST ds/A.C", " ".repeat(70_000)).exits(413);
    site.rest(&login, r"POST ds/A.C", r#"{"primary":4294967295,"alcunit":"CYL"}"#)
        .exits(500)
        .says("room");
    assert!([0, 431].contains(
        &site.rest(&login, &format!("GET ds/A.B\nX-Long: {}", "x".repeat(100_000)), "").code
    ));
    site.rest(&login, "GET ds/A.B\nOrigin: https://example.invalid", "").exits(403);
    site.remotely(Some(&login.1), "LISTCAT").exits(0).says("A.B");

    drop((silent, uploading));
    eventually("the upload is given up", || site.litter().is_empty());
    assert_eq!(site.read("sets/A.B"), b"");
}

#[test]
fn outdataset_adds_a_listing_to_a_file_or_a_data_set() {
    let site = Site::running();
    site.write("data/a", "text");
    site.ok("HMIGRATE ./data/a");
    site.write("out", "before\n");
    site.ok("HLIST OUTDATASET(./out)").lacks("DSN=").says("ARC0140I");
    assert!(site.text("out").starts_with("before\nDSN="));
    site.ok("ALLOCATE MY.LIST RECFM(VB) LRECL(300)");
    site.ok("LIST ODS(MY.LIST)");
    site.ok("GET MY.LIST TEXT").says("MIGVOL=ML1001");
    site.ok("RECYCLE ALL DISPLAY ODS(MY.NEW)");
    assert!(site.exists("sets/MY.NEW"));
    for target in ["./site/arcd.toml", "./site/journal/x", "./data", "/dev/null", "MY.*"] {
        assert!(site.hsend(&format!("LIST ODS({target})")).code >= 8, "{target}");
    }
    assert!(site.is_marker("data/a"));
}
