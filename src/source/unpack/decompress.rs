//! Decompression, chosen by magic bytes.

use std::io::{self, BufReader, Cursor, Read};

use super::{Layer, Meter, Seekable};
use crate::message::{Setting, message};
use crate::source::ListError;
use crate::source::error::damaged;

/// This many bytes are enough to recognise any file type, tar included.
const HEAD_BYTES: u64 = 1024;

type Peeked<'a> = io::Chain<Cursor<Vec<u8>>, Box<dyn Read + 'a>>;

/// An input's bytes after decompression, whose start can be looked at before it is read.
pub(crate) struct Unpacked<'a> {
    stream: Peeked<'a>,
    compression: Option<&'static str>,
    meter: &'a Meter<'a>,
    layer: Layer,
}

impl<'a> Unpacked<'a> {
    pub(crate) fn new(input: impl Read + 'a, meter: &'a Meter<'a>) -> Result<Self, ListError> {
        Self::open(Box::new(Transport(input, meter)), meter, Layer::Input)
    }

    /// Opens a file inside an archive. `kind` names the kind of archive, for errors.
    pub(super) fn member(
        input: impl Read + 'a,
        kind: &'static str,
        meter: &'a Meter<'a>,
    ) -> Result<Self, ListError> {
        Self::open(Box::new(Decoder(input, kind)), meter, Layer::Member)
    }

    fn open(input: Box<dyn Read + 'a>, meter: &'a Meter<'a>, layer: Layer) -> Result<Self, ListError> {
        let stream = with_head(input)?;
        let buffered = |stream| BufReader::with_capacity(1 << 16, stream);
        let (decoder, name): (Box<dyn Read + 'a>, _) = match stream.get_ref().0.get_ref()[..] {
            [0x1f, 0x8b, ..] => {
                meter.saw_deflate();
                meter.saw_gzip_or_zstd();
                let decoder = flate2::bufread::MultiGzDecoder::new(buffered(stream));
                (Box::new(Decoder(decoder, "gzip stream")), "gzip")
            }
            // The second pattern is a skippable frame, which parallel compressors start with.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
                meter.saw_gzip_or_zstd();
                (Box::new(Decoder(zstd::Decoder::new(stream)?, "zstd stream")), "zstd")
            }
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => {
                let kibibytes = u32::try_from(meter.scratch.spare_bytes() >> 10).unwrap_or(u32::MAX);
                let decoder = lzma_rust2::XzReader::new_mem_limit(buffered(stream), true, kibibytes);
                (Box::new(Decoder(decoder, "xz stream")), "xz")
            }
            // After the magic number comes either a block or the end of an empty stream.
            [b'B', b'Z', b'h', b'1'..=b'9', b'1', b'A', b'Y', b'&', b'S', b'Y', ..]
            | [b'B', b'Z', b'h', b'1'..=b'9', 0x17, 0x72, ..] => {
                let decoder = bzip2::bufread::MultiBzDecoder::new(buffered(stream));
                (Box::new(Decoder(decoder, "bzip2 stream")), "bzip2")
            }
            _ => return Ok(Self { stream, compression: None, meter, layer }),
        };
        Ok(Self { stream: with_head(decoder)?, compression: Some(name), meter, layer })
    }

    pub(crate) fn head(&self) -> &[u8] {
        self.stream.get_ref().0.get_ref()
    }

    pub(crate) fn compression(&self) -> Option<&'static str> {
        self.compression
    }

    pub(crate) fn meter(&self) -> &'a Meter<'a> {
        self.meter
    }

    pub(crate) fn is_member(&self) -> bool {
        self.layer == Layer::Member
    }

    pub(super) fn into_seekable(mut self) -> Result<Seekable, ListError> {
        let meter = self.meter;
        if self.is_member() || self.compression.is_some() {
            return Seekable::copy_of(&mut self, meter.scratch);
        }
        let known = meter.file.borrow().clone();
        let file = match known {
            Some(file) if meter.is_trial => file,
            // The input is still read to its end, because its supplier digests the bytes as they pass.
            Some(file) => {
                io::copy(&mut BufReader::with_capacity(1 << 18, self), &mut io::sink()).map(|_| file)?
            }
            None => Seekable::copy_of(&mut self, meter.scratch)?,
        };
        meter.file.replace(Some(file.clone()));
        Ok(file)
    }
}

impl Read for Unpacked<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        crate::sys::give_way();
        let count = self.stream.read(buffer)?;
        self.meter.saw_unpacked(self.layer, &buffer[..count])?;
        Ok(count)
    }
}

fn with_head<'a>(mut input: Box<dyn Read + 'a>) -> io::Result<Peeked<'a>> {
    let mut head = Vec::new();
    input.by_ref().take(HEAD_BYTES).read_to_end(&mut head)?;
    Ok(Cursor::new(head).chain(input))
}

/// Marks the input's own failures, so that they are not blamed on the compression.
struct Transport<'a, R>(R, &'a Meter<'a>);

impl<R: Read> Read for Transport<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.0.read(buffer) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(ListError::from(error).into()),
                Ok(count) => {
                    self.1.saw_packed(&buffer[..count]);
                    return Ok(count);
                }
            }
        }
    }
}

/// Reports a failure to read as damage to a file. The string names the kind of file.
struct Decoder<R>(R, &'static str);

impl<R: Read> Read for Decoder<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let kind = self.1;
        self.0.read(buffer).map_err(|error| match error.kind() {
            io::ErrorKind::OutOfMemory => ListError::Memory(message!(
                "the {kind} needs more memory than {} leaves: raise it, or compress at a lower level",
                Setting::MAX_MEMORY
            ))
            .into(),
            _ => damaged(kind, error).into(),
        })
    }
}
