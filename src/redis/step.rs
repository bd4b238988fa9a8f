//! What is left to do for a command that has been accepted. A number is a command's place in the input.

use std::ops::Range;
use std::sync::Arc;

use super::command::Kind;
use super::failure::Failure;
use super::input::Input;
use crate::server::Caller;
use crate::set::Method;

pub(super) enum Step {
    /// Commands of one key each, to the same set, which are looked up as a batch.
    AskEach(Method, Range<usize>),
    AskMany(Method, usize),
    GetOne(usize),
    GetMany(usize),
    Count(usize),
    Exists(usize),
    Type(usize),
    /// `commit` turns it into the next, or into an error.
    Edit(Kind, usize, Caller),
    Edited(usize, EditReply),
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
}

impl EditReply {
    pub(super) fn given(self, changed: u64) -> u64 {
        match self {
            Self::Count => changed,
            Self::One => 1,
            Self::OneIfChanged => changed.min(1),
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

    /// The Redis keys of the sets that it reads.
    pub(super) fn reads<'a>(&self, input: &'a Input) -> Vec<&'a [u8]> {
        match *self {
            Self::AskEach(_, Range { start: command, .. })
            | Self::AskMany(_, command)
            | Self::GetOne(command)
            | Self::GetMany(command)
            | Self::Count(command)
            | Self::Type(command) => vec![input.words(command).get(1)],
            Self::Exists(command) => input.words(command).starting_at(1).collect(),
            Self::Exec { ref steps, .. } => {
                let mut keys: Vec<_> = steps.iter().flat_map(|step| step.reads(input)).collect();
                keys.sort_unstable();
                keys.dedup();
                keys
            }
            _ => Vec::new(),
        }
    }
}
