//! From a connection's commands to steps, with its transaction.
//!
//! The commands that `MULTI` queues are not copied. They stay in the input until `EXEC`.

use std::sync::Arc;

use super::Redis;
use super::audit::Auditor;
use super::command::{self, Command, Kind};
use super::failure::{Failure, quote};
use super::handshake::{Client, integer};
use super::input::{Fatal, Input, Words, check_size};
use super::step::Step;
use crate::audit::Line;
use crate::code::Code;
use crate::message::Edge;
use crate::server::{Denied, OverLimit, Right, Stream};

/// A round takes no further command once it has this many, or this many errors, which take more room.
const ROUND_COMMANDS: usize = 16_384;
const ROUND_ERRORS: usize = 256;
/// How many edits of an aborted transaction get a line in the audit log.
const MOST_ABORTED_LINES: usize = 100;

pub(super) struct Session {
    /// It stays the same for a round, so that a key means the same set when it is checked and when it is used.
    pub(super) redis: Arc<Redis>,
    client: Client,
    transaction: Option<Transaction>,
    /// `None` unless there is an audit log.
    pub(super) auditor: Option<Auditor>,
}

struct Transaction {
    /// The place of its first command.
    first: usize,
    keys: usize,
    /// What `EXEC` will get. From then on its commands are not kept.
    refusal: Option<Failure>,
    /// The audit log's lines for its first edits, in case `EXEC` is refused.
    unwritten: Vec<Line>,
}

/// The commands that are answered together.
#[derive(Default)]
pub(super) struct Round {
    pub(super) steps: Vec<Step>,
    pub(super) has_edits: bool,
    /// The audit log's lines for the edits that were refused before any commit.
    pub(super) refusals: Vec<Line>,
    /// It stopped before the input did.
    pub(super) is_full: bool,
    /// The connection ends with it.
    pub(super) is_last: bool,
    commands: usize,
    errors: usize,
}

impl Round {
    /// Keeps the room of its steps, unless that is much.
    pub(super) fn clear(&mut self) {
        let mut steps = std::mem::take(&mut self.steps);
        steps.clear();
        steps.shrink_to(256);
        *self = Self { steps, ..Self::default() };
    }

    pub(super) fn end(&mut self, fatal: Fatal) {
        let failure = match fatal {
            Fatal::Refused(failure) => failure,
            Fatal::OtherProtocol(failure) => {
                self.clear();
                failure
            }
        };
        self.steps.push(Step::Error(failure));
        self.is_last = true;
    }
}

impl Session {
    pub(super) fn new(redis: Arc<Redis>, stream: &Stream) -> Self {
        let client = Client::new(&redis);
        let auditor =
            redis.service.audit_log().map(|_| Auditor { peer: stream.peer(), client_id: client.id });
        Self { client, redis, transaction: None, auditor }
    }

    /// Adds to `round` the commands that `input` has whole, as far as they fit.
    #[inline]
    pub(super) fn take(&mut self, input: &mut Input, round: &mut Round) {
        let limits = &{ self.redis.service.limits };
        self.client.refresh();
        while !round.is_full && !round.is_last {
            match input.parse(limits, self.client.needs_token()) {
                Ok(true) => self.take_last(input, round),
                Ok(false) => break,
                Err(fatal) => return round.end(fatal),
            }
            round.commands += 1;
            // What passed every check for one key passes them for the next.
            if let Some(Step::AskEach(_, run)) = round.steps.last_mut() {
                while round.commands < ROUND_COMMANDS && input.parse_repeat(limits).is_some() {
                    run.end += 1;
                    round.commands += 1;
                }
            }
            round.is_full = round.commands >= ROUND_COMMANDS || round.errors >= ROUND_ERRORS;
        }
        if let Some(transaction) =
            self.transaction.as_mut().filter(|transaction| transaction.refusal.is_none())
        {
            // Blank lines count too, since they stay in the input with the rest.
            let bytes = match round.is_full {
                true => input.bytes_of(transaction.first..input.len()),
                false => input.size_bytes() - input.bytes_of(0..transaction.first),
            };
            transaction.refusal = check_size(limits, bytes).err().map(Failure::aborting);
        }
    }

    /// Drops from `input` what has been answered, and no transaction still needs. Returns how many commands that is.
    pub(super) fn release(&mut self, input: &mut Input) -> usize {
        let open = self.transaction.as_mut().filter(|transaction| transaction.refusal.is_none());
        let kept = open.map(|transaction| std::mem::take(&mut transaction.first));
        let count = kept.unwrap_or(input.len());
        input.discard(count);
        count
    }

    pub(super) fn has_transaction(&self) -> bool {
        self.transaction.is_some()
    }

    #[inline]
    fn take_last(&mut self, input: &Input, round: &mut Round) {
        let max_keys = self.redis.service.limits.batch_keys;
        let place = input.len() - 1;
        let words = input.words(place);
        let has_prefixes = self.redis.names.has_prefixes();
        let found = command::find(words.get(0), has_prefixes);
        let checked = found
            .ok_or_else(|| command::unknown(words.get(0), has_prefixes))
            .and_then(|command| self.check(command, words));
        let is_exec = found.is_some_and(|command| command.kind == Kind::Exec);
        let mut unwritten = Vec::new();
        if let (Some(auditor), Some(command)) = (self.auditor, found) {
            unwritten = self.audit(auditor, command, words, checked.as_ref().err(), round);
        }
        let step = match (checked, &mut self.transaction) {
            (Err(failure), _) if is_exec => {
                self.transaction = None;
                Err(failure.aborting())
            }
            (checked, Some(transaction))
                if !found.is_some_and(|command| is_never_queued(command.kind)) || checked.is_err() =>
            {
                transaction.keys += checked.as_ref().map_or(1, |command| command.keys(words));
                if transaction.refusal.is_none() && checked.is_err() {
                    let line = "EXECABORT Transaction discarded because of previous errors.";
                    transaction.refusal = Some(Failure::invalid(line));
                } else if transaction.refusal.is_none() && transaction.keys > max_keys {
                    transaction.refusal = Some(Failure::from(OverLimit::keys(max_keys)).aborting());
                }
                checked.map(|_| Step::Queued)
            }
            (checked, _) => checked.and_then(|command| self.step(command, input, place, round)),
        };
        if let Err(failure) = &step {
            unwritten.iter_mut().for_each(|line| line.error = Some(failure.code));
            round.refusals.append(&mut unwritten);
        }
        round.errors += usize::from(step.is_err());
        step.unwrap_or_else(|failure| refusal(failure, words, has_prefixes)).join(&mut round.steps, input);
    }

    #[inline]
    fn check(&self, command: &'static Command, words: Words<'_>) -> Result<&'static Command, Failure> {
        command.check(words)?;
        self.check_rights(command, words)?;
        let limit = self.redis.service.limits.batch_keys;
        if command.keys(words) > limit { Err(OverLimit::keys(limit).into()) } else { Ok(command) }
    }

    /// Notes an edit that is refused, or that is queued. For `EXEC`, returns the lines of the edits that were queued.
    #[inline(never)]
    fn audit(
        &mut self,
        auditor: Auditor,
        command: &Command,
        words: Words<'_>,
        failure: Option<&Failure>,
        round: &mut Round,
    ) -> Vec<Line> {
        let line = |code| auditor.refused(&self.redis, command, words, self.client.caller(), code);
        match (&mut self.transaction, failure) {
            (Some(transaction), _) if command.kind == Kind::Exec => {
                return std::mem::take(&mut transaction.unwritten);
            }
            _ if command.right != Right::Edit => {}
            (_, Some(failure)) => round.refusals.push(line(failure.code)),
            (Some(transaction), None) if transaction.unwritten.len() < MOST_ABORTED_LINES => {
                transaction.unwritten.push(line(Code::InvalidRequest))
            }
            _ => {}
        }
        Vec::new()
    }

    /// A key that names no set gets its error later, from a client that may ask at all.
    #[inline]
    fn check_rights(&self, command: &Command, words: Words<'_>) -> Result<(), Failure> {
        let has_same_rights_for_all_sets =
            command.right == Right::Read && !self.client.caller().tokens().is_closed();
        if has_same_rights_for_all_sets || command.kind.last_key() == 0 {
            return self.client.check(command.right, None);
        }
        command.redis_keys(words).try_for_each(|key| {
            let set = self.redis.names.set_for(command.kind, key).ok();
            self.client
                .check(command.right, set)
                .map_err(|failure| self.hide_name(failure, command, set, key))
        })
    }

    /// A client that may not read a set is not told which set a prefix or a Redis key stands for.
    #[cold]
    fn hide_name(&self, failure: Failure, command: &Command, set: Option<&str>, key: &[u8]) -> Failure {
        let caller = self.client.caller();
        if failure.code != Code::Forbidden
            || set.is_none_or(|set| set.as_bytes() == key || caller.may_read(set))
        {
            return failure;
        }
        let set = format!("of the key '{}'", quote(key));
        Failure::new(Code::Forbidden, Denied::explain_forbidden(caller.name(), command.right, &set))
    }

    #[inline]
    fn step(
        &mut self,
        command: &'static Command,
        input: &Input,
        place: usize,
        round: &mut Round,
    ) -> Result<Step, Failure> {
        let words = input.words(place);
        Ok(match command.kind {
            Kind::AskOne(method) => Step::AskEach(method, place..place + 1),
            Kind::AskMany(method) => Step::AskMany(method, place),
            Kind::GetOne => Step::GetOne(place),
            Kind::GetMany => Step::GetMany(place),
            Kind::Count => Step::Count(place),
            Kind::Exists if !self.redis.names.has_prefixes() => Step::Exists(place),
            Kind::Exists | Kind::Get | Kind::GetEach | Kind::TimeToLive(_) => Step::Strings(command, place),
            Kind::Type => Step::Type(place),
            Kind::Edit(_)
            | Kind::AddWithExpiry
            | Kind::Set
            | Kind::SetWithExpiry(_)
            | Kind::SetIfAbsent
            | Kind::Delete => {
                round.has_edits = true;
                Step::Edit(command, place, self.client.caller().clone())
            }
            Kind::Multi if self.has_transaction() => {
                return Err(Failure::invalid("ERR MULTI calls can not be nested"));
            }
            Kind::Multi => {
                self.transaction =
                    Some(Transaction { first: place + 1, keys: 0, refusal: None, unwritten: Vec::new() });
                Step::Status("OK")
            }
            Kind::Exec => self.exec(input, place, round)?,
            Kind::Discard => {
                self.transaction.take().ok_or(Failure::invalid("ERR DISCARD without MULTI"))?;
                Step::Status("OK")
            }
            // There is no WATCH to undo, but pools send this to reset a connection.
            Kind::Unwatch => Step::Status("OK"),
            Kind::Ping if words.len() > 2 => return Err(Failure::arity(command.name)),
            Kind::Ping => {
                self.redis
                    .service
                    .check_ready(self.client.caller())
                    .map_err(|reason| Failure::new(Code::NotReady, reason.spell(Edge::Redis)))?;
                if words.len() == 1 { Step::Status("PONG") } else { Step::Echo(place) }
            }
            Kind::Echo => Step::Echo(place),
            Kind::Hello => self.client.hello(words)?,
            Kind::Auth => self.client.auth(words)?,
            Kind::Client => self.client.client(words)?,
            Kind::Select => match integer(words.get(1)).ok_or_else(Failure::not_an_integer)? {
                0 => Step::Status("OK"),
                _ => return Err(Failure::invalid("ERR DB index is out of range")),
            },
            Kind::Quit => {
                round.is_last = true;
                Step::Status("OK")
            }
            Kind::Reset => {
                self.transaction = None;
                self.client.reset();
                Step::Reset
            }
            Kind::Command => Step::Commands(place),
            Kind::Info => Step::Info(place, self.client.caller().clone()),
        })
    }

    #[inline(never)]
    fn exec(&mut self, input: &Input, end: usize, round: &mut Round) -> Result<Step, Failure> {
        let transaction = self.transaction.take().ok_or(Failure::invalid("ERR EXEC without MULTI"))?;
        if let Some(refusal) = transaction.refusal {
            return Err(refusal);
        }
        let bytes = input.bytes_of(transaction.first..end);
        check_size(&self.redis.service.limits, bytes).map_err(Failure::aborting)?;
        let mut steps = Vec::new();
        let mut replies = 0;
        for place in transaction.first..end {
            // A nested MULTI has had its error, and was not queued. Any other command was known when it was.
            let queued =
                command::find(input.words(place).get(0), true).filter(|command| command.kind != Kind::Multi);
            let Some(command) = queued else { continue };
            // The token may have been withdrawn since the command was queued.
            if let Err(failure) = self.check_rights(command, input.words(place)) {
                return Err(failure.aborting());
            }
            let step = self.step(command, input, place, round);
            step.unwrap_or_else(|failure| refusal(failure, input.words(place), true)).join(&mut steps, input);
            replies += 1;
        }
        Ok(Step::Exec { replies, steps })
    }
}

#[cold]
fn refusal(failure: Failure, words: Words<'_>, has_prefixes: bool) -> Step {
    Step::Error(failure.with_is_about_sets(command::is_about_sets(words.get(0), has_prefixes)))
}

fn is_never_queued(kind: Kind) -> bool {
    matches!(kind, Kind::Multi | Kind::Exec | Kind::Discard | Kind::Quit | Kind::Reset)
}
