//! The functions in the hands of an ordinary role, under a hostile search path, and with bad arguments.

use pg_test::{Server, Session};

use crate::support::{BUMP, SUM, each, start};

const LOOKS: [&str; 9] = [
    "last_query()",
    "stats()",
    "stats_json()",
    "database_counts()",
    "bypass_counts()",
    "entries()",
    "tables()",
    "advice()",
    "explain('SELECT 1')",
];
const GRANTABLE: [(&str, &str); 5] = [
    ("invalidate()", "invalidate()"),
    ("invalidate_all()", "invalidate_all()"),
    ("invalidate_entry(bigint)", "invalidate_entry(99999)"),
    ("invalidate_tag(text)", "invalidate_tag('x')"),
    ("reset_stats()", "reset_stats()"),
];
const OWNERS: [&str; 2] = [
    "invalidate('public.t')",
    "set_table_policy('public.t', 'always')",
];

fn alice(server: &Server) -> Session {
    server
        .session()
        .run("CREATE ROLE alice LOGIN; GRANT CREATE ON DATABASE postgres TO alice");
    server.connect("postgres", "alice")
}

fn select(call: &str) -> String {
    format!("SELECT * FROM query_cache.{call}")
}

/// Gives each function something to report that holds the word `secret`.
fn work_in_secret(s: &mut Session) {
    for _ in 0..12 {
        s.run(BUMP)
            .run("SELECT 'secret', v FROM t /* query_cache: tag=secret */");
        s.run("SELECT 'secret', now(), count(md5(g::text)) FROM generate_series(1, 20000) g");
    }
}

#[test]
fn no_function_shows_what_another_role_ran() {
    let (server, mut s) = start();
    let mut alice = alice(&server);
    work_in_secret(&mut s);
    let all = |s: &mut Session| LOOKS.map(|call| s.value(&select(call))).join("\n");
    assert!(!all(&mut alice).contains("secret"));
    assert_eq!(alice.rows(&select("tables()")), "");
    assert_eq!(alice.rows(&select("advice()")), "");
    alice.assert_error(&select(&format!("explain('{SUM}')")), "42501");

    s.run("GRANT SELECT (id) ON t TO alice");
    assert_eq!(alice.rows("SELECT relation FROM query_cache.tables()"), "t");
    assert_eq!(
        alice.rows("SELECT kind FROM query_cache.advice()"),
        "stop_caching"
    );
    alice.assert_error(&select(&format!("explain('{SUM}')")), "42501");
    assert!(!all(&mut alice).contains("secret"));

    s.run("GRANT pg_monitor TO alice");
    for call in ["entries()", "advice()"] {
        assert!(alice.value(&select(call)).contains("secret"), "{call}");
    }
}

#[test]
fn an_ordinary_role_invalidates_only_what_it_owns_or_was_granted() {
    let (server, mut s) = start();
    let mut alice = alice(&server);
    s.run("GRANT ALL ON t TO alice").assert_cached(SUM);
    alice.run("CREATE SCHEMA own; CREATE VIEW own.v AS TABLE t");
    for call in GRANTABLE.map(|(_, call)| call).iter().chain(&OWNERS) {
        alice.assert_error(&select(call), "42501");
    }
    alice.assert_error(
        "SECURITY LABEL FOR query_cache ON TABLE t IS 'never'",
        "42501",
    );
    alice
        .run(&select("invalidate('own.v')"))
        .run(&select("set_table_policy('own.v', 'never')"));
    s.assert_hit(SUM);
    for (function, call) in GRANTABLE {
        s.run(&format!(
            "GRANT EXECUTE ON FUNCTION query_cache.{function} TO alice"
        ));
        alice.run(&select(call));
    }
    s.run("ALTER TABLE t OWNER TO alice");
    OWNERS.iter().for_each(|call| _ = alice.run(&select(call)));
}

#[test]
fn nothing_that_a_role_plants_in_the_search_path_or_the_schema_is_used() {
    let (server, mut s) = start();
    let mut alice = alice(&server);
    s.run("DROP EXTENSION pg_query_cache; DROP SCHEMA query_cache");
    for schema in ["trap", "query_cache"] {
        alice.run(&format!(
            "CREATE SCHEMA {schema}; SET search_path = {schema}"
        ));
        let signatures = [
            "to_jsonb(record)",
            "to_jsonb(anyelement)",
            "sum(bigint)",
            "jsonb_object_agg(text, numeric)",
            "jsonb_build_object(text, jsonb)",
            "equal(oid, oid)",
            "joined(jsonb, jsonb)",
            "quote_literal(text)",
        ];
        for signature in signatures {
            alice.run(&format!("CREATE FUNCTION {signature} RETURNS bool LANGUAGE plpgsql AS 'BEGIN RAISE ''sprung''; END'"));
        }
        alice.run("CREATE OPERATOR = (FUNCTION = equal, LEFTARG = oid, RIGHTARG = oid);
                   CREATE OPERATOR || (FUNCTION = joined, LEFTARG = jsonb, RIGHTARG = jsonb);
                   CREATE VIEW pg_database AS SELECT 1 / 0; CREATE VIEW pg_seclabel AS SELECT 1 / 0;
                   CREATE DOMAIN text AS int; CREATE DOMAIN regclass AS int; CREATE DOMAIN jsonb AS int");
    }
    work_in_secret(s.run("CREATE EXTENSION pg_query_cache"));
    s.run("SET search_path = trap, query_cache, pg_catalog");
    for call in LOOKS.iter().chain(&OWNERS) {
        assert_ne!(s.rows(&select(call)).rows.len(), 0, "{call}");
    }
    GRANTABLE
        .iter()
        .for_each(|(_, call)| _ = s.run(&select(call)));
}

#[test]
fn a_bad_argument_gets_a_code_and_a_hint() {
    let (_server, mut s) = start();
    let cases = [
        ("invalidate(to_regclass('missing'))", "22004"),
        ("invalidate(0::regclass)", "42P01"),
        ("invalidate_entry(NULL)", "22004"),
        ("invalidate_entry(-1)", "22023"),
        ("invalidate_tag(NULL)", "22004"),
        ("invalidate_tag('')", "22023"),
        ("invalidate_tag(repeat('x', 64))", "22023"),
        ("set_table_policy(NULL, 'never')", "22004"),
        ("set_table_policy('t', NULL)", "22004"),
        ("set_table_policy('t', '100% %s')", "22023"),
        ("set_table_policy(4000000000::regclass, 'never')", "42P01"),
        ("explain(NULL)", "22004"),
        ("explain(' -- nothing')", "22023"),
        ("explain('SELECT 1; SELECT 2')", "22023"),
        ("explain('EXECUTE q')", "0A000"),
    ];
    each(&cases, |(call, code)| {
        assert!(s.assert_error(&select(call), code).hint().is_some())
    });
}

#[test]
fn without_the_preload_each_function_gives_the_line_to_add() {
    let (mut server, _) = start();
    server.configure("shared_preload_libraries", "");
    server.restart();
    let mut s = server.session();
    for call in GRANTABLE
        .map(|(_, call)| call)
        .iter()
        .chain(&OWNERS)
        .chain(&LOOKS)
    {
        let error = s.assert_error(&select(call), "55000");
        assert!(
            error.hint().unwrap().contains("shared_preload_libraries"),
            "{call}"
        );
    }
}
