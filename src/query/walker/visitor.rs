//! What a walk reports.

use crate::pg::session::SessionValue;
use crate::pg::{Expression, Oid};
use crate::reason::Cause;

/// The walk was ended by the visitor, which keeps the reason.
pub struct Stop;
pub type Flow = Result<(), Stop>;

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
    AccessByTables,
    /// A table's row security policies begin, or end.
    InPolicies(bool),
    Ordered,
    /// Something that no result can be cached for.
    Ineligible(Cause),
}

pub trait Visitor {
    /// Bytes that tell this tree from any other that the same text could resolve to.
    fn serialized(&mut self) -> &mut Vec<u8>;
    fn visit(&mut self, item: Item<'_>) -> Flow;
    /// Whether the tree stands for a text that another session would resolve anew. A built-in that
    /// has been moved then counts as a user's object.
    fn stands_for_text(&self) -> bool {
        false
    }
}
