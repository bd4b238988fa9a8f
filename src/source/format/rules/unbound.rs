//! The local zones of an Unbound configuration that block names.

use super::{Rule, most};

const BLOCKING_TYPES: [&str; 7] =
    ["static", "deny", "refuse", "inform_deny", "always_refuse", "always_nxdomain", "always_null"];

pub(super) fn is_list(lines: &[&str]) -> bool {
    let is_attribute = |line: &str| line.split_whitespace().next().is_some_and(|word| word.ends_with(':'));
    lines.iter().any(|line| line.starts_with("local-zone:"))
        && most(lines, |line| line.starts_with("local-") || is_attribute(line))
}

#[derive(Default)]
pub(super) struct Parser {
    /// Its zones apply only to some clients.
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
                // Its first attribute may follow on the same line.
                value.trim().strip_prefix("local-zone:").map_or(Rule::Nothing, |zone| self.zone(zone))
            }
            "local-zone" => self.zone(value),
            "local-data" | "include" | "include-toplevel" => Rule::Skipped,
            _ => Rule::Nothing,
        }
    }

    fn zone(&self, value: &str) -> Rule {
        let words: Vec<_> = value.split_whitespace().map(|word| word.trim_matches(['"', '\''])).collect();
        match words[..] {
            // Unbound has no wildcards, so `*.a.example` blocks nothing that anyone asks for.
            [name, kind]
                if BLOCKING_TYPES.contains(&kind)
                    && name != "."
                    && !name.contains('*')
                    && !self.is_in_view =>
            {
                Rule::block(format!(".{name}"))
            }
            [_, _] => Rule::Skipped,
            _ => {
                Rule::Invalid("a local-zone has a name and a type, and is alone on its line: mend it".into())
            }
        }
    }
}
