//! The last moment before the planner asks a foreign table whether it has row triggers.

use std::cell::Cell;
use std::ffi::c_void;

use pgrx::pg_sys::{self, PlannerInfo, RelOptInfo, UpperRelationKind};

use super::guard::guarded;
use crate::pg::Local;
use crate::pg::patches::trigger_lists::{foreign_targets, silence_in_relation_cache};

static NEXT: Local<Cell<pg_sys::create_upper_paths_hook_type>> = Local::new(Cell::new(None));

pub fn install() {
    // SAFETY: the postmaster is loading libraries, one at a time.
    NEXT.set(unsafe { (&raw mut pg_sys::create_upper_paths_hook).replace(Some(upper_paths)) });
}

unsafe extern "C-unwind" fn upper_paths(
    root: *mut PlannerInfo,
    stage: UpperRelationKind::Type,
    input: *mut RelOptInfo,
    output: *mut RelOptInfo,
    extra: *mut c_void,
) {
    // SAFETY: the arguments are the planner's, and are passed on as they came.
    unsafe {
        let query = &*(*root).parse;
        if query.resultRelation != 0 && stage == UpperRelationKind::UPPERREL_FINAL {
            for table in foreign_targets(query) {
                guarded(|| silence_in_relation_cache(table));
            }
        }
        if let Some(next) = NEXT.get() {
            next(root, stage, input, output, extra);
        }
    }
}
