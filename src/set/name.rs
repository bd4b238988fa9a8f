//! The name of a set.

use std::borrow::Borrow;
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize, Serializer};

/// A name is safe as it is in a path, a header or a metric's label.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct SetName(Arc<str>);

impl SetName {
    pub(crate) const DEFAULT: &str = "default";

    pub(crate) fn check(name: &str) -> Result<(), &'static str> {
        let allowed = |(at, byte): (usize, u8)| {
            matches!(byte, b'a'..=b'z' | b'0'..=b'9') || (at > 0 && matches!(byte, b'_' | b'-'))
        };
        let valid = (1..=64).contains(&name.len()) && name.bytes().enumerate().all(allowed);
        valid
            .then_some(())
            .ok_or("a set's name is 1 to 64 of a-z, 0-9, '_' and '-', and starts with a letter or digit")
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}

impl Default for SetName {
    fn default() -> Self {
        Self(Self::DEFAULT.into())
    }
}

impl TryFrom<String> for SetName {
    type Error = &'static str;

    fn try_from(name: String) -> Result<Self, Self::Error> {
        Self::check(&name).map(|()| Self(name.into()))
    }
}

impl Borrow<str> for SetName {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for SetName {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

impl Serialize for SetName {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.0)
    }
}
