//! A resolver's zones, of which the most specific decides.
//!
//! An open zone is a zone that resolves as usual. An open zone is an exception only if it lies
//! inside a blocked zone. An open zone that itself holds a blocked zone cannot be an exception,
//! since the exception would also win over the inner blocked zone.

use std::collections::{HashMap, HashSet};

use super::Rule;
use crate::key::KeyType;
use crate::source::format::held::HeldMemory;
use crate::source::{ListError, Role, Scratch};

/// What a line says of a name.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Verdict {
    Blocked,
    Open,
    /// The resolver gives an answer of its own, which is no block.
    Answered,
    /// Every name in the zone gets the zone's own records, so those say whether it is blocked.
    Redirected,
    /// A record of one name, with a null address.
    NullRecord,
    OtherRecord,
}

#[derive(Clone)]
pub(super) struct Zone {
    /// The entry that matches the zone's names, or for a record the one name.
    pub(super) entry: String,
    pub(super) verdict: Verdict,
    /// Of several lines for one zone, the highest rank decides, and of those the last line.
    pub(super) rank: u8,
}

impl Zone {
    /// The rule that the zone makes if no other line bears on it.
    pub(super) fn alone(self) -> Rule {
        match self.verdict {
            Verdict::Blocked | Verdict::NullRecord => Rule::block(self.entry),
            Verdict::Open => Rule::Entries(Role::Exception, vec![self.entry]),
            Verdict::Answered | Verdict::Redirected | Verdict::OtherRecord => Rule::Skipped,
        }
    }
}

/// Holds every zone until the end of the list, since a later line may overrule it.
pub(super) struct Zones<'a> {
    /// The zones, with their line numbers.
    held: Vec<(Zone, u64)>,
    memory: HeldMemory<'a>,
}

impl<'a> Zones<'a> {
    pub(super) fn new(scratch: &'a dyn Scratch) -> Self {
        Self { held: Vec::new(), memory: HeldMemory::new(scratch) }
    }

    /// Holds the zones of `rule`. Returns what is left to apply now.
    pub(super) fn see(&mut self, rule: Rule, line: u64) -> Result<Rule, ListError> {
        let Rule::Zones(zones) = rule else { return Ok(rule) };
        for zone in zones {
            self.memory.add(zone.entry.len() + 2 * size_of::<(Zone, u64)>())?;
            self.held.push((zone, line));
        }
        Ok(Rule::Nothing)
    }

    /// Gives `apply` the rule that each zone turns into, with its line number.
    pub(super) fn finish(
        mut self,
        mut apply: impl FnMut(Rule, u64) -> Result<(), ListError>,
    ) -> Result<(), ListError> {
        if self.held.iter().all(|(zone, _)| zone.verdict == Verdict::Blocked) {
            return self.held.into_iter().try_for_each(|(zone, line)| apply(zone.alone(), line));
        }
        self.memory.add(self.held.len() * 2 * size_of::<(&str, (u8, u64, Verdict))>())?;
        for (zone, _) in &mut self.held {
            match canonical(&zone.entry) {
                Some(entry) => zone.entry = entry,
                // The invalid name of a blocked zone is reported when the zone is applied.
                None if zone.verdict == Verdict::Blocked => {}
                None => zone.verdict = Verdict::Answered,
            }
        }
        let resolver = Resolver::of(&self.held);
        let (open, others): (Vec<_>, Vec<_>) =
            self.held.iter().partition(|(zone, _)| zone.verdict == Verdict::Open);
        others.into_iter().chain(open).try_for_each(|(zone, line)| apply(resolver.rule(zone), *line))
    }
}

/// What all the lines come to.
struct Resolver<'a> {
    /// For each zone, the rank, the line number and the verdict of the line that decides.
    zones: HashMap<&'a str, (u8, u64, Verdict)>,
    /// For each name that has records, whether all of them are null.
    records: HashMap<&'a str, bool>,
    /// The open zones that hold a blocked zone or a blocked name.
    holding_blocked: HashSet<&'a str>,
}

impl<'a> Resolver<'a> {
    fn of(held: &'a [(Zone, u64)]) -> Self {
        let mut resolver =
            Self { zones: HashMap::new(), records: HashMap::new(), holding_blocked: HashSet::new() };
        for &(Zone { ref entry, verdict, rank }, line) in held {
            if matches!(verdict, Verdict::NullRecord | Verdict::OtherRecord) {
                *resolver.records.entry(entry).or_insert(true) &= verdict == Verdict::NullRecord;
            } else if resolver.zones.get(&**entry).is_none_or(|deciding| deciding.0 <= rank) {
                resolver.zones.insert(entry, (rank, line, verdict));
            }
        }
        let blocked = held.iter().filter(|(zone, _)| resolver.is_blocked(&zone.entry));
        let around = blocked.flat_map(|(zone, _)| wider(&zone.entry));
        let open = around
            .filter_map(|outer| resolver.zones.get_key_value(&*outer))
            .filter(|(_, zone)| zone.2 == Verdict::Open);
        resolver.holding_blocked = open.map(|(&outer, _)| outer).collect();
        resolver
    }

    fn is_blocked(&self, entry: &str) -> bool {
        let has_null_records = |name: &str| self.records.get(name) == Some(&true);
        match self.zones.get(entry) {
            Some((.., Verdict::Blocked)) => true,
            Some((.., Verdict::Redirected)) => has_null_records(&entry[1..]),
            Some(_) => false,
            None => has_null_records(entry),
        }
    }

    fn rule(&self, zone: &Zone) -> Rule {
        let is_blocked = self.is_blocked(&zone.entry);
        let is_inside_blocked = || wider(&zone.entry).any(|outer| self.is_blocked(&outer));
        let nearest_zone = || wider(&zone.entry).find(|outer| self.zones.contains_key(&**outer));
        match zone.verdict {
            Verdict::NullRecord
                if is_blocked && nearest_zone().is_some_and(|outer| self.is_blocked(&outer)) =>
            {
                Rule::Nothing
            }
            Verdict::Redirected if self.zones[&*zone.entry].2 != Verdict::Redirected => Rule::Skipped,
            Verdict::Blocked | Verdict::Redirected | Verdict::NullRecord if is_blocked => {
                Rule::block(zone.entry.clone())
            }
            Verdict::Open if is_blocked || !is_inside_blocked() => Rule::Skipped,
            Verdict::Open if self.holding_blocked.contains(&*zone.entry) => Rule::skipped_exception(),
            Verdict::Open => zone.clone().alone(),
            _ => Rule::Skipped,
        }
    }
}

fn canonical(entry: &str) -> Option<String> {
    let bytes = KeyType::Domain.entries(entry, &mut Vec::new()).ok()?.next()?.into_owned();
    String::from_utf8(bytes).ok().filter(|entry| !entry.is_empty())
}

/// The other entries that match every name that `entry` matches, with the most specific first.
fn wider(entry: &str) -> impl Iterator<Item = String> {
    let name = entry.trim_start_matches(['*', '.']);
    let parents =
        name.match_indices('.').flat_map(|(at, _)| [format!("*{}", &name[at..]), name[at..].to_owned()]);
    (!entry.starts_with('.')).then(|| format!(".{name}")).into_iter().chain(parents)
}
