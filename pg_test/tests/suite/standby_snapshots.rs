//! Snapshots that a standby's session imports, or gets from a logical replication slot.

use std::thread;
use std::time::Duration;

use pg_test::{Replicated, Session, Wire};

use crate::standby::start_with;
use crate::support::{BUMP, SUM};

/// `None` where a standby cannot decode.
fn start(prepare: &str) -> Option<(Replicated, Session, Session)> {
    (pg_test::major() >= 16).then(|| {
        let (pair, mut writer, reader) =
            start_with(&[("wal_level", "logical"), ("max_prepared_transactions", "0")]);
        writer.run(prepare).replicate();
        (pair, writer, reader)
    })
}

/// A connection that has made a slot with `SNAPSHOT 'use'` or `'export'`, and the snapshot's name.
fn make_slot(pair: &Replicated, writer: &mut Session, snapshot: &str) -> (Wire, String) {
    let options = ["user", "postgres", "replication", "database"];
    let mut wire = Wire::connect_with(&pair.standby, &options);
    if snapshot == "use" {
        wire.run("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY");
    }
    let command = format!(
        "CREATE_REPLICATION_SLOT s{} TEMPORARY LOGICAL pgoutput (SNAPSHOT '{snapshot}')",
        wire.pid()
    );
    let row = thread::scope(|scope| {
        let making = scope.spawn(|| wire.run(&command));
        // A standby makes a slot once its primary has logged the running transactions.
        while !making.is_finished() {
            writer.run("SELECT pg_log_standby_snapshot()");
            thread::sleep(Duration::from_millis(50));
        }
        making.join().unwrap()
    });
    (wire, row.split('|').nth(2).unwrap().to_owned())
}

fn import(session: &mut Session, name: &str) {
    session.run(&format!(
        "BEGIN ISOLATION LEVEL REPEATABLE READ; SET TRANSACTION SNAPSHOT '{name}'"
    ));
}

#[test]
fn a_slots_snapshot_neither_leaves_an_entry_nor_gets_one() {
    // A rewrite gives the file a number that is not the table's.
    for prepare in ["VACUUM FULL t", "SELECT query_cache.track('t', 'id')"] {
        let Some((pair, mut writer, mut reader)) = start(prepare) else {
            return;
        };
        let (mut user, _) = make_slot(&pair, &mut writer, "use");
        assert_eq!(user.run(SUM), "60");
        assert_eq!(user.status(), "bypass");
        let (_exporter, name) = make_slot(&pair, &mut writer, "export");
        let mut importer = pair.standby.session();
        import(&mut importer, &name);
        assert_eq!(importer.assert_bypass(SUM, "slot"), "60");

        writer.run(BUMP).replicate();
        assert_eq!(reader.assert_cached(SUM), "63");
        assert_eq!(user.run(SUM), "60");
        assert_eq!(importer.assert_bypass(SUM, "slot"), "60");
        assert_eq!(importer.run("COMMIT").assert_hit(SUM), "63");
    }
}

#[test]
fn a_slots_snapshot_from_before_a_promotion_leaves_no_entry() {
    let Some((pair, mut writer, mut old)) = start("VACUUM FULL t") else {
        return;
    };
    let (_exporter, name) = make_slot(&pair, &mut writer, "export");
    import(&mut old, &name);
    writer.run(BUMP).replicate();
    pair.standby.promote();
    assert_eq!(old.value(SUM), "60");
    assert_eq!(pair.standby.session().assert_cached(SUM), "63");
    assert_eq!(old.assert_bypass(SUM, "does not see"), "60");
}

#[test]
fn an_imported_snapshot_that_overflowed_leaves_no_entry() {
    let (pair, mut writer, mut exporter) = start_with(&[]);
    let mut long = pair.primary.session();
    long.run("BEGIN");
    for _ in 0..70 {
        long.run("SAVEPOINT s; UPDATE other SET n = n; RELEASE s");
    }
    writer.run(BUMP).replicate();
    let name = exporter
        .run("BEGIN ISOLATION LEVEL REPEATABLE READ")
        .value("SELECT pg_export_snapshot()");
    let mut importer = pair.standby.session();
    import(&mut importer, &name);
    writer.run("UPDATE t SET v = v + 100 WHERE id = 1");
    long.run("UPDATE t SET v = v + 1000 WHERE id = 2; COMMIT");
    long.replicate();
    importer.assert_bypass(SUM, "does not see");
    assert_eq!(pair.standby.session().assert_cached(SUM), "1163");
    importer.assert_bypass(SUM, "does not see");
}
