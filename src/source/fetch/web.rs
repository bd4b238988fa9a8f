//! Opening an `http(s)://` source.

use std::collections::HashMap;
use std::sync::{Mutex, OnceLock};
use std::time::{Duration, Instant, SystemTime};

use futures_util::StreamExt;
use reqwest::header::{self, HeaderMap, HeaderName};
use reqwest::{Client, Response, StatusCode, redirect};
use url::Url;

use super::stream::{Pace, blocking_reader, causes, stalled};
use super::{Body, Credentials, Opened, Stamp};
use crate::source::{Hints, SourceError};
use crate::sys::lock;

const MAX_REDIRECTS: usize = 10;
/// A longer `Retry-After` is likelier a mistake than a wish.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(24 * 3600);

/// A client that follows no redirect by itself, and has no time limit of its own.
pub(crate) fn http_client() -> Result<Client, String> {
    let builder = Client::builder()
        .user_agent(concat!("memberd/", env!("CARGO_PKG_VERSION")))
        .redirect(redirect::Policy::none());
    builder.build().map_err(|error| {
        format!("the HTTP client cannot start ({}): install CA certificates", causes(&error))
    })
}

pub(super) struct Web {
    pace: Pace,
    /// The client is made on first use, since loading certificates slows the start.
    client: OnceLock<Result<Client, String>>,
    /// The URLs whose servers have asked for a pause, with the status that said so and the pause's end.
    pauses: Mutex<HashMap<Url, (StatusCode, Instant)>>,
}

impl Web {
    pub(super) fn new(pace: Pace) -> Self {
        Self { pace, client: OnceLock::new(), pauses: Mutex::default() }
    }

    /// Returns `None` if the server says that the source still matches `known`.
    pub(super) async fn open(
        &self,
        url: &Url,
        credentials: &Credentials,
        known: Option<&Stamp>,
    ) -> Result<Option<Opened>, SourceError> {
        if let Some(&(status, until)) =
            lock(&self.pauses).get(url).filter(|(_, until)| *until > Instant::now())
        {
            return Err(paused(status, until.saturating_duration_since(Instant::now())));
        }
        let timeout = self.pace.timeout;
        let reply = tokio::time::timeout(timeout, self.follow(url, credentials, known))
            .await
            .map_err(|_| stalled(timeout))??;
        match reply.status() {
            StatusCode::NOT_MODIFIED => Ok(None),
            StatusCode::OK | StatusCode::NON_AUTHORITATIVE_INFORMATION => Ok(Some(self.opened(url, reply))),
            status if let Some(pause) = retry_after(reply.headers()).filter(|pause| !pause.is_zero()) => {
                lock(&self.pauses).insert(url.clone(), (status, Instant::now() + pause));
                Err(paused(status, pause))
            }
            status => {
                let reason = format!(
                    "it answered {status}, and only 200 and 203 carry a list: check the address and its credentials"
                );
                let may_pass = status.is_server_error()
                    || matches!(status, StatusCode::ACCEPTED | StatusCode::TOO_MANY_REQUESTS);
                Err(if may_pass { SourceError::transient(reason) } else { SourceError::permanent(reason) })
            }
        }
    }

    /// Follows redirects. The HTTP client would do that too, but would send any header that it does not
    /// know to be secret on to the next server.
    async fn follow(
        &self,
        url: &Url,
        credentials: &Credentials,
        known: Option<&Stamp>,
    ) -> Result<Response, SourceError> {
        let client = self.client()?;
        let (mut url, mut headers) = (url.clone(), credentials.headers().clone());
        for _ in 0..=MAX_REDIRECTS {
            let request = client.get(url.clone()).headers(headers.clone());
            let request = match known {
                Some(Stamp::Remote { etag: Some(etag), .. }) => request.header(header::IF_NONE_MATCH, etag),
                Some(Stamp::Remote { modified: Some(date), .. }) => {
                    request.header(header::IF_MODIFIED_SINCE, date)
                }
                _ => request,
            };
            let reply = request.send().await.map_err(unreachable)?;
            let location = reply
                .headers()
                .get(header::LOCATION)
                .filter(|_| matches!(reply.status().as_u16(), 301..=303 | 307 | 308));
            let Some(mut next) =
                location.and_then(|location| url.join(str::from_utf8(location.as_bytes()).ok()?).ok())
            else {
                return Ok(reply);
            };
            if !is_same_server(&url, &next) {
                headers.clear();
            } else if next.username().is_empty() {
                let _ = next.set_username(url.username()).and(next.set_password(url.password()));
            }
            url = next;
        }
        Err(SourceError::permanent(format!(
            "it redirected more than {MAX_REDIRECTS} times: check the address"
        )))
    }

    fn client(&self) -> Result<Client, SourceError> {
        self.client.get_or_init(http_client).clone().map_err(SourceError::permanent)
    }

    fn opened(&self, url: &Url, reply: Response) -> Opened {
        let text = |name| header_text(reply.headers(), name).map(str::to_owned);
        // Last-Modified counts whole seconds. If it names the current second, it could hide another
        // change, so it is dropped.
        let modified =
            text(header::LAST_MODIFIED).filter(|modified| Some(modified) != text(header::DATE).as_ref());
        Opened {
            hints: Hints {
                name: Some(url.path().to_owned()),
                content_type: text(header::CONTENT_TYPE),
                ..Hints::default()
            },
            size: reply.content_length(),
            stamp: Some(Stamp::Remote { etag: text(header::ETAG), modified }),
            body: Body::Stream(blocking_reader(
                reply.bytes_stream().map(|chunk| chunk.map_err(reqwest::Error::without_url)),
                self.pace,
            )),
        }
    }
}

/// A move from plain HTTP to HTTPS, on the usual ports, stays on the same server.
fn is_same_server(from: &Url, to: &Url) -> bool {
    let is_upgrade = (from.scheme(), from.port(), to.scheme(), to.port()) == ("http", None, "https", None);
    from.origin() == to.origin() || (is_upgrade && from.host() == to.host())
}

fn header_text(headers: &HeaderMap, name: HeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok()
}

/// The pause that a reply asks for, in seconds or until a date by the server's own clock.
fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let date = |name| httpdate::parse_http_date(header_text(headers, name)?).ok();
    let pause = match header_text(headers, header::RETRY_AFTER)?.trim().parse() {
        Ok(seconds) => Duration::from_secs(seconds),
        Err(_) => date(header::RETRY_AFTER)?
            .duration_since(date(header::DATE).unwrap_or_else(SystemTime::now))
            .ok()?,
    };
    Some(pause.min(MAX_RETRY_AFTER))
}

fn paused(status: StatusCode, pause: Duration) -> SourceError {
    let rounded = humantime::format_duration(Duration::from_secs(pause.as_secs_f64().ceil() as u64));
    SourceError {
        reason: format!(
            "it answered {status} with Retry-After, and will not be asked again for {rounded}: wait, or ask it less often"
        ),
        retry_after: Some(pause),
    }
}

fn unreachable(error: reqwest::Error) -> SourceError {
    let causes = causes(&error.without_url());
    let remedy = match causes.contains("certificate") {
        true => {
            "give the server a certificate for that name which is not itself a CA's, and trust its issuer by SSL_CERT_FILE"
        }
        false => "check the address and the network",
    };
    SourceError::transient(format!("{causes}: {remedy}"))
}
