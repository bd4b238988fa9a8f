//! What SIGHUP does: it reads the config file again, and then every source.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::join;
use tokio::signal::unix::Signal;
use tokio::sync::mpsc::unbounded_channel;

use super::listen::{Names, Ports};
use super::serve_args::ServeArgs;
use super::{CommandError, config, config_file};
use crate::feeds::{self, SetConfigs};
use crate::message::Edge;
use crate::server::Service;

/// Tokens are replaced as each signal arrives, so that no slow source holds up a withdrawal. The sets are
/// changed for one signal at a time, and signals that wait are merged.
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
    let apply = async {
        while let Some(mut latest) = waiting.recv().await {
            while let Ok(later) = waiting.try_recv() {
                latest = later.or(latest);
            }
            let mut added = BTreeSet::new();
            if let Some((sets, names)) = latest {
                added = feeds::add_and_change(&service.feeds, &sets).await;
                ports.rename(names);
                feeds::drop_others(&service.feeds, &sets).await;
                tracing::info!("the config file is in force");
            }
            feeds::rebuild_all(&service.feeds, &added).await;
        }
    };
    join(read, apply).await;
}

/// Replaces the named tokens, and returns the sets. If the file is not valid, it does neither.
async fn reload(args: &Arc<ServeArgs>, service: &Arc<Service>) -> Option<(SetConfigs, Names)> {
    let (args, own) = (args.clone(), service.clone());
    let read = move || read_again(&args, args.config.as_deref().expect("there is a file"), &own);
    let outcome = tokio::task::spawn_blocking(read).await.expect("reading the config file panicked");
    service.metrics.config_failing.store(outcome.is_err(), Relaxed);
    outcome.inspect_err(|error| tracing::error!("the configuration stays as it was: {error}")).ok()
}

fn read_again(args: &ServeArgs, path: &Path, service: &Service) -> Result<(SetConfigs, Names), CommandError> {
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
    let names = Names::new(&sets)?;
    service.access.replace_named(roles);
    Ok((sets, names))
}
