//! The functions that PostgreSQL may call for a tree that does not name them.
//!
//! The planner swaps an operator for its commutator or negator. Sorts, hashes and joins call the
//! support functions of its operator family. Arrays, rows and ranges compare their parts with those
//! of an operator class. Any of these may be a user's, also behind a built-in operator.

use std::cell::Cell;

use pgrx::pg_sys;

use super::walk::Walk;
use super::{Expression, Flow, Item, Obstacle};
use crate::pg::catalog::{self, Operator};
use crate::pg::{Local, Oid, is_builtin};

/// What a walk has met so far. A query of built-in comparisons and common types allocates nothing.
#[derive(Default)]
pub(super) struct Implied {
    /// Each with whether it was used to sort or group.
    operators: Vec<(Oid, bool)>,
    types: Vec<Oid>,
    /// Some values are compared by their type's default operator class. An anonymous row does not
    /// say what it holds, so this counts for all the types.
    uses_default_classes: bool,
}

impl Implied {
    #[inline]
    pub fn note_type(&mut self, oid: pg_sys::Oid) {
        if !has_builtin_classes(oid) && !self.types.contains(&oid.to_u32()) {
            self.types.push(oid.to_u32());
        }
    }

    #[inline]
    pub fn note_function(&mut self, function: Oid) {
        self.uses_default_classes |= compares_parts(function);
    }

    pub fn note_comparison_of(&mut self, data_type: pg_sys::Oid) {
        self.uses_default_classes |= !has_builtin_classes(data_type);
    }
}

/// The common types whose default B-tree and hash classes, and their elements', are built in.
#[inline]
fn has_builtin_classes(data_type: pg_sys::Oid) -> bool {
    use pg_sys::*;
    matches!(
        data_type,
        BOOLOID
            | BYTEAOID
            | NAMEOID
            | INT2OID
            | INT4OID
            | INT8OID
            | TEXTOID
            | FLOAT4OID
            | FLOAT8OID
            | BPCHAROID
            | VARCHAROID
            | DATEOID
            | TIMEOID
            | TIMESTAMPOID
            | TIMESTAMPTZOID
            | INTERVALOID
            | NUMERICOID
            | UUIDOID
            | JSONBOID
            | INT4ARRAYOID
            | INT8ARRAYOID
            | TEXTARRAYOID
            | VARCHARARRAYOID
            | UUIDARRAYOID
    )
}

/// Whether a built-in function compares or hashes the elements of an array or the fields of a row.
#[inline]
fn compares_parts(function: Oid) -> bool {
    use pg_sys::*;
    matches!(
        function,
        F_ARRAY_EQ
            | F_ARRAY_NE
            | F_ARRAY_LT
            | F_ARRAY_LE
            | F_ARRAY_GT
            | F_ARRAY_GE
            | F_BTARRAYCMP
            | F_ARRAY_LARGER
            | F_ARRAY_SMALLER
            | F_MAX_ANYARRAY
            | F_MIN_ANYARRAY
            | F_HASH_ARRAY
            | F_HASH_ARRAY_EXTENDED
            | F_ARRAYOVERLAP
            | F_ARRAYCONTAINS
            | F_ARRAYCONTAINED
            | F_ARRAY_REMOVE
            | F_ARRAY_REPLACE
            | F_ARRAY_POSITIONS
            | F_ARRAY_POSITION_ANYCOMPATIBLEARRAY_ANYCOMPATIBLE
            | F_ARRAY_POSITION_ANYCOMPATIBLEARRAY_ANYCOMPATIBLE_INT4
            | F_WIDTH_BUCKET_ANYCOMPATIBLE_ANYCOMPATIBLEARRAY
            | F_RECORD_EQ
            | F_RECORD_NE
            | F_RECORD_LT
            | F_RECORD_LE
            | F_RECORD_GT
            | F_RECORD_GE
            | F_BTRECORDCMP
            | F_HASH_RECORD
            | F_HASH_RECORD_EXTENDED
    ) || super::majors::NEWER_COMPARERS.contains(&function)
}

/// One bit for each built-in operator that has been found to be closed. That never changes.
static CLOSED: Local<[Cell<u64>; pg_sys::FirstNormalObjectId as usize / 64]> =
    Local::new([const { Cell::new(0) }; _]);

#[inline]
fn is_known_closed(oid: Oid) -> bool {
    CLOSED
        .get(oid as usize / 64)
        .is_some_and(|word| word.get() >> (oid % 64) & 1 != 0)
}

/// Whether no user's function can ever stand behind this operator. A built-in one that lacks a
/// commutator, a negator or a B-tree family can be given one.
fn is_closed(oid: Oid, operator: &Operator) -> bool {
    let links = [operator.commutator, operator.negator];
    let is_complete = || {
        links.into_iter().all(|link| link != 0 && is_builtin(link))
            && [oid, operator.negator]
                .into_iter()
                .any(catalog::has_builtin_order)
    };
    is_builtin(oid) && !compares_parts(operator.function) && (!operator.is_boolean || is_complete())
}

impl Walk<'_> {
    /// An operator in an expression. `function` is its function, if the node knows it.
    #[inline]
    pub(super) fn operator(
        &mut self,
        oid: pg_sys::Oid,
        function: pg_sys::Oid,
        call: Option<Expression>,
    ) -> Flow {
        let function = match function {
            // SAFETY: a catalog look-up.
            pg_sys::InvalidOid => unsafe { pg_sys::get_opcode(oid) },
            known => known,
        };
        self.call(function, None, call)?;
        self.relatives(oid.to_u32(), false)
    }

    /// An operator that sorts or groups.
    pub(super) fn comparison(&mut self, oid: pg_sys::Oid) -> Flow {
        if !is_builtin(oid.to_u32()) {
            // SAFETY: a catalog look-up.
            self.call(unsafe { pg_sys::get_opcode(oid) }, None, None)?;
        }
        self.relatives(oid.to_u32(), true)
    }

    #[inline]
    fn relatives(&mut self, oid: Oid, sorts: bool) -> Flow {
        if is_known_closed(oid) {
            Ok(())
        } else {
            self.explore(oid, sorts)
        }
    }

    /// Visits the functions of an operator, of those that it is linked to, and of their families.
    #[inline(never)]
    fn explore(&mut self, first: Oid, sorts: bool) -> Flow {
        let mut pending = vec![first];
        while let Some(oid) = pending.pop() {
            if oid == 0 || self.implied.operators.contains(&(oid, sorts)) {
                continue;
            }
            self.implied.operators.push((oid, sorts));
            let Some(operator) = catalog::operator(oid) else {
                return self.refuse(Obstacle::Unreviewed);
            };
            if is_closed(oid, &operator) {
                CLOSED[oid as usize / 64].update(|word| word | 1 << (oid % 64));
                continue;
            }
            let is_users = !is_builtin(oid);
            if is_users {
                self.visit(Item::UserObject)?;
            }
            let mut functions = match sorts || is_users || operator.can_join {
                true => catalog::support_functions(oid),
                false => Vec::new(),
            };
            functions.push(operator.function);
            for function in functions {
                self.implied.note_function(function);
                if is_users || !is_builtin(function) {
                    self.implied_call(function)?;
                }
            }
            pending.extend([operator.commutator, operator.negator]);
        }
        Ok(())
    }

    fn implied_call(&mut self, oid: Oid) -> Flow {
        // An operator that is only a shell has no function.
        if oid == 0 {
            return Ok(());
        }
        self.implied.note_function(oid);
        self.visit(Item::Function {
            oid,
            literal: None,
            call: None,
            // If some role may not execute it, a hit must check as it does for a named function.
            is_implied: catalog::has_default_privileges(oid),
        })
    }

    /// The planner may answer an aggregate like `min` by sorting, and the executor parses its first state.
    #[inline]
    pub(super) fn functions_of_aggregate(&mut self, oid: Oid) -> Flow {
        if is_builtin(oid) {
            return Ok(());
        }
        let Some(aggregate) = catalog::aggregate(oid) else {
            return Ok(());
        };
        for state in aggregate.parsed_states {
            self.visit(Item::Parses(state))?;
        }
        self.explore(aggregate.sort_operator, true)
    }

    pub(super) fn subscript_handler(&mut self, container: pg_sys::Oid) -> Flow {
        if is_builtin(container.to_u32()) {
            return Ok(());
        }
        // SAFETY: a catalog look-up, which needs no place for the element type.
        let handler = unsafe { pg_sys::get_typsubscript(container, std::ptr::null_mut()) }.to_u32();
        if is_builtin(handler) {
            Ok(())
        } else {
            self.implied_call(handler)
        }
    }

    /// For the end of the walk, when all the types are known.
    #[inline]
    pub(super) fn functions_of_types(&mut self) -> Flow {
        if self.implied.types.is_empty() {
            return Ok(());
        }
        // Whatever is done with a range compares its bounds.
        let named = self.implied.types.len();
        (0..named).try_for_each(|place| self.functions_of_range(self.implied.types[place]))?;
        let mut place = 0;
        while self.implied.uses_default_classes
            && let Some(&oid) = self.implied.types.get(place)
        {
            if place >= named {
                self.functions_of_range(oid)?;
            }
            for equality in catalog::default_equalities(oid) {
                self.relatives(equality, true)?;
            }
            for part in catalog::data_type(oid).map_or(Vec::new(), |found| found.parts) {
                self.implied.note_type(part.into());
            }
            place += 1;
        }
        Ok(())
    }

    fn functions_of_range(&mut self, data_type: Oid) -> Flow {
        if is_builtin(data_type) {
            return Ok(());
        }
        catalog::range_functions(data_type)
            .into_iter()
            .flatten()
            .try_for_each(|function| self.implied_call(function))
    }
}
