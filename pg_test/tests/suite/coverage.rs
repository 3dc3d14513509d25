//! Queries that real applications send, which a timid cache would bypass. All must hit.

use crate::support::{BUMP, OTHER, SUM, each, start};

const EVENTS: &str = "CREATE TABLE e AS SELECT 1 AS id, timestamptz '2024-03-10 12:00+00' AS at, date '2024-03-10' AS day,
    'The quick foxes'::text AS body, 12.50 AS price, '{\"a\": [1, 2]}'::jsonb AS doc, ARRAY[1, 2] AS list";

#[test]
fn reviewed_stable_built_ins_hit() {
    let (_server, mut s) = start();
    s.run(EVENTS);
    let expressions = [
        "at + interval '1 day', at - interval '1 month'",
        "at > day, at::date, day::timestamptz, at::timestamp, at::time",
        "date_trunc('day', at), extract(hour FROM at), date_part('dow', at)",
        "at AT TIME ZONE 'Asia/Tokyo'",
        "generate_series(at, at + interval '2 days', interval '1 day')",
        "to_char(at, 'YYYY-MM-DD HH24 TZ'), to_char(price, '999D99'), to_char(day, 'Mon')",
        "to_date('2024-01-0' || id, 'YYYY-MM-DD'), to_number('1' || id, '99')",
        "make_timestamptz(2024, 1, id, 0, 0, 0)",
        "concat(id, body, at), concat_ws(',', id, day), format('%s %L', at, body)",
        "body || id, id || body, quote_literal(id), array_to_string(list, ',')",
        "at::text, day::text, price::text, list::text, doc::text, id::text::int",
        "json_build_object('at', at), jsonb_build_array(id, body), to_json(at), to_jsonb(e)",
        "row_to_json(e), array_to_json(list)",
        "json_agg(e), jsonb_agg(at), json_object_agg(id, body), jsonb_object_agg(body, day)",
        "(SELECT json_agg(x) FROM (SELECT id, v FROM t) x)",
        "to_tsvector(body) @@ plainto_tsquery('fox'), body @@ websearch_to_tsquery('quick')",
        "ts_rank(to_tsvector('english', body), to_tsquery('fox')), ts_headline(body, to_tsquery('fox'))",
        "doc -> 'a', doc @? '$.a', jsonb_path_query_first(doc, '$.a[0]')",
        "current_user, session_user, current_role, current_database(), current_catalog",
        "current_schema",
        "day < current_date, age(at)",
        "current_setting('work_mem'), current_setting('app.missing', true)",
    ];
    each(&expressions, |list| {
        drop(s.assert_cached(&format!("SELECT {list} FROM e")))
    });
}

#[test]
fn immutable_user_functions_hit() {
    let (_server, mut s) = start();
    s.run("CREATE FUNCTION inlined(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT $1 * 2';
           CREATE FUNCTION atomic(x int) RETURNS int IMMUTABLE RETURN x + 1;
           CREATE FUNCTION called(a int, b int) RETURNS int IMMUTABLE STRICT LANGUAGE plpgsql AS 'BEGIN RETURN a * b; END';
           CREATE FUNCTION many(int) RETURNS SETOF int IMMUTABLE LANGUAGE sql AS 'SELECT generate_series(1, $1)';
           CREATE AGGREGATE product(int) (SFUNC = called, STYPE = int)");
    let queries = [
        "SELECT inlined(v), atomic(v), called(id, v) FROM t",
        "SELECT * FROM many(3)",
        "SELECT product(v) FROM t",
    ];
    each(&queries, |sql| drop(s.assert_cached(sql)));
}

#[test]
fn every_kind_of_value_hits_in_another_session() {
    let (server, mut s) = start();
    s.run("CREATE TYPE mood AS ENUM ('sad', 'glad'); CREATE DOMAIN positive AS int CHECK (VALUE > 0);
           CREATE TYPE pair AS (m mood, note text);
           CREATE TABLE kinds AS SELECT 'glad'::mood AS m, 5::positive AS p, '{{1,2},{3,NULL}}'::int[] AS a,
               '{\"k\": [true]}'::jsonb AS j, ROW('sad', 'x')::pair AS c, ARRAY[ROW('glad', NULL)::pair] AS cs,
               int4range(1, 5) AS r, '\\x00ff'::bytea AS b, 'n'::name AS n, 'NaN'::numeric AS x, point(1, 2) AS pt");
    let queries = [
        "TABLE kinds",
        "SELECT k FROM kinds k",
        "SELECT (c).m, a[1:1], j['k'] FROM kinds WHERE m > 'sad'",
        "SELECT m::text, v::positive FROM kinds, t",
        "SELECT array_append(ARRAY[id], v) FROM t",
    ];
    each(&queries, |sql| {
        s.assert_miss(sql);
        server.session().assert_hit(sql);
    });
}

#[test]
fn toasted_values_outlive_the_toast_table_they_came_from() {
    let (_server, mut s) = start();
    s.run("CREATE TABLE docs (packed text, outside text);
           INSERT INTO docs SELECT repeat('ab', 50000), string_agg(md5(g::text), '') FROM generate_series(1, 3000) g");
    let queries = [
        "TABLE docs",
        "SELECT d FROM docs d",
        "SELECT ARRAY[packed, outside] FROM docs",
    ];
    each(&queries, |sql| drop(s.assert_cached(sql)));
    // A hit that kept a pointer into the toast table would have to read it.
    let reads = "SELECT pg_stat_get_xact_blocks_fetched(reltoastrelid) FROM pg_class WHERE relname = 'docs'";
    let before = s.run("BEGIN").value(reads);
    each(&queries, |sql| assert_eq!(s.status(sql), "hit"));
    assert_eq!(s.value(reads), before);
}

#[test]
fn every_kind_of_table_hits() {
    let (_server, mut s) = start();
    s.run("CREATE MATERIALIZED VIEW frozen AS TABLE t;
           CREATE UNLOGGED TABLE unlogged AS TABLE t;
           CREATE TABLE child () INHERITS (t); INSERT INTO child VALUES (4, 40);
           CREATE TABLE parted (LIKE t) PARTITION BY RANGE (id);
           CREATE TABLE part PARTITION OF parted DEFAULT; INSERT INTO parted TABLE t;
           CREATE TABLE derived (a int, b int GENERATED ALWAYS AS (a * 2) STORED); INSERT INTO derived VALUES (1);
           ALTER TABLE derived ADD c int DEFAULT 7;
           CREATE VIEW barrier WITH (security_barrier) AS TABLE t");
    let tables = [
        "frozen", "unlogged", "t", "ONLY t", "parted", "part", "derived", "barrier",
    ];
    each(&tables, |table| {
        drop(s.assert_cached(&format!("SELECT * FROM {table}")))
    });
}

#[test]
fn a_transaction_that_wrote_other_tables_hits_and_stores() {
    let (server, mut s) = start();
    s.run("BEGIN; INSERT INTO other VALUES (1)")
        .assert_cached(SUM);
    assert_eq!(s.assert_bypass(OTHER, "other"), "2");
    server.session().assert_hit(SUM);
}

#[test]
fn a_long_transaction_elsewhere_does_not_stop_hits() {
    let (server, mut s) = start();
    let mut long = server.session();
    long.run("BEGIN; INSERT INTO other VALUES (1)");
    for _ in 0..40 {
        s.run(BUMP).assert_cached(SUM);
    }
}

#[test]
fn an_entry_stays_valid_through_what_cannot_change_it() {
    let (server, mut s) = start();
    let events = [
        "UPDATE t SET v = 0 WHERE id = 99",
        "DELETE FROM t WHERE false",
        "INSERT INTO t VALUES (1, 0) ON CONFLICT DO NOTHING",
        "BEGIN; UPDATE t SET v = 0; ROLLBACK",
        "BEGIN; SAVEPOINT a; UPDATE t SET v = 0; ROLLBACK TO a; COMMIT",
        "SELECT * FROM t FOR UPDATE",
        "INSERT INTO other VALUES (1)",
        "CREATE TABLE unrelated (id serial PRIMARY KEY, body text DEFAULT 'x' CHECK (body <> ''))",
        "CREATE TABLE copy AS TABLE t",
        "ALTER TABLE copy ADD extra int",
        "DROP TABLE unrelated, copy",
        "CREATE TEMP TABLE scratch (id int PRIMARY KEY, body text); INSERT INTO scratch VALUES (1); DROP TABLE scratch",
        "CREATE TEMP TABLE brief ON COMMIT DROP AS TABLE t",
        "TRUNCATE other",
        "VACUUM ANALYZE other",
        "CHECKPOINT",
    ];
    s.run("CREATE FUNCTION twice(bigint) RETURNS bigint IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1 * 2; END'");
    let queries = [SUM, "SELECT twice(sum(v)) FROM t"];
    let mut writer = server.session();
    each(&events, |event| {
        queries.iter().for_each(|sql| drop(s.warm(sql)));
        writer.run(event);
        queries.iter().for_each(|sql| drop(s.assert_hit(sql)));
    });
}

#[test]
fn the_constructs_of_newer_majors_hit() {
    let (_server, mut s) = start();
    s.run(EVENTS);
    let cases = [
        (
            16,
            "SELECT JSON_OBJECT('a': v), JSON_ARRAY(id, v), v::text IS JSON FROM t",
        ),
        (
            16,
            "SELECT JSON_ARRAYAGG(v ORDER BY id), JSON_OBJECTAGG(id: v), any_value(1) FROM t",
        ),
        (
            17,
            "SELECT JSON_VALUE(doc, '$.a[0]' RETURNING int), JSON_EXISTS(doc, '$.b') FROM e",
        ),
        (
            17,
            "SELECT j.* FROM e, JSON_TABLE(doc, '$.a[*]' COLUMNS (v int PATH '$')) j",
        ),
        (15, "SELECT v + 1 FROM t GROUP BY v + 1 ORDER BY 1"),
    ];
    let known: Vec<_> = cases
        .iter()
        .filter(|(since, _)| *since <= pg_test::major())
        .collect();
    each(&known, |(_, sql)| drop(s.assert_cached(sql)));
    if pg_test::major() >= 18 {
        s.run("ALTER TABLE other ADD twice int GENERATED ALWAYS AS (n * 2) VIRTUAL");
        assert_eq!(s.assert_cached("SELECT twice FROM other"), "2");
        s.run("ALTER TABLE other ALTER twice SET EXPRESSION AS (n * 3)");
        assert_eq!(s.assert_cached("SELECT twice FROM other"), "3");
    }
}
