//! Backend instructions for one hit, beside those of the same statement on plain PostgreSQL.

use std::thread;

use pg_test::Builder;

use crate::callgrind::Counted;
use crate::lab::{self, Lab};
use crate::pgbench::{Length, Pgbench, Protocol, create_keyed_table};
use crate::report::Report;

/// A short session: enough runs for the result to be stored and for PostgreSQL to choose a generic plan.
const SHORT: u64 = 20;
/// How many more runs a long session has.
const EXTRA: u64 = 300;

/// `$1` is a key, the same in every run.
const STATEMENTS: [(&str, &str); 2] = [
    ("Row by key", "SELECT v FROM items WHERE id = $1"),
    (
        "Join and aggregate",
        "SELECT count(*), sum(p.v) FROM items i JOIN parts p ON p.id BETWEEN i.v AND i.v + 9 WHERE i.id = $1",
    ),
];

struct Case {
    name: String,
    load: Pgbench,
}

pub fn run(lab: &Lab, report: &mut Report) {
    report.note(
        "Backend instructions a statement, counted by callgrind: a long session less a short one, \
         which leaves out connecting and preparing. One client repeats one statement with one key. \
         With the extension, every counted run is a hit.",
    );
    // WORKLOAD narrows the run to the rows whose name contains it.
    let filter = std::env::var("WORKLOAD").unwrap_or_default();
    let cases: Vec<_> = STATEMENTS
        .into_iter()
        .flat_map(|(statement, sql)| ways_to_send(statement, sql))
        .filter(|case| case.name.contains(&filter))
        .collect();
    assert!(!cases.is_empty(), "no row's name contains {filter:?}");
    let (cases, extra) = (&cases, lab.size(EXTRA));

    // Counts do not depend on what else the machine does, so the two run at once.
    let (plain, hits) = thread::scope(|scope| {
        let plain = scope.spawn(|| count_plain_runs(cases, extra));
        let hits = count_hits(cases, extra);
        (plain.join().expect("a count"), hits)
    });
    for ((case, plain), hit) in cases.iter().zip(plain).zip(hits) {
        report.figure(&case.name, "Plain PostgreSQL", plain);
        report.figure(&case.name, "Hit", hit);
        report.figure(&case.name, "Hit, % of plain", hit / plain * 100.0);
    }
}

fn ways_to_send(statement: &str, sql: &str) -> [Case; 4] {
    let direct = format!("\\set key 1\n{}", sql.replace("$1", ":key"));
    let execute =
        format!("\\if :n = 0\n\\set n 1\nPREPARE q(int) AS {sql};\n\\endif\nEXECUTE q(1)");
    [
        ("simple", &direct, Protocol::Simple),
        ("extended", &direct, Protocol::Extended),
        ("prepared", &direct, Protocol::Prepared),
        ("EXECUTE", &execute, Protocol::Simple),
    ]
    .map(|(way, script, protocol)| Case {
        name: format!("{statement}, {way}"),
        load: Pgbench::new(script, protocol).clients(1),
    })
}

fn count_plain_runs(cases: &[Case], extra: u64) -> Vec<f64> {
    let counted = start(lab::plain());
    let counts = cases.iter().map(|case| {
        case.warm_up(&counted);
        case.instructions_a_run(&counted, "plain", extra)
    });
    counts.collect()
}

fn count_hits(cases: &[Case], extra: u64) -> Vec<f64> {
    let counted = start(lab::cached());
    let mut session = counted.server.session();
    let counts = cases.iter().map(|case| {
        case.warm_up(&counted);
        let before = session.stat("hits");
        let count = case.instructions_a_run(&counted, "hit", extra);
        let hits = (session.stat("hits") - before) as u64;
        assert_eq!(hits, 2 * SHORT + extra, "the hits of {}", case.name);
        count
    });
    counts.collect()
}

fn start(builder: Builder) -> Counted {
    let server = builder.start();
    for table in ["items", "parts"] {
        create_keyed_table(&server, table, 10_000);
    }
    Counted::restart(server)
}

impl Case {
    /// Reads the pages into shared buffers and, with the extension, stores the result.
    fn warm_up(&self, counted: &Counted) {
        self.load.run(&counted.server, Length::Transactions(SHORT));
    }

    fn instructions_a_run(&self, counted: &Counted, setup: &str, extra: u64) -> f64 {
        let name = format!("{}, {setup}", self.name);
        let [short, long] = [SHORT, SHORT + extra].map(|runs| {
            counted.instructions(&name, |server| {
                self.load.run(server, Length::Transactions(runs));
            })
        });
        eprintln!("  {name}");
        (long - short) / extra as f64
    }
}
