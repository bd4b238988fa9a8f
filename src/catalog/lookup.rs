//! From keys as text to answers: the one path that the server and `memberd check` share.

use super::Error;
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
        if text.len() > self.max_key_bytes {
            return Err(Error::KeyTooLong { position: None, limit: self.max_key_bytes });
        }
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
        // The first bad key is the one reported, whatever is wrong with it.
        let too_long = texts.iter().position(|text| text.as_ref().len() > self.max_key_bytes);
        let mut scratch = Vec::new();
        let keys = (self.snapshot.meta.key_type)
            .canonical_batch(&texts[..too_long.unwrap_or(texts.len())], &mut scratch)
            .map_err(|(position, error)| Error::InvalidKey { position: Some(position), error })?;
        if too_long.is_some() {
            return Err(Error::KeyTooLong { position: too_long, limit: self.max_key_bytes });
        }
        let mut answers = match self.method {
            Method::Exact => {
                self.snapshot.table.as_ref().ok_or(Error::ApproximateOnly)?.contains_batch(&keys)
            }
            Method::Bloom => self.snapshot.filter.may_contain_batch(&keys),
        };
        answers.iter_mut().zip(&keys).for_each(|(answer, key)| *answer &= !key.is_empty());
        Ok(answers)
    }
}
