//! At which depths or prefix lengths a set has patterns.

use super::name::{Reach, count_labels};
use super::url::{PathLevel, UrlEntry};
use super::{Family, KeyType};

/// The levels of a set's patterns. The default value stands for a set with no patterns.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Levels {
    /// For names, bit n of the first mask is set if some `.name` has n labels. Bit n of the second is set if
    /// some `*.name` has n labels. Bit 0 of the first stands for `@name`, which only e-mail addresses have.
    /// For IP addresses, the masks hold the prefix lengths of IPv4 and of IPv6.
    masks: [u128; 2],
    /// For URLs, the [`PathLevel`]s of the entries on one exact host, and of the entries on many hosts.
    paths: [u128; 2],
    /// The set has only patterns, and no plain key.
    lacks_keys: bool,
}

impl Levels {
    /// The levels of an empty set, which is the starting value for [`join`](Self::join).
    pub(crate) const NONE: Self = Self { masks: [0; 2], paths: [0; 2], lacks_keys: true };

    #[inline]
    pub(crate) fn of_entry(entry: &[u8], key_type: KeyType) -> Self {
        match (key_type, entry) {
            (KeyType::Domain, [b'.' | b'*', ..]) => Self::of_names(Reach::split(entry)),
            (KeyType::Email, [b'@', domain @ ..]) => Self::of_names(Reach::split(domain)),
            (KeyType::Ip, &[.., length]) if matches!(entry.len(), 5 | 17) => {
                Self::one(usize::from(entry.len() == 17), length.into())
            }
            (KeyType::Url, _) => Self::of_url(UrlEntry::of(entry)),
            _ => Self::default(),
        }
    }

    #[inline]
    fn one(mask: usize, level: usize) -> Self {
        let mut levels = Self::NONE;
        levels.masks[mask] = 1u128.unbounded_shl(level as u32);
        levels
    }

    #[inline]
    fn of_names((reach, name): (Reach, &[u8])) -> Self {
        match reach {
            Reach::Exact => Self::one(0, 0),
            Reach::AndBelow => Self::one(0, count_labels(name)),
            Reach::OnlyBelow => Self::one(1, count_labels(name)),
        }
    }

    fn of_url(url: UrlEntry<'_>) -> Self {
        match (url.reach, url.level()) {
            (Reach::Exact, Some(PathLevel::QUERY)) | (_, None) => Self::default(),
            (Reach::Exact, Some(level)) => Self { paths: [level.bit(), 0], ..Self::NONE },
            (reach, Some(level)) => Self { paths: [0, level.bit()], ..Self::of_names((reach, url.host)) },
        }
    }

    #[inline]
    pub(crate) fn join(self, other: Self) -> Self {
        Self {
            masks: [0, 1].map(|mask| self.masks[mask] | other.masks[mask]),
            paths: [0, 1].map(|mask| self.paths[mask] | other.paths[mask]),
            lacks_keys: self.lacks_keys && other.lacks_keys,
        }
    }

    #[inline]
    pub(crate) fn has_patterns(&self) -> bool {
        self.masks[0] | self.masks[1] | self.paths[0] != 0
    }

    pub(crate) fn has_keys(&self) -> bool {
        !self.lacks_keys
    }

    /// Whether some entry has that reach, and a name of that many labels.
    #[inline]
    pub(crate) fn has_names(&self, reach: Reach, labels: usize) -> bool {
        let (mask, level) = match reach {
            Reach::Exact => (0, 0),
            Reach::AndBelow => (0, labels),
            Reach::OnlyBelow => (1, labels),
        };
        self.masks[mask].unbounded_shr(level as u32) & 1 == 1
    }

    /// A bit for each [`PathLevel`] that the URLs with that reach have.
    #[inline]
    pub(crate) fn paths(&self, reach: Reach) -> u128 {
        match reach {
            Reach::Exact if self.has_keys() => self.paths[0] | PathLevel::QUERY.bit(),
            Reach::Exact => self.paths[0],
            _ => self.paths[1],
        }
    }

    /// These levels, as if every level of path were in use both on exact hosts and on patterns of hosts.
    pub(crate) fn with_paths_on_any_host(self) -> Self {
        Self { paths: [self.paths[0] | self.paths[1]; 2], ..self }
    }

    /// The fewest labels of any entry that matches the names below its own.
    pub(crate) fn fewest_labels(&self) -> Option<u32> {
        lowest_bit(self.masks[0] & !1 | self.masks[1])
    }

    pub(crate) fn shortest_prefix(&self, family: Family) -> Option<u32> {
        lowest_bit(self.masks[family as usize])
    }

    /// The most candidates that any key has at these levels.
    pub(crate) fn max_candidates(&self, key_type: KeyType) -> u32 {
        let [first, second] = self.masks.map(u128::count_ones);
        let [on_one_host, on_many_hosts] = self.paths.map(u128::count_ones);
        let patterns = match key_type {
            KeyType::Ip => first.max(second),
            KeyType::Url => on_one_host + (first + second) * on_many_hosts,
            _ => first + second,
        };
        (u32::from(self.has_keys()) + patterns).max(1)
    }

    /// How many keys have few enough candidates, together, that the candidates stay in the cache.
    pub(crate) fn group_size(&self, key_type: KeyType) -> usize {
        const GROUP_CANDIDATES: usize = 2048;
        (GROUP_CANDIDATES / self.max_candidates(key_type) as usize).max(1)
    }

    pub(super) fn masks(&self) -> [u128; 2] {
        self.masks
    }

    /// The levels as a file stores them. Only URLs store the masks of paths.
    pub(crate) fn to_bytes(self, key_type: KeyType) -> Vec<u8> {
        let masks = self.masks.iter().chain(&self.paths).take(Self::stored_masks(key_type));
        u64::from(self.has_keys())
            .to_le_bytes()
            .into_iter()
            .chain(masks.flat_map(|mask| mask.to_le_bytes()))
            .collect()
    }

    pub(crate) fn from_bytes(bytes: &[u8], key_type: KeyType) -> Option<Self> {
        let (has_keys, masks) = bytes.split_first_chunk::<8>()?;
        let masks = masks.as_chunks().0.get(..Self::stored_masks(key_type))?;
        let [first, second, on_one_host, on_many_hosts] =
            [0, 1, 2, 3].map(|at| masks.get(at).copied().map_or(0, u128::from_le_bytes));
        Some(Self {
            masks: [first, second],
            paths: [on_one_host, on_many_hosts],
            lacks_keys: *has_keys == [0; 8],
        })
    }

    fn stored_masks(key_type: KeyType) -> usize {
        if key_type == KeyType::Url { 4 } else { 2 }
    }
}

fn lowest_bit(mask: u128) -> Option<u32> {
    (mask != 0).then(|| mask.trailing_zeros())
}
