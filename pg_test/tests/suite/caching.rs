//! The main job: a repeated read comes from the cache, whatever its form or plan.

use crate::support::{BUMP, SUM, each, start, start_with};

#[test]
fn a_result_is_served_to_every_session() {
    let (server, mut s) = start();
    assert_eq!(s.assert_miss(SUM), "60");
    assert_eq!(server.session().assert_hit(SUM), "60");
}

#[test]
fn every_form_of_select_hits() {
    let (_server, mut s) = start();
    s.run("CREATE VIEW big AS SELECT * FROM t WHERE v > 10");
    let queries = [
        "SELECT 1",
        "SELECT",
        "SELECT FROM t",
        "SELECT * FROM t WHERE false",
        "SELECT NULL::int, ''::text, NULL",
        "TABLE t",
        "VALUES (1, 'a'), (2, NULL)",
        "(SELECT id FROM t ORDER BY v DESC LIMIT 2 OFFSET 1)",
        "SELECT id FROM t ORDER BY v / 100 FETCH FIRST 1 ROW WITH TIES",
        "SELECT DISTINCT ON (v / 20) id FROM t ORDER BY v / 20, id",
        "SELECT * FROM big",
        "SELECT * FROM t a FULL JOIN t b USING (id) CROSS JOIN other",
        "SELECT id, sum(v) FROM t GROUP BY ROLLUP (id) HAVING grouping(id) < 2 ORDER BY 1",
        "SELECT rank() OVER w, sum(v) FILTER (WHERE id > 1) OVER w FROM t WINDOW w AS (ORDER BY v)",
        "SELECT percentile_cont(0.5) WITHIN GROUP (ORDER BY v), min(id), max(id) FROM t",
        "SELECT min(id) FROM t",
        "SELECT id FROM t UNION SELECT n FROM other EXCEPT SELECT 2 ORDER BY 1",
        "WITH x AS MATERIALIZED (SELECT * FROM t) SELECT * FROM x a, x b WHERE a.id < b.id",
        "WITH RECURSIVE r (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM r WHERE n < 5) TABLE r",
        "SELECT id, (SELECT max(n) FROM other WHERE n <= id) FROM t WHERE id IN (SELECT id FROM big)",
        "SELECT * FROM t, LATERAL generate_series(1, id) WITH ORDINALITY g",
        "SELECT unnest(ARRAY[id, v]) FROM t",
        "SELECT CASE id WHEN 1 THEN 'a' END, coalesce(v, 0), nullif(id, 2), greatest(id, 2) FROM t",
        "SELECT (id, v) < (2, 0), id = ANY ('{1,3}'), v IS DISTINCT FROM 10 FROM t",
        "SELECT * FROM t TABLESAMPLE BERNOULLI (50) REPEATABLE (1)",
    ];
    each(&queries, |sql| drop(s.assert_cached(sql)));
}

#[test]
fn hits_happen_inside_transactions() {
    let (_server, mut s) = start();
    s.assert_miss(SUM);
    for begin in [
        "BEGIN",
        "BEGIN ISOLATION LEVEL REPEATABLE READ",
        "BEGIN READ ONLY; SAVEPOINT a",
    ] {
        s.run(begin).assert_hit(SUM);
        s.run("COMMIT");
    }
}

#[test]
fn each_statement_of_one_message_has_its_own_entry() {
    let (server, mut s) = start();
    let mut wire = server.wire();
    let both = "SELECT min(v) FROM t; SELECT max(v) FROM t";
    assert_eq!(wire.run(both), "10\n30");
    assert_eq!(wire.run(both), "10\n30");
    assert_eq!(s.stat("hits"), 2);
    assert_eq!(wire.run(&format!("{SUM}; {BUMP}; {SUM}")), "60\n63");
}

#[test]
fn execute_hits_with_custom_and_generic_plans() {
    for mode in ["force_custom_plan", "force_generic_plan", "auto"] {
        let (server, mut s) = start_with(&[("plan_cache_mode", mode)]);
        s.run("PREPARE q (int) AS SELECT v FROM t WHERE id = $1");
        for round in 0..3 {
            for status in ["miss", "hit", "hit"] {
                for id in 1..=3 {
                    assert_eq!(
                        s.number(&format!("EXECUTE q ({id})")),
                        id * 10 + round,
                        "{mode}"
                    );
                    assert_eq!(s.last().status, status, "{mode}, round {round}, id {id}");
                }
            }
            server.session().run(BUMP);
        }
    }
}

#[test]
fn the_plan_cache_chooses_between_custom_and_generic_as_usual() {
    let (_server, mut s) = start();
    s.run("CREATE TABLE skewed AS SELECT CASE WHEN g > 5 THEN 0 ELSE g END AS k, g FROM generate_series(1, 20000) g;
           CREATE INDEX ON skewed (k); ANALYZE skewed");
    for query in [
        "SELECT v FROM t WHERE id = $1",
        "SELECT sum(g) FROM skewed WHERE k + 0 = 1 OR k = $1",
        "SELECT sum(g) FROM skewed WHERE k = $1",
    ] {
        let counts = ["off", "on"].map(|mode| {
            s.run(&format!("DEALLOCATE ALL; SET query_cache.mode = {mode}"));
            s.run(&format!("PREPARE q (int) AS {query}"));
            for _ in 0..12 {
                s.run("EXECUTE q (1)");
            }
            assert_eq!(s.last().status == "hit", mode == "on");
            s.value("SELECT generic_plans, custom_plans FROM pg_prepared_statements")
        });
        assert_eq!(counts[0], counts[1], "{query}");
    }
}

#[test]
fn a_parallel_plan_is_cached_and_keeps_its_workers() {
    let (_server, mut s) = start_with(&[
        ("parallel_setup_cost", "0"),
        ("parallel_tuple_cost", "0"),
        ("min_parallel_table_scan_size", "0"),
        ("parallel_leader_participation", "off"),
        ("log_min_messages", "debug1"),
    ]);
    s.run("INSERT INTO t SELECT g, 1 FROM generate_series(4, 5003) g; ANALYZE t");
    assert!(s.value(&format!("EXPLAIN {SUM}")).contains("Gather"));
    let workers = || {
        _server
            .log()
            .matches("starting background worker process \"parallel")
            .count()
    };
    assert_eq!(s.status(SUM), "miss");
    let started = workers();
    assert!(started > 0, "the miss ran without workers");
    assert_eq!(s.status(SUM), "hit");
    assert_eq!(workers(), started);
    assert_eq!(s.assert_hit(SUM), "5060");
    assert_eq!(s.run(BUMP).assert_cached(SUM), "10063");
}

#[test]
fn a_hit_neither_plans_nor_scans() {
    let (_server, mut s) = start_with(&[("track_functions", "all")]);
    s.run(
        "CREATE FUNCTION folded() RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN 5; END'",
    );
    let query = "SELECT sum(v) + folded() FROM t";
    let work = "SELECT pg_stat_get_xact_function_calls('folded'::regproc), pg_stat_get_xact_numscans('t'::regclass)";
    s.run("BEGIN").run(query);
    let after_miss = s.value(work);
    assert_eq!(s.status(query), "hit");
    assert_eq!(s.value(work), after_miss);
    s.uncached(query);
    assert_ne!(s.value(work), after_miss);
}

#[test]
fn explain_shows_and_runs_the_real_plan() {
    let (_server, mut s) = start();
    let explain = format!("EXPLAIN (ANALYZE, TIMING off, SUMMARY off, BUFFERS off, VERBOSE) {SUM}");
    let expected = s.run("SET query_cache.mode = off").value(&explain);
    s.run("RESET query_cache.mode").assert_cached(SUM);
    assert_eq!(s.value(&explain), expected);
    s.run(&format!("PREPARE q AS {SUM}")).run("EXECUTE q");
    assert_eq!(s.status("EXECUTE q"), "hit");
    assert_eq!(s.value(&explain.replace(SUM, "EXECUTE q")), expected);
}

#[test]
fn a_prepared_statement_that_hit_still_serves_other_commands() {
    let (_server, mut s) = start();
    s.run("PREPARE q AS SELECT * FROM t").run("EXECUTE q");
    assert_eq!(s.status("EXECUTE q"), "hit");
    assert_eq!(
        s.run("CREATE TABLE copy AS EXECUTE q")
            .rows("SELECT sum(v) FROM copy"),
        "60"
    );
    assert_eq!(
        s.run("CREATE TABLE bare AS EXECUTE q WITH NO DATA")
            .rows("TABLE bare"),
        ""
    );
    s.run("DO $$ DECLARE r record; BEGIN EXECUTE 'EXECUTE q' INTO r; ASSERT r.v = 10; END $$");
}

#[test]
fn partitions_that_a_query_does_not_read_leave_it_cached() {
    let (_server, mut s) = start();
    s.run(
        "CREATE TABLE p (k int, v int) PARTITION BY LIST (k);
           CREATE TABLE p1 PARTITION OF p FOR VALUES IN (1);
           CREATE TABLE p2 PARTITION OF p FOR VALUES IN (2)",
    );
    let (one, all) = (
        "SELECT count(*) FROM p WHERE k = 1",
        "SELECT count(*) FROM p",
    );
    s.assert_cached(one);
    s.assert_cached(all);
    s.run("INSERT INTO p VALUES (2, 0)");
    assert_eq!(s.assert_hit(one), "0");
    assert_eq!(s.assert_miss(all), "1");
}

#[test]
fn partitions_pruned_at_run_time_are_tracked_for_each_parameter() {
    let (_server, mut s) = start_with(&[("plan_cache_mode", "force_generic_plan")]);
    s.run(
        "CREATE TABLE p (k int) PARTITION BY LIST (k);
           CREATE TABLE p1 PARTITION OF p FOR VALUES IN (1);
           CREATE TABLE p2 PARTITION OF p FOR VALUES IN (2)",
    );
    s.run("PREPARE q (int) AS SELECT count(*) FROM p WHERE k = $1");
    let by_table = "SELECT count(*) FROM p WHERE k = (SELECT n + 1 FROM other)";
    for query in ["EXECUTE q (1)", "EXECUTE q (2)", by_table] {
        assert_eq!(s.assert_cached(query), "0");
    }
    s.run("INSERT INTO p VALUES (2)");
    assert_eq!(s.assert_miss("EXECUTE q (2)"), "1");
    assert_eq!(s.assert_miss(by_table), "1");
}

#[test]
fn caching_starts_with_create_extension_and_ends_with_drop() {
    let (server, mut s) = start();
    s.run("CREATE DATABASE second");
    let mut second = server.connect("second", "postgres");
    second
        .run("CREATE TABLE t AS SELECT 1 AS v")
        .run(SUM)
        .run(SUM);
    assert_eq!(s.stat("stores"), 0);
    server
        .connect("second", "postgres")
        .run("CREATE EXTENSION pg_query_cache");
    assert_eq!(second.assert_cached(SUM), "1");
    second
        .run("DROP EXTENSION pg_query_cache")
        .run(SUM)
        .run(BUMP)
        .run(SUM)
        .run(SUM);
    assert_eq!(s.stat("hits"), 1);
    assert_eq!(
        second
            .run("CREATE EXTENSION pg_query_cache")
            .assert_cached(SUM),
        "2"
    );
}
