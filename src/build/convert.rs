//! Giving a ready-made snapshot the layout, the filter and the coding that were explicitly asked for.

use std::time::Instant;

use super::compress::recode;
use super::finish::Built;
use super::roster::Roster;
use super::{Candidate, LoadError, Loader};
use crate::labels::{Mark, Numbering};
use crate::sample::Sample;
use crate::snapshot::{BuildOptions, Contents};
use crate::source::{ListError, Phase, Role};

pub(super) fn convert(loader: &Loader, mut candidate: Candidate) -> Result<Candidate, LoadError> {
    let Some(index) = candidate.contents.index() else { return Ok(candidate) };
    let (required, lacks_filter) = (loader.required, candidate.contents.filter.is_none());
    let layout = required.layout.unwrap_or(index.layout());
    let compress = if required.compress.is_some() { loader.build.compress } else { index.is_compressed() };
    let no_filter = if required.no_filter.is_some() { loader.build.no_filter } else { lacks_filter };
    if layout != index.layout() || (lacks_filter && !no_filter) {
        let Contents { meta, sample, .. } = &candidate.contents;
        let options = BuildOptions {
            delta: meta.delta,
            key_type: meta.key_type,
            sample_seed: sample.as_ref().map_or(loader.build.sample_seed, Sample::seed),
            layout,
            no_filter,
            ..BuildOptions::default()
        };
        candidate = build_again(&Loader { build: options, ..loader.clone() }, candidate)?;
    } else if no_filter {
        candidate.contents.filter = None;
    }
    recode(loader, &mut candidate, compress)?;
    Ok(candidate)
}

/// Builds the candidate's list with the loader's options. Its labels and exceptions stay, and so does its version.
fn build_again(loader: &Loader, mut candidate: Candidate) -> Result<Candidate, LoadError> {
    let started = Instant::now();
    loader.build.layout.check(loader.build.key_type).map_err(ListError::invalid)?;
    loader.progress.enter(Phase::Building);
    let Some(list) = candidate.contents.list.take().map(|list| list.labelled()) else { return Ok(candidate) };
    let mut stager = loader.stager(Roster::of_one(""), list.labels.is_some());
    stager.stage(|batches| {
        list.try_for_each(|entry, label| match list.labels {
            Some(_) => label.marks().try_for_each(|mark| batches.push(entry, Role::Member, mark)),
            None => batches.push(entry, Role::Member, Mark::default()),
        })
    })?;
    let is_mapped = stager.staged.is_on_disk();
    let numbering = Numbering::new(list.names().cloned().unwrap_or_default(), Vec::new());
    let Built { snapshot, mut memory, .. } =
        stager.build(&numbering, loader.build, &loader.progress).map_err(LoadError::from_io)?;
    candidate.contents.detach_from_file().map_err(LoadError::from_io)?;
    let snapshot = snapshot.with_exceptions(candidate.contents.exceptions.take());
    memory.set(snapshot.held_bytes());
    let build_time = candidate.build_time + started.elapsed();
    Ok(Candidate {
        contents: snapshot.into(),
        memory,
        is_mapped,
        is_converted: true,
        build_time,
        ..candidate
    })
}
