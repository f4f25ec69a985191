//! Layer 6: the threads that run on timers: the scheduler, clean-up, monitoring and the plex.

pub mod automatic;
pub mod janitor;
pub mod log_expiry;
pub mod monitor;
pub mod plex;
