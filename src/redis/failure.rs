//! Error replies.

use std::borrow::Cow;

use crate::code::Code;
use crate::message::Edge;
use crate::replica;
use crate::server::OverLimit;
use crate::set::LookupError;

#[derive(Clone, Debug)]
pub(super) struct Failure {
    /// What the metrics count it as.
    pub(super) code: Code,
    /// It starts with the word by which Redis clients tell errors apart.
    pub(super) line: Cow<'static, str>,
    /// False for a command that neither reads nor changes a set.
    is_about_sets: bool,
}

impl Failure {
    /// One of memberd's own, which shows its code.
    pub(super) fn new(code: Code, detail: impl std::fmt::Display) -> Self {
        let word = match code {
            Code::NotReady => "LOADING",
            Code::InsufficientMemory => "OOM",
            Code::Forbidden => "NOPERM",
            _ => "ERR",
        };
        Self::verbatim(code, format!("{word} {}: {detail}", code.name()))
    }

    pub(super) fn verbatim(code: Code, line: impl Into<Cow<'static, str>>) -> Self {
        Self { code, line: line.into(), is_about_sets: true }
    }

    /// Clients try out commands when they connect, and go on only after the error that Redis would give.
    pub(super) fn with_is_about_sets(self, is_about_sets: bool) -> Self {
        Self { is_about_sets, ..self }
    }

    /// The same with a first word that phpredis throws for. It returns `false` for `ERR`, as for "no".
    pub(super) fn strict(&self) -> Self {
        match self.line.strip_prefix("ERR ") {
            Some(rest) if self.is_about_sets => Self::verbatim(self.code, format!("FAILED {rest}")),
            _ => self.clone(),
        }
    }

    /// A mistake in a command, in Redis's words.
    pub(super) fn invalid(line: impl Into<Cow<'static, str>>) -> Self {
        Self::verbatim(Code::InvalidRequest, line)
    }

    pub(super) fn arity(command: &str) -> Self {
        Self::invalid(format!("ERR wrong number of arguments for '{command}' command"))
    }

    pub(super) fn needs_token() -> Self {
        Self::verbatim(Code::Unauthorized, "NOAUTH Authentication required.")
    }

    pub(super) fn not_an_integer() -> Self {
        Self::invalid("ERR value is not an integer or out of range")
    }

    pub(super) fn not_utf8(position: usize) -> Self {
        let remedy = "send text, and bytes as hex digits to a set with the key type hex";
        Self::new(Code::InvalidKey, format!("the key at position {position} is not UTF-8: {remedy}"))
    }

    /// The reply to an `EXEC` that this kept from running.
    pub(super) fn aborting(self) -> Self {
        let reason = self.line.strip_prefix("ERR ").unwrap_or(&self.line);
        Self::verbatim(self.code, format!("EXECABORT Transaction discarded because of: {reason}"))
    }
}

/// The start of a client's word, fit for a message.
pub(super) fn quote(word: &[u8]) -> String {
    word[..word.len().min(64)].escape_ascii().to_string()
}

impl From<replica::Error> for Failure {
    fn from(error: replica::Error) -> Self {
        Self::new(error.code(), error.message().spell(Edge::Redis))
    }
}

impl From<LookupError> for Failure {
    fn from(error: LookupError) -> Self {
        replica::Error::from(error).into()
    }
}

impl From<OverLimit> for Failure {
    fn from(OverLimit { code, message }: OverLimit) -> Self {
        Self::new(code, message.spell(Edge::Redis))
    }
}
