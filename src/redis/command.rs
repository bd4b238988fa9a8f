//! Every command, with its arguments and who may use it.

use super::expiry::Unit::{self, Milliseconds, Seconds};
use super::failure::{Failure, quote};
use super::input::Words;
use super::saddex;
use crate::code::Code;
use crate::edits::Action;
use crate::server::Right::{self, Edit, Public, Read};
use crate::set::Method::{self, Bloom, Exact};

pub(super) struct Command {
    pub(super) name: &'static str,
    pub(super) kind: Kind,
    /// The number of words, the name included. If negative, the least number.
    pub(super) arity: i8,
    pub(super) right: Right,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    AskOne(Method),
    AskMany(Method),
    /// `HGET`, for which a set is a hash from its members to their values.
    GetOne,
    GetMany,
    Count,
    Exists,
    Type,
    Edit(Action),
    AddWithExpiry,
    /// These are for a string key under a prefix, which stands for one member.
    Get,
    GetEach,
    TimeToLive(Unit),
    Set,
    SetWithExpiry(Unit),
    SetIfAbsent,
    Delete,
    Multi,
    Exec,
    Discard,
    Unwatch,
    Ping,
    Echo,
    Hello,
    Auth,
    Select,
    Quit,
    Reset,
    Client,
    Command,
    Info,
}

impl Kind {
    /// The position of the last word that is a Redis key. It is 0 if there is none, and -1 if all are.
    #[inline]
    pub(super) fn last_key(self) -> i8 {
        match self {
            Self::Exists | Self::GetEach | Self::Delete => -1,
            Self::Get | Self::TimeToLive(_) | Self::Set | Self::SetWithExpiry(_) | Self::SetIfAbsent => 1,
            Self::AskOne(_) | Self::AskMany(_) | Self::GetOne | Self::GetMany | Self::Count | Self::Type => 1,
            Self::Edit(_) | Self::AddWithExpiry => 1,
            _ => 0,
        }
    }

    /// Whether the command is unknown to a server that has no prefix.
    #[inline]
    pub(super) fn needs_prefix(self) -> bool {
        use Kind::{Delete, Get, GetEach, Set, SetIfAbsent, SetWithExpiry, TimeToLive};
        matches!(self, Get | GetEach | TimeToLive(_) | Set | SetWithExpiry(_) | SetIfAbsent | Delete)
    }

    #[inline]
    pub(super) fn takes_strings(self) -> bool {
        self == Self::Exists || self.needs_prefix()
    }
}

/// The most used come first.
pub(super) static COMMANDS: [Command; 37] = [
    command("sismember", Kind::AskOne(Exact), 3, Read),
    command("smismember", Kind::AskMany(Exact), -3, Read),
    command("get", Kind::Get, 2, Read),
    command("hget", Kind::GetOne, 3, Read),
    command("hmget", Kind::GetMany, -3, Read),
    command("hexists", Kind::AskOne(Exact), 3, Read),
    command("sadd", Kind::Edit(Action::Add), -3, Edit),
    command("srem", Kind::Edit(Action::Remove), -3, Edit),
    command("saddex", Kind::AddWithExpiry, -4, Edit),
    command("bf.exists", Kind::AskOne(Bloom), 3, Read),
    command("bf.mexists", Kind::AskMany(Bloom), -3, Read),
    command("mget", Kind::GetEach, -2, Read),
    command("set", Kind::Set, -3, Edit),
    command("setex", Kind::SetWithExpiry(Seconds), 4, Edit),
    command("psetex", Kind::SetWithExpiry(Milliseconds), 4, Edit),
    command("setnx", Kind::SetIfAbsent, 3, Edit),
    command("del", Kind::Delete, -2, Edit),
    command("unlink", Kind::Delete, -2, Edit),
    command("ttl", Kind::TimeToLive(Seconds), 2, Read),
    command("pttl", Kind::TimeToLive(Milliseconds), 2, Read),
    command("multi", Kind::Multi, 1, Read),
    command("exec", Kind::Exec, 1, Read),
    command("discard", Kind::Discard, 1, Read),
    command("unwatch", Kind::Unwatch, 1, Read),
    command("scard", Kind::Count, 2, Read),
    command("exists", Kind::Exists, -2, Read),
    command("type", Kind::Type, 2, Read),
    command("ping", Kind::Ping, -1, Read),
    command("echo", Kind::Echo, 2, Read),
    command("hello", Kind::Hello, -1, Public),
    command("auth", Kind::Auth, -2, Public),
    command("select", Kind::Select, 2, Read),
    command("quit", Kind::Quit, -1, Public),
    command("reset", Kind::Reset, 1, Public),
    command("client", Kind::Client, -2, Read),
    command("command", Kind::Command, -1, Read),
    command("info", Kind::Info, -1, Read),
];

const fn command(name: &'static str, kind: Kind, arity: i8, right: Right) -> Command {
    Command { name, kind, arity, right }
}

#[inline]
pub(super) fn find(name: &[u8], has_prefixes: bool) -> Option<&'static Command> {
    let command = COMMANDS.iter().find(|command| name.eq_ignore_ascii_case(command.name.as_bytes()))?;
    (has_prefixes || !command.kind.needs_prefix()).then_some(command)
}

/// Redis's commands that would read or change a set, and that memberd lacks.
const MISSING_SET_COMMANDS: &str = "smembers sscan srandmember spop smove sinter sintercard sinterstore sunion \
    sunionstore sdiff sdiffstore sexpire spexpire sexpireat spexpireat spersist sttl spttl del unlink rename \
    expire pexpire expireat pexpireat persist bf.add bf.madd bf.insert hset hsetnx hmset hdel \
    hgetall hkeys hvals hlen hscan";
/// The same for a string.
const MISSING_STRING_COMMANDS: &str = "mset msetnx getset getdel getex incr incrby incrbyfloat decr decrby append \
    strlen getrange setrange touch keys scan flushdb flushall eval evalsha";

/// Whether the command of this name, which memberd may lack, reads or changes a set.
#[cold]
pub(super) fn is_about_sets(name: &[u8], has_prefixes: bool) -> bool {
    let is_among =
        |missing: &str| missing.split(' ').any(|missing| name.eq_ignore_ascii_case(missing.as_bytes()));
    match find(name, has_prefixes) {
        Some(command) => command.kind.last_key() != 0,
        None => is_among(MISSING_SET_COMMANDS) || (has_prefixes && is_among(MISSING_STRING_COMMANDS)),
    }
}

/// Clients look for its first three words.
#[cold]
pub(super) fn unknown(name: &[u8], has_prefixes: bool) -> Failure {
    let strings = if has_prefixes {
        "For string keys it has GET, MGET, SET, SETEX, PSETEX, SETNX, EXISTS, DEL, UNLINK, TTL and PTTL"
    } else {
        "GET, SET, DEL and TTL need a server with --redis-prefix"
    };
    let line = format!(
        "ERR unknown command '{}': this is memberd, which only says whether a key is in a set, and with which value. Use SISMEMBER, SMISMEMBER, HGET, HMGET, SCARD, SADD, SADDEX, SREM or BF.EXISTS, and its HTTP API to load or list a whole set. {strings}",
        quote(name)
    );
    Failure::verbatim(Code::NotFound, line)
}

impl Command {
    /// Whether `words` are as many as it takes, and name a subcommand that it has.
    #[inline]
    pub(super) fn check(&self, words: Words<'_>) -> Result<(), Failure> {
        match self.kind {
            _ if !takes(self.arity, words) => Err(Failure::arity(self.name)),
            Kind::Client => {
                self.check_subcommand(words, &[("id", 2), ("getname", 2), ("setname", 3), ("setinfo", 4)])
            }
            Kind::Command if words.len() > 1 => {
                self.check_subcommand(words, &[("info", -2), ("count", 2), ("list", 2), ("docs", -2)])
            }
            _ => Ok(()),
        }
    }

    fn check_subcommand(&self, words: Words<'_>, arities: &[(&str, i8)]) -> Result<(), Failure> {
        let Some(&(name, arity)) = arities.iter().find(|(name, _)| words.is(1, name)) else {
            let known = arities.iter().map(|(name, _)| name.to_uppercase()).collect::<Vec<_>>().join(", ");
            let line = format!("ERR unknown subcommand '{}': memberd has only {known}", quote(words.get(1)));
            return Err(Failure::verbatim(Code::NotFound, line));
        };
        takes(arity, words).then_some(()).ok_or_else(|| Failure::arity(&format!("{}|{name}", self.name)))
    }

    /// Its words that are Redis keys.
    #[inline]
    pub(super) fn redis_keys<'a>(&self, words: Words<'a>) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        words.starting_at(1).take(match self.kind.last_key() {
            -1 => usize::MAX,
            last => last as usize,
        })
    }

    /// How many of its words count against the limit of a batch.
    #[inline]
    pub(super) fn keys(&self, words: Words<'_>) -> usize {
        match self.kind {
            Kind::AskMany(_) | Kind::GetMany | Kind::Edit(_) => words.len() - 2,
            Kind::AddWithExpiry => words.len().saturating_sub(saddex::first_member(words)).max(1),
            Kind::Exists | Kind::GetEach | Kind::Delete => words.len() - 1,
            _ => 1,
        }
    }
}

#[inline]
fn takes(arity: i8, words: Words<'_>) -> bool {
    let count = usize::from(arity.unsigned_abs());
    words.len() == count || arity < 0 && words.len() > count
}
