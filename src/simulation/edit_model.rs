//! Which edits should be in force, as plain maps, and whether the store and the replicas agree.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use xxhash_rust::xxh3::xxh3_64;

use super::lists::{self, List};
use super::world::World;
use crate::edits::{Action, Attribution, Edit, Records, RecordsBuilder, Time};
use crate::log::{EditRecord, SetRecord};
use crate::set::{Condition, Draft, DraftRules, EditRequest};

/// The first two are in some lists, and the third is in all.
pub(super) const KEYS: [&str; 6] = ["list0", "list1", "key0", "a", "b", "c"];

/// An edit that expires before this time has expired by every clock, so it only ends the earlier edit.
pub(super) const LONG_AGO: Time = Time(1 << 30);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Made {
    pub(super) action: Action,
    pub(super) expires: Time,
    pub(super) generation: u64,
    /// A hash of the edit's value.
    value: Option<u64>,
    /// A hash of the name of its author.
    author: Option<u64>,
}

fn author_of(edit: Edit<'_>) -> Option<u64> {
    edit.attribution().map(|made| xxh3_64(made.by.as_bytes()))
}

/// Each key's last edit, expired or not.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct EditMap(BTreeMap<String, Made>);

impl EditMap {
    pub(super) fn of<'a>(edits: impl Iterator<Item = Edit<'a>>) -> Self {
        let mut map = Self::default();
        edits.for_each(|edit| map.apply(edit, edit.generation()));
        map
    }

    /// What a reader that knows nothing would make of `record`.
    pub(super) fn stored(record: &EditRecord, read: impl Fn(&str) -> Option<Records>) -> Option<Self> {
        let mut pieces: Vec<_> = record.objects().map(read).collect::<Option<_>>()?;
        pieces.extend(record.batches.iter().map(|batch| batch.records.clone()));
        let mut map = Self::of(pieces.iter().flat_map(Records::iter));
        map.clear_through(record.cleared.0);
        Some(map)
    }

    pub(super) fn apply(&mut self, edit: Edit<'_>, generation: u64) {
        let key = String::from_utf8_lossy(edit.entry()).into_owned();
        match edit.action() {
            Action::Forget => self.0.remove(&key),
            _ if edit.expires() < LONG_AGO => self.0.remove(&key),
            action => self.0.insert(
                key,
                Made {
                    action,
                    expires: edit.expires(),
                    generation,
                    value: edit.value().map(xxh3_64),
                    author: author_of(edit),
                },
            ),
        };
    }

    pub(super) fn clear_through(&mut self, generation: u64) {
        self.0.retain(|_, made| made.generation > generation);
    }

    pub(super) fn has_any_through(&self, generation: u64) -> bool {
        self.0.values().any(|made| made.generation <= generation)
    }

    /// Whether they are the same but for edits that someone may take to have expired by `horizon`.
    pub(super) fn agrees_with(&self, other: &Self, horizon: Time) -> bool {
        let lasts = |(_, made): &(&String, &Made)| made.expires > horizon;
        self.0.iter().filter(lasts).eq(other.0.iter().filter(lasts))
    }

    /// Whether `other` has all of these edits, but for those that may have expired by `horizon`.
    pub(super) fn is_within(&self, other: &Self, horizon: Time) -> bool {
        self.0.iter().all(|(key, made)| made.expires <= horizon || other.0.get(key) == Some(made))
    }

    /// Whether one of `keys` has an edit that was made by the entry `generation` and outlasts `horizon`.
    pub(super) fn keeps_any(&self, keys: &[&str], generation: u64, horizon: Time) -> bool {
        let mut edits = keys.iter().filter_map(|key| self.0.get(*key));
        edits.any(|made| made.generation <= generation && made.expires > horizon)
    }

    /// The same edits, without the generations that made them.
    pub(super) fn undated(&self) -> Self {
        Self(self.0.iter().map(|(key, made)| (key.clone(), Made { generation: 0, ..*made })).collect())
    }

    /// `None` if the answer depends on the clock.
    pub(super) fn answer(&self, key: &str, list: &List, horizon: Time) -> Option<bool> {
        match self.0.get(key) {
            Some(made) => (made.expires > horizon).then_some(made.action == Action::Add),
            None => Some(list.has(key)),
        }
    }

    /// Whether `condition` holds for `edit`. `None` if that depends on the clock.
    pub(super) fn allows(
        &self,
        condition: Condition,
        edit: Edit<'_>,
        list: &List,
        horizon: Time,
    ) -> Option<bool> {
        let key = String::from_utf8_lossy(edit.entry());
        match (condition, self.0.get(&*key)) {
            (Condition::Absent, _) => self.answer(&key, list, horizon).map(|is_member| !is_member),
            (_, Some(held)) if held.expires <= horizon => None,
            (Condition::Longer, held) => {
                Some(held.is_none_or(|held| held.action == edit.action() && held.expires <= edit.expires()))
            }
            (Condition::Own, held) => Some(held.is_some_and(|held| held.author == author_of(edit))),
        }
    }

    /// Whether `value` is the value of `key`, which is a member and whose answer does not depend on the clock.
    pub(super) fn gives_value(&self, key: &str, list: &List, value: Option<&[u8]>) -> bool {
        self.0.get(key).and_then(|made| made.value).or(list.value(key).map(xxh3_64)) == value.map(xxh3_64)
    }

    /// Applies `records`, and returns how many answers they may have changed.
    pub(super) fn count(
        &mut self,
        records: &Records,
        generation: u64,
        list: &List,
        horizon: Time,
    ) -> RangeInclusive<u64> {
        let (mut certain, mut possible) = (0, 0);
        for edit in records.iter() {
            let key = String::from_utf8_lossy(edit.entry());
            let before = self.answer(&key, list, horizon);
            self.apply(edit, generation);
            let changes = before.zip(self.answer(&key, list, horizon)).map(|(before, after)| before != after);
            certain += u64::from(changes == Some(true));
            possible += u64::from(changes != Some(false));
        }
        certain..=possible
    }
}

pub(super) fn list_of(record: &SetRecord) -> &'static List {
    lists::with_version(record.live.version).expect("the log names only lists that were sent")
}

/// The edits of one request. `now` is the time by its replica's clock.
pub(super) fn draw_edits(world: &World, keys: &[&str], now: Time) -> Records {
    let mut builder = RecordsBuilder::default();
    // Every edit has an expiry of its own, so that the model can tell which request has landed.
    if world.chance(20) {
        builder.push(world.pick(keys).as_bytes(), Action::Forget, Time(world.draw(1 << 50..1 << 51)));
        return builder.finish();
    }
    if world.chance(8) {
        builder.push(world.pick(keys).as_bytes(), Action::Add, Time(world.draw(1..LONG_AGO.0)));
        return builder.finish();
    }
    // Now and then more than a replica applies at once.
    let count = if world.chance(2) { 600 } else { world.draw(1..4) };
    for _ in 0..count {
        let lifetime = world.pick(&[0..10_000, 600_000..1_200_000, 1 << 36..1 << 40]).clone();
        let expires = now.after(world.millis(lifetime));
        let (key, action) = (world.pick(keys).as_bytes(), *world.pick(&[Action::Add, Action::Remove]));
        let value = expires.0.to_le_bytes();
        let has_value = action == Action::Add && world.has_values && value[0].is_multiple_of(2);
        builder.push_with_fields(
            key,
            action,
            expires,
            has_value.then_some(&value[..usize::from(value[1] % 9)]),
            None,
        );
    }
    builder.finish()
}

/// One edit that never expires during a run, and that is unlike any other.
pub(super) fn draw_lasting_edit(world: &World) -> Records {
    let mut builder = RecordsBuilder::default();
    let action = *world.pick(&[Action::Add, Action::Remove]);
    builder.push(world.pick(&KEYS).as_bytes(), action, Time(world.draw(1 << 50..1 << 51)));
    builder.finish()
}

/// One edit of `key` under `condition`, which never expires during a run, and is unlike any other.
pub(super) fn draw_conditional_edit(world: &World, key: &str, condition: Condition) -> Draft {
    let action = if condition == Condition::Absent {
        Action::Add
    } else {
        *world.pick(&[Action::Add, Action::Remove])
    };
    let request = EditRequest::new(key, action, Time(world.draw(1 << 50..1 << 51)));
    let by = *world.pick(&["robot", "robot", "ann"]);
    let rules = DraftRules {
        max_key_bytes: 100,
        max_records: 1,
        attribution: Some(Attribution { by: by.into(), at: Time(0), reason: None }),
        owner: Some(by.into()),
        ..DraftRules::default()
    };
    Draft::new(&[EditRequest { condition: Some(condition), ..request }], &rules).unwrap()
}

/// A batch without the forget that its writer puts before an edit that has expired.
pub(super) fn as_requested(batch: &Records) -> Records {
    let is_added = |edit: &Edit<'_>| edit.action() == Action::Forget && edit.expires() == Time(0);
    let added = batch.iter().next().filter(is_added).map_or(0, |edit| edit.bytes().len());
    Records::parse(batch.bytes().slice(added..)).unwrap()
}
