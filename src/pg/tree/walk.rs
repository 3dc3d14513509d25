//! The state of a walk, and the steps that every kind of node shares.

use std::mem::{replace, take};

use pgrx::pg_sys::{self, Node, NodeTag};

use super::{Expression, Flow, Item, Obstacle, Relations, Stop, Visitor};
use crate::pg::catalog::{self, Class};
use crate::pg::{Oid, is_builtin, list, value};

/// Deep enough for any query that people write.
const MAX_DEPTH: u32 = 400;
/// How many levels go by between looks at the stack, which may have been nearly full at the start.
const STACK_CHECK_INTERVAL: u32 = 32;

/// # Safety
/// `node` is an analysed tree.
pub(super) unsafe fn run(node: *mut Node, visitor: &mut dyn Visitor) -> Result<Relations, Stop> {
    let mut walk = Walk {
        // Held here, so that adding a byte is no call through the visitor.
        fingerprint: take(visitor.fingerprint()),
        visitor,
        relations: Relations::default(),
        query: std::ptr::null(),
        has_whole_records: false,
        explored: Vec::new(),
        depth: 0,
        last_type: 0,
    };
    // SAFETY: the caller's promise.
    let flow = unsafe { walk.node(node) };
    let fingerprint = walk.visitor.fingerprint();
    let added_by_visitor = replace(fingerprint, walk.fingerprint);
    fingerprint.extend_from_slice(&added_by_visitor);
    flow.map(|()| walk.relations)
}

pub(super) struct Walk<'a> {
    visitor: &'a mut dyn Visitor,
    fingerprint: Vec<u8>,
    pub relations: Relations,
    /// The innermost query around the node being walked.
    pub query: *const pg_sys::Query,
    /// A whole row of anonymous type has been met. Such a value carries its columns' names.
    pub has_whole_records: bool,
    /// The operators whose relatives have been visited, each with whether it sorts or groups.
    pub explored: Vec<(Oid, bool)>,
    depth: u32,
    last_type: Oid,
}

impl Walk<'_> {
    /// Seven bits a byte: most of a key is small numbers.
    #[inline]
    pub fn mark(&mut self, mut number: u32) {
        while number >= 0x80 {
            self.fingerprint.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.fingerprint.push(number as u8);
    }

    pub fn mark_bytes(&mut self, bytes: &[u8]) {
        self.mark(bytes.len() as u32);
        self.fingerprint.extend_from_slice(bytes);
    }

    #[inline]
    pub fn visit(&mut self, item: Item<'_>) -> Flow {
        self.visitor.visit(item)
    }

    pub fn refuse(&mut self, obstacle: Obstacle) -> Flow {
        self.visit(Item::Obstacle(obstacle))
    }

    #[inline]
    pub fn data_type(&mut self, oid: pg_sys::Oid) -> Flow {
        if replace(&mut self.last_type, oid.to_u32()) == oid.to_u32() {
            return Ok(());
        }
        self.visit(Item::Type(oid.to_u32()))
    }

    #[inline]
    pub fn object(&mut self, class: Class, oid: Oid) -> Flow {
        if is_builtin(oid) {
            return Ok(());
        }
        match catalog::schema_of(class, oid) {
            Some(schema) => self.visit(Item::UserObject { schema }),
            None => self.refuse(Obstacle::Unreviewed),
        }
    }

    /// A function that the tree names.
    #[inline]
    pub fn call(
        &mut self,
        function: pg_sys::Oid,
        literal: Option<&[u8]>,
        call: Option<Expression>,
    ) -> Flow {
        self.visit(Item::Function {
            oid: function.to_u32(),
            literal,
            call,
            is_implied: false,
        })
    }

    /// # Safety
    /// `node` is null or a part of the tree being walked.
    pub unsafe fn node(&mut self, node: *mut Node) -> Flow {
        // SAFETY: the caller's promise; each cast is to the type that the tag names.
        unsafe {
            let Some(&Node { type_: tag }) = node.as_ref() else {
                self.mark(NodeTag::T_Invalid as u32);
                return Ok(());
            };
            self.mark(tag as u32);
            match tag {
                NodeTag::T_List => return self.list(node.cast()),
                NodeTag::T_IntList | NodeTag::T_OidList => return self.numbers(node.cast()),
                NodeTag::T_String => {
                    self.mark_bytes(value::c_bytes((*node.cast::<pg_sys::String>()).sval));
                    return Ok(());
                }
                _ => self.depth += 1,
            }
            if self.depth > MAX_DEPTH
                || (self.depth.is_multiple_of(STACK_CHECK_INTERVAL) && pg_sys::stack_is_too_deep())
            {
                self.refuse(Obstacle::TooDeep)?;
                return Err(Stop);
            }
            let flow = self.expression_node(node);
            self.depth -= 1;
            flow
        }
    }

    /// # Safety
    /// `nodes` is NIL or a list of nodes in the tree being walked.
    #[inline]
    pub unsafe fn list(&mut self, nodes: *mut pg_sys::List) -> Flow {
        // SAFETY: the caller's promise.
        unsafe {
            self.mark(list::cells(nodes).len() as u32);
            list::items(nodes).try_for_each(|node| self.node(node))
        }
    }

    /// # Safety
    /// `numbers` is NIL or a list of integers or OIDs, which are laid out alike.
    pub unsafe fn numbers(&mut self, numbers: *mut pg_sys::List) -> Flow {
        // SAFETY: the caller's promise.
        unsafe {
            self.mark(list::cells(numbers).len() as u32);
            list::oids(numbers).for_each(|number| self.mark(number));
        }
        Ok(())
    }
}
