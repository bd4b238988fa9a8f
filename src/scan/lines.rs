//! Records that are lines, with their keys anywhere in them.

use std::borrow::Cow;

use super::Probe;
use super::records::{Flaw, Records, Text};
use crate::key::QueryFinder;
use crate::source::{may_be_defanged, refanged};

pub(super) fn read<'a>(text: Text<'a>, probes: &[Probe], records: &mut Records<'a>) {
    let mut finders: Vec<_> =
        probes.iter().map(|probe| QueryFinder::new(probe.set.key_type(), text.bytes)).collect();
    let may_be_defanged = may_be_defanged(text.bytes);
    for (content, end) in text.lines() {
        let own_text = text.get(content.clone());
        let line = match own_text {
            Some(line) if may_be_defanged => refanged(line),
            Some(line) => line.into(),
            None => refanged(&String::from_utf8_lossy(&text.bytes[content.clone()])).into_owned().into(),
        };
        for (probe, finder) in finders.iter_mut().enumerate() {
            finder.find(&line, &mut |key| match own_text.and_then(|line| part_of(line, key)) {
                Some(key) => records.add_key(probe, key.into()),
                None if key.contains(char::REPLACEMENT_CHARACTER) => {
                    records.add_flaw(Flaw::NotUtf8 { probe })
                }
                None => records.add_key(probe, Cow::Owned(key.into())),
            });
        }
        if !(0..probes.len()).any(|probe| records.has_key(probe)) && !line.trim().is_empty() {
            records.add_flaw(Flaw::NoKeyInLine);
        }
        records.end_record(content, end, 0);
    }
}

/// `key` with the lifetime of `line`, if it lies within the line's own bytes.
#[inline]
fn part_of<'a>(line: &'a str, key: &str) -> Option<&'a str> {
    let start = key.as_ptr().addr().checked_sub(line.as_ptr().addr())?;
    line.get(start..)?.get(..key.len())
}
