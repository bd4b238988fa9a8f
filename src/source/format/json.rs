//! Keys from JSON and JSON Lines.
//!
//! serde_json decodes each string and number. The structure is walked here, because its streaming
//! reader can neither keep a number as written nor bound a value without first holding all of it.

use super::{Collector, Format, ListError, ListReader, Text, is_named, push_capped};
use crate::message::message;
use crate::source::options::{COLUMN, FORMAT};

const MAX_DEPTH: usize = 64;
const MAX_LISTED_FIELDS: usize = 100;

pub(super) fn read(
    text: &mut Text<'_>,
    format: Format,
    reader: &ListReader<'_>,
    keys: &mut Collector<'_>,
) -> Result<(), ListError> {
    keys.report.format = format;
    text.advance(1)?;
    let mut parser = Parser { text, at: 0, line: 1, token: String::new(), has_objects: false, reader, keys };
    if format == Format::Json { parser.document() } else { parser.values() }?;
    parser.keys.report.lacks_columns = !parser.has_objects && parser.keys.report.entries > 0;
    Ok(())
}

struct Parser<'a, 't, 'k> {
    text: &'a mut Text<'t>,
    /// The place in the current chunk.
    at: usize,
    line: u64,
    token: String,
    has_objects: bool,
    reader: &'a ListReader<'a>,
    keys: &'a mut Collector<'k>,
}

type Parsed<T = ()> = Result<T, ListError>;

impl Parser<'_, '_, '_> {
    fn document(&mut self) -> Parsed {
        match self.next_mark()? {
            None => return Ok(()),
            Some(b'{') => self.wrapper()?,
            Some(_) => self.list()?,
        }
        match self.next_mark()? {
            None => Ok(()),
            Some(_) => Err(ListError::at(
                self.line,
                message!(
                    "more follows the JSON document: for a value a line, give {}",
                    FORMAT.set_to("jsonl")
                ),
            )),
        }
    }

    fn values(&mut self) -> Parsed {
        let mut previous_line = 0;
        while self.next_mark()?.is_some() {
            if self.line == previous_line {
                return Err(self.expected("a line end"));
            }
            self.entry()?;
            previous_line = self.line;
        }
        Ok(())
    }

    fn wrapper(&mut self) -> Parsed {
        let mut lists = 0;
        self.object(|parser, field| {
            lists += usize::from(field == "keys");
            if field == "keys" { parser.list() } else { parser.skip(1) }
        })?;
        match lists {
            1 => Ok(()),
            _ => Err(ListError::invalid(message!(
                "this JSON object needs exactly one \"keys\" array: check that it is not an error reply, and give [...] or {{\"keys\": [...]}}, or {} for an object a line",
                FORMAT.set_to("jsonl")
            ))),
        }
    }

    fn list(&mut self) -> Parsed {
        self.sequence(b'[', b']', Self::entry)
    }

    fn entry(&mut self) -> Parsed {
        if self.next_mark()? != Some(b'{') {
            return self.key();
        }
        self.has_objects = true;
        let (line, column) = (self.line, self.reader.options.column.as_deref());
        let (mut fields, mut found) = (Vec::new(), 0);
        self.object(|parser, field| {
            if column.is_some_and(|column| is_named(&field, column)) {
                found += 1;
                return parser.key();
            }
            if fields.len() < MAX_LISTED_FIELDS {
                fields.push(field);
            }
            parser.skip(1)
        })?;
        let reason = match (found, column) {
            (1, _) => return Ok(()),
            (0, None) => message!("the list holds objects: pick a field with {}", COLUMN.set_to("NAME")),
            (0, Some(_)) => {
                message!(
                    "an object lacks the field that {} names: add it, as null if it has no key, or pick another",
                    COLUMN
                )
            }
            _ => message!("an object has the field that {} names twice: remove one", COLUMN),
        };
        Err(ListError::Column { reason: message!("line {line}: {}", reason), columns: fields })
    }

    fn key(&mut self) -> Parsed {
        match self.next_mark()? {
            Some(b'[' | b'{') => Err(ListError::at(
                self.line,
                "a nested array or object is not a key: give strings or numbers",
            )),
            Some(b'"') => match self.string()? {
                Some(key) => self.keys.key(&key, self.line),
                None => Err(self.reader.key_too_long(self.line)),
            },
            _ => {
                self.literal()?;
                match self.token.as_str() {
                    "null" => self.keys.key("", self.line),
                    "true" | "false" => {
                        Err(ListError::at(self.line, "true and false are not keys: give strings or numbers"))
                    }
                    number => self.keys.key(number, self.line),
                }
            }
        }
    }

    fn skip(&mut self, depth: usize) -> Parsed {
        match self.next_mark()? {
            _ if depth > MAX_DEPTH => Err(ListError::at(
                self.line,
                format!("the JSON is nested more than {MAX_DEPTH} deep: flatten it"),
            )),
            Some(b'[') => self.sequence(b'[', b']', |parser| parser.skip(depth + 1)),
            Some(b'{') => self.object(|parser, _| parser.skip(depth + 1)),
            Some(b'"') => self.scan_string(0).map(drop),
            _ => self.literal(),
        }
    }

    fn object(&mut self, mut value: impl FnMut(&mut Self, String) -> Parsed) -> Parsed {
        self.sequence(b'{', b'}', |parser| {
            let field = parser.string()?.unwrap_or_default();
            parser.require(b':')?;
            value(parser, field)
        })
    }

    fn sequence(&mut self, open: u8, close: u8, mut item: impl FnMut(&mut Self) -> Parsed) -> Parsed {
        self.require(open)?;
        if self.accept(close)? {
            return Ok(());
        }
        loop {
            item(self)?;
            if !self.accept(b',')? {
                return self.require(close);
            }
        }
    }

    /// The next string, or `None` if it is too long to be a key however it is escaped.
    fn string(&mut self) -> Parsed<Option<String>> {
        if !self.scan_string(6 * self.reader.max_piece_bytes())? {
            return Ok(None);
        }
        let bad = |_| {
            ListError::at(
                self.line,
                "a JSON string has a bad escape, a lone surrogate or a raw control character: escape it properly",
            )
        };
        serde_json::from_str(&self.token).map_err(bad)
    }

    /// Passes a string, keeping it with its quotes in `token`. False if it is over `limit`.
    fn scan_string(&mut self, limit: usize) -> Parsed<bool> {
        self.require(b'"')?;
        self.token.clear();
        self.token.push('"');
        let (mut escaped, mut closed) = (false, false);
        let fits = self.scan(limit, |byte| {
            let inside = !closed;
            closed |= byte == b'"' && !escaped;
            escaped = byte == b'\\' && !escaped;
            inside
        })?;
        if closed { Ok(fits) } else { Err(self.expected("a closing quote")) }
    }

    /// Passes a number, `true`, `false` or `null`, keeping it in `token`.
    fn literal(&mut self) -> Parsed {
        self.token.clear();
        if !self.scan(self.reader.max_piece_bytes(), |byte| {
            byte.is_ascii_alphanumeric() || b"+-.".contains(&byte)
        })? {
            return Err(self.reader.key_too_long(self.line));
        }
        serde_json::from_str::<serde::de::IgnoredAny>(&self.token)
            .map(drop)
            .map_err(|_| self.expected("a value"))
    }

    /// Passes bytes while `wanted`, which must stop only at the start of a character.
    fn scan(&mut self, limit: usize, mut wanted: impl FnMut(u8) -> bool) -> Parsed<bool> {
        let mut fits = true;
        while self.peek()?.is_some() {
            let rest = &self.text.head()[self.at..];
            let stop = rest.bytes().position(|byte| !wanted(byte));
            let run = &rest[..stop.unwrap_or(rest.len())];
            fits = fits && push_capped(&mut self.token, run, limit);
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
        Ok(found)
    }

    /// Passes white space, and peeks at what follows.
    fn next_mark(&mut self) -> Parsed<Option<u8>> {
        let mut previous = 0;
        loop {
            match self.peek()? {
                Some(byte @ (b' ' | b'\t' | b'\n' | b'\r')) => {
                    self.line += u64::from(byte == b'\r' || byte == b'\n' && previous != b'\r');
                    (self.at, previous) = (self.at + 1, byte);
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

    fn expected(&mut self, what: &str) -> ListError {
        match self.peek() {
            Err(error) => error,
            Ok(None) => ListError::at(
                self.line,
                format!("the JSON ends where {what} should be: the file is cut short, so fetch it again"),
            ),
            Ok(Some(_)) => ListError::at(
                self.line,
                message!(
                    "invalid JSON, expected {what}: mend it, or give {} if it is a plain list",
                    FORMAT.set_to("lines")
                ),
            ),
        }
    }
}
