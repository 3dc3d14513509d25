//! What calling a function, or using a type, makes a result depend on. Each backend remembers it
//! until the catalogs change.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use query_cache_core::versions::Object;
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};

use super::{Inputs, compiled};
use crate::pg::catalog::{self, Function};
use crate::pg::tree::{Expression, Flow, Item, Stop, Visitor};
use crate::pg::{Local, Oid, is_builtin};
use crate::reason::{Cause, Reason};

#[derive(Default)]
pub struct Facts {
    pub name: String,
    pub inputs: Inputs,
    pub objects: Vec<Object>,
    /// Not every role may call it, or an auditor may want to hear of the call.
    pub is_guarded: bool,
    pub refusal: Option<Reason>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Subject {
    Function(Oid),
    Type(Oid),
}

static KNOWN: Local<RefCell<FxHashMap<Subject, Rc<Facts>>>> =
    Local::new(RefCell::new(FxHashMap::with_hasher(FxBuildHasher)));
static OUTDATED: Local<Cell<bool>> = Local::new(Cell::new(false));

pub fn forget_facts() {
    OUTDATED.set(true);
}

#[inline]
pub fn about(subject: Subject) -> Rc<Facts> {
    if OUTDATED.replace(false) {
        KNOWN.borrow_mut().clear();
    }
    let known = KNOWN.borrow().get(&subject).cloned();
    known.unwrap_or_else(|| explore(subject))
}

#[cold]
fn explore(subject: Subject) -> Rc<Facts> {
    let mut explorer = Explorer::default();
    let refusal = match subject {
        Subject::Function(oid) => explorer.function(oid).err(),
        Subject::Type(oid) => explorer.data_type(oid).err(),
    };
    let facts = Rc::new(Facts {
        refusal,
        ..explorer.facts
    });
    KNOWN.borrow_mut().insert(subject, facts.clone());
    facts
}

/// More than any one function or type is made of, and few enough for the stack.
const MAX_EXPLORED: usize = 2_000;
const MAX_DEPTH: usize = 100;

#[derive(Default)]
pub(super) struct Explorer {
    pub facts: Facts,
    seen: FxHashSet<Subject>,
    depth: usize,
    scratch: Vec<u8>,
    /// Why the walk of an expression stopped.
    stopped: Option<Reason>,
}

pub(super) type Explored = Result<(), Reason>;

impl Explorer {
    /// Runs `explore` unless `subject` has been met before.
    pub fn once(
        &mut self,
        subject: Subject,
        explore: impl FnOnce(&mut Self) -> Explored,
    ) -> Explored {
        if !self.seen.insert(subject) {
            return Ok(());
        }
        if self.depth == MAX_DEPTH || self.seen.len() > MAX_EXPLORED {
            return Err(Cause::TooDeep.into());
        }
        self.depth += 1;
        let explored = explore(self);
        self.depth -= 1;
        explored
    }

    /// A function that the query, an aggregate or a domain's check calls.
    pub fn function(&mut self, oid: Oid) -> Explored {
        self.once(Subject::Function(oid), |this| {
            let function = catalog::function(oid).ok_or(Cause::Unreviewed)?;
            if this.depth == 1 {
                this.facts.name.clone_from(&function.name);
                this.facts.is_guarded = !function.is_public || !is_builtin(oid);
            }
            compiled::require_allowed(oid, &function)?;
            if function.is_compiled || is_builtin(oid) {
                this.facts.inputs |= compiled::function(oid, &function)?;
            } else {
                compiled::require_immutable(&function)?;
            }
            function
                .parts
                .iter()
                .try_for_each(|&part| this.function(part))?;
            if is_builtin(oid) {
                Ok(())
            } else {
                this.user_function(oid, &function)
            }
        })
    }

    pub fn user_function(&mut self, oid: Oid, function: &Function) -> Explored {
        self.facts.inputs |= Inputs::CODE;
        self.facts.objects.push(Object::Definition(function.schema));
        function
            .argument_types
            .iter()
            .try_for_each(|&oid| self.data_type(oid))?;
        let mut has_pure_defaults = true;
        catalog::argument_defaults(oid, |defaults| has_pure_defaults = self.is_pure(defaults));
        if !has_pure_defaults {
            let unnamed = || {
                Cause::Mislabelled.of(format!("a default argument of {}() is not", function.name))
            };
            return Err(self.stopped.take().unwrap_or_else(unnamed));
        }
        if function.is_compiled {
            return Ok(());
        }
        self.facts.inputs |= Inputs::BODY | Inputs::SEARCH_PATH;
        self.facts.inputs.set(
            Inputs::INLINED_QUERY,
            function.is_sql_set || self.facts.inputs.contains(Inputs::INLINED_QUERY),
        );
        self.body(function)
    }

    pub fn data_type(&mut self, oid: Oid) -> Explored {
        self.once(Subject::Type(oid), |this| {
            let found = catalog::data_type(oid).ok_or(Cause::Unreviewed)?;
            if this.depth == 1 {
                this.facts.name.clone_from(&found.name);
            }
            this.facts.inputs |= compiled::data_type(oid, &found);
            if !is_builtin(oid) {
                this.facts.inputs |= Inputs::CODE;
                this.facts.objects.extend(
                    [oid, found.schema]
                        .into_iter()
                        .chain(found.relation)
                        .map(Object::Definition),
                );
            }
            found
                .parts
                .iter()
                .try_for_each(|&part| this.data_type(part))?;
            if found.is_domain {
                this.domain(oid);
            }
            Ok(())
        })
    }

    /// A check that cannot be cached matters only to a query that makes values of the domain.
    fn domain(&mut self, oid: Oid) {
        let mut is_checkable = true;
        catalog::domain_checks(oid, |check| is_checkable &= self.is_pure(check));
        if !is_checkable {
            self.facts.inputs |= Inputs::UNCHECKABLE | Inputs::UNPARSABLE;
        }
    }

    /// Whether an expression from the catalogs reads only its inputs.
    fn is_pure(&mut self, expression: Expression) -> bool {
        self.stopped = None;
        let session = self.facts.inputs & Inputs::SESSION;
        self.facts.inputs -= Inputs::SESSION;
        let is_pure =
            expression.walk(self).is_ok() && !self.facts.inputs.intersects(Inputs::SESSION);
        self.facts.inputs = (self.facts.inputs - Inputs::SESSION) | session;
        is_pure
    }
}

/// For the checks of a domain and the defaults of a function.
impl Visitor for Explorer {
    fn fingerprint(&mut self) -> &mut Vec<u8> {
        &mut self.scratch
    }

    fn visit(&mut self, item: Item<'_>) -> Flow {
        match item {
            Item::Function { oid, .. } => self.function(oid).map_err(|reason| {
                self.stopped = Some(reason);
                Stop
            }),
            Item::Type(oid) | Item::Domain(oid) => self.data_type(oid).map_err(|_| Stop),
            Item::Prints(oid) | Item::Parses(oid)
                if is_builtin(oid) && about(Subject::Type(oid)).inputs.is_empty() =>
            {
                Ok(())
            }
            Item::Constant(_) => Ok(()),
            Item::UserObject => {
                self.facts.inputs |= Inputs::CODE;
                Ok(())
            }
            _ => Err(Stop),
        }
    }
}
