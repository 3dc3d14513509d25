//! The `Query Cache` section of `EXPLAIN`.

use std::ffi::CStr;

use pgrx::pg_sys::DestReceiver;

use crate::cache::context::{CONTEXT, Execute};
use crate::cache::forecast::{Expected, Forecast};
use crate::pg::explain::{Explain, Property};
use crate::pg::wait::timeouts::{with_own_timeout, without_lock_waits};
use crate::pg::{subtransaction, text};

/// `run` is the rest of the hook chain. It goes first, so the errors are PostgreSQL's own.
pub(super) fn with_section(explain: &Explain, run: impl FnOnce(*mut DestReceiver)) {
    let explained = explain.hold_back(|dest, params| CONTEXT.explain.lend(params, || run(dest)));
    let outer = (explained.is_execute).then(|| Execute::hints_of(explain.source()));
    // It plans again, which may fail or need a lock where a saved plan did not.
    let forecast = || Forecast::of((explained.parse)(), outer.flatten());
    // Twice, as undoing a function's SET brings back the timeout that was in force inside.
    let forecast = || subtransaction::and_undo(|| without_lock_waits(forecast));
    let forecast = || with_own_timeout(|| without_lock_waits(forecast));
    let forecast = subtransaction::with_errors_caught(forecast);
    let unknown = || vec![(c"Status", Property::Text("unknown".into()))];
    explain.send(
        explained.rows,
        c"Query Cache",
        &forecast.map_or_else(unknown, section),
    );
}

fn section(forecast: Forecast) -> Vec<(&'static CStr, Property)> {
    let expected = &forecast.expected;
    let status = match (expected, expected.would_store()) {
        (Expected::Hit { .. }, _) => "would hit",
        (Expected::Miss { .. }, Some(true)) => "would store",
        (Expected::Miss { .. }, Some(false)) => "would miss",
        (Expected::Miss { .. }, None) => "would store if admitted",
        (Expected::Bypass(_), _) => "would bypass",
    };
    let mut section = vec![
        (c"Eligible", Property::Flag(forecast.is_eligible)),
        (c"Status", Property::Text(status.into())),
    ];
    let reason = expected.reason().map(ToString::to_string);
    section.extend(reason.map(|reason| (c"Reason", Property::Text(reason))));
    let tables = forecast.relations.iter().copied();
    let tables = tables.filter_map(text::qualified_name).collect();
    section.push((c"Tables", Property::List(tables)));
    section.push((c"Depends On", Property::List(forecast.inputs)));
    section
}
