//! What is left to do for a command that has been accepted. A number is a command's place in the input.

use std::ops::Range;
use std::sync::Arc;

use super::command::Command;
use super::failure::Failure;
use super::input::Input;
use super::names::Names;
use super::output::Output;
use crate::server::Caller;
use crate::set::{Method, SetName};

pub(super) enum Step {
    /// Commands of one key each, to the same set, which are looked up as a batch.
    AskEach(Method, Range<usize>),
    AskMany(Method, usize),
    GetOne(usize),
    GetMany(usize),
    Count(usize),
    Exists(usize),
    Type(usize),
    /// A command that reads string keys, on a server that has a prefix.
    Strings(&'static Command, usize),
    /// `commit` turns it into the next, or into an error.
    Edit(&'static Command, usize, Caller),
    /// The command has a step in the commit for each of these sets.
    Edited(Vec<SetName>, EditReply),
    Exec {
        replies: usize,
        steps: Vec<Step>,
    },
    Queued,
    Status(&'static str),
    Integer(u64),
    Name(Option<Arc<[u8]>>),
    Echo(usize),
    Hello {
        is_resp3: Option<bool>,
        id: u64,
    },
    Reset,
    Commands(usize),
    Info(usize, Caller),
    Error(Failure),
}

/// How an edit tells of the answers that it changed.
#[derive(Clone, Copy)]
pub(super) enum EditReply {
    Count,
    One,
    OneIfChanged,
    /// OK, or nil if the condition failed.
    Status,
    /// 1, or 0 if the condition failed.
    Applied,
}

impl EditReply {
    pub(super) fn write(self, changed: u64, is_applied: bool, output: &mut Output) {
        match self {
            Self::Count => output.integer(changed),
            Self::One => output.integer(1),
            Self::OneIfChanged => output.integer(changed.min(1)),
            Self::Status if is_applied => output.status("OK"),
            Self::Status => output.null(),
            Self::Applied => output.integer(u8::from(is_applied)),
        }
    }
}

impl Step {
    /// Appends this to `steps`, as part of the last one where it can be.
    #[inline]
    pub(super) fn join(self, steps: &mut Vec<Self>, input: &Input) {
        if let (Some(Self::AskEach(method, run)), Self::AskEach(own_method, own)) = (steps.last_mut(), &self)
            && method == own_method
            && run.end == own.start
            && input.words(run.start).get(1) == input.words(own.start).get(1)
        {
            run.end = own.end;
        } else {
            steps.push(self);
        }
    }

    /// The names of the sets that it reads, each once.
    pub(super) fn reads<'a>(&self, input: &'a Input, names: &'a Names) -> Vec<&'a str> {
        let mut sets: Vec<_> = match *self {
            Self::AskEach(_, Range { start: place, .. })
            | Self::AskMany(_, place)
            | Self::GetOne(place)
            | Self::GetMany(place)
            | Self::Count(place)
            | Self::Type(place) => names.set(input.words(place).get(1)).into_iter().collect(),
            Self::Exists(place) => {
                input.words(place).starting_at(1).filter_map(|key| names.set(key).ok()).collect()
            }
            Self::Strings(command, place) => command
                .redis_keys(input.words(place))
                .filter_map(|key| Some(names.target(key).ok()?.set))
                .collect(),
            Self::Exec { ref steps, .. } => steps.iter().flat_map(|step| step.reads(input, names)).collect(),
            _ => Vec::new(),
        };
        sets.sort_unstable();
        sets.dedup();
        sets
    }
}
