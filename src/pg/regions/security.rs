//! The conditions by which row security and security-barrier views hide rows from a scan.
//!
//! A finished plan does not say which of its conditions came from a policy, so they are read
//! from the catalogs again.

use super::{Expr, Plan, Scan};
use crate::pg::subtransaction::unless_it_fails;
use crate::pg::{Oid, compat, list, relation};
use pgrx::PgRelation;
use pgrx::pg_sys::{self, NodeTag, RangeTblEntry};
use std::collections::HashMap;
use std::ptr::null_mut;

pub struct Security<'a, 'plan> {
    plan: &'a Plan<'plan>,
    /// The conditions of the statement's security-barrier views, by the table that each filters.
    barriers: HashMap<Oid, Vec<Expr<'plan>>>,
    /// By place in the range table: the parent of each child table, and the policies read so far.
    parents: HashMap<u32, u32>,
    policies: HashMap<u32, Option<Vec<Expr<'plan>>>>,
}

impl<'a, 'plan> Security<'a, 'plan> {
    /// `None` if a security-barrier view does more than filter one table.
    pub fn of(plan: &'a Plan<'plan>) -> Option<Self> {
        let (mut barriers, mut seen) = (HashMap::<_, Vec<_>>::new(), Vec::new());
        // SAFETY: the plan's own lists.
        let (entries, links) = unsafe {
            (
                list::items::<RangeTblEntry>(plan.statement.rtable).map(|entry| &*entry),
                list::items::<pg_sys::AppendRelInfo>(plan.statement.appendRelations)
                    .map(|link| &*link),
            )
        };
        for entry in entries.filter(|entry| entry.relkind as u8 == pg_sys::RELKIND_VIEW) {
            let view = entry.relid.to_u32();
            if !seen.contains(&view) && is_barrier(view) {
                let (table, conditions) = filter_of(view)?;
                barriers.entry(table).or_default().extend(conditions);
            }
            seen.push(view);
        }
        // The parent of a branch of UNION ALL is a subquery.
        let is_table = |place| {
            plan.entry(place).rtekind == pg_sys::RTEKind::RTE_RELATION
                && plan.entry(place).relkind as u8 != pg_sys::RELKIND_VIEW
        };
        let parents = links.map(|link| (link.child_relid, link.parent_relid));
        Some(Security {
            plan,
            barriers,
            parents: parents.filter(|link| is_table(link.1)).collect(),
            policies: HashMap::new(),
        })
    }

    /// A scan of the table that the query named, with only the conditions that a row must meet to
    /// be visible to `scan`. `None` if they cannot be read.
    pub fn visible_to(&mut self, scan: &Scan<'plan>) -> Option<Scan<'plan>> {
        let mut place = scan.place;
        while let Some(&parent) = self.parents.get(&place) {
            place = parent;
        }
        let table = self.plan.entry(place).relid.to_u32();
        let policies = self.policies.entry(place);
        let policies = policies.or_insert_with(|| policies_of(self.plan, place));
        let barriers = self.barriers.get(&table).into_iter().flatten();
        let all = policies.as_ref()?.iter().chain(barriers);
        let conjuncts = all.flat_map(|condition| condition.conjuncts());
        let conditions = conjuncts.filter(|condition| !condition.is_true());
        Some(Scan::filtering(table, place, conditions.collect()))
    }
}

fn is_barrier(view: Oid) -> bool {
    // SAFETY: the statement has locked the view, whose options are null or those of a view.
    unsafe {
        let view = PgRelation::open(view.into());
        let options = view.rd_options.cast::<pg_sys::ViewOptions>().as_ref();
        options.is_some_and(|options| options.security_barrier)
    }
}

/// The table that a view reads and the view's WHERE clause, if it shows each row that passes.
fn filter_of<'plan>(view: Oid) -> Option<(Oid, Option<Expr<'plan>>)> {
    // SAFETY: a view's definition is a query, and is shown as a copy in the current memory context.
    unsafe {
        let copy = relation::with_view_query(view, |query| query.as_ptr());
        let query = &*copy.cast::<pg_sys::Query>();
        let others = [
            query.groupClause,
            query.groupingSets,
            query.distinctClause,
            query.cteList,
        ];
        let limits = [query.havingQual, query.limitCount, query.limitOffset];
        if query.hasAggs
            || query.hasWindowFuncs
            || query.hasTargetSRFs
            || others.iter().any(|clause| !clause.is_null())
            || limits.iter().any(|clause| !clause.is_null())
        {
            return None;
        }
        let [from] = list::cells((*query.jointree).fromlist) else {
            return None;
        };
        let from = from.ptr_value.cast::<pg_sys::RangeTblRef>();
        let place = list::is_a(from, NodeTag::T_RangeTblRef).then(|| (*from).rtindex as usize)?;
        let entry = &*list::items::<RangeTblEntry>(query.rtable).nth(place - 1)?;
        let is_table = entry.rtekind == pg_sys::RTEKind::RTE_RELATION
            && entry.relkind as u8 != pg_sys::RELKIND_VIEW;
        let mut read = null_mut();
        pg_sys::extract_query_dependencies(copy.cast(), &mut read, &mut null_mut(), &mut false);
        let table = entry.relid.to_u32();
        let quals = (*query.jointree).quals;
        (is_table && list::oids(read).all(|other| other == table || other == view))
            .then(|| (table, (!quals.is_null()).then(|| Expr::new(quals))))
    }
}

/// The policies that the rewriter applies to the table at `place`, as it combines them.
fn policies_of<'plan>(plan: &Plan<'plan>, place: u32) -> Option<Vec<Expr<'plan>>> {
    let mut entry = *plan.entry(place);
    // SAFETY: the statement has locked the table. The entry says on whose behalf it is read.
    unsafe {
        if !(*PgRelation::open(entry.relid).rd_rel).relrowsecurity {
            return Some(Vec::new());
        }
        if !compat::is_checked(&entry) {
            return None;
        }
        let mut query = compat::select_with_permissions_of(plan.statement);
        let mut conditions = null_mut();
        unless_it_fails(|| {
            pg_sys::get_row_security_policies(
                &mut query,
                &mut entry,
                place as i32,
                &mut conditions,
                &mut null_mut(),
                &mut false,
                &mut false,
            )
        })?;
        Some(Expr::list(conditions))
    }
}
