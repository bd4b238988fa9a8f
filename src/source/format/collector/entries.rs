//! From a valid key or pattern to the entries that are emitted, past the checks on their width.

use xxhash_rust::xxh3::xxh3_64;

use super::{Collector, WIDEST_USUAL_PREFIX};
use crate::fks::MAX_KEY_BYTES;
use crate::key::{AddressRange, Family, KeyType, Levels, PathLevel, Pattern, UrlEntry};
use crate::message::{Setting, message};
use crate::source::format::shape::Shape;
use crate::source::format::warning::Warning;
use crate::source::options::ALLOW_EVERYTHING;
use crate::source::report::FIRST_KEYS;
use crate::source::{ListError, Role, Widest};

/// Whether a valid name could be an address or a hash. No top-level domain ends in a digit, and a hash has no dot.
#[inline]
pub(super) fn may_be_no_name(name: &[u8]) -> bool {
    name.last().is_some_and(u8::is_ascii_digit)
        || (name.len() >= 32 && name[name.len() - 8..].iter().all(u8::is_ascii_hexdigit))
}

impl Collector<'_, '_> {
    /// Takes the canonical bytes of a key that was written with no wildcard.
    pub(super) fn plain_entry(&mut self, entry: &[u8], line: u64) -> Result<(), ListError> {
        let key_type = self.reader.key_type;
        let is_no_name = || matches!(Shape::of(&key_type.spell(entry)), Some(Shape::Address | Shape::Hash));
        match key_type {
            KeyType::Domain if may_be_no_name(entry) && is_no_name() => {
                self.count_warning(Warning::NoName, line)
            }
            KeyType::Hex if self.role == Role::Member => self.signs.see_length(entry.len(), line),
            _ => {}
        }
        if key_type == KeyType::Url || self.reads_subdomains() {
            self.named(entry, line)
        } else {
            self.canonical_key(entry, line)
        }
    }

    fn reads_subdomains(&self) -> bool {
        let is_lists_own_exception = self.role == Role::Exception && !self.reader.hints.is_allowlist;
        self.reader.options.reads_subdomains() && !is_lists_own_exception
    }

    pub(super) fn pattern(&mut self, pattern: Pattern, line: u64) -> Result<(), ListError> {
        self.signs.has_patterns = true;
        match pattern {
            Pattern::Names(entry) => self.named(&entry, line),
            Pattern::Addresses { range, has_host_bits } => {
                if has_host_bits {
                    self.count_warning(Warning::HostBits, line);
                }
                self.addresses(range, line)
            }
        }
    }

    /// Takes an entry that may stand for many names, or for many URLs.
    fn named(&mut self, entry: &[u8], line: u64) -> Result<(), ListError> {
        let key_type = self.reader.key_type;
        let widened = if self.reads_subdomains() { key_type.with_subdomains(entry) } else { None };
        let entry = widened.as_deref().unwrap_or(entry);
        let levels = Levels::of_entry(entry, key_type);
        self.signs.has_patterns |= levels.has_patterns();
        match self.widest()? {
            widest if !widest.admits(&levels) => return Err(too_wide(widest, line)),
            Widest::Any if levels.fewest_labels() == Some(1) => {
                self.count_warning(Warning::TopLevelDomain, line)
            }
            _ => {}
        }
        if key_type == KeyType::Url
            && self.role == Role::Member
            && UrlEntry::of(entry).level() == Some(PathLevel::ROOT)
        {
            self.count_warning(Warning::WholeHost, line);
        }
        self.canonical_key(entry, line)
    }

    /// The limit for the entries that follow. A list's own exceptions have none.
    fn widest(&self) -> Result<Widest, ListError> {
        let widest = self.reader.options.widest.unwrap_or_default();
        widest.check_suits(self.reader.key_type)?;
        Ok(if self.role == Role::Member || self.reader.hints.is_allowlist { widest } else { Widest::Any })
    }

    fn addresses(&mut self, range: AddressRange, line: u64) -> Result<(), ListError> {
        let family = range.networks().next().map_or(Family::V4, |network| network.family);
        let limit = self.widest()?.shortest_prefix(family);
        if limit.is_some_and(|length| range.is_wider_than(length)) {
            return Err(too_wide(self.widest()?, line));
        }
        if self.reader.options.allow_everything != Some(true) {
            if range.networks().any(|network| network.length == 0) {
                return Err(ListError::Guarded(message!(
                    "line {line}: the entry is a /0, and would match every address: mend it; if it is meant, give {}, or rebuild with {}",
                    ALLOW_EVERYTHING.on(),
                    Setting::FORCE
                )));
            }
            if limit.is_none() && range.is_wider_than(WIDEST_USUAL_PREFIX) {
                self.count_warning(Warning::WideNetwork, line);
            }
        }
        let mut entry = std::mem::take(&mut self.scratch);
        for (index, network) in range.networks().enumerate() {
            self.signs.extra_entries += u64::from(index > 0 && self.role == Role::Member);
            entry.clear();
            network.append_bytes(&mut entry);
            self.canonical_key(&entry, line)?;
        }
        self.scratch = entry;
        Ok(())
    }

    pub(in crate::source::format) fn canonical_key(
        &mut self,
        key: &[u8],
        line: u64,
    ) -> Result<(), ListError> {
        if key.len() > MAX_KEY_BYTES {
            return Err(self.reader.key_too_long(line));
        }
        if self.role == Role::Exception {
            self.report.exception_rules += 1;
            return (self.emit)(key, Role::Exception, None);
        }
        if self.report.first_keys.len() < FIRST_KEYS {
            self.report.first_keys.push(self.reader.key_type.spell(key));
        }
        if self.reader.hints.has_siblings
            && (self.report.format.has_rules() || self.reader.options.exception_prefix.is_some())
        {
            self.report.entry_hashes.push(xxh3_64(key));
        }
        self.report.entries += 1;
        self.report.values += u64::from(self.has_value);
        (self.emit)(key, Role::Member, self.has_value.then_some(&self.value))
    }
}

fn too_wide(widest: Widest, line: u64) -> ListError {
    ListError::Guarded(widest.refusal().about(&format!("line {line}")))
}
