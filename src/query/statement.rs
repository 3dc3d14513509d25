//! A statement that may be cached, with all that its executions need to know.

use query_cache_core::hint::Hints;
use query_cache_core::versions::Object;
use serde::{Deserialize, Serialize};

use super::Inputs;
use crate::pg::Oid;

/// What a statement's hints ask for, beyond the mode.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct HintOptions<'a> {
    pub refresh: bool,
    pub ttl_us: Option<u64>,
    pub stale_us: Option<u64>,
    #[serde(borrow, with = "serde_bytes")]
    pub tag: Option<&'a [u8]>,
}

impl<'a> HintOptions<'a> {
    pub fn of(hints: &'a Hints) -> Self {
        let microseconds =
            |time: std::time::Duration| time.as_micros().try_into().unwrap_or(u64::MAX);
        HintOptions {
            refresh: hints.refresh,
            ttl_us: hints.ttl.map(microseconds),
            stale_us: hints.stale.map(microseconds),
            tag: hints.tag.as_deref(),
        }
    }
}

/// The `index_scans` of a plan that reads a partition twice. An entry does not say which of the
/// scans was pruned.
pub const UNKNOWN_SCANS: &[u8] = &[0; 8];

/// A statement that may be cached.
#[derive(Serialize, Deserialize)]
pub struct Statement<'a> {
    #[serde(with = "serde_bytes")]
    pub key_prefix: &'a [u8],
    pub prefix_hash: [u8; 8],
    pub inputs: Inputs,
    pub guarded_functions: Vec<Oid>,
    /// The names given to `current_setting`, each followed by a zero byte.
    #[serde(with = "serde_bytes")]
    pub settings: &'a [u8],
    /// How the query asks for the time, if it does.
    #[serde(with = "serde_bytes")]
    pub clock: &'a [u8],
    pub options: HintOptions<'a>,
    /// For a plan that may be saved, the settings and the role that it was made under.
    #[serde(with = "serde_bytes")]
    pub planned_under: &'a [u8],
    /// For the same, a hash of the session's values that it reads.
    pub planned_with: u64,
    /// The catalog epoch when planning began.
    pub catalog_epoch: u64,
    /// The transaction whose uncommitted definitions the planner could see, or 0.
    pub planned_in: u64,
    pub planning_us: u64,
    /// What the planner locked besides the relations that the query names. `None` if
    /// a hit must not skip the planner.
    #[serde(with = "serde_bytes")]
    pub planner_locks: Option<&'a [u8]>,
    /// For a saved plan, two numbers for each index scan: its table, or 0 if the query names that, and its index.
    #[serde(with = "serde_bytes")]
    pub index_scans: &'a [u8],
    /// The constants of the functions that the planner ran, packed.
    #[serde(with = "serde_bytes")]
    pub constants: &'a [u8],
    /// The functions that those called, packed.
    #[serde(with = "serde_bytes")]
    pub called: &'a [u8],
    #[serde(skip)]
    pub(super) dependencies: &'a [u8],
}

impl<'a> Statement<'a> {
    pub fn is_saved(&self) -> bool {
        !self.planned_under.is_empty()
    }

    /// For a statement read from plan data: its objects, and the relations that it names, in order.
    pub fn dependencies(&self) -> (Vec<Object>, Vec<Oid>) {
        postcard::from_bytes(self.dependencies).expect("plan data is read as it was written")
    }
}
