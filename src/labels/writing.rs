//! Writing a column, in the smallest of its three forms. One pass counts the labels, and a second writes them.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::hash::{BuildHasher, Hasher};
use std::io;

use bytes::Bytes;
use rayon::prelude::*;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::Mark;
use super::column::{COMMON, Column, HEADER_BYTES, Header, RARE_STRIDE};
use crate::le;
use crate::output::Output;
use crate::sys::{Backing, give_way};

/// A larger dictionary would not stay in the cache, and would take much memory to make.
const MAX_DISTINCT: usize = 1 << 17;
const MAX_DICTIONARY_BYTES: usize = 4 << 20;
/// What the census takes for a distinct label, beyond its bytes.
const CENSUS_BYTES_PER_LABEL: u64 = 96;
/// A lookup skips about this many bytes of inline labels at most, from the nearest stored offset.
const STRIDE_BYTES: usize = 128;
const MAX_STRIDE: usize = 16;
/// The size of the labels that are worked on at once. Their numbers take up to four times as much.
const TURN_BYTES: usize = 512 << 10;
/// The common labels are chosen from the starts of this many pieces, spread over the list.
const SAMPLED_PIECES: usize = 32;
const SAMPLED_BYTES: usize = 16 << 10;
const SAMPLED_LABELS: usize = 512;

/// The most memory that writing a column takes, beside the column, for `labels` labels of `bytes` in all.
pub(crate) fn census_bytes(labels: u64, bytes: u64) -> u64 {
    let dictionary = 2 * bytes.min(MAX_DICTIONARY_BYTES as u64);
    labels.min(MAX_DISTINCT as u64) * CENSUS_BYTES_PER_LABEL + dictionary + 4 * bytes.min(TURN_BYTES as u64)
}

/// Writes the labels in `pieces`, each of which stands after its length.
pub(super) fn write<O: Output>(
    pieces: Vec<Bytes>,
    output: impl Fn(usize) -> io::Result<O>,
) -> io::Result<Column> {
    let mut census = Census::new(&pieces);
    for turn in turns(&pieces) {
        let surveys: Vec<_> = turn.par_iter().map(|piece| census.survey(piece)).collect();
        surveys.into_iter().for_each(|survey| census.add(survey));
    }
    let (header, size, numbers) = census.choose();
    let mut writer = Writer::new(header, output(size)?);
    let Some(numbers) = numbers else {
        for piece in pieces {
            read(&piece, |label| writer.push_label(label));
            writer.flush()?;
        }
        return writer.finish(size);
    };
    let mut dictionary = vec![&[][..]; header.distinct];
    numbers.iter().for_each(|(label, &number)| dictionary[number as usize] = label);
    dictionary.into_iter().for_each(|label| writer.push_label(label));
    // Each label's number, and the labels that have none.
    let number_all = |piece: &Bytes| {
        let (mut all, mut rare) = (Vec::new(), Vec::new());
        read(piece, |label| {
            all.push(numbers.get(label).copied().unwrap_or_else(|| {
                le::put_string(&mut rare, label);
                COMMON as u32
            }));
        });
        (all, rare)
    };
    for turn in turns(if header.distinct > 1 { &pieces } else { &[] }) {
        for (all, rare) in turn.par_iter().map(number_all).collect::<Vec<_>>() {
            let mut rare = le::strings(&rare);
            all.into_iter().for_each(|number| writer.push_number(number, &mut rare));
        }
        writer.flush()?;
    }
    writer.finish(size)
}

/// The pieces, in groups that are each worked on in parallel.
fn turns(pieces: &[Bytes]) -> impl Iterator<Item = &[Bytes]> {
    let largest = pieces.iter().map(Bytes::len).max().unwrap_or(0);
    pieces.chunks((TURN_BYTES / largest.max(1)).max(1))
}

/// The column in which each of `positions` has the first source, and no value.
pub(super) fn unlabelled(positions: u64) -> Column {
    let mut label = Vec::new();
    Mark::default().write(false, &mut label);
    let header = Header {
        positions: positions as usize,
        distinct: 1,
        width: label.len(),
        stride_bits: 0,
        has_rare: false,
    };
    let mut writer = Writer::new(header, Vec::new());
    writer.push_label(&label);
    writer.finish(header.labels_at() + label.len()).expect("a vector takes any write")
}

#[inline(always)]
fn read(piece: &[u8], visit: impl FnMut(&[u8])) {
    give_way();
    le::strings(&Backing::of(piece).read(piece)).for_each(visit);
}

type Numbers = HashMap<Box<[u8]>, u32, Seeded>;

struct Census {
    all: Lengths,
    distinct: Lengths,
    /// The number of each distinct label, or `None` once they are too many for a dictionary.
    numbers: Option<Numbers>,
    /// The numbers of the common labels, and the lengths of all other labels.
    common: Numbers,
    rare: Lengths,
}

/// What one piece adds to a census.
#[derive(Default)]
struct Survey {
    all: Lengths,
    rare: Lengths,
    /// The labels that have no number yet, each after its length.
    unnumbered: Vec<u8>,
}

impl Census {
    fn new(pieces: &[Bytes]) -> Self {
        let (hasher, none) = (Seeded(rand::random()), Lengths::default());
        let (common, mut distinct) = (most_common(pieces, hasher), none);
        common.keys().for_each(|label| distinct.count(label));
        Self { all: none, distinct, numbers: Some(common.clone()), common, rare: none }
    }

    fn survey(&self, piece: &[u8]) -> Survey {
        let mut survey = Survey::default();
        read(piece, |label| {
            survey.all.count(label);
            if self.common.contains_key(label) {
                return;
            }
            survey.rare.count(label);
            if self.numbers.as_ref().is_some_and(|numbers| !numbers.contains_key(label)) {
                le::put_string(&mut survey.unnumbered, label);
            }
        });
        survey
    }

    /// The smallest form's header and size, and the numbers of its labels unless all are inline.
    fn choose(self) -> (Header, usize, Option<Numbers>) {
        let Self { all, distinct, numbers, common, rare } = self;
        let (inline, numbered) = (all.plan(all.count, 0), distinct.plan(all.count, distinct.count));
        // A dictionary of one label also saves the table's ranks.
        let numbers = numbers.filter(|numbers| numbers.len() == 1 || numbered.1 < inline.1);
        let (header, size) = if numbers.is_some() { numbered } else { inline };
        let (with_rare, mut stored) = (Header::with_rare(all.count), rare);
        common.keys().for_each(|label| stored.count(label));
        // The dictionary is filled up with empty labels.
        let smaller = with_rare.labels_at() + stored.bytes + stored.length_bytes + COMMON - common.len();
        // A rare label takes longer to find, so the form must save an eighth.
        if smaller < size - size / 8 { (with_rare, smaller, Some(common)) } else { (header, size, numbers) }
    }

    fn add(&mut self, Survey { all, rare, unnumbered }: Survey) {
        (self.all, self.rare) = (self.all.plus(all), self.rare.plus(rare));
        for label in le::strings(&unnumbered) {
            let Some(numbers) = &mut self.numbers else { return };
            if numbers.contains_key(label) {
                continue;
            }
            numbers.insert(label.into(), numbers.len() as u32);
            self.distinct.count(label);
            if self.distinct.count > MAX_DISTINCT || self.distinct.bytes > MAX_DICTIONARY_BYTES {
                self.numbers = None;
            }
        }
    }
}

/// Numbers the labels that are the most frequent in a sample of `pieces`.
fn most_common(pieces: &[Bytes], hasher: Seeded) -> Numbers {
    let sampled = pieces.iter().step_by(pieces.len().div_ceil(SAMPLED_PIECES).max(1));
    let sample: Vec<_> =
        sampled.map(|piece| Backing::of(piece).read(&piece[..piece.len().min(SAMPLED_BYTES)])).collect();
    let mut labels: Vec<_> =
        sample.iter().flat_map(|start| le::strings(start).take(SAMPLED_LABELS)).collect();
    labels.sort_unstable();
    let mut groups: Vec<_> = labels.chunk_by(|one, other| one == other).collect();
    groups.sort_by_key(|group| Reverse(group.len()));
    let mut numbers = HashMap::with_hasher(hasher);
    numbers.extend(groups.iter().take(COMMON).map(|group| group[0].into()).zip(0..));
    numbers
}

/// What is known of the lengths of some labels.
#[derive(Clone, Copy, Default)]
struct Lengths {
    count: usize,
    bytes: usize,
    /// The bytes that the lengths themselves take, if they are stored.
    length_bytes: usize,
    longest: usize,
}

impl Lengths {
    #[inline(always)]
    fn count(&mut self, label: &[u8]) {
        self.count += 1;
        self.bytes += label.len();
        self.length_bytes += (label.len() | 1).ilog2() as usize / 7 + 1;
        self.longest = self.longest.max(label.len());
    }

    fn plus(self, other: Self) -> Self {
        Self {
            count: self.count + other.count,
            bytes: self.bytes + other.bytes,
            length_bytes: self.length_bytes + other.length_bytes,
            longest: self.longest.max(other.longest),
        }
    }

    /// The header and the size of a column that stores these labels.
    fn plan(self, positions: usize, distinct: usize) -> (Header, usize) {
        let width = if self.bytes == self.count * self.longest { self.longest } else { 0 };
        let stride = if distinct == 0 { STRIDE_BYTES * self.count / self.bytes.max(1) } else { 1 };
        let stride_bits = stride.clamp(1, MAX_STRIDE).ilog2() as usize;
        let header = Header { positions, distinct, width, stride_bits, has_rare: false };
        (header, header.labels_at() + self.bytes + if width == 0 { self.length_bytes } else { 0 })
    }
}

/// Hashes a label in one call. The seed is random, since labels come from other people's lists.
#[derive(Clone, Copy)]
struct Seeded(u64);

impl BuildHasher for Seeded {
    type Hasher = Self;

    fn build_hasher(&self) -> Self {
        *self
    }
}

impl Hasher for Seeded {
    #[inline(always)]
    fn write(&mut self, bytes: &[u8]) {
        self.0 = xxh3_64_with_seed(bytes, self.0);
    }

    /// A slice hashes its length first, which XXH3 covers already.
    #[inline(always)]
    fn write_usize(&mut self, _: usize) {}

    #[inline(always)]
    fn finish(&self) -> u64 {
        self.0
    }
}

/// One of a column's parts: the bytes that wait to be written, and where they go.
struct Part {
    bytes: Vec<u8>,
    at: usize,
}

struct Writer<O> {
    header: Header,
    bits: usize,
    output: O,
    numbers: Part,
    offsets: Part,
    labels: Part,
    label_count: usize,
    number_count: usize,
    /// The bits of numbers that do not fill a word yet, and how many they are.
    pending: (u128, usize),
}

impl<O: Output> Writer<O> {
    fn new(header: Header, output: O) -> Self {
        let [numbers, offsets, labels] =
            [HEADER_BYTES, header.offsets_at(), header.labels_at()].map(|at| Part { bytes: Vec::new(), at });
        Self {
            header,
            bits: header.bits(),
            output,
            numbers,
            offsets,
            labels,
            label_count: 0,
            number_count: 0,
            pending: (0, 0),
        }
    }

    /// If the number marks a rare label, that is the next of `rare`.
    #[inline(always)]
    fn push_number<'a>(&mut self, number: u32, rare: &mut impl Iterator<Item = &'a [u8]>) {
        if self.header.has_rare {
            if self.number_count.is_multiple_of(RARE_STRIDE) {
                self.push_offset();
            }
            if number == COMMON as u32 {
                le::put_string(&mut self.labels.bytes, rare.next().unwrap_or_default());
            }
            self.number_count += 1;
        }
        let (bits, count) =
            (self.pending.0 | u128::from(number) << self.pending.1, self.pending.1 + self.bits);
        self.pending = (bits, count);
        if count >= 64 {
            self.numbers.bytes.extend((bits as u64).to_le_bytes());
            self.pending = (bits >> 64, count - 64);
        }
    }

    #[inline(always)]
    fn push_label(&mut self, label: &[u8]) {
        if self.header.width != 0 {
            return self.labels.bytes.extend_from_slice(label);
        }
        if self.label_count.is_multiple_of(1 << self.header.stride_bits) {
            self.push_offset();
        }
        self.label_count += 1;
        le::put_string(&mut self.labels.bytes, label);
    }

    fn push_offset(&mut self) {
        let offset = self.labels.at + self.labels.bytes.len() - self.header.labels_at();
        self.offsets.bytes.extend((offset as u64).to_le_bytes());
    }

    fn flush(&mut self) -> io::Result<()> {
        for part in [&mut self.numbers, &mut self.offsets, &mut self.labels] {
            self.output.write_at(part.at, &part.bytes)?;
            part.at += part.bytes.len();
            part.bytes.clear();
        }
        Ok(())
    }

    fn finish(mut self, size: usize) -> io::Result<Column> {
        self.numbers.bytes.extend((self.pending.0 as u64).to_le_bytes());
        self.numbers.bytes.resize(self.header.offsets_at() - self.numbers.at, 0);
        self.flush()?;
        let words = self.header.to_words().map(u64::to_le_bytes);
        self.output.write_at(0, words.as_flattened())?;
        Column::from_bytes(self.output.finish(size)?).ok_or_else(|| io::ErrorKind::InvalidData.into())
    }
}
