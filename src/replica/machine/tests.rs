//! The machine with no runtime: events in, effects out.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::*;
use crate::budget::Budget;
use crate::edits::{Action, Time};
use crate::log::tests::{edited, log, name, then, upload};
use crate::log::{Cached, Lineage, ListAction, State};
use crate::replica::{Error, Settings};
use crate::set::List;
use crate::snapshot::{BuildOptions, KeyDigest, Snapshot};
use crate::store::StoreError;
use crate::testing::{table_of, unlimited};

struct Bench {
    machine: Machine,
    now: Now,
    /// The tasks that have been started, and not cancelled or finished.
    tasks: Vec<Ticket>,
}

impl Bench {
    fn new() -> Self {
        let now = Now { monotonic: Instant::now(), wall: Time(1) };
        let machine = Machine::new(
            Settings::default(),
            Default::default(),
            true,
            Budget::new(None, 0),
            Cached::default(),
            now,
        );
        Self { machine, now, tasks: Vec::new() }
    }

    /// Returns the names of the effects.
    fn step(&mut self, event: Event) -> Vec<&'static str> {
        let name = |effect| match effect {
            Effect::Start(ticket, _) => {
                self.tasks.push(ticket);
                "start"
            }
            Effect::Cancel(ticket) => {
                self.tasks.retain(|other| *other != ticket);
                "cancel"
            }
            Effect::AskForRoom => "ask for room",
            Effect::Retire(_) => "retire",
            Effect::Deleted(_) => "deleted",
            Effect::Replaced => "replaced",
            Effect::SaveCache => "save",
            Effect::Serve => "serve",
        };
        self.machine.step(event, self.now).into_iter().map(name).collect()
    }

    fn advance(&mut self, log: &State) -> Vec<&'static str> {
        let (log, began) = (log.clone(), self.now.monotonic);
        self.step(Event::Advanced { log, lineage: Lineage::Continued, began, written: None })
    }

    fn finish(&mut self, outcome: Outcome) -> Vec<&'static str> {
        let ticket = self.tasks.remove(0);
        self.step(Event::Finished(ticket, outcome))
    }

    fn is_current(&self, set: &str) -> bool {
        self.machine.view().has_reached(set, self.machine.view().log.generation)
    }
}

fn list() -> Outcome {
    let table = table_of(["key"]);
    let digest = KeyDigest::of(&table);
    let snapshot = Snapshot::build(table, digest, BuildOptions::default()).unwrap();
    Outcome::List(Arc::new(List::new(snapshot, Arc::new(unlimited()))))
}

#[test]
fn the_cache_is_told_before_a_list_is_served_and_the_old_list_is_retired() {
    let (mut bench, first) = (Bench::new(), log([upload(1)]));
    assert_eq!(bench.advance(&first), ["save", "start", "serve"]);
    assert!(bench.machine.view().served("default").is_none());
    assert_eq!(bench.finish(list()), ["save", "serve"]);
    assert_eq!(bench.advance(&first), ["serve"]);

    let second = then(&first, "default", upload(2));
    bench.advance(&second);
    assert!(!bench.is_current("default"));
    assert_eq!(bench.machine.to_cache().behind[&name("default")].live.keys, 1);
    assert_eq!(bench.finish(list()), ["retire", "save", "serve"]);
    assert!(bench.is_current("default") && bench.machine.to_cache().behind.is_empty());
    assert_eq!(
        bench.advance(&then(&second, "default", ListAction::Delete)),
        ["save", "retire", "deleted", "serve"]
    );
}

#[test]
fn an_edit_leaves_other_sets_untouched_and_current() {
    let (mut bench, lists) = (Bench::new(), then(&log([upload(1)]), "other", upload(2)));
    bench.advance(&lists);
    bench.finish(list());
    bench.finish(list());
    let before = bench.machine.view().clone();
    bench.advance(&edited(&lists, "default", "new", Action::Add));
    let after = bench.machine.view();
    assert!(std::ptr::eq(before.set("other").unwrap(), after.set("other").unwrap()));
    assert_eq!(after.served("default").unwrap().live.edits.totals().adds, 1);
    assert!(bench.is_current("default") && bench.is_current("other"));
}

#[test]
fn a_newer_list_cancels_one_load_but_not_two_in_a_row() {
    let (mut bench, first) = (Bench::new(), log([upload(1)]));
    bench.advance(&first);
    let cancelled = bench.tasks[0].clone();
    let second = then(&first, "default", upload(2));
    assert_eq!(bench.advance(&second), ["save", "cancel", "start", "serve"]);
    assert_eq!(bench.advance(&then(&second, "default", upload(3))), ["save", "serve"]);
    assert_eq!(bench.step(Event::Finished(cancelled, list())), ["serve"]);
    assert_eq!(bench.finish(list()), ["start", "save", "serve"]);
    assert_eq!(bench.machine.view().served("default").unwrap().record.live.keys, 2);
}

#[test]
fn a_failed_load_is_tried_again_only_after_its_pause_and_a_poll() {
    let (mut bench, first) = (Bench::new(), log([upload(1)]));
    bench.advance(&first);
    let (error, pause) =
        (Error::Store(StoreError::Vanished).report(Default::default()), Duration::from_secs(5));
    assert_eq!(
        bench.finish(Outcome::ListFailed { failure: Failure { error, pause }, fallback: None }),
        ["serve"]
    );
    assert_eq!(bench.advance(&first), ["serve"]);
    bench.now.monotonic += pause;
    assert_eq!(
        bench.step(Event::Tick { sets: vec![name("default")], round: 0, is_editing: false }),
        ["serve"]
    );
    assert_eq!(bench.advance(&first), ["start", "serve"]);
    assert!(bench.machine.view().set("default").unwrap().load_error().is_some());
    bench.finish(list());
    assert!(bench.machine.view().set("default").unwrap().load_error().is_none());
}
