//! Counted lookups of many keys in one version of a set.

use std::sync::Arc;

use super::Service;
use crate::replica::Usage;
use crate::set::{Answer, Choice, Live, LookupError, Method, Query, Values};

#[derive(Clone)]
pub(crate) struct Reader<'a> {
    pub(super) service: &'a Service,
    pub(super) usage: Arc<Usage>,
    pub(crate) live: Arc<Live>,
    pub(super) choice: Option<Choice>,
}

impl Reader<'_> {
    /// Counts only the sources that `names` has, if it is given.
    pub(crate) fn choosing(self, names: Option<&str>) -> Result<Self, LookupError> {
        let choice = names.map(|names| Choice::new(&self.live.list.snapshot, names)).transpose()?;
        Ok(Self { choice, ..self })
    }

    pub(crate) fn look_up(&self, method: Method, keys: &[impl AsRef<str>]) -> Result<Vec<bool>, LookupError> {
        let answers = self.query(method).many(keys)?;
        self.count(method, answers.iter().copied());
        Ok(answers)
    }

    /// Looks the keys up exactly, and gives each member's value.
    pub(crate) fn values(&self, keys: &[impl AsRef<str>]) -> Result<Values<'_>, LookupError> {
        let values = self.query(Method::Exact).values(keys)?;
        self.count(Method::Exact, values.members.iter().copied());
        Ok(values)
    }

    /// Looks the keys up exactly, and gives the reason for each answer.
    pub(crate) fn explain(&self, keys: &[impl AsRef<str>]) -> Result<Vec<Answer<'_>>, LookupError> {
        let answers = self.query(Method::Exact).explain_many(keys)?;
        self.count(Method::Exact, answers.iter().map(|answer| answer.found));
        Ok(answers)
    }

    /// Whether a lookup would take `key`.
    pub(crate) fn is_valid(&self, key: &str) -> bool {
        self.query(Method::Exact).canonical_key(key, &mut Vec::new()).is_ok()
    }

    fn query(&self, method: Method) -> Query<'_> {
        self.service.query(&self.live, method).choosing(self.choice.as_ref())
    }

    fn count(&self, method: Method, answers: impl ExactSizeIterator<Item = bool>) {
        let all = answers.len() as u64;
        let found = answers.map(u64::from).sum();
        self.usage.count_lookups(method, true, found);
        self.usage.count_lookups(method, false, all - found);
    }
}
