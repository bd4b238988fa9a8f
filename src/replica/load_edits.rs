//! Bringing in edits that are in objects, or are too many to apply at once. This task is apart from
//! the task that loads the set's list, so that a large list does not hold up its edits.

use std::sync::Arc;

use futures_util::{StreamExt, stream};
use tokio::time::Instant;

use super::edit::MEMORY_PATIENCE;
use super::error::Error;
use super::handle::Replica;
use super::load_list::failure;
use super::machine::{Backlog, Layer, Outcome};
use super::message::Pace;
use crate::budget::{Reservation, patiently};
use crate::build::in_background;
use crate::code::Code;
use crate::edits::{Cutoff, Edits, Records};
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
    let edits = backlog.start.edits.clone();
    let mut round = Round { replica, cutoff, copies, may_copy_all, edits, parts: vec![], scratch: vec![] };
    let read = async |object: String| read_edits(replica.store(), &object, memory).await;
    let objects = stream::iter(backlog.objects.clone()).map(read).buffered(DOWNLOADS_AT_ONCE);
    let mut pieces = objects.chain(stream::iter(backlog.batches.clone()).map(Ok)).boxed();
    let mut picker = backlog.picker(cutoff.now);
    while let Some(piece) = pieces.next().await {
        let parts = piece?.parts(PART_BYTES);
        round = match &mut picker {
            // A picker copies what it picks, so it gets one part at a time.
            Some(picker) => {
                let picked = parts.flat_map(|part| picker.pick(&part, &memory.reserve()).parts(PART_BYTES));
                round.add(picked).await?
            }
            None => round.add(parts).await?,
        };
    }
    if let Some(picker) = picker {
        round = round.add(picker.finish().parts(PART_BYTES)).await?;
    }
    let Round { edits, copies, .. } = round.apply().await?;
    drop((pieces, copies));
    // The overdraft was for edits that may add nothing. The result must fit without it.
    if edits.size_bytes() > backlog.start.edits.size_bytes() {
        let fits = patiently(MEMORY_PATIENCE, || (!memory.is_overdrawn()).then_some(()));
        fits.await.ok_or(Error::NoMemoryForEdits)?;
    }
    Ok(backlog.finish(edits))
}

/// The layer so far, and the parts that the next pass over it applies.
struct Round<'a> {
    replica: &'a Replica,
    cutoff: Cutoff,
    copies: Arc<Reservation>,
    may_copy_all: bool,
    edits: Edits,
    parts: Vec<Records>,
    /// The memory for the index that sorts the parts, and for all that they could add.
    scratch: Vec<Reservation>,
}

impl Round<'_> {
    /// Adds `parts`, and applies each round that they fill.
    async fn add(mut self, parts: impl Iterator<Item = Records>) -> Result<Self, Error> {
        let memory = self.replica.memory();
        for part in parts {
            let bytes: u64 = self.scratch.iter().map(Reservation::bytes).sum();
            // A round leaves most of the spare memory to the objects that are arriving, and to other work.
            if bytes > ROUND_BYTES.min(memory.spare() / 2) {
                self = self.apply().await?;
            }
            let scratch = Edits::sorting_bytes(&part) + Edits::growth_bytes(&part);
            self.scratch.push(memory.reserve_essential(scratch).await.ok_or(Error::NoMemoryForEdits)?);
            self.parts.push(part);
        }
        Ok(self)
    }

    /// Applies the parts, and returns the next round.
    async fn apply(self) -> Result<Self, Error> {
        let Self { replica, cutoff, edits, parts, scratch, .. } = self;
        let copies = self.copies.clone();
        // Leaves that are copied singly keep their slabs alive. A rewrite of all frees them as it goes.
        let singly = edits.run_bytes(parts.iter().map(Records::len).sum());
        let room = replica.memory().try_reserve(singly.saturating_sub(copies.bytes()));
        let apply = if room.is_none() && self.may_copy_all { Edits::apply_to_all } else { Edits::apply };
        let work = move || {
            let _counted_until_here = (scratch, room);
            Ok(apply(edits, &parts, cutoff, &copies))
        };
        let edits = in_background(&**replica.platform(), work).await?;
        Ok(Self { edits, parts: vec![], scratch: vec![], ..self })
    }
}
