//! Asks for tapes on the terminal, for the programs that run without a daemon.

use std::io::{IsTerminal, Write};

use arcd_storage::tape::Attendant;

/// Without a terminal, every answer is no.
pub fn on_terminal() -> Attendant {
    Box::new(|request| {
        let (input, mut answer) = (std::io::stdin(), String::new());
        input.is_terminal()
            && write!(std::io::stderr(), "{request} [Y/n] ").is_ok()
            && input.read_line(&mut answer).is_ok_and(|length| length > 0)
            && !answer.trim_start().starts_with(['n', 'N'])
    })
}
