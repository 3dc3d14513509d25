//! One execution of a client's statement.

use crate::pg::executor::Executor;
use crate::pg::executor::portal::Portal;
use crate::pg::plan::WrapperPlan;
use crate::query::{GateData, Key, PlanData, Statement};
use crate::reason::Reason;

#[derive(Clone, Copy)]
pub struct Execution {
    pub executor: Executor,
    pub portal: Portal,
    pub wrapper: WrapperPlan,
    pub gate: GateData,
}

impl Execution {
    /// The statement, or why it cannot be cached.
    #[inline]
    pub fn statement(&self) -> Result<Statement<'_>, Reason> {
        PlanData(self.wrapper.data()).statement()
    }

    /// Whether the settings and the role still give this key.
    pub fn has_key(&self, key: &Key) -> bool {
        self.statement()
            .is_ok_and(|statement| key.still_holds(&statement, self.executor.params()))
    }
}
