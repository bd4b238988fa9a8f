//! The keys of a batch, borrowed from its body wherever they need no unescaping.
//!
//! The grammar is only flat arrays, so nesting is refused at its first bracket. serde_json decodes
//! escapes and checks numbers, which count as written.

use std::borrow::Cow;

use serde::de::IgnoredAny;

use super::keys::Keys;
use super::misread;
use super::problem::Problem;
use super::string_ends::StringEnds;
use crate::code::Code;
use crate::set::SetName;

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
const SHAPE: &str = r#"send {"keys":[...]} or [...], or lines as text/plain"#;
const SHAPE_OF_SETS: &str = r#"send an array of keys for each set, as in {"ips":[...],"domains":[...]}"#;
pub(super) const MAX_SETS: usize = 256;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Syntax {
    Json,
    Lines,
    /// The body is JSON if it starts with a bracket or a brace, and lines otherwise.
    Either,
}

impl Syntax {
    pub(super) fn of(media_type: &str) -> Self {
        match media_type {
            "text/plain" => Self::Lines,
            json if json == "application/json" || json.ends_with("+json") => Self::Json,
            _ => Self::Either,
        }
    }

    fn is_json(self, body: &[u8]) -> bool {
        let starts_as_json = matches!(body.trim_ascii_start().first(), Some(b'{' | b'['));
        self == Self::Json || (self == Self::Either && starts_as_json)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Rules {
    pub(super) max_keys: usize,
    /// An item that cannot be a key of any type leaves a gap, in place of an error.
    pub(super) allows_gaps: bool,
}

/// An upper bound on the number of keys or edits in a valid `body`, capped at `limit`.
pub(super) fn most_keys(body: &[u8], syntax: Syntax, limit: usize) -> usize {
    let is_json = syntax.is_json(body.strip_prefix(BYTE_ORDER_MARK).unwrap_or(body));
    limit.min(count(if is_json { b',' } else { b'\n' }, body) + 1)
}

/// The compiler turns the lanes into vectors, which makes this several times faster than memchr's count.
fn count(wanted: u8, bytes: &[u8]) -> usize {
    const LANES: usize = 64;
    let (rows, rest) = bytes.as_chunks::<LANES>();
    let mut total = rest.iter().filter(|&&byte| byte == wanted).count();
    for rows in rows.chunks(u8::MAX.into()) {
        let mut counts = [0u8; LANES];
        for row in rows {
            counts = std::array::from_fn(|lane| counts[lane] + u8::from(row[lane] == wanted));
        }
        total += counts.into_iter().map(usize::from).sum::<usize>();
    }
    total
}

/// Reads a body as its content type says, and refuses a file that is plainly of some other format.
pub(super) fn read<'a>(body: &'a [u8], media_type: &str, rules: Rules) -> Result<Keys<'a>, Problem> {
    let syntax = Syntax::of(media_type);
    let content = body.strip_prefix(BYTE_ORDER_MARK).unwrap_or(body);
    if !syntax.is_json(content) {
        misread::refuse_as_lines(content, media_type)?;
        return parse(body, syntax, rules);
    }
    parse(body, syntax, rules).map_err(|problem| match problem.code {
        Code::InvalidRequest => misread::explain_invalid_json(content).unwrap_or(problem),
        _ => problem,
    })
}

pub(super) fn parse(body: &[u8], syntax: Syntax, rules: Rules) -> Result<Keys<'_>, Problem> {
    let body = body.strip_prefix(BYTE_ORDER_MARK).unwrap_or(body);
    let mut keys = Keys::new(rules.max_keys, body.len() / 16);
    if syntax.is_json(body) {
        Json::new(body, rules, SHAPE)?.batch(&mut keys)?;
        return Ok(keys);
    }
    match as_text(body) {
        Ok(text) => {
            for line in text.split_terminator('\n') {
                keys.push_borrowed(line.strip_suffix('\r').unwrap_or(line))?;
            }
        }
        // UTF-16 is refused whole, because even its lines that are valid UTF-8 are not the client's
        // keys.
        Err(_)
            if rules.allows_gaps
                && !matches!(body, [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0, ..] | [_, 0, ..]) =>
        {
            for line in body.strip_suffix(b"\n").unwrap_or(body).split(|&byte| byte == b'\n') {
                match str::from_utf8(line.strip_suffix(b"\r").unwrap_or(line)) {
                    Ok(key) => keys.push_borrowed(key)?,
                    Err(_) => keys.push_gap()?,
                }
            }
        }
        Err(problem) => return Err(problem),
    }
    Ok(keys)
}

/// Parses an object with an array of keys for each set. The limit on keys is for all the arrays
/// together.
pub(super) fn parse_sets(body: &[u8], rules: Rules) -> Result<Vec<(SetName, Keys<'_>)>, Problem> {
    Json::new(body.strip_prefix(BYTE_ORDER_MARK).unwrap_or(body), rules, SHAPE_OF_SETS)?.sets()
}

fn as_text(body: &[u8]) -> Result<&str, Problem> {
    simdutf8::compat::from_utf8(body).map_err(|error| {
        let at = error.valid_up_to();
        let detail = format!("byte {at} of the batch is not UTF-8: send it as UTF-8, plain or in gzip");
        Problem::new(Code::InvalidKey, detail)
    })
}

struct Json<'a> {
    text: &'a str,
    at: usize,
    string_ends: StringEnds,
    rules: Rules,
    /// Describes the expected JSON, as the remedy in an error.
    shape: &'static str,
}

impl<'a> Json<'a> {
    fn new(body: &'a [u8], rules: Rules, shape: &'static str) -> Result<Self, Problem> {
        Ok(Self { text: as_text(body)?, at: 0, string_ends: StringEnds::of(body), rules, shape })
    }

    fn batch(&mut self, keys: &mut Keys<'a>) -> Result<(), Problem> {
        let wrapped = self.accept(b'{');
        if wrapped && !(self.accept(b'"') && self.string()? == "keys" && self.accept(b':')) {
            return Err(self.expected("the field \"keys\""));
        }
        self.array(keys)?;
        if wrapped && !self.accept(b'}') {
            return Err(self.expected("'}', as \"keys\" is the only field"));
        }
        self.end()
    }

    fn sets(&mut self) -> Result<Vec<(SetName, Keys<'a>)>, Problem> {
        if !self.accept(b'{') {
            return Err(self.expected("an object"));
        }
        let mut sets: Vec<(SetName, Keys<'a>)> = Vec::new();
        while !self.accept(b'}') {
            if !sets.is_empty() && !self.accept(b',') {
                return Err(self.expected("',' or '}'"));
            }
            if !self.accept(b'"') {
                return Err(self.expected("a set's name"));
            }
            let name = SetName::try_from(self.string()?.into_owned()).map_err(|rule| {
                Problem::invalid(format!("the name before byte {} is not valid: {rule}", self.at))
            })?;
            if sets.iter().any(|(earlier, _)| *earlier == name) {
                return Err(Problem::invalid(format!("the set {name} is named twice: give it one array")));
            }
            if sets.len() == MAX_SETS {
                let detail = format!("the request names more than {MAX_SETS} sets: split it");
                return Err(Problem::new(Code::TooLarge, detail));
            }
            if !self.accept(b':') {
                return Err(self.expected("':'"));
            }
            let mut keys =
                sets.last().map_or(Keys::new(self.rules.max_keys, 0), |(_, earlier)| earlier.next());
            self.array(&mut keys)?;
            sets.push((name, keys));
        }
        self.end().map(|()| sets)
    }

    fn array(&mut self, keys: &mut Keys<'a>) -> Result<(), Problem> {
        if !self.accept(b'[') {
            return Err(self.expected("an array"));
        }
        if !self.accept(b']') {
            loop {
                self.item(keys)?;
                if !self.accept(b',') {
                    break;
                }
            }
            if !self.accept(b']') {
                return Err(self.expected("',' or ']'"));
            }
        }
        Ok(())
    }

    fn item(&mut self, keys: &mut Keys<'a>) -> Result<(), Problem> {
        if self.accept(b'"') {
            self.run_of_strings(keys)?;
            let start = self.at - 1;
            return match self.string() {
                Ok(key) => keys.push(key),
                Err(_) if self.rules.allows_gaps && self.skip_value(start) => keys.push_gap(),
                Err(problem) => Err(problem),
            };
        }
        if self.rules.allows_gaps
            && self.text[self.at..].starts_with(['n', 't', 'f'])
            && self.skip_value(self.at)
        {
            return keys.push_gap();
        }
        keys.push(self.number()?.into())
    }

    /// Skips `null`, a boolean, or a string with half a surrogate pair. Each is valid JSON, but is not
    /// text.
    fn skip_value(&mut self, start: usize) -> bool {
        let mut values = serde_json::Deserializer::from_str(&self.text[start..]).into_iter::<IgnoredAny>();
        let is_value = matches!(values.next(), Some(Ok(_)));
        if is_value {
            self.at = start + values.byte_offset();
        }
        is_value
    }

    fn end(&self) -> Result<(), Problem> {
        if self.text[self.at..].trim_matches([' ', '\t', '\n', '\r']).is_empty() {
            Ok(())
        } else {
            Err(self.expected("the end"))
        }
    }

    /// Takes strings while they have no escapes and are separated by `,` or `, `, as nearly all of a
    /// usual batch is. Stops just after the opening quote of the string that ends the run.
    fn run_of_strings(&mut self, keys: &mut Keys<'a>) -> Result<(), Problem> {
        let (text, mut start) = (self.text, self.at);
        loop {
            let end = self.string_ends.next(start);
            let separator = match text.as_bytes()[end..].first_chunk() {
                Some([b'"', b',', b'"', _]) => 3,
                Some([b'"', b',', b' ', b'"']) => 4,
                _ => break,
            };
            keys.push_borrowed(&text[start..end])?;
            start = end + separator;
        }
        self.at = start;
        Ok(())
    }

    /// Reads the rest of a string, after its opening quote.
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
        serde_json::from_str::<IgnoredAny>(number).map_err(|_| self.expected("a string or a number"))?;
        self.at += number.len();
        Ok(number)
    }

    /// Skips white space, and then `mark` if it is next. Returns whether `mark` was there.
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
        Problem::invalid(format!("invalid JSON batch at byte {}, expected {what}: {}", self.at, self.shape))
    }
}
