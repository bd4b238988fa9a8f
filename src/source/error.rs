//! What can go wrong between a source's name and its keys.

use std::io;
use std::time::Duration;

use super::Suggestion;
use crate::message::{Message, Setting, message};

pub(super) const MAX_CHOICES: usize = 200;

/// The input arrived, or began to, and is not a usable list.
#[derive(Debug, thiserror::Error)]
#[error("{}", self.message())]
pub(crate) enum ListError {
    Invalid(Message),
    /// The list is invalid as read, but further options would read it. The message shows the options.
    Misread(Message, Suggestion),
    /// A file implies the key type `domain`, but another file has already been read as text.
    NeedsDomain,
    /// A guard refuses the list, as it does if an entry matches every key. A forced rebuild would take it.
    Guarded(Message),
    TooLarge(Message),
    Memory(Message),
    /// The spill directory failed.
    Spill(Message),
    /// The bytes stopped coming.
    Transport(#[from] SourceError),
    /// A trial has read as much as it needs.
    Enough,
}

impl ListError {
    pub(crate) fn invalid(reason: impl Into<Message>) -> Self {
        Self::Invalid(reason.into())
    }

    pub(super) fn at(line: u64, reason: impl Into<Message>) -> Self {
        let reason = reason.into();
        Self::Invalid(reason.about(&format!("line {line}")))
    }

    /// Adds the name of the file that the error is about.
    pub(crate) fn about(self, name: &str) -> Self {
        match self {
            Self::Invalid(message) => Self::Invalid(message.about(name)),
            Self::Misread(message, suggestion) => Self::Misread(message.about(name), suggestion),
            Self::Guarded(message) => Self::Guarded(message.about(name)),
            Self::TooLarge(message) => Self::TooLarge(message.about(name)),
            other => other,
        }
    }

    pub(crate) fn message(&self) -> Message {
        match self {
            Self::Invalid(message)
            | Self::Misread(message, _)
            | Self::Guarded(message)
            | Self::TooLarge(message)
            | Self::Memory(message)
            | Self::Spill(message) => message.clone(),
            Self::NeedsDomain => message!(
                "one file holds rules for domains, and an earlier one was read as text: give {}",
                Setting::KEY_TYPE.set_to("domain")
            ),
            Self::Transport(error) => error.to_string().into(),
            Self::Enough => "only the list's start was read".into(),
        }
    }
}

/// Adds the names that could be picked. The names stay out of logs, since a table's first row may be keys.
pub(super) fn with_choices(reason: Message, noun: &str, names: &[String]) -> Message {
    let quoted =
        names.iter().take(MAX_CHOICES).map(|name| format!("{:?}", &name[..name.floor_char_boundary(100)]));
    let more = (names.len() > MAX_CHOICES).then(|| "and more".to_owned());
    let names = quoted.chain(more).collect::<Vec<_>>().join(", ");
    message!("{}. The {noun} are: {names}", reason)
        .redacted_as(message!("{} (`memberd inspect` lists the {noun})", reason))
}

/// Unwraps a [`ListError`] that `error` carries. Any other error from a library means that the
/// file, of the given `kind`, is damaged.
pub(super) fn damaged(kind: &str, error: io::Error) -> ListError {
    error.downcast().unwrap_or_else(|error| {
        let cause: String = error.to_string().chars().filter(|c| !c.is_control()).take(200).collect();
        let remedy = "fetch or write it again";
        ListError::Invalid(
            message!("the {kind} is truncated or damaged ({cause}): {remedy}")
                .redacted_as(message!("the {kind} is truncated or damaged: {remedy}")),
        )
    })
}

/// Runs a library's parser, which may panic on a damaged file.
pub(super) fn contained<T>(kind: &str, parse: impl FnOnce() -> Result<T, ListError>) -> Result<T, ListError> {
    crate::sys::catch_quietly(parse)
        .unwrap_or_else(|| Err(damaged(kind, io::Error::other("it contradicts itself"))))
}

/// Readers pass a `ListError` up through decompressors inside an `io::Error`.
impl From<io::Error> for ListError {
    fn from(error: io::Error) -> Self {
        error
            .downcast()
            .unwrap_or_else(|error| SourceError::permanent(format!("reading failed: {error}")).into())
    }
}

impl From<ListError> for io::Error {
    fn from(error: ListError) -> Self {
        Self::other(error)
    }
}

/// The bytes could not be fetched. The message never holds credentials.
#[derive(Debug, thiserror::Error)]
#[error("{reason}")]
pub(crate) struct SourceError {
    pub(crate) reason: String,
    /// Another attempt may succeed after this long.
    pub(crate) retry_after: Option<Duration>,
}

impl SourceError {
    pub(crate) fn permanent(reason: String) -> Self {
        Self { reason, retry_after: None }
    }

    pub(crate) fn transient(reason: String) -> Self {
        Self { reason, retry_after: Some(Duration::ZERO) }
    }
}
