//! From a block of records to what is printed for it.

use std::collections::HashSet;
use std::ops::Range;

use super::explain::{self, Match};
use super::layout::Layout;
use super::records::{Flaw, Keys, Record, Records, Text};
use super::tally::Unchecked;
use super::{OnUnchecked, Output, Picks, Plan, Probe, json, lines};

/// The outcome for one block. Lines are counted from 0, at the block's start.
#[derive(Default)]
pub(super) struct Judged {
    pub(super) output: Vec<u8>,
    pub(super) lines: u64,
    pub(super) records: u64,
    /// The records that count for `--count` and for the exit status.
    pub(super) picked: u64,
    /// A record's place is its line.
    pub(super) unchecked: Unchecked<u64>,
    /// What ends the scan, after `output`.
    pub(super) stop: Option<Stop>,
}

pub(super) enum Stop {
    Unchecked {
        flaw: Flaw,
        line: u64,
    },
    HiddenRows {
        line: u64,
    },
    /// A set gave no answer.
    Unanswered(String),
}

pub(super) fn judge(mut block: Vec<u8>, layout: &Layout, plan: &Plan) -> Judged {
    let mut spans = Vec::new();
    let judged = pick(&block, layout, plan, &mut spans);
    if plan.output != Output::Records {
        return judged;
    }
    let mut end = 0;
    for span in spans {
        block.copy_within(span.clone(), end);
        end += span.len();
    }
    block.truncate(end);
    Judged { output: block, ..judged }
}

/// Records that are printed as they are go to `spans`, and not to the output.
fn pick(block: &[u8], layout: &Layout, plan: &Plan, spans: &mut Vec<Range<usize>>) -> Judged {
    let line_at = |at: usize| count_lines(&block[..at]);
    let mut judged = Judged { lines: count_lines(block), ..Judged::default() };
    let (text, mut found) = (Text::new(block), Records::new(plan.probes.len(), judged.lines as usize + 1));
    match layout {
        Layout::Lines => lines::read(text, &plan.probes, &mut found),
        Layout::Json => json::read(text, plan, &mut found),
        Layout::Table(table) => {
            judged.stop = table
                .read(text, &mut found)
                .err()
                .map(|hidden| Stop::HiddenRows { line: line_at(hidden.row_start) });
        }
    }
    let Records { mut records, keys, .. } = found;
    let (is_match, matches) = match look_up(&mut records, &keys, plan) {
        Ok(answers) => answers,
        Err(reason) => return Judged { stop: Some(Stop::Unanswered(reason)), ..judged },
    };
    let mut later_matches = &matches[..];
    for (index, (record, is_match)) in records.iter().zip(is_match).enumerate() {
        let is_printed = match (record.flaw, plan.on_unchecked) {
            _ if is_match => plan.picks != Picks::Others,
            (None, _) => plan.picks != Picks::Matches,
            (Some(flaw), OnUnchecked::Error) => {
                judged.stop = Some(Stop::Unchecked { flaw, line: line_at(record.content.start) });
                break;
            }
            (Some(flaw), on_unchecked) => {
                judged.unchecked.add(flaw, 1, || line_at(record.content.start));
                on_unchecked == OnUnchecked::Keep
            }
        };
        judged.records += 1;
        judged.picked += u64::from(if plan.picks == Picks::All { is_match } else { is_printed });
        let own_matches;
        (own_matches, later_matches) =
            later_matches.split_at(later_matches.iter().take_while(|found| found.record == index).count());
        match plan.output {
            Output::Records if is_printed => match spans.last_mut() {
                Some(span) if span.end == record.content.start => span.end = record.end,
                _ => spans.push(record.content.start..record.end),
            },
            Output::ExplainedRecords if is_printed => {
                explain::write_record((block, record), own_matches, layout, plan, &mut judged.output)
            }
            _ => {}
        }
    }
    judged
}

/// Whether each of `records` has a member, and under `--explain` those members, by record. A record with an
/// invalid key gets that flaw.
fn look_up<'a>(
    records: &mut [Record],
    keys: &'a [Keys<'_>],
    plan: &Plan,
) -> Result<(Vec<bool>, Vec<Match<'a>>), String> {
    let (mut is_match, mut matches) = (vec![false; records.len()], Vec::new());
    for (probe, (Probe { set, .. }, keys)) in plan.probes.iter().zip(keys).enumerate() {
        let texts = &keys.texts;
        let hits = set.ask(texts, plan.output == Output::ExplainedRecords)?;
        for position in hits.invalid {
            let flaw = match set.key_type().canonical(&texts[position], &mut Vec::new()) {
                Ok(_) => Flaw::TooLongForServer { probe },
                Err(error) => Flaw::Invalid { probe, error },
            };
            records[keys.owners[position]].flaw.get_or_insert(flaw);
        }
        hits.members.iter().for_each(|&position| is_match[keys.owners[position]] = true);
        let mut seen = HashSet::new();
        for (position, explanation) in hits.members.into_iter().zip(hits.explanations) {
            let (record, key) = (keys.owners[position], &*texts[position]);
            if seen.insert((record, key)) {
                matches.push(Match { record, probe, key, explanation });
            }
        }
    }
    matches.sort_by_key(|found| found.record);
    Ok((is_match, matches))
}

/// Text with no LF has lines that end in CR, or has none.
pub(super) fn count_lines(bytes: &[u8]) -> u64 {
    match memchr::memchr_iter(b'\n', bytes).count() {
        0 => memchr::memchr_iter(b'\r', bytes).count() as u64,
        count => count as u64,
    }
}
