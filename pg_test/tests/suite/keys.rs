//! The same text with another meaning gets another entry.

use crate::support::{BUMP, SUM, each, start};

#[test]
fn databases_cloned_from_one_template_share_nothing() {
    let (server, s) = start();
    drop(s);
    let mut admin = server.connect("template1", "postgres");
    admin.run("CREATE DATABASE clone TEMPLATE postgres");
    let (mut original, mut clone) = (server.session(), server.connect("clone", "postgres"));
    assert_eq!(clone.run(BUMP).assert_cached(SUM), "63");
    assert_eq!(original.assert_cached(SUM), "60");
    clone.run(BUMP);
    original.assert_hit(SUM);
}

#[test]
fn a_database_made_again_with_the_same_oid_starts_empty() {
    let (server, s) = start();
    drop(s);
    let mut admin = server.connect("template1", "postgres");
    admin.run("CREATE DATABASE clone TEMPLATE postgres OID 50000");
    assert_eq!(
        server
            .connect("clone", "postgres")
            .run(BUMP)
            .assert_cached(SUM),
        "63"
    );
    admin
        .run("DROP DATABASE clone")
        .run("CREATE DATABASE clone TEMPLATE postgres OID 50000");
    assert_eq!(server.connect("clone", "postgres").assert_cached(SUM), "60");
}

#[test]
fn search_path_chooses_the_table_and_the_function() {
    let (_server, mut s) = start();
    s.run("CREATE SCHEMA a; CREATE TABLE a.t AS SELECT 1 AS v;
           CREATE FUNCTION a.f() RETURNS int IMMUTABLE RETURN 1; CREATE FUNCTION f() RETURNS int IMMUTABLE RETURN 2");
    s.run(&format!("PREPARE q AS {SUM}"));
    for _ in 0..2 {
        for (path, sum, f) in [("a", "1", "1"), ("public", "60", "2")] {
            s.run(&format!("SET search_path = {path}"));
            assert_eq!(s.warm(SUM), sum);
            assert_eq!(s.warm("EXECUTE q"), sum);
            assert_eq!(s.warm("SELECT f()"), f);
        }
    }
}

#[test]
fn search_path_inside_a_function_body_counts() {
    let (_server, mut s) = start();
    s.run("CREATE SCHEMA a; CREATE FUNCTION a.f() RETURNS int IMMUTABLE RETURN 1;
           CREATE FUNCTION f() RETURNS int IMMUTABLE RETURN 2;
           CREATE FUNCTION outer_f() RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN f(); END'");
    assert_eq!(s.warm("SELECT public.outer_f()"), "2");
    assert_eq!(
        s.run("SET search_path = a").warm("SELECT public.outer_f()"),
        "1"
    );
}

#[test]
fn a_temporary_table_hides_the_cached_one() {
    let (server, mut s) = start();
    s.assert_cached(SUM);
    assert_eq!(
        s.run("CREATE TEMP TABLE t AS SELECT 1 AS v")
            .assert_bypass(SUM, "temporary"),
        "1"
    );
    assert_eq!(server.session().assert_hit(SUM), "60");
    assert_eq!(s.run("DROP TABLE t").assert_hit(SUM), "60");
}

#[test]
fn settings_that_affect_a_result_split_entries() {
    let (server, mut s) = start();
    s.run("CREATE TABLE e AS SELECT timestamptz '2024-03-01 23:00+00' AS at, interval '1 day 2h' AS span,
               1 / 3::float8 AS third, 'ab'::bytea AS raw, 'foxes'::text AS word, NULL::int AS nothing");
    let cases = [
        ("timezone = 'Asia/Tokyo'", "SELECT at::date FROM e"),
        (
            "timezone = 'Asia/Tokyo'",
            "SELECT date_trunc('day', at) = '2024-03-01 00:00+00' FROM e",
        ),
        ("timezone = 'Asia/Tokyo'", "SELECT to_json(at) FROM e"),
        ("timezone = 'Asia/Tokyo'", "SELECT at FROM e"),
        (
            "timezone = 'Asia/Tokyo'",
            "SELECT extract(epoch FROM timestamptz '2024-01-01')",
        ),
        (
            "timezone = 'Etc/GMT-14'",
            "SELECT current_date::timestamptz",
        ),
        ("datestyle = 'German'", "SELECT at::text FROM e"),
        ("datestyle = 'ISO, DMY'", "SELECT date '01/02/2024'"),
        ("intervalstyle = iso_8601", "SELECT concat(span) FROM e"),
        ("extra_float_digits = -5", "SELECT third::text FROM e"),
        ("bytea_output = escape", "SELECT format('%s', raw) FROM e"),
        (
            "default_text_search_config = simple",
            "SELECT to_tsvector(word) FROM e",
        ),
        (
            "timezone_abbreviations = 'India'",
            "SELECT at AT TIME ZONE 'IST' FROM e",
        ),
        ("transform_null_equals = on", "SELECT nothing = NULL FROM e"),
        ("standard_conforming_strings = off", "SELECT 'a\\\\b'"),
        ("array_nulls = off", "SELECT ('{NULL}'::text[])[1] IS NULL"),
        (
            "quote_all_identifiers = on",
            "SELECT quote_ident(word), format('%I', word) FROM e",
        ),
        (
            "app.tenant = 'b'",
            "SELECT current_setting('app.tenant', true)",
        ),
        ("search_path = pg_catalog", "SELECT current_schema"),
    ];
    each(&cases, |(setting, query)| {
        let (mut usual, mut changed) = (server.session(), server.session());
        usual.run("SET default_text_search_config = english");
        changed.run(&format!("SET escape_string_warning = off; SET {setting}"));
        assert_ne!(usual.warm(query), changed.warm(query));
        usual.assert_hit(query);
    });
}

#[test]
fn a_prepared_statement_follows_later_settings() {
    let (_server, mut s) = start();
    s.run("PREPARE q AS SELECT to_timestamp(v)::text, current_setting('app.x', true), current_user FROM t WHERE id = 1");
    s.run("CREATE ROLE alice SUPERUSER");
    for (change, expected) in [
        ("SET app.x = 'a'", "1970-01-01 00:00:10+00|a|postgres"),
        (
            "SET timezone = 'Asia/Tokyo'",
            "1970-01-01 09:00:10+09|a|postgres",
        ),
        (
            "BEGIN; SET LOCAL app.x = 'b'",
            "1970-01-01 09:00:10+09|b|postgres",
        ),
        ("ROLLBACK; SET ROLE alice", "1970-01-01 09:00:10+09|a|alice"),
        (
            "SELECT set_config('app.x', 'c', false)",
            "1970-01-01 09:00:10+09|c|alice",
        ),
    ] {
        assert_eq!(s.run(change).run("EXECUTE q").rows("EXECUTE q"), expected);
        assert_eq!(s.last().status, "hit");
    }
}

#[test]
fn statements_prepared_under_different_settings_keep_their_constants() {
    let (server, mut s) = start();
    let mut european = server.session();
    let prepare = "PREPARE q AS SELECT date '01/02/2024'";
    s.run(prepare);
    european
        .run("SET datestyle = 'ISO, DMY'")
        .run(prepare)
        .run("RESET datestyle");
    assert_eq!(s.warm("EXECUTE q"), "2024-01-02");
    assert_eq!(european.warm("EXECUTE q"), "2024-02-01");
}

#[test]
fn queries_that_compare_equal_but_print_differently_are_distinct() {
    let (_server, mut s) = start();
    let queries = [
        "SELECT v AS a FROM t",
        "SELECT v AS b FROM t",
        "SELECT 1.0",
        "SELECT 1.00",
        "SELECT 'a'",
        "SELECT 'A'",
        "SELECT 'a '",
        "SELECT 0::float8",
        "SELECT '-0'::float8",
        "SELECT to_json(x) FROM (SELECT 1 a) x",
        "SELECT to_json(x) FROM (SELECT 1 b) x",
    ];
    each(&queries, |sql| drop(s.assert_cached(sql)));
}

#[test]
fn parameters_that_compare_equal_but_print_differently_are_distinct() {
    let (_server, mut s) = start();
    let mut cases = vec![
        ("numeric", "1.0", "1.00"),
        ("float8", "0", "-0"),
        ("interval", "1 day", "24:00:00"),
        ("bpchar", "a", "a "),
        ("jsonb", "1.0", "1.00"),
    ];
    if pg_test::has_extension("citext") {
        s.run("CREATE EXTENSION citext");
        cases.push(("citext", "a", "A"));
    }
    each(&cases, |(kind, first, second)| {
        s.run("DEALLOCATE ALL")
            .run(&format!("PREPARE q ({kind}) AS SELECT $1"));
        for value in [first, second] {
            assert_eq!(s.assert_cached(&format!("EXECUTE q ('{value}')")), *value);
        }
    });
}

#[test]
fn a_long_parameter_is_compared_to_its_last_byte() {
    let (server, _) = start();
    let mut wire = server.wire();
    for status in ["miss", "hit"] {
        for last in ["a", "b"] {
            let param = "x".repeat(5000) + last;
            assert_eq!(
                wire.extended("SELECT right($1, 1)", &[&param], &[]).text(),
                last
            );
            assert_eq!(wire.status(), status);
        }
    }
}

#[test]
fn planner_settings_that_reorder_rows_split_entries() {
    let (_server, mut s) = start();
    s.run("UPDATE t SET v = 11 WHERE id = 1; SET enable_bitmapscan = off");
    let query = "SELECT id, v FROM t WHERE id > 0";
    let by_heap = s.run("SET enable_indexscan = off").warm(query);
    assert_ne!(
        s.run("RESET enable_indexscan; SET enable_seqscan = off")
            .warm(query),
        by_heap
    );
}

#[test]
fn one_text_for_two_time_zones_gives_two_entries() {
    let (server, mut s) = start();
    let zone = "SET timezone = 'interval ''-1 hour 30 minutes'''";
    let sql = "SELECT '2020-01-01 00:00+0'::timestamptz::text FROM t WHERE id = 1";
    assert_eq!(s.run(zone).assert_cached(sql), "2019-12-31 23:30:00-00:30");
    let mut other = server.session();
    other
        .run("SET intervalstyle = sql_standard")
        .run(zone)
        .run("RESET intervalstyle");
    assert_eq!(other.assert_cached(sql), "2019-12-31 22:30:00-01:30");
}
