//! Splits chunks of text into lines, which end in LF, CRLF or CR.

use std::mem;

use super::{ListError, push_capped};

pub(super) struct Line<'a> {
    pub(super) text: &'a str,
    pub(super) number: u64,
    /// The line began in an earlier chunk.
    pub(super) is_joined: bool,
    /// The line goes on past `text`, and the rest is dropped.
    pub(super) is_cut: bool,
}

pub(super) struct LineSplitter {
    max_bytes: usize,
    pub(super) number: u64,
    /// The start of a line that continues in the next chunk.
    partial: String,
    is_dropping: bool,
    after_cr: bool,
}

impl LineSplitter {
    pub(super) fn new(max_bytes: usize) -> Self {
        Self { max_bytes, number: 1, partial: String::new(), is_dropping: false, after_cr: false }
    }

    #[inline]
    pub(super) fn feed(
        &mut self,
        chunk: &str,
        mut take: impl FnMut(Line<'_>) -> Result<(), ListError>,
    ) -> Result<(), ListError> {
        let mut start = 0;
        for end in memchr::memchr2_iter(b'\n', b'\r', chunk.as_bytes()) {
            let text = &chunk[mem::replace(&mut start, end + 1)..end];
            let is_cr = chunk.as_bytes()[end] == b'\r';
            if mem::replace(&mut self.after_cr, is_cr) && !is_cr && text.is_empty() {
                continue;
            }
            if self.has_partial() {
                self.extend(text, &mut take)?;
                self.finish(&mut take)?;
            } else {
                take(Line { text, number: self.number, is_joined: false, is_cut: false })?;
            }
            self.number += 1;
        }
        self.after_cr &= start == chunk.len();
        self.extend(&chunk[start..], &mut take)
    }

    pub(super) fn has_partial(&self) -> bool {
        !self.partial.is_empty()
    }

    /// Ends a line that has no line end.
    pub(super) fn finish(
        &mut self,
        take: &mut dyn FnMut(Line<'_>) -> Result<(), ListError>,
    ) -> Result<(), ListError> {
        let text = mem::take(&mut self.partial);
        if mem::take(&mut self.is_dropping) || text.is_empty() {
            return Ok(());
        }
        take(Line { text: &text, number: self.number, is_joined: true, is_cut: false })
    }

    fn extend(
        &mut self,
        more: &str,
        take: &mut dyn FnMut(Line<'_>) -> Result<(), ListError>,
    ) -> Result<(), ListError> {
        if self.is_dropping || push_capped(&mut self.partial, more, self.max_bytes) {
            return Ok(());
        }
        self.is_dropping = true;
        take(Line { text: &self.partial, number: self.number, is_joined: true, is_cut: true })
    }
}
