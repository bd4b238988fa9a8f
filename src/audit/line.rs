//! What one line says. It has keys, but no token, no value, and no error's text, which may quote a list.

use std::net::IpAddr;

use serde::Serialize;

use crate::code::Code;
use crate::edits::{Action, Records, Time};
use crate::key::KeyType;
use crate::log::Generation;
use crate::snapshot::{Changes, Version};

/// A client with no right at all can cause a line, so what a line quotes of a request has these bounds.
const MAX_QUOTED_BYTES: usize = 1024;
const MAX_QUOTED_KEYS: usize = 100;

#[derive(Default, Serialize)]
pub(crate) struct Line {
    pub(super) time: Time,
    #[serde(flatten)]
    pub(crate) client: Requester,
    pub(crate) set: Option<String>,
    pub(crate) action: &'static str,
    /// The entries that were written, or the keys that a refused request gave.
    entries: Vec<String>,
    /// In a batch of both actions, the entries that were removed.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    removals: Vec<String>,
    /// In a batch, how many items were left out by their conditions.
    #[serde(skip_serializing_if = "Option::is_none")]
    not_applied: Option<usize>,
    /// The entries whose removal needed no tombstone.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    forgotten: Vec<String>,
    /// It is given if all the entries expire at the same time.
    #[serde(skip_serializing_if = "Option::is_none")]
    expires_at: Option<Time>,
    pub(crate) reason: Option<String>,
    /// The other reasons that the items of a batch gave.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    reasons: Vec<String>,
    pub(crate) generation: Option<Generation>,
    #[serde(flatten)]
    pub(crate) list: Option<ListChanges>,
    /// Why the write was refused, or failed.
    pub(crate) error: Option<Code>,
}

/// Who asked for a write. A rebuild that memberd starts itself has none of this.
#[derive(Clone, Default, Serialize)]
pub(crate) struct Requester {
    pub(crate) token: Option<String>,
    #[serde(rename = "client")]
    pub(crate) address: Option<IpAddr>,
    /// What a proxy, or the client itself, claims.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) forwarded_for: Option<String>,
    pub(crate) request_id: Option<String>,
}

/// What a rebuild or a rollback did to a list.
#[derive(Default, Serialize)]
pub(crate) struct ListChanges {
    pub(crate) version: Option<Version>,
    pub(crate) previous: Option<Version>,
    /// The sources and allowlists that have changed.
    pub(crate) sources: Vec<String>,
    pub(crate) added_count: Option<u64>,
    pub(crate) removed_count: Option<u64>,
    #[serde(flatten)]
    pub(crate) changes: Changes,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) held_until: Option<Time>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) edits_cleared: Option<bool>,
}

impl Line {
    pub(crate) fn new(client: Requester, set: Option<&str>, action: &'static str) -> Self {
        Self { client, set: set.map(Self::quote), action, ..Self::default() }
    }

    pub(crate) fn quote(text: &str) -> String {
        text[..text.floor_char_boundary(MAX_QUOTED_BYTES)].to_owned()
    }

    /// Notes the first of the keys that a request gave, in case it is refused.
    pub(crate) fn note_asked<K: AsRef<str>>(&mut self, keys: impl IntoIterator<Item = K>) {
        self.entries = keys.into_iter().take(MAX_QUOTED_KEYS).map(|key| Self::quote(key.as_ref())).collect();
    }

    /// Notes what edits came to. `applied` is empty unless they had terms.
    pub(crate) fn note_written(
        &mut self,
        records: &Records,
        applied: &[bool],
        key_type: KeyType,
        generation: Generation,
    ) {
        self.generation = Some(generation);
        if applied == [false] {
            self.error = Some(Code::ConditionFailed);
            return;
        }
        self.not_applied =
            Some(applied.iter().filter(|&&is_applied| !is_applied).count()).filter(|&count| count > 0);
        self.entries = records.iter().map(|edit| key_type.spell(edit.entry())).collect();
        if self.action != Action::Forget.name() {
            let forgets = records.iter().filter(|edit| edit.action() == Action::Forget);
            self.forgotten = forgets.map(|edit| key_type.spell(edit.entry())).collect();
        }
        let expires = records.iter().next().map(|first| first.expires());
        self.expires_at = expires
            .filter(|&time| records.iter().all(|edit| edit.expires() == time))
            .and_then(Time::unless_never);
        if self.action == "edit" {
            let removals = records.iter().filter(|edit| edit.action() != Action::Add);
            self.removals = removals.map(|edit| key_type.spell(edit.entry())).collect();
            if self.removals.is_empty() {
                self.action = Action::Add.name();
            } else if self.removals.len() == self.entries.len() {
                (self.action, self.removals) = (Action::Remove.name(), Vec::new());
            }
        }
        for reason in records.iter().filter_map(|edit| edit.attribution()?.reason) {
            let is_known = self.reason.iter().chain(&self.reasons).any(|known| *known == reason);
            if !is_known && self.reasons.len() < MAX_QUOTED_KEYS {
                self.reasons.push(reason.into());
            }
        }
    }
}
