//! Every message is the same, byte for byte, as from a server without the library.

use pg_test::wire::{BINARY, Reply};
use pg_test::{Server, Wire};

use crate::support::{TABLES, each};

/// Runs each statement four times (a miss, two hits and a hit that sends encoded rows) in each protocol.
fn assert_same_messages(setup: &str, statements: &[&str]) -> Server {
    // The objects come before the extension, so that both servers give them the same OIDs.
    let [plain, mut cached] = [Server::plain(), Server::plain()];
    for server in [&plain, &cached] {
        server.session().run(TABLES).run(setup);
    }
    cached.configure("shared_preload_libraries", "pg_query_cache");
    cached.configure("query_cache.admission", "always");
    cached.restart();
    cached.session().run("CREATE EXTENSION pg_query_cache");
    let protocols: [fn(&mut Wire, &str) -> Reply; 3] = [
        |wire, sql| wire.query(sql),
        |wire, sql| wire.extended(sql, &[], &[]),
        |wire, sql| wire.extended(sql, &[], &[BINARY]),
    ];
    let (mut ours, mut theirs) = (cached.wire(), plain.wire());
    each(statements, |sql| {
        for send in protocols {
            for _ in 0..4 {
                assert_eq!(send(&mut ours, sql), send(&mut theirs, sql));
            }
        }
    });
    cached
}

#[test]
fn column_metadata_and_command_tags_are_the_same() {
    let setup = "CREATE DOMAIN code AS varchar(3); CREATE TABLE typed (a varchar(5), gone int, b numeric(6, 2), c code, d text COLLATE \"POSIX\");
        ALTER TABLE typed DROP gone; INSERT INTO typed VALUES ('a', 1, 'c', 'd'); CREATE VIEW v AS SELECT b AS renamed FROM typed";
    let queries = [
        "TABLE typed",
        "TABLE v",
        "SELECT b, a AS \"Other Name\", a::char(2), 1, 'x', NULL FROM typed",
        "SELECT x.a FROM (SELECT a FROM typed OFFSET 0) x",
        "WITH c AS (TABLE typed) SELECT d FROM c",
        "SELECT id FROM t ORDER BY v DESC",
        "SELECT id FROM t JOIN t u USING (id) UNION ALL SELECT n FROM other",
        "SELECT * FROM t WHERE false",
        "SELECT FROM t",
        "SELECT typed FROM typed",
        "SELECT generate_series(1, 500)",
    ];
    let server = assert_same_messages(setup, &queries);
    assert!(server.session().stat("hits") >= 10 * queries.len() as i64);
}

#[test]
fn errors_keep_every_field() {
    let setup = "CREATE FUNCTION fail(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN
            IF n > 1 THEN RAISE 'no %', n USING ERRCODE = 'AB123', DETAIL = 'd', HINT = 'h', COLUMN = 'c',
                CONSTRAINT = 'k', DATATYPE = 'y', TABLE = 't', SCHEMA = 's'; END IF;
            RETURN n; END $$;
        CREATE FUNCTION caught() RETURNS text IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN
            PERFORM fail(id) FROM t; EXCEPTION WHEN SQLSTATE 'AB123' THEN RETURN SQLERRM; END $$;
        CREATE DOMAIN small AS int CHECK (VALUE < 20);
        CREATE TABLE late (n int UNIQUE INITIALLY DEFERRED)";
    assert_same_messages(
        setup,
        &[
            "SELECT fail(id) FROM t",
            "SELECT fail(2)",
            "SELECT caught()",
            "SELECT 1 / 0",
            "SELECT 1 / (3 - id) FROM t",
            "SELECT v::small FROM t",
            "SELECT (SELECT v FROM t)",
            "SELECT * FROM t LIMIT -1",
            "/* comment */ SELECT missing FROM t",
            "SELECT FROM FROM",
            "SELECT 'postgres=r/postgres'::aclitem",
            "SELECT * FROM t a FULL JOIN t b ON a.id < b.id",
            "INSERT INTO t VALUES (1, 1)",
            "INSERT INTO late VALUES (1), (1)",
            "CREATE TABLE t ()",
            "COMMIT PREPARED 'none'",
        ],
    );
}

#[test]
fn notices_and_other_commands_are_the_same() {
    let setup = "CREATE FUNCTION loud(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql
        AS $$ BEGIN RAISE WARNING 'saw %', n; RETURN n; END $$";
    assert_same_messages(
        setup,
        &[
            "SELECT loud(id) FROM t",
            "SELECT loud(1)",
            "SELECT to_tsquery('english', 'the')",
            "SELECT plainto_tsquery('english', repeat('the ', id)) FROM t",
            &format!("SELECT 1 AS {}", "long".repeat(20)),
            "UPDATE t SET v = v + 1 RETURNING v",
            "PREPARE q AS TABLE t",
            "EXECUTE q",
            "EXPLAIN (VERBOSE) EXECUTE q",
            "EXPLAIN TABLE t",
            "COPY (TABLE t) TO STDOUT",
            "DROP TABLE IF EXISTS missing",
            "COMMIT",
            "",
        ],
    );
}
