//! What a scan has counted, and the words for the records that it could not check.

use std::fmt;

use super::records::Flaw;
use super::{OnUnchecked, Plan};

#[derive(Default)]
pub(crate) struct Tally {
    pub(super) records: u64,
    /// The records that were printed, or under `--all` those that matched.
    pub(crate) picked: u64,
    pub(super) unchecked: Unchecked<String>,
}

/// The records that could not be checked, by their flaw. `P` says where a record is.
#[derive(Default)]
pub(super) struct Unchecked<P>(pub(super) Vec<FlawCount<P>>);

pub(super) struct FlawCount<P> {
    pub(super) flaw: Flaw,
    pub(super) count: u64,
    pub(super) first: P,
}

impl<P> Unchecked<P> {
    pub(super) fn add(&mut self, flaw: Flaw, count: u64, place: impl FnOnce() -> P) {
        match self.0.iter_mut().find(|known| known.flaw == flaw) {
            Some(known) => known.count += count,
            None => self.0.push(FlawCount { flaw, count, first: place() }),
        }
    }
}

impl Tally {
    /// A warning for each reason why records could not be checked.
    pub(crate) fn warnings(&self, plan: &Plan) -> impl Iterator<Item = String> {
        let fate = if plan.on_unchecked == OnUnchecked::Keep { "kept" } else { "left out" };
        self.unchecked.0.iter().map(move |FlawCount { flaw, count, first }| {
            let (all, flaw) = (self.records, describe(*flaw, plan));
            format!("records {fate} unchecked: {count} of {all}, first at {first}: {flaw}")
        })
    }
}

pub(super) fn describe(flaw: Flaw, plan: &Plan) -> impl fmt::Display {
    let key = |probe: usize| plan.probes[probe].field.as_ref().map_or("a key".into(), ToString::to_string);
    fmt::from_fn(move |out| match flaw {
        Flaw::NoKeyInLine => out.write_str("the line has no key"),
        Flaw::Missing { probe } => write!(out, "{} is missing or empty", key(probe)),
        Flaw::NotUtf8 { probe } => write!(out, "{} is not UTF-8", key(probe)),
        Flaw::NotText { probe } => write!(out, "{} is neither a string nor a number", key(probe)),
        Flaw::Invalid { probe, error } => write!(out, "{} is {error}", key(probe)),
        Flaw::TooLongForServer { probe } => write!(out, "{} is longer than the server takes", key(probe)),
        Flaw::TextAfterQuote => out.write_str("text follows a closing quote"),
        Flaw::ExtraCells => out.write_str("the row has more cells than the header"),
        Flaw::NotAnObject => out.write_str("the line is not one JSON object in UTF-8"),
    })
}
