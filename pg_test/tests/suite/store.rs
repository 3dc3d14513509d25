//! The store's bounds and eviction, as a user sees them.

use pg_test::Server;

use crate::support::{BUMP, SUM, sized, start_with};

const SMALL: (&str, &str) = ("query_cache.shared_memory", "8MB");

#[test]
fn a_full_cache_evicts_and_stays_within_its_capacity() {
    let (server, mut s) = start_with(&[SMALL]);
    let mut wire = server.wire();
    for key in 0..600 {
        let query = sized(key, [100, 3_000, 60_000][key % 3]);
        assert_eq!(wire.run(&query), wire.run(&query));
        assert_eq!(wire.status(), "hit");
        assert!(s.stat("used_bytes") <= s.stat("capacity_bytes"));
    }
    assert!(s.stat("evictions") > 0);
    assert!(s.stat("capacity_bytes") <= 8 << 20);
    s.assert_cached(&sized(0, 100));
}

/// Whether entries that were hit survive a burst of one-off queries three times the cache's size.
fn hot_entries_survive_a_scan(eviction: &str) -> usize {
    let (_server, mut s) = start_with(&[SMALL, ("query_cache.eviction", eviction)]);
    let hot: Vec<_> = (0..20).map(|key| sized(key, 1_000)).collect();
    for query in &hot {
        s.assert_cached(query);
    }
    for key in 0..1200 {
        s.run(&format!("SELECT {key}, repeat('x', 20000)"));
    }
    hot.iter().filter(|query| s.status(query) == "hit").count()
}

#[test]
fn segmented_lru_resists_a_scan_and_plain_lru_does_not() {
    assert_eq!(hot_entries_survive_a_scan("slru"), 20);
    assert_eq!(hot_entries_survive_a_scan("lru"), 0);
}

#[test]
fn plain_lru_keeps_what_is_in_use() {
    let (_server, mut s) = start_with(&[SMALL, ("query_cache.eviction", "lru")]);
    s.assert_miss(SUM);
    for key in 0..800 {
        assert_eq!(
            s.run(&format!("SELECT {key}, repeat('x', 20000)"))
                .status(SUM),
            "hit"
        );
    }
    assert!(s.stat("evictions") > 0);
}

#[test]
fn a_result_past_max_entry_size_streams_whole_and_is_not_stored() {
    let (_server, mut s) = start_with(&[("query_cache.max_entry_size", "64kB")]);
    for query in [
        "SELECT g, md5(g::text) FROM generate_series(1, 5000) g",
        &sized(0, 100_000),
    ] {
        let (_, last) = s.run(query).checked(query);
        assert!(
            last.status != "hit" && !last.stored && last.reason.contains("max_entry_size"),
            "{last:?}"
        );
    }
    s.assert_cached(&sized(0, 50_000));
}

#[test]
fn capture_stops_at_max_entry_size() {
    let server = Server::with(&[("query_cache.max_entry_size", "64kB")]);
    let mut wire = server.wire();
    wire.run(&sized(0, 100));
    let before = wire.peak_memory();
    let reply = wire
        .query("SELECT repeat('x', 100000) || generate_series(1, 600)")
        .ok();
    assert_eq!(reply.tagged(b'D').count(), 600);
    assert!(
        wire.peak_memory() - before < 20 << 20,
        "a 60 MB result was kept in memory"
    );
}

#[test]
fn a_result_larger_than_the_whole_cache_is_not_stored() {
    let (_server, mut s) = start_with(&[SMALL, ("query_cache.max_entry_size", "64MB")]);
    s.assert_cached(SUM);
    let query = "SELECT repeat('x', 100000) || g FROM generate_series(1, 100) g";
    s.run(query).assert_computed(query);
    s.assert_hit(SUM);
}

#[test]
fn a_result_near_the_default_max_entry_size_hits() {
    let (_server, mut s) = start_with(&[]);
    s.assert_cached("SELECT g, repeat(md5(g::text), 100) FROM generate_series(1, 1100) g");
}

#[test]
fn an_entry_that_is_recomputed_takes_the_place_of_the_invalid_one() {
    let (_server, mut s) = start_with(&[SMALL]);
    let used = s.run(SUM).stat("used_bytes");
    for _ in 0..200 {
        s.run(BUMP).run(SUM);
    }
    assert_eq!((s.stat("entries"), s.stat("used_bytes")), (1, used));
}
