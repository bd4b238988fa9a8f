//! Checks on a Parquet file's pages, whose stated sizes the library would allocate unchecked.

use std::io::{BufReader, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use parquet::column::page::{Page, PageMetadata, PageReader};
use parquet::errors::{ParquetError, Result};
use parquet::file::reader::{ChunkReader, Length};

use crate::source::Seekable;

pub(super) struct CheckedFile {
    pub(super) file: Seekable,
    /// The most that a page may unpack to. It is 0 while the footer is being read.
    pub(super) max_page_bytes: Arc<AtomicU64>,
}

#[derive(Debug, thiserror::Error)]
#[error("a page is larger than its column, or than memory allows")]
pub(super) struct PageTooLarge;

impl Length for CheckedFile {
    fn len(&self) -> u64 {
        self.file.len()
    }
}

impl ChunkReader for CheckedFile {
    type T = BufReader<Seekable>;

    /// Checks a page's stated size. The library calls this method at the start of each page's header.
    fn get_read(&self, start: u64) -> Result<Self::T> {
        let mut header = Vec::new();
        self.file.starting_at(start).take(16).read_to_end(&mut header)?;
        let limit = self.max_page_bytes.load(Relaxed);
        if limit > 0 && unpacked_bytes(&header).is_some_and(|bytes| bytes > limit) {
            return Err(ParquetError::External(PageTooLarge.into()));
        }
        Ok(BufReader::new(self.file.starting_at(start)))
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes> {
        if start.saturating_add(length as u64) > self.len() {
            return Err(ParquetError::EOF("a part lies beyond the end".into()));
        }
        let mut bytes = vec![0; length];
        self.file.starting_at(start).read_exact(&mut bytes)?;
        Ok(bytes.into())
    }
}

/// The unpacked size that a page's header states. A header is a Thrift struct that begins with the
/// page's type and this size.
fn unpacked_bytes(header: &[u8]) -> Option<u64> {
    let [0x15, 0..0x80, 0x15, varint @ ..] = header else { return None };
    let length = varint.iter().position(|byte| byte & 0x80 == 0).map_or(9, |last| last + 1);
    Some(
        varint.iter().take(length.min(9)).rev().fold(0, |value, byte| value << 7 | u64::from(byte & 0x7f))
            >> 1,
    )
}

pub(super) struct CheckedPages(pub(super) Box<dyn PageReader>);

impl PageReader for CheckedPages {
    fn get_next_page(&mut self) -> Result<Option<Page>> {
        match self.0.get_next_page()? {
            Some(Page::DictionaryPage { buf, num_values, .. }) if num_values as usize > buf.len() => {
                Err(ParquetError::General("a dictionary has more values than bytes".into()))
            }
            page => Ok(page),
        }
    }

    fn peek_next_page(&mut self) -> Result<Option<PageMetadata>> {
        self.0.peek_next_page()
    }

    fn skip_next_page(&mut self) -> Result<()> {
        self.0.skip_next_page()
    }
}

impl Iterator for CheckedPages {
    type Item = Result<Page>;

    fn next(&mut self) -> Option<Self::Item> {
        self.get_next_page().transpose()
    }
}
