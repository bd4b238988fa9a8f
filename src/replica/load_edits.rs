//! Bringing in edits that are in objects, or are too many to apply at once. This task is apart from
//! the task that loads the set's list, so that a large list does not hold up its edits.

use std::sync::Arc;

use futures_util::{StreamExt, stream};
use tokio::time::Instant;

use super::edit::MEMORY_PATIENCE;
use super::error::Error;
use super::handle::Replica;
use super::load_list::failure;
use super::machine::{Backlog, InForce, Layer, Outcome};
use super::message::Pace;
use crate::budget::{Budget, Reservation, patiently};
use crate::build::in_background;
use crate::code::Code;
use crate::edits::{Edits, Records};
use crate::set::SetName;
use crate::store::read_edits;

const DOWNLOADS_AT_ONCE: usize = 2;
/// Each round rewrites much of the layer, so rounds are as large as memory allows, up to this.
const ROUND_BYTES: u64 = 512 << 20;
/// The least that a round takes, which must fit in the overdraft beside its object.
const PART_BYTES: usize = 512 << 10;

pub(super) async fn load(replica: &Replica, set: &SetName, backlog: Backlog) -> Outcome {
    let started = Instant::now();
    let failure = match apply(replica, backlog).await {
        Ok(layer) => return Outcome::Layer(layer),
        Err(error) => failure(replica, set, &error, started),
    };
    // The newest entry shows whether a checkpoint has replaced an object that is missing.
    if failure.error.code != Code::InsufficientMemory {
        let _ = replica.poll(Pace::Shared).await;
    }
    Outcome::LayerFailed(failure)
}

/// The new layer counts against the budget as it is made, although it is not being served yet.
async fn apply(replica: &Replica, backlog: Backlog) -> Result<Layer, Error> {
    let memory = replica.memory();
    let cutoff = backlog.cutoff(replica.now());
    let copies = patiently(MEMORY_PATIENCE, || memory.try_reserve(backlog.copied_bytes())).await;
    let copies = Arc::new(copies.ok_or(Error::NoMemoryForEdits)?);
    let may_copy_all = copies.bytes() >= backlog.start.edits.size_bytes();
    let apply = async |edits: Edits, Round { parts, scratch }| {
        let copies = copies.clone();
        // Leaves that are copied singly keep their slabs alive. A rewrite of all frees them as it goes.
        let singly = edits.run_bytes(parts.iter().map(Records::len).sum());
        let room = memory.try_reserve(singly.saturating_sub(copies.bytes()));
        let rewrites_all = room.is_none() && may_copy_all;
        let work = move || {
            let _counted_until_here = (scratch, room);
            let apply = if rewrites_all { Edits::apply_to_all } else { Edits::apply };
            Ok(apply(edits, &parts, cutoff, &copies))
        };
        in_background(&**replica.platform(), work).await
    };
    let read = async |object: String| read_edits(replica.store(), &object, memory).await;
    let objects = stream::iter(backlog.objects.clone()).map(read).buffered(DOWNLOADS_AT_ONCE);
    let mut pieces = objects.chain(stream::iter(backlog.batches.clone()).map(Ok)).boxed().fuse();
    let mut edits = backlog.start.edits.clone();
    let mut round = Round::default();
    let mut picker = backlog.picker(cutoff.now);
    while let Some(piece) = pieces.next().await.or_else(|| Some(Ok(picker.take()?.finish()))) {
        for part in parts(piece?, picker.as_mut(), memory) {
            if round.is_full(memory) {
                edits = apply(edits, std::mem::take(&mut round)).await?;
            }
            let scratch = Edits::sorting_bytes(&part) + Edits::growth_bytes(&part);
            round.scratch.push(memory.reserve_essential(scratch).await.ok_or(Error::NoMemoryForEdits)?);
            round.parts.push(part);
        }
    }
    edits = apply(edits, round).await?;
    drop((pieces, copies));
    // The overdraft was for edits that may add nothing. The result must fit without it.
    if edits.size_bytes() > backlog.start.edits.size_bytes() {
        let fits = patiently(MEMORY_PATIENCE, || (!memory.is_overdrawn()).then_some(()));
        fits.await.ok_or(Error::NoMemoryForEdits)?;
    }
    Ok(backlog.finish(edits))
}

/// The edits of `piece` that are to be applied, in parts. A picker copies one part at a time.
fn parts<'a>(
    piece: Records,
    picker: Option<&'a mut InForce>,
    memory: &'a Arc<Budget>,
) -> Box<dyn Iterator<Item = Records> + Send + 'a> {
    let parts = piece.parts(PART_BYTES);
    let Some(picker) = picker else { return Box::new(parts) };
    Box::new(parts.flat_map(|part| picker.pick(&part, &memory.reserve()).parts(PART_BYTES)))
}

/// The edits that are applied in one pass over the layer.
#[derive(Default)]
struct Round {
    parts: Vec<Records>,
    /// The memory for the index that sorts the parts, and for all that they could add.
    scratch: Vec<Reservation>,
}

impl Round {
    /// A round leaves most of the spare memory to the objects that are arriving, and to other work.
    fn is_full(&self, memory: &Budget) -> bool {
        let bytes: u64 = self.scratch.iter().map(Reservation::bytes).sum();
        bytes > ROUND_BYTES.min(memory.spare() / 2)
    }
}
