//! Analysed trees.

use std::marker::PhantomData;

use pgrx::pg_sys::{self, Node, RangeTblEntry};

/// An expression or a whole query.
#[derive(Clone, Copy)]
pub struct Expression<'a>(*mut Node, PhantomData<&'a Node>);

impl Expression<'_> {
    /// # Safety
    /// `node` is an analysed tree that lives, unchanged by others, as long as the result.
    pub unsafe fn new(node: *mut Node) -> Self {
        Expression(node, PhantomData)
    }

    pub fn as_ptr(self) -> *mut Node {
        self.0
    }
}

/// The entries of all levels of a query that name a relation, each with the query it is in.
#[derive(Default)]
pub struct RangeEntries(pub(super) Vec<(*const RangeTblEntry, *const pg_sys::Query)>);

impl RangeEntries {
    /// # Safety
    /// `entry` names a relation, is in the range table of `query`, and outlives this list.
    #[inline]
    pub unsafe fn push(&mut self, entry: *const RangeTblEntry, query: *const pg_sys::Query) {
        self.0.push((entry, query));
    }
}
