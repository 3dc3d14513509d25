//! Interruptions, crashes and stalls cost at most a miss.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use pg_test::{Pause, Server, Session, Wire};

use crate::support::{BUMP, SUM, TABLES, each, sized, start, start_with};

/// About 3 MB, far more than a socket buffers.
const LARGE: &str = "SELECT v, repeat(md5(g::text), 30) FROM t, generate_series(1, 1000) g";

/// A client that has asked for [`LARGE`] and reads none of it.
fn stalled(server: &Server) -> Wire {
    let mut wire = server.wire();
    wire.send_query(LARGE).flush();
    server.session().wait_for(&format!(
        "SELECT wait_event = 'ClientWrite' FROM pg_stat_activity WHERE pid = {}",
        wire.pid()
    ));
    wire
}

#[test]
fn cancel_timeout_and_terminate_at_every_step_leave_the_cache_exact() {
    let (server, mut s) = start();
    let steps = [
        ("after_plan", false),
        ("before_lookup", false),
        ("before_run", false),
        ("before_store", false),
        ("after_plan", true),
        ("after_copy", true),
    ];
    each(&steps, |&(point, warm)| {
        for interruption in ["pg_cancel_backend", "pg_terminate_backend", "timeout"] {
            s.run(BUMP);
            if warm {
                s.assert_cached(SUM);
            }
            let mut pause = Pause::new(&server);
            let mut victim = server.session();
            let pid = victim.pid();
            if interruption == "timeout" {
                victim.run(&format!("SET query_cache.pause_at = '{point}'"));
                victim.assert_error(
                    &format!("SET LOCAL statement_timeout = '50ms'; {SUM}"),
                    "57014",
                );
            } else {
                let pending = pause.hold(victim, point, SUM);
                s.run(&format!("SELECT {interruption}({pid})"));
                let result;
                (victim, result) = pending.try_finish();
                assert!(result.is_err());
            }
            pause.release();
            if interruption != "pg_terminate_backend" {
                victim.warm(SUM);
            }
            s.warm(SUM);
        }
    });
}

#[test]
fn an_interruption_while_rows_are_sent_leaves_the_cache_exact() {
    let (server, mut s) = start();
    each(&[0, 1, 5], |&earlier_runs| {
        for function in ["pg_cancel_backend", "pg_terminate_backend"] {
            s.run(BUMP);
            for _ in 0..earlier_runs {
                server.wire().run(LARGE);
            }
            let mut wire = stalled(&server);
            s.run(&format!("SELECT {function}({})", wire.pid()));
            let last =
                std::iter::from_fn(|| wire.receive()).find(|message| !b"TD".contains(&message.tag));
            if function == "pg_cancel_backend" {
                assert_eq!(
                    last.and_then(|error| error.field(b'C')).as_deref(),
                    Some("57014")
                );
                wire.reply();
                assert_eq!(wire.query(LARGE).tagged(b'D').count(), 3000);
            }
            assert_eq!(s.warm(LARGE).rows.len(), 3000);
        }
    });
}

#[test]
fn a_client_that_stops_reading_blocks_nobody() {
    let (server, mut s) = start_with(&[
        ("query_cache.shared_memory", "64MB"),
        ("query_cache.wait_timeout", "100ms"),
    ]);
    each(&[0, 1, 5], |&earlier_runs| {
        s.run(BUMP);
        for _ in 0..earlier_runs {
            server.wire().run(LARGE);
        }
        let expected = s.uncached(LARGE).to_string();
        let mut wire = stalled(&server);
        s.checked(LARGE);
        s.run(BUMP).warm(LARGE);
        s.run("SELECT query_cache.invalidate()");
        // Overwrites the memory that the stalled client's entry had.
        for key in 0..80 {
            s.run(&format!("SELECT {key}, repeat('x', 1000000)"));
        }
        assert!(wire.reply().text() == expected);
    });
}

#[test]
fn a_client_that_vanishes_midway_stores_no_part_of_a_result() {
    let (server, mut s) = start();
    drop(stalled(&server));
    assert_eq!(s.warm(LARGE).rows.len(), 3000);
}

#[test]
fn kill_9_of_a_backend_restarts_with_an_exact_cache() {
    let (server, _) = start();
    for (point, sql) in [
        ("before_store", "TABLE t"),
        ("after_copy", SUM),
        ("after_register", BUMP),
    ] {
        server.session().warm(SUM);
        let mut victim = server.session();
        let pid = victim.pid();
        let mut pause = Pause::new(&server);
        let _pending = pause.hold(victim, point, sql);
        server.kill_backend(pid);
        let mut s = server.session();
        s.warm(SUM);
        s.run(BUMP).assert_cached(SUM);
    }
}

/// Repeats `change` while three sessions write and read `t` in the database `busy`.
fn under_load(server: &Server, change: impl Fn()) {
    let done = AtomicBool::new(false);
    let work = |s: &mut Session, id: i32| -> Result<(), pg_test::postgres::Error> {
        let read = format!("SELECT v FROM t WHERE id = {id}");
        while !done.load(Ordering::Relaxed) {
            let written = s.try_rows(&format!(
                "UPDATE t SET v = v + 1 WHERE id = {id} RETURNING v"
            ))?;
            for _ in 0..5 {
                assert_eq!(s.try_rows(&read)?, written);
            }
        }
        Ok(())
    };
    thread::scope(|scope| {
        for id in 1..=3 {
            let (done, work) = (&done, &work);
            scope.spawn(move || {
                while !done.load(Ordering::Relaxed) {
                    let Ok(mut s) = server.try_connect("busy", "postgres") else {
                        continue;
                    };
                    // Only the loss of the connection may end the work.
                    if let Some(error) = work(&mut s, id)
                        .err()
                        .as_ref()
                        .and_then(|e| e.as_db_error())
                    {
                        assert_eq!(error.severity(), "FATAL", "{error}");
                    }
                }
            });
        }
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            for _ in 0..6 {
                let mut s = server.session();
                let hits = s.stat("hits");
                s.wait_for(&format!(
                    "SELECT hits > {hits} + 20 FROM query_cache.stats()"
                ));
                change();
            }
        }));
        done.store(true, Ordering::Relaxed);
        outcome.unwrap();
    });
}

fn with_busy_database() -> Server {
    let server = Server::start();
    server
        .connect("template1", "postgres")
        .run(TABLES)
        .run("CREATE EXTENSION pg_query_cache");
    server.session().run("CREATE DATABASE busy");
    server
}

#[test]
fn drop_extension_under_load_fails_no_query() {
    let server = with_busy_database();
    under_load(&server, || {
        server
            .connect("busy", "postgres")
            .run("DROP EXTENSION pg_query_cache")
            .run("SELECT pg_sleep(0.02)")
            .run("CREATE EXTENSION pg_query_cache");
    });
}

#[test]
fn drop_database_under_load_leaves_the_others_cached() {
    let server = with_busy_database();
    let query = sized(0, 100);
    server.session().assert_cached(&query);
    under_load(&server, || {
        let mut s = server.session();
        s.run("ALTER DATABASE busy ALLOW_CONNECTIONS false")
            .run("DROP DATABASE busy WITH (FORCE)")
            .run("CREATE DATABASE busy");
    });
    server.session().assert_hit(&query);
}

#[test]
fn a_backends_memory_is_flat() {
    crate::soak::assert_memory_is_flat(20_000);
}

#[test]
fn one_write_invalidates_many_entries() {
    crate::soak::assert_one_write_invalidates(2_000);
}

#[test]
fn a_column_that_autovacuum_drops_with_an_orphaned_table_is_not_served() {
    let mut server = Server::with(&[("autovacuum_naptime", "1")]);
    let mut owner = server.session();
    owner.run("CREATE TEMP TABLE orphan (x int); CREATE TABLE kept (id int, c orphan)");
    owner.run("INSERT INTO kept VALUES (1, ROW(2)); CHECKPOINT");
    server.crash();
    let (mut s, query) = (server.session(), "SELECT to_json(kept)::text FROM kept");
    assert_eq!(s.assert_cached(query), r#"{"id":1,"c":{"x":2}}"#);
    server.configure("autovacuum", "on");
    server.reload();
    let mut observer = server.session();
    observer.wait_for("SELECT NOT EXISTS (SELECT FROM pg_class WHERE relname = 'orphan')");
    assert_eq!(s.rows(query), r#"{"id":1}"#);
}

#[test]
fn what_on_commit_drop_takes_with_it_is_not_served() {
    crate::scripts::assert_as_plain(&[(
        "CREATE DOMAIN d AS int; CREATE TABLE p (k int, j d) PARTITION BY LIST (k);
         CREATE TABLE middle PARTITION OF p FOR VALUES IN (1) PARTITION BY LIST (j);
         CREATE TABLE leaf PARTITION OF middle DEFAULT; INSERT INTO p VALUES (1, 1)",
        "a: SELECT count(*) FROM p
         b: CREATE TEMP TABLE harmless (x serial) ON COMMIT DROP
         a: SELECT count(*) FROM p => hit
         b: CREATE TEMP TABLE brief (x serial) ON COMMIT DROP; ALTER DOMAIN d SET DEFAULT nextval('brief_x_seq')
         a: SELECT count(*) FROM p",
    )]);
}
