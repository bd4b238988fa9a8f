//! Who a client is: `HELLO`, `AUTH` and `CLIENT`.

use std::sync::Arc;

use super::Redis;
use super::failure::{Failure, quote};
use super::input::Words;
use super::step::Step;
use crate::code::Code;
use crate::server::{Denied, Right};

const MAX_NAME_BYTES: usize = 1024;

pub(super) struct Client<'a> {
    redis: &'a Redis,
    id: u64,
    name: Option<Arc<[u8]>>,
    /// One that the server knows.
    token: Option<Vec<u8>>,
}

impl<'a> Client<'a> {
    pub(super) fn new(redis: &'a Redis) -> Self {
        // Some clients read it into a double.
        Self { redis, id: rand::random_range(1..1 << 53), name: None, token: None }
    }

    pub(super) fn reset(&mut self) {
        self.name = None;
        self.token = None;
    }

    #[inline]
    pub(super) fn needs_token(&self) -> bool {
        self.token.is_none() && !self.redis.service.access.may_read(None)
    }

    #[inline]
    pub(super) fn check(&self, right: Right) -> Result<(), Failure> {
        // Any token may read, and it was compared when it came.
        if right == Right::Read && self.token.is_some() {
            return Ok(());
        }
        let verdict =
            self.redis.service.access.check(right, self.token.as_deref(), || self.redis.is_on_loopback);
        verdict.map_err(|denied| self.refusal(denied))
    }

    pub(super) fn auth(&mut self, words: Words<'_>) -> Result<Step, Failure> {
        match words.len() {
            2 if !self.redis.service.access.has_tokens() => Err(Failure::verbatim(
                Code::Unauthorized,
                "ERR AUTH <password> called without any password configured for the default user. Are you sure your configuration is correct?",
            )),
            2 | 3 => self.log_in(words.get(words.len() - 1)).map(|()| Step::Status("OK")),
            _ => Err(Failure::invalid("ERR syntax error")),
        }
    }

    pub(super) fn hello(&mut self, words: Words<'_>) -> Result<Step, Failure> {
        let is_resp3 = match words.starting_at(1).next().map(integer) {
            None => None,
            Some(Some(version @ (2 | 3))) => Some(version == 3),
            Some(Some(_)) => return Err(Failure::invalid("NOPROTO unsupported protocol version")),
            Some(None) => {
                return Err(Failure::invalid("ERR Protocol version is not an integer or out of range"));
            }
        };
        let mut at = 2;
        while at < words.len() {
            if words.is(at, "auth") && at + 2 < words.len() {
                self.log_in(words.get(at + 2))?;
                at += 3;
            } else if words.is(at, "setname") && at + 1 < words.len() {
                self.set_name(words.get(at + 1))?;
                at += 2;
            } else {
                return Err(Failure::invalid(format!(
                    "ERR Syntax error in HELLO option '{}'",
                    quote(words.get(at))
                )));
            }
        }
        self.check(Right::Read).map(|()| Step::Hello { is_resp3, id: self.id })
    }

    /// Its subcommand has been checked.
    pub(super) fn client(&mut self, words: Words<'_>) -> Result<Step, Failure> {
        match &words.get(1).to_ascii_lowercase()[..] {
            b"id" => Ok(Step::Integer(self.id)),
            b"getname" => Ok(Step::Name(self.name.clone())),
            b"setname" => self.set_name(words.get(2)).map(|()| Step::Status("OK")),
            _ => Ok(Step::Status("OK")),
        }
    }

    /// There are no users, so any name goes with a token.
    fn log_in(&mut self, token: &[u8]) -> Result<(), Failure> {
        let access = &self.redis.service.access;
        if access.knows(Some(token)) {
            self.token = Some(token.to_vec());
        } else if access.has_tokens() {
            let line = "WRONGPASS invalid username-password pair or user is disabled.";
            return Err(Failure::verbatim(Code::Unauthorized, line));
        }
        Ok(())
    }

    fn set_name(&mut self, name: &[u8]) -> Result<(), Failure> {
        if name.len() > MAX_NAME_BYTES {
            return Err(Failure::new(
                Code::TooLarge,
                "the name is longer than 1024 bytes: give a shorter one",
            ));
        }
        if !name.iter().all(u8::is_ascii_graphic) {
            return Err(Failure::invalid(
                "ERR Client names cannot contain spaces, newlines or special characters.",
            ));
        }
        self.name = (!name.is_empty()).then(|| name.into());
        Ok(())
    }

    #[cold]
    fn refusal(&self, denied: Denied) -> Failure {
        let needs = |token| {
            let word = if self.token.is_some() { "NOPERM" } else { "NOAUTH" };
            Failure::verbatim(
                Code::Unauthorized,
                format!("{word} an edit takes the {token} token: send it with AUTH"),
            )
        };
        match denied {
            Denied::NeedsReadToken => Failure::needs_token(),
            Denied::NeedsEditToken => needs("edit"),
            Denied::NeedsAdminToken | Denied::NoAdminToken => needs("admin"),
            Denied::ReadOnly => Failure::verbatim(
                Code::WritesDisabled,
                "READONLY this server was started with --read-only: write to one that was not",
            ),
            Denied::NotLocal => Failure::verbatim(
                Code::WritesDisabled,
                "NOPERM with no token, only a loopback listener takes edits: start the server with --edit-token-file or MEMBERD_EDIT_TOKEN",
            ),
        }
    }
}

/// Only in its plainest spelling, as Redis reads one.
pub(super) fn integer(word: &[u8]) -> Option<i64> {
    let number: i64 = str::from_utf8(word).ok()?.parse().ok()?;
    (number.to_string().as_bytes() == word).then_some(number)
}
