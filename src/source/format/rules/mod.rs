//! The formats of DNS blockers, whose lines are rules for names.
//!
//! A rule becomes an entry only if the entry matches no name beyond the rule's. Any other rule is
//! skipped and counted.

mod adblock;
mod dnsmasq;
mod rpz;
mod unbound;
mod wildcards;
mod zones;

use self::wildcards::Wildcards;
use self::zones::{Zone, Zones};
use super::line_splitter::{Line, LineSplitter};
use super::warning::Warning;
use super::{Collector, Format, ListError, Text, trim};
use crate::key::KeyType;
use crate::message::{Message, Setting, message};
use crate::source::{Role, Scratch};

/// How many lines, apart from comments, are used to detect the format.
const EVIDENCE: usize = 200;
/// The limit is generous because dnsmasq takes many names on a line.
const MAX_LINE_BYTES: usize = 1 << 20;

/// What one line says.
enum Rule {
    /// The rule's entries, spelled as in a list of domains.
    Entries(Role, Vec<String>),
    /// Zones of a resolver, which other lines may overrule.
    Zones(Vec<Zone>),
    Comment,
    /// The line concerns no name, or its entries come later.
    Nothing,
    Skipped,
    Warned(Warning, Box<Rule>),
    Invalid(Message),
}

impl Rule {
    fn block(entry: String) -> Self {
        Self::Entries(Role::Member, vec![entry])
    }

    fn skipped_exception() -> Self {
        Self::Warned(Warning::SkippedException, Self::Skipped.into())
    }
}

pub(super) fn detect(head: &str, key_type: KeyType) -> Option<Format> {
    let lines = || head.split(['\n', '\r']).map(trim).filter(|line| !line.is_empty());
    let rules: Vec<_> = lines().filter(|line| !line.starts_with(['#', ';', '!'])).take(EVIDENCE).collect();
    [
        (Format::Adblock, adblock::is_list(lines().take(EVIDENCE), &rules, key_type)),
        (Format::Dnsmasq, dnsmasq::is_list(&rules)),
        (Format::Unbound, unbound::is_list(&rules)),
        (Format::Rpz, rpz::is_zone(&rules)),
    ]
    .into_iter()
    .find_map(|(format, is_it)| is_it.then_some(format))
}

fn most(lines: &[&str], holds: impl Fn(&str) -> bool) -> bool {
    lines.iter().filter(|line| holds(line)).count() * 2 > lines.len()
}

pub(super) fn read(
    text: &mut Text<'_>,
    format: Format,
    scratch: &dyn Scratch,
    keys: &mut Collector<'_, '_>,
) -> Result<(), ListError> {
    keys.report.format = format;
    let has_urls = format == Format::Adblock && keys.reader.key_type == KeyType::Url;
    if !has_urls && !keys.imply_domain() {
        return Err(ListError::invalid(message!(
            "the format {format} holds domains: give {}",
            Setting::KEY_TYPE.set_to("domain")
        )));
    }
    match format {
        Format::Adblock => {
            let mut parser = adblock::Parser::new(scratch, keys.reader.key_type);
            let outcome = read_lines(text, keys, |line, number| parser.rule(line, number));
            if matches!(outcome, Ok(()) | Err(ListError::Enough)) {
                parser.held_rules().try_for_each(|(rule, number)| apply(rule, number, keys))?;
            }
            outcome
        }
        Format::Dnsmasq => read_zones(text, scratch, keys, |line| dnsmasq::rule(trim(line))),
        Format::Unbound => {
            let mut parser = unbound::Parser::default();
            read_zones(text, scratch, keys, |line| parser.rule(line))
        }
        Format::Rpz => {
            let mut parser = rpz::Parser::default();
            let mut wildcards = Wildcards::new(scratch);
            read_lines(text, keys, |line, number| wildcards.see(parser.rule(line), number))?;
            wildcards.cut_short().into_iter().for_each(|line| keys.count_warning(Warning::CutWildcard, line));
            parser.finish()
        }
        _ => Err(ListError::invalid(format!("the format {format} has no rules"))),
    }
}

/// Reads a resolver's zones. In an allowlist, each zone stands by itself.
fn read_zones(
    text: &mut Text<'_>,
    scratch: &dyn Scratch,
    keys: &mut Collector<'_, '_>,
    mut parse: impl FnMut(&str) -> Rule,
) -> Result<(), ListError> {
    if keys.reader.hints.is_allowlist {
        return read_lines(text, keys, |line, _| Ok(parse(line)));
    }
    let mut zones = Zones::new(scratch);
    let outcome = read_lines(text, keys, |line, number| zones.see(parse(line), number));
    if matches!(outcome, Ok(()) | Err(ListError::Enough)) {
        zones.finish(|rule, number| apply(rule, number, keys))?;
    }
    outcome
}

fn read_lines(
    text: &mut Text<'_>,
    keys: &mut Collector<'_, '_>,
    mut parse: impl FnMut(&str, u64) -> Result<Rule, ListError>,
) -> Result<(), ListError> {
    let mut take = |line: Line<'_>| {
        let rule = match trim(line.text) {
            "" => {
                keys.report.blanks += 1;
                return Ok(());
            }
            _ if line.is_cut => {
                Rule::Invalid("the line is longer than 1 MiB: check the list's line ends".into())
            }
            _ => match parse(line.text, line.number)? {
                Rule::Skipped if keys.has_bad_bytes(line.text) => {
                    Rule::Invalid("it is not valid text".into())
                }
                rule => rule,
            },
        };
        apply(rule, line.number, keys)
    };
    let mut lines = LineSplitter::new(MAX_LINE_BYTES);
    while let Some(chunk) = text.advance(lines.number)? {
        lines.feed(chunk, &mut take)?;
    }
    lines.finish(&mut take)
}

fn apply(rule: Rule, line: u64, keys: &mut Collector<'_, '_>) -> Result<(), ListError> {
    match rule {
        Rule::Entries(role, entries) => {
            keys.role = role;
            entries.iter().try_for_each(|entry| keys.key(entry, line))?;
        }
        Rule::Zones(zones) => zones.into_iter().try_for_each(|zone| apply(zone.alone(), line, keys))?,
        Rule::Comment => keys.report.comments += 1,
        Rule::Nothing => {}
        Rule::Skipped => {
            keys.report.skipped_rules += 1;
            keys.count_warning(Warning::SkippedRule, line);
        }
        Rule::Warned(warning, rule) => {
            apply(*rule, line, keys)?;
            keys.count_warning(warning, line);
        }
        Rule::Invalid(reason) => keys.skip(line, reason)?,
    }
    Ok(())
}
