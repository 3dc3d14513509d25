use std::cell::Cell;
use std::ffi::{c_char, c_int};

use pgrx::pg_sys::{self, ParamListInfo, PlannedStmt, ffi::pg_guard_ffi_boundary};

use super::guard::guarded;
use crate::cache::catalog;
use crate::cache::context::CONTEXT;
use crate::cache::driver::{self, Life, Planned};
use crate::cache::nested::{self, Nested};
use crate::pg::plan::{CLIENT_OPTIONS, FORECAST_OPTIONS, Plan, Query, REPLACEMENT_OPTIONS};
use crate::pg::{Local, compat::raw};
use crate::query::projections;

type Hook = unsafe extern "C-unwind" fn(
    *mut pg_sys::Query,
    *const c_char,
    c_int,
    ParamListInfo,
) -> *mut PlannedStmt;

static NEXT: Local<Cell<Hook>> = Local::new(Cell::new(raw::standard_planner));

pub fn install() {
    // SAFETY: the postmaster is loading libraries, one at a time.
    if let Some(next) = unsafe { (&raw mut pg_sys::planner_hook).replace(Some(planner)) } {
        NEXT.set(next);
    }
}

/// How long the plan will live, if this is a client's own SELECT.
#[inline]
fn life(text: *const c_char, has_params: bool) -> Option<Life> {
    // SAFETY: reads globals.
    let (client_text, portal, context) = unsafe {
        (
            pg_sys::debug_query_string,
            pg_sys::ActivePortal,
            pg_sys::error_context_stack,
        )
    };
    if text.is_null() {
        None
    } else if text == client_text && portal.is_null() {
        // Bind plans under an error context for its parameters; a simple query has none.
        Some(if has_params || context.is_null() {
            Life::Once
        } else {
            Life::Saved
        })
    } else {
        CONTEXT
            .is_executed(text)
            .then_some(if has_params { Life::Once } else { Life::Saved })
    }
}

/// Whether a function may have sent it, in a backend that may later run a client's query.
#[inline]
fn is_nested(text: *const c_char) -> bool {
    // SAFETY: reads a global.
    !text.is_null()
        && text != unsafe { pg_sys::debug_query_string }
        && !crate::pg::session::is_autovacuum()
}

unsafe extern "C-unwind" fn planner(
    tree: *mut pg_sys::Query,
    text: *const c_char,
    options: c_int,
    params: ParamListInfo,
) -> *mut PlannedStmt {
    // SAFETY: the arguments are the planner's, and are passed on as they came.
    unsafe {
        if CONTEXT.is_any_running() && options != REPLACEMENT_OPTIONS {
            bring_up_real_plans();
        }
        let is_select = (*tree).commandType == pg_sys::CmdType::CMD_SELECT && (*tree).canSetTag;
        let life = match options {
            CLIENT_OPTIONS if is_select => life(text, !params.is_null()),
            REPLACEMENT_OPTIONS => Some(Life::Replacement),
            FORECAST_OPTIONS => return NEXT.get()(tree, text, CLIENT_OPTIONS, params),
            _ => None,
        };
        if let Some(life) = life {
            return plan_for_client(Query::new(tree, text, params), life, || {
                NEXT.get()(tree, text, CLIENT_OPTIONS, params)
            });
        }
        let next = || NEXT.get()(tree, text, options, params);
        let is_nested = is_select && is_nested(text);
        if !is_nested && !CONTEXT.is_watching() {
            return next();
        }
        let Some(nested) = note_nested(Query::new(tree, text, params), is_nested) else {
            return next();
        };
        let plan = match nested.needs_watch {
            true => plan_watched(nested, next),
            false => next(),
        };
        if nested.needs_annotation {
            annotate(nested, Plan::new(plan));
        }
        plan
    }
}

// The rest is out of line, because the hook's frame stays on the stack for each level of a
// recursive function that the planner runs.

#[cold]
fn bring_up_real_plans() {
    guarded(|| driver::bring_up_real_plans(None));
}

#[inline(never)]
fn plan_for_client(
    query: Query,
    life: Life,
    next: impl Fn() -> *mut PlannedStmt,
) -> *mut PlannedStmt {
    // SAFETY: `next` is the rest of the planner chain.
    unsafe {
        let planner = || Plan::new(pg_guard_ffi_boundary(&next));
        match guarded(|| driver::plan(query, life, planner)) {
            Planned::Wrapped(plan) => plan.into_raw(),
            Planned::Bypassed(bypass) => bypass.annotate(Plan::new(next())).into_raw(),
            Planned::NotInstalled => next(),
        }
    }
}

#[inline(never)]
fn note_nested(query: Query, is_nested_select: bool) -> Option<Nested> {
    if query.begins_with_view(projections::TABLE) {
        projections::note_read_of_view();
    }
    if CONTEXT.is_watching() {
        guarded(|| nested::note_relations(query.own_relations()));
    }
    if !is_nested_select || query.own_relations().next().is_some() {
        return None;
    }
    guarded(|| catalog::is_installed().then(|| Nested::record(&query)))
}

#[inline(never)]
fn plan_watched(nested: Nested, next: impl FnOnce() -> *mut PlannedStmt) -> *mut PlannedStmt {
    // SAFETY: `next` is the rest of the planner chain.
    guarded(|| nested.watch(|| unsafe { Plan::new(pg_guard_ffi_boundary(next)) })).into_raw()
}

#[inline(never)]
fn annotate(nested: Nested, plan: Plan) {
    guarded(|| nested.annotate(plan));
}
