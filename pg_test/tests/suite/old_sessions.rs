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
