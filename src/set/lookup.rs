//! From keys as text to answers: the one path that the server and `memberd check` share.

use crate::code::Code;
use crate::edits::{Action, Edit, Edits, Time};
use crate::key::KeyError;
use crate::matching::{Entries, any_candidate};
use crate::message::{Message, Setting, message};
use crate::snapshot::Snapshot;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Method {
    Exact,
    Bloom,
}

#[derive(Debug)]
pub(crate) enum LookupError {
    InvalidKey { position: Option<usize>, error: KeyError },
    KeyTooLong { position: Option<usize>, limit: usize },
    ApproximateOnly,
}

impl LookupError {
    pub(crate) fn code(&self) -> Code {
        match self {
            Self::InvalidKey { .. } => Code::InvalidKey,
            Self::KeyTooLong { .. } => Code::TooLarge,
            Self::ApproximateOnly => Code::ApproximateOnly,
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
                message!("{key} is longer than {limit} bytes: send a shorter one, or raise {}", Setting::MAX_KEY_BYTES)
            }
            Self::ApproximateOnly => {
                "this set is approximate only and holds no keys: ask /bloom, or a server that has the full set".into()
            }
        }
    }
}

pub(crate) struct Query<'a> {
    pub(super) snapshot: &'a Snapshot,
    /// With the time at which they are asked.
    pub(super) edits: Option<(&'a Edits, Time)>,
    pub(crate) method: Method,
    pub(crate) max_key_bytes: usize,
}

pub(crate) struct Answer {
    pub(crate) found: bool,
    /// `None` if the list has the key itself, or nothing matches it.
    pub(crate) reason: Option<Reason>,
}

/// The entry that gave an answer, in its usual spelling.
pub(crate) enum Reason {
    Match(String),
    Exception(String),
    Edit { entry: String, expires: Time },
}

impl Answer {
    /// What replies call the entry, and the entry.
    pub(crate) fn reason(&self) -> Option<(&'static str, &str)> {
        Some(match self.reason.as_ref()? {
            Reason::Match(entry) => ("match", entry),
            Reason::Exception(entry) => ("except", entry),
            Reason::Edit { entry, .. } => ("edit", entry),
        })
    }
}

impl From<bool> for Answer {
    #[inline]
    fn from(found: bool) -> Self {
        Self { found, reason: None }
    }
}

impl<'a> Query<'a> {
    /// Of a version that has no edits.
    pub(crate) fn of_list(snapshot: &'a Snapshot, method: Method, max_key_bytes: usize) -> Self {
        Self { snapshot, edits: None, method, max_key_bytes }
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

    #[inline]
    pub(crate) fn one(&self, text: &str) -> Result<Answer, LookupError> {
        let Snapshot { meta, filter, exceptions, .. } = self.snapshot;
        let mut scratch = Vec::new();
        let key = self.canonical_key(text, &mut scratch)?;
        if let Some(edit) = self.edits.and_then(|(edits, now)| edits.find(key, now)) {
            // As for any other key, so that an approximate set never looks exact.
            if self.method == Method::Exact {
                self.list()?;
            }
            return Ok(self.explain_edit(edit));
        }
        let is_plain = !meta.levels.has_patterns();
        let found = match self.method {
            Method::Exact if is_plain && exceptions.is_none() => self.list()?.table.contains(key),
            Method::Exact => return self.explain(key),
            Method::Bloom if is_plain => filter.may_contain(key),
            Method::Bloom => self.may_match(&[key])[0],
        };
        Ok((found & !key.is_empty()).into())
    }

    /// Positions in errors count from 0.
    pub(crate) fn many<T: AsRef<str>>(&self, texts: &[T]) -> Result<Vec<bool>, LookupError> {
        let mut scratch = Vec::new();
        let keys = self.canonical(texts, &mut scratch)?;
        let mut answers = match self.method {
            Method::Exact => self.list()?.match_batch(&keys),
            Method::Bloom => self.may_match(&keys),
        };
        if let Some(exceptions) = self.snapshot.exceptions.as_ref().filter(|_| self.method == Method::Exact) {
            let listed: Vec<_> =
                keys.iter().zip(&answers).filter_map(|(&key, found)| found.then_some(key)).collect();
            let found = answers.iter_mut().filter(|found| **found);
            found
                .zip(exceptions.entries.match_batch(&listed))
                .for_each(|(found, is_excepted)| *found = !is_excepted);
        }
        if let Some((edits, now)) = self.edits {
            edits.find_batch(&keys, now, |position, edit| answers[position] = edit.action() == Action::Add);
        }
        answers.iter_mut().zip(&keys).for_each(|(answer, key)| *answer &= !key.is_empty());
        Ok(answers)
    }

    /// As [`many`](Self::many) under [`Method::Exact`], with the reasons.
    pub(crate) fn explain_many<T: AsRef<str>>(&self, texts: &[T]) -> Result<Vec<Answer>, LookupError> {
        let mut scratch = Vec::new();
        let keys = self.canonical(texts, &mut scratch)?;
        let listed = self.list()?.match_batch(&keys);
        let explain =
            |(key, is_listed): (&&[u8], _)| if is_listed { self.explain(key) } else { Ok(false.into()) };
        let mut answers: Vec<_> = keys.iter().zip(listed).map(explain).collect::<Result<_, _>>()?;
        if let Some((edits, now)) = self.edits {
            edits.find_batch(&keys, now, |position, edit| answers[position] = self.explain_edit(edit));
        }
        Ok(answers)
    }

    fn explain_edit(&self, edit: Edit<'_>) -> Answer {
        let entry = self.snapshot.meta.key_type.spell(edit.entry());
        Answer {
            found: edit.action() == Action::Add,
            reason: Some(Reason::Edit { entry, expires: edit.expires() }),
        }
    }

    fn explain(&self, key: &[u8]) -> Result<Answer, LookupError> {
        let Snapshot { meta, exceptions, .. } = self.snapshot;
        let Some(entry) = self.list()?.find(key).filter(|_| !key.is_empty()) else { return Ok(false.into()) };
        Ok(match exceptions.as_ref().and_then(|exceptions| exceptions.entries.find(key)) {
            Some(exception) => {
                Answer { found: false, reason: Some(Reason::Exception(meta.key_type.spell(&exception))) }
            }
            None => Answer {
                found: true,
                reason: (entry != key).then(|| Reason::Match(meta.key_type.spell(&entry))),
            },
        })
    }

    /// A filter knows nothing of exceptions.
    fn may_match(&self, keys: &[&[u8]]) -> Vec<bool> {
        let Snapshot { meta, filter, .. } = self.snapshot;
        any_candidate(keys, meta.key_type, &meta.levels, |batch| filter.may_contain_batch(batch))
    }

    #[inline]
    fn list(&self) -> Result<&Entries, LookupError> {
        self.snapshot.list.as_ref().ok_or(LookupError::ApproximateOnly)
    }

    fn canonical<'k, T: AsRef<str>>(
        &self,
        texts: &'k [T],
        scratch: &'k mut Vec<u8>,
    ) -> Result<Vec<&'k [u8]>, LookupError> {
        // The first bad key is the one reported, whatever is wrong with it.
        let too_long = texts.iter().position(|text| text.as_ref().len() > self.max_key_bytes);
        let keys = (self.snapshot.meta.key_type)
            .canonical_batch(&texts[..too_long.unwrap_or(texts.len())], scratch)
            .map_err(|(position, error)| LookupError::InvalidKey { position: Some(position), error })?;
        match too_long {
            Some(_) => Err(LookupError::KeyTooLong { position: too_long, limit: self.max_key_bytes }),
            None => Ok(keys),
        }
    }
}
