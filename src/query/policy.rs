//! Table policies. Each backend keeps all of its database's, which are mostly none.

use std::cell::{Cell, RefCell};
use std::ffi::CStr;

use pgrx::PgSqlErrorCode::*;
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::function_policy::{self, FunctionPolicy};
use super::walker::{self, Item, Stop};
use crate::pg::catalog::{self, Kind};
use crate::pg::labels::Labelled;
use crate::pg::plan::Query;
use crate::pg::{Expression, Local, Oid, is_builtin, labels, relation, report};

/// Where two apply, as to a partition and its parent, the later one wins.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Policy {
    Auto,
    Always,
    Never,
}

impl Policy {
    pub fn word(self) -> &'static CStr {
        match self {
            Policy::Auto => c"auto",
            Policy::Always => c"always",
            Policy::Never => c"never",
        }
    }

    fn find(word: &[u8]) -> Option<Policy> {
        let is_meant = |policy: &Policy| {
            let own = policy.word().to_bytes();
            word.trim_ascii().eq_ignore_ascii_case(own)
        };
        [Policy::Auto, Policy::Always, Policy::Never]
            .into_iter()
            .find(is_meant)
    }

    pub fn parse(word: &[u8]) -> Policy {
        Policy::find(word).unwrap_or_else(|| {
            report::fail(
                ERRCODE_INVALID_PARAMETER_VALUE,
                format!("unrecognized table policy \"{}\"", catalog::to_utf8(word)),
                "Valid policies are auto, always and never.",
            )
        })
    }
}

#[derive(Clone, Copy)]
struct InForce {
    policy: Policy,
    /// Its label or its partitions may change with its definition. Leaving out the mere partitions
    /// spares a reload each time that one is vacuumed.
    is_source: bool,
}

/// What `IN_FORCE` holds, so that a database without policies pays one test.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Known {
    Nothing,
    OnlyNever,
    AlwaysTables,
    AlwaysViews,
    Outdated,
}

static IN_FORCE: Local<RefCell<FxHashMap<Oid, InForce>>> =
    Local::new(RefCell::new(FxHashMap::with_hasher(FxBuildHasher)));
static KNOWN: Local<Cell<Known>> = Local::new(Cell::new(Known::Outdated));
static CHANGES: Local<Cell<u64>> = Local::new(Cell::new(0));

/// For each relation that PostgreSQL invalidates; 0 stands for all.
pub fn on_relation_change(relation: Oid) {
    let is_source = || {
        IN_FORCE
            .borrow()
            .get(&relation)
            .is_some_and(|p| p.is_source)
    };
    CHANGES.set(CHANGES.get() + 1);
    if relation == 0 || relation == labels::CATALOG || is_source() {
        KNOWN.set(Known::Outdated);
    }
}

/// The relation and, if it is partitioned, its partitions at every level.
pub fn family(oid: Oid) -> Vec<Oid> {
    match catalog::relation(oid).map(|relation| relation.kind) {
        Some(Kind::Partitioned) => catalog::with_descendants(oid),
        Some(_) => vec![oid],
        None => Vec::new(),
    }
}

#[cold]
fn load() -> Known {
    let (changes, mut known) = (CHANGES.get(), Known::Nothing);
    let mut in_force = FxHashMap::<Oid, InForce>::default();
    for (object, label) in labels::all() {
        let Labelled::Relation(labelled) = object else {
            continue;
        };
        let policy = Policy::find(&label).unwrap_or(Policy::Auto);
        for oid in family(labelled) {
            let kind = catalog::relation(oid).map(|relation| relation.kind);
            let is_source = oid == labelled || kind == Some(Kind::Partitioned);
            let own = in_force.entry(oid).or_insert(InForce { policy, is_source });
            own.policy = own.policy.max(policy);
            own.is_source |= is_source;
            known = known.max(match (policy, kind) {
                (Policy::Always, Some(Kind::View)) => Known::AlwaysViews,
                (Policy::Always, _) => Known::AlwaysTables,
                _ => Known::OnlyNever,
            });
        }
    }
    IN_FORCE.replace(in_force);
    // A change that arrived meanwhile was compared with the old list.
    if changes == CHANGES.get() {
        KNOWN.set(known);
    }
    known
}

#[inline]
fn known() -> Known {
    match KNOWN.get() {
        Known::Outdated => load(),
        known => known,
    }
}

/// The policy in force for a table or view: its own, or that of a table it is a partition of.
#[inline]
pub fn of(relation: Oid) -> Policy {
    if known() == Known::Nothing {
        return Policy::Auto;
    }
    let in_force = IN_FORCE.borrow();
    in_force.get(&relation).map_or(Policy::Auto, |p| p.policy)
}

/// The relations for which another policy than `auto` is in force.
pub fn relations() -> Vec<Oid> {
    known();
    let in_force = IN_FORCE.borrow();
    let set = in_force.iter().filter(|(_, p)| p.policy != Policy::Auto);
    set.map(|(&oid, _)| oid).collect()
}

/// Whether the query reads something, and only tables that are `always` or under a view that is.
#[inline]
pub fn is_always(query: &Query) -> bool {
    KNOWN.get() >= Known::AlwaysTables && reads_only_always(query)
}

#[inline(never)]
fn reads_only_always(query: &Query) -> bool {
    let known = known();
    if known < Known::AlwaysTables {
        return false;
    }
    let Some(read) = relations_in(query.expression(), known == Known::AlwaysTables) else {
        return false;
    };
    let (mut covered, others): (Vec<Oid>, Vec<Oid>) =
        read.into_iter().partition(|&oid| of(oid) == Policy::Always);
    let mut next = 0;
    while let Some(&oid) = covered.get(next) {
        next += 1;
        if is_view(oid) {
            let beneath = relation::with_view_query(oid, |query| relations_in(query, false));
            let mut beneath = beneath.unwrap_or_default();
            beneath.retain(|oid| !covered.contains(oid));
            covered.append(&mut beneath);
        }
    }
    let is_covered = |&oid: &Oid| covered.contains(&oid) || is_view(oid);
    !covered.is_empty() && others.iter().all(is_covered)
}

fn is_view(oid: Oid) -> bool {
    catalog::relation(oid).is_some_and(|relation| relation.kind == Kind::View)
}

/// The relations that a query names. With `is_strict`, gives up at the first table that is not `always`.
fn relations_in(query: Expression<'_>, is_strict: bool) -> Option<Vec<Oid>> {
    let mut relations = Vec::new();
    let walked = walker::for_each(query, |item| match item {
        Item::Relation { oid, .. } if is_strict && of(oid) != Policy::Always && !is_view(oid) => {
            Err(Stop)
        }
        Item::Relation { oid, .. } => {
            relations.push(oid);
            Ok(())
        }
        Item::Ineligible(_) => Err(Stop),
        _ => Ok(()),
    });
    walked.ok().map(|()| relations)
}

/// Sets the policy of a relation that the caller owns and has locked with [`labels::lock`].
pub fn set(relation: Oid, policy: Policy) {
    before_change(relation);
    labels::set(
        Labelled::Relation(relation),
        (policy != Policy::Auto).then(|| policy.word()),
    );
}

/// Refuses a relation that can have no policy. For any other it invalidates, at commit, the entries and
/// saved plans that read it.
fn before_change(oid: Oid) {
    let is_suitable = catalog::relation(oid).is_some_and(|relation| {
        matches!(relation.kind, Kind::Stored | Kind::Partitioned | Kind::View)
            && !relation.is_temporary
    });
    if !is_suitable || is_builtin(oid) {
        refuse(&format!("\"{}\"", catalog::relation_name(oid)));
    }
    // A partition is not locked, and may have been dropped since it was listed.
    let members = family(oid).into_iter().chain([labels::CATALOG]);
    members
        .filter(|&member| catalog::relation(member).is_some())
        .for_each(labels::announce);
}

fn refuse(what: &str) -> ! {
    report::fail(
        ERRCODE_WRONG_OBJECT_TYPE,
        format!("{what} cannot have a table policy"),
        "Name a table, a materialized view or a view that is neither temporary nor the system's.",
    )
}

/// Accepts `SECURITY LABEL FOR query_cache`, which is how a dump restores a policy. It is done
/// only when needed: a provider changes what `SECURITY LABEL` without `FOR` means.
pub fn accept_labels() {
    labels::provide(|object, label| match object {
        Some(Labelled::Relation(relation)) => {
            label.map(Policy::parse);
            before_change(relation);
        }
        Some(Labelled::Function(function)) => {
            let policy = label.map_or(FunctionPolicy::Auto, FunctionPolicy::parse);
            function_policy::before_change(function, policy);
        }
        None => refuse("this kind of object"),
    });
}

/// Runs a command that may drop the extension, and if it does, removes the policies.
pub fn drop_with_extension(command: impl FnOnce()) {
    let was_installed = catalog::is_extension_installed();
    command();
    if !was_installed {
        return;
    }
    labels::see_own_changes();
    if !catalog::is_extension_installed() {
        for (object, _) in labels::all() {
            labels::lock(object);
            match object {
                Labelled::Relation(oid) if catalog::relation(oid).is_none() => {}
                Labelled::Relation(oid) => set(oid, Policy::Auto),
                Labelled::Function(oid) => function_policy::set(oid, FunctionPolicy::Auto),
            }
        }
    }
}
