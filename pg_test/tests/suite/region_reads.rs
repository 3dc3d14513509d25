//! Which writes to a tracked table leave an entry valid, by the form of its query.

use pg_test::postgres::types::Type;
use pg_test::{Server, Session, has_extension, skip};

/// Five tenants with an order on each of ten days.
pub fn orders(server: &Server) -> Session {
    let mut session = server.session();
    session
        .run(
            "CREATE TABLE orders (id serial PRIMARY KEY, tenant int, day date, total int DEFAULT 1);
             INSERT INTO orders (tenant, day) SELECT t, date '2024-04-01' + d FROM generate_series(1, 5) t, generate_series(0, 9) d;
             CREATE TABLE tenants AS SELECT n::bigint AS id, 'tenant ' || n AS name FROM generate_series(1, 5) n",
        )
        .run("SELECT query_cache.track('orders', 'tenant', 'day')");
    session
}

pub fn order(tenant: i32, day: u32) -> String {
    format!("INSERT INTO orders (tenant, day) VALUES ({tenant}, '2024-04-{day:02}')")
}

pub fn total(condition: &str) -> String {
    format!("SELECT count(*), sum(total) FROM orders WHERE {condition}")
}

/// The entry stays valid after each write in `outside`, and each in `inside` invalidates it.
#[track_caller]
pub fn assert_region<S: AsRef<str>>(
    session: &mut Session,
    query: &str,
    outside: &[S],
    inside: &[S],
) {
    session.warm(query);
    for write in outside {
        let (_, last) = session.run(write.as_ref()).checked(query);
        assert_eq!(last.status, "hit", "{query}\nafter {}", write.as_ref());
    }
    for write in inside {
        let (_, last) = session.run(write.as_ref()).checked(query);
        assert_eq!(last.status, "miss", "{query}\nafter {}", write.as_ref());
        session.assert_hit(query);
    }
}

/// The same for the values of the only column, `v`, of a new table.
#[track_caller]
fn assert_values(
    session: &mut Session,
    column_type: &str,
    condition: &str,
    outside: &[&str],
    inside: &[&str],
) {
    session
        .run(&format!(
            "DROP TABLE IF EXISTS t; CREATE TABLE t (v {column_type})"
        ))
        .run("SELECT query_cache.track('t', 'v')");
    let inserts = |values: &[&str]| {
        values
            .iter()
            .map(|v| format!("INSERT INTO t VALUES ({v})"))
            .collect::<Vec<_>>()
    };
    let query = format!("SELECT count(*) FROM t WHERE {condition}");
    assert_region(session, &query, &inserts(outside), &inserts(inside));
}

#[test]
fn each_form_of_condition_is_a_region_under_each_kind_of_scan() {
    let server = Server::start();
    let mut session = orders(&server);
    session
        .run("CREATE INDEX ON orders (tenant, day, total)")
        .run("VACUUM orders");
    type Orders<'a> = &'a [(i32, u32)];
    let cases: [(&str, Orders, Orders); 10] = [
        ("tenant = 2", &[(1, 1), (3, 1)], &[(2, 1)]),
        ("2 = tenant AND total > 0", &[(1, 1)], &[(2, 9)]),
        (
            "tenant IN (1, 3, NULL)",
            &[(2, 1), (4, 1)],
            &[(1, 1), (3, 1)],
        ),
        ("tenant = ANY ('{1,3}'::bigint[])", &[(2, 1)], &[(3, 1)]),
        (
            "tenant > 2 AND tenant <= 4",
            &[(2, 1), (5, 1)],
            &[(3, 1), (4, 1)],
        ),
        ("3 > tenant", &[(3, 1)], &[(2, 1), (-9, 1)]),
        (
            "day BETWEEN '2024-04-03' AND '2024-04-05'",
            &[(1, 2), (1, 6)],
            &[(1, 3), (2, 5)],
        ),
        (
            "tenant = 2 AND day < '2024-04-05'",
            &[(2, 5), (1, 4)],
            &[(2, 4)],
        ),
        (
            "tenant = 1 OR (tenant = 2 AND day = '2024-04-02')",
            &[(2, 3), (3, 2)],
            &[(1, 3), (2, 2)],
        ),
        ("tenant = 1 OR total = 7", &[], &[(2, 1)]),
    ];
    let scans = ["seqscan", "indexscan", "indexonlyscan", "bitmapscan"];
    for wanted in scans {
        for scan in scans {
            let on = scan == wanted || (scan, wanted) == ("indexscan", "indexonlyscan");
            session.run(&format!("SET enable_{scan} = {on}"));
        }
        for (condition, outside, inside) in cases {
            let inserts = |orders: Orders| {
                orders
                    .iter()
                    .map(|(t, d)| order(*t, *d))
                    .collect::<Vec<_>>()
            };
            assert_region(
                &mut session,
                &total(condition),
                &inserts(outside),
                &inserts(inside),
            );
        }
    }
}

#[test]
fn a_query_with_any_unrestricted_scan_depends_on_the_whole_table() {
    let server = Server::start();
    let mut session = orders(&server);
    for query in [
        "SELECT sum(total) FROM orders",
        "SELECT count(*) FROM orders WHERE tenant <> 1",
        "SELECT count(*) FROM orders WHERE NOT (tenant = 1 AND total = 1)",
        "SELECT count(*) FROM orders WHERE tenant + 1 = 5",
        "SELECT count(*) FROM orders WHERE tenant = ALL ('{}'::int[])",
        "SELECT count(*) FROM orders WHERE tenant = total + 3",
        "SELECT count(*), (SELECT count(*) FROM orders) FROM orders WHERE tenant = 1",
        "SELECT count(*) FROM orders a JOIN orders b USING (day) WHERE a.tenant = 1",
        "SELECT count(*) FILTER (WHERE tenant = 1), count(*) FROM orders",
        "SELECT count(*) FROM (SELECT * FROM orders ORDER BY id DESC LIMIT 9) o WHERE tenant = 1",
        "SELECT max(n) FROM (SELECT tenant, count(*) OVER () n FROM orders) o WHERE tenant = 1",
        "SELECT count(*) FROM orders TABLESAMPLE SYSTEM (50) REPEATABLE (1) WHERE tenant = 1",
        "SELECT count(*) FROM orders o LEFT JOIN tenants t ON t.id = o.tenant AND t.id IN (1, 2)",
        "SELECT count(*) FROM orders o WHERE NOT EXISTS (SELECT FROM tenants t WHERE t.id = o.tenant AND t.id < 3)",
        "SELECT count(*) FROM orders o JOIN tenants t ON t.id < o.tenant WHERE t.id IN (1, 2)",
        "SELECT count(*) FROM tenants t JOIN (SELECT * FROM orders ORDER BY id DESC LIMIT 9) o ON t.id = o.tenant WHERE t.id < 3",
    ] {
        assert_region(&mut session, query, &[], &[order(4, 1)]);
    }
}

#[test]
fn a_table_that_a_function_reads_too_is_not_narrowed() {
    let server = Server::start();
    let mut session = orders(&server);
    session.run("CREATE FUNCTION mislabelled(int) RETURNS bigint IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT count(*) FROM orders); END'");
    for argument in ["1", "total"] {
        let query = format!("SELECT max(mislabelled({argument})) FROM orders WHERE tenant = 1");
        session
            .run(&query)
            .run(&query)
            .run(&order(4, 1))
            .assert_computed(&query);
    }
}

#[test]
fn several_scans_depend_on_the_union_of_their_regions() {
    let server = Server::start();
    let query = "WITH one AS MATERIALIZED (SELECT * FROM orders WHERE tenant = 1)
                 SELECT count(*), (SELECT count(*) FROM orders WHERE day = '2024-04-02') FROM one";
    assert_region(
        &mut orders(&server),
        query,
        &[order(2, 1)],
        &[order(1, 1), order(2, 2)],
    );
}

#[test]
fn a_restriction_arrives_through_a_view() {
    let server = Server::start();
    let mut session = orders(&server);
    session.run(
        "CREATE VIEW totals AS SELECT tenant, sum(total) FROM orders GROUP BY 1;
         CREATE VIEW second WITH (security_barrier) AS SELECT * FROM orders WHERE tenant = 2",
    );
    for query in [
        "SELECT * FROM totals WHERE tenant = 2",
        "SELECT count(*) FROM second",
    ] {
        assert_region(&mut session, query, &[order(1, 1)], &[order(2, 1)]);
    }
}

#[test]
fn a_restriction_arrives_through_each_kind_of_join() {
    let server = Server::start();
    let mut session = orders(&server);
    session.run(
        "CREATE INDEX ON orders (tenant); CREATE TABLE plans AS SELECT id FROM tenants; ANALYZE",
    );
    let joins = ["hashjoin", "mergejoin", "nestloop"];
    for wanted in joins {
        for join in joins {
            session.run(&format!("SET enable_{join} = {}", join == wanted));
        }
        for condition in ["= 2", "IN (1, 2)", "< 3"] {
            for from in [
                "tenants t JOIN orders o ON o.tenant = t.id WHERE",
                "tenants t LEFT JOIN orders o ON o.tenant = t.id WHERE",
                "tenants t JOIN plans p USING (id) JOIN orders o ON o.tenant = p.id WHERE",
            ] {
                let query = format!("SELECT sum(o.total) FROM {from} t.id {condition}");
                assert_region(&mut session, &query, &[order(3, 1)], &[order(2, 1)]);
            }
        }
    }
}

#[test]
fn a_restriction_arrives_through_a_policy() {
    let server = Server::start();
    let mut owner = orders(&server);
    owner.run("CREATE ROLE app LOGIN; GRANT SELECT ON orders TO app; ALTER TABLE orders ENABLE ROW LEVEL SECURITY");
    let mut app = server.connect("postgres", "app");
    let query = "SELECT count(*) FROM orders";
    for policy in [
        "tenant = current_setting('app.tenant')::int",
        "tenant = nullif(current_setting('app.tenant', true), '')::bigint",
        "tenant = (SELECT current_setting('app.tenant')::int)",
        "tenant = ANY (string_to_array(current_setting('app.tenant'), ',')::int[])",
    ] {
        owner.run(&format!(
            "DROP POLICY IF EXISTS own ON orders; CREATE POLICY own ON orders USING ({policy})"
        ));
        app.run("SET app.tenant = 1").assert_cached(query);
        app.run("SET app.tenant = 2").assert_cached(query);
        owner.run(&order(1, 1));
        app.assert_hit(query);
        app.run("SET app.tenant = 1").assert_miss(query);
    }
}

#[test]
fn a_parameter_restricts_custom_and_generic_plans() {
    let server = Server::start();
    let mut session = orders(&server);
    for mode in ["force_custom_plan", "force_generic_plan"] {
        session.run(&format!("SET plan_cache_mode = {mode}; DEALLOCATE ALL"));
        session.run(&format!(
            "PREPARE q(bigint[], date) AS {}",
            total("tenant = ANY ($1) AND day >= $2 + 1")
        ));
        assert_region(
            &mut session,
            "EXECUTE q('{1,2}', '2024-04-04')",
            &[order(3, 5), order(1, 4)],
            &[order(2, 5)],
        );

        let statement = session
            .client
            .prepare_typed(&total("tenant = $1"), &[Type::INT8])
            .unwrap();
        let count = |session: &mut Session| {
            let count: i64 = session
                .client
                .query_one(&statement, &[&4_i64])
                .unwrap()
                .get(0);
            (count, session.last().status)
        };
        let (before, _) = count(&mut session);
        assert_eq!(count(session.run(&order(5, 1))), (before, "hit".into()));
        assert_eq!(
            count(session.run(&order(4, 1))),
            (before + 1, "miss".into())
        );
    }
}

#[test]
fn a_bound_that_would_fail_is_not_an_error_when_the_query_never_reaches_it() {
    let server = Server::start();
    let mut session = orders(&server);
    session.run("SET plan_cache_mode = force_generic_plan");
    session.run(&format!(
        "PREPARE q(int) AS {}",
        total("$1 <> 0 AND tenant = 10 / $1")
    ));
    assert_eq!(session.assert_cached("EXECUTE q(0)"), "0|NULL");
    assert!(session.notices().is_empty());
}

#[test]
fn equality_and_order_are_those_of_the_type() {
    let server = Server::start();
    let s = &mut server.session();
    s.run("CREATE TYPE size AS ENUM ('small', 'large'); CREATE DOMAIN code AS varchar(9)");
    s.run("ALTER TYPE size ADD VALUE 'medium' BEFORE 'large'");
    assert_values(s, "numeric", "v = 1.0", &["1.01", "NULL"], &["1.00", "1"]);
    assert_values(s, "numeric", "v > 9.5", &["9.50", "-100"], &["10", "'NaN'"]);
    assert_values(s, "float8", "v = 0", &["1e-300"], &["'-0'"]);
    assert_values(s, "int", "v = 4294967297", &["1"], &[]);
    assert_values(
        s,
        "smallint",
        "v < 4294967297 AND v > -1",
        &["-1"],
        &["32767"],
    );
    assert_values(
        s,
        "bigint",
        "v = -1::smallint",
        &["65535", "4294967295"],
        &["-1"],
    );
    assert_values(s, "int", "v IS NULL", &["0"], &["NULL"]);
    assert_values(s, "int", "v IS NOT NULL", &["NULL"], &["0"]);
    assert_values(s, "bool", "NOT v", &["true", "NULL"], &["false"]);
    assert_values(s, "bool", "v = true", &["false"], &["true"]);
    assert_values(s, "char(4)", "v = 'a '", &["'b'"], &["'a'"]);
    assert_values(s, "code", "v IN ('a', 'b')", &["'A'"], &["'b'"]);
    assert_values(s, "text", "v = current_user", &["'other'"], &["'postgres'"]);
    assert_values(
        s,
        "interval",
        "v = '1 day'",
        &["'23 hours'"],
        &["'24 hours'"],
    );
    assert_values(s, "size", "v < 'large'", &["'large'"], &["'medium'"]);
    let (ones, twos) = ("repeat('1', 32)::uuid", "repeat('2', 32)::uuid");
    assert_values(s, "uuid", &format!("v = {ones}"), &[twos], &[ones]);
}

#[test]
fn dates_and_timestamps_compare_across_types_in_the_readers_time_zone() {
    let server = Server::start();
    let s = &mut server.session();
    s.run("SET timezone = 'America/New_York'");
    let (before, midnight) = ("'2024-04-02 03:59:59.999999+00'", "'2024-04-02 04:00+00'");
    assert_values(
        s,
        "timestamptz",
        "v < date '2024-04-02'",
        &[midnight, "'infinity'"],
        &[before, "'-infinity'"],
    );
    assert_values(
        s,
        "timestamptz",
        "v >= timestamp '2024-04-02'",
        &[before],
        &[midnight],
    );
    assert_values(
        s,
        "timestamp",
        "v = date '2024-04-02'",
        &["'2024-04-02 00:00:01'"],
        &["'2024-04-02'"],
    );
    assert_values(
        s,
        "date",
        "v > timestamp '2024-04-02 12:00'",
        &["'2024-04-02'", "'-infinity'"],
        &["'2024-04-03'", "'infinity'"],
    );
    assert_values(
        s,
        "date",
        "v <= timestamptz '2024-04-02 03:00+00'",
        &["'2024-04-02'"],
        &["'2024-04-01'", "'4714-11-24 BC'"],
    );
    // 02:30 does not exist on that day, and is read as 03:30.
    assert_values(
        s,
        "timestamp",
        "v > timestamptz '2024-03-10 03:15'",
        &[],
        &["'2024-03-10 02:30'"],
    );
}

#[test]
fn long_values_are_never_missed() {
    let server = Server::start();
    let s = &mut server.session();
    for length in [200, 5000, 500_000] {
        let long = format!("repeat('m', {length})");
        assert_values(s, "text", &format!("v = {long}"), &["'m'"], &[&long]);
        assert_values(s, "text", "v > 'a'", &[], &[&long]);
        assert_values(s, "text", &format!("v <= {long}"), &[], &["'m'"]);
    }
}

#[test]
fn collations_decide_equality_and_order() {
    let server = Server::start();
    let s = &mut server.session();
    assert_values(s, "text COLLATE \"C\"", "v < 'a'", &["'b'"], &["'B'"]);
    let create = "CREATE COLLATION caseless (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
                  CREATE COLLATION english (provider = icu, locale = 'en')";
    if s.try_rows(create).is_err() {
        return skip("this server has no ICU");
    }
    assert_values(s, "text COLLATE english", "v < 'b'", &["'C'"], &["'A'"]);
    assert_values(
        s,
        "text COLLATE english",
        "v < 'b' COLLATE \"C\"",
        &[],
        &["'C'"],
    );
    assert_values(
        s,
        "text COLLATE caseless",
        "v = 'abc'",
        &["'abd'"],
        &["'ABC'"],
    );
    assert_values(s, "text", "v = 'abc' COLLATE caseless", &[], &["'ABC'"]);
}

#[test]
fn citext_ignores_case() {
    if !has_extension("citext") {
        return skip("this server has no citext");
    }
    let server = Server::start();
    let s = &mut server.session();
    s.run("CREATE EXTENSION citext");
    assert_values(s, "citext", "v = 'Acme'", &["'Other'"], &["'ACME'"]);
    assert_values(s, "citext", "v < 'b'", &["'C'"], &["'A'"]);
    assert_values(s, "text", "v::citext = 'Acme'", &[], &["'ACME'"]);
}

#[test]
fn an_entry_depends_only_on_the_partitions_that_it_can_read() {
    let server = Server::start();
    let mut session = server.session();
    session.run(
        "CREATE TABLE orders (tenant int, day date, total int) PARTITION BY LIST (tenant);
         CREATE TABLE first PARTITION OF orders FOR VALUES IN (1);
         CREATE TABLE rest PARTITION OF orders DEFAULT;
         SET plan_cache_mode = force_generic_plan; SET app.tenant = 1",
    );
    session.run(&format!("PREPARE q(int) AS {}", total("tenant = $1")));
    let by_setting = total("tenant = current_setting('app.tenant')::int");
    for query in [&total("tenant = 1"), "EXECUTE q(1)", &by_setting] {
        assert_region(&mut session, query, &[order(2, 1)], &[order(1, 1)]);
    }
}
