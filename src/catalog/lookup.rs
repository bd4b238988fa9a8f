//! From keys as text to answers: the one path that the server and `memberd check` share.

use super::Error;
use crate::key::KeyType;
use crate::snapshot::Snapshot;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Method {
    Exact,
    Bloom,
}

pub(crate) struct Query<'a> {
    pub(crate) snapshot: &'a Snapshot,
    pub(crate) method: Method,
    pub(crate) max_key_bytes: usize,
}

impl Query<'_> {
    #[inline]
    pub(crate) fn one(&self, text: &str) -> Result<bool, Error> {
        self.check_length(text, None)?;
        let mut scratch = Vec::new();
        let key = self
            .snapshot
            .meta
            .key_type
            .canonical(text, &mut scratch)
            .map_err(|error| Error::InvalidKey { position: None, error })?;
        let found = match self.method {
            Method::Exact => self.snapshot.table.as_ref().ok_or(Error::ApproximateOnly)?.contains(key),
            Method::Bloom => self.snapshot.filter.may_contain(key),
        };
        Ok(found & !key.is_empty())
    }

    /// Positions in errors count from 0.
    pub(crate) fn many<T: AsRef<str>>(&self, texts: &[T]) -> Result<Vec<bool>, Error> {
        let key_type = self.snapshot.meta.key_type;
        let (mut arena, mut ends) = (Vec::new(), Vec::new());
        if key_type != KeyType::Text {
            arena.reserve(texts.iter().map(|text| text.as_ref().len()).sum());
            ends.reserve(texts.len());
        }
        for (position, text) in texts.iter().enumerate() {
            self.check_length(text.as_ref(), Some(position))?;
            if key_type != KeyType::Text {
                key_type
                    .append_canonical(text.as_ref(), &mut arena)
                    .map_err(|error| Error::InvalidKey { position: Some(position), error })?;
                ends.push(arena.len());
            }
        }
        let keys: Vec<&[u8]> = match key_type {
            KeyType::Text => texts.iter().map(|text| text.as_ref().as_bytes()).collect(),
            _ => {
                ends.iter().scan(0, |start, &end| Some(&arena[std::mem::replace(start, end)..end])).collect()
            }
        };
        let mut answers = match self.method {
            Method::Exact => {
                self.snapshot.table.as_ref().ok_or(Error::ApproximateOnly)?.contains_batch(&keys)
            }
            Method::Bloom => self.snapshot.filter.may_contain_batch(&keys),
        };
        answers.iter_mut().zip(&keys).for_each(|(answer, key)| *answer &= !key.is_empty());
        Ok(answers)
    }

    #[inline]
    fn check_length(&self, text: &str, position: Option<usize>) -> Result<(), Error> {
        if text.len() > self.max_key_bytes {
            Err(Error::KeyTooLong { position, limit: self.max_key_bytes })
        } else {
            Ok(())
        }
    }
}
