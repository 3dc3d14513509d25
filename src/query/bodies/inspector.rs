//! Walks the trees that a query runs without containing them: the statements of bodies, the
//! defaults of arguments, the checks of domains, and casts.

use std::rc::Rc;

use query_cache_core::hint;
use query_cache_core::versions::Object;
use rustc_hash::FxHashSet;

use super::memo::{Subject as Visited, remembered};
use super::{Findings, literals, written};
use crate::pg::bodies::{self, Call, Inlined};
use crate::pg::session::SessionValue;
use crate::pg::{Expression, Oid, catalog, invalidation, is_builtin, session};
use crate::query::Inputs;
use crate::query::facts::{self, Facts, Subject};
use crate::query::walker::{self, Flow, Item, Stop, Visitor};
use crate::reason::{Cause, Reason};

/// More than any one function is made of, and few enough for the stack.
const MAX_VISITED: usize = 2_000;
const MAX_DEPTH: usize = 24;

/// Types whose values no setting has a say in: bool, name, int8, int2, int4, text, bpchar, varchar
/// and numeric.
const PLAIN: [Oid; 9] = [16, 19, 20, 21, 23, 25, 1042, 1043, 1700];
/// The one immutable function of those types alone that reads a setting.
const QUOTE_IDENT: &str = "quote_ident";
const RECORD: Oid = 2249;
const RECORD_ARRAY: Oid = 2287;

pub type Inspected = Result<(), Reason>;

/// What kind of tree is being walked.
#[derive(Clone, Default)]
enum Place {
    /// It is kept in the catalogs, where a function counts for no more than its declared volatility.
    #[default]
    Catalog,
    /// A statement of a body, and the text that it was parsed from just now, if any.
    Body(Rc<[u8]>),
    /// PL/pgSQL keeps its casts for the session, with whatever was inlined into them.
    Cast,
}

#[derive(Default)]
pub struct Inspector {
    pub found: Findings,
    place: Place,
    visited: FxHashSet<Visited>,
    /// The domains among the types met, whose checks an input function would run.
    domains: Vec<Oid>,
    depth: usize,
    /// Whether calls are looked up among those already inspected, which is not safe from recursion.
    recalls: bool,
    serialized: Vec<u8>,
    stopped: Option<Reason>,
}

pub fn uses(what: impl std::fmt::Display) -> Reason {
    Cause::NotImmutable.of(format!("its body uses {what}"))
}

/// What the planner may put in the place of a call: the defaults of its arguments, and its body.
pub fn of_call(function: Oid, call: Option<Expression>) -> Rc<Findings> {
    of_analysed_call(function, call.map(Call::new))
}

fn of_analysed_call(function: Oid, call: Option<Call>) -> Rc<Findings> {
    let subject = Visited::Call(function, call.map_or(Vec::new(), Call::signature));
    remembered(subject, || Inspector::run(|it| it.expand(function, call)))
}

/// What making a value of a domain runs.
pub fn of_checks(domain: Oid) -> Rc<Findings> {
    remembered(Visited::Checks(domain), || {
        Inspector::run(|it| it.checks(domain))
    })
}

/// Adds the checks of the domains among the types `found`, for a statement in which some code makes
/// values of any type from text. Another piece of code may have made the record that it fills.
pub fn add_parsed_domains(found: &mut Findings) {
    let types = found
        .types
        .iter()
        .map(|&oid| facts::about(Subject::Type(oid)));
    let domains = Vec::from_iter(types.flat_map(|facts| facts.domains.clone()));
    for domain in domains {
        found.add_run(&of_checks(domain), session::role(), 0);
    }
}

impl Inspector {
    pub fn run(inspect: impl FnOnce(&mut Inspector) -> Inspected) -> Findings {
        let mut inspector = Inspector::default();
        let inspected = inspect(&mut inspector).and_then(|()| inspector.parsed_domains());
        inspected.unwrap_or_else(|reason| inspector.found.refuse(reason));
        inspector.found
    }

    fn parsed_domains(&mut self) -> Inspected {
        while self.found.inputs.contains(Inputs::PARSES)
            && let Some(domain) = self.domains.pop()
        {
            self.checks(domain)?;
        }
        Ok(())
    }

    /// What tells the trees walked so far from any others.
    pub fn serialized_so_far(&self) -> &[u8] {
        &self.serialized
    }

    fn walk(&mut self, tree: Expression, place: Place) -> Inspected {
        if self.depth == MAX_DEPTH || self.visited.len() > MAX_VISITED {
            return Err(Cause::TooDeep.into());
        }
        let outer = std::mem::replace(&mut self.place, place);
        self.depth += 1;
        let walked = walker::walk(tree, self).map(drop);
        self.depth -= 1;
        self.place = outer;
        walked.map_err(|Stop| self.stopped.take().unwrap_or(Cause::Unreviewed.into()))
    }

    /// A statement that has reached the planner, as dynamic SQL does each time that it runs.
    pub fn planned_statement(&mut self, tree: Expression, source: &[u8]) -> Inspected {
        self.recalls = true;
        self.statement(tree, source)
    }

    /// A statement of a body. `source` is empty if it was parsed when its function was created.
    fn statement(&mut self, tree: Expression, source: &[u8]) -> Inspected {
        // If the row has no fields, the tree shows nothing of its type.
        if hint::has_symbols(source, b").*") {
            return Err(uses("(...).*"));
        }
        if !source.is_empty() {
            self.found.depend_on_search_path();
            let words = bodies::words(source);
            written::require_plain_names(&words)?;
            written::depend_on_names(&mut self.found, &words);
            written::depend_on_cast_names(&mut self.found, &words);
        }
        self.walk(tree, Place::Body(source.into()))
    }

    /// What the planner may put in the place of a call.
    pub fn expand(&mut self, function: Oid, call: Option<Call>) -> Inspected {
        let signature = call.map_or(Vec::new(), Call::signature);
        if !self.visited.insert(Visited::Call(function, signature)) {
            return Ok(());
        }
        let mut walked = Ok(());
        catalog::argument_defaults(function, |tree| walked = self.walk(tree, Place::Catalog));
        walked?;
        let routine = catalog::routine(function).ok_or(Cause::Unreviewed)?;
        if routine.may_be_inlined {
            self.found.inputs |= Inputs::BODY;
        }
        match bodies::inlined_body(function, &routine, call) {
            Inlined::Never => Ok(()),
            Inlined::Reads(relation) => Err(Cause::HiddenRead.of_relation(relation)),
            Inlined::Unknown => {
                Err(Cause::Unseen.of(&*facts::about(Subject::Function(function)).name))
            }
            Inlined::Query {
                tree,
                conversions,
                may_be_constant,
            } => {
                self.found.has_shaped_constant |= may_be_constant;
                let source = routine.source.unwrap_or_default();
                self.statement(tree, source.as_bytes())?;
                let mut changed = conversions.into_iter().filter(|(from, to)| from != to);
                changed.try_for_each(|(from, to)| self.convert(from, to, Place::Body([].into())))
            }
        }
    }

    pub fn checks(&mut self, domain: Oid) -> Inspected {
        if !self.visited.insert(Visited::Checks(domain)) {
            return Ok(());
        }
        let outer = std::mem::take(&mut self.found.inputs);
        let had_constant = std::mem::take(&mut self.found.has_shaped_constant);
        let mut walked = Ok(());
        // A session does not hear at once that it has dropped a check.
        self.found.objects.insert(invalidation::OWN_CONSTRAINTS);
        catalog::domain_checks(domain, |oid, check| {
            // A body can catch the error that names the check, and a rename leaves the type alone.
            self.found.objects.insert(Object::Definition(oid));
            if walked.is_ok() {
                walked = self.walk(check, Place::Catalog);
            }
        });
        let has_code = self.found.inputs.contains(Inputs::BODY) || self.found.has_shaped_constant;
        self.found.has_shaped_constant |= had_constant;
        self.found.inputs.set(Inputs::CHECK_CODE, has_code);
        self.found.inputs |= outer;
        walked.map_err(|_| Cause::Domain.of(&*facts::about(Subject::Type(domain)).name))
    }

    /// A cast that PL/pgSQL makes as it assigns a value.
    pub fn assignment(&mut self, from: Oid, to: Oid) -> Inspected {
        self.convert(from, to, Place::Cast)
    }

    /// The same if it calls a function, and nothing if it goes through text.
    pub fn assignment_by_function(&mut self, from: Oid, to: Oid) -> Inspected {
        match from != to && bodies::has_cast_function(from, to) {
            true => self.assignment(from, to),
            false => Ok(()),
        }
    }

    fn convert(&mut self, from: Oid, to: Oid, place: Place) -> Inspected {
        // Either may have been dropped since.
        self.data_type(from)?;
        self.data_type(to)?;
        match bodies::conversion(from, to) {
            Some(cast) => self.walk(cast, place),
            None => self.prints(from).and_then(|()| self.parses(to)),
        }
    }

    fn merge(&mut self, facts: &Facts) -> Inspected {
        self.found.inputs |= facts.inputs;
        self.found.objects.extend(&facts.objects);
        self.found.schemas.extend(facts.schema);
        facts.refusal.clone().map_or(Ok(()), Err)
    }

    pub fn data_type(&mut self, oid: Oid) -> Result<Rc<Facts>, Reason> {
        let facts = facts::about(Subject::Type(oid));
        if self.found.types.insert(oid) {
            self.domains.extend(&facts.domains);
            // A type of the same name would hide it. For its parts that shows in the text of an error.
            let shadows = facts.types.iter().copied().flat_map(bodies::type_name_keys);
            self.found.objects.extend(shadows.map(Object::Name));
            // It can be cast to the row of any ancestor, and a link higher up changes no definition of its own.
            (self.found.objects)
                .extend(catalog::is_row_of_child(oid).then_some(invalidation::DEPENDENCIES));
        }
        self.merge(&facts).map(|()| facts)
    }

    pub fn prints(&mut self, oid: Oid) -> Inspected {
        if matches!(oid, RECORD | RECORD_ARRAY) {
            self.found.inputs |= Inputs::PRINTS;
        }
        match self.data_type(oid)? {
            odd if odd.inputs.contains(Inputs::UNPRINTABLE) => {
                Err(Cause::Conversion.of(&*odd.name))
            }
            _ => Ok(()),
        }
    }

    pub fn parses(&mut self, oid: Oid) -> Inspected {
        match self.data_type(oid)? {
            odd if odd.inputs.contains(Inputs::UNPARSABLE) => Err(Cause::Conversion.of(&*odd.name)),
            _ => self.makes(oid),
        }
    }

    /// A value of this type is made, so the checks of the domains in it run.
    pub fn makes(&mut self, oid: Oid) -> Inspected {
        let facts = self.data_type(oid)?;
        facts.domains.iter().try_for_each(|&one| self.checks(one))
    }

    /// PL/pgSQL applies a variable's type modifier by a function that no tree shows.
    pub fn length_casts(&mut self, oid: Oid) -> Inspected {
        let facts = self.data_type(oid)?;
        let mut casts = facts
            .types
            .iter()
            .map(|&oid| catalog::length_cast(oid))
            .filter(|&cast| cast != 0);
        casts.try_for_each(|cast| self.function(cast, None))
    }

    /// A literal was parsed as this type. The checks of its domains do not run again while the plan lasts.
    fn literal(&mut self, oid: Oid) -> Inspected {
        self.makes(oid)?;
        let facts = self.data_type(oid)?;
        match !facts.domains.is_empty() && self.found.inputs.contains(Inputs::CHECK_CODE) {
            true => Err(Cause::Domain.of(&*facts.name)),
            false => Ok(()),
        }
    }

    /// A function that has begun to run, wherever it was called from.
    pub fn begun(&mut self, oid: Oid) -> Inspected {
        let facts = facts::about(Subject::Function(oid));
        self.found.inputs |= facts.inputs;
        // Its plans may have been made under another path that led to the same schemas.
        self.found.depend_on_search_path();
        facts.refusal.clone().map_or(Ok(()), Err)
    }

    fn function(&mut self, oid: Oid, call: Option<Call>) -> Inspected {
        let facts = facts::about(Subject::Function(oid));
        let name = || match call.and_then(Call::operator_name) {
            Some(operator) => format!("the operator {operator}"),
            None => format!("{}()", facts.name),
        };
        self.found.functions.extend(facts.is_guarded.then_some(oid));
        match (&self.place, &facts.refusal) {
            (Place::Body(_), Some(why))
                if facts.only_waits && why.cause != Cause::FunctionNever =>
            {
                return Ok(());
            }
            (Place::Body(_), Some(why)) if matches!(why.cause, Cause::Volatile | Cause::Stable) => {
                return Err(uses(name()));
            }
            _ if facts.inputs.intersects(Inputs::SESSION) => return Err(uses(name())),
            (Place::Cast, _) if facts.inputs.contains(Inputs::BODY) => {
                return Err(uses(format!("{} as an unwritten cast", name())));
            }
            // Helpers are often left VOLATILE, the default, so in a body only their own bodies count.
            (Place::Catalog, _) => facts.not_immutable.clone().map_or(Ok(()), Err)?,
            _ => {}
        }
        self.merge(&facts)
    }

    fn call(&mut self, oid: Oid, call: Option<Call>) -> Inspected {
        self.function(oid, call)?;
        let facts = facts::about(Subject::Function(oid));
        if let Some(call) = call {
            let constants: Vec<bool> = call.constant_arguments().collect();
            if constants.len() == 1 && matches!(self.place, Place::Body(_)) {
                let types = bodies::cast_name_keys(oid).into_iter();
                self.found.objects.extend(types.map(Object::Name));
            }
            // A check may fail as a literal becomes a field, and the caller may catch that.
            if facts.converts_row {
                self.makes(call.result_type())?;
                (facts.domains.iter()).try_for_each(|&domain| self.checks(domain))?;
            }
            let is_folded = !constants.contains(&false);
            self.found.has_shaped_constant |= match is_builtin(oid) {
                true => {
                    is_folded && (!PLAIN.contains(&call.result_type()) || facts.name == QUOTE_IDENT)
                }
                // Inlining folds the parts of the body that have only constant arguments.
                false if facts.may_be_inlined => {
                    is_folded || facts.has_defaults || constants.contains(&true)
                }
                false => is_folded,
            };
        }
        match facts.is_expanded {
            true if self.recalls => {
                let known = of_analysed_call(oid, call);
                (known.types.iter()).try_for_each(|&oid| self.data_type(oid).map(drop))?;
                self.found.add(&known);
                Ok(())
            }
            true => self.expand(oid, call),
            false => Ok(()),
        }
    }

    fn item(&mut self, item: Item<'_>) -> Inspected {
        match item {
            Item::Relation { oid, .. } => Err(Cause::HiddenRead.of_relation(oid)),
            Item::Function { oid, call, .. } => self.call(oid, call.map(Call::new)),
            Item::Type(oid) => self.data_type(oid).map(drop),
            Item::Prints(oid) => self.prints(oid),
            Item::Parses(oid) => {
                self.found.has_shaped_constant |= !PLAIN.contains(&oid);
                self.parses(oid)
            }
            Item::Domain(oid) => self.makes(oid),
            Item::Constant(oid) => {
                self.found.has_shaped_constant = true;
                match self.place.clone() {
                    Place::Body(source) if !source.is_empty() => {
                        literals::check(oid, &source).and_then(|()| self.literal(oid))
                    }
                    _ => Ok(()),
                }
            }
            Item::Session(SessionValue::Clock(keyword)) => Err(uses(keyword)),
            Item::Session(SessionValue::Date) => Err(uses("current_date")),
            Item::Session(SessionValue::CurrentUser) => Err(uses("current_user")),
            Item::Session(SessionValue::SessionUser) => Err(uses("session_user")),
            Item::Session(SessionValue::Database) => Err(uses("current_catalog")),
            Item::Session(SessionValue::Schema) => Err(uses("current_schema")),
            Item::Ineligible(Cause::Writes) => Err(uses("a statement other than SELECT")),
            Item::Ineligible(cause) => Err(cause.into()),
            Item::UserObject { schema } => {
                self.found.objects.insert(Object::Definition(schema));
                self.found.schemas.insert(schema);
                self.found.inputs |= Inputs::CODE;
                Ok(())
            }
            Item::AccessByTables | Item::InPolicies(_) | Item::Ordered => Ok(()),
        }
    }
}

impl Visitor for Inspector {
    fn stands_for_text(&self) -> bool {
        true
    }

    fn serialized(&mut self) -> &mut Vec<u8> {
        &mut self.serialized
    }

    fn visit(&mut self, item: Item<'_>) -> Flow {
        self.item(item).map_err(|reason| {
            self.stopped = Some(reason);
            Stop
        })
    }
}
