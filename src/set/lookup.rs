//! From keys as text to answers: the one path that the server and `memberd check` share.

use crate::code::Code;
use crate::key::KeyError;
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
    pub(crate) snapshot: &'a Snapshot,
    pub(crate) method: Method,
    pub(crate) max_key_bytes: usize,
}

impl Query<'_> {
    #[inline]
    pub(crate) fn one(&self, text: &str) -> Result<bool, LookupError> {
        if text.len() > self.max_key_bytes {
            return Err(LookupError::KeyTooLong { position: None, limit: self.max_key_bytes });
        }
        let mut scratch = Vec::new();
        let key = self
            .snapshot
            .meta
            .key_type
            .canonical(text, &mut scratch)
            .map_err(|error| LookupError::InvalidKey { position: None, error })?;
        let found = match self.method {
            Method::Exact => self.snapshot.table.as_ref().ok_or(LookupError::ApproximateOnly)?.contains(key),
            Method::Bloom => self.snapshot.filter.may_contain(key),
        };
        Ok(found & !key.is_empty())
    }

    /// Positions in errors count from 0.
    pub(crate) fn many<T: AsRef<str>>(&self, texts: &[T]) -> Result<Vec<bool>, LookupError> {
        // The first bad key is the one reported, whatever is wrong with it.
        let too_long = texts.iter().position(|text| text.as_ref().len() > self.max_key_bytes);
        let mut scratch = Vec::new();
        let keys = (self.snapshot.meta.key_type)
            .canonical_batch(&texts[..too_long.unwrap_or(texts.len())], &mut scratch)
            .map_err(|(position, error)| LookupError::InvalidKey { position: Some(position), error })?;
        if too_long.is_some() {
            return Err(LookupError::KeyTooLong { position: too_long, limit: self.max_key_bytes });
        }
        let mut answers = match self.method {
            Method::Exact => {
                self.snapshot.table.as_ref().ok_or(LookupError::ApproximateOnly)?.contains_batch(&keys)
            }
            Method::Bloom => self.snapshot.filter.may_contain_batch(&keys),
        };
        answers.iter_mut().zip(&keys).for_each(|(answer, key)| *answer &= !key.is_empty());
        Ok(answers)
    }
}
