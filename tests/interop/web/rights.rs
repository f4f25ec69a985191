//! One user sees nothing of another's.

use super::client::*;
use crate::support::*;

/// Alice and Bob have a home each. Alice's has an open folder, with one file that is not open.
fn shared_site() -> Site {
    let mut site = Site::stopped();
    site.append("site/arcd.toml", &[LISTENERS, WEB].concat());
    site.start();
    for name in [
        "alice/secret-dir/inner",
        "alice/secret-file",
        "alice/secret-cold",
        "alice/secret-gone",
        "alice/open",
        "bob/own",
    ] {
        site.write(format!("data/{name}"), format!("contents of {name}"));
    }
    site.sh("cd data; chown -R 60001:60001 alice; chown -R 60002:60002 bob; chmod 700 bob alice/secret-*; chmod 755 . alice alice/open");
    site.ok("HBACKDS ./data RECURSE");
    site.ok("HMIGRATE ./data/alice/secret-cold");
    site.remove("data/alice/secret-gone");
    site
}

#[test]
fn no_page_and_no_download_gives_away_a_name_or_a_byte() {
    let site = shared_site();
    let (alice, bob) =
        (Visitor::of(&site, &site.login(60_001)), Visitor::of(&site, &site.login(60_002)));
    site.copy_marker("data/alice/secret-cold", "data/bob/forged");
    site.sh("ln -s ../alice/secret-file data/bob/link; ln -s ../alice/secret-dir data/bob/way; chown -h 60002:60002 data/bob/*");
    assert_eq!(alice.at("/files", "data/alice", "").names().len(), 5);
    assert_eq!(alice.at("/files", "data", "").names(), ["alice"]);
    for more in ["", "&snapshot=latest", "&from=open"] {
        assert_eq!(bob.at("/files", "data/alice", more).lacks("secret").names(), ["open"]);
    }
    bob.get("/search?q=*").says("own").lacks("secret");
    bob.at("/compare", "data", "").lacks("secret");
    let archive =
        String::from_utf8_lossy(&bob.at("/download", "data", "&snapshot=latest").body).into_owned();
    assert!(archive.contains("contents of alice/open") && !archive.contains("secret"));

    let version = alice.at("/files", "data/alice/secret-file", "").links("Download").remove(1);
    assert_eq!(alice.get(&version).html(), "contents of alice/secret-file");
    let version = format!("&{}", version.rsplit('&').next().unwrap());
    for name in ["secret-file", "secret-cold", "secret-gone", "secret-dir", "secret-dir/inner"] {
        for (route, more) in [
            ("/files", ""),
            ("/download", ""),
            ("/download", &*version),
            ("/files", "&snapshot=latest"),
            ("/download", "&snapshot=latest"),
            ("/recover", ""),
        ] {
            // What is hidden must look like what is not there.
            let [hidden, absent] = [name, "absent"].map(|name| {
                bob.at(route, format!("data/alice/{name}"), more)
                    .has_status(404)
                    .text()
                    .replace(name, "")
            });
            assert_eq!(hidden, absent, "{route} {name} {more}");
        }
    }
    for (path, more) in [("forged", ""), ("link", ""), ("way/inner", ""), ("own", &*version)] {
        assert!(
            bob.at("/download", format!("data/bob/{path}"), more).lacks("contents of").status
                >= 400,
            "{path}"
        );
    }
    bob.at("/files", "data/bob/way", "").lacks("inner");

    // A folder that is closed later hides what its snapshots have too.
    site.sh("chmod 700 data/alice");
    bob.get("/search?q=*").lacks("open");
    bob.at("/download", "data/alice/open", "&snapshot=latest").has_status(404);
}

#[test]
fn a_folder_that_cannot_be_listed_shows_only_ones_own_names() {
    let site = shared_site();
    site.sh("chmod 711 data");
    let bob = Visitor::of(&site, &site.login(60_002));
    assert_eq!(bob.at("/files", "data", "").names(), ["bob"]);
    assert_eq!(bob.at("/files", "data", "&from=alice").names(), ["bob"]);
}

#[test]
fn a_user_acts_only_with_their_own_rights() {
    let site = shared_site();
    let (alice, bob) =
        (Visitor::of(&site, &site.login(60_001)), Visitor::of(&site, &site.login(60_002)));
    for page in ["/overview", "/unprotected", "/space", "/map", "/media"] {
        Visitor::administrator(&site).get(page).has_status(200);
        bob.get(page).has_status(403).lacks("secret");
    }
    let (_, key) = bob.get("/").lacks("Overview").form("Sign out");
    let post = |route: &str, fields: &str| {
        bob.send(&format!("POST {route} HTTP/1.1"), &format!("{key}&{fields}"))
    };
    let outcome = |route: &str, fields: &str| bob.get(post(route, fields).header("location"));
    let path = |path: &str| encoded(site.path(path).as_os_str().as_encoded_bytes());
    post("/measure", "").has_status(403);
    outcome("/act", "action=hold&function=BACKUP").says("NOT AUTHORIZED");
    outcome("/act", &format!("action=recall&path={}", path("data/alice/secret-cold")))
        .says("It has not worked");
    assert!(site.is_marker("data/alice/secret-cold"));
    let theft = format!(
        "way=beside&version=1&path={}&to={}",
        path("data/alice/secret-gone"),
        path("data/bob/loot")
    );
    outcome("/recover", &theft).lacks(">Recover now</button>");

    let preview = alice.press(
        &alice.follow(&alice.at("/files", "data/alice/secret-gone", ""), "Recover…"),
        "Preview",
        "way=create",
    );
    let id = preview.form("Recover now").1.split_once("&id.=").unwrap().1.to_owned();
    bob.get(&format!("/result?id={id}")).has_status(404);
    post("/confirm", &format!("id={id}")).has_status(404);
    alice.press(&preview, "Recover now", "").says("Done: 1 file");
    site.sh("stat -c %u data/alice/secret-gone").says("60001");

    site.ok("HOLD BACKUP");
    let mut hsend = site.command(HSEND);
    hsend.args(["--server", &site.address("grpc"), "--ca", "site/tls/ca.pem", "NOWAIT", "HBACKDS"]);
    Output::of(
        hsend.arg(site.path("data/alice/secret-file")).env("ARCD_TOKEN", site.login(60_001).1),
    )
    .exits(0);
    let request = site.column("request", "request", "QUERY REQUEST").remove(0);
    bob.get("/queue").says("Nothing is running").lacks("Holds");
    outcome("/act", &format!("action=cancel&request={request}")).says("CANCELLED=0");
    alice.press(&alice.get("/queue").says("secret-file"), "Cancel", "").says("Nothing is running");

    // AUTH counts from the next request on, both ways.
    site.ok("AUTH 60002 DBA(USER)");
    bob.get("/overview").has_status(200);
    site.ok("AUTH 60002 REVOKE");
    bob.get("/overview").has_status(403);
}
