//! What single kinds of node tell the visitor, beyond the objects in their fields.
//!
//! Each method is unsafe for one reason: its argument must be a part of the tree being walked.

use std::mem::replace;
use std::ptr;

use pgrx::pg_sys::{self, Node, NodeTag, RTEKind, RangeTblEntry, ffi::pg_guard_ffi_boundary};

use super::fields::Fields;
use super::walk::Walk;
use super::{Flow, Item};
use crate::pg::catalog::Class;
use crate::pg::session::SessionValue;
use crate::pg::{Expression, Oid, bodies, compat, is_builtin, list, value};
use crate::reason::Cause;

fn as_node<T>(node: &T) -> *mut Node {
    ptr::from_ref(node).cast_mut().cast()
}

impl Walk<'_> {
    pub(super) unsafe fn unknown_node(&mut self, _: *mut Node) -> Flow {
        self.refuse(Cause::Unreviewed)
    }

    #[cfg(feature = "pg15")]
    pub(super) unsafe fn json_node(&mut self, node: *mut Node) -> Flow {
        // SAFETY: it is a part of the tree.
        unsafe { self.unknown_node(node) }
    }

    #[inline]
    pub(super) unsafe fn variable(&mut self, variable: &pg_sys::Var) -> Flow {
        if variable.varattno < 0 {
            return self.refuse(Cause::SystemColumn);
        }
        if variable.varattno == 0 && variable.vartype == pg_sys::RECORDOID {
            self.has_whole_records = true;
        }
        // SAFETY: it is a part of the tree.
        unsafe { variable.fields(self) }
    }

    pub(super) unsafe fn constant(&mut self, constant: &pg_sys::Const) -> Flow {
        use pg_sys::{BOOLOID, BPCHAROID, INT2OID, INT4OID, INT8OID, NAMEOID, NUMERICOID};
        use pg_sys::{RECORDARRAYOID, RECORDOID, TEXTOID, UNKNOWNOID, VARCHAROID};
        // SAFETY: it is a part of the tree.
        unsafe { constant.fields(self)? };
        match constant.consttype {
            _ if constant.constisnull => return Ok(()),
            // Its bytes name its type by a number that only this backend knows.
            RECORDOID | RECORDARRAYOID => return self.refuse(Cause::Record),
            BOOLOID | INT2OID | INT4OID | INT8OID | NUMERICOID | TEXTOID | VARCHAROID
            | BPCHAROID | NAMEOID | UNKNOWNOID => {}
            other => {
                self.visit(Item::Constant(other.to_u32()))?;
                let named = constant.constvalue.value() as u32;
                match other {
                    pg_sys::REGCONFIGOID => self.object(Class::SearchConfiguration, named)?,
                    pg_sys::REGDICTIONARYOID => self.object(Class::SearchDictionary, named)?,
                    _ => {}
                }
            }
        }
        // SAFETY: the node describes its own value. Padding inside it can only cost a miss.
        unsafe {
            value::with_bytes(
                constant.constvalue,
                constant.constlen,
                constant.constbyval,
                |bytes| self.put_bytes(bytes),
            )
        };
        Ok(())
    }

    pub(super) unsafe fn function(&mut self, call: &pg_sys::FuncExpr) -> Flow {
        // SAFETY: the arguments are nodes, and a text constant holds a varlena.
        unsafe {
            let node = Some(Expression::new(as_node(call)));
            let literal = list::items::<pg_sys::Const>(call.args)
                .next()
                .filter(|&first| list::is_a(first, NodeTag::T_Const))
                .map(|first| &*first)
                .filter(|first| first.consttype == pg_sys::TEXTOID && !first.constisnull);
            match literal {
                Some(text) => value::with_bytes(text.constvalue, -1, false, |text| {
                    self.call(call.funcid, Some(text), node)
                })?,
                None => self.call(call.funcid, None, node)?,
            }
            call.fields(self)
        }
    }

    pub(super) unsafe fn operation(&mut self, operation: &pg_sys::OpExpr) -> Flow {
        // SAFETY: it is a part of the tree.
        unsafe {
            let node = Expression::new(as_node(operation));
            self.operator(operation.opno, operation.opfuncid, Some(node))?;
            operation.fields(self)
        }
    }

    pub(super) unsafe fn array_operation(&mut self, operation: &pg_sys::ScalarArrayOpExpr) -> Flow {
        self.operator(operation.opno, operation.opfuncid, None)?;
        // SAFETY: it is a part of the tree.
        unsafe { operation.fields(self) }
    }

    pub(super) unsafe fn row_comparison(&mut self, comparison: &pg_sys::RowCompareExpr) -> Flow {
        // SAFETY: it is a part of the tree, with a list of operators.
        unsafe {
            for operator in list::oids(comparison.opnos).map(pg_sys::Oid::from) {
                self.operator(operator, pg_sys::InvalidOid, None)?;
                self.comparison(operator)?;
            }
            comparison.fields(self)
        }
    }

    pub(super) unsafe fn sublink(&mut self, sublink: &pg_sys::SubLink) -> Flow {
        // SAFETY: it is a part of the tree. No field holds the type of ARRAY(SELECT ...).
        unsafe {
            self.data_type(pg_sys::exprType(as_node(sublink)))?;
            sublink.fields(self)
        }
    }

    pub(super) unsafe fn cast_through_text(&mut self, cast: &pg_sys::CoerceViaIO) -> Flow {
        // SAFETY: it is a part of the tree.
        unsafe {
            self.visit(Item::Prints(pg_sys::exprType(cast.arg.cast()).to_u32()))?;
            self.visit(Item::Parses(cast.resulttype.to_u32()))?;
            cast.fields(self)
        }
    }

    pub(super) unsafe fn cast_to_domain(&mut self, cast: &pg_sys::CoerceToDomain) -> Flow {
        self.visit(Item::Domain(cast.resulttype.to_u32()))?;
        // SAFETY: it is a part of the tree.
        unsafe { cast.fields(self) }
    }

    pub(super) unsafe fn session_value(&mut self, function: &pg_sys::SQLValueFunction) -> Flow {
        use pg_sys::SQLValueFunctionOp::*;
        self.visit(Item::Session(match function.op {
            SVFOP_CURRENT_DATE => SessionValue::Date,
            SVFOP_CURRENT_ROLE | SVFOP_CURRENT_USER | SVFOP_USER => SessionValue::CurrentUser,
            SVFOP_SESSION_USER => SessionValue::SessionUser,
            SVFOP_CURRENT_CATALOG => SessionValue::Database,
            SVFOP_CURRENT_SCHEMA => SessionValue::Schema,
            SVFOP_CURRENT_TIME | SVFOP_CURRENT_TIME_N => SessionValue::Clock("current_time"),
            SVFOP_LOCALTIME | SVFOP_LOCALTIME_N => SessionValue::Clock("localtime"),
            SVFOP_LOCALTIMESTAMP | SVFOP_LOCALTIMESTAMP_N => SessionValue::Clock("localtimestamp"),
            _ => SessionValue::Clock("current_timestamp"),
        }))?;
        // SAFETY: it is a part of the tree.
        unsafe { function.fields(self) }
    }

    pub(super) unsafe fn xml(&mut self, xml: &pg_sys::XmlExpr) -> Flow {
        self.visit(Item::Prints(pg_sys::RECORDOID.to_u32()))?;
        // SAFETY: it is a part of the tree.
        unsafe {
            self.data_type(pg_sys::exprType(as_node(xml)))?;
            xml.fields(self)
        }
    }

    pub(super) unsafe fn table_function(&mut self, function: &pg_sys::TableFunc) -> Flow {
        // SAFETY: it is a part of the tree. Only JSON_TABLE has a plan, and its document is a JsonExpr.
        unsafe {
            list::oids(function.coltypes).try_for_each(|oid| self.visit(Item::Parses(oid)))?;
            function.fields(self)?;
            #[cfg(any(feature = "pg17", feature = "pg18"))]
            self.nested_paths(function.plan.cast(), function.docexpr.cast())?;
        }
        Ok(())
    }

    pub(super) unsafe fn sample(&mut self, sample: &pg_sys::TableSampleClause) -> Flow {
        if sample.repeatable.is_null() || !is_builtin(sample.tsmhandler.to_u32()) {
            return self.refuse(Cause::UnseededSample);
        }
        // SAFETY: it is a part of the tree.
        unsafe { sample.fields(self) }
    }

    /// The planner, not the parser, casts the columns of each input to the common types.
    pub(super) unsafe fn set_operation(&mut self, operation: &pg_sys::SetOperationStmt) -> Flow {
        // SAFETY: it is a part of the innermost query. An input is another set operation, or refers
        // to a subquery in that query's range table.
        unsafe {
            operation.fields(self)?;
            for input in [operation.larg, operation.rarg] {
                let types: Vec<Oid> = if list::is_a(input, NodeTag::T_RangeTblRef) {
                    let place = (*input.cast::<pg_sys::RangeTblRef>()).rtindex as usize;
                    let entry = list::cells((*self.query).rtable)[place - 1].ptr_value;
                    let subquery = (*entry.cast::<RangeTblEntry>()).subquery;
                    list::items::<pg_sys::TargetEntry>((*subquery).targetList)
                        .map(|column| pg_sys::exprType((*column).expr.cast()).to_u32())
                        .collect()
                } else {
                    list::oids((*input.cast::<pg_sys::SetOperationStmt>()).colTypes).collect()
                };
                let pairs = types.into_iter().zip(list::oids(operation.colTypes));
                for (own, common) in pairs.filter(|(own, common)| own != common) {
                    match bodies::conversion(own, common) {
                        Some(cast) => self.node(cast.as_ptr())?,
                        None => self.refuse(Cause::Unreviewed)?,
                    }
                }
            }
        }
        Ok(())
    }

    pub(super) unsafe fn query(&mut self, query: &pg_sys::Query) -> Flow {
        if query.commandType != pg_sys::CmdType::CMD_SELECT || query.hasModifyingCTE {
            return self.refuse(Cause::Writes);
        }
        if !query.rowMarks.is_null() {
            return self.refuse(Cause::RowLocks);
        }
        if !query.sortClause.is_null() {
            self.visit(Item::Ordered)?;
        }
        let outer = replace(&mut self.query, query);
        // SAFETY: it is a part of the tree, with a range table of entries.
        unsafe {
            query.fields(self)?;
            // Any reference to one of these entries lies within the query, so it has been met.
            if self.has_whole_records {
                list::items(query.rtable).try_for_each(|entry| self.whole_row(&*entry))?;
            }
        }
        self.query = outer;
        Ok(())
    }

    /// What a reference to the entry's whole row shows. A prepared statement keeps the names that
    /// it was analysed with through a rename.
    unsafe fn whole_row(&mut self, entry: &RangeTblEntry) -> Flow {
        // SAFETY: it is a part of the tree.
        unsafe {
            match entry.eref.as_ref() {
                // A table's row has a named type, which supplies the names.
                Some(names) if entry.rtekind != RTEKind::RTE_RELATION => {
                    self.list(names.colnames)?
                }
                _ => self.put(0),
            }
            self.list(entry.joinaliasvars)
        }
    }

    pub(super) unsafe fn range_entry(&mut self, entry: &RangeTblEntry) -> Flow {
        if entry.rtekind == RTEKind::RTE_NAMEDTUPLESTORE {
            return self.refuse(Cause::Unreviewed);
        }
        if compat::is_relation(entry) {
            // SAFETY: the innermost query is the one whose range table is being walked.
            unsafe { self.relations.push(entry, self.query) };
            self.visit(Item::Relation {
                oid: entry.relid.to_u32(),
                with_children: entry.inh,
            })?;
        }
        // SAFETY: it is a part of the tree.
        unsafe {
            let policies = entry.securityQuals.cast::<Node>();
            if policies.is_null() {
                entry.fields(self)?;
            } else {
                self.visit(Item::InPolicies(true))?;
                entry.fields(self)?;
                self.visit(Item::InPolicies(false))?;
            }
            // The others are references to the join's inputs, which the parser uses in their place.
            list::items(entry.joinaliasvars)
                .take(entry.joinmergedcols as usize)
                .try_for_each(|column| self.node(column))?;
            if let Some(columns) = compat::virtual_columns(entry) {
                self.list(columns)?;
            }
            if entry.security_barrier
                || (!policies.is_null()
                    && pg_guard_ffi_boundary(|| compat::raw::checkExprHasSubLink(policies)))
            {
                self.visit(Item::AccessByTables)?;
            }
        }
        Ok(())
    }
}
