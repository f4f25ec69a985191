//! What the parser has to say about a command or member.

use std::fmt;

use serde::Serialize;

use crate::messages::{self, MessageId};

/// How much a diagnostic matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    /// It only informs.
    Note,
    /// The command runs, but may not do what was meant.
    Warning,
    /// The command, or one setting of it, is refused.
    Error,
}

impl fmt::Display for Severity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Note => "note",
            Self::Warning => "warning",
            Self::Error => "error",
        })
    }
}

/// A place in a member or command, counted from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Position {
    /// The line.
    pub line: usize,
    /// The character in the line.
    pub column: usize,
}

impl Position {
    /// The first character of the first line.
    pub const START: Self = Self { line: 1, column: 1 };
}

/// The kind of a diagnostic, which selects its message id and exit code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    /// There is no such command.
    UnknownCommand,
    /// The command is wrong.
    Syntax,
    /// An operand has no meaning on Linux.
    NoMeaning,
    /// The command is valid, and there is something to know about it.
    Advice,
}

/// An error, warning or note about a place in the text.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Diagnostic {
    /// The place.
    #[serde(flatten)]
    pub at: Position,
    /// How much it matters.
    pub severity: Severity,
    /// Its kind.
    #[serde(skip)]
    pub topic: Topic,
    /// What it says.
    pub text: String,
}

impl Diagnostic {
    /// A diagnostic of any kind.
    pub fn new(severity: Severity, topic: Topic, at: Position, text: impl Into<String>) -> Self {
        Self { at, severity, topic, text: text.into() }
    }

    /// An error of syntax.
    pub fn error(at: Position, text: impl Into<String>) -> Self {
        Self::new(Severity::Error, Topic::Syntax, at, text)
    }

    /// Advice that ends a command with code 4.
    pub fn warning(at: Position, text: impl Into<String>) -> Self {
        Self::new(Severity::Warning, Topic::Advice, at, text)
    }

    /// Advice that leaves the exit code as it is.
    pub fn note(at: Position, text: impl Into<String>) -> Self {
        Self::new(Severity::Note, Topic::Advice, at, text)
    }

    /// The id of the message that carries this diagnostic.
    pub fn message_id(&self) -> &'static str {
        self.message().as_str()
    }

    /// The message that carries this diagnostic.
    pub fn message(&self) -> MessageId {
        match self.topic {
            Topic::UnknownCommand => messages::UNKNOWN_COMMAND,
            Topic::Syntax => messages::NOT_UNDERSTOOD,
            Topic::NoMeaning => messages::NO_MEANING,
            Topic::Advice => messages::ADVICE,
        }
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}: {}: {}", self.at.line, self.at.column, self.severity, self.text)
    }
}
