//! What a command that edits asks for.

use super::command::{Command, Kind};
use super::expiry::Expiry;
use super::failure::{Failure, quote};
use super::input::Words;
use super::names::Target;
use super::saddex::{self, Saddex};
use super::step::EditReply;
use super::{Redis, strings};
use crate::code::Code;
use crate::edits::{Action, Time};
use crate::set::Condition;

pub(super) struct Write<'a> {
    pub(super) action: Action,
    pub(super) expires: Time,
    pub(super) value: Option<&'a [u8]>,
    pub(super) condition: Option<Condition>,
    pub(super) reply: EditReply,
    /// The position of the first member, if the command names a set. Otherwise its keys are strings.
    pub(super) first_member: Option<usize>,
}

impl<'a> Write<'a> {
    pub(super) fn parse(command: &Command, words: Words<'a>, now: Time) -> Result<Self, Failure> {
        let (action, expires, reply) = (Action::Add, Time::NEVER, EditReply::Count);
        let plain = Self { action, expires, value: None, condition: None, reply, first_member: None };
        let out_of_range =
            || Failure::invalid(format!("ERR invalid expire time in '{}' command", command.name));
        let set_to = |position| Self { value: Some(words.get(position)), reply: EditReply::Status, ..plain };
        Ok(match command.kind {
            Kind::Edit(action) => Self { action, first_member: Some(2), ..plain },
            Kind::AddWithExpiry => {
                let Saddex { expires, first_member, reply } = saddex::parse(words, now)?;
                Self { expires, reply, first_member: Some(first_member), ..plain }
            }
            Kind::Set => {
                let (condition, expiry) = options_of_set(words)?;
                let time = |(option, number): (Expiry, _)| option.time(number, now, out_of_range);
                Self { condition, expires: expiry.map_or(Ok(Time::NEVER), time)?, ..set_to(2) }
            }
            Kind::SetWithExpiry(unit) => {
                Self { expires: Expiry::After(unit).time(words.get(2), now, out_of_range)?, ..set_to(3) }
            }
            Kind::SetIfAbsent => {
                Self { condition: Some(Condition::Absent), reply: EditReply::Applied, ..set_to(2) }
            }
            Kind::Delete => Self { action: Action::Remove, ..plain },
            _ => unreachable!("only these commands take the right to edit"),
        })
    }
}

/// The members that the string keys of a command stand for, by set.
pub(super) fn members_by_set<'a>(
    redis: &'a Redis,
    command: &Command,
    words: Words<'a>,
) -> Result<Vec<(&'a str, Vec<&'a str>)>, Failure> {
    let mut sets: Vec<(&str, Vec<&str>)> = Vec::new();
    for (position, key) in command.redis_keys(words).enumerate() {
        let Target { set, member } = redis.names.target(key)?;
        let Some(member) = member else {
            strings::check_names_a_set(redis, set, key)?;
            return Err(Failure::invalid(format!(
                "WRONGTYPE the key '{}' is a whole set, which a Redis client can neither replace nor delete: use SADD or SREM",
                quote(key)
            )));
        };
        let member = str::from_utf8(member).map_err(|_| Failure::not_utf8(position))?;
        match sets.iter_mut().find(|(earlier, _)| *earlier == set) {
            Some((_, members)) => members.push(member),
            None => sets.push((set, vec![member])),
        }
    }
    Ok(sets)
}

type ExpiryWords<'a> = (Expiry, &'a [u8]);

/// As in Redis, an option may be repeated, but no other kind of expiry may follow one.
fn options_of_set(words: Words<'_>) -> Result<(Option<Condition>, Option<ExpiryWords<'_>>), Failure> {
    let (mut condition, mut expiry, mut position) = (None, None, 3);
    while position < words.len() {
        let missing =
            ["XX", "GET", "KEEPTTL", "IFEQ", "IFNE"].into_iter().find(|name| words.is(position, name));
        match (Expiry::at(words, position), missing) {
            _ if words.is(position, "nx") => condition = Some(Condition::Absent),
            (Some(option), _)
                if position + 1 < words.len() && expiry.is_none_or(|(earlier, _)| earlier == option) =>
            {
                position += 1;
                expiry = Some((option, words.get(position)));
            }
            // An option that was ignored would pass for one that held.
            (_, Some(name)) => {
                let detail = format!("SET has no option {name} here: it takes EX, PX, EXAT, PXAT and NX");
                return Err(Failure::new(Code::InvalidRequest, detail));
            }
            _ => return Err(Failure::invalid("ERR syntax error")),
        }
        position += 1;
    }
    Ok((condition, expiry))
}
