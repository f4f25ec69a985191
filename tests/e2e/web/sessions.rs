//! Signing in, the end of a session, and the guards of forms and pages.

use super::client::*;
use crate::support::*;

const PAGES: [&str; 12] = [
    "/files",
    "/search?q=a",
    "/snapshots",
    "/compare",
    "/download",
    "/recover",
    "/result",
    "/queue",
    "/overview",
    "/space",
    "/map",
    "/media",
];

fn is_signed_in(visitor: &Visitor<'_>) -> bool {
    visitor.glance("/files").status == 200
}

#[test]
fn nothing_listens_unless_the_site_says_so() {
    let site = Site::running();
    assert!(!site.log().contains("LISTENS"), "{}", site.log());
}

#[test]
fn a_stranger_gets_only_the_sign_in_page_and_then_what_they_asked_for() {
    let site = serving();
    let mut visitor = Visitor::stranger(&site);
    for page in PAGES {
        assert!(
            visitor.glance(page).has_status(303).header("location").starts_with("/sign-in"),
            "{page}"
        );
    }
    for route in ["/act", "/recover", "/confirm", "/measure"] {
        visitor
            .send(&format!("POST {route} HTTP/1.1"), "action=hold&function=BACKUP")
            .has_status(303);
    }
    site.ok("QUERY STATUS").lacks("HELD=");
    visitor.sign_in("token=arcd_wrong").has_status(403).says("unknown, or has been revoked");
    visitor.sign_in("").has_status(403);
    assert!(visitor.cookie.is_empty() && site.log().contains("ARC9050I"));

    let (token, (_, fields)) = (site.own_login().1, visitor.get("/search?q=a").form("Sign in"));
    let answer = visitor.sign_in(&format!("{fields}&token=+{token}%0A"));
    assert_eq!(answer.header("location"), "/search?q=a");
    let cookie = answer.header("set-cookie");
    assert!(
        cookie.starts_with("__Host-")
            && cookie.ends_with("; Path=/; Secure; HttpOnly; SameSite=Strict"),
        "{cookie}"
    );
    assert!(
        !cookie.contains(&token) && !site.log().contains(&token) && site.log().contains("ARC9140I")
    );
    assert_eq!(
        visitor.sign_in(&format!("next=//localhost:1&token={token}")).header("location"),
        "/"
    );
}

#[test]
fn a_session_ends_when_it_is_idle_or_old_or_the_clock_goes_back() {
    let site = serving();
    let (busy, idle, unattended) = (
        Visitor::administrator(&site),
        Visitor::administrator(&site),
        Visitor::administrator(&site),
    );
    site.shift_seconds(20 * 60);
    assert!(is_signed_in(&busy));
    unattended.glance("/queue?unattended=1").has_status(200);
    site.shift_seconds(40 * 60);
    assert!(!is_signed_in(&unattended));
    idle.get("/files").says("Your session has ended");
    for thirds_of_an_hour in 2..36 {
        site.shift_seconds(thirds_of_an_hour * 20 * 60);
        assert!(is_signed_in(&busy), "{thirds_of_an_hour}");
    }
    site.shift_seconds(12 * 3600 + 1);
    assert!(!is_signed_in(&busy));
    let later = Visitor::administrator(&site);
    site.shift_seconds(0);
    assert!(!is_signed_in(&later));
}

#[test]
fn a_session_ends_with_its_token_and_on_signing_out_and_one_user_has_only_so_many() {
    let site = serving();
    let login = site.own_login();
    let all: Vec<_> = (0..17).map(|_| Visitor::of(&site, &login)).collect();
    assert_eq!(
        all.iter().map(is_signed_in).collect::<Vec<_>>(),
        [&[false][..], &[true; 16]].concat()
    );
    all[1].press(&all[1].get("/files"), "Sign out", "").says("Sign in");
    assert!(!is_signed_in(&all[1]) && is_signed_in(&all[2]));
    site.arcd(&format!("token site --revoke {}", login.0)).exits(0);
    assert!(!is_signed_in(&all[2]));
}

#[test]
fn a_session_of_a_certificate_needs_that_certificate() {
    let site = serving();
    for user in ["60001", "60002"] {
        site.arcd(&format!("certificate site --user {user}")).exits(0);
    }
    let mut visitor = Visitor::stranger(&site);
    visitor.get("/").lacks("certificate");
    for other in [None, Some("60002")] {
        visitor.certificate = Some("60001");
        let (_, fields) = visitor.get("/").form("Sign in with your certificate");
        visitor.sign_in(&fields).has_status(303);
        visitor.get("/").says("60001 Sign out");
        visitor.certificate = other;
        assert!(!is_signed_in(&visitor));
    }
}

#[test]
fn a_form_counts_only_from_its_own_session_and_site() {
    let site = serving();
    let (visitor, other) = (Visitor::administrator(&site), Visitor::administrator(&site));
    let ((route, fields), (_, others)) =
        (visitor.get("/queue").form("Hold"), other.get("/queue").form("Hold"));
    let post = |header: &str, fields: &str| {
        visitor.send(&format!("POST {route} HTTP/1.1\n{header}"), fields)
    };
    post("Accept: */*", fields.split_once('&').unwrap().1).has_status(403);
    post("Accept: */*", &others).has_status(403);
    for header in [
        "Sec-Fetch-Site: cross-site",
        "Sec-Fetch-Site: same-site",
        "Origin: https://127.0.0.1:1",
        "Origin: null",
    ] {
        post(header, &fields).has_status(403).says("nothing was done");
        visitor
            .send(
                &format!("POST /sign-in HTTP/1.1\n{header}"),
                &format!("token={}", site.own_login().1),
            )
            .has_status(403);
    }
    visitor.glance(&format!("{route}?{fields}")).has_status(405);
    post("Accept: */*", &format!("{fields}&more={}", "x".repeat(256 << 10))).has_status(413);
    site.ok("QUERY STATUS").lacks("HELD=");
    assert!(site.log().contains("ARC9141I"));
    post(&format!("Origin: https://{}", site.address("web")), &fields).has_status(303);
    site.ok("QUERY STATUS").says("HELD=BACKUP");
}

#[test]
fn every_answer_has_the_policy_and_odd_fields_get_a_page_of_error() {
    let site = serving();
    site.write("data/a", "text");
    site.ok("HBACKDS ./data RECURSE");
    let visitor = Visitor::administrator(&site);
    let [data, file] = ["data", "data/a"].map(|path| visitor.address("", path, ""));
    let fields = [
        String::new(),
        "?path=relative".into(),
        "?path=/%00".into(),
        "?path=/".into(),
        format!("{file}/below"),
        format!("{file}/../../site/arcd.toml"),
        format!("{data}/{}", "x".repeat(300)),
        format!("{data}&snapshot=%FF&q=%5B*&from=..%2F&skip=-1&id=1"),
        format!("{data}&snapshot=abcdef&with=1999-01-01&version=0"),
        format!("{data}&from=%00&skip=18446744073709551615&q=%7B%5C"),
        format!("{file}&version=1-1&gaps=x"),
    ];
    for route in PAGES.iter().map(|page| page.split('?').next().unwrap()).chain([
        "/nowhere",
        "/assets/console.css",
        "/sign-in",
    ]) {
        for fields in &fields {
            let answer = visitor.glance(&format!("{route}{fields}"));
            assert!(answer.status < 500, "{route}{fields}: {}", answer.text());
            assert!(
                answer.header("content-security-policy").starts_with("default-src 'none'"),
                "{}",
                answer.head
            );
            assert_eq!(answer.header("x-content-type-options"), "nosniff");
            assert!(route.starts_with("/assets") || answer.header("cache-control") == "no-store");
            answer.lacks("<script").lacks(" style=").lacks("[volumes.");
        }
    }
}
