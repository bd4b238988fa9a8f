//! The arguments of `SADDEX`, which has two forms:
//!
//! - Dragonfly's is `SADDEX key seconds member...`.
//! - Redis's is `SADDEX key [EX seconds | PX ms | EXAT time | PXAT time] MEMBERS count member...`.

use super::expiry::{Expiry, Unit};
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
        let expires = Expiry::After(Unit::Seconds).time(words.get(2), now, out_of_range)?;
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
    let expires = Expiry::at(words, 2)
        .map_or(Ok(Time::NEVER), |option| option.time(words.get(3), now, out_of_range))?;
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

fn out_of_range() -> Failure {
    invalid(
        "the expiry is not valid: give a time above 0, which ends before the year 10000; PX and PXAT take milliseconds",
    )
}

fn invalid(detail: impl std::fmt::Display) -> Failure {
    Failure::new(Code::InvalidRequest, detail)
}
