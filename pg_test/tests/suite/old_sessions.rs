//! What one session compiled, folded or resolved in a body is not the answer of a new session.

use crate::bodies::function;
use crate::scripts::assert_as_plain;

/// Plays each case, in which `Q` calls `f`, a PL/pgSQL function with that body.
fn assert_cases(cases: &[(&str, &str, &str)]) {
    let cases = Vec::from_iter(cases.iter().map(|(setup, body, script)| {
        let f = function("f(x int) RETURNS text", "plpgsql", body);
        (
            format!("{setup}; {f}"),
            script
                .replace(": Q", ": SELECT f(v) FROM t")
                .replace("? Q", "? SELECT f(v) FROM t"),
        )
    }));
    assert_as_plain(&Vec::from_iter(
        cases
            .iter()
            .map(|(setup, script)| (&setup[..], &script[..])),
    ));
}

#[test]
fn a_setting_or_a_role_that_changed_after_compiling_reaches_no_entry() {
    assert_cases(&[
        (
            "CREATE FUNCTION g(x int, y text DEFAULT 'ab') RETURNS text IMMUTABLE LANGUAGE sql
                 AS $$ SELECT x::text || decode(y, 'hex')::text $$",
            "BEGIN RETURN g(x); END",
            "a: Q
             a: Q => hit
             a: SET bytea_output = escape
             a: ? Q
             b: SET bytea_output = escape
             b: Q",
        ),
        (
            "",
            r"BEGIN RETURN x || E'\''; END",
            "a: Q
             a: Q => hit
             a: SET backslash_quote = off
             a: Q => backslash_quote
             b: SET backslash_quote = off
             b: Q",
        ),
        (
            r#"REVOKE EXECUTE ON FUNCTION "numeric"(numeric, int) FROM PUBLIC"#,
            "DECLARE n numeric(5, 1) := x::numeric; BEGIN RETURN n; END",
            "a: BEGIN
             a: Q
             a: Q => hit
             a: SET LOCAL ROLE ann
             a: Q
             b: SET ROLE ann
             b: Q",
        ),
    ]);
}

#[test]
fn an_error_that_a_body_catches_by_chance_reaches_no_entry() {
    assert_cases(&[
        (
            "",
            "DECLARE r int; BEGIN SELECT CASE WHEN g > 0 THEN 1 / (x - 10) ELSE 0 END INTO r FROM generate_series(0, 0) g;
             RETURN r; EXCEPTION WHEN division_by_zero THEN RETURN 'caught'; END",
            "a: SELECT f(g) FROM generate_series(20, 40) g
             a: Q => bypass
             b: Q",
        ),
        (
            "CREATE DOMAIN d AS int CHECK (VALUE < current_setting('app.most')::int); CREATE TYPE c AS (a d[], b int);
             SET app.most = 100;
             CREATE FUNCTION g(x int) RETURNS c IMMUTABLE SET work_mem = '4MB' LANGUAGE sql AS $$ SELECT ROW('{7}', x) $$",
            "BEGIN RETURN (g(x)).b; EXCEPTION WHEN check_violation THEN RETURN 'caught'; END",
            "a: SET app.most = 5
             a: Q
             a: Q => bypass
             b: SET app.most = 100
             b: Q",
        ),
    ]);
}

#[test]
fn a_name_or_a_cast_that_no_longer_resolves_is_not_served() {
    assert_cases(&[
        (
            "CREATE TABLE top (a int); CREATE TABLE middle () INHERITS (top); CREATE TABLE low () INHERITS (middle);
             CREATE FUNCTION k(top) RETURNS text IMMUTABLE RETURN 'top'",
            "BEGIN RETURN k(ROW(x)::low); END",
            "a: Q
             a: Q => hit
             a: ALTER TABLE middle NO INHERIT top
             b: Q",
        ),
        (
            "CREATE SCHEMA s; GRANT USAGE ON SCHEMA s TO ann; CREATE TEXT SEARCH CONFIGURATION s.c (COPY = simple)",
            "BEGIN RETURN cardinality('{s.c}'::regconfig[]); END",
            "a: SET ROLE ann
             a: Q
             c: REVOKE USAGE ON SCHEMA s FROM ann
             b: SET ROLE ann
             b: Q",
        ),
        (
            "CREATE SCHEMA s; CREATE TABLE c (n int)",
            "DECLARE r c%ROWTYPE; BEGIN RETURN x; END",
            "a: SET search_path = s, public
             a: Q
             c: CREATE SEQUENCE s.c
             b: SET search_path = s, public
             b: Q",
        ),
    ]);
}

#[test]
fn a_plan_that_only_an_old_session_has_reaches_no_entry() {
    let divides = "CREATE FUNCTION g(x int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ DECLARE r int; BEGIN
        SELECT CASE WHEN n > 0 THEN 1 / (x - 10) ELSE 0 END INTO r FROM generate_series(0, 0) n; RETURN r; END $$";
    let recurses = "CREATE FUNCTION no(int) RETURNS bool LANGUAGE plpgsql AS 'BEGIN RETURN false; END';
        CREATE FUNCTION g(x int, d int DEFAULT 2) RETURNS int LANGUAGE plpgsql AS $$ BEGIN IF d = 0 THEN RETURN 0; END IF;
        RETURN g(x, d - 1) + CASE WHEN no(x) THEN 1 / (x - 10) ELSE 0 END; END $$";
    let catches = |value| {
        format!("BEGIN RETURN {value}; EXCEPTION WHEN division_by_zero THEN RETURN 'caught'; END")
    };
    let big = "CREATE FUNCTION big(x int) RETURNS bool IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN x >= 1000; END'";
    let strict = "CREATE FUNCTION g(x int, y int DEFAULT NULL) RETURNS int IMMUTABLE STRICT LANGUAGE plpgsql AS 'BEGIN RETURN x; END'";
    let declares = |statement| {
        format!(
            "DECLARE r int; y int; BEGIN {statement}; RETURN r; EXCEPTION WHEN division_by_zero THEN RETURN 'caught'; END"
        )
    };
    let after_own = "a: SELECT f(n) FROM generate_series(20, 40) n\na: Q => bypass\nb: Q";
    let after_many = "a: SELECT g(n) FROM generate_series(20, 40) n\na: Q => bypass\nb: Q";
    assert_cases(&[
        (divides, &catches("x + g(10)"), after_many),
        (recurses, &catches("g(x)"), after_many),
        ("", &catches("x / 0"), "a: Q\nb: Q => hit"),
        (
            big,
            &catches("CASE WHEN big(x) THEN 1 / (x % 10) ELSE 0 END"),
            "a: BEGIN; SELECT f(1000)\na: Q\nb: Q",
        ),
        ("", &declares("r := y + (SELECT 1 / (x - 10))"), after_own),
        (
            "",
            &declares("SELECT ((1 / (x - 10))::text LIKE 'a')::int INTO r"),
            after_own,
        ),
        (
            "",
            "DECLARE r text; s text; BEGIN SELECT substring(s, 'a', 'ab') INTO r; RETURN r;
             EXCEPTION WHEN others THEN RETURN sqlstate; END",
            after_own,
        ),
        (
            "CREATE DOMAIN d AS int CHECK (VALUE > 2147483647 + 1)",
            "DECLARE r int; BEGIN SELECT (1 / (x - 10))::d INTO r; RETURN r;
             EXCEPTION WHEN others THEN RETURN sqlstate; END",
            after_own,
        ),
        ("", &declares("SELECT x, 1 / (x - 10) INTO r, y"), after_own),
        (
            "",
            &declares("SELECT 1 / (x - 10) + NULL INTO r"),
            after_own,
        ),
        (
            strict,
            &declares("SELECT g(1 / (x - 10)) INTO r"),
            after_own,
        ),
        (
            "",
            &declares("SELECT 1 INTO r WINDOW w AS (ROWS 1 / (x - 10) PRECEDING)"),
            after_own,
        ),
        (
            "",
            &declares("SELECT sum(1 / (x - 10)) FILTER (WHERE x > 10) INTO r"),
            after_own,
        ),
        (
            big,
            &declares(
                "FOR r IN SELECT CASE WHEN big(x) THEN 1 / (x - 10) ELSE 0 END LOOP END LOOP",
            ),
            after_own,
        ),
        (
            "CREATE FUNCTION g(x int, y int DEFAULT NULL) RETURNS int IMMUTABLE STRICT LANGUAGE plpgsql AS 'BEGIN RETURN x; END'",
            "BEGIN RETURN x || sqrt(num_nulls(g(x)) + 1)::text; END",
            "a: Q\na: SET extra_float_digits = -5\na: Q\nb: SET extra_float_digits = -5\nb: Q",
        ),
        (
            "",
            "DECLARE r record; BEGIN IF x > 15 THEN SELECT x * 2 AS a INTO r; END IF;
             RETURN CASE WHEN x > 15 THEN r.a ELSE 0 END; END",
            "a: SELECT f(20)\na: Q => assigned\nb: Q",
        ),
        (
            "",
            "DECLARE r record; BEGIN SELECT x * 2 AS a INTO r; IF x > 15 THEN RETURN r.a; END IF; RETURN 0; END",
            "a: Q\nb: Q => hit",
        ),
        (
            "",
            "BEGIN RETURN x || sqrt(num_nulls(x + NULL) + 1)::text; END",
            "a: Q\na: SET extra_float_digits = -5\na: Q\nb: SET extra_float_digits = -5\nb: Q",
        ),
        (
            "CREATE SCHEMA s; CREATE TYPE s.m AS ENUM ('a'); CREATE TYPE s.c AS (a s.m)",
            "BEGIN RETURN ('(' || x || ')')::s.c; EXCEPTION WHEN others THEN RETURN sqlerrm; END",
            "a: SET search_path = public, s
             a: Q
             a: Q => hit
             c: CREATE TABLE m ()
             b: SET search_path = public, s
             b: Q",
        ),
    ]);
}

#[test]
fn a_declaration_is_read_as_postgresql_reads_it() {
    let moved = "ALTER DOMAIN app.amount SET SCHEMA public";
    let cases = [
        (
            r#""App""#,
            r#"y "App".amount"#,
            r#"ALTER SCHEMA "App" RENAME TO app"#,
        ),
        (
            r#""my-app""#,
            r#"y CONSTANT "my-app".amount"#,
            r#"ALTER SCHEMA "my-app" RENAME TO app"#,
        ),
        ("app", "app int; amount int; y APP.amount", moved),
        ("app", "y app./**/amount", moved),
    ];
    let texts = cases.map(|(schema, declaration, change)| {
        [
            format!("CREATE SCHEMA {schema}; CREATE DOMAIN {schema}.amount AS numeric(9, 1)"),
            format!("DECLARE {declaration} := x / 3.0; BEGIN RETURN y; END"),
            format!("a: Q\na: Q => hit\na: {change}\na: ? Q\na: ? Q\nb: Q"),
        ]
    });
    let mut cases = Vec::from_iter(texts.iter().map(|[a, b, c]| (&a[..], &b[..], &c[..])));
    cases.push((
        "",
        r#"DECLARE y text COLLATE "POSIX" := x; BEGIN RETURN y < 'B'; END"#,
        r#"a: Q
           a: ALTER COLLATION "POSIX" RENAME TO other
           a: ? Q
           b: Q"#,
    ));
    cases.push((
        "",
        r#"DECLARE y text := x; BEGIN RETURN y COLLATE "C" < 'B'; END"#,
        "a: Q\nb: Q => hit",
    ));
    assert_cases(&cases);
}

#[test]
fn a_name_that_the_parser_leaves_out_of_the_tree_counts() {
    let setup = r#"CREATE SCHEMA app; GRANT USAGE ON SCHEMA app TO PUBLIC;
        CREATE TYPE app.c AS (a numeric(9, 1), b int); CREATE COLLATION app.k FROM "C";
        CREATE DOMAIN app.d AS numeric"#;
    let rows =
        "BEGIN RETURN ROW(x / 3.0, 1)::app.c IS DISTINCT FROM CAST(ROW(3.3, 1) AS app.c); END";
    let (widen, revoke) = (
        "ALTER TYPE app.c ALTER ATTRIBUTE a TYPE numeric(9, 3)",
        "REVOKE USAGE ON SCHEMA app FROM PUBLIC",
    );
    let cases = [
        (rows, widen),
        (rows, "DROP TYPE app.c"),
        (rows, revoke),
        (
            "BEGIN RETURN ROW(x / 3.0, 1)::SETOF app.c IS DISTINCT FROM ROW(3.3, 1); END",
            widen,
        ),
        (
            "BEGIN RETURN (x / 3.0, 1)::c IN (SELECT 3.3, 1); END",
            widen,
        ),
        ("BEGIN RETURN (x::text COLLATE app.k)::int; END", revoke),
        (
            "BEGIN RETURN ARRAY[x / 8.0]::_d; END",
            "CREATE DOMAIN public._d AS numeric(9, 1)[]",
        ),
    ];
    let begin = "SET ROLE ann; SET search_path = public, app";
    let scripts = cases.map(|(_, change)| {
        format!(
            "a: {begin}\na: Q\na: Q => hit\nc: {change}\nb: {begin}\nb: Q\na: ? Q\nd: {begin}\nd: Q"
        )
    });
    let cases = cases.iter().zip(&scripts);
    assert_cases(&Vec::from_iter(
        cases.map(|((body, _), script)| (setup, *body, &script[..])),
    ));
}

#[test]
fn a_declaration_is_found_under_a_long_name_and_with_any_name_of_its_type() {
    let long = "y".repeat(64);
    let script = |change| {
        format!(
            "a: SET search_path = public, pg_catalog\na: Q\nc: {change}\na: ? Q\nb: SET search_path = public, pg_catalog\nb: Q"
        )
    };
    assert_cases(&[
        (
            r#"CREATE COLLATION k FROM "C"; ALTER ROLE postgres SET client_min_messages = warning"#,
            &format!("DECLARE {long} text COLLATE k := x; BEGIN RETURN {long}; END"),
            &script("ALTER COLLATION k RENAME TO other"),
        ),
        (
            "",
            "DECLARE y _numeric := '{1.25}'; BEGIN RETURN y; END",
            &script("CREATE DOMAIN public._numeric AS numeric(9, 1)[]"),
        ),
    ]);
}

#[test]
fn a_new_type_can_make_a_cast_of_any_name_that_is_applied_to_a_value() {
    let cases = [
        ("(SELECT count(x))", "CREATE DOMAIN count AS int"),
        ("(SELECT count(x) OVER ())", "CREATE DOMAIN count AS int"),
        ("a(ROW(x)::c)", "CREATE DOMAIN a AS c"),
        (
            "unknown '1.25' + x * 1.0",
            "CREATE DOMAIN public.unknown AS numeric(9, 1)",
        ),
    ];
    let path = "SET search_path = public, pg_catalog";
    let texts = cases.map(|(value, change)| {
        [
            format!("BEGIN RETURN {value}; END"),
            format!("a: {path}\na: Q\na: Q => hit\nc: {change}\nb: {path}\nb: Q"),
        ]
    });
    let cases =
        (texts.iter()).map(|[body, script]| ("CREATE TYPE c AS (a int)", &body[..], &script[..]));
    assert_cases(&Vec::from_iter(cases));
}

#[test]
fn a_cast_from_before_a_base_domain_gained_a_check_reaches_no_entry() {
    assert_as_plain(&[(
        "CREATE DOMAIN b AS int; CREATE DOMAIN d AS b;
         CREATE FUNCTION f(int) RETURNS d IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1; END'",
        "a: SELECT f(v) FROM t
         a: SELECT f(v) FROM t => hit
         c: ALTER DOMAIN b ADD CHECK (VALUE > 15)
         a: ? SELECT f(v) FROM t
         b: SELECT f(v) FROM t
         a: SELECT f(v) FROM t WHERE v > 15
         b: SELECT f(v) FROM t WHERE v > 15 => hit",
    )]);
}
