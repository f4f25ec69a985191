//! Automatic class selection: the routines that give a data set its classes and storage groups.

mod lexer;
mod parser;
mod run;

use std::sync::Arc;

pub use self::run::{Case, Outcome, Routines, Step};
use crate::diagnostic::{Diagnostic, Position};
use crate::member::MAX_MEMBER_BYTES;
use crate::{encoding, records};

/// Those of z/OS, and PATH and OWNER for files.
const VARIABLES: [&str; 63] = [
    "DATACLAS",
    "STORCLAS",
    "MGMTCLAS",
    "STORGRP",
    "ACCT_JOB",
    "ACCT_STEP",
    "ACSENVIR",
    "ACSENVR2",
    "ALLVOL",
    "ANYVOL",
    "APPLIC",
    "BLKSIZE",
    "DATE",
    "DAYOFWEEK",
    "DB2SSID",
    "DD",
    "DEF_DATACLAS",
    "DEF_MGMTCLAS",
    "DEF_STORCLAS",
    "DSKEYLBL",
    "DSN",
    "DSNTYPE",
    "DSORG",
    "DSOWNER",
    "DSTYPE",
    "EATTR",
    "EXPDT",
    "FILENUM",
    "GROUP",
    "HLQ",
    "JOB",
    "LABEL",
    "LIBNAME",
    "LLQ",
    "MAXSIZE",
    "MEMHLQ",
    "MEMLLQ",
    "MEMN",
    "MEMNQUAL",
    "MSPARM",
    "MSPDEST",
    "MSPOLICY",
    "MSPOOL",
    "MSVGP",
    "NQUAL",
    "NVOL",
    "OWNER",
    "PATH",
    "PGM",
    "RECORG",
    "RETPD",
    "SECLABL",
    "SECOND_QTY",
    "SIZE",
    "SPACE_TYPE",
    "STEP",
    "SYSNAME",
    "SYSPLEX",
    "TIME",
    "UNIT",
    "USER",
    "USER_ACSVAR",
    "XMODE",
];

/// The four routines, in the order in which they run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// The routine that chooses the data class.
    Data,
    /// The routine that chooses the storage class.
    Storage,
    /// The routine that chooses the management class.
    Management,
    /// The routine that chooses the storage groups.
    Group,
}

impl Stage {
    /// The stages, in the order in which they run.
    pub const ALL: [Self; 4] = [Self::Data, Self::Storage, Self::Management, Self::Group];

    /// The name that follows PROC.
    pub fn name(self) -> &'static str {
        VARIABLES[self as usize]
    }

    fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|stage| stage.name().eq_ignore_ascii_case(name))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Variable(&'static str);

impl Variable {
    fn named(name: &str) -> Option<Self> {
        VARIABLES.into_iter().find(|own| *own == name).map(Self)
    }

    fn is_size(self) -> bool {
        matches!(self.0, "SIZE" | "MAXSIZE")
    }

    fn takes_index(self) -> bool {
        matches!(
            self.0,
            "DSN" | "MEMN" | "MSPARM" | "PATH" | "USER_ACSVAR" | "ACCT_JOB" | "ACCT_STEP"
        )
    }
}

/// A size such as `5MB`, in units of 1024 bytes.
fn kilobytes(text: &str) -> Option<u64> {
    let sized = |(unit, factor): (&str, u64)| {
        text.strip_suffix(unit)?.parse::<u64>().ok()?.checked_mul(factor)
    };
    [("KB", 1), ("MB", 1 << 10), ("GB", 1 << 20)].into_iter().find_map(sized)
}

/// The index that is written `&NQUAL`.
const LAST_QUALIFIER: usize = usize::MAX;

#[derive(Clone, Debug)]
enum Operand {
    /// With a qualifier's or a component's number, or [`LAST_QUALIFIER`].
    Variable(Variable, Option<usize>),
    Literal(String),
    /// In capitals for names, and as written for paths.
    Mask(String, String),
    Number(u64),
    Size(u64),
    Filter(Arc<Filter>),
}

#[derive(Debug, Default)]
struct Filter {
    include: Vec<Operand>,
    exclude: Vec<Operand>,
}

#[derive(Clone, Copy, Debug)]
enum Comparison {
    Equal,
    Unequal,
    Above,
    Below,
    AtLeast,
    AtMost,
}

#[derive(Debug)]
enum Condition {
    Test(Operand, Comparison, Operand),
    /// Each term, and whether AND joins it to those before. AND binds no tighter than OR.
    Chain(Vec<(bool, Condition)>),
}

/// Each has its line.
#[derive(Debug)]
enum Statement {
    Set(usize, Vec<Operand>),
    /// IF and SELECT: the first branch whose condition holds or is absent.
    Choose(Vec<(usize, Option<Condition>, Vec<Statement>)>),
    Exit(usize, usize),
    Write(usize, Vec<Operand>),
}

/// One ACS routine, ready to run.
#[derive(Debug)]
pub struct Routine {
    /// What it chooses.
    pub stage: Stage,
    /// The file that it was read from.
    pub file: String,
    /// The names that it can set, and where.
    pub assigned: Vec<(String, Position)>,
    body: Vec<Statement>,
}

impl Routine {
    /// Translates a routine that was saved in any of the forms that members are.
    ///
    /// # Errors
    /// With its first fault.
    pub fn translate(file: &str, bytes: &[u8]) -> Result<Self, Diagnostic> {
        if bytes.len() > MAX_MEMBER_BYTES {
            return Err(Diagnostic::error(Position::START, "the routine is larger than 4 MiB"));
        }
        let lines = records::without_sequence_numbers(&encoding::lines(bytes), &mut Vec::new());
        parser::routine(lexer::tokens(&lines)?, file)
    }
}
