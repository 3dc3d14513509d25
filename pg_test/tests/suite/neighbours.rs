//! Other extensions keep working, loaded before or after this one, and their writes are seen.

use pg_test::{Server, Session, has_extension, has_library, output, tool};

use crate::support::{BUMP, OTHER, SUM, TABLES, each, start, start_with};

fn in_either_load_order(library: &str, check: impl Fn(&Server, &mut Session)) {
    if has_library(library) {
        each(
            &[
                format!("{library}, pg_query_cache"),
                format!("pg_query_cache, {library}"),
            ],
            |order| {
                let (server, mut s) = start_with(&[("shared_preload_libraries", order)]);
                check(&server, &mut s);
            },
        );
    }
}

/// Runs `SELECT * FROM t` twice in each protocol: a miss and three hits.
fn read_four_times(server: &Server) {
    let mut wire = server.wire();
    let query = "SELECT * FROM t";
    for reply in [
        wire.query(query),
        wire.query(query),
        wire.extended(query, &[], &[]),
        wire.extended(query, &[], &[]),
    ] {
        assert_eq!(reply.text(), "1|10\n2|20\n3|30");
    }
    assert_eq!(server.session().stat("hits"), 3);
}

#[test]
fn pg_stat_statements_counts_hits_and_their_rows() {
    in_either_load_order("pg_stat_statements", |server, s| {
        s.run("CREATE EXTENSION pg_stat_statements; ALTER DATABASE postgres SET pg_stat_statements.track_planning = on");
        read_four_times(server);
        assert_eq!(
            s.rows("SELECT calls, rows FROM pg_stat_statements WHERE query = 'SELECT * FROM t'"),
            "4|12"
        );
    });
}

#[test]
fn auto_explain_logs_the_real_plan_of_a_miss_and_logs_hits_too() {
    in_either_load_order("auto_explain", |server, s| {
        for setting in [
            "log_min_duration = 0",
            "log_analyze = on",
            "log_verbose = on",
        ] {
            s.run(&format!(
                "ALTER DATABASE postgres SET auto_explain.{setting}"
            ));
        }
        read_four_times(server);
        let log = server.log();
        assert_eq!(log.matches("Query Text: SELECT * FROM t\n").count(), 4);
        assert!(log.contains("Seq Scan on public.t"));
    });
}

#[test]
fn pgaudit_logs_every_hit_with_its_table() {
    in_either_load_order("pgaudit", |server, s| {
        s.run("CREATE EXTENSION pgaudit; CREATE ROLE auditor; GRANT SELECT (v) ON t TO auditor");
        for setting in ["log = 'read'", "log_relation = on", "role = auditor"] {
            s.run(&format!("ALTER DATABASE postgres SET pgaudit.{setting}"));
        }
        read_four_times(server);
        let log = server.log();
        for kind in ["AUDIT: SESSION", "AUDIT: OBJECT"] {
            let lines = log.lines().filter(|line| {
                line.contains(kind) && line.contains("TABLE,public.t,SELECT * FROM t")
            });
            assert_eq!(lines.count(), 4, "{kind}");
        }
    });
}

#[test]
fn postgis_queries_hit_and_follow_their_tables() {
    in_either_load_order("postgis-3", |_, s| {
        s.run("CREATE EXTENSION postgis; CREATE TABLE places AS SELECT id, ST_Point(id, v, 4326) AS at FROM t;
               CREATE INDEX ON places USING gist (at)");
        let near = "SELECT id, at, ST_AsText(at) FROM places WHERE ST_DWithin(at, ST_Point(1, 10, 4326), 15) ORDER BY at <-> 'SRID=4326;POINT(0 0)'";
        assert_eq!(s.assert_cached(near).rows.len(), 2);
        assert_eq!(
            s.run("DELETE FROM places WHERE id = 1")
                .assert_cached(near)
                .rows
                .len(),
            1
        );
        // ST_Transform is declared IMMUTABLE but reads spatial_ref_sys.
        let projected = "SELECT ST_AsText(ST_Transform(at, 3857)) FROM places";
        s.checked(projected);
        s.checked(projected);
    });
}

#[test]
fn foreign_tables_bypass_and_writes_through_them_are_seen() {
    in_either_load_order("postgres_fdw", |server, s| {
        let (host, port) = (server.dir().display(), server.port());
        s.run(&format!("CREATE EXTENSION postgres_fdw;
            CREATE SERVER self FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '{host}', port '{port}', dbname 'postgres');
            CREATE USER MAPPING FOR postgres SERVER self OPTIONS (user 'postgres');
            CREATE TABLE parted (id int, v int) PARTITION BY LIST (id);
            CREATE FOREIGN TABLE remote PARTITION OF parted DEFAULT SERVER self OPTIONS (table_name 't')"));
        for (sum, write) in [
            ("60", "UPDATE remote SET v = v + 1"),
            ("63", BUMP),
            ("66", ""),
        ] {
            assert_eq!(s.assert_cached(SUM), sum);
            for query in ["SELECT sum(v) FROM remote", "SELECT sum(v) FROM parted"] {
                assert_eq!(s.run(query).assert_bypass(query, "remote"), sum);
            }
            s.run(write);
        }
    });
}

#[test]
fn writes_by_logical_replication_are_seen() {
    let publisher = Server::builder()
        .without_library()
        .set("wal_level", "logical")
        .set("logical_decoding_work_mem", "64kB")
        .start();
    let mut source = publisher.session();
    source.run(TABLES).run("CREATE PUBLICATION p FOR TABLE t");
    let (_server, mut s) = start_with(&[("wal_retrieve_retry_interval", "50ms")]);
    s.run("TRUNCATE t").assert_cached(SUM);
    s.assert_cached(OTHER);
    let streaming = if pg_test::major() >= 16 {
        "parallel"
    } else {
        "on"
    };
    let conninfo = publisher.conninfo("postgres");
    s.run(&format!("CREATE SUBSCRIPTION s CONNECTION '{conninfo}' PUBLICATION p WITH (streaming = {streaming}, two_phase)"));
    let writes = [
        "",
        BUMP,
        "DELETE FROM t WHERE id = 1",
        "INSERT INTO t SELECT g, 1 FROM generate_series(10, 3000) g",
        "TRUNCATE t",
        "BEGIN; INSERT INTO t VALUES (1, 1); PREPARE TRANSACTION 'x'",
    ];
    for write in writes {
        if source
            .run(write)
            .number("SELECT count(*) FROM pg_prepared_xacts")
            == 1
        {
            source.run("COMMIT PREPARED 'x'");
        }
        let expected = source.rows(SUM);
        pg_test::wait_until("the write has arrived", || s.uncached(SUM) == expected);
        assert_eq!(s.assert_cached(SUM), expected, "{write}");
    }
    s.assert_hit(OTHER);
}

#[test]
fn a_table_rewritten_by_pg_repack_is_read_afresh() {
    if !has_extension("pg_repack") {
        return;
    }
    let (server, mut s) = start();
    s.run("CREATE EXTENSION pg_repack");
    assert_eq!(s.assert_cached("SELECT id FROM t"), "1\n2\n3");
    output(
        server
            .client(tool("pg_repack"))
            .args(["--table=t", "--order-by=id DESC"]),
    );
    assert_eq!(s.assert_cached("SELECT id FROM t"), "3\n2\n1");
    s.assert_cached(SUM);
    assert_eq!(s.run(BUMP).assert_cached(SUM), "63");
}
