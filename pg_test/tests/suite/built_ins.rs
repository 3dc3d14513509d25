//! Built-in functions that read more than their declared volatility allows, and the functions that types bring along.

use pg_test::Session;

use crate::support::{each, start};

/// The built-ins that could read more than their arguments and yet be cached: a body in text, a new
/// form of a reviewed STABLE name, input and output, and IMMUTABLE ones that are given an object's
/// OID or a value of any type. `$1` is the list of reviewed names.
const RISKY: &str = "SELECT DISTINCT CASE WHEN l.lanname = 'internal' THEN prosrc ELSE proname END
    FROM pg_proc p JOIN pg_language l ON l.oid = prolang, LATERAL (SELECT proargtypes::regtype[]::text AS arguments) a
    WHERE p.oid < 16384 AND provolatile <> 'v' AND prokind <> 'a' AND arguments !~ 'internal' AND CASE
        WHEN l.lanname <> 'internal' THEN prosqlbody IS NULL
        WHEN provolatile = 's' THEN proname = ANY (regexp_split_to_array($1, '\\W+'))
        WHEN p.oid IN (SELECT typsend FROM pg_type) THEN prosrc !~ 'send$'
        WHEN p.oid IN (SELECT typinput FROM pg_type UNION SELECT typoutput FROM pg_type) THEN true
        ELSE proparallel <> 's' OR proname ~ '^pg_' OR arguments ~ '\\m(oid|reg\\w+|any\\w*|record|cstring)\\M'
    END AND prosrc !~ '^(hash_)?(multi)?range'";

/// To fix a failure, read the new function's source, list it in `src/query/builtins.rs` if it reads
/// or calls anything, and add its symbol to the fixture.
#[test]
fn every_risky_built_in_has_been_reviewed() {
    let review = include_str!("../../../src/query/builtins.rs");
    let groups = review.split("const REVIEWED").nth(1).unwrap();
    let lines = groups.split("];").next().unwrap().lines();
    let names: String = lines.filter(|line| !line.contains("//")).collect();
    let reviewed: Vec<_> = include_str!("../../fixtures/reviewed_built_ins.txt")
        .split_whitespace()
        .collect();
    let (_server, mut s) = start();
    let rows = s.client.query(RISKY, &[&names]).unwrap();
    assert!(rows.len() > 400);
    let risky = rows.iter().map(|row| row.get::<_, &str>(0));
    let new: Vec<_> = risky.filter(|name| !reviewed.contains(name)).collect();
    assert!(new.is_empty(), "not reviewed: {new:?}");
}

#[test]
fn immutable_built_ins_that_read_the_server_bypass() {
    let (_server, mut s) = start();
    let calls = [
        ("pg_walfile_name", "'1/1'"),
        ("pg_indexam_progress_phasename", "403, 2"),
        ("pg_partition_root", "'t'"),
    ];
    each(&calls, |(name, arguments)| {
        s.assert_bypass(&format!("SELECT {name}({arguments})"), name);
    });
}

#[test]
fn a_relabelled_built_in_still_reads_what_it_read() {
    let (_server, mut s) = start();
    s.run(
        "ALTER FUNCTION array_to_string(anyarray, text) IMMUTABLE; ALTER FUNCTION now() IMMUTABLE;
           ALTER FUNCTION random() IMMUTABLE",
    );
    s.assert_bypass(
        "SELECT array_to_string(ARRAY['t'::regclass], '')",
        "regclass",
    );
    s.assert_bypass("SELECT now() > '2000-01-01'", "now");
    s.assert_bypass("SELECT random() < 2", "random");
    s.assert_cached("SELECT array_to_string(ARRAY[v], '') FROM t");
}

#[test]
fn another_name_for_a_built_in_is_treated_as_the_built_in() {
    let (_server, mut s) = start();
    s.run("CREATE ROLE ann;
           CREATE FUNCTION dice() RETURNS float8 IMMUTABLE PARALLEL SAFE LANGUAGE internal AS 'drandom';
           CREATE FUNCTION me() RETURNS name IMMUTABLE PARALLEL SAFE LANGUAGE internal AS 'current_user';
           CREATE FUNCTION plus(int, int) RETURNS int IMMUTABLE STRICT LANGUAGE internal AS 'int4pl'");
    s.assert_bypass("SELECT dice() < 2", "dice");
    s.assert_cached("SELECT plus(id, v) FROM t");
    assert_eq!(s.assert_cached("SELECT me()"), "postgres");
    assert_eq!(s.run("SET ROLE ann").assert_cached("SELECT me()"), "ann");
}

#[test]
fn a_send_function_is_keyed_by_the_clients_encoding() {
    let (server, mut s) = start();
    s.run(r#"CREATE TABLE j AS SELECT '"é"'::jsonb AS b, '"é"'::json AS j, 'é'::tsvector AS v, 'é'::tsquery AS q"#);
    let calls = [
        "jsonb_send(b)",
        "json_send(j)",
        "tsvectorsend(v)",
        "tsquerysend(q)",
    ];
    each(&calls, |call| {
        let sql = format!("SELECT encode({call}, 'hex') FROM j");
        let latin = server
            .session()
            .run("SET client_encoding = latin1")
            .assert_cached(&sql);
        assert_ne!(s.assert_cached(&sql), latin);
    });
}

const CARDS: &str = "CREATE ROLE ann; CREATE TYPE secret AS (v text);
    CREATE TABLE cards AS SELECT ROW(n)::secret AS x FROM unnest(ARRAY['1', '2']) n; GRANT SELECT ON cards, t TO ann;";

#[test]
fn a_users_cast_behind_concatenation_or_quoting_bypasses() {
    let (_server, mut s) = start();
    s.run(CARDS)
        .assert_cached("SELECT 'card: ' || x FROM cards");
    s.run(
        "CREATE FUNCTION show(secret) RETURNS text STABLE RETURN current_user || $1.v;
           CREATE CAST (secret AS text) WITH FUNCTION show(secret)",
    );
    let lists = [
        "'card: ' || x",
        "x || '!'::text",
        "quote_literal(x)",
        "quote_nullable(x)",
    ];
    each(&lists, |list| {
        let sql = format!("SELECT {list} FROM cards");
        s.assert_bypass(&sql, "cast to text of type secret");
    });
    s.assert_cached("TABLE cards");
    s.assert_cached("SELECT concat(x) FROM cards");
}

#[test]
fn a_cast_between_built_in_types_counts_too() {
    let (_server, mut s) = start();
    let sql = "SELECT 'v' || v FROM t WHERE id = 1";
    assert_eq!(s.assert_cached(sql), "v10");
    s.run(
        "CREATE FUNCTION spell(int) RETURNS text STABLE RETURN current_user::text;
           CREATE CAST (int AS text) WITH FUNCTION spell(int)",
    );
    assert_eq!(s.assert_bypass(sql, "cast to text"), "vpostgres");
    assert_eq!(s.run("DROP CAST (int AS text)").assert_cached(sql), "v10");
}

#[test]
fn the_privileges_inside_a_built_in_that_is_written_in_sql_are_checked() {
    let (server, mut s) = start();
    s.run(CARDS);
    let cases = [
        ("text(boolean)", "'big: ' || (v > 10)"),
        ("textcat(text, text)", "'v' || v"),
        ("lpad(text, int, text)", "lpad(v::text, 5)"),
    ];
    each(&cases, |(function, list)| {
        let sql = format!("SELECT {list} FROM t");
        s.assert_cached(&sql);
        s.run(&format!(
            "REVOKE EXECUTE ON FUNCTION {function} FROM PUBLIC"
        ));
        s.run(&sql).run(&sql);
        server
            .session()
            .run("SET ROLE ann")
            .assert_error(&sql, "42501");
        s.run(&format!("GRANT EXECUTE ON FUNCTION {function} TO PUBLIC"));
        s.assert_cached(&sql);
    });
}

/// Gives `name` a default order that is reversed for the role ann, under innocent operators.
fn order_by_role(s: &mut Session, name: &str, key: &str) {
    let (left, right) = (key.replace('$', "$1"), key.replace('$', "$2"));
    for (function, operator) in [("lt", "<"), ("eq", "="), ("gt", ">")] {
        s.run(&format!(
            "CREATE FUNCTION {function}({name}, {name}) RETURNS bool IMMUTABLE RETURN {left} {operator} {right};
             CREATE OPERATOR {operator} (FUNCTION = {function}, LEFTARG = {name}, RIGHTARG = {name})"
        ));
    }
    s.run(&format!(
        "CREATE FUNCTION cmp({name}, {name}) RETURNS int STABLE
             RETURN bttextcmp({left}, {right}) * CASE current_user WHEN 'ann' THEN -1 ELSE 1 END"
    ));
    // A query in between, so that the session has met the type without its operator class.
    s.run(&format!("SELECT NULL::{name}")).run(&format!(
        "CREATE OPERATOR CLASS by_role DEFAULT FOR TYPE {name} USING btree
             AS OPERATOR 1 <, OPERATOR 3 =, OPERATOR 5 >, FUNCTION 1 cmp({name}, {name})"
    ));
}

#[test]
fn a_comparison_function_that_the_query_does_not_name_counts() {
    let types = [("secret", "($).v"), ("json", "$::text")];
    each(&types, |(name, key)| {
        let (_server, mut s) = start();
        s.run(CARDS);
        if *name == "json" {
            s.run("ALTER TABLE cards ALTER x TYPE json USING to_json(x)");
        }
        order_by_role(&mut s, name, key);
        let queries = [
            "SELECT x FROM cards ORDER BY x",
            "SELECT DISTINCT x FROM cards",
            "SELECT ARRAY[x] FROM cards ORDER BY 1",
            "SELECT greatest(a.x, b.x) FROM cards a, cards b",
            "SELECT ARRAY[a.x] < ARRAY[b.x] FROM cards a, cards b",
            "SELECT max(ARRAY[x]) FROM cards",
        ];
        each(&queries, |sql| {
            let own = s.run("RESET ROLE").assert_bypass(sql, "");
            assert_ne!(s.run("SET ROLE ann").assert_bypass(sql, ""), own);
        });
        s.assert_cached("TABLE cards");
    });
}

#[test]
fn the_family_of_an_operator_that_a_query_sorts_by_counts() {
    let (_server, mut s) = start();
    s.run("CREATE FUNCTION before(int, int) RETURNS bool IMMUTABLE RETURN $1 < $2;
           CREATE OPERATOR <<< (FUNCTION = before, LEFTARG = int, RIGHTARG = int);
           CREATE FUNCTION cmp(int, int) RETURNS int IMMUTABLE RETURN btint4cmp($1, $2);
           CREATE OPERATOR CLASS other FOR TYPE int USING btree AS OPERATOR 1 <<<, OPERATOR 3 =, FUNCTION 1 cmp(int, int)");
    let sql = "SELECT v FROM t ORDER BY v USING <<<";
    s.assert_cached(sql);
    s.run("CREATE OR REPLACE FUNCTION cmp(int, int) RETURNS int STABLE RETURN btint4cmp($2, $1)");
    assert_eq!(s.assert_bypass(sql, "cmp"), "30\n20\n10");
    s.assert_cached("SELECT v FROM t ORDER BY v");
}

#[test]
fn a_range_compares_its_bounds_by_its_own_operator_class() {
    let (_server, mut s) = start();
    s.run("CREATE FUNCTION cmp(int, int) RETURNS int STABLE RETURN btint4cmp($1, $2);
           CREATE OPERATOR CLASS other FOR TYPE int USING btree AS OPERATOR 1 <, OPERATOR 3 =, FUNCTION 1 cmp(int, int);
           CREATE TYPE span AS RANGE (SUBTYPE = int, SUBTYPE_OPCLASS = other);
           CREATE TYPE plain AS RANGE (SUBTYPE = int);
           CREATE TABLE spans AS SELECT span(1, 5) AS s");
    s.assert_bypass(
        "SELECT span(id, v) FROM t",
        "comparison function of type span",
    );
    s.assert_bypass(
        "SELECT s @> 3 FROM spans",
        "comparison function of type span",
    );
    s.run("CREATE FUNCTION ge(int, int) RETURNS bool STABLE RETURN $1 >= $2 AND current_user = 'ann';
           CREATE OPERATOR >=# (FUNCTION = ge, LEFTARG = int, RIGHTARG = int);
           CREATE OPERATOR CLASS odd FOR TYPE int USING btree AS OPERATOR 3 =, OPERATOR 4 >=#, FUNCTION 1 btint4cmp(int, int);
           CREATE TYPE odd AS RANGE (SUBTYPE = int, SUBTYPE_OPCLASS = odd)");
    s.assert_bypass("SELECT v <@ '[15,)'::odd FROM t", "type odd");
    s.assert_cached("TABLE spans");
    s.assert_cached("SELECT plain(id, v) @> 3 FROM t");
}

#[test]
fn an_aggregate_that_starts_from_the_clock_bypasses() {
    let (_server, mut s) = start();
    s.run("CREATE AGGREGATE since(timestamptz) (SFUNC = timestamptz_larger, STYPE = timestamptz, INITCOND = 'now');
           CREATE AGGREGATE latest(timestamptz) (SFUNC = timestamptz_larger, STYPE = timestamptz, INITCOND = '-infinity')");
    s.assert_bypass("SELECT since('2000-01-01') > '2001-01-01'", "timestamptz");
    s.assert_cached("SELECT latest('2000-01-01')");
}
