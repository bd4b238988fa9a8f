//! Families built on remainders by a prime.

use super::{MERSENNE_61, scale};

/// ((ax + b) mod p) mod m, for a prime p.
///
/// **Guarantee:** on keys below p, universal when a is drawn from 1..p and b from 0..p. With a
/// drawn from 0..p and m = p, strongly universal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MultiplyModPrime {
    a: u64,
    b: u64,
    prime: u64,
    range: u64,
}

impl MultiplyModPrime {
    /// The member (a, b) into `range` values. Needs `a` and `b` below `prime`, and 1 ≤ `range`.
    pub fn new(a: u64, b: u64, prime: u64, range: u64) -> Option<Self> {
        (a < prime && b < prime && range > 0 && is_prime(prime)).then_some(Self { a, b, prime, range })
    }

    /// The universal member that two random words pick, for the prime 2⁶¹ − 1.
    pub(crate) fn of_words(a: u64, b: u64, range: u64) -> Self {
        Self {
            a: 1 + scale(a, MERSENNE_61 - 1),
            b: scale(b, MERSENNE_61),
            prime: MERSENNE_61,
            range: range.max(1),
        }
    }

    /// The hash of `key`.
    pub fn hash(&self, key: u64) -> u64 {
        let line = u128::from(self.a) * u128::from(key) + u128::from(self.b);
        (line % u128::from(self.prime)) as u64 % self.range
    }
}

/// x mod p, for a random prime p between N and 2N.
///
/// **Guarantee:** keys from a universe U collide with probability at most log|U| / log N divided by
/// the number of such primes, so about ln|U| / N. The bound grows with the width of the keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RandomPrime {
    prime: u64,
}

impl RandomPrime {
    /// The member for `prime`.
    pub fn new(prime: u64) -> Option<Self> {
        is_prime(prime).then_some(Self { prime })
    }

    /// Draws a prime above `n` and at most 2`n`, with uniform words from `random`.
    /// Needs 1 ≤ `n` < 2⁶³.
    pub fn draw(n: u64, mut random: impl FnMut() -> u64) -> Option<Self> {
        // At least one candidate in 50 is prime, so only a broken `random` uses up the draws.
        const DRAWS: usize = 10_000;
        if !(1..1 << 63).contains(&n) {
            return None;
        }
        (0..DRAWS).find_map(|_| Self::new(n + 1 + scale(random(), n)))
    }

    /// The prime, which is also the number of hash values.
    pub fn prime(&self) -> u64 {
        self.prime
    }

    /// The hash of `key`.
    pub fn hash(&self, key: u64) -> u64 {
        key % self.prime
    }
}

/// Miller–Rabin, which these twelve bases make exact for 64 bits.
fn is_prime(n: u64) -> bool {
    const BASES: [u64; 12] = [2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37];
    if n < 2 || BASES.iter().any(|&base| n.is_multiple_of(base)) {
        return BASES.contains(&n);
    }
    let times = |a: u64, b: u64| (u128::from(a) * u128::from(b) % u128::from(n)) as u64;
    let twos = (n - 1).trailing_zeros();
    let odd = (n - 1) >> twos;
    BASES.iter().all(|&base| {
        let power =
            (0..64).rev().fold(1, |x, bit| times(times(x, x), if odd >> bit & 1 == 1 { base } else { 1 }));
        power == 1
            || std::iter::successors(Some(power), |&x| Some(times(x, x)))
                .take(twos as usize)
                .any(|x| x == n - 1)
    })
}
