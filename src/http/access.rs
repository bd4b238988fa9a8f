//! Reading a request's credentials from its headers.

use std::net::IpAddr;

use axum::http::{HeaderMap, HeaderName, header};

use super::Http;
use super::call::header_bytes;
use super::problem::Problem;
use crate::code::Code;
use crate::server::{Access, Denied, Right};

const GATEWAY_TOKEN: HeaderName = HeaderName::from_static("memberd-token");

#[inline]
pub(super) fn check(http: &Http, right: Right, headers: &HeaderMap) -> Result<(), Problem> {
    let token = bearer_token(header_bytes(headers, header::AUTHORIZATION));
    let unauthorized = |which| {
        Problem::new(
            Code::Unauthorized,
            format!("the token is missing or wrong: send `Authorization: Bearer` with the {which} token"),
        )
    };
    let is_local = || http.is_on_loopback && is_plainly_local(headers, http.has_tls);
    http.service.access.check(right, token, is_local).map_err(|denied| match denied {
        Denied::NeedsReadToken => unauthorized("read"),
        Denied::NeedsEditToken => unauthorized("edit"),
        Denied::NoAdminToken => Problem::new(
            Code::WritesDisabled,
            "this takes the admin token, and the server has only an edit token: start it with --admin-token-file or MEMBERD_ADMIN_TOKEN",
        ),
        Denied::NeedsAdminToken => unauthorized("admin"),
        Denied::ReadOnly => Problem::new(
            Code::WritesDisabled,
            "this server was started with --read-only: write to one that was not, such as an edge node's origin",
        ),
        Denied::NotLocal => Problem::new(
            Code::WritesDisabled,
            "with no admin token, only direct local requests to a loopback listener may write: start the server with --admin-token-file or MEMBERD_ADMIN_TOKEN",
        ),
    })
}

/// Accepts the read token in `Authorization` or in `Memberd-Token`, because a gateway's `Authorization`
/// may be its client's. A wrong value in one header is ignored, since a gateway that sets one header
/// may pass on whatever its client put in the other.
#[inline]
pub(super) fn check_gateway(http: &Http, headers: &HeaderMap) -> Result<(), Problem> {
    let access = &http.service.access;
    if may_read(access, header_bytes(headers, header::AUTHORIZATION))
        || access.may_read(header_bytes(headers, GATEWAY_TOKEN))
    {
        return Ok(());
    }
    Err(Problem::new(
        Code::Unauthorized,
        "the token is missing or wrong: send `Authorization: Bearer` with the read token, or that token alone as `Memberd-Token`",
    ))
}

/// Whether a request with this `Authorization` header has `Right::Read`.
#[inline]
pub(super) fn may_read(access: &Access, authorization: Option<&[u8]>) -> bool {
    access.may_read(bearer_token(authorization))
}

#[inline]
fn bearer_token(authorization: Option<&[u8]>) -> Option<&[u8]> {
    let (scheme, token) = authorization?.split_at_checked("Bearer ".len())?;
    scheme.eq_ignore_ascii_case(b"Bearer ").then(|| token.trim_ascii())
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
