//! Edits as bytes, which are the same in the log, in a checkpoint and in memory.
//!
//! A record is two words and then the entry. The first word is the generation, above 16 bits of the
//! entry's length. The second word is the expiry, above 8 bits of action. If the action has its top bit
//! set, fields follow the entry. A field of an unknown kind is kept and ignored.

use bytes::Bytes;

use super::{Attribution, Time};
use crate::budget::Reservation;
use crate::le::{self, put_words, u64_at};

const HEADER_BYTES: usize = 16;
pub(crate) const MAX_RECORD_BYTES: usize = HEADER_BYTES + 2 * u16::MAX as usize + 2;
const HAS_FIELDS: u8 = 0x80;
/// The kinds of fields. The first holds an add's value, and the others hold an attribution.
const VALUE: u8 = 1;
const BY: u8 = 2;
const AT: u8 = 3;
const REASON: u8 = 4;

/// What an edit does to its entry. The discriminants are stored in records.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    Add = 1,
    Remove = 2,
    /// Drops the entry's edit. A layer never holds a `Forget`.
    Forget = 3,
}

impl Action {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Add => "add",
            Self::Remove => "remove",
            Self::Forget => "forget",
        }
    }
}

/// One whole record.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Edit<'a>(&'a [u8]);

impl<'a> Edit<'a> {
    /// The edits in `bytes`, which must consist of whole records.
    #[inline(always)]
    pub(super) fn all(mut bytes: &'a [u8]) -> impl Iterator<Item = Self> + Clone {
        std::iter::from_fn(move || {
            let header: &[u8; HEADER_BYTES] = bytes.first_chunk()?;
            let mut end = HEADER_BYTES + usize::from(u16::from_le_bytes([header[0], header[1]]));
            if header[8] & HAS_FIELDS != 0 {
                end += 2 + usize::from(u16::from_le_bytes(*bytes.get(end..)?.first_chunk()?));
            }
            bytes.split_off(..end).map(Self)
        })
    }

    #[inline(always)]
    pub(crate) fn bytes(self) -> &'a [u8] {
        self.0
    }

    /// The edited entry, in canonical bytes.
    #[inline(always)]
    pub(crate) fn entry(self) -> &'a [u8] {
        &self.0[HEADER_BYTES..][..u16::from_le_bytes([self.0[0], self.0[1]]).into()]
    }

    /// The value that the edit gives its entry.
    #[inline(always)]
    pub(crate) fn value(self) -> Option<&'a [u8]> {
        self.field(VALUE)
    }

    pub(crate) fn attribution(self) -> Option<Attribution<'a>> {
        let text = |kind| self.field(kind).map(String::from_utf8_lossy);
        let by = text(BY)?;
        let at = Time(u64::from_le_bytes(self.field(AT)?.try_into().ok()?));
        Some(Attribution { by, at, reason: text(REASON) })
    }

    /// A copy that outlives the edit's layer.
    pub(crate) fn to_records(self) -> Records {
        let mut builder = RecordsBuilder::default();
        builder.copy(self);
        builder.finish()
    }

    #[inline(always)]
    fn field(self, wanted: u8) -> Option<&'a [u8]> {
        let mut fields = self.0.get(HEADER_BYTES + self.entry().len() + 2..)?;
        loop {
            let (kind, field) = (*fields.split_off_first()?, le::take_string(&mut fields)?);
            if kind == wanted {
                return Some(field);
            }
        }
    }

    fn has_fields(self) -> bool {
        self.0[8] & HAS_FIELDS != 0
    }

    /// The generation of the log entry that made the edit.
    #[inline(always)]
    pub(crate) fn generation(self) -> u64 {
        u64_at(self.0, 0) >> 16
    }

    #[inline(always)]
    pub(crate) fn action(self) -> Action {
        match self.0[8] & !HAS_FIELDS {
            1 => Action::Add,
            2 => Action::Remove,
            _ => Action::Forget,
        }
    }

    #[inline(always)]
    pub(crate) fn expires(self) -> Time {
        Time(u64_at(self.0, 8) >> 8)
    }

    #[inline(always)]
    pub(crate) fn is_in_force(self, now: Time) -> bool {
        self.action() != Action::Forget && now < self.expires()
    }
}

impl From<Edit<'_>> for Action {
    #[inline(always)]
    fn from(edit: Edit<'_>) -> Self {
        edit.action()
    }
}

/// Valid records, end to end. A later record replaces an earlier record of the same entry.
#[derive(Clone, Debug, Default)]
pub(crate) struct Records {
    bytes: Bytes,
    counts: Counts,
    /// A reservation travels with `bytes`.
    is_counted: bool,
}

/// What is known of some records without reading them again.
#[derive(Clone, Copy, Debug, Default)]
struct Counts {
    edits: usize,
    has_forgets: bool,
    has_fields: bool,
}

impl Counts {
    fn add(&mut self, edit: Edit<'_>) {
        self.edits += 1;
        self.has_forgets |= edit.action() == Action::Forget;
        self.has_fields |= edit.has_fields();
    }
}

impl PartialEq for Records {
    fn eq(&self, other: &Self) -> bool {
        self.bytes == other.bytes
    }
}

impl Records {
    /// Checks `bytes`. Returns `None` unless they consist of whole, valid records.
    pub(crate) fn parse(bytes: Bytes) -> Option<Self> {
        let mut records = Self::default();
        let mut length = 0;
        for edit in Edit::all(&bytes) {
            if !(1..=3).contains(&(edit.0[8] & !HAS_FIELDS)) || edit.entry().is_empty() {
                return None;
            }
            length += edit.0.len();
            records.counts.add(edit);
        }
        (length == bytes.len()).then_some(Self { bytes, ..records })
    }

    pub(crate) fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    pub(crate) fn len(&self) -> usize {
        self.counts.edits
    }

    pub(crate) fn has_forgets(&self) -> bool {
        self.counts.has_forgets
    }

    /// Whether any record has fields, which readers of the log's earlier formats do not know.
    pub(crate) fn has_fields(&self) -> bool {
        self.counts.has_fields
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = Edit<'_>> + Clone {
        Edit::all(&self.bytes)
    }

    /// The same edits, as made by the log entry `generation`.
    pub(crate) fn made_in(&self, generation: u64) -> Self {
        let mut bytes = self.bytes.to_vec();
        let mut at = 0;
        for edit in self.iter() {
            put_words(&mut bytes[at..], &[generation << 16 | edit.entry().len() as u64]);
            at += edit.0.len();
        }
        Self { bytes: bytes.into(), is_counted: false, ..*self }
    }

    /// Counts the records in a share of `memory`. The share lasts as long as `self` or any later clone.
    pub(crate) fn count_in(&mut self, memory: &Reservation) {
        if !std::mem::replace(&mut self.is_counted, true) {
            self.bytes = memory.count(std::mem::take(&mut self.bytes));
        }
    }

    /// The same edits in parts of about `bytes`, with no copy.
    pub(crate) fn parts(mut self, bytes: usize) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            let mut part = Self { is_counted: self.is_counted, ..Self::default() };
            let mut length = 0;
            for edit in Edit::all(&self.bytes) {
                length += edit.0.len();
                part.counts.add(edit);
                if length >= bytes {
                    break;
                }
            }
            part.bytes = self.bytes.split_to(length);
            (length > 0).then_some(part)
        })
    }
}

#[derive(Default)]
pub(crate) struct RecordsBuilder {
    bytes: Vec<u8>,
    counts: Counts,
}

impl RecordsBuilder {
    pub(crate) fn with_capacity(bytes: usize) -> Self {
        Self { bytes: Vec::with_capacity(bytes), ..Self::default() }
    }

    /// Appends an edit. `entry` must have 1 to 65,535 bytes.
    pub(crate) fn push(&mut self, entry: &[u8], action: Action, expires: Time) {
        self.push_with_fields(entry, action, expires, None, None);
    }

    /// Like [`push`](Self::push). The caller has checked the lengths of the fields too.
    pub(crate) fn push_with_fields(
        &mut self,
        entry: &[u8],
        action: Action,
        expires: Time,
        value: Option<&[u8]>,
        attribution: Option<&Attribution<'_>>,
    ) {
        let start = self.bytes.len();
        let length = u16::try_from(entry.len()).expect("the caller has checked the entry's length");
        self.bytes.extend(u64::from(length).to_le_bytes());
        self.bytes.extend((expires.min(Time::NEVER).0 << 8 | action as u64).to_le_bytes());
        self.bytes.extend_from_slice(entry);
        if value.is_some() || attribution.is_some() {
            self.bytes[start + 8] |= HAS_FIELDS;
            self.put_fields(value, attribution);
        }
        self.counts.add(Edit(&self.bytes[start..]));
    }

    fn put_fields(&mut self, value: Option<&[u8]>, attribution: Option<&Attribution<'_>>) {
        let at = attribution.map(|attribution| attribution.at.0.to_le_bytes());
        let fields = [
            (VALUE, value),
            (BY, attribution.map(|attribution| attribution.by.as_bytes())),
            (AT, at.as_ref().map(|at| &at[..])),
            (REASON, attribution.and_then(|attribution| Some(attribution.reason.as_ref()?.as_bytes()))),
        ];
        let start = self.bytes.len();
        self.bytes.extend([0; 2]);
        for (kind, field) in fields.into_iter().filter_map(|(kind, field)| Some((kind, field?))) {
            self.bytes.push(kind);
            le::put_string(&mut self.bytes, field);
        }
        let length = u16::try_from(self.bytes.len() - start - 2).expect("fields are short");
        self.bytes[start..start + 2].copy_from_slice(&length.to_le_bytes());
    }

    pub(crate) fn copy(&mut self, edit: Edit<'_>) {
        self.bytes.extend_from_slice(edit.0);
        self.counts.add(edit);
    }

    pub(crate) fn size_bytes(&self) -> usize {
        self.bytes.len()
    }

    pub(crate) fn finish(self) -> Records {
        Records { bytes: self.bytes.into(), counts: self.counts, is_counted: false }
    }
}
