//! Layer 8: the ways in. Each only translates its protocol into typed requests.

pub mod access;
pub mod grpc;
mod http;
pub mod metrics;
pub mod mount;
pub mod rest;
pub mod web;
