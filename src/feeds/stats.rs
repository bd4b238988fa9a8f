//! What the feeds tell of a set, in the shapes that clients receive.

use serde::Serialize;

use super::keep::failure_report;
use super::outcome::{Attempt, Timestamp};
use super::status::SourceStatus;
use super::{Feed, Feeds};
use crate::labels::Labels;
use crate::log::SetRecord;
use crate::replica::{Error, ErrorReport};
use crate::set::SetName;
use crate::source::{Format, Position, Role, names_of};

const ROLES: [Role; 2] = [Role::Member, Role::Exception];

#[derive(Serialize)]
pub(crate) struct FeedStats {
    rebuilding: Option<Position>,
    last_rebuild: Option<Attempt>,
    pub(crate) source: Option<SourceStats>,
    sources: Vec<PartStats>,
    /// How many rebuilds have had each outcome.
    #[serde(skip)]
    pub(crate) rebuilds: [(&'static str, u64); 4],
}

impl FeedStats {
    /// The name and the entries of each tracked source of the list, and what else is known of it.
    pub(crate) fn tracked(&self) -> impl Iterator<Item = (&str, Option<u64>, &TrackedStats)> {
        self.sources
            .iter()
            .filter_map(|part| Some((part.name.as_deref()?, part.entries, part.tracked.as_ref()?)))
    }
}

/// What is known of a list's source if the set tracks its sources.
#[derive(Serialize)]
pub(crate) struct TrackedStats {
    /// How many of the live version's entries no other configured source has.
    pub(crate) unique: Option<u64>,
    /// When the source last gave other entries, values or exceptions than before.
    pub(crate) changed: Option<Timestamp>,
    /// The last good read that the log knows of.
    pub(crate) last_read: Option<Timestamp>,
    /// The source has failed since then, and its earlier entries are served.
    pub(crate) kept: bool,
}

/// One of a set's sources.
#[derive(Serialize)]
struct PartStats {
    #[serde(skip_serializing_if = "Option::is_none")]
    name: Option<String>,
    location: String,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    except: bool,
    /// How many entries the source had when it was last read.
    entries: Option<u64>,
    format: Option<Format>,
    files: Option<u64>,
    /// How many entries of the list, or of the other sources, the source's exceptions overrule.
    #[serde(skip_serializing_if = "Option::is_none")]
    overrules: Option<u64>,
    #[serde(flatten)]
    tracked: Option<TrackedStats>,
    error: Option<ErrorReport>,
}

/// All of a set's sources together.
#[derive(Serialize)]
pub(crate) struct SourceStats {
    location: String,
    watched: bool,
    checked: Option<Timestamp>,
    pub(crate) error: Option<ErrorReport>,
}

pub(crate) fn feed_stats(feeds: &Feeds, name: &str) -> Result<(SetName, FeedStats), Error> {
    let (feed, log) = (feeds.known(name)?, feeds.replica().log());
    let live = feeds.replica().view().served(name).map(|served| served.live.clone());
    let labels = live.as_ref().and_then(|live| live.list.snapshot.list.as_ref()?.labels.as_ref());
    let (mut status, record) = (feed.status(), log.set(name));
    let sources: Vec<_> = ROLES
        .into_iter()
        .flat_map(|role| part_stats(&feed, role, status.sources(role), record, labels))
        .collect();
    let stats = FeedStats {
        rebuilding: feed.is_changing().then(|| feed.progress.get()),
        last_rebuild: status.last_rebuild.clone(),
        source: (!sources.is_empty()).then(|| SourceStats {
            location: sources.iter().map(|source| source.location.as_str()).collect::<Vec<_>>().join(", "),
            watched: feed.config.watch.is_some(),
            checked: ROLES.into_iter().find_map(|role| status.sources(role).checked),
            error: ROLES.into_iter().find_map(|role| status.sources(role).failure.clone()),
        }),
        sources,
        rebuilds: status.rebuilds(),
    };
    Ok((feed.name.clone(), stats))
}

/// `labels` are those of the list that is served.
fn part_stats(
    feed: &Feed,
    role: Role,
    status: &SourceStatus,
    record: Option<&SetRecord>,
    labels: Option<&Labels>,
) -> Vec<PartStats> {
    let sources = feed.config.sources_of(role);
    let is_tracked =
        feed.config.configured.track_sources == Some(true) || labels.and_then(Labels::names).is_some();
    let names = if is_tracked { names_of(sources) } else { Vec::new() };
    let describe = |index: usize| {
        let part = status.parts.get(index);
        let failure = part.and_then(|part| part.failure.as_ref());
        let report = if failure.is_none() { part.and_then(|part| part.report.as_ref()) } else { None };
        let logged = record.and_then(|record| record.part(role, &feed.config.source_id(role, index)));
        let is_at_fault = sources.len() == 1 || status.failed_index == Some(index);
        let history = logged.and_then(|part| part.tracked);
        let tracked = |name: &String| TrackedStats {
            unique: labels.and_then(|labels| labels.summary().tally_of(name)).map(|tally| tally.unique),
            changed: history.map(|history| Timestamp(history.changed / 1000)),
            last_read: history.map(|history| Timestamp(history.read / 1000)),
            kept: history.is_some_and(|history| history.is_kept),
        };
        let error = if is_at_fault { status.failure.clone() } else { None };
        PartStats {
            name: names.get(index).cloned(),
            tracked: if role == Role::Member { names.get(index).map(tracked) } else { None },
            location: sources[index].origin.to_string(),
            except: role == Role::Exception,
            entries: part.map(|part| part.entries).or(logged.map(|part| part.entries)),
            format: report.map(|report| report.format),
            files: report.map(|report| report.files),
            overrules: logged.and_then(|part| part.overrules),
            error: error.or_else(|| failure.map(|failure| failure_report(failure, feed.config.edge))),
        }
    };
    (0..sources.len()).map(describe).collect()
}
