//! Notices a write in a watched function, even if a rule then leaves nothing of it to plan or run.

use std::cell::Cell;

use pgrx::pg_sys::{self, CmdType, JumbleState, ParseState, Query};

use super::guard::guarded;
use crate::cache::context::CONTEXT;
use crate::cache::watch;
use crate::pg::Local;

static NEXT: Local<Cell<pg_sys::post_parse_analyze_hook_type>> = Local::new(Cell::new(None));

pub fn install() {
    // SAFETY: the postmaster is loading libraries, one at a time.
    NEXT.set(unsafe { (&raw mut pg_sys::post_parse_analyze_hook).replace(Some(analysed)) });
}

unsafe extern "C-unwind" fn analysed(
    state: *mut ParseState,
    query: *mut Query,
    jumble: *mut JumbleState,
) {
    #[cold]
    fn note_write() {
        guarded(watch::note_write);
    }
    // SAFETY: the arguments are the parser's, and are passed on as they came.
    unsafe {
        if CONTEXT.is_watching()
            && !matches!(
                (*query).commandType,
                CmdType::CMD_SELECT | CmdType::CMD_UTILITY
            )
        {
            note_write();
        }
        if let Some(next) = NEXT.get() {
            next(state, query, jumble);
        }
    }
}
