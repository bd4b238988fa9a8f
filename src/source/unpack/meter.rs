//! What one input has cost so far, against the limits.

use std::cell::{Cell, RefCell};
use std::io::{self, Cursor, Read};

use bytesize::ByteSize;

use super::Seekable;
use crate::message::{Setting, message};
use crate::source::ListError;

/// An input that expands by more than this ratio may be a bomb. Lists expand some tens of times,
/// and even numbers in sequence only a few hundred times.
const BOMB_RATIO: u64 = 500;
/// The ratio for deflate. No list comes near it, and a bomb at deflate's fastest level is not far beyond it.
const DEFLATE_BOMB_RATIO: u64 = 100;
/// An input that unpacks to less than this size is never a bomb.
const MIN_BOMB_BYTES: u64 = 64 << 20;
/// An input is no bomb while it is within the limit on a list's size divided by this number. So
/// raising the limit admits the input.
const BOMB_DIVISOR: u64 = 256;
/// The divisor for gzip and zstd streams, which often hold logs that repeat one key many times.
const STREAM_BOMB_DIVISOR: u64 = 16;
/// Each line or cell takes about as long to read as this many extra bytes.
const SEPARATOR_BYTES: u64 = 16;
/// How much of the input's start is kept. It holds a block of any compression, and so enough text
/// for a trial.
const START_BYTES: usize = 1 << 20;
/// How far a trial goes in search of an archive's file.
const TRIAL_BYTES: u64 = 256 << 20;

/// Memory that reading needs beside the keys.
pub(crate) trait Scratch {
    fn spare_bytes(&self) -> u64;

    /// Reserves `bytes` until the result is dropped.
    fn hold(&self, bytes: u64) -> Result<Box<dyn Send + Sync>, ListError>;
}

/// A layer of unpacking. Each layer is limited by itself, so that bytes which pass through several
/// layers count once.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Layer {
    Input,
    /// The files of an archive.
    Member,
    /// The parts of a spreadsheet, or the pages of a Parquet file.
    Part,
    /// The cells of a spreadsheet or of a Parquet file.
    Value,
}

pub(crate) struct Meter<'a> {
    max_bytes: u64,
    pub(crate) scratch: &'a dyn Scratch,
    /// This reading is a trial, which reads only the input's start.
    pub(crate) is_trial: bool,
    bomb_ratio: Cell<u64>,
    bomb_divisor: Cell<u64>,
    packed: Cell<u64>,
    /// The line ends and commas, which are counted once the input may be a bomb.
    separators: Cell<u64>,
    unpacked: [Cell<u64>; 4],
    /// The input's first bytes, for trials.
    start: RefCell<Vec<u8>>,
    /// The whole input, if it is a file or has been copied to one.
    pub(super) file: RefCell<Option<Seekable>>,
}

impl<'a> Meter<'a> {
    pub(crate) fn new(max_bytes: u64, scratch: &'a dyn Scratch, file: Option<Seekable>) -> Self {
        Self {
            max_bytes,
            scratch,
            is_trial: false,
            bomb_ratio: BOMB_RATIO.into(),
            bomb_divisor: BOMB_DIVISOR.into(),
            packed: 0.into(),
            separators: 0.into(),
            unpacked: Default::default(),
            start: RefCell::default(),
            file: file.into(),
        }
    }

    /// A fresh meter, and as much of the input as can be read again.
    pub(crate) fn for_trial(&self) -> (Self, Box<dyn Read>) {
        let file = self.file.borrow().clone();
        let start = Cursor::new(self.start.borrow().clone());
        let input: Box<dyn Read> = match file.clone() {
            Some(file) => Box::new(file),
            None if start.get_ref().len() < START_BYTES => Box::new(start),
            None => Box::new(start.chain(NoMore)),
        };
        (Self { is_trial: true, ..Self::new(self.max_bytes, self.scratch, file) }, input)
    }

    pub(super) fn saw_deflate(&self) {
        self.bomb_ratio.set(DEFLATE_BOMB_RATIO);
    }

    pub(super) fn saw_gzip_or_zstd(&self) {
        self.bomb_divisor.set(STREAM_BOMB_DIVISOR);
    }

    pub(super) fn saw_packed(&self, bytes: &[u8]) {
        self.packed.update(|count| count + bytes.len() as u64);
        let mut start = self.start.borrow_mut();
        let room = if self.file.borrow().is_some() { 0 } else { START_BYTES - start.len() };
        start.extend_from_slice(&bytes[..bytes.len().min(room)]);
    }

    /// Counts unpacked bytes.
    pub(super) fn saw_unpacked(&self, layer: Layer, bytes: &[u8]) -> Result<(), ListError> {
        if self.unpacked[layer as usize].get() > MIN_BOMB_BYTES && self.is_repetitive(layer) {
            let separators = bytes.iter().filter(|byte| matches!(byte, b'\n' | b'\r' | b',')).count();
            self.separators.update(|count| count + separators as u64);
        }
        self.count(layer, bytes.len() as u64)
    }

    fn is_repetitive(&self, layer: Layer) -> bool {
        self.unpacked[layer as usize].get() / self.bomb_ratio.get() > self.packed.get()
    }

    pub(crate) fn count(&self, layer: Layer, bytes: u64) -> Result<(), ListError> {
        let total = &self.unpacked[layer as usize];
        total.update(|total| total.saturating_add(bytes));
        let total = total.get();
        self.admit(total)?;
        let ratio = self.bomb_ratio.get();
        let harmless = MIN_BOMB_BYTES.max(self.max_bytes / self.bomb_divisor.get());
        let work = total.saturating_add(SEPARATOR_BYTES * self.separators.get());
        if work > harmless && self.is_repetitive(layer) && !self.is_trial {
            return Err(ListError::TooLarge(message!(
                "the input unpacks to over {ratio} times its size, as a decompression bomb does: if it is a list, give it as plain text, or raise {}",
                Setting::MAX_LIST_BYTES
            )));
        }
        if self.is_trial && total > TRIAL_BYTES { Err(ListError::Enough) } else { Ok(()) }
    }

    /// Refuses an input of `bytes` if that is over the limit.
    pub(crate) fn admit(&self, bytes: u64) -> Result<(), ListError> {
        if bytes <= self.max_bytes {
            return Ok(());
        }
        let after = if bytes > self.packed.get() { " after decompression" } else { "" };
        let limit = ByteSize(self.max_bytes);
        Err(ListError::TooLarge(message!(
            "the list is larger than {limit}{after}: split it, or raise {}",
            Setting::MAX_LIST_BYTES
        )))
    }
}

struct NoMore;

impl Read for NoMore {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        Err(ListError::Enough.into())
    }
}
