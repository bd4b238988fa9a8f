//! Checks of a new version whose ranges will be served. Many clients take a wrong range, or an error, for "safe".

use crate::key::Prefix;
use crate::message::{Message, Setting, message};
use crate::runs::KeyRuns;
use crate::set::sorted_hashes;
use crate::snapshot::Snapshot;

/// The ends of the prefixes are never empty by chance where this many hashes are due.
const MOST_DUE_HASHES: f64 = 50.0;

/// Refuses NTLM hashes in place of SHA-1 hashes, and the like.
pub(super) fn check_length(live: &Snapshot, new: &Snapshot) -> Result<(), Message> {
    let digits = |snapshot| sorted_hashes(snapshot).map_or(0, |hashes| 2 * hashes.width());
    match (digits(live), digits(new)) {
        (before @ 1.., now @ 1..) if before != now => Err(message!(
            "the hashes have {now} digits, and clients of this set's ranges expect {before}: check that this is the right list; if it is, use {}",
            Setting::FORCE
        )),
        _ => Ok(()),
    }
}

/// A warning, if the version has no ranges or seems to be a part of a list.
pub(super) fn notice(snapshot: &Snapshot) -> Option<Message> {
    let hashes = match sorted_hashes(snapshot) {
        Ok(hashes) => hashes,
        Err(error) => return Some(error.message().about("every range will be refused")),
    };
    let last = Prefix::of(hashes.run(hashes.run_count().checked_sub(1)?).iter().last()?)?;
    let first = Prefix::of(hashes.run(0).iter().next()?)?;
    let empty = Prefix::COUNT - first.count_through(last);
    (hashes.len() as f64 * empty as f64 / Prefix::COUNT as f64 > MOST_DUE_HASHES).then(|| {
        format!(
            "{empty} ranges at the start or the end have no hashes, so all of their hashes will look safe: check that the list is whole"
        )
        .into()
    })
}
