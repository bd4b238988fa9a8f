//! `/range/{prefix}`, as Pwned Passwords serves it. No message quotes the prefix.

use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use xxhash_rust::xxh3::xxh3_64;

use super::answer::with_version;
use super::call::{Call, Reply, entity_tags, header_text, split_set};
use super::generation::MinGeneration;
use super::problem::Problem;
use super::range_rows::Rows;
use super::{access, pieces};
use crate::code::Code;
use crate::key::Prefix;
use crate::server::{Right, Room};
use crate::set::SetName;

const ADD_PADDING: HeaderName = HeaderName::from_static("add-padding");
const SHA1_BYTES: usize = 20;
const NTLM_BYTES: usize = 16;
/// What the work on a usual range takes. A longer reply is counted once it has been made.
const WORK_BYTES: u64 = 512 << 10;

/// The settings of a set that has the range API.
#[derive(Clone)]
pub(crate) struct RangeApi {
    /// The set that `mode=ntlm` asks.
    pub(crate) ntlm_set: Option<SetName>,
}

/// A page on any site may read the reply, and a refusal too. The reply depends on no cookie.
pub(super) async fn get(call: Call<'_>) -> Reply {
    let is_open = call.http.range_apis.load().contains_key(call.set);
    let mut reply = answer(call).await.into_response();
    if is_open {
        let headers = reply.headers_mut();
        headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, const { HeaderValue::from_static("*") });
        headers.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, const { HeaderValue::from_static("etag") });
    }
    Ok(reply)
}

/// A browser sends no token with this request, so the reply is the same for every set.
pub(super) async fn preflight() -> Reply {
    let headers = [
        (header::ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
        (header::ACCESS_CONTROL_ALLOW_METHODS, "GET"),
        (header::ACCESS_CONTROL_ALLOW_HEADERS, "authorization, add-padding, if-none-match, *"),
        (header::ACCESS_CONTROL_MAX_AGE, "86400"),
    ];
    Ok((StatusCode::NO_CONTENT, headers).into_response())
}

async fn answer(call: Call<'_>) -> Reply {
    let Call { http, service, head, .. } = call;
    let mut params = call.params();
    let mode = params.text("mode")?;
    let is_ntlm = mode.as_deref().is_some_and(|mode| mode.eq_ignore_ascii_case("ntlm"));
    let api = http.range_apis.load().get(call.set).cloned();
    let ntlm_set = api.as_ref().and_then(|api| api.ntlm_set.as_ref()).map(SetName::as_str);
    let set = if is_ntlm { ntlm_set.unwrap_or(call.set) } else { call.set };
    access::check(http, Right::Read, Some(set), &head.headers)?;
    if api.is_none() {
        if let Err(error) = service.live(set)
            && error.code() == Code::UnknownSet
        {
            return Err(error.into());
        }
        return Err(Problem::new(
            Code::NotFound,
            "the range API is off for this set: give it --range-api, or `range_api = true` in the config file",
        ));
    }
    if is_ntlm && ntlm_set.is_none() {
        return Err(Problem::invalid(
            "this set names no NTLM set: drop mode, or name one with --ntlm-set, which may be this set",
        ));
    }
    if !is_ntlm && mode.is_some_and(|mode| !mode.eq_ignore_ascii_case("sha1")) {
        return Err(Problem::invalid("mode is not valid: give sha1 or ntlm"));
    }
    let prefix =
        split_set(head.uri.path()).1.strip_prefix("/range/").and_then(|prefix| prefix.parse::<Prefix>().ok());
    let prefix = prefix.ok_or_else(|| {
        Problem::new(Code::InvalidKey, "the prefix is not valid: give the hash's first 5 hex digits")
    })?;
    let generation = params.parsed::<MinGeneration>("min_generation")?;
    params.finish()?;
    if let Some(generation) = generation {
        Box::pin(generation.reach(&service.replica, set)).await?;
    }
    let mut room = Room::default();
    room.grow_to(service, WORK_BYTES).await?;
    let live = service.live(set)?;
    if live.has_adds_to_sort() {
        let live = live.clone();
        tokio::task::spawn_blocking(move || live.sort_adds()).await.expect("a sort panicked");
    }
    let range = live.range(prefix, service.replica.now())?;
    if ntlm_set.is_some() && range.width > 0 && (range.width == NTLM_BYTES) != (ntlm_set == Some(set)) {
        let detail = format!(
            "the set {set} has hashes of {} digits, and the NTLM set, and no other, must have 32: check the sets' sources",
            2 * range.width
        );
        return Err(Problem::new(Code::NoRanges, detail));
    }
    let rows = Rows::of(&range, if is_ntlm { NTLM_BYTES } else { SHA1_BYTES });
    let (reply, body) = render(rows, &head.headers);
    Ok(with_version(pieces::batch_reply(reply, body, room, service), &live.list.version_text))
}

/// The tag is weak, since it stands for the real rows, whatever the padding and the coding.
fn render(rows: Rows, request: &HeaderMap) -> (Response, Vec<u8>) {
    let tag = format!("{:016x}", xxh3_64(rows.real()));
    let headers = [
        (header::ETAG, HeaderValue::try_from(format!("W/\"{tag}\"")).expect("it is hex digits")),
        (header::CACHE_CONTROL, const { HeaderValue::from_static("no-cache") }),
        (header::VARY, const { HeaderValue::from_static("accept-encoding, add-padding") }),
    ];
    let mut reply = (headers, ()).into_response();
    if entity_tags(request, header::IF_NONE_MATCH).any(|known| known == tag || known == "*") {
        *reply.status_mut() = StatusCode::NOT_MODIFIED;
        return (reply, Vec::new());
    }
    reply.headers_mut().insert(header::CONTENT_TYPE, const { HeaderValue::from_static("text/plain") });
    let is_padded = header_text(request, ADD_PADDING).is_some_and(|text| text.eq_ignore_ascii_case("true"));
    let body = if is_padded { rows.padded(&mut rand::rng()) } else { rows.plain() };
    let Some(packed) = accepts_gzip(request).then(|| gzip(&body)).flatten() else { return (reply, body) };
    reply.headers_mut().insert(header::CONTENT_ENCODING, const { HeaderValue::from_static("gzip") });
    (reply, packed)
}

fn accepts_gzip(request: &HeaderMap) -> bool {
    let lists = request.get_all(header::ACCEPT_ENCODING).into_iter().filter_map(|value| value.to_str().ok());
    lists.flat_map(|list| list.split(',')).any(|item| {
        let (coding, weight) = item.split_once(';').unwrap_or((item, ""));
        let is_refused = weight.split_once('=').is_some_and(|(_, weight)| weight.trim().parse() == Ok(0.0));
        coding.trim().eq_ignore_ascii_case("gzip") && !is_refused
    })
}

/// Random digits have no repeats to search for, so they get only a Huffman code.
fn gzip(body: &[u8]) -> Option<Vec<u8>> {
    /// zlib's way to ask for a window of 2¹⁵ bytes, in gzip's wrapper.
    const GZIP_WINDOW: i32 = 16 + 15;
    let strategy = zlib_rs::Strategy::HuffmanOnly;
    let config = zlib_rs::DeflateConfig { window_bits: GZIP_WINDOW, strategy, ..Default::default() };
    let mut packed = vec![0; zlib_rs::compress_bound(body.len()) + 32];
    let (written, zlib_rs::ReturnCode::Ok) = zlib_rs::compress_slice(&mut packed, body, config) else {
        return None;
    };
    let len = written.len();
    packed.truncate(len);
    Some(packed)
}
