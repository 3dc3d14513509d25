//! The state of a walk, and the steps that every kind of node shares.

use std::mem::{replace, take};

use pgrx::pg_sys::{self, Node, NodeTag};

use super::{Flow, Item, Stop, Visitor};
use crate::pg::catalog::{self, Class};
use crate::pg::{Expression, Oid, RangeEntries, is_builtin, list, value};
use crate::reason::Cause;

/// Deep enough for any query that people write.
const MAX_DEPTH: u32 = 400;
/// How many levels go by between looks at the stack, which may have been nearly full at the start.
const STACK_CHECK_INTERVAL: u32 = 32;

/// Shows `visitor` what the tree is made of, and serializes it.
pub fn walk(tree: Expression, visitor: &mut dyn Visitor) -> Result<RangeEntries, Stop> {
    let mut walk = Walk {
        // Held here, so that adding a byte is no call through the visitor.
        serialized: take(visitor.serialized()),
        stands_for_text: visitor.stands_for_text(),
        visitor,
        relations: RangeEntries::default(),
        query: std::ptr::null(),
        has_whole_records: false,
        explored: Vec::new(),
        depth: 0,
        last_type: 0,
    };
    // SAFETY: an expression is an analysed tree.
    let flow = unsafe { walk.node(tree.as_ptr()) };
    let serialized = walk.visitor.serialized();
    let added_by_visitor = replace(serialized, walk.serialized);
    serialized.extend_from_slice(&added_by_visitor);
    flow.map(|()| walk.relations)
}

/// Shows `see` what a tree is made of, for a caller that needs no key.
pub fn for_each(tree: Expression<'_>, see: impl FnMut(Item<'_>) -> Flow) -> Flow {
    struct Seeing<F>(F, Vec<u8>);
    impl<F: FnMut(Item<'_>) -> Flow> Visitor for Seeing<F> {
        fn serialized(&mut self) -> &mut Vec<u8> {
            &mut self.1
        }

        fn visit(&mut self, item: Item<'_>) -> Flow {
            self.0(item)
        }
    }
    walk(tree, &mut Seeing(see, Vec::new())).map(drop)
}

pub(super) struct Walk<'a> {
    visitor: &'a mut dyn Visitor,
    serialized: Vec<u8>,
    pub relations: RangeEntries,
    /// The innermost query around the node being walked.
    pub query: *const pg_sys::Query,
    /// A whole row of anonymous type has been met. Such a value carries its columns' names.
    pub has_whole_records: bool,
    /// The operators whose relatives have been visited, each with whether it sorts or groups.
    pub explored: Vec<(Oid, bool)>,
    pub stands_for_text: bool,
    depth: u32,
    last_type: Oid,
}

impl Walk<'_> {
    /// Seven bits a byte: most of a key is small numbers.
    #[inline]
    pub fn put(&mut self, mut number: u32) {
        while number >= 0x80 {
            self.serialized.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.serialized.push(number as u8);
    }

    pub fn put_bytes(&mut self, bytes: &[u8]) {
        self.put(bytes.len() as u32);
        self.serialized.extend_from_slice(bytes);
    }

    #[inline]
    pub fn visit(&mut self, item: Item<'_>) -> Flow {
        self.visitor.visit(item)
    }

    pub fn refuse(&mut self, cause: Cause) -> Flow {
        self.visit(Item::Ineligible(cause))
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
        if is_builtin(oid) && (!self.stands_for_text || catalog::is_in_place(class, oid)) {
            return Ok(());
        }
        match catalog::schema_of(class, oid) {
            Some(schema) => self.visit(Item::UserObject { schema }),
            None => self.refuse(Cause::Unreviewed),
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
                self.put(NodeTag::T_Invalid as u32);
                return Ok(());
            };
            self.put(tag as u32);
            match tag {
                NodeTag::T_List => return self.list(node.cast()),
                NodeTag::T_IntList | NodeTag::T_OidList => return self.numbers(node.cast()),
                NodeTag::T_String => {
                    self.put_bytes(value::c_bytes((*node.cast::<pg_sys::String>()).sval));
                    return Ok(());
                }
                _ => self.depth += 1,
            }
            if self.depth > MAX_DEPTH
                || (self.depth.is_multiple_of(STACK_CHECK_INTERVAL) && pg_sys::stack_is_too_deep())
            {
                self.refuse(Cause::TooDeep)?;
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
            self.put(list::cells(nodes).len() as u32);
            list::items(nodes).try_for_each(|node| self.node(node))
        }
    }

    /// # Safety
    /// `numbers` is NIL or a list of integers or OIDs, which are laid out alike.
    pub unsafe fn numbers(&mut self, numbers: *mut pg_sys::List) -> Flow {
        // SAFETY: the caller's promise.
        unsafe {
            self.put(list::cells(numbers).len() as u32);
            list::oids(numbers).for_each(|number| self.put(number));
        }
        Ok(())
    }
}
