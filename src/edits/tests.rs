use std::collections::BTreeMap;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::budget::Budget;
use crate::key::{KeyType, Pattern};
use crate::testing::{entries_matching, fuzz, unlimited};

fn records<E: AsRef<[u8]>>(generation: u64, edits: impl IntoIterator<Item = (E, Action, Time)>) -> Records {
    let mut builder = RecordsBuilder::default();
    edits.into_iter().for_each(|(entry, action, expires)| builder.push(entry.as_ref(), action, expires));
    builder.finish().made_in(generation)
}

fn held(edits: &Edits, now: Time) -> BTreeMap<Vec<u8>, (Action, Time, u64)> {
    let describe =
        |edit: Edit<'_>| (edit.entry().to_vec(), (edit.action(), edit.expires(), edit.generation()));
    edits.in_force(now).map(describe).collect()
}

#[test]
fn a_layer_agrees_with_a_map_as_it_grows_and_shrinks() {
    let mut rng = StdRng::seed_from_u64(1);
    let key = |number: u32| format!("{number}{}", "x".repeat(number as usize % 40)).into_bytes();
    let mut edits = Edits::new(KeyType::Text, 7);
    let mut model = BTreeMap::new();
    let mut cutoff = Cutoff { now: Time(0), cleared: 0 };
    let mut sizes = Vec::new();
    let memory = unlimited();
    for generation in 1..=160 {
        cutoff.now.0 += rng.random_range(0..20);
        if generation % 50 == 0 {
            cutoff.cleared = generation - rng.random_range(1..4);
        }
        let count = if generation == 20 { 40_000 } else { *[1, 5, 100, 2000].choose(&mut rng).unwrap() };
        let draw = |_| {
            let expires = if rng.random_bool(0.2) {
                Time::NEVER
            } else {
                Time(cutoff.now.0 + rng.random_range(0..300))
            };
            let action =
                *[Action::Add, Action::Add, Action::Remove, Action::Forget].choose(&mut rng).unwrap();
            (key(rng.random_range(0..30_000)), action, expires)
        };
        let batch: Vec<_> = (0..count).map(draw).collect();
        let before = (edits.clone(), held(&edits, Time(0)));
        let halves = batch.chunks(count / 2 + 1).map(|half| records(generation, half.iter().cloned()));
        edits = edits.apply(&halves.collect::<Vec<_>>(), cutoff, &memory);
        assert_eq!(held(&before.0, Time(0)), before.1, "a reader's version never changes");
        model.extend(batch.into_iter().map(|(key, action, expires)| (key, (action, expires, generation))));
        model.retain(|_, &mut (action, expires, made)| {
            action != Action::Forget && expires > cutoff.now && made > cutoff.cleared
        });
        assert_eq!(held(&edits, cutoff.now), model);

        let keys: Vec<_> = (0..300).map(|_| key(rng.random_range(0..30_000))).collect();
        let expected: Vec<_> = keys.iter().map(|key| model.get(key).map(|edit| edit.0)).collect();
        let singly: Vec<_> = keys.iter().map(|key| edits.find(key, cutoff.now).map(Edit::action)).collect();
        let mut batched = vec![None; keys.len()];
        let keys: Vec<_> = keys.iter().map(Vec::as_slice).collect();
        edits.find_batch(&keys, cutoff.now, |at, edit| batched[at] = Some(edit.action()));
        assert_eq!((&singly, &batched), (&expected, &expected));

        if generation % 7 == 0 {
            edits = edits.sweep(0..edits.runs(), cutoff.now, &memory).unwrap_or(edits);
            let adds = model.values().filter(|edit| edit.0 == Action::Add).count() as u64;
            assert_eq!((edits.totals().adds, edits.totals().edits()), (adds, model.len() as u64));
            assert!(
                edits.swept() <= cutoff.now && edits.sweep(0..edits.runs(), cutoff.now, &memory).is_none()
            );
        }
        if generation % 3 == 0
            && let Some(packed) = edits.pack(edits.runs() / 2..edits.runs(), &memory)
        {
            assert!(
                held(&packed, cutoff.now) == model
                    && packed.pack(edits.runs() / 2..edits.runs(), &memory).is_none()
            );
            edits = packed;
        }
        assert!(edits.totals().edits() <= 256 * edits.runs() as u64);
        sizes.push(edits.runs());
    }
    assert!(sizes.windows(2).any(|pair| pair[1] < pair[0]) && sizes.contains(&256), "{sizes:?}");
    assert!(memory.budget().used() >= edits.totals().bytes);
    drop(edits);
    assert_eq!(memory.budget().used(), 0);
}

#[test]
fn expired_edits_free_all_their_memory() {
    let batch = records(1, (0..5000).map(|number| (number.to_string(), Action::Add, Time(10 + number))));
    let empty = Edits::new(KeyType::Text, 1);
    let edits = empty.apply(std::slice::from_ref(&batch), Cutoff { now: Time(0), cleared: 0 }, &unlimited());
    assert!(edits.size_bytes() <= Edits::growth_bytes(&batch));
    let edits = edits.sweep(0..edits.runs(), Time(9000), &unlimited()).unwrap();
    assert_eq!((edits.size_bytes(), edits.runs(), edits.swept()), (0, 1, Time(5009)));
}

#[test]
fn an_old_version_counts_for_as_long_as_it_is_held() {
    let budget = Budget::new(None, 0);
    let apply = |edits: Edits, generation| {
        let batch =
            records(generation, (0..5000).map(|number| (number.to_string(), Action::Add, Time::NEVER)));
        let parts: Vec<_> = batch.parts(1000).collect();
        edits.apply(&parts, Cutoff { now: Time(0), cleared: 0 }, &budget.reserve())
    };
    let old = apply(apply(Edits::new(KeyType::Text, 1), 1), 2);
    let one_copy = budget.used();
    assert_eq!(old.totals().adds, 5000);
    assert!((old.size_bytes() - old.index_bytes()..=old.size_bytes()).contains(&one_copy));
    let _new = apply(old.clone(), 3);
    assert_eq!(budget.used(), 2 * one_copy);
    drop(old);
    assert_eq!(budget.used(), one_copy);
}

#[test]
fn a_rewrite_of_all_frees_the_slabs_that_single_leaves_would_keep() {
    let cutoff = Cutoff { now: Time(0), cleared: 0 };
    let batch =
        |count: u32| [records(1, (0..count).map(|key| (format!("{key:0200}"), Action::Add, Time::NEVER)))];
    let [singly, wholly] = [Edits::apply, Edits::apply_to_all].map(|apply| {
        let budget = Budget::new(None, 0);
        let packed = Edits::new(KeyType::Text, 1).apply(&batch(40_000), cutoff, &budget.reserve());
        let (before, bound) = (budget.used(), packed.run_bytes(100));
        let edits = apply(packed, &batch(100), cutoff, &budget.reserve());
        assert!(edits.totals().adds == 40_000 && budget.used() <= before + bound);
        budget.used() as f64 / before as f64
    });
    assert!(singly > 1.2 && wholly < 1.01, "{singly} {wholly}");
}

#[test]
fn the_most_specific_edit_in_force_decides() {
    use Action::{Add, Remove};
    let domains = [(".a.example", Add, 99), ("*.b.a.example", Remove, 99), ("c.b.a.example", Add, 5)];
    let networks = [("10.0.0.0/8", Add, 99), ("10.1.0.0/16", Remove, 99), ("10.1.0.1", Add, 5)];
    for (key_type, edits, keys) in [
        (KeyType::Domain, domains, ["example", "b.a.example", "d.b.a.example", "c.b.a.example"]),
        (KeyType::Ip, networks, ["11.0.0.0", "10.2.0.0", "10.1.0.2", "10.1.0.1"]),
    ] {
        let entry = |text: &str| match Pattern::parse(text, key_type) {
            Some(pattern) => pattern.unwrap().entries().remove(0),
            None => key_type.canonical(text, &mut Vec::new()).unwrap().to_vec(),
        };
        let batch = records(1, edits.map(|(text, action, expires)| (entry(text), action, Time(expires))));
        let edits =
            Edits::new(key_type, 1).apply(&[batch], Cutoff { now: Time(0), cleared: 0 }, &unlimited());
        let keys = keys.map(entry);
        let keys: Vec<_> = keys.iter().map(Vec::as_slice).cycle().take(4000).collect();
        for (now, last) in [(Time(4), Add), (Time(5), Remove)] {
            let mut batched = vec![None; keys.len()];
            edits.find_batch(&keys, now, |at, edit| batched[at] = Some(edit.action()));
            assert_eq!(batched, [None, Some(Add), Some(Remove), Some(last)].repeat(1000));
            assert!(keys.iter().map(|key| edits.find(key, now).map(Edit::action)).eq(batched));
        }
    }
}

/// The action in force for each entry, read from the stored form of some valid records.
fn actions_in_force(mut bytes: &[u8], now: Time) -> BTreeMap<&[u8], Action> {
    let mut actions = BTreeMap::new();
    while let Some([first, second]) = crate::le::words(bytes) {
        let entry;
        (entry, bytes) = bytes[16..].split_at(first as u16 as usize);
        if second & 0x80 != 0 {
            bytes = &bytes[2 + usize::from(u16::from_le_bytes([bytes[0], bytes[1]]))..];
        }
        let has_ended = first >> 16 == 0 || second >> 8 <= now.0;
        match second & 0x7f {
            1 if !has_ended => actions.insert(entry, Action::Add),
            2 if !has_ended => actions.insert(entry, Action::Remove),
            _ => actions.remove(entry),
        };
    }
    actions
}

#[test]
fn fuzz_records() {
    use Action::{Add, Forget, Remove};
    const NOW: Time = Time(7);
    let names = [
        (&b"key"[..], Add, Time::NEVER),
        (b".a.b", Add, Time(8)),
        (b"*.a.b", Remove, Time(9)),
        (b"c.a.b", Add, NOW),
        (b"key", Forget, Time::NEVER),
    ];
    let networks = [(&[1, 0, 0, 0, 8][..], Remove, Time::NEVER), (&[1, 2, 3, 4], Add, Time(8))];
    let keys: [&[u8]; 7] = [b"key", b"a.b", b"c.a.b", b"d.c.a.b", b"b", &[1, 2, 3, 4], &[1, 9, 9, 9]];
    let mut matches = 0;
    let mut valued = RecordsBuilder::default();
    valued.push_with_fields(b"key", Add, Time::NEVER, Some(b"value"), None);
    let attribution = super::Attribution { by: "ann".into(), at: Time(7), reason: Some("why".into()) };
    valued.push_with_fields(b".a.b", Add, Time(8), Some(b""), Some(&attribution));
    let corpus = [records(3, names), records(3, networks), valued.finish().made_in(3)];
    fuzz(&corpus.each_ref().map(|records| &records.bytes()[..]), 20_000, |input, rng| {
        let Some(parsed) = Records::parse(input.to_vec().into()) else { return };
        assert_eq!(parsed.iter().map(|edit| edit.bytes().len()).sum::<usize>(), input.len());
        let key_type = *[KeyType::Text, KeyType::Domain, KeyType::Ip].choose(rng).unwrap();
        // The layer is made before `NOW`, so it still holds edits that a lookup must pass over.
        let cutoff = Cutoff { now: Time(1), cleared: 0 };
        let edits = Edits::new(key_type, 1).apply(&[parsed], cutoff, &unlimited());
        let model = actions_in_force(input, NOW);
        let expected = keys.map(|key| {
            let in_model =
                |entry: Vec<u8>| model.get_key_value(&entry[..]).map(|(&entry, &action)| (entry, action));
            entries_matching(key, key_type).into_iter().find_map(in_model)
        });
        let mut batched = [None; 7];
        edits
            .find_batch(&keys, NOW, |position, edit| batched[position] = Some((edit.entry(), edit.action())));
        let singly = keys.map(|key| edits.find(key, NOW).map(|edit| (edit.entry(), edit.action())));
        assert_eq!((batched, singly), (expected, expected));
        assert!(edits.in_force(NOW).filter_map(Edit::value).all(|value| value.len() < input.len()));
        matches += expected.iter().flatten().count();
    });
    assert!(matches > 500, "only {matches} keys matched an edit");
}
