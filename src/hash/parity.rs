//! Families over GF(2), where adding is XOR.

/// The XOR of a chosen subset of k random bits: the inner product of the subset and the bits.
///
/// **Guarantee:** the 2ᵏ − 1 non-empty subsets give uniform, pairwise independent bits. They are
/// not 3-wise independent: the bits of A and B fix that of their symmetric difference.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SubsetParity {
    bits: u64,
}

impl SubsetParity {
    /// The generator whose random bits are `bits`.
    pub fn new(bits: u64) -> Self {
        Self { bits }
    }

    /// The bit for the subset whose members are the set bits of `subset`.
    pub fn bit(&self, subset: u64) -> bool {
        (self.bits & subset).count_ones() % 2 == 1
    }
}

/// Hx over GF(2), for a random l × 64 bit matrix H. With one row it is the inner-product hash.
///
/// **Guarantee:** two distinct keys collide with probability exactly 2⁻ˡ.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Gf2Matrix {
    rows: Vec<SubsetParity>,
}

impl Gf2Matrix {
    /// The member with these rows, from 1 to 64 of them. The first gives the top bit.
    pub fn new(rows: &[u64]) -> Option<Self> {
        (1..=64)
            .contains(&rows.len())
            .then(|| Self { rows: rows.iter().copied().map(SubsetParity::new).collect() })
    }

    /// The hash of `key`.
    pub fn hash(&self, key: u64) -> u64 {
        self.rows.iter().fold(0, |hash, row| hash << 1 | u64::from(row.bit(key)))
    }
}
