//! Finding the options that would read a list right, by trying the parsers' ideas on its start.

use std::collections::VecDeque;

use super::options::{COLUMN, EXTRACT, SKIP_INVALID};
use super::suggestion::Argument;
use super::{
    ListError, ListReader, Meter, READ_OPTIONS, ReadOptions, Report, Suggestion, Unpacked, ValueKind,
};
use crate::key::KeyType;
use crate::message::{Message, Setting, message};

const MAX_TRIALS: usize = 24;

/// What the parsers think might read an input better.
#[derive(Default)]
pub(super) struct Ideas {
    /// The options to try, with the likeliest first.
    pub(super) options: Vec<Suggestion>,
    /// The options to try after those.
    pub(super) last_resorts: Vec<Suggestion>,
    /// The options that might end a notice. They are not added to another suggestion, since the list may be right.
    pub(super) for_notices: Vec<Suggestion>,
    /// What to say if no option proves to work.
    pub(super) remark: Option<Message>,
    /// A key type for a list that is read right, which would match more spellings. It needs no trial.
    pub(super) hint: Option<Suggestion>,
}

impl Ideas {
    pub(super) fn has_column(&self) -> bool {
        self.options.iter().any(|idea| idea.has(COLUMN))
    }

    fn take_options(&mut self) -> Vec<Suggestion> {
        self.last_resorts.dedup();
        self.options.drain(..).chain(self.last_resorts.drain(..)).collect()
    }
}

pub(super) struct Reading {
    pub(super) outcome: Result<Report, ListError>,
    pub(super) ideas: Ideas,
}

/// The outcome of `reading`. If a suggestion proves to work, it is added to the error or to the
/// warning that it mends.
pub(super) fn advise(
    reader: &ListReader<'_>,
    meter: &Meter<'_>,
    reading: Reading,
) -> Result<Report, ListError> {
    let Reading { outcome, mut ideas } = reading;
    let mut options = ideas.take_options();
    match outcome {
        Err(ListError::Invalid(message)) => {
            let may_extract = options.iter().any(|idea| idea.has(EXTRACT));
            let extraction = may_extract.then(|| message!("{} takes keys from within text", EXTRACT.on()));
            Err(match search(reader, meter, options, usize::MAX) {
                Some(found) => ListError::Misread(found.after(&message), found),
                None => {
                    let remarks = ideas.remark.iter().chain(&extraction);
                    ListError::Invalid(remarks.fold(message, |message, remark| message.followed_by(remark)))
                }
            })
        }
        Ok(mut report) => {
            options.append(&mut ideas.for_notices);
            let serious = report.warnings.count_serious();
            match if report.warnings.is_empty() { None } else { search(reader, meter, options, serious) } {
                Some(found) => {
                    report.warnings.advise(found.clone(), None);
                    report.suggestion = found;
                }
                None => {
                    report.warnings.advise(Suggestion::default(), ideas.remark.as_ref());
                    report.suggestion = ideas.hint.unwrap_or_default();
                }
            }
            Ok(report)
        }
        other => other,
    }
}

/// Tries `ideas`, and returns the first suggestion that leaves the parsers with no further idea.
/// Failing that, returns the suggestion with the fewest serious warnings, if it has fewer than `warnings`.
/// A suggestion that passes over text is tried late, and one that skips records is tried last.
fn search(
    reader: &ListReader<'_>,
    meter: &Meter<'_>,
    ideas: Vec<Suggestion>,
    mut warnings: usize,
) -> Option<Suggestion> {
    let mut queue = VecDeque::from(ideas);
    let mut best = None;
    for _ in 0..MAX_TRIALS {
        let next = (0..queue.len())
            .min_by_key(|&at| (queue[at].has(SKIP_INVALID), queue[at].has(EXTRACT)))
            .unwrap_or(0);
        let Some(suggestion) = queue.remove(next) else { break };
        let Some(Reading { outcome, mut ideas }) = trial(reader, meter, &suggestion) else { continue };
        let ideas = ideas.take_options();
        // A suggestion that skips many records does not read the list right.
        let is_fair = |report: &Report| {
            let skips_many = suggestion.has(SKIP_INVALID) && report.invalid > (report.entries / 4).max(1);
            !report.may_lack_keys && !report.may_match_too_much && !skips_many
        };
        if let Some(report) = outcome.ok().filter(|report| report.entries > 0 && is_fair(report)) {
            if ideas.is_empty() {
                return Some(suggestion);
            }
            if report.warnings.count_serious() < warnings {
                warnings = report.warnings.count_serious();
                best = Some(suggestion.clone());
            }
        }
        queue.extend(ideas.into_iter().map(|idea| suggestion.clone().and(idea)));
    }
    best
}

/// Reads the input's start with `suggestion`. Returns `None` if the suggestion would give an option
/// a second value.
fn trial(reader: &ListReader<'_>, meter: &Meter<'_>, suggestion: &Suggestion) -> Option<Reading> {
    let mut options = reader.options.clone();
    let mut hints = reader.hints.clone();
    let mut key_type = reader.key_type_is_given.then_some(reader.key_type);
    for argument in &suggestion.0 {
        apply(argument, &mut options, &mut key_type)?;
    }
    hints.options_inherited &= reader.options.locates_keys();
    let reader = ListReader {
        options: &options,
        hints: &hints,
        key_type: key_type.unwrap_or(reader.key_type),
        key_type_is_given: key_type.is_some(),
        ..*reader
    };
    let (meter, start) = meter.for_trial();
    let input = Unpacked::new(start, &meter).ok()?;
    Some(reader.read_once(input, &mut |_, _, _| Ok(())))
}

fn apply(argument: &Argument, options: &mut ReadOptions, key_type: &mut Option<KeyType>) -> Option<()> {
    let value = argument.value.as_deref().unwrap_or("true");
    if argument.setting == Setting::KEY_TYPE {
        return key_type.replace(clap::ValueEnum::from_str(value, false).ok()?).is_none().then_some(());
    }
    let option = READ_OPTIONS.iter().find(|option| option.setting == argument.setting)?;
    let is_free = !(option.is_given)(options) || matches!(option.kind, ValueKind::Repeated);
    is_free.then(|| (option.set)(options, value).ok())?
}
