//! `POST` of `/contains`, `/bloom` and `/lookup`.

use std::sync::Arc;

use axum::http::header;
use axum::response::IntoResponse;
use bytes::Bytes;

use super::answer::{AnswerHeaders, wants_text};
use super::batch::{self, MAX_SETS, Rules, Syntax};
use super::batch_answer::{Answers, BatchReply};
use super::body::read_batch;
use super::call::{Call, Reply, header_bytes, media_type};
use super::generation::MinGeneration;
use super::keys::Keys;
use super::params::Params;
use super::pieces::batch_reply;
use super::problem::Problem;
use super::{access, form};
use crate::budget::Reservation;
use crate::code::Code;
use crate::log::Generation;
use crate::replica;
use crate::server::{Caller, INLINE_BATCH_BYTES, Reader, Room, Service};
use crate::set::{LookupError, Method, SetName, Values};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum OnInvalid {
    Error,
    Null,
}

/// How a reply lays its answers out.
#[derive(Clone, Copy, PartialEq)]
enum Form {
    Arrays,
    Lines,
    Hits,
}

/// What a request asks of each of its keys.
#[derive(Clone)]
struct Question {
    method: Method,
    wants_values: bool,
    /// The names of the only sources that count.
    sources: Option<String>,
    form: Form,
    rules: Rules,
    /// Who asks for an explanation, and whether that client is local.
    explains_to: Option<(Caller, bool)>,
}

impl Question {
    /// `on_invalid` holds unless the request says otherwise.
    fn new(
        params: &mut Params<'_>,
        method: Method,
        on_invalid: OnInvalid,
        call: &Call<'_>,
    ) -> Result<Self, Problem> {
        let mut flag = |name| Ok::<_, Problem>(method == Method::Exact && params.flag(name)? == Some(true));
        let (explains, wants_values, hits_only) = (flag("explain")?, flag("values")?, flag("hits_only")?);
        let sources = if method == Method::Exact { params.text("sources")?.map(String::from) } else { None };
        let on_invalid =
            params.choice("invalid")?.unwrap_or(if hits_only { OnInvalid::Null } else { on_invalid });
        let rules =
            Rules { max_keys: call.service.limits.batch_keys, allows_gaps: on_invalid == OnInvalid::Null };
        let form = if hits_only { Form::Hits } else { Form::Arrays };
        let explains_to = explains.then(|| (call.caller(), access::is_local(call.http, &call.head.headers)));
        Ok(Self { method, wants_values, sources, form, rules, explains_to })
    }

    /// Makes room to parse `body`, to look its keys up, and to write a reply that has no values or sources.
    async fn room_for(&self, body: &[u8], syntax: Syntax, service: &Service) -> Result<Room, Problem> {
        let (per_key, per_byte) = match self {
            Self { explains_to: Some(_), .. } => (256, 5),
            Self { wants_values: true, .. } | Self { sources: Some(_), .. } => (192, 2),
            Self { rules: Rules { allows_gaps: true, .. }, .. } => (128, 2),
            _ => (72, 2),
        };
        let keys = batch::most_keys(body, syntax, self.rules.max_keys) as u64;
        let mut room = Room::default();
        room.grow_to(service, per_key * keys + per_byte * body.len() as u64).await?;
        Ok(room)
    }

    /// Asks one set about `keys`, and appends the answers to `reply`.
    fn answer(
        &self,
        reader: Reader<'_>,
        set: &str,
        mut keys: Keys<'_>,
        reply: &mut BatchReply<'_>,
    ) -> Result<AnswerHeaders, Problem> {
        let reader = reader.choosing(self.sources.as_deref())?;
        let answers = match self.ask(&reader, set, &keys) {
            Err(LookupError::InvalidKey { .. } | LookupError::KeyTooLong { .. })
                if self.rules.allows_gaps =>
            {
                keys.retain(|key| reader.is_valid(key));
                self.ask(&reader, set, &keys)?
            }
            Err(error @ LookupError::InvalidKey { .. }) => {
                let Problem { code, detail, .. } = error.into();
                return Err(Problem::new(
                    code,
                    format!("{detail}. With invalid=null the other keys are answered"),
                ));
            }
            answers => answers?,
        };
        match self.form {
            Form::Arrays => reply.write_arrays(&answers, self.method, &reader.live),
            Form::Lines => reply.write_lines(&answers, &reader.live),
            Form::Hits => reply.write_hits(&answers, &keys.keys, &reader.live),
        }
    }

    fn ask<'a>(
        &self,
        reader: &'a Reader<'_>,
        set: &str,
        Keys { keys, gaps, .. }: &Keys<'_>,
    ) -> Result<Answers<'a>, LookupError> {
        let plain = |members| Answers {
            members,
            values: None,
            explained: None,
            shows_authors: false,
            gaps: gaps.clone(),
        };
        if let Some((caller, is_local)) = &self.explains_to {
            let explained = reader.explain(keys)?;
            let values: Vec<_> = explained.iter().map(|answer| answer.value).collect();
            let has_values = reader.live.list.snapshot.list.as_ref().is_some_and(|list| list.has_values());
            let shows_values = self.wants_values || has_values || values.iter().any(Option::is_some);
            let members = explained.iter().map(|answer| answer.found).collect();
            let (values, shows_authors) =
                (shows_values.then_some(values), caller.may_see_authors(set, || *is_local));
            Ok(Answers { values, explained: Some(explained), shows_authors, ..plain(members) })
        } else if self.wants_values {
            let Values { members, values } = reader.values(keys)?;
            Ok(Answers { values: Some(values), ..plain(members) })
        } else {
            Ok(plain(reader.look_up(self.method, keys)?))
        }
    }
}

pub(super) async fn one_set(call: Call<'_>, method: Method) -> Reply {
    let mut params = call.params();
    let mut question = Question::new(&mut params, method, OnInvalid::Error, &call)?;
    call.catch_up_with(params).await?;
    let Call { service, head, body, set, .. } = call;
    let media_type = media_type(&head.headers)?;
    let batch = read_batch(service, &head.headers, body).await?;
    form::refuse_as_batch(head, &batch.0)?;
    if question.form == Form::Arrays && wants_text(header_bytes(&head.headers, header::ACCEPT)) {
        question.form = Form::Lines;
    }
    let set = set.to_owned();
    let room = question.room_for(&batch.0, Syntax::of(&media_type), service).await?;
    off_thread_if_large(service, batch, 1, move |service, bytes| {
        let keys = batch::read(bytes, &media_type, question.rules)?;
        let mut reply = BatchReply::new(service, room);
        let headers = question.answer(service.reader(&set)?, &set, keys, &mut reply)?;
        Ok(batch_reply(headers.on(Vec::new()), reply.body, reply.room, service))
    })
    .await
}

/// With the parameter `sets`, the body is one batch for all of those sets. Otherwise it has an array for each.
pub(super) async fn many_sets(call: Call<'_>) -> Reply {
    let mut params = call.params();
    let sets = params.text("sets")?;
    let on_invalid = if sets.is_some() { OnInvalid::Null } else { OnInvalid::Error };
    let question = Question::new(&mut params, Method::Exact, on_invalid, &call)?;
    let min_generation = params.parsed::<MinGeneration>("min_generation")?;
    params.finish()?;
    let caller = call.caller();
    let Call { service, head, body, .. } = call;
    let min_generation = match min_generation {
        Some(wanted) => Some(wanted.resolve(&service.replica).await?),
        None => None,
    };
    let media_type = media_type(&head.headers)?;
    let batch = read_batch(service, &head.headers, body).await?;
    let (syntax, rules) =
        (if sets.is_some() { Syntax::of(&media_type) } else { Syntax::Json }, question.rules);
    let room = question.room_for(&batch.0, syntax, service).await?;
    let asks_all = sets.as_deref() == Some("*");
    let shared = match sets {
        Some(sets) => {
            form::refuse_as_batch(head, &batch.0)?;
            Some(named_sets(&sets, min_generation, service, &caller).await?)
        }
        None => None,
    };
    if let Some(generation) = min_generation {
        let in_body = move |_: &Service, bytes: &[u8]| {
            Ok(batch::parse_sets(bytes, rules)?.into_iter().map(|(name, _)| name).collect::<Vec<_>>())
        };
        let names = match &shared {
            Some(names) => names.clone(),
            None => {
                off_thread_if_large(service, (batch.0.clone(), service.in_flight.reserve()), 1, in_body)
                    .await?
            }
        };
        for name in names {
            access::check_read(&caller, name.as_str())?;
            service.replica.catch_up(name.as_str(), generation).await?;
        }
    }
    let passes = shared.as_ref().map_or(1, Vec::len);
    off_thread_if_large(service, batch, passes, move |service, bytes| {
        let reply = BatchReply::new(service, room);
        let Some(names) = shared else {
            let batches = batch::parse_sets(bytes, rules)?;
            batches.iter().try_for_each(|(name, _)| access::check_read(&caller, name.as_str()))?;
            return answer_sets(service, &question, batches, false, reply);
        };
        let keys = batch::read(bytes, &media_type, rules)?;
        answer_sets(service, &question, names.into_iter().map(|name| (name, keys.clone())), asks_all, reply)
    })
    .await
}

/// The sets that the parameter `sets` stands for. `*` is those that `caller` may read. With `generation`, it
/// includes every such set that had been made by then.
async fn named_sets(
    sets: &str,
    generation: Option<Generation>,
    service: &Service,
    caller: &Caller,
) -> Result<Vec<SetName>, Problem> {
    if sets == "*" {
        if generation.is_some_and(|generation| service.replica.log().generation < generation) {
            service.replica.sync().await.map_err(replica::Error::from)?;
        }
        let reason = "this replica does not know all of its sets yet: try again shortly";
        let all = service.feeds.all_sets().ok_or_else(|| Problem::new(Code::NotReady, reason))?;
        return Ok(all.into_iter().filter(|name| caller.may_read(name.as_str())).collect());
    }
    let mut names = Vec::new();
    for name in sets.split(',') {
        let name = SetName::try_from(name.to_owned()).map_err(|rule| {
            Problem::invalid(format!("sets is * or names with commas between them: {rule}"))
        })?;
        if names.contains(&name) {
            return Err(Problem::invalid(format!("the set {name} is named twice: name it once")));
        }
        if names.len() == MAX_SETS {
            return Err(Problem::new(
                Code::TooLarge,
                format!("the request names more than {MAX_SETS} sets: split it"),
            ));
        }
        access::check_read(caller, name.as_str())?;
        names.push(name);
    }
    Ok(names)
}

fn answer_sets<'k>(
    service: &Service,
    question: &Question,
    batches: impl IntoIterator<Item = (SetName, Keys<'k>)>,
    asks_all: bool,
    mut reply: BatchReply<'_>,
) -> Reply {
    reply.body.push(b'{');
    for (name, keys) in batches {
        let reader = match service.reader(name.as_str()) {
            // The set has gone since the sets were listed.
            Err(error) if asks_all && error.code() == Code::UnknownSet => continue,
            // A later reload may have added it again. It is then left out until it has loaded, like any new set.
            Err(_) if asks_all && service.feeds.all_sets().is_some_and(|all| !all.contains(&name)) => {
                continue;
            }
            Err(_) if asks_all => service.reader(name.as_str())?,
            reader => reader?,
        };
        reply.check_room()?;
        reply.body.extend_from_slice(format!("\"{name}\":").as_bytes());
        question.answer(reader, name.as_str(), keys, &mut reply).map_err(
            |Problem { code, detail, .. }| Problem::new(code, format!("in the set {name}, {detail}")),
        )?;
        reply.body.pop_if(|last| *last == b'\n');
        reply.body.push(b',');
    }
    reply.body.pop_if(|last| *last == b',');
    reply.body.extend_from_slice(b"}\n");
    let response = [(header::CONTENT_TYPE, "application/json")].into_response();
    Ok(batch_reply(response, reply.body, reply.room, service))
}

/// Runs `work` on this thread if the batch is small. A large batch goes to a blocking thread, where it
/// holds up no other connection. `passes` is how often `work` goes through the batch.
async fn off_thread_if_large<T: Send + 'static>(
    service: &Arc<Service>,
    (bytes, in_flight): (Bytes, Reservation),
    passes: usize,
    work: impl FnOnce(&Service, &[u8]) -> Result<T, Problem> + Send + 'static,
) -> Result<T, Problem> {
    if bytes.len() * passes <= INLINE_BATCH_BYTES {
        return work(service, &bytes);
    }
    let service = service.clone();
    let work = move || {
        let _counted_until_here = in_flight;
        work(&service, &bytes)
    };
    tokio::task::spawn_blocking(work).await.expect("a batch panicked")
}
