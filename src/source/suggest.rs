//! Finding the options that would read a list right, by trying the parsers' ideas on its start.

use std::collections::VecDeque;

use super::options::SKIP_INVALID;
use super::suggestion::Argument;
use super::{
    ListError, ListReader, Meter, READ_OPTIONS, ReadOptions, Report, Suggestion, Unpacked, ValueKind,
};
use crate::key::KeyType;
use crate::message::Setting;

const MAX_TRIALS: usize = 24;

/// The outcome of one reading, and the options that its parsers think might do better, with the
/// likeliest first.
pub(super) struct Reading {
    pub(super) outcome: Result<Report, ListError>,
    pub(super) ideas: Vec<Suggestion>,
}

/// The outcome of `reading`. If a suggestion proves to work, it is added to the error or to the
/// first warning.
pub(super) fn advise(
    reader: &ListReader<'_>,
    meter: &Meter<'_>,
    reading: Reading,
) -> Result<Report, ListError> {
    let Reading { outcome, ideas } = reading;
    match outcome {
        Err(ListError::Invalid(message)) => Err(match search(reader, meter, ideas, usize::MAX) {
            Some(found) => ListError::Misread(found.after(&message), found),
            None => ListError::Invalid(message),
        }),
        Ok(mut report) if !report.warnings.is_empty() => {
            if let Some(found) = search(reader, meter, ideas, report.warnings.len()) {
                report.warnings.advise(found.clone(), None);
                report.suggestion = found;
            }
            Ok(report)
        }
        other => other,
    }
}

/// Tries `ideas`, and returns the first suggestion that leaves the parsers with no further idea.
/// Failing that, returns the suggestion with the fewest warnings, if it has fewer than `warnings`.
/// A suggestion that skips records is tried last.
fn search(
    reader: &ListReader<'_>,
    meter: &Meter<'_>,
    ideas: Vec<Suggestion>,
    mut warnings: usize,
) -> Option<Suggestion> {
    let skips =
        |suggestion: &Suggestion| suggestion.0.iter().any(|argument| argument.setting == SKIP_INVALID);
    let mut queue = VecDeque::from(ideas);
    let mut best = None;
    for _ in 0..MAX_TRIALS {
        let next = queue.iter().position(|suggestion| !skips(suggestion)).unwrap_or(0);
        let Some(suggestion) = queue.remove(next) else { break };
        let Some(Reading { outcome, ideas }) = trial(reader, meter, &suggestion) else { continue };
        // A suggestion that skips many records does not read the list right.
        let is_fair = |report: &Report| {
            !report.may_lack_keys && (!skips(&suggestion) || report.invalid <= (report.entries / 4).max(1))
        };
        if let Some(report) = outcome.ok().filter(|report| report.entries > 0 && is_fair(report)) {
            if ideas.is_empty() {
                return Some(suggestion);
            }
            if report.warnings.len() < warnings {
                warnings = report.warnings.len();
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
    Some(reader.read_once(input, &mut |_, _| Ok(())))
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
