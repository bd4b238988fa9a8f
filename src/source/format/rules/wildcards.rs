//! Where a wildcard of a response policy zone matches fewer names than its entry.
//!
//! In DNS, a wildcard stops at any name that exists below it. So beside `b.a.example`, the wildcard
//! `*.a.example` does not match `c.b.a.example`. An entry of a set has no such gap.

use std::collections::{BTreeSet, HashMap};

use super::Rule;
use crate::source::format::held::HeldMemory;
use crate::source::{ListError, Role, Scratch};

pub(super) struct Wildcards<'a> {
    /// Every owner name, each on a line.
    owners: String,
    /// For the name after each `*.`, the line number if the wildcard blocks.
    wildcards: HashMap<String, Option<u64>>,
    memory: HeldMemory<'a>,
}

impl<'a> Wildcards<'a> {
    pub(super) fn new(scratch: &'a dyn Scratch) -> Self {
        Self { owners: String::new(), wildcards: HashMap::new(), memory: HeldMemory::new(scratch) }
    }

    /// Records the owner of `rule`, and returns the rule.
    pub(super) fn see(&mut self, rule: Rule, line: u64) -> Result<Rule, ListError> {
        let unwarned = if let Rule::Warned(_, rule) = &rule { rule } else { &rule };
        let Rule::Entries(role, owners) = unwarned else { return Ok(rule) };
        for owner in owners {
            let name = owner.strip_prefix("*.");
            self.memory.add(
                2 * owner.len() + name.map_or(0, |name| name.len() + 2 * size_of::<(String, Option<u64>)>()),
            )?;
            self.owners.extend([name.unwrap_or(owner), "\n"]);
            self.wildcards
                .extend(name.map(|name| (name.to_owned(), (*role == Role::Member).then_some(line))));
        }
        Ok(rule)
    }

    /// The line numbers of the blocking wildcards that some other owner cuts short.
    pub(super) fn cut_short(&self) -> BTreeSet<u64> {
        let cut_by = |owner: &str| {
            let parents = owner.match_indices('.').map(|(at, _)| &owner[at + 1..]);
            let wildcards = std::iter::once(owner).chain(parents).map(|name| self.wildcards.get(name));
            // A name on the way up that has no wildcard of its own leaves a gap in the wildcard above it.
            wildcards.skip_while(Option::is_some).flatten().next().copied()?
        };
        if self.wildcards.is_empty() {
            BTreeSet::new()
        } else {
            self.owners.lines().filter_map(cut_by).collect()
        }
    }
}
