//! The audit log's lines for the commands that edit.

use std::net::IpAddr;

use super::Redis;
use super::command::{Command, Kind};
use super::commit::Replays;
use super::input::{Input, Words};
use super::saddex;
use super::step::Step;
use crate::audit::{Line, Requester};
use crate::code::Code;
use crate::edits::Action;
use crate::server::Caller;

/// What the lines of one connection share.
#[derive(Clone, Copy)]
pub(super) struct Auditor {
    pub(super) peer: Option<IpAddr>,
    /// What `CLIENT ID` gives. It stands in place of a request's ID.
    pub(super) client_id: u64,
}

/// A command that awaits its commit, which replaces its step.
pub(super) struct Asked {
    /// Its place among the steps, or that of its transaction.
    pub(super) step: usize,
    /// Its place among the steps of its transaction.
    inner: Option<usize>,
    command: &'static Command,
    place: usize,
    caller: Caller,
}

impl Asked {
    pub(super) fn among(steps: &[Step]) -> Vec<Self> {
        let of = |step: usize, inner: Option<usize>, own: &Step| match *own {
            Step::Edit(command, place, ref caller) => {
                Some(Self { step, inner, command, place, caller: caller.clone() })
            }
            _ => None,
        };
        let of_step = |(step, own): (usize, &Step)| match own {
            Step::Exec { steps, .. } => {
                steps.iter().enumerate().filter_map(|(inner, own)| of(step, Some(inner), own)).collect()
            }
            _ => Vec::from_iter(of(step, None, own)),
        };
        steps.iter().enumerate().flat_map(of_step).collect()
    }
}

impl Auditor {
    /// The lines of the commands that were `asked`, once their `steps` have been committed or refused.
    pub(super) fn committed(
        self,
        redis: &Redis,
        input: &Input,
        asked: &[Asked],
        steps: &[Step],
        mut replays: Replays,
    ) -> Vec<Line> {
        let mut lines = Vec::new();
        for &Asked { step, inner, command, place, ref caller } in asked {
            let words = input.words(place);
            let own = match (&steps[step], inner) {
                (Step::Exec { steps, .. }, Some(inner)) => &steps[inner],
                (own, _) => own,
            };
            match own {
                Step::Error(failure) => lines.push(self.refused(redis, command, words, caller, failure.code)),
                Step::Edited(sets, _) => {
                    for set in sets {
                        let mut line = self.asked(redis, command, words, caller, Some(set.as_str()));
                        if let Some(replay) = replays.get_mut(set) {
                            let (generation, key_type) = (replay.generation(), replay.key_type());
                            let ruling = &replay.step().ruling;
                            line.note_written(&ruling.records, &ruling.applied, key_type, generation);
                        }
                        lines.push(line);
                    }
                }
                _ => unreachable!("a commit leaves an edit's reply, or its error"),
            }
        }
        lines
    }

    /// `words` may be too few for the command.
    pub(super) fn refused(
        self,
        redis: &Redis,
        command: &Command,
        words: Words<'_>,
        caller: &Caller,
        code: Code,
    ) -> Line {
        let set =
            command.redis_keys(words).next().and_then(|key| redis.names.set_for(command.kind, key).ok());
        let mut line = self.asked(redis, command, words, caller, set);
        line.error = Some(code);
        line
    }

    fn asked(
        self,
        redis: &Redis,
        command: &Command,
        words: Words<'_>,
        caller: &Caller,
        set: Option<&str>,
    ) -> Line {
        let client = Requester {
            token: caller.token_name().map(|name| name.to_string()),
            address: self.peer,
            forwarded_for: None,
            request_id: Some(format!("redis-{}", self.client_id)),
        };
        let removes = matches!(command.kind, Kind::Edit(Action::Remove) | Kind::Delete);
        let mut line = Line::new(client, set, if removes { Action::Remove } else { Action::Add }.name());
        let first_member = match command.kind {
            Kind::AddWithExpiry if words.len() > 3 => saddex::first_member(words),
            _ => 2,
        };
        if command.kind.takes_strings() {
            let member = |key| redis.names.target(key).ok().and_then(|target| target.member).unwrap_or(key);
            line.note_asked(command.redis_keys(words).map(member).map(String::from_utf8_lossy));
        } else {
            line.note_asked(words.starting_at(first_member).map(String::from_utf8_lossy));
        }
        line
    }
}
