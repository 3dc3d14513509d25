//! A change to anything that a query depends on invalidates it.

use crate::support::{SUM, each_in_a_schema, each_on_both_nodes, run_apart, start};

/// Each case is a set-up, a query, and a change that alters the query's answer.
fn assert_changes_are_seen(cases: &[(&str, &str, &str)], must_hit: bool) {
    each_on_both_nodes(cases, |(setup, query, change), reader, writer| {
        run_apart(writer, setup);
        writer.replicate();
        let read = |reader: &mut pg_test::Session, sql: &str| {
            reader.run(sql);
            if must_hit {
                reader.assert_hit(sql)
            } else {
                reader.checked(sql).0
            }
        };
        reader.run(&format!("PREPARE q AS {query}"));
        read(reader, "EXECUTE q");
        let before = read(reader, query);
        run_apart(writer, change);
        writer.replicate();
        // PostgreSQL itself keeps some prepared plans across these changes, or refuses to run them.
        // Whatever such a plan returns must not reach the fresh statement below.
        let _ = reader.try_rows("EXECUTE q");
        assert_ne!(reader.checked(query).0, before);
        read(reader, query);
    });
}

#[test]
fn tables_read_anywhere_in_a_query_count() {
    let write = "UPDATE other SET n = 2";
    let view = "CREATE VIEW inner_v AS TABLE other; CREATE VIEW outer_v AS TABLE inner_v";
    assert_changes_are_seen(
        &[
            ("", "SELECT (SELECT n FROM other)", write),
            (
                "",
                "SELECT v FROM t WHERE id IN (SELECT n FROM other)",
                write,
            ),
            (
                "",
                "SELECT v FROM t WHERE NOT EXISTS (SELECT FROM other WHERE n = id)",
                write,
            ),
            (
                "",
                "SELECT v FROM t ORDER BY id LIMIT (SELECT n FROM other)",
                write,
            ),
            (
                "",
                "SELECT id FROM t GROUP BY id HAVING id = (SELECT n FROM other)",
                write,
            ),
            ("", "WITH c AS MATERIALIZED (TABLE other) TABLE c", write),
            ("", "SELECT 0 UNION ALL TABLE other", write),
            (
                "",
                "SELECT * FROM generate_series(1, (SELECT n FROM other))",
                write,
            ),
            ("", "VALUES ((SELECT n FROM other)), (0)", write),
            ("", "SELECT max(id) FROM t", "INSERT INTO t VALUES (9, 9)"),
            (view, "TABLE outer_v", write),
        ],
        true,
    );
}

#[test]
fn changes_to_tables_and_views_are_seen() {
    let parted = "CREATE TABLE p (LIKE t) PARTITION BY RANGE (id);";
    let attach = "ALTER TABLE p ATTACH PARTITION t FOR VALUES FROM (0) TO (9)";
    let attached = &format!("{parted} {attach}");
    let child = "CREATE TABLE child (LIKE t); INSERT INTO child VALUES (4, 1);";
    let inherit = "ALTER TABLE child INHERIT t";
    let bare = "CREATE TABLE bare (); ALTER TABLE t INHERIT bare";
    let leave = "ALTER TABLE t NO INHERIT bare";
    assert_changes_are_seen(
        &[
            ("", "TABLE t", "ALTER TABLE t ADD w int DEFAULT 7"),
            ("", "TABLE t", "ALTER TABLE t DROP v"),
            ("", "TABLE t", "ALTER TABLE t RENAME v TO w"),
            ("", "SELECT t FROM t", "ALTER TABLE t ADD w int DEFAULT 7"),
            (
                "",
                "SELECT to_json(t) FROM t",
                "ALTER TABLE t RENAME v TO w",
            ),
            ("", SUM, "ALTER TABLE t ALTER v TYPE int USING v * 2"),
            ("", SUM, "ALTER TABLE t DROP v, ADD v int"),
            ("", SUM, "DROP TABLE t; CREATE TABLE t AS SELECT 1 AS v"),
            (
                "CREATE TABLE next AS SELECT 1 AS v",
                SUM,
                "ALTER TABLE t RENAME TO old; ALTER TABLE next RENAME TO t",
            ),
            (
                "",
                "SELECT a FROM (SELECT id AS a FROM t) x",
                "ALTER TABLE t RENAME id TO x; ALTER TABLE t RENAME v TO id",
            ),
            (
                "CREATE INDEX down ON t (v DESC)",
                "TABLE t",
                "CLUSTER t USING down",
            ),
            (
                "CREATE VIEW w AS SELECT 1 AS n",
                "TABLE w",
                "CREATE OR REPLACE VIEW w AS SELECT 2 AS n",
            ),
            (
                "CREATE VIEW w AS TABLE other; CREATE VIEW top AS TABLE w",
                "TABLE top",
                "CREATE OR REPLACE VIEW w AS SELECT id AS n FROM t",
            ),
            (child, SUM, inherit),
            (
                &format!("{child} {inherit}"),
                SUM,
                "ALTER TABLE child NO INHERIT t",
            ),
            (&format!("{child} {inherit}"), SUM, "DROP TABLE child"),
            (bare, "SELECT count(*) FROM bare", leave),
            (
                "CREATE TABLE bare (v int); ALTER TABLE bare DROP v; ALTER TABLE t INHERIT bare",
                "SELECT count(*) FROM bare",
                leave,
            ),
            (
                bare,
                "SELECT count(*) FROM bare",
                &format!("BEGIN; {leave}; PREPARE TRANSACTION 'x';; COMMIT PREPARED 'x'"),
            ),
            (parted, "TABLE p", attach),
            (
                &format!(
                    "{parted} CREATE TABLE mid PARTITION OF p DEFAULT PARTITION BY RANGE (id)"
                ),
                "TABLE p",
                &attach.replace(" p ", " mid "),
            ),
            (attached, "TABLE p", "ALTER TABLE p DETACH PARTITION t"),
            (
                attached,
                "TABLE p",
                "ALTER TABLE p DETACH PARTITION t CONCURRENTLY",
            ),
            (attached, "TABLE p", "DROP TABLE t"),
            (
                "CREATE TABLE child (CHECK (id < 9)) INHERITS (t)",
                "SELECT v FROM t WHERE id = 20",
                "ALTER TABLE child DROP CONSTRAINT child_id_check;; INSERT INTO child VALUES (20, 1)",
            ),
            (
                "",
                SUM,
                "BEGIN; ALTER TABLE t ALTER v TYPE int USING 0; PREPARE TRANSACTION 'x';; COMMIT PREPARED 'x'",
            ),
        ],
        true,
    );
}

#[test]
fn changes_to_functions_and_types_are_seen() {
    let f = |n: i32| {
        format!(
            "CREATE OR REPLACE FUNCTION f(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1 + {n}; END';"
        )
    };
    let inlined =
        |n: i32| format!("CREATE OR REPLACE FUNCTION f(int) RETURNS int IMMUTABLE RETURN $1 + {n}");
    let caller = "CREATE FUNCTION g(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN f($1); END'";
    let mood = "CREATE TYPE mood AS ENUM ('sad'); CREATE TABLE m AS SELECT 'sad'::mood AS x, '{sad}'::mood[] AS xs";
    let relabel = "ALTER TYPE mood RENAME VALUE 'sad' TO 'blue'";
    let pair = "CREATE TYPE pair AS (a int); CREATE TABLE c AS SELECT ROW(1)::pair AS x";
    let search = "CREATE TEXT SEARCH CONFIGURATION words (COPY = english)";
    assert_changes_are_seen(
        &[
            (&f(1), "SELECT f(v) FROM t", &f(2)),
            (&f(1), "SELECT f(1)", &f(2)),
            (&inlined(1), "SELECT f(v) FROM t", &inlined(2)),
            (&(f(1) + caller), "SELECT g(v) FROM t", &f(2)),
            (&(f(1) + caller), "SELECT g(1)", &f(2)),
            (
                &f(1),
                "SELECT f(NULL), f(1)",
                &format!(
                    "BEGIN; {} PREPARE TRANSACTION 'x';; COMMIT PREPARED 'x'",
                    f(2)
                ),
            ),
            (
                &(f(1) + "CREATE OPERATOR ## (FUNCTION = f, RIGHTARG = int)"),
                "SELECT ## v FROM t",
                &f(2),
            ),
            (
                "CREATE FUNCTION f(bigint) RETURNS int IMMUTABLE RETURN 0",
                "SELECT f(v) FROM t",
                &f(1),
            ),
            (
                "CREATE AGGREGATE a(int) (SFUNC = int4pl, STYPE = int)",
                "SELECT a(v) FROM t",
                "CREATE OR REPLACE AGGREGATE a(int) (SFUNC = int4mul, STYPE = int)",
            ),
            (mood, "SELECT x FROM m", relabel),
            (mood, "SELECT x::text FROM m", relabel),
            (mood, "SELECT concat(xs) FROM m", relabel),
            (mood, "SELECT to_json(m) FROM m", relabel),
            (
                pair,
                "SELECT x FROM c",
                "ALTER TYPE pair ADD ATTRIBUTE b int",
            ),
            (
                pair,
                "SELECT to_json(c) FROM c",
                "ALTER TYPE pair RENAME ATTRIBUTE a TO z",
            ),
            (
                search,
                "SELECT to_tsvector('words', 'foxes' || v::text || ' foxes') FROM t",
                "ALTER TEXT SEARCH CONFIGURATION words ALTER MAPPING FOR asciiword WITH simple",
            ),
        ],
        true,
    );
}

#[test]
fn the_name_of_a_domain_check_that_a_function_reports_is_current() {
    let setup = "CREATE DOMAIN d AS int CONSTRAINT old CHECK (VALUE < 0);
        CREATE FUNCTION f(i int) RETURNS text IMMUTABLE LANGUAGE plpgsql
            AS 'BEGIN RETURN i::d; EXCEPTION WHEN check_violation THEN RETURN SQLERRM; END'";
    let query = "SELECT f(v) FROM t";
    let rename = "ALTER DOMAIN d RENAME CONSTRAINT old TO renamed";
    assert_changes_are_seen(&[(setup, query, rename)], true);

    let (_server, mut s) = start();
    s.run(setup).warm(query);
    s.run("CREATE TABLE unrelated (v int CHECK (v > 0))");
    s.assert_hit(query);
    s.run("BEGIN").run(rename);
    assert!(s.rows(query).to_string().contains("renamed"));
    s.run("ROLLBACK");
    assert!(!s.rows(query).to_string().contains("renamed"));
}

#[test]
fn hidden_reads_are_never_stale() {
    let reads = |language: &str, body: &str| {
        format!("CREATE FUNCTION f(int) RETURNS int IMMUTABLE LANGUAGE {language} AS $$ {body} $$")
    };
    let sql = &reads("sql", "SELECT n FROM other");
    let plpgsql = &reads("plpgsql", "BEGIN RETURN (SELECT n FROM other); END");
    let dynamic = &reads(
        "plpgsql",
        "DECLARE r int; BEGIN EXECUTE 'TABLE other' INTO r; RETURN r; END",
    );
    let write = "UPDATE other SET n = 2";
    let mood = "CREATE TYPE mood AS ENUM ('sad')";
    assert_changes_are_seen(
        &[
            (sql, "SELECT f(v) FROM t", write),
            (sql, "SELECT f(1)", write),
            (plpgsql, "SELECT f(v) FROM t", write),
            (plpgsql, "SELECT f(1)", write),
            (dynamic, "SELECT f(v) FROM t", write),
            (
                "CREATE FUNCTION f() RETURNS SETOF other IMMUTABLE LANGUAGE sql AS 'TABLE other'",
                "SELECT * FROM f()",
                write,
            ),
            (
                &format!("{plpgsql}; SET parallel_setup_cost = 0; ALTER FUNCTION f PARALLEL SAFE"),
                "SELECT sum(f(v)) FROM t",
                write,
            ),
            (
                "",
                "SELECT ts_stat('SELECT n::text::tsvector FROM other')::text",
                write,
            ),
            (
                mood,
                "SELECT enum_range(NULL::mood)",
                "ALTER TYPE mood ADD VALUE 'glad'",
            ),
            (
                "CREATE TABLE names AS SELECT 'other'::regclass AS r",
                "SELECT r::text, concat(r), to_json(r) FROM names",
                "ALTER TABLE other RENAME TO another",
            ),
            (
                "CREATE TABLE names AS SELECT 'other'::regclass AS r",
                "SELECT r FROM names",
                "ALTER TABLE other RENAME TO another",
            ),
        ],
        false,
    );
}

#[test]
fn a_table_read_by_a_function_in_a_parallel_worker_counts() {
    let (_server, mut s) = start();
    s.run("CREATE FUNCTION f(int) RETURNS int IMMUTABLE PARALLEL SAFE LANGUAGE plpgsql AS 'BEGIN RETURN (TABLE other); END';
           SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0;
           SET parallel_leader_participation = off");
    let query = "SELECT sum(f(v)) FROM t";
    assert!(
        s.value(&format!("EXPLAIN {query}"))
            .contains("Partial Aggregate")
    );
    assert_eq!(s.run(query).rows(query), "3");
    assert_eq!(s.run("UPDATE other SET n = 2").rows(query), "6");
}

#[test]
fn a_change_that_makes_a_query_fail_is_seen() {
    let cases = [
        (
            "CREATE DOMAIN d AS int",
            "SELECT v::d FROM t",
            "ALTER DOMAIN d ADD CHECK (VALUE < 0)",
            "23514",
        ),
        (
            "CREATE MATERIALIZED VIEW m AS TABLE t",
            "TABLE m",
            "REFRESH MATERIALIZED VIEW m WITH NO DATA",
            "55000",
        ),
        ("", SUM, "DROP TABLE t", "42P01"),
        ("", "TABLE t", "ALTER TABLE t ADD w int", "0A000"),
    ];
    each_in_a_schema(
        &cases,
        |(setup, query, change, sqlstate), reader, writer| {
            writer.run(setup);
            reader
                .run(&format!("PREPARE q AS {query}"))
                .warm("EXECUTE q");
            writer.run(change);
            reader.assert_error("EXECUTE q", sqlstate);
        },
    );
}

#[test]
fn a_function_that_becomes_volatile_stops_hitting() {
    let (_server, mut s) = start();
    s.run(
        "CREATE FUNCTION f(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1; END'",
    );
    s.run("PREPARE q AS SELECT f(v) FROM t")
        .assert_cached("EXECUTE q");
    s.run("ALTER FUNCTION f VOLATILE")
        .assert_bypass("EXECUTE q", "volatile");
}

#[test]
fn uncommitted_definitions_stay_inside_their_transaction() {
    let f = |n: i32| {
        format!(
            "CREATE OR REPLACE FUNCTION f(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN {n}; END'"
        )
    };
    let mood = "CREATE TYPE mood AS ENUM ('sad'); CREATE TABLE m AS SELECT 'sad'::mood AS x";
    let child = "CREATE TABLE child () INHERITS (t); INSERT INTO child VALUES (4, 1)";
    let cases = [
        (&*f(1), "SELECT f(v) FROM t", &*f(2)),
        (
            mood,
            "SELECT x::text FROM m",
            "ALTER TYPE mood RENAME VALUE 'sad' TO 'blue'",
        ),
        ("", SUM, "ALTER TABLE t ALTER v TYPE int USING 0"),
        ("", SUM, "TRUNCATE t"),
        (child, SUM, "ALTER TABLE child NO INHERIT t"),
        (child, SUM, "DROP TABLE child"),
        (
            "CREATE TABLE child (LIKE t); INSERT INTO child VALUES (4, 1)",
            SUM,
            "ALTER TABLE child INHERIT t",
        ),
    ];
    each_in_a_schema(&cases, |(setup, query, change), reader, writer| {
        writer.run(setup);
        let before = reader.assert_cached(query);
        writer
            .run("BEGIN; SAVEPOINT a")
            .run(change)
            .run("RELEASE a; SAVEPOINT b");
        assert_ne!(writer.run(query).assert_computed(query), before);
        writer.run("ROLLBACK");
        assert_eq!(reader.warm(query), before);
    });
}
