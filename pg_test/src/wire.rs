//! A raw protocol client: any formats, partial fetches, pipelines, and replies as bytes.

use std::fmt;
use std::io::{BufReader, Read, Write};
use std::os::unix::net::UnixStream;

use crate::{PATIENCE, Server};

pub const TEXT: i16 = 0;
pub const BINARY: i16 = 1;

/// A message from the server, as it came.
#[derive(Clone, PartialEq, Eq)]
pub struct Message {
    pub tag: u8,
    pub body: Vec<u8>,
}

impl fmt::Debug for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} {:.400}",
            self.tag as char,
            self.body.escape_ascii().to_string()
        )
    }
}

impl Message {
    /// The values of a DataRow.
    pub fn values(&self) -> Vec<Option<&[u8]>> {
        assert_eq!(self.tag, b'D');
        let mut rest = &self.body[2..];
        let mut values = Vec::new();
        while let Some((length, tail)) = rest.split_first_chunk() {
            let length = usize::try_from(i32::from_be_bytes(*length)).ok();
            values.push(length.map(|length| &tail[..length]));
            rest = &tail[length.unwrap_or(0)..];
        }
        values
    }

    /// A field of an error or notice, such as `b'C'` for the SQLSTATE.
    pub fn field(&self, code: u8) -> Option<String> {
        let field = self
            .body
            .split(|&byte| byte == 0)
            .find(|field| field.first() == Some(&code))?;
        Some(String::from_utf8_lossy(&field[1..]).into_owned())
    }
}

/// The messages up to and including a ReadyForQuery.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reply(pub Vec<Message>);

impl Reply {
    pub fn tagged(&self, tag: u8) -> impl Iterator<Item = &Message> {
        self.0.iter().filter(move |message| message.tag == tag)
    }

    pub fn error(&self) -> Option<&Message> {
        self.tagged(b'E').next()
    }

    pub fn sqlstate(&self) -> Option<String> {
        self.error()?.field(b'C')
    }

    /// Panics if the reply has an error.
    #[track_caller]
    pub fn ok(self) -> Reply {
        assert!(self.error().is_none(), "{:?}", self.error());
        self
    }

    /// The rows as text: `|` between columns and a newline between rows.
    pub fn text(&self) -> String {
        let line = |row: &Message| {
            let values = row
                .values()
                .into_iter()
                .map(|value| String::from_utf8_lossy(value.unwrap_or(b"NULL")));
            values.collect::<Vec<_>>().join("|")
        };
        self.tagged(b'D').map(line).collect::<Vec<_>>().join("\n")
    }
}

/// Methods that return `&mut Self` only queue a message; `flush` or a read sends the queue.
pub struct Wire {
    stream: BufReader<UnixStream>,
    queue: Vec<u8>,
    pid: i32,
}

fn put_str(body: &mut Vec<u8>, text: &str) {
    body.extend_from_slice(text.as_bytes());
    body.push(0);
}

fn put_count(body: &mut Vec<u8>, count: usize) {
    body.extend(
        u16::try_from(count)
            .expect("at most 65,535 items")
            .to_be_bytes(),
    );
}

fn length_of(bytes: usize) -> [u8; 4] {
    i32::try_from(bytes)
        .expect("a message under 2 GB")
        .to_be_bytes()
}

impl Wire {
    pub fn connect(server: &Server, database: &str, user: &str) -> Wire {
        Wire::connect_with(server, &["user", user, "database", database])
    }

    /// `options` are the names and values of the startup message, in turn.
    pub fn connect_with(server: &Server, options: &[&str]) -> Wire {
        let socket = server.dir().join(format!(".s.PGSQL.{}", server.port()));
        let stream = UnixStream::connect(socket).expect("connect to the server");
        stream
            .set_read_timeout(Some(PATIENCE * 2))
            .expect("set a timeout");
        let mut body = 0x0003_0000_u32.to_be_bytes().to_vec();
        for word in options.iter().chain(&[""]) {
            put_str(&mut body, word);
        }
        let queue = [&length_of(body.len() + 4)[..], &body].concat();
        let mut wire = Wire {
            stream: BufReader::with_capacity(1 << 16, stream),
            queue,
            pid: 0,
        };
        let greeting = wire.reply().ok();
        let key = greeting.tagged(b'K').next().expect("BackendKeyData");
        wire.pid = i32::from_be_bytes(*key.body.first_chunk().expect("a pid"));
        wire
    }

    pub fn pid(&self) -> i32 {
        self.pid
    }

    /// The bytes of the backend's own memory that are resident now.
    pub fn private_memory(&self) -> u64 {
        self.process_bytes("RssAnon:")
    }

    /// The most bytes that the backend has had resident, shared memory included.
    pub fn peak_memory(&self) -> u64 {
        self.process_bytes("VmHWM:")
    }

    fn process_bytes(&self, field: &str) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.pid))
            .expect("the backend's status");
        let mut words = status.split_whitespace().skip_while(|word| *word != field);
        words
            .nth(1)
            .and_then(|kilobytes| kilobytes.parse::<u64>().ok())
            .expect(field)
            << 10
    }

    /// Queues any message.
    pub fn send(&mut self, tag: u8, body: &[u8]) -> &mut Self {
        self.queue.push(tag);
        self.queue.extend(length_of(body.len() + 4));
        self.queue.extend_from_slice(body);
        self
    }

    /// Queues a simple Query.
    pub fn send_query(&mut self, sql: &str) -> &mut Self {
        self.send(b'Q', &[sql.as_bytes(), b"\0"].concat())
    }

    pub fn parse(&mut self, statement: &str, sql: &str, types: &[u32]) -> &mut Self {
        let mut body = Vec::new();
        put_str(&mut body, statement);
        put_str(&mut body, sql);
        put_count(&mut body, types.len());
        body.extend(types.iter().flat_map(|oid| oid.to_be_bytes()));
        self.send(b'P', &body)
    }

    /// Binds text parameters. `formats` is empty, one for all columns, or one for each.
    pub fn bind(
        &mut self,
        portal: &str,
        statement: &str,
        params: &[&str],
        formats: &[i16],
    ) -> &mut Self {
        let params: Vec<_> = params.iter().map(|param| Some(param.as_bytes())).collect();
        self.bind_raw(portal, statement, TEXT, &params, formats)
    }

    pub fn bind_raw(
        &mut self,
        portal: &str,
        statement: &str,
        param_format: i16,
        params: &[Option<&[u8]>],
        formats: &[i16],
    ) -> &mut Self {
        let mut body = Vec::new();
        put_str(&mut body, portal);
        put_str(&mut body, statement);
        put_count(&mut body, 1);
        body.extend(param_format.to_be_bytes());
        put_count(&mut body, params.len());
        for param in params {
            body.extend(param.map_or([0xff; 4], |bytes| length_of(bytes.len())));
            body.extend_from_slice(param.unwrap_or_default());
        }
        put_count(&mut body, formats.len());
        body.extend(formats.iter().flat_map(|format| format.to_be_bytes()));
        self.send(b'B', &body)
    }

    /// Describes a portal.
    pub fn describe(&mut self, portal: &str) -> &mut Self {
        self.send(b'D', &[b"P", portal.as_bytes(), b"\0"].concat())
    }

    pub fn describe_statement(&mut self, statement: &str) -> &mut Self {
        self.send(b'D', &[b"S", statement.as_bytes(), b"\0"].concat())
    }

    /// Closes a prepared statement, which need not exist.
    pub fn close_statement(&mut self, statement: &str) -> &mut Self {
        self.send(b'C', &[b"S", statement.as_bytes(), b"\0"].concat())
    }

    /// Fetches at most `max_rows` rows; 0 means all.
    pub fn execute(&mut self, portal: &str, max_rows: i32) -> &mut Self {
        self.send(
            b'E',
            &[portal.as_bytes(), b"\0", &max_rows.to_be_bytes()].concat(),
        )
    }

    pub fn send_sync(&mut self) -> &mut Self {
        self.send(b'S', &[])
    }

    pub fn flush(&mut self) {
        self.try_flush().expect("write to the server");
    }

    pub fn try_flush(&mut self) -> std::io::Result<()> {
        let sent = self.stream.get_mut().write_all(&self.queue);
        self.queue.clear();
        sent
    }

    /// Whether the backend still answers. Nothing may be queued.
    pub fn is_alive(&mut self) -> bool {
        self.send_query("").try_reply().is_ok()
    }

    /// Waits for the backend to exit, so that its locks are released.
    pub fn close(mut self) {
        if self.send(b'X', &[]).try_flush().is_ok() {
            while self.receive().is_some() {}
        }
    }

    /// The next message, or `None` once the server has closed the connection.
    pub fn receive(&mut self) -> Option<Message> {
        if !self.queue.is_empty() {
            self.flush();
        }
        let mut header = [0; 5];
        self.stream.read_exact(&mut header).ok()?;
        let [tag, length @ ..] = header;
        let mut body = vec![0; u32::from_be_bytes(length) as usize - 4];
        self.stream.read_exact(&mut body).ok()?;
        Some(Message { tag, body })
    }

    /// Reads up to the next ReadyForQuery.
    #[track_caller]
    pub fn reply(&mut self) -> Reply {
        match self.try_reply() {
            Ok(reply) => reply,
            Err(last) => panic!("the connection ended or hung after {last:?}"),
        }
    }

    /// The same, or the last message before the connection ended.
    pub fn try_reply(&mut self) -> Result<Reply, Option<Message>> {
        self.try_flush().map_err(|_| None)?;
        let mut messages = Vec::new();
        while let Some(message) = self.receive() {
            let done = message.tag == b'Z';
            messages.push(message);
            if done {
                return Ok(Reply(messages));
            }
        }
        Err(messages.pop())
    }

    /// Sends Sync and reads the reply to all that was queued.
    #[track_caller]
    pub fn sync(&mut self) -> Reply {
        self.send_sync().reply()
    }

    /// One simple query, which may fail.
    #[track_caller]
    pub fn query(&mut self, sql: &str) -> Reply {
        self.send_query(sql).reply()
    }

    /// One simple query that must succeed, and its rows as text.
    #[track_caller]
    pub fn run(&mut self, sql: &str) -> String {
        self.query(sql).ok().text()
    }

    /// One run of an unnamed statement in the extended protocol.
    #[track_caller]
    pub fn extended(&mut self, sql: &str, params: &[&str], formats: &[i16]) -> Reply {
        self.parse("", sql, &[]).prepared("", params, formats)
    }

    /// One run of a statement that is already parsed.
    #[track_caller]
    pub fn prepared(&mut self, statement: &str, params: &[&str], formats: &[i16]) -> Reply {
        self.bind("", statement, params, formats)
            .describe("")
            .execute("", 0)
            .sync()
    }

    /// The `status` of `query_cache.last_query()`.
    #[track_caller]
    pub fn status(&mut self) -> String {
        self.run("SELECT status FROM query_cache.last_query()")
    }
}
