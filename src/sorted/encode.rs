//! Cutting the next block from keys in order, in whichever kind takes the least space for each key.

use super::bits::{MAX_FIELD_BITS, common_depth, head, max_depth, pack, share_prefix, tail_fields};
use super::block::{COUNT_BITS, Header, Kind, MAX_ITEMS, MAX_KEYS};
use super::bucket::{GUIDE_BYTES, guide};
use super::directory::BYTES_PER_BLOCK;

/// A longer bitmap would take longer to count, when a key's position is needed.
const BITMAP_BITS: u64 = 4096;

/// At least one key, in ascending order and end to end.
#[derive(Clone, Copy)]
pub(super) struct Keys<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) width: usize,
}

/// A block that could come next.
struct Cut {
    header: Header,
    keys: usize,
}

impl<'a> Keys<'a> {
    /// Appends a block of the first keys, whose first key has `position`. Returns how many keys it holds.
    pub(super) fn write_block(self, position: u64, out: &mut Vec<u8>) -> usize {
        let runs = self.runs();
        let bytes = |cut: &Cut| cut.header.block_bytes(self.width) + BYTES_PER_BLOCK;
        let cheaper = |one: Cut, other: Cut| {
            if bytes(&other) * one.keys < bytes(&one) * other.keys { other } else { one }
        };
        let Cut { header, keys } = cheaper(cheaper(self.elias_fano(), self.bitmap()), self.of_runs(&runs));
        out.extend(Header { position, ..header }.to_bytes());
        out.extend_from_slice(self.key(0));
        let Header { depth, bits, .. } = header;
        let base = head(self.key(0), depth);
        let offsets = self.iter().take(keys).map(|key| head(key, depth) - base);
        match header.kind {
            Kind::EliasFano => {
                let places = offsets.clone().zip(0..).map(|(offset, number)| (offset >> bits) + number);
                let mut sizes = Vec::new();
                append_ones(places, header.bucket_bytes() - GUIDE_BYTES, &mut sizes);
                out.extend(guide(&sizes).into_iter().chain(sizes));
                let record = |(offset, key)| {
                    std::iter::once((offset & ((1 << bits) - 1), bits)).chain(tail_fields(key, depth))
                };
                pack(offsets.zip(self.iter()).flat_map(record), out);
            }
            Kind::Bitmap => append_ones(offsets, 8 * header.items, out),
            Kind::Runs => {
                pack(runs.iter().flat_map(|&(start, end)| [(start, bits), (end as u64, COUNT_BITS)]), out)
            }
        }
        keys
    }

    fn key(self, number: usize) -> &'a [u8] {
        &self.bytes[number * self.width..][..self.width]
    }

    fn iter(self) -> impl Iterator<Item = &'a [u8]> + Clone {
        self.bytes.chunks_exact(self.width)
    }

    fn elias_fano(self) -> Cut {
        let keys = MAX_ITEMS.min(self.bytes.len() / self.width);
        let (first, last) = (self.key(0), self.key(keys - 1));
        let depth = common_depth(first, last);
        let span = head(last, depth) - head(first, depth);
        // The fewest low bits that leave at most 255 buckets.
        let bits = bit_length(span / 255);
        let last_bucket = (span >> bits) as usize;
        Cut { header: Header { depth, bits, items: keys, last_bucket, ..Header::default() }, keys }
    }

    /// The offsets of the keys that differ from the first key only in their last eight bytes.
    fn near_offsets(self) -> impl Iterator<Item = u64> {
        let (first, depth) = (self.key(0), max_depth(self.width));
        let near = self.iter().take(MAX_KEYS).take_while(move |key| share_prefix(key, first, depth));
        near.map(move |key| head(key, depth) - head(first, depth))
    }

    fn bitmap(self) -> Cut {
        let offsets = self.near_offsets().take_while(|&offset| offset < BITMAP_BITS);
        let (keys, last) = offsets.fold((0, 0), |(keys, _), offset| (keys + 1, offset));
        Cut { header: self.dense(Kind::Bitmap, 0, last as usize / 64 + 1), keys }
    }

    /// The first runs, each with its first offset and the number of keys up to its end.
    fn runs(self) -> Vec<(u64, usize)> {
        let mut runs: Vec<(u64, usize)> = Vec::new();
        let mut next = 0;
        for (offset, keys) in self.near_offsets().take_while(|offset| offset >> MAX_FIELD_BITS == 0).zip(1..)
        {
            let is_full = runs.len() == MAX_ITEMS;
            match runs.last_mut() {
                Some((_, end)) if offset == next => *end = keys,
                _ if is_full => break,
                _ => runs.push((offset, keys)),
            }
            next = offset + 1;
        }
        runs
    }

    fn of_runs(self, runs: &[(u64, usize)]) -> Cut {
        let (last_start, keys) = runs[runs.len() - 1];
        Cut { header: self.dense(Kind::Runs, bit_length(last_start), runs.len()), keys }
    }

    fn dense(self, kind: Kind, bits: usize, items: usize) -> Header {
        Header { kind, depth: max_depth(self.width), bits, items, ..Header::default() }
    }
}

/// Appends `len` bytes, in which the bits at `places` are set.
fn append_ones(places: impl Iterator<Item = u64>, len: usize, out: &mut Vec<u8>) {
    let start = out.len();
    out.resize(start + len, 0);
    places.for_each(|place| out[start + place as usize / 8] |= 1 << (place % 8));
}

fn bit_length(number: u64) -> usize {
    (u64::BITS - number.leading_zeros()) as usize
}
