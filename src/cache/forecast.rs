//! What the cache would do with a query if it ran now. It takes the driver's steps as far as the
//! lookup, and changes no entry and no counter.

use pgrx::PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE;
use query_cache_core::hint::{Hints, Malformed};
use query_cache_core::versions::Object;

use super::admission;
use super::lookup::{self, Found, Missed, Purpose};
use super::planning::{self, Candidate};
use crate::pg::plan::Query;
use crate::pg::snapshot::Snapshot;
use crate::pg::statement::Parsed;
use crate::pg::{Oid, catalog, report};
use crate::query::{Analysis, GateData, HintOptions, Inputs, PlanData};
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
            _ if !super::catalog::is_installed() => Cause::NotInstalled,
            Parsed::Select(query) => return Forecast::of_select(&query, outer),
            Parsed::Cursor => Cause::Cursor,
            Parsed::SelectInto => Cause::SelectInto,
            Parsed::Execute | Parsed::Other => Cause::NotSelect,
        };
        Forecast::ineligible(cause.into())
    }

    fn of_select(query: &Query, outer: Option<Result<Hints, Malformed>>) -> Forecast {
        let scanned = query.source().scan();
        let hints = outer.unwrap_or(scanned.hints);
        let hint = hints.as_ref().map_or(Some(true), |hints| hints.mode);
        let gate = admission::gate_data(query, scanned.body, hint);
        let options = hints.as_ref().map(HintOptions::of).unwrap_or_default();
        let mut candidate = Candidate::new(options, false);
        if let Err(reason) = candidate.analyse(query, scanned.body) {
            return Forecast::ineligible(reason);
        }
        let (plan, data) = planning::run_planner(gate, &mut candidate, || query.plan());
        // Whether an entry exists says what others have run.
        if !plan.is_readable() {
            report::fail(
                ERRCODE_INSUFFICIENT_PRIVILEGE,
                "permission denied for a table or column that the query reads",
                "Ask as a role that may run the query.",
            );
        }
        let statement = match PlanData(&data).statement() {
            Ok(statement) => statement,
            Err(reason) => return Forecast::ineligible(reason),
        };
        let mut relations: Vec<Oid> = plan.relations().map(|(_, oid, _)| oid).collect();
        relations.extend(&candidate.analysis.relations);
        relations.sort_unstable();
        relations.dedup();

        let (params, snapshot) = (query.params(), Snapshot::active());
        let found = match (admission::next_bypass_cause(gate), &hints) {
            (Some(cause), _) => Found::Bypass(cause.into()),
            (None, Err(malformed)) => Found::Bypass(malformed.clone().into()),
            _ => lookup::look_up(&statement, params, snapshot, Some(plan), Purpose::Peek),
        };
        let expected = match found {
            Found::Hit(valid) => Expected::Hit {
                entry_id: valid.buffers.entry.header.id,
            },
            Found::Miss(missed) => expect_of_miss(*missed, gate, &relations),
            Found::NeedsPlan => unreachable!("the lookup was given a plan"),
            Found::Bypass(reason) => Expected::Bypass(reason),
        };
        let cause = expected.reason().map(|reason| reason.cause);
        Forecast {
            is_eligible: !matches!(cause, Some(Cause::Clock | Cause::Setting | Cause::TooLong)),
            expected,
            relations,
            inputs: describe_inputs(&candidate.analysis),
        }
    }
}

/// For a miss that would read these `relations`.
fn expect_of_miss(mut missed: Missed, gate: GateData, relations: &[Oid]) -> Expected {
    (missed.objects).extend(relations.iter().copied().map(Object::Rows));
    if let Err(reason) = missed.reader.settle(&missed.objects) {
        return Expected::Bypass(reason);
    }
    let is_admitted = missed.previous.exists() || !admission::is_adaptive(gate);
    let is_certain = is_admitted && settings::min_duration_us() == 0;
    let (reason, would_store) = match settings::capacity_bytes() {
        Some(0) => (Cause::NoRoom.into(), Some(false)),
        _ => (missed.reason, is_certain.then_some(true)),
    };
    Expected::Miss {
        reason,
        would_store,
    }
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
