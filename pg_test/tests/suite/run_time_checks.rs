//! What PostgreSQL loads, looks up or checks only when it runs a query holds for a hit too.

use pg_test::{Server, Session, has_extension};

use crate::support::{each, start};

const ROLES: &str = "CREATE ROLE ann; CREATE ROLE bob; GRANT SELECT ON t TO public";
const DENIED: &str = "42501";

fn session_as(server: &Server, role: &str) -> Session {
    let mut session = server.session();
    session.run(&format!("SET ROLE {role}"));
    session
}

#[test]
fn a_hit_loads_the_libraries_of_its_functions() {
    if !has_extension("pg_trgm") {
        return;
    }
    let (server, mut s) = start();
    s.run(
        "CREATE EXTENSION pg_trgm;
         CREATE FUNCTION f(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN 1; END';
         CREATE FUNCTION g(int) RETURNS int IMMUTABLE SECURITY DEFINER LANGUAGE plpgsql AS 'BEGIN RETURN 1; END';
         CREATE FUNCTION step(int, int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $2; END';
         CREATE AGGREGATE last(int) (sfunc = step, stype = int);
         CREATE FUNCTION alike(int) RETURNS real IMMUTABLE LANGUAGE plpgsql
             AS 'BEGIN RETURN similarity($1::text, $1::text); END'",
    );
    let (of_trgm, of_plpgsql) = ("pg_trgm.similarity_threshold", "plpgsql.check_asserts");
    let cases = [
        ("SELECT show_limit()", of_trgm),
        ("SELECT v::text % 'a' FROM t", of_trgm),
        ("SELECT f(1)", of_plpgsql),
        ("SELECT g(v) FROM t", of_plpgsql),
        ("SELECT last(v) FROM t", of_plpgsql),
        ("SELECT alike(v) FROM t", of_trgm),
        ("SELECT alike(1)", of_trgm),
    ];
    each(&cases, |(sql, setting)| {
        let (rows, show) = (s.assert_cached(sql), format!("SHOW {setting}"));
        let mut new = server.session();
        new.assert_error(&show, "42704");
        assert!(new.rows(sql) == rows);
        assert_eq!(new.last().status, "hit");
        assert_eq!(new.value(&show), s.value(&show));
    });
    let mut new = server.session();
    new.run("SET pg_trgm.misspelt = 1");
    assert_eq!(new.status("SELECT show_limit()"), "hit");
    assert_eq!(new.notices().len(), 1);
}

#[test]
fn a_default_class_for_a_built_in_type_invalidates_entries() {
    let (server, mut s) = start();
    s.run(
        "CREATE TABLE d (a varchar COLLATE \"C\", b varchar COLLATE \"C\"); INSERT INTO d VALUES ('a', 'B');
         CREATE FUNCTION cmp(varchar, varchar) RETURNS int IMMUTABLE LANGUAGE internal AS 'bttextcmp';
         CREATE FUNCTION folded(varchar, varchar) RETURNS int IMMUTABLE RETURN bttextcmp(lower($1), lower($2))",
    );
    let (mut reader, sql) = (server.session(), "SELECT greatest(a, b) FROM d");
    let create = "CREATE OPERATOR CLASS ops DEFAULT FOR TYPE varchar USING btree AS FUNCTION 1";
    assert_eq!(reader.assert_cached(sql), "a");
    s.run(&format!("BEGIN; {create} folded(varchar, varchar)"));
    assert_eq!(s.assert_computed(sql), "B");
    s.run("COMMIT");
    assert_eq!(reader.assert_computed(sql), "B");
    s.run("DROP OPERATOR FAMILY ops USING btree");
    assert_eq!(reader.assert_cached(sql), "a");
    s.run(&format!("{create} cmp(varchar, varchar)"));
    assert_eq!(reader.assert_cached(sql), "a");
    s.run("DROP FUNCTION cmp CASCADE");
    reader.assert_miss(sql);
}

#[test]
fn the_default_search_configuration_is_the_one_that_the_session_finds() {
    let (server, mut s) = start();
    s.run(ROLES).run(
        "CREATE SCHEMA a; CREATE SCHEMA b; GRANT USAGE ON SCHEMA a TO ann;
         CREATE TABLE d AS SELECT 'stars' AS x; GRANT SELECT ON d TO public;
         CREATE TEXT SEARCH CONFIGURATION a.c (copy = english);
         CREATE TEXT SEARCH CONFIGURATION b.c (copy = simple);
         ALTER DATABASE postgres SET default_text_search_config = 'a.c'",
    );
    let (mut old, sql) = (server.session(), "SELECT to_tsvector(x) FROM d");
    assert_eq!(old.assert_cached(sql), "'star':1");
    session_as(&server, "ann").assert_hit(sql);
    let mut bob = session_as(&server, "bob");
    bob.assert_error(sql, DENIED);
    bob.assert_bypass(&format!("{sql} WHERE x = ''"), "default_text_search_config");
    s.run("ALTER SCHEMA a RENAME TO was_a; ALTER SCHEMA b RENAME TO a");
    assert_eq!(server.session().assert_cached(sql), "'stars':1");
    assert_eq!(old.warm(sql), "'star':1");
}

#[test]
fn a_thesaurus_is_cached_only_if_its_subdictionary_is_built_in() {
    let (server, mut s) = start();
    let sql = "SELECT to_tsvector('c', 'supernovae stars ' || v::text) FROM t";
    let mut reader = server.session();
    s.run(
        "CREATE TEXT SEARCH DICTIONARY th (template = thesaurus, dictfile = thesaurus_sample, dictionary = english_stem);
         CREATE TEXT SEARCH CONFIGURATION c (copy = english);
         ALTER TEXT SEARCH CONFIGURATION c ALTER MAPPING FOR asciiword WITH th, english_stem",
    );
    reader.assert_cached(sql);
    s.run("CREATE TEXT SEARCH DICTIONARY public.english_stem (template = snowball, language = english, stopwords = english)");
    reader.assert_bypass(sql, "thesaurus th");
    s.run("ALTER TEXT SEARCH DICTIONARY th (dictionary = 'pg_catalog.english_stem')");
    reader.assert_cached(sql);
    s.run("ALTER TEXT SEARCH DICTIONARY th (dictionary = 'public.english_stem')");
    reader.assert_bypass(sql, "thesaurus th");
    s.run(
        "DROP TEXT SEARCH DICTIONARY public.english_stem; ALTER TEXT SEARCH DICTIONARY english_stem SET SCHEMA public;
         ALTER TEXT SEARCH DICTIONARY th (dictionary = english_stem)",
    );
    reader.assert_bypass(sql, "thesaurus th");
}

#[test]
fn a_built_in_that_an_operator_implies_needs_its_privilege() {
    let cases = [
        ("int4ne", "SELECT NOT (v = 10) FROM t"),
        (
            "hashint4",
            "SELECT v IN (1, 2, 3, 4, 5, 6, 7, 8, 9, 10) FROM t",
        ),
        (
            "hashint4",
            "SELECT v NOT IN (1, 2, 3, 4, 5, 6, 7, 8, 9, 10) FROM t",
        ),
        ("int8eq", "SELECT DISTINCT v::int8 FROM t ORDER BY 1"),
        ("textnlike", "SELECT NOT (v::text LIKE '1%') FROM t"),
    ];
    let (server, mut s) = start();
    s.run(ROLES);
    let (mut ann, mut bob) = (session_as(&server, "ann"), session_as(&server, "bob"));
    each(&cases, |(function, sql)| {
        ann.assert_cached(sql);
        bob.assert_hit(sql);
        s.run(&format!(
            "REVOKE EXECUTE ON FUNCTION {function} FROM public; GRANT EXECUTE ON FUNCTION {function} TO ann"
        ));
        ann.assert_cached(sql);
        bob.assert_error(sql, DENIED);
        s.run(&format!("GRANT EXECUTE ON FUNCTION {function} TO public"));
    });
}

#[test]
fn a_compiled_function_with_its_own_role_or_settings_may_read_only_its_arguments() {
    let (_server, mut s) = start();
    s.run(
        "CREATE FUNCTION who() RETURNS name STABLE SECURITY DEFINER LANGUAGE internal AS 'current_user';
         CREATE FUNCTION place() RETURNS name STABLE SET search_path = a LANGUAGE internal AS 'current_schema';
         CREATE FUNCTION quiet(int) RETURNS int IMMUTABLE SET log_statement = none LANGUAGE internal AS 'int4abs';
         CREATE FUNCTION size(int) RETURNS int IMMUTABLE SECURITY DEFINER SET search_path = a LANGUAGE internal AS 'int4abs'",
    );
    s.assert_bypass("SELECT who()", "who()");
    s.assert_bypass("SELECT place()", "place()");
    s.assert_bypass("SELECT quiet(v) FROM t", "sets log_statement");
    s.assert_cached("SELECT size(v) FROM t");
}

const OBJECTS: &str = "CREATE SCHEMA z; GRANT USAGE ON SCHEMA z TO ann;
    CREATE OPERATOR z.+ (leftarg = int, rightarg = int, function = int4mi);
    CREATE COLLATION z.c FROM \"C\";
    CREATE TEXT SEARCH CONFIGURATION z.c (copy = english);
    CREATE TEXT SEARCH DICTIONARY z.d (template = simple)";
const USES: [&str; 4] = [
    "(v OPERATOR(z.+) 1)::text",
    "upper(v::text COLLATE z.c)",
    "to_tsvector('z.c', v::text)::text",
    "ts_lexize('z.d', v::text)::text",
];

#[test]
fn staleness_does_not_cross_a_grant_on_the_schema_of_any_named_object() {
    let (server, mut s) = start();
    s.run(ROLES).run(OBJECTS);
    let mut bob = session_as(&server, "bob");
    bob.run("SET query_cache.max_staleness = '1h'");
    each(&USES, |expression| {
        let sql = format!("SELECT {expression} FROM t");
        s.run("REVOKE USAGE ON SCHEMA z FROM bob")
            .assert_cached(&sql);
        s.run("UPDATE t SET v = v + 1")
            .run("GRANT USAGE ON SCHEMA z TO bob");
        bob.assert_miss(&sql);
    });
}

#[test]
fn a_body_needs_the_schema_of_any_object_that_it_names() {
    let (server, mut s) = start();
    s.run(ROLES).run(OBJECTS);
    let sql = "SELECT f(v) FROM t";
    each(&USES, |expression| {
        s.run(&format!(
            "GRANT USAGE ON SCHEMA z TO ann; CREATE OR REPLACE FUNCTION f(v int) RETURNS text
             IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN RETURN {expression}; END $$"
        ));
        let mut old = session_as(&server, "ann");
        old.assert_cached(sql);
        // It keeps the statement that it parsed as the other role.
        let _ = old.run("SET ROLE bob").try_rows(sql);
        session_as(&server, "bob").assert_error(sql, DENIED);
        s.run("REVOKE USAGE ON SCHEMA z FROM ann");
        session_as(&server, "ann").assert_error(sql, DENIED);
    });
}

#[test]
fn a_set_clause_that_can_fail_for_some_callers_is_not_cached() {
    let (_server, mut s) = start();
    s.run(ROLES).run(OBJECTS);
    let cases = [
        ("role = ann", false),
        ("session_authorization = ann", false),
        ("log_statement = none", false),
        ("plpgsql.variable_conflict = use_column", false),
        ("default_tablespace = pg_default", false),
        ("default_text_search_config = 'z.c'", false),
        ("default_table_access_method = heap", false),
        ("default_text_search_config = 'pg_catalog.simple'", true),
        ("plpgsql.check_asserts = off", true),
        ("TimeZone = 'UTC'", true),
        ("jit = off", true),
    ];
    each(&cases, |(clause, is_cached)| {
        s.run(&format!(
            "CREATE OR REPLACE FUNCTION f(int) RETURNS int IMMUTABLE SET {clause} LANGUAGE plpgsql AS 'BEGIN RETURN $1; END'"
        ));
        match is_cached {
            true => s.assert_cached("SELECT f(v) FROM t"),
            false => s.assert_bypass("SELECT f(v) FROM t", "f() sets"),
        };
    });
}

#[test]
fn a_hit_does_not_get_round_a_limit_or_the_usage_of_pg_catalog() {
    let (_server, mut s) = start();
    s.run(ROLES).run(
        "CREATE VIEW joined AS SELECT text 'a' || id FROM t; GRANT SELECT ON joined TO ann; SET work_mem = 64",
    );
    let cases = [
        (
            "SELECT count(*) FROM generate_series(1, 20000)",
            "SET temp_file_limit = 0",
            "53400",
        ),
        (
            "SELECT jsonb_typeof((repeat('[', 3000) || id::text || repeat(']', 3000))::jsonb) FROM t",
            "SET max_stack_depth = 100",
            "54001",
        ),
        (
            "TABLE joined",
            "REVOKE USAGE ON SCHEMA pg_catalog FROM PUBLIC; SET ROLE ann",
            DENIED,
        ),
    ];
    each(&cases, |(query, limit, code)| {
        s.assert_cached(query);
        s.run(limit).assert_error(query, code);
        s.run("RESET ROLE; RESET temp_file_limit; RESET max_stack_depth");
    });
}

#[test]
fn a_call_that_the_planner_derives_needs_its_privilege_too() {
    let (_server, mut s) = start();
    s.run(
        "CREATE ROLE ann IN ROLE pg_read_all_data; SET enable_seqscan = off; SET enable_bitmapscan = off;
         CREATE TABLE s (x text COLLATE \"C\" PRIMARY KEY, a inet UNIQUE, b bool UNIQUE);
         INSERT INTO s VALUES ('ab', '10.0.0.1', true);
         CREATE TABLE b AS SELECT 10::int8 AS n; CREATE INDEX ON b (n) WHERE n > 5",
    );
    let ranked =
        "SELECT id FROM (SELECT id, row_number() OVER (ORDER BY id) n FROM t) r WHERE n = 1";
    let cases = [
        ("text_ge", "SELECT b FROM s WHERE x LIKE 'a%'"),
        ("network_gt", "SELECT b FROM s WHERE a << '10.0.0.0/30'"),
        ("booleq", "SELECT x FROM s WHERE b"),
        ("int84le", ranked),
        ("int4lt", "SELECT n FROM b WHERE n = 10"),
    ];
    each(&cases, |(function, sql)| {
        s.run("RESET ROLE").assert_cached(sql);
        s.run(&format!(
            "REVOKE EXECUTE ON FUNCTION {function} FROM public"
        ));
        s.assert_bypass(sql, function);
        s.run("SET ROLE ann").assert_error(sql, "42501");
        s.run(&format!(
            "RESET ROLE; GRANT EXECUTE ON FUNCTION {function} TO public"
        ));
        s.assert_cached(sql);
    });
}

#[test]
fn a_built_in_that_an_index_inlines_needs_its_privilege() {
    let (server, mut s) = start();
    s.run(ROLES).run(
        "CREATE INDEX ON t (id) WHERE v::text > lpad('a', 3);
         REVOKE EXECUTE ON FUNCTION lpad(text, int, text) FROM public",
    );
    let sql = "SELECT v FROM t WHERE id = 2";
    // The first run folds the predicate, and is not stored.
    s.run(sql).assert_cached(sql);
    session_as(&server, "ann").assert_error(sql, DENIED);
}

#[test]
fn exit_on_error_ends_a_session_only_where_postgresql_would() {
    let (server, mut s) = start();
    s.run(
        "SET check_function_bodies = off;
         CREATE FUNCTION broken(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT missing($1)';
         CREATE FUNCTION catches(x int) RETURNS int IMMUTABLE LANGUAGE plpgsql
             AS $$ BEGIN RAISE 'no'; EXCEPTION WHEN others THEN RETURN x; END $$",
    );
    let catches = "SELECT sum(catches(v)) FROM t";
    s.assert_cached(catches);
    let mut strict = server.session();
    strict.run("SET exit_on_error = on");
    assert_eq!(
        strict.value("SELECT sum(CASE WHEN false THEN broken(v) ELSE v END) FROM t"),
        "60"
    );
    assert_eq!(strict.value("SHOW exit_on_error"), "on");
    assert!(strict.spawn(catches).try_finish().1.is_err());
}

#[test]
fn a_clause_that_reads_or_changes_more_than_the_key_holds_bypasses() {
    let (_server, mut s) = start();
    s.run("CREATE TEXT SEARCH CONFIGURATION own (COPY = english)");
    let cases = [
        ("datestyle", "'German, Default'", "sql AS 'SELECT $1'"),
        ("tcp_user_timeout", "0", "sql AS 'SELECT $1'"),
        ("default_text_search_config", "own", "internal AS 'int4abs'"),
    ];
    each(&cases, |(name, value, body)| {
        s.run(&format!(
            "CREATE OR REPLACE FUNCTION f(int) RETURNS int IMMUTABLE STRICT SET {name} = {value} LANGUAGE {body}"
        ));
        s.assert_bypass("SELECT f(v) FROM t", name);
    });
}

#[test]
fn a_schema_of_postgresqls_own_needs_its_privilege_too() {
    let function = |value| {
        format!(
            "CREATE FUNCTION f(x int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN {value}; END'"
        )
    };
    let script = |schema, query| {
        format!(
            "a: SET ROLE ann
             a: {query}
             a: {query} => hit
             b: REVOKE USAGE ON SCHEMA {schema} FROM public
             b: {query}
             b: SET ROLE ann
             b: ? {query}
             c: SET ROLE ann
             c: {query}"
        )
    };
    let calls = "SELECT f(v) FROM t";
    let own_path = "CREATE SCHEMA s; GRANT USAGE ON SCHEMA s TO ann; SET search_path = public, s;
        CREATE TEXT SEARCH CONFIGURATION s.own (COPY = english);
        CREATE FUNCTION f(x int) RETURNS int IMMUTABLE SECURITY DEFINER
            SET default_text_search_config = own SET search_path = public RETURN x";
    let moved = |object, value| {
        format!(
            "CREATE SCHEMA s; GRANT USAGE ON SCHEMA s TO public; ALTER {object} SET SCHEMA s; {}",
            function(value)
        )
    };
    let thesaurus = "CREATE TEXT SEARCH DICTIONARY th
        (template = thesaurus, dictfile = thesaurus_sample, dictionary = 'pg_catalog.english_stem');
        CREATE TEXT SEARCH CONFIGURATION own (COPY = english);
        ALTER TEXT SEARCH CONFIGURATION own ALTER MAPPING FOR asciiword WITH th, english_stem";
    crate::scripts::assert_as_plain(&[
        (
            &moved("OPERATOR # (int, int)", "x OPERATOR(s.#) 1"),
            &script("s", calls),
        ),
        (
            &moved("COLLATION \"POSIX\"", "length(x::text COLLATE s.\"POSIX\")"),
            &script("s", calls),
        ),
        (
            thesaurus,
            &script("pg_catalog", "SELECT to_tsvector('own', 'cats') FROM t"),
        ),
        (
            &function("x::information_schema.cardinal_number"),
            &script("information_schema", calls),
        ),
        (&function("pg_catalog.abs(x)"), &script("pg_catalog", calls)),
        (
            "",
            &script("pg_catalog", "SELECT to_tsvector(format('%s', v)) FROM t"),
        ),
        (
            own_path,
            "a: SET search_path = public, s\na: SELECT f(v) FROM t => sets default_text_search_config",
        ),
    ]);
}
