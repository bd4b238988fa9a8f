//! JSON's tokens, from a stream of text.
//!
//! serde_json decodes each string and number, but the structure is walked here. The streaming reader of
//! serde_json cannot keep a number as written, and cannot bound a value without first holding all of it.

use crate::message::{Message, message};
use crate::source::ListError;
use crate::source::format::push_capped;
use crate::source::options::FORMAT;
use crate::source::unpack::{BAD_BYTES, Text};

pub(super) enum Fault {
    /// A syntax error. The record that has the error can be skipped.
    Syntax {
        line: u64,
        reason: Message,
    },
    Fatal(ListError),
}

impl From<ListError> for Fault {
    fn from(error: ListError) -> Self {
        Self::Fatal(error)
    }
}

pub(super) type Parsed<T = ()> = Result<T, Fault>;

pub(super) struct Lexer<'a, 't> {
    text: &'a mut Text<'t>,
    max_key_bytes: usize,
    /// The place in the current chunk.
    at: usize,
    pub(super) line: u64,
    /// Nothing but white space has been passed on this line.
    pub(super) is_at_line_start: bool,
    /// Broken records are skipped, so a string must not swallow the next one.
    pub(super) recovers: bool,
    pub(super) saw_bad_bytes: bool,
    token: String,
}

impl<'a, 't> Lexer<'a, 't> {
    pub(super) fn new(text: &'a mut Text<'t>, max_key_bytes: usize) -> Result<Self, ListError> {
        text.advance(1)?;
        Ok(Self {
            text,
            max_key_bytes,
            at: 0,
            line: 1,
            is_at_line_start: true,
            recovers: false,
            saw_bad_bytes: false,
            token: String::new(),
        })
    }

    /// Enters an array or object. Returns false if it is empty, in which case the lexer has left it again.
    pub(super) fn enter(&mut self, open: u8, close: u8) -> Parsed<bool> {
        self.require(open)?;
        Ok(!self.accept(close)?)
    }

    /// Moves past the end of an item. Returns true if another item follows, and otherwise leaves
    /// the array or object.
    pub(super) fn goes_on(&mut self, close: u8) -> Parsed<bool> {
        if self.accept(b',')? { Ok(true) } else { self.require(close).map(|()| false) }
    }

    pub(super) fn field_name(&mut self) -> Parsed<String> {
        let name = self.string()?.unwrap_or_default();
        self.require(b':').map(|()| name)
    }

    /// The next string, or `None` if it is too long to be a key however it is escaped.
    pub(super) fn string(&mut self) -> Parsed<Option<String>> {
        if !self.scan_string(6 * self.max_key_bytes)? {
            return Ok(None);
        }
        serde_json::from_str(&self.token).map_err(|_| {
            self.fault("a JSON string has a bad escape, a lone surrogate or a raw control character: escape it properly".into())
        })
    }

    /// The start of the next string, with its escapes as they are.
    pub(super) fn raw_string(&mut self) -> Parsed<&str> {
        self.scan_string(1024)?;
        Ok(self.token.trim_matches('"'))
    }

    /// Passes a string, and keeps it with its quotes in `token`. Returns false if the string is
    /// longer than `limit`.
    pub(super) fn scan_string(&mut self, limit: usize) -> Parsed<bool> {
        self.require(b'"')?;
        self.token.clear();
        self.token.push('"');
        let recovers = self.recovers;
        let mut escaped = false;
        let mut closed = false;
        let fits = self.scan(limit, |byte| {
            let inside = !(closed || recovers && matches!(byte, b'\n' | b'\r'));
            closed |= byte == b'"' && !escaped;
            escaped = byte == b'\\' && !escaped;
            inside
        })?;
        if closed { Ok(fits) } else { Err(self.expected("a closing quote")) }
    }

    /// The next number as it is written, or `true`, `false` or `null`. Returns `None` if it is too
    /// long to be a key. Python's `NaN` and `Infinity` are accepted too.
    pub(super) fn literal(&mut self) -> Parsed<Option<&str>> {
        self.token.clear();
        if !self.scan(self.max_key_bytes, |byte| byte.is_ascii_alphanumeric() || b"+-.".contains(&byte))? {
            return Ok(None);
        }
        match serde_json::from_str::<serde::de::IgnoredAny>(&self.token) {
            Ok(_) => Ok(Some(&self.token)),
            Err(_) if ["NaN", "Infinity", "-Infinity"].contains(&&*self.token) => Ok(Some(&self.token)),
            Err(_) => Err(self.expected("a value")),
        }
    }

    pub(super) fn skip_line(&mut self) -> Parsed {
        self.scan(0, |byte| !matches!(byte, b'\n' | b'\r')).map(drop)
    }

    /// Passes bytes while `wanted` accepts them. `wanted` must stop only at the start of a character.
    fn scan(&mut self, limit: usize, mut wanted: impl FnMut(u8) -> bool) -> Parsed<bool> {
        let mut fits = true;
        while self.peek()?.is_some() {
            let rest = &self.text.head()[self.at..];
            let stop = rest.bytes().position(|byte| !wanted(byte));
            let run = &rest[..stop.unwrap_or(rest.len())];
            fits = fits && push_capped(&mut self.token, run, limit);
            self.saw_bad_bytes |= self.recovers && run.contains(BAD_BYTES);
            self.is_at_line_start &= run.is_empty();
            self.at += run.len();
            if stop.is_some() {
                break;
            }
        }
        Ok(fits)
    }

    fn require(&mut self, mark: u8) -> Parsed {
        if self.accept(mark)? { Ok(()) } else { Err(self.expected(&format!("'{}'", char::from(mark)))) }
    }

    fn accept(&mut self, mark: u8) -> Parsed<bool> {
        let found = self.next_mark()? == Some(mark);
        self.at += usize::from(found);
        self.is_at_line_start &= !found;
        Ok(found)
    }

    /// Passes white space, and peeks at what follows.
    pub(super) fn next_mark(&mut self) -> Parsed<Option<u8>> {
        let mut previous = 0;
        loop {
            match self.peek()? {
                Some(byte @ (b' ' | b'\t' | b'\n' | b'\r')) => {
                    self.line += u64::from(byte == b'\r' || byte == b'\n' && previous != b'\r');
                    self.is_at_line_start |= matches!(byte, b'\n' | b'\r');
                    self.at += 1;
                    previous = byte;
                }
                Some(0xef) if self.text.head()[self.at..].starts_with('\u{feff}') => self.at += 3,
                other => return Ok(other),
            }
        }
    }

    #[inline]
    fn peek(&mut self) -> Parsed<Option<u8>> {
        while self.at == self.text.head().len() {
            if self.text.advance(self.line)?.is_none() {
                return Ok(None);
            }
            self.at = 0;
        }
        Ok(Some(self.text.head().as_bytes()[self.at]))
    }

    pub(super) fn fault(&self, reason: Message) -> Fault {
        Fault::Syntax { line: self.line, reason }
    }

    pub(super) fn expected(&mut self, what: &str) -> Fault {
        match self.peek() {
            Err(fault) => fault,
            Ok(None) => self.fault(message!(
                "the JSON ends where {what} should be: the file is cut short, so fetch it again"
            )),
            Ok(Some(_)) => self.fault(message!(
                "invalid JSON, expected {what}: mend it, or give {} if it is a plain list",
                FORMAT.set_to("lines")
            )),
        }
    }
}
