//! Builds each scheme that fits on the user's keys, and measures it.

use std::f64::consts::LOG2_E;
use std::hint::black_box;
use std::time::Instant;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use serde::Serialize;

use super::approximate::{OneHash, Signatures};
use super::exact::{Bitmap, Chaining, List, Quadratic, Sorted, TextbookFks};
use super::families::{self, FamilyRow};
use super::keys::Keys;
use super::{Bounds, Scheme};
use crate::bloom::{Delta, Filter};
use crate::fks::Builder;
use crate::index::Index;
use crate::key::KeyType;

/// These limits keep a comparison within a minute or so, and a gibibyte or two.
const MAX_KEYS: u64 = 12_000_000;
const MAX_SCHEME_BYTES: f64 = (1u64 << 30) as f64;
const MAX_SCAN_KEYS: f64 = 50_000.0;
const PROBES: usize = 200_000;
const SCAN_PROBES: usize = 500;
/// The chance of a collision that the quadratic table is sized for.
const ETA: f64 = 0.5;
const TABLE: &str = "compact FKS (served)";
const SORTED: &str = "sorted (served)";

#[derive(Serialize)]
pub(crate) struct Comparison {
    pub(crate) keys: u64,
    pub(crate) delta: Delta,
    pub(crate) schemes: Vec<SchemeRow>,
    pub(crate) lower_bounds: Bounds,
    pub(crate) recommendation: Vec<String>,
    /// How many of the keys the families were tried on.
    pub(crate) family_keys: usize,
    pub(crate) families: Vec<FamilyRow>,
}

#[derive(Serialize)]
pub(crate) struct SchemeRow {
    pub(crate) scheme: &'static str,
    pub(crate) theory: Theory,
    pub(crate) measured: Option<Measured>,
    /// Why the scheme was not measured.
    pub(crate) reason: Option<String>,
}

#[derive(Serialize)]
pub(crate) struct Theory {
    /// The value is infinite, and null in JSON, when only its logarithm fits a float.
    pub(crate) bits_per_key: f64,
    pub(crate) log2_bits_per_key: f64,
    pub(crate) build: &'static str,
    pub(crate) lookup: &'static str,
    pub(crate) worst_probes: f64,
    pub(crate) error: f64,
}

#[derive(Serialize)]
pub(crate) struct Measured {
    pub(crate) bits_per_key: f64,
    pub(crate) build_seconds: f64,
    /// The time of a lookup, one key at a time, with half of the keys present.
    pub(crate) lookup_ns: f64,
    pub(crate) worst_probes: u64,
    /// The share of absent keys that passed.
    pub(crate) error: f64,
    pub(crate) false_negatives: usize,
    pub(crate) absent_probes: usize,
}

struct Bench<'a> {
    keys: Keys<'a>,
    /// The probes are packed in the order of use, so that fetching a probe costs the lookup nothing.
    absent: List,
    present: List,
    rng: StdRng,
    rows: Vec<SchemeRow>,
}

fn theory(bits_per_key: f64, [build, lookup]: [&'static str; 2], worst_probes: f64, error: f64) -> Theory {
    Theory { bits_per_key, log2_bits_per_key: bits_per_key.log2(), build, lookup, worst_probes, error }
}

/// Measures each scheme on the keys of `index`, which must not be empty.
pub(crate) fn compare(index: &Index, key_type: KeyType, delta: Delta, mut rng: StdRng) -> Comparison {
    const LINEAR: [&str; 2] = ["O(n)", "O(1)"];
    let selection = super::keys::select(index, MAX_KEYS);
    let keys = Keys::new(index, &selection, key_type);
    let (n, rate, key_bits, log2_universe) =
        (keys.count(), delta.get(), keys.mean_bits(), keys.log2_universe());
    // A stored key also takes a 32-bit offset.
    let stored = key_bits + 32.0;
    let present_count = PROBES.min((1e9 / key_bits) as usize);
    let present = List::new(
        &(0..present_count).filter_map(|_| keys.list.choose(&mut rng).copied()).collect::<Vec<_>>(),
    );
    let absent = List::new(&keys.absent(PROBES, &mut rng).iter().map(Vec::as_slice).collect::<Vec<_>>());
    let mut bench = Bench { absent, present, keys, rng, rows: Vec::new() };

    let slow_scan = (n > MAX_SCAN_KEYS).then(|| format!("a lookup would compare up to {n} keys"));
    bench.add("scanned list", theory(stored, ["O(n)", "O(n)"], n, 0.0), slow_scan, SCAN_PROBES, |keys, _| {
        Some(List::new(&keys.list))
    });
    let log2_bits_per_key = log2_universe - n.log2();
    let bitmap =
        Theory { log2_bits_per_key, ..theory(log2_bits_per_key.exp2(), ["O(|U|)", "O(1)"], 1.0, 0.0) };
    let not_integers = bench.keys.integers.is_none().then(|| "the keys are not integers".into());
    bench.add("direct bitmap", bitmap, not_integers, PROBES, |keys, _| {
        Some(Bitmap::new(&keys.list, keys.integers?))
    });
    bench.add(
        "one-hash bit array",
        theory(1.0 / rate, ["O(n/δ)", "O(1)"], 1.0, rate),
        None,
        PROBES,
        |keys, rng| Some(OneHash::new(&keys.list, rate, rng)),
    );
    let chaining = theory(stored + 64.0, ["O(n)", "O(1) mean"], (2.0 * n.log2() + 1.0).floor(), 0.0);
    bench.add("chaining", chaining, None, PROBES, |keys, rng| Some(Chaining::new(&keys.list, rng)));
    let quadratic = theory(stored + 32.0 * Quadratic::slots(n, ETA) / n, ["O(n²)", "O(1)"], 1.0, 0.0);
    bench.add("quadratic table", quadratic, None, PROBES, |keys, rng| Quadratic::new(&keys.list, ETA, rng));
    bench.add(
        "textbook FKS",
        theory(stored + 40.0 + 2.0 * 32.0, LINEAR, 2.0, 0.0),
        None,
        PROBES,
        |keys, rng| TextbookFks::new(&keys.list, rng),
    );
    bench.add(TABLE, theory(key_bits + 32.0, LINEAR, 2.0, 0.0), None, PROBES, |keys, _| {
        let mut builder = Builder::new();
        keys.list.iter().try_for_each(|key| builder.insert(key)).and_then(|()| builder.build()).ok()
    });
    let signatures =
        theory(3.0 * n.log2(), ["O(n log n)", "O(log n)"], (n + 1.0).log2().ceil(), 1.0 / (n * n));
    bench.add("signatures", signatures, None, PROBES, |keys, rng| Some(Signatures::new(&keys.list, rng)));
    let bloom = theory(-LOG2_E * rate.log2(), ["O(kn)", "O(k)"], (-rate.log2()).round(), rate);
    bench.add("Bloom (served)", bloom, None, PROBES, |keys, rng| {
        Filter::of_keys(keys.index, delta, rand::RngExt::random(rng)).ok()
    });
    let lower_bounds = Bounds::new(index.len(), rate, log2_universe);
    // Elias-Fano takes 2 + log₂(|U|/n) bits a key, and a bitmap takes over where that is less.
    let sorted_bits = (2.0 + log2_bits_per_key).min(log2_bits_per_key.exp2());
    let sorted =
        theory(sorted_bits, ["O(n log n)", "O(log n)"], Sorted::most_probes(index.len()) as f64, 0.0);
    let unfit = (!bench.keys.have_one_width()).then(|| "it is for int, uuid, and hex of one length".into());
    bench.add(SORTED, sorted, unfit, PROBES, |keys, _| Sorted::new(&keys.list, keys.integers));

    Comparison {
        keys: index.len(),
        delta,
        lower_bounds,
        recommendation: recommend(&bench.keys, &bench.rows, delta),
        family_keys: bench.keys.list.len(),
        families: families::survey(&bench.keys, &mut bench.rng).unwrap_or_default(),
        schemes: bench.rows,
    }
}

impl Bench<'_> {
    fn add<S: Scheme>(
        &mut self,
        scheme: &'static str,
        theory: Theory,
        objection: Option<String>,
        probes: usize,
        build: impl FnOnce(&Keys<'_>, &mut StdRng) -> Option<S>,
    ) {
        let bytes = theory.bits_per_key * self.keys.count() / 8.0;
        let reason = objection
            .or_else(|| (bytes > MAX_SCHEME_BYTES).then(|| format!("it would take {}", size(bytes))))
            .or_else(|| {
                (!self.keys.is_whole()).then(|| format!("schemes are built on at most {MAX_KEYS} keys"))
            });
        let started = Instant::now();
        let built = if reason.is_none() { build(&self.keys, &mut self.rng) } else { None };
        let build_seconds = started.elapsed().as_secs_f64();
        let measured = built.map(|built| self.measure(&built, probes, build_seconds));
        let reason = reason.or_else(|| measured.is_none().then(|| "its build failed".into()));
        self.rows.push(SchemeRow { scheme, theory, measured, reason });
    }

    fn measure(&self, scheme: &impl Scheme, probes: usize, build_seconds: f64) -> Measured {
        let pairs = self.absent.iter().zip(self.present.iter().cycle()).take(probes);
        let (mut count, mut passed, mut false_negatives) = (0, 0, 0);
        let started = Instant::now();
        for (absent, present) in pairs {
            passed += usize::from(scheme.contains(black_box(absent)));
            false_negatives += usize::from(!scheme.contains(black_box(present)));
            count += 1;
        }
        Measured {
            lookup_ns: started.elapsed().as_nanos() as f64 / (2 * count) as f64,
            bits_per_key: scheme.size_bits() as f64 / self.keys.count(),
            build_seconds,
            worst_probes: scheme.worst_probes(),
            error: passed as f64 / count as f64,
            false_negatives,
            absent_probes: count,
        }
    }
}

fn recommend(keys: &Keys<'_>, rows: &[SchemeRow], delta: Delta) -> Vec<String> {
    let bytes_of = |scheme| {
        let SchemeRow { theory, measured, .. } = rows.iter().find(|row| row.scheme == scheme)?;
        Some(measured.as_ref().map_or(theory.bits_per_key, |found| found.bits_per_key) * keys.count() / 8.0)
    };
    let table =
        keys.index.as_table().map(|table| table.size_bytes() as f64).or(bytes_of(TABLE)).unwrap_or(0.0);
    let filter = crate::bloom::Shape::for_rate(keys.index.len(), delta).bits as f64 / 8.0;
    let mut advice = vec![
        format!("For exact answers, `memberd serve`: the compact FKS table takes {}.", size(table)),
        format!(
            "If a wrong \"maybe\" for {delta} of absent keys will do, add `--approximate-only --delta {delta}`: the filter takes {} and holds no keys.",
            size(filter)
        ),
    ];
    if let Some(sorted) = bytes_of(SORTED).filter(|&sorted| keys.have_one_width() && sorted < table) {
        let key_type = if keys.key_type.is_text() { "--key-type int " } else { "" };
        let no_filter = if filter > sorted / 2.0 { " --no-filter" } else { "" };
        advice.push(format!(
            "For exact answers in less space, add `{key_type}--layout sorted{no_filter}`: the keys take {}.",
            size(sorted)
        ));
    }
    advice
}

fn size(bytes: f64) -> String {
    if bytes < 1e18 {
        bytesize::ByteSize(bytes.ceil() as u64).to_string()
    } else {
        format!("{bytes:.1e} bytes")
    }
}
