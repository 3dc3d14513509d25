//! How a node's fields are serialized.
//!
//! ```text
//! | tag | one bit for each field: is it set? | the values of those that are |
//! ```
//! Most fields of most nodes are zero, and cost one bit. The layout can be read back in only one
//! way, so trees that differ in any listed field are serialized differently.

use std::ffi::c_char;

use pgrx::pg_sys::{self, List};

use super::Flow;
use super::walk::Walk;
use crate::pg::catalog::Class;
use crate::pg::{list, value};

pub(super) trait Fields {
    /// Serializes the fields, and walks the nodes among them.
    ///
    /// # Safety
    /// `self` is a part of the tree being walked.
    unsafe fn fields(&self, walk: &mut Walk) -> Flow;
}

/// Defines a method that walks the kinds of node listed, and hands any other to the method after `else`.
///
/// Each entry names a struct, its tags, and optionally the method of `checks.rs` that walks it. Every
/// field is listed under `key` or `skip`: the pattern has no `..`, so the build fails on a major that
/// adds one. An OID or a list of them must say what it stands for, as in `vartype as Type`.
macro_rules! nodes {
    (fn $method:ident else $otherwise:ident; $(
        $(#[$since:meta])*
        $name:ident [$($tag:ident)|+] $(by $check:ident)? {
            key { $($(#[$key_since:meta])* $key:ident $(as $kind:ident)?),* $(,)? }
            skip { $($(#[$skip_since:meta])* $skip:ident),* $(,)? }
        }
    )*) => {
        $(
            $(#[$since])*
            impl Fields for pg_sys::$name {
                #[inline]
                #[allow(non_snake_case, unused_parens)]
                unsafe fn fields(&self, walk: &mut Walk) -> Flow {
                    let pg_sys::$name {
                        $($(#[$key_since])* $key,)*
                        $($(#[$skip_since])* $skip: _,)*
                    } = *self;
                    walk.put(bits([$($(#[$key_since])* Field::is_set($($kind)?($key))),*]));
                    $(
                        $(#[$key_since])*
                        if Field::is_set($($kind)?($key)) {
                            // SAFETY: the field is set, and belongs to the tree.
                            unsafe { Field::walk($($kind)?($key), walk)? }
                        }
                    )*
                    Ok(())
                }
            }
        )*

        impl Walk<'_> {
            /// # Safety
            /// `node` is a part of the tree being walked, and not null.
            pub(super) unsafe fn $method(&mut self, node: *mut pg_sys::Node) -> Flow {
                // SAFETY: each cast is to the type that the tag names.
                unsafe {
                    match (*node).type_ {
                        $(
                            $(#[$since])*
                            $(pg_sys::NodeTag::$tag)|+ => {
                                nodes!(@walk self, &*node.cast::<pg_sys::$name>() $(, $check)?)
                            }
                        )*
                        _ => self.$otherwise(node),
                    }
                }
            }
        }
    };
    (@walk $walk:ident, $node:expr) => { $node.fields($walk) };
    (@walk $walk:ident, $node:expr, $check:ident) => { $walk.$check($node) };
}
pub(super) use nodes;

#[inline]
pub(super) fn bits<const N: usize>(flags: [bool; N]) -> u32 {
    const { assert!(N <= u32::BITS as usize) };
    let (mut bits, mut place) = (0, 0);
    while place < N {
        bits |= (flags[place] as u32) << place;
        place += 1;
    }
    bits
}

pub(super) trait Field: Copy {
    /// Whether it differs from the value that stands for nothing.
    fn is_set(self) -> bool;

    /// # Safety
    /// It is set, and is a field of a node in the tree being walked.
    unsafe fn walk(self, walk: &mut Walk) -> Flow;
}

/// Implements [`Field`] from its two bodies.
macro_rules! field {
    ($($type:ty),+: |$this:pat_param, $walk:pat_param| $is_set:expr, $body:expr) => {$(
        impl Field for $type {
            #[inline(always)]
            #[allow(unused_variables)]
            fn is_set(self) -> bool {
                let $this = self;
                $is_set
            }

            #[inline]
            #[allow(unused_variables, unused_unsafe, clippy::unnecessary_cast)]
            unsafe fn walk(self, $walk: &mut Walk) -> Flow {
                let $this = self;
                // SAFETY: a field that is set points to what its type and kind say.
                unsafe { $body }
            }
        }
    )+};
}

field!(bool: |flag, _| flag, Ok(()));
field!(i8, u8, i16, i32, u32: |number, walk| number != 0, {
    walk.put(number as u32);
    Ok(())
});
field!(*mut c_char: |text, walk| !text.is_null(), {
    walk.put_bytes(value::c_bytes(text));
    Ok(())
});
field!(*mut pg_sys::Bitmapset: |set, walk| !set.is_null(), {
    let words = (*set).words.as_slice((*set).nwords as usize);
    walk.put_bytes(bytemuck::cast_slice(words));
    Ok(())
});
field!(*mut List: |list, walk| !list.is_null(), match (*list).type_ {
    pg_sys::NodeTag::T_List => walk.list(list),
    _ => walk.numbers(list),
});
field!(
    *mut pg_sys::Node, *mut pg_sys::Expr, *mut pg_sys::Query, *mut pg_sys::FromExpr,
    *mut pg_sys::TableFunc, *mut pg_sys::TableSampleClause, *mut pg_sys::CTESearchClause,
    *mut pg_sys::CTECycleClause: |node, walk| !node.is_null(), walk.node(node.cast())
);

/// A pointer to a node of some other struct.
#[cfg(not(feature = "pg15"))]
#[derive(Clone, Copy)]
pub(super) struct Child<T: Copy>(pub *mut T);

#[cfg(not(feature = "pg15"))]
impl<T: Copy> Field for Child<T> {
    fn is_set(self) -> bool {
        !self.0.is_null()
    }

    unsafe fn walk(self, walk: &mut Walk) -> Flow {
        // SAFETY: the caller's promise.
        unsafe { walk.node(self.0.cast()) }
    }
}

/// An OID that the visitor need not hear of, or that the node's check reports.
#[derive(Clone, Copy)]
pub(super) struct Id(pub pg_sys::Oid);
field!(Id: |Id(oid), walk| oid != pg_sys::InvalidOid, {
    walk.put(oid.to_u32());
    Ok(())
});

#[derive(Clone, Copy)]
pub(super) struct Type(pub pg_sys::Oid);
field!(Type: |Type(oid), walk| oid != pg_sys::InvalidOid, {
    walk.put(oid.to_u32());
    walk.data_type(oid)
});

#[derive(Clone, Copy)]
pub(super) struct Types(pub *mut List);
field!(Types: |Types(types), walk| !types.is_null(), {
    walk.numbers(types)?;
    // A dropped column has no type.
    list::oids(types).filter(|&oid| oid != 0).try_for_each(|oid| walk.data_type(oid.into()))
});

#[derive(Clone, Copy)]
pub(super) struct Typmod(pub i32);
field!(Typmod: |Typmod(typmod), walk| typmod != -1, {
    walk.put(typmod as u32);
    Ok(())
});

/// A collation that the statement names. One that a node inherits is an [`Id`]: it comes from one
/// of these, or from a column or type, which cannot outlive it.
#[derive(Clone, Copy)]
pub(super) struct Collation(pub pg_sys::Oid);
field!(Collation: |Collation(oid), walk| oid != pg_sys::InvalidOid, {
    walk.put(oid.to_u32());
    walk.object(Class::Collation, oid.to_u32())
});

#[derive(Clone, Copy)]
pub(super) struct Collations(pub *mut List);
field!(Collations: |Collations(collations), walk| !collations.is_null(), {
    walk.numbers(collations)?;
    list::oids(collations).try_for_each(|oid| walk.object(Class::Collation, oid))
});

#[derive(Clone, Copy)]
pub(super) struct Function(pub pg_sys::Oid);
field!(Function: |Function(oid), walk| oid != pg_sys::InvalidOid, {
    walk.put(oid.to_u32());
    walk.call(oid, None, None)
});

/// An aggregate or a window function.
#[derive(Clone, Copy)]
pub(super) struct Aggregate(pub pg_sys::Oid);
field!(Aggregate: |Aggregate(oid), walk| oid != pg_sys::InvalidOid, {
    Function(oid).walk(walk)?;
    walk.functions_of_aggregate(oid.to_u32())
});

/// An operator that sorts or groups, by way of its operator family.
#[derive(Clone, Copy)]
pub(super) struct Comparison(pub pg_sys::Oid);
field!(Comparison: |Comparison(oid), walk| oid != pg_sys::InvalidOid, {
    walk.put(oid.to_u32());
    walk.comparison(oid)
});
