//! What a replica serves, as a pure state machine: [`Machine::step`] takes an event and returns effects.
//!
//! Nothing here awaits, spawns or reads a clock. A set's list and its edits each catch up with the log by
//! themselves, and go live as a pair. Whatever fails before that, the old pair keeps serving.

mod ahead;
mod event;
mod freshness;
mod layer;
mod part;
mod served;
mod set;
mod step;
#[cfg(test)]
mod tests;
mod tidy;
mod usage;
mod view;

pub(super) use event::{Effect, Event, Failure, Now, Outcome, Task, Ticket};
pub(super) use layer::{Backlog, Layer};
pub(crate) use served::Served;
pub(crate) use set::SetState;
pub(super) use step::Machine;
pub(super) use tidy::takes_several_turns;
pub(crate) use usage::{Filter, FilterCache, Usage};
pub(crate) use view::View;
