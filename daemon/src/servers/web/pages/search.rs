//! Finds files by name in all snapshots.

use arcd_proto::v1;
use arcd_storage::clock::Moment;
use maud::{Markup, html};

use super::Window;
use crate::commands::browsing::directory::Kind;
use crate::commands::snapshots::looking;
use crate::foundation::name;
use crate::servers::web::layout::{Page, Section};
use crate::servers::web::line::Line;
use crate::servers::web::params::{Link, bytes_of};
use crate::servers::web::parts;
use crate::servers::web::visit::{Reply, Trouble, Visit};

const MOST_QUERY_CHARACTERS: usize = 200;

pub fn form(query: &str, below: Option<&[u8]>) -> Markup {
    let label =
        if below.is_some() { "Find a name in this folder" } else { "Find a name in all backups" };
    html! {
        form.search role="search" action="/search" {
            @if let Some(path) = below { (parts::hidden("path", path)) }
            input
                type="search"
                name="q"
                value=(query)
                aria-label=(label)
                placeholder=(label)
                maxlength=(MOST_QUERY_CHARACTERS)
                required;
            button { "Search" }
        }
    }
}

/// Text with `*` or `?` is a pattern of FIND. Any other stands for itself, anywhere in a name and in either case.
fn pattern(query: &str) -> String {
    let either_case = |own: char| {
        let [small, capital] = [own.to_lowercase().to_string(), own.to_uppercase().to_string()];
        match own {
            _ if small == capital => globset::escape(&own.to_string()).replace('\\', "\\\\"),
            _ if own.is_ascii() => format!("[{small}{capital}]"),
            // A class of the pattern holds single bytes.
            _ => format!("{{{small},{capital}}}"),
        }
    };
    if query.contains(['*', '?']) {
        query.into()
    } else {
        format!("*{}*", query.chars().map(either_case).collect::<String>())
    }
}

/// FIND gives each version of a name, the oldest first. This gives the name once, as it last was.
fn find_names(
    visit: &Visit<'_>,
    pattern: &str,
    below: Option<&arcd_parmlib::names::AbsPath>,
    each: looking::Each<'_, v1::FoundFile>,
) -> crate::foundation::failure::Result<()> {
    let (mut open, path) = (None::<v1::FoundFile>, |own: &v1::FoundFile| {
        own.entry.as_ref().map(|entry| entry.path.clone())
    });
    looking::find(visit.call, pattern, below, &mut |mut found| {
        match open.take() {
            Some(earlier) if path(&earlier) == path(&found) => found.first = earlier.first,
            other => other.into_iter().try_for_each(&mut *each)?,
        }
        Ok(open = Some(found))
    })?;
    open.into_iter().try_for_each(each)
}

fn row(visit: &Visit<'_>, found: &v1::FoundFile) -> Option<Markup> {
    let (entry, first, last) = (found.entry.as_ref()?, found.first.as_ref()?, found.last.as_ref()?);
    let ((folder, leaf), is_directory) = (name::split(&entry.path), entry.kind == "DIRECTORY");
    let [since, until] =
        [first, last].map(|own| visit.day(visit.call.daemon.local(Moment(own.time)).date()));
    Some(html! {
        tr {
            td.first {
                ({
                    parts::entry(
                        &Link::of("/files", &entry.path).with("snapshot", &last.id),
                        if is_directory { Kind::Directory } else { Kind::File },
                        leaf,
                    )
                })
                .quiet.small.under { (parts::name(folder)) }
            }
            td.number {
                @if !is_directory { (parts::size(entry.size_bytes)) }
            }
            td.quiet.time.optional { (visit.time(Moment(entry.modified_at))) }
            td.quiet.time {
                (parts::capital(&since))
                @if since != until { " to " (until) }
            }
        }
    })
}

pub fn show(visit: &Visit<'_>) -> Reply {
    let (query, path) =
        (visit.params.text("q").unwrap_or_default().trim(), visit.params.optional_path("path")?);
    if query.chars().count() > MOST_QUERY_CHARACTERS {
        return Err(Trouble::invalid(format!(
            "a search has at most {MOST_QUERY_CHARACTERS} characters"
        )));
    }
    let (pattern, below) = (pattern(query), path.as_ref().map(bytes_of));
    let found = (!query.is_empty())
        .then(|| Window::read(visit, |each| find_names(visit, &pattern, path.as_ref(), each)));
    let line = below.into_iter().fold(Line::of("find").and(&pattern), Line::and);
    let body = html! {
        h1 { "Search" }
        p.quiet {
            "Give a part of a name, or a pattern such as "
            code { "*.odt" }
            ". The search covers every snapshot, so it finds deleted files too."
            @if let Some(path) = below {
                " It is limited to "
                (parts::name(path))
                ": "
                a href=(Link::to("/search").with("q", query)) { "search everywhere" }
                "."
            }
        }
        (form(query, below))
        @if let Some(found) = found.transpose()? {
            section.card.flush {
                @if found.rows.is_empty() {
                    ({
                        parts::empty(
                            "No snapshot has such a name. A file that is newer than the last backup is not found here.",
                        )
                    })
                } @else {
                    table.stacked {
                        thead {
                            tr {
                                th { "Name" }
                                th.number { "Size" }
                                th { "Modified" }
                                th { "In the snapshots of" }
                            }
                        }
                        tbody {
                            @for row in found.rows.iter().filter_map(|own| row(visit, own)) { (row) }
                        }
                    }
                }
            }
            ({
                found
                    .pager(
                        &Link::of("/search", below.unwrap_or_default()).with("q", query),
                    )
            })
            (parts::commands(&[("Search", line)]))
        }
    };
    Ok(Page::new("Search", Section::Search, body).render(Some(visit)))
}
