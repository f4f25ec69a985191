//! The site of `arcd demo --web` in Chromium. With `ARCD_SCREENSHOTS=DIR`, each page leaves its pictures there.

use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::process::{Child, Stdio};

use rustix::process::{Pid, Signal, kill_process_group};
use serde_json::json;

use super::browser::{Browser, DOWN, ENTER};
use super::client::{encoded, serving};
use crate::support::*;

/// The first gets all of axe's rules, and each other the one that can differ there.
const SCREENS: [(u32, &str, Option<&str>); 3] = [
    (1200, "light", None),
    (1200, "dark", Some("color-contrast")),
    (360, "light", Some("target-size")),
];

struct Demo(Child);

impl Drop for Demo {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_child(&self.0), Signal::KILL);
        let _ = self.0.wait();
    }
}

/// Runs the demo until it serves, and returns its address and its token.
fn start_demo(site: &Site) -> (Demo, String, String) {
    let (address, mut command) = (format!("127.0.0.1:{}", free_port()), site.command(ARCD));
    command
        .args(["demo", "--web", "--in", "demo", "--listen", &address])
        .stdout(Stdio::piped())
        .process_group(0);
    // It is then about noon there, so no window opens during the test.
    let hour = jiff::Timestamp::now().as_second() / 3600 % 24;
    let mut demo = Demo(command.env("TZ", format!("NOON{:+}", hour - 12)).spawn().unwrap());
    let lines = BufReader::new(demo.0.stdout.take().unwrap()).lines().map(Result::unwrap);
    let said: Vec<_> = lines.take_while(|line| !line.starts_with("ARC0008I")).collect();
    let token =
        said.iter().find(|line| line.trim().starts_with("arcd_")).expect("a token").trim().into();
    (demo, address, token)
}

fn sign_in(browser: &Browser, token: &str) {
    eventually("the token's field has the focus", || {
        browser.value("document.activeElement.name") == "token"
    });
    browser.press(&format!("{token}{ENTER}"));
    browser.wait_for("Sign out");
}

/// Checks the page that is open on each screen.
fn inspect(browser: &Browser, name: &str) {
    for (width, scheme, rule) in SCREENS {
        browser.become_screen(width, scheme);
        if let Some(directory) = std::env::var_os("ARCD_SCREENSHOTS") {
            std::fs::write(
                std::path::Path::new(&directory).join(format!("{name}-{width}-{scheme}.png")),
                browser.screenshot(),
            )
            .unwrap();
        }
        let wider = "[...document.querySelectorAll('html, .card')].filter(own => own.scrollWidth > own.clientWidth).map(own => own.innerText)";
        assert_eq!(browser.value(wider), json!([]), "{name} is wider than {width}");
        let background = if scheme == "dark" { "rgb(16, 20, 27)" } else { "rgb(244, 246, 249)" };
        assert_eq!(browser.value("getComputedStyle(document.body).backgroundColor"), background);
        assert_eq!(browser.barriers(rule), json!([]), "{name} at {width} in {scheme}");
    }
    let foreign = "performance.getEntriesByType('resource').map(own => own.name).filter(own => !own.startsWith(origin + '/assets/'))";
    assert_eq!(browser.value(foreign), json!([]), "{name}");
    assert_eq!(json!(browser.complaints()), json!([]), "{name}");
}

#[test]
fn the_demo_can_be_read_on_every_screen_and_its_lost_file_comes_back_by_keyboard() {
    let site = Site::empty();
    let (_demo, address, token) = start_demo(&site);
    let (browser, lost) =
        (Browser::start(&site, &address), "demo/office/finance/budgets/budget-02.csv");
    browser.open("/");
    inspect(&browser, "sign-in");
    sign_in(&browser, &token);
    let week_ago = jiff::Timestamp::now() - jiff::SignedDuration::from_hours(7 * 24);
    let at = |route: &str, path: &str| {
        format!("{route}?path={}", encoded(site.path(path).as_os_str().as_encoded_bytes()))
    };
    for (name, address, text) in [
        ("overview", "/".into(), "Last night's backup worked"),
        ("unprotected", "/unprotected".into(), "Never"),
        ("space", "/space".into(), "In 60 days"),
        ("map", at("/map", "demo/projects"), "tunnel/video"),
        ("media", "/media".into(), "Caught up"),
        ("places", "/files".into(), "snapshots, the last"),
        ("folder", at("/files", "demo/office/finance/budgets"), "Only in backups"),
        ("file", at("/files", "demo/projects/tunnel/video/drive-01.mp4"), "moved to cloud"),
        ("snapshots", at("/snapshots", "demo/office"), "What changed"),
        (
            "compare",
            at("/compare", "demo/office") + &format!("&snapshot={}", &week_ago.to_string()[..10]),
            "Modified",
        ),
    ] {
        browser.open(&address);
        browser.wait_for(text);
        inspect(&browser, name);
    }

    assert!(!site.exists(lost));
    browser.become_screen(1200, "light");
    browser.choose("Search", "Give a part of a name");
    browser.tab_to("q");
    browser.press(&format!("Budget-02{ENTER}"));
    browser.wait_for("budget-02.csv");
    inspect(&browser, "search");
    browser.choose("budget-02.csv", "Versions");
    inspect(&browser, "versions");
    browser.tab_to("Download");
    browser.press(ENTER);
    eventually("the file has been downloaded", || site.exists("downloads/budget-02.csv"));
    browser.open(&at("/files", lost));
    browser.choose("Recover…", "Where should it go?");
    inspect(&browser, "recover");
    browser.choose("Preview", "This is a preview");
    inspect(&browser, "preview");
    browser.choose("Recover now", "Done: 1 file");
    assert!(
        site.read(lost) == site.read("downloads/budget-02.csv") && site.read(lost).len() > 1000
    );
    browser.choose("Queue", "Holds");
    browser.choose("Hold", "hsend release backup");
    site.sh("hsend --site demo/site nowait backup ./demo/office");
    browser.open("/queue");
    inspect(&browser, "queue");
    browser.choose("Cancel", "Nothing is running");
    browser.choose("Sign out", "Your token");
}

#[test]
fn a_browser_renders_neither_a_name_nor_a_download() {
    let site = serving();
    let (markup, long) = ("<img src=x onerror=document.title=1>", "long".repeat(60));
    site.write(format!("data/{markup}/line\nbreak"), "old");
    site.write(format!("data/{long}"), "text");
    site.write("data/page.html", markup);
    site.ok("HBACKDS ./data RECURSE");
    site.write(format!("data/{markup}/line\nbreak"), "newer");
    let browser = Browser::start(&site, &site.address("web"));
    browser.open(&format!("/files?path={}", site.path("data").display()));
    sign_in(&browser, &site.own_login().1);
    inspect(&browser, "names");
    browser.choose("page.html", "Versions");
    browser.tab_to("Download");
    browser.press(ENTER);
    eventually("the file has been downloaded", || site.exists("downloads/page.html"));
    assert_eq!(site.text("downloads/page.html"), markup);
    assert_eq!(browser.value("location.pathname"), "/files");

    browser.open(&format!("/files?path={}", site.path("data").display()));
    browser.choose(markup, "line\\nbreak");
    assert_eq!(browser.value("document.querySelectorAll('main img').length"), 0);
    browser.choose("line\\nbreak", "Versions");
    browser.choose("Recover…", "Where should it go?");
    browser.tab_to("way");
    browser.press(DOWN);
    browser.choose("Preview", "1 name will be overwritten");
    browser.choose("Recover now", "Done: 1 file");
    assert_eq!(site.text(&format!("data/{markup}/line\nbreak")), "old");
}
