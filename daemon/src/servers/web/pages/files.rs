//! The places that a user can browse, and a directory as it is now or as a snapshot has it.

use std::collections::BTreeMap;

use arcd_parmlib::names::AbsPath;
use arcd_parmlib::quote::printable;
use arcd_parmlib::request::SnapshotFilter;
use arcd_proto::v1;
use arcd_storage::clock::Moment;
use maud::{Markup, html};

use super::{PAGE_ROWS, file};
use crate::commands::browsing::directory::{self, Kind, Shown, Sighting, State};
use crate::commands::snapshots::looking;
use crate::foundation::name;
use crate::functions::snapshots::describe;
use crate::servers::web::actions::Action;
use crate::servers::web::layout::{Page, Section};
use crate::servers::web::line::Line;
use crate::servers::web::params::{Link, bytes_of};
use crate::servers::web::parts::{self, Tone};
use crate::servers::web::visit::{Reply, Visit};

/// The most snapshots in a list to choose from, and the most trees on the first page.
const MOST_CHOICES: usize = 500;

/// A path, and the time at which the visitor looks at it.
pub struct Viewpoint {
    pub path: AbsPath,
    /// Absent for the present.
    pub snapshot: Option<v1::Snapshot>,
    /// The snapshots that have the path, the newest first.
    pub holders: Vec<directory::Holder>,
}

pub fn show(visit: &Visit<'_>) -> Reply {
    let Some(path) = visit.params.optional_path("path")? else { return places(visit) };
    let (call, from) = (visit.call, visit.params.bytes("from").unwrap_or_default());
    let (sighting, snapshot) = match visit.params.snapshot()? {
        Some(which) => {
            let place = looking::locate(call, &path, &which)?;
            (
                directory::in_snapshot(call, &place, from, PAGE_ROWS)?,
                Some(describe(call.daemon, call.caller, &place.1)),
            )
        }
        None => (directory::live(call, &path, from, PAGE_ROWS)?, None),
    };
    let view = Viewpoint { holders: directory::holders(call, &path)?, path, snapshot };
    let body = if sighting.own.kind == Kind::Directory {
        folder(visit, &view, &sighting)
    } else {
        file::body(visit, &view, &sighting.own)?
    };
    Ok(Page::new(printable(view.leaf()), Section::Files, body).render(Some(visit)))
}

fn places(visit: &Visit<'_>) -> Reply {
    let mut trees = BTreeMap::<Vec<u8>, (u64, v1::Snapshot)>::new();
    for snapshot in looking::list(visit.call, &SnapshotFilter::default())? {
        let tree = trees.entry(snapshot.path.clone()).or_default();
        *tree = (tree.0 + 1, snapshot);
    }
    let volumes = directory::volumes(visit.call);
    let saved = |path: &[u8]| {
        trees.get(path).map(|(count, last)| {
            format!(
                "{}, the last {}",
                parts::counted(*count, "snapshot"),
                visit.when(Moment(last.time))
            )
        })
    };
    let others: Vec<_> =
        trees.iter().filter(|(path, _)| volumes.iter().all(|(root, _)| root != *path)).collect();
    let body = html! {
        h1 { "Files" }
        p.quiet { "Open a folder to see what it holds now, or what it held at any backup." }
        (super::search::form("", None))
        @if volumes.is_empty() && others.is_empty() {
            section.card { (parts::empty("There is no volume that you may enter.")) }
        }
        .places {
            @if let Some(home) = directory::home(visit.call) {
                .card.place {
                    (parts::entry(&Link::of("/files", &home), Kind::Directory, &home))
                    span.quiet.small { "Your home folder" }
                }
            }
            @for (root, is_online) in &volumes {
                .card.place {
                    (parts::entry(&Link::of("/files", root), Kind::Directory, root))
                    span.quiet.small {
                        ({
                            saved(root)
                                .unwrap_or_else(|| "No snapshot of the whole volume".into())
                        })
                    }
                    @if !is_online { (parts::badge(Tone::Bad, "Offline")) }
                }
            }
            @for (path, (_, last)) in others.iter().take(MOST_CHOICES) {
                .card.place {
                    ({
                        parts::entry(
                            &Link::of("/files", path).with("snapshot", &last.id),
                            Kind::Directory,
                            path,
                        )
                    })
                    span.quiet.small { (saved(path).unwrap_or_default()) }
                }
            }
        }
        @if others.len() > MOST_CHOICES {
            p.quiet { "More folders have snapshots. Go to one by its path." }
        }
        form.inline action="/files" {
            label for="path" { "Go to a path" }
            input
                #path
                name="path"
                placeholder="/home/…"
                required
                pattern="/.*"
                title="A path that begins with /";
            button { "Go" }
        }
    };
    Ok(Page::new("Files", Section::Files, body).render(Some(visit)))
}

/// The options of a list of snapshots. The chosen one is there even if it is very old.
pub fn choices(visit: &Visit<'_>, snapshots: &[v1::Snapshot], chosen: &str) -> Markup {
    let shown = snapshots
        .iter()
        .enumerate()
        .filter(|(index, own)| *index < MOST_CHOICES || own.id == chosen);
    html! {
        @for (_, own) in shown {
            option value=(own.id) selected[own.id == chosen] {
                (parts::capital(&visit.when(Moment(own.time))))
                @if !own.tag.is_empty() { " · " (printable(own.tag.as_bytes())) }
                @if !own.complete { " · partial" }
            }
        }
    }
}

impl Viewpoint {
    pub fn bytes(&self) -> &[u8] {
        bytes_of(&self.path)
    }

    pub fn leaf(&self) -> &[u8] {
        name::split(self.bytes()).1
    }

    /// The snapshot's id, which is empty for the present.
    pub fn id(&self) -> &str {
        self.snapshot.as_ref().map_or("", |own| &own.id)
    }

    /// A route for this path at this time.
    pub fn link(&self, route: &str) -> Link {
        Link::of(route, self.bytes()).with("snapshot", self.id())
    }

    /// The way down to the path, its name, and what can be done with it.
    pub fn heading(&self, visit: &Visit<'_>, own: &Shown, actions: &Markup) -> Markup {
        let way = directory::way_to(visit.call, &self.path);
        let is_saved = |path: &[u8]| {
            self.snapshot.as_ref().is_some_and(|own| name::below(path, &own.path).is_some())
        };
        html! {
            nav.crumbs aria-label="Folders above" {
                a href="/files" { "Files" }
                @for (index, path) in way.iter().enumerate().take(way.len().saturating_sub(1)) {
                    a   href=({
                            Link::of("/files", path)
                                .with(
                                    "snapshot",
                                    if is_saved(path) { self.id() } else { "" },
                                )
                        })
                    { (parts::name(if index == 0 { path } else { name::split(path).1 })) }
                }
            }
            .heading {
                h1 {
                    (parts::kind_icon(own.kind))
                    ({
                        parts::name(
                            if way.len() == 1 { self.bytes() } else { self.leaf() },
                        )
                    })
                }
                .actions { (actions) }
            }
        }
    }

    /// Lets the visitor move in time.
    pub fn timeline(&self, visit: &Visit<'_>) -> Markup {
        let mut all: Vec<_> = self.holders.iter().map(|own| own.snapshot.clone()).collect();
        all.extend(
            self.snapshot
                .clone()
                .filter(|own| self.holders.iter().all(|other| other.snapshot.id != own.id)),
        );
        let ids: Vec<_> =
            std::iter::once("").chain(all.iter().map(|own| own.id.as_str())).collect();
        let at = ids.iter().position(|id| *id == self.id()).unwrap_or(0);
        let step = |index: Option<usize>, label: &str| {
            html! {
                @if let Some(id) = index.and_then(|index| ids.get(index)) {
                    a.button href=(Link::of("/files", self.bytes()).with("snapshot", id)) { (label) }
                }
            }
        };
        html! {
            @if !all.is_empty() {
                .timeline.past[self.snapshot.is_some()] {
                    form.inline action="/files" {
                        (parts::hidden("path", self.bytes()))
                        label for="snapshot" { "As of" }
                        select #snapshot name="snapshot" {
                            option value="" { "Now" }
                            (choices(visit, &all, self.id()))
                        }
                        button { "Show" }
                    }
                    .actions {
                        (step(Some(at + 1), "‹ Earlier"))
                        (step(at.checked_sub(1), "Later ›"))
                        a href=(Link::of("/snapshots", self.bytes())) { "All snapshots" }
                    }
                }
            }
        }
    }
}

/// Where the data of a name lie, or what a snapshot has of it.
pub fn state_badge(state: State) -> Markup {
    match state {
        State::Present | State::Saved => html! {},
        State::Resident => html! {
            span.quiet { "On disk" }
        },
        State::Migrated(tier) => {
            parts::badge(Tone::Busy, &format!("Migrated · {}", parts::tier(tier)))
        }
        State::Deleted => parts::badge(Tone::Warn, "Only in backups"),
        State::Unreadable => parts::badge(Tone::Bad, "Cannot be examined"),
        State::Outdated => parts::badge(Tone::Warn, "An older version"),
        State::Lost => parts::badge(Tone::Bad, "Version deleted"),
        State::Excluded => parts::badge(Tone::Plain, "Excluded"),
        State::Failed => parts::badge(Tone::Bad, "Backup failed"),
    }
}

pub fn backup_text(visit: &Visit<'_>, shown: &Shown) -> Markup {
    match (shown.backed_up, shown.state) {
        (Some(time), state) if shown.has_current_backup || state == State::Deleted => {
            html! {
                span.quiet { (parts::capital(&visit.when(time))) }
            }
        }
        (Some(_), _) => parts::badge(Tone::Warn, "Changed since"),
        (None, State::Resident | State::Migrated(_)) => parts::badge(Tone::Warn, "No backup"),
        (None, _) => html! {},
    }
}

fn row(visit: &Visit<'_>, view: &Viewpoint, entry: &Shown) -> Markup {
    let leaf = name::split(&entry.path).1;
    let is_absent =
        matches!(entry.state, State::Excluded | State::Failed) && entry.kind != Kind::Directory;
    html! {
        tr.gone[entry.state == State::Deleted] {
            td.first {
                @if is_absent {
                    span.entry.quiet { (parts::kind_icon(entry.kind)) (parts::name(leaf)) }
                } @else {
                    ({
                        parts::entry(
                            &Link::of("/files", &entry.path).with("snapshot", view.id()),
                            entry.kind,
                            leaf,
                        )
                    })
                }
            }
            td.number { (entry.size_bytes.map(parts::size).unwrap_or_default()) }
            td.quiet.time { (entry.modified.map(|time| visit.time(time)).unwrap_or_default()) }
            td { (state_badge(entry.state)) }
            @if view.snapshot.is_none() {
                td.time.optional[entry.has_current_backup || entry.state == State::Deleted] {
                    (backup_text(visit, entry))
                }
            }
        }
    }
}

fn folder(visit: &Visit<'_>, view: &Viewpoint, Sighting { own, page }: &Sighting) -> Markup {
    let (path, from) = (view.bytes(), visit.params.bytes("from"));
    let saved = view.snapshot.as_ref().or(view.holders.first().map(|own| &own.snapshot));
    let (is_now, is_gone) = (view.snapshot.is_none(), own.state == State::Deleted);
    let at_saved = |route| Link::of(route, path).with("snapshot", saved.map_or("", |own| &own.id));
    let actions = html! {
        @if saved.is_some() || is_gone {
            a.button.primary href=(at_saved("/recover")) { "Recover…" }
        }
        @if saved.is_some() {
            a.button href=(at_saved("/download")) {
                @if is_now { "Download last backup" } @else { "Download" }
            }
            a.button href=(at_saved("/compare")) { "What has changed?" }
        }
        @if is_now && !is_gone { (Action::Recall(path.into(), true).button(visit, "Recall all")) }
    };
    let mut commands = Vec::new();
    commands.extend(
        (!is_now).then(|| ("List", Line::of("ls").and(path).option("--snapshot", view.id()))),
    );
    commands.extend(saved.map(|own| {
        ("Download", Line::of("cat").and(path).option("--snapshot", &own.id).and("--tar"))
    }));
    commands.extend(
        (is_now && !is_gone).then(|| ("Recall all", Action::Recall(path.into(), true).line(visit))),
    );
    html! {
        (view.heading(visit, own, &actions))
        @if is_gone {
            ({
                parts::notice(
                    Tone::Warn,
                    "This folder is no longer there. Its backups are, and you can recover it.",
                )
            })
        }
        @if view.snapshot.as_ref().is_some_and(|own| !own.complete) {
            ({
                parts::notice(
                    Tone::Warn,
                    "This snapshot is partial: some files of its tree have no data in it.",
                )
            })
        }
        (view.timeline(visit))
        section.card.flush {
            @if page.entries.is_empty() {
                ({
                    parts::empty(
                        if from.is_some() {
                            "No further name is here."
                        } else {
                            "This folder holds nothing that you may see."
                        },
                    )
                })
            } @else {
                table.stacked {
                    thead {
                        tr {
                            th { "Name" }
                            th.number { "Size" }
                            th { "Modified" }
                            th {
                                @if is_now { "Where" } @else { "Remark" }
                            }
                            @if is_now {
                                th { "Last backup" }
                            }
                        }
                    }
                    tbody {
                        @for entry in &page.entries { (row(visit, view, entry)) }
                    }
                }
            }
        }
        @if from.is_some() || page.next.is_some() {
            .paging {
                form.inline action="/files" {
                    (parts::hidden("path", path))
                    (parts::hidden("snapshot", view.id()))
                    label for="from" { "Jump to" }
                    input #from name="from" placeholder="The start of a name";
                    button { "Go" }
                }
                ({
                    parts::pager(
                        from.map(|_| view.link("/files")),
                        page
                            .next
                            .as_ref()
                            .map(|next| view.link("/files").with("from", next)),
                    )
                })
            }
        }
        @if saved.is_some() { (super::search::form("", Some(path))) }
        @if !commands.is_empty() { (parts::commands(&commands)) }
    }
}
