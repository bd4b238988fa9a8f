//! The arguments of `SADDEX`, which has two forms:
//!
//! - Dragonfly's is `SADDEX key seconds member...`.
//! - Redis's is `SADDEX key [EX seconds | PX ms | EXAT time | PXAT time] MEMBERS count member...`.

use std::time::Duration;

use super::failure::Failure;
use super::handshake::integer;
use super::input::Words;
use super::step::EditReply;
use crate::code::Code;
use crate::edits::Time;

/// The words with which Redis's form can go on after the key.
const OPTIONS: [&str; 8] = ["members", "ex", "px", "exat", "pxat", "keepttl", "mnx", "mxx"];
const USAGE: &str =
    "send SADDEX key EX seconds MEMBERS count member..., with at most one of EX, PX, EXAT and PXAT";

pub(super) struct Saddex {
    pub(super) expires: Time,
    pub(super) first_member: usize,
    pub(super) reply: EditReply,
}

/// Where the members start, if the command is valid. `words` are at least four.
pub(super) fn first_member(words: Words<'_>) -> usize {
    if !OPTIONS.iter().any(|option| words.is(2, option)) {
        3
    } else if words.is(2, "members") {
        4
    } else {
        6
    }
}

pub(super) fn parse(words: Words<'_>, now: Time) -> Result<Saddex, Failure> {
    let first_member = first_member(words);
    if first_member == 3 {
        let expires = after(now, Duration::from_secs(positive(words.get(2))?))?;
        return Ok(Saddex { expires, first_member, reply: EditReply::Count });
    }
    refuse_conditions(words)?;
    if words.len() <= first_member || !words.is(first_member - 2, "members") {
        return Err(invalid(format!("the arguments are not valid: {USAGE}")));
    }
    let members = words.len() - first_member;
    if integer(words.get(first_member - 1)) != i64::try_from(members).ok() {
        return Err(invalid(format!("the count after MEMBERS is not that of the members: give {members}")));
    }
    let expires = if words.is(2, "members") { Time::NEVER } else { expiry(words, now)? };
    // Redis says whether a member was added, updated or deleted. A time that has passed only deletes.
    let reply = if expires > now { EditReply::One } else { EditReply::OneIfChanged };
    Ok(Saddex { expires, first_member, reply })
}

/// An option that was ignored would pass for one that held.
fn refuse_conditions(words: Words<'_>) -> Result<(), Failure> {
    for at in (2..words.len()).take_while(|&at| !words.is(at, "members")) {
        if let Some(option) = ["KEEPTTL", "MNX", "MXX"].into_iter().find(|option| words.is(at, option)) {
            return Err(invalid(format!(
                "{option} is not supported, as the last edit of a key always wins: drop it"
            )));
        }
    }
    Ok(())
}

fn expiry(words: Words<'_>, now: Time) -> Result<Time, Failure> {
    let number = positive(words.get(3))?;
    let is_in_seconds = words.is(2, "ex") || words.is(2, "exat");
    let time = if is_in_seconds { Duration::from_secs(number) } else { Duration::from_millis(number) };
    if words.is(2, "ex") || words.is(2, "px") {
        return after(now, time);
    }
    // It would be in the past, and so undo the member's edit.
    if Time(0).after(time) < Time::EARLIEST {
        return Err(invalid(
            "the expiry is before 2001: give EXAT seconds since 1970, PXAT milliseconds since 1970, or EX a duration",
        ));
    }
    at_most_latest(Time(0).after(time))
}

fn after(now: Time, ttl: Duration) -> Result<Time, Failure> {
    if now.is_near_unix_time(ttl) {
        return Err(invalid(
            "the duration is about the present Unix time, and would last for decades: give that time with EXAT or PXAT, as in SADDEX key EXAT time MEMBERS 1 member",
        ));
    }
    at_most_latest(now.after(ttl))
}

fn at_most_latest(time: Time) -> Result<Time, Failure> {
    if time > Time::LATEST { Err(out_of_range()) } else { Ok(time) }
}

fn positive(word: &[u8]) -> Result<u64, Failure> {
    let number = integer(word).ok_or_else(Failure::not_an_integer)?;
    if number > 0 { Ok(number.cast_unsigned()) } else { Err(out_of_range()) }
}

fn out_of_range() -> Failure {
    invalid(
        "the expiry is not valid: give a time above 0, which ends before the year 10000; PX and PXAT take milliseconds",
    )
}

fn invalid(detail: impl std::fmt::Display) -> Failure {
    Failure::new(Code::InvalidRequest, detail)
}
