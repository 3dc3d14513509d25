//! Compiled functions of extensions, and the settings of their libraries and of PL/pgSQL.

use std::process::Command;

use pg_test::{Server, Session, has_extension, output, tool};

use crate::support::{each, start};

/// Compiles a C file of `fixtures/`, and returns the library's path.
pub fn compile(server: &Server, name: &str) -> String {
    let headers = output(Command::new(tool("pg_config")).arg("--includedir-server"));
    let library = server.dir().join(format!("{name}.so"));
    output(
        Command::new("cc")
            .args(["-shared", "-fPIC", "-I", headers.trim(), "-o"])
            .arg(&library)
            .arg(format!("{}/fixtures/{name}.c", env!("CARGO_MANIFEST_DIR"))),
    );
    library.display().to_string()
}

pub fn with(extension: &str, check: impl FnOnce(&Server, &mut Session)) {
    if has_extension(extension) {
        let (server, mut s) = start();
        s.run(&format!("CREATE EXTENSION \"{extension}\" CASCADE"));
        check(&server, &mut s);
    }
}

#[test]
fn reviewed_functions_of_contrib_hit() {
    let (_server, mut s) = start();
    let cases = [
        ("citext", "v::text::citext = 'A', v::text::citext || 1"),
        (
            "hstore",
            "(hstore(t))['v'], hstore('k', v::text) -> 'k', to_json(hstore(t))",
        ),
        ("ltree", "nlevel(text2ltree('a.' || v))"),
        ("cube", "cube(v) <-> cube(1), cube(v)"),
        ("pg_trgm", "similarity(v::text, '10'), v::text % '10'"),
        (
            "pgcrypto",
            "digest(v::text, 'sha256'), hmac(v::text, 'k', 'sha1')",
        ),
        ("fuzzystrmatch", "levenshtein(v::text, '11')"),
        ("intarray", "sort(ARRAY[v, id])"),
        ("unaccent", "unaccent('é' || v)"),
        (
            "isn",
            "is_valid('978-0-393-04002-9'::isbn13), '978-0-393-04002-9'::isbn13",
        ),
    ];
    each(&cases, |(extension, list)| {
        if has_extension(extension) {
            s.run(&format!("CREATE EXTENSION {extension}"));
            s.assert_cached(&format!("SELECT {list} FROM t ORDER BY 1"));
        }
    });
}

#[test]
fn isn_sets_and_reads_its_switch_every_time() {
    with("isn", |server, s| {
        s.run("CREATE TABLE codes AS SELECT '978-0-11-000533-4' AS code");
        let parsed = "SELECT code::isbn13 FROM codes";
        for _ in 0..3 {
            let mut weak = server.session();
            assert_eq!(weak.assert_bypass("SELECT isn_weak(true)", "isn_weak"), "t");
            weak.assert_bypass(parsed, "isbn13");
        }
        s.assert_error(parsed, "22P02");
    });
}

#[test]
fn a_function_is_known_by_its_library_and_symbol() {
    with("pgcrypto", |_, s| {
        s.run("CREATE FUNCTION digest(int) RETURNS bytea IMMUTABLE PARALLEL SAFE STRICT LANGUAGE c AS 'pgcrypto', 'pg_random_bytes';
               CREATE FUNCTION hashed(text, text) RETURNS bytea STRICT LANGUAGE c AS '$libdir/pgcrypto.so', 'pg_digest'");
        s.assert_bypass("SELECT length(digest(8))", "digest");
        s.assert_cached("SELECT hashed(v::text, 'md5') FROM t");
    });
}

#[test]
fn hstore_prints_the_fields_of_a_row() {
    with("hstore", |_, s| {
        s.run("CREATE TABLE names AS SELECT 'other'::regclass AS name");
        s.assert_bypass("SELECT hstore(names) FROM names", "conversion");
    });
}

#[test]
fn orafce_draws_a_new_random_string_however_it_is_declared() {
    with("orafce", |_, s| {
        let sql = "SELECT dbms_random.string('x', 24)";
        assert_ne!(s.rows(sql), s.rows(sql));
        s.run("ALTER FUNCTION dbms_random.string PARALLEL SAFE");
        assert_ne!(s.rows(sql), s.rows(sql));
        assert!(s.last().reason.contains("set_function_policy"));
    });
}

#[test]
fn pg_similarity_follows_its_settings() {
    with("pg_similarity", |_, s| {
        let sql = "SELECT lev('kitten', 'sitting')";
        let normalized = s.run(sql).assert_bypass(sql, "lev");
        s.run("SET pg_similarity.levenshtein_is_normalized = off");
        assert_ne!(s.assert_bypass(sql, "lev"), normalized);
    });
}

#[test]
fn a_unit_is_printed_anew_at_every_hit() {
    with("unit", |server, s| {
        s.run("CREATE TABLE file AS SELECT '2048 B'::unit AS size");
        for _ in 0..5 {
            s.run("TABLE file");
        }
        let mut other = server.session();
        other.run("SET unit.byte_output_iec = on");
        assert_eq!(other.assert_hit("TABLE file"), "2 KiB");
        other.assert_bypass("SELECT size::text FROM file", "unit");
    });
}

#[test]
fn a_trigram_threshold_is_in_the_key_before_and_after_the_library_is_loaded() {
    with("pg_trgm", |server, s| {
        let sql = "SELECT count(*) FROM t WHERE ('word' || v) % 'word10'";
        let high = "SET pg_trgm.similarity_threshold = 0.9";
        assert_eq!(s.assert_cached(sql), "3");
        assert_eq!(server.session().assert_hit(sql), "3");
        assert_eq!(server.session().run(high).assert_miss(sql), "1");
        assert_eq!(s.run(high).assert_hit(sql), "1");
        assert_eq!(s.run("SELECT set_limit(0.1)").assert_miss(sql), "3");
    });
}

#[test]
fn the_settings_of_plpgsql_are_in_the_key() {
    let (server, mut s) = start();
    s.run("CREATE FUNCTION small(x int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN ASSERT x < 20; RETURN x; END';
           CREATE FUNCTION one(x int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS
               'BEGIN SELECT g INTO x FROM generate_series(1, x) g; RETURN x; END'");
    let sql = "SELECT small(v) FROM t";
    s.run("SET plpgsql.check_asserts = off").assert_cached(sql);
    server.session().assert_error(sql, "P0004");
    server
        .session()
        .run("SET plpgsql.check_asserts = false")
        .assert_hit(sql);

    let sql = "SELECT one(v) FROM t";
    server.session().assert_cached(sql);
    server
        .session()
        .run("SET plpgsql.check_asserts = yes")
        .assert_hit(sql);
    let mut strict = server.session();
    strict
        .run("SET plpgsql.extra_errors = too_many_rows")
        .assert_error(sql, "P0003");
    // A query without a body does not read them.
    s.assert_cached("TABLE t");
    strict.assert_hit("TABLE t");
}

#[test]
fn a_setting_that_a_role_was_not_allowed_to_make_gets_it_no_hit() {
    let (server, mut s) = start();
    s.run(
        "CREATE ROLE ann LOGIN; GRANT SELECT ON t TO ann;
           CREATE FUNCTION pick(x int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS
               'BEGIN RETURN (SELECT x FROM generate_series(7, 7) x); END'",
    );
    let (choose, sql) = (
        "SET plpgsql.variable_conflict = use_column",
        "SELECT sum(pick(v)) FROM t",
    );
    let allowed = || {
        let mut session = server.session();
        session.run(choose).run("SET ROLE ann");
        session
    };
    assert_eq!(allowed().assert_cached(sql), "21");
    assert_eq!(allowed().assert_hit(sql), "21");
    // PL/pgSQL is not loaded yet, so nothing refuses the setting until the query runs.
    server
        .connect("postgres", "ann")
        .run(choose)
        .assert_error(sql, "42702");
}

#[test]
fn an_unreviewed_function_must_be_immutable_and_parallel_safe() {
    let (server, mut s) = start();
    let library = compile(&server, "gadgets");
    s.run(&format!("CREATE FUNCTION scaled(int) RETURNS int STRICT LANGUAGE c AS '{library}';
                    CREATE FUNCTION larger(int, int) RETURNS int STRICT LANGUAGE c AS '{library}', 'scaled';
                    CREATE AGGREGATE first(int) (SFUNC = larger, STYPE = int)"));
    let queries = [
        ("scaled", "SELECT scaled(v) FROM t"),
        ("larger", "SELECT first(v) FROM t"),
    ];
    each(&queries, |(name, sql)| {
        for declaration in ["PARALLEL SAFE", "STABLE", "IMMUTABLE PARALLEL RESTRICTED"] {
            s.run(&format!("ALTER FUNCTION {name} {declaration}"))
                .assert_bypass(sql, name);
        }
        s.run(&format!("ALTER FUNCTION {name} PARALLEL SAFE"))
            .assert_cached(sql);
    });
}

#[test]
fn the_settings_of_an_unreviewed_library_are_in_the_key() {
    let (server, mut s) = start();
    let library = compile(&server, "gadgets");
    s.run(&format!("CREATE FUNCTION scaled(int) RETURNS int IMMUTABLE PARALLEL SAFE STRICT LANGUAGE c AS '{library}'"));
    let sql = "SELECT sum(scaled(v)) FROM t";
    assert_eq!(s.assert_cached(sql), "60");
    assert_eq!(s.run("SET tuning.factor = 2").assert_cached(sql), "120");
    // These sessions have not loaded the library.
    assert_eq!(
        server
            .session()
            .run("SET tuning.factor = 3")
            .assert_miss(sql),
        "180"
    );
    assert_eq!(s.run("RESET tuning.factor").assert_hit(sql), "60");
}

#[test]
fn a_setting_that_is_empty_or_has_no_dot_is_in_the_key() {
    let (server, mut s) = start();
    let library = compile(&server, "gadgets");
    s.run(&format!("CREATE FUNCTION labelled(int) RETURNS text IMMUTABLE PARALLEL SAFE STRICT LANGUAGE c AS '{library}'"));
    let sql = "SELECT labelled(v) FROM t WHERE id = 1";
    assert_eq!(s.assert_cached(sql), "#10");
    // These sessions have not loaded the library.
    assert_eq!(server.session().assert_miss(sql), "#10");
    assert_eq!(server.session().assert_hit(sql), "#10");
    let mut new = server.session();
    assert_eq!(new.run("SET tuning.prefix = ''").assert_miss(sql), "10");
    let mut new = server.session();
    new.run("BEGIN; SET LOCAL tuning.prefix = 'x'; COMMIT");
    assert_eq!(new.assert_hit(sql), "#10");
    assert_eq!(s.run("SET tuning_suffix = 'x'").assert_cached(sql), "#10x");
    assert_eq!(s.run("SET cache_mode = on").assert_hit(sql), "#10x");
}

#[test]
fn a_value_that_its_library_will_refuse_does_not_count_as_the_default() {
    let (server, mut s) = start();
    s.run(
        "CREATE ROLE ann LOGIN; GRANT SELECT ON t TO ann;
         CREATE FUNCTION small(x int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS
             'BEGIN ASSERT x < 5; RETURN 1; EXCEPTION WHEN assert_failure THEN RETURN 0; END';
         CREATE FUNCTION same(x int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN x; END'",
    );
    let (small, same) = ("SELECT sum(small(v)) FROM t", "SELECT sum(same(v)) FROM t");
    let mut ann = server.connect("postgres", "ann");
    assert_eq!(ann.assert_cached(small), "0");
    ann.assert_cached(same);
    s.run("ALTER ROLE ann SET plpgsql.check_asserts = off");
    let mut ann = server.connect("postgres", "ann");
    assert_eq!(ann.run("SET plpgsql.check_asserts = ''").value(small), "3");

    s.run("ALTER ROLE ann RESET ALL; ALTER ROLE ann SET plpgsql.variable_conflict = use_column");
    for name in ["plpgsql.variable_conflict", "\"PLPGSQL.Variable_Conflict\""] {
        let mut ann = server.connect("postgres", "ann");
        ann.run(&format!("SET {name} = error")).run(same);
        assert_ne!(ann.last().status, "hit");
    }
}

#[test]
fn the_settings_of_an_unreviewed_dictionary_are_in_the_key() {
    let (server, mut s) = start();
    let library = compile(&server, "gadgets");
    s.run(&format!(
        "CREATE FUNCTION scaled_lexize(internal, internal, internal, internal) RETURNS internal LANGUAGE c AS '{library}';
         CREATE TEXT SEARCH TEMPLATE scaled (LEXIZE = scaled_lexize);
         CREATE TEXT SEARCH DICTIONARY scaled (TEMPLATE = scaled);
         CREATE TEXT SEARCH CONFIGURATION scaled (PARSER = default);
         ALTER TEXT SEARCH CONFIGURATION scaled ADD MAPPING FOR uint WITH scaled"
    ));
    let sql = "SELECT to_tsvector('scaled', v::text) FROM t WHERE id = 1";
    assert_eq!(s.assert_cached(sql), "'2':1");
    assert_eq!(s.run("SET tuning.factor = 2").assert_cached(sql), "'4':1");
}

#[test]
fn encoded_rows_are_reused_only_if_the_output_is_known() {
    let (server, mut s) = start();
    let library = compile(&server, "gadgets");
    for (name, declaration) in [("scaled", "PARALLEL SAFE"), ("counted", "")] {
        s.run(&format!(
            "CREATE TYPE {name};
             CREATE FUNCTION {name}_in(cstring) RETURNS {name} IMMUTABLE STRICT LANGUAGE internal AS 'int4in';
             CREATE FUNCTION {name}_out({name}) RETURNS cstring IMMUTABLE {declaration} STRICT LANGUAGE c AS '{library}';
             CREATE TYPE {name} (INPUT = {name}_in, OUTPUT = {name}_out, LIKE = int);
             CREATE TABLE of_{name} AS SELECT '7'::{name}"
        ));
    }
    for call in 1..=6 {
        assert_eq!(s.value("TABLE of_counted"), format!("7 #{call}"));
        assert_eq!(s.last().status == "hit", call > 1);
        assert_eq!(s.rows("TABLE of_scaled"), "7");
    }
    assert_eq!(s.run("SET tuning.factor = 2").rows("TABLE of_scaled"), "14");
}

/// A table whose first row depends on whether its index is used.
const UNSORTED: &str =
    "CREATE TABLE u (id int PRIMARY KEY); INSERT INTO u VALUES (2), (1); ANALYZE u;
    ALTER DATABASE postgres SET enable_bitmapscan = off; SET enable_bitmapscan = off";
const FIRST: &str = "SELECT id FROM u WHERE id > 0 LIMIT 1";

#[test]
fn the_planner_settings_of_a_library_that_is_loaded_later_are_in_the_key() {
    let (server, mut s) = start();
    s.run(UNSORTED)
        .run(&format!("LOAD '{}'", compile(&server, "gadgets")));
    assert_eq!(s.assert_cached(FIRST), "2");
    assert_eq!(
        s.run("SET tuning.shun_heaps = on").assert_cached(FIRST),
        "1"
    );
    assert_eq!(s.run("RESET tuning.shun_heaps").assert_hit(FIRST), "2");
}

#[test]
fn a_hinted_query_hits_only_under_the_plan_that_its_hints_give() {
    let mut server = Server::start();
    let library = compile(&server, "hint_table");
    server.session().run(UNSORTED).run(
        "CREATE SCHEMA hint_plan; CREATE TABLE hint_plan.hints (query text, application_name text)",
    );
    for order in [
        format!("{library}, pg_query_cache"),
        format!("pg_query_cache, {library}"),
    ] {
        server.configure("shared_preload_libraries", &order);
        server.restart();
        let mut s = server.session();
        assert_eq!(
            s.run("DELETE FROM hint_plan.hints").assert_cached(FIRST),
            "2"
        );
        assert_eq!(
            s.assert_cached(&format!("/*+ IndexScan(u) */ {FIRST}")),
            "1"
        );

        assert_eq!(
            s.run("SET pg_hint_plan.enable_hint_table = on").warm(FIRST),
            "2"
        );
        s.run(&format!(
            "INSERT INTO hint_plan.hints VALUES ('{FIRST}', 'reports')"
        ));
        assert_eq!(s.assert_hit(FIRST), "2");
        assert_eq!(s.run("SET application_name = reports").warm(FIRST), "1");
        assert_eq!(s.run("DELETE FROM hint_plan.hints").assert_hit(FIRST), "2");
    }
}
