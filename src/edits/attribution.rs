//! Who made a change, when and why.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use super::Time;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Attribution<'a> {
    pub(crate) by: Cow<'a, str>,
    pub(crate) at: Time,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) reason: Option<Cow<'a, str>>,
}

impl Attribution<'_> {
    /// The limit on `by`, and on `reason`.
    pub(crate) const MAX_TEXT_BYTES: usize = 1024;

    pub(crate) fn into_owned(self) -> Attribution<'static> {
        let own = |text: Cow<'_, str>| Cow::Owned(text.into_owned());
        Attribution { by: own(self.by), at: self.at, reason: self.reason.map(own) }
    }

    /// The most that it adds to a record.
    pub(crate) fn size_bytes(&self) -> usize {
        18 + self.by.len() + self.reason.as_ref().map_or(0, |reason| reason.len())
    }
}
