//! Variables of type `record`. A plan keeps the type, modifier and collation that one or its field had
//! when the statement first ran, whatever row the variable holds later.

use pgrx::pg_sys::{self, PLpgSQL_datum_type::*, PLpgSQL_stmt_type::*};

use super::Compiled;
use crate::pg::list;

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

    /// The variable that each statement sets, and whether it does so from a query that is written out.
    fn sources(&self) -> Vec<(i32, bool)> {
        let mut sources = Vec::new();
        let mut pending = vec![self.get().action.cast::<pg_sys::PLpgSQL_stmt>()];
        while let Some(statement) = pending.pop() {
            macro_rules! it {
                ($kind:ident) => {
                    &*statement.cast::<pg_sys::$kind>()
                };
            }
            // SAFETY: each cast is to the struct that `cmd_type` names, and each list holds what
            // plpgsql.h says.
            unsafe {
                let mut inside = |body| pending.extend(list::items::<pg_sys::PLpgSQL_stmt>(body));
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
                        sources.push((number(each.var), kind == PLPGSQL_STMT_FORS));
                    }
                    PLPGSQL_STMT_FOREACH_A => {
                        let each = it!(PLpgSQL_stmt_foreach_a);
                        inside(each.body);
                        sources.push((each.varno, false));
                    }
                    PLPGSQL_STMT_ASSIGN => sources.push((it!(PLpgSQL_stmt_assign).varno, false)),
                    PLPGSQL_STMT_EXECSQL => {
                        sources.push((number(it!(PLpgSQL_stmt_execsql).target), true))
                    }
                    PLPGSQL_STMT_DYNEXECUTE => {
                        sources.push((number(it!(PLpgSQL_stmt_dynexecute).target), false))
                    }
                    PLPGSQL_STMT_FETCH => {
                        sources.push((number(it!(PLpgSQL_stmt_fetch).target), false))
                    }
                    _ => {}
                }
            }
        }
        sources
    }
}
