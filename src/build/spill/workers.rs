//! Parallel work on as many threads as the budget has room for.

use std::io;

use rayon::prelude::*;

use crate::budget::Reservation;
use crate::fks::PARTITIONS;
use crate::source::Progress;
use crate::sys::with_threads;

/// What a thread takes to read through a table: a run, its keys' places, and a stack.
const THREAD_BYTES: u64 = 2 << 20;

/// Runs `work` on as many threads as fit. Each thread takes `bytes` beyond what `memory` already counts.
pub(crate) fn within_budget<T: Send>(
    memory: &mut Reservation,
    bytes: u64,
    work: impl FnOnce() -> io::Result<T> + Send,
) -> io::Result<T> {
    let held = memory.bytes();
    let bytes = bytes + THREAD_BYTES;
    let spare = memory.available() - held;
    let threads = ((spare - spare / 4) / bytes).clamp(1, rayon::current_num_threads() as u64);
    memory.require(held + threads * bytes)?;
    let outcome = with_threads(threads as usize, work);
    memory.shrink_to(held);
    outcome?
}

/// Runs `work` on each partition, and gives the results to `take` in partition order. `work` gets a
/// partition's number, and a function that it calls to reserve memory. The first partition is done
/// alone, to measure the memory that a partition takes.
pub(super) fn each_partition<T: Send>(
    memory: &mut Reservation,
    progress: &Progress,
    work: impl Fn(usize, &mut dyn FnMut(u64) -> io::Result<()>) -> io::Result<T> + Sync,
    mut take: impl FnMut(T) -> io::Result<()> + Send,
) -> io::Result<()> {
    let held = memory.bytes();
    let mut usual = 0;
    take(work(0, &mut |bytes| {
        usual = usual.max(bytes);
        Ok(memory.require(held + usual)?)
    })?)?;
    memory.shrink_to(held);
    let budget = memory.budget().clone();
    let work = |index| {
        // A partition with more or longer keys than the first partition reserves the extra memory itself.
        let mut extra = budget.reserve();
        let made =
            work(index, &mut |bytes| Ok(extra.require(bytes.saturating_sub(usual).max(extra.bytes()))?))?;
        Ok((made, extra))
    };
    within_budget(memory, usual, || {
        let threads = rayon::current_num_threads();
        for first in (1..PARTITIONS).step_by(threads) {
            progress.reach(first as f64 / PARTITIONS as f64);
            let made = (first..PARTITIONS.min(first + threads)).into_par_iter().map(work);
            made.collect::<io::Result<Vec<_>>>()?.into_iter().try_for_each(|(made, _extra)| take(made))?;
        }
        Ok(())
    })
}
