//! Plays a script's steps on real connections.

use std::collections::{BTreeMap, HashMap};

use super::database::{self, DATABASE};
use super::script::INT4;
use super::{Cluster, Protocol, Read, Step, Totals};
use crate::Wire;
use crate::wire::{Message, Reply};

const LOCK_TIMEOUT: &str = "55P03";
/// What turns the cache on and off for a read. The second gives it a plan of its own too.
const HINTS: [&str; 2] = ["", "/* query_cache: off */ "];

pub(super) struct Player<'a> {
    cluster: &'a mut dyn Cluster,
    sessions: BTreeMap<usize, Connection>,
    totals: Totals,
    hits_at_start: u64,
}

struct Connection {
    wire: Wire,
    in_transaction: bool,
    /// The number in the names of each query's two prepared statements.
    prepared: HashMap<String, usize>,
    names_used: usize,
}

impl<'a> Player<'a> {
    pub fn new(cluster: &'a mut dyn Cluster, setup: &[String]) -> Self {
        let primary = cluster.servers()[0];
        database::recreate(primary);
        let mut owner = primary.connect(DATABASE, "postgres");
        owner.run("CREATE EXTENSION pg_query_cache; CREATE TABLE anchor (); GRANT ALL ON anchor TO PUBLIC");
        for sql in setup {
            owner.run(sql);
        }
        let mut player = Player {
            cluster,
            sessions: BTreeMap::new(),
            totals: Totals::default(),
            hits_at_start: 0,
        };
        player.hits_at_start = player.hits();
        player
    }

    fn hits(&self) -> u64 {
        let servers = self.cluster.servers();
        let hits = |(index, server): (usize, &&crate::Server)| {
            self.cluster.settle(index);
            server
                .connect(DATABASE, "postgres")
                .stat("hits")
                .cast_unsigned()
        };
        servers.iter().enumerate().map(hits).sum()
    }

    pub fn finish(mut self) -> Totals {
        self.disconnect();
        self.totals
    }

    fn disconnect(&mut self) {
        (0..self.cluster.servers().len()).for_each(|server| self.cluster.settle(server));
        std::mem::take(&mut self.sessions)
            .into_values()
            .for_each(Connection::close);
        self.totals.hits += self.hits() - self.hits_at_start;
    }

    fn connection(&mut self, session: usize) -> &mut Connection {
        self.cluster.settle(session);
        let servers = self.cluster.servers();
        // Replay ends a standby's transaction whose locks or snapshot are in its way.
        if !session.is_multiple_of(servers.len())
            && let Some(open) = self.sessions.get_mut(&session)
            && open.in_transaction
            && !open.wire.is_alive()
        {
            self.sessions.remove(&session);
        }
        self.sessions.entry(session).or_insert_with(|| {
            let mut wire = Wire::connect(servers[session % servers.len()], DATABASE, "postgres");
            wire.run("SET lock_timeout = 1; SET statement_timeout = 0; SET log_min_messages = log");
            Connection {
                wire,
                in_transaction: false,
                prepared: HashMap::new(),
                names_used: 0,
            }
        })
    }

    /// An error describes a difference.
    pub fn play(&mut self, step: &Step) -> Result<(), String> {
        match step {
            Step::Run { session, sql } => {
                self.totals.changes += u64::from(self.connection(*session).run(sql)?)
            }
            Step::Compare {
                session,
                protocol,
                reads,
            } => {
                let compared = self.connection(*session).compare(*protocol, reads)?;
                self.totals += compared;
            }
            Step::Reconnect { session } => {
                self.cluster.settle(*session);
                self.sessions
                    .remove(session)
                    .into_iter()
                    .for_each(Connection::close);
            }
            Step::Restart => {
                self.disconnect();
                self.cluster.restart();
                self.hits_at_start = self.hits();
            }
            Step::Locks { .. } | Step::Bind { .. } | Step::Execute { .. } => {
                panic!("only a script with the line `- oracle` can have {step:?}")
            }
        }
        Ok(())
    }
}

/// The SQLSTATE of a reply's error. An internal error or a typing mistake ends the run.
fn sqlstate(reply: &Reply) -> Result<Option<String>, String> {
    match reply.sqlstate() {
        Some(code) if code.starts_with("XX") || code == "42601" => {
            Err(format!("{:?}", reply.error()))
        }
        code => Ok(code),
    }
}

/// The rest of an error depends on the length of the statement's text.
fn same(cached: &Message, plain: &Message) -> bool {
    cached == plain
        || (cached.tag == b'E' && plain.tag == b'E' && cached.field(b'M') == plain.field(b'M'))
}

impl Connection {
    fn close(self) {
        self.wire.close();
    }

    /// Whether the statement succeeded.
    fn run(&mut self, sql: &str) -> Result<bool, String> {
        let reply = self.wire.query(sql);
        let state = reply.0.last().map(|ready| ready.body[0]);
        self.in_transaction = state == Some(b'T');
        if state == Some(b'E') {
            self.wire.run("ROLLBACK");
        }
        // PostgreSQL's own complaint when two transactions change one catalog row.
        let conflict = reply
            .error()
            .and_then(|e| e.field(b'M'))
            .is_some_and(|text| text.starts_with("tuple concurrently"));
        Ok(!conflict && sqlstate(&reply)?.is_none())
    }

    /// Queues what `queue` does, inside a savepoint if its failure would end a transaction.
    fn send_guarded(&mut self, queue: impl FnOnce(&mut Wire)) {
        if self.in_transaction {
            // A new lock makes the backend read pending catalog changes now, not between the two runs.
            self.wire
                .send_query("SAVEPOINT guard; LOCK anchor IN ACCESS SHARE MODE");
        }
        queue(&mut self.wire);
        if self.in_transaction {
            self.wire.send_query("ROLLBACK TO guard; RELEASE guard");
        }
    }

    fn guarded_reply(&mut self) -> Reply {
        if !self.in_transaction {
            return self.wire.reply();
        }
        let [_, reply, _] = [
            self.wire.reply().ok(),
            self.wire.reply(),
            self.wire.reply().ok(),
        ];
        reply
    }

    /// The number of the query's prepared statements, unless it cannot be parsed just now.
    fn prepare(&mut self, sql: &str) -> Result<Option<usize>, String> {
        if !self.prepared.contains_key(sql) {
            self.names_used += 1;
            let number = self.names_used;
            self.send_guarded(|wire| {
                for (variant, hint) in HINTS.iter().enumerate() {
                    wire.parse(
                        &format!("{variant}_{number}"),
                        &format!("{hint}{sql}"),
                        &[INT4],
                    );
                }
                wire.send_sync();
            });
            if sqlstate(&self.guarded_reply())?.is_none() {
                self.prepared.insert(sql.into(), number);
            }
        }
        Ok(self.prepared.get(sql).copied())
    }

    fn compare(&mut self, protocol: Protocol, reads: &[Read]) -> Result<Totals, String> {
        let mut batch = Vec::new();
        for read in reads {
            let number = match protocol {
                Protocol::Simple | Protocol::Unnamed => Some(0),
                Protocol::Prepared | Protocol::Binary => self.prepare(&read.sql)?,
                Protocol::Sql => panic!("only a script with the line `- oracle` can use EXECUTE"),
            };
            batch.extend(number.map(|number| (read, number)));
        }
        let mut totals = Totals::default();
        let mut rest = &batch[..];
        // An error ends a batch, so the reads after it go again.
        while !rest.is_empty() {
            for variant in 0..HINTS.len() {
                self.send_guarded(|wire| queue_reads(wire, protocol, variant, rest));
            }
            let [cached, plain] = [self.guarded_reply(), self.guarded_reply()];
            let codes = [sqlstate(&cached)?, sqlstate(&plain)?];
            // Custom and generic plans lock different partitions, so only one of the two may have waited.
            let blocked = codes
                .iter()
                .any(|code| code.as_deref() == Some(LOCK_TIMEOUT));
            let results = cached
                .0
                .split_inclusive(|m| m.tag == b'C')
                .zip(plain.0.split_inclusive(|m| m.tag == b'C'));
            let mut done = 0;
            for ((cached, plain), (read, _)) in results.zip(rest) {
                done += 1;
                let failed = cached
                    .iter()
                    .chain(plain)
                    .any(|message| message.tag == b'E');
                if failed && blocked {
                    return Ok(totals);
                }
                if cached.len() != plain.len() || !cached.iter().zip(plain).all(|(a, b)| same(a, b))
                {
                    return Err(format!(
                        "{read:?}\nwith the cache: {cached:?}\nwithout: {plain:?}"
                    ));
                }
                *(if failed {
                    &mut totals.errors
                } else {
                    &mut totals.comparisons
                }) += 1;
            }
            rest = &rest[done..];
        }
        Ok(totals)
    }
}

fn queue_reads(wire: &mut Wire, protocol: Protocol, variant: usize, reads: &[(&Read, usize)]) {
    let hint = HINTS[variant];
    if protocol == Protocol::Simple {
        let text = |(read, _): &(&Read, usize)| format!("{hint}{};", read.inlined());
        wire.send_query(&reads.iter().map(text).collect::<String>());
        return;
    }
    let format = protocol.format();
    for (read, number) in reads {
        let name = if protocol == Protocol::Unnamed {
            String::new()
        } else {
            format!("{variant}_{number}")
        };
        if protocol == Protocol::Unnamed {
            wire.parse("", &format!("{hint}{}", read.sql), &[INT4]);
        }
        wire.bind("", &name, &[&read.param.to_string()], &[format])
            .describe("")
            .execute("", 0);
    }
    wire.send_sync();
}
