//! Variables of type `record`. A plan keeps the type, modifier and collation that one or its field had
//! when the statement first ran, whatever row the variable holds later.

use pgrx::pg_sys::{self, PLpgSQL_datum_type::*, PLpgSQL_stmt_type::*};

use super::Compiled;
use crate::pg::list;

type Statement = *mut pg_sys::PLpgSQL_stmt;

impl Compiled {
    /// Whether each record gets its rows from one query that is written out.
    pub fn has_fixed_records(&self) -> bool {
        let mut sources = None;
        (0..self.get().ndatums).all(|number| {
            // SAFETY: the cast is to the struct that `dtype` names.
            let record = self.datum(number).and_then(|datum| unsafe {
                ((*datum).dtype == PLPGSQL_DTYPE_REC).then(|| &*datum.cast::<pg_sys::PLpgSQL_rec>())
            });
            let Some(record) = record.filter(|it| it.rectypeid == pg_sys::RECORDOID) else {
                return true;
            };
            let sources = sources.get_or_insert_with(|| self.sources()).iter();
            let own: Vec<_> = sources
                .filter(|(variable, _)| *variable == number)
                .collect();
            // The arguments come before FOUND.
            number > self.get().found_varno
                && record.default_val.is_null()
                && matches!(own[..], [] | [(_, true)])
        })
    }

    /// Whether a statement that uses this variable, or this field, may run before the variable has a
    /// row. Its first plan then fails, and a saved one need not.
    pub(super) fn may_be_unassigned(&self, number: i32, at: Statement) -> bool {
        // SAFETY: each cast is to the struct that `dtype` names.
        let record = self.datum(number).and_then(|datum| unsafe {
            match (*datum).dtype {
                PLPGSQL_DTYPE_RECFIELD => {
                    self.datum((*datum.cast::<pg_sys::PLpgSQL_recfield>()).recparentno)
                }
                PLPGSQL_DTYPE_REC => Some(datum),
                _ => None,
            }
            .map(|record| &*record.cast::<pg_sys::PLpgSQL_rec>())
        });
        record.is_some_and(|record| {
            record.rectypeid == pg_sys::RECORDOID
                && is_set_before(&[self.get().action.cast()], record.dno, at, false) != Some(true)
        })
    }

    /// The variable that each statement sets, and whether it does so from a query that is written out.
    fn sources(&self) -> Vec<(i32, bool)> {
        let (mut sources, mut pending) = (Vec::new(), vec![self.get().action.cast()]);
        while let Some(statement) = pending.pop() {
            // SAFETY: a statement of this function.
            let (bodies, source) = unsafe { parts_of(statement) };
            pending.extend(bodies.into_iter().flatten());
            sources.extend(source);
        }
        sources
    }
}

type Body = Vec<Statement>;

/// Whether every way to `wanted` sets the variable. `None` if it is not in `body`, before which the
/// variable `is_set` or not.
fn is_set_before(
    body: &[Statement],
    variable: i32,
    wanted: Statement,
    mut is_set: bool,
) -> Option<bool> {
    body.iter().find_map(|&statement| {
        if statement == wanted {
            return Some(is_set);
        }
        // SAFETY: a statement of a compiled function. PL/pgSQL has recursed as deep.
        let (bodies, source) = unsafe { parts_of(statement) };
        is_set |= source.is_some_and(|(number, _)| number == variable);
        (bodies.iter()).find_map(|body| is_set_before(body, variable, wanted, is_set))
    })
}

/// The lists of statements inside a statement, and the variable that it sets.
///
/// # Safety
/// `statement` belongs to a compiled function.
unsafe fn parts_of(statement: Statement) -> (Vec<Body>, Option<(i32, bool)>) {
    macro_rules! it {
        ($kind:ident) => {
            &*statement.cast::<pg_sys::$kind>()
        };
    }
    let (mut bodies, mut source) = (Vec::new(), None);
    // SAFETY: each cast is to the struct that `cmd_type` names, and each list holds what plpgsql.h says.
    unsafe {
        let mut inside = |body| bodies.push(list::items(body).collect());
        let number = |it: *mut pg_sys::PLpgSQL_variable| it.as_ref().map_or(-1, |v| v.dno);
        match (*statement).cmd_type {
            PLPGSQL_STMT_BLOCK => {
                let block = it!(PLpgSQL_stmt_block);
                inside(block.body);
                (block.exceptions.as_ref().into_iter())
                    .flat_map(|all| list::items::<pg_sys::PLpgSQL_exception>(all.exc_list))
                    .for_each(|handler| inside((*handler).action));
            }
            PLPGSQL_STMT_IF => {
                let choice = it!(PLpgSQL_stmt_if);
                inside(choice.then_body);
                inside(choice.else_body);
                list::items::<pg_sys::PLpgSQL_if_elsif>(choice.elsif_list)
                    .for_each(|branch| inside((*branch).stmts));
            }
            PLPGSQL_STMT_CASE => {
                let choice = it!(PLpgSQL_stmt_case);
                inside(choice.else_stmts);
                list::items::<pg_sys::PLpgSQL_case_when>(choice.case_when_list)
                    .for_each(|branch| inside((*branch).stmts));
            }
            PLPGSQL_STMT_LOOP => inside(it!(PLpgSQL_stmt_loop).body),
            PLPGSQL_STMT_WHILE => inside(it!(PLpgSQL_stmt_while).body),
            PLPGSQL_STMT_FORI => inside(it!(PLpgSQL_stmt_fori).body),
            kind @ (PLPGSQL_STMT_FORS | PLPGSQL_STMT_FORC | PLPGSQL_STMT_DYNFORS) => {
                let each = it!(PLpgSQL_stmt_forq);
                inside(each.body);
                source = Some((number(each.var), kind == PLPGSQL_STMT_FORS));
            }
            PLPGSQL_STMT_FOREACH_A => {
                let each = it!(PLpgSQL_stmt_foreach_a);
                inside(each.body);
                source = Some((each.varno, false));
            }
            PLPGSQL_STMT_ASSIGN => source = Some((it!(PLpgSQL_stmt_assign).varno, false)),
            PLPGSQL_STMT_EXECSQL => source = Some((number(it!(PLpgSQL_stmt_execsql).target), true)),
            PLPGSQL_STMT_DYNEXECUTE => {
                source = Some((number(it!(PLpgSQL_stmt_dynexecute).target), false))
            }
            PLPGSQL_STMT_FETCH => source = Some((number(it!(PLpgSQL_stmt_fetch).target), false)),
            _ => {}
        }
    }
    (bodies, source)
}
