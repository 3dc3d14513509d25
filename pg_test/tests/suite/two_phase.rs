//! Prepared transactions, whoever finishes them and whenever they were prepared.

use pg_test::{Replicated, Server, Session};

use crate::disk::SETTINGS;
use crate::support::{BUMP, OTHER, SUM, TABLES, each, start, start_with};

const CALL: &str = "SELECT f(), sum(n) FROM other";
const REPEATABLE: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT pg_current_snapshot()";

fn define(n: i32) -> String {
    format!(
        "CREATE OR REPLACE FUNCTION public.f() RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT {n}'"
    )
}

/// A publisher of `t`, and a subscriber whose apply worker prepares and finishes its transactions.
fn subscribed() -> (Server, Server) {
    let publisher = Server::builder()
        .without_library()
        .set("wal_level", "logical")
        .start();
    let mut source = publisher.session();
    source.run(TABLES).run("CREATE PUBLICATION p FOR TABLE t");
    let retry = [("wal_retrieve_retry_interval", "50ms")];
    let (subscriber, mut s) = start_with(&[SETTINGS, &retry].concat());
    s.run("TRUNCATE t").run(&define(1)).run(&format!(
        "CREATE SUBSCRIPTION s CONNECTION '{}' PUBLICATION p WITH (two_phase)",
        publisher.conninfo("postgres")
    ));
    s.wait_for("SELECT subtwophasestate = 'e' FROM pg_subscription");
    (publisher, subscriber)
}

/// Waits with the cache off, so that it learns nothing from this. Locks are the last thing to go.
fn wait_for_prepared(server: &Server, count: usize) {
    server
        .session()
        .run("SET cache_mode = off")
        .wait_for(&format!(
            "SELECT count(*) = {count} AND (SELECT count(*) FROM pg_prepared_xacts) = {count}
         FROM pg_locks WHERE locktype = 'transactionid' AND pid IS NULL"
        ));
}

fn old_snapshot(server: &Server) -> Session {
    let mut old = server.session();
    old.run("SET cache_mode = off").run(REPEATABLE);
    old
}

#[test]
fn an_apply_worker_finishes_what_was_prepared_before_a_restart_or_a_crash() {
    let (publisher, mut server) = subscribed();
    let mut source = publisher.session();
    let [restart, crash]: [fn(&mut Server); 2] = [Server::restart, Server::crash];
    for (interrupt, end, before, after) in [
        (restart, "COMMIT", "60", "63"),
        (crash, "COMMIT", "63", "66"),
        (restart, "ROLLBACK", "66", "66"),
    ] {
        server.session().warm(SUM);
        source.run(&format!("BEGIN; {BUMP}; PREPARE TRANSACTION 'x'"));
        wait_for_prepared(&server, 1);
        // The worker goes on from the last transaction that is known to be on disk.
        server.session().run("CHECKPOINT");
        interrupt(&mut server);
        let mut old = old_snapshot(&server);
        source.run(&format!("{end} PREPARED 'x'"));
        wait_for_prepared(&server, 0);
        assert_eq!(old.run("RESET cache_mode").rows(SUM), before);
        assert_eq!(server.session().assert_cached(SUM), after);
        assert_eq!(old.assert_computed(SUM), before);
    }
}

#[test]
fn a_plan_from_before_an_apply_workers_prepared_ddl_stores_nothing() {
    let (publisher, mut server) = subscribed();
    let mut source = publisher.session();
    server.session().run(
        "CREATE FUNCTION redefine() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             EXECUTE format('CREATE OR REPLACE FUNCTION public.f() RETURNS int IMMUTABLE LANGUAGE sql AS %L', 'SELECT ' || NEW.id);
             RETURN NULL;
         END $$;
         CREATE TRIGGER redefine AFTER INSERT ON t FOR EACH ROW EXECUTE FUNCTION redefine();
         ALTER TABLE t ENABLE REPLICA TRIGGER redefine",
    );
    for (id, restarts) in [(4, false), (5, true)] {
        source.run(&format!(
            "BEGIN; INSERT INTO t VALUES ({id}, 0); PREPARE TRANSACTION 'x'"
        ));
        wait_for_prepared(&server, 1);
        if restarts {
            server.restart();
        }
        // In a transaction that has its locks, a backend reads no invalidation messages.
        let mut wire = server.wire();
        wire.run("BEGIN");
        wire.parse("q", CALL, &[]);
        wire.prepared("q", &[], &[]).ok();
        source.run("COMMIT PREPARED 'x'");
        wait_for_prepared(&server, 0);
        wire.prepared("q", &[], &[]).ok();
        assert_eq!(server.session().warm(CALL), format!("{id}|1").as_str());
    }
}

#[test]
fn what_was_prepared_before_a_promotion_holds_back_only_the_snapshots_that_miss_its_end() {
    each(&["COMMIT", "ROLLBACK"], |&end| {
        let pair = Replicated::start(Server::builder());
        let mut writer = pair.primary.session();
        writer.run(TABLES);
        writer.run(&format!("BEGIN; {BUMP}; PREPARE TRANSACTION 'x'"));
        // A commit flushes the WAL before it.
        writer.run("UPDATE other SET n = 1").replicate();
        pair.standby.promote();
        let (mut old, mut s) = (old_snapshot(&pair.standby), pair.standby.session());
        s.run(&format!("{end} PREPARED 'x'"));
        assert_eq!(
            old.run("RESET cache_mode").assert_bypass(SUM, "prepared"),
            "60"
        );
        assert_eq!(
            s.assert_cached(SUM),
            if end == "COMMIT" { "63" } else { "60" }
        );
    });
}

#[test]
fn a_promotion_with_nothing_to_replay_knows_what_was_prepared() {
    let (mut server, mut s) = start();
    s.run(&format!("BEGIN; {BUMP}; PREPARE TRANSACTION 'x'"));
    server.stop();
    std::fs::write(server.data_dir().join("standby.signal"), "").unwrap();
    server.start_again();
    server.promote();
    let mut s = server.session();
    assert_eq!(s.assert_bypass(SUM, "prepared"), "60");
    assert_eq!(s.run("COMMIT PREPARED 'x'").assert_cached(SUM), "63");
}

#[test]
fn prepared_ddl_stops_no_other_hit_until_there_is_too_much_to_follow() {
    let (_server, mut s) = start_with(&[("max_prepared_transactions", "70")]);
    s.assert_cached(OTHER);
    for n in 0..70 {
        s.run(&format!(
            "BEGIN; CREATE SCHEMA s{n}; PREPARE TRANSACTION '{n}'"
        ));
        if n < 64 {
            s.assert_hit(OTHER);
        }
    }
    s.assert_bypass(OTHER, "definition");
    (0..70).for_each(|n| _ = s.run(&format!("COMMIT PREPARED '{n}'")));
    s.assert_hit(OTHER);
}

#[test]
fn a_query_is_cached_as_soon_as_ddl_has_released_its_lock() {
    let (server, mut s) = start();
    let flag = server.data_dir().join("query_cache.pause");
    let mut writer = server.session();
    writer.run("SET query_cache.pause_at = after_unlocking; BEGIN; TRUNCATE t");
    std::fs::write(&flag, "").unwrap();
    let writer = writer.spawn("COMMIT");
    assert_eq!(s.assert_cached("SELECT count(*) FROM t"), "0");
    assert!(!writer.is_finished());
    std::fs::remove_file(&flag).unwrap();
    writer.finish();
}

#[test]
fn staleness_does_not_cover_a_write_that_the_session_prepared_and_another_committed() {
    let (server, mut s) = crate::support::start_with(&[("max_prepared_transactions", "2")]);
    let stale = format!("/* query_cache: stale=1h */ {SUM}");
    s.run("BEGIN").run(BUMP).run("PREPARE TRANSACTION 'own'");
    s.rows(&stale);
    assert_eq!(s.rows(&stale), "60");
    s.run("SELECT query_cache.invalidate()").rows(&stale);
    server.session().run("COMMIT PREPARED 'own'");
    assert_eq!(s.rows(&stale), "63");
    assert_eq!(s.assert_hit(&stale), "63");
}
