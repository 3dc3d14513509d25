//! The SQL/JSON nodes, which 16 and 17 brought: their fields, and what they tell the visitor.

use pgrx::pg_sys;

use super::fields::*;
use super::walk::Walk;
use super::{Flow, Item};

nodes! {
    fn json_node else unknown_node;

    JsonFormat [T_JsonFormat] {
        key { format_type, encoding }
        skip { type_, location }
    }
    JsonReturning [T_JsonReturning] {
        key { format as Child, typid as Type, typmod as Typmod }
        skip { type_ }
    }
    JsonValueExpr [T_JsonValueExpr] {
        key { raw_expr, formatted_expr, format as Child }
        skip { type_ }
    }
    JsonConstructorExpr [T_JsonConstructorExpr] by json_constructor {
        key { type_, args, func, coercion, returning as Child, absent_on_null, unique }
        skip { xpr, location }
    }
    JsonIsPredicate [T_JsonIsPredicate] {
        key { expr, format as Child, item_type, unique_keys }
        skip { type_, location }
    }
    #[cfg(any(feature = "pg17", feature = "pg18"))]
    JsonBehavior [T_JsonBehavior] {
        key { btype, expr, coerce }
        skip { type_, location }
    }
    #[cfg(any(feature = "pg17", feature = "pg18"))]
    JsonExpr [T_JsonExpr] by json_query {
        key {
            op, formatted_expr, format as Child, path_spec, returning as Child, passing_names,
            passing_values, on_empty as Child, on_error as Child, use_io_coercion,
            use_json_coercion, wrapper, omit_quotes, collation as Id,
        }
        // For error messages.
        skip { xpr, location, column_name }
    }
    #[cfg(any(feature = "pg17", feature = "pg18"))]
    JsonTablePath [T_JsonTablePath] {
        key { value as Child }
        // For printing as SQL.
        skip { type_, name }
    }
    #[cfg(any(feature = "pg17", feature = "pg18"))]
    JsonTablePathScan [T_JsonTablePathScan] {
        key { path as Child, errorOnError, child as Child, colMin, colMax }
        // It holds the tag.
        skip { plan }
    }
    #[cfg(any(feature = "pg17", feature = "pg18"))]
    JsonTableSiblingJoin [T_JsonTableSiblingJoin] {
        key { lplan as Child, rplan as Child }
        skip { plan }
    }
}

impl Walk<'_> {
    unsafe fn json_constructor(&mut self, constructor: &pg_sys::JsonConstructorExpr) -> Flow {
        self.visit(Item::Prints(pg_sys::RECORDOID.to_u32()))?;
        // SAFETY: it is a part of the tree.
        unsafe { constructor.fields(self) }
    }
}

#[cfg(any(feature = "pg17", feature = "pg18"))]
impl Walk<'_> {
    unsafe fn json_query(&mut self, query: &pg_sys::JsonExpr) -> Flow {
        // SAFETY: it is a part of the tree, and analysis gives each a result type.
        unsafe {
            self.require_immutable_path(query)?;
            // That test can take one variable for another whose name begins alike, and so miss
            // that a time is given today's zone offset.
            let mut types =
                crate::pg::list::items(query.passing_values).map(|it| pg_sys::exprType(it));
            if types.any(|it| it == pg_sys::TIMEOID || it == pg_sys::TIMETZOID) {
                self.visit(Item::Session(crate::pg::session::SessionValue::Date))?;
            }
            self.visit(Item::Prints(pg_sys::RECORDOID.to_u32()))?;
            self.visit(Item::Parses((*query.returning).typid.to_u32()))?;
            query.fields(self)
        }
    }

    /// A path with a time zone in it may read today's date.
    unsafe fn require_immutable_path(&mut self, query: &pg_sys::JsonExpr) -> Flow {
        // SAFETY: the caller passes an analysed node, which this only reads.
        if unsafe { pg_sys::contain_mutable_functions(std::ptr::from_ref(query).cast_mut().cast()) }
        {
            self.refuse(crate::reason::Cause::Unreviewed)?;
        }
        Ok(())
    }

    /// Asks the same of JSON_TABLE's NESTED paths, which no expression holds.
    ///
    /// # Safety
    /// `plan` is null or a part of the plan of the JSON_TABLE that reads `document`, walked already.
    pub(super) unsafe fn nested_paths(
        &mut self,
        plan: *mut pg_sys::JsonTablePlan,
        document: *mut pg_sys::JsonExpr,
    ) -> Flow {
        // SAFETY: the caller's promise; each cast is to the type that the tag names.
        unsafe {
            match plan.as_ref().map(|plan| plan.type_) {
                Some(pg_sys::NodeTag::T_JsonTablePathScan) => {
                    let scan = &*plan.cast::<pg_sys::JsonTablePathScan>();
                    self.require_immutable_path(&pg_sys::JsonExpr {
                        path_spec: (*scan.path).value.cast(),
                        ..*document
                    })?;
                    self.nested_paths(scan.child, document)
                }
                Some(pg_sys::NodeTag::T_JsonTableSiblingJoin) => {
                    let join = &*plan.cast::<pg_sys::JsonTableSiblingJoin>();
                    self.nested_paths(join.lplan, document)?;
                    self.nested_paths(join.rplan, document)
                }
                _ => Ok(()),
            }
        }
    }
}
