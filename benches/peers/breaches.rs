//! Generated hashes with counts, in order and range by range, as the Pwned Passwords downloader writes them.

use std::io::{self, Write};

use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

pub(crate) const RANGES: u32 = 1 << 20;

#[derive(Clone, Copy)]
pub(crate) struct Breaches {
    /// About how many hashes there are in all.
    pub(crate) count: u64,
}

impl Breaches {
    /// The hashes with `prefix`, in order. The ranges' sizes vary about as much as those of random hashes do.
    pub(crate) fn range(self, prefix: u32) -> Vec<([u8; 20], u32)> {
        let mean = self.count as f64 / f64::from(RANGES);
        let noise = xxh3_64(&prefix.to_le_bytes()) as f64 / u64::MAX as f64;
        let size = (mean + (noise - 0.5) * (12.0 * mean).sqrt()).round() as u32;
        let mut rows: Vec<_> = (0..size).map(|number| Self::hash(prefix, number)).collect();
        rows.sort_unstable_by_key(|(hash, _)| u128::from_be_bytes(*hash.first_chunk().unwrap()));
        rows
    }

    /// A hash with `prefix` that is in no range.
    pub(crate) fn absent(prefix: u32, number: u32) -> [u8; 20] {
        Self::hash(prefix, u32::MAX - number).0
    }

    /// The counts follow a power law: nearly half are 1, one in 150 is over 255, and the highest is 50 million.
    fn hash(prefix: u32, number: u32) -> ([u8; 20], u32) {
        let bits = xxh3_128([prefix, number].map(u32::to_le_bytes).as_flattened()).to_le_bytes();
        let more = xxh3_64(&bits);
        let mut hash = [0; 20];
        hash[..4].copy_from_slice(&(prefix << 12 | more as u32 & 0xfff).to_be_bytes());
        hash[4..].copy_from_slice(&bits);
        let share = ((more >> 32) + 1) as f32 / (1u64 << 32) as f32;
        (hash, share.powf(-1.0 / 0.9).min(5e7) as u32)
    }

    /// Writes every `HASH:COUNT` line.
    pub(crate) fn write_all(self, out: &mut impl Write) -> io::Result<()> {
        (0..RANGES).try_for_each(|prefix| out.write_all(&lines(&self.range(prefix), 0)))
    }
}

/// `HASH:COUNT` and CRLF for each row, without the first `skipped` digits.
pub(crate) fn lines(rows: &[([u8; 20], u32)], skipped: usize) -> Vec<u8> {
    let digits = const_hex::encode_upper(rows.iter().map(|row| row.0).collect::<Vec<_>>().as_flattened());
    let mut text = Vec::with_capacity(48 * rows.len());
    for (hash, (_, count)) in digits.as_bytes().chunks(40).zip(rows) {
        for part in [&hash[skipped..], b":", itoa::Buffer::new().format(*count).as_bytes(), b"\r\n"] {
            text.extend_from_slice(part);
        }
    }
    text
}
