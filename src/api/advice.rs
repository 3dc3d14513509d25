//! Turns the counters into a few suggestions.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use pgrx::prelude::*;

use super::tables;
use crate::pg::text::{self, Text, encoding};
use crate::pg::{Oid, regions, relation, session};
use crate::query::policy::{self, Policy};
use crate::settings;
use crate::shared::advisor::{self, Obstacle, Statement};
use crate::shared::counters::{self, Counter, Counts};
use crate::shared::{self, tables::TableCounts};

const MAX_SUGGESTIONS: usize = 10;
/// Fewer events than these are no pattern.
const MIN_RECOMPUTED: u64 = 10;
const MIN_RUNS: u64 = 3;
const MIN_LEAD: u64 = 3;

struct Suggestion {
    kind: &'static str,
    advice: String,
    evidence: String,
    sql: String,
    /// The time spent on computing the results concerned.
    at_stake_us: u64,
}

#[pg_extern]
fn advice() -> TableIterator<
    'static,
    (
        name!(rank, i32),
        name!(kind, &'static str),
        name!(advice, Text),
        name!(evidence, Text),
        name!(sql, Text),
        name!(at_stake_ms, f64),
    ),
> {
    super::enter();
    let statements = advisor::statements().into_iter().filter_map(on_statement);
    let mut all: Vec<_> = statements.chain(on_tables()).chain(on_memory()).collect();
    // Ceasing to cache saves only the cost of storing, however slow the queries are.
    all.sort_by_key(|one| (one.kind == STOP_CACHING, Reverse(one.at_stake_us)));
    let ranked = (1..).zip(all).take(MAX_SUGGESTIONS).map(|(rank, one)| {
        (
            rank,
            one.kind,
            one.advice.into(),
            one.evidence.into(),
            one.sql.into(),
            super::milliseconds(one.at_stake_us),
        )
    });
    TableIterator::new(ranked.collect::<Vec<_>>())
}

fn time(microseconds: u64) -> String {
    match microseconds {
        ..10_000_000 => format!("{:.1} ms", microseconds as f64 / 1e3),
        _ => format!("{} s", microseconds / 1_000_000),
    }
}

fn on_statement(statement: Statement) -> Option<Suggestion> {
    let is_own = statement.role == session::role();
    if !(is_own || session::may_read_all_stats()) || statement.runs < MIN_RUNS {
        return None;
    }
    let text = encoding::to_utf8(match statement.is_whole {
        true => &statement.text,
        false => encoding::clip(&statement.text),
    });
    // Another role's statement would run with the privileges of whoever takes the advice.
    let is_runnable = is_own && statement.is_whole && encoding::client_can_take(&statement.text);
    let whose = if is_own {
        "This query"
    } else {
        "This query of another role"
    };
    let ran = format!(
        "ran {} times, for {} in all",
        statement.runs,
        time(statement.total_us)
    );
    let more = if statement.is_whole { "" } else { " ..." };
    let (kind, advice, why, sql) = match statement.obstacle {
        Obstacle::Clock => {
            // The shortest of these bounds under which most runs would hit.
            let gap_us = statement.span_us / (statement.runs - 1);
            let bounds = [(5, "5s"), (60, "1min"), (600, "10min")];
            let (_, bound) = bounds
                .into_iter()
                .filter(|(seconds, _)| seconds * 1_000_000 <= settings::staleness_limit_us())
                .find(|(seconds, _)| gap_us * 4 <= seconds * 1_000_000)?;
            let hint = format!("/* query_cache: stale={bound} */");
            (
                "accept_staleness",
                format!(
                    "If an answer may be {bound} old, add the hint {hint} to this query. Otherwise pass it a rounded time as a parameter."
                ),
                "is bypassed only because it reads the clock, as now() does",
                match is_runnable {
                    true => format!("{hint} {text}"),
                    false => format!("SET query_cache.max_staleness = '{bound}'"),
                },
            )
        }
        Obstacle::Size => {
            let larger_kb = (settings::max_entry_bytes() / 256).clamp(1024, 1 << 20);
            (
                "raise_max_entry_size",
                "Allow larger entries, then reload the configuration.".into(),
                "is not stored because its result is larger than query_cache.max_entry_size",
                format!("ALTER SYSTEM SET query_cache.max_entry_size = '{larger_kb}kB'"),
            )
        }
    };
    Some(Suggestion {
        kind,
        advice,
        evidence: format!("{whose} {ran}, and {why}: {text}{more}"),
        sql,
        at_stake_us: statement.total_us,
    })
}

const STOP_CACHING: &str = "stop_caching";

/// Partitions get no advice of their own: they vote on a column for the table at their root.
fn on_tables() -> Vec<Suggestion> {
    let mut roots = BTreeMap::<Oid, (TableCounts, BTreeMap<String, u64>)>::new();
    for (oid, counts) in tables::counts() {
        let root = relation::partitioned_above(oid).pop().unwrap_or(oid);
        let (sum, votes) = roots.entry(root).or_default();
        sum.hits += counts.hits;
        sum.saved_us += counts.saved_us;
        if oid == root {
            (sum.invalidations, sum.recompute_us) = (counts.invalidations, counts.recompute_us);
        }
        if let Some(column) = relation::column_name(oid, counts.column) {
            *votes.entry(column).or_default() += counts.lead;
        }
    }
    let advise = |(oid, (counts, votes)): (Oid, (TableCounts, BTreeMap<String, u64>))| {
        let leader = votes.into_iter().max_by_key(|&(_, lead)| lead);
        let column = leader.filter(|&(_, lead)| lead >= MIN_LEAD);
        on_table(oid, counts, column.map(|(name, _)| name))
    };
    // Their counts may be from before they were tracked.
    let tracked = regions::all_tracked();
    roots.retain(|oid, _| !tracked.contains_key(oid));
    roots.into_iter().filter_map(advise).collect()
}

fn on_table(oid: Oid, counts: TableCounts, column: Option<String>) -> Option<Suggestion> {
    if counts.invalidations < MIN_RECOMPUTED
        || policy::of(oid) == Policy::Never
        || !tables::is_visible(oid)
    {
        return None;
    }
    let name = text::qualified_name(oid)?;
    let mut evidence = format!(
        "Changes to {name} had {} results computed again, for {} in all, against {} hits that saved {}.",
        counts.invalidations,
        time(counts.recompute_us),
        counts.hits,
        time(counts.saved_us)
    );
    let table = text::literal(&name);
    let (kind, advice, sql) = match column {
        Some(column) => {
            evidence += &format!(" Most of those queries restrict {column}.");
            (
                "track_column",
                format!(
                    "Track {column} of {name}, so that a write ends only the entries for its value."
                ),
                format!(
                    "SELECT query_cache.track({table}, {})",
                    text::literal(&column)
                ),
            )
        }
        None if counts.hits * 4 < counts.invalidations => (
            STOP_CACHING,
            format!(
                "Stop caching {name}: it changes faster than its results are read again. If an old answer will do, use a stale= hint instead."
            ),
            format!("SELECT query_cache.set_table_policy({table}, 'never')"),
        ),
        None => return None,
    };
    Some(Suggestion {
        kind,
        advice,
        evidence,
        sql,
        at_stake_us: counts.recompute_us,
    })
}

fn on_memory() -> Option<Suggestion> {
    let (store, by_database) = (&shared::get().store, counters::by_database());
    let is_at_limit = |(database, entries, _)| {
        database == session::database() && (1..=entries).contains(&settings::max_entries())
    };
    let is_limited = store.databases().any(is_at_limit);
    let counts = match is_limited {
        true => *by_database.get(&session::database())?,
        false => by_database.values().fold(Counts::default(), Counts::plus),
    };
    let recomputed = counts.get(Counter::Recomputed) as u64;
    let at_stake_us = counts.get(Counter::RecomputedMicroseconds) as u64;
    let (usage, reserved) = (store.usage(), settings::shared_memory_bytes() as u64);
    // The counts may be from before the cache was enlarged.
    if recomputed < MIN_RECOMPUTED
        || (!is_limited && usage.used_bytes * 3 < usage.capacity_bytes * 2)
    {
        return None;
    }
    let doubled = |bytes: u64| format!("'{}kB'", bytes / 512);
    let (setting, value, then) = match settings::capacity_bytes() {
        _ if is_limited => (
            "max_entries",
            (settings::max_entries() * 2).to_string(),
            "reload the configuration",
        ),
        Some(capacity) if capacity < reserved => (
            "capacity",
            doubled(capacity.min(reserved / 2)),
            "reload the configuration",
        ),
        _ => ("shared_memory", doubled(reserved), "restart the server"),
    };
    Some(Suggestion {
        kind: if is_limited {
            "raise_max_entries"
        } else {
            "more_memory"
        },
        advice: format!("Raise query_cache.{setting}, then {then}."),
        evidence: format!(
            "{recomputed} results were evicted while still valid and then computed again, for {} in all. There were {} evictions and {} hits.",
            time(at_stake_us),
            counts.get(Counter::Evictions),
            counts.get(Counter::Hits)
        ),
        sql: format!("ALTER SYSTEM SET query_cache.{setting} = {value}"),
        at_stake_us,
    })
}
