//! The SETSYS values in force.

mod automatic;
mod recovery;
mod tape;
mod typed;

use std::fmt;
use std::str::FromStr;
use std::sync::LazyLock;

use serde_json::{Map, Value as Json, json};

pub use self::automatic::{ActivityLevel, Daily, Window};
pub use self::tape::{AlternateFailure, Reconnect, TapeKind, TapePolicy};
pub use self::typed::{Compression, DataPath, TaskKind};
use crate::command::{self, Context};
use crate::diagnostic::{Diagnostic, Position, Severity, Topic};
use crate::grammar::{self, Keyword};
use crate::lexer::Piece;
use crate::operands::Operand;
use crate::value::Value;

const MOST_RECALL_TASKS: u64 = 15;

/// The operands of one SETSYS command.
#[derive(Clone, Debug)]
pub struct Changes(pub(crate) Vec<Operand>);

impl Changes {
    /// The clouds whose definitions and credentials are to be read again.
    pub fn clouds(&self) -> Vec<crate::names::CloudName> {
        let named = self.0.iter().filter(|change| change.name() == "CLOUD");
        named.filter_map(|cloud| cloud.value("NAME")).collect()
    }
}

/// One keyword with its values and sub-keywords.
#[derive(Clone, Debug)]
pub struct Setting {
    /// Its entry in the grammar.
    pub keyword: &'static Keyword,
    values: Vec<Value>,
    children: Vec<Setting>,
    /// False while the `NO` form is in force, which keeps the rest for when it is lifted.
    on: bool,
}

/// What SETSYS has set, over DFSMShsm's defaults.
#[derive(Clone, Debug)]
pub struct Settings {
    top: Vec<Setting>,
}

static DEFAULTS: LazyLock<Settings> = LazyLock::new(|| {
    let text = Piece::Text(format!("SETSYS {}", grammar::DEFAULTS).into(), Position::START);
    let mut faults = Vec::new();
    let read = command::read(&[text], &Context::default(), true, &mut faults);
    assert!(faults.is_empty(), "the defaults do not parse: {faults:?}");
    let mut settings = Settings { top: Vec::new() };
    settings.apply(&Changes(read.ok().flatten().expect("the defaults").0.children));
    settings
});

impl Default for Settings {
    fn default() -> Self {
        DEFAULTS.clone()
    }
}

impl Settings {
    /// Applies a SETSYS command, and returns what there is to say about its values.
    pub fn apply(&mut self, changes: &Changes) -> Vec<Diagnostic> {
        let mut diagnostics = Vec::new();
        for change in &changes.0 {
            let mut change = change.clone();
            if let Err(text) = self.adjust(&mut change, &mut diagnostics) {
                let text = format!("{}: {text}; it keeps its old value", change.name());
                diagnostics.push(Diagnostic::error(change.at, text));
                continue;
            }
            match change.name() {
                "EXITOFF" => self.remove_values("EXITON", &change.values),
                "REMOVECOMPACTNAMES" => {
                    self.remove_values("OBJECTNAMES", &change.values);
                    self.remove_values("SOURCENAMES", &change.values);
                }
                // It is an action, which the daemon takes.
                "CLOUD" => {}
                // A rule stands as a whole.
                "KEEP" => {
                    self.top.retain(|old| old.keyword.name != "KEEP");
                    merge(&mut self.top, &change);
                }
                "TAPEUTILIZATION" => self.set_utilization(&change),
                _ => merge(&mut self.top, &change),
            }
        }
        diagnostics
    }

    /// Applies the rules that the grammar cannot state.
    fn adjust(&self, change: &mut Operand, notes: &mut Vec<Diagnostic>) -> Result<(), String> {
        let at_most = |limit: &str| match change.first::<u64>() {
            Some(tasks) if tasks > self.number(&[limit]) => {
                Err(format!("{tasks} is more than {limit}, which must be raised first"))
            }
            _ => Ok(()),
        };
        let has = |names: &[&str]| names.iter().any(|name| change.peek(name).is_some());
        match change.name() {
            "MAXRECALLTASKS" if change.first() > Some(MOST_RECALL_TASKS) => {
                notes.push(Diagnostic::note(change.at, "MAXRECALLTASKS is cut to 15"));
                change.values = vec![Value::Number(MOST_RECALL_TASKS)];
            }
            "TAPEMAXRECALLTASKS" => at_most("MAXRECALLTASKS")?,
            "MAXDSTAPERECOVERTASKS" => at_most("MAXDSRECOVERTASKS")?,
            "COMPACT" | "ZCOMPRESS" if change.children.is_empty() => {
                let none = grammar::find(&change.keyword.children, "NONE");
                change.children.extend(none.map(|none| Operand::new(none, change.at)));
                let text = format!("{} by itself means NONE; write ALL to compress", change.name());
                notes.push(Diagnostic::warning(change.at, text));
            }
            "KEEP" if change.children.iter().all(|count| count.first() == Some(0u32)) => {
                return Err("it would keep nothing; NOKEEP takes the rule away".into());
            }
            "CLOUD" if !has(&["NAME"]) => return Err("give NAME(cloud)".into()),
            "ZCOMPRESS" if has(&["ALL", "NONE"]) => change.children.retain(|c| c.values.is_empty()),
            "PARTIALTAPE" if has(&["MARKFULL", "REUSE"]) && has(&["MIGRATION", "BACKUP"]) => {
                return Err("give a value for both uses or for each, not both forms".into());
            }
            "TAPESECURITY" if has(&["PASSWORD"]) && has(&["RACFINCLUDE", "EXPIRATIONINCLUDE"]) => {
                return Err("PASSWORD does not go with an INCLUDE form".into());
            }
            "TAPEUTILIZATION"
                if change.children.iter().filter(|c| c.keyword.group.is_some()).count() != 2 =>
            {
                return Err("name the tapes, and give PERCENTFULL or NOLIMIT".into());
            }
            // A window whose end is left out has none; it does not keep the old one.
            "PRIMARYSPMGMTSTART"
            | "SECONDARYSPMGMTSTART"
            | "AUTOBACKUPSTART"
            | "AUTODUMPSTART"
            | "AUTOAUDITSTART" => {
                change.values.resize(change.keyword.slots.len(), Value::Clock(0));
            }
            "EXITON" => {
                for exit in
                    change.all::<String>().iter().filter(|exit| !crate::config::calls_exit(exit))
                {
                    let text = format!(
                        "exit {exit} has no meaning on Linux: arcd has no such point, and never calls it"
                    );
                    notes.push(Diagnostic::new(
                        Severity::Warning,
                        Topic::NoMeaning,
                        change.at,
                        text,
                    ));
                }
            }
            // It is the old name of that window, with a latest start before its end.
            "AUTOMIGRATIONSTART" => {
                let end =
                    change.values[1..].iter().rfind(|&time| *time != Value::Clock(0)).cloned();
                let setsys = grammar::find(grammar::commands(), "SETSYS");
                change.keyword = setsys
                    .and_then(|setsys| grammar::find(&setsys.children, "PRIMARYSPMGMTSTART"))
                    .unwrap_or(change.keyword);
                change.values = vec![change.values[0].clone(), end.unwrap_or(Value::Clock(0))];
            }
            "ERASEONSCRATCH" => {
                let text = "ERASEONSCRATCH overwrites the copies that leave a disk. That does not reach tapes, clouds, or what an SSD or btrfs has kept; only encryption does";
                notes.push(Diagnostic::note(change.at, text));
            }
            "DUMPIO" if change.values.len() == 1 => change.values.push(change.values[0].clone()),
            _ => {}
        }
        Ok(())
    }

    fn remove_values(&mut self, name: &str, values: &[Value]) {
        for setting in self.top.iter_mut().filter(|setting| setting.keyword.name == name) {
            setting.values.retain(|value| !values.contains(value));
        }
    }

    /// TAPEUTILIZATION stands once for each kind of tape.
    fn set_utilization(&mut self, change: &Operand) {
        let mut added = Vec::new();
        merge(&mut added, change);
        let tapes = |setting: &Setting| {
            let tapes =
                setting.children.iter().find(|c| c.keyword.group.as_deref() == Some("tapes"));
            tapes.map(ToString::to_string)
        };
        self.top.retain(|old| old.keyword.name != change.name() || tapes(old) != tapes(&added[0]));
        self.top.append(&mut added);
    }

    /// The setting at `path`, if it is in force.
    fn find(&self, path: &[&str]) -> Option<&Setting> {
        let (last, outer) = path.split_last()?;
        let level = outer.iter().try_fold(&self.top, |level, name| {
            level.iter().find(|s| s.keyword.name == *name).map(|s| &s.children)
        })?;
        level.iter().find(|setting| setting.keyword.name == *last && setting.on)
    }

    pub(crate) fn is_set(&self, path: &[&str]) -> bool {
        self.find(path).is_some()
    }

    pub(crate) fn value<T: FromStr>(&self, path: &[&str], index: usize) -> Option<T> {
        self.find(path)?.values.get(index)?.to_string().parse().ok()
    }

    fn number<T: FromStr + Default>(&self, path: &[&str]) -> T {
        self.value(path, 0).unwrap_or_default()
    }

    fn is(&self, path: &[&str], word: &str) -> bool {
        self.value::<String>(path, 0).is_some_and(|value| value == word)
    }

    /// Every setting that has a value, in the order of the grammar.
    pub fn all(&self) -> Vec<&Setting> {
        let mut all: Vec<_> = self.top.iter().collect();
        all.sort_by_key(|setting| std::ptr::from_ref(setting.keyword));
        all
    }

    /// The settings as one object, by keyword.
    pub fn to_json(&self) -> Map<String, Json> {
        let mut object = Map::new();
        for setting in self.all() {
            let name = setting.keyword.name.clone();
            if name != "TAPEUTILIZATION" {
                object.insert(name, setting.to_json());
            } else if let Json::Array(list) = object.entry(name).or_insert_with(|| json!([])) {
                list.push(setting.to_json());
            }
        }
        object
    }
}

fn merge(level: &mut Vec<Setting>, change: &Operand) {
    let negative = change.keyword.traits.negative;
    // The table puts each NO form right after its positive one, so both share a group.
    let keyword = if negative { positive_form(change.keyword) } else { change.keyword };
    level.retain(|old| {
        old.keyword.name == keyword.name
            || !(keyword.traits.clears || old.keyword.yields_to(keyword))
    });
    let index =
        level.iter().position(|old| old.keyword.name == keyword.name).unwrap_or_else(|| {
            level.push(Setting { keyword, values: Vec::new(), children: Vec::new(), on: true });
            level.len() - 1
        });
    let setting = &mut level[index];
    setting.on = !negative;
    if keyword.traits.adds {
        for value in &change.values {
            if !setting.values.contains(value) {
                setting.values.push(value.clone());
            }
        }
    } else if keyword.slots.iter().any(|slot| slot.list) {
        setting.values.clone_from(&change.values);
    } else {
        // Values left out at the end keep what they had.
        let kept = setting.values.iter().skip(change.values.len());
        setting.values = change.values.iter().chain(kept).cloned().collect();
    }
    for child in &change.children {
        merge(&mut setting.children, child);
    }
}

/// `X` for `NOX`.
fn positive_form(negative: &'static Keyword) -> &'static Keyword {
    fn search(level: &'static [Keyword], negative: &Keyword) -> Option<&'static Keyword> {
        let pair = level.windows(2).find(|pair| std::ptr::eq(&raw const pair[1], negative));
        pair.map(|pair| &pair[0])
            .or_else(|| level.iter().find_map(|k| search(&k.children, negative)))
    }
    search(grammar::commands(), negative).unwrap_or(negative)
}

impl Setting {
    fn child(&self, name: &str) -> Option<&Setting> {
        self.children.iter().find(|child| child.keyword.name == name)
    }

    fn to_json(&self) -> Json {
        let scalar = |value: &Value| match value {
            Value::Number(number) => json!(number),
            Value::Flag(flag) => json!(flag),
            other => json!(other.to_string()),
        };
        let values = match (&self.keyword.slots[..], &self.values[..]) {
            (_, []) => None,
            ([slot], [value]) if !slot.list => Some(scalar(value)),
            (_, values) => Some(values.iter().map(scalar).collect()),
        };
        if !self.on || self.children.is_empty() {
            return values.filter(|_| self.on).unwrap_or(json!(self.on));
        }
        let children = self.children.iter().map(|c| (c.keyword.name.clone(), c.to_json()));
        Json::Object(values.map(|v| ("value".to_owned(), v)).into_iter().chain(children).collect())
    }

    /// What stands inside the keyword's parentheses, or YES or NO.
    pub fn value_text(&self) -> String {
        let values = self.values.iter().map(ToString::to_string);
        let parts: Vec<_> = values.chain(self.children.iter().map(ToString::to_string)).collect();
        if self.on && !parts.is_empty() {
            parts.join(" ")
        } else {
            Value::Flag(self.on).to_string()
        }
    }
}

/// The setting as it would be typed.
impl fmt::Display for Setting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = &self.keyword.name;
        if !self.on {
            write!(f, "NO{name}")
        } else if self.values.is_empty() && self.children.is_empty() {
            f.write_str(name)
        } else {
            write!(f, "{name}({})", self.value_text())
        }
    }
}
