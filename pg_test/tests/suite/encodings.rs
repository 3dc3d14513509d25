//! Reports and hints in databases of any encoding.

use pg_test::{Server, Session};

use crate::support::{SUM, TABLES, each, start};

fn create(server: &Server, encoding: &str) -> Session {
    server.session().run(&format!(
        "CREATE DATABASE \"{encoding}\" ENCODING '{encoding}' LOCALE 'C' TEMPLATE template0"
    ));
    let mut s = server.connect(encoding, "postgres");
    s.run("CREATE EXTENSION pg_query_cache").run(TABLES);
    s
}

/// Has enough results of `read` computed again for `advice()` to speak of its table.
fn churn(s: &mut Session, table: &str, read: &str) {
    for _ in 0..12 {
        s.run(&format!("INSERT INTO {table} VALUES (8)")).run(read);
    }
}

#[test]
fn every_report_gives_names_back_as_they_are() {
    let server = Server::start();
    let cases = [
        ("SQL_ASCII", "café注文"),
        ("UTF8", "é\u{f7e9}"),
        ("WIN1251", "заказ"),
        ("EUC_KR", "주문"),
    ];
    each(&cases, |&(encoding, name)| {
        let mut s = create(&server, encoding);
        s.run(&format!("CREATE TABLE {name} ({name} int)"));
        s.run(&format!(
            "CREATE FUNCTION {name}() RETURNS int VOLATILE LANGUAGE internal AS 'pg_backend_pid'"
        ));
        let read = format!("SELECT count(*) FROM {name} WHERE {name} = 7");
        churn(&mut s, name, &read);
        assert!(s.last().reason.contains(name));
        let sql = s.value("SELECT sql FROM query_cache.advice()");
        assert_eq!(
            sql,
            format!("SELECT query_cache.track('public.\"{name}\"', '{name}')")
        );
        s.run(&sql);
        let columns = "SELECT unnest(tracked_columns) FROM query_cache.tables()";
        assert_eq!(s.value(columns), name);

        let plan = s
            .run("SET query_cache.explain = on")
            .rows(&format!("EXPLAIN {read}"));
        assert!(
            plan.to_string()
                .contains(&format!("Tables: public.\"{name}\""))
        );
        s.assert_bypass(&format!("SELECT {name}()"), name);
        s.run(&format!(
            "SELECT query_cache.set_table_policy('{name}', 'never'); SET query_cache.report = on"
        ));
        s.notices();
        s.assert_bypass(&read, name);
        assert!(s.notices()[0].message().contains(name));
        let reason = format!("SELECT reason FROM query_cache.explain('{read}')");
        assert!(s.value(&reason).contains(name));
        let error = s.error(&format!("SELECT query_cache.track('t', '{name}')"));
        assert!(error.message().contains(name), "{error}");
    });
}

#[test]
fn a_name_that_the_client_cannot_take_fails_no_report_and_no_query() {
    let server = Server::start();
    // No character of Windows-1252 has this byte.
    each(&["SQL_ASCII", "WIN1252"], |encoding| {
        let mut s = create(&server, encoding);
        s.run(r"DO $$ BEGIN
                    EXECUTE format('CREATE TABLE %1$I (n int); CREATE VIEW v AS TABLE %1$I', E'it''s \\ \x81');
                END $$");
        s.run("SET query_cache.report = on");
        churn(&mut s, "v", "SELECT count(*) FROM v");
        assert!(s.last().reason.contains(r"it's \ \x81"));
        let notices = s.notices();
        assert!(notices.iter().any(|one| one.message().contains(r"\x81")));
        s.run("SELECT * FROM query_cache.advice()");
        let sql = s.value("SELECT sql FROM query_cache.advice()");
        s.run(&sql).assert_bypass("SELECT count(*) FROM v", "never");
    });
}

#[test]
fn a_long_statement_is_cut_between_characters() {
    let server = Server::start();
    each(&["SQL_ASCII", "UTF8", "EUC_JP"], |encoding| {
        let mut s = create(&server, encoding);
        for padding in ["", " ", "  "].repeat(4) {
            s.run(&format!(
                "SELECT count(md5(g::text)) FROM generate_series(1, 30000) g WHERE now() > '2000-01-01' AND{padding} '{}' <> ''",
                "注".repeat(2000)
            ));
        }
        let cut = "SELECT count(*) FROM query_cache.advice() WHERE evidence LIKE '%注注 ...'";
        assert_eq!(s.number(cut), 3);
    });
}

#[test]
fn stats_json_is_unicode_whatever_the_databases_are_called() {
    let (server, mut s) = start();
    let mut others = ["LATIN1", "SQL_ASCII", "EUC_JP"].map(|encoding| create(&server, encoding));
    for name in ["one", "two"] {
        s.run(&format!("CREATE DATABASE {name}"));
        let mut named = server.connect(name, "postgres");
        named.run("CREATE EXTENSION pg_query_cache").run("SELECT 1");
    }
    others[0].run("ALTER DATABASE one RENAME TO café");
    s.run("ALTER DATABASE two RENAME TO thé");
    let names = "SELECT name FROM jsonb_object_keys(query_cache.stats_json()->'databases') name
                 WHERE name ~ '^(caf|th)' ORDER BY 1";
    assert_eq!(s.rows(names), "caf\\xe9\nthé");
    assert_eq!(others[1].rows(names), "caf\\xe9\nthé");
    assert!(others[0].rows(names).to_string().starts_with("café\n"));
    assert!(others[2].rows(names).to_string().starts_with("caf\\xe9\n"));
    assert_eq!(s.value("SELECT query_cache.database_name(0) IS NULL"), "t");
}

#[test]
fn pasted_characters_in_a_hint_are_read_in_the_databases_encoding() {
    let server = Server::start();
    let cases = [
        ("UTF8", "\u{ff1a}\u{2009}", "“été”"),
        ("SQL_ASCII", "\u{ff1a}", "“été”"),
        ("LATIN1", "\u{a0}:\u{a0}", "«été»"),
        ("WIN1252", ":\u{a0}", "“été”"),
        ("KOI8R", ":\u{a0}", "'лето'"),
        ("EUC_JP", "\u{ff1a}\u{3000}", "“売上”"),
        ("EUC_CN", "\u{ff1a}", "‘销售’"),
    ];
    each(&cases, |(encoding, colon, tag)| {
        let mut s = create(&server, encoding);
        s.assert_cached(&format!("/* query_cache{colon}tag={tag} */ {SUM}"));
        let bare = tag.trim_matches(|c: char| !c.is_alphabetic());
        assert_eq!(s.value("SELECT tag FROM query_cache.entries()"), bare);
        s.assert_bypass(&format!("/* query_cache{colon}off */ {SUM}"), "turns");
        assert!(s.notices().is_empty());
    });
}
