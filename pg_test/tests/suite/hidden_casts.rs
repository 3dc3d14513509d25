//! Conversions that the planner or the executor adds to a query, and that its tree does not show.

use crate::scripts::assert_as_plain;
use crate::support::{each, start};

#[test]
fn the_casts_of_a_set_operation_count_as_the_querys_own() {
    let types = "CREATE TYPE e1 AS ENUM ('x'); CREATE TYPE e2 AS ENUM ('ann', 'bob');
        CREATE TABLE a AS SELECT 'x'::e1 AS x; CREATE TABLE b (x e2); GRANT SELECT ON a, b TO PUBLIC;";
    let cast = "CREATE CAST (e1 AS e2) WITH FUNCTION cast_e1 AS IMPLICIT;";
    let by_role = format!(
        "{types} CREATE FUNCTION cast_e1(e1) RETURNS e2 STABLE RETURN current_user::text::e2; {cast}"
    );
    let private = format!(
        "{types} CREATE FUNCTION cast_e1(e1) RETURNS e2 IMMUTABLE RETURN 'ann'::e2; {cast}
         REVOKE EXECUTE ON FUNCTION cast_e1 FROM PUBLIC; GRANT EXECUTE ON FUNCTION cast_e1 TO ann"
    );
    let script = |query: &str, status: &str| {
        format!("a: SET ROLE ann\na: {query}\na: {query} => {status}\nb: SET ROLE bob\nb: {query}")
    };
    assert_as_plain(&[
        (&by_role, &script("TABLE a UNION ALL TABLE b", "is stable")),
        (
            &by_role,
            &script("TABLE b UNION (TABLE a INTERSECT TABLE a)", "is stable"),
        ),
        (&private, &script("TABLE a UNION ALL TABLE b", "hit")),
        (
            "",
            &script(
                "SELECT id, 'a'::varchar FROM t UNION ALL SELECT 2.5, 'b'::text",
                "hit",
            ),
        ),
        (
            "",
            &script(
                "SELECT time '01:00' UNION ALL SELECT timetz '01:00+00'",
                "bypass",
            ),
        ),
    ]);
}

#[test]
fn a_domain_is_checked_wherever_a_polymorphic_value_takes_its_type() {
    let domain = "CREATE DOMAIN mine AS int CHECK (coalesce(VALUE, 7) < current_setting('app.most')::int);
        SET app.most = 100; CREATE TABLE m AS SELECT 1::mine AS x; CREATE TYPE pair AS (a int, b mine);";
    let cases = [
        (
            "CREATE FUNCTION f(a anyelement, b anyelement DEFAULT NULL) RETURNS int IMMUTABLE LANGUAGE sql
                 AS 'SELECT coalesce(b::int, a::int)'",
            "SELECT f(x) FROM m",
        ),
        (
            "CREATE AGGREGATE f(anycompatible) (SFUNC = array_append, STYPE = anycompatiblearray, INITCOND = '{7}')",
            "SELECT f(x) FROM m",
        ),
        (
            "CREATE DOMAIN doc AS jsonb CHECK (current_setting('app.most')::int > 50);
             CREATE TABLE docs AS SELECT '{}'::doc AS x;
             CREATE FUNCTION last(anyelement, anyelement) RETURNS anyelement IMMUTABLE LANGUAGE sql AS 'SELECT $2';
             CREATE AGGREGATE f(anyelement) (SFUNC = last, STYPE = anyelement, INITCOND = '{}')",
            "SELECT f(x) FROM docs",
        ),
        (
            "CREATE FUNCTION f(x int) RETURNS TABLE (n int, r pair) IMMUTABLE LANGUAGE sql AS 'SELECT x, ROW(x, x)'",
            "SELECT f.* FROM t, f(v) f",
        ),
        (
            "CREATE FUNCTION f(r anyelement, j jsonb) RETURNS jsonb IMMUTABLE LANGUAGE plpgsql
                 AS 'BEGIN RETURN to_jsonb(jsonb_populate_record(r, j)); END'",
            r#"SELECT f(s, '{"x": 7}') FROM (TABLE m) s"#,
        ),
        (
            "CREATE FUNCTION f(r anyelement, j jsonb) RETURNS jsonb IMMUTABLE SET work_mem = '1MB' LANGUAGE sql
                 AS 'SELECT to_jsonb(jsonb_populate_record(r, j))'",
            r#"SELECT f(s, '{"x": 7}') FROM (TABLE m) s"#,
        ),
    ]
    .map(|(setup, query)| {
        let script = format!(
            "a: SET app.most = 100\na: {query}\na: {query}\na: {query} => bypass\nb: SET app.most = 5\nb: {query}"
        );
        (format!("{domain} {setup}"), script)
    });
    assert_as_plain(
        &cases
            .each_ref()
            .map(|(setup, script)| (&setup[..], &script[..])),
    );
}

#[test]
fn a_polymorphic_value_does_not_stop_the_clock() {
    let (_server, mut s) = start();
    s.run(
        "CREATE TABLE p (at timestamptz) PARTITION BY RANGE (at); CREATE TABLE p1 PARTITION OF p DEFAULT;
         INSERT INTO p VALUES ('2020-01-01');
         CREATE FUNCTION latest(a anyelement, b anyelement DEFAULT 'now') RETURNS anyelement IMMUTABLE LANGUAGE sql
             AS 'SELECT greatest(a, b)';
         CREATE AGGREGATE since(anycompatible) (SFUNC = array_append, STYPE = anycompatiblearray, INITCOND = '{now}');
         CREATE FUNCTION same(a anyelement, b anyelement) RETURNS bool IMMUTABLE LANGUAGE sql AS 'SELECT 1; SELECT a = b';
         CREATE FUNCTION past(a anyelement, b anyelement) RETURNS bool IMMUTABLE LANGUAGE sql
             AS $$ SELECT a < timestamptz 'now' $$;
         CREATE OPERATOR === (LEFTARG = anyelement, RIGHTARG = anyelement, FUNCTION = same, NEGATOR = !==);
         CREATE OPERATOR !== (LEFTARG = anyelement, RIGHTARG = anyelement, FUNCTION = past, NEGATOR = ===)",
    );
    let queries = [
        "SELECT latest(at) FROM p",
        "SELECT since(at) FROM p",
        "SELECT count(*) FROM p WHERE NOT (at === at)",
        "SELECT at !== ANY (ARRAY[at]) FROM p WHERE NOT (at === at)",
    ];
    each(&queries, |query| assert_eq!(s.status(query), "bypass"));
}
