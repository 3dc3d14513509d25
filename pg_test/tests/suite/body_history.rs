//! What a function's saved plans keep from earlier in a session reaches no other session, and the
//! session goes on getting what PostgreSQL would give it.

use pg_test::{Server, Session};

use crate::bodies::function;
use crate::support::{TABLES, each};

const CALL: &str = "SELECT f(v) FROM t";
const ROLES: &str = "CREATE ROLE ann; CREATE ROLE bob; CREATE TABLE log (line text);
    GRANT ALL ON t, log, other TO ann, bob;
    CREATE FUNCTION warm_up() RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN 1; END';";

fn answer(s: &mut Session) -> String {
    match s.try_rows(CALL) {
        Ok(rows) => rows.to_string(),
        Err(error) => format!("{:?}", error.code()),
    }
}

/// An old session first runs `f` under `before`, by way of `first`, and then moves to `after`,
/// where a new session joins it. Returns their answers, and what the cache last did for the new one.
fn play(server: &Server, setup: &str, [before, first, after]: [&str; 3]) -> [String; 4] {
    server.session().run(TABLES).run(ROLES).run(setup);
    let (mut old, mut fresh) = (server.session(), server.session());
    // A session's first call of any function drops the plans that it had.
    old.run("SELECT warm_up()")
        .run(before)
        .run(first)
        .run(after);
    let early = [answer(&mut old), answer(&mut old)].concat();
    let joined = [answer(fresh.run(after)), answer(&mut fresh)].concat();
    [early, joined, answer(&mut old), answer(&mut fresh)]
}

#[test]
fn what_a_saved_plan_kept_stays_in_its_session() {
    let plpgsql = |body: &str| function("f(x int) RETURNS text", "plpgsql", body);
    let who = function("who() RETURNS text", "sql", "SELECT user::text");
    let rate = function(
        "rate() RETURNS int",
        "plpgsql",
        "BEGIN RETURN (TABLE other); END",
    );
    let private = "CREATE FUNCTION g(int) RETURNS int IMMUTABLE RETURN $1;
                   REVOKE ALL ON FUNCTION g FROM PUBLIC; GRANT EXECUTE ON FUNCTION g TO ann;";
    let closed = "CREATE SCHEMA s; GRANT USAGE ON SCHEMA s TO ann;
                  CREATE FUNCTION s.g(int) RETURNS int IMMUTABLE RETURN $1;";
    let twins = "CREATE SCHEMA a; CREATE SCHEMA b; CREATE DOMAIN a.d AS numeric(5, 1); CREATE DOMAIN b.d AS int;";
    let zoned = function(
        "g(x int) RETURNS text",
        "plpgsql",
        "BEGIN RETURN to_timestamp(x); END",
    );
    let zones = ("SET TimeZone = 'Asia/Tokyo'", "SET TimeZone = 'UTC'");
    let personal = "CREATE SCHEMA a; CREATE SCHEMA b; GRANT USAGE ON SCHEMA a TO ann; GRANT USAGE ON SCHEMA b TO bob;
        CREATE FUNCTION a.h() RETURNS text IMMUTABLE RETURN 'a'; CREATE FUNCTION b.h() RETURNS text IMMUTABLE RETURN 'b';
        CREATE FUNCTION g() RETURNS text IMMUTABLE SET search_path = a, b LANGUAGE plpgsql AS 'BEGIN RETURN h(); END';";
    let roles = ("SET ROLE ann", "SET ROLE bob");
    let cases = [
        (who + &plpgsql("BEGIN RETURN who() || x; END"), roles),
        (
            private.to_owned() + &plpgsql("BEGIN RETURN g(x); END"),
            roles,
        ),
        (
            private.to_owned() + &plpgsql("BEGIN RETURN x + g(1); END"),
            roles,
        ),
        (
            closed.to_owned() + &plpgsql("BEGIN RETURN s.g(x); END"),
            roles,
        ),
        (
            rate + &plpgsql("BEGIN RETURN x * rate(); END"),
            ("", "UPDATE other SET n = 2"),
        ),
        (
            plpgsql("BEGIN RETURN date '01/02/2024' - date '2024-01-01' + x; END"),
            ("SET DateStyle = dmy", "SET DateStyle = mdy"),
        ),
        (
            plpgsql("BEGIN RETURN extract(epoch FROM timestamptz '2024-01-01') + x; END"),
            ("SET TimeZone = 'Asia/Tokyo'", "SET TimeZone = 'UTC'"),
        ),
        (
            plpgsql("BEGIN RETURN decode('41', 'hex')::text || x; END"),
            ("SET bytea_output = escape", "SET bytea_output = hex"),
        ),
        (
            plpgsql(r"BEGIN RETURN 'a\tb' || x; END"),
            (
                "SET standard_conforming_strings = off",
                "SET standard_conforming_strings = on",
            ),
        ),
        (
            plpgsql("BEGIN RETURN (x = NULL) IS NULL; END"),
            (
                "SET transform_null_equals = on",
                "SET transform_null_equals = off",
            ),
        ),
        (
            personal.to_owned() + &plpgsql("BEGIN RETURN g() || x; END"),
            roles,
        ),
        (
            zoned.clone() + &plpgsql("BEGIN RETURN g(coalesce(0, x)) || x; END"),
            zones,
        ),
        (
            zoned + &plpgsql("BEGIN RETURN (SELECT g(n) FROM (SELECT 0 AS n) AS zero); END"),
            zones,
        ),
        (
            plpgsql("BEGIN RETURN quote_ident('a') || x; END"),
            (
                "SET quote_all_identifiers = on",
                "SET quote_all_identifiers = off",
            ),
        ),
        (
            function("one(int) RETURNS int", "sql", "SELECT 1")
                + &plpgsql("BEGIN RETURN (one(x)::float8 / 3)::text || x; END"),
            ("SET extra_float_digits = -10", "SET extra_float_digits = 1"),
        ),
        (
            twins.to_owned()
                + "SET search_path = public, a;"
                + &plpgsql("DECLARE m a.d := x; n d := x; BEGIN RETURN n; END"),
            ("SET search_path = a, public", "SET search_path = b, public"),
        ),
        (
            twins.to_owned()
                + "SET search_path = public, a;"
                + &plpgsql("DECLARE n d := x; BEGIN RETURN n; END"),
            ("SET search_path = a, public", "SET search_path = b, public"),
        ),
    ];
    let firsts = [CALL, "INSERT INTO log SELECT f(v) FROM t"];
    let all: Vec<_> = cases
        .iter()
        .flat_map(|case| firsts.map(|first| (case, first)))
        .collect();
    let (cached, plain) = (Server::start(), Server::plain());
    each(&all, |((setup, (before, after)), first)| {
        let [ours, theirs] = [&cached, &plain].map(|server| {
            server.session().run(
                "DROP SCHEMA IF EXISTS public, a, b, s CASCADE; DROP ROLE IF EXISTS ann, bob;
                 CREATE SCHEMA public; GRANT USAGE ON SCHEMA public TO PUBLIC",
            );
            play(server, setup, [before, first, after])
        });
        assert_ne!(
            theirs[2], theirs[3],
            "the old session should keep something"
        );
        assert_eq!(ours, theirs);
    });
}

#[test]
fn a_pooled_session_keeps_hitting_when_its_plans_keep_nothing() {
    let server = Server::start();
    let mut pool = server.session();
    pool.run(TABLES).run(ROLES);
    pool.run(&function("g(int) RETURNS int", "sql", "SELECT $1 * 2"));
    let body = "BEGIN RETURN to_char(to_timestamp(g(x)), 'HH24:MI:SS'); END";
    pool.run(&function("f(x int) RETURNS text", "plpgsql", body));
    pool.run("SELECT warm_up()")
        .run("INSERT INTO log SELECT f(v) FROM t");
    for context in [
        "SET ROLE ann",
        "SET ROLE bob",
        "SET ROLE ann; SET TimeZone = 'Asia/Tokyo'",
    ] {
        let stored = pool.run(context).assert_cached(CALL);
        assert_eq!(server.session().run(context).assert_hit(CALL), stored);
    }
}

#[test]
fn a_check_that_was_compiled_under_another_path_is_compiled_again() {
    let server = Server::start();
    let mut old = server.session();
    old.run(TABLES).run(ROLES).run(
        "CREATE SCHEMA a; CREATE FUNCTION a.most() RETURNS int IMMUTABLE RETURN 100;
         CREATE FUNCTION most() RETURNS int IMMUTABLE RETURN 5;
         CREATE FUNCTION ok(int) RETURNS bool IMMUTABLE LANGUAGE sql AS 'SELECT $1 < most()';
         CREATE DOMAIN small AS int CHECK (ok(VALUE))",
    );
    let query = "SELECT v::small FROM t";
    old.run("SET search_path = a, public").assert_cached(query);
    let _ = old.run("RESET search_path").try_rows(query);
    server.session().assert_error(query, "23514");
}

#[test]
fn a_session_that_has_run_more_statements_than_it_can_remember_still_hits() {
    let server = Server::start();
    let mut s = server.session();
    let body = "DECLARE n int; BEGIN FOR i IN 1..x * 200 LOOP EXECUTE 'SELECT ' || i INTO n; END LOOP; RETURN n; END";
    s.run(TABLES)
        .run(&function("f(x int) RETURNS int", "plpgsql", body));
    s.run(&function(
        "g(x int) RETURNS int",
        "plpgsql",
        "BEGIN RETURN x + 1; END",
    ));
    assert_eq!(s.checked(CALL).0, "2000\n4000\n6000");
    s.checked("SELECT g(v) FROM t");
    assert_eq!(s.warm("SELECT g(v) FROM t"), "11\n21\n31");
}

#[test]
fn a_variable_whose_type_was_swapped_for_another_stays_in_its_session() {
    let server = Server::start();
    server.session().run(TABLES).run(ROLES);
    let cases = [
        (
            "n d := x / 3.0",
            "n",
            "ALTER DOMAIN d RENAME TO old; CREATE DOMAIN d AS numeric(9, 1)",
        ),
        (
            "n r%ROWTYPE := ROW(x / 3.0)",
            "n.a",
            "ALTER TABLE r RENAME TO old; CREATE TABLE r (a numeric(9, 1))",
        ),
        (
            "n d := x / 3.0; m e",
            "n",
            "ALTER DOMAIN d RENAME TO f; ALTER DOMAIN e RENAME TO d; ALTER DOMAIN f RENAME TO e",
        ),
    ];
    each(&cases, |(variables, result, swap)| {
        let body = format!("DECLARE {variables}; BEGIN RETURN {result}; END");
        let mut old = server.session();
        old.run(
            "DROP SCHEMA IF EXISTS s CASCADE; CREATE SCHEMA s; SET search_path = s, public;
             CREATE DOMAIN d AS numeric(9); CREATE DOMAIN e AS numeric(9, 1); CREATE TABLE r (a numeric(9))",
        );
        old.run(&function("f(x int) RETURNS text", "plpgsql", &body));
        assert_eq!(old.assert_cached(CALL), "3\n7\n10");
        old.run(swap).run(CALL).run(CALL);
        let mut fresh = server.session();
        fresh.run("SET search_path = s, public");
        assert_eq!(fresh.warm(CALL), "3.3\n6.7\n10.0");
    });
}

#[test]
fn a_plan_that_folded_a_rolled_back_body_stores_nothing() {
    let server = Server::start();
    let (mut old, mut other) = (server.session(), server.session());
    let inner = |result| {
        function(
            "h() RETURNS text",
            "plpgsql",
            &format!("BEGIN RETURN '{result}'; END"),
        )
    };
    old.run(TABLES).run(&inner("committed"));
    old.run(&function(
        "g() RETURNS text",
        "plpgsql",
        "BEGIN RETURN h(); END",
    ));
    let body = "BEGIN IF x = 10 THEN RETURN g() || x; END IF; RETURN ''; END";
    old.run(&function("f(x int) RETURNS text", "plpgsql", body));
    let prepare = "SET plan_cache_mode = force_generic_plan; PREPARE p (int) AS SELECT f(v) FROM t WHERE v = $1";
    old.run(prepare).run("EXECUTE p(20)").run("EXECUTE p(20)");
    old.run("BEGIN").run(&inner("rolled back"));
    old.run("DO 'BEGIN PERFORM f(v) FROM t; END'")
        .run("ROLLBACK");
    old.run("EXECUTE p(10)").run("EXECUTE p(10)");
    assert_eq!(
        other.run(prepare).assert_hit("EXECUTE p(10)"),
        "committed10"
    );
}

#[test]
fn a_read_in_a_parallel_worker_counts_for_the_plan_that_folded_it() {
    let server = Server::start();
    let mut old = server.session();
    let force = old.value("SELECT name FROM pg_settings WHERE name IN ('force_parallel_mode', 'debug_parallel_query')");
    old.run(TABLES).run(&format!(
        "CREATE FUNCTION h() RETURNS int STABLE PARALLEL SAFE LANGUAGE plpgsql AS 'BEGIN RETURN (TABLE other); END';
         CREATE FUNCTION g() RETURNS int IMMUTABLE SET {force} = on LANGUAGE plpgsql
             AS $$DECLARE n int; BEGIN EXECUTE 'SELECT h()' INTO n; RETURN n; END$$"
    ));
    old.run(&function(
        "f(x int) RETURNS int",
        "plpgsql",
        "BEGIN RETURN g() * x; END",
    ));
    old.run(CALL)
        .run(CALL)
        .run(CALL)
        .run("UPDATE other SET n = 2");
    assert_eq!(server.session().assert_computed(CALL), "20\n40\n60");
}

#[test]
fn a_plan_that_keeps_the_old_type_of_a_field_stores_nothing() {
    let server = Server::start();
    server.session().run(TABLES).run(ROLES);
    let body = "DECLARE n r%ROWTYPE; BEGIN n.a := x / 3.0; RETURN n.a; END";
    let changes = [
        "ALTER TABLE r ALTER a TYPE numeric(9, 1)",
        "ALTER TABLE r RENAME TO old; CREATE TABLE r (a numeric(9, 1))",
    ];
    each(&changes, |change| {
        for first in [CALL, "INSERT INTO log SELECT f(v) FROM t"] {
            let mut old = server.session();
            old.run("DROP TABLE IF EXISTS r, old; CREATE TABLE r (a numeric(9))");
            old.run(&function("f(x int) RETURNS text", "plpgsql", body));
            old.run("SELECT warm_up()").run(first);
            server.session().run(change);
            old.run(CALL).run(CALL);
            assert_eq!(server.session().warm(CALL), "3.3\n6.7\n10.0");
        }
    });
}

#[test]
fn an_sql_functions_plan_from_earlier_in_the_transaction_stores_nothing() {
    let server = Server::start();
    let mut old = server.session();
    old.run(TABLES).run(
        "CREATE FUNCTION g(x int) RETURNS int IMMUTABLE SECURITY DEFINER LANGUAGE sql
             AS $$SELECT date '01/02/2020' + x - date '2020-01-01'$$",
    );
    old.run(&function(
        "f(x int) RETURNS int",
        "plpgsql",
        "BEGIN RETURN g(x); END",
    ));
    old.run("BEGIN; SET LOCAL DateStyle = dmy").run(CALL);
    old.run("SET LOCAL DateStyle = mdy").run(CALL).run("COMMIT");
    assert_eq!(
        server.session().run("SET DateStyle = mdy").warm(CALL),
        "11\n21\n31"
    );
}

#[test]
fn a_plan_that_keeps_the_field_of_another_record_stores_nothing() {
    let server = Server::start();
    let cases = [
        ("r record", "BEGIN RETURN r.n::numeric(9); END"),
        (
            "given record",
            "DECLARE r record; BEGIN r := given; RETURN r.n::numeric(9); END",
        ),
    ];
    each(&cases, |(argument, body)| {
        let mut old = server.session();
        old.run("DROP FUNCTION IF EXISTS f");
        old.run(&function(
            &format!("f({argument}) RETURNS text"),
            "plpgsql",
            body,
        ));
        let query = "SELECT f(z) FROM (SELECT 3.33::numeric(9, 2) AS n) AS z";
        old.run("SELECT f(z) FROM (SELECT 3::numeric(9) AS n) AS z");
        assert_eq!(old.run(query).rows(query), "3.33");
        assert_eq!(server.session().assert_computed(query), "3");
    });
}
