//! Changes to the catalogs that reach no listener, as most do when they are rolled back.

use crate::scripts::assert_as_plain;

const SECRET: &str = "
    CREATE FUNCTION secret() RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN 42; END';
    REVOKE ALL ON FUNCTION secret FROM PUBLIC";

#[test]
fn a_check_that_was_dropped_for_a_moment_still_counts() {
    assert_as_plain(&[(
        "CREATE DOMAIN d AS int CONSTRAINT c CHECK (VALUE > 50); CREATE DOMAIN e AS d",
        "a: BEGIN
         a: ALTER DOMAIN d DROP CONSTRAINT c
         a: SELECT v::d FROM t
         a: SELECT v::e FROM t
         a: ROLLBACK
         b: SELECT v::d FROM t
         b: SELECT v::e FROM t
         a: SELECT v::d FROM t",
    )]);
}

#[test]
fn an_uncommitted_change_of_the_databases_owner_counts() {
    let setup = format!(
        "{SECRET}; GRANT EXECUTE ON FUNCTION secret TO pg_database_owner; ALTER DATABASE case_1 OWNER TO ann;
         CREATE FUNCTION f(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN secret(); END'"
    );
    assert_as_plain(&[(
        &setup,
        "a: SET ROLE ann
         a: SELECT f(v) FROM t
         a: SELECT f(v) FROM t => hit
         b: BEGIN; ALTER DATABASE case_1 OWNER TO bob; SET ROLE ann
         b: SELECT f(v) FROM t
         b: ROLLBACK
         c: BEGIN; ALTER DATABASE case_1 OWNER TO bob; SET ROLE bob
         c: SELECT f(v) FROM t
         c: ROLLBACK
         d: SET ROLE bob
         d: SELECT f(v) FROM t",
    )]);
}

#[test]
fn what_a_plan_folded_before_a_rollback_reaches_no_entry() {
    let search = "CREATE TEXT SEARCH CONFIGURATION cf (COPY = english);
        CREATE FUNCTION f(x int) RETURNS text IMMUTABLE LANGUAGE plpgsql
            AS $$ BEGIN RETURN x || to_tsquery('public.cf', 'cats')::text; END $$";
    let roles = format!(
        "{SECRET}; GRANT EXECUTE ON FUNCTION secret TO ann;
         CREATE FUNCTION g() RETURNS int IMMUTABLE SECURITY DEFINER LANGUAGE plpgsql AS 'BEGIN RETURN secret(); END';
         ALTER FUNCTION g OWNER TO bob;
         CREATE FUNCTION f(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN g(); END'"
    );
    let mut cases = Vec::new();
    for (setup, change) in [
        (
            search,
            "ALTER TEXT SEARCH CONFIGURATION cf ALTER MAPPING FOR asciiword WITH simple",
        ),
        (&roles, "GRANT ann TO bob"),
    ] {
        for plans in [
            "SELECT f(v) FROM t",
            "INSERT INTO other SELECT length(f(v)::text) FROM t",
        ] {
            let script = format!(
                "a: SELECT f(v) FROM t WHERE v < 0
                 a: BEGIN; {change}
                 a: {plans}
                 a: ROLLBACK
                 a: ? SELECT f(v) FROM t
                 a: ? SELECT f(v) FROM t
                 b: SELECT f(v) FROM t"
            );
            cases.push((setup, script));
        }
    }
    assert_as_plain(&Vec::from_iter(
        cases.iter().map(|(setup, script)| (*setup, &script[..])),
    ));
}

#[test]
fn a_plan_that_lacks_a_check_which_was_dropped_for_a_moment_reaches_no_entry() {
    let setups = [
        "RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1::d; END'",
        "RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'DECLARE y d; BEGIN y := $1; RETURN y; END'",
        "RETURNS d IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1; END'",
    ]
    .map(|rest| {
        format!(
            "CREATE DOMAIN d AS int CONSTRAINT c CHECK (VALUE > 50); CREATE FUNCTION f(int) {rest}"
        )
    });
    let script = "a: BEGIN
        a: ALTER DOMAIN d DROP CONSTRAINT c
        a: SELECT f(v) FROM t
        a: ROLLBACK
        a: ? SELECT f(v) FROM t
        a: ? SELECT f(v) FROM t
        b: SELECT f(v) FROM t
        c: BEGIN; SAVEPOINT s
        c: ALTER DOMAIN d DROP CONSTRAINT c
        c: DO 'BEGIN PERFORM f(10); END'
        c: ROLLBACK TO s
        c: ? SELECT f(v) FROM t
        c: COMMIT
        c: ? SELECT f(v) FROM t
        b: SELECT f(v) FROM t";
    assert_as_plain(&Vec::from_iter(
        setups.iter().map(|setup| (&setup[..], script)),
    ));
}

#[test]
fn what_a_plan_folded_under_an_earlier_database_owner_reaches_no_entry() {
    let setup = format!(
        "{SECRET}; GRANT EXECUTE ON FUNCTION secret TO pg_database_owner; ALTER DATABASE case_1 OWNER TO ann;
         CREATE FUNCTION g() RETURNS int IMMUTABLE SECURITY DEFINER LANGUAGE plpgsql AS 'BEGIN RETURN secret(); END';
         ALTER FUNCTION g OWNER TO ann;
         CREATE FUNCTION f(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN g(); END'"
    );
    assert_as_plain(&[(
        &setup,
        "a: SELECT f(v) FROM t
         a: SELECT f(v) FROM t => hit
         c: ALTER DATABASE case_1 OWNER TO bob
         a: ? SELECT f(v) FROM t
         b: SELECT f(v) FROM t",
    )]);
}

#[test]
fn a_check_that_a_cascade_dropped_for_a_moment_still_counts() {
    let setup = "CREATE DOMAIN e AS int; CREATE TABLE r (n int);
        CREATE DOMAIN d AS int CHECK ((ROW(VALUE::e)::r).n > 50);
        CREATE FUNCTION f(int) RETURNS d IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1; END'";
    let scripts = ["DROP DOMAIN e", "DROP TABLE r", "ALTER TABLE r DROP n"].map(|drop| {
        format!(
            "a: BEGIN; {drop} CASCADE
             a: SELECT f(v) FROM t
             a: ROLLBACK
             a: ? SELECT f(v) FROM t
             a: ? SELECT f(v) FROM t
             b: SELECT f(v) FROM t"
        )
    });
    assert_as_plain(&Vec::from_iter(
        scripts.iter().map(|script| (setup, &script[..])),
    ));
}
