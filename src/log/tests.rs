use std::collections::BTreeSet;
use std::sync::Arc;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::edits::{Action, RecordsBuilder, Time};
use crate::set::SetName;
use crate::snapshot::ExplicitOptions;
use crate::testing::{kept, unlimited, version};

const LIMITS: LogLimits = LogLimits { max_sets: 2, keep: 5 };

pub(crate) fn name(text: &str) -> SetName {
    text.to_owned().try_into().unwrap()
}

pub(crate) fn mark(keys: u64) -> SourceMark {
    SourceMark {
        options: "0".into(),
        bytes: keys.to_string(),
        keys: keys.to_string(),
        filter_keys: None,
        parts: Vec::new(),
    }
}

pub(crate) fn notes(source: Option<SourceMark>) -> Notes {
    Notes {
        configured: ExplicitOptions::default(),
        source,
        allowlists: None,
        keeps_list: false,
        protects_exceptions: false,
    }
}

pub(crate) fn upload(keys: u64) -> ListAction {
    ListAction::Publish(kept(keys), notes(None))
}

pub(crate) fn from_source(keys: u64) -> ListAction {
    ListAction::Publish(kept(keys), notes(Some(mark(keys))))
}

/// The log after these changes to the set `default`.
pub(crate) fn log(changes: impl IntoIterator<Item = ListAction>) -> State {
    changes.into_iter().fold(State::default(), |head, change| then(&head, "default", change))
}

pub(crate) fn then(head: &State, set: &str, change: ListAction) -> State {
    next(head, set, change, LIMITS, head.nonce + 1).unwrap()
}

pub(crate) fn next(
    head: &State,
    set: &str,
    action: ListAction,
    limits: LogLimits,
    nonce: u32,
) -> Result<State, Refusal> {
    let set = name(set);
    let change =
        ListChange { basis: head.revision(&set), set, action, clearing: Clearing::default(), limits };
    Ok(Change::List(change.into()).apply(head, nonce)?.unwrap())
}

/// The log after one more edit of `set`.
pub(crate) fn edited(head: &State, set: &str, key: &str, action: Action) -> State {
    let mut records = RecordsBuilder::default();
    records.push(key.as_bytes(), action, Time::NEVER);
    head.with_edits(head.nonce + 1, &[(name(set), records.finish())].into(), &unlimited())
}

#[test]
fn an_entry_follows_its_parent_and_changes_one_set() {
    let first = log([from_source(1)]);
    let second = then(&first, "other", upload(2));
    assert_eq!((first.parent, second.parent, second.generation.0), (None, Some(first.nonce), 2));
    assert_eq!(second.sets["default"], first.sets["default"]);
    let has_changed = |set| first.revision(&name(set)) != second.revision(&name(set));
    assert!(!has_changed("default") && has_changed("other"));
    let third = next(&second, "third", upload(3), LIMITS, 0);
    assert!(matches!(third, Err(Refusal::TooManySets(2))));
    assert!(then(&second, "other", ListAction::Delete).sets.keys().eq([&name("default")]));
}

#[test]
fn writes_with_the_same_numbers_in_a_restored_log_are_changes() {
    let backup = log([upload(1), upload(2)]);
    let changes = || {
        [
            ListAction::Delete,
            ListAction::RollBack { version: version(1), attribution: None, held_until: None },
            ListAction::Annotate(notes(Some(mark(2)))),
        ]
    };
    let [dropped, restored] =
        [7, 8].map(|nonce| changes().map(|change| next(&backup, "default", change, LIMITS, nonce).unwrap()));
    for (dropped, restored) in dropped.iter().zip(restored) {
        assert_ne!(dropped.revision(&name("default")), restored.revision(&name("default")));
    }
}

#[test]
fn only_a_new_live_version_moves_a_sets_generation() {
    let head = log([from_source(1), upload(2), ListAction::Annotate(notes(None))]);
    assert_eq!((head.generation.0, head.sets["default"].generation.0), (3, 2));
    let record = &then(
        &head,
        "default",
        ListAction::RollBack { version: version(1), attribution: None, held_until: None },
    )
    .sets["default"];
    assert_eq!((record.generation.0, record.live.keys, record.versions.len()), (4, 1, 2));
    assert_eq!(
        record.source.as_ref().unwrap().keys,
        "1",
        "neither an upload nor a rollback touches the mark"
    );
}

#[test]
fn history_keeps_the_newest_and_the_rollback_target() {
    let after = |live, new, keep| {
        let head = log([
            upload(3),
            upload(4),
            upload(5),
            ListAction::RollBack { version: version(live), attribution: None, held_until: None },
        ]);
        let next = next(&head, "default", upload(new), LogLimits { keep, ..LIMITS }, 0).unwrap();
        next.sets["default"].versions.iter().map(|kept| kept.keys).collect::<Vec<_>>()
    };
    assert_eq!(after(5, 6, 3), [6, 5, 4]);
    assert_eq!(after(3, 6, 3), [6, 5, 3]);
    assert_eq!(after(5, 4, 3), [4, 5, 3]);
    assert_eq!(after(5, 6, 1), [6]);
}

/// The key counts of the versions that plain rollbacks pass through.
fn rollbacks(mut head: State) -> Vec<u64> {
    let mut passed = Vec::new();
    while let Some(target) = head.sets["default"].rollback_target(None) {
        passed.push(target.keys);
        assert!(passed.len() < LIMITS.keep, "{passed:?}");
        head = then(
            &head,
            "default",
            ListAction::RollBack { version: target.version, attribution: None, held_until: None },
        );
        assert!(head.sets["default"].versions.contains(&head.sets["default"].live));
    }
    passed
}

#[test]
fn rollbacks_pass_each_version_once_whatever_was_pushed() {
    assert_eq!(rollbacks(log([9, 1, 2, 3, 1, 2].map(upload))), [1, 3, 9]);
    for digits in 0..6u64.pow(6) {
        let pushes: Vec<u64> = (0..6).map(|place| digits / 6u64.pow(place) % 6).collect();
        let mut newest_first = Vec::new();
        for &push in pushes.iter().rev() {
            if !newest_first.contains(&push) && newest_first.len() < LIMITS.keep {
                newest_first.push(push);
            }
        }
        assert_eq!(rollbacks(log(pushes.iter().copied().map(upload))), newest_first[1..], "{pushes:?}");
    }
}

#[test]
fn a_ring_that_an_earlier_release_wrote_is_gone_round_once() {
    let mut head = log([1, 2, 3].map(upload));
    Arc::make_mut(&mut head.sets["default"]).versions[2].previous = Some(version(3));
    assert_eq!(rollbacks(head), [2, 1]);
}

/// A set that is missed here would go on serving without its new edits.
#[test]
fn the_touched_sets_are_exactly_those_that_differ_and_the_batches_add_up() {
    let mut rng = StdRng::seed_from_u64(1);
    let names: Vec<_> = (0..600).map(|number| format!("s{number}")).collect();
    let limits = LogLimits { max_sets: names.len(), keep: 1 };
    let mut states = vec![State::default()];
    for _ in 0..4000 {
        let (head, set) = (states.last().unwrap(), &names[rng.random_range(0..names.len())]);
        let state = match rng.random_range(0..10) {
            _ if head.set(set).is_none() => next(head, set, upload(1), limits, head.nonce + 1).unwrap(),
            0..2 => next(head, set, ListAction::Delete, limits, head.nonce + 1).unwrap(),
            2 => Change::ClearEdits(name(set)).apply(head, head.nonce + 1).unwrap().unwrap_or(head.clone()),
            _ => edited(head, set, "key", Action::Add),
        };
        let earlier = &states[states.len().saturating_sub(1 << rng.random_range(0..9))];
        let differs = |set: &&str| {
            state.set(set) != earlier.set(set) || state.edits.get(*set) != earlier.edits.get(*set)
        };
        let expected: BTreeSet<_> = names.iter().map(String::as_str).filter(differs).map(name).collect();
        assert_eq!(state.touched_since(earlier), expected);
        assert_eq!(
            state.unsealed().bytes,
            state.edits.values().map(|record| record.batch_bytes()).sum::<u64>()
        );
        states.push(state);
    }
}
