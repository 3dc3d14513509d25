//! Plays a script on both servers.

use std::collections::{BTreeMap, BTreeSet};

use super::history::{self, ask_afresh};
use super::twin::{Request, Twin, receive};
use super::{Servers, Totals, compare};
use crate::differential::database;
use crate::differential::{Mismatch, Protocol, Read, Script, Step};
use crate::wire::Reply;
use crate::{Server, Wire, wait_until};

/// What the player itself needs in the database.
const FIXTURES: &str = "CREATE TABLE anchor (); GRANT ALL ON anchor TO PUBLIC;
    CREATE DOMAIN anchor_domain AS int CONSTRAINT a CHECK (true)";
/// PostgreSQL leaves open when a transaction learns of another's DDL. A new lock makes it do so now.
const CATCH_UP: &str = "SAVEPOINT catch_up; LOCK public.anchor IN ACCESS SHARE MODE;
    ROLLBACK TO catch_up; RELEASE catch_up";
const CURSORS: &str =
    "SELECT name, statement, is_holdable, is_binary FROM pg_catalog.pg_cursors ORDER BY name";
/// SIRead locks outlive their transaction, so only those of the present one count.
const LOCKS: &str = "WITH own AS (SELECT * FROM pg_locks WHERE pid = $1)
    SELECT CASE WHEN mode = 'SIReadLock' THEN 'predicate' WHEN relkind IN ('i', 'I') THEN 'index' ELSE locktype END,
        mode, coalesce(relname::text, relation::text, objid::text), page, tuple
    FROM own LEFT JOIN pg_class c ON c.oid = relation
    WHERE (locktype = 'advisory' OR relation >= 16384)
        AND (mode <> 'SIReadLock' OR virtualtransaction IN (SELECT virtualxid FROM own))";
const DDL_TAGS: [&str; 8] = [
    "CREATE", "ALTER", "DROP", "GRANT", "REVOKE", "TRUNCATE", "REFRESH", "ANALYZE",
];

type Locks = BTreeSet<String>;

pub(super) struct Player<'a> {
    servers: &'a Servers,
    /// A session that is not in the script. It reads the others' locks without disturbing them.
    monitor: Twin,
    sessions: BTreeMap<usize, Twin>,
    catalog_changes: u64,
    totals: Totals,
    hits_at_start: u64,
}

/// Also waits for the server to recover, if the last script crashed it.
fn hits(server: &Server) -> u64 {
    let mut session = None;
    wait_until("the server accepts connections", || {
        session = server.try_connect("postgres", "postgres").ok();
        session.is_some()
    });
    session.expect("a session").stat("hits").cast_unsigned()
}

/// Uses up OIDs on the server that is behind. From then on both give an object the same OID, so
/// replies need no translation, not even binary arrays and records.
fn align_oids(monitor: &mut Twin) {
    let take = |wire: &mut Wire, count: u32| -> u32 {
        let sql =
            format!("BEGIN; SELECT max(lo_create(0)) FROM generate_series(1, {count}); ROLLBACK");
        wire.run(&sql).parse().expect("an OID")
    };
    let mut wires = [&mut monitor.cached, &mut monitor.plain];
    let last = wires.each_mut().map(|wire| take(wire, 1));
    let goal = last[0].max(last[1]) + 1;
    for (wire, last) in wires.into_iter().zip(last) {
        assert_eq!(take(wire, goal - last), goal);
    }
}

fn locks_of(monitor: &mut Wire, session: &Wire) -> Result<Locks, String> {
    let pid = session.pid().to_string();
    monitor
        .bind("", "locks", &[&pid], &[])
        .execute("", 0)
        .send_sync();
    Ok(receive(monitor)?
        .ok()
        .text()
        .lines()
        .map(Into::into)
        .collect())
}

impl<'a> Player<'a> {
    pub fn new(servers: &'a Servers) -> Self {
        let hits_at_start = hits(&servers.cached);
        std::thread::scope(|scope| {
            scope.spawn(|| database::recreate(&servers.plain));
            database::recreate(&servers.cached);
        });
        let mut monitor = Twin::connect(servers);
        monitor.cached.run("CREATE EXTENSION pg_query_cache");
        align_oids(&mut monitor);
        for wire in [&mut monitor.cached, &mut monitor.plain] {
            wire.run(FIXTURES);
            wire.parse("locks", LOCKS, &[]).sync().ok();
        }
        Player {
            servers,
            monitor,
            sessions: BTreeMap::new(),
            catalog_changes: 0,
            totals: Totals::default(),
            hits_at_start,
        }
    }

    pub fn finish(mut self) -> Totals {
        self.sessions.into_values().for_each(Twin::close);
        self.monitor.close();
        // A crash resets the count.
        self.totals.hits = hits(&self.servers.cached).saturating_sub(self.hits_at_start);
        self.totals
    }

    pub fn play(&mut self, script: &Script) -> Result<(), Mismatch> {
        for sql in &script.setup {
            let failure = match self.monitor.run(sql) {
                Ok(reply) => reply
                    .error()
                    .map(|error| format!("the setup failed\n{sql}\n{error:?}")),
                Err(difference) => Some(difference),
            };
            if let Some(difference) = failure {
                let script = script.with_steps(Vec::new());
                return Err(Mismatch { difference, script });
            }
        }
        for (index, step) in script.steps.iter().enumerate() {
            self.step(step).map_err(|difference| Mismatch {
                difference,
                script: script.up_to(index),
            })?;
        }
        Ok(())
    }

    fn step(&mut self, step: &Step) -> Result<(), String> {
        let session = step.session().expect("no restart beside a plain server");
        let mut twin = match (self.sessions.remove(&session), step) {
            (None, Step::Reconnect { .. }) => return Ok(()),
            (None, _) => Twin::connect(self.servers),
            (Some(twin), _) => twin,
        };
        let next = self.step_in(&mut twin, step);
        if next == Ok(Next::Continue) {
            self.sessions.insert(session, twin);
        } else {
            twin.close();
        }
        next.map(drop)
    }

    fn step_in(&mut self, twin: &mut Twin, step: &Step) -> Result<Next, String> {
        if twin.state == b'T' && twin.caught_up != self.catalog_changes {
            twin.run(CATCH_UP)?;
        }
        twin.caught_up = self.catalog_changes;
        let mut next = Next::Continue;
        match step {
            Step::Run { sql, .. } => {
                let reply = twin.run(sql)?;
                self.count(&reply, sql)?;
                let is_ddl =
                    |tag: &[u8]| DDL_TAGS.iter().any(|ddl| tag.starts_with(ddl.as_bytes()));
                twin.changes_catalog |= reply.tagged(b'C').any(|done| is_ddl(&done.body));
            }
            Step::Compare {
                protocol, reads, ..
            } => next = self.read(twin, *protocol, reads, false)?,
            Step::Locks { protocol, read, .. } => {
                next = self.read(twin, *protocol, std::slice::from_ref(read), true)?
            }
            Step::Bind {
                portal,
                protocol,
                read,
                ..
            } => {
                let request = twin.request(*protocol, read);
                let queue = |wire: &mut Wire| _ = request.queue_bind(wire, portal).send_sync();
                let reply = twin.exchange(&read.sql, queue)?;
                twin.record_outcome(&request, &reply);
                self.count(&reply, &read.sql)?;
            }
            Step::Execute { portal, rows, .. } => {
                let what = step.to_string();
                let reply =
                    twin.exchange(&what, |wire| _ = wire.execute(portal, *rows).send_sync())?;
                self.count(&reply, &what)?;
            }
            Step::Reconnect { .. } | Step::Restart => next = Next::Reconnect,
        }
        if next == Next::Continue {
            twin.recover()?;
            history::keep_in_step(twin)?;
        }
        if twin.changes_catalog && twin.state == b'I' {
            twin.changes_catalog = false;
            self.catalog_changes += 1;
        }
        Ok(next)
    }

    /// Counts a reply on which both servers agree.
    fn count(&mut self, reply: &Reply, what: &str) -> Result<(), String> {
        match reply.sqlstate().as_deref() {
            Some("42601") => {
                return Err(format!(
                    "the grammar made a syntax error\n{what}\n{:?}",
                    reply.error()
                ));
            }
            // The transaction had failed already, or the statement or portal was never made.
            Some("25P02" | "26000" | "34000") => {}
            code => {
                self.totals.comparisons += 1;
                self.totals.errors += u64::from(code.is_some());
            }
        }
        Ok(())
    }

    /// Pipelines the reads to both servers. The oracle runs them in a savepoint, so that it can be
    /// asked again even after an error.
    fn read(
        &mut self,
        twin: &mut Twin,
        protocol: Protocol,
        reads: &[Read],
        with_locks: bool,
    ) -> Result<Next, String> {
        let requests: Vec<_> = reads
            .iter()
            .map(|read| twin.request(protocol, read))
            .collect();
        let in_transaction = twin.state == b'T';
        let held = match with_locks {
            true => Some(locks_of(&mut self.monitor.cached, &twin.cached)?),
            false => None,
        };
        if in_transaction {
            twin.plain.send_query("SAVEPOINT oracle");
        }
        twin.send(|wire| requests.iter().for_each(|request| request.queue(wire)));
        if in_transaction {
            receive(&mut twin.plain)?.ok();
        }
        let replies = requests
            .iter()
            .map(|_| twin.replies())
            .collect::<Result<Vec<_>, _>>()?;
        for (index, (request, [cached, plain])) in requests.iter().zip(&replies).enumerate() {
            if !compare::same(cached, plain) {
                let fresh = ask_afresh(&mut twin.plain, &requests[..=index], in_transaction)?;
                if !compare::same(cached, &fresh) {
                    let difference = compare::difference(&request.read.to_string(), cached, plain);
                    return Err(format!(
                        "{difference}\nand without saved plans: {}",
                        compare::show(&fresh)
                    ));
                }
                self.totals.comparisons += 1;
                self.totals.replanned += 1;
                return Ok(Next::Reconnect);
            }
            twin.record_outcome(request, plain);
            self.count(plain, &request.read.sql)?;
        }
        // An error has released locks, up to a savepoint that only the oracle has.
        if twin.state == b'E' {
            return Ok(Next::Continue);
        }
        if let Some(held) = &held
            && self.compare_locks(twin, &requests, held)? == Next::Reconnect
        {
            return Ok(Next::Reconnect);
        }
        if in_transaction {
            twin.plain.run("RELEASE oracle");
        }
        if with_locks {
            let cursors = twin.run(CURSORS)?;
            self.count(&cursors, CURSORS)?;
        }
        Ok(Next::Continue)
    }

    /// The session must hold every lock that its twin holds. Beyond those, and what it `held`
    /// before, it may hold only what planning the read anew takes.
    fn compare_locks(
        &mut self,
        twin: &mut Twin,
        requests: &[Request],
        held: &Locks,
    ) -> Result<Next, String> {
        let what = format!("after {}", requests[0].read);
        let cached = locks_of(&mut self.monitor.cached, &twin.cached)?;
        let plain = locks_of(&mut self.monitor.plain, &twin.plain)?;
        self.totals.comparisons += 1;
        self.totals.locks += 1;
        compare::lock_difference(
            "missing",
            &what,
            &plain.difference(&cached).collect::<Vec<_>>(),
        )?;
        let extra = &(&cached - &plain) - held;
        if extra.is_empty() {
            return Ok(Next::Continue);
        }
        ask_afresh(&mut twin.plain, requests, twin.state == b'T')?;
        let fresh = locks_of(&mut self.monitor.plain, &twin.plain)?;
        compare::lock_difference(
            "not PostgreSQL's",
            &what,
            &extra.difference(&fresh).collect::<Vec<_>>(),
        )?;
        self.totals.replanned += 1;
        Ok(Next::Reconnect)
    }
}

#[derive(PartialEq)]
enum Next {
    Continue,
    /// Also once the oracle has dropped its plans: the twins no longer have the same history.
    Reconnect,
}
