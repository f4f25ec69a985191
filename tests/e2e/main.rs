//! End-to-end tests: the real `arcd` and `hsend`, on real files.
//!
//! Tests that act as other users or mount file systems need root, and are in the interop suite.

mod backup;
mod commands;
mod crashes;
mod damage;
mod fidelity;
mod grpc;
mod markers;
mod migration;
mod queue;
mod races;
mod setup;
mod support;
