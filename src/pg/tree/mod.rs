//! Walks an analysed and rewritten query, and tells a [`Visitor`] what its names resolved to.
//!
//! The walk also writes the tree's fingerprint. `expressions`, `clauses` and `json` list every field
//! of every accepted node as in it or skipped, so a major that adds a field fails the build. A node
//! of a kind that is not listed stops the walk, so a new major's nodes are never cached unreviewed.

mod checks;
mod clauses;
mod expressions;
mod fields;
mod implied;
#[cfg(not(feature = "pg15"))]
mod json;
mod walk;

use std::marker::PhantomData;

use pgrx::pg_sys::{self, Node, RangeTblEntry};

use super::Oid;
pub(super) use implied::forget_privileges;

/// The walk was ended by the visitor, which keeps the reason.
pub struct Stop;
pub type Flow = Result<(), Stop>;

/// Something in a query that no result can be cached for.
#[derive(Clone, Copy)]
pub enum Obstacle {
    RowLocks,
    Writes,
    SystemColumn,
    UnseededSample,
    RecordConstant,
    TooDeep,
    Unreviewed,
}

/// A value that comes from the session rather than from a table or an argument.
#[derive(Clone, Copy)]
pub enum SessionValue {
    Date,
    /// With the keyword that asks for it.
    Clock(&'static str),
    CurrentUser,
    SessionUser,
    Database,
    Schema,
}

pub enum Item<'a> {
    Relation {
        oid: Oid,
        with_children: bool,
    },
    /// A call; `literal` is its first argument, if that is a text constant.
    Function {
        oid: Oid,
        literal: Option<&'a [u8]>,
        /// The node, if the call is written as a plain function or a scalar operator.
        call: Option<Expression<'a>>,
        /// The tree does not name it, but PostgreSQL may call it on the tree's behalf, as it does
        /// an operator's negator. Every role may execute such a function.
        is_implied: bool,
    },
    /// An operator, a collation or a text search object that is not built in.
    UserObject {
        schema: Oid,
    },
    /// A constant of this type that is not NULL. The commonest types, whose input depends on
    /// nothing, are left out.
    Constant(Oid),
    Type(Oid),
    /// A value of this type is turned into text.
    Prints(Oid),
    /// Text is turned into a value of this type.
    Parses(Oid),
    Domain(Oid),
    Session(SessionValue),
    /// Tables decide what the role may see: a row security policy reads others, or the query reads
    /// a security-barrier view.
    PolicySubquery,
    Ordered,
    Obstacle(Obstacle),
}

pub trait Visitor {
    /// Bytes that tell this tree from any other that the same text could resolve to.
    fn fingerprint(&mut self) -> &mut Vec<u8>;
    fn visit(&mut self, item: Item<'_>) -> Flow;
}

/// An expression or a whole query.
#[derive(Clone, Copy)]
pub struct Expression<'a>(*mut Node, PhantomData<&'a Node>);

/// The entries of all levels of a query that name a relation, each with the query it is in.
#[derive(Default)]
pub struct Relations(pub(super) Vec<(*const RangeTblEntry, *const pg_sys::Query)>);

impl Expression<'_> {
    /// # Safety
    /// `node` is an analysed tree that lives, unchanged by others, as long as the result.
    pub(super) unsafe fn new(node: *mut Node) -> Self {
        Expression(node, PhantomData)
    }

    pub(in crate::pg) fn as_ptr(self) -> *mut Node {
        self.0
    }

    pub fn walk(self, visitor: &mut dyn Visitor) -> Result<Relations, Stop> {
        // SAFETY: `new`'s promise.
        unsafe { walk::run(self.0, visitor) }
    }
}
