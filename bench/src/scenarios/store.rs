//! The store alone, without PostgreSQL: runs the core crate's examples and tabulates their JSON.

use std::process::Command;

use pg_test::output;
use serde_json::Value;

use crate::lab::Lab;
use crate::report::{Bound, Report, readable};

fn example(name: &str, arguments: &[&str]) -> Value {
    eprintln!("  building and running core/examples/{name}.rs");
    let json = output(
        Command::new(env!("CARGO"))
            .args([
                "run",
                "--quiet",
                "--release",
                "--package",
                "query_cache_core",
                "--example",
                name,
                "--",
            ])
            .args(arguments),
    );
    serde_json::from_str(&json).expect("JSON from the example")
}

fn number(object: &Value, field: &str) -> f64 {
    object[field]
        .as_f64()
        .unwrap_or_else(|| panic!("no number {field} in {object}"))
}

fn list<'a>(object: &'a Value, field: &str) -> &'a [Value] {
    object[field]
        .as_array()
        .unwrap_or_else(|| panic!("no list {field} in {object}"))
}

pub fn churn(_: &Lab, report: &mut Report) {
    let result = example("churn", &[]);
    report.note(&format!(
        "One store of {} MB, overwritten several times with results of each range of sizes in turn.",
        number(&result, "area_bytes") / f64::from(1 << 20)
    ));
    let (mut most_overhead, mut least_used) = (0.0_f64, 100.0_f64);
    for phase in list(&result, "phases") {
        let row = phase["sizes"].as_str().expect("the phase's name");
        let overhead = number(phase, "overhead_bytes_per_entry");
        let used = 100.0 * number(phase, "share_of_capacity_in_use");
        report.figure(row, "Entries", number(phase, "entries"));
        report.figure(row, "Bytes an entry beyond key and rows", overhead);
        report.figure(row, "% of capacity in use at the end", used);
        report.figure(
            row,
            "% at the lowest",
            100.0 * number(phase, "lowest_share_of_capacity_in_use"),
        );
        (most_overhead, least_used) = (most_overhead.max(overhead), least_used.min(used));
    }
    report.goal(
        "Bytes an entry beyond key and rows, at worst",
        most_overhead,
        Bound::AtMost(256.0),
    );
    report.goal(
        "% of capacity in use after churn, at worst",
        least_used,
        Bound::AtLeast(85.0),
    );
}

pub fn zipf(_: &Lab, report: &mut Report) {
    let result = example("zipf", &[]);
    report.note(&format!(
        "Hits as a % of {} reads: Zipf with exponent {} over {} keys, and {:.0}% one-off queries in bursts. \
         The optimum knows the future.",
        readable(number(&result, "reads")),
        number(&result, "exponent"),
        readable(number(&result, "keys")),
        100.0 * number(&result, "one_off_share"),
    ));
    let mut least_lead = f64::MAX;
    for run in list(&result, "runs") {
        let row = format!("Room for {} entries", readable(number(run, "entries")));
        for policy in ["lru", "slru", "optimum"] {
            report.figure(&row, policy, 100.0 * number(run, policy));
        }
        least_lead = least_lead.min(100.0 * (number(run, "slru") - number(run, "lru")));
    }
    report.goal(
        "Lead of slru over lru in points, at worst",
        least_lead,
        Bound::AtLeast(0.1),
    );
}

pub fn threads(lab: &Lab, report: &mut Report) {
    let result = example("threads", &[if lab.quick { "0.05" } else { "0.5" }]);
    report.note("Operations a second, over all threads, on results of 200 bytes.");
    for run in list(&result, "by_threads") {
        let row = format!("Threads: {}", number(run, "threads"));
        report.figure(&row, "Hits on 1,000 keys", number(run, "hits_per_second"));
        report.figure(
            &row,
            "Hits on one key",
            number(run, "hits_on_one_key_per_second"),
        );
        report.figure(
            &row,
            "Stores that evict",
            number(run, "evicting_inserts_per_second"),
        );
    }
    for run in list(&result, "by_entries") {
        let row = format!("One thread, {} entries", readable(number(run, "entries")));
        report.figure(&row, "Hits on 1,000 keys", 1e9 / number(run, "hot_hit_ns"));
        report.figure(&row, "Hits on all keys", 1e9 / number(run, "any_hit_ns"));
    }
}
