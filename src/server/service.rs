//! What a request can reach, whichever protocol brought it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::metrics::Metrics;
use super::{Access, Caller, Downloads, Reader, ServerLimits};
use crate::audit::AuditLog;
use crate::budget::Budget;
use crate::feeds::Feeds;
use crate::message::{Message, Remedy, message};
use crate::replica::{Error, Replica, Usage};
use crate::set::SetName;
use crate::set::{Answer, Choice, Live, Method, Query};

pub(crate) struct Service {
    pub(crate) replica: Arc<Replica>,
    pub(crate) feeds: Arc<Feeds>,
    pub(crate) access: Access,
    pub(crate) limits: ServerLimits,
    /// The budget for the bytes of batches.
    pub(crate) in_flight: Arc<Budget>,
    /// The budget for the work on batches, and for their replies.
    pub(super) work: Arc<Budget>,
    pub(crate) downloads: Downloads,
    pub(crate) metrics: Metrics,
    /// The server is unready whenever any of these sets has no version.
    required_sets: Vec<SetName>,
    draining: AtomicBool,
    closing: AtomicBool,
}

impl Service {
    pub(crate) fn new(
        feeds: Arc<Feeds>,
        access: Access,
        limits: ServerLimits,
        required_sets: Vec<SetName>,
    ) -> Arc<Self> {
        let in_flight = Budget::new(Some(limits.in_flight_bytes), 0);
        Arc::new(Self {
            replica: feeds.replica().clone(),
            downloads: Downloads::new(feeds.replica().clone()),
            feeds,
            access,
            limits,
            in_flight,
            work: Budget::new(Some(limits.in_flight_bytes), 0),
            metrics: Metrics::new(),
            required_sets,
            draining: false.into(),
            closing: false.into(),
        })
    }

    pub(crate) fn audit_log(&self) -> Option<&Arc<AuditLog>> {
        self.feeds.settings().audit_log.as_ref()
    }

    /// Runs `read` on the version of `set` that is live now.
    #[inline]
    pub(crate) fn with_live<R>(
        &self,
        set: &str,
        read: impl FnOnce(&Arc<Usage>, &Arc<Live>) -> R,
    ) -> Result<R, Error> {
        self.replica
            .with_served(set, |usage, served| read(usage, &served.live))
            .map_err(|error| self.feeds.explain(error))
    }

    pub(crate) fn live(&self, set: &str) -> Result<Arc<Live>, Error> {
        self.with_live(set, |_, live| live.clone())
    }

    /// What a set serves, however stale that is.
    pub(crate) fn last_live(&self, set: &str) -> Result<Arc<Live>, Error> {
        self.feeds.check_known(set)?;
        self.replica
            .view()
            .served(set)
            .map(|served| served.live.clone())
            .ok_or_else(|| Error::NotLoaded(set.into()))
    }

    /// Looks a key up and counts it. `sources` names the only sources that count. `render` gets the answer,
    /// and the version that gave it.
    #[inline]
    pub(crate) fn look_up<R>(
        &self,
        set: &str,
        method: Method,
        key: &str,
        sources: Option<&str>,
        render: impl FnOnce(&Answer<'_>, &Live) -> R,
    ) -> Result<R, Error> {
        self.with_live(set, |usage, live| {
            let choice = sources.map(|names| Choice::new(&live.list.snapshot, names)).transpose()?;
            let answer = self.query(live, method).choosing(choice.as_ref()).one(key)?;
            usage.count_lookups(method, answer.found, 1);
            Ok(render(&answer, live))
        })?
    }

    /// Like [`look_up`](Self::look_up), for a caller that needs only yes or no.
    #[inline]
    pub(crate) fn is_member(&self, set: &str, method: Method, key: &str) -> Result<bool, Error> {
        self.with_live(set, |usage, live| {
            let is_member = self.query(live, method).is_member(key)?;
            usage.count_lookups(method, is_member, 1);
            Ok(is_member)
        })?
    }

    /// A reader of the version of `set` that is live now.
    pub(crate) fn reader(&self, set: &str) -> Result<Reader<'_>, Error> {
        self.with_live(set, |usage, live| Reader {
            service: self,
            usage: usage.clone(),
            live: live.clone(),
            choice: None,
        })
    }

    #[inline]
    pub(super) fn query<'a>(&self, live: &'a Live, method: Method) -> Query<'a> {
        live.query(method, self.feeds.settings().limits.key_bytes, || self.replica.now())
    }

    /// Fails readiness, and ends each HTTP connection with its next reply.
    pub(crate) fn begin_draining(&self) {
        self.draining.store(true, Ordering::Relaxed);
    }

    #[inline]
    pub(crate) fn is_draining(&self) -> bool {
        self.draining.load(Ordering::Relaxed)
    }

    /// Notes that the ports are closed.
    pub(super) fn begin_closing(&self) {
        self.closing.store(true, Ordering::Relaxed);
    }

    #[inline]
    pub(crate) fn is_closing(&self) -> bool {
        self.closing.load(Ordering::Relaxed)
    }

    pub(crate) fn is_ready(&self) -> bool {
        self.feeds.is_ready() && !self.is_draining() && self.missing_sets().next().is_none()
    }

    /// The required sets that have no version here.
    pub(crate) fn missing_sets(&self) -> impl Iterator<Item = &SetName> {
        self.required_sets.iter().filter(|name| self.replica.view().served(name.as_str()).is_none())
    }

    /// Checks readiness. The error says why a load balancer should send nothing here.
    pub(crate) fn check_ready(&self, caller: &Caller) -> Result<(), Message> {
        match (self.is_ready(), self.is_draining()) {
            (true, _) => Ok(()),
            (_, true) => Err("the server is shutting down: use another replica".into()),
            _ if self.replica.is_too_stale() => Err(Error::TooStale.message()),
            _ => Err(self.what_is_missing(caller)),
        }
    }

    #[cold]
    fn what_is_missing(&self, caller: &Caller) -> Message {
        let may_name = |name: &SetName| !caller.tokens().is_closed() || caller.may_read(name.as_str());
        if let Some(name) = self.feeds.uncreated_set().filter(may_name) {
            return message!(
                "the set {name} is to start empty, and has not been created yet: if this lasts, check that the store takes writes; {} shows any failure",
                Remedy::StatusOf(name.as_str())
            );
        }
        // Before the feeds are ready, the store may not have been read.
        if self.feeds.is_ready()
            && let Some(name) =
                self.missing_sets().find(|name| !self.feeds.is_stored(name.as_str()) && may_name(name))
        {
            return message!(
                "--require-set names the set {name}, which does not exist: check that name and --store, or {}",
                Remedy::CreateSet(name.as_str())
            );
        }
        message!("sets are still loading: try again shortly; {} shows their progress", Remedy::StatusOfAll)
    }
}
