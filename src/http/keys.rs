//! A batch's keys, with the gaps that invalid ones leave.

use std::borrow::Cow;

use super::problem::Problem;
use crate::server::OverLimit;

#[derive(Clone, Debug)]
pub(super) struct Keys<'a> {
    pub(super) keys: Vec<Cow<'a, str>>,
    /// The positions of the request's invalid keys, in ascending order.
    pub(super) gaps: Vec<usize>,
    /// How many more keys the request may have.
    room: usize,
    limit: usize,
}

impl<'a> Keys<'a> {
    pub(super) fn new(limit: usize, expected: usize) -> Self {
        Self { keys: Vec::with_capacity(expected.min(limit)), gaps: Vec::new(), room: limit, limit }
    }

    /// An empty list for the next array of the same request, with what is left of the limit on keys.
    pub(super) fn next(&self) -> Self {
        Self { room: self.room, ..Self::new(self.limit, 0) }
    }

    /// Leaves a gap for each key that is not `valid`.
    pub(super) fn retain(&mut self, valid: impl Fn(&str) -> bool) {
        let keys = with_gaps(std::mem::take(&mut self.keys), &std::mem::take(&mut self.gaps));
        for (position, key) in keys.into_iter().enumerate() {
            match key.filter(|key| valid(key)) {
                Some(key) => self.keys.push(key),
                None => self.gaps.push(position),
            }
        }
    }

    #[inline(always)]
    pub(super) fn push(&mut self, key: Cow<'a, str>) -> Result<(), Problem> {
        self.take_room()?;
        self.keys.push(key);
        Ok(())
    }

    /// `Vec::push` may build the `Cow` on the stack first, and reading it back stalls the processor for every key.
    #[inline(always)]
    pub(super) fn push_borrowed(&mut self, key: &'a str) -> Result<(), Problem> {
        self.take_room()?;
        self.keys.extend(std::iter::once(key).map(Cow::Borrowed));
        Ok(())
    }

    pub(super) fn push_gap(&mut self) -> Result<(), Problem> {
        self.take_room()?;
        self.gaps.push(self.keys.len() + self.gaps.len());
        Ok(())
    }

    #[inline(always)]
    fn take_room(&mut self) -> Result<(), Problem> {
        self.room = self.room.checked_sub(1).ok_or_else(|| self.too_many())?;
        Ok(())
    }

    #[cold]
    fn too_many(&self) -> Problem {
        OverLimit::keys(self.limit).into()
    }
}

/// Returns `items`, with `None` inserted at each position in `gaps`.
pub(super) fn with_gaps<T>(items: Vec<T>, gaps: &[usize]) -> Vec<Option<T>> {
    let positions = 0..items.len() + gaps.len();
    let mut items = items.into_iter();
    let mut gaps = gaps.iter().peekable();
    positions
        .map(|position| if gaps.next_if_eq(&&position).is_some() { None } else { items.next() })
        .collect()
}
