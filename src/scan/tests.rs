use std::io::{self, Read};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::blocks::Blocks;
use super::judge::judge;
use super::*;
use crate::{KeyType, Set};

fn plan(field: Option<&str>, key_type: KeyType, keys: &[&str], picks: Picks) -> Plan {
    let set = AskedSet::Loaded(Set::build(keys, key_type).unwrap().into());
    let field = field.map(|name| Field::parse(name).unwrap());
    Plan {
        probes: vec![Probe { field, set_name: SetName::default(), set }],
        format: None,
        separator: None,
        has_quotes: None,
        has_header: false,
        picks,
        on_unchecked: OnUnchecked::Keep,
        output: Output::Records,
    }
}

/// Gives at most so many bytes for each read.
struct Trickle<'a>(&'a [u8], usize);

impl Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(&mut buffer[..self.1])
    }
}

/// The records that are printed, and whether the scan got to the end.
fn scan(input: &[u8], read_bytes: usize, plan: &Plan) -> (Vec<u8>, bool) {
    let (mut input, mut output) = (Trickle(input, read_bytes), Vec::new());
    let mut blocks = Blocks::new(&mut input);
    let Ok(Some((start, _))) = blocks.start(plan) else { return (output, false) };
    while let Some(block) = blocks.next(&start.layout).unwrap() {
        let judged = judge(block, &start.layout, plan);
        output.extend(judged.output);
        if judged.stop.is_some() {
            return (output, false);
        }
    }
    (output, true)
}

#[test]
fn a_table_gives_its_own_bytes_wherever_the_reads_end() {
    let cells = ["in", "out", "a,b", "two\nlines", "\r\n", "say \"in\"", "5\" disk", "", "é"];
    let members = ["in", "a,b", "two\nlines", "say \"in\"", "5\" disk"];
    let [matches, others] =
        [Picks::Matches, Picks::Others].map(|picks| plan(Some("key"), KeyType::Text, &members, picks));
    for seed in 0..300 {
        let mut random = StdRng::seed_from_u64(seed);
        let (delimiter, line_end) =
            ([",", ";", "\t"][seed as usize % 3], ["\n", "\r\n", "\r", "\n"][seed as usize % 4]);
        let (mut table, mut expected) =
            (format!("a{delimiter}key{delimiter}c{line_end}"), [String::new(), String::new()]);
        for _ in 0..random.random_range(1..40) {
            let row = [(); 3].map(|()| cells[random.random_range(0..cells.len())]);
            let written = row.map(|cell| match cell.contains([',', '\n']) || random.random() {
                true => format!("\"{}\"", cell.replace('"', "\"\"")),
                false => cell.to_owned(),
            });
            let record = written.join(delimiter) + line_end;
            table += &record;
            expected[usize::from(!members.contains(&row[1]))] += &record;
            if row[1].trim().is_empty() {
                expected[0] += &record;
            }
        }
        for (plan, expected) in [&matches, &others].into_iter().zip(expected) {
            for read_bytes in [1, random.random_range(2..100), 10_000] {
                assert_eq!(
                    scan(table.as_bytes(), read_bytes, plan),
                    (expected.clone().into(), true),
                    "{table:?}"
                );
            }
        }
    }
}

#[test]
fn fuzz_scans() {
    let corpus: [&[u8]; 3] = [
        b"\xef\xbb\xbfsep=;\r\nid;key\r\n1;\"192.0.2.1\"\r\n\"a\"\"\n\";::1\r\n\r\n2;x;y",
        br#"{"key":["192.0.2.1",7,null],"a":{"b":"\u00e9"}}
{"key":"::1"} "#,
        b"192.0.2.1 - [1/Jan/2030:1:2:3] http://192[.]0.2.9/\xff\r\n\n[::1]:80",
    ];
    let keys = ["192.0.2.0/24"];
    let plans = [None, Some("key"), Some("2"), Some("$.*[*]")].map(|field| Plan {
        output: Output::ExplainedRecords,
        ..plan(field, KeyType::Ip, &keys, Picks::All)
    });
    let spaced =
        Plan { separator: Some(Separator::Spaces), ..plan(Some("1"), KeyType::Ip, &keys, Picks::Others) };
    crate::testing::fuzz(&corpus, 3000, |input, _| {
        for plan in plans.iter().chain([&spaced]) {
            assert_eq!(scan(input, 3, plan), scan(input, 100_000, plan));
        }
    });
}
