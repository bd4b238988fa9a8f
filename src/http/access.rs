//! Reading a request's credentials from its headers.

use std::borrow::Cow;
use std::net::IpAddr;
use std::ops::Deref;

use axum::http::{HeaderMap, HeaderName, header};

use super::Http;
use super::call::header_bytes;
use super::problem::Problem;
use crate::code::Code;
use crate::labels::from_base64;
use crate::server::{Caller, Denied, Right, Tokens};

const GATEWAY_TOKEN: HeaderName = HeaderName::from_static("memberd-token");

/// The client that sent this `Authorization` header.
#[inline]
pub(super) fn identify<T: Deref<Target = Tokens>>(tokens: T, authorization: Option<&[u8]>) -> Caller<T> {
    let token = authorization.and_then(|header| match credentials(header, "Bearer ") {
        Some(token) => Some(Cow::Borrowed(token)),
        None => credentials(header, "Basic ").map(|coded| basic_password(coded).into()),
    });
    Caller::new(tokens, token.as_deref())
}

pub(super) fn caller(http: &Http, headers: &HeaderMap) -> Caller {
    identify(http.service.access.tokens().clone(), header_bytes(headers, header::AUTHORIZATION))
}

/// With no `set`, the request is about the server.
#[inline]
pub(super) fn check(
    http: &Http,
    right: Right,
    set: Option<&str>,
    headers: &HeaderMap,
) -> Result<(), Problem> {
    let (tokens, authorization) =
        (http.service.access.tokens(), header_bytes(headers, header::AUTHORIZATION));
    let verdict = identify(&**tokens, authorization).check(right, set, || is_local(http, headers));
    verdict.map_err(|denied| refusal(denied, right, set))?;
    // A browser adds Basic credentials by itself, but a page can send a bearer token only if it knows one.
    let has_bearer_token = || authorization.is_some_and(|header| credentials(header, "Bearer ").is_some());
    if right.changes_sets() && has_foreign_origin(headers) && !has_bearer_token() {
        return Err(Problem::new(
            Code::Forbidden,
            "the Origin header names another site, whose pages may not write here without a bearer token: send `Authorization: Bearer`, or have the proxy pass on the Host header",
        ));
    }
    Ok(())
}

/// Refuses a set that is named in a query or a body, unless `caller` may read it.
pub(super) fn check_read(caller: &Caller, set: &str) -> Result<(), Problem> {
    caller.check(Right::Read, Some(set), || false).map_err(|denied| refusal(denied, Right::Read, Some(set)))
}

/// Accepts a token in `Authorization` or in `Memberd-Token`, because a gateway's `Authorization` may be
/// its client's. A wrong value in one header is ignored, since a gateway that sets one header may pass on
/// whatever its client put in the other. No refusal is a 403, which the gateway would take for an answer.
#[inline]
pub(super) fn check_gateway(http: &Http, set: &str, headers: &HeaderMap) -> Result<(), Problem> {
    let tokens = http.service.access.tokens();
    if Caller::new(&**tokens, None).may_read(set)
        || identify(&**tokens, header_bytes(headers, header::AUTHORIZATION)).may_read(set)
        || Caller::new(&**tokens, header_bytes(headers, GATEWAY_TOKEN)).may_read(set)
    {
        return Ok(());
    }
    let detail = if tokens.is_closed() {
        "the token is missing or wrong, or lacks the right `read` over this set: send one that has it, as `Authorization: Bearer` or alone as `Memberd-Token`"
    } else {
        "the token is missing or wrong: send `Authorization: Bearer` with the read token, or that token alone as `Memberd-Token`"
    };
    Err(Problem::new(Code::Unauthorized, detail))
}

pub(super) fn is_local(http: &Http, headers: &HeaderMap) -> bool {
    http.is_on_loopback && is_plainly_local(headers, http.has_tls)
}

#[cold]
fn refusal(denied: Denied, right: Right, set: Option<&str>) -> Problem {
    let unauthorized = |which: &str| {
        let detail = format!("the token is missing or wrong: send `Authorization: Bearer` with {which}");
        Problem::new(Code::Unauthorized, detail)
    };
    match denied {
        Denied::NeedsToken => unauthorized(&format!("a token that has the right `{}`", right.name())),
        Denied::Forbidden(name) => {
            Problem::new(Code::Forbidden, Denied::explain_forbidden(&name, right, set.unwrap_or_default()))
        }
        Denied::NeedsReadToken => unauthorized("the read token"),
        Denied::NeedsEditToken => unauthorized("the edit token"),
        Denied::NeedsAdminToken => unauthorized("the admin token"),
        Denied::NoAdminToken => Problem::new(
            Code::WritesDisabled,
            "this takes the admin token, and the server has none: start it with --admin-token-file or MEMBERD_ADMIN_TOKEN",
        ),
        Denied::ReadOnly => Problem::new(
            Code::WritesDisabled,
            "this server was started with --read-only: write to one that was not, such as an edge node's origin",
        ),
        Denied::NotLocal => Problem::new(
            Code::WritesDisabled,
            "with no admin token, only direct local requests to a loopback listener may write: start the server with --admin-token-file or MEMBERD_ADMIN_TOKEN",
        ),
    }
}

/// What follows `scheme` in an `Authorization` header.
#[inline]
fn credentials<'a>(header: &'a [u8], scheme: &str) -> Option<&'a [u8]> {
    let (start, rest) = header.split_at_checked(scheme.len())?;
    start.eq_ignore_ascii_case(scheme.as_bytes()).then(|| rest.trim_ascii())
}

/// The user's name is ignored. Credentials that cannot be read give the empty password, which is no token.
fn basic_password(coded: &[u8]) -> Vec<u8> {
    let mut pair = str::from_utf8(coded).ok().and_then(from_base64).unwrap_or_default();
    let start = memchr::memchr(b':', &pair).map_or(pair.len(), |colon| colon + 1);
    pair.split_off(start)
}

/// The scheme is not compared, since a proxy in front may be what speaks TLS.
fn has_foreign_origin(headers: &HeaderMap) -> bool {
    headers.get_all(header::ORIGIN).into_iter().any(|origin| {
        let site =
            ["https://", "http://"].into_iter().find_map(|scheme| credentials(origin.as_bytes(), scheme));
        !site
            .zip(header_bytes(headers, header::HOST))
            .is_some_and(|(site, host)| site.eq_ignore_ascii_case(host))
    })
}

/// Whether the request shows no sign of a proxy on this machine, a rebound DNS name, or a web page from
/// elsewhere.
fn is_plainly_local(headers: &HeaderMap, has_tls: bool) -> bool {
    let Some(host) = headers.get(header::HOST).and_then(|host| host.to_str().ok()) else {
        return false;
    };
    let name =
        host.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok()).map_or(host, |(name, _)| name);
    let loopback = name.eq_ignore_ascii_case("localhost")
        || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok_and(|address| address.is_loopback());
    let forwarded = headers.keys().any(|name| {
        name.as_str().starts_with("x-forwarded-")
            || ["forwarded", "via", "x-real-ip"].contains(&name.as_str())
    });
    let scheme = if has_tls { "https://" } else { "http://" };
    let own_origin = headers
        .get(header::ORIGIN)
        .is_none_or(|origin| origin.as_bytes().strip_prefix(scheme.as_bytes()) == Some(host.as_bytes()));
    loopback && !forwarded && own_origin
}
