//! Requests that take data sets from the files of z/OS, and write such files.

use super::Allocation;
use crate::encoding::CodePage;
use crate::names::{AbsPath, Dsn, Reference, Volser};

/// What RECEIVE reads.
#[derive(Clone, Debug)]
pub enum Input {
    /// A file on the daemon's machine.
    File(AbsPath),
    /// A data set or member.
    DataSet(Reference),
}

/// The operands of RECEIVE.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Receive {
    /// The XMIT file or the tape.
    pub input: Input,
    /// The numbers of the files to take. With none, all.
    pub files: Vec<u32>,
    /// The name of the one data set, or what the names of several begin with.
    pub new_name: Option<Dsn>,
    /// The qualifiers to put before each file's own name.
    pub prefix: Option<Dsn>,
    /// Whether it only lists.
    pub display: bool,
    /// What the new data sets ask for. Its record format is for a tape without labels.
    pub allocation: Allocation,
    /// That of their text.
    pub code_page: Option<CodePage>,
}

impl Receive {
    /// A request for all that an input holds, under its own names.
    pub fn new(input: Input) -> Self {
        let (files, new_name, prefix, display, allocation, code_page) = Default::default();
        Self { input, files, new_name, prefix, display, allocation, code_page }
    }
}

/// The operands of TRANSMIT.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Transmit {
    /// One for an XMIT file, and any number for a tape.
    pub data_sets: Vec<Reference>,
    /// The file to write, on the daemon's machine.
    pub file: AbsPath,
    /// Set if that is to be a tape with this serial.
    pub tape: Option<Volser>,
    /// The node and the user that an XMIT file is for.
    pub addressee: Option<(String, String)>,
    /// Whether a file that is there is overwritten.
    pub replace: bool,
}

impl Transmit {
    /// A request for a new XMIT file.
    pub fn new(data_sets: Vec<Reference>, file: AbsPath) -> Self {
        Self { data_sets, file, tape: None, addressee: None, replace: false }
    }
}
