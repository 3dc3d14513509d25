//! One session, on both servers.

use std::collections::HashMap;

use super::{Servers, compare, history};
use crate::Wire;
use crate::differential::database::DATABASE;
use crate::differential::script::INT4;
use crate::differential::{Protocol, Read};
use crate::wire::Reply;

/// The messages of one read, which get one reply.
pub(super) struct Request<'a> {
    pub read: &'a Read,
    protocol: Protocol,
    statement: String,
    prepares: bool,
}

impl Request<'_> {
    pub fn queue(&self, wire: &mut Wire) {
        match self.protocol {
            Protocol::Simple => wire.send_query(&self.read.inlined()),
            Protocol::Sql => self.queue_execute(wire),
            _ => self.queue_bind(wire, "").execute("", 0).send_sync(),
        };
    }

    fn queue_execute<'w>(&self, wire: &'w mut Wire) -> &'w mut Wire {
        let (Read { sql, param }, name) = (self.read, &self.statement);
        let (types, execute) = match self.read.has_param() {
            true => ("(int)", format!("EXECUTE {name} ({param})")),
            false => ("", format!("EXECUTE {name}")),
        };
        if self.prepares {
            wire.close_statement(name)
                .send_query(&format!("PREPARE {name} {types} AS {sql}; {execute}"))
        } else {
            wire.send_query(&execute)
        }
    }

    /// A statement without parameters declares none, so that it gets a generic plan at once.
    pub fn queue_bind<'w>(&self, wire: &'w mut Wire, portal: &str) -> &'w mut Wire {
        let count = usize::from(self.read.has_param());
        if self.prepares {
            wire.close_statement(&self.statement).parse(
                &self.statement,
                &self.read.sql,
                &[INT4][..count],
            );
        }
        let (param, format) = (self.read.param.to_string(), self.protocol.format());
        wire.bind(
            portal,
            &self.statement,
            &[param.as_str()][..count],
            &[format],
        )
        .describe(portal)
    }
}

pub(super) struct Twin {
    pub cached: Wire,
    pub plain: Wire,
    /// From the last ReadyForQuery: `I`, `T` or `E`.
    pub state: u8,
    /// Whether the transaction has run DDL.
    pub changes_catalog: bool,
    /// The player's count of catalog changes when this session last read them.
    pub caught_up: u64,
    statements: HashMap<String, String>,
    names_used: usize,
}

/// The next reply. A lost connection is a difference, since a crash must be shrunk like any other.
pub(super) fn receive(wire: &mut Wire) -> Result<Reply, String> {
    let mut reply = wire
        .try_reply()
        .map_err(|last| format!("the connection ended\nafter {last:?}"))?;
    // After an error, ParameterStatus comes later from the oracle, which has one more savepoint.
    reply.0.retain(|message| message.tag != b'S');
    Ok(reply)
}

impl Twin {
    pub fn connect(servers: &Servers) -> Twin {
        let [cached, plain] = [&servers.cached, &servers.plain].map(|server| {
            let mut wire = Wire::connect(server, DATABASE, "postgres");
            // One thread drives all sessions, so a lock that is not free at once never will be.
            wire.run("SET lock_timeout = 1");
            history::prepare_probe(&mut wire);
            wire
        });
        Twin {
            cached,
            plain,
            state: b'I',
            changes_catalog: false,
            caught_up: 0,
            statements: HashMap::new(),
            names_used: 0,
        }
    }

    pub fn close(self) {
        self.cached.close();
        self.plain.close();
    }

    /// Sends the same messages to both servers, which then work at the same time.
    pub fn send(&mut self, queue: impl Fn(&mut Wire)) {
        for wire in [&mut self.cached, &mut self.plain] {
            queue(wire);
            // A failure shows when the reply is read.
            let _ = wire.try_flush();
        }
    }

    pub fn replies(&mut self) -> Result<[Reply; 2], String> {
        let replies = [receive(&mut self.cached)?, receive(&mut self.plain)?];
        self.state = replies[1].0.last().map_or(b'I', |ready| ready.body[0]);
        Ok(replies)
    }

    /// Messages that get one reply, which must be the same from both servers.
    pub fn exchange(&mut self, what: &str, queue: impl Fn(&mut Wire)) -> Result<Reply, String> {
        self.send(queue);
        let [cached, plain] = self.replies()?;
        if compare::same(&cached, &plain) {
            Ok(plain)
        } else {
            Err(compare::difference(what, &cached, &plain))
        }
    }

    pub fn run(&mut self, sql: &str) -> Result<Reply, String> {
        self.exchange(sql, |wire| _ = wire.send_query(sql))
    }

    /// Ends a failed transaction: at the savepoint `s` if it has one, or else altogether.
    pub fn recover(&mut self) -> Result<(), String> {
        for sql in ["ROLLBACK TO s", "ROLLBACK"] {
            if self.state == b'E' {
                self.run(sql)?;
            }
        }
        Ok(())
    }

    pub fn request<'a>(&mut self, protocol: Protocol, read: &'a Read) -> Request<'a> {
        let is_named = !matches!(protocol, Protocol::Simple | Protocol::Unnamed);
        let prepares = !is_named || !self.statements.contains_key(&read.sql);
        if is_named && prepares {
            self.names_used += 1;
            self.statements
                .insert(read.sql.clone(), format!("q{}", self.names_used));
        }
        let statement = if is_named {
            self.statements[&read.sql].clone()
        } else {
            String::new()
        };
        Request {
            read,
            protocol,
            statement,
            prepares,
        }
    }

    /// Prepares a statement anew next time if it does not exist, or its columns have changed.
    pub fn record_outcome(&mut self, request: &Request, reply: &Reply) {
        if let Some(code) = reply.sqlstate()
            && !request.statement.is_empty()
            && (request.prepares || code == "0A000")
        {
            self.statements.remove(&request.read.sql);
        }
    }
}
