//! Workloads that a result cache cannot help, which therefore show what it costs.

use std::fmt;
use std::process::Command;

use pg_test::{Server, output, tool};

use crate::pgbench::{Length, Pgbench, Protocol, number_after};

#[derive(Clone, Copy, PartialEq)]
pub enum Workload {
    NeverRepeats,
    WriteBetweenReads,
    Tpcb,
    Sysbench,
}

impl fmt::Display for Workload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Workload::NeverRepeats => "Reads that never repeat",
            Workload::WriteBetweenReads => "A write between every two reads",
            Workload::Tpcb => "pgbench TPC-B",
            Workload::Sysbench => "sysbench oltp_read_write",
        })
    }
}

const NEVER_REPEATS: &str = "\\set aid random(1, 100000)
\\set other random(2, 2000000000)
SELECT abalance FROM pgbench_accounts WHERE aid = :aid AND bid <> :other";

const WRITE_BETWEEN_READS: &str = "\\set aid random(2, 100000)
UPDATE pgbench_accounts SET abalance = abalance + 1 WHERE aid = :aid;
SELECT abalance FROM pgbench_accounts WHERE aid = 1";

/// Creates the tables of every workload.
pub fn create_tables(server: &Server) {
    output(
        server
            .client(tool("pgbench"))
            .args(["--initialize", "--quiet", "--fillfactor=90"]),
    );
    output(sysbench(server).arg("prepare"));
    server
        .session()
        .run("VACUUM (FREEZE, ANALYZE)")
        .run("CHECKPOINT");
}

fn sysbench(server: &Server) -> Command {
    let mut command = server.client("sysbench");
    command
        .args([
            "oltp_read_write",
            "--db-driver=pgsql",
            "--table-size=100000",
        ])
        .args(["--pgsql-user=postgres", "--pgsql-db=postgres"])
        .arg(format!("--pgsql-host={}", server.dir().display()))
        .arg(format!("--pgsql-port={}", server.port()));
    command
}

impl Workload {
    pub const ALL: [Workload; 4] = [
        Workload::NeverRepeats,
        Workload::WriteBetweenReads,
        Workload::Tpcb,
        Workload::Sysbench,
    ];

    /// Runs with one client, and returns transactions a second.
    pub fn run(
        self,
        server: &Server,
        protocol: Protocol,
        length: Length,
        seed: Option<u64>,
    ) -> f64 {
        let pgbench = match self {
            Workload::NeverRepeats => Pgbench::new(NEVER_REPEATS, protocol),
            Workload::WriteBetweenReads => Pgbench::new(WRITE_BETWEEN_READS, protocol),
            Workload::Tpcb => Pgbench::tpcb(protocol),
            Workload::Sysbench => return run_sysbench(server, protocol, length, seed),
        };
        pgbench.clients(1).seed(seed).run(server, length).per_second
    }
}

fn run_sysbench(server: &Server, protocol: Protocol, length: Length, seed: Option<u64>) -> f64 {
    let (seconds, events) = match length {
        Length::Seconds(seconds) => (seconds, 0),
        Length::Transactions(count) => (0, count),
    };
    let mode = match protocol {
        Protocol::Prepared => "auto",
        Protocol::Simple => "disable",
        Protocol::Extended => unreachable!("sysbench has no mode for the unnamed statement"),
    };
    let text = output(
        sysbench(server)
            .args([
                format!("--time={seconds}"),
                format!("--events={events}"),
                format!("--db-ps-mode={mode}"),
            ])
            .args(seed.map(|seed| format!("--rand-seed={seed}")))
            .arg("run"),
    );
    number_after(&text, "total number of events:") / number_after(&text, "total time:")
}
