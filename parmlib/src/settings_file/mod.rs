//! Reads the TOML files that people write: `arcd.toml` and `sms.toml`.
//!
//! A choice is taken in any letter case, and a number or a flag may stand in quotes. A fault is told in
//! terms of the setting, and not of the types that hold it.

mod lenient;

use std::ops::Range;

use serde::de::DeserializeOwned;

use crate::diagnostic::{Diagnostic, Position};
use crate::{grammar, quote};

/// Reads a whole file.
///
/// # Errors
/// The first fault, with its line and column.
pub fn read<T: DeserializeOwned>(text: &str) -> Result<T, Diagnostic> {
    let parsed =
        toml::Deserializer::parse(text).and_then(|all| T::deserialize(lenient::Lenient(all)));
    parsed.map_err(|error| {
        let span = error.span().unwrap_or(0..0);
        fault(text, span.clone(), &reword(text, span, error.message()))
    })
}

/// A fault at some bytes of a file.
pub(crate) fn fault(text: &str, span: Range<usize>, why: &str) -> Diagnostic {
    let before = text.get(..span.start).unwrap_or_default();
    let column = before.rsplit('\n').next().unwrap_or_default().chars().count() + 1;
    let at = Position { line: before.matches('\n').count() + 1, column };
    Diagnostic::error(at, quote::printable(why.as_bytes()))
}

/// The setting whose value begins at `start`.
fn setting_at(text: &str, start: usize) -> Option<&str> {
    let (before, _) = text.get(..start)?.rsplit('\n').next()?.rsplit_once('=')?;
    before.trim_end().rsplit([' ', '\t', '{', ',']).next()
}

fn reword(text: &str, span: Range<usize>, message: &str) -> String {
    let mut quoted = message.split('`').skip(1).step_by(2);
    let setting = setting_at(text, span.start).unwrap_or("this");
    let value = text.get(span).and_then(|own| own.lines().next()).unwrap_or_default();
    if message.starts_with("unknown field") {
        let (name, known): (_, Vec<_>) = (quoted.next().unwrap_or_default(), quoted.collect());
        return match grammar::nearest(known.iter().copied(), &name.to_ascii_lowercase()) {
            near if near.is_empty() => {
                format!("there is no setting {name} here; there are {}", known.join(", "))
            }
            near => format!("there is no setting {name} here{near}"),
        };
    }
    if message.starts_with("missing field") {
        return format!("the setting {} is missing", quoted.next().unwrap_or_default());
    }
    match message.rsplit_once(", expected ") {
        Some((start, expected)) if start.starts_with("invalid") => {
            format!("{setting} must be {expected}, and not {value}")
        }
        _ if message.starts_with("wanted ") => {
            format!("{setting} must be one choice in quotes, and not {value}")
        }
        _ if setting == "this" || message.contains(setting) => message.into(),
        _ => format!("{setting}: {message}"),
    }
}

#[cfg(test)]
mod tests {
    use crate::sms::{Days, ManagementClass, Migrate, Transition};

    fn fault(text: &str) -> String {
        super::read::<ManagementClass>(text).unwrap_err().to_string()
    }

    #[test]
    fn choices_take_any_case_and_numbers_may_be_quoted() {
        let text = "migrate = \"command\"\nprimary_days = \"30\"\nlevel1_days = \" 7\"\n\
                    auto_backup = \"False\"\ntransition = { DAYS_SINCE_USE = \"3\" }";
        let class: ManagementClass = super::read(text).unwrap();
        assert_eq!((class.migrate, class.primary_days.0), (Migrate::Command, 30));
        assert_eq!((class.level1_days, class.auto_backup), (Days(Some(7)), false));
        assert_eq!(class.transition, Some(Transition::DaysSinceUse(3)));
    }

    #[test]
    fn a_fault_names_the_setting_and_no_type() {
        for (text, said) in [
            (
                "primary_days = \"soon\"",
                "1:16: error: primary_days must be a whole number, and not \"soon\"",
            ),
            ("primary_days = 1.5", "primary_days must be a whole number, and not 1.5"),
            ("primary_days = 10000", "primary_days: 10000 is not 0 to 9999"),
            (
                "migrate = \"all\"",
                "migrate must be one of \"BOTH\", \"COMMAND\", \"NONE\", and not \"all\"",
            ),
            ("migrate = 3", "migrate must be one choice in quotes, and not 3"),
            ("auto_backup = 2", "auto_backup must be true or false, and not 2"),
            ("transition = { every_days = 0 }", "every_days must be a whole number from 1"),
            ("primary_day = 3", "there is no setting primary_day here; did you mean primary_days?"),
        ] {
            assert!(fault(text).contains(said), "{}", fault(text));
        }
    }
}
