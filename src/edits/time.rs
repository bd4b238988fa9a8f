//! When an edit expires.

use std::fmt;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// A time in milliseconds since 1970. It is shown in RFC 3339.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Time(pub(crate) u64);

impl Time {
    /// The expiry of an edit that never expires.
    pub(crate) const NEVER: Self = Self((1 << 56) - 1);
    /// September 2001. An earlier expiry is likely a duration, or in the wrong unit.
    pub(crate) const EARLIEST: Self = Self(1_000_000_000_000);
    /// The end of the year 9999, which is the last that RFC 3339 can spell.
    pub(crate) const LATEST: Self = Self(253_402_300_799_999);

    pub(crate) fn after(self, time: Duration) -> Self {
        Self(self.0.saturating_add(time.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(u64::MAX)))
    }

    /// Whether `ttl` is close to the time from 1970 to `self`. Such a `ttl` is likely a Unix time
    /// given by mistake.
    pub(crate) fn is_near_unix_time(self, ttl: Duration) -> bool {
        const FIVE_YEARS: Duration = Duration::from_secs(5 * 365 * 24 * 60 * 60);
        self >= Self::EARLIEST && Duration::from_millis(self.0).abs_diff(ttl) <= FIVE_YEARS
    }

    pub(crate) fn unless_never(self) -> Option<Self> {
        (self != Self::NEVER).then_some(self)
    }
}

impl From<SystemTime> for Time {
    #[inline]
    fn from(time: SystemTime) -> Self {
        let since_1970 = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        Self(since_1970.as_millis().min(Self::LATEST.0.into()) as u64)
    }
}

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl fmt::Display for Time {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let time = SystemTime::UNIX_EPOCH + Duration::from_millis(self.0.min(Self::LATEST.0));
        match self.0 % 1000 {
            0 => humantime::format_rfc3339_seconds(time).fmt(out),
            _ => humantime::format_rfc3339_millis(time).fmt(out),
        }
    }
}

impl<'de> Deserialize<'de> for Time {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let time = humantime::parse_rfc3339(&String::deserialize(deserializer)?);
        time.map(Self::from).map_err(serde::de::Error::custom)
    }
}
