//! Decompression, chosen by magic bytes, and the limit on what comes out of it.

use std::io::{self, BufReader, Cursor, Read};

use bytesize::ByteSize;

use crate::message::{Setting, message};
use crate::source::ListError;

/// Enough to recognise any file type, tar included.
const HEAD_BYTES: u64 = 1024;

type Peeked<'a> = io::Chain<Cursor<Vec<u8>>, Box<dyn Read + 'a>>;

/// An input's bytes after decompression, whose start can be looked at before it is read.
pub(crate) struct Unpacked<'a> {
    stream: Peeked<'a>,
    compression: Option<&'static str>,
    max_bytes: u64,
    bytes_read: u64,
}

impl<'a> Unpacked<'a> {
    pub(crate) fn new(input: impl Read + 'a, max_bytes: u64) -> Result<Self, ListError> {
        let raw = with_head(Box::new(Transport(input)))?;
        let (stream, compression) = match raw.get_ref().0.get_ref()[..] {
            [0x1f, 0x8b, ..] => {
                let decoder = flate2::bufread::MultiGzDecoder::new(BufReader::with_capacity(1 << 16, raw));
                (with_head(Box::new(Decompressor(decoder, "gzip")))?, Some("gzip"))
            }
            // The second is a skippable frame, which parallel compressors start with.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
                (with_head(Box::new(Decompressor(zstd::Decoder::new(raw)?, "zstd")))?, Some("zstd"))
            }
            _ => (raw, None),
        };
        Ok(Self { stream, compression, max_bytes, bytes_read: 0 })
    }

    pub(crate) fn head(&self) -> &[u8] {
        self.stream.get_ref().0.get_ref()
    }

    pub(crate) fn compression(&self) -> Option<&'static str> {
        self.compression
    }

    /// Refuses an input of `bytes` if that is over the limit.
    pub(crate) fn admit(&self, bytes: u64) -> Result<(), ListError> {
        if bytes <= self.max_bytes {
            return Ok(());
        }
        let after = if self.compression.is_some() { " after decompression" } else { "" };
        let limit = ByteSize(self.max_bytes);
        Err(ListError::TooLarge(message!(
            "the list is larger than {limit}{after}: split it, or raise {}",
            Setting::MAX_LIST_BYTES
        )))
    }
}

impl Read for Unpacked<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.stream.read(buffer)?;
        self.bytes_read += count as u64;
        self.admit(self.bytes_read)?;
        Ok(count)
    }
}

fn with_head<'a>(mut input: Box<dyn Read + 'a>) -> io::Result<Peeked<'a>> {
    let mut head = Vec::new();
    input.by_ref().take(HEAD_BYTES).read_to_end(&mut head)?;
    Ok(Cursor::new(head).chain(input))
}

/// Marks the input's own failures, so that they are not blamed on the compression.
struct Transport<R>(R);

impl<R: Read> Read for Transport<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.0.read(buffer) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                outcome => return outcome.map_err(|error| ListError::from(error).into()),
            }
        }
    }
}

struct Decompressor<R>(R, &'static str);

impl<R: Read> Read for Decompressor<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|error| {
            let damaged = |error| {
                ListError::invalid(format!(
                    "the {} stream is truncated or damaged ({error}): fetch or compress the list again",
                    self.1
                ))
            };
            error.downcast().unwrap_or_else(damaged).into()
        })
    }
}
