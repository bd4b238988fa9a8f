//! At which depths or prefix lengths a set has patterns, and so which entries could match a key.

use super::{KeyType, Network};

/// The default is that of a set with no patterns.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Levels {
    /// For names, bit n of the first is set if some `.name` has n labels, and of the second if some
    /// `*.name` has. For addresses they are the prefix lengths of IPv4, and of IPv6.
    masks: [u128; 2],
    /// There are patterns, and nothing else.
    lacks_keys: bool,
}

/// The entries that could match some keys, in canonical bytes.
#[derive(Default)]
pub(crate) struct Candidates {
    bytes: Vec<u8>,
    spans: Vec<(usize, usize)>,
}

impl Candidates {
    pub(crate) fn len(&self) -> usize {
        self.spans.len()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &[u8]> {
        self.spans.iter().map(|&(start, end)| &self.bytes[start..end])
    }

    pub(crate) fn clear(&mut self) {
        self.bytes.clear();
        self.spans.clear();
    }

    #[inline]
    fn push_with(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.bytes.len();
        write(&mut self.bytes);
        self.spans.push((start, self.bytes.len()));
    }
}

impl Levels {
    /// Those of no entries, to [`join`](Self::join) others to.
    pub(crate) const NONE: Self = Self { masks: [0; 2], lacks_keys: true };

    #[inline]
    pub(crate) fn of_entry(entry: &[u8], key_type: KeyType) -> Self {
        let one = |mask: usize, level: usize| {
            let mut levels = Self::NONE;
            levels.masks[mask] = 1u128.unbounded_shl(level as u32);
            levels
        };
        let dots = || entry.iter().filter(|&&byte| byte == b'.').count();
        match (key_type, entry) {
            (KeyType::Domain, [b'.', ..]) => one(0, dots()),
            (KeyType::Domain, [b'*', ..]) => one(1, dots()),
            (KeyType::Ip, &[.., length]) if matches!(entry.len(), 5 | 17) => {
                one(usize::from(entry.len() == 17), length.into())
            }
            _ => Self::default(),
        }
    }

    #[inline]
    pub(crate) fn join(self, other: Self) -> Self {
        let masks = [0, 1].map(|mask| self.masks[mask] | other.masks[mask]);
        Self { masks, lacks_keys: self.lacks_keys && other.lacks_keys }
    }

    #[inline]
    pub(crate) fn has_patterns(&self) -> bool {
        self.masks != [0; 2]
    }

    pub(crate) fn has_keys(&self) -> bool {
        !self.lacks_keys
    }

    /// The most that any key has.
    pub(crate) fn max_candidates(&self, key_type: KeyType) -> u32 {
        let [first, second] = self.masks.map(u128::count_ones);
        u32::from(self.has_keys()) + if key_type == KeyType::Ip { first.max(second) } else { first + second }
    }

    /// Appends those of a canonical key, the most specific first.
    #[inline]
    pub(crate) fn candidates(&self, key: &[u8], key_type: KeyType, out: &mut Candidates) {
        match key_type {
            _ if key.is_empty() => {}
            KeyType::Domain => self.name_candidates(key, out),
            KeyType::Ip => self.address_candidates(key, out),
            _ => out.push_with(|bytes| bytes.extend_from_slice(key)),
        }
    }

    /// One copy of the name, after a dot, holds the name itself and every `.parent`.
    #[inline]
    fn name_candidates(&self, name: &[u8], out: &mut Candidates) {
        let [with_name, below_name] = self.masks;
        let start = out.bytes.len();
        out.bytes.push(b'.');
        out.bytes.extend_from_slice(name);
        let end = out.bytes.len();
        if self.has_keys() {
            out.spans.push((start + 1, end));
        }
        let mut labels = 1 + name.iter().filter(|&&byte| byte == b'.').count() as u32;
        let has = |mask: u128, labels: u32| mask.unbounded_shr(labels) & 1 == 1;
        if has(with_name, labels) {
            out.spans.push((start, end));
        }
        for dot in memchr::memchr_iter(b'.', name) {
            labels -= 1;
            if has(below_name, labels) {
                out.push_with(|bytes| bytes.extend(b"*".iter().chain(&name[dot..])));
            }
            if has(with_name, labels) {
                out.spans.push((start + 1 + dot, end));
            }
        }
    }

    fn address_candidates(&self, address: &[u8], out: &mut Candidates) {
        let Some(address) = Network::from_bytes(address) else { return };
        if self.has_keys() {
            out.push_with(|bytes| address.append_bytes(bytes));
        }
        let mut lengths = self.masks[address.family as usize] & u128::MAX >> (128 - address.length);
        while let Some(length) = lengths.checked_ilog2() {
            lengths ^= 1 << length;
            out.push_with(|bytes| address.widened(length).append_bytes(bytes));
        }
    }

    pub(crate) fn to_words(self) -> [u64; 5] {
        let [first, second] = self.masks;
        [self.has_keys().into(), first as u64, (first >> 64) as u64, second as u64, (second >> 64) as u64]
    }

    pub(crate) fn from_words([has_keys, words @ ..]: [u64; 5]) -> Self {
        let masks = [0, 2].map(|at| u128::from(words[at]) | u128::from(words[at + 1]) << 64);
        Self { masks, lacks_keys: has_keys == 0 }
    }
}
