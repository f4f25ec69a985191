//! The buttons that give one command each.

use arcd_parmlib::config::Function;
use arcd_parmlib::quote::printable;
use maud::{Markup, html};

use super::line::Line;
use super::params::{Link, Params, bytes_of};
use super::parts::{self, hidden};
use super::visit::{Reply, Trouble, Visit, redirect};
use crate::foundation::name;

pub enum Action {
    /// A path, and whether it is a directory.
    Recall(Vec<u8>, bool),
    BackUp(Vec<u8>, bool),
    Cancel(u64),
    Hold(Function),
    Release(Function),
}

impl Action {
    fn of_form(params: &Params) -> Result<Self, Trouble> {
        let path = || params.path().map(|path| bytes_of(&path).to_vec());
        let (is_tree, unknown) =
            (params.bytes("tree").is_some(), || Trouble::invalid("there is no such action"));
        let function = || {
            Function::ALL
                .into_iter()
                .find(|own| Some(&*own.to_string()) == params.text("function"))
                .ok_or_else(unknown)
        };
        Ok(match params.text("action") {
            Some("recall") => Self::Recall(path()?, is_tree),
            Some("backup") => Self::BackUp(path()?, is_tree),
            Some("cancel") => Self::Cancel(params.parsed("request")?.ok_or_else(unknown)?),
            Some("hold") => Self::Hold(function()?),
            Some("release") => Self::Release(function()?),
            _ => return Err(unknown()),
        })
    }

    fn fields(&self) -> Markup {
        let of_path = |action, path, is_tree: bool| {
            html! {
                (hidden("action", action))
                (hidden("path", path))
                @if is_tree { (hidden("tree", "1")) }
            }
        };
        let of = |action, name, value: String| {
            html! {
                (hidden("action", action))
                (hidden(name, value))
            }
        };
        match self {
            Self::Recall(path, is_tree) => of_path("recall", path, *is_tree),
            Self::BackUp(path, is_tree) => of_path("backup", path, *is_tree),
            Self::Cancel(number) => of("cancel", "request", number.to_string()),
            Self::Hold(function) => of("hold", "function", function.to_string()),
            Self::Release(function) => of("release", "function", function.to_string()),
        }
    }

    pub fn line(&self, visit: &Visit<'_>) -> Line {
        match self {
            Self::Recall(path, is_tree) => Line::of("recall").and(path).flag("--recurse", *is_tree),
            Self::BackUp(path, is_tree) => {
                Line::of(if *is_tree { "backup" } else { "hbackds" }).and(path)
            }
            Self::Cancel(number) => {
                Line::of(if visit.call.caller.is_admin() { "cancel" } else { "hcancel" })
                    .option("--request", number.to_string())
            }
            Self::Hold(function) => Line::of("hold").and(function.to_string().to_lowercase()),
            Self::Release(function) => Line::of("release").and(function.to_string().to_lowercase()),
        }
    }

    fn title(&self) -> String {
        match self {
            Self::Recall(path, _) => format!("Recall {}", printable(name::split(path).1)),
            Self::BackUp(path, _) => format!("Back up {}", printable(name::split(path).1)),
            Self::Cancel(number) => format!("Cancel request {number}"),
            Self::Hold(function) => format!("Hold {function}"),
            Self::Release(function) => format!("Release {function}"),
        }
    }

    /// Its button. The page shows its command nearby.
    pub fn button(&self, visit: &Visit<'_>, label: &str) -> Markup {
        let command = format!("hsend {}", self.line(visit).arguments());
        visit.form(
            "/act",
            &html! {
                (self.fields())
                (hidden("back", visit.here.to_string()))
                button title=(command) { (label) }
            },
        )
    }

    /// Its button, with its command beside it.
    pub fn explained(&self, visit: &Visit<'_>, label: &str) -> Markup {
        html! {
            .explained { (self.button(visit, label)) (parts::command(&self.line(visit))) }
        }
    }
}

pub fn act(visit: &Visit<'_>) -> Reply {
    let (action, runs) = (Action::of_form(visit.params)?, &visit.console.runs);
    let is_queued = matches!(action, Action::Recall(..) | Action::BackUp(..));
    is_queued.then(|| runs.check_room(visit)).transpose()?;
    let back = Link::given(visit.params.text("back"));
    let run = runs.start(visit, action.title(), action.line(visit), back, None)?;
    // What has simply worked shows on the page that had the button.
    Ok(redirect(&if !is_queued && run.code() == Some(arcd_proto::code::DONE) {
        run.back.clone()
    } else {
        run.link()
    }))
}
