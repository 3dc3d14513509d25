//! The hint scanner, on statements as people and ORMs write them.

use fastrand::Rng;
use query_cache_core::hint::{Hints, scan, statement};
use std::time::Duration;

#[path = "../fuzz/properties.rs"]
mod properties;

fn hints(text: &str) -> Hints {
    scan(text.as_bytes(), true).hints.unwrap()
}

fn body(text: &str) -> &str {
    str::from_utf8(scan(text.as_bytes(), true).body).unwrap()
}

#[test]
fn a_hint_is_found_however_it_is_written() {
    for text in [
        "/* query_cache: off */ SELECT 1",
        "/*QUERY_CACHE:OFF*/SELECT 1",
        "/** Query_Cache : off **/ SELECT 1",
        "/*\r\n * query_cache:\r\n * off\r\n */\r\nSELECT 1\r\n",
        "/*\u{a0}query_cache:\u{a0}off\u{a0}*/ SELECT 1",
        "-- query_cache: off\rSELECT 1",
        "SELECT 1 -- query_cache: off;\n",
        "SELECT 1;; /* query_cache=off */ ;",
        "SELECT 1 /* query_cache off */",
        "/* a /* b */ */ /* query_cache: /* on */ off */ SELECT 1",
        "SELECT 1 /* query_cache: off */ /*action='%2Fa',traceparent='00-4b'*/",
        "/* query_cache: on */ SELECT 1 /* query_cache: off, refresh */",
        "/*NO QUERY CACHE*/ SELECT 1",
        "/* no  query cache */ SELECT 1 /*FORCE QUERY CACHE*/",
    ] {
        assert_eq!(
            (hints(text).mode, body(text)),
            (Some(false), "SELECT 1"),
            "{text}"
        );
        assert!(!hints(text).refresh);
    }
    assert_eq!(hints("/*FORCE QUERY CACHE*/ SELECT 1").mode, Some(true));
}

#[test]
fn every_word_but_off_implies_on() {
    let expected = Hints {
        mode: Some(true),
        refresh: true,
        ttl: Some(Duration::from_secs(90)),
        stale: Some(Duration::from_millis(250)),
        tag: Some("Sales-EU".into()),
    };
    for words in [
        "refresh ttl=90s stale=250ms tag=Sales-EU",
        "TAG = 'Sales-EU',Stale = 250 MS , ttl='1.5 min',REFRESH",
    ] {
        assert_eq!(
            hints(&format!("SELECT 1 /* query_cache: {words} */")),
            expected
        );
    }
    assert_eq!(
        hints("SELECT 1 -- query_cache: stale=0 on").stale,
        Some(Duration::ZERO)
    );
}

#[test]
fn a_repeated_word_never_loosens_the_first() {
    let read = |first: &str, second: &str| {
        let text = format!("/* query_cache: {first} */ SELECT 1 /* query_cache: {second} */");
        scan(text.as_bytes(), true).hints
    };
    for (strict, loose) in [
        ("stale=0", "stale=1h"),
        ("ttl=1s", "ttl=1h"),
        ("ttl=1s", "ttl=0"),
        ("tag=a", "tag=a"),
    ] {
        let expected = read(strict, "on").unwrap();
        assert_eq!(read(strict, loose).unwrap(), expected);
        assert_eq!(read(loose, strict).unwrap(), expected);
    }
    let message = read("tag=a", "tag=b").unwrap_err().to_string();
    assert!(
        message.starts_with("\"tag=b\" is a second tag"),
        "{message}"
    );
}

#[test]
fn a_malformed_hint_names_the_word() {
    let long = format!("tag={}", "x".repeat(64));
    let huge = "ttl=99999999999999d";
    for word in [
        "of", "on=1", "ttl", "ttl=30", "ttl=-1s", "stale=5m", "tag=", "=", huge, &long,
    ] {
        let text = format!("/* query_cache: on, {word} */ SELECT 1");
        let scanned = scan(text.as_bytes(), true);
        let message = scanned.hints.unwrap_err().to_string();
        assert!(message.contains(&format!("\"{word}\"")), "{message}");
        assert_eq!(scanned.body, b"SELECT 1");
    }
    assert!(scan(b"/* query_cache: */ SELECT 1", true).hints.is_err());
}

#[test]
fn quoted_text_and_inner_comments_stay_in_the_body_and_say_nothing() {
    for text in [
        "SELECT '-- query_cache: off'",
        "SELECT 'it''s -- query_cache: off'",
        "SELECT 1 AS \"a\"\" -- query_cache: off\"",
        "SELECT E'\\' -- query_cache: off'",
        "SELECT E'a' -- goes on\n'\\' -- query_cache: off'",
        "SELECT $a$ $$ -- query_cache: off $a$",
        "SELECT /* a query */ 1",
        "SELECT '/* query_cache: off */' /* one */ || 'a'",
        "SELECT 1 /*+ SeqScan(t) */",
    ] {
        assert_eq!((hints(text), body(text)), (Hints::default(), text));
    }
    for comment in [
        "/* /* query_cache: off */ */",
        "-- query_cache is on here",
        "/*query_caches*/",
    ] {
        assert_eq!(hints(&format!("SELECT 1 {comment}")), Hints::default());
    }
}

#[test]
fn a_backslash_escapes_only_where_the_server_says_so() {
    let text = b"SELECT '\\' -- query_cache: off '";
    assert_eq!(scan(text, true).body, b"SELECT '\\'");
    assert_eq!(scan(text, false).body, text);
    assert_eq!(body("SELECT date'\\' -- x'"), "SELECT date'\\'");
    assert_eq!(body("SELECT a$b$, $1 -- $b$"), "SELECT a$b$, $1");
}

#[test]
fn prepare_and_explain_are_left_out_of_the_body() {
    for text in [
        "/* query_cache: on */ PREPARE p AS SELECT 1",
        "prepare \"as\" (int, numeric(3)) as /* query_cache: on */ SELECT 1;",
        "EXPLAIN ANALYZE VERBOSE SELECT 1 -- query_cache: on",
        "explain (format json, costs off) /* query_cache: on */ SELECT 1",
    ] {
        let scanned = statement(text.as_bytes(), 0, 0, true);
        assert_eq!(
            (scanned.body, scanned.hints.unwrap().mode),
            (&b"SELECT 1"[..], Some(true))
        );
    }
    assert_eq!(
        statement(b"EXPLAIN (SELECT 1)", -1, 0, true).body,
        b"(SELECT 1)"
    );
}

const BODIES: [&str; 6] = [
    "SELECT 1",
    "SELECT '; --'",
    "SELECT 2 -- a; b\n- 1",
    "SELECT $x$;/*$x$",
    "SELECT E'\\';\n-- '",
    "SELECT 1 /* ; */ AS \";\"",
];
const FILLER: [&str; 9] = [
    " ",
    "\r\n",
    "/* a; b */",
    "-- c;\n",
    "/* ; -- */",
    "/* ;\n-- */\n",
    "/* /* ; */ ' */",
    "-- it's /*\n",
    "/* ; /* */ */",
];

#[test]
fn each_statement_of_a_message_gets_its_own_hints_on_every_major() {
    let mut rng = Rng::with_seed(1);
    let filler = |rng: &mut Rng, message: &mut String| {
        (0..rng.u8(..3)).for_each(|_| message.push_str(FILLER[rng.usize(..FILLER.len())]));
    };
    for _ in 0..3000 {
        let (mut message, mut expected) = (String::new(), Vec::new());
        let count = rng.usize(1..4);
        for index in 0..count {
            let last = index + 1 == count;
            let (body, place) = (
                BODIES[rng.usize(..BODIES.len())],
                rng.u8(..3 + u8::from(last)),
            );
            let mut gap = |message: &mut String, here| {
                filler(&mut rng, message);
                if place == here {
                    message.push_str(&format!("/* query_cache: tag=t{index} */"));
                }
                filler(&mut rng, message);
            };
            let after_semicolon = message.len();
            gap(&mut message, 1);
            let first_token = message.len();
            message.push_str(body);
            gap(&mut message, 2);
            let end = message.len();
            message.push(';');
            if last {
                gap(&mut message, 3);
            }
            let tag = (place > 0).then(|| format!("t{index}"));
            expected.push((body, tag, [after_semicolon, first_token], end));
        }
        for (body, tag, starts, end) in expected {
            for start in starts {
                let found = statement(message.as_bytes(), start as i32, (end - start) as i32, true);
                assert_eq!(found.body, body.as_bytes(), "{message:?} at {start}");
                assert_eq!(
                    found.hints.unwrap().tag,
                    tag.clone().map(String::into_bytes),
                    "{message:?} at {start}"
                );
            }
        }
    }
}

#[test]
fn the_fuzzed_properties_hold_on_random_scraps() {
    let scraps: Vec<_> =
        "'|\"|$|$a$|--|/*|*/|/*+|\\|\n| |;|e|u&|1|(|query_cache:|ttl=|tag=|explain|é|\u{201c}|\u{200b}|\u{ff1a}|query cache |no |off"
            .split('|')
            .collect();
    let mut rng = Rng::with_seed(2);
    for _ in 0..20_000 {
        let text: String = (0..rng.u8(..12))
            .map(|_| scraps[rng.usize(..scraps.len())])
            .collect();
        properties::check(text.as_bytes());
    }
}
