//! What a list's first keys are like, taken together.

use std::collections::{BTreeMap, HashSet};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use xxhash_rust::xxh3::xxh3_64;

use super::notes;
use super::shape::{Shape, is_valid, refanged};
use super::warning::Warning;
use super::{Format, ListReader};
use crate::key::{Extractor, KeyType};
use crate::message::Setting;
use crate::source::Suggestion;
use crate::source::options::{EXTRACT, HEADER};

/// How many keys are sampled to judge what most keys are like.
pub(super) const SAMPLE_KEYS: u64 = 1000;
/// The types whose keys are looked for within text.
pub(super) const EMBEDDED_TYPES: [KeyType; 3] = [KeyType::Ip, KeyType::Domain, KeyType::Hex];
/// A column's name often has one of these as a part.
const HEADER_WORDS: [&str; 24] = [
    "id", "uuid", "jti", "ip", "ipv4", "addr", "address", "cidr", "network", "hash", "md5", "sha1", "sha256",
    "key", "token", "email", "url", "domain", "host", "hostname", "name", "number", "value", "column",
];

#[derive(Default)]
pub(super) struct Census {
    keys: u64,
    first_line: u64,
    /// The first key, if it is a word that could name a column.
    first_word: Option<String>,
    /// How many keys after that word are evidently data, and how many of those are domains.
    below_word: (u64, u64),
    /// How many keys are whole URLs, and whole e-mail addresses, that their own key type accepts.
    whole: BTreeMap<Shape, u64>,
    embedded: [Embedded; EMBEDDED_TYPES.len()],
    expressions: u64,
    base64: u64,
    /// The hashes of a column's distinct values.
    distinct: HashSet<u64>,
}

/// The keys of a text type that hold a key of some other type.
#[derive(Default)]
struct Embedded {
    lines: u64,
    networks: u64,
    /// The hashes of what is left of the lines without those keys, where that looks like syntax.
    wrappers: HashSet<u64>,
    wrapped: u64,
}

/// A warning about the list as a whole: how many keys show it, and what might mend it.
pub(super) type Sign = (Warning, u64, Option<Suggestion>);

/// Whether `text` could be the name of a column, and is no evident key.
pub(super) fn is_word(text: &str) -> bool {
    let is_in_name = |c: char| c.is_alphanumeric() || matches!(c, '_' | '-' | '?');
    text.len() <= 40
        && text.contains(char::is_alphabetic)
        && text.chars().all(is_in_name)
        && Shape::of(text).is_none()
}

impl Census {
    pub(super) fn see(&mut self, key: &str, line: u64, format: Format, reader: &ListReader<'_>) {
        if self.keys >= SAMPLE_KEYS || format == Format::Raw || format.has_rules() {
            return;
        }
        self.keys += 1;
        if self.keys == 1 {
            self.first_line = line;
            self.first_word = (format == Format::Lines && is_word(key)).then(|| key.to_lowercase());
        } else if self.first_word.is_some() {
            self.see_below_word(key);
        }
        if reader.options.column.is_some() {
            self.distinct.insert(xxh3_64(key.as_bytes()));
        }
        if reader.key_type.is_text() {
            self.see_text(key);
        }
    }

    fn see_below_word(&mut self, key: &str) {
        let shape = Shape::of(key);
        if shape.is_none() && !key.bytes().all(|byte| byte.is_ascii_digit()) {
            self.first_word = None;
        }
        self.below_word.0 += 1;
        self.below_word.1 += u64::from(shape == Some(Shape::Domain));
    }

    fn see_text(&mut self, key: &str) {
        match Shape::of(key) {
            Some(shape @ (Shape::Url | Shape::Email)) if is_valid(key, shape.key_type()) => {
                *self.whole.entry(shape).or_default() += 1
            }
            Some(_) => {}
            None if is_regular_expression(key) => self.expressions += 1,
            None if is_base64_of_a_file(key) => self.base64 += 1,
            None if key.ends_with('>') && is_valid(key, KeyType::Email) => {
                *self.whole.entry(Shape::Email).or_default() += 1
            }
            // A key with a note after it has a warning of its own.
            None if notes::split_by_shape(key).is_some() => {}
            None => {
                let text = refanged(key);
                self.embedded
                    .iter_mut()
                    .zip(EMBEDDED_TYPES)
                    .for_each(|(embedded, key_type)| embedded.see(&text, key_type));
            }
        }
    }

    /// The line of the first key.
    pub(super) fn first_line(&self) -> u64 {
        self.first_line
    }

    /// The key type that would match more spellings of these keys, which are right as they are.
    pub(super) fn better_key_type(&self) -> Option<KeyType> {
        self.whole.iter().find(|&(_, &count)| count == self.keys).map(|(shape, _)| shape.key_type())
    }

    pub(super) fn signs(&self, reader: &ListReader<'_>) -> Vec<Sign> {
        let is_most = |count: u64| count * 2 > self.keys;
        let is_constant =
            self.keys >= 4 && (1..=(self.keys / 100).max(1)).contains(&(self.distinct.len() as u64));
        let counted = [
            (Warning::RegularExpression, self.expressions, is_most(self.expressions)),
            (Warning::Base64, self.base64, is_most(self.base64)),
            (Warning::Constant, self.keys, is_constant && !reader.options.reads_other_fields()),
        ];
        let counted =
            counted.into_iter().filter(|sign| sign.2).map(|(warning, count, _)| (warning, count, None));
        counted.chain(self.embedded_sign(reader)).chain(self.header_sign(reader)).collect()
    }

    fn embedded_sign(&self, reader: &ListReader<'_>) -> Option<Sign> {
        let found: Vec<_> = self
            .embedded
            .iter()
            .zip(EMBEDDED_TYPES)
            .filter(|(found, _)| found.lines * 2 > self.keys)
            .collect();
        let &(embedded, key_type) = found.first()?;
        // Keys such as `host:443` or `session:HASH` may be right as they are. Words that every line repeats are syntax.
        let is_syntax = embedded.wrapped * 2 > embedded.lines
            && embedded.wrappers.len() as u64 <= (embedded.wrapped / 2).clamp(1, 8);
        let is_certain = (is_syntax || embedded.networks * 2 > embedded.lines) && !reader.key_type_is_given;
        let idea = (found.len() == 1)
            .then(|| Suggestion::of(Setting::KEY_TYPE, key_type).and(Suggestion::switch(EXTRACT)));
        Some((Warning::Embedded { is_certain }, embedded.lines, idea))
    }

    fn header_sign(&self, reader: &ListReader<'_>) -> Option<Sign> {
        let word = self.first_word.as_deref().filter(|_| reader.options.header.is_none())?;
        let (below, domains) = self.below_word;
        let is_header_word =
            |part: &str| HEADER_WORDS.iter().any(|name| [part, part.trim_end_matches('s')].contains(name));
        let is_certain = word.split(['_', '-', '?']).any(is_header_word);
        // A list of names may well start with a name that has no dot.
        let is_telling = below >= 2 && (is_certain || domains == 0);
        is_telling.then(|| (Warning::Header { is_certain }, 1, Some(Suggestion::switch(HEADER))))
    }
}

impl Embedded {
    fn see(&mut self, text: &str, key_type: KeyType) {
        let mut first = None;
        Extractor::new(key_type).find(text, &mut |found| {
            let is_network = key_type == KeyType::Ip && found.key.contains(['/', '-']);
            first.get_or_insert((found.span, is_network));
        });
        let Some((span, is_network)) = first else { return };
        self.lines += 1;
        self.networks += u64::from(is_network);
        let wrapper = [&text[..span.start], &text[span.end..]].concat();
        // Names and hashes are often a part of a longer key, as in `Copy of a.zip`.
        let has_spaces = key_type == KeyType::Ip && wrapper.contains([' ', '\t']);
        if has_spaces || wrapper.contains(['"', '\'']) || wrapper.ends_with(';') {
            self.wrapped += 1;
            self.wrappers.insert(xxh3_64(wrapper.as_bytes()));
        }
    }
}

fn is_regular_expression(key: &str) -> bool {
    let body = key.strip_prefix('/').and_then(|rest| rest.strip_suffix('/')).unwrap_or(key);
    let is_anchored = body.starts_with('^') || body.starts_with("(^") || body.ends_with('$');
    body.contains("\\.") && body.contains(['*', '(', '[', '^', '$', '+'])
        || is_anchored && [".*", ".+", "]+", "]*", ")?"].iter().any(|mark| body.contains(mark))
}

/// Whether `key` is a line of base64 as a file is wrapped, or decodes to lines of text. A token does neither.
fn is_base64_of_a_file(key: &str) -> bool {
    let is_text = |bytes: &[u8]| {
        bytes.contains(&b'\n')
            && bytes.iter().all(|byte| byte.is_ascii_graphic() || byte.is_ascii_whitespace())
    };
    key.len() >= 40 && STANDARD.decode(key).is_ok_and(|bytes| bytes.len() == 57 || is_text(&bytes))
}
