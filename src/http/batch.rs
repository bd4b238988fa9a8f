//! The keys of a batch, borrowed from its body wherever they need no unescaping.
//!
//! The grammar is only a flat array, so nesting is refused at its first bracket. serde_json decodes
//! escapes and checks numbers, which count as written.

use std::borrow::Cow;

use super::problem::Problem;
use super::string_ends::StringEnds;
use crate::code::Code;
use crate::server::OverLimit;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Syntax {
    Json,
    Lines,
    /// JSON if it starts with a bracket or a brace.
    Either,
}

pub(super) fn parse(body: &[u8], syntax: Syntax, max_keys: usize) -> Result<Vec<Cow<'_, str>>, Problem> {
    let not_utf8 = |error: simdutf8::compat::Utf8Error| {
        Problem::new(
            Code::InvalidKey,
            format!(
                "byte {} of the batch is not UTF-8: send it as UTF-8, plain or in gzip",
                error.valid_up_to()
            ),
        )
    };
    let text = simdutf8::compat::from_utf8(body).map_err(not_utf8)?;
    let text = text.strip_prefix('\u{feff}').unwrap_or(text);
    let mut keys = Keys { keys: Vec::with_capacity((text.len() / 16).min(max_keys)), max_keys };
    if syntax == Syntax::Json || syntax == Syntax::Either && text.trim_ascii_start().starts_with(['{', '[']) {
        Json { text, at: 0, string_ends: StringEnds::of(text.as_bytes()) }.document(&mut keys)?;
    } else {
        for line in text.split_terminator('\n') {
            keys.push(line.strip_suffix('\r').unwrap_or(line).into())?;
        }
    }
    Ok(keys.keys)
}

struct Keys<'a> {
    keys: Vec<Cow<'a, str>>,
    max_keys: usize,
}

impl<'a> Keys<'a> {
    #[inline]
    fn push(&mut self, key: Cow<'a, str>) -> Result<(), Problem> {
        if self.keys.len() == self.max_keys {
            return Err(OverLimit::keys(self.max_keys).into());
        }
        self.keys.push(key);
        Ok(())
    }
}

struct Json<'a> {
    text: &'a str,
    at: usize,
    string_ends: StringEnds,
}

impl<'a> Json<'a> {
    fn document(&mut self, keys: &mut Keys<'a>) -> Result<(), Problem> {
        let wrapped = self.accept(b'{');
        if wrapped && !(self.accept(b'"') && self.string()? == "keys" && self.accept(b':')) {
            return Err(self.expected("the field \"keys\""));
        }
        if !self.accept(b'[') {
            return Err(self.expected("an array"));
        }
        if !self.accept(b']') {
            loop {
                let key = if self.accept(b'"') { self.last_of_run(keys)? } else { self.number()?.into() };
                keys.push(key)?;
                if !self.accept(b',') {
                    break;
                }
            }
            if !self.accept(b']') {
                return Err(self.expected("',' or ']'"));
            }
        }
        if wrapped && !self.accept(b'}') {
            return Err(self.expected("'}', as \"keys\" is the only field"));
        }
        if self.text[self.at..].trim_matches([' ', '\t', '\n', '\r']).is_empty() {
            Ok(())
        } else {
            Err(self.expected("the end"))
        }
    }

    /// Takes strings while they have no escapes and are separated as most encoders do it. This is
    /// nearly all of a usual batch. Returns the string that ends the run.
    fn last_of_run(&mut self, keys: &mut Keys<'a>) -> Result<Cow<'a, str>, Problem> {
        let (text, mut start) = (self.text, self.at);
        loop {
            let end = self.string_ends.next(start);
            let separator = match text.as_bytes()[end..].first_chunk() {
                Some([b'"', b',', b'"', _]) => 3,
                Some([b'"', b',', b' ', b'"']) => 4,
                _ => break,
            };
            keys.push(text[start..end].into())?;
            start = end + separator;
        }
        self.at = start;
        self.string()
    }

    /// The rest of a string whose opening quote has been passed.
    fn string(&mut self) -> Result<Cow<'a, str>, Problem> {
        let (bytes, start) = (self.text.as_bytes(), self.at);
        let end = self.string_ends.next(start);
        if bytes.get(end) == Some(&b'"') {
            self.at = end + 1;
            return Ok(self.text[start..end].into());
        }
        self.escaped_string().map(Cow::Owned)
    }

    fn escaped_string(&mut self) -> Result<String, Problem> {
        let start = self.at;
        let mut strings = serde_json::Deserializer::from_str(&self.text[start - 1..]).into_iter::<String>();
        let Some(Ok(key)) = strings.next() else {
            return Err(self.expected("a closed string with valid escapes"));
        };
        self.at = start - 1 + strings.byte_offset();
        Ok(key)
    }

    fn number(&mut self) -> Result<&'a str, Problem> {
        let rest = &self.text[self.at..];
        if rest.starts_with(['[', '{']) {
            return Err(self.expected("a string or a number, not a nested array or object"));
        }
        let number = &rest[..rest.bytes().take_while(|byte| b"0123456789+-.eE".contains(byte)).count()];
        serde_json::from_str::<serde::de::IgnoredAny>(number)
            .map_err(|_| self.expected("a string or a number"))?;
        self.at += number.len();
        Ok(number)
    }

    /// Passes white space, and then `mark` if it is next.
    #[inline]
    fn accept(&mut self, mark: u8) -> bool {
        loop {
            match self.text.as_bytes().get(self.at) {
                Some(&byte) if byte == mark => {
                    self.at += 1;
                    return true;
                }
                Some(b' ' | b'\t' | b'\n' | b'\r') => self.at += 1,
                _ => return false,
            }
        }
    }

    #[cold]
    fn expected(&self, what: &str) -> Problem {
        Problem::invalid(format!(
            "invalid JSON batch at byte {}, expected {what}: send {{\"keys\":[...]}} or [...], or lines as text/plain",
            self.at
        ))
    }
}
