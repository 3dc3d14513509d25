//! Huge statements work as they do without the cache: they hit, or bypass with a reason.

use pg_test::{Server, Wire};

use crate::support::{each, start, start_with};

/// Runs a statement three times, and returns whether the last run hit.
#[track_caller]
fn hits_or_says_why(wire: &mut Wire, expected: &str, run: impl Fn(&mut Wire) -> String) -> bool {
    for _ in 0..3 {
        assert_eq!(run(wire), expected);
    }
    let last = wire.run("SELECT status, reason <> '' FROM query_cache.last_query()");
    assert!(last.starts_with("hit") || last.ends_with("|t"), "{last}");
    last.starts_with("hit")
}

#[test]
fn a_ten_megabyte_statement() {
    let (server, _) = start();
    let filler = "x".repeat(10 << 20);
    let statements = [
        format!("SELECT length('{filler}') / 1048576"),
        format!("/* {filler} */ SELECT 10"),
        format!("SELECT 10 {}", "/**/ ".repeat(2 << 20)),
        format!(
            "SELECT v FROM t WHERE id::text IN ('1'{})",
            format!(",'{}'", &filler[..100]).repeat(100_000)
        ),
    ];
    for sql in &statements {
        hits_or_says_why(&mut server.wire(), "10", |wire| wire.run(sql));
    }
}

#[test]
fn a_message_of_twenty_thousand_statements() {
    let (server, mut s) = start();
    let reply = server
        .wire()
        .query(&"SELECT v FROM t WHERE id = 1;".repeat(20_000))
        .ok();
    assert_eq!(reply.tagged(b'D').count(), 20_000);
    assert_eq!(s.stat("hits"), 19_999);
}

#[test]
fn ten_thousand_parameters() {
    let (server, _) = start();
    let list: Vec<_> = (1..=10_000).map(|n| format!("${n}")).collect();
    let mut wire = server.wire();
    wire.parse(
        "q",
        &format!("SELECT sum(v) FROM t WHERE id IN ({})", list.join(",")),
        &[],
    );
    for (last, sum) in [("1", "10"), ("2", "20")] {
        let mut params = vec!["0"; 9_999];
        params.push(last);
        hits_or_says_why(&mut wire, sum, |wire| {
            wire.prepared("q", &params, &[]).ok().text()
        });
    }
}

#[test]
fn five_thousand_partitions() {
    let (server, mut s) = start_with(&[("max_locks_per_transaction", "256")]);
    s.run("CREATE TABLE p (k int) PARTITION BY RANGE (k)");
    // Two levels, because each new partition costs PostgreSQL time in the number of its siblings.
    for group in (0..5000).step_by(100) {
        s.run(&format!("CREATE TABLE g{group} PARTITION OF p FOR VALUES FROM ({group}) TO ({group} + 100) PARTITION BY LIST (k)"));
        let create = |k| format!("CREATE TABLE p{k} PARTITION OF g{group} FOR VALUES IN ({k});");
        s.run(&(group..group + 100).map(create).collect::<String>());
    }
    let mut wire = server.wire();
    hits_or_says_why(&mut wire, "0", |wire| wire.run("SELECT count(*) FROM p"));
    s.run("INSERT INTO p VALUES (4999)");
    hits_or_says_why(&mut wire, "1", |wire| wire.run("SELECT count(*) FROM p"));
    assert!(hits_or_says_why(&mut wire, "1", |wire| wire
        .run("SELECT count(*) FROM p WHERE k = 4999")));
    s.run("INSERT INTO p SELECT generate_series(0, 4999)");
    assert_eq!(wire.run("SELECT count(*) FROM p WHERE k = 4999"), "2");
}

#[test]
fn a_deep_expression_fails_only_where_plain_postgresql_does() {
    let (cached, plain) = (Server::start(), Server::plain());
    let forms: [fn(usize) -> String; 3] = [
        |depth| {
            format!(
                "SELECT g{} FROM generate_series(1, 1) g",
                " + 1".repeat(depth)
            )
        },
        |depth| {
            format!(
                "SELECT {}g{} FROM generate_series(1, 1) g",
                "abs(".repeat(depth),
                ")".repeat(depth)
            )
        },
        |depth| {
            format!(
                "SELECT {}1{}",
                "(SELECT ".repeat(depth / 10),
                ")".repeat(depth / 10)
            )
        },
    ];
    each(&[100, 1_000, 2_000, 3_000, 100_000], |&depth| {
        for form in forms {
            let sql = form(depth);
            let expected = plain.wire().query(&sql);
            let mut wire = cached.wire();
            match expected.error() {
                None => drop(hits_or_says_why(&mut wire, &expected.text(), |wire| {
                    wire.run(&sql)
                })),
                Some(error) => assert_eq!(
                    wire.query(&sql).error().and_then(|e| e.field(b'C')),
                    error.field(b'C')
                ),
            }
        }
    });
}

#[test]
fn the_widest_row_hits() {
    let (_server, mut s) = start();
    s.assert_cached(&format!(
        "SELECT {}v FROM t",
        "nullif(id, 2), ".repeat(1663)
    ));
}

#[test]
fn a_type_with_a_billion_paths_to_its_fields_stalls_no_function() {
    let (_server, mut s) = crate::support::start();
    for level in 0..=10 {
        s.run(&format!("CREATE TYPE c{level} AS ()"));
    }
    // From the outside in, as PostgreSQL itself follows every path below a new field.
    for level in (1..=10).rev() {
        for field in 0..8 {
            s.run(&format!(
                "ALTER TYPE c{level} ADD ATTRIBUTE f{field} c{}",
                level - 1
            ));
        }
    }
    s.run("CREATE FUNCTION g(x c10, n int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN num_nulls(x); END'");
    s.run("INSERT INTO other SELECT g(NULL, 0)");
    assert_eq!(s.warm("SELECT sum(g(NULL, v)) FROM t"), "3");
}
