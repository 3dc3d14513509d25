//! A compiled PL/pgSQL function, and what each of its statements does besides running its SQL.

use std::mem::ManuallyDrop;

use pgrx::pg_sys::{
    self, PLpgSQL_datum_type::*, PLpgSQL_expr, PLpgSQL_function, PLpgSQL_stmt_type::*,
};

use crate::pg::{Oid, catalog, compat, list, value};

/// While a copy of it lives, PL/pgSQL does not free the function, even if it is replaced.
#[derive(PartialEq)]
pub struct Compiled(*mut PLpgSQL_function);

#[derive(Clone, Copy)]
pub struct Statement(*mut pg_sys::PLpgSQL_stmt);

pub enum Step<'a> {
    /// It may have run the expression or query with this text.
    Runs(&'a [u8]),
    /// It assigns a value of one type, if that is known, to a variable or result of another.
    Converts(Option<Oid>, Oid),
    Prints(Oid),
    /// It runs a query with variables. A custom plan folds those, and may fail where a generic one does not.
    ChoosesPlan,
    /// It has an `EXCEPTION` clause.
    Catches,
    /// It sends a message to the client or to the log.
    Reports,
    /// It does something that is more than computing a value.
    Uses(&'static str),
}

pub struct Variable<'a> {
    pub name: &'a [u8],
    pub data_type: Oid,
    /// The name that the type had when the body declared the variable. `None` if it did not.
    pub declared_as: Option<&'a [u8]>,
}

impl Statement {
    /// # Safety
    /// The result is used only with its function.
    pub(in crate::pg) unsafe fn new(statement: *mut pg_sys::PLpgSQL_stmt) -> Statement {
        Statement(statement)
    }

    /// Tells it from the others of its function, which are numbered from 1.
    #[inline]
    pub fn number(self) -> usize {
        // SAFETY: `new`'s promise.
        unsafe { (*self.0).stmtid as usize }
    }
}

impl Clone for Compiled {
    fn clone(&self) -> Self {
        // SAFETY: the function is alive, and `drop` takes the count back.
        unsafe { *compat::plpgsql_use_count(self.0) += 1 };
        Compiled(self.0)
    }
}

impl Drop for Compiled {
    fn drop(&mut self) {
        // SAFETY: `clone` counted this copy.
        unsafe { *compat::plpgsql_use_count(self.0) -= 1 };
    }
}

impl Compiled {
    /// # Safety
    /// The function runs for as long as the result lives.
    pub(in crate::pg) unsafe fn running(function: *mut PLpgSQL_function) -> ManuallyDrop<Compiled> {
        ManuallyDrop::new(Compiled(function))
    }

    pub(super) fn get(&self) -> &PLpgSQL_function {
        // SAFETY: it is running or counted.
        unsafe { &*self.0 }
    }

    /// `None` for a `DO` block, which must not be cloned: it is freed whatever its count.
    pub fn oid(&self) -> Option<Oid> {
        Some(self.get().fn_oid.to_u32()).filter(|&oid| oid != 0)
    }

    /// The value of `plpgsql.variable_conflict` that it goes by.
    pub fn variable_conflict(&self) -> &'static [u8] {
        match self.get().resolve_option {
            pg_sys::PLpgSQL_resolve_option::PLPGSQL_RESOLVE_VARIABLE => b"use_variable",
            pg_sys::PLpgSQL_resolve_option::PLPGSQL_RESOLVE_COLUMN => b"use_column",
            _ => b"error",
        }
    }

    pub fn result_type(&self) -> Oid {
        self.get().fn_rettype.to_u32()
    }

    pub fn variables(&self) -> Vec<Variable<'_>> {
        let variable = |number| {
            // SAFETY: each cast is to the struct that `dtype` names, and both begin as a variable.
            unsafe {
                let datum = self.datum(number)?;
                let data_type = match (*datum).dtype {
                    PLPGSQL_DTYPE_VAR => (*datum.cast::<pg_sys::PLpgSQL_var>()).datatype.as_ref(),
                    PLPGSQL_DTYPE_REC => (*datum.cast::<pg_sys::PLpgSQL_rec>()).datatype.as_ref(),
                    _ => None,
                }?;
                let name = value::c_bytes((*datum.cast::<pg_sys::PLpgSQL_variable>()).refname);
                // The arguments come before FOUND. The variable of a CASE takes its value's type.
                let is_declared =
                    number > self.get().found_varno && !name.starts_with(b"__Case__Variable_");
                Some(Variable {
                    name,
                    data_type: data_type.typoid.to_u32(),
                    declared_as: is_declared.then(|| value::c_bytes(data_type.typname)),
                })
            }
        };
        (0..self.get().ndatums).filter_map(variable).collect()
    }

    pub(super) fn datum(&self, number: i32) -> Option<*mut pg_sys::PLpgSQL_datum> {
        let function = self.get();
        // SAFETY: the array has that many.
        (0..function.ndatums)
            .contains(&number)
            .then(|| unsafe { *function.datums.add(number as usize) })
    }

    /// The type of a variable, or those of a list of variables. A field of a record has none that
    /// is known before the run.
    fn types_of(&self, number: i32) -> Vec<Oid> {
        let Some(datum) = self.datum(number) else {
            return Vec::new();
        };
        // SAFETY: each cast is to the struct that `dtype` names.
        unsafe {
            match (*datum).dtype {
                PLPGSQL_DTYPE_VAR | PLPGSQL_DTYPE_PROMISE => {
                    let declared = (*datum.cast::<pg_sys::PLpgSQL_var>()).datatype;
                    vec![(*declared).typoid.to_u32()]
                }
                PLPGSQL_DTYPE_REC => vec![(*datum.cast::<pg_sys::PLpgSQL_rec>()).rectypeid.into()],
                PLPGSQL_DTYPE_ROW => {
                    let row = &*datum.cast::<pg_sys::PLpgSQL_row>();
                    (0..row.nfields as usize)
                        .flat_map(|field| self.types_of(*row.varnos.add(field)))
                        .collect()
                }
                _ => {
                    let field = &*datum.cast::<pg_sys::PLpgSQL_recfield>();
                    let record = self.types_of(field.recparentno)[0];
                    vec![catalog::field_type(record, field.fieldname).unwrap_or(catalog::ANY)]
                }
            }
        }
    }

    /// Shows `see` the steps of one of its statements, but not of the statements inside that.
    pub fn steps(&self, statement: Statement, see: &mut dyn FnMut(Step<'_>)) {
        // SAFETY: the statement is this function's, and is alive with it.
        unsafe { Steps(self, see, statement).statement(statement.0) }
    }
}

const BOOLEAN: Oid = pg_sys::BOOLOID.to_u32();
const INTEGER: Oid = pg_sys::INT4OID.to_u32();
const BIGINT: Oid = pg_sys::INT8OID.to_u32();
const TEXT: Oid = pg_sys::TEXTOID.to_u32();
const RECORD: Oid = pg_sys::RECORDOID.to_u32();

struct Steps<'a>(&'a Compiled, &'a mut dyn FnMut(Step<'_>), Statement);

impl Steps<'_> {
    /// Returns the types of its columns: none if it has never run.
    ///
    /// # Safety
    /// For this and the methods below: the pointers are null or parts of the function.
    unsafe fn run(&mut self, expression: *mut PLpgSQL_expr) -> Vec<Oid> {
        // SAFETY: a prepared expression has plan sources, which describe their results.
        unsafe {
            let Some(expression) = expression.as_ref().filter(|one| !one.plan.is_null()) else {
                return Vec::new();
            };
            self.1(Step::Runs(value::c_bytes(expression.query)));
            // These run a query through the executor, however simple it looks.
            let is_query = matches!(
                (*self.2.0).cmd_type,
                PLPGSQL_STMT_FORS
                    | PLPGSQL_STMT_EXECSQL
                    | PLPGSQL_STMT_PERFORM
                    | PLPGSQL_STMT_RETURN_QUERY
            );
            if (is_query || expression.expr_simple_expr.is_null()) && !expression.paramnos.is_null()
            {
                self.1(Step::ChoosesPlan);
            }
            let next = |&after: &i32| {
                Some(pg_sys::bms_next_member(expression.paramnos, after)).filter(|&it| it >= 0)
            };
            if std::iter::successors(next(&-1), next)
                .any(|number| self.0.may_be_unassigned(number, self.2.0))
            {
                self.1(Step::Uses("a record that may not be assigned yet"));
            }
            let sources = pg_sys::SPI_plan_get_plan_sources(expression.plan);
            let last = list::items::<pg_sys::CachedPlanSource>(sources).last();
            // A rule may have left nothing of it for the planner or the executor to show.
            if last.is_some_and(|source| (*source).commandTag != pg_sys::CommandTag::CMDTAG_SELECT)
            {
                self.1(Step::Uses("a statement other than SELECT"));
            }
            let description = last.map(|source| (*source).resultDesc);
            description
                .filter(|description| !description.is_null())
                .map_or(Vec::new(), |description| compat::column_types(description))
        }
    }

    fn convert(&mut self, from: impl IntoIterator<Item = Option<Oid>>, to: &[Oid]) {
        for (from, &to) in from.into_iter().zip(to) {
            if from != Some(to) {
                self.1(Step::Converts(from, to));
            }
        }
    }

    unsafe fn run_as(&mut self, expression: *mut PLpgSQL_expr, to: &[Oid]) {
        // SAFETY: the caller's promise.
        let from = unsafe { self.run(expression) };
        self.convert(from.into_iter().map(Some), to);
    }

    unsafe fn print(&mut self, expression: *mut PLpgSQL_expr) {
        // SAFETY: the caller's promise.
        for data_type in unsafe { self.run(expression) } {
            self.1(Step::Prints(data_type));
        }
    }

    /// The types that the columns of a row are converted to as it goes into `target`.
    unsafe fn fields(&self, target: *mut pg_sys::PLpgSQL_variable) -> Vec<Oid> {
        // SAFETY: the caller's promise.
        let Some(target) = (unsafe { target.as_ref() }) else {
            return Vec::new();
        };
        match self.0.types_of(target.dno)[..] {
            [record] if target.dtype == PLPGSQL_DTYPE_REC => catalog::field_types(record),
            ref types => types.to_vec(),
        }
    }

    /// The statement that it builds is seen when it is planned.
    unsafe fn dynamic(&mut self, text: *mut PLpgSQL_expr, using: *mut pg_sys::List, to: &[Oid]) {
        // SAFETY: the caller's promise; the list is of expressions.
        unsafe {
            self.print(text);
            list::items(using).for_each(|value| _ = self.run(value));
        }
        self.convert(std::iter::repeat(None), to);
    }

    unsafe fn give_back(&mut self, expression: *mut PLpgSQL_expr, variable: i32) {
        let (function, result) = (self.0.get(), self.0.get().fn_rettype.to_u32());
        // SAFETY: the caller's promise.
        let mut from = unsafe { self.run(expression) };
        from.extend(self.0.types_of(variable));
        // A row must have the columns of the result already.
        let is_row = from.len() != 1 || from == [RECORD] || result == RECORD;
        if !(function.fn_retistuple && is_row) && result != pg_sys::VOIDOID.to_u32() {
            self.convert(from.into_iter().map(Some), &[result]);
        }
    }

    unsafe fn statement(&mut self, statement: *mut pg_sys::PLpgSQL_stmt) {
        macro_rules! it {
            ($kind:ident) => {
                &*statement.cast::<pg_sys::$kind>()
            };
        }
        // SAFETY: each cast is to the struct that `cmd_type` names, and each list holds what
        // plpgsql.h says.
        unsafe {
            match (*statement).cmd_type {
                PLPGSQL_STMT_LOOP => {}
                PLPGSQL_STMT_BLOCK => {
                    let block = it!(PLpgSQL_stmt_block);
                    if !block.exceptions.is_null() {
                        self.1(Step::Catches);
                    }
                    for index in 0..block.n_initvars as usize {
                        let number = *block.initvarnos.add(index);
                        if let Some(datum) = self.0.datum(number) {
                            let variable = &*datum.cast::<pg_sys::PLpgSQL_variable>();
                            self.run_as(variable.default_val, &self.0.types_of(number));
                        }
                    }
                }
                PLPGSQL_STMT_ASSIGN => {
                    let assign = it!(PLpgSQL_stmt_assign);
                    // The parser has cast the value to a field's type, unless both are rows.
                    match (
                        &self.run(assign.expr)[..],
                        &self.0.types_of(assign.varno)[..],
                    ) {
                        (&[from], [catalog::ANY]) if !catalog::is_row_type(from) => {}
                        (from, to) => self.convert(from.iter().copied().map(Some), to),
                    }
                }
                PLPGSQL_STMT_IF => {
                    let choice = it!(PLpgSQL_stmt_if);
                    self.run_as(choice.cond, &[BOOLEAN]);
                    list::items::<pg_sys::PLpgSQL_if_elsif>(choice.elsif_list)
                        .for_each(|branch| self.run_as((*branch).cond, &[BOOLEAN]));
                }
                PLPGSQL_STMT_CASE => {
                    let choice = it!(PLpgSQL_stmt_case);
                    self.run(choice.t_expr);
                    list::items::<pg_sys::PLpgSQL_case_when>(choice.case_when_list)
                        .for_each(|branch| self.run_as((*branch).expr, &[BOOLEAN]));
                }
                PLPGSQL_STMT_WHILE => self.run_as(it!(PLpgSQL_stmt_while).cond, &[BOOLEAN]),
                PLPGSQL_STMT_EXIT => self.run_as(it!(PLpgSQL_stmt_exit).cond, &[BOOLEAN]),
                PLPGSQL_STMT_FORI => {
                    let each = it!(PLpgSQL_stmt_fori);
                    for bound in [each.lower, each.upper, each.step] {
                        self.run_as(bound, &[INTEGER]);
                    }
                }
                PLPGSQL_STMT_FORS => {
                    let each = it!(PLpgSQL_stmt_fors);
                    self.run_as(each.query, &self.fields(each.var));
                }
                PLPGSQL_STMT_DYNFORS => {
                    let each = it!(PLpgSQL_stmt_dynfors);
                    self.dynamic(each.query, each.params, &self.fields(each.var));
                }
                PLPGSQL_STMT_FOREACH_A => {
                    let each = it!(PLpgSQL_stmt_foreach_a);
                    let to = self.0.types_of(each.varno);
                    for array in self.run(each.expr) {
                        let element = pg_sys::get_base_element_type(array.into()).to_u32();
                        let from = if each.slice > 0 { array } else { element };
                        match to.len() {
                            1 if from != 0 => self.convert([Some(from)], &to),
                            _ => self.convert(std::iter::repeat(None), &to),
                        }
                    }
                }
                PLPGSQL_STMT_RETURN => {
                    let back = it!(PLpgSQL_stmt_return);
                    self.give_back(back.expr, back.retvarno);
                }
                PLPGSQL_STMT_RETURN_NEXT => {
                    let back = it!(PLpgSQL_stmt_return_next);
                    self.give_back(back.expr, back.retvarno);
                }
                PLPGSQL_STMT_RETURN_QUERY => {
                    let back = it!(PLpgSQL_stmt_return_query);
                    self.run(back.query);
                    self.dynamic(back.dynquery, back.params, &[]);
                }
                PLPGSQL_STMT_RAISE => {
                    let raise = it!(PLpgSQL_stmt_raise);
                    list::items(raise.params).for_each(|value| self.print(value));
                    list::items::<pg_sys::PLpgSQL_raise_option>(raise.options)
                        .for_each(|option| self.print((*option).expr));
                    if raise.elog_level < pg_sys::PGERROR as i32
                        && pg_sys::message_level_is_interesting(raise.elog_level)
                    {
                        self.1(Step::Reports);
                    }
                }
                PLPGSQL_STMT_ASSERT => {
                    let assertion = it!(PLpgSQL_stmt_assert);
                    self.run_as(assertion.cond, &[BOOLEAN]);
                    self.print(assertion.message);
                }
                PLPGSQL_STMT_PERFORM => _ = self.run(it!(PLpgSQL_stmt_perform).expr),
                PLPGSQL_STMT_EXECSQL => {
                    let query = it!(PLpgSQL_stmt_execsql);
                    self.run_as(query.sqlstmt, &self.fields(query.target));
                }
                PLPGSQL_STMT_DYNEXECUTE => {
                    let query = it!(PLpgSQL_stmt_dynexecute);
                    self.dynamic(query.query, query.params, &self.fields(query.target));
                }
                PLPGSQL_STMT_GETDIAG => {
                    use pg_sys::PLpgSQL_getdiag_kind::*;
                    let items = it!(PLpgSQL_stmt_getdiag).diag_items;
                    for item in list::items::<pg_sys::PLpgSQL_diag_item>(items) {
                        let from = match (*item).kind {
                            PLPGSQL_GETDIAG_ROW_COUNT => BIGINT,
                            PLPGSQL_GETDIAG_RETURNED_SQLSTATE | PLPGSQL_GETDIAG_MESSAGE_TEXT => {
                                TEXT
                            }
                            _ => return self.1(Step::Uses("GET DIAGNOSTICS")),
                        };
                        self.convert([Some(from)], &self.0.types_of((*item).target));
                    }
                }
                PLPGSQL_STMT_OPEN | PLPGSQL_STMT_FETCH | PLPGSQL_STMT_CLOSE | PLPGSQL_STMT_FORC => {
                    self.1(Step::Uses("a cursor"))
                }
                _ => self.1(Step::Uses("CALL, COMMIT or ROLLBACK")),
            }
        }
    }
}
