//! One label as bytes: a mark for each source that holds the entry.
//!
//! A mark starts with a number. From its low end, the number has a bit for "more marks follow", a bit for
//! "has a value", and the source. The value comes next. It stands after its length, except in the last mark.

use crate::le;

pub(crate) const MAX_VALUE_BYTES: usize = 1024;

const HAS_MORE: usize = 1;
const HAS_VALUE: usize = 2;
const SOURCE_SHIFT: u32 = 2;

/// What one source says of an entry.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Mark<'a> {
    /// The source's number. Where sources are not tracked, a stored label has one mark, whose source is 0.
    pub(crate) source: usize,
    pub(crate) value: Option<&'a [u8]>,
}

impl Mark<'_> {
    /// Appends the mark, which ends its label unless `has_more`.
    #[inline(always)]
    pub(crate) fn write(self, has_more: bool, out: &mut Vec<u8>) {
        let flags = usize::from(has_more) * HAS_MORE + usize::from(self.value.is_some()) * HAS_VALUE;
        le::put_varint(out, self.source << SOURCE_SHIFT | flags);
        match self.value {
            Some(value) if has_more => le::put_string(out, value),
            Some(value) => out.extend_from_slice(value),
            None => {}
        }
    }
}

/// An entry's marks, in the order of their sources.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Label<'a>(pub(crate) &'a [u8]);

impl<'a> Label<'a> {
    #[inline(always)]
    pub(crate) fn marks(self) -> impl Iterator<Item = Mark<'a>> + Clone {
        let mut rest = self.0;
        std::iter::from_fn(
            #[inline(always)]
            move || {
                let head = le::take_varint(&mut rest)?;
                let value = match (head & HAS_VALUE != 0, head & HAS_MORE != 0) {
                    (false, _) => None,
                    (true, true) => Some(le::take_string(&mut rest)?),
                    (true, false) => Some(std::mem::take(&mut rest)),
                };
                Some(Mark { source: head >> SOURCE_SHIFT, value })
            },
        )
    }

    /// The entry's value, which is that of the first source that gives one.
    #[inline(always)]
    pub(crate) fn value(self) -> Option<&'a [u8]> {
        self.marks().find_map(|mark| mark.value)
    }
}

/// Appends the label that has `marks`.
#[inline(always)]
pub(crate) fn write<'a>(marks: impl IntoIterator<Item = Mark<'a>>, out: &mut Vec<u8>) {
    let mut marks = marks.into_iter().peekable();
    while let Some(mark) = marks.next() {
        mark.write(marks.peek().is_some(), out);
    }
}

/// Joins the staged labels of one entry. Of a run of marks from one source, it keeps the first value, and
/// one value that differs from the first. So a label stays small, and still shows a conflict.
pub(crate) fn join(labels: &[&[u8]], out: &mut Vec<u8>) {
    let (mut run, mut other) = (None::<Mark<'_>>, None);
    for label in labels {
        for mark in Label(label).marks() {
            match run {
                Some(first) if first.source != mark.source => {
                    write_run(first, other.take(), true, out);
                    run = Some(mark);
                }
                Some(Mark { value: Some(first), .. }) => {
                    if mark.value.is_some_and(|value| value != first) {
                        other.get_or_insert(mark);
                    }
                }
                _ => run = Some(mark),
            }
        }
    }
    if let Some(first) = run {
        write_run(first, other, false, out);
    }
}

#[inline(always)]
fn write_run(first: Mark<'_>, other: Option<Mark<'_>>, has_more: bool, out: &mut Vec<u8>) {
    first.write(has_more || other.is_some(), out);
    if let Some(other) = other {
        other.write(has_more, out);
    }
}
