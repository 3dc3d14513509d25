//! Turns a seed into a round's script.

use fastrand::Rng;

use super::grammar::{self, Features, KEYS};
use crate::differential::script::SEPARATOR;
use crate::differential::{Protocol, Read, Script, Step};

const SESSIONS: usize = 4;
const QUERIES_IN_USE: usize = 5;
const OFTEN_BYPASSED: [&str; 4] = ["mislabelled", "effects", "casts", "errors"];

/// The shares of the kinds of step are the weights in `grammar/steps.txt`.
#[derive(Clone, Debug)]
pub struct Generator {
    /// What a round may use. Each takes a random part, so that rare pieces meet often.
    features: Features,
    /// The more, the smaller the share of DDL, connections and lock queries in a run's time.
    pub reads_per_batch: usize,
    pub steps_per_round: usize,
}

impl Default for Generator {
    fn default() -> Self {
        Generator {
            features: grammar::features(),
            reads_per_batch: 16,
            steps_per_round: 1000,
        }
    }
}

impl Generator {
    /// From a list such as `roles,casts` for only these features, or `-locks,-portals` for all others.
    pub fn with_features(list: &str) -> Generator {
        let all = grammar::features();
        let (mut wanted, mut unwanted) = (Features::new(), Features::new());
        for word in list.split(',').filter(|word| !word.is_empty()) {
            let (set, name) = match word.strip_prefix('-') {
                Some(name) => (&mut unwanted, name),
                None => (&mut wanted, word),
            };
            let known = all.get(name);
            set.insert(known.unwrap_or_else(|| panic!("the features are {all:?}, not {name}")));
        }
        Generator {
            features: if wanted.is_empty() { &all } else { &wanted } - &unwanted,
            ..Generator::default()
        }
    }

    pub fn script(&self, seed: u64) -> Script {
        let mut random = Rng::with_seed(seed);
        let mut features = self.features.clone();
        features.retain(|_| random.u32(..3) > 0);
        let setup = grammar::each("schema", &features, &mut random);
        let mut round = Round {
            random,
            features,
            reads_per_batch: self.reads_per_batch,
            queries: Vec::new(),
            steps: Vec::new(),
        };
        round.queries = (0..QUERIES_IN_USE)
            .map(|place| round.query(place))
            .collect();
        while round.steps.len() < self.steps_per_round {
            round.add_episode();
        }
        Script {
            oracle: true,
            setup,
            steps: round.steps,
        }
    }
}

struct Round {
    random: Rng,
    features: Features,
    reads_per_batch: usize,
    /// A few queries at a time, so that sessions in different states ask the same thing.
    queries: Vec<String>,
    steps: Vec<Step>,
}

impl Round {
    /// Every other query in use is one that the cache should accept, so that most reads are hits.
    fn query(&mut self, place: usize) -> String {
        let mut features = self.features.clone();
        if place.is_multiple_of(2) {
            features.retain(|feature| !OFTEN_BYPASSED.contains(feature));
        }
        grammar::one("query", &features, &mut self.random)
    }

    fn add_episode(&mut self) {
        if self.random.u32(..12) == 0 {
            let place = self.random.usize(..QUERIES_IN_USE);
            self.queries[place] = self.query(place);
        }
        let session = self.random.usize(..SESSIONS);
        for line in grammar::one("episode", &self.features, &mut self.random).split(SEPARATOR) {
            match line.strip_prefix("other ") {
                Some(line) => self.add((session + 1) % SESSIONS, line),
                None => self.add(session, line),
            }
        }
    }

    fn add(&mut self, session: usize, line: &str) {
        let protocol = self.protocol();
        let batch = |reads| Step::Compare {
            session,
            protocol,
            reads,
        };
        let step = match line.split_once(' ').unwrap_or((line, "")) {
            ("reads", "") => batch(
                (0..self.reads_per_batch)
                    .map(|_| self.usual_read())
                    .collect(),
            ),
            ("read", "") => batch(vec![self.usual_read()]),
            ("read", sql) => batch(vec![self.read(sql)]),
            ("locks", "") => Step::Locks {
                session,
                protocol,
                read: self.usual_read(),
            },
            ("again", "") => Step::Compare {
                session: (session + 1) % SESSIONS,
                protocol,
                reads: vec![self.last_bound()],
            },
            ("open", rest) => return self.open(session, protocol, rest),
            _ => Step::parse(session, line).unwrap_or_else(|| panic!("not a step: {line}")),
        };
        self.steps.push(step);
    }

    /// A portal's replies cannot be asked for again, so its query must not depend on the age of a
    /// function's saved plans. It is run once first, which settles its own plan and stores its result.
    fn open(&mut self, session: usize, protocol: Protocol, text: &str) {
        let (portal, rule) = text.split_once(' ').expect("a portal and a rule");
        let mut features = &self.features - &Features::from(["mislabelled"]);
        // Whoever may not call a function can still use a plan into which it was inlined.
        if features.contains("privileges") {
            features = &features - &Features::from(["functions", "domains"]);
        }
        let sql = grammar::one(rule, &features, &mut self.random);
        let read = self.read(&sql);
        let protocol = match protocol {
            Protocol::Simple | Protocol::Sql => Protocol::Unnamed,
            extended => extended,
        };
        // The unnamed statement may find that another run has stored its result, or it may not.
        if protocol != Protocol::Unnamed || self.random.bool() {
            let reads = vec![read.clone()];
            self.steps.push(Step::Compare {
                session,
                protocol,
                reads,
            });
        }
        self.steps.push(Step::Bind {
            session,
            portal: portal.into(),
            protocol,
            read,
        });
    }

    fn last_bound(&self) -> Read {
        let bound = self.steps.iter().rev().find_map(|step| match step {
            Step::Bind { read, .. } => Some(read.clone()),
            _ => None,
        });
        bound.expect("`open` before `again`")
    }

    fn protocol(&mut self) -> Protocol {
        match self.random.u32(..16) {
            0 => Protocol::Simple,
            1 => Protocol::Unnamed,
            2 => Protocol::Sql,
            3..11 => Protocol::Prepared,
            _ => Protocol::Binary,
        }
    }

    fn usual_read(&mut self) -> Read {
        let sql = self.queries[self.random.usize(..self.queries.len())].clone();
        self.read(&sql)
    }

    fn read(&mut self, sql: &str) -> Read {
        let keys = if sql.contains("$1") { KEYS } else { 1 };
        Read {
            sql: sql.into(),
            param: self.random.u32(..keys),
        }
    }
}
