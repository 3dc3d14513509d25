//! Takes a statement as far as its plan, without running it.

use std::ffi::{CStr, c_char};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, List, NodeTag, ParamListInfo};

use super::list;
use super::plan::{FORECAST_OPTIONS, Plan, Query};
use crate::pg::compat::raw;

pub enum Parsed {
    Select(Query),
    Execute,
    Cursor,
    SelectInto,
    Other,
}

impl Parsed {
    /// # Safety
    /// `queries` is what the rewriter made of one statement of `text`, and nobody else will use it.
    /// All three arguments live as long as the result.
    pub(super) unsafe fn new(
        queries: *mut List,
        text: *const c_char,
        params: ParamListInfo,
    ) -> Parsed {
        // SAFETY: the caller's promise; a utility command has its statement.
        unsafe {
            let [only] = list::cells(queries) else {
                return Parsed::Other;
            };
            let query = only.ptr_value.cast::<pg_sys::Query>();
            match (*query).commandType {
                pg_sys::CmdType::CMD_SELECT if (*query).canSetTag => {
                    Parsed::Select(Query::new(query, text, params))
                }
                pg_sys::CmdType::CMD_UTILITY => match (*(*query).utilityStmt).type_ {
                    NodeTag::T_ExecuteStmt => Parsed::Execute,
                    NodeTag::T_DeclareCursorStmt => Parsed::Cursor,
                    NodeTag::T_CreateTableAsStmt => Parsed::SelectInto,
                    _ => Parsed::Other,
                },
                _ => Parsed::Other,
            }
        }
    }
}

/// Shows `read` the one statement in `text`, or returns how many there are. The types of `$1` and
/// the like are inferred, and they get no values.
pub fn with_parsed<R>(text: &CStr, read: impl FnOnce(Parsed) -> R) -> Result<R, usize> {
    let _context = PointsAt::new(text);
    // SAFETY: the steps that a client's statement goes through, with a text that outlives them.
    unsafe {
        let statements = list::cells(pg_sys::pg_parse_query(text.as_ptr()));
        let [only] = statements else {
            return Err(statements.len());
        };
        let (mut types, mut count) = (null_mut(), 0);
        let queries = pg_sys::pg_analyze_and_rewrite_varparams(
            only.ptr_value.cast(),
            text.as_ptr(),
            &mut types,
            &mut count,
            null_mut(),
        );
        Ok(read(Parsed::new(queries, text.as_ptr(), null_mut())))
    }
}

/// While it lives, an error's position is in this text and not in the client's statement.
struct PointsAt(*mut pg_sys::ErrorContextCallback);

impl PointsAt {
    fn new(text: &CStr) -> PointsAt {
        unsafe extern "C-unwind" fn move_position(text: *mut std::ffi::c_void) {
            // SAFETY: called while a report is being made; this frame has nothing to drop.
            unsafe {
                if let position @ 1.. = raw::geterrposition() {
                    raw::errposition(0);
                    raw::internalerrposition(position);
                    raw::internalerrquery(text.cast());
                }
            }
        }
        // SAFETY: the link is in the current memory context, and `drop` unhooks it.
        unsafe {
            let previous = pg_sys::error_context_stack;
            pg_sys::error_context_stack = list::allocate(pg_sys::ErrorContextCallback {
                previous,
                callback: Some(move_position),
                arg: text.as_ptr().cast_mut().cast(),
            });
            PointsAt(previous)
        }
    }
}

impl Drop for PointsAt {
    fn drop(&mut self) {
        // SAFETY: puts back what `new` found.
        unsafe { pg_sys::error_context_stack = self.0 }
    }
}

impl Query {
    /// Plans it through every planner hook, as a statement that is not the client's own.
    pub fn plan(&self) -> Plan {
        // SAFETY: `new`'s promise. The text is a copy, as hooks tell a client's statement by its address.
        unsafe {
            (*self.tree).queryId = 0;
            let text = pg_sys::pstrdup(self.text);
            Plan::new(pg_sys::pg_plan_query(
                self.tree,
                text,
                FORECAST_OPTIONS,
                self.params,
            ))
        }
    }
}
