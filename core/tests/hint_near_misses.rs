//! A near miss of a hint is read or refused, and a mere mention is neither.

use query_cache_core::hint::{Hints, Malformed, scan, statement};

fn hints(text: &str) -> Result<Hints, Malformed> {
    statement(text.as_bytes(), 0, 0, true).hints
}

fn before(comment: &str) -> Result<Hints, Malformed> {
    hints(&format!("/* {comment} */ SELECT 1"))
}

#[test]
fn other_spellings_of_the_marker_are_read() {
    let markers = "query_cache|query-cache|QueryCache|query cache|pg_query_cache|pg-query-cache|query.cache\
        |query__cache|query\u{2011}cache|query\u{a0}cache|query_\u{200b}cache|ｑｕｅｒｙ＿ｃａｃｈｅ|query_cache.mode|@query_cache";
    let signs = ": |:| = | |\u{ff1a}|\u{ff1d}| => |:=|:\u{3000}|\u{202f}:\u{2009}|:\u{feff}|\n";
    for marker in markers.split('|') {
        for sign in signs.split('|') {
            let comment = format!("{marker}{sign}off");
            assert_eq!(before(&comment).unwrap().mode, Some(false), "{comment}");
            let comment = format!("{marker}{sign}stale=0\u{ff0c}ttl\u{ff1d}１s");
            assert_eq!(before(&comment), before("query_cache: stale=0 ttl=1s"));
        }
    }
}

#[test]
fn other_forms_of_pgpools_hint_are_read() {
    for comment in [
        "NO_QUERY_CACHE",
        "no-query-cache",
        "NoQueryCache",
        "NO\u{a0}QUERY\u{3000}CACHE",
        "No query cache!",
        "NO QUERY CACHE for this one",
        "no query cache: it must be fresh",
        "disable query cache",
    ] {
        assert_eq!(before(comment).unwrap().mode, Some(false), "{comment}");
    }
    assert_eq!(before("force_query_cache").unwrap().mode, Some(true));
}

#[test]
fn a_hint_is_read_in_a_comment_that_stays_in_the_body() {
    for text in [
        "/*+ query_cache: off */ SELECT 1",
        "SELECT 1 /*+query_cache:off*/",
        "SELECT /* query_cache: off */ 1",
        "SELECT /*+ NO QUERY CACHE */ 1",
        "SELECT '--', 1 -- query_cache: off\n+ 2\nFROM t",
    ] {
        let scanned = scan(text.as_bytes(), true);
        assert_eq!(scanned.body, text.as_bytes());
        assert_eq!(scanned.hints.unwrap().mode, Some(false), "{text}");
    }
    let wrapped = hints("PREPARE /* query_cache: off */ p AS SELECT 1");
    assert_eq!(wrapped.unwrap().mode, Some(false));
    let message = hints("SELECT /* query_cache: refresh */ 1").unwrap_err();
    assert!(message.to_string().contains("before or after"));
}

#[test]
fn a_tag_loses_its_quotes_and_keeps_its_bytes() {
    for (typed, tag) in [
        ("“Q4 report”", "Q4 report"),
        ("‘sales’", "sales"),
        ("„sales“", "sales"),
        ("`sales`", "sales"),
        ("「売上」", "売上"),
        ("“l’été”", "l’été"),
        ("'l’été\u{a0}２０–21'", "l’été\u{a0}２０–21"),
        ("sales\u{200b}", "sales"),
        ("sales\u{3000}on", "sales"),
    ] {
        let found = before(&format!("query_cache: tag={typed}")).unwrap().tag;
        assert_eq!(found, Some(tag.into()), "{typed}");
    }
    let starred = hints("/**query_cache: tag=a**/ SELECT 1").unwrap();
    assert_eq!(starred.tag, Some("a".into()));
    let windows = scan(b"/*\xa0query_cache: tag=\x93a\x94 */ SELECT 1", true);
    assert_eq!(windows.hints.unwrap().tag, Some("a".into()));
}

#[test]
fn what_was_meant_as_a_hint_and_cannot_be_read_is_malformed() {
    for (comment, named) in [
        ("query_cache: tag=“sales\"", "tag="),
        ("query-cache: of", "\"of\""),
        ("query-cache: on, ttl=30", "ttl=30"),
        ("query cache: “off”", "off"),
        ("query_cache ttl=30", "ttl=30"),
        ("query_cache off please", "please"),
        ("querycache=false", "false"),
        ("query_cache(off)", "query_cache("),
        ("query_cache - off", "query_cache -"),
        ("query_cache_off", "query_cache_"),
        ("query_cache → off", "query_cache"),
        ("query_cache.max_staleness = 0", "query_cache."),
        ("query_cache.stale = 0", "query_cache."),
        ("query_cache_ttl = 60s", "query_cache_"),
        ("qeury_cache: off", "qeury_cache:"),
        ("query_cahce: stale=0", "query_cahce:"),
        ("query_caching: off", "query_caching:"),
        ("SeqScan(t) query_cache: off", "of its own"),
        (
            "Monthly report\n * query_cache: off\n * by Ann",
            "of its own",
        ),
        ("action='a',query_cache='off',route='b'", "of its own"),
        ("{\"app\": \"dbt\", \"query_cache\": \"off\"}", "of its own"),
    ] {
        let message = before(comment).expect_err(comment).to_string();
        assert!(message.contains(named), "{comment}: {message}");
    }
}

#[test]
fn a_mention_says_nothing() {
    for comment in [
        "line:/gems/activerecord/lib/active_record/query_cache.rb:36:in `run'",
        "query_cache.rb:36",
        "query_cache/off.sql",
        "action='off',controller='query_cache',route='query_cache%3Aoff'",
        "controller:query_cache,action:refresh",
        "app='shop',query_cache='enabled'",
        "file='a/query_cache:off'",
        "query cache",
        "Query cache: see the notes on this",
        "query cache refresh job",
        "query cache off by default in tests",
        "query cache stale data report",
        "query-cache: off-peak report",
        "query_cache_refresh",
        "query_cache_size = 0",
        "query_cache.tag = 1 and",
        "query_cache_ttl = 60",
        "Query cache. Tag: v2",
        "pg_query_cache: benchmark",
        "query_cache on this table is slow",
        "no query cache is used here",
        "never add query_cache: off to this one",
        "my_query_cache: off",
        "query_cache は遅い",
    ] {
        assert_eq!(before(comment), Ok(Hints::default()), "{comment}");
        let inner = hints(&format!("SELECT /* {comment} */ 1"));
        assert_eq!(inner, Ok(Hints::default()), "{comment}");
    }
}

#[test]
fn a_hint_that_is_commented_out_loosens_nothing() {
    for form in ["/* -- @ */", "/*--@*/", "-- -- @\n", "/* * -- @ */"] {
        let read = |hint| hints(&format!("{} SELECT 1", form.replace('@', hint))).unwrap();
        for hint in [
            "query_cache: stale=1h",
            "FORCE QUERY CACHE",
            "query_cache: what",
        ] {
            assert_eq!(read(hint), Hints::default(), "{form}");
        }
        assert_eq!(read("query_cache: off").mode, Some(false), "{form}");
    }
    for text in [
        "---- query_cache: on\nSELECT 1",
        "/*-----\n query_cache: on */ SELECT 1",
    ] {
        assert_eq!(hints(text).unwrap().mode, Some(true), "{text}");
    }
}

#[test]
fn hints_do_not_depend_on_the_current_rules_for_strings() {
    for (text, mode) in [
        (r"SELECT 'C:\', ' /* query_cache: on */ '", None),
        (r"SELECT 'it\'s /* query_cache: what */'", None),
        (r"SELECT 'C:\' /* query_cache: on */", Some(true)),
        (r"SELECT 'it\'s' /* query_cache: on */", Some(true)),
        // Both readings are valid SQL.
        (r"SELECT '\' -- query_cache: tag=x'", Some(false)),
    ] {
        for standard in [true, false] {
            let found = statement(text.as_bytes(), 0, 0, standard).hints;
            assert_eq!(found.unwrap().mode, mode, "{text}");
        }
    }
}
