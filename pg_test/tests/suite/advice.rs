//! `advice()`: each suggestion comes when it should, and its SQL does what it says.

use pg_test::Session;

use crate::support::{BUMP, SUM, sized, start, start_with};

const KINDS: &str = "SELECT kind FROM query_cache.advice()";
const RECENT: &str =
    "SELECT count(md5(g::text)) FROM generate_series(1, 30000) g WHERE now() > '2000-01-01'";

/// Checks that the one suggestion is of this kind, and returns its SQL.
#[track_caller]
fn only(s: &mut Session, kind: &str) -> String {
    assert_eq!(s.rows(KINDS), kind);
    s.value("SELECT sql FROM query_cache.advice()")
}

fn repeat(s: &mut Session, times: usize, statements: &[&str]) {
    for sql in statements.repeat(times) {
        s.run(sql);
    }
}

#[test]
fn a_cache_that_works_gets_no_advice() {
    let (_server, mut s) = start();
    repeat(
        &mut s,
        20,
        &[BUMP, SUM, SUM, SUM, "SELECT now()", "SELECT random()"],
    );
    for n in 0..4 {
        s.run(&format!("{RECENT} AND g > {n}"))
            .run(&format!("{RECENT} AND random() < 2"));
    }
    assert_eq!(s.rows(KINDS), "");
}

#[test]
fn a_table_that_changes_between_all_reads_should_not_be_cached() {
    let (_server, mut s) = start_with(&[("query_cache.admission", "adaptive")]);
    s.run(r#"ALTER TABLE t RENAME TO "it's \ busy""#);
    let read = r#"SELECT sum(v) FROM "it's \ busy""#;
    repeat(&mut s, 30, &[r#"UPDATE "it's \ busy" SET v = v + 1"#, read]);
    let sql = only(&mut s, "stop_caching");
    s.run(&sql)
        .assert_bypass(&format!("{read} -- query_cache: on"), "never");
    assert_eq!(s.rows(KINDS), "");
}

#[test]
fn the_column_that_queries_restrict_should_be_tracked() {
    let tables = [
        "CREATE TABLE orders (day int, \"Tenant\" int, total int)",
        "CREATE TABLE orders (day int, \"Tenant\" int, total int) PARTITION BY RANGE (day);
         CREATE TABLE part (total int, day int, \"Tenant\" int); ALTER TABLE orders ATTACH PARTITION part DEFAULT;
         CREATE INDEX ON orders (\"Tenant\"); SET enable_seqscan = off",
    ];
    for create in tables {
        let (_server, mut s) = start();
        let read = r#"SELECT sum(total) FROM orders WHERE day > 0 AND total <> 3 AND 7 = "Tenant""#;
        let write = "INSERT INTO orders VALUES (1, 8, 1)";
        repeat(s.run(create), 12, &[write, read]);
        let sql = only(&mut s, "track_column");
        assert_eq!(sql, "SELECT query_cache.track('public.orders', 'Tenant')");
        s.run(&sql).warm(read);
        s.run(write).assert_hit(read);
        assert_eq!(s.rows(KINDS), "");
        s.run("SELECT query_cache.invalidate(); SELECT query_cache.reset_stats()");
        assert_eq!(
            s.rows("SELECT DISTINCT tracked_columns FROM query_cache.tables()"),
            "{Tenant}"
        );
    }
}

#[test]
fn tracking_is_advised_for_cheap_queries_that_admission_never_stores() {
    let (_server, mut s) = start_with(&[("query_cache.admission", "adaptive")]);
    for id in [1, 2, 3].repeat(10) {
        s.run(BUMP)
            .run(&format!("SELECT v, n FROM other, t WHERE id = {id}"));
    }
    assert_eq!(
        only(&mut s, "track_column"),
        "SELECT query_cache.track('public.t', 'id')"
    );
}

#[test]
fn a_costly_query_that_reads_the_clock_should_accept_staleness() {
    let (_server, mut s) = start();
    repeat(&mut s, 4, &[RECENT]);
    assert!(
        s.value("SELECT evidence FROM query_cache.advice()")
            .contains("ran 4 times")
    );
    let sql = only(&mut s, "accept_staleness");
    assert_eq!(s.assert_cached(&sql), "30000");
    assert_eq!(s.run("SELECT query_cache.reset_stats()").rows(KINDS), "");

    let long = format!("{RECENT} AND '{}' <> ''", "é".repeat(3000));
    repeat(&mut s, 4, &[&long]);
    let sql = only(&mut s, "accept_staleness");
    s.run(&sql).assert_cached(&long);
}

#[test]
fn another_roles_statement_is_shown_but_never_offered_to_run() {
    let (server, mut s) = start();
    s.run("CREATE ROLE bob LOGIN; CREATE ROLE watcher LOGIN IN ROLE pg_read_all_stats, bob");
    let mut bob = server.connect("postgres", "bob");
    repeat(&mut bob, 4, &[RECENT]);
    assert!(only(&mut bob, "accept_staleness").ends_with(RECENT));
    for mut other in [s, server.connect("postgres", "watcher")] {
        let sql = only(&mut other, "accept_staleness");
        assert!(sql.starts_with("SET query_cache.max_staleness") && !sql.contains("SELECT"));
        let evidence = other.value("SELECT evidence FROM query_cache.advice()");
        assert!(evidence.contains("another role") && evidence.ends_with(RECENT));
    }
}

#[test]
fn no_name_breaks_out_of_the_advised_sql() {
    let (_server, mut s) = start();
    let name = "\"*/ \\'); \"\"\nDROP TABLE other; --\"";
    s.run(&format!("CREATE TABLE {name} ({name} int)"));
    let read = format!("SELECT count(*) FROM {name} WHERE {name} = 7");
    let write = format!("INSERT INTO {name} VALUES (8)");
    repeat(&mut s, 12, &[&write, &read]);
    let sql = only(&mut s, "track_column");
    s.run("SET standard_conforming_strings = off");
    s.run(&sql).warm(&read);
    s.run(&write).assert_hit(&read);
    assert_eq!(s.rows("TABLE other"), "1");
}

#[test]
fn a_repeated_result_that_is_too_large_needs_larger_entries() {
    let (server, mut s) = start_with(&[("query_cache.max_entry_size", "100kB")]);
    let large = sized(0, 500_000);
    repeat(&mut s, 3, &[&large]);
    let sql = only(&mut s, "raise_max_entry_size");
    s.run(&sql);
    server.reload();
    s.assert_cached(&large);
}

#[test]
fn more_room_is_advised_only_when_evicted_results_come_back() {
    let limits = [
        ("query_cache.capacity", "256kB", "more_memory"),
        ("query_cache.max_entries", "50", "raise_max_entries"),
    ];
    for (setting, value, kind) in limits {
        let (server, mut s) = start_with(&[(setting, value)]);
        (1000..1300).for_each(|key| _ = s.run(&sized(key, 4000)));
        assert!(s.stat("evictions") > 200);
        assert_eq!(s.rows(KINDS), "");

        let cycle = |s: &mut Session| {
            (0..80)
                .filter(|&key| s.status(&sized(key, 4000)) == "hit")
                .count()
        };
        assert_eq!([cycle(&mut s), cycle(&mut s)], [0, 0]);
        let sql = only(&mut s, kind);
        s.run(&sql);
        server.reload();
        assert_eq!(s.rows(KINDS), "");
        cycle(s.run("SELECT query_cache.invalidate()"));
        assert_eq!(cycle(&mut s), 80, "{setting}");
    }
}

#[test]
fn suggestions_are_few_and_the_costliest_comes_first() {
    let (_server, mut s) = start();
    repeat(&mut s, 12, &[BUMP, SUM]);
    repeat(&mut s, 3, &[RECENT]);
    assert_eq!(s.rows(KINDS), "accept_staleness\nstop_caching");
    for n in 0..70 {
        repeat(&mut s, 3, &[&format!("{RECENT} AND g > {n} + 25000")]);
    }
    let ranks = "SELECT array_agg(rank ORDER BY at_stake_ms DESC, rank) FROM query_cache.advice()";
    assert_eq!(s.rows(ranks), "{1,2,3,4,5,6,7,8,9,10}");
}
