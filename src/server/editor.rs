//! One client's edits of one set, from the words of any protocol to a draft.

use std::borrow::Cow;

use super::{Caller, Service};
use crate::code::Code;
use crate::edits::{Action, Attribution};
use crate::key::KeyType;
use crate::message::{Edge, Message, message};
use crate::replica::{self, Error};
use crate::set::{Draft, DraftRules, EditRequest, SetName, name_of_request};
use crate::source::EntryChecks;

/// What a set asks of its edits.
#[derive(Clone)]
pub(crate) struct Editor {
    pub(crate) set: SetName,
    pub(crate) key_type: KeyType,
    /// A removal that overrules nothing only forgets the entry's edit.
    pub(crate) no_tombstones: bool,
    checks: EntryChecks,
    /// Where the set is configured.
    edge: Edge,
}

impl Editor {
    /// Fails unless the set takes edits. Finding that out may take a request to the store.
    pub(crate) async fn new(service: &Service, set: SetName) -> Result<Self, Error> {
        let key_type =
            replica::editable(&service.replica, &set).await.map_err(|error| service.feeds.explain(error))?;
        let (checks, no_tombstones, edge) = service.feeds.with_config(set.as_str(), |config| {
            (EntryChecks::new(key_type, &config.read), config.no_tombstones, config.edge)
        });
        Ok(Self { set, key_type, no_tombstones, checks, edge })
    }

    /// Fails unless `requests` are valid, and within the limits of a batch and of the set.
    pub(crate) fn draft(
        &self,
        service: &Service,
        requests: &[EditRequest<'_>],
        caller: &Caller,
        reason: Option<&str>,
    ) -> Result<Draft, Error> {
        let rules = DraftRules {
            key_type: self.key_type,
            max_key_bytes: service.feeds.settings().limits.key_bytes,
            max_records: service.limits.batch_keys,
            attribution: service.attribution(caller, reason),
            owner: if caller.is_named() { caller.token_name().cloned() } else { None },
            no_tombstones: self.no_tombstones,
        };
        let draft = Draft::new(requests, &rules).map_err(|(code, message)| Error::BadEdit(code, message))?;
        // A forget is how an entry that is too wide goes.
        for (index, request) in
            requests.iter().enumerate().filter(|(_, request)| request.action != Action::Forget)
        {
            if let Some(flaw) = self.checks.refusal(&request.key) {
                let (key, flaw) = (name_of_request(requests, index), flaw.spell(self.edge));
                return Err(Error::BadEdit(Code::GuardRefused, format!("{key} {flaw}").into()));
            }
        }
        Ok(draft)
    }

    /// What may surprise the client that has edited `key`, whose first entry is `entry`.
    pub(crate) fn warnings(&self, service: &Service, key: &str, entry: &[u8], action: Action) -> Vec<String> {
        let mut warnings =
            if action == Action::Forget { Vec::new() } else { self.checks.warnings(key, entry) };
        let is_protected = || service.last_live(self.set.as_str()).is_ok_and(|live| live.is_protected(entry));
        if action == Action::Add && is_protected() {
            warnings.push(message!("a protected exception overrules this add, so the key is no member: change the allowlist, if that is meant"));
        }
        warnings.iter().map(|warning: &Message| warning.spell(self.edge)).collect()
    }
}

impl Service {
    /// What a write keeps of who made it. It keeps nothing unless it has a reason or a named token.
    pub(crate) fn attribution<'a>(
        &self,
        caller: &Caller,
        reason: Option<&'a str>,
    ) -> Option<Attribution<'a>> {
        let by = || Cow::Owned(caller.name().into());
        (caller.is_named() || reason.is_some()).then(|| Attribution {
            by: by(),
            at: self.replica.now(),
            reason: reason.map(Cow::from),
        })
    }
}
