//! Functions that PostgreSQL calls for a query that does not name them count like those it names.

use crate::support::{each, each_in_a_schema, start};

const CMP: &str = "CREATE OR REPLACE FUNCTION cmp(box, box) RETURNS int";

/// The class is not the default one, and its operators are built in: only its support function is a user's.
#[test]
fn the_support_function_behind_a_sort_operator_counts() {
    let (_server, mut s) = start();
    let ascending = format!("{CMP} IMMUTABLE RETURN btfloat8cmp(area($1), area($2))");
    s.run("CREATE TABLE d (b box); INSERT INTO d VALUES ('0,0,1,1'), ('0,0,2,2')")
        .run(&ascending);
    s.run("CREATE OPERATOR CLASS ops FOR TYPE box USING btree AS OPERATOR 1 <, OPERATOR 3 =, FUNCTION 1 cmp(box, box)");
    let queries = [
        "SELECT b FROM d ORDER BY b USING <",
        "SELECT array_agg(b ORDER BY b USING <) FROM d",
        "SELECT b, row_number() OVER (ORDER BY b USING <) FROM d",
        "SELECT (b, 1) < (box '0,0,1,2', 1) FROM d",
    ];
    each(&queries, |sql| {
        let before = s.run(&ascending).assert_cached(sql);
        s.run(&format!(
            "{CMP} IMMUTABLE RETURN btfloat8cmp(area($2), area($1))"
        ));
        assert_ne!(s.assert_cached(sql), before);
        s.run(&format!(
            "{CMP} VOLATILE RETURN btfloat8cmp(area($1), area($2) + random() * 0)"
        ));
        s.assert_bypass(sql, "");
    });
    s.assert_cached("SELECT b FROM d WHERE b < '0,0,1,2'");
}

#[test]
fn an_aggregates_sort_operator_counts() {
    let (_server, mut s) = start();
    let precedes = "CREATE OR REPLACE FUNCTION precedes(int, int) RETURNS bool";
    s.run(&format!(
        "{precedes} IMMUTABLE RETURN $1 < $2; CREATE OPERATOR <<< (function = precedes, leftarg = int, rightarg = int);
         CREATE OPERATOR CLASS ops FOR TYPE int USING btree AS OPERATOR 1 <<<, OPERATOR 3 =, FUNCTION 1 btint4cmp(int, int);
         CREATE AGGREGATE first(int) (sfunc = int4smaller, stype = int, sortop = <<<)"
    ));
    assert_eq!(s.assert_cached("SELECT first(v) FROM t"), "10");
    s.run(&format!(
        "{precedes} VOLATILE RETURN $1 < $2 + random() * 0"
    ));
    s.assert_bypass("SELECT first(v) FROM t", "");
}

/// An anonymous row does not say what it holds, and no node names the class.
#[test]
fn a_default_class_counts_inside_arrays_and_rows() {
    let (server, mut s) = start();
    let mut reader = server.session();
    s.run("CREATE TABLE d (b box); INSERT INTO d VALUES ('0,0,1,1'), ('0,0,2,2')");
    reader.assert_cached("TABLE d");
    s.run(&format!(
        "{CMP} VOLATILE RETURN btfloat8cmp(area($1), area($2) + random() * 0)"
    ));
    reader.warm("TABLE d");
    s.run("CREATE OPERATOR CLASS ops DEFAULT FOR TYPE box USING btree AS OPERATOR 1 <, OPERATOR 3 =, FUNCTION 1 cmp(box, box)");
    let queries = [
        "SELECT greatest(b, '0,0,1,2') FROM d",
        "SELECT b FROM d ORDER BY ARRAY[b]",
        "SELECT b FROM d ORDER BY ROW(b, 1)",
        "SELECT max(ARRAY[b]) FROM d",
    ];
    each(&queries, |sql| {
        drop(reader.assert_bypass(sql, "comparison function"))
    });
}

const DIFFERS: &str = "CREATE OR REPLACE FUNCTION differs(int, int) RETURNS bool LANGUAGE plpgsql";
const SAME: &str = "CREATE OPERATOR !== (function = differs, leftarg = int, rightarg = int);
    CREATE OPERATOR === (function = int4eq, leftarg = int, rightarg = int, negator = !==)";

#[test]
fn the_negator_of_an_operator_counts() {
    let queries = [
        "SELECT sum(v) FROM t WHERE NOT id === 1",
        "SELECT sum(v) FROM t WHERE (id === 1) = false",
        "SELECT sum(v) FROM t WHERE NOT id === ANY ('{1}')",
    ];
    each_in_a_schema(&queries, |sql, reader, writer| {
        writer.run(&format!(
            "{DIFFERS} IMMUTABLE AS 'BEGIN RETURN $1 <> $2; END'; {SAME}"
        ));
        assert_eq!(reader.assert_cached(sql), "50");
        writer.run(&format!("{DIFFERS} IMMUTABLE AS 'BEGIN RETURN true; END'"));
        assert_eq!(reader.assert_cached(sql), "60");
        writer.run(&format!(
            "{DIFFERS} VOLATILE AS 'BEGIN RETURN random() < 2; END'"
        ));
        reader.assert_bypass(sql, "");
    });
}

#[test]
fn a_role_that_may_not_execute_the_negator_gets_the_error() {
    let (_server, mut s) = start();
    s.run("CREATE FUNCTION differs(int, int) RETURNS bool IMMUTABLE STRICT LANGUAGE internal AS 'int4ne'");
    s.run(SAME).run(
        "CREATE ROLE ann IN ROLE pg_read_all_data; REVOKE EXECUTE ON FUNCTION differs FROM public",
    );
    s.run("ALTER FUNCTION differs PARALLEL SAFE");
    let sql = "SELECT sum(v) FROM t WHERE NOT id === 1";
    s.assert_cached(sql);
    s.run("SET ROLE ann").assert_error(sql, "42501");
}

#[test]
fn a_negator_that_a_built_in_operator_is_given_later_counts() {
    let (_server, mut s) = start();
    let sql = "SELECT count(*) FROM t WHERE NOT v::text ^@ '1'";
    assert_eq!(s.assert_cached(sql), "2");
    let lacks = "CREATE OR REPLACE FUNCTION lacks(text, text) RETURNS bool IMMUTABLE RETURN";
    s.run(&format!("{lacks} true"));
    s.run("CREATE OPERATOR !^@ (function = lacks, leftarg = text, rightarg = text, negator = ^@)");
    assert_eq!(s.assert_cached(sql), "3");
    assert_eq!(s.run(&format!("{lacks} false")).assert_cached(sql), "0");
}

#[test]
fn the_operators_and_subscripts_of_contrib_types_hit() {
    let (_server, mut s) = start();
    let cases = [
        (
            "citext",
            "SELECT v::text::citext AS c FROM t WHERE v::text::citext <> '10' GROUP BY c ORDER BY c",
        ),
        (
            "hstore",
            "SELECT (hstore('a', v::text))['a'] FROM t ORDER BY hstore('a', v::text)",
        ),
    ];
    each(&cases, |(extension, sql)| {
        if pg_test::has_extension(extension) {
            s.run(&format!("CREATE EXTENSION {extension}"))
                .assert_cached(sql);
        }
    });
}

#[test]
fn an_operator_that_the_planner_takes_from_the_same_family_counts() {
    let (_server, mut s) = start();
    s.run(
        "CREATE FUNCTION eq(int8, int8) RETURNS bool IMMUTABLE STRICT PARALLEL SAFE LANGUAGE internal AS 'int8eq';
         CREATE FUNCTION le(int8, int8) RETURNS bool IMMUTABLE RETURN $1 <= $2;
         CREATE OPERATOR =# (FUNCTION = eq, LEFTARG = int8, RIGHTARG = int8);
         CREATE OPERATOR <=# (FUNCTION = le, LEFTARG = int8, RIGHTARG = int8);
         CREATE OPERATOR CLASS own FOR TYPE int8 USING btree AS OPERATOR 2 <=#, OPERATOR 3 =#, FUNCTION 1 btint8cmp(int8, int8)",
    );
    let sql =
        "SELECT id FROM (SELECT id, row_number() OVER (ORDER BY id) n FROM t) s WHERE n =# 1::int8";
    assert_eq!(s.assert_cached(sql), "1");
    s.run("CREATE OR REPLACE FUNCTION le(int8, int8) RETURNS bool STABLE RETURN $1 <= $2 AND current_user <> ''");
    s.assert_bypass(sql, "le");
}

#[test]
fn the_negator_of_an_operator_of_a_ranges_class_counts() {
    let (_server, mut s) = start();
    s.run(
        "CREATE FUNCTION ge(int, int) RETURNS bool IMMUTABLE STRICT PARALLEL SAFE LANGUAGE internal AS 'int4ge';
         CREATE OPERATOR >=# (FUNCTION = ge, LEFTARG = int, RIGHTARG = int);
         CREATE OPERATOR CLASS own FOR TYPE int USING btree AS OPERATOR 3 =, OPERATOR 4 >=#, FUNCTION 1 btint4cmp(int, int);
         CREATE TYPE span AS RANGE (SUBTYPE = int, SUBTYPE_OPCLASS = own)",
    );
    let sql = "SELECT NOT (v <@ '[15,)'::span) FROM t";
    s.assert_cached(sql);
    s.run("REVOKE EXECUTE ON FUNCTION ge FROM public")
        .assert_bypass(sql, "type span");
    s.run("GRANT EXECUTE ON FUNCTION ge TO public")
        .assert_cached(sql);
    s.run(
        "CREATE FUNCTION lt(int, int) RETURNS bool STABLE RETURN $1 < $2 AND current_user <> '';
         CREATE OPERATOR <# (FUNCTION = lt, LEFTARG = int, RIGHTARG = int, NEGATOR = >=#)",
    );
    s.assert_bypass(sql, "type span");
}
