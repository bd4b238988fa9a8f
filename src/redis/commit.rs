//! Making all of a round's edits in one commit.

use std::collections::BTreeMap;

use super::Redis;
use super::command::Kind;
use super::execute::off_thread_if;
use super::failure::Failure;
use super::input::Input;
use super::saddex::{self, Saddex};
use super::step::{EditReply, Step};
use crate::catalog::{self, Replay, SetEdits};
use crate::edits::{Action, Records, Time};
use crate::key::KeyType;
use crate::server::{INLINE_BATCH_BYTES, OverLimit};
use crate::set::EditRequest;
use crate::store::SetName;

/// For each set that the commit concerned.
pub(super) type Replays = BTreeMap<SetName, Replay>;

struct Drafts<'a> {
    redis: &'a Redis,
    input: &'a Input,
    /// A set is asked about once, since that may take a request to the store.
    key_types: BTreeMap<SetName, Result<KeyType, Failure>>,
    parts: BTreeMap<SetName, SetEdits>,
    /// A range of addresses makes many.
    records: usize,
}

/// Commits the edits of the first of `steps`, and returns how many steps that is. It stops once it has a
/// batch, and leaves no `Step::Edit` among them. A transaction is refused whole if one of its edits is.
pub(super) async fn commit(redis: &Redis, input: &Input, steps: &mut [Step]) -> (usize, Replays) {
    let mut drafts = Drafts { redis, input, key_types: BTreeMap::new(), parts: BTreeMap::new(), records: 0 };
    let mut count = 0;
    while drafts.records < redis.service.limits.batch_keys
        && let Some(step) = steps.get_mut(count)
    {
        let drafted = match step {
            Step::Exec { steps, .. } => drafts.add(steps).await.map_err(Failure::aborting),
            _ => drafts.add(std::slice::from_mut(step)).await,
        };
        if let Err(failure) = drafted {
            *step = Step::Error(failure);
        }
        count += 1;
    }
    (count, submit(drafts, &mut steps[..count]).await)
}

async fn submit(mut drafts: Drafts<'_>, steps: &mut [Step]) -> Replays {
    let Drafts { redis, input, .. } = drafts;
    if drafts.parts.is_empty() {
        return Replays::new();
    }
    for transaction in steps.iter().filter(|step| matches!(step, Step::Exec { .. })) {
        transaction.reads(input).into_iter().for_each(|key| drafts.add_read(key));
    }
    let (names, parts): (Vec<_>, Vec<_>) = drafts.parts.into_iter().unzip();
    match catalog::edit_sets(&redis.service.catalog, parts.into()).await {
        Ok((_, replays)) => names.into_iter().zip(replays).collect(),
        Err(error) => {
            let failure = Failure::from(error);
            steps
                .iter_mut()
                .filter(|step| has_edits(step))
                .for_each(|step| *step = Step::Error(failure.clone()));
            Replays::new()
        }
    }
}

fn has_edits(step: &Step) -> bool {
    matches!(step, Step::Edited(..))
        || matches!(step, Step::Exec { steps, .. } if steps.iter().any(has_edits))
}

impl Drafts<'_> {
    /// All the edits among `steps`, or none.
    async fn add(&mut self, steps: &mut [Step]) -> Result<(), Failure> {
        let mut drafted = Vec::new();
        let limit = self.redis.service.limits.batch_keys;
        let mut room = limit;
        for step in steps {
            let Step::Edit(kind, command) = *step else { continue };
            let (set, key_type, records, reply) = self.draft(kind, command).await?;
            room = (room.checked_sub(records.len())).ok_or_else(|| OverLimit::keys(limit))?;
            drafted.push((set, key_type, records));
            *step = Step::Edited(command, reply);
        }
        self.records += limit - room;
        for (set, key_type, records) in drafted {
            self.part(set, key_type).steps.push(records);
        }
        Ok(())
    }

    /// Has the commit show a set, if there is one, as it was at that moment.
    fn add_read(&mut self, key: &[u8]) {
        let catalog = &self.redis.service.catalog;
        let found = self.redis.set_name(key).ok().and_then(|name| {
            catalog.with_live(name, |slot, live| (slot.name.clone(), live.list.snapshot.meta.key_type)).ok()
        });
        if let Some((set, key_type)) = found {
            self.part(set, key_type);
        }
    }

    fn part(&mut self, set: SetName, key_type: KeyType) -> &mut SetEdits {
        self.parts.entry(set.clone()).or_insert(SetEdits { set, key_type, steps: Vec::new() })
    }

    async fn draft(
        &mut self,
        kind: Kind,
        command: usize,
    ) -> Result<(SetName, KeyType, Records, EditReply), Failure> {
        let Self { redis, input, .. } = *self;
        let service = &redis.service;
        let words = input.words(command);
        let (action, expires, first_key, reply) = match kind {
            Kind::Edit(action) => (action, Time::NEVER, 2, EditReply::Count),
            _ => {
                let Saddex { expires, first_member, reply } = saddex::parse(words, service.catalog.now())?;
                (Action::Add, expires, first_member, reply)
            }
        };
        let set = SetName::try_from(redis.set_name(words.get(1))?.to_owned()).map_err(Failure::invalid)?;
        if !self.key_types.contains_key(&set) {
            let key_type = catalog::editable(&service.catalog, &set).await;
            self.key_types.insert(set.clone(), key_type.map_err(Failure::from));
        }
        let key_type = self.key_types[&set].clone()?;
        let commands = command..command + 1;
        off_thread_if(input.bytes_of(commands.clone()) > INLINE_BATCH_BYTES, || {
            let keys = input.keys(commands, first_key)?.into_iter();
            let requests: Vec<_> = keys.map(|key| EditRequest { key: key.into(), action, expires }).collect();
            Ok((set, key_type, service.draft(&requests, key_type)?, reply))
        })
    }
}
