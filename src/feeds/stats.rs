//! What the feeds tell of a set, in the shapes that clients receive.

use serde::Serialize;

use super::outcome::{Attempt, Timestamp};
use super::status::SourceStatus;
use super::{Feed, Feeds};
use crate::log::SetRecord;
use crate::replica::{Error, ErrorReport};
use crate::set::SetName;
use crate::source::{Format, Position, Role};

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

/// One of a set's sources.
#[derive(Serialize)]
struct PartStats {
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
    let (mut status, record) = (feed.status(), log.set(name));
    let sources: Vec<_> =
        ROLES.into_iter().flat_map(|role| part_stats(&feed, role, status.sources(role), record)).collect();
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

fn part_stats(feed: &Feed, role: Role, status: &SourceStatus, record: Option<&SetRecord>) -> Vec<PartStats> {
    let sources = feed.config.sources_of(role);
    let describe = |index: usize| {
        let part = status.parts.get(index);
        let report = part.and_then(|part| part.report.as_ref());
        let logged = record.and_then(|record| record.part(role, &feed.config.source_id(role, index)));
        let is_at_fault = sources.len() == 1 || status.failed_index == Some(index);
        PartStats {
            location: sources[index].origin.to_string(),
            except: role == Role::Exception,
            entries: part.map(|part| part.entries).or(logged.map(|part| part.entries)),
            format: report.map(|report| report.format),
            files: report.map(|report| report.files),
            overrules: logged.and_then(|part| part.overrules),
            error: if is_at_fault { status.failure.clone() } else { None },
        }
    };
    (0..sources.len()).map(describe).collect()
}
