//! Reads a query before it is planned, and its plan afterwards.

use query_cache_core::versions::Object;
use xxhash_rust::xxh3::xxh3_64;

use super::facts::{self, Facts, Subject};
use super::{Inputs, compiled, key, libraries, relations};
use crate::pg::catalog::{self, Kind};
use crate::pg::plan::{Plan, Query};
use crate::pg::tree::{Flow, Item, Obstacle, Relations, SessionValue, Stop, Visitor};
use crate::pg::{Oid, session};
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
    pub planned_under: Vec<u8>,
    pub entries: Relations,
    odd_type: Oid,
    refusal: Option<Reason>,
}

pub fn analyse(query: &Query, text: &[u8]) -> Result<Analysis, Reason> {
    if text.len() > MAX_KEY_PREFIX {
        return Err(Cause::TooLong.into());
    }
    let mut analysis = Analysis {
        key_prefix: key::begin_prefix(session::database(), text),
        objects: Vec::with_capacity(16),
        ..Default::default()
    };
    match query.expression().walk(&mut analysis) {
        Ok(entries) => analysis.entries = entries,
        Err(Stop) => return Err(analysis.refusal.unwrap_or(Cause::Unreviewed.into())),
    }
    if query.returns_records() {
        return Err(Cause::Record.into());
    }
    if libraries::is_hinted(query) {
        analysis.inputs |= Inputs::HINTED_PLAN;
        analysis.key_prefix.push(u8::MAX);
    }
    let mut analysis = analysis.finish()?;
    compiled::complete(query, analysis.inputs, &mut analysis.objects)?;
    Ok(analysis)
}

impl Analysis {
    fn finish(mut self) -> Result<Analysis, Reason> {
        if self.key_prefix.len() > MAX_KEY_PREFIX {
            return Err(Cause::TooLong.into());
        }
        if self.inputs.contains(Inputs::PRINTS | Inputs::UNPRINTABLE)
            || self.inputs.contains(Inputs::PARSES | Inputs::UNPARSABLE)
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
        Ok(self)
    }

    /// For a plan that may outlive the session's present settings and role.
    pub fn note_context(&mut self) {
        key::append_context(self.inputs, &mut self.planned_under);
    }

    fn merge(&mut self, facts: &Facts) -> Result<(), Reason> {
        self.inputs |= facts.inputs;
        self.objects.extend_from_slice(&facts.objects);
        facts.refusal.clone().map_or(Ok(()), Err)
    }

    fn function(
        &mut self,
        oid: Oid,
        literal: Option<&[u8]>,
        is_implied: bool,
    ) -> Result<(), Reason> {
        let facts = facts::about(Subject::Function(oid));
        self.guarded_functions
            .extend((facts.is_guarded && !is_implied).then_some(oid));
        if facts.inputs.contains(Inputs::SETTING) {
            let name = literal.ok_or_else(|| Cause::Setting.of("a name that is not a literal"))?;
            self.settings.extend(name.iter().chain(&[0]));
        }
        if facts.inputs.contains(Inputs::CLOCK) {
            self.clock = format!("{}()", facts.name);
        }
        self.merge(&facts)
    }

    /// Refuses the query if the type has this `flaw`.
    fn data_type(&mut self, oid: Oid, flaw: Inputs, cause: Cause) -> Result<(), Reason> {
        let facts = facts::about(Subject::Type(oid));
        if facts.inputs.intersects(flaw) {
            return Err(cause.of(&*facts.name));
        }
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
                ..
            } => return self.function(oid, literal, is_implied),
            Item::UserObject => Inputs::CODE,
            Item::Constant(_) => return Ok(()),
            Item::Type(oid) => return self.data_type(oid, Inputs::empty(), Cause::Conversion),
            Item::Prints(RECORD | RECORD_ARRAY) => Inputs::PRINTS,
            Item::Prints(oid) => {
                return self.data_type(oid, Inputs::UNPRINTABLE, Cause::Conversion);
            }
            Item::Parses(oid) => return self.data_type(oid, Inputs::UNPARSABLE, Cause::Conversion),
            Item::Domain(oid) => return self.data_type(oid, Inputs::UNCHECKABLE, Cause::Domain),
            Item::Session(SessionValue::Date) => Inputs::DATE,
            Item::Session(SessionValue::CurrentUser) => Inputs::CURRENT_USER,
            Item::Session(SessionValue::SessionUser) => Inputs::SESSION_USER,
            Item::Session(SessionValue::Database) => Inputs::DATABASE,
            Item::Session(SessionValue::Schema) => Inputs::SCHEMA,
            Item::Session(SessionValue::Clock(keyword)) => {
                self.clock = format!("{keyword}, like now(),");
                Inputs::CLOCK
            }
            Item::PolicySubquery => Inputs::POLICY_SUBQUERY,
            Item::Ordered => Inputs::ORDERED,
            Item::Obstacle(obstacle) => return Err(cause_of(obstacle).into()),
        };
        Ok(())
    }

    /// Adds what only the planner knows: the partitions and children that it may read.
    /// `checked` is what [`Relations::checked`] said before the planner changed the query.
    pub fn add_plan(&mut self, plan: Plan, checked: usize) -> Result<(), Reason> {
        if let Some(name) = crate::pg::custom_scan::find_opaque(plan) {
            return Err(Cause::CustomScan.of(name));
        }
        if self.inputs.contains(Inputs::HINTED_PLAN) {
            libraries::append_plan(plan, &mut self.key_prefix);
            self.prefix_hash = xxh3_64(&self.key_prefix);
        }
        let mut checked_in_plan = 0;
        for (_, oid, is_checked) in plan.relations() {
            let is_named = self.relations.binary_search(&oid).is_ok();
            checked_in_plan += usize::from(is_checked);
            // The body of an inlined function has not been walked.
            if is_checked
                && self.inputs.contains(Inputs::INLINED_QUERY)
                && (!is_named || checked_in_plan > checked)
            {
                return Err(Cause::HiddenRead.of_relation(oid));
            }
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

fn cause_of(obstacle: Obstacle) -> Cause {
    match obstacle {
        Obstacle::RowLocks => Cause::RowLocks,
        Obstacle::Writes => Cause::Writes,
        Obstacle::SystemColumn => Cause::SystemColumn,
        Obstacle::UnseededSample => Cause::UnseededSample,
        Obstacle::RecordConstant => Cause::Record,
        Obstacle::TooDeep => Cause::TooDeep,
        Obstacle::Unreviewed => Cause::Unreviewed,
    }
}

impl Visitor for Analysis {
    #[inline]
    fn fingerprint(&mut self) -> &mut Vec<u8> {
        &mut self.key_prefix
    }

    fn visit(&mut self, item: Item<'_>) -> Flow {
        self.item(item).map_err(|reason| {
            self.refusal = Some(reason);
            Stop
        })
    }
}
