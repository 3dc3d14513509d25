//! Functions that PostgreSQL calls for a query that does not name them count like those it names.

use crate::support::{each, each_in_a_schema, start};

/// A default B-tree class on `kind`. Its operators are pure; its support function is `cmp`, with this label.
fn btree_class(kind: &str, label: &str) -> String {
    let mut sql = String::new();
    let mut members = String::new();
    for (strategy, operator) in (1..).zip(["<", "<=", "=", ">=", ">"]) {
        sql += &format!(
            "CREATE FUNCTION op{strategy}({kind}, {kind}) RETURNS bool IMMUTABLE RETURN $1::text {operator} $2::text;
             CREATE OPERATOR #{operator} (function = op{strategy}, leftarg = {kind}, rightarg = {kind});"
        );
        members += &format!("OPERATOR {strategy} #{operator}, ");
    }
    format!(
        "{sql} {}; CREATE OPERATOR CLASS ops DEFAULT FOR TYPE {kind} USING btree AS {members} FUNCTION 1 cmp({kind}, {kind})",
        compare(kind, label, "bttextcmp($1::text, $2::text)")
    )
}

fn compare(kind: &str, label: &str, body: &str) -> String {
    format!("CREATE OR REPLACE FUNCTION cmp({kind}, {kind}) RETURNS int {label} RETURN {body}")
}

#[test]
fn the_support_function_of_a_default_class_counts_wherever_values_are_compared() {
    let (_server, mut s) = start();
    s.run("CREATE TABLE d (j json); INSERT INTO d VALUES ('1'), ('2')");
    s.run(&btree_class("json", "IMMUTABLE"));
    s.run("CREATE TYPE span AS RANGE (subtype = json)");
    let queries = [
        "SELECT j FROM d ORDER BY j",
        "SELECT j FROM d UNION SELECT j FROM d",
        "SELECT json_agg(j ORDER BY j) FROM d",
        "SELECT j, rank() OVER (ORDER BY j) FROM d",
        "SELECT greatest(j, '1') FROM d",
        "SELECT j FROM d ORDER BY ARRAY[j]",
        "SELECT j FROM d ORDER BY ROW(j, 1)",
        "SELECT max(ARRAY[j]) FROM d",
        "SELECT ARRAY[j] > ARRAY['1'::json] FROM d",
        "SELECT span(j, NULL) @> '1'::json FROM d",
    ];
    each(&queries, |sql| {
        s.run(&compare(
            "json",
            "IMMUTABLE",
            "bttextcmp($1::text, $2::text)",
        ));
        let before = s.assert_cached(sql);
        s.run(&compare(
            "json",
            "IMMUTABLE",
            "bttextcmp($2::text, $1::text)",
        ));
        assert_ne!(s.assert_cached(sql), before);
        s.run(&compare(
            "json",
            "VOLATILE",
            "bttextcmp($1::text, $2::text) + (random() * 0)::int",
        ));
        s.assert_bypass(sql, "");
    });
    // These compare nothing.
    s.assert_cached("SELECT j, ARRAY[j] FROM d WHERE j::text > ''");
}

#[test]
fn a_class_that_is_made_of_built_in_operators_counts() {
    let (_server, mut s) = start();
    s.run("CREATE TABLE d (b box); INSERT INTO d VALUES ('0,0,1,1'), ('0,0,2,2')");
    s.run(&compare(
        "box",
        "IMMUTABLE",
        "btfloat8cmp(area($1), area($2))",
    ));
    s.run("CREATE OPERATOR CLASS ops DEFAULT FOR TYPE box USING btree AS OPERATOR 1 <, OPERATOR 3 =, FUNCTION 1 cmp(box, box)");
    let sql = "SELECT b FROM d ORDER BY b";
    let before = s.assert_cached(sql);
    s.run(&compare(
        "box",
        "IMMUTABLE",
        "btfloat8cmp(area($2), area($1))",
    ));
    assert_ne!(s.assert_cached(sql), before);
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
fn an_aggregates_sort_operator_counts() {
    let (_server, mut s) = start();
    s.run("CREATE TABLE d (j json)")
        .run(&btree_class("json", "IMMUTABLE"));
    s.run("CREATE FUNCTION lesser(json, json) RETURNS json IMMUTABLE STRICT RETURN CASE WHEN $1::text < $2::text THEN $1 ELSE $2 END;
           CREATE AGGREGATE first(json) (sfunc = lesser, stype = json, sortop = #<)");
    s.assert_cached("SELECT first(j) FROM d");
    s.run(&compare("json", "VOLATILE", "(random() * 0)::int"));
    s.assert_bypass("SELECT first(j) FROM d", "");
}

#[test]
fn an_aggregate_whose_first_state_may_be_now_is_bypassed() {
    let (_server, mut s) = start();
    s.run(
        "CREATE AGGREGATE latest(date) (sfunc = date_larger, stype = date, initcond = 'today');
           CREATE FUNCTION append(date[], date) RETURNS date[] IMMUTABLE RETURN $1 || $2;
           CREATE AGGREGATE gather(date) (sfunc = append, stype = date[], initcond = '{}')",
    );
    s.assert_bypass(
        "SELECT latest(date '2000-01-01') > '2001-01-01' FROM t",
        "date",
    );
    s.assert_cached("SELECT gather(date '2000-01-01') FROM t");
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
