//! What the cache would do with a query if it ran now. It asks what a run asks, in the same order,
//! and changes no entry and no counter.

use pgrx::PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE;
use query_cache_core::admission;
use query_cache_core::hint::{Hints, Malformed};
use query_cache_core::versions::Object;

use super::lookup::Lookup;
use super::reader::Reader;
use super::{gate, planning, watch::Watch};
use crate::pg::plan::{Plan, Query};
use crate::pg::snapshot::Snapshot;
use crate::pg::statement::Parsed;
use crate::pg::{Oid, catalog, report};
use crate::query::bodies::history;
use crate::query::{self, Analysis, Inputs, Label, Statement, Wishes, policy};
use crate::reason::{Cause, Reason};
use crate::settings;

pub enum Expected {
    Hit {
        entry_id: u64,
    },
    Miss {
        reason: Reason,
        /// `None` if that depends on how long the query takes or how often it comes.
        would_store: Option<bool>,
    },
    Bypass(Reason),
}

pub struct Forecast {
    pub expected: Expected,
    /// Whether the query itself can be cached, whatever the mode, the hints and the transaction.
    pub is_eligible: bool,
    /// The tables and views that it names, and the partitions in its plan.
    pub relations: Vec<Oid>,
    /// What else its result depends on, beyond parameters and the settings in every key.
    pub inputs: Vec<String>,
}

impl Expected {
    pub fn status(&self) -> &'static str {
        match self {
            Expected::Hit { .. } => "hit",
            Expected::Miss { .. } => "miss",
            Expected::Bypass(_) => "bypass",
        }
    }

    pub fn reason(&self) -> Option<&Reason> {
        match self {
            Expected::Hit { .. } => None,
            Expected::Miss { reason, .. } | Expected::Bypass(reason) => Some(reason),
        }
    }

    pub fn would_store(&self) -> Option<bool> {
        match self {
            Expected::Miss { would_store, .. } => *would_store,
            _ => Some(false),
        }
    }
}

impl Forecast {
    fn ineligible(reason: Reason) -> Forecast {
        Forecast {
            expected: Expected::Bypass(reason),
            is_eligible: false,
            relations: Vec::new(),
            inputs: Vec::new(),
        }
    }

    /// `outer` are the hints on an `EXECUTE`.
    pub fn of(parsed: Parsed, outer: Option<Result<Hints, Malformed>>) -> Forecast {
        let cause = match parsed {
            _ if !gate::is_installed() => Cause::NotInstalled,
            Parsed::Select(query) => return Forecast::of_select(&query, outer),
            Parsed::Cursor => Cause::Cursor,
            Parsed::SelectInto => Cause::SelectInto,
            Parsed::Execute | Parsed::Other => Cause::NotSelect,
        };
        Forecast::ineligible(cause.into())
    }

    fn of_select(query: &Query, outer: Option<Result<Hints, Malformed>>) -> Forecast {
        let scanned = gate::scan(query.source());
        let outer = outer.filter(|hints| !matches!(hints, Ok(Hints { mode: None, .. })));
        let hints = outer.unwrap_or(scanned.hints);
        let mode = hints.as_ref().map_or(Some(true), |hints| hints.mode);
        let label = Label {
            shape: admission::shape(scanned.body, query.table_count()),
            hint: mode.or_else(|| policy::is_always(query).then_some(true)),
            is_admitted: false,
        };
        let horizon = planning::catch_up();
        let (analysis, plan) = match examine(query, scanned.body) {
            Ok(examined) => examined,
            Err(reason) => return Forecast::ineligible(reason),
        };
        let mut relations: Vec<Oid> = plan.relations().map(|(_, oid, _)| oid).collect();
        relations.extend(&analysis.relations);
        relations.sort_unstable();
        relations.dedup();

        let expected = match (gate::foresee(label), &hints) {
            (Some(cause), _) => Err(cause.into()),
            (None, Err(malformed)) => Err(Cause::MalformedHint.of(malformed.to_string())),
            (None, Ok(hints)) => {
                let statement = Statement::new(&analysis, Wishes::of(hints), horizon, 0);
                let mut objects = analysis.objects.clone();
                objects.extend(relations.iter().copied().map(Object::Rows));
                look_up(query, &statement, label, &objects)
            }
        };
        let expected = expected.unwrap_or_else(Expected::Bypass);
        let cause = expected.reason().map(|reason| reason.cause);
        Forecast {
            is_eligible: !matches!(cause, Some(Cause::Clock | Cause::Setting | Cause::TooLong)),
            expected,
            relations,
            inputs: describe_inputs(&analysis),
        }
    }
}

fn examine(query: &Query, text: &[u8]) -> Result<(Analysis, Plan), Reason> {
    let mut analysis = query::analyse(query, text)?;
    if analysis.inputs.contains(Inputs::BODY) {
        history::drop_outdated_plans(planning::catch_up());
    }
    let watch = Watch::start_before_hooks(analysis.inputs);
    let plan = query.plan();
    let verdict = watch.finish(analysis.inputs, &analysis.guarded_functions);
    // Whether an entry exists says what others have run.
    if !plan.is_readable() {
        report::fail(
            ERRCODE_INSUFFICIENT_PRIVILEGE,
            "permission denied for a table or column that the query reads",
            "Ask as a role that may run the query.",
        );
    }
    verdict.and_then(|folded| analysis.add_plan(plan, &folded))?;
    Ok((analysis, plan))
}

fn look_up(
    query: &Query,
    statement: &Statement,
    label: Label,
    objects: &[Object],
) -> Result<Expected, Reason> {
    let reader = Reader::new(statement, Snapshot::active())?;
    let mut lookup = Lookup::new(statement, query.params())?;
    let is_known = !statement.wishes.refresh && lookup.fetch(false);
    let reason = match is_known.then(|| reader.judge(&lookup.entry)) {
        Some(Ok(_)) => {
            let entry_id = lookup.entry.header.id;
            return Ok(Expected::Hit { entry_id });
        }
        Some(Err(reason)) => reason,
        None if statement.wishes.refresh => Cause::Refresh.into(),
        None => Cause::Absent.into(),
    };
    reader.settle(objects)?;
    let is_certain = settings::min_duration_us() == 0 && (is_known || !gate::is_governed(label));
    let (reason, would_store) = match settings::capacity_bytes() {
        Some(0) => (Cause::NoRoom.into(), Some(false)),
        _ => (reason, is_certain.then_some(true)),
    };
    Ok(Expected::Miss {
        reason,
        would_store,
    })
}

fn describe_inputs(analysis: &Analysis) -> Vec<String> {
    const WORDS: [(Inputs, &str); 11] = [
        (Inputs::CURRENT_USER.union(Inputs::BODY), "current_user"),
        (Inputs::SESSION_USER, "session_user"),
        (Inputs::DATABASE, "current_database"),
        (Inputs::SCHEMA, "current_schema"),
        (Inputs::SEARCH_PATH, "search_path"),
        (Inputs::DATE, "current_date"),
        (Inputs::CLOCK, "the clock"),
        (Inputs::CODE, "functions and types"),
        (Inputs::CLIENT_ENCODING, "client_encoding"),
        (
            Inputs::CONTRIB_SETTINGS.union(Inputs::LIBRARY_SETTINGS),
            "the settings of extensions",
        ),
        (Inputs::PROJECTIONS, "spatial_ref_sys"),
    ];
    let words = WORDS
        .into_iter()
        .filter(|&(inputs, _)| analysis.inputs.intersects(inputs));
    let names = analysis.settings.split(|&byte| byte == 0);
    let mut settings: Vec<_> = names
        .filter(|name| !name.is_empty())
        .map(|name| format!("setting {}", catalog::to_utf8(name)))
        .collect();
    settings.sort_unstable();
    settings.dedup();
    words.map(|(_, word)| word.into()).chain(settings).collect()
}
