//! Who may read and who may write, decided from the headers alone.

use std::net::IpAddr;

use axum::http::{HeaderMap, header};
use subtle::ConstantTimeEq;

use super::call::header_bytes;
use super::problem::Problem;
use crate::code::Code;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Need {
    Nothing,
    Read,
    Write,
}

pub(crate) struct Access {
    pub(crate) admin_token: Option<String>,
    pub(crate) read_token: Option<String>,
    pub(crate) listens_on_loopback: bool,
}

impl Access {
    #[inline]
    pub(super) fn may_read(&self, authorization: Option<&[u8]>) -> bool {
        self.read_token.is_none()
            || bears(authorization, self.read_token.as_deref())
                | bears(authorization, self.admin_token.as_deref())
    }

    #[inline]
    pub(super) fn check(&self, need: Need, headers: &HeaderMap) -> Result<(), Problem> {
        let unauthorized = |which| {
            Problem::new(
                Code::Unauthorized,
                format!("the token is missing or wrong: send `Authorization: Bearer` with the {which} token"),
            )
        };
        let authorization = header_bytes(headers, header::AUTHORIZATION);
        match need {
            Need::Nothing => Ok(()),
            Need::Read if self.may_read(authorization) => Ok(()),
            Need::Read => Err(unauthorized("read")),
            Need::Write if bears(authorization, self.admin_token.as_deref()) => Ok(()),
            Need::Write if self.admin_token.is_some() => Err(unauthorized("admin")),
            // Whoever may not read the set may not replace or sample it either.
            Need::Write if self.listens_on_loopback && is_plainly_local(headers) => {
                self.check(Need::Read, headers)
            }
            Need::Write => Err(Problem::new(
                Code::WritesDisabled,
                "with no admin token, only direct local requests to a loopback listener may write: start the server with --admin-token-file or MEMBERD_ADMIN_TOKEN",
            )),
        }
    }
}

fn bears(authorization: Option<&[u8]>, token: Option<&str>) -> bool {
    let (Some((scheme, given)), Some(token)) =
        (authorization.and_then(|value| value.split_at_checked("Bearer ".len())), token)
    else {
        return false;
    };
    scheme.eq_ignore_ascii_case(b"Bearer ") && token.as_bytes().ct_eq(given.trim_ascii()).into()
}

/// Rules out a proxy on this machine, a rebound DNS name, and a web page from elsewhere.
fn is_plainly_local(headers: &HeaderMap) -> bool {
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
    let own_origin = headers
        .get(header::ORIGIN)
        .is_none_or(|origin| origin.as_bytes().strip_prefix(b"http://") == Some(host.as_bytes()));
    loopback && !forwarded && own_origin
}
