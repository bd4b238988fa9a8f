//! Reading a set's allowlists, and laying them over its list.

use std::sync::Arc;

use super::overruling::count_overruled;
use super::{Candidate, LoadError, Loader, Part, in_background, load_sources};
use crate::key::KeyType;
use crate::labels::Labelled;
use crate::matching::Entries;
use crate::message::message;
use crate::snapshot::{BuildOptions, Contents, Exceptions, ExplicitOptions, Snapshot};
use crate::source::{Fetch, ListError, ReadOptions, Source};
use crate::sys::Platform;

/// The union of a set's allowlists, which is read like a list. Each of its entries is an exception.
#[derive(Clone)]
pub(crate) struct Allowlists(Arc<Candidate>);

impl Allowlists {
    /// Reads the allowlists in `sources` with the set's `loader`, for a list that has this `key_type`, and
    /// that does or does not track its sources. Returns `None` if there are no sources.
    pub(crate) async fn load(
        loader: &Loader,
        sources: &[Source],
        (key_type, track_sources): (KeyType, bool),
        fetch: &dyn Fetch,
    ) -> Result<Option<Self>, LoadError> {
        let [first, others @ ..] = sources else { return Ok(None) };
        let loader = Loader {
            read: loader.read.for_allowlists(key_type),
            inherited: ReadOptions::default(),
            build: BuildOptions { key_type, track_sources, ..BuildOptions::default() },
            required: ExplicitOptions { key_type: Some(key_type), ..ExplicitOptions::default() },
            mmap: false,
            spill_dir: None,
            is_for_allowlists: true,
            ..loader.clone()
        };
        let mut union = load_sources(&loader, sources, fetch).await.map_err(|error| match error {
            LoadError::InSource(..) => error,
            error => error.blame(&first.origin, Some(0)),
        })?;
        if union.contents.list.is_none() {
            let reason = "a filter file or a sample cannot be an allowlist: give a list or a snapshot";
            return Err(LoadError::from(ListError::invalid(reason)).blame(&first.origin, Some(0)));
        }
        // With several sources, each warning already names its source.
        if others.is_empty() {
            let unnamed = std::mem::take(&mut union.warnings);
            union.warnings.merge(Some(&first.origin.to_string()), unnamed);
        }
        let reports = union.parts.iter().filter_map(|part| Some((&part.location, part.report.as_ref()?)));
        for (location, _) in reports.filter(|(_, report)| report.entries > 0 && report.exception_rules > 0) {
            union.warnings.push(message!(
                "the allowlist {location} has both blocking rules and exceptions, and all became exceptions: check that it is no blocklist"
            ));
        }
        Ok(Some(Self(union.into())))
    }

    /// The digest of the allowlists' entries, in hex.
    pub(crate) fn digest(&self) -> &str {
        &self.0.keys_digest
    }

    pub(crate) fn parts(&self) -> &[Part] {
        &self.0.parts
    }

    /// The parts, each with the number of entries that it overrules in `list`.
    pub(crate) async fn parts_over(
        &self,
        list: &Contents,
        platform: &dyn Platform,
    ) -> Result<Vec<Part>, LoadError> {
        let (Some(entries), key_type) = (list.list.clone(), list.meta.key_type) else {
            return Ok(self.parts().to_vec());
        };
        let allowlists = self.clone();
        let count = move || {
            let whole = allowlists.tables();
            let with_count = |(index, part): (usize, &Part)| {
                let tables = match &allowlists.0.tables_of_parts[..] {
                    [] | [_] => whole.iter().map(|part| &part.index).collect::<Vec<_>>(),
                    several => several[index].iter().collect(),
                };
                Part {
                    overrules: Some(count_overruled(&entries, &tables, key_type, |_| true)),
                    ..part.clone()
                }
            };
            Ok(allowlists.parts().iter().enumerate().map(with_count).collect())
        };
        in_background(platform, count).await
    }

    /// The tables that hold the allowlists' entries and rules, which are all exceptions.
    fn tables(&self) -> Vec<Labelled> {
        let Contents { list, exceptions, .. } = &self.0.contents;
        list.iter().chain(exceptions.iter().map(|rules| &rules.entries)).map(Entries::labelled).collect()
    }
}

/// Gives `candidate` the exceptions of `allowlists`, in place of any exceptions from earlier allowlists.
pub(crate) async fn apply_allowlists(
    platform: &dyn Platform,
    allowlists: Option<Allowlists>,
    mut candidate: Candidate,
) -> Result<Candidate, LoadError> {
    if let Some(Allowlists(union)) = &allowlists {
        candidate.warnings.merge(None, union.warnings.clone());
    }
    if candidate.contents.list.is_none() {
        candidate.warnings.extend(allowlists.map(|_| Exceptions::unused_by_filter()));
        return Ok(candidate);
    }
    let apply = move || {
        let snapshot = Snapshot::try_from(candidate.contents)?;
        let tables = allowlists.as_ref().map(Allowlists::tables).unwrap_or_default();
        let size = |exceptions: &Option<Exceptions>| exceptions.as_ref().map_or(0, Exceptions::size_bytes);
        let of_list = candidate.memory.bytes().saturating_sub(size(&snapshot.exceptions));
        let expected =
            size(&snapshot.exceptions) + tables.iter().map(|table| table.size_bytes()).sum::<u64>();
        candidate.memory.require(of_list + expected)?;
        let names = tables.first().and_then(Labelled::names);
        let exceptions =
            Exceptions::with_allowlists(snapshot.exceptions.as_ref(), &tables, names, snapshot.meta.key_type)
                .map_err(ListError::from)?;
        candidate.memory.require(of_list + size(&exceptions))?;
        Ok(Candidate { contents: snapshot.with_exceptions(exceptions).into(), ..candidate })
    };
    in_background(platform, apply).await
}
