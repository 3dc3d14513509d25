//! `explain()`, and the section that `EXPLAIN` gets.

use pg_test::Session;

use crate::support::{BUMP, SUM, each, start, start_with};

fn explain(s: &mut Session, columns: &str, sql: &str) -> String {
    s.value(&format!(
        "SELECT {columns} FROM query_cache.explain($sql${sql}$sql$)"
    ))
}

/// Both forecasts must be what a run then does.
#[track_caller]
fn assert_foretold(s: &mut Session, sql: &str, status: &str) {
    let foretold = explain(s, "status, coalesce(reason, '')", sql);
    let plan = s.value(&format!("EXPLAIN {sql}"));
    let last = s.run(sql).last();
    assert_eq!(
        foretold,
        format!("{}|{}", last.status, last.reason),
        "{sql}"
    );
    assert_eq!(last.status, status, "{sql}");
    let would = if status == "miss" { "store" } else { status };
    assert!(
        plan.contains(&format!("Status: would {would}")) && plan.contains(&last.reason),
        "{plan}"
    );
}

const EXPLAINING: &[(&str, &str)] = &[("query_cache.explain", "on")];

#[test]
fn the_forecast_is_what_a_run_then_does() {
    let (_server, mut s) = start_with(EXPLAINING);
    s.run("CREATE VIEW v AS TABLE t; CREATE TABLE p (k int) PARTITION BY LIST (k);
           CREATE TABLE p1 PARTITION OF p FOR VALUES IN (1); CREATE TEMP TABLE tmp (); SET app.x = 1;
           CREATE FUNCTION hides() RETURNS bigint IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT sum(n) FROM other); END'");
    let cached = [
        SUM,
        "TABLE v",
        "(SELECT 1) UNION (SELECT k FROM p) ORDER BY 1",
        "VALUES (1)",
        "WITH w AS (TABLE t) SELECT current_user, current_setting('app.x') FROM w",
        "SELECT now() IS NULL /* query_cache: stale=1h */",
    ];
    each(&cached, |sql| {
        assert_foretold(&mut s, sql, "miss");
        assert_foretold(&mut s, sql, "hit");
    });
    let bypassed = [
        "SELECT random()",
        "SELECT now()",
        "TABLE tmp",
        "SELECT * FROM t FOR UPDATE",
        "SELECT hides()",
        "SELECT count(*) FROM pg_class",
        "TABLE t -- query_cache: off",
        "TABLE t -- query_cache: maybe",
    ];
    each(&bypassed, |sql| assert_foretold(&mut s, sql, "bypass"));
    assert_foretold(s.run(BUMP), SUM, "miss");
    assert_foretold(&mut s, &format!("/* query_cache: refresh */ {SUM}"), "miss");
    assert_foretold(s.run("BEGIN").run(BUMP), SUM, "bypass");
    assert_foretold(
        s.run("ROLLBACK; SET query_cache.mode = demand"),
        SUM,
        "bypass",
    );
    s.run("SELECT query_cache.set_table_policy('t', 'always')");
    assert_foretold(&mut s, SUM, "miss");
}

#[test]
fn explain_runs_stores_and_counts_nothing() {
    let (_server, mut s) = start();
    s.run("CREATE SEQUENCE q")
        .run(SUM)
        .run("SELECT query_cache.reset_stats()");
    for sql in [
        SUM,
        "TABLE t",
        "SELECT nextval('q')",
        "DELETE FROM t",
        "DROP TABLE t",
        "SELECT * INTO u FROM t",
        "WITH gone AS (DELETE FROM t RETURNING *) TABLE gone",
    ] {
        explain(&mut s, "*", sql);
    }
    assert_eq!(
        s.rows("SELECT entries, hits, misses, bypasses FROM query_cache.stats()"),
        "1|0|0|0"
    );
    assert_eq!(
        s.rows("SELECT nextval('q'), count(*), to_regclass('u') FROM t"),
        "1|3|NULL"
    );
}

#[test]
fn explain_names_what_a_query_depends_on() {
    let (_server, mut s) = start();
    s.run("CREATE VIEW v AS TABLE t; SET app.x = 1");
    let all = "eligible, would_hit, would_store, tables, depends_on";
    let sql = "SELECT current_date, current_setting('app.x') FROM v WHERE EXISTS (TABLE other)";
    assert_eq!(
        explain(&mut s, all, sql),
        "t|f|t|{t,other,v}|{current_date,\"setting app.x\"}"
    );
    let id = s.run(SUM).last().entry_id;
    assert_eq!(
        explain(&mut s, "would_hit, entry_id", &format!("{SUM};")),
        format!("t|{id}")
    );
    assert_eq!(
        explain(&mut s, all, "SELECT v FROM t WHERE id = $1"),
        "t|f|t|{t}|{}"
    );
    assert_eq!(
        explain(&mut s, all, "SELECT now() FROM t"),
        "f|f|f|{t}|{\"the clock\"}"
    );
    assert_eq!(
        explain(&mut s, "eligible, reason", BUMP),
        "f|only SELECT is cached"
    );
    s.run("SET query_cache.admission = adaptive");
    assert_eq!(explain(&mut s, "would_store", "TABLE t"), "NULL");
    assert_eq!(
        explain(s.run("SET cache_mode = off"), "eligible, status", SUM),
        "t|bypass"
    );
}

#[test]
fn an_error_points_into_the_text_that_was_explained() {
    let (_server, mut s) = start();
    let error = s.assert_error(
        "SELECT * FROM query_cache.explain('SELECT nothing FROM t')",
        "42703",
    );
    let expected = pg_test::postgres::error::ErrorPosition::Internal {
        position: 8,
        query: "SELECT nothing FROM t".into(),
    };
    assert_eq!(error.position(), Some(&expected));
    assert!(matches!(
        s.error("SELECT nothing").position(),
        Some(pg_test::postgres::error::ErrorPosition::Original(8))
    ));
}

#[test]
fn the_section_is_all_that_changes_in_each_format() {
    let (_server, mut s) = start();
    s.run(r#"CREATE TABLE "a<""b" AS SELECT 1"#);
    let sections = [
        (
            "text",
            "",
            "\nQuery Cache:\n  Eligible: true\n  Status: would store\n  Reason: no entry yet\n  Tables: public.\"a<\"\"b\"",
        ),
        (
            "yaml",
            "",
            r#"
  Query Cache: 
    Eligible: true
    Status: "would store"
    Reason: "no entry yet"
    Tables: 
      - "public.\"a<\"\"b\""
    Depends On: "#,
        ),
        (
            "json",
            "\n  }\n]",
            r#",
    "Query Cache": {
      "Eligible": true,
      "Status": "would store",
      "Reason": "no entry yet",
      "Tables": ["public.\"a<\"\"b\""],
      "Depends On": []
    }"#,
        ),
        (
            "xml",
            "  </Query>\n</explain>",
            r#"    <Query-Cache>
      <Eligible>true</Eligible>
      <Status>would store</Status>
      <Reason>no entry yet</Reason>
      <Tables>
        <Item>public."a&lt;""b"</Item>
      </Tables>
      <Depends-On>
      </Depends-On>
    </Query-Cache>
"#,
        ),
    ];
    each(&sections, |(format, closing, section)| {
        let sql = format!(r#"EXPLAIN (VERBOSE, FORMAT {format}) TABLE "a<""b""#);
        let plain = s.run("RESET query_cache.explain").value(&sql);
        assert!(!plain.contains("Cache"));
        let expected = format!("{}{section}{closing}", plain.strip_suffix(closing).unwrap());
        assert_eq!(s.run("SET query_cache.explain = on").value(&sql), expected);
    });
}

#[test]
fn explain_analyze_really_executes_a_query_that_would_hit() {
    let (_server, mut s) = start_with(EXPLAINING);
    s.assert_cached(SUM);
    let hits = s.stat("hits");
    let plan = s.value(&format!("EXPLAIN (ANALYZE, COSTS OFF, TIMING OFF) {SUM}"));
    assert!(
        plan.contains("Seq Scan on t (actual rows=3") && plan.contains("would hit"),
        "{plan}"
    );
    assert_eq!(s.stat("hits"), hits);
    assert!(
        s.value(&format!("EXPLAIN ANALYZE {BUMP}"))
            .contains("only SELECT")
    );
    assert_eq!(s.assert_miss(SUM), "63");
}

#[test]
fn explain_execute_uses_its_values_and_computes_them_once() {
    let (_server, mut s) = start_with(EXPLAINING);
    s.run("CREATE SEQUENCE n; PREPARE q(bigint, text) AS SELECT v, $2 FROM t WHERE id = $1");
    for mode in ["force_custom_plan", "force_generic_plan"] {
        s.run(&format!(
            "SET plan_cache_mode = {mode}; ALTER SEQUENCE n RESTART"
        ))
        .warm("EXECUTE q(1, 'a')");
        let sql = "EXPLAIN EXECUTE q(nextval('n'), lower('A'))";
        for (sql, said) in [
            (sql, "would hit"),
            (sql, "would store"),
            (
                "EXPLAIN EXECUTE q(1, 'a') /* query_cache: off */",
                "a hint turns",
            ),
        ] {
            let plan = s.value(sql);
            assert!(
                plan.contains(said) && plan.contains(" on t "),
                "{mode}: {plan}"
            );
        }
        assert_eq!(s.rows("SELECT currval('n')"), "2");
    }
    s.assert_error("EXPLAIN EXECUTE missing", "26000");
}

#[test]
fn the_section_works_wherever_explain_can_be_written() {
    let (server, mut s) = start_with(EXPLAINING);
    s.run(SUM);
    for sql in [
        format!("SELECT 1; /* a; b */ explain verbose {SUM}; SET app.x = 1"),
        format!("EXPLAIN (FORMAT json, FORMAT text)\r\n{SUM} -- end"),
    ] {
        assert!(s.value(&sql).contains("Status: would hit"), "{sql}");
    }
    let mut wire = server.wire();
    wire.parse("q", "SELECT v FROM t WHERE id = $1", &[]);
    wire.parse("e", "EXPLAIN SELECT v FROM t WHERE id = $1", &[]);
    wire.prepared("q", &["1"], &[]).ok();
    for (id, said) in [("1", "would hit"), ("2", "would store"), ("1", "would hit")] {
        assert!(
            wire.prepared("e", &[id], &[]).ok().text().contains(said),
            "{id}"
        );
    }

    s.run(
        "CREATE FUNCTION status_of(sql text) RETURNS text LANGUAGE plpgsql AS $$
           DECLARE plan jsonb; BEGIN
               EXECUTE 'EXPLAIN (FORMAT JSON) ' || sql INTO plan;
               RETURN plan -> -1 -> 'Query Cache' ->> 'Status';
           END $$;
           CREATE TABLE mute (n int); CREATE RULE nothing AS ON INSERT TO mute DO INSTEAD NOTHING;
           CREATE RULE twice AS ON DELETE TO mute DO ALSO (DELETE FROM t; NOTIFY gone);
           CREATE MATERIALIZED VIEW m AS TABLE t",
    );
    let cases = [
        (SUM, "would hit"),
        ("DECLARE c CURSOR FOR TABLE t", "would bypass"),
        ("CREATE TABLE u AS TABLE t", "would bypass"),
        ("DELETE FROM mute", "would bypass"),
        ("INSERT INTO mute VALUES (1)", "NULL"),
        ("REFRESH MATERIALIZED VIEW m", "NULL"),
    ];
    each(&cases, |(sql, status)| {
        assert_eq!(s.rows(&format!("SELECT status_of('{sql}')")), *status)
    });
    let yaml = s.value("EXPLAIN (FORMAT YAML) REFRESH MATERIALIZED VIEW m");
    assert_eq!(yaml, "- \"Utility Statement\"");
    let plan = s
        .run("DROP EXTENSION pg_query_cache")
        .value(&format!("EXPLAIN {SUM}"));
    assert!(plan.contains("CREATE EXTENSION"), "{plan}");
}

#[test]
fn a_forecast_that_fails_does_not_fail_explain() {
    let (_server, mut s) = start();
    s.run(
        "SET query_cache.explain = on; SET plan_cache_mode = force_generic_plan;
         PREPARE p (int) AS SELECT CASE WHEN $1 <> 0 OR id < 0 THEN 1 / $1 END FROM t",
    );
    let plan = s.rows("EXPLAIN EXECUTE p (0)").to_string();
    assert!(
        plan.contains("Seq Scan") && plan.contains("Status: unknown"),
        "{plan}"
    );
    assert!(
        s.rows("EXPLAIN EXECUTE p (1)")
            .to_string()
            .contains("would store")
    );
}

#[test]
fn a_forecast_waits_for_no_lock_that_explain_does_not_need() {
    let (server, mut s) = start();
    s.run("SET query_cache.explain = on; PREPARE p AS TABLE t; EXECUTE p; SET statement_timeout = '20s'");
    let mut other = server.session();
    other.run("BEGIN; ALTER INDEX t_pkey SET TABLESPACE pg_default");
    let plan = s.rows("EXPLAIN EXECUTE p").to_string();
    assert!(plan.contains("Status: unknown"), "{plan}");
}

#[test]
fn what_a_forecast_runs_leaves_nothing_behind() {
    let (_server, mut s) = start();
    s.run(
        "CREATE FUNCTION note() RETURNS void LANGUAGE sql AS 'INSERT INTO other VALUES (2)';
         CREATE FUNCTION e(int) RETURNS int IMMUTABLE LANGUAGE plpgsql
             AS $$ BEGIN PERFORM set_config('lock_timeout', '5s', true), note(); RETURN 1; END $$;
         SET query_cache.explain = on; SET plan_cache_mode = force_generic_plan; PREPARE p (int) AS SELECT e($1)",
    );
    assert!(
        s.rows("EXPLAIN EXECUTE p (1)")
            .to_string()
            .contains("Status: unknown")
    );
    assert_eq!(
        s.rows("SELECT count(*), current_setting('lock_timeout') FROM other")
            .to_string(),
        s.rows("VALUES (1, '0')").to_string()
    );
}

#[test]
fn a_forecast_does_not_use_up_the_statements_timeout() {
    let (_server, mut s) = start();
    s.run(
        "CREATE FUNCTION slow() RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN
             PERFORM pg_sleep(4); RETURN 1; END $$;
         SET query_cache.explain = on; SET statement_timeout = '7900ms'",
    );
    let plan = s
        .rows("EXPLAIN SELECT * FROM t WHERE id = slow()")
        .to_string();
    assert!(plan.contains("Eligible"), "{plan}");
}

#[test]
fn a_forecast_that_takes_too_long_is_unknown_and_can_be_cancelled() {
    let (server, mut s) = start();
    s.run(
        "CREATE FUNCTION slow() RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN
             PERFORM pg_sleep(current_setting('app.seconds')::int); RETURN 1; END $$;
         SET app.seconds = 0; PREPARE p AS SELECT * FROM t WHERE id = slow()",
    );
    s.run("EXECUTE p").run("EXECUTE p");
    s.run("SET app.seconds = 100; SET query_cache.explain = on; SET statement_timeout = '2s'");
    let plan = s.rows("EXPLAIN EXECUTE p").to_string();
    assert!(plan.contains("Status: unknown"), "{plan}");
    s.assert_error("SELECT pg_sleep(100)", "57014");

    let (pid, mut other) = (
        s.run("SET statement_timeout = '90s'").pid(),
        server.session(),
    );
    let pending = s.spawn("EXPLAIN EXECUTE p");
    other.wait_for(&format!(
        "SELECT wait_event IS NOT DISTINCT FROM 'PgSleep' FROM pg_stat_activity WHERE pid = {pid}"
    ));
    other.run(&format!("SELECT pg_cancel_backend({pid})"));
    let (_, result) = pending.try_finish();
    assert_eq!(result.unwrap_err().code().unwrap().code(), "57014");
}
