//! A set that a scan asks: in this process, or on a server.

use std::borrow::Cow;
use std::sync::Arc;

use super::server::ServerSet;
use crate::key::KeyType;
use crate::library::{Explanation, Set};

#[derive(Clone)]
pub(crate) enum AskedSet {
    Loaded(Arc<Set>),
    OnServer(Arc<ServerSet>),
}

/// What a set says of a batch, by the keys' positions in ascending order. The other keys are no members.
#[derive(Default)]
pub(super) struct Hits {
    pub(super) members: Vec<usize>,
    /// An explanation for each member, if they were asked for.
    pub(super) explanations: Vec<Explanation>,
    pub(super) invalid: Vec<usize>,
}

impl AskedSet {
    pub(crate) fn key_type(&self) -> KeyType {
        match self {
            Self::Loaded(set) => set.key_type(),
            Self::OnServer(set) => set.key_type,
        }
    }

    pub(super) fn ask(&self, keys: &[Cow<'_, str>], explains: bool) -> Result<Hits, String> {
        let set = match self {
            Self::Loaded(set) => set,
            Self::OnServer(set) => return set.ask(keys, explains),
        };
        let mut hits = Hits::default();
        for (position, answer) in set.contains_batch_or_none(keys).into_iter().enumerate() {
            match answer {
                Some(false) => {}
                Some(true) => hits.members.push(position),
                None => hits.invalid.push(position),
            }
        }
        if explains {
            let members: Vec<_> = hits.members.iter().map(|&position| &keys[position]).collect();
            hits.explanations = set.explain_batch(&members).map_err(|error| error.to_string())?;
        }
        Ok(hits)
    }
}
