//! Short runs of the differential tester, and readers racing writers. `soak` has the long ones.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use pg_test::differential::oracle::{Generator, Servers, symptom};
use pg_test::differential::{self, Script, Totals, Workload};
use pg_test::{Server, env_number};

use crate::support::start;

#[track_caller]
pub fn assert_exact(workload: &Workload, seed: u64, comparisons: u64) -> Totals {
    let totals = differential::run(&mut Server::start(), workload, seed, comparisons).unwrap();
    assert!(totals.hit_ratio() >= 0.3, "too few hits: {totals:?}");
    totals
}

#[test]
fn random_sessions_get_exact_answers() {
    let totals = assert_exact(
        &Workload::default(),
        env_number("QC_SEED", 1),
        env_number("QC_COMPARISONS", 40_000),
    );
    println!("{totals:?}");
}

#[test]
fn random_sessions_get_exact_answers_from_regions() {
    let (seed, count) = (
        env_number("QC_SEED", 3),
        env_number("QC_COMPARISONS", 60_000),
    );
    println!("{:?}", assert_exact(&Workload::regions(), seed, count));
}

#[test]
fn random_sessions_get_exact_answers_across_restarts() {
    let workload = Workload {
        restart_weight: 3,
        steps_per_round: 1500,
        ..Workload::default()
    };
    assert_exact(&workload, env_number("QC_SEED", 2), 10_000);
}

#[test]
fn the_tester_catches_a_stale_answer_and_its_script_reproduces_it() {
    let mut server = Server::with(&[("query_cache.max_staleness", "1h")]);
    let found = differential::run(&mut server, &Workload::default(), 1, 10_000).unwrap_err();
    let script: Script = found.script.to_string().parse().unwrap();
    assert_eq!(script, found.script);
    assert_eq!(
        differential::play(&mut server, &script)
            .unwrap_err()
            .difference
            .lines()
            .next(),
        found.difference.lines().next()
    );
    differential::play(&mut Server::start(), &script).unwrap();
}

/// Real concurrency, which the tester's single thread leaves out: `rounds` reads by each of two
/// readers while two writers commit.
pub fn assert_racing_readers_are_exact(rounds: u64) {
    let (server, mut s) = start();
    let done = AtomicBool::new(false);
    let write = |id: i32| {
        let mut wire = server.wire();
        let bump = format!("UPDATE t SET v = v + 1 WHERE id = {id}");
        let mut expected = id * 10;
        while !done.load(Ordering::Relaxed) {
            wire.run(&bump);
            wire.run(&format!("BEGIN; {bump}; PREPARE TRANSACTION '{id}'"));
            wire.run(&format!("COMMIT PREPARED '{id}'"));
            expected += 2;
            assert_eq!(
                wire.run(&format!("SELECT v FROM t WHERE id = {id}")),
                expected.to_string()
            );
            thread::sleep(std::time::Duration::from_millis(1));
        }
    };
    let read = || {
        let mut wire = server.wire();
        let both = "SELECT sum(v) FROM t; /* query_cache: off */ SELECT sum(v) FROM t";
        for _ in 0..rounds {
            let sums = wire.run(&format!(
                "BEGIN ISOLATION LEVEL REPEATABLE READ; {both}; {both}; COMMIT"
            ));
            assert!(
                sums.lines().all(|sum| Some(sum) == sums.lines().next()),
                "{sums}"
            );
        }
    };
    thread::scope(|scope| {
        scope.spawn(|| write(1));
        scope.spawn(|| write(2));
        let results = [scope.spawn(read), scope.spawn(read)].map(|reader| reader.join());
        done.store(true, Ordering::Relaxed);
        assert!(results.iter().all(Result::is_ok));
    });
    assert!(s.stat("hits") > rounds as i64 / 2);
}

#[test]
fn readers_racing_writers_get_exact_answers() {
    assert_racing_readers_are_exact(2_000);
}

#[test]
#[ignore = "a tool: QC_SCRIPT names a script that the tester printed"]
fn replays_a_script() {
    let path = std::env::var("QC_SCRIPT").expect("QC_SCRIPT");
    let script: Script = std::fs::read_to_string(path).unwrap().parse().unwrap();
    if !script.oracle {
        differential::play(&mut Server::start(), &script).unwrap();
        return;
    }
    let servers = Servers::start(&[]);
    if let (_, Some(found)) = servers.play(&script) {
        panic!(
            "{:?}",
            servers.shrink(found, env_number("QC_SHRINK", 0) as usize)
        );
    }
}

#[test]
fn random_sessions_get_a_plain_servers_replies_and_locks() {
    let totals = Servers::start(&[])
        .run(
            &Generator::default(),
            env_number("QC_SEED", 1),
            env_number("QC_COMPARISONS", 15_000),
        )
        .unwrap();
    println!("{totals}");
    assert!(totals.hit_ratio() >= 0.3, "too few hits: {totals}");
    assert!(totals.errors > 0 && totals.locks > 0, "{totals}");
}

#[test]
fn a_plain_server_shows_up_a_stale_answer_and_the_script_reproduces_it() {
    let stale = Servers::start(&[("query_cache.max_staleness", "1h")]);
    let (_, found) = stale.play(&Generator::with_features("ddl").script(1));
    let found = stale.shrink(found.expect("a mismatch"), 5);
    let script: Script = found.script.to_string().parse().unwrap();
    assert_eq!(script, found.script);
    assert_eq!(
        stale
            .play(&script)
            .1
            .map(|again| symptom(&again).to_owned())
            .as_deref(),
        Some(symptom(&found))
    );
    let (totals, mismatch) = Servers::start(&[]).play(&script);
    assert!(
        mismatch.is_none() && totals.hits > 0,
        "{totals}: {mismatch:?}"
    );
}

#[test]
fn every_generated_script_can_be_saved_and_read_back() {
    for seed in 1..=10 {
        let script = Generator::default().script(seed);
        assert_eq!(script.to_string().parse(), Ok(script));
    }
}
