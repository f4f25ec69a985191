//! The web console in a real browser, and with several users.

mod browser;
#[path = "../../e2e/web/client.rs"]
mod client;
mod pages;
mod plex;
mod rights;
