//! Bytes to text, a chunk at a time, with no replacement characters.
//!
//! A bad byte ends its chunk early and fails the next call. The parser has by then counted its way
//! to the bad line, and supplies the number.

use std::io::Read;

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8};

use super::Unpacked;
use crate::message::{Message, message};
use crate::source::options::{ENCODING, FORMAT, SKIP_INVALID};
use crate::source::{Format, ListError, ReadOptions, Suggestion};

const CHUNK_BYTES: usize = 128 << 10;
/// How far past a bad byte to look for signs of the encoding.
const EVIDENCE_CHUNKS: usize = 128;
/// Under `skip_invalid` this noncharacter stands for bad bytes, so that the parser can skip their record.
pub(crate) const BAD_BYTES: char = '\u{10ffff}';

/// A file that was being written when its machine stopped has whole blocks of NUL bytes. Skipping
/// such a run would hide the loss of many keys.
const NUL_RUN: [u8; 16] = [0; 16];

pub(crate) struct Text<'a> {
    input: Unpacked<'a>,
    decoder: Decoder,
    raw: Vec<u8>,
    chunk: String,
    chunks: u64,
    chunk_is_fresh: bool,
    at_end: bool,
    allows_nul: bool,
    marks_bad_bytes: bool,
    /// The encoding is known, from a byte-order mark or from good characters beyond ASCII.
    is_confirmed: bool,
    /// The fault that comes right after the current chunk.
    fault: Option<Fault>,
    /// Options that might get past the fault that has been reported.
    pub(crate) idea: Option<Suggestion>,
    /// A legacy encoding was named, but the input has good UTF-8 beyond ASCII.
    pub(crate) looks_like_utf8: bool,
}

#[derive(Clone, Copy)]
enum Fault {
    BadBytes,
    Nul,
    NulRun,
}

impl<'a> Text<'a> {
    pub(crate) fn new(input: Unpacked<'a>, options: &ReadOptions) -> Result<Self, ListError> {
        let named = options.encoding.map_or(UTF_8, |encoding| encoding.0);
        let marked = Encoding::for_bom(input.head()).map(|(marked, _)| marked);
        let mut text = Self {
            input,
            decoder: marked.unwrap_or(named).new_decoder_with_bom_removal(),
            raw: Vec::new(),
            chunk: String::new(),
            chunks: 0,
            chunk_is_fresh: true,
            at_end: false,
            allows_nul: options.format == Some(Format::Raw),
            marks_bad_bytes: options.skips_invalid(),
            is_confirmed: marked.is_some(),
            fault: None,
            idea: None,
            looks_like_utf8: false,
        };
        text.fill()?;
        Ok(text)
    }

    pub(crate) fn encoding(&self) -> &'static str {
        self.decoder.encoding().name()
    }

    /// The current chunk. The first call of [`advance`](Self::advance) stays on the first chunk.
    #[inline]
    pub(crate) fn head(&self) -> &str {
        &self.chunk
    }

    /// The whole lines of the current chunk, if a fault has cut it short.
    pub(crate) fn lines_before_fault(&self) -> Option<&str> {
        self.fault.and_then(|_| self.chunk.rsplit_once('\n')).map(|(lines, _)| lines)
    }

    /// Whether only the first chunk has been read, which is the part that a trial reads too.
    pub(crate) fn is_at_start(&self) -> bool {
        self.chunks == 1
    }

    /// Whether the first chunk is the whole input.
    pub(crate) fn is_whole(&self) -> bool {
        self.is_at_start() && self.at_end
    }

    /// Moves on to the next chunk, which may be empty. `line` is where the parser stands.
    pub(crate) fn advance(&mut self, line: u64) -> Result<Option<&str>, ListError> {
        if !std::mem::take(&mut self.chunk_is_fresh) {
            if let Some(fault) = self.fault {
                return Err(ListError::at(line, self.explain(fault)));
            }
            if self.at_end {
                return Ok(None);
            }
            if self.input.meter().is_trial {
                return Err(ListError::Enough);
            }
            self.fill()?;
        }
        Ok(Some(&self.chunk))
    }

    fn read_raw(&mut self) -> Result<(), ListError> {
        self.raw.clear();
        self.at_end = self.input.by_ref().take(CHUNK_BYTES as u64).read_to_end(&mut self.raw)? < CHUNK_BYTES;
        Ok(())
    }

    fn fill(&mut self) -> Result<(), ListError> {
        self.read_raw()?;
        self.chunks += 1;
        self.chunk.clear();
        let mut rest = &self.raw[..];
        loop {
            self.chunk
                .reserve(self.decoder.max_utf8_buffer_length_without_replacement(rest.len()).unwrap_or(0));
            let (outcome, read) =
                self.decoder.decode_to_string_without_replacement(rest, &mut self.chunk, self.at_end);
            rest = &rest[read..];
            match outcome {
                DecoderResult::InputEmpty => break,
                DecoderResult::Malformed(..) if self.marks_bad_bytes => self.chunk.push(BAD_BYTES),
                _ => break self.fault = Some(Fault::BadBytes),
            }
        }
        if self.decoder.encoding() == UTF_8 {
            self.is_confirmed = self.is_confirmed || self.fault.is_none() && !self.chunk.is_ascii();
        } else if !self.is_confirmed && !self.looks_like_utf8 {
            self.looks_like_utf8 = is_mostly_utf8(&self.raw);
        }
        if !self.allows_nul
            && let Some(nul) = memchr::memchr(0, self.chunk.as_bytes())
        {
            self.refuse_or_mark_nuls(nul);
        }
        Ok(())
    }

    fn refuse_or_mark_nuls(&mut self, first: usize) {
        let has_run = memchr::memmem::find(self.chunk.as_bytes(), &NUL_RUN).is_some();
        if self.marks_bad_bytes && !has_run {
            self.chunk = self.chunk.replace('\0', BAD_BYTES.encode_utf8(&mut [0; 4]));
        } else {
            self.chunk.truncate(first);
            self.fault = Some(if has_run { Fault::NulRun } else { Fault::Nul });
        }
    }

    fn explain(&mut self, fault: Fault) -> Message {
        let encoding = self.encoding();
        match fault {
            Fault::Nul => {
                self.idea = Some(Suggestion::switch(SKIP_INVALID));
                message!(
                    "a NUL byte, so this line is damaged, or this is a binary file: export the list as text ({} keeps NUL bytes, and {} skips their lines)",
                    FORMAT.set_to("raw"),
                    SKIP_INVALID.on()
                )
            }
            Fault::NulRun => message!(
                "a NUL byte, and the file has a long run of them, so this is a binary or half-written file: export the list as text ({} keeps NUL bytes)",
                FORMAT.set_to("raw")
            ),
            Fault::BadBytes if self.confirm_encoding() => {
                self.idea = Some(Suggestion::switch(SKIP_INVALID));
                message!(
                    "this line is not valid {encoding}, although others are: mend it, or give {}",
                    SKIP_INVALID.on()
                )
            }
            Fault::BadBytes => {
                self.idea = Some(Suggestion::of(ENCODING, "windows-1252"));
                message!(
                    "the text is not valid {encoding}: name its encoding, as in {}, or give {} if only this line is damaged",
                    ENCODING.set_to("windows-1252"),
                    SKIP_INVALID.on()
                )
            }
        }
    }

    /// Whether the input is surely in its assumed encoding. It reads further if it must, since
    /// advice to name another encoding would garble good text.
    fn confirm_encoding(&mut self) -> bool {
        for _ in 0..EVIDENCE_CHUNKS {
            self.is_confirmed = self.is_confirmed || is_mostly_utf8(&self.raw);
            if self.is_confirmed || self.at_end || self.read_raw().is_err() {
                break;
            }
        }
        self.is_confirmed
    }
}

/// Whether some lines have good UTF-8 beyond ASCII, and at least as many lines are good as are bad.
fn is_mostly_utf8(raw: &[u8]) -> bool {
    let lines = raw.split(|byte| matches!(byte, b'\n' | b'\r' | b',')).filter(|line| !line.is_ascii());
    let (good, all) =
        lines.fold((0, 0), |(good, all), line| (good + usize::from(str::from_utf8(line).is_ok()), all + 1));
    good > 0 && 2 * good >= all
}
