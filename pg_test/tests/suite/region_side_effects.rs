//! Tracking changes nothing that a write does.

use pg_test::{Server, Session, has_extension, output, skip, tool};

use crate::region_reads::assert_region;
use crate::support::each;

const TRACK: &str = "SELECT query_cache.track('orders', 'id');";
const FOREIGN: &str =
    "CREATE FOREIGN TABLE old PARTITION OF orders FOR VALUES FROM (2020) TO (2024)
                       SERVER self OPTIONS (table_name 'archive');";

/// `orders`, with one local partition. The remote table is partitioned too, so its rows share ctids.
fn orders_and_archive(server: &Server, session: &mut Session) {
    let (host, port) = (server.dir().display(), server.port());
    session.run(&format!(
        "CREATE EXTENSION postgres_fdw;
         CREATE SERVER self FOREIGN DATA WRAPPER postgres_fdw
             OPTIONS (host '{host}', port '{port}', dbname 'postgres', batch_size '10');
         CREATE USER MAPPING FOR postgres SERVER self OPTIONS (user 'postgres');
         CREATE TABLE archive (id int, year int, v int) PARTITION BY LIST (year);
         CREATE TABLE a22 PARTITION OF archive FOR VALUES IN (2022);
         CREATE TABLE a23 PARTITION OF archive FOR VALUES IN (2023);
         CREATE TABLE statements (n int);
         CREATE FUNCTION count_it() RETURNS trigger LANGUAGE plpgsql
             AS 'BEGIN INSERT INTO public.statements VALUES (1); RETURN NULL; END';
         CREATE TRIGGER count_it AFTER INSERT ON archive EXECUTE FUNCTION count_it();
         CREATE TABLE orders (id int, year int, v int) PARTITION BY RANGE (year);
         CREATE TABLE recent PARTITION OF orders FOR VALUES FROM (2024) TO (2030)"
    ));
}

#[track_caller]
fn assert_one_row_is_written(session: &mut Session) {
    for (write, left) in [
        ("UPDATE orders SET v = 9 WHERE id = 1", "1|9\n2|0"),
        ("DELETE FROM orders WHERE id = 1", "2|0"),
        ("DELETE FROM old WHERE id = 1", "2|0"),
        ("WITH w AS (DELETE FROM orders WHERE id = 1) SELECT", "2|0"),
        // This one cannot be sent as a whole.
        ("DELETE FROM orders WHERE random() < 2", ""),
    ] {
        session
            .run("TRUNCATE archive; INSERT INTO archive VALUES (1, 2022, 0), (2, 2023, 0)")
            .run(write);
        assert_eq!(
            session.rows("SELECT id, v FROM archive ORDER BY 1"),
            left,
            "{write}"
        );
    }
}

#[track_caller]
fn assert_inserts_are_batched(session: &mut Session) {
    session
        .run("TRUNCATE statements")
        .run("INSERT INTO orders SELECT g, 2022 FROM generate_series(11, 15) g");
    assert_eq!(session.number("SELECT count(*) FROM statements"), 1);
}

#[test]
fn a_foreign_partition_is_written_as_if_untracked_whenever_it_was_added() {
    if !has_extension("postgres_fdw") {
        return skip("this server has no postgres_fdw");
    }
    let loose = "CREATE FOREIGN TABLE old (id int, year int, v int) SERVER self OPTIONS (table_name 'archive');";
    let attach = |table| {
        format!("ALTER TABLE orders ATTACH PARTITION {table} FOR VALUES FROM (2020) TO (2024);")
    };
    let middle = "CREATE TABLE middle (LIKE orders) PARTITION BY LIST (id); ALTER TABLE middle ATTACH PARTITION old DEFAULT;";
    let cases = [
        format!("{FOREIGN} {TRACK} {TRACK}"),
        format!(
            "{TRACK} {FOREIGN} ALTER TABLE orders DISABLE TRIGGER USER; ALTER TABLE orders ENABLE TRIGGER USER"
        ),
        format!("{TRACK} {loose} {}", attach("old")),
        format!("{TRACK} {loose} {middle} {}", attach("middle")),
    ];
    each(&cases, |steps| {
        let server = Server::start();
        let mut session = server.session();
        orders_and_archive(&server, &mut session);
        session.run(steps);
        assert_inserts_are_batched(&mut server.session());
        assert_one_row_is_written(&mut session);
        let insert = |id| [format!("INSERT INTO orders VALUES ({id}, 2025)")];
        let local = "SELECT count(*) FROM recent WHERE id = 7";
        assert_region(&mut session, local, &insert(8), &insert(7));
        session.run("SELECT query_cache.untrack('orders')");
        let ours = "SELECT count(*) FROM pg_trigger WHERE tgname LIKE 'query_cache%'";
        assert_eq!(session.number(ours), 0);
    });
}

#[test]
fn a_foreign_partition_that_has_an_active_trigger_is_safe_and_so_is_its_dump() {
    if !has_extension("postgres_fdw") {
        return skip("this server has no postgres_fdw");
    }
    let mut server = Server::start();
    server.configure("shared_preload_libraries", "");
    server.restart();
    let mut session = server.session();
    orders_and_archive(&server, &mut session);
    session.run(FOREIGN).run(
        "CREATE TRIGGER query_cache_track_1 AFTER INSERT OR UPDATE OR DELETE ON orders
             FOR EACH ROW EXECUTE FUNCTION query_cache.note_row('id');
         ALTER TABLE old ENABLE ALWAYS TRIGGER query_cache_track_1",
    );
    let dump = server.dir().join("dump");
    output(
        server
            .client(tool("pg_dump"))
            .args(["--format=custom", "--file"])
            .arg(&dump),
    );
    server.configure("shared_preload_libraries", "pg_query_cache");
    server.restart();

    let mut session = server.session();
    assert_one_row_is_written(&mut session);
    session.run("ALTER EXTENSION pg_query_cache UPDATE");
    assert_inserts_are_batched(&mut server.session());

    session.run("CREATE DATABASE restored");
    output(
        server
            .client(tool("pg_restore"))
            .args(["--exit-on-error", "--dbname=restored"])
            .arg(&dump),
    );
    session.run("TRUNCATE statements");
    server
        .connect("restored", "postgres")
        .run("INSERT INTO orders VALUES (1, 2022), (2, 2022)");
    assert_eq!(session.number("SELECT count(*) FROM statements"), 1);
}

#[test]
fn a_foreign_partitions_own_triggers_still_fire() {
    if !has_extension("postgres_fdw") {
        return skip("this server has no postgres_fdw");
    }
    let server = Server::start();
    let mut session = server.session();
    orders_and_archive(&server, &mut session);
    session.run(FOREIGN).run(TRACK).run(
        "INSERT INTO orders VALUES (1, 2022);
         CREATE TRIGGER query_cache_track_mine AFTER UPDATE OR DELETE ON orders FOR EACH ROW EXECUTE FUNCTION count_it()",
    );
    session
        .run("TRUNCATE statements")
        .run("UPDATE orders SET v = 1; DELETE FROM orders");
    assert_eq!(session.number("SELECT count(*) FROM statements"), 2);
}

#[test]
fn a_cascade_leaves_no_event_that_stops_a_command_on_the_table() {
    let server = Server::start();
    let commands = [
        "DROP TABLE part",
        "TRUNCATE part",
        "CREATE INDEX ON part (day)",
        "ALTER TABLE part ALTER day SET DEFAULT 1",
    ];
    let actions = ["CASCADE", "SET NULL"];
    let cases: Vec<_> = commands
        .iter()
        .flat_map(|command| actions.map(|action| (command, action)))
        .collect();
    each(&cases, |(command, action)| {
        // Tracked both before and after it is attached, so it has two triggers.
        server.session().run(&format!(
            "DROP TABLE IF EXISTS orders, tenants;
             CREATE TABLE tenants (id int PRIMARY KEY);
             CREATE TABLE orders (tenant int REFERENCES tenants ON DELETE {action}, day int) PARTITION BY LIST (day);
             CREATE TABLE part (LIKE orders);
             SELECT query_cache.track('orders', 'day'), query_cache.track('part', 'tenant');
             ALTER TABLE orders ATTACH PARTITION part DEFAULT;
             CREATE OR REPLACE FUNCTION tidy() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN {command}; RETURN NULL; END';
             CREATE TRIGGER tidy AFTER DELETE ON tenants FOR EACH ROW EXECUTE FUNCTION tidy()"
        ));
        server
            .session()
            .run("INSERT INTO tenants VALUES (1); INSERT INTO orders VALUES (1, 1)");
        let mut first_write = server.session();
        first_write.run("DELETE FROM tenants");
        assert_eq!(first_write.number("SELECT count(tenant) FROM orders"), 0);
    });
}

#[test]
fn a_statement_that_is_skipped_locks_nothing_and_raises_nothing() {
    let server = Server::start();
    let mut session = server.session();
    session
        .run(
            "CREATE ROLE ann; CREATE SCHEMA private; CREATE TABLE orders (id int) PARTITION BY LIST (id);
             CREATE FOREIGN DATA WRAPPER w; CREATE SERVER s FOREIGN DATA WRAPPER w;
             CREATE FOREIGN TABLE f PARTITION OF orders DEFAULT SERVER s",
        )
        .run(TRACK)
        .run("BEGIN")
        .run("CREATE FOREIGN TABLE IF NOT EXISTS f PARTITION OF orders DEFAULT SERVER s")
        .run("SET ROLE ann");
    for name in ["f", "private.f", "elsewhere.public.f"] {
        session.run(&format!(
            "ALTER TABLE IF EXISTS nope ATTACH PARTITION {name} DEFAULT"
        ));
    }
    assert_eq!(
        session.number("SELECT count(*) FROM pg_locks WHERE relation = 'f'::regclass"),
        0
    );
}

#[test]
fn an_owner_adds_a_partition_whatever_the_default_privileges() {
    let server = Server::start();
    server.session().run(
        "DROP EXTENSION pg_query_cache; ALTER DEFAULT PRIVILEGES REVOKE EXECUTE ON FUNCTIONS FROM PUBLIC;
         CREATE EXTENSION pg_query_cache; CREATE ROLE ann LOGIN; GRANT CREATE ON SCHEMA public TO ann;
         CREATE TABLE orders (id int) PARTITION BY LIST (id); ALTER TABLE orders OWNER TO ann",
    ).run(TRACK);
    server
        .connect("postgres", "ann")
        .run("CREATE TABLE part PARTITION OF orders DEFAULT");
    let insert = |id| [format!("INSERT INTO orders VALUES ({id})")];
    let query = "SELECT count(*) FROM part WHERE id = 7";
    assert_region(&mut server.session(), query, &insert(8), &insert(7));
}
