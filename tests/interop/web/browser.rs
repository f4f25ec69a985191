//! Headless Chromium, driven through the few calls of `WebDriver` that the tests need.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Stdio};

use base64::Engine;
use rustix::process::{Pid, Signal, kill_process_group};
use serde_json::{Value, json};

use crate::support::*;

pub const TAB: &str = "\u{e004}";
pub const ENTER: &str = "\u{e007}";
pub const DOWN: &str = "\u{e015}";

/// They keep it off the network: no name resolves, and no proxy is asked.
const FLAGS: [&str; 11] = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--disable-dev-shm-usage",
    "--hide-scrollbars",
];

pub struct Browser {
    driver: Child,
    port: u16,
    session: String,
    /// The console's address.
    origin: String,
}

fn on_path(relative: &str) -> PathBuf {
    let path = std::env::var_os("PATH").unwrap();
    std::env::split_paths(&path)
        .map(|directory| directory.join(relative))
        .find(|own| own.exists())
        .expect(relative)
}

impl Browser {
    /// Its profile and its downloads lie in the scratch directory of `site`.
    pub fn start(site: &Site, address: &str) -> Self {
        let (port, mut driver) = (free_port(), site.command("chromedriver"));
        driver
            .arg(format!("--port={port}"))
            .env("HOME", site.path(""))
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .process_group(0);
        let mut browser = Self {
            driver: driver.spawn().unwrap(),
            port,
            session: String::new(),
            origin: format!("https://{address}"),
        };
        eventually("chromedriver listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
        let mut flags = FLAGS.map(String::from).to_vec();
        flags.push(format!("--user-data-dir={}", site.path("profile").display()));
        flags.extend(rustix::process::geteuid().is_root().then(|| "--no-sandbox".into()));
        let options = json!({"binary": on_path("chromium"), "args": flags, "prefs": {"download.default_directory": site.path("downloads")}});
        let wanted = json!({"acceptInsecureCerts": true, "goog:chromeOptions": options, "goog:loggingPrefs": {"browser": "ALL"}});
        let session = browser.post("", &json!({"capabilities": {"alwaysMatch": wanted}}));
        browser.session = format!("/{}", session["sessionId"].as_str().unwrap());
        browser
    }

    fn try_post(&self, route: &str, body: &Value) -> Result<Value, Value> {
        let (mut stream, body) =
            (TcpStream::connect(("127.0.0.1", self.port)).unwrap(), body.to_string());
        let request = format!(
            "POST /session{}{route} HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: {}\r\n\r\n{body}",
            self.session,
            body.len()
        );
        stream.write_all(request.as_bytes()).unwrap();
        let mut reader = BufReader::new(stream);
        let head: Vec<_> = reader
            .by_ref()
            .lines()
            .map(Result::unwrap)
            .take_while(|line| !line.is_empty())
            .collect();
        let length = head.iter().find_map(|line| {
            line.to_lowercase().strip_prefix("content-length:")?.trim().parse().ok()
        });
        let value =
            serde_json::from_reader::<_, Value>(reader.take(length.unwrap())).unwrap()["value"]
                .take();
        if head[0].contains(" 200 ") { Ok(value) } else { Err(value) }
    }

    #[track_caller]
    fn post(&self, route: &str, body: &Value) -> Value {
        self.try_post(route, body).unwrap()
    }

    fn devtools(&self, command: &str, parameters: &Value) -> Value {
        self.post("/goog/cdp/execute", &json!({"cmd": command, "params": parameters}))
    }

    /// The value of an expression. It is not the page's own, so the page's policy does not stop it.
    pub fn value(&self, expression: &str) -> Value {
        self.try_post(
            "/execute/sync",
            &json!({"script": format!("return {expression}"), "args": []}),
        )
        .unwrap_or_default()
    }

    pub fn open(&self, address: &str) {
        self.post("/url", &json!({"url": format!("{}{address}", self.origin)}));
        eventually("the page has settled", || {
            self.value(
                "document.readyState == 'complete' && !document.querySelector('meta[http-equiv]')",
            ) == true
        });
    }

    pub fn become_screen(&self, width: u32, scheme: &str) {
        self.devtools(
            "Emulation.setDeviceMetricsOverride",
            &json!({"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": false}),
        );
        self.devtools(
            "Emulation.setEmulatedMedia",
            &json!({"features": [{"name": "prefers-color-scheme", "value": scheme}]}),
        );
    }

    /// Presses keys, one for each character.
    pub fn press(&self, keys: &str) {
        let strokes: Vec<_> = keys
            .chars()
            .flat_map(|key| ["keyDown", "keyUp"].map(|kind| json!({"type": kind, "value": key})))
            .collect();
        self.post(
            "/actions",
            &json!({"actions": [{"type": "key", "id": "keyboard", "actions": strokes}]}),
        );
    }

    /// Presses Tab until the focus is on what has this text or name, and checks that the focus shows.
    #[track_caller]
    pub fn tab_to(&self, text: &str) {
        let is_there = (0..80).any(|_| {
            self.press(TAB);
            self.value("document.activeElement.name || document.activeElement.innerText.trim()")
                == text
        });
        assert!(
            is_there,
            "Tab does not reach {text:?} in:\n{}",
            self.value("document.body.innerText")
        );
        assert_eq!(self.value("getComputedStyle(document.activeElement).outlineStyle"), "solid");
    }

    /// Goes to a link or a button by keyboard, presses it, and waits for a page that says `outcome`.
    #[track_caller]
    pub fn choose(&self, text: &str, outcome: &str) {
        self.tab_to(text);
        self.press(ENTER);
        self.wait_for(outcome);
    }

    #[track_caller]
    pub fn wait_for(&self, text: &str) {
        let shown = || self.value("document.readyState == 'complete' && document.body.innerText");
        eventually(&format!("the page says {text:?}"), || {
            shown().as_str().is_some_and(|shown| shown.contains(text))
        });
    }

    /// What axe-core, which `.ci/run` installs beside the other tools of Node.js, has against the page.
    pub fn barriers(&self, only_rule: Option<&str>) -> Value {
        let axe = std::fs::read_to_string(on_path("../axe-core/axe.min.js")).unwrap();
        let script = format!(
            "if (!window.axe) {{ {axe} }}
            const all = await axe.run({{preload: false, runOnly: arguments[0] || undefined}});
            return all.violations.map(own => [own.id, own.nodes[0].html, own.nodes[0].failureSummary]);"
        );
        self.post("/execute/sync", &json!({"script": script, "args": [only_rule]}))
    }

    /// What the browser has complained of since the last call, such as a breach of the page's policy.
    pub fn complaints(&self) -> Vec<Value> {
        let mut all = self.post("/se/log", &json!({"type": "browser"})).as_array().unwrap().clone();
        all.retain(|entry| entry["level"] == "SEVERE");
        all
    }

    /// A PNG of the whole page.
    pub fn screenshot(&self) -> Vec<u8> {
        let clip = self.value("{x: 0, y: 0, scale: 1, width: innerWidth, height: document.documentElement.scrollHeight}");
        let picture = self.devtools(
            "Page.captureScreenshot",
            &json!({"captureBeyondViewport": true, "clip": clip}),
        );
        base64::engine::general_purpose::STANDARD.decode(picture["data"].as_str().unwrap()).unwrap()
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_child(&self.driver), Signal::KILL);
        let _ = self.driver.wait();
    }
}
