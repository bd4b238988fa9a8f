//! The addresses that a table's networks cover, by family. This index is made at load, and is not stored.

use rayon::prelude::*;

use super::intervals::{Intervals, Point};
use crate::key::{Family, Network};
use crate::runs::KeyRuns;

pub(super) struct Networks {
    v4: Intervals<u32>,
    v6: Intervals<u128>,
}

impl Networks {
    /// Indexes the networks among `entries`. Returns `None` if they are too many, and lookups then
    /// probe each candidate.
    pub(super) fn of(entries: &impl KeyRuns) -> Option<Self> {
        Some(Self { v4: intervals(entries, Family::V4)?, v6: intervals(entries, Family::V6)? })
    }

    pub(super) fn size_bytes(&self) -> usize {
        self.v4.size_bytes() + self.v6.size_bytes()
    }

    /// Whether any network holds `address`, which must be canonical.
    pub(super) fn hold(&self, address: &[u8]) -> bool {
        u32::from_key(address).is_some_and(|address| self.v4.hold(address))
            || u128::from_key(address).is_some_and(|address| self.v6.hold(address))
    }

    pub(super) fn hold_batch(&self, addresses: &[&[u8]]) -> Vec<bool> {
        let mut answers = vec![false; addresses.len()];
        self.v4.answer_batch(addresses, &mut answers);
        self.v6.answer_batch(addresses, &mut answers);
        answers
    }
}

fn intervals<P: Point>(entries: &impl KeyRuns, family: Family) -> Option<Intervals<P>> {
    let networks = entries
        .par_runs()
        .flat_map_iter(|run| run.iter().filter_map(Network::from_bytes).collect::<Vec<_>>());
    let networks = networks.filter(|network| network.family == family && !network.is_address());
    Intervals::new(networks.map(|network| (P::narrow(network.first), P::narrow(network.last()))).collect())
}
