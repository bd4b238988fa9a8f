//! The entries of a hosts file.

use std::net::IpAddr;

use super::shape::is_domain;
use super::warning::Warning;
use super::{Collector, ListError, trim};
use crate::key::KeyType;
use crate::message::message;
use crate::source::options::FORMAT;

const LOCAL_NAMES: [&str; 16] = [
    "localhost",
    "localhost.localdomain",
    "localhost4",
    "localhost4.localdomain4",
    "localhost6",
    "localhost6.localdomain6",
    "local",
    "broadcasthost",
    "ip6-localhost",
    "ip6-loopback",
    "ip6-localnet",
    "ip6-mcastprefix",
    "ip6-allnodes",
    "ip6-allrouters",
    "ip6-allhosts",
    "0.0.0.0",
];

pub(super) fn read_line(line: &str, number: u64, keys: &mut Collector<'_, '_>) -> Result<(), ListError> {
    let (entry, has_comment) = line.split_once('#').map_or((line, false), |(entry, _)| (entry, true));
    let entry = trim(entry);
    keys.report.comments += u64::from(has_comment);
    match after_address(entry) {
        Some(names) => take_names(names, number, keys),
        None if entry.is_empty() => {
            keys.report.blanks += u64::from(!has_comment);
            Ok(())
        }
        // Blockers accept a name that has no address, so published files have such lines.
        None if is_domain(entry) || is_local(entry) => take_names(entry, number, keys),
        None => keys.skip(
            number,
            message!(
                "a hosts entry is an address and then names: mend the line, or give {}",
                FORMAT.set_to("lines")
            ),
        ),
    }
}

pub(super) fn take_names(names: &str, number: u64, keys: &mut Collector<'_, '_>) -> Result<(), ListError> {
    let key_type = keys.reader.key_type;
    for name in names.split_whitespace().filter(|name| !is_local(name)) {
        // A fold has no branch, and so takes many bytes at a time.
        let has_capitals = || name.bytes().fold(false, |has, byte| has | byte.is_ascii_uppercase());
        if key_type.is_text()
            && (name.ends_with('.') || key_type != KeyType::Nocase && has_capitals())
            && is_domain(name)
        {
            keys.count_warning(Warning::HostsSpelling, number);
        }
        keys.key(name, number)?;
    }
    Ok(())
}

pub(super) fn is_local(name: &str) -> bool {
    LOCAL_NAMES.iter().any(|local| local.eq_ignore_ascii_case(name))
}

/// The names of an entry that maps them to a null or loopback address, as a blocklist does.
pub(super) fn blocked_names(entry: &str) -> Option<&str> {
    let address = entry.split(char::is_whitespace).next()?;
    matches!(address, "0" | "0.0.0.0" | "127.0.0.1" | "::" | "::1").then(|| names(entry))?
}

/// The names of an entry, if it looks like a line of a hosts file. An address followed by a number does not.
pub(super) fn names(entry: &str) -> Option<&str> {
    let names = after_address(entry.split('#').next()?)?;
    let is_name = |name: &str| {
        name == "0.0.0.0"
            || name.chars().any(char::is_alphabetic) && !name.contains([',', ';', '|', '/', ':'])
    };
    (!names.trim().is_empty() && names.split_whitespace().all(is_name)).then_some(names)
}

fn after_address(entry: &str) -> Option<&str> {
    let (address, names) = entry.split_once(char::is_whitespace)?;
    let without_zone = address.split('%').next()?;
    (without_zone == "0" || without_zone.parse::<IpAddr>().is_ok()).then_some(names)
}

/// Whether `names` are surely host names, and not a note on an address.
pub(super) fn is_telling(names: &str) -> bool {
    names.contains('.') || names.contains("localhost")
}
