//! What a scan has counted, and the words for the records that it could not check.

use std::fmt;

use super::records::Flaw;
use super::{OnUnchecked, Plan};

#[derive(Default)]
pub(crate) struct Tally {
    pub(super) records: u64,
    /// The records that were printed, or under `--all` those that matched.
    pub(crate) picked: u64,
    /// For each flaw, how many records it left unchecked, and where the first of them is.
    unchecked: Vec<(Flaw, u64, String)>,
}

impl Tally {
    pub(super) fn count_unchecked(&mut self, flaw: Flaw, count: u64, place: impl FnOnce() -> String) {
        match self.unchecked.iter_mut().find(|(known, ..)| *known == flaw) {
            Some((_, total, _)) => *total += count,
            None => self.unchecked.push((flaw, count, place())),
        }
    }

    /// A warning for each reason why records could not be checked.
    pub(crate) fn warnings(&self, plan: &Plan) -> impl Iterator<Item = String> {
        let fate = if plan.on_unchecked == OnUnchecked::Keep { "kept" } else { "left out" };
        self.unchecked.iter().map(move |(flaw, count, place)| {
            let (all, flaw) = (self.records, describe(*flaw, plan));
            format!("records {fate} unchecked: {count} of {all}, first at {place}: {flaw}")
        })
    }
}

pub(super) fn describe(flaw: Flaw, plan: &Plan) -> impl fmt::Display {
    let key = |probe: usize| plan.probes[probe].field.as_ref().map_or("a key".into(), ToString::to_string);
    fmt::from_fn(move |out| match flaw {
        Flaw::NoKeyInLine => out.write_str("the line has no key"),
        Flaw::Missing(probe) => write!(out, "{} is missing or empty", key(probe)),
        Flaw::NotUtf8(probe) => write!(out, "{} is not UTF-8", key(probe)),
        Flaw::NotText(probe) => write!(out, "{} is neither a string nor a number", key(probe)),
        Flaw::Invalid(probe, Some(error)) => write!(out, "{} is {error}", key(probe)),
        Flaw::Invalid(probe, None) => write!(out, "{} is longer than the server takes", key(probe)),
        Flaw::TextAfterQuote => out.write_str("text follows a closing quote"),
        Flaw::ExtraCells => out.write_str("the row has more cells than the header"),
        Flaw::NotAnObject => out.write_str("the line is not one JSON object in UTF-8"),
    })
}
