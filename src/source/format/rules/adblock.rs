//! The rules of Adblock Plus, uBlock Origin and AdGuard that are about whole names, or under the key type
//! `url` about whole paths.

use std::collections::HashSet;

use super::{Rule, most};
use crate::key::{KeyType, Pattern};
use crate::source::format::held::HeldMemory;
use crate::source::format::shape::{hides_elements, is_domain};
use crate::source::format::{hosts, trim};
use crate::source::{ListError, Role, Scratch};

/// Whether the input is an ad blocker's list. `lines` are its first lines, and `rules` are its
/// first lines that are not comments.
pub(super) fn is_list<'a>(
    mut lines: impl Iterator<Item = &'a str>,
    rules: &[&str],
    key_type: KeyType,
) -> bool {
    let is_rule = |line: &str| {
        let is_cosmetic =
            line.find('#').is_some_and(|at| hides_elements(&line[at..]) && is_domain(&line[..at]));
        is_cosmetic
            || name_rule(line, KeyType::Domain).is_some_and(|(rule, _)| rule.entry.contains('.'))
            || line.trim_start_matches("@@").strip_prefix("||").is_some_and(|rest| rest.contains(['.', '^']))
    };
    let has_rule = rules.iter().any(|line| is_rule(line));
    // DNS filters mix their rules with plain names and hosts entries.
    let is_mixed = || most(rules, |line| is_rule(line) || !plain_names(line).is_empty());
    rules.first().is_some_and(|first| is_header(first))
        || most(rules, is_rule)
        || has_rule
            && (lines.any(|line| line.starts_with("! Title")) || key_type == KeyType::Domain && is_mixed())
}

fn is_header(line: &str) -> bool {
    let line = line.to_ascii_lowercase();
    ["[adblock", "[adguard", "[ublock"].iter().any(|start| line.starts_with(start)) && line.ends_with(']')
}

/// The names on a line that is one name, or a blocking hosts entry. Each name matches only itself,
/// and no subdomain.
fn plain_names(line: &str) -> Vec<String> {
    let entry = line.split_once(" #").map_or(line, |(entry, _)| trim(entry));
    let is_name = |name: &&str| is_domain(name) && !name.ends_with('.') && !hosts::is_local(name);
    match hosts::blocked_names(entry) {
        Some(names) => names.split_whitespace().filter(is_name).map(str::to_owned).collect(),
        None => Some(entry).filter(is_name).map(str::to_owned).into_iter().collect(),
    }
}

/// A rule like `||a.example^`, as `$badfilter` would name it.
#[derive(PartialEq, Eq, Hash)]
struct NameRule {
    role: Role,
    entry: String,
    /// The rule matches what is below the entry's path too.
    has_directory: bool,
    /// A bit for each of [`WIDE_OPTIONS`].
    options: u8,
}

/// The options that leave a rule applying to every request.
const WIDE_OPTIONS: [&str; 2] = ["important", "all"];

/// A parser that holds its rules until the end, since a later `$badfilter` may disable any of them.
pub(super) struct Parser<'a> {
    held: Vec<(NameRule, u64)>,
    disabled: HashSet<NameRule>,
    memory: HeldMemory<'a>,
    key_type: KeyType,
    /// How many `!#if` blocks are open. A rule inside such a block applies only to some blockers.
    conditions: u64,
    /// The previous line was a hint that names platforms, so the next rule applies only to some blockers.
    follows_hint: bool,
}

impl<'a> Parser<'a> {
    pub(super) fn new(scratch: &'a dyn Scratch, key_type: KeyType) -> Self {
        Self {
            held: Vec::new(),
            disabled: HashSet::new(),
            memory: HeldMemory::new(scratch),
            key_type,
            conditions: 0,
            follows_hint: false,
        }
    }

    pub(super) fn rule(&mut self, line: &str, number: u64) -> Result<Rule, ListError> {
        let line = trim(line);
        self.conditions += u64::from(line.starts_with("!#if"));
        self.conditions = self.conditions.saturating_sub(line.starts_with("!#endif").into());
        let is_hint = line.starts_with("!+") && line.contains("PLATFORM(");
        let follows_hint = std::mem::replace(&mut self.follows_hint, is_hint);
        if line.starts_with("!#include") || hides_elements(line) {
            return Ok(Rule::Skipped);
        }
        if line.starts_with(['!', '#']) || line.starts_with('[') && is_header(line) {
            return Ok(Rule::Comment);
        }
        let skipped = || if line.starts_with("@@") { Rule::skipped_exception() } else { Rule::Skipped };
        if self.conditions > 0 || follows_hint {
            return Ok(skipped());
        }
        let Some((rule, is_badfilter)) = name_rule(line, self.key_type) else {
            let names = plain_names(line);
            return Ok(if names.is_empty() { skipped() } else { Rule::Entries(Role::Member, names) });
        };
        self.memory.add(rule.entry.len() + 2 * size_of::<(NameRule, u64)>())?;
        if is_badfilter {
            self.disabled.insert(rule);
        } else {
            self.held.push((rule, number));
        }
        Ok(Rule::Nothing)
    }

    /// The held rules that no `$badfilter` disables, with their line numbers.
    pub(super) fn held_rules(&mut self) -> impl Iterator<Item = (Rule, u64)> {
        let enabled = self.held.drain(..).filter(|(rule, _)| !self.disabled.contains(rule));
        enabled.map(|(rule, line)| {
            let directory = rule.has_directory.then(|| format!("{}/", rule.entry));
            (Rule::Entries(rule.role, std::iter::once(rule.entry).chain(directory).collect()), line)
        })
    }
}

/// Parses a rule for a whole name or path. Also returns whether the rule has `$badfilter`.
fn name_rule(line: &str, key_type: KeyType) -> Option<(NameRule, bool)> {
    let (role, line) = match line.strip_prefix("@@") {
        Some(rest) => (Role::Exception, rest.split_once(" !").map_or(rest, |(rule, _note)| trim(rule))),
        None => (Role::Member, line),
    };
    let (pattern, given) = line.split_once('$').unwrap_or((line, ""));
    // Skipping an exception would widen the set, so an exception is read even where it is written loosely.
    let is_loose = role == Role::Exception;
    // To a DNS blocker, one bar is the start of the name.
    let (dot, rest) = match pattern.strip_prefix("||") {
        Some(rest) => (".", rest),
        None => ("", pattern.strip_prefix('|').or(pattern.strip_prefix("://").filter(|_| is_loose))?),
    };
    let (name, end) = rest.split_at(memchr::memchr3(b'^', b'/', b'|', rest.as_bytes()).unwrap_or(rest.len()));
    KeyType::Domain.canonical(name, &mut Vec::new()).ok().filter(|name| !name.is_empty())?;
    let (path, has_directory) = match end {
        "^" | "^|" => ("", false),
        "" | "|" | "/" if is_loose && is_domain(name) && !name.ends_with('.') => ("", false),
        _ if key_type == KeyType::Url && dot == "." => whole_path(end)?,
        _ => return None,
    };
    // An IP address has no subdomains.
    let is_address = key_type == KeyType::Url && !Pattern::is_valid(&format!(".{name}"), key_type);
    let root = if key_type == KeyType::Url && path.is_empty() { "/" } else { "" };
    let entry = [if is_address { "" } else { dot }, &name.to_ascii_lowercase(), root, path].concat();
    let mut options = 0;
    let mut is_badfilter = false;
    for option in given.split(',').filter(|option| !option.is_empty()) {
        match option {
            "badfilter" => is_badfilter = true,
            _ => options |= 1 << WIDE_OPTIONS.iter().position(|wide| *wide == option)?,
        }
    }
    Some((NameRule { role, entry, has_directory, options }, is_badfilter))
}

/// The path in `/ads/`, `/ads/*` or `/ads^`, and whether the rule matches both that path and the
/// directory of the same name. A rule such as `/ads`, which may end inside a segment, has none.
fn whole_path(pattern: &str) -> Option<(&str, bool)> {
    let path = pattern.strip_suffix('*').unwrap_or(pattern);
    let (path, has_directory) = match path.strip_suffix('^') {
        Some(page) if !page.ends_with('/') => (page, true),
        _ => (path.ends_with('/').then_some(path)?, false),
    };
    // A path that its canonical form shortens, as `/a/../` or `//`, would cover more than its rule.
    let url = KeyType::Url.canonical(&format!("a.test{path}"), &mut Vec::new()).ok()?.to_vec();
    let count_slashes = |bytes: &[u8]| memchr::memchr_iter(b'/', bytes).count();
    let is_plain = path.starts_with('/')
        && !path.contains(['*', '^', '|', '?', '#'])
        && count_slashes(&url) == count_slashes(path.as_bytes())
        && url.ends_with(b"/") != has_directory
        && !url.contains(&b'?');
    is_plain.then_some((path, has_directory))
}
