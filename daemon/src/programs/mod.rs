//! Layer 9: the subcommands of `arcd`, each of which puts the lower layers together.

mod attendant;
pub mod claim;
pub mod export_keys;
pub mod extract;
pub mod forecast;
pub mod from_replica;
pub mod init;
pub mod label;
pub mod move_cds;
mod outlook;
pub mod rebuild;
pub mod run;
pub mod simulation;
pub mod startup;
