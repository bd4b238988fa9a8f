//! At which depths or prefix lengths a set has patterns.

use super::KeyType;

/// The levels of a set's patterns. The default value stands for a set with no patterns.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Levels {
    /// For names, bit n of the first mask is set if some `.name` has n labels. Bit n of the second is set if
    /// some `*.name` has n labels. For addresses, the masks hold the prefix lengths of IPv4 and of IPv6.
    masks: [u128; 2],
    /// The set has only patterns, and no plain key.
    lacks_keys: bool,
}

impl Levels {
    /// The levels of an empty set, which is the starting value for [`join`](Self::join).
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

    /// The most candidates that any key has at these levels.
    pub(crate) fn max_candidates(&self, key_type: KeyType) -> u32 {
        let [first, second] = self.masks.map(u128::count_ones);
        u32::from(self.has_keys()) + if key_type == KeyType::Ip { first.max(second) } else { first + second }
    }

    pub(super) fn masks(&self) -> [u128; 2] {
        self.masks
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
