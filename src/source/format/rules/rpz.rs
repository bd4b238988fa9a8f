//! A response policy zone: a DNS zone file whose owner names, less the zone's own, are the triggers.

use super::{Rule, most};
use crate::source::format::warning::Warning;
use crate::source::{ListError, Role};

/// Stands for the zone's name until the file gives that name. No real name has this character.
const UNNAMED: &str = "@";
/// A record that stays open for more than this many bytes has lost its closing parenthesis.
const MAX_RECORD_BYTES: usize = 64 << 10;
const UNCLOSED: &str = "a parenthesis is never closed: the zone is cut short, or a record needs mending";
const CLASSES: [&str; 3] = ["in", "ch", "hs"];
/// The record types that describe the zone itself, and block nothing.
const UPKEEP_TYPES: [&str; 8] = ["soa", "ns", "dnskey", "ds", "rrsig", "nsec", "nsec3", "nsec3param"];
/// The record types by which the zone gives its own answer in place of the real answer.
const ANSWER_TYPES: [&str; 10] = ["a", "aaaa", "cname", "dname", "https", "mx", "ptr", "srv", "svcb", "txt"];
/// These triggers match an answer's address, a name server or a client, and not the name that was asked for.
const OTHER_TRIGGERS: [&str; 4] = ["rpz-ip", "rpz-nsip", "rpz-nsdname", "rpz-client-ip"];

pub(super) fn is_zone(lines: &[&str]) -> bool {
    let has_type = |line: &str, kind: &str| {
        let words: Vec<_> = line.split_whitespace().collect();
        words
            .iter()
            .take(4)
            .position(|word| word.eq_ignore_ascii_case(kind))
            .map(|at| words[at + 1..].join(" "))
    };
    let is_policy = |line: &str| {
        has_type(line, "cname")
            .is_some_and(|target| [".", "*.", "rpz-"].iter().any(|start| target.starts_with(start)))
    };
    let begins_zone = |line: &&str| {
        matches!(line.split_whitespace().collect::<Vec<_>>()[..], ["$TTL" | "$ORIGIN", _, ..])
            || has_type(line, "soa").is_some_and(|data| data.contains(". "))
    };
    lines.first().is_some_and(begins_zone) || most(lines, is_policy)
}

/// The parser's names are absolute, in lower case, and have no final dot.
pub(super) struct Parser {
    origin: String,
    /// The zone's name.
    apex: String,
    owner: String,
    /// The record so far, while a parenthesis is open.
    record: String,
    depth: usize,
}

impl Default for Parser {
    fn default() -> Self {
        Self {
            origin: UNNAMED.into(),
            apex: UNNAMED.into(),
            owner: UNNAMED.into(),
            record: String::new(),
            depth: 0,
        }
    }
}

impl Parser {
    pub(super) fn rule(&mut self, line: &str) -> Rule {
        if line.starts_with('#') {
            return Rule::Comment;
        }
        self.append(line);
        if self.depth > 0 && self.record.len() < MAX_RECORD_BYTES {
            return Rule::Nothing;
        }
        let record = std::mem::take(&mut self.record);
        if std::mem::take(&mut self.depth) > 0 {
            return Rule::Invalid(UNCLOSED.into());
        }
        let mut words = record.split_whitespace();
        if !record.starts_with(char::is_whitespace) {
            match words.next() {
                Some("$origin") => return self.set_origin(words.next()),
                Some("$ttl") => return Rule::Nothing,
                Some("$include" | "$generate") => return Rule::Skipped,
                Some(owner) => self.owner = self.absolute(owner),
                None => {}
            }
        }
        let mut words =
            words.skip_while(|word| CLASSES.contains(word) || word.starts_with(|c: char| c.is_ascii_digit()));
        match (words.next(), words.next()) {
            _ if record.trim().is_empty() => Rule::Comment,
            (Some(kind), Some(data)) if kind.bytes().all(|byte| byte.is_ascii_alphanumeric()) => {
                self.policy(kind, data)
            }
            _ => {
                Rule::Invalid("a record is a name, a type and data, as in a.example CNAME .: mend it".into())
            }
        }
    }

    pub(super) fn finish(self) -> Result<(), ListError> {
        if self.depth > 0 { Err(ListError::invalid(UNCLOSED)) } else { Ok(()) }
    }

    /// Adds a line to the record, without its comment and its parentheses.
    fn append(&mut self, line: &str) {
        let mut is_quoted = false;
        let mut is_escaped = false;
        for c in line.chars() {
            match c {
                _ if is_escaped => {}
                '"' => is_quoted = !is_quoted,
                _ if is_quoted => {}
                ';' => break,
                '(' => self.depth += 1,
                ')' => self.depth = self.depth.saturating_sub(1),
                _ => {}
            }
            is_escaped = c == '\\' && !is_escaped;
            self.record.push(if matches!(c, '(' | ')') { ' ' } else { c.to_ascii_lowercase() });
        }
        self.record.push(' ');
    }

    fn set_origin(&mut self, name: Option<&str>) -> Rule {
        let Some(name) = name else { return Rule::Invalid("$ORIGIN needs a name: mend it".into()) };
        self.origin = self.absolute(name);
        if self.apex == UNNAMED && name.ends_with('.') && name != "." {
            self.apex = self.origin.clone();
        }
        Rule::Nothing
    }

    fn absolute(&self, name: &str) -> String {
        match name.strip_suffix('.') {
            _ if name == "@" => self.origin.clone(),
            Some(absolute) => absolute.to_owned(),
            None if self.origin.is_empty() => name.to_owned(),
            None => format!("{name}.{}", self.origin),
        }
    }

    fn policy(&mut self, kind: &str, data: &str) -> Rule {
        if kind == "soa" {
            self.apex = self.owner.clone();
        }
        if UPKEEP_TYPES.contains(&kind) {
            return Rule::Nothing;
        }
        if self.owner == self.apex || self.owner == UNNAMED {
            return if kind == "cname" { Rule::Skipped } else { Rule::Nothing };
        }
        let below = |apex: &str| self.owner.strip_suffix(apex)?.strip_suffix('.');
        let has_no_zone = self.apex == UNNAMED || self.apex.is_empty();
        match below(UNNAMED).or(below(&self.apex)) {
            Some(name) => trigger(name, kind, data),
            None if has_no_zone => Rule::Warned(Warning::NoZoneName, trigger(&self.owner, kind, data).into()),
            None => Rule::Skipped,
        }
    }
}

/// What a record does to `name`, which is the record's owner without the zone's name.
fn trigger(name: &str, kind: &str, data: &str) -> Rule {
    let last_label = name.rsplit('.').next().unwrap_or(name);
    match (kind, data) {
        _ if name == "*" || OTHER_TRIGGERS.contains(&last_label) || !ANSWER_TYPES.contains(&kind) => {
            Rule::Skipped
        }
        // An alias to the name itself is the older way to let the name pass.
        ("cname", target) if target == "rpz-passthru." || target.strip_suffix('.') == Some(name) => {
            Rule::Entries(Role::Exception, vec![name.to_owned()])
        }
        ("cname", "." | "*." | "rpz-drop.") => Rule::block(name.to_owned()),
        ("cname", action) if action.starts_with("rpz-") && !action.trim_end_matches('.').contains('.') => {
            Rule::Skipped
        }
        // A name with no dot is one of the zone's own hosts, such as its name server.
        _ if !name.contains('.') => Rule::Skipped,
        _ => Rule::block(name.to_owned()),
    }
}
