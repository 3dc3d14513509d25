//! What the planner hook does with a client's SELECT.

use query_cache_core::hint::Hints;

use crate::cache::context::CONTEXT;
use crate::cache::planning::{self, Candidate};
use crate::cache::{admission, catalog};
use crate::pg::pause;
use crate::pg::plan::{Annotation, Plan, Query};
use crate::query::{GateData, HintOptions, PlanData};
use crate::reason::{Cause, Reason};
use crate::settings::{self, Mode};

/// How long the plan will be used.
#[derive(Clone, Copy, PartialEq)]
pub enum Life {
    /// It is run next, once.
    Once,
    /// The plan cache may keep it, so it gets plan data even if the cache is of no use now.
    Saved,
    /// It replaces a deferred query whose entry has gone.
    Replacement,
}

pub enum Planned {
    Wrapped(Plan),
    /// The caller runs the planner, and has the plan annotated.
    Bypassed(Bypass),
    NotInstalled,
}

/// `planner` runs the rest of the planner chain, and is called at most once.
#[inline]
pub fn plan(query: Query, life: Life, planner: impl FnOnce() -> Plan) -> Planned {
    if !catalog::is_installed() {
        return Planned::NotInstalled;
    }
    if life == Life::Once && settings::mode() == Mode::Off {
        return Planned::Bypassed(Bypass(Cause::ModeOff, 0));
    }
    let scanned = query.source().scan();
    let hint = scanned.hints.as_ref().map_or(Some(true), |it| it.mode);
    let mut gate = admission::gate_data(&query, scanned.body, hint);
    let hints = match scanned.hints {
        Ok(hints) => hints,
        Err(malformed) => return Planned::Wrapped(ineligible(planner(), gate, malformed.into())),
    };
    // A hint on EXECUTE is no part of the plan, so then the executor hook asks admission.
    gate.was_asked = life == Life::Once && !CONTEXT.has_execute_hints();
    if gate.was_asked
        && let Some(cause) = admission::bypass_cause(gate)
    {
        return Planned::Bypassed(Bypass(cause, gate.fingerprint));
    }
    let plan = analyse_and_wrap(&query, scanned.body, gate, &hints, life, planner);
    pause::at("after_plan");
    Planned::Wrapped(plan)
}

#[inline(never)]
fn analyse_and_wrap(
    query: &Query,
    text: &[u8],
    gate: GateData,
    hints: &Hints,
    life: Life,
    planner: impl FnOnce() -> Plan,
) -> Plan {
    let is_saved = life == Life::Saved;
    let mut candidate = Candidate::new(HintOptions::of(hints), is_saved);
    if let Err(reason) = candidate.analyse(query, text) {
        return ineligible(planner(), gate, reason);
    }
    // The unnamed statement's plan is saved too, but `start` discards one that was deferred.
    let may_defer = life != Life::Replacement
        && !hints.refresh
        && gate.hint != Some(false)
        && admission::forced_bypass_cause().is_none()
        && query.is_for_one_run(is_saved);
    let deferred = may_defer.then(|| planning::defer(query, gate, &candidate));
    let wrapper = deferred.flatten().unwrap_or_else(|| {
        let (plan, data) = planning::run_planner(gate, &mut candidate, planner);
        plan.wrap(&data)
    });
    match is_saved {
        true => wrapper.lock_once(&candidate.analysis.relations),
        false => wrapper,
    }
}

fn ineligible(plan: Plan, gate: GateData, reason: Reason) -> Plan {
    plan.wrap(&PlanData::write(gate, Err(&reason)))
}

/// Why one run of a statement is not keyed, and the statement's fingerprint.
#[derive(Clone, Copy)]
pub struct Bypass(Cause, u32);

impl Bypass {
    /// Puts the cause in the plan, for its executor to report.
    #[inline]
    pub fn annotate(self, plan: Plan) -> Plan {
        admission::record_estimate(self.1, plan);
        plan.annotate(Annotation::Bypass, self.0 as u32);
        plan
    }
}
