//! What this backend's saved plans were made from.
//!
//! A function's plans last for the session. They keep the literals that were parsed, and the calls
//! that were folded or inlined, by whichever statement first ran them and under its role and
//! settings. Running such a plan shows none of that, so each nested statement is inspected as it is
//! planned, whether or not the cache has a use for it then, and remembered by its text.
//!
//! Statements with the same text share a record, which can only cost a bypass.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use query_cache_core::versions::Object;
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::inspector::Inspector;
use super::{Environment, Findings};
use crate::pg::transaction::Transaction;
use crate::pg::{Expression, Local, Oid, bodies, invalidation, session, transaction};
use crate::reason::Cause;
use crate::shared::versions;

/// Dynamic SQL has no end of texts.
const MAX_RECORDS: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct StatementId(pub u64);

impl StatementId {
    pub fn of_text(text: &[u8]) -> StatementId {
        StatementId(xxh3_64(text))
    }
}

#[derive(Clone)]
struct Record {
    /// Of all the times that it was planned.
    found: Rc<Findings>,
    /// What it was planned under. `None` if that was not always the same.
    settings: Option<u64>,
    role: Option<Oid>,
    /// When the transaction that last planned it began, and its search path if that stayed the same.
    path: (i64, Option<u64>),
    /// How many changes had been heard of when it was first planned.
    changes: u64,
}

impl Record {
    /// A hash of what a plan's constants depend on.
    fn origin(&self, settings: Option<u64>, role: Option<Oid>) -> Option<u64> {
        match self.found.has_folded_body {
            true => Some(xxh3_64_with_seed(&role?.to_le_bytes(), settings?)),
            false => settings,
        }
    }

    fn own_origin(&self) -> Option<u64> {
        self.origin(self.settings, self.role)
    }
}

struct History {
    records: FxHashMap<StatementId, Record>,
    /// The latest statement for which there was no room. It is usually run at once.
    overflow: Option<(StatementId, Rc<Findings>)>,
    /// All that the records depend on.
    objects: FxHashSet<Object>,
}

static HISTORY: Local<RefCell<History>> = Local::new(RefCell::new(History {
    records: FxHashMap::with_hasher(FxBuildHasher),
    overflow: None,
    objects: FxHashSet::with_hasher(FxBuildHasher),
}));
/// Whether a saved plan may keep something that has changed, or may have no record.
static IS_OUTDATED: Local<Cell<bool>> = Local::new(Cell::new(false));
/// What `CHANGES` was when the plans were last dropped.
static PLANS_DROPPED_AT: Local<Cell<u64>> = Local::new(Cell::new(0));
static IS_TRANSACTION_DISTRUSTED: Local<Cell<bool>> = Local::new(Cell::new(false));
/// How many changes to a definition this backend has heard of, and that count as of the latest
/// change to each. Definitions share places, which can only cost a miss.
static CHANGES: Local<Cell<u64>> = Local::new(Cell::new(0));
static CHANGED_AT: Local<[Cell<u64>; 256]> = Local::new([const { Cell::new(0) }; _]);
/// Compiled functions keep their text as it was lexed, even when their plans are dropped.
static HAD_ODD_SYNTAX: Local<Cell<bool>> = Local::new(Cell::new(false));

/// For each statement that could compile a function, or change these settings.
#[inline]
pub fn note_syntax() {
    if !session::has_standard_syntax() {
        HAD_ODD_SYNTAX.set(true);
    }
}

/// Whether this backend may have read a body otherwise than a new one would.
#[inline]
pub fn had_odd_syntax() -> bool {
    note_syntax();
    HAD_ODD_SYNTAX.get()
}

/// Inspects and records a statement that is about to be planned. One that has no text gets a key
/// from its tree, of 32 bits, so that its plan can carry it.
pub fn record_statement(tree: Expression, text: &[u8]) -> (StatementId, Findings) {
    note_syntax();
    let mut key = StatementId::of_text(text);
    let found = Inspector::run(|it| {
        let inspected = it.planned_statement(tree, text);
        it.found.has_conditions = !bodies::is_straight(tree);
        if text.is_empty() {
            key = StatementId(xxh3_64(it.serialized_so_far()) >> 32);
        }
        inspected
    });
    record(key, &found);
    (key, found)
}

/// Adds to a statement's record what ran while it was planned.
pub fn record(key: StatementId, found: &Findings) {
    let now = Environment::now();
    let (settings, role) = (Some(now.settings), Some(now.role));
    let path = (transaction::started_at(), Some(now.path));
    let history = &mut *HISTORY.borrow_mut();
    let has_room = history.records.len() < MAX_RECORDS;
    let known = match history.records.get_mut(&key) {
        Some(record) => {
            record.settings = settings.filter(|_| record.settings == settings);
            record.role = role.filter(|_| record.role == role);
            let is_other = record.path.0 == path.0 && record.path != path;
            record.path = (path.0, path.1.filter(|_| !is_other));
            &mut record.found
        }
        None if has_room => {
            let found = Rc::default();
            let record = history.records.entry(key);
            &mut record
                .or_insert(Record {
                    found,
                    settings,
                    role,
                    path,
                    changes: CHANGES.get(),
                })
                .found
        }
        None => {
            history.overflow.take_if(|(last, _)| *last != key);
            &mut history.overflow.get_or_insert((key, Rc::default())).1
        }
    };
    Rc::make_mut(known).add(found);
    history.objects.extend(&found.objects);
}

/// Adds to `findings`, of code that runs as `caller`, a statement that ran in `environment`. False if
/// it was never planned, or names a table. Unless `may_be_saved`, it was parsed for this run.
pub fn add_run(
    (key, environment): (StatementId, Environment),
    may_be_saved: bool,
    caller: Oid,
    findings: &mut Findings,
) -> bool {
    let (record, overflow) = {
        let history = HISTORY.borrow();
        (history.records.get(&key).cloned(), history.overflow.clone())
    };
    let record = match (record, overflow) {
        (Some(record), _) => record,
        (None, None) => return false,
        (None, Some((last, found))) if last == key => Record {
            found,
            settings: None,
            role: None,
            path: (0, None),
            changes: CHANGES.get(),
        },
        (None, Some(_)) => {
            IS_OUTDATED.set(true);
            findings.refuse(Cause::OldPlan);
            return true;
        }
    };
    findings.add_run(&record.found, environment.role, caller);
    if may_be_saved && (record.found.has_shaped_constant || record.found.has_folded_body) {
        match record.origin(Some(environment.settings), Some(environment.role)) {
            Some(now) if record.own_origin() == Some(now) => {
                findings.constants.insert((key.0, now));
            }
            _ => findings.refuse(Cause::SavedConstants),
        }
    }
    true
}

/// See [`Findings::has_conditions`]. True of a statement that has no record.
pub fn has_conditions(id: &StatementId) -> bool {
    (HISTORY.borrow().records.get(id)).is_none_or(|record| record.found.has_conditions)
}

/// Whether this transaction has planned the statement under another search path than `environment`
/// has. Before 18, an SQL function that PL/pgSQL calls keeps such a plan until the transaction ends.
pub fn had_other_path(&(id, environment): &(StatementId, Environment)) -> bool {
    let path = HISTORY.borrow().records.get(&id).map(|record| record.path);
    path.is_some_and(|(at, path)| at == transaction::started_at() && path != Some(environment.path))
}

/// Notes that the statements of a function depend on the `objects` of its variables' types. A plan
/// keeps the type of each field that it uses, and does not say whose field that was.
pub fn depend_on_variables(keys: &[StatementId], objects: &[Object]) {
    let changed_at = objects.iter().filter_map(changed_at).map(Cell::get).max();
    let history = &mut *HISTORY.borrow_mut();
    let mut records = keys.iter().filter_map(|key| history.records.get(key));
    if records.any(|record| Some(record.changes) < changed_at) {
        IS_OUTDATED.set(true);
    }
    history.objects.extend(objects);
}

/// Notes that a function casts to a type with these `objects`. PL/pgSQL keeps a cast for all of a
/// session's functions, and does not renew it when the base of a domain gains a check.
pub fn depend_on_cast(objects: &[Object]) {
    let changed_at = objects.iter().filter_map(changed_at).map(Cell::get).max();
    if changed_at > Some(PLANS_DROPPED_AT.get()) {
        IS_OUTDATED.set(true);
    }
}

fn changed_at(object: &Object) -> Option<&'static Cell<u64>> {
    match *object {
        Object::Definition(oid) => Some(&CHANGED_AT[oid as usize % CHANGED_AT.len()]),
        _ => None,
    }
}

/// Whether the statement's record will be gone when the next one is planned.
pub fn is_fleeting(key: StatementId) -> bool {
    matches!(HISTORY.borrow().overflow, Some((last, _)) if last == key)
}

/// Whether this backend's plans, where it has any, have the [`Findings::packed_constants`] of an entry.
pub fn agrees_with(constants: &[u8]) -> bool {
    let history = HISTORY.borrow();
    let pairs = constants.as_chunks::<8>().0.as_chunks::<2>().0.iter();
    let mut constants = pairs.map(|pair| pair.map(u64::from_le_bytes));
    constants.all(
        |[key, origin]| match history.records.get(&StatementId(key)) {
            Some(record) => record.own_origin() == Some(origin) && record.found.refusal.is_none(),
            None => history.overflow.is_none(),
        },
    )
}

/// For a change that this backend hears of, even one of its own that is then rolled back.
pub fn on_catalog_change(object: Object) {
    if let Some(changed_at) = changed_at(&object) {
        CHANGES.set(CHANGES.get() + 1);
        changed_at.set(CHANGES.get());
    }
    if matches!(object, Object::Code | Object::Database)
        || HISTORY.borrow().objects.contains(&object)
    {
        IS_OUTDATED.set(true);
    }
}

/// For a plan that may keep something of a change that can be rolled back unheard.
pub fn note_doubtful_plan() {
    IS_OUTDATED.set(true);
}

/// For a command that may drop a domain's check. PostgreSQL does not tell its own session when that
/// is rolled back, and PL/pgSQL keeps casts that no hook sees being made.
pub fn distrust_transaction() {
    IS_TRANSACTION_DISTRUSTED.set(true);
}

#[inline]
pub fn after_transaction() {
    if IS_TRANSACTION_DISTRUSTED.replace(false) {
        IS_OUTDATED.set(true);
    }
}

/// Whether [`drop_outdated_plans`] has work to do that a client's saved plan did not wait for.
pub fn is_outdated() -> bool {
    IS_OUTDATED.get() || IS_TRANSACTION_DISTRUSTED.get()
}

/// Drops this backend's saved plans if one may keep something that has since been changed, which
/// PostgreSQL does not always notice. In one old session that is a known flaw; stored, it would
/// reach every other. The backend has read all messages up to `epoch` of the catalog epoch.
pub fn drop_outdated_plans(epoch: u64) {
    static CHECKED_AT: Local<Cell<u64>> = Local::new(Cell::new(0));
    if !Transaction::has_id() {
        after_transaction();
    }
    let is_unchanged =
        |object| versions::slot(versions::id_of(object)).is_delivered_by(CHECKED_AT.get());
    let mut history = HISTORY.borrow_mut();
    let always = [
        Object::Cluster,
        Object::Database,
        Object::Code,
        Object::Roles,
    ];
    let is_current = always.into_iter().all(is_unchanged)
        && (epoch == CHECKED_AT.get() || history.objects.iter().copied().all(is_unchanged));
    CHECKED_AT.set(epoch);
    if IS_OUTDATED.replace(false) || !is_current {
        history.records.clear();
        history.objects.clear();
        history.overflow = None;
        drop(history);
        invalidation::forget_plans();
        PLANS_DROPPED_AT.set(CHANGES.get());
    }
}
