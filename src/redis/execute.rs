//! Answering a round's steps.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use super::commit::Replays;
use super::failure::Failure;
use super::input::Input;
use super::output::Output;
use super::step::Step;
use super::{Redis, about};
use crate::code::Code;
use crate::key::{KeyType, Network, Pattern};
use crate::server::{INLINE_BATCH_BYTES, Reader, RequestKind, Service};
use crate::set::{Live, Method, Size, Values};

/// Going through more entries than this would hold up the other connections on the thread.
const INLINE_ENTRIES: u64 = 4096;
/// The most that a reply takes beyond its value.
const FRAME_BYTES: usize = 10;

pub(super) struct Executor<'a> {
    pub(super) redis: &'a Redis,
    pub(super) input: &'a Input,
    replays: Replays,
    /// What the transaction that is being answered sees, in a round with no commit.
    pinned: BTreeMap<&'a str, Arc<Live>>,
    started: Instant,
}

impl<'a> Executor<'a> {
    #[inline]
    pub(super) fn new(redis: &'a Redis, input: &'a Input, replays: Replays, started: Instant) -> Self {
        Self { redis, input, replays, pinned: BTreeMap::new(), started }
    }

    /// Fixes the versions that `transaction` reads, until [`Self::unpin`].
    pub(super) async fn pin(&mut self, transaction: &Step) -> Result<(), Failure> {
        let Self { redis, input, .. } = *self;
        // A commit has fixed them already.
        if !self.replays.is_empty() {
            return Ok(());
        }
        let names = transaction.reads(input, &redis.names);
        let lives = redis.service.replica.at_one_moment(&names).await?;
        self.pinned = names.into_iter().zip(lives).filter_map(|(name, live)| Some((name, live?))).collect();
        Ok(())
    }

    #[inline]
    pub(super) fn holds_versions(&self) -> bool {
        !self.replays.is_empty() || !self.pinned.is_empty()
    }

    pub(super) fn unpin(&mut self) {
        self.pinned.clear();
    }

    /// Of a transaction, only what comes before its steps' replies.
    #[inline]
    pub(super) fn answer(&mut self, step: &Step, output: &mut Output) {
        if let Err(failure) = self.try_answer(step, output) {
            self.refuse(&failure, output);
        }
        let (kind, count) = match step {
            Step::AskEach(_, commands) => (RequestKind::Lookup, commands.len()),
            Step::GetOne(_) => (RequestKind::Lookup, 1),
            Step::Strings(_, place) if self.input.words(*place).len() == 2 => (RequestKind::Lookup, 1),
            Step::AskMany(..) | Step::GetMany(_) | Step::Strings(..) => (RequestKind::Batch, 1),
            Step::Edited(..) => (RequestKind::Edit, 1),
            Step::Queued => return,
            _ => (RequestKind::Other, 1),
        };
        self.redis.service.metrics.observe_many(kind, self.started.elapsed(), count as u64);
    }

    pub(super) fn refuse(&self, failure: &Failure, output: &mut Output) {
        self.redis.service.metrics.count_error(failure.code);
        if self.redis.has_strict_errors { output.error(&failure.strict()) } else { output.error(failure) }
    }

    /// With an error it has written nothing.
    #[inline]
    fn try_answer(&mut self, step: &Step, output: &mut Output) -> Result<(), Failure> {
        let Self { redis, input, .. } = *self;
        let set_of = |command| input.words(command).get(1);
        match *step {
            Step::AskEach(method, ref commands) => self.ask_each(method, commands.clone(), output),
            Step::AskMany(method, command) => {
                let answers = self.ask(method, command..command + 1)?;
                output.array(answers.len());
                write_answers(method, &answers, output);
            }
            Step::GetOne(command) => self.get(command, false, output)?,
            Step::GetMany(command) => self.get(command, true, output)?,
            Step::Count(command) => {
                output.integer(self.size(redis.names.set(set_of(command))?, |size| size.count())??)
            }
            Step::Exists(command) => {
                let mut keys: Vec<_> = input.words(command).starting_at(1).collect();
                keys.sort_unstable();
                let found = keys
                    .chunk_by(PartialEq::eq)
                    .map(|same| Ok(if self.exists(same[0])? { same.len() } else { 0 }));
                output.integer(found.sum::<Result<usize, Failure>>()?);
            }
            Step::Type(command) => output.status(if self.exists(set_of(command))? { "set" } else { "none" }),
            Step::Edit(..) => unreachable!("a round's edits are committed before it is answered"),
            Step::Strings(command, place) => self.read_strings(command, place, output)?,
            Step::Edited(ref sets, reply) => {
                let (mut changed, mut is_applied) = (0, true);
                for set in sets {
                    let Some(replay) = self.replays.get_mut(set) else { continue };
                    let report = replay.step();
                    changed += report.changed;
                    is_applied &= !report.ruling.applied.contains(&false);
                }
                reply.write(changed, is_applied, output);
            }
            Step::Exec { replies, .. } => output.array(replies),
            Step::Queued => output.status("QUEUED"),
            Step::Status(text) => output.status(text),
            Step::Integer(value) => output.integer(value),
            Step::Name(Some(ref name)) => output.bulk(name),
            Step::Name(None) => output.null(),
            Step::Echo(command) => output.bulk(input.words(command).get(1)),
            Step::Hello { is_resp3, id } => {
                output.is_resp3 = is_resp3.unwrap_or(output.is_resp3);
                about::hello(id, output);
            }
            Step::Reset => {
                output.is_resp3 = false;
                output.status("RESET");
            }
            Step::Commands(command) => {
                about::commands(input.words(command), redis.names.has_prefixes(), output)?
            }
            Step::Info(command, ref caller) => {
                about::info(&redis.service, caller, input.words(command), output)
            }
            Step::Error(ref failure) => self.refuse(failure, output),
        }
        Ok(())
    }

    /// A bad key fails only its own command.
    #[inline]
    fn ask_each(&mut self, method: Method, commands: Range<usize>, output: &mut Output) {
        if commands.len() > 1
            && let Ok(answers) = self.ask(method, commands.clone())
        {
            return write_answers(method, &answers, output);
        }
        for command in commands {
            match self.ask_one(method, command) {
                Ok(found) => write_answers(method, &[found], output),
                Err(failure) => self.refuse(&failure, output),
            }
        }
    }

    #[inline]
    fn ask_one(&mut self, method: Method, command: usize) -> Result<bool, Failure> {
        if self.holds_versions() {
            return Ok(self.ask(method, command..command + 1)?[0]);
        }
        let words = self.input.words(command);
        let set = self.redis.names.set(words.get(1))?;
        let key = str::from_utf8(words.get(2)).map_err(|_| Failure::not_utf8(0))?;
        Ok(self.redis.service.is_member(set, method, key)?)
    }

    /// `commands` name the same set.
    fn ask(&mut self, method: Method, commands: Range<usize>) -> Result<Vec<bool>, Failure> {
        let input = self.input;
        let reader = self.reader(input.words(commands.start).get(1))?;
        off_thread_if(input.bytes_of(commands.clone()) > INLINE_BATCH_BYTES, || {
            Ok(reader.look_up(method, &input.keys(commands, 2)?)?)
        })
    }

    /// Replies with the value of each key of `command`.
    fn get(&mut self, command: usize, as_array: bool, output: &mut Output) -> Result<(), Failure> {
        let (input, commands) = (self.input, command..command + 1);
        let reader = self.reader(input.words(command).get(1))?;
        off_thread_if(input.bytes_of(commands.clone()) > INLINE_BATCH_BYTES, || {
            let keys = input.keys(commands, 2)?;
            let is_ip = reader.live.list.snapshot.meta.key_type == KeyType::Ip;
            let asked = if is_ip && is_address_with_its_networks(&keys) { &keys[..1] } else { &keys[..] };
            let Values { mut members, mut values } = reader.values(asked)?;
            members.resize(keys.len(), false);
            values.resize(keys.len(), None);
            let start = output.bytes.len();
            if as_array {
                output.array(members.len());
            }
            write_values(Values { members, values }, &self.redis.service, output)
                .inspect_err(|_| output.bytes.truncate(start))
        })
    }

    /// Redis has no empty sets. Of one that is left to other replicas, nothing can be said.
    fn exists(&mut self, key: &[u8]) -> Result<bool, Failure> {
        if let Ok(name) = self.redis.names.set(key) {
            self.redis.service.replica.check_served(name)?;
        }
        match self.redis.names.set(key).and_then(|name| self.size(name, |size| !size.is_zero())) {
            // A string key is no set, and must not seem to be absent for that.
            Err(failure) if failure.code == Code::UnknownSet && self.redis.names.has_prefixes() => {
                let detail = "the key names no set, and TYPE is only for sets: for a string key, use EXISTS";
                Err(Failure::new(Code::UnknownSet, detail))
            }
            Err(failure) if failure.code == Code::UnknownSet => Ok(false),
            other => other,
        }
    }

    pub(super) fn is_empty(&mut self, set: &str) -> Result<bool, Failure> {
        self.size(set, |size| size.is_zero())
    }

    fn size<R>(&mut self, set: &str, ask: impl FnOnce(&Size<'_>) -> R) -> Result<R, Failure> {
        let live = self.reader_of(set)?.live;
        let size = Size::new(&live, self.redis.service.replica.now());
        Ok(off_thread_if(size.work() > INLINE_ENTRIES, || ask(&size)))
    }

    fn reader(&mut self, key: &[u8]) -> Result<Reader<'a>, Failure> {
        self.reader_of(self.redis.names.set(key)?)
    }

    pub(super) fn reader_of(&mut self, name: &str) -> Result<Reader<'a>, Failure> {
        let mut reader = self.redis.service.reader(name)?;
        if let Some(replay) = self.replays.get_mut(name) {
            reader.live = off_thread_if(replay.work() > INLINE_ENTRIES, || replay.live())?;
        } else if let Some(live) = self.pinned.get(name) {
            reader.live = live.clone();
        }
        Ok(reader)
    }
}

/// Writes a reply for each key. A member that has no value gives `1`. With an error it has written nothing.
pub(super) fn write_values(
    Values { members, values }: Values<'_>,
    service: &Service,
    output: &mut Output,
) -> Result<(), Failure> {
    let bytes = values.iter().map(|value| FRAME_BYTES + value.map_or(0, <[u8]>::len)).sum();
    if bytes > INLINE_BATCH_BYTES {
        output.room.add(service, bytes as u64)?;
    }
    output.bytes.reserve(bytes);
    for (is_member, value) in members.into_iter().zip(values) {
        if is_member { output.bulk(value.unwrap_or(b"1")) } else { output.null() }
    }
    Ok(())
}

#[inline]
fn write_answers(method: Method, answers: &[bool], output: &mut Output) {
    if method == Method::Exact { output.bits(answers) } else { output.booleans(answers) }
}

/// For long work, first hands this thread's other connections to another thread.
#[inline]
pub(super) fn off_thread_if<R>(is_long: bool, work: impl FnOnce() -> R) -> R {
    if is_long { tokio::task::block_in_place(work) } else { work() }
}

/// Whether each key after the first is a network that holds the first. That is how rspamd searches a plain
/// hash for an address. The address's own answer covers its networks, and knows the exceptions too.
fn is_address_with_its_networks(keys: &[impl AsRef<str>]) -> bool {
    let [address, networks @ ..] = keys else { return false };
    let mut scratch = Vec::new();
    let address = KeyType::Ip.canonical(address.as_ref(), &mut scratch).ok().and_then(Network::from_bytes);
    networks.iter().all(|network| match (Pattern::parse(network.as_ref(), KeyType::Ip), address) {
        (Some(Ok(Pattern::Addresses { range, .. })), Some(address)) => {
            range.networks().any(|network| network.holds(address))
        }
        _ => false,
    })
}
