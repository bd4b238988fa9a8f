//! A resolver's zones, of which the most specific decides.
//!
//! An open zone is a zone that resolves as usual. An open zone is an exception only if it lies
//! inside a blocked zone. An open zone that itself holds a blocked zone cannot be an exception,
//! since the exception would also win over the inner blocked zone.

use std::collections::HashSet;

use super::Rule;
use super::held::HeldMemory;
use crate::key::{KeyType, Pattern};
use crate::source::{ListError, Role, Scratch};

/// The memory that [`Zones::finish`] needs for each byte of an open zone's name, with all of the
/// zone's parents.
const BYTES_PER_OPEN_BYTE: usize = 64;

pub(super) struct Zones<'a> {
    /// The blocked zones, one on each line.
    blocked: String,
    /// The open zones, with their line numbers.
    open: Vec<(String, u64)>,
    memory: HeldMemory<'a>,
}

impl<'a> Zones<'a> {
    pub(super) fn new(scratch: &'a dyn Scratch) -> Self {
        Self { blocked: String::new(), open: Vec::new(), memory: HeldMemory::new(scratch) }
    }

    /// Records a rule, and returns the part of the rule that can be applied now.
    pub(super) fn see(&mut self, rule: Rule, line: u64) -> Result<Rule, ListError> {
        match &rule {
            Rule::Entries(Role::Member, entries) => {
                for entry in entries {
                    self.memory.add(2 * (entry.len() + 1))?;
                    self.blocked.extend([entry, "\n"]);
                }
            }
            Rule::Entries(Role::Exception, entries) => {
                let Some(entries): Option<Vec<_>> = entries.iter().map(|entry| canonical(entry)).collect()
                else {
                    return Ok(Rule::Skipped);
                };
                for entry in entries {
                    self.memory.add(BYTES_PER_OPEN_BYTE * entry.len())?;
                    self.open.push((entry, line));
                }
                return Ok(Rule::Nothing);
            }
            _ => {}
        }
        Ok(rule)
    }

    /// The rule that each open zone turns into, with its line number.
    pub(super) fn finish(self) -> Vec<(Rule, u64)> {
        if self.open.is_empty() {
            return Vec::new();
        }
        let open: HashSet<_> = self.open.iter().map(|(zone, _)| zone).collect();
        let around_open: HashSet<_> = open.iter().flat_map(|zone| wider(zone)).collect();
        let mut blocked_around = HashSet::new();
        let mut holding_blocked = HashSet::new();
        for zone in self.blocked.lines().filter_map(canonical) {
            holding_blocked.extend(wider(&zone).chain([zone.clone()]).filter(|zone| open.contains(zone)));
            if around_open.contains(&zone) {
                blocked_around.insert(zone);
            }
        }
        let rule = |zone: String| {
            if !wider(&zone).any(|outer| blocked_around.contains(&outer)) {
                Rule::Skipped
            } else if holding_blocked.contains(&zone) {
                Rule::skipped_exception()
            } else {
                Rule::Entries(Role::Exception, vec![zone])
            }
        };
        self.open.into_iter().map(|(zone, line)| (rule(zone), line)).collect()
    }
}

fn canonical(entry: &str) -> Option<String> {
    let Pattern::Names(bytes) = Pattern::parse(entry, KeyType::Domain)?.ok()? else { return None };
    String::from_utf8(bytes).ok()
}

/// The other entries that match every name that `entry` matches.
fn wider(entry: &str) -> impl Iterator<Item = String> {
    let names = entry.match_indices('.').map(|(at, _)| &entry[at..]);
    names.flat_map(|name| [format!("*{name}"), name.to_owned()]).skip(if entry.starts_with('*') {
        1
    } else {
        2
    })
}
