//! Code that PostgreSQL adds to a query, or keeps from earlier, and that no tree of the query shows.

use crate::scripts::assert_as_plain;
use crate::support::start;

const LIMITED: &str = "CREATE DOMAIN mine AS int CHECK (VALUE < current_setting('app.most')::int);";
const TWO_LIMITS: &str = "
    a: SET app.most = 100
    a: SELECT f(v) FROM t
    a: SELECT f(v) FROM t => bypass
    b: SET app.most = 5
    b: SELECT f(v) FROM t";
const HITS: &str = "
    a: SELECT f(v) FROM t
    b: SELECT f(v) FROM t => hit";

#[test]
fn a_row_that_an_sql_function_returns_is_checked_as_the_result_type() {
    let returns = |result: &str, body: &str| {
        format!("CREATE FUNCTION f(x int) RETURNS {result} IMMUTABLE LANGUAGE sql {body}")
    };
    let checked = format!("{LIMITED} CREATE TYPE pair AS (a int, b mine);");
    let pair = "CREATE TYPE pair AS (a int, b bigint);".to_owned();
    let domain =
        "CREATE DOMAIN small AS pair CHECK ((VALUE).b < current_setting('app.most')::int);";
    assert_as_plain(&[
        (
            &(checked.clone() + &returns("pair", "AS 'SELECT ROW(x, x)'")),
            TWO_LIMITS,
        ),
        (
            &(checked + &returns("pair", "RETURN ROW(x, x)")),
            TWO_LIMITS,
        ),
        (
            &(pair.clone() + domain + &returns("small", "AS 'SELECT ROW(x, x)::pair'")),
            TWO_LIMITS,
        ),
        (&(pair + &returns("pair", "AS 'SELECT ROW(x, x)'")), HITS),
    ]);
}

#[test]
fn a_literal_in_a_returned_row_does_not_stop_the_clock() {
    let (server, mut s) = start();
    s.run("CREATE TYPE event AS (id int, at timestamptz)");
    for body in [
        "AS $$ SELECT ROW(x, 'now') $$",
        "RETURN ROW(x, 'now')",
        "SET work_mem = '1MB' RETURN ROW(x, 'now')",
    ] {
        s.run(&format!(
            "CREATE OR REPLACE FUNCTION f(x int) RETURNS event IMMUTABLE LANGUAGE sql {body}"
        ));
        // From 18 on, PostgreSQL itself keeps a body's plan for the rest of a session.
        let mut times = [(); 3]
            .map(|()| server.session().value("SELECT f(v) FROM t LIMIT 1"))
            .to_vec();
        times.dedup();
        assert_eq!(times.len(), 3, "{body}");
    }
}

#[test]
fn a_write_that_a_rule_silences_is_still_an_effect() {
    let helpers = [
        "LANGUAGE plpgsql AS 'BEGIN INSERT INTO log VALUES (x); END'",
        "LANGUAGE plpgsql AS $$ BEGIN EXECUTE 'INSERT INTO log VALUES (1)'; END $$",
        "LANGUAGE sql AS 'INSERT INTO log VALUES (x)'",
        "LANGUAGE sql BEGIN ATOMIC INSERT INTO log VALUES (x); END",
    ];
    let setups = helpers.map(|helper| {
        format!(
            "CREATE TABLE log (x int); CREATE RULE quiet AS ON INSERT TO log DO INSTEAD NOTHING;
             CREATE FUNCTION note(x int) RETURNS void {helper};
             CREATE FUNCTION f(x int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN PERFORM note(x); RETURN x; END'"
        )
    });
    let script = "
        a: SELECT f(v) FROM t
        a: SELECT f(v) FROM t => other than SELECT
        a: DROP RULE quiet ON log
        b: SELECT f(v) FROM t
        b: SELECT count(*) FROM log";
    let word = "CREATE FUNCTION f(x int) RETURNS text IMMUTABLE LANGUAGE sql AS $$ SELECT 'update ' || x $$";
    let cases = setups.iter().map(|setup| (&setup[..], script));
    assert_as_plain(&Vec::from_iter(cases.chain([(word, HITS)])));
}

#[test]
fn a_new_operator_changes_what_a_body_means() {
    assert_as_plain(&[(
        "CREATE FUNCTION plus(a numeric, b numeric) RETURNS int IMMUTABLE RETURN (a + b)::int;
         CREATE FUNCTION shifted(a int, b int) RETURNS int STABLE RETURN a + current_setting('app.k')::int;
         CREATE OPERATOR ### (LEFTARG = numeric, RIGHTARG = numeric, FUNCTION = plus);
         CREATE FUNCTION f(x int) RETURNS SETOF int IMMUTABLE LANGUAGE sql AS 'SELECT x ### 1'",
        "a: SET app.k = 1
         a: SELECT f.* FROM t, f(v) f
         a: SELECT f.* FROM t, f(v) f => hit
         b: CREATE OPERATOR ### (LEFTARG = int, RIGHTARG = int, FUNCTION = shifted)
         a: SELECT f.* FROM t, f(v) f
         a: SET app.k = 2
         a: SELECT f.* FROM t, f(v) f",
    )]);
}

#[test]
fn a_function_in_a_tables_definition_counts_as_the_planner_meets_it() {
    let parts = "CREATE TABLE p (v int) PARTITION BY RANGE (v);
        CREATE TABLE p1 PARTITION OF p (CHECK (v < most())) DEFAULT; INSERT INTO p VALUES (10), (20)";
    assert_as_plain(&[
        (
            &format!(
                "CREATE FUNCTION most() RETURNS int IMMUTABLE RETURN current_setting('app.most')::int;
                 SET app.most = 100; {parts}"
            ),
            "a: SET app.most = 100
             b: SET app.most = 5
             b: SELECT * FROM p WHERE v > 7 => constraint
             a: SELECT * FROM p WHERE v > 7
             b: SELECT * FROM p WHERE v > 7",
        ),
        (
            &format!("CREATE FUNCTION most() RETURNS int IMMUTABLE RETURN 100; {parts}"),
            "a: SELECT * FROM p WHERE v > 7
             a: SELECT * FROM p WHERE v > 7 => hit
             a: CREATE OR REPLACE FUNCTION most() RETURNS int IMMUTABLE RETURN 5
             b: SELECT * FROM p WHERE v > 7",
        ),
        (
            "CREATE FUNCTION g(int) RETURNS int IMMUTABLE RETURN $1;
             CREATE FUNCTION f(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT g($1)';
             CREATE STATISTICS of_f ON f(v) FROM t",
            "a: TABLE t
             a: TABLE t => hit
             b: SET search_path = ''
             c: TABLE public.t
             b: TABLE public.t",
        ),
    ]);
}

#[test]
fn a_saved_plan_of_a_body_does_not_cross_search_paths() {
    assert_as_plain(&[
        (
            r#"CREATE SCHEMA ann; CREATE SCHEMA bob; GRANT USAGE ON SCHEMA ann, bob TO PUBLIC;
               CREATE FUNCTION ann.h(int) RETURNS text IMMUTABLE RETURN 'for ann';
               CREATE FUNCTION bob.h(int) RETURNS text IMMUTABLE RETURN 'for bob';
               SET check_function_bodies = off;
               CREATE FUNCTION g(x int) RETURNS text IMMUTABLE SET search_path = "$user" LANGUAGE sql AS 'SELECT h(x)';
               CREATE FUNCTION f(x int) RETURNS text IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN g(x); END'"#,
            "a: BEGIN; SET LOCAL search_path = public; SET LOCAL ROLE ann
             a: SELECT f(v) FROM t
             a: SET LOCAL ROLE bob
             a: SELECT f(v) FROM t
             b: SET search_path = public; SET ROLE bob
             b: SELECT f(v) FROM t
             b: SELECT f(v) FROM t => hit",
        ),
        (
            "CREATE SCHEMA s; CREATE FUNCTION s.h(int) RETURNS text IMMUTABLE RETURN 's';
             CREATE FUNCTION h(int) RETURNS text IMMUTABLE RETURN 'public';
             CREATE FUNCTION f(x int) RETURNS text IMMUTABLE SECURITY DEFINER LANGUAGE plpgsql AS 'BEGIN RETURN h(x); END';
             ALTER FUNCTION f OWNER TO bob",
            "a: SET ROLE ann
             a: SELECT f(v) FROM t
             a: SET search_path = s, public
             a: SELECT f(v) FROM t
             a: SELECT f(v) FROM t => hit
             b: GRANT USAGE ON SCHEMA s TO bob
             a: SELECT f(v) FROM t",
        ),
    ]);
}

#[test]
fn what_was_folded_into_a_domains_check_reaches_no_entry() {
    assert_as_plain(&[
        (
            "CREATE FUNCTION most() RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN 100 * (TABLE other); END';
             CREATE DOMAIN small AS int CHECK (VALUE < most());
             CREATE FUNCTION f(x int) RETURNS bool IMMUTABLE LANGUAGE plpgsql AS $$
                 BEGIN DECLARE s small := x; BEGIN RETURN true; END;
                 EXCEPTION WHEN check_violation THEN RETURN false; END $$",
            "a: BEGIN
             a: SELECT f(v) FROM t
             a: SELECT f(v) FROM t
             a: SELECT f(v) FROM t => bypass
             a: COMMIT; UPDATE other SET n = 0
             b: SELECT f(v) FROM t
             b: SELECT f(v) FROM t
             b: SELECT f(v) FROM t",
        ),
        (
            r"CREATE DOMAIN d AS text CHECK (VALUE = '\x41'::bytea::text); CREATE TABLE s AS SELECT 'A' AS x",
            "a: SET bytea_output = escape
             a: SELECT x::d FROM s
             a: SELECT x::d FROM s => hit
             a: RESET bytea_output
             a: ? SELECT x::d FROM s
             b: SELECT x::d FROM s",
        ),
    ]);
}

#[test]
fn a_set_clause_that_changes_the_syntax_is_not_cached() {
    assert_as_plain(&[(
        "CREATE FUNCTION g(x int) RETURNS text IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN (x = NULL) IS NULL; END';
         CREATE FUNCTION f(x int) RETURNS text IMMUTABLE SET transform_null_equals = on LANGUAGE plpgsql
             AS 'BEGIN RETURN g(x); END'",
        "a: SELECT g(v) FROM t
         a: SELECT f(v) FROM t => transform_null_equals
         b: SELECT f(v) FROM t",
    )]);
}

#[test]
fn a_default_that_the_planner_may_cast_is_not_cached() {
    assert_as_plain(&[(
        "CREATE FUNCTION f(a anycompatible, b anycompatible DEFAULT time '12:00') RETURNS text IMMUTABLE
             LANGUAGE plpgsql AS 'BEGIN RETURN 1; END'",
        "a: SELECT f(timetz '01:00+00') FROM t => not known to be safe",
    )]);
}

#[test]
fn a_saved_plan_does_not_stand_for_planning_with_other_session_values() {
    let (server, mut s) = start();
    let query = "SELECT * FROM d WHERE tenant = current_setting('app.tenant')::int";
    s.run("CREATE TABLE d (tenant int)");
    let mut saved = server.wire();
    saved.run("SET app.tenant = 1");
    saved.parse("p", query, &[]).sync().ok();
    saved.prepared("p", &[], &[]).ok();
    saved.run("RESET app.tenant");
    saved.prepared("p", &[], &[]).ok();
    saved.prepared("p", &[], &[]).ok();
    assert_eq!(saved.status(), "hit");
    s.run("SET app.tenant = ''").assert_error(query, "22P02");
}

#[test]
fn making_a_key_creates_no_temporary_schema() {
    assert_as_plain(&[(
        "DO $$ BEGIN EXECUTE format('REVOKE TEMP ON DATABASE %I FROM PUBLIC', current_database()); END $$",
        "a: SET ROLE ann; SET search_path = pg_temp, public
         a: SELECT current_schema FROM t WHERE id = 0 => pg_temp",
    )]);
}

#[test]
fn an_operator_class_in_sql_stops_its_table_from_being_cached() {
    assert_as_plain(&[(
        "CREATE FUNCTION hashed(a int, seed int8) RETURNS int8 IMMUTABLE RETURN a::int8;
         CREATE OPERATOR CLASS by_value FOR TYPE int USING hash AS OPERATOR 1 =, FUNCTION 2 hashed(int, int8);
         CREATE TABLE p (k int) PARTITION BY HASH (k by_value);
         CREATE TABLE p0 PARTITION OF p FOR VALUES WITH (MODULUS 2, REMAINDER 0);
         CREATE TABLE p1 PARTITION OF p FOR VALUES WITH (MODULUS 2, REMAINDER 1); INSERT INTO p VALUES (1), (2)",
        "a: SELECT * FROM p WHERE k = 1 => operator class
         a: CREATE OR REPLACE FUNCTION hashed(a int, seed int8) RETURNS int8 IMMUTABLE RETURN a::int8 + 1
         b: SELECT * FROM p WHERE k = 1",
    )]);
}

#[test]
fn what_a_body_did_only_when_it_was_first_parsed_reaches_no_entry() {
    assert_as_plain(&[
        (
            "CREATE TYPE one AS (a int); CREATE TYPE two AS (a int, b int);
             CREATE FUNCTION k(one) RETURNS int IMMUTABLE RETURN 1; CREATE FUNCTION k(two) RETURNS int IMMUTABLE RETURN 2;
             CREATE FUNCTION f(x int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ DECLARE r record;
                 BEGIN IF x = 1 THEN r := ROW(1)::one; ELSE r := ROW(1, 2)::two; END IF; RETURN k(r); END $$",
            "a: SELECT f(id) FROM t WHERE id = 1
             a: SELECT f(id) FROM t WHERE id = 2
             b: SELECT f(id) FROM t WHERE id = 2",
        ),
        (
            "CREATE FUNCTION most() RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN 100 * (TABLE other); END';
             CREATE DOMAIN small AS int CHECK (VALUE < most()); CREATE DOMAIN day AS date CHECK (VALUE > '2000-01-01');
             CREATE FUNCTION f(x int) RETURNS bool IMMUTABLE LANGUAGE plpgsql
                 AS $$ BEGIN RETURN x = ANY ('{20}'::small[]); END $$",
            "a: SELECT f(v), '2020-01-01'::day FROM t
             a: SELECT f(v), '2020-01-01'::day FROM t
             a: SELECT f(v), '2020-01-01'::day FROM t
             a: UPDATE other SET n = 0
             b: SELECT f(v), '2020-01-01'::day FROM t",
        ),
        (
            "REVOKE EXECUTE ON FUNCTION pg_sleep FROM PUBLIC;
             CREATE FUNCTION f(x int) RETURNS int IMMUTABLE LANGUAGE plpgsql
                 AS 'BEGIN IF pg_sleep(0) IS NULL THEN END IF; RETURN x; END'",
            "a: BEGIN
             a: SELECT f(v) FROM t
             a: SELECT f(v) FROM t => hit
             a: SET LOCAL ROLE ann
             a: SELECT f(v) FROM t
             b: SET ROLE ann
             b: SELECT f(v) FROM t",
        ),
        (
            "CREATE TYPE e AS ();
             CREATE FUNCTION f(x int) RETURNS text IMMUTABLE LANGUAGE sql AS 'SELECT ROW(x, (NULL::e)/**/.*)::text'",
            "a: SELECT f(v) FROM t
             a: ALTER TYPE e ADD ATTRIBUTE a int
             b: SELECT f(v) FROM t",
        ),
    ]);
}
