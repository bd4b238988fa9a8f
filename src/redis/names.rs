//! What a Redis key stands for.

use std::collections::BTreeMap;

use super::failure::{Failure, quote};
use crate::code::Code;
use crate::feeds::SetConfigs;
use crate::set::SetName;

#[derive(Default)]
pub(crate) struct Names {
    /// The sets that have a Redis key beside their name.
    keys: BTreeMap<String, SetName>,
}

impl Names {
    pub(crate) fn new(sets: &SetConfigs) -> Result<Self, String> {
        let mut names = Self::default();
        for (name, set) in sets {
            let Some(key) = &set.redis_key else { continue };
            let namesake =
                sets.get_key_value(key.as_str()).filter(|(other, set)| *other != name && set.is_declared);
            if let Some(other) =
                names.keys.insert(key.clone(), name.clone()).or(namesake.map(|(other, _)| other.clone()))
            {
                return Err(format!(
                    "the Redis key {key:?} would mean both the set {other} and the set {name}: change one"
                ));
            }
        }
        Ok(names)
    }

    /// The name of the set that a Redis key stands for, which need not exist.
    #[inline]
    pub(super) fn set<'a>(&'a self, key: &'a [u8]) -> Result<&'a str, Failure> {
        let name = str::from_utf8(key).map(|key| self.keys.get(key).map_or(key, SetName::as_str));
        name.ok().filter(|name| SetName::check(name).is_ok()).ok_or_else(|| {
            let key = quote(key);
            let remedy = "give a set's name, or give the set this `redis_key` in the config file";
            Failure::new(Code::UnknownSet, format!("no set has the Redis key '{key}': {remedy}"))
        })
    }
}
