//! What the parser has to say about a command or member.

use std::fmt;

use serde::Serialize;

use crate::messages::{self, MessageId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    Note,
    Warning,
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
    pub line: usize,
    pub column: usize,
}

impl Position {
    pub const START: Self = Self { line: 1, column: 1 };
}

/// The kind of a diagnostic, which selects its message id and exit code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    UnknownCommand,
    Syntax,
    NoMeaning,
    Advice,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Diagnostic {
    #[serde(flatten)]
    pub at: Position,
    pub severity: Severity,
    #[serde(skip)]
    pub topic: Topic,
    pub text: String,
}

impl Diagnostic {
    pub fn new(severity: Severity, topic: Topic, at: Position, text: impl Into<String>) -> Self {
        Self { at, severity, topic, text: text.into() }
    }

    pub fn error(at: Position, text: impl Into<String>) -> Self {
        Self::new(Severity::Error, Topic::Syntax, at, text)
    }

    pub fn warning(at: Position, text: impl Into<String>) -> Self {
        Self::new(Severity::Warning, Topic::Advice, at, text)
    }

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
