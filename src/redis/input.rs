//! Framing: from a connection's bytes to the words of its commands.
//!
//! Nothing is allocated for a length that a client declares. A command that is cut short is not parsed
//! again from its start, so a client that sends a byte at a time costs no more than others.

use std::ops::Range;

use bytes::BufMut;

use super::failure::Failure;
use super::inline;
use crate::code::Code;
use crate::server::{OverLimit, ServerLimits, TLS_HANDSHAKE};

/// The most that a command has beside its keys, as in `HELLO 3 AUTH user token SETNAME name`.
const OTHER_WORDS: usize = 7;
const MAX_INLINE_BYTES: usize = 64 << 10;
/// For a client that has no right to send anything but a token.
const MAX_BYTES_WITHOUT_TOKEN: usize = 64 << 10;
/// Whatever the limits allow, so that offsets fit in 32 bits.
const MAX_BYTES: usize = 1 << 30;
const LEAST_READ_BYTES: usize = 2 << 10;
/// What one read brings is framed before it is counted.
const MOST_READ_BYTES: usize = 64 << 10;
const KEPT_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, Default)]
pub(super) struct Span {
    pub(super) start: u32,
    pub(super) end: u32,
}

/// Where a command ends, in the words and in the bytes.
#[derive(Clone, Copy, Default)]
struct End {
    word: u32,
    byte: u32,
}

/// Why a connection must end.
#[derive(Debug)]
pub(super) enum Fatal {
    /// The commands before it are answered first.
    Refused(Failure),
    /// It is some other protocol, perhaps from a web page, so nothing may run.
    OtherProtocol(Failure),
}

#[derive(Default)]
pub(super) struct Input {
    bytes: Vec<u8>,
    spans: Vec<Span>,
    ends: Vec<End>,
    /// How far `bytes` has been parsed, and beyond that searched for the end of a line.
    parsed: usize,
    searched: usize,
    /// How many words the command that has begun still lacks.
    missing: usize,
}

/// The words of a command, of which there is at least one.
#[derive(Clone, Copy)]
pub(super) struct Words<'a> {
    bytes: &'a [u8],
    spans: &'a [Span],
}

impl<'a> Words<'a> {
    #[inline]
    pub(super) fn len(self) -> usize {
        self.spans.len()
    }

    #[inline]
    pub(super) fn get(self, index: usize) -> &'a [u8] {
        let Span { start, end } = self.spans[index];
        &self.bytes[start as usize..end as usize]
    }

    pub(super) fn is(self, index: usize, name: &str) -> bool {
        self.get(index).eq_ignore_ascii_case(name.as_bytes())
    }

    pub(super) fn starting_at(self, first: usize) -> impl Iterator<Item = &'a [u8]> {
        (first..self.len()).map(move |index| self.get(index))
    }
}

impl Input {
    /// Where to append what arrives. It has room, and more of it for a client that fills it.
    pub(super) fn buffer(&mut self) -> impl BufMut + '_ {
        self.bytes.reserve(LEAST_READ_BYTES);
        (&mut self.bytes).limit(MOST_READ_BYTES)
    }

    /// What it takes beside its bytes, to frame its words and to answer them. A command has at most `max_keys`.
    pub(super) fn work_bytes(&self, max_keys: usize) -> u64 {
        let words = self.spans.len();
        (16 * words + 96 * self.ends.len() + 80 * words.min(max_keys) + self.bytes.len()) as u64
    }

    pub(super) fn size_bytes(&self) -> usize {
        self.bytes.len()
    }

    /// How many whole commands there are.
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.ends.len()
    }

    pub(super) fn has_part_of_command(&self) -> bool {
        self.missing > 0 || self.parsed < self.bytes.len()
    }

    #[inline]
    pub(super) fn words(&self, command: usize) -> Words<'_> {
        let spans = &self.spans[self.start(command).word as usize..self.ends[command].word as usize];
        Words { bytes: &self.bytes, spans }
    }

    #[inline]
    pub(super) fn bytes_of(&self, commands: Range<usize>) -> usize {
        (self.start(commands.end).byte - self.start(commands.start).byte) as usize
    }

    /// The words of `commands` from the position `first` on, as text.
    #[inline]
    pub(super) fn keys(&self, commands: Range<usize>, first: usize) -> Result<Vec<&str>, Failure> {
        let start = self.start(commands.start);
        let end = self.start(commands.end);
        // One pass over all is faster than one for each key, and nearly always holds.
        let text =
            simdutf8::basic::from_utf8(&self.bytes[start.byte as usize..end.byte as usize]).unwrap_or("");
        let count = (end.word - start.word) as usize - first * commands.len();
        let mut keys = Vec::with_capacity(count);
        let mut is_text = true;
        let slice =
            |span: &Span| text.get((span.start - start.byte) as usize..(span.end - start.byte) as usize);
        for command in commands.clone() {
            keys.extend(self.words(command).spans[first..].iter().map(|span| {
                slice(span).unwrap_or_else(|| {
                    is_text = false;
                    ""
                })
            }));
        }
        if is_text {
            return Ok(keys);
        }
        let words = commands.flat_map(|command| self.words(command).starting_at(first)).enumerate();
        words.map(|(position, word)| str::from_utf8(word).map_err(|_| Failure::not_utf8(position))).collect()
    }

    /// Frames one more command, if it is whole and differs from the last only in the last of three words.
    /// That is nearly all of a pipeline of lookups.
    #[inline]
    pub(super) fn parse_repeat(&mut self, limits: &ServerLimits) -> Option<()> {
        let [.., name, set, _] = self.spans[..] else { return None };
        let last = self.start(self.len().checked_sub(1)?).byte as usize;
        let prefix = self.bytes.get(last..set.end as usize + "\r\n$".len())?;
        let rest = &self.bytes[self.parsed..];
        if self.missing > 0
            || self.searched > 0
            || !prefix.starts_with(b"*3\r\n")
            || !rest.starts_with(prefix)
        {
            return None;
        }
        let (length, start) = length(rest, prefix.len(), "bulk").ok()??;
        let end = start + length;
        if end as u64 > limits.largest_batch().min(MAX_BYTES as u64) || rest.get(end..end + 2)? != b"\r\n" {
            return None;
        }
        let shift = (self.parsed - last) as u32;
        let shifted = |span: Span| Span { start: span.start + shift, end: span.end + shift };
        let key = Span { start: (self.parsed + start) as u32, end: (self.parsed + end) as u32 };
        self.spans.extend([shifted(name), shifted(set), key]);
        self.parsed += end + 2;
        self.ends.push(End { word: self.spans.len() as u32, byte: self.parsed as u32 });
        Some(())
    }

    /// Frames one more command. False if that needs more bytes.
    #[inline]
    pub(super) fn parse(&mut self, limits: &ServerLimits, needs_token: bool) -> Result<bool, Fatal> {
        while self.missing == 0 {
            let is_whole = match self.bytes.get(self.parsed) {
                None => return Ok(false),
                Some(b'*') => self.parse_count(limits)?,
                Some(_) => self.parse_line()?,
            };
            if !is_whole {
                return Ok(false);
            }
            if self.spans.len() > self.start(self.len()).word as usize {
                break;
            }
        }
        if !self.parse_words(limits, needs_token)? {
            return Ok(false);
        }
        self.ends.push(End { word: self.spans.len() as u32, byte: self.parsed as u32 });
        Ok(true)
    }

    /// Drops the first `count` commands. With all of them go any blank lines that follow.
    pub(super) fn discard(&mut self, count: usize) {
        let End { word, mut byte } = self.start(count);
        if count == self.len() && self.missing == 0 {
            byte = self.parsed as u32;
        }
        if byte == 0 {
            return;
        }
        let was_full = self.bytes.len() == self.bytes.capacity();
        self.bytes.drain(..byte as usize);
        self.spans.drain(..word as usize);
        self.ends.drain(..count);
        self.parsed -= byte as usize;
        self.spans
            .iter_mut()
            .for_each(|span| *span = Span { start: span.start - byte, end: span.end - byte });
        self.ends.iter_mut().for_each(|end| *end = End { word: end.word - word, byte: end.byte - byte });
        if self.bytes.capacity() > KEPT_BYTES {
            self.bytes.shrink_to(KEPT_BYTES);
            self.spans.shrink_to(KEPT_BYTES / 16);
            self.ends.shrink_to(KEPT_BYTES / 64);
        } else if was_full {
            self.bytes.reserve_exact((2 * self.bytes.capacity()).min(KEPT_BYTES) - self.bytes.len());
        }
    }

    #[inline]
    fn start(&self, command: usize) -> End {
        command.checked_sub(1).map_or(End::default(), |before| self.ends[before])
    }

    #[inline]
    fn parse_count(&mut self, limits: &ServerLimits) -> Result<bool, Fatal> {
        let Some((count, next)) = length(&self.bytes, self.parsed + 1, "multibulk")? else {
            return Ok(false);
        };
        if count > limits.batch_keys.saturating_add(OTHER_WORDS) {
            return Err(Fatal::Refused(OverLimit::keys(limits.batch_keys).into()));
        }
        self.missing = count;
        self.parsed = next;
        Ok(true)
    }

    #[inline]
    fn parse_words(&mut self, limits: &ServerLimits, needs_token: bool) -> Result<bool, Fatal> {
        let first = self.start(self.len()).byte as usize;
        let most =
            limits.largest_batch().min(if needs_token { MAX_BYTES_WITHOUT_TOKEN } else { MAX_BYTES } as u64);
        let bytes = &self.bytes[..];
        let mut at = self.parsed;
        let mut missing = self.missing;
        while missing > 0 {
            match bytes.get(at) {
                None => break,
                Some(b'$') => {}
                Some(other) => {
                    return Err(malformed(&format!("expected '$', got '{}'", other.escape_ascii())));
                }
            }
            let Some((length, start)) = self::length(bytes, at + 1, "bulk")? else { break };
            let end = start + length;
            if (end - first) as u64 > most {
                let refusal = check_size(limits, end - first).err().filter(|_| !needs_token);
                return Err(Fatal::Refused(refusal.unwrap_or_else(Failure::needs_token)));
            }
            match bytes.get(end..end + 2) {
                None => break,
                Some(b"\r\n") => self.spans.push(Span { start: start as u32, end: end as u32 }),
                Some(_) => return Err(malformed("a bulk string is longer than its length")),
            }
            at = end + 2;
            missing -= 1;
        }
        self.parsed = at;
        self.missing = missing;
        Ok(missing == 0)
    }

    #[cold]
    fn parse_line(&mut self) -> Result<bool, Fatal> {
        let rest = &mut self.bytes[self.parsed..];
        if rest[0] == TLS_HANDSHAKE {
            let reason =
                "ERR this port does not speak TLS: use redis://, or start the server with --tls-cert";
            return Err(Fatal::OtherProtocol(Failure::invalid(reason)));
        }
        let end = memchr::memchr(b'\n', &rest[self.searched..]).map(|end| self.searched + end);
        if end.unwrap_or(rest.len()) > MAX_INLINE_BYTES {
            return Err(malformed("too big inline request"));
        }
        let Some(end) = end else {
            self.searched = rest.len();
            return Ok(false);
        };
        if inline::is_http(&rest[..end]) {
            let reason = "ERR this port speaks the Redis protocol: send HTTP to the port of --listen";
            return Err(Fatal::OtherProtocol(Failure::invalid(reason)));
        }
        let words =
            inline::split(&mut rest[..end]).ok_or_else(|| malformed("unbalanced quotes in request"))?;
        let offset = |at: usize| (self.parsed + at) as u32;
        self.spans
            .extend(words.into_iter().map(|word| Span { start: offset(word.start), end: offset(word.end) }));
        self.parsed += end + 1;
        self.searched = 0;
        Ok(true)
    }
}

/// The number at `start`, and where the next line starts. `None` if that needs more bytes.
#[inline(always)]
fn length(bytes: &[u8], start: usize, kind: &str) -> Result<Option<(usize, usize)>, Fatal> {
    const MAX_DIGITS: usize = 18;
    let mut value = 0;
    let mut at = start;
    while let Some(digit @ b'0'..=b'9') = bytes.get(at)
        && at - start < MAX_DIGITS
    {
        value = value * 10 + u64::from(digit - b'0');
        at += 1;
    }
    match bytes[at..] {
        [b'\r', b'\n', ..] if at > start => Ok(Some((value.min(2 * MAX_BYTES as u64) as usize, at + 2))),
        [] | [b'\r'] => Ok(None),
        _ => Err(malformed(&format!("invalid {kind} length"))),
    }
}

#[cold]
fn malformed(flaw: &str) -> Fatal {
    Fatal::Refused(Failure::invalid(format!("ERR Protocol error: {flaw}")))
}

/// Of a command or a transaction.
pub(super) fn check_size(limits: &ServerLimits, bytes: usize) -> Result<(), Failure> {
    limits.check_batch_bytes(bytes as u64)?;
    let too_large = || Failure::new(Code::TooLarge, "the batch is larger than 1 GiB: split it");
    (bytes <= MAX_BYTES).then_some(()).ok_or_else(too_large)
}
