//! The formats with an entry a line: `lines`, `raw` and `hosts`.

use std::mem;
use std::net::IpAddr;

use super::{Collector, Format, ListError, ListReader, Text, push_capped, trim};
use crate::message::message;
use crate::source::options::{COLUMN, FORMAT};

/// How many entries must look like a hosts file's for the list to be one.
const HOSTS_EVIDENCE: usize = 20;
const LOCAL_NAMES: [&str; 16] = [
    "localhost",
    "localhost.localdomain",
    "localhost4",
    "localhost4.localdomain4",
    "localhost6",
    "localhost6.localdomain6",
    "local",
    "broadcasthost",
    "ip6-localhost",
    "ip6-loopback",
    "ip6-localnet",
    "ip6-mcastprefix",
    "ip6-allnodes",
    "ip6-allrouters",
    "ip6-allhosts",
    "0.0.0.0",
];

pub(super) fn read(
    text: &mut Text<'_>,
    format: Option<Format>,
    reader: &ListReader<'_>,
    keys: &mut Collector<'_>,
) -> Result<(), ListError> {
    let mut parser = Parser {
        reader,
        keys,
        format: None,
        undecided: Vec::new(),
        line: 1,
        partial: String::new(),
        overlong: false,
        after_cr: false,
    };
    if let Some(format) = format {
        parser.decide(format)?;
    }
    while let Some(chunk) = text.advance(parser.line)? {
        parser.feed(chunk)?;
    }
    parser.finish()
}

struct Parser<'a, 'k> {
    reader: &'a ListReader<'a>,
    keys: &'a mut Collector<'k>,
    format: Option<Format>,
    /// The first entries with their line numbers, held while they all look like a hosts file's.
    undecided: Vec<(String, u64)>,
    line: u64,
    /// The start of a line that continues in the next chunk.
    partial: String,
    /// `partial` is full, and what is being dropped is comment.
    overlong: bool,
    after_cr: bool,
}

impl Parser<'_, '_> {
    fn feed(&mut self, chunk: &str) -> Result<(), ListError> {
        let plain = is_plain(chunk.as_bytes());
        let mut start = 0;
        for end in memchr::memchr2_iter(b'\n', b'\r', chunk.as_bytes()) {
            let line = &chunk[mem::replace(&mut start, end + 1)..end];
            let is_cr = chunk.as_bytes()[end] == b'\r';
            if mem::replace(&mut self.after_cr, is_cr) && !is_cr && line.is_empty() {
                continue;
            }
            if !self.partial.is_empty() {
                self.extend_partial(line)?;
                self.end_partial()?;
            } else if plain && !line.is_empty() && matches!(self.format, Some(Format::Lines | Format::Raw)) {
                self.keys.plain_key(line, self.line)?;
            } else {
                self.entry(line, self.line)?;
            }
            self.line += 1;
        }
        self.after_cr &= start == chunk.len();
        self.extend_partial(&chunk[start..])
    }

    fn extend_partial(&mut self, more: &str) -> Result<(), ListError> {
        if !self.overlong && !push_capped(&mut self.partial, more, self.reader.max_piece_bytes()) {
            self.overlong = match self.format {
                Some(Format::Raw) => false,
                Some(Format::Hosts) => self.partial.contains('#'),
                _ => strip_comment(&self.partial).1,
            };
            if !self.overlong {
                return Err(self.reader.key_too_long(self.line));
            }
        }
        Ok(())
    }

    fn end_partial(&mut self) -> Result<(), ListError> {
        let line = mem::take(&mut self.partial);
        self.overlong = false;
        self.entry(&line, self.line)
    }

    fn entry(&mut self, line: &str, number: u64) -> Result<(), ListError> {
        match self.format {
            Some(Format::Raw) => self.keys.key(line, number),
            Some(Format::Hosts) => self.hosts_entry(line, number),
            Some(_) => self.lines_entry(line, number),
            None => self.undecided_entry(line, number),
        }
    }

    fn lines_entry(&mut self, line: &str, number: u64) -> Result<(), ListError> {
        let (key, commented) = strip_comment(line);
        self.keys.report.comments += u64::from(commented);
        if commented && key.is_empty() { Ok(()) } else { self.keys.key(key, number) }
    }

    fn hosts_entry(&mut self, line: &str, number: u64) -> Result<(), ListError> {
        let (entry, comment) = line.split_once('#').map_or((line, false), |(entry, _)| (entry, true));
        self.keys.report.comments += u64::from(comment);
        if trim(entry).is_empty() {
            self.keys.report.blanks += u64::from(!comment);
            return Ok(());
        }
        let names = after_address(trim(entry)).ok_or_else(|| {
            ListError::at(
                number,
                message!(
                    "a hosts entry is an address and then names: mend the line, or give {}",
                    FORMAT.set_to("lines")
                ),
            )
        })?;
        let is_local = |name: &str| LOCAL_NAMES.iter().any(|local| local.eq_ignore_ascii_case(name));
        names
            .split_whitespace()
            .filter(|name| !is_local(name))
            .try_for_each(|name| self.keys.key(name, number))
    }

    fn undecided_entry(&mut self, line: &str, number: u64) -> Result<(), ListError> {
        let (entry, _) = strip_comment(line);
        if entry.is_empty() {
            return self.lines_entry(line, number);
        }
        self.undecided.push((line.to_owned(), number));
        // `#tag` is a key in one format and a comment in the other, so it is evidence for neither.
        if !entry.starts_with('#') && host_names(entry).is_none() {
            self.decide(Format::Lines)
        } else if self.hosts_seen() >= HOSTS_EVIDENCE || self.undecided.len() >= 50 * HOSTS_EVIDENCE {
            self.decide_by_evidence()
        } else {
            Ok(())
        }
    }

    fn hosts_seen(&self) -> usize {
        self.undecided.iter().filter(|(line, _)| !trim(line).starts_with('#')).count()
    }

    fn decide_by_evidence(&mut self) -> Result<(), ListError> {
        let is_telling = |names: &str| names.contains('.') || names.contains("localhost");
        if self.hosts_seen() > 0
            && !self.undecided.iter().any(|(line, _)| host_names(trim(line)).is_some_and(is_telling))
        {
            self.keys.warn(message!("this was read as a hosts file, so the keys are the words after each address: if the addresses are the keys, give {}", COLUMN.set_to("1")));
        }
        self.decide(if self.hosts_seen() > 0 { Format::Hosts } else { Format::Lines })
    }

    fn decide(&mut self, format: Format) -> Result<(), ListError> {
        self.format = Some(format);
        self.keys.report.format = format;
        mem::take(&mut self.undecided).iter().try_for_each(|(line, number)| self.entry(line, *number))
    }

    fn finish(mut self) -> Result<(), ListError> {
        if !self.partial.is_empty() {
            if self.line == 1 && self.reader.hints.media_type() == "application/x-www-form-urlencoded" {
                self.keys.warn(
                    "the upload is a single line: curl -d @file strips line ends, so use --data-binary @file",
                );
            }
            self.end_partial()?;
        }
        if self.format.is_none() { self.decide_by_evidence() } else { Ok(()) }
    }
}

/// Whether no line of `chunk` needs trimming, has a comment or can raise a warning. It has no early
/// exit, so that it compiles to vector instructions.
fn is_plain(chunk: &[u8]) -> bool {
    let special = |byte: u8| {
        ((byte as i8) <= b' ' as i8) & (byte != b'\n') & (byte != b'\r')
            | (byte == b'#')
            | (byte == b'/')
            | (byte == b',')
            | (byte == b';')
            | (byte == b'|')
    };
    !chunk.iter().fold(false, |found, &byte| found | special(byte))
}

/// The trimmed key of a line in the `lines` format, and whether the line had a comment.
pub(super) fn strip_comment(line: &str) -> (&str, bool) {
    let line = trim(line);
    let ends_word = |rest: &str| rest.chars().next().is_none_or(char::is_whitespace);
    if line.strip_prefix("//").is_some_and(ends_word) {
        return ("", true);
    }
    let comment = memchr::memchr_iter(b'#', line.as_bytes()).find(|&at| {
        let after = &line[at + 1..];
        line[..at].chars().next_back().is_none_or(char::is_whitespace)
            && (ends_word(after) || after.starts_with('#'))
    });
    comment.map_or((line, false), |at| (trim(&line[..at]), true))
}

/// The names of an entry that has the shape of a hosts file's. An address and a number is not one.
pub(super) fn host_names(entry: &str) -> Option<&str> {
    let names = after_address(entry.split('#').next()?)?;
    let is_name = |name: &str| {
        name == "0.0.0.0"
            || name.chars().any(char::is_alphabetic) && !name.contains([',', ';', '|', '/', ':'])
    };
    (!names.trim().is_empty() && names.split_whitespace().all(is_name)).then_some(names)
}

fn after_address(entry: &str) -> Option<&str> {
    let (address, names) = entry.split_once(char::is_whitespace)?;
    let without_zone = address.split('%').next()?;
    (without_zone == "0" || without_zone.parse::<IpAddr>().is_ok()).then_some(names)
}
