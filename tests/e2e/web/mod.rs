//! The web console, through its own pages and forms. The interop suite has it in a browser, and with
//! several users.

mod administration;
mod client;
mod downloads;
mod files;
mod recovery;
mod sessions;
