//! Records that are lines, with their keys anywhere in them.

use std::borrow::Cow;

use super::Probe;
use super::records::{Flaw, Records, Text};
use crate::key::{Extractor, Found};
use crate::source::{may_be_defanged, refanged};

pub(super) fn read<'a>(text: Text<'a>, probes: &[Probe], records: &mut Records<'a>) {
    let mut extractors: Vec<_> =
        probes.iter().map(|probe| Extractor::of_queries(probe.set.key_type())).collect();
    let may_be_defanged = may_be_defanged(text.bytes);
    for (content, end) in text.lines() {
        let own_text = text.get(content.clone());
        let line = match own_text {
            Some(line) if may_be_defanged => refanged(line),
            Some(line) => line.into(),
            None => refanged(&String::from_utf8_lossy(&text.bytes[content.clone()])).into_owned().into(),
        };
        for (probe, extractor) in extractors.iter_mut().enumerate() {
            extractor.find(&line, &mut |Found { key, span, .. }| match own_text.map(|line| line.get(span)) {
                Some(Some(own)) if std::ptr::eq(own, key) => records.add_key(probe, own.into()),
                None if key.contains(char::REPLACEMENT_CHARACTER) => records.add_flaw(Flaw::NotUtf8(probe)),
                _ => records.add_key(probe, Cow::Owned(key.into())),
            });
        }
        if !(0..probes.len()).any(|probe| records.has_key(probe)) && !line.trim().is_empty() {
            records.add_flaw(Flaw::NoKeyInLine);
        }
        records.end_record(content, end, 0);
    }
}
