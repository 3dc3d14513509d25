//! Load from pgbench.

use std::fmt;

use pg_test::{Server, output, tool};

#[derive(Clone, Copy, PartialEq)]
pub enum Protocol {
    Prepared,
    /// The extended protocol with the unnamed statement, which is parsed for each run.
    Extended,
    Simple,
}

impl Protocol {
    /// The two that most scenarios compare.
    pub const BOTH: [Protocol; 2] = [Protocol::Prepared, Protocol::Simple];
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Protocol::Prepared => "prepared",
            Protocol::Extended => "extended",
            Protocol::Simple => "simple",
        })
    }
}

#[derive(Clone, Copy)]
pub enum Length {
    Seconds(u64),
    /// For each client.
    Transactions(u64),
}

pub struct Outcome {
    pub transactions: u64,
    pub per_second: f64,
}

/// The share of a run that must be hits for its rate to count as the rate of hits.
const ENOUGH_HITS: f64 = 0.95;

#[derive(Clone)]
pub struct Pgbench {
    /// `None` is the built-in TPC-B script.
    script: Option<String>,
    protocol: Protocol,
    clients: u32,
    seed: Option<u64>,
    port: Option<u16>,
}

impl Pgbench {
    /// Two clients running `script`. The variable `n` starts at 0, for scripts that count.
    pub fn new(script: &str, protocol: Protocol) -> Self {
        Pgbench {
            script: Some(script.into()),
            ..Self::tpcb(protocol)
        }
    }

    pub fn tpcb(protocol: Protocol) -> Self {
        Pgbench {
            script: None,
            protocol,
            clients: 2,
            seed: None,
            port: None,
        }
    }

    pub fn clients(self, clients: u32) -> Self {
        Pgbench { clients, ..self }
    }

    pub fn seed(self, seed: Option<u64>) -> Self {
        Pgbench { seed, ..self }
    }

    /// Connects to a proxy whose socket is in the server's directory.
    pub fn through(self, port: u16) -> Self {
        Pgbench {
            port: Some(port),
            ..self
        }
    }

    pub fn run(&self, server: &Server, length: Length) -> Outcome {
        let mut command = server.client(tool("pgbench"));
        command
            .env("LC_ALL", "C")
            .args(["--no-vacuum", "--define=n=0"])
            .args([
                format!("--protocol={}", self.protocol),
                format!("--client={}", self.clients),
                format!("--jobs={}", self.clients.min(2)),
                match length {
                    Length::Seconds(seconds) => format!("--time={seconds}"),
                    Length::Transactions(count) => format!("--transactions={count}"),
                },
            ]);
        command.args(self.seed.map(|seed| format!("--random-seed={seed}")));
        command.args(self.port.map(|port| format!("--port={port}")));
        if let Some(script) = &self.script {
            let file = server.dir().join("script.sql");
            // pgbench misreads a variable that ends the file.
            std::fs::write(&file, format!("{script};\n")).expect("write the script");
            command.arg("--file").arg(file);
        }
        let text = output(&mut command);
        Outcome {
            transactions: number_after(&text, "transactions actually processed:") as u64,
            per_second: number_after(&text, "tps ="),
        }
    }

    /// Transactions a second.
    pub fn rate(&self, server: &Server, seconds: u64) -> f64 {
        self.run(server, Length::Seconds(seconds)).per_second
    }

    /// Transactions a second, of a run that the extension must answer from its cache.
    pub fn hit_rate(&self, server: &Server, seconds: u64) -> f64 {
        let mut session = server.session();
        self.rate_counting_hits(server, seconds, || session.stat("hits") as u64)
    }

    /// The same for any cache, given a way to read its count of hits.
    pub fn rate_counting_hits(
        &self,
        server: &Server,
        seconds: u64,
        mut hits: impl FnMut() -> u64,
    ) -> f64 {
        let before = hits();
        let outcome = self.run(server, Length::Seconds(seconds));
        let hits = hits() - before;
        assert!(
            hits as f64 >= ENOUGH_HITS * outcome.transactions as f64,
            "only {hits} hits in {} transactions of:\n{}",
            outcome.transactions,
            self.script.as_deref().unwrap_or("TPC-B")
        );
        outcome.per_second
    }
}

/// The first number that follows `label` in a program's output.
pub fn number_after(text: &str, label: &str) -> f64 {
    text.split_once(label)
        .and_then(|(_, rest)| {
            let mut words = rest
                .trim_start()
                .split(|c: char| !c.is_ascii_digit() && c != '.');
            words.next()?.parse().ok()
        })
        .unwrap_or_else(|| panic!("no number after {label:?} in:\n{text}"))
}

/// A table of `rows` rows, of which [`read_by_key`] reads one.
pub fn create_keyed_table(server: &Server, table: &str, rows: u64) {
    let create = format!(
        "CREATE TABLE {table} (id int PRIMARY KEY, v int);
         INSERT INTO {table} SELECT n, n FROM generate_series(1, {rows}) n"
    );
    server
        .session()
        .run(&create)
        .run(&format!("VACUUM ANALYZE {table}"));
}

/// A script that reads the row whose key the pgbench expression `key` gives.
pub fn read_by_key(table: &str, key: &str) -> String {
    format!("\\set n {key}\nSELECT v FROM {table} WHERE id = :n")
}

/// Reads the keys 1 to `count` once each, which stores an entry apiece under `admission = always`.
pub fn read_every_key(server: &Server, table: &str, count: u64) {
    Pgbench::new(&read_by_key(table, ":n + 1"), Protocol::Prepared)
        .clients(1)
        .run(server, Length::Transactions(count));
}
