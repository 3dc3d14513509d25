//! What a piece of code has been found to depend on.

use std::collections::BTreeSet;

use query_cache_core::versions::Object;
use xxhash_rust::xxh3::xxh3_64;

use crate::pg::{Oid, bodies, compat, session};
use crate::query::facts::{self, Subject};
use crate::query::{Inputs, key};
use crate::reason::{Cause, Reason};

/// What a session has that decides what a body's text means.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Environment {
    pub settings: u64,
    pub role: Oid,
    pub(super) path: u64,
}

impl Environment {
    pub fn now() -> Environment {
        let mut bytes = Vec::with_capacity(256);
        key::append_settings_of_bodies(&mut bytes);
        let settings = xxh3_64(&bytes);
        bytes.clear();
        key::append_names_of_bodies(&mut bytes);
        Environment {
            settings,
            role: session::role(),
            path: xxh3_64(&bytes),
        }
    }
}

#[derive(Clone, Default)]
pub struct Findings {
    pub inputs: Inputs,
    pub objects: BTreeSet<Object>,
    /// The functions that not every role may call, and the schemas that the role must be able to use.
    pub functions: BTreeSet<Oid>,
    pub schemas: BTreeSet<Oid>,
    /// The same functions, whichever role called them. A hit loads their libraries.
    pub called: BTreeSet<Oid>,
    pub types: BTreeSet<Oid>,
    /// Parsing or planning it makes a constant that a setting can shape, such as a date.
    pub has_shaped_constant: bool,
    /// Its saved plan has the result of a body, which the role too may have had a say in.
    pub has_folded_body: bool,
    /// A custom plan may evaluate other parts of it than a generic one.
    pub has_conditions: bool,
    /// Such a statement had the choice between a custom and a generic plan.
    pub chooses_plan: bool,
    /// It has an `EXCEPTION` clause.
    pub catches: bool,
    /// The statements with such a constant or result that ran, each with a hash of what its constants were made under.
    pub constants: BTreeSet<(u64, u64)>,
    pub refusal: Option<Reason>,
}

impl Findings {
    /// Keeps the first reason.
    pub fn refuse(&mut self, reason: impl Into<Reason>) {
        self.refusal.get_or_insert_with(|| reason.into());
    }

    /// Adds the schemas that `search_path` now names, whether or not they exist or may be used.
    pub fn depend_on_search_path(&mut self) {
        (self.objects).extend(bodies::schema_name_keys().into_iter().map(Object::Name));
    }

    /// Adds all but the privileges, which may have been another role's to hold.
    pub fn add_dependencies(&mut self, other: &Findings) {
        self.inputs |= other.inputs;
        self.objects.extend(&other.objects);
        self.called.extend(other.called.union(&other.functions));
        self.types.extend(&other.types);
        self.has_shaped_constant |= other.has_shaped_constant;
        self.has_folded_body |= other.has_folded_body;
        self.has_conditions |= other.has_conditions;
        self.chooses_plan |= other.chooses_plan;
        self.catches |= other.catches;
        self.constants.extend(&other.constants);
        other
            .refusal
            .iter()
            .for_each(|why| self.refuse(why.clone()));
    }

    pub fn add(&mut self, other: &Findings) {
        self.add_dependencies(other);
        self.functions.extend(&other.functions);
        self.schemas.extend(&other.schemas);
    }

    /// Adds code that ran as `role`, for a caller that runs as `caller`.
    ///
    /// PostgreSQL checks these privileges when it parses, inlines or first evaluates a statement,
    /// and not again for the next role that runs the saved plan.
    pub fn add_run(&mut self, ran: &Findings, role: Oid, caller: Oid) {
        let may_call = |&function: &Oid| compat::may_execute_as(role, function);
        let may_use = |&schema: &Oid| compat::may_use_schema_as(role, schema);
        if !ran.functions.iter().all(may_call) || !ran.schemas.iter().all(may_use) {
            self.refuse(Cause::Denied);
        }
        match role == caller {
            true => self.add(ran),
            false => self.add_dependencies(ran),
        }
    }

    /// Whether a statement that has these `inputs` and calls these `functions` may store a result
    /// that this code had a part in.
    pub fn check(&self, inputs: Inputs, functions: &[Oid]) -> Result<(), Reason> {
        if let Some(reason) = &self.refusal {
            return Err(reason.clone());
        }
        // Which plan runs depends on how often the session has run it, and only one may raise the error.
        if self.catches && self.chooses_plan {
            return Err(Cause::SavedConstants.into());
        }
        let all = self.inputs | inputs;
        for flaw in [Inputs::UNPRINTABLE, Inputs::UNPARSABLE, Inputs::UNCASTABLE] {
            if all.converts_despite(flaw) {
                let mut types = (self.types.iter()).map(|&oid| facts::about(Subject::Type(oid)));
                let odd = types.find(|facts| facts.inputs.contains(flaw));
                let name = odd.as_ref().map_or("record", |facts| &facts.name);
                return Err(Cause::Conversion.of(name));
            }
        }
        if !inputs.contains(Inputs::BODY)
            || self
                .inputs
                .intersects(Inputs::UNCOMPARABLE | Inputs::UNSUBSCRIPTABLE)
        {
            return Err(Cause::TypeFunction.of("a function of one of its types"));
        }
        // The key was made before the code ran, so only the next plan can have these.
        let missing = (self.inputs & KEYED) - inputs;
        if !missing.is_empty() {
            super::learned::add(functions, missing);
            return Err(Cause::OldPlan.into());
        }
        Ok(())
    }

    /// [`Findings::constants`], as an entry keeps them.
    pub fn packed_constants(&self) -> impl Iterator<Item = u8> {
        let words = self
            .constants
            .iter()
            .flat_map(|&(key, settings)| [key, settings]);
        words.flat_map(u64::to_le_bytes)
    }
}

/// The inputs that add to the key or to the dependencies of a query that calls a body.
const KEYED: Inputs = Inputs::CHECK_CODE
    .union(Inputs::PARSES)
    .union(Inputs::CONTRIB_SETTINGS)
    .union(Inputs::LIBRARY_SETTINGS)
    .union(Inputs::SEARCH_CONFIGURATION)
    .union(Inputs::PROJECTIONS)
    .union(Inputs::SRS_NAMES);
