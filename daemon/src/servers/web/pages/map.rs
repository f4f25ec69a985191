//! A map of directories, whose areas are their sizes and whose colours say how long they have been idle.

use std::cmp::Reverse;

use arcd_parmlib::quote::printable;
use maud::{Markup, html};

use crate::commands::browsing::directory::{self, Kind};
use crate::commands::browsing::usage::{Amount, Usage, Usages};
use crate::foundation::name::{self, Name};
use crate::primary::scope;
use crate::servers::web::charts::{self, Frame};
use crate::servers::web::layout::{Page, Section};
use crate::servers::web::line::Line;
use crate::servers::web::params::Link;
use crate::servers::web::parts::{self, Tone};
use crate::servers::web::visit::{Reply, Visit};

const MOST_TILES: usize = 30;
const MOST_INNER_TILES: usize = 16;
const MOST_ROWS: usize = 10;
/// The idle days below which each colour but the last is used, and the name of each.
const AGES: [(u32, &str); 5] = [
    (7, "Used this week"),
    (30, "This month"),
    (90, "1 to 3 months ago"),
    (365, "3 to 12 months ago"),
    (u32::MAX, "Over a year ago"),
];
/// The usual size of the map in pixels, on a desk and on a phone. It decides which labels fit.
const SHAPES: [(&str, f64, f64); 2] = [("wide", 1080.0, 480.0), ("narrow", 340.0, 420.0)];
const TITLE_PIXELS: f64 = 24.0;

struct Map<'a> {
    visit: &'a Visit<'a>,
    usages: &'a Usages,
    /// Whether migrated files are left out.
    is_resident: bool,
}

/// A directory, or with no name the rest of the one above.
struct Tile<'a> {
    name: Option<&'a Name>,
    amount: Amount,
}

fn age_class(amount: Amount) -> String {
    format!(
        "age-{}",
        AGES.iter().position(|(days, _)| amount.idle_days() < *days).unwrap_or(AGES.len() - 1)
    )
}

/// A piece of the picture, which clips what is drawn in it.
fn framed(frame: Frame, inner: &Markup) -> Markup {
    let percent = |value: f64| format!("{:.2}%", value.max(0.0));
    html! {
        svg x=(percent(frame.x)) y=(percent(frame.y)) width=(percent(frame.w)) height=(percent(frame.h)) {
            (inner)
        }
    }
}

/// As much of a label as fits into so many pixels.
fn fitted(label: &str, pixels: f64) -> String {
    const CHARACTER_PIXELS: f64 = 7.6;
    let fitting: String = (1..)
        .zip(label.chars())
        .take_while(|(count, _)| f64::from(*count) * CHARACTER_PIXELS < pixels - 14.0)
        .map(|(_, own)| own)
        .collect();
    if fitting.len() == label.len() {
        fitting
    } else {
        fitting
            .char_indices()
            .nth_back(0)
            .map_or_else(String::new, |(at, _)| format!("{}…", &fitting[..at]))
    }
}

impl<'a> Map<'a> {
    fn amount(&self, usage: &Usage) -> Amount {
        if self.is_resident { usage.resident } else { usage.all }
    }

    fn link(&self, path: &[u8]) -> Link {
        Link::of("/map", path).with("resident", if self.is_resident { "1" } else { "" })
    }

    fn label(&self, tile: &Tile<'_>) -> String {
        let of_name = |own: &Name| {
            if own.path.is_empty() {
                printable(&self.visit.call.daemon.path_of(own))
            } else {
                printable(own.leaf())
            }
        };
        tile.name.map_or("Other files".into(), of_name)
    }

    /// The largest directories in `parent` and one tile for its rest, the largest first.
    fn tiles(&self, parent: Option<&Name>, most: usize) -> Vec<Tile<'a>> {
        let tile = |(name, usage): &'a (Name, Usage)| Tile {
            name: Some(name),
            amount: self.amount(usage),
        };
        let mut tiles: Vec<_> = self.usages.inside(parent).into_iter().map(tile).collect();
        tiles.sort_by_key(|tile| Reverse(tile.amount.bytes));
        if let Some(whole) = parent.and_then(|parent| self.usages.of(parent)) {
            tiles.truncate(most);
            tiles.push(Tile {
                name: None,
                amount: tiles
                    .iter()
                    .fold(self.amount(&whole), |rest, tile| rest.without(tile.amount)),
            });
        }
        tiles.retain(|tile| tile.amount.bytes > 0);
        tiles.sort_by_key(|tile| Reverse(tile.amount.bytes));
        tiles
    }

    /// A tile that leads to `target`. The table below has the same links, for the keyboard.
    fn plain(
        &self,
        tile: &Tile<'_>,
        target: Option<&Name>,
        frame: Frame,
        (width, height): (f64, f64),
    ) -> Markup {
        let (label, pixels, room) =
            (self.label(tile), frame.w * width / 100.0, frame.h * height / 100.0);
        let inner = html! {
            title {
                (label)
                ": "
                (parts::size(tile.amount.bytes))
                ", idle for "
                (parts::counted(tile.amount.idle_days().into(), "day"))
            }
            rect width="100%" height="100%" {}
            @if room > 26.0 && pixels > 40.0 {
                text x="8" y="19" { (fitted(&label, pixels)) }
            }
            @if room > 44.0 && pixels > 70.0 {
                text.amount x="8" y="36" { (parts::size(tile.amount.bytes)) }
            }
        };
        framed(
            frame,
            &html! {
                @if let Some(target) = target {
                    a   class=(age_class(tile.amount))
                        tabindex="-1"
                        href=(self.link(&self.visit.call.daemon.path_of(target)))
                    { (inner) }
                } @else {
                    g class=(age_class(tile.amount)) { (inner) }
                }
            },
        )
    }

    /// A tile with the directories inside it, if it has room for them.
    fn nested(&self, tile: &Tile<'_>, frame: Frame, (width, height): (f64, f64)) -> Markup {
        let (pixels, title) = (frame.w * width / 100.0, TITLE_PIXELS * 100.0 / height);
        let inner = tile
            .name
            .filter(|_| pixels > 90.0 && frame.h > 3.0 * title)
            .map(|name| (name, self.tiles(Some(name), MOST_INNER_TILES)));
        let Some((name, inner)) =
            inner.filter(|(_, inner)| inner.iter().any(|own| own.name.is_some()))
        else {
            return self.plain(tile, tile.name, frame, (width, height));
        };
        let frames = charts::divide(
            Frame { y: frame.y + title, h: frame.h - title, ..frame },
            width / height,
            inner.iter().map(|own| own.amount.bytes),
        );
        let head = html! {
            a.group tabindex="-1" href=(self.link(&self.visit.call.daemon.path_of(name))) {
                rect width="100%" height="100%" {}
                text x="8" y="17" {
                    ({
                        fitted(
                            &format!(
                                "{} · {}",
                                self.label(tile),
                                parts::size(tile.amount.bytes),
                            ),
                            pixels * 0.95,
                        )
                    })
                }
            }
        };
        html! {
            (framed(Frame { h: title, ..frame }, &head))
            @for (own, frame) in inner.iter().zip(frames) {
                (self.plain(own, own.name.or(Some(name)), frame, (width, height)))
            }
        }
    }

    fn picture(&self, tiles: &[Tile<'_>]) -> Markup {
        html! {
            .map aria-hidden="true" {
                @for (class, width, height) in SHAPES {
                    @let frames = charts::divide(
                        Frame {
                            x: 0.0,
                            y: 0.0,
                            w: 100.0,
                            h: 100.0,
                        },
                        width / height,
                        tiles.iter().map(|own| own.amount.bytes),
                    );
                    svg class=(class) width="100%" height=(height) {
                        @for (tile, frame) in tiles.iter().zip(frames) {
                            (self.nested(tile, frame, (width, height)))
                        }
                    }
                }
            }
            ul.legend {
                @for (index, (_, title)) in AGES.iter().enumerate() {
                    li {
                        span class={ "swatch age-" (index) } {}
                        (title)
                    }
                }
            }
        }
    }

    fn table(&self, title: &str, rows: &[(&Name, Amount)], above: &[u8]) -> Markup {
        html! {
            section.card.flush {
                h2 { (title) }
                table {
                    thead {
                        tr {
                            th { "Folder" }
                            th.number { "Size" }
                            th.number.optional { "Files" }
                            th.number { "Idle" }
                        }
                    }
                    tbody {
                        @for (own, amount) in rows {
                            @let path = self.visit.call.daemon.path_of(own);
                            tr {
                                td.first {
                                    ({
                                        parts::entry(
                                            &self.link(&path),
                                            Kind::Directory,
                                            name::below(&path, above).unwrap_or(&path),
                                        )
                                    })
                                }
                                td.number { (parts::size(amount.bytes)) }
                                td.number.quiet.optional { (parts::number(amount.files)) }
                                td.number { (parts::counted(amount.idle_days().into(), "day")) }
                            }
                        }
                    }
                }
            }
        }
    }

    fn body(&self, parent: Option<&Name>, above: &[u8]) -> Markup {
        let tiles = self.tiles(parent, MOST_TILES);
        let largest: Vec<_> =
            tiles.iter().filter_map(|tile| Some((tile.name?, tile.amount))).collect();
        // A directory that has others is left out, since it would only repeat the coldest of those.
        let inner = |own: &(&'a Name, Amount)| {
            let inner: Vec<_> = self
                .tiles(Some(own.0), MOST_INNER_TILES)
                .iter()
                .filter_map(|tile| Some((tile.name?, tile.amount)))
                .collect();
            if inner.is_empty() { vec![*own] } else { inner }
        };
        let mut coldest: Vec<_> = largest.iter().flat_map(inner).collect();
        coldest.sort_by_key(|(_, amount)| Reverse((amount.idle_days(), amount.bytes)));
        coldest.truncate(MOST_ROWS);
        html! {
            @if self.usages.left_out > 0 {
                ({
                    parts::notice(
                        Tone::Warn,
                        &format!(
                            "The map lacks {} that could not be read.",
                            parts::counted(self.usages.left_out, "place"),
                        ),
                    )
                })
            }
            section.card {
                @if tiles.is_empty() { (parts::empty("No data lie here.")) } @else {
                    (self.picture(&tiles))
                }
            }
            @if !largest.is_empty() {
                .columns.even {
                    (self.table("Largest", &largest, above))
                    (self.table("Coldest", &coldest, above))
                }
            }
        }
    }
}

pub fn show(visit: &Visit<'_>) -> Reply {
    let (daemon, seen) = (visit.call.daemon, visit.console.surveys.usage.see(visit));
    let (path, is_resident) =
        (visit.params.optional_path("path")?, visit.params.bytes("resident").is_some());
    let parent = path
        .as_ref()
        .map(|path| scope::name_of_path(&daemon.volumes(), path.as_path()))
        .transpose()?;
    let above = parent.as_ref().map(|own| daemon.path_of(own)).unwrap_or_default();
    let way = path.iter().flat_map(|path| directory::way_to(visit.call, path));
    let link = |path: &[u8], is_resident| {
        Link::of("/map", path).with("resident", if is_resident { "1" } else { "" })
    };
    let body = html! {
        .heading {
            h1 { "Map" }
            (seen.age(visit))
        }
        .heading {
            nav.crumbs aria-label="Folders above" {
                a href=(link(b"", is_resident)) { "All volumes" }
                @for (index, path) in way.enumerate() {
                    a href=(link(&path, is_resident)) {
                        ({
                            parts::name(
                                if index == 0 { &path } else { name::split(&path).1 },
                            )
                        })
                    }
                }
            }
            .actions {
                @if parent.is_some() {
                    a href=(Link::of("/files", &above)) { "Open this folder" }
                }
                nav.switch aria-label="Which data" {
                    a href=(link(&above, false)) aria-current=[(!is_resident).then_some("true")] {
                        "All data"
                    }
                    a href=(link(&above, true)) aria-current=[is_resident.then_some("true")] {
                        "Not migrated"
                    }
                }
            }
        }
        (seen.excuse("The map"))
        @if let Some(usages) = seen.value() {
            (Map { visit, usages, is_resident }.body(parent.as_ref(), &above))
        }
        ({
            parts::commands(
                &[
                    (
                        "Sizes by age",
                        parent
                            .iter()
                            .fold(Line::of("report"), |line, _| line.and(&above))
                            .and("--age"),
                    ),
                ],
            )
        })
    };
    Ok(Page::new("Map", Section::Map, body).following(seen.is_running).render(Some(visit)))
}
