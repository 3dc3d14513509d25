//! The functions that PostgreSQL may call for a tree that does not name them.
//!
//! The planner swaps an operator for its commutator or negator. Sorts, hashes and joins call the
//! support functions of its operator family. Any of these may be a user's, also behind a built-in
//! operator. The functions that belong to a type are the visitor's to find, once for each type.

use std::cell::Cell;

use pgrx::pg_sys;

use super::walk::Walk;
use super::{Flow, Item};
use crate::pg::catalog::{self, Class, Operator};
use crate::pg::{Expression, Local, Oid, is_builtin};
use crate::reason::Cause;

/// One bit for each built-in operator.
struct Operators([Cell<u64>; pg_sys::FirstNormalObjectId as usize / 64]);

impl Operators {
    const fn new() -> Operators {
        Operators([const { Cell::new(0) }; _])
    }

    #[inline]
    fn contains(&self, oid: Oid) -> bool {
        (self.0.get(oid as usize / 64)).is_some_and(|word| word.get() >> (oid % 64) & 1 != 0)
    }

    fn insert(&self, oid: Oid) {
        self.0[oid as usize / 64].update(|word| word | 1 << (oid % 64));
    }
}

/// Every role may execute the built-ins that can run in their place.
static PUBLIC: Local<Operators> = Local::new(Operators::new());
/// Those of them that are closed, so that there is nothing to visit.
static CLOSED: Local<Operators> = Local::new(Operators::new());
static PRIVILEGE_CHANGES: Local<Cell<u64>> = Local::new(Cell::new(0));

/// For when a built-in function may have changed.
pub fn forget_privileges() {
    PUBLIC
        .0
        .iter()
        .chain(&CLOSED.0)
        .for_each(|word| word.set(0));
    PRIVILEGE_CHANGES.set(PRIVILEGE_CHANGES.get() + 1);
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
    is_builtin(oid) && (!operator.is_boolean || is_complete())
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
        if self.stands_for_text {
            self.object(Class::Operator, oid)?;
        }
        if CLOSED.contains(oid) {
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
            if oid == 0 || self.explored.contains(&(oid, sorts)) {
                continue;
            }
            self.explored.push((oid, sorts));
            let Some(operator) = catalog::operator(oid) else {
                return self.refuse(Cause::Unreviewed);
            };
            let is_users = !is_builtin(oid);
            if !is_users && !PUBLIC.contains(oid) {
                self.restricted_builtins(oid, &operator)?;
            }
            if is_closed(oid, &operator) {
                if PUBLIC.contains(oid) {
                    CLOSED.insert(oid);
                }
                continue;
            }
            self.object(Class::Operator, oid)?;
            // The planner may inline what it swaps in, for argument types that no node shows.
            let is_open = |link: Oid| {
                let function = catalog::operator(link).filter(|_| link != oid && !is_builtin(link));
                (function.and_then(|it| catalog::routine(it.function)))
                    .is_some_and(|it| it.may_be_inlined && it.is_polymorphic)
            };
            if is_open(operator.negator) || is_open(operator.commutator) {
                return self.refuse(Cause::Unreviewed);
            }
            let mut functions = match sorts || is_users || operator.can_join {
                true => catalog::support_functions(oid),
                false => Vec::new(),
            };
            functions.push(operator.function);
            for function in functions {
                if is_users || !is_builtin(function) {
                    self.implied_call(function)?;
                }
            }
            pending.extend([operator.commutator, operator.negator]);
            // The planner derives these from equalities, predicates and the filters of windows.
            if is_users {
                pending.extend(catalog::added_siblings(oid));
            }
        }
        Ok(())
    }

    /// Visits those of the built-ins behind a built-in operator whose privileges have been changed.
    #[cold]
    fn restricted_builtins(&mut self, oid: Oid, operator: &Operator) -> Flow {
        let changes = PRIVILEGE_CHANGES.get();
        let mut functions = catalog::checked_in_place_of(oid, operator);
        functions.retain(|&it| it != 0 && is_builtin(it) && !catalog::has_default_privileges(it));
        // A look-up may have read a message about a function that was looked up before it.
        if functions.is_empty() && changes == PRIVILEGE_CHANGES.get() {
            PUBLIC.insert(oid);
        }
        functions
            .into_iter()
            .try_for_each(|it| self.implied_call(it))
    }

    fn implied_call(&mut self, oid: Oid) -> Flow {
        // An operator that is only a shell has no function.
        if oid == 0 {
            return Ok(());
        }
        self.visit(Item::Function {
            oid,
            literal: None,
            call: None,
            // If some role may not execute it, a hit must check as it does for a named function.
            is_implied: catalog::has_default_privileges(oid),
        })
    }

    /// The planner may answer an aggregate like `min` by sorting.
    #[inline]
    pub(super) fn functions_of_aggregate(&mut self, oid: Oid) -> Flow {
        if is_builtin(oid) {
            return Ok(());
        }
        self.explore(catalog::sort_operator(oid), true)
    }
}
