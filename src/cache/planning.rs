//! What the planner hook does with a client's SELECT.

use std::cell::Cell;

use query_cache_core::versions::Writer;
use query_cache_core::{admission, hint::Hints};

use super::lookup::Lookup;
use super::reader::Reader;
use super::{gate, watch::Watch};
use crate::pg::plan::{Mark, Plan, Query, locks, nodes};
use crate::pg::snapshot::Snapshot;
use crate::pg::transaction::Transaction;
use crate::pg::{self, Local, invalidation, pause};
use crate::query::bodies::history;
use crate::query::{self, Analysis, Inputs, Label, Note, Statement, Wishes, policy};
use crate::reason::Cause;
use crate::result::{Head, Words};
use crate::settings::{self, Mode};
use crate::shared::versions;
use crate::writes::OwnWrites;

/// How long the plan will be used.
#[derive(Clone, Copy, PartialEq)]
pub enum Life {
    /// It is run next, once.
    Once,
    /// The plan cache may keep it, so it gets a note even if the cache is of no use now.
    Saved,
    /// It replaces a deferred query whose entry has gone.
    Replacement,
}

pub enum Planned {
    StandIn(Plan),
    /// The caller runs the planner, and has the plan marked.
    LeftAlone(Refusal),
    NotInstalled,
}

/// Why the cache has no part in one run of a statement, and the statement's shape.
#[derive(Clone, Copy)]
pub struct Refusal(Cause, u32);

impl Refusal {
    /// Puts the cause in the plan, for its executor to report.
    #[inline]
    pub fn mark(self, plan: Plan) -> Plan {
        gate::note_estimate(self.1, plan.estimate());
        plan.set_mark(Mark::Bypass, self.0 as u32);
        plan
    }
}

/// `plan_really` runs the rest of the planner chain, and is called at most once.
#[inline]
pub fn plan(query: Query, life: Life, plan_really: impl FnOnce() -> Plan) -> Planned {
    if !gate::is_installed() {
        return Planned::NotInstalled;
    }
    if life == Life::Once && settings::mode() == Mode::Off {
        return Planned::LeftAlone(Refusal(Cause::ModeOff, 0));
    }
    let scanned = gate::scan(query.source());
    let shape = admission::shape(scanned.body, query.table_count());
    let hints = match scanned.hints {
        Ok(hints) => hints,
        Err(malformed) => {
            let label = Label {
                shape,
                hint: Some(true),
                is_admitted: false,
            };
            return Planned::StandIn(plan_really().wrap(&Note::write(
                label,
                Err(&Cause::MalformedHint.of(malformed.to_string())),
            )));
        }
    };
    let label = Label {
        shape,
        hint: hints
            .mode
            .or_else(|| policy::is_always(&query).then_some(true)),
        // A hint on EXECUTE is no part of the plan, so the executor decides.
        is_admitted: life == Life::Once && !gate::has_execute_hints(),
    };
    if label.is_admitted
        && let Some(cause) = gate::refusal(label)
    {
        return Planned::LeftAlone(Refusal(cause, shape));
    }
    let plan = plan_with_note(&query, scanned.body, label, &hints, life, plan_really);
    pause::at("after_plan");
    Planned::StandIn(plan)
}

#[inline(never)]
fn plan_with_note(
    query: &Query,
    text: &[u8],
    label: Label,
    hints: &Hints,
    life: Life,
    plan_really: impl FnOnce() -> Plan,
) -> Plan {
    let horizon = catch_up();
    let mut analysis = match query::analyse(query, text) {
        Ok(analysis) => analysis,
        Err(reason) => return plan_really().wrap(&Note::write(label, Err(&reason))),
    };
    if life == Life::Saved {
        analysis.note_context();
    }
    let has_own_definitions = OwnWrites::now().map_or(true, |own| own.has_catalog_changes());
    let planned_in = Transaction::current()
        .filter(|_| has_own_definitions)
        .map_or(0, |transaction| transaction.xid());
    let statement = Statement::new(&analysis, Wishes::of(hints), horizon, planned_in);
    let may_hit = life != Life::Replacement
        && !hints.refresh
        && label.hint != Some(false)
        && gate::hazard().is_none()
        && query.is_for_one_run(life == Life::Saved);
    if may_hit && let Some(plan) = defer(query, label, &statement, &analysis) {
        return finish(plan, life, &analysis);
    }

    if analysis.inputs.contains(Inputs::BODY) {
        history::drop_outdated_plans(horizon);
    }
    let (started, watch) = (pg::now_us(), Watch::start(analysis.inputs));
    let (plan, locked) = locks::record(&analysis.relations, plan_really);
    let verdict = watch
        .finish(analysis.inputs, &analysis.guarded_functions)
        .and_then(|folded| analysis.add_plan(plan, &folded));
    let mut statement = Statement::new(&analysis, Wishes::of(hints), horizon, planned_in);
    let locks = Words::pack(locked);
    let index_scans;
    statement.planner_locks = &locks;
    if life == Life::Saved {
        index_scans = pack_index_scans(plan, &analysis);
        statement.index_scans = &index_scans;
    } else {
        // A saved plan's hits save no planning.
        statement.planning_us = pg::now_us() - started;
    }
    let note = Note::write(label, verdict.as_ref().map(|()| (&statement, &analysis)));
    finish(plan.wrap(&note), life, &analysis)
}

fn pack_index_scans(plan: Plan, analysis: &Analysis) -> Vec<u8> {
    let scans = nodes::index_scans(plan).into_iter();
    Words::pack(scans.flat_map(|(table, index)| {
        let is_named = analysis.relations.binary_search(&table).is_ok();
        [if is_named { 0 } else { table }, index]
    }))
}

fn finish(stand_in: Plan, life: Life, analysis: &Analysis) -> Plan {
    if life == Life::Saved {
        stand_in.lock_once(&analysis.relations)
    } else {
        stand_in
    }
}

/// Returns the catalog clock, having read every message that was sent before it showed that.
pub(super) fn catch_up() -> u64 {
    static CAUGHT_UP_TO: Local<Cell<u64>> = Local::new(Cell::new(0));
    let horizon = versions::catalog_clock();
    if CAUGHT_UP_TO.get() != horizon {
        invalidation::catch_up();
        CAUGHT_UP_TO.set(horizon);
    }
    horizon
}

/// Skips the planner if there is an entry to serve. The executor looks again, under its own snapshot.
fn defer(query: &Query, label: Label, statement: &Statement, analysis: &Analysis) -> Option<Plan> {
    // A generic plan has no values, so its key matches no entry.
    let mut lookup = Lookup::new(statement, query.params()).ok()?;
    lookup.fetch(false).then_some(())?;
    let locks = Head::read(&lookup.entry.head).planner_locks?;
    Reader::new(statement, Snapshot::active())
        .ok()?
        .judge(&lookup.entry)
        .ok()?;
    // As the planner would, before the snapshot is taken that a rewritten table would look empty to.
    // Not before judging: a dead entry may name a table that the query no longer reads.
    locks::take(locks.iter()).then_some(())?;
    let note = Note::write(label, Ok((statement, analysis)));
    Some(query.defer(&note, &analysis.entries, lookup.entry.header.meta.plan_cost))
}
