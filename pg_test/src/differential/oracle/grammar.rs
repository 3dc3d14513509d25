//! The rules in `grammar/`, and their expansion.
//!
//! A line `name:` starts a rule. Each indented line under it is an alternative: a weight, the
//! features that it needs in brackets if there are any, and a template. In a template `@name` is
//! a rule, `<<a|b>>` is a choice and `<<k>>` is a key. A rule's first alternative needs no feature,
//! and is the one taken once the nesting is deep, so it must lead to an end.

use std::collections::{BTreeSet, HashMap};
use std::sync::LazyLock;

use fastrand::Rng;

use crate::differential::workload::fill;

/// Keys run from 0 to one less than this.
pub(super) const KEYS: u32 = 3;
const DEEP: usize = 7;
const FILES: [&str; 4] = [
    include_str!("grammar/schema.txt"),
    include_str!("grammar/functions.txt"),
    include_str!("grammar/queries.txt"),
    include_str!("grammar/steps.txt"),
];

pub(super) type Features = BTreeSet<&'static str>;

struct Alternative {
    weight: u32,
    needs: Features,
    template: &'static str,
}

impl Alternative {
    fn parse(line: &'static str) -> Option<Alternative> {
        let (weight, rest) = line.trim().split_once(' ')?;
        let (needs, template) = match rest.strip_prefix('[') {
            Some(rest) => rest.split_once("] ")?,
            None => ("", rest),
        };
        Some(Alternative {
            weight: weight.parse().ok()?,
            needs: needs.split_whitespace().collect(),
            template,
        })
    }
}

static RULES: LazyLock<HashMap<&str, Vec<Alternative>>> = LazyLock::new(|| {
    let (mut rules, mut name) = (HashMap::<_, Vec<_>>::new(), "");
    for line in FILES.iter().flat_map(|file| file.lines()) {
        if line.is_empty() || line.trim_start().starts_with('#') {
            continue;
        }
        if line.starts_with(' ') {
            let parsed = Alternative::parse(line);
            let alternative = parsed.unwrap_or_else(|| panic!("not an alternative: {line}"));
            rules.entry(name).or_default().push(alternative);
        } else {
            name = line.trim_end_matches(':');
        }
    }
    rules
});

/// Every feature that an alternative names.
pub(super) fn features() -> Features {
    let alternatives = RULES.values().flatten();
    alternatives.flat_map(|one| &one.needs).copied().collect()
}

fn alternatives(rule: &str, features: &Features) -> Vec<&'static Alternative> {
    let all = RULES.get(rule).unwrap_or_else(|| panic!("no rule {rule}"));
    all.iter()
        .filter(|one| one.needs.is_subset(features))
        .collect()
}

/// One alternative of a rule, expanded.
pub(super) fn one(rule: &str, features: &Features, random: &mut Rng) -> String {
    expand(&format!("@{rule}"), features, 0, random)
}

/// Every alternative of a rule, expanded, in order.
pub(super) fn each(rule: &str, features: &Features, random: &mut Rng) -> Vec<String> {
    alternatives(rule, features)
        .iter()
        .map(|one| expand(one.template, features, 0, random))
        .collect()
}

fn expand(template: &str, features: &Features, depth: usize, random: &mut Rng) -> String {
    let filled = fill(template, KEYS, random);
    let mut parts = filled.split('@');
    let mut text = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let end = part.find(|c: char| !c.is_ascii_lowercase() && c != '_');
        let (rule, rest) = part.split_at(end.unwrap_or(part.len()));
        let choices = alternatives(rule, features);
        let total: u32 = choices.iter().map(|one| one.weight).sum();
        let draw = if depth < DEEP { random.u32(..total) } else { 0 };
        let mut below = 0;
        let chosen = choices.iter().find(|one| {
            below += one.weight;
            draw < below
        });
        let template = chosen.expect("a draw below the total").template;
        text += &expand(template, features, depth + 1, random);
        text += rest;
    }
    text
}
