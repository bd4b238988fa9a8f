//! What SIGHUP does: it reads the config file again, and then every source.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::join3;
use tokio::signal::unix::Signal;
use tokio::sync::mpsc::unbounded_channel;

use super::listen::{PortNames, Ports};
use super::serve_args::ServeArgs;
use super::{CommandError, config, config_file};
use crate::feeds::{self, SetConfigs};
use crate::message::Edge;
use crate::server::Service;
use crate::set::SetName;

/// Each signal passes three stages: the tokens are replaced, the sets are changed, and the sets are rebuilt. A slow
/// stage holds up no earlier stage of the next signal, and signals that wait for a stage are merged.
pub(super) async fn on_hangups(
    mut hangups: Signal,
    args: &Arc<ServeArgs>,
    service: &Arc<Service>,
    ports: &Ports,
) {
    let (sender, mut waiting) = unbounded_channel();
    // A pipe can be read only once.
    let has_file = args.config.as_deref().is_some_and(|path| path.is_file() || !path.exists());
    let read = async move {
        while hangups.recv().await.is_some() {
            tracing::info!("SIGHUP: reading every source again");
            let _ = sender.send(if has_file { reload(args, service).await } else { None });
        }
    };
    let (to_rebuild, mut rebuilds) = unbounded_channel();
    let apply = async move {
        while let Some(mut latest) = waiting.recv().await {
            while let Ok(later) = waiting.try_recv() {
                latest = later.or(latest);
            }
            let added = match latest {
                Some((sets, names)) => change_sets(service, ports, &sets, names).await,
                None => BTreeSet::new(),
            };
            let _ = to_rebuild.send(added);
        }
    };
    let rebuild = async {
        while let Some(mut just_added) = rebuilds.recv().await {
            while let Ok(later) = rebuilds.try_recv() {
                just_added = later;
            }
            feeds::rebuild_all(&service.feeds, &just_added).await;
        }
    };
    join3(read, apply, rebuild).await;
}

/// Returns the sets that it has added.
async fn change_sets(
    service: &Service,
    ports: &Ports,
    sets: &SetConfigs,
    names: PortNames,
) -> BTreeSet<SetName> {
    let changes = feeds::add_and_change(&service.feeds, sets).await;
    ports.rename(names);
    feeds::drop_others(&service.feeds, sets).await;
    if changes.failures.is_empty() {
        tracing::info!("the config file is in force");
    } else {
        service.metrics.config_failing.store(true, Relaxed);
        let failures = changes.failures.join("; ");
        tracing::error!("the config file is in force only in part, and would not start: {failures}");
    }
    changes.added
}

/// Replaces the named tokens, and returns the sets. If the file is not valid, it does neither.
async fn reload(args: &Arc<ServeArgs>, service: &Arc<Service>) -> Option<(SetConfigs, PortNames)> {
    let (args, own) = (args.clone(), service.clone());
    let read = move || read_again(&args, args.config.as_deref().expect("there is a file"), &own);
    let outcome = tokio::task::spawn_blocking(read).await.expect("reading the config file panicked");
    service.metrics.config_failing.store(outcome.is_err(), Relaxed);
    outcome.inspect_err(|error| tracing::error!("the configuration stays as it was: {error}")).ok()
}

fn read_again(
    args: &ServeArgs,
    path: &Path,
    service: &Service,
) -> Result<(SetConfigs, PortNames), CommandError> {
    let file = config_file::read(path)?;
    let has_sets_from_file = service.feeds.has_sets_from(Edge::ConfigFile);
    if has_sets_from_file && std::fs::metadata(path).is_ok_and(|file| file.len() == 0) {
        return Err(format!(
            "{} has no bytes, as if it were being written: send SIGHUP again, or to drop all its sets, leave a comment in it",
            path.display()
        )
        .into());
    }
    let roles = config::named_roles(args, file.tokens)?;
    let config::Described { sets, replica, .. } = config::describe(args, file.sets)?;
    config::check_read_options(&sets)?;
    if replica.writes_to_store && !service.replica.settings().writes_to_store && args.store.is_some() {
        return Err("this read-only replica has had no source so far, so it cannot write one to the store: restart it".into());
    }
    let names = PortNames::new(&sets)?;
    service.access.replace_named(roles);
    Ok((sets, names))
}
