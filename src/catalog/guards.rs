//! What a new version must pass before it may go live.
//!
//! Messages name a guard key by its place in the configuration, since they reach the log.

use super::Error;
use crate::message::{Message, Setting, message};
use crate::set::{Method, Query};
use crate::snapshot::{Snapshot, Version};

/// Smaller sets halve in the ordinary course of things.
const SHRINK_GUARD_FROM_KEYS: u64 = 1000;

#[derive(Clone, Debug)]
pub(crate) struct Guards {
    pub(crate) allow_empty: bool,
    /// The share of its keys, from 0 to 1, by which a set may get smaller.
    pub(crate) max_shrink: f64,
    pub(crate) must_contain: Vec<String>,
    pub(crate) must_not_contain: Vec<String>,
}

impl Default for Guards {
    fn default() -> Self {
        Self { allow_empty: false, max_shrink: 0.5, must_contain: Vec::new(), must_not_contain: Vec::new() }
    }
}

impl Guards {
    /// The guards that look at the new version alone.
    pub(crate) fn check_content(
        &self,
        snapshot: &Snapshot,
        expect_keys: Option<u64>,
        force: bool,
    ) -> Result<(), Error> {
        let refuse = |reason: Message| Err(Error::Guard(reason));
        let keys = snapshot.meta.keys;
        if keys == 0 && !force && !self.allow_empty {
            return refuse(message!(
                "the list is empty: check its source; if it is meant to be, use {} or {}",
                Setting::FORCE,
                Setting::ALLOW_EMPTY
            ));
        }
        if let Some(expected) = expect_keys.filter(|&expected| expected != keys) {
            return refuse(message!(
                "the list has {keys} distinct keys, and expect_keys is {expected}: check that it arrived whole"
            ));
        }
        let method = if snapshot.table.is_some() { Method::Exact } else { Method::Bloom };
        let query = Query { snapshot, method, max_key_bytes: usize::MAX };
        for (guard, keys, wanted, state) in [
            (Setting::MUST_CONTAIN, &self.must_contain, true, "missing from"),
            (Setting::MUST_NOT_CONTAIN, &self.must_not_contain, false, "in"),
        ] {
            for (key, number) in keys.iter().zip(1..) {
                match query.one(key) {
                    Ok(found) if found == wanted => {}
                    Ok(_) => {
                        return refuse(message!(
                            "{} key number {number} is {state} the list: mend the list, or the guard",
                            guard
                        ));
                    }
                    Err(error) => {
                        return refuse(message!(
                            "{} key number {number} cannot be checked: {}",
                            guard,
                            error.message()
                        ));
                    }
                }
            }
        }
        Ok(())
    }

    pub(super) fn check_shrink(&self, old_keys: u64, new_keys: u64) -> Result<(), Error> {
        let share = self.max_shrink;
        let lost = old_keys.saturating_sub(new_keys);
        if old_keys >= SHRINK_GUARD_FROM_KEYS && lost as f64 / old_keys as f64 > share {
            return Err(Error::Guard(message!(
                "the set would shrink from {old_keys} keys to {new_keys}, by more than {} {share}: check that the list is whole; if it is, use {}",
                Setting::MAX_SHRINK,
                Setting::FORCE
            )));
        }
        Ok(())
    }
}

/// What `If-Match` asks of the live version.
#[derive(Clone, Debug, Default)]
pub(crate) enum Precondition {
    #[default]
    None,
    AnyVersion,
    OneOf(Vec<Version>),
}

impl Precondition {
    pub(super) fn check(&self, live: Option<Version>) -> Result<(), Error> {
        match (self, live) {
            (Self::None, _) | (Self::AnyVersion, Some(_)) => Ok(()),
            (Self::OneOf(versions), Some(live)) if versions.contains(&live) => Ok(()),
            _ => Err(Error::VersionMismatch(live)),
        }
    }
}
