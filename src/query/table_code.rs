//! Users' functions in the definitions of tables: in indexes, statistics objects, partition keys
//! and constraints. The planner inlines or calls them although the query does not name them.

use std::cell::RefCell;

use rustc_hash::{FxBuildHasher, FxHashMap};

use super::compiled::require_allowed;
use super::facts::Generation;
use super::walker::{self, Item, Stop};
use crate::pg::catalog::{self, Kind};
use crate::pg::plan::locks::PlannedTable;
use crate::pg::plan::{Plan, nodes};
use crate::pg::{Expression, Local, Oid};
use crate::reason::{Cause, Reason};

#[derive(Clone, Copy)]
struct Code {
    in_constraints: bool,
    elsewhere: bool,
    /// Pruning and index scans call these without a tree.
    in_operator_classes: bool,
}

static KNOWN: Local<RefCell<FxHashMap<Oid, Code>>> =
    Local::new(RefCell::new(FxHashMap::with_hasher(FxBuildHasher)));
static KNOWN_IN: Local<Generation> = Local::new(Generation::new());

/// Whether the planner may have met such code in these `tables` as it made `plan`. An error if that
/// code may decide which rows the plan reads.
pub fn was_planned(tables: &[PlannedTable], plan: Plan) -> Result<bool, Reason> {
    let (mut has_code, mut scanned) = (false, None);
    for table in tables {
        let code = of(table.oid);
        if code.in_operator_classes {
            let table = catalog::relation_name(table.oid);
            return Err(Cause::TypeFunction.of(format!("an operator class of {table}")));
        }
        let may_be_excluded = code.in_constraints && table.uses_constraints;
        has_code |= code.elsewhere || may_be_excluded;
        if may_be_excluded {
            let scanned = scanned.get_or_insert_with(|| nodes::scanned_tables(plan));
            let is_scanned = |oid: &Oid| scanned.binary_search(oid).is_ok();
            let is_read = match catalog::relation(table.oid).map(|it| it.kind) {
                Some(Kind::Partitioned) => {
                    catalog::with_descendants(table.oid).iter().any(is_scanned)
                }
                _ => is_scanned(&table.oid),
            };
            if !is_read {
                return Err(Cause::Excluded.of_relation(table.oid));
            }
        }
    }
    Ok(has_code)
}

fn of(table: Oid) -> Code {
    if KNOWN_IN.has_ended() {
        KNOWN.borrow_mut().clear();
    }
    let known = KNOWN.borrow().get(&table).copied();
    known.unwrap_or_else(|| {
        let code = Code {
            in_constraints: catalog::check_constraints(table).into_iter().any(has_code),
            elsewhere: catalog::derived_expressions(table)
                .into_iter()
                .any(has_code),
            in_operator_classes: (catalog::support_functions_of_table(table).into_iter()).any(
                |oid| {
                    catalog::function(oid)
                        .is_none_or(|it| !it.is_compiled || require_allowed(oid, &it).is_err())
                },
            ),
        };
        KNOWN.borrow_mut().insert(table, code);
        code
    })
}

/// Whether simplifying it may read a body, or check a privilege that some role lacks.
fn has_code(expression: Expression) -> bool {
    let is_plain = |oid| catalog::function(oid).is_some_and(|it| it.is_public && it.is_compiled);
    let walked = walker::for_each(expression, |item| match item {
        Item::Function { oid, .. } if !is_plain(oid) => Err(Stop),
        Item::Ineligible(_) => Err(Stop),
        _ => Ok(()),
    });
    walked.is_err()
}
