//! What a Redis key stands for.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::command::Kind;
use super::failure::{Failure, quote};
use crate::code::Code;
use crate::feeds::SetConfigs;
use crate::set::SetName;

#[derive(Default)]
pub(crate) struct Names {
    /// The sets that have a Redis key beside their name.
    keys: BTreeMap<String, SetName>,
    /// The sets whose members are string keys, with the longest prefix first.
    prefixes: Vec<(String, SetName)>,
}

/// What a key means to a command for strings.
#[derive(Clone, Copy)]
pub(super) struct Target<'a> {
    pub(super) set: &'a str,
    /// What follows the prefix. It is `None` if the key is under no prefix, and so is the name of `set`.
    pub(super) member: Option<&'a [u8]>,
}

impl Names {
    pub(crate) fn new(sets: &SetConfigs) -> Result<Self, String> {
        let mut names = Self::default();
        for (name, prefix) in sets.iter().filter_map(|(name, set)| Some((name, set.redis_prefix.as_ref()?))) {
            if let Some((_, other)) = names.prefixes.iter().find(|(earlier, _)| earlier == prefix) {
                return Err(format!(
                    "the sets {other} and {name} have the same Redis prefix, {prefix:?}: change one"
                ));
            }
            names.prefixes.push((prefix.clone(), name.clone()));
        }
        names.prefixes.sort_by_key(|(prefix, _)| Reverse(prefix.len()));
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

    #[inline]
    pub(super) fn has_prefixes(&self) -> bool {
        !self.prefixes.is_empty()
    }

    /// A prefix outranks a set's name.
    #[inline]
    pub(super) fn target<'a>(&'a self, key: &'a [u8]) -> Result<Target<'a>, Failure> {
        let under = |(prefix, set): &'a (String, SetName)| {
            Some(Target { set: set.as_str(), member: Some(key.strip_prefix(prefix.as_bytes())?) })
        };
        match self.prefixes.iter().find_map(under) {
            Some(target) => Ok(target),
            None => {
                self.set(key).map(|set| Target { set, member: None }).map_err(|_| Self::under_no_prefix(key))
            }
        }
    }

    /// The set that `key` is about in a command of that `kind`.
    #[inline]
    pub(super) fn set_for<'a>(&'a self, kind: Kind, key: &'a [u8]) -> Result<&'a str, Failure> {
        if kind.takes_strings() { self.target(key).map(|target| target.set) } else { self.set(key) }
    }

    /// The error for a key that is under no prefix, and names no set.
    #[cold]
    pub(super) fn under_no_prefix(key: &[u8]) -> Failure {
        let remedy = "check the client's prefix, or give a set that `redis_prefix` in the config file";
        Failure::new(
            Code::UnknownSet,
            format!("the key '{}' is under no prefix, and names no set: {remedy}", quote(key)),
        )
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
