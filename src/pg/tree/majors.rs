//! What 18 added for the walk to know.

use pgrx::pg_sys::{List, RangeTblEntry};

#[cfg(feature = "pg18")]
use pgrx::pg_sys;

#[cfg(not(feature = "pg18"))]
pub fn virtual_columns(_: &RangeTblEntry) -> Option<*mut List> {
    None
}

/// The expressions of a table's virtual generated columns, which the planner puts in their place.
#[cfg(feature = "pg18")]
pub fn virtual_columns(entry: &RangeTblEntry) -> Option<*mut List> {
    use crate::pg::{compat::column, list};
    if entry.rtekind != pg_sys::RTEKind::RTE_RELATION {
        return None;
    }
    let mut expressions = std::ptr::null_mut();
    // SAFETY: the relation is pinned while it is read, and each number is one of its columns.
    unsafe {
        let relation = pg_sys::RelationIdGetRelation(entry.relid).as_mut()?;
        if (*relation.rd_att)
            .constr
            .as_ref()
            .is_some_and(|constraints| constraints.has_generated_virtual)
        {
            for number in 1..=(*relation.rd_att).natts {
                if (*column(relation.rd_att, number as usize - 1)).attgenerated as u8
                    == pg_sys::ATTRIBUTE_GENERATED_VIRTUAL
                {
                    list::push(
                        &mut expressions,
                        pg_sys::build_generation_expression(relation, number),
                    );
                }
            }
        }
        pg_sys::RelationClose(relation);
    }
    (!expressions.is_null()).then_some(expressions)
}
