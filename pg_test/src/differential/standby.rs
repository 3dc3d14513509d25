//! The tester with its writers on a primary and its readers on a standby.

use std::cell::RefCell;

use super::{Cluster, Step};
use crate::{Replicated, Server, Session};

/// Even sessions connect to the primary and odd ones to the standby.
pub struct WithStandby {
    /// A session on the primary, and the end of the WAL when the standby last caught up.
    clerk: RefCell<(Session, String)>,
    pair: Replicated,
    restarts: u32,
}

impl WithStandby {
    pub fn start(settings: &[(&str, &str)]) -> WithStandby {
        // One thread drives all sessions, so replay must end a reader that is in its way.
        let builder = Server::builder().set("max_standby_streaming_delay", "0");
        let pair = Replicated::start(
            settings
                .iter()
                .fold(builder, |builder, (name, value)| builder.set(name, value)),
        );
        WithStandby {
            clerk: RefCell::new((pair.primary.session(), String::new())),
            pair,
            restarts: 0,
        }
    }
}

impl Cluster for WithStandby {
    fn servers(&self) -> Vec<&Server> {
        vec![&self.pair.primary, &self.pair.standby]
    }

    fn settle(&self, session: usize) {
        const END: &str = "SELECT pg_current_wal_insert_lsn()";
        let (clerk, replayed) = &mut *self.clerk.borrow_mut();
        if session % 2 == 1 && clerk.value(END) != *replayed {
            *replayed = clerk.replicate().value(END);
        }
    }

    /// Takes turns: the standby from a new restart point, the primary, and a crash of each.
    fn restart(&mut self) {
        let (Replicated { primary, standby }, (clerk, _)) = (&mut self.pair, self.clerk.get_mut());
        match self.restarts % 4 {
            0 => {
                clerk.run("CHECKPOINT").replicate();
                standby.restart();
            }
            1 => primary.restart(),
            2 => standby.crash(),
            _ => primary.crash(),
        }
        *clerk = primary.session();
        self.restarts += 1;
        self.pair.wait_until_streaming();
    }
}

/// Moves reads to the standby, and to the primary what a standby would refuse.
pub(super) fn route(mut step: Step) -> Step {
    const READ_ONLY: [&str; 8] = [
        "BEGIN ISOLATION LEVEL RE",
        "COMMIT",
        "ROLLBACK",
        "SAVEPOINT",
        "RELEASE",
        "SET",
        "RESET",
        "SELECT query_cache.invalidate",
    ];
    match &mut step {
        Step::Compare { session, .. } => *session |= 1,
        Step::Run { session, sql } => {
            let is_read_only = READ_ONLY.iter().any(|start| sql.starts_with(start))
                && !sql.contains("PREPARED")
                && !sql.contains(';');
            if !is_read_only {
                *session &= !1;
            }
        }
        _ => {}
    }
    step
}
