//! What calling a function, or using a type, makes a result depend on. Each backend remembers it
//! until the catalogs change.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use query_cache_core::versions::Object;
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};

use super::{Inputs, builtins, compiled, implicit, set_clauses};
use crate::pg::catalog::{self, Code, Function, Language, Routine};
use crate::pg::{Local, Oid, bodies, compat, is_builtin, node_text, subtransaction};
use crate::reason::{Cause, Reason};

#[derive(Default)]
pub struct Facts {
    pub name: String,
    pub inputs: Inputs,
    pub objects: Vec<Object>,
    /// The schema of a function or type that is not built in.
    pub schema: Option<Oid>,
    /// A type and all that it is made of.
    pub types: Vec<Oid>,
    /// The domains in a type, at any depth.
    pub domains: Vec<Oid>,
    /// Not every role may call it, or an auditor may want to hear of the call.
    pub is_guarded: bool,
    /// The planner may put its body in the place of a call.
    pub may_be_inlined: bool,
    /// It may do that, or add the defaults of its arguments.
    pub is_expanded: bool,
    pub has_defaults: bool,
    /// It is in SQL and returns a row, whose fields PostgreSQL converts before any hook sees its body.
    pub converts_row: bool,
    /// Its support function may look up others in its schema, which not every role may use.
    pub plans_as_caller: bool,
    /// It is volatile only because it sleeps.
    pub only_waits: bool,
    pub refusal: Option<Reason>,
    /// Why a function with a body may not be called from outside other bodies.
    pub not_immutable: Option<Reason>,
    /// Those of a function and its parts that are not built in, and whether a hit has loaded them.
    code: Vec<Oid>,
    is_loaded: Cell<bool>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Subject {
    Function(Oid),
    Type(Oid),
}

static KNOWN: Local<RefCell<FxHashMap<Subject, Rc<Facts>>>> =
    Local::new(RefCell::new(FxHashMap::with_hasher(FxBuildHasher)));
static KNOWN_IN: Local<Generation> = Local::new(Generation::new());
static CATALOG_CHANGES: Local<Cell<u64>> = Local::new(Cell::new(0));
static MAY_CHANGE_ENVIRONMENT: Local<Cell<bool>> = Local::new(Cell::new(false));

pub fn forget_facts() {
    CATALOG_CHANGES.set(CATALOG_CHANGES.get() + 1);
}

/// Tells a cache of what the catalogs say when to empty itself.
pub struct Generation(Cell<u64>);

impl Generation {
    pub const fn new() -> Generation {
        Generation(Cell::new(0))
    }

    /// Whether the catalogs have changed since the last call.
    #[inline]
    pub fn has_ended(&self) -> bool {
        self.0.replace(CATALOG_CHANGES.get()) != CATALOG_CHANGES.get()
    }
}

/// A hit checks the privileges on the `guarded` functions only. The planner may add other `calls`,
/// such as the comparisons that it derives from a pattern, a range or a window's filter.
pub fn require_guarded(calls: &[Oid], guarded: &[Oid]) -> Result<(), Reason> {
    (calls.iter().copied())
        .filter(|oid| !guarded.contains(oid) && !catalog::has_default_privileges(*oid))
        .find_map(|oid| catalog::function(oid).filter(|it| !it.is_public))
        .map_or(Ok(()), |it| Err(Cause::Restricted.of(it.name)))
}

/// Whether some sort, hash or index in this database may call a body that no plan shows.
pub fn has_interpreted_support() -> bool {
    static ANSWER: Local<Cell<Option<bool>>> = Local::new(Cell::new(None));
    static ANSWERED_IN: Local<Generation> = Local::new(Generation::new());
    let known = ANSWER.take().filter(|_| !ANSWERED_IN.has_ended());
    let answer = known.unwrap_or_else(|| {
        (catalog::added_support_functions().into_iter())
            .any(|oid| catalog::function(oid).is_none_or(|it| !it.is_compiled))
    });
    ANSWER.set(Some(answer));
    answer
}

/// Whether this backend has met a function that runs under a role or settings of its own.
#[inline]
pub fn may_change_environment() -> bool {
    MAY_CHANGE_ENVIRONMENT.get()
}

#[inline]
pub fn about(subject: Subject) -> Rc<Facts> {
    if KNOWN_IN.has_ended() {
        KNOWN.borrow_mut().clear();
    }
    let known = KNOWN.borrow().get(&subject).cloned();
    known.unwrap_or_else(|| explore(subject))
}

/// Loads the libraries that a call would. That defines their settings, and may raise a warning.
pub fn load_libraries(function: Oid) {
    let facts = about(Subject::Function(function));
    if !facts.is_loaded.get() {
        facts
            .code
            .iter()
            .copied()
            .for_each(catalog::load_library_of);
        facts.is_loaded.set(true);
    }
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
    // In parallel mode a body cannot be parsed, and later it can.
    if facts.refusal.is_none() || subtransaction::is_possible() {
        KNOWN.borrow_mut().insert(subject, facts.clone());
    }
    facts
}

/// More than any one function or type is made of, and few enough for the stack.
const MAX_EXPLORED: usize = 2_000;
const MAX_DEPTH: usize = 100;

#[derive(Default)]
struct Explorer {
    facts: Facts,
    seen: FxHashSet<Subject>,
    depth: usize,
}

type Explored = Result<(), Reason>;

impl Explorer {
    /// Runs `explore` unless `subject` has been met before.
    fn once(&mut self, subject: Subject, explore: impl FnOnce(&mut Self) -> Explored) -> Explored {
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

    /// A function that a tree names, or a part of an aggregate.
    fn function(&mut self, oid: Oid) -> Explored {
        self.once(Subject::Function(oid), |this| {
            let function = catalog::function(oid).ok_or(Cause::Unreviewed)?;
            if this.depth == 1 {
                this.facts.name.clone_from(&function.name);
                this.facts.is_guarded = !function.is_public || !is_builtin(oid);
                this.lies_in(function.schema);
                this.facts.only_waits = is_builtin(oid) && builtins::only_waits(&function);
                if !is_builtin(oid) {
                    const PUBLIC: Oid = 0;
                    this.facts.plans_as_caller = !is_builtin(function.support)
                        && !compat::may_use_schema_as(PUBLIC, function.schema);
                    this.defaults(oid, &function)?;
                }
            } else if !function.is_public {
                // It is called with the privileges of the aggregate's owner.
                this.facts.objects.push(Object::Roles);
            }
            compiled::require_allowed(oid, &function)?;
            if matches!(function.code, Code::Aggregate) {
                this.facts.inputs |= implicit::initial_states(oid)?;
            } else if function.is_compiled || is_builtin(oid) {
                this.facts.inputs |= compiled::function(oid, &function)?;
            } else {
                this.routine(oid, &function)?;
            }
            (function.parts.iter()).try_for_each(|&part| this.function(part))?;
            if is_builtin(oid) {
                return Ok(());
            }
            this.facts.inputs |= Inputs::CODE;
            this.facts.code.push(oid);
            this.facts.objects.push(Object::Definition(function.schema));
            (function.argument_types.iter()).try_for_each(|&oid| this.data_type(oid))
        })
    }

    /// The planner casts the default of a polymorphic argument to the type that the others call for.
    fn defaults(&mut self, oid: Oid, function: &Function) -> Explored {
        let has_type = |is_meant: fn(&Oid) -> bool| function.argument_types.iter().any(is_meant);
        let mut may_be_cast = false;
        catalog::argument_defaults(oid, |defaults| {
            (self.facts.is_expanded, self.facts.has_defaults) = (true, true);
            may_be_cast = has_type(is_compatible_family)
                || (has_type(|&it| catalog::is_pseudo_type(it))
                    && node_text::has_untyped_constant(defaults));
        });
        match may_be_cast {
            true => Err(Cause::Unreviewed.into()),
            false => Ok(()),
        }
    }

    /// What holds for a function with a body, whatever is in that.
    fn routine(&mut self, oid: Oid, function: &Function) -> Explored {
        let routine = catalog::routine(oid).ok_or(Cause::Unreviewed)?;
        self.facts.inputs |= Inputs::BODY | Inputs::SEARCH_PATH;
        if routine.is_definer || !routine.settings.is_empty() {
            MAY_CHANGE_ENVIRONMENT.set(true);
        }
        let declared = compiled::require_immutable(function);
        if self.depth > 1 || routine.language == Language::Other {
            declared?;
        } else {
            self.facts.not_immutable = declared.err();
            self.facts.may_be_inlined = routine.may_be_inlined;
            self.facts.is_expanded |= routine.may_be_inlined;
        }
        match routine.language {
            Language::Other => Err(Cause::Language.of(&*function.name)),
            Language::Sql => {
                self.facts.converts_row |= routine.returns_row;
                set_clauses::require_plain(function)?;
                require_visible_sql(oid, function, &routine)
            }
            Language::PlPgSql => set_clauses::require_plain(function),
        }
    }

    /// Also for a built-in of `information_schema`. The analysis looks after `pg_catalog`.
    fn lies_in(&mut self, schema: Oid) {
        self.facts.schema = Some(schema).filter(|&it| it != pgrx::pg_sys::PG_CATALOG_NAMESPACE);
        self.facts
            .objects
            .extend(self.facts.schema.map(Object::Definition));
    }

    fn data_type(&mut self, oid: Oid) -> Explored {
        self.once(Subject::Type(oid), |this| {
            let found = catalog::data_type(oid).ok_or(Cause::Unreviewed)?;
            if this.depth == 1 {
                this.facts.name.clone_from(&found.name);
                this.lies_in(found.schema);
            }
            this.facts.inputs |= implicit::data_type(oid, &found);
            if !is_builtin(oid) {
                this.facts.inputs |= Inputs::CODE;
                this.facts.objects.extend(
                    [oid, found.schema]
                        .into_iter()
                        .chain(found.relation)
                        .map(Object::Definition),
                );
            }
            this.facts.types.push(oid);
            this.facts.domains.extend(found.is_domain.then_some(oid));
            (found.parts.iter()).try_for_each(|&part| this.data_type(part))
        })
    }
}

fn is_compatible_family(&data_type: &Oid) -> bool {
    use pgrx::pg_sys::{ANYCOMPATIBLEARRAYOID, ANYCOMPATIBLENONARRAYOID, ANYCOMPATIBLEOID};
    [
        ANYCOMPATIBLEOID,
        ANYCOMPATIBLEARRAYOID,
        ANYCOMPATIBLENONARRAYOID,
    ]
    .contains(&data_type.into())
}

/// Refuses an SQL function that does something which neither its analysis nor its run would show.
fn require_visible_sql(oid: Oid, function: &Function, routine: &Routine) -> Explored {
    // A rule can rewrite a write to nothing, until it is dropped.
    match bodies::has_only_selects(oid, routine) {
        Some(true) => {}
        Some(false) => {
            return Err(Cause::NotImmutable.of("its body uses a statement other than SELECT"));
        }
        None => return Err(Cause::Unseen.of(&*function.name)),
    }
    // A literal in a stored ROW() has no type yet, and each query parses it as the result's field.
    let has_literal = || catalog::stored_body(oid).is_some_and(node_text::has_untyped_literal);
    match routine.returns_row && has_literal() {
        true => Err(Cause::Unseen.of(&*function.name)),
        false => Ok(()),
    }
}
