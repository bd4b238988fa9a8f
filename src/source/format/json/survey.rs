//! Where a document that could not be read seems to keep its keys.

use std::collections::BTreeMap;

use crate::source::Suggestion;
use crate::source::format::Collector;
use crate::source::format::fields::{self, Candidate, Field};
use crate::source::json_path::{JsonPath, Step};
use crate::source::options::{COLUMN, SELECT};

const MAX_PLACES: usize = 200;
/// How many of the values at one path are looked at.
const SAMPLE: usize = 100;

#[derive(Default)]
pub(super) struct Survey {
    /// Where the parser stands.
    pub(super) path: JsonPath,
    /// The document is an array.
    pub(super) is_array: bool,
    /// The number of the innermost object around the parser, and how many objects have begun.
    pub(super) row: u64,
    rows: u64,
    places: Vec<Place>,
    /// Lists that are named for IPv4 or IPv6, and hold nothing today.
    empty_families: Vec<JsonPath>,
}

struct Place {
    path: JsonPath,
    total: u64,
    /// The first values, by the number of their object.
    values: BTreeMap<u64, String>,
}

impl Survey {
    /// The step for a field's name. A name that is a number, a hash or a domain is data, so its
    /// object counts as a list of its values.
    pub(super) fn step_for(name: String) -> Step {
        let is_data = name.starts_with(|c: char| c.is_ascii_digit())
            || name.len() >= 32
            || name.contains(['.', ':', '/']);
        if is_data { Step::Wildcard } else { Step::Name(name) }
    }

    /// Enters an object. Returns the number of the object around it.
    pub(super) fn begin_row(&mut self) -> u64 {
        self.rows += 1;
        std::mem::replace(&mut self.row, self.rows)
    }

    pub(super) fn see(&mut self, value: &str) {
        let known = self.places.iter().position(|place| place.path == self.path);
        if known.is_none() && self.places.len() < MAX_PLACES {
            self.places.push(Place { path: self.path.clone(), total: 0, values: BTreeMap::new() });
        }
        let Some(place) = self.places.iter_mut().find(|place| place.path == self.path) else { return };
        place.total += 1;
        if place.values.len() < SAMPLE {
            // An item of an array is a row by itself.
            let is_item = self.path.0.last() == Some(&Step::Wildcard);
            self.rows += u64::from(is_item);
            place.values.insert(if is_item { self.rows } else { self.row }, value.to_owned());
        }
    }

    pub(super) fn see_empty_list(&mut self) {
        let [.., Step::Name(name), Step::Wildcard] = &self.path.0[..] else { return };
        let name = name.to_lowercase();
        let is_family = ["v4", "v6", "ip4", "ip6"].iter().any(|family| name.contains(family));
        if is_family && self.empty_families.len() < MAX_PLACES && !self.empty_families.contains(&self.path) {
            self.empty_families.push(self.path.clone());
        }
    }

    /// Offers options that select the keys. With `has_records`, paths begin at each line of a file, and
    /// not at a whole document. With `is_whole`, the survey has reached the input's end.
    pub(super) fn offer(&self, has_records: bool, is_whole: bool, keys: &mut Collector<'_, '_>) {
        let lists: Vec<_> = self
            .places
            .iter()
            .filter(|place| has_records || place.path.0.contains(&Step::Wildcard))
            .collect();
        let field = |place: &&Place| Field {
            name: if let Some(Step::Name(name)) = place.path.0.last() {
                name.clone()
            } else {
                place.path.to_string()
            },
            pick: self.pick(&place.path, has_records),
            list: lists.iter().position(|other| other.parent() == place.parent()).unwrap_or(0),
            values: place.values.clone(),
            total: place.total,
        };
        let fields: Vec<_> = lists.iter().map(field).collect();
        let is_whole = is_whole && lists.iter().all(|place| place.values.len() < SAMPLE);
        let candidates = fields::candidates(&fields, keys.reader.key_type, is_whole);
        let path_of = |candidate: &Candidate<'_>| {
            fields
                .iter()
                .zip(&lists)
                .find(|(field, _)| field.pick == candidate.field.pick)
                .map(|(_, place)| &place.path)
        };
        let is_unfilled = |list: &&JsonPath| !lists.iter().any(|place| place.path.0.starts_with(&list.0));
        let unfilled: Vec<_> = self.empty_families.iter().filter(is_unfilled).collect();
        // Feeds keep IPv4 and IPv6 in separate lists, so both lists are selected.
        let has_families = match &candidates[..] {
            [one] => one.is_ipv6().is_some() && !unfilled.is_empty(),
            [one, other] => one.is_ipv6().zip(other.is_ipv6()).is_some_and(|(one, other)| one != other),
            _ => false,
        };
        let idea = if has_families {
            candidates
                .iter()
                .filter_map(path_of)
                .chain(unfilled)
                .map(|path| Suggestion::of(SELECT, path))
                .reduce(Suggestion::and)
        } else if candidates.is_empty() {
            self.only_list(&lists, has_records).map(|place| self.pick(&place.path, has_records))
        } else {
            fields::offer(&candidates, keys)
        };
        idea.into_iter().for_each(|idea| keys.offer(idea));
    }

    fn pick(&self, path: &JsonPath, has_records: bool) -> Suggestion {
        match &path.0[..] {
            [Step::Name(name)] if has_records => Suggestion::of(COLUMN, name),
            [Step::Wildcard, Step::Name(name)] if self.is_array && !has_records => {
                Suggestion::of(COLUMN, name)
            }
            _ => Suggestion::of(SELECT, path),
        }
    }

    /// The list that has most of the document's values, for keys that have no evident shape.
    fn only_list<'a>(&self, lists: &[&'a Place], has_records: bool) -> Option<&'a Place> {
        let all: u64 = lists.iter().map(|place| place.total).sum();
        let is_error = |place: &Place| place.path.to_string().to_lowercase().contains("error");
        let is_most = |place: &Place| place.total * 4 > all * 3 && place.total > 1;
        lists.iter().copied().find(|place| {
            place.is_plain_list(has_records, self.is_array) && is_most(place) && !is_error(place)
        })
    }
}

impl Place {
    /// Whether the values form one flat list. A list of tuples does not count. Nor do the values of
    /// an object whose names may be the keys.
    fn is_plain_list(&self, has_records: bool, is_array: bool) -> bool {
        let lists = self.path.0.iter().filter(|step| **step == Step::Wildcard).count();
        lists == usize::from(!has_records) && (is_array || self.path.0.first() != Some(&Step::Wildcard))
    }

    /// The path of the innermost list.
    fn parent(&self) -> &[Step] {
        &self.path.0[..self.path.0.iter().rposition(|step| *step == Step::Wildcard).unwrap_or(0)]
    }
}
