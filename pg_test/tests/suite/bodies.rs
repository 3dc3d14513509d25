//! The bodies of functions: what is in them decides, whatever their declared volatility.

use pg_test::{Server, Session, has_extension};

use crate::support::{TABLES, each, start};

const CALL: &str = "SELECT f(v) FROM t";

pub fn function(signature: &str, language: &str, body: &str) -> String {
    format!(
        "CREATE OR REPLACE FUNCTION {signature} IMMUTABLE LANGUAGE {language} AS $body$ {body} $body$;"
    )
}

fn define_f(s: &mut Session, body: &str) {
    let is_plpgsql = body.starts_with("BEGIN") || body.starts_with("DECLARE");
    let language = if is_plpgsql { "plpgsql" } else { "sql" };
    s.run(&function("f(x int) RETURNS text", language, body));
}

#[test]
fn bodies_that_only_compute_hit_in_another_session() {
    let (server, mut s) = start();
    s.run("CREATE TYPE pair AS (a int, d date); CREATE TYPE mood AS ENUM ('sad', 'glad');
           CREATE DOMAIN positive AS int CHECK (VALUE > 0);
           CREATE SCHEMA far; CREATE TYPE far.shade AS ENUM ('dark');
           CREATE FUNCTION far.helper(int) RETURNS bigint LANGUAGE sql AS 'SELECT count(*) FROM t';
           CREATE FUNCTION helper(int) RETURNS int LANGUAGE sql AS 'SELECT $1 + 1';
           CREATE FUNCTION unlabelled(int) RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN $1 + 2; END';
           CREATE FUNCTION same(anyelement) RETURNS anyelement IMMUTABLE LANGUAGE sql AS 'SELECT $1';
           CREATE FUNCTION pinned(int) RETURNS text IMMUTABLE SECURITY DEFINER SET TimeZone = 'Asia/Tokyo'
               LANGUAGE plpgsql AS $$BEGIN RETURN timestamptz '2024-01-01 00:00+00' + $1 * interval '1h'; END$$;
           CREATE FUNCTION rows(n int) RETURNS TABLE (i int) IMMUTABLE LANGUAGE plpgsql
               AS 'BEGIN i := 0; RETURN NEXT; RETURN QUERY SELECT generate_series(1, n); END'");
    let bodies = [
        "SELECT helper(x)::text",
        "SELECT same(x)::text || same('a'::text)",
        "SELECT 1; SELECT x::text",
        "WITH w AS (SELECT x) SELECT max(x)::text FROM w",
        "SELECT (date '2024-01-01' + x)::text",
        "SELECT pinned(x)",
        "BEGIN RETURN helper(x) + unlabelled(x) + unlabelled(1); END",
        "DECLARE t int := x; other int; now int; BEGIN SELECT t, 1 INTO other, now; RETURN other; END",
        "BEGIN RETURN 'from t, random() and current_user are only words here'; END",
        "BEGIN IF x < 0 THEN RETURN random(); END IF; RETURN x; END",
        "BEGIN RETURN ('a' || x)::int; EXCEPTION WHEN others THEN RETURN SQLERRM; END",
        "BEGIN RAISE 'no %', x; EXCEPTION WHEN raise_exception THEN NULL; RETURN SQLSTATE; END",
        "DECLARE n int := 0; r record; BEGIN FOR r IN SELECT * FROM rows(x) LOOP n := n + r.i; END LOOP; RETURN n; END",
        "DECLARE n int := 0; e int; BEGIN FOREACH e IN ARRAY ARRAY[x, 1] LOOP n := n + e; END LOOP; RETURN n; END",
        "DECLARE n int; BEGIN EXECUTE 'SELECT $1 + ' || x INTO n USING x; RETURN n; END",
        "DECLARE p pair; BEGIN SELECT x, make_date(2024, 1, 1) INTO p; p.a := p.a + 1; RETURN p; END",
        "DECLARE m mood := 'glad'; s far.shade := 'dark'; n positive := x; BEGIN RETURN concat(m, s, n); END",
        "DECLARE p pair; a far.shade; BEGIN p.a := x; CASE p WHEN p THEN RETURN p.a; ELSE RETURN ''; END CASE; END",
        "BEGIN CASE x WHEN 10 THEN RETURN 'ten'; ELSE RAISE DEBUG 'not ten'; END CASE; ASSERT x > 0; RETURN ''; END",
        "BEGIN RETURN round(1.5)::text || to_tsvector('english', 'foxes ' || x::text)::text; END",
    ];
    each(&bodies, |body| {
        define_f(&mut s, body);
        let forecast = format!("SELECT would_store FROM query_cache.explain('{CALL}')");
        assert_eq!(s.rows(&forecast), "t");
        for query in [CALL, "SELECT f(2)"] {
            let first = s.assert_cached(query);
            assert_eq!(server.session().assert_hit(query), first);
        }
    });
}

#[test]
fn a_body_with_a_hidden_input_is_never_stored() {
    let (server, mut s) = start();
    s.run("CREATE FUNCTION who() RETURNS text IMMUTABLE LANGUAGE sql AS 'SELECT user::text';
           CREATE FUNCTION dice() RETURNS float8 LANGUAGE sql AS 'SELECT random()';
           CREATE FUNCTION dated() RETURNS date IMMUTABLE LANGUAGE plpgsql AS $$BEGIN RETURN 'to' || 'day'; END$$;
           CREATE FUNCTION shown(anyelement) RETURNS text IMMUTABLE LANGUAGE sql AS 'SELECT $1::text';
           CREATE FUNCTION atomic() RETURNS text IMMUTABLE SET work_mem = '1MB' RETURN current_schema;
           CREATE DOMAIN mine AS text CHECK (VALUE <> current_user);
           CREATE TYPE day AS (d date);
           CREATE TYPE secret AS (v int);
           CREATE FUNCTION reveal(secret) RETURNS text LANGUAGE plpgsql AS 'BEGIN RETURN session_user; END';
           CREATE CAST (secret AS text) WITH FUNCTION reveal(secret) AS ASSIGNMENT");
    let cases = [
        ("SELECT user::text", "current_user"),
        ("SELECT who() || x", "current_user"),
        ("SELECT (ROW(x, (NULL::day).*) IS NULL)::text", "(...).*"),
        ("SELECT (dice() * 0 + x)::text", "random"),
        (
            "SELECT ('today'::date - date '2000-01-01' > x)::text",
            "'today'",
        ),
        (r"SELECT (E'to\144ay'::date > '2000-01-01')::text", "'now'"),
        ("SELECT ('to'\n'day'::date > '2000-01-01')::text", "'now'"),
        ("SELECT ('{today}'::date[])[1]::text", "'today'"),
        ("SELECT 't'::regclass::oid::text", "regclass"),
        ("SELECT shown(x::regclass)", "regclass"),
        (
            "SELECT 1; SELECT current_setting('work_mem')",
            "current_setting",
        ),
        ("SELECT atomic()", "current_schema"),
        ("SELECT ROW(x)::secret", "reveal"),
        ("BEGIN RETURN who() || x; END", "current_user"),
        ("BEGIN RETURN dice() * 0; END", "random"),
        ("BEGIN RETURN dated(); END", "date"),
        (
            "DECLARE d date := 'to' || 'day'; BEGIN RETURN d; END",
            "date",
        ),
        (
            "DECLARE d date; BEGIN SELECT 'to' || 'day' INTO d; RETURN d; END",
            "date",
        ),
        (
            "DECLARE d day; BEGIN d := ROW('to' || 'day'); RETURN d; END",
            "date",
        ),
        (
            "DECLARE d date; BEGIN FOREACH d IN ARRAY ARRAY['to' || 'day'] LOOP END LOOP; RETURN d; END",
            "date",
        ),
        (
            "DECLARE r text; BEGIN EXECUTE 'SELECT ran' || 'dom() * 0' INTO r; RETURN r; END",
            "random",
        ),
        (
            "DECLARE n t.v% /* of a column */ TYPE := x; BEGIN RETURN n; END",
            "declarations",
        ),
        ("DECLARE m mine := 'a'; BEGIN RETURN m; END", "mine"),
        ("DECLARE s secret := ROW(x); BEGIN RETURN s; END", "reveal"),
        (
            "DECLARE c text; BEGIN GET DIAGNOSTICS c = PG_CONTEXT; RETURN c; END",
            "GET DIAGNOSTICS",
        ),
        (
            "BEGIN PERFORM FROM missing; RETURN 1; EXCEPTION WHEN undefined_table THEN RETURN 0; END",
            "caught",
        ),
        (
            "BEGIN BEGIN PERFORM missing(); EXCEPTION WHEN others THEN END; RETURN 0; END",
            "caught",
        ),
        (
            "BEGIN PERFORM random() / 0; EXCEPTION WHEN others THEN RETURN 0; END",
            "random",
        ),
        (
            "BEGIN PERFORM FROM other WHERE n = current_setting('port')::bool::int; RETURN 1;
             EXCEPTION WHEN others THEN RETURN 0; END",
            "other",
        ),
        (
            "BEGIN EXECUTE 'SELECT random(), 1 / 0'; EXCEPTION WHEN others THEN RETURN 0; END",
            "random",
        ),
        (
            "BEGIN PERFORM FROM other WHERE n = 'x'; EXCEPTION WHEN data_exception THEN RETURN 0; END",
            "caught",
        ),
    ];
    each(&cases, |(body, reason)| {
        define_f(&mut s, body);
        // The second run of each has saved plans, in which some of it has been folded.
        for query in [CALL, CALL, "SELECT f(1)", "SELECT f(1)"] {
            s.assert_computed(query);
            let last = s.run(query).last();
            let is_named = last.reason.contains(reason) || last.reason.contains("session_user");
            assert!(last.status == "bypass" && is_named, "{last:?}");
        }
        server.session().assert_computed(CALL);
    });
}

#[test]
fn a_function_with_an_effect_runs_every_time() {
    let (server, mut s) = start();
    s.run(
        "CREATE SEQUENCE q;
           CREATE FUNCTION setter() RETURNS void LANGUAGE sql AS 'SET LOCAL app.x = 1';
           CREATE FUNCTION scoped() RETURNS int IMMUTABLE SET app.y = 1 RETURN 1",
    );
    let cases = [
        (
            "DECLARE c refcursor := 'c'; BEGIN OPEN c FOR SELECT 1; RETURN c; END",
            "SELECT count(*) FROM pg_cursors",
        ),
        (
            "BEGIN PERFORM pg_advisory_xact_lock(1); RETURN 1; END",
            "SELECT count(*) FROM pg_locks WHERE objid = 1 AND locktype = 'advisory'",
        ),
        (
            "SELECT pg_try_advisory_xact_lock(2)::text",
            "SELECT count(*) FROM pg_locks WHERE objid = 2 AND locktype = 'advisory'",
        ),
        (
            "BEGIN PERFORM nextval('q'); RETURN 1; END",
            "SELECT (currval('q') > 0)::int",
        ),
        ("BEGIN PERFORM setter(); RETURN 1; END", "SHOW app.x"),
        (
            "BEGIN PERFORM set_config('app.x', '1', true); RETURN 1; END",
            "SHOW app.x",
        ),
        (
            "BEGIN RETURN scoped(); END",
            "SELECT (current_setting('app.y', true) IS NOT NULL)::int",
        ),
    ];
    each(&cases, |(body, effect)| {
        define_f(&mut s, body);
        for _ in 0..3 {
            let mut fresh = server.session();
            assert_eq!(fresh.run("BEGIN").status("SELECT f(1)"), "bypass");
            assert_eq!(fresh.rows(effect), "1");
            fresh.run("ROLLBACK");
        }
    });
    define_f(&mut s, "BEGIN RAISE LOG 'called with %', x; RETURN 1; END");
    s.run("SELECT f(7)").run("SELECT f(7)").run("SELECT f(7)");
    assert_eq!(server.log().matches("called with 7").count(), 3);
}

#[test]
fn looking_at_a_body_waits_for_no_lock_and_keeps_none() {
    let (server, mut s) = start();
    s.run("CREATE SCHEMA far; CREATE TABLE far.big (i int);
           CREATE FUNCTION far.norm(text) RETURNS bigint STABLE BEGIN ATOMIC SELECT count(*) FROM far.big; END;
           CREATE FUNCTION norm(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT $1 + 1';
           CREATE FUNCTION reads(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT i FROM far.big';
           CREATE FUNCTION stored(int) RETURNS int IMMUTABLE RETURN (SELECT i FROM far.big);
           CREATE FUNCTION field(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT (NULL::far.big).i'");
    define_f(&mut s, "SELECT public.norm(x)::text");
    s.run("BEGIN; LOCK far.big");
    let mut reader = server.session();
    assert_eq!(reader.run("BEGIN").assert_cached(CALL), "11\n21\n31");
    for name in ["reads", "stored", "field"] {
        let unreached = format!("SELECT CASE WHEN false THEN {name}(v) ELSE 0 END FROM t");
        assert_eq!(reader.checked(&unreached).0, "0\n0\n0");
    }
    let held = "SELECT count(*) FROM pg_locks WHERE relation = 'far.big'::regclass AND pid = pg_backend_pid()";
    assert_eq!(reader.rows(held), "0");
}

#[test]
fn looking_at_a_body_raises_no_error_and_no_notice() {
    let (_server, mut s) = start();
    s.run("SET check_function_bodies = off; CREATE ROLE ann; CREATE SCHEMA closed; GRANT SELECT ON t TO ann");
    let bodies = [
        "SELECT missing(x)".into(),
        "SELEKT".into(),
        "SELECT i FROM closed.anything".into(),
        "SELECT 'x'::int::text".into(),
        format!("SELECT '' AS {}", "long".repeat(20)),
    ];
    each(&bodies, |body: &String| {
        define_f(s.run("RESET ROLE"), body);
        s.run("SET ROLE ann").notices();
        let unreached = "SELECT CASE WHEN false THEN f(v) ELSE 'no' END FROM t";
        assert_eq!(s.checked(unreached).0, "no\nno\nno");
        assert!(s.notices().is_empty());
    });
}

#[test]
fn looking_at_a_body_changes_no_write() {
    let (_server, mut s) = start();
    s.run("SET check_function_bodies = off;
           CREATE DOMAIN locking AS int CHECK (pg_try_advisory_lock(7));
           CREATE FUNCTION g(int) RETURNS int LANGUAGE sql AS $$SELECT $1 + ('{1}'::locking[])[1]$$");
    let bodies = [
        "BEGIN RETURN CASE WHEN false THEN g(x) ELSE x + 1000 END; END".to_owned(),
        format!("BEGIN RETURN x{}; END", " + 1".repeat(1000)),
    ];
    each(&bodies, |body| {
        define_f(&mut s, body);
        s.run("BEGIN; UPDATE t SET v = f(v)::int");
        assert_eq!(s.rows("SELECT min(v) FROM t"), "1010");
        s.run("ROLLBACK");
    });
    assert_eq!(
        s.rows("SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'"),
        "0"
    );
}

#[test]
fn a_definers_body_follows_the_schemas_that_its_caller_may_not_use() {
    let (_server, mut s) = start();
    s.run(
        "CREATE ROLE bob; GRANT SELECT ON t TO bob; CREATE SCHEMA a; CREATE SCHEMA b;
           CREATE FUNCTION a.g(int) RETURNS text IMMUTABLE RETURN 'a';
           CREATE FUNCTION b.g(int) RETURNS text IMMUTABLE RETURN 'b'",
    );
    define_f(&mut s, "BEGIN RETURN g(x); END");
    s.run("ALTER FUNCTION f SECURITY DEFINER; SET ROLE bob");
    for schema in ["a", "b"] {
        s.run(&format!("SET search_path = {schema}, public"));
        assert_eq!(s.assert_cached("SELECT f(v) FROM t LIMIT 1"), schema);
    }
}

#[test]
fn a_type_that_turns_a_call_into_a_cast_is_seen() {
    let (server, mut s) = start();
    s.run("CREATE FUNCTION g(bigint) RETURNS int IMMUTABLE RETURN 0");
    define_f(&mut s, "BEGIN RETURN g(x); END");
    assert_eq!(s.assert_cached(CALL), "0\n0\n0");
    s.run("CREATE DOMAIN g AS int");
    assert_eq!(server.session().assert_cached(CALL), "10\n20\n30");
}

#[test]
fn a_function_recurses_nearly_as_deeply_as_without_the_cache() {
    let body = "BEGIN IF x = 0 THEN RETURN 0; END IF; RETURN f(x - 1) + 1; END";
    let define = function("f(x int) RETURNS int", "plpgsql", body);
    let plain = Server::plain();
    let fits = |depth: &i32| {
        let call = format!("SELECT f({depth})");
        plain.session().run(&define).try_rows(&call).is_ok()
    };
    let depths = Vec::from_iter((0..10_000).step_by(20));
    let depth = depths[depths.partition_point(fits) - 1] * 4 / 5;
    assert!(depth > 50);
    let (_server, mut s) = start();
    let call = format!("SELECT f({depth})");
    assert_eq!(s.run(&define).assert_cached(&call), &*depth.to_string());
}

#[test]
fn a_variable_is_not_taken_for_a_table_of_its_name() {
    let (server, mut s) = start();
    define_f(
        &mut s,
        "DECLARE result int; BEGIN SELECT x INTO result FROM generate_series(1, 1); RETURN result; END",
    );
    s.assert_cached(CALL);
    let mut other = server.session();
    for change in ["CREATE TEMP TABLE result (a int)", "DROP TABLE result"] {
        other.run(change);
        s.assert_hit(CALL);
    }
}

#[test]
fn a_change_to_what_a_body_names_is_seen() {
    let shadow = "CREATE DOMAIN a.d AS int CHECK (VALUE < 0)";
    let cases = [
        ("SELECT x::d::text", "ALTER DOMAIN d ADD CHECK (VALUE < 0)"),
        (
            "BEGIN RETURN x::d; END",
            "ALTER DOMAIN d ADD CHECK (VALUE < 0)",
        ),
        (
            "DECLARE n d := x; BEGIN RETURN n; END",
            "ALTER DOMAIN d ADD CHECK (VALUE < 0)",
        ),
        ("SELECT x::d::text", shadow),
        ("BEGIN RETURN x::d; END", shadow),
        ("DECLARE n d := x; BEGIN RETURN n; END", shadow),
        (
            "BEGIN RETURN (ROW(x)::pair).a; END",
            "ALTER TYPE pair RENAME ATTRIBUTE a TO b",
        ),
        ("BEGIN RETURN x::d; END", "ALTER DOMAIN d RENAME TO e"),
        (
            "BEGIN RETURN pinned(x); END",
            "ALTER SCHEMA spare RENAME TO later",
        ),
    ];
    each(&cases, |(body, change)| {
        let (server, mut s) = start();
        s.run(
            "CREATE SCHEMA a; ALTER DATABASE postgres SET search_path = a, public;
               CREATE DOMAIN d AS int; CREATE TYPE pair AS (a int); CREATE SCHEMA spare;
               CREATE FUNCTION g(int) RETURNS int IMMUTABLE RETURN $1;
               CREATE FUNCTION spare.g(int) RETURNS int IMMUTABLE RETURN 1 / ($1 - $1);
               CREATE FUNCTION pinned(int) RETURNS int IMMUTABLE SET search_path = later, public
                   LANGUAGE sql AS 'SELECT g($1)'",
        );
        define_f(&mut s, body);
        let mut old = server.session();
        old.assert_cached(CALL);
        s.run(change);
        for _ in 0..2 {
            let _ = old.try_rows(CALL);
            server.session().error(CALL);
        }
    });
}

#[test]
fn a_temporary_type_counts_for_its_session_alone() {
    let (server, mut s) = start();
    define_f(s.run("CREATE DOMAIN d AS int"), "SELECT x::d::text");
    s.assert_cached(CALL);
    let mut other = server.session();
    other.run("CREATE DOMAIN pg_temp.d AS int CHECK (VALUE < 0)");
    other.assert_error(CALL, "23514");
    s.warm(CALL);
}

#[test]
fn a_body_is_checked_in_parallel_workers() {
    let (server, mut s) = start();
    let parallel = "SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0;
                    SET min_parallel_table_scan_size = 0; SET parallel_leader_participation = off";
    let query = "SELECT max(f(v)) FROM t";
    let define = |s: &mut Session, body| {
        define_f(s, body);
        s.run("ALTER FUNCTION f PARALLEL SAFE");
        assert!(s.value(&format!("EXPLAIN {query}")).contains("Partial"));
    };
    define(s.run(parallel), "BEGIN RETURN session_user; END");
    s.assert_bypass(query, "parallel worker");
    define(s.run("CREATE DOMAIN d AS int"), "BEGIN RETURN x::d; END");
    assert_eq!(s.assert_cached(query), "30");
    s.run("ALTER DOMAIN d ADD CHECK (VALUE < 0)");
    server.session().run(parallel).assert_error(query, "23514");
}

#[test]
fn the_privileges_inside_checks_and_defaults_are_checked() {
    let (server, mut s) = start();
    s.run("CREATE ROLE ann; CREATE ROLE bob; GRANT SELECT ON t TO ann, bob;
           CREATE DOMAIN d AS int CHECK (md5(VALUE::text) <> ''); CREATE TYPE holder AS (n d);
           CREATE TABLE stored AS SELECT 1::d AS n; GRANT SELECT ON stored TO ann, bob;
           CREATE FUNCTION repeated(text, int DEFAULT length(md5('a'))) RETURNS text
               IMMUTABLE STRICT PARALLEL SAFE LANGUAGE internal AS 'repeat';
           REVOKE ALL ON FUNCTION md5(text) FROM PUBLIC; GRANT EXECUTE ON FUNCTION md5(text) TO ann");
    let queries = [
        "SELECT v::d FROM t",
        "SELECT ARRAY[v]::d[] FROM t",
        "SELECT ('(' || v || ')')::holder FROM t",
        "SELECT jsonb_populate_record(NULL::holder, jsonb_build_object('n', v)) FROM t",
        "SELECT repeated(v::text) FROM t",
    ];
    let mut bob = server.session();
    bob.run("SET ROLE bob");
    each(&queries, |query| {
        s.run("SET ROLE ann").assert_cached(query);
        bob.assert_error(query, "42501");
    });
    s.assert_cached("TABLE stored");
    bob.assert_hit("TABLE stored");
}

#[test]
fn a_function_in_another_language_is_bypassed() {
    let server = Server::start();
    let mut s = server.session();
    if !has_extension("plperl") {
        return;
    }
    s.run(TABLES).run("CREATE EXTENSION plperl");
    s.run(&function("f(int) RETURNS int", "plperl", "return 1"));
    s.assert_bypass(CALL, "language");
}
