//! What the planner hook tells the executor hook about a statement, as bytes inside its plan.
//!
//! ```text
//! | label: 6 bytes | the statement, or why it cannot be cached | dependencies |
//! ```
//! A statement that is left alone reads only the label, and a hit never reads the dependencies.

use query_cache_core::hint::Hints;
use query_cache_core::versions::Object;
use serde::{Deserialize, Serialize};

use super::{Analysis, Inputs};
use crate::pg::Oid;
use crate::reason::Reason;

/// All that is needed to decide whether to use the cache at all.
#[derive(Clone, Copy, Default)]
pub struct Label {
    /// What adaptive admission knows the statement by.
    pub shape: u32,
    /// What a hint says of the mode.
    pub hint: Option<bool>,
    /// The plan is for one run, which admission has been asked about already.
    pub is_admitted: bool,
}

const LABEL_BYTES: usize = 6;

/// What a statement's hints ask for, beyond the mode.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Wishes<'a> {
    pub refresh: bool,
    pub ttl_us: Option<u64>,
    pub stale_us: Option<u64>,
    #[serde(borrow, with = "serde_bytes")]
    pub tag: Option<&'a [u8]>,
}

impl<'a> Wishes<'a> {
    pub fn of(hints: &'a Hints) -> Self {
        let microseconds =
            |time: std::time::Duration| time.as_micros().try_into().unwrap_or(u64::MAX);
        Wishes {
            refresh: hints.refresh,
            ttl_us: hints.ttl.map(microseconds),
            stale_us: hints.stale.map(microseconds),
            tag: hints.tag.as_deref(),
        }
    }
}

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
    pub wishes: Wishes<'a>,
    /// For a plan that may be saved, the settings and the role that it was made under.
    #[serde(with = "serde_bytes")]
    pub planned_under: &'a [u8],
    /// The catalog clock when planning began.
    pub horizon: u64,
    /// The transaction whose uncommitted definitions the planner could see, or 0.
    pub planned_in: u64,
    pub planning_us: u64,
    /// What the planner locked besides the relations that the query names, in its order.
    #[serde(with = "serde_bytes")]
    pub planner_locks: &'a [u8],
    /// For a saved plan, two words for each index scan: its table, or 0 if the query names that, and its index.
    #[serde(with = "serde_bytes")]
    pub index_scans: &'a [u8],
    /// See [`Analysis::constants`].
    #[serde(with = "serde_bytes")]
    pub constants: &'a [u8],
    /// See [`Analysis::called`].
    #[serde(with = "serde_bytes")]
    pub called: &'a [u8],
    #[serde(skip)]
    dependencies: &'a [u8],
}

impl<'a> Statement<'a> {
    pub fn new(analysis: &'a Analysis, wishes: Wishes<'a>, horizon: u64, planned_in: u64) -> Self {
        Statement {
            key_prefix: &analysis.key_prefix,
            prefix_hash: analysis.prefix_hash.to_le_bytes(),
            inputs: analysis.inputs,
            guarded_functions: analysis.guarded_functions.clone(),
            settings: &analysis.settings,
            clock: analysis.clock.as_bytes(),
            wishes,
            planned_under: &analysis.planned_under,
            horizon,
            planned_in,
            planning_us: 0,
            planner_locks: &[],
            index_scans: &[],
            constants: &analysis.constants,
            called: &analysis.called,
            dependencies: &[],
        }
    }

    pub fn is_saved(&self) -> bool {
        !self.planned_under.is_empty()
    }

    /// For a statement read from a note: its objects, and the relations that it names, in order.
    pub fn dependencies(&self) -> (Vec<Object>, Vec<Oid>) {
        postcard::from_bytes(self.dependencies).expect("a note is read as it was written")
    }
}

#[derive(Clone, Copy)]
pub struct Note<'a>(pub &'a [u8]);

impl<'a> Note<'a> {
    pub fn write(label: Label, verdict: Result<(&Statement, &Analysis), &Reason>) -> Vec<u8> {
        let mut note = Vec::with_capacity(
            verdict.map_or(0, |(statement, _)| statement.key_prefix.len()) + 192,
        );
        note.extend_from_slice(&label.shape.to_le_bytes());
        note.push(label.hint.map_or(2, u8::from));
        note.push(label.is_admitted.into());
        let dependencies = verdict
            .ok()
            .map(|(_, analysis)| (&analysis.objects[..], &analysis.relations[..]));
        let body = (
            verdict.map(|(statement, _)| statement),
            dependencies.unwrap_or_default(),
        );
        postcard::to_io(&body, note).expect("writing to memory cannot fail")
    }

    #[inline]
    pub fn label(self) -> Label {
        let [a, b, c, d, hint, is_admitted] = *self
            .0
            .first_chunk::<LABEL_BYTES>()
            .expect("a note starts with its label");
        Label {
            shape: u32::from_le_bytes([a, b, c, d]),
            hint: (hint < 2).then_some(hint == 1),
            is_admitted: is_admitted != 0,
        }
    }

    #[inline]
    pub fn statement(self) -> Result<Statement<'a>, Reason> {
        let (verdict, dependencies) =
            postcard::take_from_bytes::<Result<Statement, Reason>>(&self.0[LABEL_BYTES..])
                .expect("a note is read as it was written");
        verdict.map(|statement| Statement {
            dependencies,
            ..statement
        })
    }
}
