//! The real replica and feeds, as three servers in one process, over an in-memory store on a paused clock.
//!
//! One seed decides everything, so a failure replays exactly. `scenario` draws what happens, `bucket`
//! and `sources` are the unreliable world, and `model` says what must hold.

mod alone;
mod bucket;
mod client;
mod costs;
mod damage;
mod directed;
mod edit_model;
mod history;
mod keeping;
mod lists;
mod model;
mod node;
mod plain;
mod rules;
mod scenario;
mod sources;
mod world;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use world::{Report, World};

use crate::planted::{Fault, with_planted};

/// A long run goes on after a failure, so that it shows more than one.
const MOST_FAILURES: usize = 10;

/// Every planted fault must be found within this many seeds.
const SEEDS_FOR_A_FAULT: u64 = 3000;

fn simulate(seed: u64, traced: bool) -> Report {
    match seed % 20 {
        19 => simulate_with(seed, traced, alone::run),
        18 => simulate_with(seed, traced, keeping::run),
        _ => simulate_with(seed, traced, scenario::run),
    }
}

/// Parallel passes run on the one thread of the pool that this is called in.
fn simulate_with(seed: u64, traced: bool, scenario: impl AsyncFn(&Arc<World>)) -> Report {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    runtime.block_on(async {
        let world = World::new(seed, traced);
        scenario(&world).await;
        world.report()
    })
}

fn on_one_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    rayon::ThreadPoolBuilder::new().num_threads(1).build().unwrap().install(work)
}

fn variable(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().expect("a whole number"))
}

/// `MEMBERD_SIM_SEEDS` sets how many seeds run. `MEMBERD_SIM_SEED` replays one, and prints its events.
#[test]
fn no_seed_breaks_an_invariant() {
    if let Some(seed) = variable("MEMBERD_SIM_SEED") {
        let report = on_one_thread(|| simulate(seed, true));
        println!("{}", report.trace.join("\n"));
        return assert_eq!(report.violation, None);
    }
    let seeds = variable("MEMBERD_SIM_SEEDS").unwrap_or(300);
    let next = AtomicU64::new(0);
    let failures = Mutex::new(BTreeMap::new());
    let totals = Mutex::new(BTreeMap::new());
    let work = || {
        while let seed = next.fetch_add(1, Relaxed)
            && seed < seeds
        {
            let report = simulate(seed, false);
            for (event, count) in report.counts {
                *totals.lock().unwrap().entry(event).or_insert(0) += count;
            }
            if let Some(violation) = report.violation {
                println!("seed {seed}: {violation}");
                let mut failures = failures.lock().unwrap();
                failures.insert(seed, violation);
                if failures.len() >= MOST_FAILURES {
                    next.store(seeds, Relaxed);
                }
            }
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(|| on_one_thread(work));
        }
    });
    if let Some((seed, violation)) = failures.into_inner().unwrap().pop_first() {
        panic!(
            "seed {seed}: {violation}\nreplay it: MEMBERD_SIM_SEED={seed} cargo test --lib no_seed -- --nocapture"
        );
    }
    let totals = totals.into_inner().unwrap();
    println!("{seeds} seeds: {totals:#?}");
    // A simulation in which little happens proves little.
    for event in [
        "acknowledged upload",
        "acknowledged rebuild",
        "acknowledged rollback",
        "acknowledged delete",
        "guard_refused",
        "store_unavailable",
        "crash",
        "restore under running replicas",
        "documented restore",
        "checked read under min_generation",
        "lost race",
        "acknowledged edit",
        "acknowledged forgetting",
        "checked edits",
        "checked count",
        "checked value",
        "kept source",
        "segment",
        "checkpoint",
        "trimmed entry",
        "freeze",
        "skewed clock",
        "acknowledged transaction",
        "checked read of two sets",
        "acknowledged edit with no store",
        "cancelled request",
        "memory pressure",
        "insufficient_memory",
        "refused stale read",
        "read-only replica",
        "read of a damaged file",
        "damaged cache",
        "checked edits ahead of their list",
        "condition that held",
        "condition that failed",
        "checked latest generation",
    ] {
        assert!(totals.get(event).is_some_and(|&count| count >= seeds / 10), "too few of: {event}");
    }
    let stalls = totals.get("entry below the trim").copied().unwrap_or(0);
    assert!(stalls >= seeds / 100, "too few writers stalled across a trim");
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..10 {
        let [first, second] = [(); 2].map(|()| on_one_thread(|| simulate(seed, true)).trace);
        assert!(first == second && first.len() > 100, "seed {seed}");
    }
}

macro_rules! planted_faults {
    ($($test:ident: $fault:ident,)*) => {
        /// `cargo test --lib planted` runs these. Each fails unless the simulator finds its fault.
        mod planted {
            use super::*;

            $(#[test]
            fn $test() {
                must_be_found(Fault::$fault);
            })*

            /// A fault that is missing from the list does not compile.
            const _: fn(Fault) = |fault| match fault { $(Fault::$fault)|* => {} };
        }
    };
}

planted_faults! {
    no_lease: NoLease,
    trim_descending: TrimDescending,
    trim_at_once: TrimAtOnce,
    sweep_by_local_clock: SweepByLocalClock,
    no_confirmation: NoConfirmation,
    blind_write: BlindWrite,
    cache_not_told: CacheNotTold,
    checkpoint_by_local_clock: CheckpointByLocalClock,
    any_list_fits: AnyListFits,
    forgets_ahead_of_list: ForgetsAheadOfList,
    expiry_is_no_forget: ExpiryIsNoForget,
    count_ignores_rivals: CountIgnoresRivals,
    transaction_reads_old_list: TransactionReadsOldList,
    sets_apart: SetsApart,
    fresh_before_loaded: FreshBeforeLoaded,
    condition_ignores_rivals: ConditionIgnoresRivals,
    condition_on_old_list: ConditionOnOldList,
    condition_fails_without_poll: ConditionFailsWithoutPoll,
    latest_without_poll: LatestWithoutPoll,
}

fn must_be_found(fault: Fault) {
    // These scenarios take a random run thousands of seeds to draw.
    let directed = [
        directed::run(directed::echo_of_a_sleepers_head, Some(fault)),
        directed::run(directed::ends_of_edits_ahead_of_a_list, Some(fault)),
    ];
    if let Some(violation) = directed.into_iter().find_map(|report| report.violation) {
        return println!("{fault:?} is found by a directed scenario: {violation}");
    }
    on_one_thread(|| {
        let violation = |seed| Some((seed, with_planted(fault, || simulate(seed, false)).violation?));
        let (seed, violation) = (0..SEEDS_FOR_A_FAULT).find_map(violation).expect("no seed finds the fault");
        println!("{fault:?} is found by seed {seed}: {violation}");
        assert_eq!(simulate(seed, false).violation, None, "the seed fails without the fault too");
    });
}
