//! Sessions that ask the same cold, expensive query share one computation.

use pg_test::{Pause, Pending, Server, Session, wait_until};

use crate::support::{BUMP, SUM, start, start_with};

/// Gives 12000000, and 12600000 after [`BUMP`].
const SLOW: &str = "SELECT sum(v) FROM t, generate_series(1, 200000)";
const PATIENT: (&str, &str) = ("query_cache.wait_timeout", "100s");

/// Starts a session on [`SLOW`] and returns once pg_stat_activity shows it waiting.
#[track_caller]
fn follow(server: &Server, session: Session) -> (i32, Pending) {
    follow_query(server, session, SLOW)
}

#[track_caller]
fn follow_query(server: &Server, mut session: Session, sql: &str) -> (i32, Pending) {
    let pid = session.pid();
    let pending = session.spawn(sql);
    let mut observer = server.session();
    let waiting =
        format!("SELECT wait_event_type = 'Extension' FROM pg_stat_activity WHERE pid = {pid}");
    wait_until("the follower waits", || {
        assert!(!pending.is_finished(), "the follower did not wait");
        observer.value(&waiting) == "t"
    });
    (pid, pending)
}

fn assert_computed_once(settings: &[(&str, &str)], count: usize) {
    let (server, mut s) = start_with(&[&[PATIENT], settings].concat());
    let mut pause = Pause::new(&server);
    let leader = pause.hold(server.session(), "before_store", SLOW);
    let followers: Vec<_> = (0..count)
        .map(|_| follow(&server, server.session()).1)
        .collect();
    pause.release();
    assert_eq!(leader.finish().0.last().status, "miss");
    for follower in followers {
        let (mut session, rows) = follower.finish();
        let last = session.last();
        assert_eq!(rows, "12000000");
        assert_eq!((&*last.status, &*last.source), ("hit", "shared"));
    }
    assert_eq!(
        (s.stat("misses"), s.stat("shared_waits")),
        (1, count as i64)
    );
}

#[test]
fn sixty_four_sessions_compute_once() {
    assert_computed_once(&[], 63);
}

#[test]
fn work_is_shared_at_capacity_zero() {
    assert_computed_once(&[("query_cache.capacity", "0")], 3);
}

#[test]
fn work_is_shared_from_the_first_run_under_adaptive_admission() {
    assert_computed_once(&[("query_cache.admission", "adaptive")], 3);
}

#[test]
fn capacity_zero_keeps_nothing() {
    let (_server, mut s) = start_with(&[("query_cache.capacity", "0")]);
    s.run(SLOW).assert_computed(SLOW);
    assert_eq!(s.stat("entries"), 0);
}

#[test]
fn a_wait_is_bounded_by_wait_timeout() {
    let (server, mut s) = start();
    let mut pause = Pause::new(&server);
    let _leader = pause.hold(server.session(), "before_store", SLOW);
    for timeout in ["50ms", "0"] {
        s.run(&format!(
            "SET query_cache.wait_timeout = '{timeout}'; SET statement_timeout = '8s'"
        ));
        assert_eq!(s.checked(SLOW).0, "12000000");
    }
}

#[test]
fn a_wait_can_be_cancelled_or_terminated() {
    let (server, mut s) = start_with(&[PATIENT]);
    let mut pause = Pause::new(&server);
    let leader = pause.hold(server.session(), "before_store", SLOW);
    for function in ["pg_cancel_backend", "pg_terminate_backend"] {
        let (pid, follower) = follow(&server, server.session());
        s.run(&format!("SELECT {function}({pid})"));
        assert!(follower.try_finish().1.is_err());
    }
    server
        .session()
        .run("SET statement_timeout = '5ms'")
        .assert_error(SLOW, "57014");
    pause.release();
    leader.finish();
    s.assert_hit(SLOW);
}

#[test]
fn waiters_go_on_at_once_when_the_computing_session_fails() {
    // A waiter that sat out its wait_timeout would hit its statement_timeout first.
    let (server, mut s) = start_with(&[PATIENT, ("statement_timeout", "30s")]);
    for (begin, function) in [
        ("", "pg_cancel_backend"),
        ("BEGIN; SAVEPOINT a", "pg_cancel_backend"),
        ("", "pg_terminate_backend"),
    ] {
        s.run("SELECT query_cache.invalidate()");
        let mut pause = Pause::new(&server);
        let mut leader = server.session();
        let pid = leader.run(begin).pid();
        let leader = pause.hold(leader, "before_store", SLOW);
        let followers = [
            follow(&server, server.session()).1,
            follow(&server, server.session()).1,
        ];
        s.run(&format!("SELECT {function}({pid})"));
        let (_still_connected, result) = leader.try_finish();
        assert!(result.is_err());
        for follower in followers {
            assert_eq!(follower.finish().1, "12000000");
        }
    }
}

#[test]
fn a_waiter_that_holds_what_the_computing_session_needs_causes_no_deadlock() {
    let (server, mut s) = start_with(&[
        PATIENT,
        ("statement_timeout", "30s"),
        ("deadlock_timeout", "100ms"),
    ]);
    s.run("SELECT pg_advisory_lock(7777)");
    let mut leader = server.session();
    leader.run("SET query_cache.pause_at = 'before_store'");
    let leader = leader.spawn(SLOW);
    s.wait_for("SELECT count(*) = 1 FROM pg_locks WHERE NOT granted");
    assert_eq!(
        s.run("SET query_cache.wait_timeout = '1s'").rows(SLOW),
        "12000000"
    );
    s.run("SELECT pg_advisory_unlock(7777)");
    assert_eq!(leader.finish().1, "12000000");
}

#[test]
fn a_result_is_shared_only_with_snapshots_that_match() {
    let (server, mut s) = start_with(&[PATIENT]);
    let mut pause = Pause::new(&server);
    let leader = pause.hold(server.session(), "before_store", SLOW);
    let (_, before) = follow(&server, server.session());
    s.run(BUMP);
    let after = server.session().spawn(SLOW);
    pause.release();
    assert_eq!(leader.finish().1, "12000000");
    assert_eq!(before.finish().1, "12000000");
    assert_eq!(after.finish().1, "12600000");
}

#[test]
fn a_result_that_a_write_overtook_is_handed_to_its_waiters() {
    let partitioned = "DROP TABLE t; CREATE TABLE t (id int, v int) PARTITION BY LIST (id);
        CREATE TABLE rest PARTITION OF t DEFAULT; INSERT INTO t VALUES (1, 10), (2, 20), (3, 30)";
    for setup in ["", partitioned] {
        let (server, mut s) = start_with(&[PATIENT]);
        s.run(setup);
        let mut pause = Pause::new(&server);
        let leader = pause.hold(server.session(), "before_store", SLOW);
        let (_, waiter) = follow(&server, server.session());
        s.run(BUMP);
        pause.release();
        assert!(!leader.finish().0.last().stored);
        let (mut waiter, rows) = waiter.finish();
        assert_eq!(rows, "12000000");
        assert_eq!(waiter.last().source, "shared");
        assert_eq!(s.stat("entries"), 0);
        assert_eq!(s.assert_miss(SLOW), "12600000");
    }
}

#[test]
fn a_waiter_that_sees_a_write_to_a_partition_is_not_handed_the_result_from_before_it() {
    let (server, mut s) = start_with(&[PATIENT]);
    s.run(
        "DROP TABLE t; CREATE TABLE t (id int, v int) PARTITION BY LIST (id);
         CREATE TABLE rest PARTITION OF t DEFAULT; INSERT INTO t VALUES (1, 10), (2, 20), (3, 30)",
    );
    let mut pause = Pause::new(&server);
    let leader = pause.hold(server.session(), "before_store", SLOW);
    s.run(BUMP);
    let (_, waiter) = follow(&server, server.session());
    pause.release();
    assert_eq!(leader.finish().1, "12000000");
    assert_eq!(waiter.finish().1, "12600000");
}

#[test]
fn a_wait_that_brings_nothing_leaves_the_query_its_whole_timeout() {
    // The planner takes it for expensive, and it is not.
    let sql =
        "SELECT v FROM t, generate_series(1, 200000) g WHERE id = 1 AND (SELECT false) ORDER BY g";
    let (server, mut s) = start_with(&[PATIENT]);
    let mut pause = Pause::new(&server);
    let _leader = pause.hold(server.session(), "before_store", sql);
    let names = "SELECT name FROM pg_settings WHERE name ~ '^(statement|transaction)_timeout'";
    for (waits, name) in (1..).zip(s.rows(names).to_string().lines()) {
        let mut waiter = server.session();
        waiter.run(&format!("SET {name} = '2s'; SET lock_timeout = '1ms'"));
        // Not stored, so that the next one has to wait too.
        waiter.run("SET query_cache.min_duration = '1min'");
        assert_eq!(waiter.status(sql), "miss");
        assert_eq!(s.stat("shared_waits"), waits);
    }
}

#[test]
fn nobody_waits_for_a_result_that_was_too_large() {
    let sql = "SELECT generate_series(1, 100000)";
    let small = ("query_cache.max_entry_size", "64kB");
    let (server, mut s) = start_with(&[PATIENT, small, ("statement_timeout", "30s")]);
    s.run(sql);
    let mut pause = Pause::new(&server);
    let _leader = pause.hold(server.session(), "before_run", sql);
    assert_eq!(s.rows(sql).rows.len(), 100_000);
    assert_eq!(s.stat("shared_waits"), 0);
}

#[test]
fn a_portal_that_is_bound_but_not_run_makes_nobody_wait() {
    let (server, mut s) = start_with(&[PATIENT, ("statement_timeout", "30s")]);
    let mut idle = server.wire();
    idle.run("BEGIN");
    idle.parse("", SLOW, &[])
        .bind("p", "", &[], &[])
        .sync()
        .ok();
    assert_eq!(s.rows(SLOW), "12000000");
}

#[test]
fn cheap_queries_never_wait() {
    let (server, mut s) = start_with(&[PATIENT]);
    s.run("ANALYZE t");
    let mut pause = Pause::new(&server);
    let _leader = pause.hold(server.session(), "before_store", SUM);
    assert_eq!(
        s.run("SET statement_timeout = '30s'").assert_miss(SUM),
        "60"
    );
    assert_eq!(s.stat("shared_waits"), 0);
}

#[test]
fn a_session_with_a_lock_timeout_does_not_wait_for_one_that_waits_for_a_lock() {
    let (server, _s) = start_with(&[PATIENT]);
    let mut pause = Pause::new(&server);
    let leader = pause.hold(server.session(), "before_store", SLOW);
    let mut impatient = server.session();
    impatient.run("SET lock_timeout = '1min'");
    assert_eq!(impatient.rows(SLOW), "12000000");
    assert_eq!(impatient.last().status, "miss");
    assert_eq!(impatient.stat("shared_waits"), 1);
    pause.release();
    leader.finish();
}

#[test]
fn nobody_waits_for_a_portal_whose_session_is_busy_with_something_else() {
    let (server, mut s) = start_with(&[("query_cache.wait_timeout", "1h")]);
    let mut holder = server.session();
    holder.run("BEGIN; LOCK other");
    let mut wire = server.wire();
    wire.run("BEGIN");
    wire.parse("", SLOW, &[])
        .bind("p", "", &[], &[])
        .sync()
        .ok();
    wire.send_query("TABLE other").flush();
    s.wait_for("SELECT EXISTS (SELECT FROM pg_locks WHERE NOT granted)");
    let pending = s.spawn(SLOW);
    wait_until("the second reader has its answer", || pending.is_finished());
    let (mut s, rows) = pending.finish();
    assert_eq!(rows, "12000000");
    assert_eq!(s.stat("shared_waits"), 1);
    s.assert_hit(SLOW);
}

#[test]
fn a_waiter_holds_the_index_locks_of_its_saved_plan() {
    let (server, mut s) = start_with(&[PATIENT, ("enable_seqscan", "off"), ("jit", "off")]);
    s.run(
        "CREATE TABLE p (id int PRIMARY KEY, v int) PARTITION BY LIST (id);
         CREATE TABLE p1 PARTITION OF p FOR VALUES IN (1); INSERT INTO p VALUES (1, 10)",
    );
    for (table, index) in [("t", "t_pkey"), ("p", "p1_pkey")] {
        let [leader, follower] = [(); 2].map(|()| {
            let mut session = server.session();
            session.run(&format!(
                "PREPARE q AS SELECT sum(v) FROM {table}, generate_series(1, 200000) WHERE id = 1"
            ));
            session.run("EXECUTE q");
            session
        });
        s.run(&format!("UPDATE {table} SET v = 1"));
        let mut pause = Pause::new(&server);
        let leader = pause.hold(leader, "before_store", "EXECUTE q");
        let (pid, follower) = follow_query(&server, follower, "EXECUTE q");
        let held = format!(
            "SELECT mode FROM pg_locks WHERE pid = {pid} AND relation = '{index}'::regclass"
        );
        assert_eq!(s.value(&held), "AccessShareLock");
        pause.release();
        leader.finish();
        let (mut session, rows) = follower.finish();
        assert_eq!(rows, "200000");
        assert_eq!(session.last().source, "shared");
    }
}
