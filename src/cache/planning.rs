//! Makes the plan data of a statement that may be cached, with or without the planner.

use query_cache_core::versions::{Object, Writer};

use super::context::CONTEXT;
use super::lookup::{self, Found, Purpose};
use super::{catalog, watch};
use crate::pg::plan::locks::{self, PlannerLocks};
use crate::pg::plan::{Plan, Query, nodes};
use crate::pg::snapshot::Snapshot;
use crate::pg::transaction::Transaction;
use crate::pg::{self};
use crate::query::bodies::history;
use crate::query::{
    Analysis, GateData, HintOptions, Inputs, PlanData, Statement, UNKNOWN_SCANS, sources_of_bounds,
    table_code,
};
use crate::reason::Reason;
use crate::result::{Head, Packed};
use crate::writes::OwnWrites;

/// A client's statement between its analysis and its plan.
pub struct Candidate<'a> {
    pub analysis: Analysis,
    options: HintOptions<'a>,
    catalog_epoch: u64,
    planned_in: u64,
    /// Whether the plan cache may keep its plan.
    is_saved: bool,
}

impl<'a> Candidate<'a> {
    #[inline]
    pub fn new(options: HintOptions<'a>, is_saved: bool) -> Self {
        Candidate {
            catalog_epoch: catalog::catch_up(),
            analysis: Analysis::default(),
            options,
            planned_in: 0,
            is_saved,
        }
    }

    /// An error is why the statement cannot be cached.
    #[inline]
    pub fn analyse(&mut self, query: &Query, text: &[u8]) -> Result<(), Reason> {
        self.analysis.read(query, text)?;
        if self.is_saved {
            self.analysis.record_environment();
        }
        let has_own_definitions =
            |_: &_| OwnWrites::now().map_or(true, |own| own.has_catalog_changes());
        let transaction = Transaction::current().filter(has_own_definitions);
        self.planned_in = transaction.map_or(0, |transaction| transaction.xid());
        Ok(())
    }

    #[inline]
    fn statement(&self) -> Statement<'_> {
        (self.analysis).statement(self.options, self.catalog_epoch, self.planned_in)
    }
}

/// Skips the planner if there is an entry to serve, and returns a wrapper plan that holds the
/// query. The executor hook looks again, under its own snapshot.
#[inline]
pub fn defer(query: &Query, gate: GateData, candidate: &Candidate) -> Option<Plan> {
    let (statement, analysis) = (candidate.statement(), &candidate.analysis);
    // A generic plan has no values, so its key matches no entry.
    let (params, snapshot) = (query.params(), Snapshot::active());
    let Found::Hit(valid) = lookup::look_up(&statement, params, snapshot, None, Purpose::Peek)
    else {
        return None;
    };
    let entry = &valid.buffers.entry;
    // As the planner would, before the snapshot is taken that a rewritten table would look empty to.
    // Not before the lookup: an invalid entry may name a table that the query no longer reads.
    locks::take(Head::read(&entry.head).planner_locks?.iter()).then_some(())?;
    let data = PlanData::write(gate, Ok((&statement, analysis)));
    Some(query.defer(&data, &analysis.entries, entry.header.meta.plan_cost))
}

/// Runs `planner`, and returns the real plan and its plan data. That has what the planner locked,
/// and what the functions that it ran depend on.
pub fn run_planner(
    gate: GateData,
    candidate: &mut Candidate,
    planner: impl FnOnce() -> Plan,
) -> (Plan, Vec<u8>) {
    let analysis = &mut candidate.analysis;
    if analysis.inputs.contains(Inputs::BODY) {
        history::drop_outdated_plans(candidate.catalog_epoch);
    }
    let (started, locks) = (pg::now_us(), PlannerLocks::default());
    let (plan, seen) = watch::run(analysis.inputs, || {
        CONTEXT.planner_locks.lend(Some(&locks), planner)
    });
    let tables = locks.take_tables();
    let has_table_code = table_code::was_planned(&tables, plan);
    let locked = Packed::pack(locks.finish(plan, &analysis.relations));
    let named = &analysis.relations;
    let mut bounded = Vec::from_iter(named.iter().copied().filter(|&it| locks::reads_bounds(it)));
    let may_skip_planner = matches!(has_table_code, Ok(false)) && bounded.is_empty();
    bounded.retain(|_| locks::excludes_named_tables());
    // Otherwise a table's bounds serve only to prune its default partition.
    let has_default = |&it: &pg::Oid| pg::catalog::default_partition(it) != 0;
    let parents = tables.iter().filter(|it| it.is_parent).map(|it| it.oid);
    bounded.extend(parents.filter(has_default));
    let verdict = has_table_code.and_then(|has_table_code| {
        for table in bounded {
            let above = sources_of_bounds(table)?;
            analysis
                .objects
                .extend(above.into_iter().map(Object::Definition));
        }
        if has_table_code {
            // Without a body in the query, `check` takes whatever ran for a built-in's.
            seen.found.refusal.clone().map_or(Ok(()), Err)?;
            analysis.objects.push(Object::Code);
        }
        let folded = seen.check(analysis.inputs, &analysis.guarded_functions)?;
        analysis.add_plan(plan, &folded)
    });

    let (mut statement, analysis) = (candidate.statement(), &candidate.analysis);
    let index_scans;
    statement.planner_locks = may_skip_planner.then_some(&locked);
    if candidate.is_saved {
        index_scans = pack_index_scans(plan, analysis);
        statement.index_scans = &index_scans;
    } else {
        // A saved plan's hits save no planning.
        statement.planning_us = pg::now_us() - started;
    }
    let data = PlanData::write(gate, verdict.as_ref().map(|()| (&statement, analysis)));
    (plan, data)
}

fn pack_index_scans(plan: Plan, analysis: &Analysis) -> Vec<u8> {
    let scans = nodes::index_scans(plan);
    let mut tables = Vec::from_iter(plan.relations().map(|(_, oid, _)| oid));
    tables.sort_unstable();
    let is_repeated_partition = |&(table, _): &(pg::Oid, pg::Oid)| {
        tables.get(tables.partition_point(|&it| it < table) + 1) == Some(&table)
            && pg::catalog::relation(table).is_some_and(|it| it.is_partition)
    };
    if scans.iter().any(is_repeated_partition) {
        return UNKNOWN_SCANS.to_vec();
    }
    Packed::pack(scans.into_iter().flat_map(|(table, index)| {
        let is_named = analysis.relations.binary_search(&table).is_ok();
        [if is_named { 0 } else { table }, index]
    }))
}
