//! `set_function_policy()`.

use pg_test::{Replicated, Server, Session, has_extension, output, tool};

use crate::extensions::compile;
use crate::support::{SUM, TABLES, each, start};

fn set(function: &str, policy: &str) -> String {
    format!("SELECT query_cache.set_function_policy('{function}', '{policy}')")
}

const TWICE: &str = "CREATE FUNCTION twice(int) RETURNS int IMMUTABLE RETURN $1 * 2";
const DOUBLED: &str = "SELECT sum(twice(v)) FROM t";
const SCALED: &str = "SELECT sum(scaled(v)) FROM t";

/// Makes `scaled(int)`, a compiled function that is left VOLATILE.
fn create_scaled(server: &Server, s: &mut Session) {
    let library = compile(server, "gadgets");
    s.run(&format!(
        "CREATE FUNCTION scaled(int) RETURNS int STRICT LANGUAGE c AS '{library}'"
    ));
}

#[test]
fn never_bypasses_every_way_to_reach_a_function() {
    let (server, mut s) = start();
    s.run("CREATE FUNCTION add(int, int) RETURNS int IMMUTABLE STRICT RETURN $1 + $2;
           CREATE OPERATOR ### (FUNCTION = add, LEFTARG = int, RIGHTARG = int);
           CREATE AGGREGATE total(int) (SFUNC = add, STYPE = int);
           CREATE VIEW added AS SELECT add(id, v) FROM t;
           CREATE FUNCTION in_sql(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT add($1, 1)';
           CREATE FUNCTION in_pl(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN add($1, 1); END';
           CREATE FUNCTION to_int(t) RETURNS int IMMUTABLE RETURN $1.v;
           CREATE CAST (t AS int) WITH FUNCTION to_int(t);
           CREATE DOMAIN checked AS int CHECK (add(VALUE, 1) > 0)");
    let cases = [
        ("add(int, int)", "SELECT add(id, v) FROM t"),
        ("add(int, int)", "SELECT id ### v FROM t"),
        ("add(int, int)", "SELECT total(v) FROM t"),
        ("add(int, int)", "TABLE added"),
        ("add(int, int)", "SELECT in_sql(v) FROM t"),
        ("add(int, int)", "SELECT in_pl(v) FROM t"),
        ("add(int, int)", "SELECT v::checked FROM t"),
        ("total(int)", "SELECT total(id) FROM t"),
        ("in_pl(int)", "SELECT in_pl(1)"),
        ("to_int(t)", "SELECT t::int FROM t"),
        ("md5(text)", "SELECT md5(v::text) FROM t"),
        ("lpad(text, int, text)", "SELECT lpad(v::text, 5) FROM t"),
    ];
    let mut other = server.session();
    each(&cases, |(function, sql)| {
        other.assert_cached(sql);
        s.run(&set(function, "never"));
        other.assert_bypass(sql, "");
        s.run(&set(function, "auto"));
        other.warm(sql);
    });
    s.run(&set("add(int, int)", "never"));
    other.assert_bypass("TABLE added", "function policy of add() is never");
    other.assert_cached(SUM);
}

#[test]
fn a_policy_reaches_saved_plans_when_it_commits() {
    let (server, mut s) = start();
    s.run(TWICE);
    let cases = [
        ("twice(int)", DOUBLED),
        ("abs(int)", "SELECT sum(abs(v)) FROM t"),
    ];
    each(&cases, |(function, sql)| {
        let mut other = server.session();
        other
            .run(&format!("PREPARE p AS {sql}"))
            .assert_cached("EXECUTE p");
        s.run("BEGIN")
            .run(&set(function, "never"))
            .assert_bypass(sql, "never");
        other.assert_hit("EXECUTE p");
        s.run("ROLLBACK").assert_hit(sql);
        s.run(&set(function, "never"));
        other.assert_bypass("EXECUTE p", "never");
        s.run(&set(function, "auto"));
        other.warm("EXECUTE p");
    });
}

#[test]
fn a_policy_reaches_a_standby() {
    let pair = Replicated::start(Server::builder());
    let (mut writer, mut reader) = (pair.primary.session(), pair.standby.session());
    writer.run(TABLES).run(TWICE);
    pair.primary.wait_for_replay(&pair.standby);
    reader.assert_cached(DOUBLED);
    writer.run(&set("twice(int)", "never"));
    pair.primary.wait_for_replay(&pair.standby);
    reader.assert_bypass(DOUBLED, "never");
    reader.assert_error(&set("twice(int)", "auto"), "25006");
}

#[test]
fn trusted_caches_a_function_only_while_it_is_compiled() {
    let (server, mut s) = start();
    create_scaled(&server, &mut s);
    s.assert_bypass(SCALED, "scaled");
    assert_eq!(
        s.run(&set("scaled(int)", "trusted")).assert_cached(SCALED),
        "60"
    );
    assert!(s.notices().is_empty());
    assert_eq!(s.run("SET tuning.factor = 2").assert_cached(SCALED), "120");

    s.run("CREATE OR REPLACE FUNCTION scaled(int) RETURNS int STABLE RETURN $1");
    s.assert_bypass(SCALED, "scaled");
    s.run(&set("scaled(int)", "trusted"));
    assert!(s.notices()[0].message().contains("no effect"));
    s.assert_bypass(SCALED, "scaled");
}

#[test]
fn an_owner_may_set_never_and_only_a_superuser_trusted() {
    let (server, mut s) = start();
    create_scaled(&server, &mut s);
    s.run("CREATE ROLE ann; GRANT SELECT ON t TO ann; SET ROLE ann");
    s.assert_error(&set("scaled(int)", "never"), "42501");
    s.run("RESET ROLE; ALTER FUNCTION scaled OWNER TO ann; SET ROLE ann");
    s.run(&set("scaled(int)", "never"))
        .assert_bypass(SCALED, "never");
    for attempt in [
        &set("scaled(int)", "trusted")[..],
        "SECURITY LABEL FOR query_cache ON FUNCTION scaled(int) IS 'trusted'",
        "INSERT INTO query_cache.dumped_function_policies VALUES ('scaled(int)', 'trusted')",
    ] {
        s.assert_error(attempt, "42501");
    }
    s.run("RESET ROLE; SECURITY LABEL FOR query_cache ON FUNCTION scaled(int) IS 'trusted'");
    s.assert_cached(SCALED);
}

#[test]
fn a_mistake_is_answered_with_a_hint() {
    let (_server, mut s) = start();
    s.run(TWICE);
    let mistakes = [
        (
            "SELECT query_cache.set_function_policy('twice(int)', 'always')",
            "22023",
        ),
        (
            "SECURITY LABEL FOR query_cache ON FUNCTION twice(int) IS 'always'",
            "22023",
        ),
        (
            "SELECT query_cache.set_table_policy('t', 'trusted')",
            "22023",
        ),
        (
            "SELECT query_cache.set_function_policy(NULL, 'never')",
            "22004",
        ),
        (
            "SELECT query_cache.set_function_policy('twice(int)', NULL)",
            "22004",
        ),
        (
            "SELECT query_cache.set_function_policy(999999, 'never')",
            "42883",
        ),
        (
            "INSERT INTO query_cache.dumped_function_policies VALUES (NULL, 'never')",
            "39P01",
        ),
    ];
    each(&mistakes, |(sql, code)| {
        assert!(s.assert_error(sql, code).hint().is_some())
    });
    s.run("BEGIN READ ONLY")
        .assert_error(&set("twice(int)", "never"), "25006");
}

#[test]
fn a_dump_keeps_the_policies_of_own_built_in_and_extension_functions() {
    if !has_extension("pgcrypto") {
        return;
    }
    let (server, mut s) = start();
    s.run(TWICE)
        .run("CREATE EXTENSION pgcrypto; CREATE SCHEMA \"odd name\"");
    for (function, policy) in [
        ("twice(int)", "never"),
        ("md5(text)", "never"),
        ("gen_salt(text)", "trusted"),
    ] {
        s.run(&set(function, policy));
    }
    s.run("ALTER EXTENSION pgcrypto SET SCHEMA \"odd name\"");
    let labels = "SELECT objoid::regprocedure::text, label FROM pg_seclabel ORDER BY 1";
    let expected = s.rows(labels);
    assert_eq!(expected.rows.len(), 3);
    each(
        &[("copied", "--no-owner"), ("inserted", "--inserts")],
        |(database, option)| {
            let dump = server.dir().join(database);
            output(
                server
                    .client(tool("pg_dump"))
                    .args([option, "--format=custom", "--file"])
                    .arg(&dump),
            );
            s.run(&format!("CREATE DATABASE {database}"));
            output(
                server
                    .client(tool("pg_restore"))
                    .args(["--exit-on-error", "--dbname", database])
                    .arg(&dump),
            );
            let mut restored = server.connect(database, "postgres");
            assert_eq!(restored.rows(labels), expected);
            restored.assert_bypass(DOUBLED, "never");
            restored.assert_bypass("SELECT md5('')", "never");
        },
    );
    s.run("INSERT INTO query_cache.dumped_function_policies VALUES ('gone(int)', 'never')");
    assert!(
        s.notices()[0]
            .message()
            .contains("gone(int) does not exist")
    );
    assert_eq!(
        s.rows("SELECT count(*) FROM query_cache.dumped_function_policies"),
        "0"
    );
}

#[test]
fn a_policy_goes_with_its_function_and_with_the_extension() {
    let (_server, mut s) = start();
    let labels = "SELECT count(*) FROM pg_seclabel";
    s.run(TWICE)
        .run(&set("twice(int)", "never"))
        .run(&set("md5(text)", "never"));
    assert_eq!(
        s.rows("SELECT count(*) FROM query_cache.tables() WHERE policy <> 'auto'"),
        "0"
    );
    assert_eq!(s.run("DROP FUNCTION twice").rows(labels), "1");
    assert_eq!(s.run("DROP EXTENSION pg_query_cache").rows(labels), "0");
    s.run("CREATE EXTENSION pg_query_cache")
        .assert_cached("SELECT md5('')");
}

#[test]
fn never_reaches_the_functions_that_are_plugged_into_postgresql() {
    let (_server, mut s) = start();
    s.run(
        "CREATE FUNCTION lex(internal, internal, internal, internal) RETURNS internal LANGUAGE internal AS 'dsimple_lexize';
         CREATE FUNCTION init(internal) RETURNS internal LANGUAGE internal AS 'dsimple_init';
         CREATE TEXT SEARCH TEMPLATE own (INIT = init, LEXIZE = lex); CREATE TEXT SEARCH DICTIONARY own (TEMPLATE = own);
         CREATE FUNCTION cmp(int, int) RETURNS int LANGUAGE internal AS 'btint4cmp';
         CREATE OPERATOR CLASS own FOR TYPE int USING btree AS OPERATOR 3 =, FUNCTION 1 cmp(int, int);
         CREATE TABLE indexed AS TABLE t; CREATE INDEX ON indexed (v own);
         CREATE FUNCTION conv(int, int, cstring, internal, int, bool) RETURNS int STRICT
             LANGUAGE c AS 'utf8_and_iso8859_1', 'utf8_to_iso8859_1';
         CREATE DEFAULT CONVERSION own FOR 'UTF8' TO 'LATIN1' FROM conv",
    );
    let cases = [
        ("init", "SELECT ts_lexize('own', v::text) FROM t"),
        ("lex", "SELECT ts_lexize('own', id::text) FROM t"),
        ("cmp", "SELECT id FROM indexed WHERE v = 10"),
        ("conv", "SELECT convert('a', 'UTF8', 'LATIN1') FROM t"),
    ];
    each(&cases, |(function, sql)| {
        let set = |policy| {
            format!("SELECT query_cache.set_function_policy('{function}'::regproc, '{policy}')")
        };
        s.assert_cached(sql);
        s.run(&set("never")).assert_bypass(sql, "");
        s.run(&set("auto")).warm(sql);
    });
}
