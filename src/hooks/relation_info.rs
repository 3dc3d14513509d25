//! The planner calls this for each relation, just after it has locked it and its indexes. It shows
//! which locks a hit must take, and when a backend reads PostGIS's coordinate systems.

use std::cell::Cell;

use pgrx::pg_sys::{self, PlannerInfo, RelOptInfo};

use super::guard::guarded;
use crate::cache::context::CONTEXT;
use crate::pg::Local;
use crate::query::projections;

static NEXT: Local<Cell<pg_sys::get_relation_info_hook_type>> = Local::new(Cell::new(None));

pub fn install() {
    // SAFETY: the postmaster is loading libraries, one at a time.
    NEXT.set(unsafe { (&raw mut pg_sys::get_relation_info_hook).replace(Some(relation_info)) });
}

unsafe extern "C-unwind" fn relation_info(
    root: *mut PlannerInfo,
    table: pg_sys::Oid,
    is_parent: bool,
    info: *mut RelOptInfo,
) {
    // SAFETY: the planner has an entry for the relation, and its name is a C string, so no byte is
    // read after the first that differs. The arguments are passed on as they came.
    unsafe {
        let entry = *(*root).simple_rte_array.add((*info).relid as usize);
        if let Some(alias) = (*entry).eref.as_ref() {
            let mut wanted = projections::TABLE.iter().chain(&[0]).enumerate();
            if wanted.all(|(place, &byte)| *alias.aliasname.add(place) as u8 == byte)
                && (*(*root).parse).commandType == pg_sys::CmdType::CMD_SELECT
            {
                guarded(|| projections::note_read(table.to_u32()));
            }
        }
        if CONTEXT.planner_locks.is_some() {
            guarded(|| {
                CONTEXT
                    .planner_locks
                    .with(|locks| locks.add(table, is_parent, &*info))
            });
        }
        if let Some(next) = NEXT.get() {
            next(root, table, is_parent, info);
        }
    }
}
