//! Bytes to text, a chunk at a time, with no replacement characters.
//!
//! A bad byte ends its chunk early and fails the next call. The parser has by then counted its way
//! to the bad line, and supplies the number.

use std::io::Read;

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8};

use super::Unpacked;
use crate::message::{Message, message};
use crate::source::options::{ENCODING, FORMAT};
use crate::source::{Format, ListError, ReadOptions};

const CHUNK_BYTES: usize = 128 << 10;

pub(crate) struct Text<'a> {
    input: Unpacked<'a>,
    decoder: Decoder,
    raw: Vec<u8>,
    chunk: String,
    chunk_is_fresh: bool,
    at_end: bool,
    allows_nul: bool,
    /// What stands right after the current chunk.
    fault: Option<Message>,
    /// A legacy encoding was named, but the start of the input is good UTF-8 beyond ASCII.
    pub(crate) looks_like_utf8: bool,
}

impl<'a> Text<'a> {
    pub(crate) fn new(input: Unpacked<'a>, options: &ReadOptions) -> Result<Self, ListError> {
        let named = options.encoding.map_or(UTF_8, |encoding| encoding.0);
        let encoding = Encoding::for_bom(input.head()).map_or(named, |(marked, _)| marked);
        let mut text = Self {
            input,
            decoder: encoding.new_decoder_with_bom_removal(),
            raw: Vec::new(),
            chunk: String::new(),
            chunk_is_fresh: true,
            at_end: false,
            allows_nul: options.format == Some(Format::Raw),
            fault: None,
            looks_like_utf8: false,
        };
        text.fill()?;
        let valid = Encoding::utf8_valid_up_to(&text.raw);
        let cut_mid_character = if text.at_end { 0 } else { 3 };
        text.looks_like_utf8 =
            encoding != UTF_8 && valid + cut_mid_character >= text.raw.len() && !text.raw[..valid].is_ascii();
        Ok(text)
    }

    pub(crate) fn encoding(&self) -> &'static str {
        self.decoder.encoding().name()
    }

    /// The first chunk until [`advance`](Self::advance) has been called twice; then the current one.
    #[inline]
    pub(crate) fn head(&self) -> &str {
        &self.chunk
    }

    /// Moves on to the next chunk, which may be empty. `line` is where the parser stands.
    pub(crate) fn advance(&mut self, line: u64) -> Result<Option<&str>, ListError> {
        if !std::mem::take(&mut self.chunk_is_fresh) {
            if let Some(fault) = &self.fault {
                return Err(ListError::at(line, fault.clone()));
            }
            if self.at_end {
                return Ok(None);
            }
            self.fill()?;
        }
        Ok(Some(&self.chunk))
    }

    fn fill(&mut self) -> Result<(), ListError> {
        crate::sys::give_way();
        self.raw.clear();
        self.at_end = self.input.by_ref().take(CHUNK_BYTES as u64).read_to_end(&mut self.raw)? < CHUNK_BYTES;
        self.chunk.clear();
        self.chunk
            .reserve(self.decoder.max_utf8_buffer_length_without_replacement(self.raw.len()).unwrap_or(0));
        let encoding = self.encoding();
        let (outcome, _) =
            self.decoder.decode_to_string_without_replacement(&self.raw, &mut self.chunk, self.at_end);
        if outcome != DecoderResult::InputEmpty {
            self.fault = Some(message!(
                "the text is not valid {encoding}: save the list as UTF-8, or name its encoding, as in {}",
                ENCODING.set_to("windows-1252")
            ));
        }
        if let Some(nul) = memchr::memchr(0, self.chunk.as_bytes()).filter(|_| !self.allows_nul) {
            self.chunk.truncate(nul);
            self.fault = Some(message!(
                "a NUL byte, so this is a binary or half-written file: export the list as text ({} keeps NUL bytes)",
                FORMAT.set_to("raw")
            ));
        }
        Ok(())
    }
}
