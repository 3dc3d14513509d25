//! The Bind message for which a statement is being planned.

use std::ffi::c_char;

use pgrx::pg_sys;

use super::compat::raw::ParamsErrorCallback;
use super::value;

pub struct Bind(*const pg_sys::ParamsErrorCbData);

impl Bind {
    /// Bind plans directly under an error context for its parameters.
    #[inline]
    pub fn current() -> Option<Bind> {
        // SAFETY: null, or a link on the stack of a caller.
        let context = unsafe { pg_sys::error_context_stack.as_ref()? };
        let callback = context.callback? as *const ();
        (callback == ParamsErrorCallback as *const ()).then_some(Bind(context.arg.cast()))
    }

    #[inline]
    pub fn has_named_portal(&self) -> bool {
        // SAFETY: the argument of that callback, which Bind gives the portal's name.
        unsafe { (*self.0).portalName.as_ref().is_some_and(|&c| c != 0) }
    }

    /// Whether it binds the unnamed statement, as Parse left it.
    ///
    /// # Safety
    /// `text` is the text that the plan cache gave to the planner.
    pub(super) unsafe fn has_unnamed_statement(&self, text: *const c_char) -> bool {
        // SAFETY: the text is a chunk of the statement's context, and Parse puts the query of the
        // unnamed statement in a child with this name.
        unsafe {
            let statement = pg_sys::GetMemoryChunkContext(text.cast_mut().cast());
            let child = (*statement).firstchild.as_ref();
            child.is_some_and(|child| value::c_bytes(child.name) == b"unnamed prepared statement")
        }
    }
}
