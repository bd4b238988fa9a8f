//! The fewest networks that match exactly the members of a set of addresses, for a firewall that knows neither
//! exceptions nor edits.

use xxhash_rust::xxh3::Xxh3;

use super::decision::decide;
use super::{Live, LookupError};
use crate::edits::{Action, Time};
use crate::index::Index;
use crate::key::{AddressRange, Family, Network};
use crate::runs::KeyRuns;

/// The members, as ranges in ascending order that do not touch. IPv4 comes first.
pub(crate) struct Effective(Vec<AddressRange>);

/// One entry of any part of a set. Entries sort so that each follows all that hold it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Entry {
    is_v6: bool,
    first: u128,
    length: u8,
    part: Part,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Part {
    List,
    Exceptions,
    Add,
    Removal,
}

/// What matches the addresses of one network that have no narrower entry.
#[derive(Clone, Copy, Default)]
struct Matches {
    is_listed: bool,
    is_excepted: bool,
    edit: Option<Action>,
}

/// Goes through the entries of one family in order.
struct Sweep<'a> {
    ranges: &'a mut Vec<AddressRange>,
    family: Family,
    protects_exceptions: bool,
    /// The networks that hold the next address, each with its last address. The narrowest is last.
    open: Vec<(u128, Matches)>,
    /// The first address that has not been decided. It is `None` after the last address of all.
    next: Option<u128>,
}

impl Effective {
    /// The most memory that [`of`](Self::of) takes.
    pub(crate) fn work_bytes(live: &Live) -> u64 {
        count_entries(live) * (size_of::<Entry>() + size_of::<AddressRange>()) as u64
    }

    /// The set's key type must be `ip`.
    pub(crate) fn of(live: &Live, now: Time) -> Result<Self, LookupError> {
        let snapshot = &live.list.snapshot;
        let mut entries = Vec::with_capacity(count_entries(live) as usize);
        let mut add_all = |index: &Index, part| {
            index
                .runs()
                .for_each(|run| entries.extend(run.iter().filter_map(|entry| Entry::new(entry, part))))
        };
        add_all(snapshot.index().ok_or(LookupError::ApproximateOnly)?, Part::List);
        snapshot.exceptions.iter().for_each(|exceptions| add_all(exceptions.index(), Part::Exceptions));
        entries.extend(live.edits.in_force(now).filter_map(|edit| {
            Entry::new(edit.entry(), if edit.action() == Action::Add { Part::Add } else { Part::Removal })
        }));
        entries.sort_unstable();
        let mut ranges = Vec::with_capacity(entries.len());
        for entries in entries.chunk_by(|one, other| one.is_v6 == other.is_v6) {
            let (family, protects_exceptions) = (entries[0].network().family, live.protects_exceptions);
            let mut sweep =
                Sweep { ranges: &mut ranges, family, protects_exceptions, open: Vec::new(), next: Some(0) };
            entries.iter().for_each(|entry| sweep.enter(entry.network(), entry.part));
            sweep.close_while(|_| true);
        }
        drop(entries);
        ranges.shrink_to_fit();
        Ok(Self(ranges))
    }

    pub(crate) fn size_bytes(&self) -> u64 {
        size_of_val(&self.0[..]) as u64
    }

    /// It is the same wherever the same addresses are members.
    pub(crate) fn digest(&self) -> u64 {
        let (mut hasher, mut bytes) = (Xxh3::new(), Vec::new());
        for network in self.0.iter().copied().flat_map(AddressRange::own_networks) {
            bytes.clear();
            network.append_bytes(&mut bytes);
            bytes.push(bytes.len() as u8);
            hasher.update(&bytes);
        }
        hasher.digest()
    }

    pub(crate) fn into_networks(self) -> impl Iterator<Item = Network> {
        self.0.into_iter().flat_map(AddressRange::own_networks)
    }
}

fn count_entries(live: &Live) -> u64 {
    let snapshot = &live.list.snapshot;
    let exceptions = snapshot.exceptions.as_ref().map_or(0, |exceptions| exceptions.index().len());
    snapshot.index().map_or(0, Index::len) + exceptions + live.edits.totals().edits()
}

impl Entry {
    fn new(bytes: &[u8], part: Part) -> Option<Self> {
        let Network { family, first, length } = Network::from_bytes(bytes)?;
        Some(Self { is_v6: family == Family::V6, first, length: length as u8, part })
    }

    fn network(self) -> Network {
        Network {
            family: if self.is_v6 { Family::V6 } else { Family::V4 },
            first: self.first,
            length: self.length.into(),
        }
    }
}

impl Sweep<'_> {
    fn enter(&mut self, network: Network, part: Part) {
        self.close_while(|last| last < network.first);
        let mut matches = self.open.last().map(|&(_, matches)| matches).unwrap_or_default();
        if let Some(last) = network.first.checked_sub(1) {
            self.decide_through(last, matches);
        }
        match part {
            Part::List => matches.is_listed = true,
            Part::Exceptions => matches.is_excepted = true,
            Part::Add => matches.edit = Some(Action::Add),
            Part::Removal => matches.edit = Some(Action::Remove),
        }
        self.open.push((network.last(), matches));
    }

    fn close_while(&mut self, has_ended: impl Fn(u128) -> bool) {
        while let Some((last, matches)) = self.open.pop_if(|(last, _)| has_ended(*last)) {
            self.decide_through(last, matches);
        }
    }

    /// Decides the addresses up to `last` that have not been decided.
    fn decide_through(&mut self, last: u128, Matches { is_listed, is_excepted, edit }: Matches) {
        let Some(first) = self.next.filter(|&first| first <= last) else { return };
        self.next = last.checked_add(1);
        if decide(edit, self.protects_exceptions, || is_excepted.then_some(()), || is_listed.then_some(()))
            .is_member()
        {
            AddressRange::new(self.family, first, last).append_to(self.ranges);
        }
    }
}
