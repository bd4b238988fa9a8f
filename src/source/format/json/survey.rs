//! Where a document that could not be read seems to keep its keys.

use std::cmp::Reverse;

use crate::key::KeyType;
use crate::source::Suggestion;
use crate::source::format::shape::Shape;
use crate::source::json_path::{JsonPath, Step};
use crate::source::options::{COLUMN, SELECT};

const MAX_PLACES: usize = 200;
/// How many of the values at one path are looked at.
const SAMPLE: u64 = 100;

#[derive(Default)]
pub(super) struct Survey {
    /// Where the parser stands.
    pub(super) path: JsonPath,
    /// The document is an array.
    pub(super) is_array: bool,
    places: Vec<Place>,
    /// Lists that are named for IPv4 or IPv6, and hold nothing today.
    empty_families: Vec<JsonPath>,
}

struct Place {
    path: JsonPath,
    values: u64,
    shapes: Vec<Shape>,
    distinct: Vec<String>,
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

    pub(super) fn see(&mut self, value: &str, key_type: KeyType) {
        let known = self.places.iter().position(|place| place.path == self.path);
        if known.is_none() && self.places.len() < MAX_PLACES {
            self.places.push(Place {
                path: self.path.clone(),
                values: 0,
                shapes: Vec::new(),
                distinct: Vec::new(),
            });
        }
        let Some(place) = self.places.iter_mut().find(|place| place.path == self.path) else { return };
        place.values += 1;
        if place.values <= SAMPLE {
            place.shapes.extend(Shape::suiting(value, key_type));
            if value.len() < 300 && !place.distinct.iter().any(|seen| seen == value) {
                place.distinct.push(value.to_owned());
            }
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

    /// Suggests options that select the keys. With `has_records`, paths begin at each line of a
    /// file, and not at a whole document.
    pub(super) fn idea(&self, has_records: bool) -> Option<Suggestion> {
        let lists: Vec<_> = self
            .places
            .iter()
            .filter(|place| has_records || place.path.0.contains(&Step::Wildcard))
            .collect();
        let shaped = lists.iter().filter(|place| place.shape().is_some());
        let best = shaped.rev().max_by_key(|place| {
            (place.shape() != Some(Shape::Url), place.distinct.len(), Reverse(place.path.0.len()))
        });
        let chosen: Vec<&Place> = match best {
            // Feeds keep IPv4 and IPv6 in separate lists, so both lists are selected.
            Some(best) if best.shape() == Some(Shape::Address) => {
                let is_other_list = |place: &Place| {
                    place.is_ipv6() != best.is_ipv6() || !has_records && place.parent() != best.parent()
                };
                lists
                    .iter()
                    .copied()
                    .filter(|place| {
                        place.path == best.path || place.shape() == best.shape() && is_other_list(place)
                    })
                    .collect()
            }
            // Two similar lists may be an allow list and a deny list. Only the user knows which is
            // meant, so neither is suggested.
            Some(best)
                if lists.iter().any(|place| {
                    place.shape() == best.shape()
                        && place.parent() != best.parent()
                        && place.values * 10 > best.values
                }) =>
            {
                Vec::new()
            }
            Some(best) => vec![best],
            None => {
                let all: u64 = lists.iter().map(|place| place.values).sum();
                let is_error = |place: &Place| place.path.to_string().to_lowercase().contains("error");
                lists
                    .iter()
                    .copied()
                    .filter(|place| {
                        place.is_plain_list(has_records, self.is_array)
                            && place.values * 4 > all * 3
                            && place.values > 1
                            && !is_error(place)
                    })
                    .collect()
            }
        };
        let mut paths: Vec<_> = chosen.iter().map(|place| &place.path).collect();
        if best.is_some_and(|best| best.shape() == Some(Shape::Address)) {
            let is_unfilled = |list: &&JsonPath| !lists.iter().any(|place| place.path.0.starts_with(&list.0));
            paths.extend(self.empty_families.iter().filter(is_unfilled));
        }
        match (&paths[..], has_records) {
            ([one], true) if let [Step::Name(name)] = &one.0[..] => Some(Suggestion::of(COLUMN, name)),
            ([one], false)
                if let [Step::Wildcard, Step::Name(name)] = &one.0[..]
                    && self.is_array =>
            {
                Some(Suggestion::of(COLUMN, name))
            }
            _ => paths.iter().map(|path| Suggestion::of(SELECT, path)).reduce(Suggestion::and),
        }
    }
}

impl Place {
    /// The shape of the values here, if most of them have one.
    fn shape(&self) -> Option<Shape> {
        let most_have_shape = self.shapes.len() as u64 * 2 > self.values.min(SAMPLE);
        if most_have_shape { self.shapes.first().copied() } else { None }
    }

    /// Whether the values form one flat list. A list of tuples does not count. Nor do the values of
    /// an object whose names may be the keys.
    fn is_plain_list(&self, has_records: bool, is_array: bool) -> bool {
        let lists = self.path.0.iter().filter(|step| **step == Step::Wildcard).count();
        lists == usize::from(!has_records) && (is_array || self.path.0.first() != Some(&Step::Wildcard))
    }

    fn is_ipv6(&self) -> bool {
        self.distinct.first().is_some_and(|address| address.contains(':'))
    }

    /// The path of the innermost list.
    fn parent(&self) -> &[Step] {
        &self.path.0[..self.path.0.iter().rposition(|step| *step == Step::Wildcard).unwrap_or(0)]
    }
}
