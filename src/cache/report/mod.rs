//! What the cache tells its users about the statements that it has seen.

pub(super) mod advisor;
pub mod status;
