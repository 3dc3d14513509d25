//! What must not be cached, and the reason given for it.

use pg_test::Session;

use crate::support::{BUMP, SUM, each, start};

/// For queries whose rows differ on every run.
#[track_caller]
fn assert_reason(s: &mut Session, sql: &str, reason: &str) {
    let last = s.run(sql).run(sql).last();
    assert!(
        last.status == "bypass" && last.reason.to_lowercase().contains(reason),
        "{sql}\n{last:?}"
    );
}

#[test]
fn each_bypass_names_its_cause() {
    let (_server, mut s) = start();
    s.run("CREATE SEQUENCE counter; CREATE TEMP TABLE scratch (n int);
           CREATE FUNCTION steady() RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RETURN 1; END';
           CREATE FUNCTION unlabelled(int, int) RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN 1; END';
           CREATE OPERATOR ### (FUNCTION = unlabelled, LEFTARG = int, RIGHTARG = int);
           CREATE AGGREGATE fickle(int) (SFUNC = unlabelled, STYPE = int);
           CREATE FUNCTION defaulted(x float8 = random()) RETURNS float8 IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN x; END';
           CREATE DOMAIN recent AS timestamptz CHECK (VALUE < clock_timestamp());
           CREATE VIEW noisy AS SELECT random()");
    let cases = [
        ("SELECT random()", "random"),
        ("SELECT id FROM t ORDER BY random()", "random"),
        ("SELECT id FROM t LIMIT random() * 3", "random"),
        (
            "SELECT 1 WHERE EXISTS (SELECT FROM t WHERE v > random())",
            "random",
        ),
        ("SELECT * FROM noisy", "random"),
        ("SELECT defaulted()", "random"),
        ("SELECT nextval('counter')", "nextval"),
        ("SELECT now()", "now"),
        ("SELECT current_timestamp", "current_timestamp"),
        ("SELECT localtime", "localtime"),
        ("SELECT pg_backend_pid()", "pg_backend_pid"),
        ("SELECT steady()", "steady"),
        ("SELECT id ### v FROM t", "unlabelled"),
        ("SELECT fickle(v) FROM t", "unlabelled"),
        ("SELECT fickle(v) OVER () FROM t", "unlabelled"),
        ("SELECT to_timestamp(v)::recent FROM t", "recent"),
        (
            "SELECT current_setting(s) FROM (VALUES ('work_mem'), ('timezone')) x (s)",
            "current_setting",
        ),
        ("SELECT * FROM t FOR UPDATE", "lock"),
        ("SELECT * FROM (SELECT * FROM t FOR KEY SHARE) x", "lock"),
        (
            "WITH w AS (INSERT INTO other VALUES (1) RETURNING n) SELECT * FROM w",
            "writ",
        ),
        ("SELECT * FROM scratch", "scratch"),
        ("SELECT count(*) FROM pg_class", "pg_class"),
        ("SELECT last_value FROM counter", "counter"),
        ("SELECT xmax FROM t", "system column"),
        ("SELECT id FROM t WHERE ctid = '(0,1)'", "system column"),
        ("SELECT * FROM t TABLESAMPLE BERNOULLI (50)", "tablesample"),
        ("SELECT ROW(id, v) FROM t", "record"),
        ("SELECT ARRAY[ROW(id, v)] FROM t", "record"),
    ];
    each(&cases, |(sql, reason)| assert_reason(&mut s, sql, reason));
    assert_eq!(s.stat("entries"), 0);
}

#[test]
fn text_cast_to_a_time_follows_the_clock() {
    let (_server, mut s) = start();
    s.run("CREATE TABLE words AS SELECT 'now'::text AS w");
    let queries = [
        "SELECT 'now'::timestamptz",
        "SELECT w::timestamptz FROM words",
        "SELECT w::time FROM words",
        "SELECT ARRAY[w]::timestamp[] FROM words",
        "SELECT ('{' || w || '}')::timestamp[] FROM words",
        "SELECT x.* FROM words, jsonb_to_record(jsonb_build_object('a', w)) x (a timestamptz)",
    ];
    each(&queries, |sql| assert_ne!(s.value(sql), s.value(sql)));
}

#[test]
fn serializable_reads_take_their_predicate_locks() {
    let (server, mut a) = start();
    let mut b = server.session();
    a.assert_cached(SUM);
    for (s, id) in [(&mut a, 4), (&mut b, 5)] {
        assert_eq!(
            s.run("BEGIN ISOLATION LEVEL SERIALIZABLE").status(SUM),
            "bypass"
        );
        assert!(s.last().reason.to_lowercase().contains("serializable"));
        s.run(&format!("INSERT INTO t VALUES ({id}, 0)"));
    }
    a.run("COMMIT");
    b.assert_error("COMMIT", "40001");
}

#[test]
fn select_into_and_copy_do_their_work_every_time() {
    let (server, mut s) = start();
    s.assert_cached(SUM);
    for _ in 0..2 {
        assert_eq!(
            s.run("SELECT sum(v) INTO total FROM t").rows("TABLE total"),
            "60"
        );
        s.run("DROP TABLE total");
        let reply = server.wire().query(&format!("COPY ({SUM}) TO STDOUT"));
        assert_eq!(reply.tagged(b'd').next().unwrap().body, b"60\n");
    }
}

#[test]
fn a_query_that_raises_a_notice_raises_it_every_time() {
    let (_server, mut s) = start();
    s.run(
        "CREATE FUNCTION loud(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql
           AS $$ BEGIN RAISE NOTICE 'saw %', n; RETURN n; END $$",
    );
    for (query, count) in [("SELECT loud(id) FROM t", 3), ("SELECT loud(1)", 1)] {
        // A session that hides notices must not store a result for one that shows them.
        s.run("SET client_min_messages = error")
            .run(query)
            .run("RESET client_min_messages");
        for _ in 0..3 {
            assert_eq!(s.run(query).notices().len(), count, "{query}");
        }
        let last = s.last();
        assert!(!last.stored && last.reason.contains("notice"), "{last:?}");
    }
}

#[test]
fn a_query_inside_a_function_sees_the_functions_writes() {
    let (_server, mut s) = start();
    s.assert_cached(SUM);
    s.run(&format!(
        "DO $$ BEGIN ASSERT ({SUM}) = 60; {BUMP}; ASSERT ({SUM}) = 63; END $$"
    ));
    assert_eq!(s.assert_miss(SUM), "63");
}

#[test]
fn a_temporary_child_of_an_ordinary_table_stays_private() {
    let (server, mut s) = start();
    let mut stranger = server.session();
    stranger.assert_cached(SUM);
    s.run("CREATE TEMP TABLE mine () INHERITS (t); INSERT INTO mine VALUES (4, 40)");
    for _ in 0..2 {
        assert_eq!(stranger.checked(SUM).0, "60");
        assert_eq!(s.assert_computed(SUM), "100");
    }
}

#[test]
fn a_materialized_view_without_data_bypasses_even_where_it_is_not_scanned() {
    let (_server, mut s) = start();
    let sql = "SELECT count(*) FROM later WHERE 0 = 1";
    s.run("CREATE MATERIALIZED VIEW later AS TABLE t")
        .assert_cached(sql);
    s.run("REFRESH MATERIALIZED VIEW later WITH NO DATA")
        .assert_bypass(sql, "not been populated");
    s.run("REFRESH MATERIALIZED VIEW later").assert_cached(sql);
}
