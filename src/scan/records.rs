//! The records of one block, and the keys that were found in them.

use std::borrow::Cow;
use std::ops::Range;

use crate::key::KeyError;

pub(super) struct Record {
    /// Where the record is in its block, up to where `--explain` adds to it. That leaves out the line end, and
    /// the cells that a row has beyond its header's.
    pub(super) content: Range<usize>,
    /// Where its line end ends.
    pub(super) end: usize,
    /// How many cells a row has fewer than its header.
    pub(super) lacking_cells: usize,
    /// The first reason why a key of the record cannot be checked.
    pub(super) flaw: Option<Flaw>,
}

/// Why a key of a record cannot be checked. `probe` is an index among the plan's probes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Flaw {
    NoKeyInLine,
    Missing { probe: usize },
    NotUtf8 { probe: usize },
    NotText { probe: usize },
    Invalid { probe: usize, error: KeyError },
    TooLongForServer { probe: usize },
    TextAfterQuote,
    ExtraCells,
    NotAnObject,
}

/// The keys of one probe. Most are borrowed from the block.
pub(super) struct Keys<'a> {
    pub(super) texts: Vec<Cow<'a, str>>,
    /// The index of each key's record.
    pub(super) owners: Vec<usize>,
}

/// A reader gives the keys and flaws of a record, and then ends the record.
pub(super) struct Records<'a> {
    pub(super) records: Vec<Record>,
    /// The keys of each probe.
    pub(super) keys: Vec<Keys<'a>>,
    flaw: Option<Flaw>,
}

impl<'a> Records<'a> {
    /// Makes room for `count` records, with a key for each probe.
    pub(super) fn new(probes: usize, count: usize) -> Self {
        let keys =
            (0..probes).map(|_| Keys { texts: Vec::with_capacity(count), owners: Vec::with_capacity(count) });
        Self { records: Vec::with_capacity(count), keys: keys.collect(), flaw: None }
    }

    /// The empty key counts as missing.
    #[inline]
    pub(super) fn add_key(&mut self, probe: usize, key: Cow<'a, str>) {
        if !key.is_empty() {
            let keys = &mut self.keys[probe];
            keys.texts.push(key);
            keys.owners.push(self.records.len());
        }
    }

    pub(super) fn add_flaw(&mut self, flaw: Flaw) {
        self.flaw.get_or_insert(flaw);
    }

    #[inline]
    pub(super) fn has_key(&self, probe: usize) -> bool {
        self.keys[probe].owners.last() == Some(&self.records.len())
    }

    /// Notes a flaw unless the record has a key for every probe.
    #[inline]
    pub(super) fn require_all_keys(&mut self) {
        if let Some(probe) = (0..self.keys.len()).find(|&probe| !self.has_key(probe)) {
            self.add_flaw(Flaw::Missing { probe });
        }
    }

    /// Gives the record a flaw that comes before any flaw of its keys.
    pub(super) fn set_malformed(&mut self, flaw: Flaw) {
        self.flaw = Some(flaw);
    }

    #[inline]
    pub(super) fn end_record(&mut self, content: Range<usize>, end: usize, lacking_cells: usize) {
        self.records.push(Record { content, end, lacking_cells, flaw: self.flaw.take() });
    }
}

/// A block's bytes, which are checked for UTF-8 all at once.
#[derive(Clone, Copy)]
pub(super) struct Text<'a> {
    pub(super) bytes: &'a [u8],
    whole: Option<&'a str>,
}

impl<'a> Text<'a> {
    pub(super) fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, whole: simdutf8::basic::from_utf8(bytes).ok() }
    }

    /// The text in `span`, or `None` if that part is not UTF-8.
    #[inline]
    pub(super) fn get(self, span: Range<usize>) -> Option<&'a str> {
        match self.whole {
            Some(whole) => whole.get(span),
            None => str::from_utf8(&self.bytes[span]).ok(),
        }
    }

    /// Each line without its line end, and where that line end ends.
    pub(super) fn lines(self) -> impl Iterator<Item = (Range<usize>, usize)> {
        let (bytes, mut start) = (self.bytes, 0);
        let last = (!bytes.is_empty() && !bytes.ends_with(b"\n")).then_some(bytes.len());
        memchr::memchr_iter(b'\n', bytes).chain(last).map(move |at| {
            let end = bytes.len().min(at + 1);
            let content = start..at - usize::from(bytes[start..at].ends_with(b"\r"));
            start = end;
            (content, end)
        })
    }
}
