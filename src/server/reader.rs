//! Counted lookups of many keys in one version of a set.

use std::sync::Arc;

use super::Service;
use crate::replica::Usage;
use crate::set::{Answer, Live, LookupError, Method};

#[derive(Clone)]
pub(crate) struct Reader<'a> {
    pub(super) service: &'a Service,
    pub(super) usage: Arc<Usage>,
    pub(crate) live: Arc<Live>,
}

impl Reader<'_> {
    pub(crate) fn look_up(&self, method: Method, keys: &[impl AsRef<str>]) -> Result<Vec<bool>, LookupError> {
        let answers = self.service.query(&self.live, method).many(keys)?;
        self.count(method, answers.iter().copied());
        Ok(answers)
    }

    /// Looks the keys up exactly, and gives the reason for each answer.
    pub(crate) fn explain(&self, keys: &[impl AsRef<str>]) -> Result<Vec<Answer>, LookupError> {
        let answers = self.service.query(&self.live, Method::Exact).explain_many(keys)?;
        self.count(Method::Exact, answers.iter().map(|answer| answer.found));
        Ok(answers)
    }

    /// Whether a lookup would take `key`.
    pub(crate) fn is_valid(&self, key: &str) -> bool {
        self.service.query(&self.live, Method::Exact).canonical_key(key, &mut Vec::new()).is_ok()
    }

    fn count(&self, method: Method, answers: impl ExactSizeIterator<Item = bool>) {
        let all = answers.len() as u64;
        let found = answers.map(u64::from).sum();
        self.usage.count_lookups(method, true, found);
        self.usage.count_lookups(method, false, all - found);
    }
}
