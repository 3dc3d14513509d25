//! What a round does, as values and as text: one line a step, led by its session's number.

use std::fmt;
use std::str::FromStr;

use crate::wire::{BINARY, TEXT};

/// The type of every `$1`.
pub(super) const INT4: u32 = 23;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Protocol {
    /// One simple message, with each parameter written into the text.
    Simple,
    /// Unnamed statements, planned on every run.
    Unnamed,
    /// Named statements with text results.
    Prepared,
    /// Named statements with binary results.
    Binary,
    /// `PREPARE` and `EXECUTE`.
    Sql,
}

impl Protocol {
    const NAMES: [(Protocol, &str); 5] = [
        (Self::Simple, "simple"),
        (Self::Unnamed, "unnamed"),
        (Self::Prepared, "prepared"),
        (Self::Binary, "binary"),
        (Self::Sql, "sql"),
    ];

    fn name(self) -> &'static str {
        Self::NAMES[self as usize].1
    }

    fn named(name: &str) -> Option<Protocol> {
        Some(Self::NAMES.iter().find(|(_, known)| *known == name)?.0)
    }

    /// The format of the result's columns.
    pub(super) fn format(self) -> i16 {
        if self == Self::Binary { BINARY } else { TEXT }
    }
}

/// A query, and the integer that its `$1` stands for.
#[derive(Clone, Debug, PartialEq)]
pub struct Read {
    pub sql: String,
    pub param: u32,
}

impl Read {
    pub(super) fn has_param(&self) -> bool {
        self.sql.contains("$1")
    }

    /// The query with its parameter written into the text.
    pub(super) fn inlined(&self) -> String {
        self.sql.replace("$1", &self.param.to_string())
    }

    fn parse(text: &str) -> Option<Read> {
        let (param, sql) = text.split_once(' ')?;
        Some(Read {
            sql: sql.into(),
            param: param.parse().ok()?,
        })
    }
}

impl fmt::Display for Read {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.param, self.sql)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    /// A statement that may fail. If that aborts a transaction, the transaction is rolled back.
    Run {
        session: usize,
        sql: String,
    },
    /// Runs the reads with the cache and then without.
    Compare {
        session: usize,
        protocol: Protocol,
        reads: Vec<Read>,
    },
    /// Runs one read, then compares the session's locks and cursors.
    Locks {
        session: usize,
        protocol: Protocol,
        read: Read,
    },
    /// Opens a named portal.
    Bind {
        session: usize,
        portal: String,
        protocol: Protocol,
        read: Read,
    },
    /// Fetches at most `rows` rows of a portal; 0 means all.
    Execute {
        session: usize,
        portal: String,
        rows: i32,
    },
    Reconnect {
        session: usize,
    },
    Restart,
}

impl Step {
    pub(super) fn session(&self) -> Option<usize> {
        match *self {
            Step::Run { session, .. }
            | Step::Compare { session, .. }
            | Step::Locks { session, .. }
            | Step::Bind { session, .. }
            | Step::Execute { session, .. }
            | Step::Reconnect { session } => Some(session),
            Step::Restart => None,
        }
    }

    /// A script's line, less the session's number.
    pub(super) fn parse(session: usize, text: &str) -> Option<Step> {
        let (verb, rest) = text.split_once(' ').unwrap_or((text, ""));
        Some(match verb {
            "run" => Step::Run {
                session,
                sql: rest.into(),
            },
            "reconnect" => Step::Reconnect { session },
            "locks" => {
                let (protocol, read) = rest.split_once(' ')?;
                Step::Locks {
                    session,
                    protocol: Protocol::named(protocol)?,
                    read: Read::parse(read)?,
                }
            }
            "bind" => {
                let (portal, rest) = rest.split_once(' ')?;
                let (protocol, read) = rest.split_once(' ')?;
                Step::Bind {
                    session,
                    portal: portal.into(),
                    protocol: Protocol::named(protocol)?,
                    read: Read::parse(read)?,
                }
            }
            "execute" => {
                let (portal, rows) = rest.split_once(' ')?;
                Step::Execute {
                    session,
                    portal: portal.into(),
                    rows: rows.parse().ok()?,
                }
            }
            _ => Step::Compare {
                session,
                protocol: Protocol::named(verb)?,
                reads: rest
                    .split(SEPARATOR)
                    .map(Read::parse)
                    .collect::<Option<_>>()?,
            },
        })
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Step::Run { session, sql } => write!(f, "{session} run {sql}"),
            Step::Compare {
                session,
                protocol,
                reads,
            } => {
                let reads: Vec<_> = reads.iter().map(Read::to_string).collect();
                write!(f, "{session} {} {}", protocol.name(), reads.join(SEPARATOR))
            }
            Step::Locks {
                session,
                protocol,
                read,
            } => write!(f, "{session} locks {} {read}", protocol.name()),
            Step::Bind {
                session,
                portal,
                protocol,
                read,
            } => write!(f, "{session} bind {portal} {} {read}", protocol.name()),
            Step::Execute {
                session,
                portal,
                rows,
            } => write!(f, "{session} execute {portal} {rows}"),
            Step::Reconnect { session } => write!(f, "{session} reconnect"),
            Step::Restart => write!(f, "- restart"),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Script {
    /// Whether it is played beside a plain server, by [`super::oracle`].
    pub oracle: bool,
    /// Statements that must succeed, run first on the primary.
    pub setup: Vec<String>,
    pub steps: Vec<Step>,
}

pub(super) const SEPARATOR: &str = " ;; ";

impl fmt::Display for Script {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.oracle {
            writeln!(f, "- oracle")?;
        }
        for sql in &self.setup {
            writeln!(f, "- setup {sql}")?;
        }
        self.steps.iter().try_for_each(|step| writeln!(f, "{step}"))
    }
}

impl Script {
    pub(super) fn with_steps(&self, steps: Vec<Step>) -> Script {
        Script {
            oracle: self.oracle,
            setup: self.setup.clone(),
            steps,
        }
    }

    /// The script that ends with the step at `last`.
    pub(super) fn up_to(&self, last: usize) -> Script {
        self.with_steps(self.steps[..=last].to_vec())
    }

    fn add_line(&mut self, line: &str) -> Option<()> {
        match line.split_once(' ')? {
            ("-", "oracle") => self.oracle = true,
            ("-", "restart") => self.steps.push(Step::Restart),
            ("-", rest) => self.setup.push(rest.strip_prefix("setup ")?.into()),
            (session, rest) => self.steps.push(Step::parse(session.parse().ok()?, rest)?),
        }
        Some(())
    }
}

impl FromStr for Script {
    type Err = String;

    fn from_str(text: &str) -> Result<Script, String> {
        let mut script = Script::default();
        for line in text
            .lines()
            .filter(|line| !line.is_empty() && !line.starts_with('#'))
        {
            script
                .add_line(line)
                .ok_or_else(|| format!("not a step: {line}"))?;
        }
        Ok(script)
    }
}
