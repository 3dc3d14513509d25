//! Manual invalidation: entries, tags and the whole server.

use pg_test::Pause;

use crate::support::{BUMP, OTHER, SUM, each, start, start_with};

fn tagged(tag: &str, sql: &str) -> String {
    format!("/* query_cache: tag={tag} */ {sql}")
}

/// Each invalidates the entry of `SUM` with the tag `x`.
const INVALIDATIONS: [&str; 4] = [
    "invalidate()",
    "invalidate('t')",
    "invalidate_tag('x')",
    "invalidate_all()",
];

#[test]
fn a_tag_invalidates_its_entries_and_no_others() {
    let (server, mut s) = start();
    s.run("CREATE DATABASE second");
    let mut second = server.connect("second", "postgres");
    second
        .run("CREATE EXTENSION pg_query_cache")
        .run(&tagged("a", "SELECT 1"));
    let queries = [
        tagged("a", SUM),
        tagged("a", "SELECT 1"),
        tagged("A", OTHER),
        tagged("'b c'", "SELECT 2"),
        "TABLE t".into(),
    ];
    queries.iter().for_each(|sql| drop(s.assert_cached(sql)));
    let tags = "SELECT string_agg(coalesce(tag, '-'), ',' ORDER BY id) FROM query_cache.entries()";
    assert_eq!(s.rows(tags), "a,a,A,b c,-");
    assert_eq!(
        s.rows("SELECT query_cache.invalidate_tag('a'), query_cache.invalidate_tag('z')"),
        "2|0"
    );
    assert_eq!(
        queries.map(|sql| s.status(&sql)),
        ["miss", "miss", "hit", "hit", "hit"]
    );
    s.assert_hit(&tagged("a", SUM));
    second.assert_hit(&tagged("a", "SELECT 1"));
}

#[test]
fn a_tagged_query_recomputes_after_an_invalidation_whoever_stored_its_entry() {
    let (_server, mut s) = start();
    s.run(&tagged("first", SUM)).run(BUMP);
    s.run(&tagged("first", SUM))
        .assert_hit(&tagged("second", SUM));
    s.run("SELECT query_cache.invalidate_tag('second')")
        .assert_hit(&tagged("first", SUM));
    s.assert_cached(&tagged("second", SUM));
    s.assert_hit(&tagged("first", SUM));
}

#[test]
fn invalidate_entry_drops_one_entry_of_this_database() {
    let (server, mut s) = start();
    s.run("CREATE DATABASE second").run(OTHER);
    let call = format!(
        "SELECT query_cache.invalidate_entry({})",
        s.run(SUM).last().entry_id
    );
    let mut second = server.connect("second", "postgres");
    assert_eq!(
        second.run("CREATE EXTENSION pg_query_cache").rows(&call),
        "0"
    );
    assert_eq!([s.value(&call), s.value(&call)], ["1", "0"]);
    s.assert_cached(SUM);
    s.assert_hit(OTHER);
}

#[test]
fn invalidate_all_empties_every_database() {
    let (server, mut s) = start();
    s.run("CREATE DATABASE second")
        .run(&format!("PREPARE q AS {SUM}"));
    let mut second = server.connect("second", "postgres");
    second
        .run("CREATE EXTENSION pg_query_cache")
        .assert_cached("SELECT 1");
    s.assert_cached("EXECUTE q");
    assert_eq!(s.rows("SELECT query_cache.invalidate_all()"), "2");
    assert_eq!(
        s.rows("SELECT entries, used_bytes FROM query_cache.stats()"),
        "0|0"
    );
    s.assert_cached("EXECUTE q");
    second.assert_cached("SELECT 1");
}

#[test]
fn each_function_reaches_the_disk_tier() {
    let (_server, mut s) = start_with(&[
        ("query_cache.disk_size", "64MB"),
        ("query_cache.max_entry_size", "16kB"),
    ]);
    let sql = tagged(
        "x",
        "SELECT md5(repeat(g::text, 2000)) FROM t, generate_series(1, 500) g",
    );
    each(
        &[
            &INVALIDATIONS[..],
            &["invalidate_entry(id) FROM query_cache.entries()"],
        ]
        .concat(),
        |call| {
            s.assert_cached(&sql);
            assert_eq!(
                s.rows("SELECT tier, tag FROM query_cache.entries()"),
                "disk|x"
            );
            assert_eq!(s.rows("SELECT entries FROM query_cache.tables()"), "1");
            assert_eq!(
                s.rows(&format!("SELECT status FROM query_cache.explain('{sql}')")),
                "hit"
            );
            assert_eq!(s.rows(&format!("SELECT query_cache.{call}")), "1");
            s.wait_for("SELECT disk_entries = 0 FROM query_cache.stats()");
        },
    );
}

#[test]
fn a_result_that_is_being_computed_is_not_served_after_an_invalidation() {
    let (server, mut s) = start();
    for hint in ["tag=x", "tag=x stale=1h"] {
        each(&INVALIDATIONS, |call| {
            s.run("SELECT query_cache.invalidate()");
            let mut pause = Pause::new(&server);
            let sql = format!("/* query_cache: refresh {hint} */ {SUM}");
            let running = pause.hold(server.session(), "before_store", &sql);
            s.run(&format!("SELECT query_cache.{call}"));
            pause.release();
            assert_eq!(running.finish().1, "60");
            s.assert_miss(&format!("/* query_cache: stale=1h */ {SUM}"));
        });
    }
}

#[test]
fn an_old_snapshot_does_not_bring_back_what_was_invalidated() {
    let (server, mut s) = start();
    let sql = format!("/* query_cache: tag=x stale=1h */ {SUM}");
    each(&INVALIDATIONS, |call| {
        let mut old = server.session();
        let before = old.run("BEGIN ISOLATION LEVEL REPEATABLE READ").value(&sql);
        s.run(BUMP).run(&format!("SELECT query_cache.{call}"));
        assert_eq!(old.value(&sql), before);
        assert_ne!(server.session().assert_miss(&sql).to_string(), before);
    });
}
