//! From keys as text to answers: the one path that the server and `memberd check` share.

use super::decision::Decision;
use super::search::{Explained, Search};
use crate::code::Code;
use crate::edits::{Edits, Time};
use crate::key::KeyError;
use crate::message::{Message, Remedy, Setting, message};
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
                message!(
                    "{key} is longer than {limit} bytes: send a shorter one, or raise {}",
                    Setting::MAX_KEY_BYTES
                )
            }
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
    pub(crate) method: Method,
    pub(crate) max_key_bytes: usize,
}

pub(crate) struct Answer {
    pub(crate) found: bool,
    /// The entry that decided. It is `None` if the list has the key itself, or if nothing matches the key.
    pub(crate) reason: Option<Reason>,
}

/// The entry that gave an answer, in its usual spelling.
pub(crate) enum Reason {
    Match(String),
    Exception(String),
    Edit { entry: String, expires: Time },
}

impl Answer {
    /// The word that replies use for the deciding entry, and the entry itself.
    pub(crate) fn reason(&self) -> Option<(&'static str, &str)> {
        Some(match self.reason.as_ref()? {
            Reason::Match(entry) => ("match", entry),
            Reason::Exception(entry) => ("except", entry),
            Reason::Edit { entry, .. } => ("edit", entry),
        })
    }
}

impl<'a> Query<'a> {
    /// A query of a version that has no edits.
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

    /// Answers for one key, with the entry that decided.
    #[inline]
    pub(crate) fn one(&self, text: &str) -> Result<Answer, LookupError> {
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

    /// Like [`many`](Self::many), with the entry that decided for each key.
    pub(crate) fn explain_many<T: AsRef<str>>(&self, texts: &[T]) -> Result<Vec<Answer>, LookupError> {
        let mut scratch = Vec::new();
        let keys = self.canonical(texts, &mut scratch)?;
        let search = self.search()?;
        Ok(keys.iter().zip(search.explain(&keys)).map(|(key, decision)| self.answer(key, decision)).collect())
    }

    /// An approximate set refuses every exact query, even for a key that has an edit, so that the set never
    /// looks exact.
    #[inline]
    fn search(&self) -> Result<Search<'a>, LookupError> {
        match self.method {
            Method::Exact => Search::exact(self.snapshot, self.edits).ok_or(LookupError::ApproximateOnly),
            Method::Bloom => Ok(Search::approximate(self.snapshot, self.edits)),
        }
    }

    #[inline]
    fn answer(&self, key: &[u8], decision: Explained<'_, '_>) -> Answer {
        let spell = |entry: &[u8]| self.snapshot.meta.key_type.spell(entry);
        let reason = match &decision {
            Decision::Edit(edit) => {
                Some(Reason::Edit { entry: spell(edit.entry()), expires: edit.expires() })
            }
            Decision::Exception(entry) => Some(Reason::Exception(spell(entry))),
            Decision::Listed(entry) if **entry != *key => Some(Reason::Match(spell(entry))),
            Decision::Listed(_) | Decision::Unlisted => None,
        };
        Answer { found: decision.is_member(), reason }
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
