//! From edits as a client gives them to records of a set's key type.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;

use crate::code::Code;
use crate::edits::{Action, Attribution, Records, RecordsBuilder, Time};
use crate::fks::MAX_KEY_BYTES;
use crate::key::{KeyType, Pattern};
use crate::labels::MAX_VALUE_BYTES;
use crate::message::{Message, Setting, message};

/// The most that the fields of one batch may take. Each record has its own copy of a value or a reason.
const MAX_BATCH_FIELD_BYTES: usize = 16 << 20;

/// What must hold at an edit's place in the log, or the edit is not made.
#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(feature = "service", derive(clap::ValueEnum))]
pub(crate) enum Condition {
    /// The key is no member, and no protected exception.
    Absent,
    /// The edit shortens no edit in force, and overrules no edit of the opposite action.
    Longer,
    /// The entry's edit in force was made with the same token.
    Own,
}

pub(crate) struct EditRequest<'a> {
    pub(crate) key: Cow<'a, str>,
    pub(crate) action: Action,
    pub(crate) expires: Time,
    pub(crate) value: Option<Cow<'a, [u8]>>,
    pub(crate) condition: Option<Condition>,
    /// It stands in place of the attribution of the whole draft.
    pub(crate) attribution: Option<Box<Attribution<'a>>>,
}

/// What holds for all the edits of a draft.
#[derive(Default)]
pub(crate) struct DraftRules<'a> {
    pub(crate) key_type: KeyType,
    pub(crate) max_key_bytes: usize,
    /// A range of addresses becomes several records.
    pub(crate) max_records: usize,
    pub(crate) attribution: Option<Attribution<'a>>,
    /// The name of the client's token, if it is a named one.
    pub(crate) owner: Option<Arc<str>>,
    pub(crate) no_tombstones: bool,
}

/// The edits of one request or command, before they have a place in the log.
#[derive(Clone, Default)]
pub(crate) struct Draft {
    pub(crate) records: Records,
    /// `None` if the records are written as they are, whatever the set holds.
    pub(crate) terms: Option<Arc<Terms>>,
    /// The reply is to show the edit that these replace.
    pub(crate) shows_replaced: bool,
}

/// How what is written depends on the set.
pub(crate) struct Terms {
    /// For each request, its condition and the number of its records.
    pub(super) items: Vec<(Option<Condition>, u32)>,
    pub(super) owner: Option<Arc<str>>,
    /// A removal that overrules nothing becomes a forget.
    pub(super) no_tombstones: bool,
}

type Refusal = (Code, Message);

impl<'a> EditRequest<'a> {
    pub(crate) fn new(key: impl Into<Cow<'a, str>>, action: Action, expires: Time) -> Self {
        Self { key: key.into(), action, expires, value: None, condition: None, attribution: None }
    }

    /// Checks all but the key's entries. `name` is what the error calls the key.
    fn check(&self, rules: &DraftRules<'_>, name: impl Fn() -> String) -> Result<(), Refusal> {
        let invalid = |flaw: &str| Err((Code::InvalidRequest, format!("{} {flaw}", name()).into()));
        if self.key.len() > rules.max_key_bytes {
            return Err(too_long(&name(), rules.max_key_bytes));
        }
        if self.value.is_some() && self.action != Action::Add {
            return invalid("has a value, which only an add takes: drop it");
        }
        if self.value.as_ref().is_some_and(|value| value.len() > MAX_VALUE_BYTES) {
            let reason =
                format!("the value of {} is longer than {MAX_VALUE_BYTES} bytes: send a shorter one", name());
            return Err((Code::TooLarge, reason.into()));
        }
        match self.condition {
            Some(Condition::Absent) if self.action != Action::Add => {
                invalid("has if=absent, which only an add takes: drop it")
            }
            Some(Condition::Absent) if Pattern::is_valid(&self.key, rules.key_type) => {
                invalid("stands for many keys, and if=absent is for a single key: use if=longer")
            }
            Some(Condition::Longer) if self.action == Action::Forget => {
                invalid("has if=longer, which a forget does not take: use if=own, or drop it")
            }
            Some(Condition::Own) if rules.owner.is_none() => invalid(
                "has if=own, which needs a named token: send the token of a [tokens.NAME] in the config file",
            ),
            _ => Ok(()),
        }
    }
}

impl From<Records> for Draft {
    fn from(records: Records) -> Self {
        Self { records, ..Self::default() }
    }
}

impl Draft {
    /// Converts all of `requests` to records, or fails. The error quotes no key.
    pub(crate) fn new(requests: &[EditRequest<'_>], rules: &DraftRules<'_>) -> Result<Self, Refusal> {
        let mut builder = RecordsBuilder::default();
        let mut scratch = Vec::new();
        let (mut count, mut field_bytes) = (0, 0);
        let has_one_action = requests.windows(2).all(|pair| pair[0].action == pair[1].action);
        let mut actions = HashMap::new();
        let depends_on_set = |request: &EditRequest<'_>| {
            request.condition.is_some()
                || (rules.no_tombstones && is_tombstone(request.action, request.expires))
        };
        let mut items = requests.iter().any(depends_on_set).then(|| Vec::with_capacity(requests.len()));
        for (index, request @ &EditRequest { action, expires, .. }) in requests.iter().enumerate() {
            let key = || name(requests, index);
            request.check(rules, key)?;
            let invalid =
                |flaw: &dyn std::fmt::Display| (Code::InvalidKey, format!("{} is {flaw}", key()).into());
            let (value, first) = (request.value.as_deref(), count);
            // A forget leaves nothing that could keep an attribution.
            let attribution = request.attribution.as_deref().or(rules.attribution.as_ref());
            let attribution = if action == Action::Forget { None } else { attribution };
            for entry in
                rules.key_type.entries(&request.key, &mut scratch).map_err(|error| invalid(&error))?
            {
                count += 1;
                field_bytes += value.map_or(0, <[u8]>::len) + attribution.map_or(0, Attribution::size_bytes);
                if !has_one_action && *actions.entry(entry.to_vec()).or_insert(action) != action {
                    let reason =
                        format!("{} is both added and removed, perhaps in two spellings: keep one", key());
                    return Err((Code::InvalidRequest, reason.into()));
                }
                match entry.len() {
                    0 => return Err(invalid(&"empty, and the empty key is never a member: give a key")),
                    1..=MAX_KEY_BYTES => {
                        builder.push_with_fields(&entry, action, expires, value, attribution)
                    }
                    _ => return Err(too_long(&key(), MAX_KEY_BYTES)),
                }
            }
            items.iter_mut().for_each(|items| items.push((request.condition, (count - first) as u32)));
            if field_bytes > MAX_BATCH_FIELD_BYTES {
                let reason = "the batch's values, authors and reasons take more than 16 MiB: split it";
                return Err((Code::TooLarge, reason.into()));
            }
            if let DraftRules { max_records, .. } = *rules
                && count > max_records
            {
                let reason = message!(
                    "the ranges make more than {max_records} networks: split the batch, or raise {}",
                    Setting::MAX_BATCH_KEYS
                );
                return Err((Code::TooLarge, reason));
            }
        }
        let terms = items.map(|items| Terms {
            items,
            owner: rules.owner.clone(),
            no_tombstones: rules.no_tombstones,
        });
        Ok(Self { records: builder.finish(), terms: terms.map(Arc::new), shows_replaced: false })
    }

    /// The most that the fields of `keys` edits take, if each has `attribution`.
    pub(crate) fn attribution_bytes(attribution: Option<&Attribution<'_>>, keys: u64) -> u64 {
        (keys * attribution.map_or(0, Attribution::size_bytes) as u64).min(MAX_BATCH_FIELD_BYTES as u64)
    }
}

/// A removal that expires does not pile up, and its author means it to keep later adds out for that long.
pub(super) fn is_tombstone(action: Action, expires: Time) -> bool {
    action == Action::Remove && expires == Time::NEVER
}

fn too_long(key: &str, limit: usize) -> Refusal {
    let remedy = message!("send a shorter one, or raise {}", Setting::MAX_KEY_BYTES);
    (Code::TooLarge, message!("{key} is longer than {limit} bytes: {}", remedy))
}

/// What an error calls the key of the request at `index`.
pub(crate) fn name(requests: &[EditRequest<'_>], index: usize) -> String {
    let action = requests[index].action;
    let position = requests[..index].iter().filter(|earlier| earlier.action == action).count();
    match action {
        _ if requests.len() == 1 => "the key".into(),
        Action::Add => format!("the key at position {position} of add"),
        Action::Remove => format!("the key at position {position} of remove"),
        Action::Forget => format!("the key at position {position}"),
    }
}
