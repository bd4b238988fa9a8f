//! The workloads: keys, and queries in random order whose answers are known.

use std::collections::HashSet;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

const DICTIONARY: &str = "/usr/share/dict/american-english-insane";
const NAMES: &str = "ana ben carla dmitri eve farid gus hana ivan jo kofi lena marco nia omar priya quinn rosa sam tariq uma vera wei xenia yusuf zoe alice bruno chen dara emil fatima";
const DOMAINS: &str = "a.test box.test mail.test post.test uni.test q.example isp.test corp.test go.test home.test web.test net.test x.invalid inbox.test me.test shop.test";

/// Byte strings end to end, as a request would hold them.
#[derive(Default)]
pub(crate) struct Strings {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Strings {
    fn push(&mut self, key: &[u8]) {
        self.bytes.extend_from_slice(key);
        self.ends.push(self.bytes.len());
    }

    fn get(&self, index: usize) -> &[u8] {
        &self.bytes[index.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[index]]
    }

    pub(crate) fn list(&self) -> Vec<&[u8]> {
        (0..self.ends.len()).map(|index| self.get(index)).collect()
    }

    pub(crate) fn total_bytes(&self) -> usize {
        self.bytes.len()
    }
}

/// A distinct address for each number, of about 20 bytes.
pub(crate) fn emails() -> impl Fn(u64) -> Vec<u8> {
    let [names, domains] = [NAMES, DOMAINS].map(|words| words.split(' ').collect::<Vec<_>>());
    move |number| {
        // A permutation of the low 28 bits.
        let scramble = |bits: u64| (bits ^ bits >> 14).wrapping_mul(0x9e37_79b1) & 0xfff_ffff;
        let bits = scramble(scramble(number & 0xfff_ffff)) | number & !0xfff_ffff;
        format!("{}{}@{}", names[bits as usize % 32], bits >> 9, domains[bits as usize >> 5 & 15])
            .into_bytes()
    }
}

pub(crate) fn sha1(number: u64) -> [u8; 20] {
    sha1_smol::Sha1::from(number.to_le_bytes()).digest().bytes()
}

pub(crate) struct Workload {
    pub(crate) name: &'static str,
    pub(crate) keys: Strings,
    absent: Strings,
}

pub(crate) struct Queries {
    pub(crate) keys: Strings,
    pub(crate) truth: Vec<bool>,
}

impl Workload {
    pub(crate) fn new(name: &'static str, count: u64) -> Self {
        if name == "words" {
            return Self::of_file(name, Path::new(DICTIONARY));
        }
        let email = emails();
        let key = |number: u64| if name == "sha1" { sha1(number).to_vec() } else { email(number) };
        let mut workload = Self { name, keys: Strings::default(), absent: Strings::default() };
        (0..count).for_each(|number| workload.keys.push(&key(number)));
        (count..2 * count).for_each(|number| workload.absent.push(&key(number)));
        workload
    }

    /// Its lines must be distinct.
    pub(crate) fn of_file(name: &'static str, path: &Path) -> Self {
        let text =
            std::fs::read_to_string(path).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
        let lines: HashSet<&str> = text.lines().collect();
        let mut workload = Self { name, keys: Strings::default(), absent: Strings::default() };
        text.lines().for_each(|line| workload.keys.push(line.as_bytes()));
        text.lines()
            .map(|line| format!("{line}x"))
            .filter(|miss| !lines.contains(&**miss))
            .for_each(|miss| workload.absent.push(miss.as_bytes()));
        workload
    }

    pub(crate) fn queries(&self, count: usize, share_present: f64) -> Queries {
        let mut rng = StdRng::seed_from_u64(1);
        let mut queries = Queries { keys: Strings::default(), truth: Vec::new() };
        for _ in 0..count {
            let present = rng.random_bool(share_present);
            let from = if present { &self.keys } else { &self.absent };
            queries.keys.push(from.get(rng.random_range(0..from.ends.len())));
            queries.truth.push(present);
        }
        queries
    }

    pub(crate) fn key_type(&self) -> &'static str {
        if self.name == "sha1" { "hex" } else { "text" }
    }

    /// A key as memberd is given it. Redis gets the raw bytes, which are the cheaper for it.
    pub(crate) fn spell(&self, key: &[u8]) -> String {
        if self.name == "sha1" { const_hex::encode(key) } else { String::from_utf8(key.to_vec()).unwrap() }
    }
}

pub(crate) fn write_file<T: AsRef<[u8]>>(path: &Path, pieces: impl Iterator<Item = T>, end: &[u8]) {
    let mut file = BufWriter::new(File::create(path).unwrap());
    for piece in pieces {
        file.write_all(piece.as_ref()).and_then(|()| file.write_all(end)).unwrap();
    }
    // Or the write-back would compete with what is measured next.
    file.into_inner().unwrap().sync_all().unwrap();
}

/// One nullable string column with Snappy, in groups of a million rows, as pyarrow would write it.
pub(crate) fn write_parquet(path: &Path, keys: impl Iterator<Item = Vec<u8>>) {
    use parquet::data_type::{ByteArray, ByteArrayType};
    use parquet::file::{properties::WriterProperties, writer::SerializedFileWriter};

    let schema = parquet::schema::parser::parse_message_type("message m { optional binary key (STRING); }");
    let properties = WriterProperties::builder().set_compression(parquet::basic::Compression::SNAPPY).build();
    let file = std::fs::File::create(path).unwrap();
    let mut writer = SerializedFileWriter::new(file, schema.unwrap().into(), properties.into()).unwrap();
    let mut keys = keys.map(ByteArray::from).peekable();
    while keys.peek().is_some() {
        let values: Vec<_> = keys.by_ref().take(1 << 20).collect();
        let mut group = writer.next_row_group().unwrap();
        let mut column = group.next_column().unwrap().unwrap();
        column.typed::<ByteArrayType>().write_batch(&values, Some(&vec![1; values.len()]), None).unwrap();
        column.close().unwrap();
        group.close().unwrap();
    }
    writer.close().unwrap();
}
