use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::testing::{numbered, seeded};

fn encode(symbols: &Symbols, text: &[u8]) -> Vec<u8> {
    // The text is coded among other keys, to check that its codes do not run into theirs.
    let run = [b"a", text, b"", text, b"ab"].into_iter().collect();
    let coded = Encoder::new(symbols).encode(&run);
    let codes = coded.keys();
    assert!(codes[1] == codes[3] && codes[2].is_empty());
    codes[1].to_vec()
}

/// The text of `codes`, on which every decoder must agree.
fn decode(symbols: &Symbols, codes: &[u8]) -> Vec<u8> {
    let mut text = Vec::new();
    symbols.decode(codes, &mut text);
    assert!(symbols.spells(codes, &text));
    assert!(!symbols.spells(codes, &[&text[..], &[0]].concat()));
    assert!(text.split_last().is_none_or(|(_, shorter)| !symbols.spells(codes, shorter)));
    for after in [0, ESCAPE] {
        let mut scratch = Scratch::default();
        let short = symbols.decode_short(&[codes, &[after; 8]].concat(), codes.len(), &mut scratch);
        assert_eq!(short, (codes.len() <= 24 && !codes.contains(&ESCAPE)).then_some(&text[..]));
    }
    text
}

fn trained(sample: &[Vec<u8>]) -> Symbols {
    let symbols = train(&sample.iter().map(Vec::as_slice).collect::<Vec<_>>());
    Symbols::from_bytes(&symbols.to_bytes()).unwrap()
}

fn texts() -> impl Strategy<Value = Vec<Vec<u8>>> {
    let byte = prop_oneof![Just(0), Just(ESCAPE), Just(b'a')];
    vec(prop_oneof![vec(byte, 0..40), vec(any::<u8>(), 0..40)], 0..30)
}

proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn any_text_comes_back_whatever_the_sample(sample in texts(), others in texts()) {
        let symbols = trained(&sample);
        for text in sample.iter().chain(&others) {
            prop_assert_eq!(&decode(&symbols, &encode(&symbols, text)), text);
        }
    }

    #[test]
    fn any_codes_decode_alike_in_every_way(sample in texts(), codes in texts()) {
        let symbols = trained(&sample);
        codes.iter().for_each(|codes| drop(decode(&symbols, codes)));
    }
}

#[test]
fn what_keys_share_takes_one_code_for_eight_bytes() {
    let symbols = trained(&numbered("https://example.com/users/", 2000));
    assert!(encode(&symbols, b"https://example.com/users/1234").len() <= 7);
}

#[test]
fn a_damaged_table_is_refused() {
    let one = |word: u64, len: u8| [&word.to_le_bytes()[..], &[len]].concat();
    let many = |count| [vec![0; 8 * count], vec![1; count]].concat();
    for good in [one(0x61, 1), one(u64::MAX, 8), many(0), many(255)] {
        assert_eq!(Symbols::from_bytes(&good).unwrap().to_bytes(), good);
    }
    for bad in [one(0, 0), one(0x61, 9), one(0x61, 255), one(0x6161, 1), many(256), vec![1; 8], vec![1; 10]] {
        assert!(Symbols::from_bytes(&bad).is_none(), "{bad:?}");
    }
}
