use super::review::*;
use super::{Rebuild, SetConfig};
use crate::code::Code;
use crate::key::KeyType;
use crate::log::tests::{from_source, log as log_of, mark, notes, then, upload};
use crate::log::{ListAction, SourceMark, State};
use crate::set::SetName;
use crate::snapshot::{BuildOptions, Difference, Meta};
use crate::testing::{kept, version};

const SAME: Comparison = Comparison {
    difference: Some(Difference { added: 0, removed: 0, updated: None }),
    is_same: true,
    ..UNKNOWN
};
const UNKNOWN: Comparison = Comparison { difference: None, is_same: false, lacks_allowlists: false };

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

fn read_of_source(keys: u64, began_after: &State) -> Proposal {
    Proposal {
        source: Some(SourceRead {
            mark: mark(keys),
            began_after: began_after.revision(&SetName::default()),
            could_be_notice: false,
            earlier_filter_keys: None,
        }),
        ..proposal(keys)
    }
}

/// `None` if the source is as applied.
fn decide(
    log: &State,
    request: &Rebuild,
    proposal: &Proposal,
    comparison: Comparison,
) -> Result<Option<Plan>, Code> {
    let review = Review { log, set: &SetName::default(), config: &SetConfig::default(), request, proposal };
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
fn the_same_list_again_writes_nothing_unless_forced_and_a_dry_run_never_writes() {
    let log = log_of([upload(5)]);
    let plan = |request, comparison| decide(&log, &request, &proposal(5), comparison).unwrap().unwrap();
    assert_eq!(plan(Rebuild::default(), SAME), Plan::Nothing);
    assert_eq!(plan(Rebuild::default(), UNKNOWN), Plan::Publish(notes(None)));
    assert_eq!(plan(forcing(), SAME), Plan::Publish(notes(None)));
    assert_eq!(plan(Rebuild { dry_run: true, ..forcing() }, UNKNOWN), Plan::Nothing);
}

#[test]
fn a_source_that_is_as_applied_undoes_no_upload_unless_asked_to() {
    let log = log_of([from_source(1), upload(2)]);
    let read = || read_of_source(1, &log);
    let refused = Proposal { content_refusal: Some("no".into()), ..read() };
    assert_eq!(decide(&log, &watching(), &refused, UNKNOWN), Ok(None));
    assert_eq!(decide(&log, &forcing(), &refused, UNKNOWN), Err(Code::GuardRefused));
    assert_eq!(
        decide(&log, &Rebuild::default(), &read(), UNKNOWN),
        Ok(Some(Plan::Publish(notes(Some(mark(1))))))
    );
    assert_eq!(
        decide(&log, &watching(), &read_of_source(2, &log), SAME),
        Ok(Some(Plan::Annotate(notes(Some(mark(2))))))
    );
}

#[test]
fn a_list_is_judged_against_what_is_live() {
    let log = log_of([upload(2000)]);
    let verdict = |request, proposal| decide(&log, &request, &proposal, UNKNOWN).map(drop);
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
    let before = log_of([from_source(1), upload(2)]);
    let read = read_of_source(3, &before);
    let touch = ListAction::Annotate(notes(Some(mark(1))));
    for change in [
        from_source(4),
        upload(4),
        touch,
        ListAction::RollBack { version: version(1), attribution: None, held_until: None },
        ListAction::Delete,
    ] {
        let log = then(&before, "default", change);
        for request in [watching(), forcing()] {
            assert_eq!(decide(&log, &request, &read, UNKNOWN), Err(Code::RebuildInProgress));
        }
    }
    assert!(decide(&then(&before, "other", upload(4)), &watching(), &read, UNKNOWN).is_ok());
    let agreeing = then(&before, "default", from_source(3));
    assert!(decide(&agreeing, &Rebuild::default(), &read, SAME).is_ok());

    let came_and_went = log_of([from_source(4), ListAction::Delete]);
    let read = read_of_source(3, &State::default());
    assert_eq!(decide(&came_and_went, &watching(), &read, UNKNOWN), Err(Code::RebuildInProgress));
}

#[test]
fn a_sources_filter_is_judged_against_its_last_filter_if_it_gave_one() {
    let filter_mark = |keys| SourceMark { filter_keys: Some(keys), ..mark(keys) };
    let verdict = |log: &State, keys| {
        let mut filter = Proposal { exact: false, ..read_of_source(keys, log) };
        filter.source.as_mut().unwrap().mark = filter_mark(keys);
        decide(log, &watching(), &filter, UNKNOWN).map(drop)
    };
    let edge = log_of([ListAction::Publish(kept(2000), notes(Some(filter_mark(2000)))), upload(9000)]);
    assert_eq!((verdict(&edge, 2001), verdict(&edge, 999)), (Ok(()), Err(Code::GuardRefused)));
    assert_eq!(verdict(&log_of([from_source(2000)]), 2001), Err(Code::GuardRefused));
}
