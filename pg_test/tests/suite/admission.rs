//! Adaptive admission stores what pays, and `min_duration` sets a floor.

use pg_test::{Server, Session};

use crate::support::{BUMP, SUM, start_with};

const CHEAP: &str = "SELECT v FROM t WHERE id = 1";
const EXPENSIVE: &str = "SELECT sum(v) FROM t, generate_series(1, 300000)";

fn adaptive() -> (Server, Session) {
    start_with(&[("query_cache.admission", "adaptive")])
}

/// How many runs it takes to get a hit.
#[track_caller]
fn runs_until_hit(s: &mut Session, sql: &str, limit: usize) -> usize {
    let runs = (1..=limit).find(|_| s.status(sql) == "hit");
    runs.unwrap_or_else(|| panic!("no hit in {limit} runs of {sql}: {:?}", s.last()))
}

#[test]
fn adaptive_is_the_default() {
    let (_server, mut s) = start_with(&[]);
    assert_eq!(
        s.rows("SELECT boot_val FROM pg_settings WHERE name = 'query_cache.admission'"),
        "adaptive"
    );
}

#[test]
fn an_expensive_query_is_stored_on_its_first_run() {
    let (_server, mut s) = adaptive();
    s.assert_cached(EXPENSIVE);
}

#[test]
fn a_cheap_query_is_stored_once_it_has_repeated_in_any_session() {
    let (server, _) = adaptive();
    let status = |_| {
        let mut s = server.session();
        // A backend's first query is slow, as it fills the catalog caches.
        s.uncached(CHEAP);
        s.checked(CHEAP).1
    };
    let runs: Vec<_> = (0..4).map(status).collect();
    assert!(!runs[0].stored && !runs[0].reason.is_empty(), "{runs:?}");
    assert_eq!(runs[3].status, "hit", "{runs:?}");
}

#[test]
fn reads_that_never_repeat_are_not_stored() {
    let (server, mut s) = adaptive();
    let mut wire = server.wire();
    wire.parse("q", "SELECT v FROM t WHERE id = $1", &[]);
    for id in 0..2000 {
        wire.prepared("q", &[&id.to_string()], &[]).ok();
    }
    // On a busy machine a few runs are slow enough to count as expensive.
    assert!(s.stat("stores") < 200, "{} stores", s.stat("stores"));
}

#[test]
fn a_statement_whose_entries_are_invalidated_unused_backs_off_and_is_later_tried_again() {
    let (_server, mut s) = adaptive();
    for _ in 0..300 {
        s.run(BUMP).run(CHEAP);
    }
    let stores = s.stat("stores");
    let mut explained = 0;
    for round in 301..=600 {
        assert_eq!(s.run(BUMP).number(CHEAP), 10 + round);
        let last = s.last();
        explained += usize::from(last.status == "bypass" && !last.reason.is_empty());
    }
    assert!(
        explained > 240 && s.stat("stores") - stores < 30,
        "{explained} bypasses, {} stores",
        s.stat("stores") - stores
    );
    runs_until_hit(&mut s, CHEAP, 20_000);
    s.assert_hit(CHEAP);
}

#[test]
fn a_statement_that_pays_between_writes_stays_cached() {
    let (_server, mut s) = adaptive();
    for _ in 0..30 {
        s.run(BUMP);
        for _ in 0..50 {
            s.run(SUM);
        }
    }
    assert!(s.stat("hits") > 30 * 40, "{} hits", s.stat("hits"));
}

#[test]
fn min_duration_keeps_fast_results_out() {
    let (_server, mut s) = start_with(&[("query_cache.min_duration", "1h")]);
    let (_, last) = s.run(EXPENSIVE).checked(EXPENSIVE);
    assert!(
        last.status != "hit" && !last.stored && last.reason.contains("min_duration"),
        "{last:?}"
    );
    s.run("SET query_cache.min_duration = '1ms'")
        .assert_cached(EXPENSIVE);
}
