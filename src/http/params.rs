//! Strict percent-decoding, and query strings in which every parameter must be used.
//!
//! The usual decoders pass a bad escape through and replace bad UTF-8, which would turn a mangled
//! key into a confident "no".

use std::borrow::Cow;
use std::fmt::Display;
use std::str::FromStr;

use super::problem::Problem;
use crate::code::Code;
use crate::edits::Attribution;
use crate::source::{READ_OPTIONS, ReadOptions, ValueKind, parse_switch};

/// Decodes percent escapes once. The error completes the sentence "the key has ...".
#[inline]
pub(super) fn decode(text: &str, plus_is_space: bool) -> Result<Cow<'_, str>, &'static str> {
    let Some(first) = text.bytes().position(|byte| byte == b'%' || (plus_is_space && byte == b'+')) else {
        return Ok(text.into());
    };
    String::from_utf8(decode_bytes(text, first, plus_is_space)?)
        .map(Cow::Owned)
        .map_err(|_| "bytes that are not UTF-8: encode it as UTF-8, then percent-encode that")
}

/// Like [`decode`], but any bytes may result. No escape may come before the byte at `first`.
fn decode_bytes(text: &str, first: usize, plus_is_space: bool) -> Result<Vec<u8>, &'static str> {
    let mut decoded = Vec::with_capacity(text.len());
    let (plain, rest) = text.as_bytes().split_at(first);
    decoded.extend_from_slice(plain);
    let mut rest = rest.iter();
    while let Some(&byte) = rest.next() {
        let mut digit = || {
            rest.next()
                .and_then(|&digit| char::from(digit).to_digit(16))
                .ok_or("a bad percent escape: write a literal % as %25")
        };
        decoded.push(match byte {
            b'%' => (digit()? * 16 + digit()?) as u8,
            b'+' if plus_is_space => b' ',
            other => other,
        });
    }
    Ok(decoded)
}

/// Checks the length of the field `name` of an attribution.
pub(super) fn check_note<'a>(name: &str, text: Cow<'a, str>) -> Result<Cow<'a, str>, String> {
    const LIMIT: usize = Attribution::MAX_TEXT_BYTES;
    if text.len() <= LIMIT {
        Ok(text)
    } else {
        Err(format!("{name} is longer than {LIMIT} bytes: shorten it"))
    }
}

/// The parameters that have not been taken yet, still encoded.
pub(super) struct Params<'a> {
    pairs: Vec<(&'a str, &'a str)>,
    known: Vec<&'static str>,
    /// Whether the URL has a `?`, even with nothing after it.
    has_query: bool,
}

impl<'a> Params<'a> {
    #[inline]
    pub(super) fn new(query: Option<&'a str>) -> Self {
        let pairs = query.into_iter().flat_map(|query| query.split('&')).filter(|pair| !pair.is_empty());
        Self {
            pairs: pairs.map(|pair| pair.split_once('=').unwrap_or((pair, ""))).collect(),
            known: Vec::new(),
            has_query: query.is_some(),
        }
    }

    /// The key in the path, or else the parameter `key`. Call this before taking any other parameter.
    #[inline]
    pub(super) fn key(&mut self, path_key: Option<&'a str>) -> Result<Option<Cow<'a, str>>, Problem> {
        match path_key {
            None => self.text("key"),
            Some(_) if self.has_query && self.pairs.is_empty() => {
                Err(Problem::invalid("the query is empty: if the ? is part of the key, write it as %3F"))
            }
            Some(key) => match decode(key, false) {
                Ok(key) => Ok(Some(key)),
                Err(flaw) => Err(Problem::new(Code::InvalidKey, format!("the key has {flaw}"))),
            },
        }
    }

    /// Takes a parameter, still encoded.
    fn take(&mut self, name: &'static str) -> Result<Option<&'a str>, Problem> {
        if self.pairs.is_empty() {
            return Ok(None);
        }
        self.known.push(name);
        let mut found = self.pairs.extract_if(.., |(other, _)| *other == name);
        let (value, again) = (found.next(), found.next());
        if again.is_some() {
            return Err(Problem::invalid(format!(
                "the parameter {name} is given twice: give it once; many keys go in a POST"
            )));
        }
        Ok(value.map(|(_, value)| value))
    }

    pub(super) fn bytes(&mut self, name: &'static str) -> Result<Option<Vec<u8>>, Problem> {
        let bytes = self.take(name)?.map(|value| decode_bytes(value, 0, true)).transpose();
        bytes.map_err(|flaw| Problem::invalid(format!("the parameter {name} has {flaw}")))
    }

    pub(super) fn text(&mut self, name: &'static str) -> Result<Option<Cow<'a, str>>, Problem> {
        let Some(value) = self.take(name)? else { return Ok(None) };
        let code = if name == "key" { Code::InvalidKey } else { Code::InvalidRequest };
        decode(value, true)
            .map(Some)
            .map_err(|flaw| Problem::new(code, format!("the parameter {name} has {flaw}")))
    }

    pub(super) fn parsed<T: FromStr<Err: Display>>(
        &mut self,
        name: &'static str,
    ) -> Result<Option<T>, Problem> {
        self.with(name, str::parse)
    }

    /// The parameter `reason`. An empty one, as a script's unset variable gives, counts as none.
    pub(super) fn reason(&mut self) -> Result<Option<Cow<'a, str>>, Problem> {
        let reason = self.text("reason")?.filter(|reason| !reason.is_empty());
        reason.map(|reason| check_note("reason", reason)).transpose().map_err(Problem::invalid)
    }

    pub(super) fn count(&mut self, name: &'static str) -> Result<Option<u64>, Problem> {
        self.with(name, |text| text.parse().map_err(|_| "give a whole number, 0 or more"))
    }

    pub(super) fn flag(&mut self, name: &'static str) -> Result<Option<bool>, Problem> {
        self.with(name, parse_switch)
    }

    pub(super) fn read_options(&mut self) -> Result<ReadOptions, Problem> {
        let mut options = ReadOptions::default();
        for option in READ_OPTIONS {
            let name = option.setting.name;
            if matches!(option.kind, ValueKind::Repeated) {
                let given: Vec<_> = self.pairs.extract_if(.., |(other, _)| *other == name).collect();
                for pair in given {
                    Self { pairs: vec![pair], known: Vec::new(), has_query: true }
                        .with(name, |text| (option.set)(&mut options, text))?;
                }
            }
            self.with(name, |text| (option.set)(&mut options, text))?;
        }
        Ok(options)
    }

    pub(super) fn choice<T: clap::ValueEnum>(&mut self, name: &'static str) -> Result<Option<T>, Problem> {
        let names = || {
            T::value_variants()
                .iter()
                .filter_map(|choice| Some(choice.to_possible_value()?.get_name().to_owned()))
                .collect::<Vec<_>>()
        };
        self.with(name, |text| {
            T::from_str(text, false).map_err(|_| format!("give one of {}", names().join(", ")))
        })
    }

    pub(super) fn with<T, E: Display>(
        &mut self,
        name: &'static str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<Option<T>, Problem> {
        let parsed = self.text(name)?.map(|text| parse(&text)).transpose();
        parsed.map_err(|error| Problem::invalid(format!("the parameter {name} is not valid: {error}")))
    }

    /// Refuses any parameter that has not been taken.
    #[inline]
    pub(super) fn finish(self) -> Result<(), Problem> {
        let Some((name, _)) = self.pairs.first() else { return Ok(()) };
        let known = if self.known.is_empty() { "none".into() } else { self.known.join(", ") };
        let name = &name[..name.floor_char_boundary(60)];
        Err(Problem::invalid(format!(
            "unknown query parameter {name:?}; this route takes {known}. In a key, write ? as %3F and & as %26"
        )))
    }
}
