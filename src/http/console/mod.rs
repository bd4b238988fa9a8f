//! The console: one page with its style and its script inside. It holds no data, and asks the API for all.

use axum::http::{StatusCode, header};
use axum::response::{Html, IntoResponse};

use super::access;
use super::call::{Call, Reply, header_text};
use crate::server::Right;

const SCRIPT: &str = concat!(
    "\"use strict\";\n",
    include_str!("api.js"),
    include_str!("dom.js"),
    include_str!("dialog.js"),
    include_str!("ask.js"),
    include_str!("edits.js"),
    include_str!("set.js"),
    include_str!("main.js"),
);

/// The page is public where tokens are named. With only a read token, a browser that lacks it gets the page
/// with a 401. Either way the page then asks the user for a token.
pub(super) async fn page(call: Call<'_>) -> Reply {
    let nonce = format!("{:032x}", rand::random::<u128>());
    // Only this script and this style run, and no string can become markup.
    let policy = format!(
        "default-src 'none'; script-src 'nonce-{nonce}'; style-src 'nonce-{nonce}'; connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"
    );
    let html =
        format!(include_str!("page.html"), nonce = nonce, style = include_str!("style.css"), script = SCRIPT);
    let page = ([(header::CONTENT_SECURITY_POLICY, policy)], Html(html));
    let from_browser =
        header_text(&call.head.headers, header::ACCEPT).is_some_and(|accept| accept.contains("text/html"));
    match access::check(call.http, Right::Read, None, &call.head.headers) {
        Ok(()) => Ok(page.into_response()),
        Err(_) if call.service.access.tokens().is_closed() => Ok(page.into_response()),
        Err(_) if from_browser => {
            Ok((StatusCode::UNAUTHORIZED, [(header::WWW_AUTHENTICATE, "Bearer")], page).into_response())
        }
        Err(problem) => Err(problem),
    }
}
