//! What a new version must pass before it may go live.
//!
//! Messages name a guard key by its place in the configuration, since they reach the log.

use super::Rebuild;
use crate::log::{PartMark, VersionRecord};
use crate::message::{Message, Setting, message};
use crate::set::{Answer, Method, Query};
use crate::snapshot::{Difference, Snapshot};
use crate::source::Origin;

/// Smaller sets halve in the ordinary course of things.
const SHRINK_GUARD_FROM_KEYS: u64 = 1000;
const NOTICE_GUARD_FROM_KEYS: u64 = 10;
const NOTICE_LINES: u64 = 3;
/// The share of a small source whose loss is refused: what a notice leaves of the smallest that is guarded.
const SMALL_SOURCE_SHRINK: f64 = 0.69;
/// A list that shares no key with the live set is refused if it is under this part of the set's size.
const NOTICE_DIVISOR: u64 = 10;
/// A small source may always grow by this share, which undoes a [`SMALL_SOURCE_SHRINK`].
const SMALL_SOURCE_GROWTH: f64 = 2.3;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Guards {
    pub(crate) allow_empty: bool,
    /// The share of its keys, from 0 to 1, by which a set may get smaller.
    pub(crate) max_shrink: f64,
    /// The share of its keys by which a set may get larger, if there is a limit.
    pub(crate) max_growth: Option<f64>,
    pub(crate) must_contain: Vec<String>,
    pub(crate) must_not_contain: Vec<String>,
}

impl Default for Guards {
    fn default() -> Self {
        Self {
            allow_empty: false,
            max_shrink: 0.5,
            max_growth: None,
            must_contain: Vec::new(),
            must_not_contain: Vec::new(),
        }
    }
}

impl Guards {
    /// The guards that look at the new version alone.
    pub(crate) fn check_content(&self, snapshot: &Snapshot, request: &Rebuild) -> Result<(), Message> {
        let keys = snapshot.meta.keys;
        if keys == 0 && !request.force && !self.allow_empty {
            return Err(message!(
                "the list is empty: check its source; if it is meant to be, use {} or {}",
                Setting::FORCE,
                Setting::ALLOW_EMPTY
            ));
        }
        if let Some(expected) = request.expect_keys.filter(|&expected| expected != keys) {
            return Err(message!(
                "the list has {keys} distinct keys, and expect_keys is {expected}: check that it arrived whole"
            ));
        }
        let method = if snapshot.list.is_some() { Method::Exact } else { Method::Bloom };
        let query = Query::of_list(snapshot, method, usize::MAX);
        for (guard, keys, wanted, state) in [
            (Setting::MUST_CONTAIN, &self.must_contain, true, "missing from"),
            (Setting::MUST_NOT_CONTAIN, &self.must_not_contain, false, "in"),
        ] {
            for (key, number) in keys.iter().zip(1..) {
                match query.one(key) {
                    Ok(answer) if answer.found == wanted => {}
                    Ok(Answer { found: false, reason: Some(_), .. }) => {
                        return Err(message!(
                            "{} key number {number} is overruled by an exception: mend the exceptions, or the guard",
                            guard
                        ));
                    }
                    Ok(_) => {
                        return Err(message!(
                            "{} key number {number} is {state} the list: mend the list, or the guard",
                            guard
                        ));
                    }
                    Err(error) => {
                        return Err(message!(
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

    /// For one of several sources, which was `earlier` when it was last applied.
    pub(super) fn check_source(
        &self,
        name: &Origin,
        earlier: Option<&PartMark>,
        part: &PartMark,
    ) -> Result<(), Message> {
        let before = earlier.map_or(0, |earlier| earlier.entries);
        let now = part.entries;
        let share = match before {
            SHRINK_GUARD_FROM_KEYS.. => self.max_shrink,
            NOTICE_GUARD_FROM_KEYS.. if now > 0 => self.max_shrink.max(SMALL_SOURCE_SHRINK),
            _ => 1.0,
        };
        if now == 0 && !self.allow_empty {
            return Err(message!(
                "the source {name} is empty: check it; if it is meant to be, use {} or {}",
                Setting::FORCE,
                Setting::ALLOW_EMPTY
            ));
        }
        if before.saturating_sub(now) as f64 > share * before as f64 {
            return Err(message!(
                "the source {name} has shrunk from {before} keys to {now}: check that it is whole; if it is, use {}, or raise {}",
                Setting::FORCE,
                Setting::MAX_SHRINK
            ));
        }
        let growth = match before {
            SHRINK_GUARD_FROM_KEYS.. => self.max_growth,
            NOTICE_GUARD_FROM_KEYS.. => self.max_growth.map(|share| share.max(SMALL_SOURCE_GROWTH)),
            _ => None,
        };
        if growth.is_some_and(|share| now.saturating_sub(before) as f64 > share * before as f64) {
            return Err(message!(
                "the source {name} has grown from {before} keys to {now}: check what it gained; if that is right, use {}, or raise {}",
                Setting::FORCE,
                Setting::MAX_GROWTH
            ));
        }
        let has_lost_its_form = earlier.is_some_and(|earlier| earlier.is_structured) && !part.is_structured;
        if has_lost_its_form && name.is_remote() && (1..=NOTICE_LINES).contains(&now) {
            return Err(message!(
                "the source {name} now gives a few plain lines, which may be a notice and no list: look at its reply; if it is the list, use {}",
                Setting::FORCE
            ));
        }
        Ok(())
    }

    /// As for a source, but a short one may be emptied, as people do by hand.
    pub(super) fn check_allowlist(
        &self,
        name: &Origin,
        earlier: Option<&PartMark>,
        part: &PartMark,
    ) -> Result<(), Message> {
        let was_short = earlier.is_none_or(|earlier| earlier.entries < NOTICE_GUARD_FROM_KEYS);
        if was_short && part.entries == 0 { Ok(()) } else { self.check_source(name, earlier, part) }
    }

    pub(super) fn check_size(&self, old_keys: u64, new_keys: u64) -> Result<(), Message> {
        let share = self.max_shrink;
        let lost = old_keys.saturating_sub(new_keys);
        if old_keys >= SHRINK_GUARD_FROM_KEYS && lost as f64 / old_keys as f64 > share {
            return Err(message!(
                "the set would shrink from {old_keys} keys to {new_keys}, by more than {} {share}: check that the list is whole; if it is, use {}",
                Setting::MAX_SHRINK,
                Setting::FORCE
            ));
        }
        let gained = new_keys.saturating_sub(old_keys);
        if let Some(share) =
            self.max_growth.filter(|share| old_keys > 0 && gained as f64 > share * old_keys as f64)
        {
            return Err(message!(
                "the set would grow from {old_keys} keys to {new_keys}, by more than {} {share}: check what the list gained; if that is right, use {}",
                Setting::MAX_GROWTH,
                Setting::FORCE
            ));
        }
        Ok(())
    }
}

/// For an upload to a replica that has no allowlists, where the set has another's.
pub(super) fn would_drop_allowlists() -> Message {
    message!(
        "the set has an allowlist, which this upload would drop, as this replica has none: start it with {}; or to drop the allowlist, use {}",
        Setting::EXCEPT,
        Setting::FORCE
    )
}

pub(super) fn check_exactness(was_exact: bool, is_exact: bool) -> Result<(), Message> {
    if was_exact && !is_exact {
        return Err(message!(
            "this is a filter file, or this replica is {}, so /contains would stop working: send a full list to an exact replica, or use {}",
            Setting::APPROXIMATE_ONLY,
            Setting::FORCE
        ));
    }
    Ok(())
}

/// Refuses what looks like "Too many requests." in place of a list. Where the keys could not be
/// compared, none counts as shared. `is_bare_lines` says that the reply had no header or syntax.
pub(super) fn check_notice(
    live: &VersionRecord,
    keys: u64,
    is_bare_lines: bool,
    difference: Option<Difference>,
) -> Result<(), Message> {
    let shares_none = difference.is_none_or(|difference| difference.added == keys);
    let is_short = (is_bare_lines && keys <= NOTICE_LINES) || keys * NOTICE_DIVISOR < live.keys;
    if live.exact && live.keys >= NOTICE_GUARD_FROM_KEYS && keys > 0 && is_short && shares_none {
        let live_keys = live.keys;
        return Err(message!(
            "the source's reply is very short, and none of its keys is among the set's {live_keys}, so it may be a notice and no list: look at the reply; if it is the list, use {}",
            Setting::FORCE
        ));
    }
    Ok(())
}
