//! What the server says of itself, to `HELLO`, `INFO` and `COMMAND`.

use super::command::{self, COMMANDS, Command};
use super::failure::Failure;
use super::input::Words;
use super::output::Output;
use crate::server::{Caller, Right, Service};
use crate::sys::resident_bytes;

/// The Redis whose replies ours are held against. Clients choose their commands by it.
const REDIS_VERSION: &str = "7.0.0";

pub(super) fn hello(id: u64, output: &mut Output) {
    output.map(7);
    ["server", "memberd", "version", REDIS_VERSION, "proto"].into_iter().for_each(|word| output.bulk(word));
    output.integer(if output.is_resp3 { 3 } else { 2 });
    output.bulk("id");
    output.integer(id);
    ["mode", "standalone", "role", "master", "modules"].into_iter().for_each(|word| output.bulk(word));
    output.array(0);
}

pub(super) fn info(service: &Service, caller: &Caller, words: Words<'_>, output: &mut Output) {
    let version = env!("CARGO_PKG_VERSION");
    let names = format!("redis_version:{REDIS_VERSION}\nserver_name:memberd\nmemberd_version:{version}");
    let sets = service.feeds.shown_sets().iter().filter(|name| caller.may_read(name.as_str())).count();
    let sections = [
        ("Server", format!("{names}\nredis_mode:standalone")),
        ("Clients", format!("connected_clients:{}", service.metrics.connections())),
        ("Memory", format!("used_memory:{}\nmaxmemory_policy:noeviction", resident_bytes().unwrap_or(0))),
        ("Persistence", format!("loading:{}", u8::from(!service.is_ready()))),
        ("Replication", "role:master\nconnected_slaves:0".into()),
        ("Cluster", "cluster_enabled:0".into()),
        ("Keyspace", format!("db0:keys={sets},expires=0,avg_ttl=0")),
    ];
    let is_wanted = |name| {
        let names = [name, "all", "default", "everything"];
        words.len() == 1 || (1..words.len()).any(|at| names.iter().any(|name| words.is(at, name)))
    };
    let wanted = sections.iter().filter(|(name, _)| is_wanted(name));
    let texts: Vec<_> = wanted.map(|(name, fields)| format!("# {name}\n{fields}\n")).collect();
    output.verbatim(&texts.join("\n").replace('\n', "\r\n"));
}

/// Its subcommand has been checked. There are no docs.
pub(super) fn commands(words: Words<'_>, has_prefixes: bool, output: &mut Output) -> Result<(), Failure> {
    let known: Vec<_> =
        COMMANDS.iter().filter(|command| has_prefixes || !command.kind.needs_prefix()).collect();
    if words.len() == 1 || words.len() == 2 && words.is(1, "info") {
        output.array(known.len());
        known.iter().for_each(|command| describe(command, output));
    } else if words.is(1, "info") && words.len() > 1000 {
        return Err(Failure::arity("command|info").with_is_about_sets(false));
    } else if words.is(1, "info") {
        output.array(words.len() - 2);
        for found in words.starting_at(2).map(|name| command::find(name, has_prefixes)) {
            match found {
                Some(command) => describe(command, output),
                None => output.null(),
            }
        }
    } else if words.is(1, "count") {
        output.integer(known.len());
    } else if words.is(1, "list") {
        output.array(known.len());
        known.iter().for_each(|command| output.bulk(command.name));
    } else {
        output.map(0);
    }
    Ok(())
}

fn describe(command: &Command, output: &mut Output) {
    // The first and the last word that name a set, and the step between them.
    let sets = match command.kind.last_key() {
        0 => [0, 0, 0],
        last => [1, last, 1],
    };
    output.array(10);
    output.bulk(command.name);
    output.integer(command.arity);
    output.set(1);
    output.status(match command.right {
        Right::Edit => "write",
        _ if sets[0] == 1 => "readonly",
        _ => "fast",
    });
    sets.into_iter().for_each(|position| output.integer(position));
    // Categories, tips, key specifications and subcommands.
    (0..4).for_each(|_| output.set(0));
}
