//! The local zones of an Unbound configuration that block names, or let them resolve.

use super::{Rule, most};
use crate::source::Role;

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
    lines.iter().any(|line| line.starts_with("local-zone:"))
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
            [name, kind] if BLOCKING_TYPES.contains(&kind) => Rule::block(format!(".{name}")),
            [name, kind] if OPEN_TYPES.contains(&kind) => {
                Rule::Entries(Role::Exception, vec![format!(".{name}")])
            }
            [_, _] => Rule::Skipped,
            _ => {
                Rule::Invalid("a local-zone has a name and a type, and is alone on its line: mend it".into())
            }
        }
    }
}
