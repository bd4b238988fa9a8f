use super::change::Notes;
use super::*;
use crate::catalog::{Error, Rebuild, SetConfig};
use crate::code::Code;
use crate::key::KeyType;
use crate::snapshot::{BuildOptions, Difference, ExplicitOptions, Meta};
use crate::store::{Entry, SetName, SourceMark};
use crate::testing::{kept, version};

const LIMITS: LogLimits = LogLimits { max_sets: 2, keep: 5 };
const SAME: Comparison =
    Comparison { difference: Some(Difference { added: 0, removed: 0 }), is_same: true, ..UNKNOWN };
const UNKNOWN: Comparison = Comparison { difference: None, is_same: false, lacks_allowlists: false };

fn name(text: &str) -> SetName {
    text.to_owned().try_into().unwrap()
}

fn mark(keys: u64) -> SourceMark {
    SourceMark {
        options: "0".into(),
        bytes: keys.to_string(),
        keys: keys.to_string(),
        filter_keys: None,
        parts: Vec::new(),
    }
}

fn notes(source: Option<SourceMark>) -> Notes {
    Notes { configured: ExplicitOptions::default(), source, allowlists: None, keeps_list: false }
}

fn upload(keys: u64) -> Change {
    Change::Publish(kept(keys), notes(None))
}

fn from_source(keys: u64) -> Change {
    Change::Publish(kept(keys), notes(Some(mark(keys))))
}

/// The log after these changes to the set `default`.
fn log(changes: impl IntoIterator<Item = Change>) -> Entry {
    changes.into_iter().fold(Entry::default(), |head, change| then(&head, "default", change))
}

fn then(head: &Entry, set: &str, change: Change) -> Entry {
    next_entry(head, &name(set), &change, LIMITS, head.nonce + 1).unwrap()
}

/// An upload of the version that has `keys` keys.
fn proposal(keys: u64) -> Proposal {
    let built_with = BuildOptions::default();
    let meta = Meta {
        version: version(keys),
        keys,
        delta: built_with.delta,
        key_type: built_with.key_type,
        levels: Default::default(),
    };
    Proposal {
        meta,
        exact: true,
        built_with,
        content_refusal: None,
        source: None,
        allowlists: AllowlistRead::default(),
        keeps_list_of: None,
    }
}

fn read_of_source(keys: u64, began_after: &Entry) -> Proposal {
    Proposal {
        source: Some(SourceRead {
            mark: mark(keys),
            began_after: began_after.clone().into(),
            could_be_notice: false,
            earlier_filter_keys: None,
        }),
        ..proposal(keys)
    }
}

/// `None` if the source is as applied.
fn decide(
    head: &Entry,
    request: &Rebuild,
    proposal: &Proposal,
    comparison: Comparison,
) -> Result<Option<Plan>, Code> {
    let review = Review { head, set: &SetName::default(), config: &SetConfig::default(), request, proposal };
    match review.screen().map_err(|error| error.code())? {
        Screening::AlreadyApplied => Ok(None),
        Screening::Passed => review.plan(comparison).map(Some).map_err(|error| error.code()),
    }
}

fn watching() -> Rebuild {
    Rebuild { only_if_source_changed: true, ..Rebuild::default() }
}

fn forcing() -> Rebuild {
    Rebuild { force: true, ..Rebuild::default() }
}

#[test]
fn an_entry_follows_its_parent_and_changes_one_set() {
    let first = log([from_source(1)]);
    let second = then(&first, "other", upload(2));
    assert_eq!((first.parent, second.parent, second.generation), (None, Some(first.nonce), 2));
    assert_eq!(second.sets["default"], first.sets["default"]);
    assert!(!has_changed(&name("default"), &first, &second) && has_changed(&name("other"), &first, &second));
    let third = next_entry(&second, &name("third"), &upload(3), LIMITS, 0);
    assert!(matches!(third, Err(Error::TooManySets(2))));
    assert!(then(&second, "other", Change::Delete).sets.keys().eq([&name("default")]));
}

#[test]
fn writes_with_the_same_numbers_in_a_restored_log_are_changes() {
    let backup = log([upload(1), upload(2)]);
    for change in [Change::Delete, Change::RollBack(version(1)), Change::Annotate(notes(Some(mark(2))))] {
        let [dropped, restored] =
            [7, 8].map(|nonce| next_entry(&backup, &name("default"), &change, LIMITS, nonce).unwrap());
        assert!(has_changed(&name("default"), &dropped, &restored), "{change:?}");
    }
}

#[test]
fn only_a_new_live_version_moves_a_sets_generation() {
    let head = log([from_source(1), upload(2), Change::Annotate(notes(None))]);
    assert_eq!((head.generation, head.sets["default"].generation), (3, 2));
    let record = &then(&head, "default", Change::RollBack(version(1))).sets["default"];
    assert_eq!((record.generation, record.live.keys, record.versions.len()), (4, 1, 2));
    assert_eq!(
        record.source.as_ref().unwrap().keys,
        "1",
        "neither an upload nor a rollback touches the mark"
    );
}

#[test]
fn history_keeps_the_newest_and_the_rollback_target() {
    let after = |live, new, keep| {
        let head = log([upload(3), upload(4), upload(5), Change::RollBack(version(live))]);
        let next =
            next_entry(&head, &name("default"), &upload(new), LogLimits { keep, ..LIMITS }, 0).unwrap();
        next.sets["default"].versions.iter().map(|kept| kept.keys).collect::<Vec<_>>()
    };
    assert_eq!(after(5, 6, 3), [6, 5, 4]);
    assert_eq!(after(3, 6, 3), [6, 5, 3]);
    assert_eq!(after(5, 4, 3), [4, 5, 3]);
    assert_eq!(after(5, 6, 1), [6]);
}

#[test]
fn the_same_list_again_writes_nothing_unless_forced_and_a_dry_run_never_writes() {
    let head = log([upload(5)]);
    let plan = |request, comparison| decide(&head, &request, &proposal(5), comparison).unwrap().unwrap();
    assert_eq!(plan(Rebuild::default(), SAME), Plan::Nothing);
    assert_eq!(plan(Rebuild::default(), UNKNOWN), Plan::Publish(notes(None)));
    assert_eq!(plan(forcing(), SAME), Plan::Publish(notes(None)));
    assert_eq!(plan(Rebuild { dry_run: true, ..forcing() }, UNKNOWN), Plan::Nothing);
}

#[test]
fn a_source_that_is_as_applied_undoes_no_upload_unless_asked_to() {
    let head = log([from_source(1), upload(2)]);
    let read = || read_of_source(1, &head);
    let refused = Proposal { content_refusal: Some("no".into()), ..read() };
    assert_eq!(decide(&head, &watching(), &refused, UNKNOWN), Ok(None));
    assert_eq!(decide(&head, &forcing(), &refused, UNKNOWN), Err(Code::GuardRefused));
    assert_eq!(
        decide(&head, &Rebuild::default(), &read(), UNKNOWN),
        Ok(Some(Plan::Publish(notes(Some(mark(1))))))
    );
    assert_eq!(
        decide(&head, &watching(), &read_of_source(2, &head), SAME),
        Ok(Some(Plan::Annotate(notes(Some(mark(2))))))
    );
}

#[test]
fn a_list_is_judged_against_what_is_live() {
    let head = log([upload(2000)]);
    let verdict = |request, proposal| decide(&head, &request, &proposal, UNKNOWN).map(drop);
    assert_eq!(verdict(Rebuild::default(), proposal(1000)), Ok(()));
    for doubtful in [|| proposal(999), || Proposal { exact: false, ..proposal(2000) }] {
        assert_eq!(verdict(Rebuild::default(), doubtful()), Err(Code::GuardRefused));
        assert_eq!(verdict(forcing(), doubtful()), Ok(()));
    }
    let built_with = BuildOptions { key_type: KeyType::Hex, ..BuildOptions::default() };
    assert_eq!(verdict(forcing(), Proposal { built_with, ..proposal(2000) }), Err(Code::RebuildInProgress));
}

#[test]
fn a_read_that_began_before_another_write_does_not_win_over_it() {
    let before = log([from_source(1), upload(2)]);
    let read = read_of_source(3, &before);
    let touch = Change::Annotate(notes(Some(mark(1))));
    for change in [from_source(4), upload(4), touch, Change::RollBack(version(1)), Change::Delete] {
        let head = then(&before, "default", change);
        for request in [watching(), forcing()] {
            assert_eq!(decide(&head, &request, &read, UNKNOWN), Err(Code::RebuildInProgress));
        }
    }
    assert!(decide(&then(&before, "other", upload(4)), &watching(), &read, UNKNOWN).is_ok());
    let agreeing = then(&before, "default", from_source(3));
    assert!(decide(&agreeing, &Rebuild::default(), &read, SAME).is_ok());

    let came_and_went = log([from_source(4), Change::Delete]);
    let read = read_of_source(3, &Entry::default());
    assert_eq!(decide(&came_and_went, &watching(), &read, UNKNOWN), Err(Code::RebuildInProgress));
}

/// The key counts of the versions that plain rollbacks pass through.
fn rollbacks(mut head: Entry) -> Vec<u64> {
    let mut passed = Vec::new();
    while let Ok(target) = rollback_target(&head.sets["default"], None, &Precondition::default()) {
        passed.push(target.keys);
        assert!(passed.len() < LIMITS.keep, "{passed:?}");
        head = then(&head, "default", Change::RollBack(target.version));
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
    head.sets.get_mut("default").unwrap().versions[2].previous = Some(version(3));
    assert_eq!(rollbacks(head), [2, 1]);
}

#[test]
fn a_sources_filter_is_judged_against_its_last_filter_if_it_gave_one() {
    let filter_mark = |keys| SourceMark { filter_keys: Some(keys), ..mark(keys) };
    let verdict = |head: &Entry, keys| {
        let mut filter = Proposal { exact: false, ..read_of_source(keys, head) };
        filter.source.as_mut().unwrap().mark = filter_mark(keys);
        decide(head, &watching(), &filter, UNKNOWN).map(drop)
    };
    let edge = log([Change::Publish(kept(2000), notes(Some(filter_mark(2000)))), upload(9000)]);
    assert_eq!((verdict(&edge, 2001), verdict(&edge, 999)), (Ok(()), Err(Code::GuardRefused)));
    assert_eq!(verdict(&log([from_source(2000)]), 2001), Err(Code::GuardRefused));
}
