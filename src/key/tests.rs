use super::KeyType::*;
use super::*;

fn canonical(kind: KeyType, text: &str) -> Result<Vec<u8>, KeyError> {
    kind.canonical(text, &mut vec![1, 2, 3]).map(<[u8]>::to_vec)
}

#[test]
fn spellings_share_their_frozen_canonical_form() {
    let uuid = "123e4567-e89b-12d3-a456-426614174000";
    let cases: [(KeyType, &str, &[&str]); 10] = [
        (Nfc, "café", &["cafe\u{301}"]),
        (Nocase, "strasse é", &["STRASSE É", "Straße E\u{301}"]),
        (Nocase, "σοσ", &["ΣΟΣ", "σος"]),
        (Hex, "00ff1a", &["00FF1A", "00Ff1a"]),
        (Hex, "123e4567e89b12d3a456426614174000", &[uuid]),
        (Uuid, uuid, &["123E4567E89B12D3A456426614174000", "{123E4567-e89b-12d3-a456-426614174000}"]),
        (
            Domain,
            "xn--bcher-kva.example",
            &["Bücher.example.", "XN--BCHER-KVA.Example", "bu\u{308}cher。example"],
        ),
        (Domain, "_dmarc.example.com", &["_DMARC.example.com."]),
        (Ip, "192.0.2.1", &["::ffff:192.0.2.1", "::FFFF:C000:201"]),
        (Ip, "2001:db8::1", &["2001:0DB8:0:0:0:0:0:0001", "[2001:db8::1]"]),
    ];
    for (kind, usual, others) in cases {
        let bytes = canonical(kind, usual).unwrap();
        assert_eq!(kind.spell(&bytes), usual);
        for other in others {
            assert_eq!(canonical(kind, other).unwrap(), bytes, "{kind} {other}");
        }
    }
    assert_eq!(canonical(Hex, "00ff").unwrap(), [0, 255]);
    assert_eq!(canonical(Ip, "192.0.2.1").unwrap(), [192, 0, 2, 1]);
}

#[test]
fn hex_keys_of_every_length_have_every_digit_checked() {
    for len in 1..=80u8 {
        let bytes: Vec<u8> = (0..len).map(|index| index.wrapping_mul(37) ^ len).collect();
        let text: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
        assert_eq!(canonical(Hex, &text.to_uppercase()).unwrap(), bytes);
        assert_eq!(canonical(Hex, &text).unwrap(), bytes);
        for (at, neighbour) in (0..text.len()).zip("/:@G`g".chars().cycle()) {
            let spoilt = format!("{}{neighbour}{}", &text[..at], &text[at + 1..]);
            assert_eq!(canonical(Hex, &spoilt), Err(KeyError::Hex), "{spoilt}");
        }
    }
}

#[test]
fn different_keys_stay_different() {
    for (kind, a, b) in [
        (Text, "café", "cafe\u{301}"),
        (Text, "a", "a "),
        (Nfc, "a", "A"),
        (Hex, "00ff", "ff"),
        (Domain, "faß.de", "fass.de"),
        (Ip, "::1", "0.0.0.1"),
    ] {
        assert_ne!(canonical(kind, a).unwrap(), canonical(kind, b).unwrap());
    }
}

#[test]
fn invalid_keys_are_named() {
    let cases: [(KeyType, KeyError, &[&str]); 6] = [
        (Hex, KeyError::Hex, &["abc", "zz", "é", " ab ", "0x", "0xa", "0xab", "0Xabcd"]),
        (Uuid, KeyError::Uuid, &["abcd"]),
        (
            Domain,
            KeyError::Domain,
            &["a.*.com", "..a", "a..b", ".", "http://a.com", "a b", "ü.com/x", "\u{ad}"],
        ),
        (Ip, KeyError::Ip, &["1.2.3", "010.0.0.1", "1.2.3.4:80"]),
        (Domain, KeyError::Wildcard, &["*.a.com", ".a.com", ".ü.com"]),
        (Ip, KeyError::Network, &["10.0.0.0/8", "2001:db8::/32", "10.0.0.1/32", "10.0.0.1 - 10.0.0.9"]),
    ];
    for (kind, error, texts) in cases {
        for text in texts {
            assert_eq!(canonical(kind, text), Err(error), "{text}");
        }
        assert_eq!(canonical(kind, ""), Ok(vec![]));
    }
}

#[cfg(feature = "service")]
#[test]
fn every_type_that_the_command_offers_can_be_read_from_a_snapshot() {
    for &kind in <KeyType as clap::ValueEnum>::value_variants() {
        assert_eq!(KeyType::from_code(kind as u64), Some(kind));
    }
}

#[test]
fn a_batch_gives_what_its_keys_give_one_by_one() {
    let uuid = "123e4567-e89b-12d3-a456-426614174000";
    let long = ["l".repeat(64), "l.".repeat(100) + "l", "l.".repeat(127) + "l"];
    let names = ["a.", ".a", "a..b", "*.a", "a b", "A_b.C-d", &long[0], &long[1], &long[2]];
    let oddities: [&[&str]; 9] =
        [&[], &[""], &["abc", "d"], &["0x"], &["", "0xab"], &["é"], &["zz", "y"], &[uuid], &["::1"]];
    let cases = KeyType::ALL.iter().flat_map(|&kind| oddities.map(|odd| (kind, odd)));
    for (kind, odd) in cases.chain(names.chunks(1).map(|odd| (Domain, odd))) {
        let usual = |number: usize| match kind {
            Uuid => format!("{number:032X}"),
            Ip => format!("::{number}"),
            _ => format!("{number:02X}").repeat(1 + number % 23),
        };
        for place in 0..=140 {
            let mut texts: Vec<String> = (0..140).map(usual).collect();
            texts.splice(place..place, odd.iter().map(|&text| text.into()));
            let singly: Result<Vec<_>, _> = (texts.iter().enumerate())
                .map(|(position, text)| canonical(kind, text).map_err(|error| (position, error)))
                .collect();
            let mut scratch = vec![1, 2, 3];
            let batch = kind.canonical_batch(&texts, &mut scratch);
            assert_eq!(batch.map(|keys| keys.into_iter().map(Vec::from).collect()), singly, "{kind} {odd:?}");
        }
    }
}
