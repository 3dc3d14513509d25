//! A query on its way into the planner.

use std::ffi::{c_char, c_int};

use pgrx::pg_sys::{self, RangeTblEntry};
use query_cache_core::hint;

use crate::pg::bind::Bind;
use crate::pg::params::Params;
use crate::pg::text::encoding;
use crate::pg::{Expression, Oid, list, session, value};

/// The cursor options of a statement that a client sent.
pub const CLIENT_OPTIONS: c_int = pg_sys::CURSOR_OPT_PARALLEL_OK as c_int;
/// The same, with a bit that PostgreSQL does not use, for a deferred query that is planned after all.
pub const REPLACEMENT_OPTIONS: c_int = CLIENT_OPTIONS | 1 << 30;
/// The same, for a query that is planned only to tell what the cache would do with it.
pub const FORECAST_OPTIONS: c_int = CLIENT_OPTIONS | 1 << 29;

/// Where a statement is in the text that the client sent.
#[derive(Clone, Copy)]
pub struct StatementText<'a> {
    pub text: &'a [u8],
    pub location: i32,
    pub length: i32,
}

impl StatementText<'_> {
    /// Reads no further into `text` than the next statement: measuring a long message for each of
    /// its statements would be quadratic.
    ///
    /// # Safety
    /// `text` is a C string that outlives the result, and the statement lies within it.
    #[inline]
    pub unsafe fn new(text: *const c_char, location: i32, length: i32) -> Self {
        // SAFETY: the caller's promise; `strnlen` stops at the end of the string.
        let text = unsafe {
            match (usize::try_from(location), usize::try_from(length)) {
                (Ok(start), Ok(length @ 1..)) => {
                    let (end, mut window) = (start + length, 64);
                    loop {
                        let tail = libc::strnlen(text.add(end), window);
                        let known = std::slice::from_raw_parts(text.cast::<u8>(), end + tail);
                        if tail < window || hint::shows_next_statement(&known[end..]) {
                            break known;
                        }
                        window *= 4;
                    }
                }
                _ => value::c_bytes(text),
            }
        };
        StatementText {
            text,
            location,
            length,
        }
    }
}

impl<'a> StatementText<'a> {
    /// The statement less the comments around it, and its hints.
    #[inline]
    pub fn scan(self) -> hint::Scanned<'a> {
        let StatementText {
            text,
            location,
            length,
        } = self;
        hint::statement_in(
            encoding::decode,
            text,
            location,
            length,
            session::standard_strings(),
        )
    }
}

/// The planner will scribble on it.
pub struct Query {
    pub(in crate::pg) tree: *mut pg_sys::Query,
    pub(in crate::pg) text: *const c_char,
    pub(in crate::pg) params: pg_sys::ParamListInfo,
}

impl Query {
    /// # Safety
    /// The arguments are those of a planner hook that is still running, and `text` is not null.
    pub unsafe fn new(
        tree: *mut pg_sys::Query,
        text: *const c_char,
        params: pg_sys::ParamListInfo,
    ) -> Query {
        Query { tree, text, params }
    }

    pub(super) fn tree(&self) -> &pg_sys::Query {
        // SAFETY: `new`'s promise.
        unsafe { &*self.tree }
    }

    #[inline]
    pub fn source(&self) -> StatementText<'_> {
        // SAFETY: `new`'s promise.
        unsafe { StatementText::new(self.text, self.tree().stmt_location, self.tree().stmt_len) }
    }

    /// All of the text that it was parsed from.
    pub fn text(&self) -> &[u8] {
        // SAFETY: `new`'s promise.
        unsafe { value::c_bytes(self.text) }
    }

    /// The tables and views that it writes, or names in its own `FROM`.
    #[inline]
    pub fn own_relations(&self) -> impl Iterator<Item = Oid> {
        // SAFETY: a range table holds range table entries.
        unsafe { list::items::<RangeTblEntry>(self.tree().rtable).map(|entry| (*entry).relid) }
            .map(pg_sys::Oid::to_u32)
            .filter(|&oid| oid != 0)
    }

    /// Whether the first item in its `FROM` is a view or a subquery of this name.
    pub fn begins_with_view(&self, name: &[u8]) -> bool {
        // SAFETY: a query's range table, whose entries have names.
        unsafe {
            let tree = self.expression().as_ptr().cast::<pg_sys::Query>();
            (list::items::<pg_sys::RangeTblEntry>((*tree).rtable).next()).is_some_and(|first| {
                (*first).rtekind == pg_sys::RTEKind::RTE_SUBQUERY
                    && ((*first).eref.as_ref())
                        .is_some_and(|it| crate::pg::value::c_bytes(it.aliasname) == name)
            })
        }
    }

    #[inline]
    pub fn table_count(&self) -> usize {
        // SAFETY: `new`'s promise.
        unsafe { list::cells(self.tree().rtable).len() }
    }

    pub fn expression(&self) -> Expression<'_> {
        // SAFETY: `new`'s promise.
        unsafe { Expression::new(self.tree.cast()) }
    }

    pub fn params(&self) -> Params {
        Params(self.params)
    }

    /// Whether a column of the result is an anonymous record, whose type only this backend knows.
    pub fn returns_records(&self) -> bool {
        // SAFETY: a target list holds target entries.
        unsafe {
            list::items::<pg_sys::TargetEntry>(self.tree().targetList)
                .filter(|&target| !(*target).resjunk)
                .any(|target| {
                    matches!(
                        pg_sys::exprType((*target).expr.cast()),
                        pg_sys::RECORDOID | pg_sys::RECORDARRAYOID
                    )
                })
        }
    }

    /// Whether the plan will be run at once and, unless the unnamed statement is bound a second
    /// time, never again. `is_saved` says that the plan cache will keep it.
    #[inline]
    pub fn is_for_one_run(&self, is_saved: bool) -> bool {
        Bind::current().map_or(!is_saved, |bind| {
            // SAFETY: Bind plans through the plan cache.
            !bind.has_named_portal()
                && (!is_saved || unsafe { bind.has_unnamed_statement(self.text) })
        })
    }
}
