use super::*;
use crate::budget::Budget;
use crate::fks::Builder;
use crate::labels::{self, Mark, Numbering};
use crate::snapshot::{BuildOptions, Difference, KeyDigest, Snapshot};
use crate::source::Progress;
use crate::testing::{Valued, labelled, names_of, numbered, snapshot_of, table_of};

struct Disk {
    directory: SpillDir,
    _root: tempfile::TempDir,
}

fn memory() -> Reservation {
    Budget::new(Some(16 << 20), 0).reserve()
}

/// The snapshot of a table's keys, and its number of conflicts.
fn build(
    chunks: Chunks,
    builder: Builder,
    numbering: &Numbering,
    memory: &mut Reservation,
) -> (Snapshot, u64) {
    let (directory, progress) = (chunks.directory.clone(), Progress::default());
    let (list, digest, conflicts) = build_table(chunks, builder, numbering, memory, &progress).unwrap();
    let snapshot = complete(list, digest, BuildOptions::default(), 0, &directory, memory, &progress);
    (snapshot.unwrap(), conflicts.count)
}

impl Disk {
    fn new() -> Self {
        let root = tempfile::tempdir().unwrap();
        Self { directory: SpillDir::new(root.path()), _root: root }
    }

    /// Drains the builder after every `step` keys.
    fn build(&self, mut builder: Builder, keys: &[impl AsRef<[u8]>], step: usize) -> Snapshot {
        let mut memory = memory();
        let mut chunks = Chunks::new(&self.directory, &memory).unwrap();
        for keys in keys.chunks(step) {
            chunks.drain(&mut builder).unwrap();
            keys.iter().for_each(|key| builder.insert(key.as_ref()).unwrap());
        }
        build(chunks, builder, &Numbering::default(), &mut memory).0
    }

    fn snapshot(&self, keys: &[impl AsRef<[u8]>]) -> Snapshot {
        self.build(Builder::new(), keys, 10_000)
    }
}

fn in_memory(keys: &[impl AsRef<[u8]>]) -> Snapshot {
    let table = table_of(keys);
    let digest = KeyDigest::of(&table);
    Snapshot::build(table, digest, BuildOptions::default()).unwrap()
}

/// Keys of all lengths up to 600, so that the table is a large file, and some buckets have wide lengths.
fn long_keys(numbers: std::ops::Range<usize>) -> Vec<String> {
    numbers.map(|number| format!("{number}-{}", "x".repeat(number % 600))).collect()
}

#[test]
fn a_snapshot_built_on_disk_is_the_one_built_in_memory() {
    let disk = Disk::new();
    let twice = [long_keys(0..30_000), long_keys(10_000..40_000)].concat();
    let fixed = (0..5000).map(|number| format!("{number:08}")).collect();
    for keys in [twice, fixed, vec!["same".to_owned(); 30_000], vec![String::new()], Vec::new()] {
        let (built, expected) = (disk.snapshot(&keys), in_memory(&keys));
        assert_eq!(built.meta, expected.meta);
        assert!(built.filter.as_ref().unwrap().bytes() == expected.filter.as_ref().unwrap().bytes());
        assert!(built.sample.as_ref().unwrap().bytes() == expected.sample.as_ref().unwrap().bytes());
        let table = built.index().unwrap();
        assert_eq!(KeyDigest::of(table), KeyDigest::of(expected.index().unwrap()));
        assert!(table.contains_batch(&keys).into_iter().all(|found| found));
        assert!(!table.contains_batch(&long_keys(40_000..41_000)).contains(&true));
    }
}

#[test]
fn a_table_on_disk_answers_the_same_when_it_is_cold() {
    let snapshot = Disk::new().snapshot(&long_keys(0..20_000));
    let table = snapshot.index().unwrap();
    let keys = long_keys(19_000..21_000);
    let expected: Vec<_> = (19_000..21_000).map(|number| number < 20_000).collect();
    let make_cold = || crate::sys::Backing::of(table.bytes()).paging().unwrap().make_cold();
    make_cold();
    assert_eq!(keys.iter().map(|key| table.contains(key.as_bytes())).collect::<Vec<_>>(), expected);
    make_cold();
    assert_eq!(table.contains_batch(&keys), expected);
}

#[test]
fn functions_that_collide_are_drawn_again_and_lose_no_key() {
    // At the point 1 the polynomial is the sum of the words, whatever their order.
    let mut draws = [[1, 12_345, 678], [0x9e37_79b9_7f4a_7c15; 3]].into_iter();
    let builder = Builder::with_draws(Box::new(move || draws.next().unwrap()));
    let mut keys = numbered("key", 3000);
    keys.insert(0, b"AAAAAAABBBBBBBCCCCCCCDDDDDDD".to_vec());
    keys.push(b"BBBBBBBAAAAAAACCCCCCCDDDDDDD".to_vec());
    let snapshot = Disk::new().build(builder, &keys, 500);
    assert_eq!(snapshot.meta, in_memory(&keys).meta);
    assert!(snapshot.index().unwrap().contains_batch(&keys).into_iter().all(|found| found));
}

#[test]
fn differences_are_exact_wherever_the_tables_are() {
    let disk = Disk::new();
    let lists = [long_keys(0..20_000), long_keys(3000..45_000)];
    let [old, new] = lists.map(|keys| [disk.snapshot(&keys), in_memory(&keys)]);
    assert!(old[0].index().unwrap().is_on_disk());
    let differ = |new, old| difference(new, old, &disk.directory, memory(), &Progress::default()).unwrap();
    for (old, new) in old.iter().flat_map(|old| new.iter().map(move |new| (old, new))) {
        assert_eq!(differ(new, old), Some(Difference { added: 25_000, removed: 3000, updated: None }));
        assert_eq!(differ(old, new), Some(Difference { added: 3000, removed: 25_000, updated: None }));
        assert_eq!(differ(old, old), Some(Difference { added: 0, removed: 0, updated: None }));
    }
}

#[test]
fn labels_are_built_and_compared_on_disk_as_in_memory() {
    let disk = Disk::new();
    let keys = numbered(&"long key ".repeat(8), 70_000);
    let on_disk = |sources: &[Valued]| {
        // Counting the distinct labels takes memory of its own.
        let mut memory = Budget::new(Some(24 << 20), 0).reserve();
        let mut builder = Builder::new().joining(Some(labels::join));
        let mut chunks = Chunks::new(&disk.directory, &memory).unwrap();
        for (source, entries) in sources.iter().enumerate() {
            for entries in entries.chunks(30_000) {
                chunks.drain(&mut builder).unwrap();
                for (key, value) in entries {
                    let mut label = Vec::new();
                    Mark { source, value: value.as_deref() }.write(false, &mut label);
                    builder.insert_labelled(key, &label).unwrap();
                }
            }
        }
        let numbering = Numbering::new(names_of(&["a", "b"]), Vec::new());
        build(chunks, builder, &numbering, &mut memory)
    };
    // Few values make a dictionary. Distinct values are inline, in a file that is large too.
    for value in
        [|at: usize| vec![at as u8 % 5], |at: usize| format!("{at:0width$}", width = 60 + at % 9).into()]
    {
        let entries = |range: std::ops::Range<usize>, shift: usize| -> Valued {
            range.map(|at| (keys[at].clone(), Some(value(at + shift)))).collect()
        };
        let old = [[entries(0..60_000, 0), entries(0..100, 1)].concat(), entries(50_000..69_000, 2)];
        let new = [[entries(5..12, 3), entries(12..60_000, 0)].concat(), entries(50_020..70_000, 2)];
        let ((before, conflicts), (after, _)) = (on_disk(&old), on_disk(&new));
        let in_memory = snapshot_of(labelled(&["a", "b"], &old), Default::default());
        assert!(before.index().unwrap().is_on_disk() && conflicts == 100);
        assert_eq!(before.meta.version, in_memory.meta.version);
        let asked: Vec<_> = keys.iter().map(Vec::as_slice).collect();
        let [stored, held] = [&before, &in_memory].map(|snapshot| snapshot.list.as_ref().unwrap().labelled());
        assert!(stored.look_up(&asked) == held.look_up(&asked));
        for old in [&before, &in_memory] {
            let found = difference(&after, old, &disk.directory, memory(), &Progress::default()).unwrap();
            assert_eq!(found, Some(Difference { added: 1000, removed: 5, updated: Some(27) }));
        }
    }
}
