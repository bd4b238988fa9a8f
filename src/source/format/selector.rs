//! What a row's other fields do to its key: they may leave it out, make a range of it, or give it a value.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::warning::Warning;
use super::{Collector, ListError, trim};
use crate::key::{KeyType, length_of_mask};
use crate::message::{Message, Setting, message};
use crate::source::Suggestion;
use crate::source::condition::{Condition, Operator};
use crate::source::options::{RANGE_END, RANGE_SIZE, VALUE, WHERE};

/// Stands between the items of a JSON array, in a field's text.
pub(super) const ITEM_SEPARATOR: char = '\0';

/// A row's fields, in the order of [`Selector::names`]. A field that the row lacks is `None`.
pub(super) type Fields = Vec<Option<String>>;

pub(super) struct Selector<'a> {
    conditions: &'a [Condition],
    /// The option that names each field, and the field's name or position.
    wanted: Vec<(Setting, &'a str)>,
    is_seen: Vec<bool>,
    rows: u64,
    kept: u64,
}

impl<'a> Selector<'a> {
    /// Returns `None` if the options read no field but the key's.
    pub(super) fn new(keys: &mut Collector<'a, '_>) -> Result<Option<Self>, ListError> {
        let options = keys.reader.options;
        if options.range_end.is_some() && options.range_size.is_some() {
            return Err(ListError::invalid(message!(
                "{} and {} both say where a range ends: drop one",
                RANGE_END,
                RANGE_SIZE
            )));
        }
        let wanted: Vec<_> = options.other_fields().collect();
        if let Some(&(setting, _)) = wanted.iter().find(|(setting, _)| ![WHERE, VALUE].contains(setting))
            && keys.reader.key_type != KeyType::Ip
        {
            keys.offer(Suggestion::of(Setting::KEY_TYPE, KeyType::Ip));
            return Err(ListError::invalid(message!(
                "{} reads addresses: give {}",
                setting,
                Setting::KEY_TYPE.set_to("ip")
            )));
        }
        let conditions = options.r#where.as_deref().unwrap_or_default();
        Ok((!wanted.is_empty()).then(|| Self {
            conditions,
            // No row need have a value.
            is_seen: wanted.iter().map(|&(setting, _)| setting == VALUE).collect(),
            wanted,
            rows: 0,
            kept: 0,
        }))
    }

    /// The name or the position of each field that is wanted.
    pub(super) fn names(&self) -> impl ExactSizeIterator<Item = &'a str> {
        self.wanted.iter().map(|&(_, name)| name)
    }

    pub(super) fn no_fields(&self) -> Fields {
        vec![None; self.wanted.len()]
    }

    /// The error for the wanted field at `index`, which the list lacks.
    pub(super) fn lacks(&self, index: usize) -> Message {
        let (setting, name) = self.wanted[index];
        message!("no row has the field {name:?}, which {} names: check its spelling", setting)
    }

    /// Whether a row meets every condition. Of several `=` on one field, it need meet only one.
    pub(super) fn keeps(&mut self, fields: &Fields, line: u64, keys: &mut Collector<'_, '_>) -> bool {
        self.is_seen.iter_mut().zip(fields).for_each(|(is_seen, field)| *is_seen |= field.is_some());
        let tests =
            || self.conditions.iter().zip(fields.iter().map(|field| field.as_deref().unwrap_or_default()));
        let is_met = |(condition, text): (&Condition, &str)| condition.is_met_by(text.split(ITEM_SEPARATOR));
        let is_met_otherwise = |condition: &Condition| {
            let is_alternative = |other: &Condition| {
                other.operator == Operator::Equal && other.field.eq_ignore_ascii_case(&condition.field)
            };
            condition.operator == Operator::Equal
                && tests().filter(|(other, _)| is_alternative(other)).any(is_met)
        };
        let is_kept = tests().all(|test| is_met(test) || is_met_otherwise(test.0));
        // The first row may be a header.
        if !is_kept && self.rows > 0 && tests().any(|(condition, text)| condition.cannot_compare(text)) {
            keys.count_warning(Warning::NoNumber, line);
        }
        self.rows += 1;
        self.kept += u64::from(is_kept);
        keys.report.filtered += u64::from(!is_kept);
        is_kept
    }

    /// The index of the value among the fields, if values are read.
    pub(super) fn value_index(&self) -> Option<usize> {
        self.wanted.last().filter(|&&(setting, _)| setting == VALUE).map(|_| self.wanted.len() - 1)
    }

    /// Takes the key of a row that is kept, with its value.
    pub(super) fn take(
        &self,
        key: &str,
        fields: &Fields,
        line: u64,
        keys: &mut Collector<'_, '_>,
    ) -> Result<(), ListError> {
        let value = self.value_index().and_then(|index| fields[index].as_deref());
        keys.with_value(value.map(str::as_bytes), line, |keys| self.take_key(key, fields, line, keys))
    }

    /// Takes the key or the range of a row that is kept.
    pub(super) fn take_key(
        &self,
        key: &str,
        fields: &Fields,
        line: u64,
        keys: &mut Collector<'_, '_>,
    ) -> Result<(), ListError> {
        let at = self.conditions.len();
        let extent = if self.value_index() == Some(at) { None } else { fields.get(at) };
        let extent = extent.and_then(Option::as_deref).map(trim);
        let Some(extent) = extent.filter(|extent| !extent.is_empty() && !key.is_empty()) else {
            return keys.cell(key, line);
        };
        if keys.reader.options.range_end.is_some() {
            return keys.key(&format!("{key}-{extent}"), line);
        }
        let has_lengths = keys.reader.options.range_size.as_ref().is_some_and(|name| name.starts_with('/'));
        if let Some(length) = extent.parse().ok().and_then(length_of_mask) {
            return keys.key(&format!("{key}/{length}"), line);
        } else if has_lengths {
            return keys.key(&format!("{key}/{}", extent.trim_start_matches('/')), line);
        }
        match sized_range(key, extent) {
            Some(range) => {
                if range.contains('/') {
                    keys.count_warning(Warning::PrefixSize, line);
                }
                keys.key(&range, line)
            }
            None => keys.skip(line, message!(
                "not a range: {} needs a first address, and a number of addresses from 1; {} leaves out other rows",
                RANGE_SIZE,
                WHERE
            )),
        }
    }

    /// Fails if no row had one of the fields.
    pub(super) fn finish(&self, keys: &mut Collector<'_, '_>) -> Result<(), Message> {
        if let Some(index) = self.is_seen.iter().position(|&is_seen| !is_seen).filter(|_| self.rows > 0) {
            return Err(self.lacks(index));
        }
        if self.rows > 0 && self.kept == 0 {
            keys.warn(message!("no row meets {}: check its text, in which letter case counts", WHERE));
        }
        Ok(())
    }
}

/// The range of `size` addresses from `first`. The registries give the length of a prefix in place of the
/// size of an IPv6 block, so a number that could be such a length is read as one.
fn sized_range(first: &str, size: &str) -> Option<String> {
    let size: u128 = size.parse().ok()?;
    let more = size.checked_sub(1)?;
    let last: IpAddr = match first.parse().ok()? {
        IpAddr::V4(first) => Ipv4Addr::from_bits(first.to_bits().checked_add(more.try_into().ok()?)?).into(),
        IpAddr::V6(first)
            if (12..=128).contains(&size) && u128::from(first.to_bits().trailing_zeros()) + size >= 128 =>
        {
            return Some(format!("{first}/{size}"));
        }
        IpAddr::V6(first) => Ipv6Addr::from_bits(first.to_bits().checked_add(more)?).into(),
    };
    Some(format!("{first}-{last}"))
}
