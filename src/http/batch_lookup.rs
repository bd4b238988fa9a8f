//! `POST` of `/contains`, `/bloom` and `/lookup`.

use std::sync::Arc;

use axum::http::header;
use axum::response::IntoResponse;
use bytes::Bytes;

use super::answer::{Answers, wants_text, write_batch};
use super::batch::{self, Rules, Syntax};
use super::body::read_batch;
use super::call::{Call, Reply, header_bytes, media_type};
use super::form;
use super::keys::{Keys, with_gaps};
use super::params::Params;
use super::pieces::batch_reply;
use super::problem::Problem;
use crate::budget::Reservation;
use crate::log::Generation;
use crate::server::{INLINE_BATCH_BYTES, Reader, Room, Service};
use crate::set::{Answer, LookupError, Method};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum OnInvalid {
    Error,
    Null,
}

/// What a request asks of each of its keys.
#[derive(Clone, Copy)]
struct Question {
    method: Method,
    explains: bool,
    rules: Rules,
}

impl Question {
    fn new(params: &mut Params<'_>, method: Method, service: &Service) -> Result<Self, Problem> {
        let explains = method == Method::Exact && params.flag("explain")? == Some(true);
        let allows_gaps = params.choice("invalid")? == Some(OnInvalid::Null);
        Ok(Self { method, explains, rules: Rules { max_keys: service.limits.batch_keys, allows_gaps } })
    }

    /// Makes room to parse `body`, to look its keys up, and to write the reply.
    async fn room_for(self, body: &[u8], syntax: Syntax, service: &Service) -> Result<Room, Problem> {
        let (per_key, per_byte) = match self {
            Self { explains: true, .. } => (256, 5),
            Self { rules: Rules { allows_gaps: true, .. }, .. } => (128, 2),
            _ => (72, 2),
        };
        let keys = batch::most_keys(body, syntax, self.rules.max_keys) as u64;
        let mut room = Room::default();
        room.grow_to(service, per_key * keys + per_byte * body.len() as u64).await?;
        Ok(room)
    }

    fn ask(self, reader: &Reader<'_>, mut keys: Keys<'_>) -> Result<Answers, Problem> {
        match self.ask_all(reader, &keys) {
            Err(LookupError::InvalidKey { .. } | LookupError::KeyTooLong { .. })
                if self.rules.allows_gaps =>
            {
                keys.retain(|key| reader.is_valid(key));
                Ok(self.ask_all(reader, &keys)?)
            }
            Err(error @ LookupError::InvalidKey { .. }) => {
                let Problem { code, detail, .. } = error.into();
                Err(Problem::new(code, format!("{detail}. With invalid=null the other keys are answered")))
            }
            answers => Ok(answers?),
        }
    }

    fn ask_all(
        self,
        reader: &Reader<'_>,
        Keys { keys, gaps, .. }: &Keys<'_>,
    ) -> Result<Answers, LookupError> {
        if self.explains {
            return Ok(Answers::Explained(with_gaps::<Answer>(reader.explain(keys)?, gaps)));
        }
        let answers = reader.look_up(self.method, keys)?;
        Ok(if gaps.is_empty() {
            Answers::Whole(answers)
        } else {
            Answers::WithGaps(with_gaps(answers, gaps))
        })
    }
}

pub(super) async fn one_set(call: Call<'_>, method: Method) -> Reply {
    let mut params = call.params();
    let question = Question::new(&mut params, method, call.service)?;
    call.catch_up_with(params).await?;
    let Call { service, head, body, set, .. } = call;
    let media_type = media_type(&head.headers)?;
    let batch = read_batch(service, &head.headers, body).await?;
    form::refuse_as_batch(head, &batch.0)?;
    let as_text = wants_text(header_bytes(&head.headers, header::ACCEPT));
    let set = set.to_owned();
    let room = question.room_for(&batch.0, Syntax::of(&media_type), service).await?;
    off_thread_if_large(service, batch, move |service, bytes| {
        let keys = batch::read(bytes, &media_type, question.rules)?;
        let reader = service.reader(&set)?;
        let mut body = Vec::new();
        let headers = write_batch(&mut body, &question.ask(&reader, keys)?, method, &reader.live, as_text);
        Ok(batch_reply(headers.on(Vec::new()), body, room, service))
    })
    .await
}

pub(super) async fn many_sets(call: Call<'_>) -> Reply {
    let mut params = call.params();
    let question = Question::new(&mut params, Method::Exact, call.service)?;
    let min_generation = params.count("min_generation")?;
    params.finish()?;
    let Call { service, head, body, .. } = call;
    media_type(&head.headers)?;
    let batch = read_batch(service, &head.headers, body).await?;
    let room = question.room_for(&batch.0, Syntax::Json, service).await?;
    if let Some(generation) = min_generation {
        let names =
            off_thread_if_large(service, (batch.0.clone(), service.in_flight.reserve()), move |_, bytes| {
                Ok(batch::parse_sets(bytes, question.rules)?
                    .into_iter()
                    .map(|(name, _)| name)
                    .collect::<Vec<_>>())
            });
        for name in names.await? {
            service.replica.catch_up(name.as_str(), Generation(generation)).await?;
        }
    }
    off_thread_if_large(service, batch, move |service, bytes| {
        let mut body = b"{".to_vec();
        for (name, keys) in batch::parse_sets(bytes, question.rules)? {
            let reader = service.reader(name.as_str())?;
            let answers = question.ask(&reader, keys).map_err(|Problem { code, detail, .. }| {
                Problem::new(code, format!("in the set {name}, {detail}"))
            })?;
            body.extend_from_slice(format!("\"{name}\":").as_bytes());
            write_batch(&mut body, &answers, Method::Exact, &reader.live, false);
            body.pop_if(|last| *last == b'\n');
            body.push(b',');
        }
        body.pop_if(|last| *last == b',');
        body.extend_from_slice(b"}\n");
        Ok(batch_reply([(header::CONTENT_TYPE, "application/json")].into_response(), body, room, service))
    })
    .await
}

/// Runs `work` on this thread if the batch is small. A large batch goes to a blocking thread, where it
/// holds up no other connection.
async fn off_thread_if_large<T: Send + 'static>(
    service: &Arc<Service>,
    (bytes, in_flight): (Bytes, Reservation),
    work: impl FnOnce(&Service, &[u8]) -> Result<T, Problem> + Send + 'static,
) -> Result<T, Problem> {
    if bytes.len() <= INLINE_BATCH_BYTES {
        return work(service, &bytes);
    }
    let service = service.clone();
    let work = move || {
        let _counted_until_here = in_flight;
        work(&service, &bytes)
    };
    tokio::task::spawn_blocking(work).await.expect("a batch panicked")
}
