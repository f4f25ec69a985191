//! One file: where it lies, why, and its versions.

use std::ops::ControlFlow;

use arcd_parmlib::names::Target;
use arcd_parmlib::quote::printable;
use arcd_parmlib::request::{DataSetListing, Selection};
use arcd_proto::v1;
use arcd_storage::clock::Moment;
use maud::{Markup, html};

use super::files::{Viewpoint, backup_text, state_badge};
use crate::commands::browsing::directory::{Kind, Shown, State};
use crate::commands::visible_copies::Inventory;
use crate::foundation::failure::Result;
use crate::servers::web::actions::Action;
use crate::servers::web::line::Line;
use crate::servers::web::params::Link;
use crate::servers::web::parts::{self, Tone};
use crate::servers::web::visit::{Trouble, Visit};

/// The versions that the visitor may see, the newest first, and the copy of a migrated file.
fn copies(
    visit: &Visit<'_>,
    view: &Viewpoint,
    own: &Shown,
) -> Result<(Vec<v1::BackupVersion>, Option<v1::Copy>)> {
    let listing = DataSetListing {
        selection: Selection::of(Target::Path(view.path.clone())),
        ..Default::default()
    };
    let inventory = Inventory::new(visit.call.daemon, visit.call.caller, &listing)?;
    let (mut versions, mut migrated) = (Vec::new(), None);
    // The name may once have been a directory's, whose entries come after it.
    let is_own = |copy: &Option<v1::Copy>| copy.as_ref().is_some_and(|copy| copy.path == own.path);
    inventory.versions(|_, first| {
        versions.extend(first.all.into_iter().filter(|version| is_own(&version.copy)));
        ControlFlow::Break(())
    })?;
    inventory.migrated(|_, found| {
        if !is_own(&found.copy) {
            return ControlFlow::Break(());
        } else if found.state() == v1::MigrationState::Migrated {
            migrated = found.copy;
        }
        ControlFlow::Continue(())
    })?;
    Ok((versions, migrated))
}

fn medium(copy: &v1::Copy) -> String {
    let kind = if copy.medium == "DASD" { "disk".into() } else { copy.medium.to_lowercase() };
    format!("{kind} {}{}", copy.volume, if copy.key_label.is_empty() { "" } else { ", encrypted" })
}

/// A row of the table of versions.
struct Edition {
    backed_up: Moment,
    remark: Markup,
    size_bytes: u64,
    modified: Moment,
    place: String,
    download: Option<Link>,
    recover: Link,
}

/// The versions, and with them those that have rolled off and that snapshots still keep. The newest is first.
fn editions(view: &Viewpoint, versions: &[v1::BackupVersion]) -> Vec<Edition> {
    let (mut all, mut known) = (Vec::new(), std::collections::HashSet::new());
    for (version, copy) in
        versions.iter().filter_map(|version| Some((version, version.copy.as_ref()?)))
    {
        known.insert(copy.id.clone());
        all.push(Edition {
            backed_up: Moment(copy.copied_at),
            remark: html! {
                span.quiet.small { "version " (version.version) }
                @if version.unserialized { " " (parts::badge(Tone::Warn, "Was in use")) }
            },
            size_bytes: copy.size_bytes,
            modified: Moment(copy.modified_at),
            place: parts::capital(&medium(copy)),
            download: (copy.kind == "FILE")
                .then(|| Link::of("/download", view.bytes()).with("version", &copy.id)),
            recover: Link::of("/recover", view.bytes())
                .with("version", version.version.to_string()),
        });
    }
    for holder in view.holders.iter().rev().filter(|own| own.entry.kind != Kind::Directory) {
        let link = |route| Link::of(route, view.bytes()).with("snapshot", &holder.snapshot.id);
        all.extend(holder.copy.is_some_and(|copy| known.insert(copy.to_string())).then(|| {
            Edition {
                backed_up: Moment(holder.snapshot.time),
                remark: html! {},
                size_bytes: holder.entry.size_bytes.unwrap_or(0),
                modified: holder.entry.modified.unwrap_or(Moment(0)),
                place: "Only in snapshots".into(),
                download: Some(link("/download")),
                recover: link("/recover"),
            }
        }));
    }
    all.sort_by_key(|own| std::cmp::Reverse(own.backed_up));
    all
}

fn versions_card(visit: &Visit<'_>, editions: &[Edition]) -> Markup {
    html! {
        section.card.flush {
            h2 { "Versions" }
            @if editions.is_empty() { (parts::empty("It has no backup version that you may read.")) } @else {
                table.stacked {
                    thead {
                        tr {
                            th { "Backed up" }
                            th.number { "Size" }
                            th { "Modified" }
                            th { "Kept" }
                            th {
                                span.unseen { "Actions" }
                            }
                        }
                    }
                    tbody {
                        @for own in editions {
                            tr {
                                td.first {
                                    (parts::capital(&visit.when(own.backed_up)))
                                    " "
                                    (own.remark)
                                }
                                td.number { (parts::size(own.size_bytes)) }
                                td.quiet.time.optional { (visit.time(own.modified)) }
                                td.quiet { (own.place) }
                                td.last {
                                    .actions {
                                        @if let Some(link) = &own.download {
                                            a.button href=(link) { "Download" }
                                        }
                                        a.button href=(own.recover) { "Recover…" }
                                    }
                                }
                            }
                        }
                    }
                }
            }
        }
    }
}

fn whereabouts(
    visit: &Visit<'_>,
    view: &Viewpoint,
    own: &Shown,
    migrated: Option<&v1::Copy>,
) -> Markup {
    // EXPLAIN of a file that is not there would put an error into the log.
    let line = (own.state != State::Deleted).then(|| Line::of("explain").and(view.bytes()));
    let explained = line.and_then(|line| line.ask(visit.call).ok()).unwrap_or_default();
    let lines = explained
        .rows("explanation")
        .first()
        .and_then(|row| row.lines().get(1..))
        .unwrap_or_default();
    html! {
        @if own.state == State::Deleted {
            ({
                parts::notice(
                    Tone::Warn,
                    "This file is no longer there. Recover or download one of its versions.",
                )
            })
        }
        @if let State::Migrated(_) = own.state {
            @let place = migrated
                .map(|copy| format!(" to {}", medium(copy)))
                .unwrap_or_default();
            ({
                parts::notice(
                    Tone::Busy,
                    &format!(
                        "Its data have moved{place}. Recall it before a program opens it, or download it as it is.",
                    ),
                )
            })
        }
        @if !lines.is_empty() {
            section.card {
                h2 { "Where it lies, and why" }
                ul.plain {
                    @for line in lines {
                        li { (printable(line.trim().as_bytes())) }
                    }
                }
            }
        }
    }
}

pub fn body(visit: &Visit<'_>, view: &Viewpoint, own: &Shown) -> Result<Markup, Trouble> {
    let (path, (versions, migrated)) = (view.bytes(), copies(visit, view, own)?);
    let (is_saved, is_migrated) = (
        matches!(own.state, State::Saved | State::Outdated),
        matches!(own.state, State::Migrated(_)),
    );
    let is_readable = own.kind == Kind::File && (is_migrated || own.state == State::Resident);
    let newest = versions.first().filter(|_| own.state == State::Deleted);
    let recall = Action::Recall(path.into(), false);
    let actions = html! {
        @if is_saved {
            a.button.primary href=(view.link("/recover")) { "Recover…" }
        }
        @if let Some(newest) = newest {
            a   .button
                .primary
                href=({
                    Link::of("/recover", path)
                        .with("version", newest.version.to_string())
                })
            { "Recover…" }
        }
        @if is_migrated { (recall.button(visit, "Recall")) }
        @if is_saved || is_readable {
            a.button href=(view.link("/download")) { "Download" }
        }
    };
    let mut commands = vec![("Versions", Line::of("list").and(path).and("--both"))];
    commands.extend(is_migrated.then(|| ("Recall", recall.line(visit))));
    commands.extend(is_saved.then(|| {
        (
            "Download",
            Line::of("cat")
                .and(path)
                .option("--snapshot", view.id())
                .flag("--tar", own.kind != Kind::File),
        )
    }));
    commands.extend(
        (is_migrated || own.state == State::Resident)
            .then(|| ("Where it lies", Line::of("explain").and(path))),
    );
    let facts = [
        (
            "Size",
            html! {
                (own.size_bytes.map(parts::size).unwrap_or_default())
            },
        ),
        (
            "Modified",
            html! {
                (own.modified.map(|time| visit.time(time)).unwrap_or_default())
            },
        ),
        (if view.snapshot.is_some() { "Remark" } else { "Where" }, state_badge(own.state)),
        ("Last backup", backup_text(visit, own)),
    ];
    Ok(html! {
        (view.heading(visit, own, &actions))
        (view.timeline(visit))
        dl.card.facts {
            @for (title, value) in facts.iter().filter(|(_, value)| !value.0.is_empty()) {
                div {
                    dt { (title) }
                    dd { (value) }
                }
            }
        }
        @if view.snapshot.is_none() { (whereabouts(visit, view, own, migrated.as_ref())) }
        (versions_card(visit, &editions(view, &versions)))
        (parts::commands(&commands))
    })
}
