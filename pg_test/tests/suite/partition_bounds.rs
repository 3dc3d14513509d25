//! Detaching or dropping a partition changes what a query reads, even if its session is not told.

use crate::support::start;

#[test]
fn an_invalid_entry_locks_no_partition_that_the_query_no_longer_reads() {
    let (_server, mut s) = start();
    s.run(
        "CREATE TABLE p (k int) PARTITION BY LIST (k);
         CREATE TABLE p1 PARTITION OF p FOR VALUES IN (1);",
    );
    s.assert_cached("SELECT count(*) FROM p");
    s.run("ALTER TABLE p DETACH PARTITION p1").run("BEGIN");
    s.assert_miss("SELECT count(*) FROM p");
    assert_eq!(
        s.number("SELECT count(*) FROM pg_locks WHERE relation = 'p1'::regclass"),
        0
    );
}

#[test]
fn bounds_that_come_from_a_default_partition_reach_no_entry() {
    let tree = "CREATE TABLE a (p int) PARTITION BY LIST (p); CREATE TABLE a1 PARTITION OF a FOR VALUES IN (1);
        CREATE TABLE d PARTITION OF a DEFAULT PARTITION BY LIST (p);
        CREATE TABLE n PARTITION OF d DEFAULT PARTITION BY LIST (p); CREATE TABLE leaf PARTITION OF n DEFAULT";
    let script = |table: &str, status: &str, exclusion: &str, change: &str| {
        format!(
            "a: SET constraint_exclusion = {exclusion}
             a: SELECT p FROM {table} WHERE p = 1
             a: TABLE {table}
             a: TABLE {table} => {status}
             b: {change}; INSERT INTO a VALUES (1)
             a: ? SELECT p FROM {table} WHERE p = 1
             c: SET constraint_exclusion = {exclusion}
             c: SELECT p FROM {table} WHERE p = 1"
        )
    };
    let scripts = ["DROP TABLE a1", "ALTER TABLE a DETACH PARTITION a1"].map(|change| {
        [
            script("n", "default partition", "partition", change),
            script("leaf", "default partition", "on", change),
            script("leaf", "hit", "partition", change),
            script("d", "default partition", "on", change),
            script("a", "default partition", "partition", change),
        ]
    });
    let cases = scripts
        .as_flattened()
        .iter()
        .map(|script| (tree, &script[..]));
    let flat = tree.split("CREATE TABLE n ").next().unwrap().to_owned()
        + "CREATE TABLE n PARTITION OF d FOR VALUES IN (1)";
    let hits = ["a", "d"].map(|table| script(table, "hit", "partition", "DROP TABLE a1"));
    let hits = hits.iter().map(|script| (&flat[..], &script[..]));
    crate::scripts::assert_as_plain(&Vec::from_iter(cases.chain(hits)));
}

#[test]
fn bounds_that_come_through_a_pending_detach_reach_no_entry() {
    let (server, mut s) = start();
    s.run(
        "CREATE TABLE a (p int) PARTITION BY LIST (p);
         CREATE TABLE d PARTITION OF a FOR VALUES IN (2) PARTITION BY HASH (p);
         CREATE TABLE n PARTITION OF d FOR VALUES WITH (MODULUS 1, REMAINDER 0) PARTITION BY LIST (p);
         CREATE TABLE leaf PARTITION OF n DEFAULT",
    );
    let sql = "SELECT count(*) FROM n WHERE p = 1";
    s.assert_cached(sql);
    s.run("BEGIN; LOCK ONLY d IN ACCESS SHARE MODE");
    let mut admin = server.session();
    admin.run("SET lock_timeout = '100ms'");
    admin.assert_error("ALTER TABLE d DETACH PARTITION n CONCURRENTLY", "55P03");
    s.run("COMMIT; SET lock_timeout = 0")
        .assert_bypass(sql, "being detached");
    admin.run("RESET lock_timeout; ALTER TABLE a DETACH PARTITION d");
    server.session().run("INSERT INTO n VALUES (1)");
    assert_eq!(server.session().run(sql).value(sql), "1");
}

#[test]
fn a_default_partition_that_was_added_during_a_detach_shares_no_old_bounds() {
    let (server, mut s) = start();
    s.run("CREATE TABLE a (p int) PARTITION BY LIST (p); CREATE TABLE a1 PARTITION OF a FOR VALUES IN (1)");
    s.run("BEGIN; LOCK ONLY a IN ACCESS SHARE MODE");
    let mut admin = server.session();
    admin.run("SET lock_timeout = '100ms'");
    admin.assert_error("ALTER TABLE a DETACH PARTITION a1 CONCURRENTLY", "55P03");
    s.run("COMMIT");
    admin.run(
        "RESET lock_timeout; CREATE TABLE d PARTITION OF a DEFAULT PARTITION BY LIST (p);
         CREATE TABLE leaf PARTITION OF d DEFAULT",
    );
    let sql = "SELECT count(*) FROM a WHERE p = 1";
    s.run("TABLE a");
    admin.run("ALTER TABLE a DETACH PARTITION a1 FINALIZE");
    server.session().run("INSERT INTO a VALUES (1)");
    s.run(sql).run(sql);
    assert_eq!(server.session().value(sql), "1");
}
