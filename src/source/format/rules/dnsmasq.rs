//! The lines of a dnsmasq configuration that block names, or let them resolve.

use std::net::IpAddr;

use super::zones::{Verdict, Zone};
use super::{Rule, most};
use crate::source::format::shape::is_domain;
use crate::source::format::trim;

pub(super) fn is_list(lines: &[&str]) -> bool {
    let is_rule =
        |line: &str| ["address=/", "server=/", "local=/"].iter().any(|start| line.starts_with(start));
    most(lines, is_rule)
        || lines.iter().any(|line| is_rule(line)) && lines.iter().all(|line| split(line).is_some())
}

/// An option's name and value.
fn split(line: &str) -> Option<(&str, &str)> {
    // A # begins a comment only after white space. Elsewhere it stands for an address, or comes
    // before a port.
    let end = line.match_indices('#').find(|&(at, _)| line[..at].ends_with(char::is_whitespace));
    let line = &line[..end.map_or(line.len(), |(at, _)| at)];
    let (name, value) = line.split_once('=').unwrap_or((line, ""));
    let name = trim(name);
    let is_option =
        name.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-');
    is_option.then_some((name, trim(value).trim_matches('"')))
}

pub(super) fn rule(line: &str) -> Rule {
    if line.starts_with('#') {
        return Rule::Comment;
    }
    let Some((option, value)) = split(line) else {
        return Rule::Invalid("a dnsmasq line is an option, as in address=/a.example/: mend it".into());
    };
    let (names, target) = match (option, value.strip_prefix('/').map(|rest| rest.rsplit_once('/'))) {
        ("address" | "server" | "local", Some(Some(parts))) => parts,
        ("address", None) | ("address" | "server" | "local", Some(None)) => {
            return Rule::Invalid(
                "the names must have a slash at each end, as in address=/a.example/: mend it".into(),
            );
        }
        ("conf-file" | "conf-dir" | "servers-file" | "addn-hosts" | "host-record", _) => {
            return Rule::Skipped;
        }
        // The line is another option that takes names, or a misspelt option.
        _ if value.starts_with('/') && value.split('/').nth(1).is_some_and(is_domain) => {
            return Rule::Skipped;
        }
        _ => return Rule::Nothing,
    };
    let address = target.parse::<IpAddr>();
    let blocks = match option {
        "address" => {
            target == "#" || address.is_ok_and(|address| address.is_unspecified() || address.is_loopback())
        }
        // A loopback server does not block, since a real resolver may listen there.
        _ => address.is_ok_and(|address| address.is_unspecified()),
    };
    // For one zone, dnsmasq prefers an address to a server, and a server to no answer, in any order.
    let (verdict, rank) = match option {
        _ if target.is_empty() => (Verdict::Blocked, 0),
        "address" if blocks => (Verdict::Blocked, 2),
        "address" => (Verdict::Answered, 2),
        _ if blocks => (Verdict::Blocked, 0),
        _ => (Verdict::Open, 1),
    };
    let zones = names.split('/').map(|name| Some(Zone { entry: entry(name)?, verdict, rank }));
    zones.collect::<Option<_>>().map_or(Rule::Skipped, Rule::Zones)
}

/// The entry for a name in a rule. Three forms have no entry: `#` means every name, the empty name
/// means every name with no dot, and `*a.example` ignores where labels end.
fn entry(name: &str) -> Option<String> {
    match name.trim_start_matches('.') {
        below if below.starts_with("*.") => Some(below.to_owned()),
        "" | "#" => None,
        name => (!name.starts_with('*')).then(|| format!(".{name}")),
    }
}
