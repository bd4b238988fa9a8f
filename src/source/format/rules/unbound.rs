//! The local zones of an Unbound configuration that block names, or let them resolve.

use std::net::IpAddr;

use super::zones::{Verdict, Zone};
use super::{Rule, most};
use crate::source::format::hosts;

const BLOCKING_TYPES: [&str; 9] = [
    "static",
    "deny",
    "refuse",
    "inform_deny",
    "always_refuse",
    "always_nxdomain",
    "always_null",
    "always_deny",
    "always_nodata",
];
const OPEN_TYPES: [&str; 4] = ["transparent", "typetransparent", "always_transparent", "inform"];

pub(super) fn is_list(lines: &[&str]) -> bool {
    let is_attribute = |line: &str| line.split_whitespace().next().is_some_and(|word| word.ends_with(':'));
    lines.iter().any(|line| line.starts_with("local-zone:") || line.starts_with("local-data:"))
        && most(lines, |line| line.starts_with("local-") || is_attribute(line))
}

#[derive(Default)]
pub(super) struct Parser {
    /// The parser is inside a view, whose zones apply only to some clients.
    is_in_view: bool,
}

impl Parser {
    pub(super) fn rule(&mut self, line: &str) -> Rule {
        let line = line.split('#').next().unwrap_or_default().trim();
        let Some((attribute, value)) = line.split_once(':') else {
            return match line {
                "" => Rule::Comment,
                _ => {
                    Rule::Invalid("an Unbound line is like local-zone: \"a.example\" refuse: mend it".into())
                }
            };
        };
        match attribute {
            "server" | "view" => {
                self.is_in_view = attribute == "view";
                // A clause's first attribute may follow on the same line.
                value.trim().strip_prefix("local-zone:").map_or(Rule::Nothing, |zone| self.zone(zone))
            }
            "local-zone" => self.zone(value),
            "local-data" => self.record(value),
            "local-zone-tag" => Rule::Invalid(
                "a tag blocks its zone for some clients only, which a set cannot: remove the zone, or its tag".into(),
            ),
            "include" | "include-toplevel" => Rule::Skipped,
            _ if attribute.starts_with("local") => Rule::Skipped,
            _ => Rule::Nothing,
        }
    }

    fn zone(&self, value: &str) -> Rule {
        let words: Vec<_> = value.split_whitespace().map(|word| word.trim_matches(['"', '\''])).collect();
        match words[..] {
            // Unbound has no wildcards, so `*.a.example` blocks nothing that anyone asks for.
            [name, _] if name == "." || name.contains('*') || self.is_in_view => Rule::Skipped,
            [_, "nodefault"] => Rule::Skipped,
            [name, kind] => {
                let verdict = match kind {
                    _ if BLOCKING_TYPES.contains(&kind) => Verdict::Blocked,
                    _ if OPEN_TYPES.contains(&kind) => Verdict::Open,
                    "redirect" | "inform_redirect" => Verdict::Redirected,
                    _ => Verdict::Answered,
                };
                Rule::Zones(vec![Zone { entry: format!(".{name}"), verdict, rank: 0 }])
            }
            _ => {
                Rule::Invalid("a local-zone has a name and a type, and is alone on its line: mend it".into())
            }
        }
    }

    /// Reads a record such as `"a.example. 60 IN A 0.0.0.0"`.
    fn record(&self, value: &str) -> Rule {
        let words: Vec<_> = value.trim().trim_matches(['"', '\'']).split_whitespace().collect();
        let [name, .., kind, data] = words[..] else { return Rule::Skipped };
        if self.is_in_view || name.contains('*') || hosts::is_local(name.trim_end_matches('.')) {
            return Rule::Skipped;
        }
        let is_null = ["A", "AAAA"].iter().any(|address| address.eq_ignore_ascii_case(kind))
            && data.parse::<IpAddr>().is_ok_and(|address| address.is_unspecified() || address.is_loopback());
        let verdict = if is_null { Verdict::NullRecord } else { Verdict::OtherRecord };
        Rule::Zones(vec![Zone { entry: name.to_owned(), verdict, rank: 0 }])
    }
}
