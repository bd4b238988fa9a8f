//! A resolver's zones, of which the most specific decides.
//!
//! One that resolves as usual is an exception only inside a blocked zone. If it holds a blocked zone
//! in turn it cannot be one, since an exception would win over that too.

use std::collections::HashSet;

use super::Rule;
use super::held::HeldMemory;
use crate::key::{KeyType, Pattern};
use crate::source::{ListError, Role, Scratch};

/// What is needed at the end for each byte of an open zone's name, with all its parents.
const BYTES_PER_OPEN_BYTE: usize = 64;

pub(super) struct Zones<'a> {
    /// A line for each.
    blocked: String,
    /// With their lines.
    open: Vec<(String, u64)>,
    memory: HeldMemory<'a>,
}

impl<'a> Zones<'a> {
    pub(super) fn new(scratch: &'a dyn Scratch) -> Self {
        Self { blocked: String::new(), open: Vec::new(), memory: HeldMemory::new(scratch) }
    }

    /// Notes a rule, and gives what can be done with it now.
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

    /// What each open zone comes to, with its line.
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

/// The other entries that match all that `entry` does.
fn wider(entry: &str) -> impl Iterator<Item = String> {
    let names = entry.match_indices('.').map(|(at, _)| &entry[at..]);
    names.flat_map(|name| [format!("*{name}"), name.to_owned()]).skip(if entry.starts_with('*') {
        1
    } else {
        2
    })
}
