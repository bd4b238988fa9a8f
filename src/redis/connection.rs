//! One Redis connection: reading, writing and waiting.
//!
//! Nothing is read while replies wait to be taken, so a client that never reads cannot grow our memory.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::RedisPort;
use super::audit::Asked;
use super::commit::{Replays, commit};
use super::execute::Executor;
use super::input::{Fatal, Input};
use super::output::Output;
use super::session::{Round, Session};
use super::step::Step;
use crate::audit::Line;
use crate::budget::Reservation;
use crate::server::{Activity, ConnectionState, OverLimit, Protocol, Room, Stream, Watched};

/// An unfinished command or transaction that is longer than this is a batch. It counts as in flight, and
/// has the time of a body. A shorter command has the time of a request's headers.
const BATCH_BYTES: usize = 16 << 10;
/// How much of what has already arrived may join a commit.
const READ_AHEAD_BYTES: usize = 1 << 20;
const OUTPUT_BYTES: usize = 64 << 10;
/// Replies that gather may take this much even when the budget is spent, since their edits have been made.
const ASSURED_OUTPUT_BYTES: u64 = 1 << 20;

impl Protocol for RedisPort {
    fn serve(self: Arc<Self>, mut stream: Stream, activity: &Activity) -> BoxFuture<'_, ()> {
        async move {
            if Connection::new(&self, Watched { stream: &mut stream, activity }).run().await.is_ok() {
                activity.enter(ConnectionState::Idle);
                stream.close().await;
            }
        }
        .boxed()
    }

    fn alpn(&self) -> &'static [&'static str] {
        &[]
    }

    fn clear_text_refusal(&self) -> Vec<u8> {
        b"-ERR this port speaks TLS: use rediss://, or redis-cli --tls\r\n".into()
    }
}

struct Connection<'a> {
    port: &'a RedisPort,
    stream: Watched<'a>,
    session: Session,
    input: Input,
    round: Round,
    output: Output,
    in_flight: Reservation,
    room: Room,
    /// For the batch that is arriving.
    deadline: Option<tokio::time::Instant>,
}

impl<'a> Connection<'a> {
    fn new(port: &'a RedisPort, stream: Watched<'a>) -> Self {
        let redis = port.0.load_full();
        // A pool opens connections before it needs them.
        stream.activity.enter(ConnectionState::Idle);
        Self {
            port,
            input: Input::default(),
            round: Round::default(),
            output: Output::default(),
            in_flight: redis.service.in_flight.reserve(),
            session: Session::new(redis, stream.stream),
            stream,
            room: Room::default(),
            deadline: None,
        }
    }

    /// `Ok` if it is we who end the connection.
    async fn run(mut self) -> io::Result<()> {
        let mut has_more = false;
        loop {
            if !has_more {
                self.receive().await?;
            }
            let started = Instant::now();
            self.take_up_names();
            self.session.take(&mut self.input, &mut self.round);
            if self.round.has_edits {
                Box::pin(self.edit(started)).await?;
            } else if !self.round.steps.is_empty() {
                if !self.round.refusals.is_empty() {
                    Box::pin(self.audit(Vec::new())).await;
                }
                self.answer(0..self.round.steps.len(), Replays::new(), started).await?;
            }
            if self.session.release(&mut self.input) > 0 {
                self.deadline = None;
            }
            has_more = self.round.is_full;
            // The protocol cannot tell a client to move, so it is served for as long as the port is open.
            let is_at_rest = self.input.size_bytes() == 0 && !self.session.has_transaction();
            if self.round.is_last || is_at_rest && self.session.redis.service.is_closing() {
                return Ok(());
            }
            self.round.clear();
        }
    }

    #[inline]
    fn take_up_names(&mut self) {
        let current = self.port.0.load();
        if !Arc::ptr_eq(&current, &self.session.redis) {
            self.session.redis = current.clone();
        }
    }

    /// Waits for more input. If the client is to be refused instead, it ends the round.
    #[inline]
    async fn receive(&mut self) -> io::Result<()> {
        let activity = self.stream.activity;
        let held = self.input.size_bytes();
        let count = if held <= BATCH_BYTES {
            if self.in_flight.bytes() > 0 {
                self.in_flight.shrink_to(0);
                self.room = Room::default();
            }
            if !self.input.has_part_of_command() {
                activity.enter(ConnectionState::Idle);
            } else if activity.state() != ConnectionState::Headers {
                activity.enter(ConnectionState::Headers);
            }
            self.stream.read_buf(&mut self.input.buffer()).await?
        } else {
            activity.enter(ConnectionState::Handling);
            if let Err(refusal) = Box::pin(self.hold_input()).await {
                self.round.end(Fatal::Refused(refusal.into()));
                return Ok(());
            }
            let timeout = self.session.redis.service.limits.body_timeout;
            let deadline = *self.deadline.get_or_insert_with(|| tokio::time::Instant::now() + timeout);
            let Ok(count) =
                tokio::time::timeout_at(deadline, self.stream.read_buf(&mut self.input.buffer())).await
            else {
                self.round.end(Fatal::Refused(OverLimit::late().into()));
                return Ok(());
            };
            count?
        };
        if count == 0 { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(()) }
    }

    /// Counts the input, which has grown to a batch.
    async fn hold_input(&mut self) -> Result<(), OverLimit> {
        let service = &self.session.redis.service;
        if !self.in_flight.try_resize(self.input.size_bytes() as u64) {
            return Err(OverLimit::in_flight());
        }
        let bytes = self.input.work_bytes(service.limits.batch_keys);
        self.room.grow_to(service, bytes).await?;
        self.room.set(service, bytes);
        Ok(())
    }

    /// A commit takes long, so it is worth taking along whatever has arrived.
    fn read_ahead(&mut self) {
        while !self.round.is_full && !self.round.is_last && self.input.size_bytes() < READ_AHEAD_BYTES {
            let held = self.input.size_bytes();
            if held > BATCH_BYTES && !matches!(self.hold_input().now_or_never(), Some(Ok(()))) {
                return;
            }
            let Some(Ok(1..)) = self.stream.read_buf(&mut self.input.buffer()).now_or_never() else { return };
            self.session.take(&mut self.input, &mut self.round);
        }
    }

    async fn edit(&mut self, started: Instant) -> io::Result<()> {
        self.read_ahead();
        let mut first = 0;
        let mut asked =
            if self.session.auditor.is_some() { Asked::among(&self.round.steps) } else { Vec::new() };
        while first < self.round.steps.len() {
            self.stream.activity.enter(ConnectionState::Handling);
            let (count, replays) =
                commit(&self.session.redis, &self.input, &mut self.round.steps[first..]).await;
            if let Some(auditor) = self.session.auditor {
                let done: Vec<_> =
                    asked.drain(..asked.partition_point(|asked| asked.step < first + count)).collect();
                self.audit(auditor.committed(
                    &self.session.redis,
                    &self.input,
                    &done,
                    &self.round.steps,
                    replays.clone(),
                ))
                .await;
            }
            self.answer(first..first + count, replays, started).await?;
            first += count;
        }
        Ok(())
    }

    /// Writes the lines of the round's refusals, and then `lines`.
    async fn audit(&mut self, lines: Vec<Line>) {
        if let Some(log) = self.session.redis.service.audit_log() {
            log.append(self.round.refusals.drain(..).chain(lines).collect()).await;
        }
    }

    /// It never waits for the client while it holds an old version of a set, which could be large. The
    /// replies gather instead, and count as in flight.
    #[inline]
    async fn answer(&mut self, steps: Range<usize>, replays: Replays, started: Instant) -> io::Result<()> {
        let Self { stream, output, .. } = self;
        stream.activity.enter(ConnectionState::Handling);
        let mut executor = Executor::new(&self.session.redis, &self.input, replays, started);
        let mut gathered = None;
        for step in &self.round.steps[steps] {
            let inner = match step {
                Step::Exec { steps, .. } => match Box::pin(executor.pin(step)).await {
                    Ok(()) => &steps[..],
                    Err(failure) => {
                        executor.refuse(&failure, output);
                        continue;
                    }
                },
                _ => &[],
            };
            for step in [step].into_iter().chain(inner) {
                executor.answer(step, output);
                if output.bytes.len() < OUTPUT_BYTES {
                    continue;
                }
                if executor.holds_versions() {
                    hold(
                        gathered.get_or_insert_with(|| self.session.redis.service.in_flight.reserve()),
                        output,
                    )?;
                } else {
                    send(stream, output).await?;
                    gathered = None;
                    stream.activity.enter(ConnectionState::Handling);
                }
            }
            executor.unpin();
        }
        drop(executor);
        send(stream, output).await
    }
}

#[inline]
async fn send(stream: &mut Watched<'_>, output: &mut Output) -> io::Result<()> {
    stream.activity.enter(ConnectionState::Idle);
    stream.write_all(&output.bytes).await?;
    output.bytes.clear();
    output.bytes.shrink_to(OUTPUT_BYTES);
    output.room = Room::default();
    stream.flush().await
}

fn hold(in_flight: &mut Reservation, output: &Output) -> io::Result<()> {
    let bytes = output.bytes.len() as u64;
    if bytes <= ASSURED_OUTPUT_BYTES {
        in_flight.set(bytes);
    }
    in_flight.try_resize(bytes).then_some(()).ok_or(io::ErrorKind::OutOfMemory.into())
}
