//! `GET /keys?effective=true`.

use std::io::Write;

use axum::http::{StatusCode, header};
use axum::response::IntoResponse;

use super::answer::with_version;
use super::call::{Call, Reply, entity_tags};
use super::pieces;
use super::problem::Problem;
use crate::code::Code;
use crate::key::KeyType;
use crate::set::Effective;

const NETWORKS_IN_PIECE: usize = 1024;

pub(super) async fn networks(call: Call<'_>, as_json: bool) -> Reply {
    let Call { service, head, set, .. } = call;
    let live = service.live(set)?;
    let (key_type, version) = (live.list.snapshot.meta.key_type, live.list.version_text);
    if key_type != KeyType::Ip {
        return Err(Problem::invalid(format!(
            "effective is for a set of the key type ip, and this one has {key_type}: drop it, or give list_only=true"
        )));
    }
    let lease = service.downloads.lease_buffers()?;
    let mut memory = service.replica.memory().try_reserve(Effective::work_bytes(&live)).ok_or_else(|| {
        let detail = "merging the set's networks now would pass --max-memory: try again shortly, or raise it";
        Problem::new(Code::Overloaded, detail)
    })?;
    let now = service.replica.now();
    let merge = move || {
        let effective = Effective::of(&live, now)?;
        memory.shrink_to(effective.size_bytes());
        Ok::<_, Problem>((effective.digest(), effective, memory))
    };
    let (digest, effective, memory) =
        tokio::task::spawn_blocking(merge).await.expect("an export panicked")?;
    let tag = format!("{digest:016x}{}", if as_json { "-json" } else { "" });
    let is_known =
        entity_tags(&head.headers, header::IF_NONE_MATCH).any(|known| known == tag || known == "*");
    let headers = [(header::ETAG, format!("\"{tag}\""))];
    if is_known {
        return Ok(with_version((StatusCode::NOT_MODIFIED, headers).into_response(), &version));
    }
    let mut networks = effective.into_networks().enumerate();
    let runs = std::iter::from_fn(move || {
        let mut piece = Vec::new();
        for (index, network) in networks.by_ref().take(NETWORKS_IN_PIECE) {
            let comma = if index == 0 { "" } else { "," };
            let written =
                if as_json { write!(piece, "{comma}\n\"{network}\"") } else { writeln!(piece, "{network}") };
            written.expect("a vector takes any write");
        }
        (!piece.is_empty()).then_some(piece)
    });
    let (content_type, [start, end]) =
        if as_json { ("application/json", ["[", "\n]\n"]) } else { ("text/plain; charset=utf-8", ["", ""]) };
    let body = pieces::on_demand([start.into()].into_iter().chain(runs).chain([end.into()]), (lease, memory));
    Ok(with_version((headers, [(header::CONTENT_TYPE, content_type)], body).into_response(), &version))
}
