//! What another column says about a column of keys: that they begin ranges, or that some are allowed.

use std::collections::BTreeSet;
use std::net::IpAddr;

use super::allowing;
use super::fields::Field;
use super::shape::Shape;
use super::warning::Warning;
use crate::key::{KeyType, Pattern, length_of_mask};
use crate::source::Suggestion;
use crate::source::condition::Condition;
use crate::source::options::{RANGE_END, RANGE_SIZE, WHERE};

pub(super) struct Caveat {
    /// No list that is read right would look like this one.
    pub(super) is_certain: bool,
    pub(super) warning: Warning,
    /// The rows that show it.
    pub(super) rows: Vec<u64>,
    pub(super) idea: Option<Suggestion>,
}

/// An address as a number, with the number of bits that it has.
fn number(text: &str) -> Option<(u128, u32)> {
    Some(match text.parse().ok()? {
        IpAddr::V4(address) => (address.to_bits().into(), 32),
        IpAddr::V6(address) => (address.to_bits(), 128),
    })
}

/// Whether `next` holds the end, the size or the mask of a range that starts at `first`.
pub(super) fn of_ranges(first: &Field, next: &Field) -> Option<Caveat> {
    let pair = |(row, start): (_, &String)| Some((number(start)?, next.values.get(row)?.as_str()));
    let pairs: Vec<_> = first.values.iter().filter_map(pair).collect();
    if first.list != next.list || pairs.is_empty() {
        return None;
    }
    let are_networks = |length_of: &dyn Fn(&str) -> Option<u32>| {
        let host_bits = |&((start, bits), text): &((u128, u32), &str)| {
            let length = length_of(text).filter(|&length| length >= 8)?;
            bits.checked_sub(length).filter(|&host_bits| start.trailing_zeros() >= host_bits)
        };
        let host_bits: Option<Vec<_>> = pairs.iter().map(host_bits).collect();
        host_bits.is_some_and(|all| all.iter().any(|&host_bits| host_bits >= 4))
    };
    let is_sized = |&&((start, _), size): &&((u128, u32), &str)| {
        // A number up to 32 is likelier the length of a prefix, or a count of reports.
        size.parse::<u128>().is_ok_and(|size| size > 32 && size % 32 == 0 && start % 32 == 0)
    };
    let (idea, is_certain) = if are_networks(&|text| length_of_mask(text.parse().ok()?)) {
        (Suggestion::of(RANGE_SIZE, &next.name), true)
    } else if are_networks(&|text| text.trim_start_matches('/').parse().ok()) {
        (Suggestion::of(RANGE_SIZE, format!("/{}", next.name)), true)
    } else if pairs.iter().filter(is_sized).count() * 4 > pairs.len() * 3 {
        (Suggestion::of(RANGE_SIZE, &next.name), true)
    } else {
        let ranges = pairs.iter().map(|&((start, _), end)| Some((start, number(end)?.0)));
        (Suggestion::of(RANGE_END, &next.name), are_surely_ranges(&ranges.collect::<Option<_>>()?, next)?)
    };
    let rows = first.values.keys().copied().collect();
    Some(Caveat { is_certain, warning: Warning::RangeColumn { is_certain }, rows, idea: Some(idea) })
}

/// Returns `None` if the pairs are no ranges. Pairs of neighbours, such as two name servers, only may be.
fn are_surely_ranges(pairs: &BTreeSet<(u128, u128)>, ends: &Field) -> Option<bool> {
    // The two ends of connections overlap, where ranges do not.
    let is_ordered = pairs.iter().flat_map(|&(start, end)| [start, end]).is_sorted();
    let blocks = pairs.iter().filter(|&&(start, end)| start % 4 == 0 && end % 4 == 3).count();
    let name = ends.name.to_lowercase();
    let is_named_end = name.contains("end")
        || name.split(['_', '-', ' ']).any(|word| ["to", "last", "stop"].contains(&word));
    let has_extent = pairs.iter().any(|(start, end)| start < end);
    (is_ordered && has_extent && (pairs.len() >= 3 || blocks == pairs.len() || is_named_end))
        .then_some(is_named_end || blocks * 2 > pairs.len())
}

/// Whether `action` says that some of the `keys` are allowed, and others not. Only the rows that meet
/// `conditions` count, which must all be about `action`.
pub(super) fn of_allowing(keys: &Field, action: &Field, conditions: &[Condition]) -> Option<Caveat> {
    let is_kept = |value: &str| conditions.iter().all(|condition| condition.is_met_by([value].into_iter()));
    let kept = action.values.iter().filter(|(_, value)| is_kept(value));
    let (allowing, others): (Vec<_>, Vec<_>) = kept.partition(|(_, value)| allowing::is_allowing_cell(value));
    if allowing.is_empty() || others.is_empty() {
        return None;
    }
    let has_key = |is_such: fn(&str) -> bool| keys.values.values().any(|key| is_such(key));
    let (is_certain, idea) =
        if !conditions.is_empty() || others.iter().any(|(_, value)| allowing::is_blocking_cell(value)) {
            let words: BTreeSet<_> = allowing.iter().map(|(_, word)| word).collect();
            let idea = words.iter().map(|word| Suggestion::of(WHERE, format!("{}!={word}", action.name)));
            // A table of users or of test results has such words too, and may be meant whole.
            let are_hosts = has_key(|key| matches!(Shape::of(key), Some(Shape::Address | Shape::Domain)));
            (are_hosts, idea.reduce(Suggestion::and).filter(|_| are_hosts))
        } else if others.iter().all(|(_, value)| value.is_empty()) {
            // A mark such as ipset's `nomatch`. To leave its row out would not take the key out of a network.
            (has_key(|key| Pattern::is_valid(key, KeyType::Ip)), None)
        } else {
            return None;
        };
    let rows = allowing.iter().map(|(row, _)| **row).collect();
    Some(Caveat { is_certain, warning: Warning::Allowing { is_certain }, rows, idea })
}
