//! Recovery in three steps: a form, a preview, and then the command that was previewed.
//!
//! The last step takes nothing from the browser but the preview's id, so nothing is recovered unseen.

use arcd_parmlib::names::AbsPath;
use arcd_parmlib::quote::printable;
use arcd_storage::clock::Moment;
use maud::html;

use crate::commands::browsing::directory::{self, Kind, State};
use crate::commands::snapshots::looking;
use crate::foundation::name;
use crate::servers::web::layout::{Page, Section};
use crate::servers::web::line::Line;
use crate::servers::web::params::{Link, bytes_of};
use crate::servers::web::parts;
use crate::servers::web::runs::Sequel;
use crate::servers::web::visit::{Reply, Trouble, Visit, redirect};

/// What is to come back.
struct Subject {
    path: AbsPath,
    is_tree: bool,
    /// The id and the time of its snapshot, if it comes from one.
    snapshot: Option<(String, Moment)>,
    version: Option<u32>,
}

/// Where it goes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Way {
    Beside,
    Create,
    Replace,
    Mirror,
}

impl Way {
    const ALL: [(Self, &str); 4] = [
        (Self::Beside, "beside"),
        (Self::Create, "create"),
        (Self::Replace, "replace"),
        (Self::Mirror, "mirror"),
    ];

    /// Its title in the form, and what it does to the present files. Without those it is not offered.
    fn words(self, subject: &Subject, is_there: bool) -> Option<(&'static str, &'static str)> {
        const UNTOUCHED: &str = "Nothing that is there now is touched.";
        Some(match (self, subject.is_tree) {
            (Self::Beside, true) => ("Into another folder", UNTOUCHED),
            (Self::Beside, false) => ("Under another name", UNTOUCHED),
            (Self::Create, _) if !is_there => ("Back where it was", "Nothing has its name now."),
            _ if !is_there => return None,
            (Self::Create, true) => {
                ("In place: only what is missing", "Files that are there stay as they are.")
            }
            (Self::Replace, true) => (
                "In place: also overwrite what has changed",
                "Changes since the backup are lost. New files stay.",
            ),
            (Self::Replace, false) => (
                "In place of the present file",
                "The present contents are lost, unless they have a backup of their own.",
            ),
            (Self::Mirror, true) if subject.snapshot.is_some() => (
                "In place: exactly as it was",
                "Changes since the backup are lost, and new files are removed.",
            ),
            _ => return None,
        })
    }
}

impl Subject {
    fn of(visit: &Visit<'_>) -> Result<Self, Trouble> {
        let (call, path, version) =
            (visit.call, visit.params.path()?, visit.params.parsed("version")?);
        let place = visit
            .params
            .snapshot()?
            .map(|which| looking::locate(call, &path, &which))
            .transpose()?;
        let kind = match (&place, version) {
            (Some(place), None) => directory::in_snapshot(call, place, b"", 0)?.own.kind,
            (None, None) => directory::live(call, &path, b"", 0)?.own.kind,
            (None, Some(_)) => Kind::File,
            _ => return Err(Trouble::invalid("name a snapshot or a version, and not both")),
        };
        Ok(Self {
            path,
            is_tree: kind == Kind::Directory,
            snapshot: place.map(|(_, own)| (own.id.to_string(), own.time)),
            version,
        })
    }

    fn id(&self) -> &str {
        self.snapshot.as_ref().map_or("", |(id, _)| id)
    }

    fn version_text(&self) -> String {
        self.version.map(|number| number.to_string()).unwrap_or_default()
    }

    fn leaf(&self) -> String {
        printable(name::split(bytes_of(&self.path)).1)
    }

    fn origin(&self, visit: &Visit<'_>) -> String {
        match (&self.snapshot, self.version) {
            (Some((_, time)), _) => format!("the snapshot of {}", visit.when(*time)),
            (None, Some(number)) => format!("version {number}"),
            (None, None) => "the newest backup".into(),
        }
    }

    /// A name beside the original that says what it is. That of a whole volume lies in the volume.
    fn beside(&self, visit: &Visit<'_>) -> String {
        let mark = match (&self.snapshot, self.version) {
            (Some((_, time)), _) => visit.call.daemon.local(*time).date().to_string(),
            (None, Some(number)) => format!("v{number}"),
            (None, None) => "recovered".into(),
        };
        let path = self.path.as_path();
        match path.extension().filter(|_| !self.is_tree) {
            _ if directory::way_to(visit.call, &self.path).len() == 1 => {
                format!("{}/recovered-{mark}", path.display())
            }
            Some(ending) => {
                format!("{}-{mark}.{}", path.with_extension("").display(), ending.display())
            }
            None => format!("{}-{mark}", path.display()),
        }
    }
}

pub fn form(visit: &Visit<'_>) -> Reply {
    let subject = Subject::of(visit)?;
    let path = bytes_of(&subject.path);
    let is_there = directory::live(visit.call, &subject.path, b"", 0)
        .is_ok_and(|now| now.own.state != State::Deleted);
    let offered = |(way, value): (Way, _)| Some((way, value, way.words(&subject, is_there)?));
    let mut choices: Vec<_> = Way::ALL.into_iter().filter_map(offered).collect();
    // The first is chosen, and never overwrites anything.
    choices.rotate_left(usize::from(!is_there));
    let fields = html! {
        (parts::hidden("path", path))
        (parts::hidden("snapshot", subject.id()))
        (parts::hidden("version", subject.version_text()))
        fieldset {
            legend { "Where should it go?" }
            @for (index, (way, value, (title, effect))) in choices.into_iter().enumerate() {
                .choice {
                    input #(value) type="radio" name="way" value=(value) checked[index == 0];
                    div {
                        label for=(value) { (title) }
                        p.quiet { (effect) }
                        @if way == Way::Beside {
                            input name="to" value=(subject.beside(visit)) aria-label="The new path";
                        }
                    }
                }
            }
        }
        .actions {
            button.primary { "Preview" }
            span.quiet { "Nothing changes until you have seen the preview." }
        }
    };
    let title = format!("Recover {}", subject.leaf());
    let body = html! {
        nav.crumbs aria-label="Folders above" {
            a href="/files" { "Files" }
            a href=(Link::of("/files", path).with("snapshot", subject.id())) { (parts::name(path)) }
        }
        h1 {
            "Recover "
            bdi { (subject.leaf()) }
        }
        p.quiet { "It comes from " (subject.origin(visit)) "." }
        section.card.form { (visit.form("/recover", &fields)) }
    };
    Ok(Page::new(title, Section::Files, body).render(Some(visit)))
}

pub fn preview(visit: &Visit<'_>) -> Reply {
    let (subject, runs) = (Subject::of(visit)?, &visit.console.runs);
    let way = Way::ALL.into_iter().find(|(_, value)| Some(*value) == visit.params.text("way"));
    let (way, _) = way.ok_or_else(|| Trouble::invalid("choose where it should go"))?;
    let to = (way == Way::Beside).then(|| {
        visit
            .params
            .optional_path("to")?
            .ok_or_else(|| Trouble::invalid("give the path that it should get"))
    });
    let (to, path, replaces) =
        (to.transpose()?, bytes_of(&subject.path), matches!(way, Way::Replace | Way::Mirror));
    let line = Line::of(if subject.is_tree { "restore" } else { "recover" })
        .and(path)
        .option("--snapshot", subject.id())
        .option("--version", subject.version_text())
        .option(
            if subject.is_tree { "--newdir" } else { "--newname" },
            to.as_ref().map(bytes_of).unwrap_or_default(),
        )
        .flag("--replace", replaces)
        .flag("--mirror", way == Way::Mirror);
    // A place outside the volumes has no page.
    let made = to
        .as_ref()
        .filter(|to| !directory::way_to(visit.call, to).is_empty())
        .map_or(path, bytes_of);
    let title = format!("Recover {} from {}", subject.leaf(), subject.origin(visit));
    let sequel = Sequel {
        title: title.clone(),
        line: line.clone(),
        replaces,
        outcome: Link::of("/files", made),
        given: None.into(),
    };
    let back = Link::of("/recover", path)
        .with("snapshot", subject.id())
        .with("version", subject.version_text());
    runs.check_room(visit)?;
    Ok(redirect(&runs.start(visit, title, line.and("--display"), back, Some(sequel))?.link()))
}

pub fn confirm(visit: &Visit<'_>) -> Reply {
    let (runs, preview) = (&visit.console.runs, visit.console.runs.named(visit)?);
    let sequel = preview.sequel.as_ref().filter(|_| preview.code().is_some());
    let sequel = sequel.ok_or_else(|| Trouble::invalid("that is no preview that has ended"))?;
    let mut given = sequel.given.lock();
    if let Some(link) = &*given {
        return Ok(redirect(link));
    }
    if preview.is_stale(visit) {
        return Ok(redirect(&preview.link()));
    }
    runs.check_room(visit)?;
    let run =
        runs.start(visit, sequel.title.clone(), sequel.line.clone(), sequel.outcome.clone(), None)?;
    Ok(redirect(given.insert(run.link())))
}
