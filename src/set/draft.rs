//! From edits as a client gives them to records of a set's key type.

use std::borrow::Cow;
use std::collections::HashMap;

use crate::code::Code;
use crate::edits::{Action, Records, RecordsBuilder, Time};
use crate::fks::MAX_KEY_BYTES;
use crate::key::KeyType;
use crate::labels::MAX_VALUE_BYTES;
use crate::message::{Message, Setting, message};

pub(crate) struct EditRequest<'a> {
    pub(crate) key: Cow<'a, str>,
    pub(crate) action: Action,
    pub(crate) expires: Time,
    pub(crate) value: Option<Cow<'a, [u8]>>,
}

/// The most that one batch's values may take. Each network of a range has its own copy of the range's value.
const MAX_BATCH_VALUE_BYTES: usize = 16 << 20;

/// Converts all of `requests` to records, or fails. A range of addresses becomes several records,
/// and `max_records` bounds the total. The error quotes no key.
pub(crate) fn draft(
    requests: &[EditRequest<'_>],
    key_type: KeyType,
    max_key_bytes: usize,
    max_records: usize,
) -> Result<Records, (Code, Message)> {
    let mut builder = RecordsBuilder::default();
    let mut scratch = Vec::new();
    let (mut count, mut value_bytes) = (0, 0);
    let has_one_action = requests.windows(2).all(|pair| pair[0].action == pair[1].action);
    let mut actions = HashMap::new();
    for (index, request) in requests.iter().enumerate() {
        let key = || name(requests, index);
        let too_long = |limit: usize| {
            let key = key();
            let remedy = message!("send a shorter one, or raise {}", Setting::MAX_KEY_BYTES);
            (Code::TooLarge, message!("{key} is longer than {limit} bytes: {}", remedy))
        };
        let invalid =
            |flaw: &dyn std::fmt::Display| (Code::InvalidKey, format!("{} is {flaw}", key()).into());
        if request.key.len() > max_key_bytes {
            return Err(too_long(max_key_bytes));
        }
        let value = request.value.as_deref();
        if value.is_some() && request.action != Action::Add {
            return Err((
                Code::InvalidRequest,
                format!("{} has a value, which only an add takes: drop it", key()).into(),
            ));
        }
        if value.is_some_and(|value| value.len() > MAX_VALUE_BYTES) {
            let reason =
                format!("the value of {} is longer than {MAX_VALUE_BYTES} bytes: send a shorter one", key());
            return Err((Code::TooLarge, reason.into()));
        }
        let mut push = |entry: &[u8]| {
            count += 1;
            value_bytes += value.map_or(0, <[u8]>::len);
            if !has_one_action && *actions.entry(entry.to_vec()).or_insert(request.action) != request.action {
                let reason =
                    format!("{} is both added and removed, perhaps in two spellings: keep one", key());
                return Err((Code::InvalidRequest, reason.into()));
            }
            match entry.len() {
                0 => return Err(invalid(&"empty, and the empty key is never a member: give a key")),
                1..=MAX_KEY_BYTES => builder.push_with_value(entry, request.action, request.expires, value),
                _ => return Err(too_long(MAX_KEY_BYTES)),
            }
            Ok(())
        };
        let mut entries = key_type.entries(&request.key, &mut scratch).map_err(|error| invalid(&error))?;
        entries.try_for_each(|entry| push(&entry))?;
        if value_bytes > MAX_BATCH_VALUE_BYTES {
            return Err((Code::TooLarge, "the batch's values take more than 16 MiB: split it".into()));
        }
        if count > max_records {
            let reason = message!(
                "the ranges make more than {max_records} networks: split the batch, or raise {}",
                Setting::MAX_BATCH_KEYS
            );
            return Err((Code::TooLarge, reason));
        }
    }
    Ok(builder.finish())
}

fn name(requests: &[EditRequest<'_>], index: usize) -> String {
    let action = requests[index].action;
    let position = requests[..index].iter().filter(|earlier| earlier.action == action).count();
    match action {
        _ if requests.len() == 1 => "the key".into(),
        Action::Add => format!("the key at position {position} of add"),
        Action::Remove => format!("the key at position {position} of remove"),
        Action::Forget => format!("the key at position {position}"),
    }
}
