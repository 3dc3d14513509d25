//! Plan data: what the planner hook tells the executor hook about a statement, as bytes inside
//! its wrapper plan.
//!
//! ```text
//! | gate data: 6 bytes | the statement, or why it cannot be cached | dependencies |
//! ```
//! A statement that admission bypasses reads only the gate data, and a hit never reads the
//! dependencies.

use super::{Analysis, Statement};
use crate::reason::Reason;

/// All that is needed to decide whether to use the cache at all.
#[derive(Clone, Copy, Default)]
pub struct GateData {
    /// What adaptive admission knows the statement by.
    pub fingerprint: u32,
    /// What a hint says of the mode.
    pub hint: Option<bool>,
    /// The plan is for one run, so the planner hook asks admission, and the executor hook need not.
    pub was_asked: bool,
}

const GATE_BYTES: usize = 6;

#[derive(Clone, Copy)]
pub struct PlanData<'a>(pub &'a [u8]);

impl<'a> PlanData<'a> {
    pub fn write(gate: GateData, verdict: Result<(&Statement, &Analysis), &Reason>) -> Vec<u8> {
        let mut data = Vec::with_capacity(
            verdict.map_or(0, |(statement, _)| statement.key_prefix.len()) + 192,
        );
        data.extend_from_slice(&gate.fingerprint.to_le_bytes());
        data.push(gate.hint.map_or(2, u8::from));
        data.push(gate.was_asked.into());
        let dependencies = verdict
            .ok()
            .map(|(_, analysis)| (&analysis.objects[..], &analysis.relations[..]));
        let body = (
            verdict.map(|(statement, _)| statement),
            dependencies.unwrap_or_default(),
        );
        postcard::to_io(&body, data).expect("writing to memory cannot fail")
    }

    #[inline]
    pub fn gate(self) -> GateData {
        let [a, b, c, d, hint, was_asked] = *self
            .0
            .first_chunk::<GATE_BYTES>()
            .expect("plan data starts with its gate data");
        GateData {
            fingerprint: u32::from_le_bytes([a, b, c, d]),
            hint: (hint < 2).then_some(hint == 1),
            was_asked: was_asked != 0,
        }
    }

    #[inline]
    pub fn statement(self) -> Result<Statement<'a>, Reason> {
        let (verdict, dependencies) =
            postcard::take_from_bytes::<Result<Statement, Reason>>(&self.0[GATE_BYTES..])
                .expect("plan data is read as it was written");
        verdict.map(|statement| Statement {
            dependencies,
            ..statement
        })
    }
}
