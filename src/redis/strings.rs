//! Reading members as string keys.

use std::collections::BTreeMap;

use super::Redis;
use super::command::{Command, Kind};
use super::execute::{Executor, off_thread_if, write_values};
use super::expiry::Unit;
use super::failure::Failure;
use super::names::{Names, Target};
use super::output::Output;
use crate::code::Code;
use crate::edits::Time;
use crate::server::{INLINE_BATCH_BYTES, Reader};
use crate::set::Method;

/// Fails unless `set`, which `key` would be the name of, exists. A key with a mistyped prefix must not read as
/// one that is absent.
pub(super) fn check_names_a_set(redis: &Redis, set: &str, key: &[u8]) -> Result<(), Failure> {
    match redis.service.with_live(set, |_, _| ()) {
        Err(error) if error.code() == Code::UnknownSet => Err(Names::under_no_prefix(key)),
        outcome => Ok(outcome?),
    }
}

/// Some keys that follow each other in a command.
enum Run<'a> {
    Members(&'a str, Vec<&'a str>),
    WholeSet(&'a str),
}

impl<'a> Executor<'a> {
    /// Answers `GET`, `MGET`, `EXISTS`, `TTL` or `PTTL`, on a server that has a prefix.
    pub(super) fn read_strings(
        &mut self,
        command: &Command,
        place: usize,
        output: &mut Output,
    ) -> Result<(), Failure> {
        let (start, is_long) =
            (output.bytes.len(), self.input.bytes_of(place..place + 1) > INLINE_BATCH_BYTES);
        off_thread_if(is_long, || self.write_strings(command, place, output))
            .inspect_err(|_| output.bytes.truncate(start))
    }

    fn write_strings(&mut self, command: &Command, place: usize, output: &mut Output) -> Result<(), Failure> {
        let service = &self.redis.service;
        // Each set is read in one version, wherever its keys stand.
        let (mut readers, mut existing) = (BTreeMap::new(), 0);
        let (start, mut allowed_bytes) = (output.bytes.len(), INLINE_BATCH_BYTES);
        if command.kind == Kind::GetEach {
            output.array(self.input.words(place).len() - 1);
        }
        for run in self.runs(command, place)? {
            // Many short runs can make a long reply.
            if output.bytes.len() - start > allowed_bytes {
                allowed_bytes = 2 * (output.bytes.len() - start);
                output.room.add(service, allowed_bytes as u64)?;
            }
            let (set, members) = match (run, command.kind) {
                (Run::Members(set, members), _) => (set, members),
                (Run::WholeSet(set), kind) => {
                    let is_there = !self.is_empty(set)?;
                    existing += usize::from(is_there);
                    write_for_whole_set(kind, is_there, output)?;
                    continue;
                }
            };
            if !readers.contains_key(set) {
                readers.insert(set, self.reader_of(set)?);
            }
            let reader = &readers[set];
            match command.kind {
                Kind::Exists => {
                    existing +=
                        reader.look_up(Method::Exact, &members)?.into_iter().filter(|&found| found).count()
                }
                Kind::TimeToLive(unit) => {
                    output.integer(time_to_live(reader, members[0], unit, service.replica.now())?)
                }
                _ => write_values(reader.values(&members)?, service, output)?,
            }
        }
        if command.kind == Kind::Exists {
            output.integer(existing);
        }
        Ok(())
    }

    fn runs(&self, command: &Command, place: usize) -> Result<Vec<Run<'a>>, Failure> {
        let mut runs = Vec::new();
        for (position, key) in command.redis_keys(self.input.words(place)).enumerate() {
            let Target { set, member } = self.redis.names.target(key)?;
            let member = member.map(str::from_utf8).transpose().map_err(|_| Failure::not_utf8(position))?;
            match (runs.last_mut(), member) {
                (Some(Run::Members(earlier, members)), Some(member)) if *earlier == set => {
                    members.push(member)
                }
                (_, Some(member)) => runs.push(Run::Members(set, vec![member])),
                (_, None) => runs.push(check_names_a_set(self.redis, set, key).map(|()| Run::WholeSet(set))?),
            }
        }
        Ok(runs)
    }
}

/// Replies as Redis does for a key that holds a set.
fn write_for_whole_set(kind: Kind, is_there: bool, output: &mut Output) -> Result<(), Failure> {
    match kind {
        Kind::Get => {
            return Err(Failure::invalid(
                "WRONGTYPE Operation against a key holding the wrong kind of value",
            ));
        }
        Kind::GetEach => output.null(),
        Kind::TimeToLive(_) => output.integer(if is_there { -1 } else { -2 }),
        _ => {}
    }
    Ok(())
}

/// The time until the edit that makes `member` a member expires.
fn time_to_live(reader: &Reader<'_>, member: &str, unit: Unit, now: Time) -> Result<i64, Failure> {
    let answer = &reader.explain(&[member])?[0];
    let left =
        answer.edit().and_then(|edit| edit.expires().unless_never()).map(|end| end.0.saturating_sub(now.0));
    Ok(match (answer.found, left, unit) {
        (false, _, _) => -2,
        (true, None, _) => -1,
        (true, Some(left), Unit::Milliseconds) => left.cast_signed(),
        (true, Some(left), Unit::Seconds) => (left.cast_signed() + 500) / 1000,
    })
}
