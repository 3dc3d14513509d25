//! `track()`, `untrack()` and `invalidate_region()`, and tracking through changes of the schema.

use pg_test::{Server, Session, output, tool};

use crate::region_reads::{assert_region, order, orders, total};

fn triggers(session: &mut Session) -> i64 {
    session.number("SELECT count(*) FROM pg_trigger WHERE NOT tgisinternal AND tgrelid::regclass::text NOT LIKE 'query_cache.%'")
}

#[track_caller]
fn assert_tracked(session: &mut Session, column: &str) {
    let insert = |value| format!("INSERT INTO orders ({column}) VALUES ('{value}')");
    assert_region(
        session,
        &total(&format!("{column} = '2'")),
        &[insert(1)],
        &[insert(2)],
    );
}

#[test]
fn tracking_again_replaces_the_columns_and_untrack_stops_it() {
    let server = Server::start();
    let mut session = orders(&server);
    assert_tracked(&mut session, "tenant");
    session.run("SELECT query_cache.track('orders', 'total')");
    assert_eq!(triggers(&mut session), 1);
    assert_tracked(&mut session, "total");
    assert_region(&mut session, &total("tenant = 2"), &[], &[order(1, 1)]);
    session
        .run("SELECT query_cache.untrack('orders')")
        .run("SELECT query_cache.untrack('orders')");
    assert_eq!(triggers(&mut session), 0);
    assert_region(&mut session, &total("total = 2"), &[], &[order(1, 1)]);
}

#[test]
fn tracking_changed_in_the_middle_of_a_transaction_loses_no_row() {
    let server = Server::start();
    let mut session = orders(&server);
    let write = format!(
        "BEGIN; SAVEPOINT s; SELECT query_cache.track('orders', 'day'); {}; ROLLBACK TO s; {}; COMMIT",
        order(1, 1),
        order(2, 1)
    );
    assert_region(&mut session, &total("tenant = 2"), &[order(1, 1)], &[write]);
}

#[test]
fn tracking_follows_renames_and_changes_of_type() {
    let server = Server::start();
    let mut session = orders(&server);
    session.run(r#"ALTER TABLE orders RENAME tenant TO "Owner's ""id""""#);
    assert_tracked(&mut session, r#""Owner's ""id""""#);
    session.run(r#"ALTER TABLE orders RENAME "Owner's ""id""" TO client; ALTER TABLE orders RENAME TO moved; ALTER TABLE moved RENAME TO orders"#);
    for new_type in ["bigint", "numeric", "text"] {
        session.run(&format!("ALTER TABLE orders ALTER client TYPE {new_type}"));
        assert_tracked(&mut session, "client");
    }
}

#[test]
fn a_column_that_is_dropped_or_becomes_unsuitable_breaks_no_write() {
    let server = Server::start();
    let mut session = orders(&server);
    session.run("ALTER TABLE orders ALTER day TYPE json USING to_json(day)");
    assert_tracked(&mut session, "tenant");
    session.run("ALTER TABLE orders DROP day");
    assert_tracked(&mut session, "tenant");
    let listed = "SELECT DISTINCT tracked_columns FROM query_cache.tables()";
    assert_eq!(session.rows(listed), "{tenant}");
    session.run("ALTER TABLE orders DROP tenant");
    assert_region(
        &mut session,
        &total("total = 2"),
        &[],
        &["INSERT INTO orders DEFAULT VALUES"],
    );
}

#[test]
fn tracking_follows_partitions() {
    let server = Server::start();
    let mut session = server.session();
    session
        .run(
            "CREATE TABLE orders (tenant int, day date, total int) PARTITION BY RANGE (day);
             CREATE TABLE early PARTITION OF orders FOR VALUES FROM ('2024-04-01') TO ('2024-04-10')",
        )
        .run("SELECT query_cache.track('orders', 'tenant')")
        .run(
            "CREATE TABLE created PARTITION OF orders FOR VALUES FROM ('2024-04-10') TO ('2024-04-20');
             CREATE TABLE attached (total int, day date, tenant int)",
        )
        .run("SELECT query_cache.track('attached', 'total')")
        .run("ALTER TABLE orders ATTACH PARTITION attached DEFAULT");
    let [outside, inside] = [1, 2].map(|tenant| [1, 11, 21].map(|day| order(tenant, day)));
    assert_region(&mut session, &total("tenant = 2"), &outside, &inside);

    session.run("ALTER TABLE orders RENAME tenant TO client");
    let moves =
        [1, 2].map(|client| format!("UPDATE orders SET day = day + 10 WHERE client = {client}"));
    assert_region(&mut session, &total("client = 2"), &moves[..1], &moves[1..]);

    session.assert_error("SELECT query_cache.untrack('early')", "55000");
    session.assert_error("SELECT query_cache.track('early', 'day')", "55000");
    session.run("SELECT query_cache.untrack('orders')");
    assert_eq!(triggers(&mut session), 0);
}

#[test]
fn tracking_survives_dump_and_restore() {
    let server = Server::start();
    let mut session = orders(&server);
    session
        .run("ALTER TABLE orders DROP id; ALTER TABLE orders RENAME tenant TO client")
        .run("CREATE DATABASE restored");
    let dump = server.dir().join("dump");
    output(
        server
            .client(tool("pg_dump"))
            .args(["--format=custom", "--file"])
            .arg(&dump),
    );
    output(
        server
            .client(tool("pg_restore"))
            .args(["--exit-on-error", "--dbname=restored"])
            .arg(&dump),
    );
    let mut restored = server.connect("restored", "postgres");
    assert_tracked(&mut restored, "client");
    restored.run("SELECT query_cache.untrack('orders')");
    assert_eq!(triggers(&mut restored), 0);
}

#[test]
fn dropping_the_extension_leaves_nothing() {
    let server = Server::start();
    let mut session = orders(&server);
    session
        .run(&order(1, 1))
        .run("DROP EXTENSION pg_query_cache CASCADE")
        .run(&order(1, 1));
    assert_eq!(triggers(&mut session), 0);
}

#[test]
fn writes_succeed_without_the_preload() {
    let mut server = Server::start();
    orders(&server);
    server.configure("shared_preload_libraries", "");
    server.restart();
    let mut session = server.session();
    session
        .run(&order(1, 1))
        .run("UPDATE orders SET tenant = 9; DELETE FROM orders WHERE id = 1");
    assert_eq!(session.value(&total("tenant = 9")), "50|50");
    assert!(session.notices().is_empty());
}

#[test]
fn an_unsuitable_relation_or_column_is_refused_with_the_reason() {
    let server = Server::start();
    let mut session = orders(&server);
    session.run(
        "CREATE VIEW v AS SELECT 1 AS a; CREATE MATERIALIZED VIEW m AS SELECT 1 AS a; CREATE TEMP TABLE temp (a int);
         CREATE TABLE odd (j json, list int[], bits varbit, a int, b int, c int, d int, e int)",
    );
    for (arguments, sqlstate, cause) in [
        ("'v', 'a'", "42809", "not a table"),
        ("'m', 'a'", "42809", "not a table"),
        ("'temp', 'a'", "42809", "temporary"),
        ("'pg_class', 'relname'", "42809", "system"),
        ("'odd', 'missing'", "42703", "does not exist"),
        ("'odd', 'ctid'", "0A000", "system column"),
        ("'odd', 'j'", "0A000", "type json has no default equality"),
        ("'odd', 'list'", "0A000", "array"),
        ("'odd', 'bits'", "0A000", "hash"),
        ("'odd', 'a', 'a'", "42701", "twice"),
        ("'odd', 'a', 'b', 'c', 'd', 'e'", "22023", "1 to 4"),
        ("'odd', VARIADIC '{}'", "22023", "1 to 4"),
        ("'odd', 'a', NULL", "22004", "NULL"),
        ("0, 'a'", "42P01", "does not exist"),
    ] {
        let error =
            session.assert_error(&format!("SELECT query_cache.track({arguments})"), sqlstate);
        assert!(error.message().contains(cause), "{arguments}: {error}");
        assert!(error.hint().is_some(), "{arguments}: {error}");
    }
    assert_eq!(triggers(&mut session), 1);
}

#[test]
fn only_the_owner_tracks_or_invalidates_and_any_writer_is_recorded() {
    let server = Server::start();
    let mut admin = orders(&server);
    admin.run("CREATE ROLE app LOGIN; GRANT ALL ON orders, orders_id_seq TO app");
    let mut app = server.connect("postgres", "app");
    let calls = [
        "untrack('orders')",
        "track('orders', 'total')",
        "invalidate_region('orders', '{\"total\": 1}')",
    ];
    for call in calls {
        app.assert_error(&format!("SELECT query_cache.{call}"), "42501");
    }
    assert_tracked(&mut app, "tenant");
    admin.run("ALTER TABLE orders OWNER TO app");
    for call in calls {
        app.run(&format!("SELECT query_cache.{call}"));
    }
    assert_tracked(&mut app, "total");
}

#[test]
fn a_manual_invalidation_drops_every_entry_that_may_hold_a_row_of_the_region() {
    let server = Server::start();
    let mut session = orders(&server);
    let queries = [
        "true",
        "tenant = 1",
        "tenant = 2 AND day < '2024-04-05'",
        "tenant > 2",
        "tenant IS NULL",
        "day = '2024-04-09'",
    ]
    .map(total);
    let unrelated = "SELECT count(*) FROM tenants";
    session.assert_cached(unrelated);
    for (region, dropped) in [
        (r#"{"tenant": 1}"#, "xx...x"),
        (r#"{"tenant": ["2", 3]}"#, "x.xx.x"),
        (r#"{"tenant": null}"#, "x...xx"),
        (r#"{"tenant": {"after": 1, "before": 3}}"#, "x.x..x"),
        (
            r#"{"tenant": {"from": 2}, "day": {"from": "2024-04-05", "to": "2024-04-08"}}"#,
            "x..x..",
        ),
        (
            r#"[{"tenant": 1, "day": "2024-04-01"}, {"tenant": [null, {"from": 9}], "day": "2024-04-01"}]"#,
            "xx.xx.",
        ),
        ("{}", "xxxxxx"),
        ("[]", "......"),
        (r#"{"tenant": []}"#, "......"),
    ] {
        for query in &queries {
            session.warm(query);
        }
        let count = session.number(&format!(
            "SELECT query_cache.invalidate_region('orders', '{region}')"
        ));
        let found: String = queries
            .iter()
            .map(|query| {
                if session.checked(query).1.status == "hit" {
                    '.'
                } else {
                    'x'
                }
            })
            .collect();
        assert_eq!(found, dropped, "{region}");
        assert_eq!(count as usize, dropped.matches('x').count(), "{region}");
    }
    session.assert_hit(unrelated);
}

#[test]
fn a_manual_invalidation_reaches_every_partition_and_uses_the_types_equality() {
    let server = Server::start();
    let mut session = server.session();
    session
        .run(
            "CREATE TABLE orders (price numeric, total int) PARTITION BY LIST (total);
             CREATE TABLE one PARTITION OF orders FOR VALUES IN (1);
             CREATE TABLE rest (total int, price numeric); ALTER TABLE orders ATTACH PARTITION rest DEFAULT",
        )
        .run("SELECT query_cache.track('orders', 'price')");
    let invalidate = |price| {
        format!(r#"SELECT query_cache.invalidate_region('orders', '{{"price": {price}}}')"#)
    };
    for partition in [1, 2] {
        let query = total(&format!(
            "total = {partition} AND price = 0.10000000000000000001"
        ));
        assert_region(
            &mut session,
            &query,
            &[invalidate("0.1")],
            &[invalidate("0.100000000000000000010")],
        );
    }
}

#[test]
fn a_manual_invalidation_stops_a_running_query_from_storing() {
    let server = Server::start();
    let (mut admin, mut reader) = (orders(&server), server.session());
    admin.run("SELECT pg_advisory_lock(7777)");
    reader.run("SET query_cache.pause_at = 'before_store'");
    let pending = reader.spawn(&total("tenant = 1"));
    admin.wait_for("SELECT count(*) = 1 FROM pg_locks WHERE locktype = 'advisory' AND NOT granted");
    admin.run(r#"SELECT query_cache.invalidate_region('orders', '{"tenant": 1}'), pg_advisory_unlock(7777)"#);
    pending.finish();
    admin.assert_miss(&total("tenant = 1"));
}

#[test]
fn a_malformed_region_is_refused_and_invalidates_nothing() {
    let server = Server::start();
    let mut session = orders(&server);
    session.assert_cached(&total("tenant = 1"));
    for (region, sqlstate, cause) in [
        ("1", "22023", "object"),
        (r#"[{"tenant": 1}, 2]"#, "22023", "object"),
        (r#"{"missing": 1}"#, "42703", "missing"),
        (r#"{"total": 1}"#, "55000", "not tracked"),
        (r#"{"tenant": "one"}"#, "22P02", "one"),
        (r#"{"tenant": [[1]]}"#, "22023", "list"),
        (r#"{"tenant": {"since": 1}}"#, "22023", "since"),
        (r#"{"tenant": {}}"#, "22023", "bound"),
        (
            r#"{"tenant": {"from": 1, "after": 1}}"#,
            "22023",
            "two lower",
        ),
        (r#"{"tenant": {"to": null}}"#, "22023", "bound"),
    ] {
        let error = session.assert_error(
            &format!("SELECT query_cache.invalidate_region('orders', '{region}')"),
            sqlstate,
        );
        assert!(error.message().contains(cause), "{region}: {error}");
    }
    session.assert_error(
        "SELECT query_cache.invalidate_region('tenants', '{}')",
        "55000",
    );
    session.assert_hit(&total("tenant = 1"));
}

#[test]
fn tracking_covers_the_children_by_inheritance() {
    let server = Server::start();
    let mut session = orders(&server);
    session
        .run("CREATE TABLE child () INHERITS (orders)")
        .run("SELECT query_cache.track('orders', 'tenant')");
    let insert = |table, tenant| format!("INSERT INTO {table} (tenant) VALUES ({tenant})");
    assert_region(
        &mut session,
        &total("tenant = 2"),
        &[insert("child", 1)],
        &[insert("child", 2)],
    );
    session.run("CREATE TABLE later () INHERITS (orders)");
    let invalidate = r#"SELECT query_cache.invalidate_region('orders', '{"tenant": 1}')"#;
    assert_region(
        &mut session,
        &total("tenant = 2"),
        &[],
        &[&insert("later", 1), invalidate],
    );
}

#[test]
fn names_and_values_need_not_be_utf8() {
    let server = Server::start();
    server
        .session()
        .run("CREATE DATABASE latin ENCODING LATIN1 LOCALE 'C' TEMPLATE template0");
    let mut session = server.connect("latin", "postgres");
    session.run("CREATE EXTENSION pg_query_cache; CREATE TABLE orders (\"café\" text, total int)");
    session.run("SELECT query_cache.track('orders', 'café')");
    let invalidate = |value| {
        format!(r#"SELECT query_cache.invalidate_region('orders', '{{"café": "{value}"}}')"#)
    };
    assert_region(
        &mut session,
        &total("\"café\" = 'é'"),
        &[invalidate("è")],
        &[invalidate("é")],
    );
}

#[test]
fn the_trigger_function_put_to_other_uses_changes_no_write() {
    let server = Server::start();
    let mut session = orders(&server);
    session.assert_error("SELECT query_cache.note_row()", "39P01");
    for (index, when) in ["BEFORE", "AFTER"].iter().enumerate() {
        for each in ["ROW", "STATEMENT"] {
            session.run(&format!(
                "CREATE TRIGGER other_{index}_{each} {when} INSERT OR UPDATE OR DELETE ON orders FOR EACH {each} EXECUTE FUNCTION query_cache.note_row()"
            ));
        }
    }
    assert_tracked(&mut session, "tenant");
    session.run("UPDATE orders SET total = 2; DELETE FROM orders WHERE tenant > 1");
    assert_eq!(session.value(&total("true")), "11|22");
}

#[test]
fn a_type_that_borrows_the_operators_of_an_integer_is_tracked_as_one() {
    let server = Server::start();
    let mut s = server.session();
    s.run(
        "CREATE TYPE id;
         CREATE FUNCTION id_in(cstring) RETURNS id LANGUAGE internal IMMUTABLE STRICT AS 'int4in';
         CREATE FUNCTION id_out(id) RETURNS cstring LANGUAGE internal IMMUTABLE STRICT AS 'int4out';
         CREATE TYPE id (input = id_in, output = id_out, like = int4);
         CREATE CAST (id AS int4) WITHOUT FUNCTION AS IMPLICIT;
         CREATE TABLE c (k id);
         SELECT query_cache.track('c', 'k');",
    );
    let query = "SELECT count(*) FROM c WHERE k = 7";
    s.assert_cached(query);
    s.run("INSERT INTO c VALUES ('8')").assert_hit(query);
    assert_eq!(s.run("INSERT INTO c VALUES ('7')").assert_miss(query), "1");
}
