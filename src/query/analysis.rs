//! Reads a query before it is planned, and its plan afterwards.

use pgrx::pg_sys::PG_CATALOG_NAMESPACE;
use query_cache_core::versions::Object;
use xxhash_rust::xxh3::xxh3_64;

use super::bodies::{self, Findings, history, learned};
use super::facts::{self, Facts, Subject};
use super::walker::{self, Flow, Item, Stop, Visitor};
use super::{HintOptions, Inputs, Statement, implicit, key, libraries, projections, relations};
use crate::pg::catalog::{self, Kind};
use crate::pg::plan::{Plan, Query};
use crate::pg::session::SessionValue;
use crate::pg::{Expression, Oid, RangeEntries, compat, guc, invalidation, session};
use crate::reason::{Cause, Reason};

/// Keying a longer statement would cost more than a hit is likely to save.
const MAX_KEY_PREFIX: usize = 1 << 20;
const RECORD: Oid = 2249;
const RECORD_ARRAY: Oid = 2287;

#[derive(Default)]
pub struct Analysis {
    /// The database, the text, and what the text resolved to.
    pub key_prefix: Vec<u8>,
    pub prefix_hash: u64,
    pub inputs: Inputs,
    pub objects: Vec<Object>,
    /// The tables and views that the query names.
    pub relations: Vec<Oid>,
    pub guarded_functions: Vec<Oid>,
    /// The names given to `current_setting`, each followed by a zero byte.
    pub settings: Vec<u8>,
    /// How the query asks for the time, if it does.
    pub clock: String,
    planned_under: Vec<u8>,
    planned_with: u64,
    pub entries: RangeEntries,
    /// See [`Findings::packed_constants`]: those of the functions that the planner ran.
    pub constants: Vec<u8>,
    /// What those functions called, as words.
    pub called: Vec<u8>,
    /// The domains among its types, whose checks an input function would run.
    domains: Vec<Oid>,
    odd_type: Oid,
    is_in_policies: bool,
    refusal: Option<Reason>,
}

impl Analysis {
    /// Fills in an empty analysis, in place because it is large. An error is why the query cannot
    /// be cached.
    pub fn read(&mut self, query: &Query, text: &[u8]) -> Result<(), Reason> {
        if text.len() > MAX_KEY_PREFIX {
            return Err(Cause::TooLong.into());
        }
        self.key_prefix = key::begin_prefix(session::database(), text);
        self.objects = Vec::with_capacity(16);
        match walker::walk(query.expression(), self) {
            Ok(entries) => self.entries = entries,
            Err(Stop) => return Err(self.refusal.take().unwrap_or(Cause::Unreviewed.into())),
        }
        if query.returns_records() {
            return Err(Cause::Record.into());
        }
        if libraries::is_hinted(query) {
            self.inputs |= Inputs::HINTED_PLAN;
            self.key_prefix.push(u8::MAX);
        }
        self.finish()?;
        if self.inputs.intersects(implicit::FLAWS) {
            implicit::require_uncalled(query, self.inputs)?;
        }
        if projections::are_read(self.inputs) {
            projections::depend(&mut self.objects)?;
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<(), Reason> {
        if self.key_prefix.len() > MAX_KEY_PREFIX {
            return Err(Cause::TooLong.into());
        }
        self.add_learned();
        if self.inputs.contains(Inputs::PARSES) {
            for domain in std::mem::take(&mut self.domains) {
                self.add(&bodies::of_checks(domain))?;
            }
        }
        if self.inputs.contains(Inputs::BODY) {
            if history::had_odd_syntax() || session::forbids_backslash_quote() {
                return Err(Cause::Syntax.into());
            }
            // The checks of a domain may have brought more functions.
            self.add_learned();
            // They decide what the rest of the key holds, and another session may not know them.
            self.key_prefix.extend(self.inputs.bits().to_le_bytes());
        }
        // These look up names as they run, and may qualify any with `pg_catalog`.
        if self
            .inputs
            .intersects(Inputs::BODY | Inputs::SEARCH_CONFIGURATION)
        {
            const PUBLIC: Oid = 0;
            if !compat::may_use_schema_as(PUBLIC, PG_CATALOG_NAMESPACE) {
                return Err(Cause::Denied.into());
            }
            self.objects.push(Object::Definition(PG_CATALOG_NAMESPACE));
        }
        // PostGIS's own query looks for its operator along the search path.
        if projections::are_read(self.inputs) {
            self.inputs |= Inputs::SEARCH_PATH | Inputs::CODE;
        }
        if self.inputs.converts_despite(Inputs::UNPRINTABLE)
            || self.inputs.converts_despite(Inputs::UNPARSABLE)
        {
            return Err(Cause::Conversion.of(&*facts::about(Subject::Type(self.odd_type)).name));
        }
        self.prefix_hash = xxh3_64(&self.key_prefix);
        self.objects.extend([Object::Cluster, Object::Database]);
        self.objects
            .extend(self.inputs.contains(Inputs::CODE).then_some(Object::Code));
        self.objects
            .extend(self.inputs.contains(Inputs::BODY).then_some(Object::Roles));
        for list in [&mut self.relations, &mut self.guarded_functions] {
            list.sort_unstable();
            list.dedup();
        }
        self.objects.sort_unstable();
        self.objects.dedup();
        Ok(())
    }

    fn add_learned(&mut self) {
        if self.inputs.contains(Inputs::BODY) {
            let found = self.guarded_functions.iter().copied().map(learned::of);
            self.inputs = found.fold(self.inputs, Inputs::union);
        }
    }

    /// `planned_in` is the transaction whose uncommitted definitions the planner can see, or 0.
    pub fn statement<'a>(
        &'a self,
        options: HintOptions<'a>,
        catalog_epoch: u64,
        planned_in: u64,
    ) -> Statement<'a> {
        Statement {
            key_prefix: &self.key_prefix,
            prefix_hash: self.prefix_hash.to_le_bytes(),
            inputs: self.inputs,
            guarded_functions: self.guarded_functions.clone(),
            settings: &self.settings,
            clock: self.clock.as_bytes(),
            options,
            planned_under: &self.planned_under,
            planned_with: self.planned_with,
            catalog_epoch,
            planned_in,
            planning_us: 0,
            planner_locks: None,
            index_scans: &[],
            constants: &self.constants,
            called: &self.called,
            dependencies: &[],
        }
    }

    /// For a plan that may outlive the session's present settings and role.
    pub fn record_environment(&mut self) {
        key::append_environment(self.inputs, &mut self.planned_under);
        self.planned_with = key::session_hash(self.inputs, &self.settings);
    }

    fn merge(&mut self, facts: &Facts) -> Result<(), Reason> {
        self.inputs |= facts.inputs;
        self.objects.extend_from_slice(&facts.objects);
        facts.refusal.clone().map_or(Ok(()), Err)
    }

    /// Adds code that the query runs without containing it.
    fn add(&mut self, found: &Findings) -> Result<(), Reason> {
        found.refusal.clone().map_or(Ok(()), Err)?;
        for &oid in &found.types {
            self.data_type(oid, Inputs::empty())?;
        }
        self.inputs |= found.inputs;
        self.objects.extend(&found.objects);
        self.guarded_functions.extend(&found.functions);
        Ok(())
    }

    /// A value of this type is made, so the checks of the domains in it run.
    fn makes(&mut self, oid: Oid, flaw: Inputs) -> Result<(), Reason> {
        self.data_type(oid, flaw)?;
        let facts = facts::about(Subject::Type(oid));
        (facts.domains.iter()).try_for_each(|&domain| self.add(&bodies::of_checks(domain)))
    }

    fn function(
        &mut self,
        oid: Oid,
        call: Option<Expression>,
        literal: Option<&[u8]>,
        is_implied: bool,
    ) -> Result<(), Reason> {
        let facts = facts::about(Subject::Function(oid));
        self.guarded_functions
            .extend((facts.is_guarded && !is_implied).then_some(oid));
        if facts.inputs.contains(Inputs::SETTING) {
            let name = literal.ok_or_else(|| Cause::Setting.of("a name that is not a literal"))?;
            if let Some(name) = guc::as_borrowed(name) {
                return Err(
                    Cause::Setting.of(format!("{name}, which the cache itself changes at times"))
                );
            }
            self.settings.extend(name.iter().chain(&[0]));
        }
        if facts.inputs.contains(Inputs::CLOCK) {
            self.reads_clock(format!("{}()", facts.name));
        }
        if facts.plans_as_caller {
            self.inputs |= Inputs::CURRENT_USER;
            self.objects.push(Object::Roles);
        }
        facts.not_immutable.clone().map_or(Ok(()), Err)?;
        self.merge(&facts)?;
        match facts.is_expanded {
            true => self.add(&bodies::of_call(oid, call)),
            false => Ok(()),
        }
    }

    fn reads_clock(&mut self, how: String) {
        self.clock = how;
        self.inputs |= Inputs::CLOCK;
        // Time takes away what such a policy allowed.
        if self.is_in_policies {
            self.inputs |= Inputs::ACCESS_BY_TABLES;
        }
    }

    /// Refuses the query if the type has this `flaw`.
    fn data_type(&mut self, oid: Oid, flaw: Inputs) -> Result<(), Reason> {
        let facts = facts::about(Subject::Type(oid));
        if facts.inputs.intersects(flaw) {
            return Err(Cause::Conversion.of(&*facts.name));
        }
        self.domains.extend_from_slice(&facts.domains);
        if (facts.inputs - self.inputs).intersects(Inputs::UNPRINTABLE | Inputs::UNPARSABLE)
            && !self.inputs.contains(Inputs::UNPRINTABLE)
        {
            self.odd_type = oid;
        }
        self.merge(&facts)
    }

    fn relation(&mut self, oid: Oid, with_children: bool) -> Result<(), Reason> {
        let relation = relations::check(oid)?;
        if relation.kind == Kind::Stored && with_children && relation.has_children {
            relations::check_temporary_children(oid)?;
            self.objects
                .extend((!relation.has_columns(oid)).then_some(invalidation::DEPENDENCIES));
        }
        self.relations.push(oid);
        self.objects.push(Object::Definition(oid));
        self.objects
            .extend((relation.kind == Kind::Stored).then_some(Object::Rows(oid)));
        Ok(())
    }

    fn item(&mut self, item: Item<'_>) -> Result<(), Reason> {
        self.inputs |= match item {
            Item::Relation { oid, with_children } => return self.relation(oid, with_children),
            Item::Function {
                oid,
                literal,
                is_implied,
                call,
            } => return self.function(oid, call, literal, is_implied),
            Item::UserObject { schema } => {
                self.objects.push(Object::Definition(schema));
                Inputs::CODE
            }
            Item::Constant(_) => return Ok(()),
            Item::Type(oid) => return self.data_type(oid, Inputs::empty()),
            Item::Prints(RECORD | RECORD_ARRAY) => Inputs::PRINTS,
            Item::Prints(oid) => {
                return self.data_type(oid, Inputs::UNPRINTABLE);
            }
            Item::Parses(oid) => return self.makes(oid, Inputs::UNPARSABLE),
            Item::Domain(oid) => return self.makes(oid, Inputs::empty()),
            Item::Session(SessionValue::Date) => Inputs::DATE,
            Item::Session(SessionValue::CurrentUser) => Inputs::CURRENT_USER,
            Item::Session(SessionValue::SessionUser) => Inputs::SESSION_USER,
            Item::Session(SessionValue::Database) => Inputs::DATABASE,
            Item::Session(SessionValue::Schema) => Inputs::SCHEMA,
            Item::Session(SessionValue::Clock(keyword)) => {
                self.reads_clock(format!("{keyword}, like now(),"));
                return Ok(());
            }
            Item::AccessByTables => Inputs::ACCESS_BY_TABLES,
            Item::InPolicies(is_in) => {
                self.is_in_policies = is_in;
                return Ok(());
            }
            Item::Ordered => Inputs::ORDERED,
            Item::Ineligible(cause) => return Err(cause.into()),
        };
        Ok(())
    }

    /// Adds what only the planner knows: the partitions and children that it may read.
    /// `folded` is what the functions that it ran depend on.
    pub fn add_plan(&mut self, plan: Plan, folded: &Findings) -> Result<(), Reason> {
        self.objects.extend(&folded.objects);
        self.constants.extend(folded.packed_constants());
        self.called
            .extend(folded.called.iter().flat_map(|oid| oid.to_le_bytes()));
        if let Some(name) = crate::pg::custom_scan::find_opaque(plan) {
            return Err(Cause::CustomScan.of(name));
        }
        if self.inputs.contains(Inputs::HINTED_PLAN) {
            libraries::append_plan(plan, &mut self.key_prefix);
            self.prefix_hash = xxh3_64(&self.key_prefix);
        }
        for (_, oid, _) in plan.relations() {
            let is_named = self.relations.binary_search(&oid).is_ok();
            match relations::check(oid)?.kind {
                // Whether the partition is read depends on the snapshot that the planner had.
                Kind::Partitioned if catalog::is_detaching(oid) => {
                    return Err(Cause::Detaching.of_relation(oid));
                }
                Kind::Stored
                    if self.inputs.contains(Inputs::ORDERED | Inputs::CODE)
                        && catalog::has_foreign_ordering_index(oid) =>
                {
                    return Err(Cause::Approximate.of_relation(oid));
                }
                // Even a child that is not read: a constraint of its own may be why.
                _ => self
                    .objects
                    .extend((!is_named).then_some(Object::Definition(oid))),
            }
        }
        Ok(())
    }
}

impl Visitor for Analysis {
    #[inline]
    fn serialized(&mut self) -> &mut Vec<u8> {
        &mut self.key_prefix
    }

    fn visit(&mut self, item: Item<'_>) -> Flow {
        self.item(item).map_err(|reason| {
            self.refusal = Some(reason);
            Stop
        })
    }
}
