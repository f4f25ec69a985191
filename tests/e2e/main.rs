//! End-to-end tests: the real `arcd` and `hsend`, on real files.
//!
//! Tests that act as other users or mount file systems need root, and are in the interop suite.

mod ageing;
mod aggregates;
mod audit;
mod automatic;
mod backup;
mod catalog;
mod changes;
mod clocks;
mod cloud;
mod commands;
mod contract;
mod crashes;
mod damage;
mod destruction;
mod doubt;
mod dumps;
mod encryption;
mod exchange;
mod fidelity;
mod formats;
mod fuzz;
mod grpc;
mod guards;
mod identity;
mod limits;
mod markers;
mod migration;
mod monitoring;
mod omissions;
mod pools;
mod queue;
mod races;
mod rebuild;
mod recovery;
mod recycle;
mod remote;
mod reports;
mod resumed;
mod runbook;
mod setup;
mod simulation;
mod soak;
mod support;
mod tape;
