//! The small pieces that pages are made of. Whatever comes from a user passes through `printable`, and
//! the templates then escape it.

use arcd_parmlib::quote::printable;
use jiff::civil::Date;
use maud::{Markup, html};

use super::line::Line;
use super::params::{Link, encoded};
use crate::commands::browsing::directory::Kind;
use crate::foundation::sizes::size_text;

/// How good something is, from the best to the worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tone {
    Plain,
    Good,
    Busy,
    Warn,
    Bad,
}

impl Tone {
    pub fn class(self) -> &'static str {
        ["plain", "good", "busy", "warn", "bad"][self as usize]
    }

    /// Each has a shape of its own, so that nothing rests on colour alone.
    pub fn icon(self) -> Markup {
        const RING: &str = "M12 3a9 9 0 100 18 9 9 0 000-18z";
        icon(&match self {
            Self::Plain => [RING, "M12 11v5M12 8v.01"].concat(),
            Self::Good => [RING, "M8 12.5l2.8 2.8L16 9.5"].concat(),
            Self::Busy => [RING, "M12 7v5l3 2"].concat(),
            Self::Warn => "M12 3.5l9.5 16.5h-19zM12 10v4M12 17v.01".into(),
            Self::Bad => [RING, "M9 9l6 6M15 9l-6 6"].concat(),
        })
    }

    pub fn of_code(code: u32) -> Self {
        match code {
            arcd_proto::code::DONE => Self::Good,
            arcd_proto::code::WARNING => Self::Warn,
            _ => Self::Bad,
        }
    }
}

fn icon(outline: &str) -> Markup {
    html! {
        svg.icon viewBox="0 0 24 24" aria-hidden="true" {
            path d=(outline) {}
        }
    }
}

pub fn kind_icon(kind: Kind) -> Markup {
    let (class, outline) = match kind {
        Kind::Directory => (
            "folder",
            "M3 6.5A1.5 1.5 0 014.5 5H9l2 2.5h8.5A1.5 1.5 0 0121 9v8.5a1.5 1.5 0 01-1.5 1.5h-15A1.5 1.5 0 013 17.5z",
        ),
        Kind::Library => ("file", "M8 7h11v14H8zM5 17V3h11"),
        Kind::Link => ("file", "M6 3h8l4 4v14H6zM9.5 16.5l5-5M11 11.5h3.5V15"),
        Kind::File | Kind::Special => ("file", "M6 3h8l4 4v14H6zM14 3v4h4"),
    };
    html! {
        span class=(class) { (icon(outline)) }
    }
}

/// A name from the file system. It cannot turn the text around it.
pub fn name(bytes: &[u8]) -> Markup {
    html! {
        bdi { (printable(bytes)) }
    }
}

/// A link to a file or a directory, with its icon.
pub fn entry(link: &Link, kind: Kind, label: &[u8]) -> Markup {
    html! {
        a.entry href=(link) { (kind_icon(kind)) (name(label)) }
    }
}

/// A hidden field that carries any bytes. `Params::parse` reads it.
pub fn hidden(name: &str, value: impl AsRef<[u8]>) -> Markup {
    html! {
        input type="hidden" name={ (name) "." } value=(encoded(value.as_ref()));
    }
}

pub fn badge(tone: Tone, text: &str) -> Markup {
    html! {
        span.badge.(tone.class()) { (text) }
    }
}

pub fn notice(tone: Tone, text: &str) -> Markup {
    html! {
        p.notice.(tone.class()) role=[(tone == Tone::Bad).then_some("alert")] {
            (tone.icon())
            span { (printable(text.as_bytes())) }
        }
    }
}

pub fn empty(text: &str) -> Markup {
    html! {
        p.empty { (text) }
    }
}

/// The command that does the same. One click selects all of it.
pub fn command(line: &Line) -> Markup {
    html! {
        code.command { "hsend " (line.arguments()) }
    }
}

/// The commands that do what a page shows or offers, each after what it is for.
pub fn commands(all: &[(&str, Line)]) -> Markup {
    html! {
        aside.commands aria-label="The same from a shell" {
            dl {
                @for (purpose, line) in all {
                    dt { (purpose) }
                    dd { (command(line)) }
                }
            }
        }
    }
}

/// A bar that is so many percent full, with a mark at each threshold.
pub fn meter(tone: Tone, percent: u64, marks: &[u64], label: &str) -> Markup {
    html! {
        svg.meter.(tone.class()) role="img" aria-label=(label) {
            rect.track y="3" width="100%" height="8" rx="4" {}
            rect.level y="3" width={ (percent.min(100)) "%" } height="8" rx="4" {}
            @for mark in marks {
                rect.mark x={ (mark.min(&99)) "%" } width="2" height="14" {}
            }
        }
    }
}

/// The links to the first page and to the next.
pub fn pager(first: Option<Link>, next: Option<Link>) -> Markup {
    html! {
        @if first.is_some() || next.is_some() {
            nav.pager aria-label="Pages" {
                @if let Some(link) = first {
                    a.button href=(link) { "First page" }
                }
                @if let Some(link) = next {
                    a.button rel="next" href=(link) { "Next page" }
                }
            }
        }
    }
}

/// One number, under its name and over a remark.
pub fn figure(title: &str, value: &str, remark: &str) -> Markup {
    html! {
        .figure {
            span.quiet { (title) }
            strong { (value) }
            @if !remark.is_empty() {
                span.quiet.small { (remark) }
            }
        }
    }
}

pub fn percent(part: u64, whole: u64) -> u64 {
    u64::try_from(u128::from(part) * 100 / u128::from(whole.max(1))).unwrap_or(u64::MAX)
}

pub fn size(bytes: u64) -> String {
    size_text(bytes).replace(' ', "\u{a0}")
}

pub fn number(count: u64) -> String {
    let digits = count.to_string();
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join(",")
}

pub fn counted(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", number(count), if count == 1 { "" } else { "s" })
}

pub fn span_of(seconds: u64) -> String {
    match seconds {
        0..120 => counted(seconds, "second"),
        120..7200 => counted(seconds / 60, "minute"),
        7200..172_800 => counted(seconds / 3600, "hour"),
        _ => counted(seconds / 86_400, "day"),
    }
}

pub fn day(date: Date, today: Date) -> String {
    match date.duration_since(today).as_hours() {
        0 => "today".into(),
        -24 => "yesterday".into(),
        24 => "tomorrow".into(),
        _ => date.to_string(),
    }
}

/// A phrase of the daemon's, with a capital and a full stop.
pub fn sentence(text: &str) -> String {
    format!("{}.", capital(text.trim_end_matches('.')))
}

pub fn capital(text: &str) -> String {
    let mut characters = text.chars();
    characters.next().into_iter().flat_map(char::to_uppercase).chain(characters).collect()
}

/// A tier, in the words of one who does not know DFSMShsm.
pub fn tier(name: &str) -> &str {
    match name {
        "PRIMARY" => "Primary",
        "ML1" => "Level 1",
        "ML2" => "Level 2",
        "CLOUD" => "Cloud",
        "BACKUP" | "DAILY" | "SPILL" => "Backups",
        "DUMP" => "Dumps",
        other => other,
    }
}

/// The same for a function.
pub fn function(name: &str) -> String {
    match name {
        "BACKDS" | "BACKVOL" => "Backup".into(),
        "EXPIREBV" => "Expiry".into(),
        other => capital(&other.to_lowercase()),
    }
}
