//! Layer 1: names, failures, rights, reports, the policy and the description of a site.
//! Nothing here touches a data set, a record or a medium.

pub mod beneath;
pub mod failure;
pub mod locks;
pub mod logs;
pub mod mount_table;
pub mod name;
pub mod policy;
pub mod report;
pub mod rights;
pub mod site;
pub mod sizes;
pub mod sys;
