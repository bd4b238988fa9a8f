//! Which column of a table, or which field of a JSON document, seems to hold the keys.
//!
//! A wrong guess would be pasted and trusted. So a field is suggested only if it has no rival. Otherwise
//! the rivals are listed, each with a sample.

use std::collections::{BTreeMap, BTreeSet};

use super::census::EMBEDDED_TYPES;
use super::shape::Shape;
use super::{Collector, caveats};
use crate::key::{Extractor, KeyType, has_known_ending};
use crate::message::{Message, message};
use crate::source::Suggestion;
use crate::source::options::{SUBDOMAINS, WHERE};

const MAX_LISTED: usize = 8;
const SAMPLE_CHARS: usize = 60;

pub(super) struct Field {
    /// The field's name or position, as another option would give it.
    pub(super) name: String,
    /// The options that take this field's values as the keys.
    pub(super) pick: Suggestion,
    /// The fields of one table, or of one list of objects, have the same number.
    pub(super) list: usize,
    /// The first values, by the number of their row.
    pub(super) values: BTreeMap<u64, String>,
    /// How many values the field is known to have.
    pub(super) total: u64,
}

/// What one value evidently is.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Class {
    Other,
    /// Text with a key in it.
    Holder,
    /// A name with no known top-level domain, which may be an internal host or a file.
    OddName,
    Key(Shape),
}

pub(super) struct Candidate<'a> {
    pub(super) field: &'a Field,
    class: Class,
    /// The further options that the field needs.
    more: Suggestion,
    /// What the user must decide, if the field's rows are of several kinds.
    doubt: Option<Message>,
}

impl Candidate<'_> {
    pub(super) fn is_ipv6(&self) -> Option<bool> {
        (self.class == Class::Key(Shape::Address))
            .then(|| self.field.values.values().any(|value| value.contains(':')))
    }

    pub(super) fn has_whole_keys(&self) -> bool {
        self.class != Class::Holder
    }

    fn sample(&self, key_type: KeyType) -> String {
        let value = self.field.values.values().find(|value| class_of(value, key_type) == self.class);
        value.map(|value| value.chars().take(SAMPLE_CHARS).collect()).unwrap_or_default()
    }
}

fn class_of(value: &str, key_type: KeyType) -> Class {
    let types = if key_type.is_text() { &EMBEDDED_TYPES[..] } else { &[key_type] };
    match Shape::suiting(value, key_type) {
        Some(Shape::Domain) if !has_known_ending(value) => Class::OddName,
        Some(shape) => Class::Key(shape),
        None if key_type == KeyType::Int || Shape::of(value).is_some() => Class::Other,
        None if types.iter().any(|&key_type| Extractor::new(key_type).finds_any(value)) => Class::Holder,
        None => Class::Other,
    }
}

/// The fields that could hold keys of `key_type`. With `is_whole`, the values are all that the input has.
pub(super) fn candidates(fields: &[Field], key_type: KeyType, is_whole: bool) -> Vec<Candidate<'_>> {
    let mut found: Vec<Candidate<'_>> = Vec::new();
    let mut is_range_end = false;
    for (index, field) in fields.iter().enumerate() {
        if std::mem::take(&mut is_range_end) {
            continue;
        }
        let Some(mut candidate) = candidate(field, fields, key_type, is_whole) else { continue };
        let range = fields.get(index + 1).and_then(|next| caveats::of_ranges(field, next));
        if let Some(range) = range.filter(|range| range.is_certain).and_then(|range| range.idea) {
            is_range_end = true;
            candidate.more = range.and(candidate.more);
        }
        found.push(candidate);
    }
    found.retain(|candidate| !is_reference(candidate));
    let largest = found.iter().map(|candidate| candidate.field.total).max().unwrap_or(0);
    // A feed's list of IPv6 addresses may be much shorter than its list of IPv4.
    prefer(&mut found, |candidate| candidate.field.total * 10 > largest || candidate.is_ipv6().is_some());
    prefer(&mut found, |candidate| candidate.has_whole_keys());
    prefer(&mut found, |candidate| !is_nearly_constant(candidate.field));
    found
}

/// Drops the candidates that are not `is_better`, unless that would leave none.
fn prefer(candidates: &mut Vec<Candidate<'_>>, is_better: impl Fn(&Candidate<'_>) -> bool) {
    if candidates.iter().any(&is_better) {
        candidates.retain(is_better);
    }
}

/// Offers the only candidate, or has the user told of the several.
pub(super) fn offer(candidates: &[Candidate<'_>], keys: &mut Collector<'_, '_>) -> Option<Suggestion> {
    let key_type = keys.reader.key_type;
    let describe = |candidate: &Candidate<'_>| {
        let options = candidate.field.pick.clone().and(candidate.more.clone());
        let sample = candidate.sample(key_type);
        let field = message!("{} gives keys like {sample:?}", options);
        candidate.doubt.as_ref().map_or(field.clone(), |doubt| message!("{}, but {}", field, doubt))
    };
    let listed =
        candidates.iter().take(MAX_LISTED).map(describe).reduce(|all, next| message!("{}; {}", all, next))?;
    let start = if candidates.len() > 1 { "Several fields could hold the keys: " } else { "" };
    keys.remark(
        message!("{start}{}", listed).redacted_as("`memberd inspect` lists the likely fields".into()),
    );
    let [Candidate { field, more, doubt: None, .. }] = candidates else { return None };
    Some(field.pick.clone().and(more.clone()))
}

fn candidate<'a>(
    field: &'a Field,
    fields: &[Field],
    key_type: KeyType,
    is_whole: bool,
) -> Option<Candidate<'a>> {
    let classes: BTreeMap<u64, Class> =
        field.values.iter().map(|(&row, value)| (row, class_of(value, key_type))).collect();
    let count = |class: Class| classes.values().filter(|&&other| other == class).count();
    let present = BTreeSet::from_iter(classes.values().copied());
    let class =
        present.iter().copied().max_by_key(|&class| (class.min(Class::OddName), count(class), class))?;
    let mut candidate = Candidate { field, class, more: Suggestion::default(), doubt: None };
    if class == Class::Other {
        return None;
    }
    let is_stray = |row: &u64| matches!(&*field.values[row], "" | "-" | "NULL" | "\\N");
    let (wanted, others): (Vec<u64>, Vec<u64>) =
        classes.keys().filter(|row| !is_stray(row)).partition(|row| classes[row] == class);
    let siblings = || fields.iter().filter(|other| other.list == field.list && other.name != field.name);
    let sorting = siblings().find_map(|other| Some((other, kinds(other, &wanted, &others)?)));
    if let Some((sorter, kinds)) = sorting.filter(|_| !others.is_empty() && class != Class::Holder) {
        let is_rival = |other: Class| matches!(other, Class::Key(_) | Class::Holder);
        let has_other_keys = present.iter().any(|&other| other != class && is_rival(other));
        // The rows that were not seen may have further kinds.
        if is_whole && !has_other_keys && kinds.len() == 1 {
            let kind = kinds.first()?;
            candidate.more = Suggestion::of(WHERE, format!("{}={kind}", sorter.name));
        } else {
            let all: BTreeSet<_> = sorter.values.values().filter(|kind| !kind.is_empty()).collect();
            let all: Vec<_> = all.into_iter().take(MAX_LISTED).map(|kind| format!("{kind:?}")).collect();
            let (name, all) = (&sorter.name, all.join(", "));
            candidate.doubt =
                Some(message!("the field {name} sorts its rows into {all}: keep some with {}", WHERE));
        }
    } else if (classes.len() - count(Class::Other)) * 2 < classes.len()
        || (class > Class::Holder && count(Class::Holder) * 2 > classes.len())
    {
        return None;
    }
    let allowing = siblings().find_map(|other| Some((other, caveats::of_allowing(field, other, &[])?)));
    match allowing.map(|(other, caveat)| (&other.name, caveat.idea)) {
        Some((_, Some(idea))) if is_whole => candidate.more = candidate.more.and(idea),
        Some((name, _)) => {
            let doubt =
                message!("the field {name} seems to allow some of them: leave those out with {}", WHERE);
            candidate.doubt.get_or_insert(doubt);
        }
        None => {}
    }
    // Proxies such as Clash call a name with its subdomains a suffix.
    let says_suffix = |other: &Field| {
        wanted
            .iter()
            .all(|row| other.values.get(row).is_some_and(|kind| kind.to_lowercase().ends_with("suffix")))
    };
    if class == Class::Key(Shape::Domain) && siblings().any(says_suffix) {
        candidate.more = candidate.more.and(Suggestion::switch(SUBDOMAINS));
    }
    Some(candidate)
}

/// The few words that `sorter` has in the `wanted` rows, if it has none of them in the `others`.
fn kinds<'a>(sorter: &'a Field, wanted: &[u64], others: &[u64]) -> Option<BTreeSet<&'a str>> {
    let values = |rows: &[u64]| -> BTreeSet<&str> {
        rows.iter().map(|row| sorter.values.get(row).map_or("", |kind| kind)).collect()
    };
    let kinds = values(wanted);
    let is_word = |kind: &&str| {
        (3..=30).contains(&kind.len()) && kind.starts_with(char::is_alphabetic) && Shape::of(kind).is_none()
    };
    let is_few = kinds.len() == 1 || (kinds.len() <= 3 && 2 * kinds.len() <= wanted.len());
    (is_few && kinds.iter().all(is_word) && kinds.is_disjoint(&values(others))).then_some(kinds)
}

fn is_nearly_constant(field: &Field) -> bool {
    field.values.len() >= 3
        && BTreeSet::from_iter(field.values.values()).len() <= (field.values.len() / 20).max(1)
}

/// Whether the candidate's links all lead to one site, and so are likely reports about the keys.
fn is_reference(candidate: &Candidate<'_>) -> bool {
    let hosts: BTreeSet<_> =
        candidate.field.values.values().filter_map(|url| url.split("//").nth(1)?.split('/').next()).collect();
    let is_named_url = candidate.field.name.eq_ignore_ascii_case("url");
    candidate.class == Class::Key(Shape::Url)
        && hosts.len() == 1
        && candidate.field.values.len() > 1
        && !is_named_url
}
