//! Asking a server, in batches. Anything but a whole answer is an error.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use reqwest::{Client, RequestBuilder, StatusCode, header};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tokio::runtime::Runtime;
use url::Url;

use super::sets::{AskedSet, Hits};
use crate::key::KeyType;
use crate::labels::{from_base64, in_line};
use crate::library::{Explanation, Listing};
use crate::set::SetName;
use crate::source::{causes, http_client};

const TIMEOUT: Duration = Duration::from_secs(30);
/// The pauses before each further try.
const PAUSES: [Duration; 4] =
    [Duration::from_millis(100), Duration::from_millis(500), Duration::from_secs(1), Duration::from_secs(2)];

pub(crate) struct Server {
    url: Url,
    token: Option<String>,
    min_generation: Option<String>,
    client: Client,
    runtime: Runtime,
    /// The most keys to send at once. It is halved whenever the server finds a batch too large.
    batch_keys: AtomicUsize,
}

pub(crate) struct ServerSet {
    server: Arc<Server>,
    name: SetName,
    pub(super) key_type: KeyType,
}

struct Failure {
    /// It is `None` if no reply arrived.
    status: Option<StatusCode>,
    reason: String,
}

impl Server {
    pub(crate) fn new(
        url: Url,
        token: Option<String>,
        min_generation: Option<String>,
    ) -> Result<Arc<Self>, String> {
        let client = http_client()?;
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
        let runtime = runtime
            .map_err(|error| format!("a thread cannot start ({error}): raise the limit on threads"))?;
        Ok(Arc::new(Self { url, token, min_generation, client, runtime, batch_keys: usize::MAX.into() }))
    }

    /// The set, and whether it is empty. It fails unless the set can answer now, so that even a scan with no
    /// keys reports a wrong name.
    pub(crate) fn set(self: &Arc<Self>, name: &SetName) -> Result<(AskedSet, bool), String> {
        #[derive(Deserialize)]
        struct Stats {
            key_type: KeyType,
            keys: u64,
            edits: Edits,
        }
        #[derive(Deserialize)]
        struct Edits {
            added: u64,
        }
        let describe = |failure: Failure| {
            let is_absent =
                name.as_str() == SetName::DEFAULT && matches!(failure.status.map(u16::from), Some(404 | 503));
            let hint =
                if is_absent { ". To ask another set, give --set NAME or --field NAME=SET" } else { "" };
            self.describe(name, failure) + hint
        };
        self.look_up(name, &[], false).map_err(describe)?;
        let Stats { key_type, keys, edits } =
            self.send(|| self.client.get(self.route(name, "stats"))).map_err(describe)?;
        let set = ServerSet { server: self.clone(), name: name.clone(), key_type };
        Ok((AskedSet::OnServer(set.into()), keys == 0 && edits.added == 0))
    }

    fn look_up(&self, set: &SetName, keys: &[Cow<'_, str>], explains: bool) -> Result<Reply, Failure> {
        let mut url = self.route(set, "contains");
        url.query_pairs_mut()
            .append_pair("hits_only", "true")
            .extend_pairs(explains.then_some(("explain", "true")))
            .extend_pairs(self.min_generation.as_ref().map(|generation| ("min_generation", generation)));
        let body = bytes::Bytes::from(serde_json::to_vec(keys).expect("keys are plain text"));
        let post = || {
            self.client.post(url.clone()).header(header::CONTENT_TYPE, "application/json").body(body.clone())
        };
        self.send(post)
    }

    fn route(&self, set: &SetName, route: &str) -> Url {
        let mut url = self.url.clone();
        url.set_path(&format!("{}/sets/{set}/{route}", self.url.path().trim_end_matches('/')));
        url
    }

    /// Lookups change nothing, so one that may have failed by chance is sent again.
    fn send<T: DeserializeOwned>(&self, request: impl Fn() -> RequestBuilder) -> Result<T, Failure> {
        let mut pauses = PAUSES.into_iter();
        loop {
            match self.runtime.block_on(self.send_once(request())) {
                Err(failure)
                    if failure.is_transient()
                        && let Some(pause) = pauses.next() =>
                {
                    std::thread::sleep(pause)
                }
                outcome => return outcome,
            }
        }
    }

    async fn send_once<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T, Failure> {
        #[derive(Deserialize)]
        struct Problem {
            detail: String,
        }
        let lost = |error: reqwest::Error| Failure { status: None, reason: causes(&error.without_url()) };
        let request = self.token.iter().fold(request, RequestBuilder::bearer_auth);
        let reply = request.timeout(TIMEOUT).send().await.map_err(lost)?;
        let (status, body) = (reply.status(), reply.bytes().await.map_err(lost)?);
        let reason = match (status, serde_json::from_slice(&body)) {
            (StatusCode::OK, Ok(answer)) => return Ok(answer),
            (StatusCode::UNAUTHORIZED, _) => {
                "give a token that it knows, in --token-file or MEMBERD_TOKEN".into()
            }
            _ if let Ok(Problem { detail }) = serde_json::from_slice(&body) => {
                in_line(detail.as_bytes()).to_string()
            }
            _ => "that is not a reply of memberd: check --server, and any proxy on the way".into(),
        };
        Err(Failure { status: Some(status), reason })
    }

    fn describe(&self, set: &SetName, Failure { status, reason }: Failure) -> String {
        let server = self.url.origin().ascii_serialization();
        match status {
            Some(status) => format!("{server} answered {status} for the set {set}: {reason}"),
            None => format!("{server} does not answer ({reason}): check --server, and that the server runs"),
        }
    }
}

impl Failure {
    fn is_transient(&self) -> bool {
        self.status.is_none_or(|status| matches!(status.as_u16(), 408 | 429 | 502..=504))
    }
}

impl ServerSet {
    pub(super) fn ask(&self, keys: &[Cow<'_, str>], explains: bool) -> Result<Hits, String> {
        let (server, mut hits, mut first) = (&self.server, Hits::default(), 0);
        while first < keys.len() {
            let batch = &keys[first..][..server.batch_keys.load(Relaxed).min(keys.len() - first)];
            let outcome = server.look_up(&self.name, batch, explains);
            match outcome.and_then(|reply| self.add(reply, batch, first, explains, &mut hits)) {
                Ok(()) => first += batch.len(),
                Err(Failure { status: Some(StatusCode::PAYLOAD_TOO_LARGE), .. }) if batch.len() > 1 => {
                    server.batch_keys.fetch_min(batch.len() / 2, Relaxed);
                }
                Err(failure) => return Err(server.describe(&self.name, failure)),
            }
        }
        Ok(hits)
    }

    /// Adds the `reply` to `batch`, whose first key has the position `first`.
    fn add(
        &self,
        reply: Reply,
        batch: &[Cow<'_, str>],
        first: usize,
        explains: bool,
        hits: &mut Hits,
    ) -> Result<(), Failure> {
        let are_own = reply.hits.iter().all(|hit| batch.get(hit.position).is_some_and(|key| *key == hit.key));
        if !are_own || reply.invalid.iter().any(|&position| position >= batch.len()) {
            let reason = "that is the reply to another request: check any proxy on the way".into();
            return Err(Failure { status: Some(StatusCode::OK), reason });
        }
        hits.invalid.extend(reply.invalid.iter().map(|position| first + position));
        hits.members.extend(reply.hits.iter().map(|hit| first + hit.position));
        if explains {
            hits.explanations.extend(reply.hits.into_iter().map(|hit| hit.explanation(self.key_type)));
        }
        Ok(())
    }
}

#[derive(Deserialize)]
struct Reply {
    hits: Vec<Hit>,
    invalid: Vec<usize>,
}

#[derive(Deserialize)]
struct Hit {
    position: usize,
    key: String,
    r#match: Option<String>,
    edit: Option<String>,
    value: Option<String>,
    value_base64: Option<String>,
    sources: Option<Vec<Source>>,
}

#[derive(Deserialize)]
struct Source {
    name: String,
    entry: String,
    value: Option<String>,
    value_base64: Option<String>,
}

impl Hit {
    fn explanation(self, key_type: KeyType) -> Explanation {
        let bytes = |text: Option<String>, base64: Option<String>| {
            text.map(Vec::from).or_else(|| from_base64(&base64?))
        };
        let listing = |Source { name, entry, value, value_base64 }| Listing {
            name,
            entry,
            value: bytes(value, value_base64),
        };
        Explanation {
            member: true,
            entry: Some(self.edit.or(self.r#match).unwrap_or_else(|| key_type.respell(&self.key))),
            value: bytes(self.value, self.value_base64),
            sources: self.sources.map(|sources| sources.into_iter().map(listing).collect()),
        }
    }
}
