//! From keys as text to answers: the one path that the server, the commands and the library share.

use super::answer::{Answer, Listings, Reason, Values};
use super::choice::{Choice, counted};
use super::decision::Decision;
use super::search::{Explained, Search};
use crate::code::Code;
use crate::edits::{Edits, Time};
use crate::key::KeyError;
use crate::matching::Entries;
use crate::message::{Message, Remedy, Setting, message};
use crate::snapshot::Snapshot;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Method {
    Exact,
    Bloom,
}

#[derive(Debug)]
pub(crate) enum LookupError {
    InvalidKey {
        position: Option<usize>,
        error: KeyError,
    },
    KeyTooLong {
        position: Option<usize>,
        limit: usize,
    },
    ApproximateOnly,
    /// The filter itself was asked for, and the set was built without one.
    NoFilter,
    /// A range was asked for, and the list is not one of sorted hashes.
    NoRanges,
    RangeTooLarge,
    /// Sources were chosen, and the set does not track any.
    Untracked,
    UnknownSource {
        name: String,
        known: Vec<String>,
    },
}

impl LookupError {
    pub(crate) fn code(&self) -> Code {
        match self {
            Self::InvalidKey { .. } => Code::InvalidKey,
            Self::KeyTooLong { .. } | Self::RangeTooLarge => Code::TooLarge,
            Self::ApproximateOnly => Code::ApproximateOnly,
            Self::NoFilter => Code::NoFilter,
            Self::NoRanges => Code::NoRanges,
            Self::Untracked | Self::UnknownSource { .. } => Code::InvalidRequest,
        }
    }

    pub(crate) fn message(&self) -> Message {
        let key_at = |position: &Option<usize>| {
            position.map_or("the key".into(), |position| format!("the key at position {position}"))
        };
        match self {
            Self::InvalidKey { position, error } => format!("{} is {error}", key_at(position)).into(),
            Self::KeyTooLong { position, limit } => {
                let key = key_at(position);
                message!(
                    "{key} is longer than {limit} bytes: send a shorter one, or raise {}",
                    Setting::MAX_KEY_BYTES
                )
            }
            Self::Untracked => message!(
                "this version of the set does not know its sources, so none can be chosen: drop sources, or rebuild it with {}",
                Setting::TRACK_SOURCES
            ),
            Self::UnknownSource { name, known } => {
                let more = if known.len() == super::choice::MAX_LISTED { " and the others" } else { "" };
                let name = &name[..name.floor_char_boundary(100)];
                format!("the set has no source {name:?}: choose from {known:?}{more}").into()
            }
            Self::NoRanges => message!(
                "only sorted hashes of at least 6 digits have ranges: rebuild the set with {} and {}",
                Setting::KEY_TYPE.set_to("hex"),
                Setting::LAYOUT.set_to("sorted")
            ),
            Self::RangeTooLarge => {
                "too many keys have this prefix, so they are not spread as hashes are: ask /contains for each key".into()
            }
            Self::NoFilter => message!(
                "this version of the set has no filter: look keys up here, or rebuild it with {}",
                Setting::NO_FILTER.set_to("false")
            ),
            Self::ApproximateOnly => {
                message!(
                    "this set is approximate only and holds no keys: {}, or a server that has the full set",
                    Remedy::AskApproximately
                )
            }
        }
    }
}

pub(crate) struct Query<'a> {
    pub(super) snapshot: &'a Snapshot,
    /// The edits, and the time at which they must be in force.
    pub(super) edits: Option<(&'a Edits, Time)>,
    pub(super) protects_exceptions: bool,
    /// The sources that count, if not all do. It must have been made for `snapshot`.
    pub(super) choice: Option<&'a Choice>,
    pub(crate) method: Method,
    pub(crate) max_key_bytes: usize,
}

impl<'a> Query<'a> {
    /// A query of a version that has no edits.
    pub(crate) fn of_list(snapshot: &'a Snapshot, method: Method, max_key_bytes: usize) -> Self {
        Self { snapshot, edits: None, protects_exceptions: false, choice: None, method, max_key_bytes }
    }

    /// Counts only the sources of `choice`, if there is one.
    #[inline]
    pub(crate) fn choosing(self, choice: Option<&'a Choice>) -> Self {
        Self { choice, ..self }
    }

    #[inline]
    pub(crate) fn canonical_key<'k>(
        &self,
        text: &'k str,
        scratch: &'k mut Vec<u8>,
    ) -> Result<&'k [u8], LookupError> {
        if text.len() > self.max_key_bytes {
            return Err(LookupError::KeyTooLong { position: None, limit: self.max_key_bytes });
        }
        (self.snapshot.meta.key_type.canonical(text, scratch))
            .map_err(|error| LookupError::InvalidKey { position: None, error })
    }

    /// Answers for one key, with the entry that decided.
    #[inline]
    pub(crate) fn one(&self, text: &str) -> Result<Answer<'a>, LookupError> {
        let mut scratch = Vec::new();
        let key = self.canonical_key(text, &mut scratch)?;
        Ok(self.answer(key, self.search()?.one(key)))
    }

    /// The yes or no of [`one`](Self::one), without the cost of spelling an entry.
    #[inline]
    pub(crate) fn is_member(&self, text: &str) -> Result<bool, LookupError> {
        let mut scratch = Vec::new();
        let key = self.canonical_key(text, &mut scratch)?;
        Ok(self.search()?.one(key).is_member())
    }

    /// Whether each of `texts` is a member. Positions in errors count from 0.
    pub(crate) fn many<T: AsRef<str>>(&self, texts: &[T]) -> Result<Vec<bool>, LookupError> {
        let mut scratch = Vec::new();
        let keys = self.canonical(texts, &mut scratch)?;
        Ok(self.search()?.are_members(&keys))
    }

    /// Like [`many`](Self::many), but an invalid key gets `None`, and the other keys are answered.
    pub(crate) fn many_or_none<T: AsRef<str>>(&self, texts: &[T]) -> Result<Vec<Option<bool>>, LookupError> {
        let (mut scratch, mut invalid) = (Vec::new(), Vec::new());
        let keys = self.snapshot.meta.key_type.canonical_batch(texts, &mut scratch, |at, _| invalid.push(at));
        let answers = self.search()?.are_members(&keys).into_iter().zip(texts);
        let mut answers: Vec<_> = answers
            .map(|(answer, text)| (text.as_ref().len() <= self.max_key_bytes).then_some(answer))
            .collect();
        invalid.into_iter().for_each(|position| answers[position] = None);
        Ok(answers)
    }

    /// Like [`many`](Self::many), with each member's value.
    pub(crate) fn values<T: AsRef<str>>(&self, texts: &[T]) -> Result<Values<'a>, LookupError> {
        let mut scratch = Vec::new();
        let keys = self.canonical(texts, &mut scratch)?;
        Ok(self.search()?.values(&keys))
    }

    /// Like [`many`](Self::many), with the entry that decided for each key.
    pub(crate) fn explain_many<T: AsRef<str>>(&self, texts: &[T]) -> Result<Vec<Answer<'a>>, LookupError> {
        let mut scratch = Vec::new();
        let keys = self.canonical(texts, &mut scratch)?;
        let search = self.search()?;
        Ok(keys.iter().zip(search.explain(&keys)).map(|(key, decision)| self.answer(key, decision)).collect())
    }

    /// The entry that gave `answer` for `text`, even if that entry is the key itself.
    pub(crate) fn deciding_entry(&self, text: &str, answer: &Answer<'_>) -> Option<String> {
        match answer.reason() {
            Some((_, entry)) => Some(entry.to_owned()),
            None if answer.found => Some(self.snapshot.meta.key_type.respell(text)),
            None => None,
        }
    }

    /// An approximate set refuses every exact query, even for a key that has an edit, so that the set never
    /// looks exact. A set with no filter answers every query exactly.
    #[inline]
    fn search(&self) -> Result<Search<'a>, LookupError> {
        let Self { snapshot, edits, .. } = *self;
        match (self.method, &snapshot.filter) {
            (Method::Bloom, Some(filter)) => Ok(Search::approximate(&snapshot.meta, filter, edits)),
            _ => Search::exact(snapshot, edits, self.protects_exceptions, self.choice)
                .ok_or(LookupError::ApproximateOnly),
        }
    }

    #[inline]
    fn answer(&self, key: &[u8], decision: Explained<'a, '_>) -> Answer<'a> {
        let spell = |entry: &[u8]| self.snapshot.meta.key_type.spell(entry);
        let reason = match &decision {
            &Decision::Edit(edit) => Some(Reason::Edit { entry: spell(edit.entry()), edit }),
            Decision::Exception(entry) => Some(Reason::Exception(spell(entry))),
            Decision::Listed(entry) if **entry != *key => Some(Reason::Match(spell(entry))),
            Decision::Listed(_) | Decision::Unlisted => None,
        };
        let value = if let Decision::Edit(edit) = decision { edit.value() } else { None };
        let mut answer =
            Answer { found: decision.is_member(), reason, value, sources: None, except_source: None };
        if let Some(list @ Entries { labels: Some(_), .. }) = &self.snapshot.list
            && self.method == Method::Exact
        {
            self.read_labels(list, key, &decision, &mut answer);
        }
        answer
    }

    /// Adds to `answer` what the labels of the list and of the exceptions say.
    #[inline(never)]
    fn read_labels(
        &self,
        list: &'a Entries,
        key: &[u8],
        decision: &Explained<'a, '_>,
        answer: &mut Answer<'a>,
    ) {
        let chosen = self.choice.map(|choice| &choice.list);
        // Sources that were not chosen are shown too, though they have not been searched yet.
        let may_match = !matches!(decision, Decision::Unlisted) || chosen.is_some();
        let key_type = self.snapshot.meta.key_type;
        answer.sources =
            list.names().map(|_| Listings { list, key_type, key: may_match.then(|| key.into()) });
        if answer.found && answer.value.is_none() && list.has_values() {
            list.each_match(&[key], |_, _, label| {
                if counted(label, chosen).next().is_some() {
                    answer.value = counted(label, chosen).find_map(|mark| mark.value);
                }
            });
        }
        if let (Decision::Exception(exception), Some(exceptions)) = (decision, &self.snapshot.exceptions) {
            let Entries { index, labels, .. } = &exceptions.entries;
            let label = crate::labels::look_up(index, labels.as_ref(), &[exception])[0].unwrap_or_default();
            let mark = counted(label, self.choice.map(|choice| &choice.exceptions)).next();
            answer.except_source =
                exceptions.entries.names().zip(mark).map(|(names, mark)| names.of(mark.source));
        }
    }

    fn canonical<'k, T: AsRef<str>>(
        &self,
        texts: &'k [T],
        scratch: &'k mut Vec<u8>,
    ) -> Result<Vec<&'k [u8]>, LookupError> {
        // The first bad key is the one reported, whatever is wrong with it.
        let too_long = texts.iter().position(|text| text.as_ref().len() > self.max_key_bytes);
        let (short, mut invalid) = (&texts[..too_long.unwrap_or(texts.len())], None);
        let keys = self.snapshot.meta.key_type.canonical_batch(short, scratch, |position, error| {
            invalid.get_or_insert(LookupError::InvalidKey { position: Some(position), error });
        });
        match (invalid, too_long) {
            (Some(invalid), _) => Err(invalid),
            (None, Some(_)) => Err(LookupError::KeyTooLong { position: too_long, limit: self.max_key_bytes }),
            (None, None) => Ok(keys),
        }
    }
}
