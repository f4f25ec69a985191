//! Runs the examples of the tutorial and the guides, and compares what they print with the page.
//!
//! A `console` block holds commands after `$ `, each followed by its output. A block of settings whose
//! first line says `In FILE` is added to that file of the site. `<!-- test: COMMAND -->` is run unseen.
//! `ARCD_UPDATE_MANUAL=1` writes the real output into the pages.

use std::fmt::Write;
use std::path::{Path, PathBuf};

use crate::support::*;

/// The directories of the examples, which lie in the scratch directory here.
const PLACES: [&str; 4] = ["/srv/", "/mnt/", "/var/lib/arcd", "/tmp/out"];
const MOST_LINES: usize = 18;

fn docs() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("docs")
}

/// The site that `docs/guides/install.md` makes, with a few files.
fn example_site(is_running: bool) -> Site {
    let mut site = Site::empty();
    site.write("srv/data/report.txt", "Sales are up.\n");
    site.write("srv/data/archive/2025.csv", prose(1, 2_000_000));
    site.write("srv/data/web/index.html", prose(2, 4000));
    site.write("srv/data/web/node_modules/lib.js", prose(3, 50_000));
    site.sh("mkdir -p mnt/offsite mnt/data tmp");
    // The pages set windows in the small hours, and their work would change what the examples print.
    let second_of_day = jiff::Timestamp::now().as_second().rem_euclid(86_400);
    site.shift_seconds((8 * 3600 - second_of_day).max(0));
    if is_running {
        site.arcd("init site --files DATA01=srv/data --datasets SETS01=srv/sets").exits(0);
        site.start();
    }
    site
}

fn placed(site: &Site, text: &str) -> String {
    let root = site.path("").display().to_string();
    let text = PLACES
        .iter()
        .fold(text.to_owned(), |text, place| text.replace(place, &format!("\0{}", &place[1..])));
    text.replace("\0var/lib/arcd", "\0site").replace('\0', &root)
}

/// What a command prints, with the paths of the examples.
fn run(site: &mut Site, command: &str) -> Vec<String> {
    match command {
        "sudo systemctl restart arcd" | "sudo systemctl enable --now arcd" => site.restart(),
        "sudo systemctl stop arcd" => site.stop(),
        _ if command.starts_with("arcd run ") || command == "sudo systemctl start arcd" => {
            site.start();
        }
        _ => {
            let fails = command.ends_with("# fails");
            let line = placed(site, command.trim_start_matches("sudo "));
            let test = if fails { "-gt 0" } else { "-eq 0 -o $code -eq 4" };
            let script = format!("exec 2>&1; set +eo pipefail\n{line}\ncode=$?; test $code {test}");
            let root = site.path("").display().to_string();
            let text = site
                .sh(&script)
                .text
                .replace(&format!("{root}site"), "/var/lib/arcd")
                .replace(&root, "/");
            let mut lines: Vec<_> = text.lines().map(|line| line.trim_end().to_owned()).collect();
            if lines.len() > MOST_LINES {
                lines.splice(MOST_LINES - 1.., ["...".into()]);
            }
            return lines;
        }
    }
    Vec::new()
}

/// A line without what differs from run to run: numbers, ids, units and the user.
fn steady(line: &str) -> String {
    let words = line.split(|c: char| !c.is_alphanumeric());
    let is_steady = |word: &&str| {
        let is_id = word.len() >= 8 && word.bytes().all(|byte| byte.is_ascii_hexdigit());
        word.starts_with("ARC")
            || !(word.is_empty()
                || is_id
                || word.ends_with('B')
                || word.contains(|c: char| c.is_ascii_digit()))
    };
    let user = std::env::var("USER").unwrap_or_default();
    words
        .filter(is_steady)
        .filter(|word| !["root", &user].contains(word))
        .collect::<Vec<_>>()
        .join(" ")
}

/// Follows a page, and returns it with the output that its commands really have.
fn follow(page: &str) -> String {
    let mut site =
        example_site(!page.contains("$ arcd init ") && !page.contains("$ sudo arcd init "));
    let (mut lines, mut real) = (page.lines(), String::new());
    while let Some(line) = lines.next() {
        writeln!(real, "{line}").unwrap();
        if let Some(command) = line.strip_prefix("<!-- test: ") {
            run(&mut site, command.trim_end_matches(" -->"));
        }
        let Some(language) = line.strip_prefix("```") else { continue };
        let block: Vec<_> = lines.by_ref().take_while(|line| *line != "```").collect();
        if language == "console" {
            for command in block.iter().filter_map(|line| line.strip_prefix("$ ")) {
                writeln!(real, "$ {command}").unwrap();
                run(&mut site, command).iter().for_each(|line| writeln!(real, "{line}").unwrap());
            }
        } else {
            block.iter().for_each(|line| writeln!(real, "{line}").unwrap());
            if let Some(rest) = block[0].strip_prefix("# In ").or(block[0].strip_prefix("/* In ")) {
                let file = format!("site/{}", rest.split(' ').next().unwrap());
                site.append(&file, &placed(&site, &format!("\n{}\n", block.join("\n"))));
            }
        }
        real.push_str("```\n");
    }
    real
}

fn check(name: &str) {
    let path = docs().join(name);
    let page = std::fs::read_to_string(&path).unwrap();
    let real = follow(&page);
    if std::env::var_os("ARCD_UPDATE_MANUAL").is_some() {
        return std::fs::write(path, real).unwrap();
    }
    let difference = page.lines().zip(real.lines()).find(|(said, is)| steady(said) != steady(is));
    assert_eq!(difference, None, "{name} says the first; ARCD_UPDATE_MANUAL=1 updates it");
}

macro_rules! pages {
    ($($test:ident: $page:literal,)*) => {
        const PAGES: &[&str] = &[$($page),*];
        $(#[test]
        fn $test() {
            check($page);
        })*
    };
}

pages! {
    tutorial: "tutorial.md",
    install: "guides/install.md",
    restore: "guides/restore.md",
    changes: "guides/changes.md",
    nightly: "guides/nightly.md",
    health: "guides/health.md",
    migrate: "guides/migrate.md",
    policy: "guides/policy.md",
    off_site: "guides/off-site.md",
    audit: "guides/audit.md",
    move_a_site: "guides/move-a-site.md",
    tape: "guides/tape.md",
    dumps: "guides/dumps.md",
    data_sets: "guides/data-sets.md",
    remote: "guides/remote.md",
    web: "guides/web.md",
    from_dfsmshsm: "guides/from-dfsmshsm.md",
}

#[test]
fn every_page_with_examples_is_run_and_every_link_leads_somewhere() {
    let files =
        walkdir::WalkDir::new(docs()).into_iter().flatten().map(walkdir::DirEntry::into_path);
    let on_top = ["../README.md", "../CONTRIBUTING.md"].map(|name| docs().join(name));
    for file in files.chain(on_top).filter(|file| file.extension().is_some_and(|own| own == "md")) {
        let (page, name) = (std::fs::read_to_string(&file).unwrap(), file.display());
        let is_run = PAGES.iter().any(|own| file.ends_with(own));
        assert!(is_run || !page.contains("```console"), "no test runs {name}");
        let links = page.split("](").skip(1).filter_map(|rest| rest.split(')').next());
        for link in links.filter(|link| !link.contains("://") && !link.contains(' ')) {
            let (target, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if target.is_empty() { file.clone() } else { file.with_file_name(target) };
            assert!(target.exists(), "{name} links to {link}");
            let slug = |line: &str| {
                let title = line.trim_start_matches(['#', ' ']).to_lowercase().replace(' ', "-");
                title.replace(|c: char| !c.is_alphanumeric() && c != '-', "")
            };
            let has = |text: String| {
                text.lines().any(|line| line.starts_with('#') && slug(line) == anchor)
            };
            assert!(
                anchor.is_empty() || has(std::fs::read_to_string(target).unwrap()),
                "{name}: {link}"
            );
        }
    }
}
