//! Long runs, for `make soak`. The quick suite runs small forms of some of them.

use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use pg_test::differential::oracle::{self, Generator, Servers};
use pg_test::differential::{Totals, Workload};
use pg_test::{Server, Wire, env_number};

use crate::differential::{assert_exact, assert_racing_readers_are_exact};
use crate::support::{BUMP, OTHER, start, start_with};

/// Runs `count` queries of every outcome in one backend, half of them in one transaction.
pub fn assert_memory_is_flat(count: usize) {
    let (server, mut s) = start_with(&[
        ("query_cache.shared_memory", "8MB"),
        ("query_cache.max_entry_size", "64kB"),
    ]);
    let mut wire = server.wire();
    wire.parse("q", "SELECT v, $1::int FROM t", &[]).sync().ok();
    let mut next = 0;
    let mut run = |count: usize| {
        for begin in ["", "BEGIN"] {
            wire.run(begin);
            for _ in 0..count / 20 {
                next += 1;
                for param in [next, 0, 0] {
                    wire.bind("", "q", &[&param.to_string()], &[])
                        .execute("", 0);
                }
                wire.bind("", "q", &["1"], &[]).execute("", 1).sync().ok();
                wire.run(&format!("SELECT {next}; TABLE t; TABLE t; SELECT random(); SELECT generate_series(1, 200) WHERE false"));
                match next % 50 {
                    0 => drop(s.run(BUMP)),
                    1 => drop(wire.run("SELECT repeat('x', 100000)")),
                    _ if begin.is_empty() => {
                        assert!(wire.query("SELECT 1 / (3 - id) FROM t").error().is_some())
                    }
                    _ => drop(wire.run("SELECT generate_series(1, 200)")),
                }
            }
            wire.run("ROLLBACK");
        }
        wire.private_memory()
    };
    let warm = run(4_000);
    let end = run(count);
    println!("private memory: {warm} bytes when warm, {end} after {count} more queries");
    assert!(
        end < warm + (300 << 10),
        "memory grew from {warm} to {end} bytes"
    );
    assert!(s.stat("hits") as usize > count / 4);
}

pub fn assert_one_write_invalidates(count: usize) {
    let (server, mut s) = start();
    let mut wire = server.wire();
    wire.parse("q", "SELECT sum(v) + $1 FROM t", &[]);
    let mut read_all = |sum: usize| {
        for key in 0..count {
            assert_eq!(
                wire.prepared("q", &[&key.to_string()], &[]).text(),
                (sum + key).to_string()
            );
        }
    };
    read_all(60);
    read_all(60);
    assert_eq!(
        (s.stat("entries") as usize, s.stat("hits") as usize),
        (count, count)
    );
    s.run(OTHER).run(BUMP);
    read_all(63);
    assert_eq!(s.stat("hits") as usize, count);
    s.assert_hit(OTHER);
}

#[test]
#[ignore = "long"]
fn a_backends_memory_is_flat_over_a_million_queries() {
    assert_memory_is_flat(1_000_000);
}

#[test]
#[ignore = "long"]
fn one_write_invalidates_100_000_entries() {
    assert_one_write_invalidates(100_000);
}

#[test]
#[ignore = "needs 6 GB of memory"]
fn a_five_gigabyte_cache_fills_and_serves_every_entry() {
    let server = Server::with(&[("query_cache.shared_memory", "5GB")]);
    let mut wire = server.wire();
    wire.parse("q", "SELECT repeat(repeat(md5($1), 256), 128)", &[]);
    let mut plain = server.session();
    let mut read = |key: usize| {
        let reply = wire.prepared("q", &[&key.to_string()], &[]).ok();
        let expected = plain
            .value(&format!("/* query_cache: off */ SELECT md5('{key}')"))
            .repeat(1 << 15);
        assert!(
            reply.tagged(b'D').next().unwrap().values()[0] == Some(expected.as_bytes()),
            "entry {key}"
        );
        wire.status()
    };
    // Results of 1 MB each: past 4 GB, where 32-bit offsets would wrap, then past the capacity.
    for status in ["miss", "hit"] {
        (0..4400).for_each(|key| assert_eq!(read(key), status));
    }
    assert!(server.session().stat("used_bytes") > 4 << 30);
    (4400..5600).for_each(|key| assert_eq!([read(key), read(key)], ["miss", "hit"]));
    assert!(server.session().stat("evictions") > 0);
}

/// Runs what sqlsmith writes, and compares the results that can be cached.
/// `QC_SECONDS` sets the length of the run and `QC_SEED` its seed.
#[test]
#[ignore = "long"]
fn sqlsmith_causes_no_crash() {
    let (server, mut s) = start_with(&[
        ("log_min_error_statement", "panic"),
        ("log_error_verbosity", "terse"),
        ("log_line_prefix", "%e "),
    ]);
    // An ordinary role, so that random calls of administrative functions are refused.
    s.run("CREATE ROLE smith LOGIN; GRANT ALL ON SCHEMA public TO smith; ALTER TABLE t OWNER TO smith; SET ROLE smith;
        CREATE TYPE mood AS ENUM ('sad', 'glad');
        CREATE TABLE kinds AS SELECT g AS n, g::text AS word, g / 3.0 AS part, to_timestamp(g) AS at, g % 2 = 0 AS even,
            ARRAY[g] AS list, to_jsonb(g) AS doc, 'sad'::mood AS m, int4range(0, g) AS span FROM generate_series(1, 8) g;
        CREATE TABLE parted (k int, word text) PARTITION BY LIST (k);
        CREATE TABLE one PARTITION OF parted FOR VALUES IN (1); CREATE TABLE rest PARTITION OF parted DEFAULT;
        INSERT INTO parted SELECT n, word FROM kinds;
        CREATE VIEW joined AS SELECT id, v, word FROM t JOIN kinds ON n = id;
        CREATE MATERIALIZED VIEW frozen AS TABLE kinds; RESET ROLE");
    let (seconds, seed) = (env_number("QC_SECONDS", 600), env_number("QC_SEED", 1));
    let target = format!("--target={} user=smith", server.conninfo("postgres"));
    let mut smith = server
        .client("sqlsmith")
        .args([
            &target,
            &format!("--seed={seed}"),
            "--exclude-catalog",
            "--dry-run",
        ])
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .expect("run sqlsmith");
    let mut lines = BufReader::new(smith.stdout.take().unwrap()).lines();
    let mut wire = Wire::connect(&server, "postgres", "smith");
    let (started, mut statements, mut compared) = (Instant::now(), 0, 0);
    while started.elapsed() < Duration::from_secs(seconds) {
        let mut sql = String::new();
        while !sql.ends_with(";\n") {
            sql += &(lines.next().expect("sqlsmith ended early").unwrap() + "\n");
        }
        statements += 1;
        wire.run("BEGIN; SET LOCAL statement_timeout = '300ms'; SELECT random()");
        if wire.query(&sql).error().is_none() && wire.status() == "miss" {
            // Enough runs to reach the encoded rows. Any of them may time out.
            let runs = [(); 4].map(|()| wire.query(&sql));
            let plain = wire.query(&format!("/* query_cache: off */ {sql}"));
            if plain.error().is_none() {
                assert!(runs.iter().all(|run| *run == plain), "{sql}");
                compared += 1;
            }
        }
        wire.query("ROLLBACK");
    }
    smith.kill().unwrap();
    smith.wait().unwrap();
    let hits = s.stat("hits");
    println!("{statements} statements, {compared} cacheable and compared, {hits} hits");
    assert!(compared > 0 && hits >= compared);
    let log = server.log();
    assert!(!log.contains("terminated by signal") && !log.contains("panicked"));
    let mut internal: Vec<_> = log.lines().filter(|line| line.starts_with("XX")).collect();
    internal.sort_unstable();
    internal.dedup();
    println!("internal errors (plain PostgreSQL raises some too): {internal:#?}");
}

#[test]
#[ignore = "long"]
fn ten_million_random_reads_are_exact() {
    assert_exact_at_length(Workload::default, 10_000_000);
}

#[test]
#[ignore = "long"]
fn five_million_random_reads_of_regions_are_exact() {
    assert_exact_at_length(Workload::regions, 5_000_000);
}

/// `QC_COMPARISONS` sets the count, `QC_SEED` the first seed and `QC_JOBS` the number of servers.
fn assert_exact_at_length(workload: fn() -> Workload, count: u64) {
    const PER_SEED: u64 = 250_000;
    let (count, first_seed) = (
        env_number("QC_COMPARISONS", count),
        env_number("QC_SEED", 1),
    );
    let workload = Workload {
        reads_per_batch: 128,
        ..workload()
    };
    let (next, totals) = (AtomicU64::new(0), Mutex::new(Totals::default()));
    let work = || {
        while totals.lock().unwrap().comparisons < count {
            let seed = first_seed + next.fetch_add(1, Ordering::Relaxed);
            let part = assert_exact(&workload, seed, PER_SEED.min(count));
            let mut totals = totals.lock().unwrap();
            *totals += part;
            println!(
                "after seed {seed}: {totals:?}, hit ratio {:.3}",
                totals.hit_ratio()
            );
        }
    };
    std::thread::scope(|scope| (0..env_number("QC_JOBS", 2)).for_each(|_| drop(scope.spawn(work))));
}

/// Each seed is one round. docs/testing.md lists the variables.
#[test]
#[ignore = "long"]
fn five_million_replies_match_a_plain_servers() {
    let count = env_number("QC_COMPARISONS", 5_000_000);
    let allowed = env_number("QC_MISMATCHES", 1) as usize;
    let mut generator = Generator::with_features(&std::env::var("QC_FEATURES").unwrap_or_default());
    generator.reads_per_batch = env_number("QC_BATCH", 48) as usize;
    let next = AtomicU64::new(env_number("QC_SEED", 1));
    let (started, progress) = (
        Instant::now(),
        Mutex::new((oracle::Totals::default(), Vec::new())),
    );
    let goes_on = || {
        let (totals, failed) = &*progress.lock().unwrap();
        totals.comparisons < count && failed.len() < allowed
    };
    let work = || {
        let servers = Servers::start(&[]);
        while goes_on() {
            let seed = next.fetch_add(1, Ordering::Relaxed);
            let (round, mismatch) = servers.play(&generator.script(seed));
            {
                let (totals, failed) = &mut *progress.lock().unwrap();
                *totals += round;
                failed.extend(mismatch.as_ref().map(|_| seed));
                println!("after seed {seed}, {:.0?}: {totals}", started.elapsed());
            }
            if let Some(found) = mismatch {
                let found = servers.shrink(found, env_number("QC_SHRINK", 200) as usize);
                println!(
                    "MISMATCH in seed {seed} after {} comparisons: {found:?}",
                    round.comparisons
                );
            }
        }
    };
    std::thread::scope(|scope| (0..env_number("QC_JOBS", 2)).for_each(|_| drop(scope.spawn(work))));
    let (totals, failed) = progress.into_inner().unwrap();
    assert!(failed.is_empty(), "mismatches in the seeds {failed:?}");
    assert!(totals.hit_ratio() >= 0.3, "too few hits: {totals}");
}

#[test]
#[ignore = "long"]
fn readers_racing_writers_stay_exact() {
    assert_racing_readers_are_exact(250_000);
}
