//! Errors and warnings that name a setting or a remedy, which each edge spells its own way.
//!
//! The same option is `--column` on the command line, `column=` in a query and `column = …` in the
//! config file. Code below the edges writes a [`Message`] with [`message!`], and names no flag
//! and no route.

use std::fmt;

/// Like `format!`, but each `{}` takes a [`Setting`], a [`Remedy`] or a [`Message`].
/// Plain values go in as `{name}`.
macro_rules! message {
    ($text:literal $(, $part:expr)* $(,)?) => {
        $crate::message::Message::new(|_edge| format!($text $(, $part.spell(_edge))*))
    };
}
pub(crate) use message;

/// Where a user gives settings.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Edge {
    #[default]
    Flags,
    ConfigFile,
    Query,
    /// A Redis client gives no settings, and can follow no remedy that needs HTTP.
    Redis,
}

/// What a setting governs, which decides the edges that can give it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Scope {
    /// Only a flag.
    Process,
    /// A flag or a config field.
    Set,
    /// A flag, a config field or a query parameter.
    List,
    /// Only a query parameter.
    Request,
}

/// A setting as a message mentions it, perhaps with a value.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Setting {
    /// With underscores.
    pub(crate) name: &'static str,
    scope: Scope,
    value: Value,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Value {
    Any,
    On,
    Text(&'static str),
}

impl Setting {
    pub(crate) const KEY_TYPE: Self = Self::new("key_type", Scope::List);
    pub(crate) const COMPRESS: Self = Self::new("compress", Scope::List).on();
    pub(crate) const LAYOUT: Self = Self::new("layout", Scope::List);
    pub(crate) const NO_FILTER: Self = Self::new("no_filter", Scope::List).on();
    pub(crate) const TRACK_SOURCES: Self = Self::new("track_sources", Scope::List).on();
    pub(crate) const LIST_ONLY: Self = Self::new("list_only", Scope::List).on();
    pub(crate) const EXCEPT: Self = Self::new("except", Scope::Set);
    pub(crate) const FORCE: Self = Self::new("force", Scope::Request).on();
    pub(crate) const ALLOW_EMPTY: Self = Self::new("allow_empty", Scope::Set).on();
    pub(crate) const APPROXIMATE_ONLY: Self = Self::new("approximate_only", Scope::Set).on();
    pub(crate) const MAX_SHRINK: Self = Self::new("max_shrink", Scope::Set);
    pub(crate) const MAX_GROWTH: Self = Self::new("max_growth", Scope::Set);
    pub(crate) const MUST_CONTAIN: Self = Self::new("must_contain", Scope::Set);
    pub(crate) const MUST_NOT_CONTAIN: Self = Self::new("must_not_contain", Scope::Set);
    pub(crate) const SAMPLE_SEED: Self = Self::new("sample_seed", Scope::Set);
    pub(crate) const SOURCE_TOKEN_FILE: Self = Self::new("source_token_file", Scope::Set);
    pub(crate) const SOURCE_HEADERS_FILE: Self = Self::new("source_headers_file", Scope::Set);
    pub(crate) const SOURCE_MIN_RATE: Self = Self::new("source_min_rate", Scope::Process);
    pub(crate) const CLEAR_EDITS: Self = Self::new("clear_edits", Scope::Request).on();
    pub(crate) const ALLOWLISTS_ONLY: Self = Self::new("allowlists_only", Scope::Request).on();
    pub(crate) const END_HOLD: Self = Self::new("end_hold", Scope::Request).on();
    pub(crate) const START_EMPTY: Self = Self::new("start_empty", Scope::Set).on();
    pub(crate) const KEY_HEADER: Self = Self::new("key_header", Scope::Set);
    pub(crate) const RANGE_API: Self = Self::new("range_api", Scope::Set).on();
    pub(crate) const NTLM_SET: Self = Self::new("ntlm_set", Scope::Set);
    pub(crate) const MAX_BATCH_KEYS: Self = Self::new("max_batch_keys", Scope::Process);
    pub(crate) const MAX_BATCH_BYTES: Self = Self::new("max_batch_bytes", Scope::Process);
    pub(crate) const MAX_IN_FLIGHT_BYTES: Self = Self::new("max_in_flight_bytes", Scope::Process);
    pub(crate) const BODY_TIMEOUT: Self = Self::new("body_timeout", Scope::Process);
    pub(crate) const MAX_STALE: Self = Self::new("max_stale", Scope::Process);
    pub(crate) const MAX_KEY_BYTES: Self = Self::new("max_key_bytes", Scope::Process);
    pub(crate) const MAX_LIST_BYTES: Self = Self::new("max_list_bytes", Scope::Process);
    pub(crate) const MAX_MEMORY: Self = Self::new("max_memory", Scope::Process);
    pub(crate) const MAX_SETS: Self = Self::new("max_sets", Scope::Process);
    pub(crate) const MMAP: Self = Self::new("mmap", Scope::Process);
    pub(crate) const ONLY_SETS: Self = Self::new("only_sets", Scope::Process);
    pub(crate) const S3_INSTANCE_CREDENTIALS: Self = Self::new("s3_instance_credentials", Scope::Process);
    pub(crate) const SPILL_DIR: Self = Self::new("spill_dir", Scope::Process);
    pub(crate) const STORE: Self = Self::new("store", Scope::Process);

    pub(crate) const fn new(name: &'static str, scope: Scope) -> Self {
        Self { name, scope, value: Value::Any }
    }

    /// A switch that is turned on.
    pub(crate) const fn on(self) -> Self {
        Self { value: Value::On, ..self }
    }

    pub(crate) const fn set_to(self, value: &'static str) -> Self {
        Self { value: Value::Text(value), ..self }
    }

    /// The warning that this setting was given in vain.
    pub(crate) fn has_no_effect(self, reason: &str) -> Message {
        Message::new(|edge| format!("{} has no effect, as {reason}: drop it", self.spell(edge)))
    }

    /// As a user of `edge` would give it. A setting that `edge` lacks is spelled where it exists.
    pub(crate) fn spell(self, edge: Edge) -> String {
        let edge = match (self.scope, edge) {
            (Scope::Process, _) | (Scope::Set, Edge::Query) => Edge::Flags,
            (Scope::Request, _) => Edge::Query,
            _ => edge,
        };
        let name = self.name;
        let flag = name.replace('_', "-");
        match (edge, self.value) {
            (Edge::Flags | Edge::Redis, Value::Any | Value::On) => format!("--{flag}"),
            (Edge::Flags | Edge::Redis, Value::Text(value)) => format!("--{flag} {value}"),
            (Edge::ConfigFile, Value::Any) => format!("`{name}`"),
            (Edge::ConfigFile, Value::On) => format!("`{name} = true`"),
            (Edge::ConfigFile, Value::Text(value)) => format!("`{name} = {value:?}`"),
            (Edge::Query, Value::Any) => format!("{name}="),
            (Edge::Query, Value::On) => format!("{name}=true"),
            (Edge::Query, Value::Text(value)) => format!("{name}={value}"),
        }
    }
}

/// What a client can do about an error, where that depends on the client's protocol.
#[derive(Clone, Copy)]
pub(crate) enum Remedy<'a> {
    FindOrCreateSet(&'a str),
    CreateSet(&'a str),
    WaitForSet(&'a str),
    /// These three are the subject of a sentence such as "… shows any failure".
    Status,
    StatusOf(&'a str),
    StatusOfAll,
    ForgetEdits,
    AskApproximately,
    RepeatWrite,
}

impl Remedy<'_> {
    pub(crate) fn spell(self, edge: Edge) -> String {
        let (over_http, over_redis) = match self {
            Self::FindOrCreateSet(name) => (
                format!("GET /sets lists them, and an upload to /sets/{name}/rebuild creates it"),
                "check the name, or have the server's operator create the set",
            ),
            Self::CreateSet(name) => (
                format!("upload a list to /sets/{name}/rebuild"),
                "have the server's operator create the set",
            ),
            Self::WaitForSet(name) => (
                format!(
                    "try again shortly, or upload a list with POST /sets/{name}/rebuild; /sets/{name}/stats shows any failure"
                ),
                "try again shortly; the server's log shows any failure",
            ),
            Self::Status => ("/stats".into(), "the server's log"),
            Self::StatusOf(name) => (format!("/sets/{name}/stats"), "the server's log"),
            Self::StatusOfAll => ("/sets".into(), "the server's log"),
            Self::ForgetEdits => (
                "forget some with DELETE /sets/SET/edits?key=KEY".into(),
                "have the server's operator forget some",
            ),
            Self::AskApproximately => ("ask /bloom".into(), "use BF.EXISTS"),
            Self::RepeatWrite => {
                ("send an edit again, or for a list check /versions".into(), "send the edit again")
            }
        };
        if edge == Edge::Redis { over_redis.into() } else { over_http }
    }
}

/// One text in every edge's spelling. It displays as the command line spells it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Message(Box<Spellings>);

#[derive(Clone, Debug, PartialEq)]
struct Spellings {
    flags: String,
    config_file: String,
    query: String,
    redis: String,
    /// What stands for it in logs, if it quotes from a list.
    redacted: Option<Message>,
}

impl Message {
    pub(crate) fn new(spell: impl Fn(Edge) -> String) -> Self {
        Self(Box::new(Spellings {
            flags: spell(Edge::Flags),
            config_file: spell(Edge::ConfigFile),
            query: spell(Edge::Query),
            redis: spell(Edge::Redis),
            redacted: None,
        }))
    }

    /// Marks this as quoting from a list. A [`message!`] around it loses that mark; [`map`](Self::map) keeps it.
    pub(crate) fn redacted_as(mut self, redacted: Self) -> Self {
        self.0.redacted = Some(redacted);
        self
    }

    /// For logs and `/stats`: it quotes nothing from a list.
    pub(crate) fn redacted(&self) -> Self {
        self.0.redacted.as_ref().unwrap_or(self).clone()
    }

    pub(crate) fn map(&self, wrap: impl Fn(&Self) -> Self) -> Self {
        wrap(self).redacted_as(wrap(&self.redacted()))
    }

    /// This message with a further sentence. Each keeps its form for logs.
    pub(crate) fn followed_by(&self, more: &Self) -> Self {
        message!("{}. {}", self, more).redacted_as(message!("{}. {}", self.redacted(), more.redacted()))
    }

    /// Says which file or source it is about.
    pub(crate) fn about(&self, name: &str) -> Self {
        self.map(|message| message!("{name}: {}", message))
    }

    pub(crate) fn spell(&self, edge: Edge) -> String {
        match edge {
            Edge::Flags => self.0.flags.clone(),
            Edge::ConfigFile => self.0.config_file.clone(),
            Edge::Query => self.0.query.clone(),
            Edge::Redis => self.0.redis.clone(),
        }
    }
}

impl From<&str> for Message {
    fn from(text: &str) -> Self {
        Self::new(|_| text.to_owned())
    }
}

impl From<String> for Message {
    fn from(text: String) -> Self {
        text.as_str().into()
    }
}

impl fmt::Display for Message {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0.flags)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_edge_spells_the_settings_that_it_has_and_leaves_other_text_alone() {
        let quoted = "--key-type {}";
        let inner = message!("{} {}", Setting::KEY_TYPE.set_to("ip"), Setting::ALLOW_EMPTY);
        let outer = message!("{quoted}: {} {} {}", inner, Setting::MAX_SETS, Setting::FORCE);
        assert_eq!(
            [Edge::Flags, Edge::ConfigFile, Edge::Query].map(|edge| outer.spell(edge)),
            [
                "--key-type {}: --key-type ip --allow-empty --max-sets force=true",
                "--key-type {}: `key_type = \"ip\"` `allow_empty = true` --max-sets force=true",
                "--key-type {}: key_type=ip --allow-empty --max-sets force=true",
            ]
        );
    }
}
