//! Who a client is: `HELLO`, `AUTH` and `CLIENT`.

use std::sync::Arc;

use super::Redis;
use super::failure::{Failure, quote};
use super::input::Words;
use super::step::Step;
use crate::code::Code;
use crate::server::{Caller, Denied, Right, Service};

const MAX_NAME_BYTES: usize = 1024;

pub(super) struct Client {
    service: Arc<Service>,
    is_local: bool,
    pub(super) id: u64,
    name: Option<Arc<[u8]>>,
    /// The token that the server last accepted. It may have been withdrawn since.
    token: Option<Vec<u8>>,
    caller: Caller,
}

impl Client {
    pub(super) fn new(redis: &Redis) -> Self {
        // Some clients read it into a double.
        let id = rand::random_range(1..1 << 53);
        Self {
            service: redis.service.clone(),
            is_local: redis.is_on_loopback,
            id,
            name: None,
            token: None,
            caller: Caller::new(redis.service.access.tokens().clone(), None),
        }
    }

    pub(super) fn reset(&mut self) {
        self.name = None;
        self.token = None;
        self.caller = Caller::new(self.service.access.tokens().clone(), None);
    }

    /// Takes note of tokens that have been replaced.
    #[inline]
    pub(super) fn refresh(&mut self) {
        let tokens = self.service.access.tokens();
        if !std::ptr::eq(&**tokens, self.caller.tokens()) {
            self.caller = Caller::new(tokens.clone(), self.token.as_deref());
        }
    }

    #[inline]
    pub(super) fn caller(&self) -> &Caller {
        &self.caller
    }

    #[inline]
    pub(super) fn needs_token(&self) -> bool {
        self.caller.check(Right::Read, None, || false).is_err()
    }

    /// With no `set`, the command is about the server.
    #[inline]
    pub(super) fn check(&self, right: Right, set: Option<&str>) -> Result<(), Failure> {
        let verdict = self.caller.check(right, set, || self.is_local);
        verdict.map_err(|denied| self.refusal(denied, right, set))
    }

    pub(super) fn auth(&mut self, words: Words<'_>) -> Result<Step, Failure> {
        match words.len() {
            2 if !self.service.access.tokens().are_in_use() => Err(Failure::verbatim(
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
        self.check(Right::Read, None).map(|()| Step::Hello { is_resp3, id: self.id })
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
        let caller = Caller::new(self.service.access.tokens().clone(), Some(token));
        if caller.token_name().is_some() {
            (self.token, self.caller) = (Some(token.to_vec()), caller);
        } else if caller.tokens().are_in_use() {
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
    fn refusal(&self, denied: Denied, right: Right, set: Option<&str>) -> Failure {
        let needs = |token| {
            let word = if self.caller.token_name().is_some() { "NOPERM" } else { "NOAUTH" };
            Failure::verbatim(
                Code::Unauthorized,
                format!("{word} an edit takes the {token} token: send it with AUTH"),
            )
        };
        match denied {
            Denied::NeedsToken | Denied::NeedsReadToken => Failure::needs_token(),
            Denied::Forbidden(name) => {
                let detail = Denied::explain_forbidden(&name, right, set.unwrap_or_default());
                Failure::new(Code::Forbidden, detail)
            }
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
