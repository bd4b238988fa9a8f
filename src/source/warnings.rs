//! The warnings of a load: ranked, merged across files, and capped.

use super::Suggestion;
use crate::message::{Message, message};

/// How many warnings are shown, apart from those about wide entries.
const MAX_SHOWN: usize = 20;

/// How much a warning matters.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Weight {
    /// The warning is about entries that match very much. It comes first, and is never left out.
    pub(super) is_wide: bool,
    /// A list that is read right can raise the warning too, so `strict` lets it pass.
    pub(super) is_notice: bool,
}

/// How many lines a warning is about.
#[derive(Clone, Copy, Debug)]
pub(super) struct Count {
    /// What was counted, as a plural.
    pub(super) what: &'static str,
    pub(super) count: u64,
    pub(super) first_line: u64,
}

#[derive(Clone, Debug)]
pub(super) struct Finding {
    /// The whole text, or with a `count` only the remedy.
    text: Message,
    count: Option<Count>,
    weight: Weight,
    /// The first file that raised the warning, if the load had several.
    place: Option<String>,
    other_files: u64,
    /// Some option might mend what the warning is about.
    pub(super) has_idea: bool,
    suggestion: Suggestion,
}

impl Finding {
    pub(super) fn new(text: Message, count: Option<Count>, weight: Weight) -> Self {
        Self {
            text,
            count,
            weight,
            place: None,
            other_files: 0,
            has_idea: false,
            suggestion: Suggestion::default(),
        }
    }

    pub(super) fn is_notice(&self) -> bool {
        self.weight.is_notice
    }

    fn is_like(&self, other: &Self) -> bool {
        let what = |finding: &Self| finding.count.map(|count| count.what);
        what(self) == what(other)
            && self.weight == other.weight
            && self.text == other.text
            && self.suggestion == other.suggestion
    }

    fn message(&self) -> Message {
        let mut text = match self.count {
            Some(Count { what, count, first_line }) => {
                let notice = if self.weight.is_notice { "; only a notice" } else { "" };
                self.text.map(|remedy| {
                    message!("{what} ({count}, the first on line {first_line}{notice}): {}", remedy)
                })
            }
            None => self.text.clone(),
        };
        if !self.suggestion.is_empty() {
            text = self.suggestion.after(&text);
        }
        match (&self.place, self.other_files) {
            (None, _) => text,
            (Some(place), 0) => text.about(place),
            (Some(place), 1) => text.about(&format!("{place} and 1 other file")),
            (Some(place), others) => text.about(&format!("{place} and {others} other files")),
        }
    }
}

/// The findings, in the order in which they are shown.
#[derive(Clone, Debug, Default)]
pub(crate) struct Warnings {
    findings: Vec<Finding>,
    are_cut: bool,
}

impl Warnings {
    /// Adds a warning that `strict` refuses.
    pub(crate) fn push(&mut self, text: Message) {
        self.insert(Finding::new(text, None, Weight::default()));
    }

    /// Adds a warning that `strict` lets pass.
    pub(crate) fn push_notice(&mut self, text: Message) {
        self.insert(Finding::new(text, None, Weight { is_notice: true, is_wide: false }));
    }

    pub(super) fn insert(&mut self, finding: Finding) {
        self.findings.push(finding);
        self.findings.sort_by_key(|found| (!found.weight.is_wide, found.weight.is_notice, !found.has_idea));
        let most = MAX_SHOWN + self.findings.iter().filter(|found| found.weight.is_wide).count();
        self.are_cut |= self.findings.len() > most;
        self.findings.truncate(most);
    }

    /// Adds the warnings of another file or source. `name` says which, unless the warnings already do.
    pub(crate) fn merge(&mut self, name: Option<&str>, other: Self) {
        self.are_cut |= other.are_cut;
        for mut finding in other.findings {
            if let Some(name) = name {
                finding.place =
                    Some(finding.place.map_or(name.to_owned(), |inner| format!("{name}: {inner}")));
            }
            let is_in_a_file = finding.place.is_some();
            let is_like =
                |earlier: &&mut Finding| is_in_a_file && earlier.place.is_some() && earlier.is_like(&finding);
            let Some(earlier) = self.findings.iter_mut().find(is_like) else {
                self.insert(finding);
                continue;
            };
            earlier.other_files += 1 + finding.other_files;
            if let (Some(total), Some(more)) = (&mut earlier.count, finding.count) {
                total.count += more.count;
            }
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.findings.is_empty()
    }

    pub(super) fn count_serious(&self) -> usize {
        self.findings.iter().filter(|finding| !finding.weight.is_notice).count()
    }

    /// Adds advice to the warning that it most likely mends.
    pub(super) fn advise(&mut self, suggestion: Suggestion, remark: Option<&Message>) {
        let Some(finding) =
            self.findings.iter_mut().min_by_key(|found| (!found.has_idea, found.weight.is_wide))
        else {
            return;
        };
        finding.suggestion = suggestion;
        if let Some(remark) = remark {
            finding.text = finding.text.followed_by(remark);
        }
    }

    /// The warnings that `strict` refuses.
    pub(crate) fn serious(&self) -> impl Iterator<Item = Message> {
        self.findings.iter().filter(|finding| !finding.weight.is_notice).map(Finding::message)
    }

    pub(crate) fn messages(&self) -> Vec<Message> {
        let end = self.are_cut.then(|| "further warnings are left out".into());
        self.findings.iter().map(Finding::message).chain(end).collect()
    }
}

impl Extend<Message> for Warnings {
    fn extend<I: IntoIterator<Item = Message>>(&mut self, texts: I) {
        texts.into_iter().for_each(|text| self.push(text));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cap_cuts_notices_first_and_never_a_wide_warning() {
        let mut warnings = Warnings::default();
        for number in 0..30 {
            warnings.push_notice(format!("notice {number}").into());
            warnings.insert(Finding::new(
                format!("wide {number}").into(),
                None,
                Weight { is_wide: true, is_notice: true },
            ));
        }
        warnings.push("serious".into());
        let shown: Vec<_> = warnings.messages().iter().map(Message::to_string).collect();
        assert_eq!(
            [&shown[29], &shown[30], &shown[49], &shown[50]],
            ["wide 29", "serious", "notice 18", "further warnings are left out"]
        );
        assert_eq!(warnings.serious().count(), 1);
    }
}
