//! Repeated reads on plain PostgreSQL, through Pgpool-II's cache and with this extension.

use crate::lab::Lab;
use crate::pgbench::{Length, Pgbench, Protocol};
use crate::pgpool::Pgpool;
use crate::report::{Bound, Report, Samples};
use crate::tpch;

const HOT_KEYS: u64 = 1000;

/// What a hit's rate is held against.
#[derive(Clone, Copy)]
enum Against {
    PlainSelect1,
    Plain,
    Pgpool,
}

struct Workload {
    name: &'static str,
    script: String,
    /// How many different results it asks for.
    keys: u64,
    prepared_goals: &'static [(Against, f64)],
    simple_goals: &'static [(Against, f64)],
}

fn workloads() -> [Workload; 4] {
    const ROUND_TRIP: &[(Against, f64)] = &[(Against::PlainSelect1, 0.85), (Against::Pgpool, 4.0)];
    const LARGE: &[(Against, f64)] = &[(Against::Plain, 1.8), (Against::Pgpool, 1.1)];
    let by_key = |sql: &str| format!("\\set key random(1, {HOT_KEYS})\n{sql}");
    [
        Workload {
            name: "Row by key",
            script: by_key("SELECT c_name, c_address, c_phone, c_acctbal FROM customer WHERE c_custkey = :key"),
            keys: HOT_KEYS,
            prepared_goals: &[(Against::Plain, 1.15)],
            simple_goals: &[(Against::Plain, 1.4)],
        },
        Workload {
            name: "4-table join by key",
            // TPC-H uses the first 8 order keys of every 32.
            script: by_key(
                "\\set key :key / 7 * 32 + :key % 7 + 1
SELECT o_totalprice, c_name, n_name, r_name FROM orders JOIN customer ON c_custkey = o_custkey \
JOIN nation ON n_nationkey = c_nationkey JOIN region ON r_regionkey = n_regionkey WHERE o_orderkey = :key",
            ),
            keys: HOT_KEYS,
            prepared_goals: ROUND_TRIP,
            simple_goals: &[(Against::Plain, 6.0)],
        },
        Workload {
            name: "TPC-H Q5",
            script: tpch::query(5),
            keys: 1,
            prepared_goals: ROUND_TRIP,
            simple_goals: &[(Against::Plain, 900.0)],
        },
        Workload {
            name: "1,000 rows",
            script: "SELECT c_custkey, c_name, c_address, c_phone, c_acctbal FROM customer WHERE c_custkey <= 1000".into(),
            keys: 1,
            prepared_goals: LARGE,
            simple_goals: LARGE,
        },
    ]
}

pub fn run(lab: &Lab, report: &mut Report) {
    let servers = lab.tpch();
    let pgpool = Pgpool::start(&servers.plain);
    let pgpool_name = format!("Pgpool-II {}", pgpool.version);
    report.note(&format!(
        "Queries a second: pgbench, 2 clients, TPC-H data, {HOT_KEYS} hot keys, {} interleaved runs of {} s.",
        lab.rounds, lab.seconds
    ));
    let record = |report: &mut Report, row: &str, rates: &[Samples; 3]| {
        for (column, rate) in ["Plain PostgreSQL", &pgpool_name, "pg_query_cache"]
            .into_iter()
            .zip(rates)
        {
            report.figure(row, column, rate);
        }
    };

    for protocol in Protocol::BOTH {
        // The cost of a round trip. Whether a cache bothers with it is the cache's affair.
        let row = format!("SELECT 1, {protocol}");
        let direct = Pgbench::new("SELECT 1", protocol);
        let proxied = direct.clone().through(Pgpool::PORT);
        let select_1 = lab.interleave(
            &row,
            [
                &|| direct.rate(&servers.plain, lab.seconds),
                &|| proxied.rate(&servers.plain, lab.seconds),
                &|| direct.rate(&servers.cached, lab.seconds),
            ],
        );
        record(report, &row, &select_1);

        for workload in workloads() {
            let row = format!("{}, {protocol}", workload.name);
            let direct = Pgbench::new(&workload.script, protocol);
            let proxied = direct.clone().through(Pgpool::PORT);
            let warm_up = Length::Transactions(6 * workload.keys);
            direct.run(&servers.cached, warm_up);
            proxied.run(&servers.plain, warm_up);
            let rates = lab.interleave(
                &row,
                [
                    &|| direct.rate(&servers.plain, lab.seconds),
                    &|| {
                        proxied.rate_counting_hits(&servers.plain, lab.seconds, || {
                            pgpool.hits(protocol)
                        })
                    },
                    &|| direct.hit_rate(&servers.cached, lab.seconds),
                ],
            );
            record(report, &row, &rates);

            let [plain, proxy, cached] = &rates;
            let goals = match protocol {
                Protocol::Prepared => workload.prepared_goals,
                Protocol::Simple => workload.simple_goals,
                Protocol::Extended => &[],
            };
            for &(against, factor) in goals {
                let (name, base) = match against {
                    Against::PlainSelect1 => ("plain `SELECT 1`", &select_1[0]),
                    Against::Plain => ("plain", plain),
                    Against::Pgpool => ("Pgpool-II", proxy),
                };
                report.goal(
                    &format!("{row}: times {name}"),
                    cached.over(base),
                    Bound::AtLeast(factor),
                );
            }
        }
    }
}
