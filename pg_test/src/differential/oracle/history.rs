//! Saved plans, which PostgreSQL may drop at any time, and which the cache drops on purpose.
//!
//! A plan keeps what it parsed and folded under an earlier role or setting, so an old session and
//! a fresh one may give different answers. Either is right, and no third is.

use super::twin::{Request, Twin, receive};
use crate::Wire;
use crate::wire::Reply;

/// Drops all that a session has parsed, planned or folded. A change to one domain's constraint
/// makes it reload the checks of all.
const FORGET: &str =
    "SAVEPOINT forget; SET LOCAL SESSION AUTHORIZATION DEFAULT; SET LOCAL ROLE NONE;
    ALTER DOMAIN public.anchor_domain RENAME CONSTRAINT a TO b;
    ROLLBACK TO forget; RELEASE forget; DISCARD PLANS";
/// It raises a warning each time that it is analysed. Describe does that if its plan was dropped,
/// and reaches neither the planner nor the executor, whose hooks might tidy a fault away.
const PROBE: &str = "SELECT NULL::time(7)";

fn forget(wire: &mut Wire, in_transaction: bool) {
    if in_transaction {
        wire.run(FORGET);
    } else {
        wire.run(&format!("BEGIN; {FORGET}; COMMIT"));
    }
}

pub(super) fn prepare_probe(wire: &mut Wire) {
    wire.parse("probe", PROBE, &[]).sync().ok();
}

fn probe(twin: &mut Twin) -> Result<[bool; 2], String> {
    twin.send(|wire| _ = wire.describe_statement("probe").send_sync());
    Ok(twin.replies()?.map(|reply| reply.tagged(b'N').count() > 0))
}

/// If only one twin has dropped its plans, both do so now. Otherwise it could make a plan unseen,
/// and later give an answer that is neither the old session's nor a fresh one's.
pub(super) fn keep_in_step(twin: &mut Twin) -> Result<(), String> {
    let [cached, plain] = probe(twin)?;
    if cached != plain {
        forget(&mut twin.cached, twin.state == b'T');
        forget(&mut twin.plain, twin.state == b'T');
        probe(twin)?;
    }
    Ok(())
}

/// The reply to the last request from a fresh session that has this one's settings, snapshot and
/// uncommitted writes. In a transaction, the requests were run after `SAVEPOINT oracle`.
pub(super) fn ask_afresh(
    plain: &mut Wire,
    requests: &[Request],
    in_transaction: bool,
) -> Result<Reply, String> {
    if in_transaction {
        plain.run("ROLLBACK TO oracle");
    }
    forget(plain, in_transaction);
    requests.iter().for_each(|request| request.queue(plain));
    let mut last = receive(plain)?;
    for _ in 1..requests.len() {
        last = receive(plain)?;
    }
    Ok(last)
}
