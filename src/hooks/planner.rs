use std::cell::Cell;
use std::ffi::{c_char, c_int};

use pgrx::pg_sys::{self, ParamListInfo, PlannedStmt, ffi::pg_guard_ffi_boundary};

use super::guarded;
use crate::cache::planning::{self, Life, Planned};
use crate::cache::{gate, watch};
use crate::pg::plan::{CLIENT_OPTIONS, Plan, Query, REPLACEMENT_OPTIONS, locks};
use crate::pg::{Local, compat::raw};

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
    locks::install();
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
        gate::is_executed(text).then_some(if has_params { Life::Once } else { Life::Saved })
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
    // SAFETY: the arguments are the planner's, and are passed on as they came but for our own option.
    unsafe {
        let is_select = (*tree).commandType == pg_sys::CmdType::CMD_SELECT && (*tree).canSetTag;
        let life = match options {
            CLIENT_OPTIONS if is_select => life(text, !params.is_null()),
            REPLACEMENT_OPTIONS => Some(Life::Replacement),
            _ => None,
        };
        let Some(life) = life else {
            let next = || NEXT.get()(tree, text, options, params);
            let query = || Query::new(tree, text, params);
            if watch::is_watching() {
                if watch::is_own_statement() {
                    return next();
                }
                guarded(|| watch::note_relations(query().own_relations()));
            }
            if is_select && is_nested(text) && query().own_relations().next().is_none() {
                let plan = || Plan::new(pg_guard_ffi_boundary(next));
                let planned = || gate::is_installed().then(|| watch::plan_nested(&query(), plan));
                return guarded(planned).map_or_else(next, Plan::into_raw);
            }
            return next();
        };
        let next = || NEXT.get()(tree, text, CLIENT_OPTIONS, params);
        let plan_really = || Plan::new(pg_guard_ffi_boundary(next));
        match guarded(|| planning::plan(Query::new(tree, text, params), life, plan_really)) {
            Planned::StandIn(plan) => plan.into_raw(),
            Planned::LeftAlone(refusal) => refusal.mark(Plan::new(next())).into_raw(),
            Planned::NotInstalled => next(),
        }
    }
}
