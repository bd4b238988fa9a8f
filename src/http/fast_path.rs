//! The plainest requests, answered without building a request or a response.
//!
//! The kernel takes three quarters of a single lookup's time, and hyper's header maps and state machine
//! take most of the rest. So while a connection sends only whole, bodiless `GET`s of lookups, one at a
//! time, each reply is written straight into a buffer. If a read holds anything else, or a request that
//! would be refused, hyper gets the bytes of that read and keeps the connection. Nothing here frames a
//! body or reports an error, so the fast path cannot disagree with hyper on where a request ends.

use std::mem::MaybeUninit;
use std::time::{Duration, Instant, SystemTime};

use axum::http::{HeaderMap, HeaderName, HeaderValue};

use super::layers::no_store;
use super::layers::request_id::RequestId;
use super::lookup::SingleLookup;
use super::{Http, access};
use crate::server::RequestKind;

const MAX_HEADERS: usize = 24;
/// The bytes that a URI should hold. A request with any other byte in its URI is left to hyper.
const ORDINARY: [bool; 256] = {
    let (mut table, mut byte) = ([false; 256], 0);
    while byte < 128 {
        table[byte as usize] =
            matches!(byte, b'!' | b'$'..=b';' | b'=' | b'?'..=b'Z' | b'_' | b'a'..=b'z' | b'~');
        byte += 1;
    }
    table
};

/// What a lookup needs of a request.
#[derive(Debug, Default, PartialEq)]
pub(super) struct PlainGet<'a> {
    pub(super) path: &'a str,
    pub(super) query: Option<&'a str>,
    pub(super) accept: Option<&'a [u8]>,
    pub(super) authorization: Option<&'a [u8]>,
    pub(super) id: Option<&'a [u8]>,
}

impl<'a> PlainGet<'a> {
    /// Returns `None` unless `input` is exactly one keep-alive HTTP/1.1 `GET` with no body.
    #[inline]
    pub(super) fn parse(input: &'a [u8]) -> Option<Self> {
        let mut headers = [const { MaybeUninit::uninit() }; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut []);
        let status = request.parse_with_uninit_headers(input, &mut headers).ok()?;
        if status != httparse::Status::Complete(input.len())
            || request.method != Some("GET")
            || request.version != Some(1)
        {
            return None;
        }
        let is_ordinary =
            |target: &str| target.bytes().fold(true, |all, byte| all & ORDINARY[usize::from(byte)]);
        let target = request.path.filter(|target| target.starts_with('/') && is_ordinary(target))?;
        let (path, query) =
            target.split_once('?').map_or((target, None), |(path, query)| (path, Some(query)));
        let mut plain = Self { path, query, ..Self::default() };
        for &mut httparse::Header { name, value } in request.headers {
            let is = |wanted: &str| name.eq_ignore_ascii_case(wanted);
            if is("accept") {
                plain.accept.get_or_insert(value);
            } else if is("authorization") {
                plain.authorization.get_or_insert(value);
            } else if is("x-request-id") {
                plain.id.get_or_insert(value);
            } else if is("content-length")
                || is("transfer-encoding")
                || is("expect")
                || is("upgrade")
                || (is("connection") && !value.eq_ignore_ascii_case(b"keep-alive"))
            {
                return None;
            }
        }
        Some(plain)
    }
}

/// One connection's buffers.
pub(super) struct FastPath {
    body: Vec<u8>,
    reply: Vec<u8>,
    date: String,
    date_expires: Instant,
}

impl FastPath {
    pub(super) fn new() -> Self {
        Self { body: Vec::new(), reply: Vec::new(), date: String::new(), date_expires: Instant::now() }
    }

    /// The whole reply, or `None` to leave the request to hyper.
    #[inline]
    pub(super) fn answer(&mut self, http: &Http, input: &[u8]) -> Option<&[u8]> {
        let (service, started) = (&*http.service, Instant::now());
        let plain = PlainGet::parse(input)?;
        let single = SingleLookup::parse(plain.path, plain.query)?
            .ok()
            .filter(|single| single.min_generation.is_none())?;
        let tokens = service.access.tokens();
        let caller = access::identify(&**tokens, plain.authorization);
        if service.is_draining() || !caller.may_read(single.set) {
            return None;
        }
        self.body.clear();
        let may_see_authors = || caller.may_see_authors(single.set, || is_local(http, input));
        let headers = single.write_answer(service, plain.accept, may_see_authors, &mut self.body).ok()?;
        if started >= self.date_expires {
            self.date = httpdate::fmt_http_date(SystemTime::now());
            self.date_expires = started + Duration::from_secs(1);
        }
        let (id, mut length) = (RequestId::choose(plain.id), itoa::Buffer::new());
        let pieces: [&[u8]; 14] = [
            b"HTTP/1.1 200 OK\r\ncontent-type: ",
            headers.content_type.as_bytes(),
            b"\r\nmemberd-version: ",
            &headers.version,
            b"\r\ncache-control: ",
            no_store::CACHE_CONTROL.as_bytes(),
            b"\r\nx-request-id: ",
            id.as_bytes(),
            b"\r\ncontent-length: ",
            length.format(self.body.len()).as_bytes(),
            b"\r\ndate: ",
            self.date.as_bytes(),
            b"\r\n\r\n",
            &self.body,
        ];
        self.reply.clear();
        for piece in pieces {
            self.reply.extend_from_slice(piece);
        }
        service.metrics.observe(RequestKind::Lookup, started.elapsed());
        Some(&self.reply)
    }
}

/// Parses the request again, for the few answers that depend on its other headers.
#[cold]
fn is_local(http: &Http, input: &[u8]) -> bool {
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    let _ = request.parse(input);
    let convert = |header: &httparse::Header<'_>| {
        Some((HeaderName::try_from(header.name).ok()?, HeaderValue::from_bytes(header.value).ok()?))
    };
    let headers: Option<HeaderMap> = request.headers.iter().map(convert).collect();
    headers.is_some_and(|headers| access::is_local(http, &headers))
}
