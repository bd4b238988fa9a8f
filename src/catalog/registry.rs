//! The sets that this replica knows of, by name.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};

use arc_swap::{ArcSwap, Guard};

use super::{Error, SetConfig, Settings, Slot, lock};
use crate::log::{SetRecord, State};
use crate::set::SetName;

type Slots = BTreeMap<SetName, Arc<Slot>>;

pub(super) struct Registry {
    slots: ArcSwap<Slots>,
    /// Held to add a slot, to remove one, or to claim one.
    editing: Mutex<()>,
    configured: BTreeSet<SetName>,
    other_sets: SetConfig,
    only_sets: Option<BTreeSet<SetName>>,
    max_sets: usize,
}

impl Registry {
    pub(super) fn new(settings: &Settings) -> Self {
        let served = settings.sets.iter().filter(|(name, _)| is_among(name.as_str(), &settings.only_sets));
        let slots = served.map(|(name, config)| {
            let slot = Slot::new(name.clone(), config.clone());
            slot.exists.store(true, Ordering::Release);
            (name.clone(), Arc::new(slot))
        });
        Self {
            slots: ArcSwap::from_pointee(slots.collect()),
            editing: Mutex::default(),
            configured: settings.sets.keys().cloned().collect(),
            other_sets: settings.other_sets.clone(),
            only_sets: settings.only_sets.clone(),
            max_sets: settings.max_sets,
        }
    }

    /// For a lookup. The guard must not be held across an await.
    #[inline]
    pub(super) fn peek(&self) -> Guard<Arc<Slots>> {
        self.slots.load()
    }

    pub(super) fn all(&self) -> Arc<Slots> {
        self.slots.load_full()
    }

    pub(super) fn get(&self, name: &str) -> Option<Arc<Slot>> {
        self.peek().get(name).cloned()
    }

    /// No other set ever has a slot.
    pub(super) fn serves(&self, name: &str) -> bool {
        is_among(name, &self.only_sets)
    }

    pub(super) fn check_served(&self, name: &str) -> Result<(), Error> {
        self.serves(name).then_some(()).ok_or_else(|| Error::NotServed(name.into()))
    }

    /// Those of the sets of `entry` that this replica serves.
    pub(super) fn served<'a>(&self, entry: &'a State) -> impl Iterator<Item = (&'a SetName, &'a SetRecord)> {
        entry
            .sets
            .iter()
            .filter(|(name, _)| self.serves(name.as_str()))
            .map(|(name, record)| (name, &**record))
    }

    /// The slot of a set that the log has.
    pub(super) fn admit(&self, name: &SetName) -> Arc<Slot> {
        let _editing = lock(&self.editing);
        let slot = self.get_or_insert(name);
        slot.exists.store(true, Ordering::Release);
        slot
    }

    /// Marks a set, which need not exist yet, as being changed.
    pub(super) fn claim(&self, name: &SetName) -> Result<Arc<Slot>, Error> {
        self.check_served(name.as_str())?;
        let _editing = lock(&self.editing);
        // Sets in the log are limited exactly when they are published; this bounds the attempts.
        if self.get(name.as_str()).is_none() && self.peek().len() > self.max_sets {
            return Err(Error::TooManySets(self.max_sets));
        }
        let slot = self.get_or_insert(name);
        if slot.claimed.swap(true, Ordering::AcqRel) { Err(Error::Busy) } else { Ok(slot) }
    }

    /// Forgets a set that is not configured, not in the log and not being changed.
    pub(super) fn remove_if_unused(&self, slot: &Slot) {
        let _editing = lock(&self.editing);
        if !slot.is_expected() && !self.configured.contains(&slot.name) {
            let mut slots = Slots::clone(&self.peek());
            slots.retain(|_, other| !std::ptr::eq(&**other, slot));
            self.slots.store(Arc::new(slots));
        }
    }

    /// The caller holds `editing`.
    fn get_or_insert(&self, name: &SetName) -> Arc<Slot> {
        self.get(name.as_str()).unwrap_or_else(|| {
            let slot = Arc::new(Slot::new(name.clone(), self.other_sets.clone()));
            let mut slots = Slots::clone(&self.peek());
            slots.insert(name.clone(), slot.clone());
            self.slots.store(Arc::new(slots));
            slot
        })
    }
}

fn is_among(name: &str, only_sets: &Option<BTreeSet<SetName>>) -> bool {
    only_sets.as_ref().is_none_or(|only| only.contains(name))
}
