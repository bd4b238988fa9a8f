//! The confirmation of the two requests that destroy data: deleting a set, and forgetting all its edits.
//!
//! Either request can be what is left of a request about one key. A client that normalises paths turns
//! `DELETE /sets/v/keys/..` into `DELETE /sets/v`. A client that drops a null parameter turns `DELETE
//! /edits?key=` into `DELETE /edits`.

use super::call::Call;
use super::problem::Problem;

/// `given` is the parameter `confirm`. `effect` completes "this would ... the set NAME".
pub(super) fn check(call: &Call<'_>, given: Option<&str>, effect: &str) -> Result<(), Problem> {
    let set = call.set;
    let flaw = match given {
        Some(name) if name == set => return Ok(()),
        None if !call.http.confirms_deletes => return Ok(()),
        Some(_) => "confirm names another set",
        None => "the server runs with --confirm-deletes",
    };
    Err(Problem::invalid(format!(
        "this would {effect} the set {set}, and {flaw}: if you mean that, give ?confirm={set}. If you meant one key, the client has dropped it: send it as ?key=KEY"
    )))
}
