//! The part of JSONPath (RFC 9535) that can be followed while a document streams past.

use std::fmt;

use serde::Serialize;

use super::values::OptionValue;

const MAX_STEPS: usize = 64;

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub(crate) struct JsonPath(pub(crate) Vec<Step>);

#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) enum Step {
    Name(String),
    /// Every item of an array, or every value of an object.
    Wildcard,
}

impl OptionValue for JsonPath {
    fn parse(text: &str) -> Result<Self, String> {
        let steps = text.trim().strip_prefix('$').and_then(steps).filter(|steps| steps.len() <= MAX_STEPS);
        steps.map(Self).ok_or_else(|| {
            "give $ and then any of .name, ['name'], [*] and .*, as in $.data.rows[*].id, in single quotes for a shell; indexes, filters and .. are not supported".into()
        })
    }
}

fn steps(mut rest: &str) -> Option<Vec<Step>> {
    let mut steps = Vec::new();
    while !rest.is_empty() {
        let (step, after) = match rest.strip_prefix('.') {
            Some(after_dot) => shorthand(after_dot)?,
            None => bracketed(rest.strip_prefix('[')?.trim_start())?,
        };
        steps.push(step);
        rest = after.trim_start();
    }
    Some(steps)
}

/// Parses the step after a dot. A name may also have hyphens and leading digits, which the standard
/// allows only in brackets.
fn shorthand(text: &str) -> Option<(Step, &str)> {
    if let Some(rest) = text.strip_prefix('*') {
        return Some((Step::Wildcard, rest));
    }
    let (name, rest) = text.split_at(text.find(|c| !is_name_char(c) && c != '-').unwrap_or(text.len()));
    (!name.is_empty()).then(|| (Step::Name(name.to_owned()), rest))
}

fn bracketed(text: &str) -> Option<(Step, &str)> {
    let (step, rest) = match text.chars().next()? {
        '*' => (Step::Wildcard, &text[1..]),
        quote @ ('"' | '\'') => quoted(&text[1..], quote)?,
        _ => return None,
    };
    Some((step, rest.trim_start().strip_prefix(']')?))
}

/// Parses a quoted name. The name is rewritten as a JSON string, since both use the same escapes.
fn quoted(text: &str, quote: char) -> Option<(Step, &str)> {
    let mut json = String::from('"');
    let mut chars = text.chars();
    loop {
        match chars.next()? {
            end if end == quote => break,
            '"' => json.push_str("\\\""),
            '\\' => match chars.next()? {
                '\'' => json.push('\''),
                escaped => json.extend(['\\', escaped]),
            },
            other => json.push(other),
        }
    }
    json.push('"');
    Some((Step::Name(serde_json::from_str(&json).ok()?), chars.as_str()))
}

fn is_name_char(c: char) -> bool {
    c.is_alphanumeric() || c == '_' || !c.is_ascii() && !c.is_whitespace()
}

impl fmt::Display for JsonPath {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("$")?;
        self.0.iter().try_for_each(|step| match step {
            Step::Wildcard => out.write_str("[*]"),
            Step::Name(name) if name.starts_with(char::is_alphabetic) && name.chars().all(is_name_char) => {
                write!(out, ".{name}")
            }
            Step::Name(name) => write!(out, "[{}]", serde_json::json!(name)),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_are_names_and_wildcards() {
        for (text, usual) in [
            ("$", "$"),
            ("$.data.rows[*].id", "$.data.rows[*].id"),
            ("$.*.ip-address", r#"$[*]["ip-address"]"#),
            (r#"$[ 'a.\'"b' ]["\u00e9"][ * ]"#, r#"$["a.'\"b"].é[*]"#),
        ] {
            assert_eq!(JsonPath::parse(text).unwrap().to_string(), usual);
        }
        for text in ["", "a", ".a", "$..a", "$[0]", "$[?@.a]", "$.a[", "$['a]", "$['a','b']", "$.", "$a"] {
            assert!(JsonPath::parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn fuzz_json_paths() {
        crate::testing::fuzz(&[b"$.a[*].b.*", r#"$['a\'é']["b\n"]"#.as_bytes()], 10_000, |input, _| {
            if let Ok(path) = JsonPath::parse(&String::from_utf8_lossy(input)) {
                assert_eq!(JsonPath::parse(&path.to_string()), Ok(path));
            }
        });
    }
}
