//! A set's list, or its edits: what has been loaded, and the load that is under way.

use std::sync::Arc;

use tokio::time::Instant;

use super::event::{Effect, Failure, Now, Task, Ticket};
use super::served::AsOf;
use crate::budget::Budget;
use crate::log::{SetRecord, State};
use crate::replica::error::ErrorReport;
use crate::replica::settings::SetOptions;
use crate::set::SetName;

/// What one set needs of the machine during a step.
pub(super) struct Context<'a> {
    pub(super) name: &'a SetName,
    pub(super) log: &'a State,
    pub(super) options: SetOptions,
    pub(super) now: Now,
    pub(super) memory: &'a Arc<Budget>,
    /// The list that the set served before the restart.
    pub(super) fallback: Option<&'a Arc<SetRecord>>,
    pub(super) may_load_lists: bool,
    /// A load that has failed is tried again only after a poll or a commit.
    pub(super) may_retry: bool,
    pub(super) tickets: &'a mut u64,
    pub(super) effects: &'a mut Vec<Effect>,
}

#[derive(Clone)]
pub(super) struct Part<T, Job> {
    pub(super) held: Option<(T, AsOf)>,
    pub(super) load: Load<Job>,
    /// Why the last load failed. It stays during the retries, until the part has caught up.
    pub(super) error: Option<ErrorReport>,
}

#[derive(Clone)]
pub(super) enum Load<Job> {
    Idle,
    Running(Ticket, Job),
    Failed { job: Job, retry_at: Instant },
}

impl<T, Job> Default for Part<T, Job> {
    fn default() -> Self {
        Self { held: None, load: Load::Idle, error: None }
    }
}

impl<T, Job> Part<T, Job> {
    pub(super) fn get(&self) -> Option<&T> {
        self.held.as_ref().map(|(held, _)| held)
    }

    pub(super) fn is_newest(&self) -> bool {
        matches!(self.held, Some((_, AsOf::Newest)))
    }

    pub(super) fn is_loading(&self) -> bool {
        matches!(self.load, Load::Running(..))
    }

    /// Whether a load has failed, and must not be tried again yet.
    pub(super) fn is_paused(&self, cx: &Context<'_>) -> bool {
        matches!(self.load, Load::Failed { retry_at, .. } if !cx.may_retry || cx.now.monotonic < retry_at)
    }

    pub(super) fn reach_newest(&mut self, held: T, cx: &mut Context<'_>) {
        self.cancel(cx.effects);
        (self.held, self.error) = (Some((held, AsOf::Newest)), None);
    }

    pub(super) fn start(&mut self, job: Job, task: Task, cx: &mut Context<'_>) {
        self.cancel(cx.effects);
        *cx.tickets += 1;
        let ticket = Ticket { set: cx.name.clone(), number: *cx.tickets };
        cx.effects.push(Effect::Start(ticket.clone(), task));
        self.load = Load::Running(ticket, job);
    }

    pub(super) fn cancel(&mut self, effects: &mut Vec<Effect>) {
        if let Load::Running(ticket, _) = std::mem::replace(&mut self.load, Load::Idle) {
            effects.push(Effect::Cancel(ticket));
        }
    }

    /// The job of `ticket`, unless it has been cancelled.
    pub(super) fn finish(&mut self, ticket: &Ticket) -> Option<Job> {
        match std::mem::replace(&mut self.load, Load::Idle) {
            Load::Running(running, job) if running == *ticket => return Some(job),
            other => self.load = other,
        }
        None
    }

    pub(super) fn fail(&mut self, job: Job, failure: Failure, now: Now) {
        self.load = Load::Failed { job, retry_at: now.monotonic + failure.pause };
        self.error = Some(failure.error);
    }
}
