//! Making all of a round's edits in one commit.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::Redis;
use super::command::{Command, Kind};
use super::execute::off_thread_if;
use super::failure::Failure;
use super::input::Input;
use super::step::{EditReply, Step};
use super::write::{Write, members_by_set};
use crate::code::Code;
use crate::key::{KeyType, Pattern};
use crate::replica::{self, Replay, SetEdits};
use crate::server::{Caller, Editor, INLINE_BATCH_BYTES, OverLimit};
use crate::set::{self, EditRequest, SetName};

/// For each set that the commit concerned.
pub(super) type Replays = BTreeMap<SetName, Replay>;

struct Drafts<'a> {
    redis: &'a Redis,
    input: &'a Input,
    /// A set is asked about once, since that may take a request to the store.
    editors: BTreeMap<SetName, Result<Editor, Failure>>,
    edits: Vec<DraftedStep>,
    /// A range of addresses makes many.
    records: usize,
}

/// The edits of one command in one set.
struct DraftedStep {
    /// The place of that command among the steps, or of its transaction.
    step: usize,
    set: SetName,
    key_type: KeyType,
    edits: set::Draft,
}

/// Commits the edits of the first of `steps`, and returns how many steps that is. It stops once it has a
/// batch, and leaves no `Step::Edit` among them. A transaction is refused whole if one of its edits is.
///
/// A transaction that may have to wait for a set goes alone, so that it holds up no other edits.
pub(super) async fn commit(redis: &Redis, input: &Input, steps: &mut [Step]) -> (usize, Replays) {
    let mut drafts = Drafts { redis, input, editors: BTreeMap::new(), edits: Vec::new(), records: 0 };
    let mut count = 0;
    while drafts.records < redis.service.limits.batch_keys
        && let Some(step) = steps.get_mut(count)
    {
        let goes_alone = matches!(step, Step::Exec { .. }) && drafts.reads_lagging_set(step);
        if goes_alone && count > 0 {
            break;
        }
        let drafted = match step {
            Step::Exec { steps, .. } => drafts.add(count, steps).await.map_err(Failure::aborting),
            _ => drafts.add(count, std::slice::from_mut(step)).await,
        };
        if let Err(failure) = drafted {
            *step = Step::Error(failure);
        }
        count += 1;
        if goes_alone {
            break;
        }
    }
    (count, submit(drafts, &mut steps[..count]).await)
}

/// A set that cannot be edited fails only the steps that use it, and the rest are submitted again.
async fn submit(mut drafts: Drafts<'_>, steps: &mut [Step]) -> Replays {
    let replica = &drafts.redis.service.replica;
    while !drafts.edits.is_empty() {
        let parts = drafts.parts(steps);
        let error = match replica::edit_sets(replica, parts.clone()).await {
            Ok((_, replays)) => return parts.iter().map(|part| part.set.clone()).zip(replays).collect(),
            Err(error) => error,
        };
        let causes = parts.iter().filter(|part| replica::is_cause_of(replica, part, &error));
        let failed_sets: BTreeSet<_> = causes.map(|part| part.set.as_str()).collect();
        let lacks_only_lists = matches!(error, replica::Error::SetsApart);
        let failure = Failure::from(error);
        for (place, step) in steps.iter_mut().enumerate() {
            let fails = match (lacks_only_lists, failed_sets.is_empty()) {
                (true, true) => drafts.needed_lists(place, step).next().is_some(),
                (true, false) => drafts.needed_lists(place, step).any(|name| failed_sets.contains(name)),
                (false, true) => has_edits(step),
                (false, false) => drafts.uses(step, &failed_sets),
            };
            if fails {
                *step = Step::Error(failure.clone());
            }
        }
        drafts.edits.retain(|edit| has_edits(&steps[edit.step]));
    }
    Replays::new()
}

fn has_edits(step: &Step) -> bool {
    matches!(step, Step::Edited(..))
        || matches!(step, Step::Exec { steps, .. } if steps.iter().any(has_edits))
}

impl Drafts<'_> {
    /// All the edits among `steps`, or none. `place` is that of the round's step which they make up.
    async fn add(&mut self, place: usize, steps: &mut [Step]) -> Result<(), Failure> {
        let mut drafted = Vec::new();
        let limit = self.redis.service.limits.batch_keys;
        let mut room = limit;
        for step in steps {
            let Step::Edit(command, command_place, ref caller) = *step else { continue };
            let (drafts, reply) = self.draft(command, command_place, caller).await?;
            *step = Step::Edited(drafts.iter().map(|(editor, _)| editor.set.clone()).collect(), reply);
            for (Editor { set, key_type, .. }, edits) in drafts {
                room = (room.checked_sub(edits.records.len())).ok_or_else(|| OverLimit::keys(limit))?;
                drafted.push(DraftedStep { step: place, set, key_type, edits });
            }
        }
        self.records += limit - room;
        self.edits.append(&mut drafted);
        Ok(())
    }

    /// The edits by set. The sets that transactions only read are among them, so that the commit shows
    /// those as they were at that moment.
    fn parts(&self, steps: &[Step]) -> Arc<[SetEdits]> {
        let mut parts = BTreeMap::new();
        let new_part = |set: &SetName, key_type| SetEdits {
            set: set.clone(),
            key_type,
            steps: Vec::new(),
            is_read: false,
        };
        for DraftedStep { set, key_type, edits, .. } in &self.edits {
            parts.entry(set.clone()).or_insert_with(|| new_part(set, *key_type)).steps.push(edits.clone());
        }
        let transactions = steps.iter().filter(|step| matches!(step, Step::Exec { .. }));
        let view = self.redis.service.replica.view();
        for name in transactions.flat_map(|transaction| self.reads(transaction)) {
            if let (Some(_), Some((set, record))) = (view.set(name), view.log.sets.get_key_value(name)) {
                parts.entry(set.clone()).or_insert_with(|| new_part(set, record.live.key_type)).is_read =
                    true;
            }
        }
        parts.into_values().collect()
    }

    /// The names of the sets that `step` reads.
    fn reads(&self, step: &Step) -> impl Iterator<Item = &str> {
        step.reads(self.input, &self.redis.names).into_iter()
    }

    /// The sets whose newest list `step`, which is at `place`, needs for its commit.
    fn needed_lists(&self, place: usize, step: &Step) -> impl Iterator<Item = &str> {
        let read = matches!(step, Step::Exec { .. }).then(|| self.reads(step)).into_iter().flatten();
        let own = self.edits[self.edits.partition_point(|draft| draft.step < place)..].iter();
        let judged =
            own.take_while(move |draft| draft.step == place).filter(|draft| draft.edits.terms.is_some());
        read.chain(judged.map(|draft| draft.set.as_str()))
    }

    fn reads_lagging_set(&self, step: &Step) -> bool {
        let view = self.redis.service.replica.view();
        self.reads(step).any(|name| !view.has_reached(name, view.log.generation))
    }

    /// Whether `step` needs one of `sets` to be in the commit.
    fn uses(&self, step: &Step, sets: &BTreeSet<&str>) -> bool {
        match step {
            Step::Edited(own, _) => own.iter().any(|set| sets.contains(set.as_str())),
            Step::Exec { steps, .. } => {
                steps.iter().any(|step| self.uses(step, sets))
                    || self.reads(step).any(|set| sets.contains(set))
            }
            _ => false,
        }
    }

    /// The edits of the command at `place`, for each set that it names.
    async fn draft(
        &mut self,
        command: &Command,
        place: usize,
        caller: &Caller,
    ) -> Result<(Vec<(Editor, set::Draft)>, EditReply), Failure> {
        let Self { redis, input, .. } = *self;
        let (service, words) = (&redis.service, input.words(place));
        let write = Write::parse(command, words, service.replica.now())?;
        let is_long = input.bytes_of(place..place + 1) > INLINE_BATCH_BYTES;
        let sets = off_thread_if(is_long, || match write.first_member {
            Some(first) => Ok(vec![(redis.names.set(words.get(1))?, input.keys(place..place + 1, first)?)]),
            None => members_by_set(redis, command, words),
        })?;
        let mut drafts = Vec::with_capacity(sets.len());
        for (set, members) in sets {
            let mut editor = self.editor(set).await?;
            editor.no_tombstones |= command.kind == Kind::Delete;
            // A string that stood for a network could be set, and never read.
            if write.first_member.is_none()
                && members.iter().any(|member| Pattern::is_valid(member, editor.key_type))
            {
                let detail = "a string key is one member, and this stands for many: use SADD or SREM";
                return Err(Failure::new(Code::InvalidKey, detail));
            }
            let request = |member| EditRequest {
                value: write.value.map(Cow::Borrowed),
                condition: write.condition,
                ..EditRequest::new(member, write.action, write.expires)
            };
            let draft = off_thread_if(is_long, || {
                editor.draft(service, &members.into_iter().map(request).collect::<Vec<_>>(), caller, None)
            })?;
            drafts.push((editor, draft));
        }
        Ok((drafts, write.reply))
    }

    async fn editor(&mut self, set: &str) -> Result<Editor, Failure> {
        if !self.editors.contains_key(set) {
            let set = SetName::try_from(set.to_owned()).map_err(Failure::invalid)?;
            let editor = Editor::new(&self.redis.service, set.clone()).await;
            self.editors.insert(set, editor.map_err(Failure::from));
        }
        self.editors[set].clone()
    }
}
