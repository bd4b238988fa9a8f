mod basics;
mod containers;
mod extraction;
mod feeds;
mod fuzzing;
mod misreads;
mod patterns;
mod rules;
mod selection;
mod signs;
mod tables;
mod values;

use std::io::Write;

use super::*;
use crate::key::KeyType;

struct Unlimited;

impl Scratch for Unlimited {
    fn spare_bytes(&self) -> u64 {
        1 << 28
    }

    fn hold(&self, _: u64) -> Result<Box<dyn Send + Sync>, ListError> {
        Ok(Box::new(()))
    }
}

#[derive(Default)]
struct Flags {
    options: ReadOptions,
    key_type: KeyType,
    hints: Hints,
}

fn flags(text: &str) -> Flags {
    let mut flags = Flags::default();
    for flag in text.split("--").skip(1).map(str::trim) {
        match flag.split_once(' ').unwrap_or((flag, "true")) {
            ("key-type", name) => flags.key_type = clap::ValueEnum::from_str(name, false).unwrap(),
            ("name", name) => flags.hints.name = Some(name.into()),
            ("mime", name) => flags.hints.content_type = Some(name.into()),
            ("allowlist", _) => flags.hints.is_allowlist = true,
            ("inherited", _) => flags.hints.options_inherited = true,
            (name, value) => {
                let option = READ_OPTIONS.iter().find(|option| option.setting.name == name.replace('-', "_"));
                (option.unwrap().set)(&mut flags.options, value).unwrap();
            }
        }
    }
    flags
}

fn read_with(bytes: &[u8], flags: &Flags) -> Result<(Vec<String>, Report), ListError> {
    let reader = ListReader {
        options: &flags.options,
        hints: &flags.hints,
        key_type: flags.key_type,
        key_type_is_given: flags.key_type != KeyType::Text,
        max_key_bytes: 16_384,
    };
    let mut keys = Vec::new();
    let meter = Meter::new(8 << 20, &Unlimited, None);
    let report = reader.read(Unpacked::new(bytes, &meter)?, &mut |key, role, value| {
        let mark = if role == Role::Exception { "@@" } else { "" };
        let value = value.map(|value| format!("={}", value.escape_ascii())).unwrap_or_default();
        keys.push(format!("{mark}{}{value}", flags.key_type.spell(key)));
        Ok(())
    })?;
    Ok((keys, report))
}

#[track_caller]
fn gives(bytes: impl AsRef<[u8]>, options: &str, expected: &[&str]) -> Report {
    let (keys, report) = read_with(bytes.as_ref(), &flags(options)).unwrap();
    assert_eq!(keys, expected);
    report
}

#[track_caller]
fn refuses(bytes: impl AsRef<[u8]>, options: &str, words: &[&str]) {
    let message = read_with(bytes.as_ref(), &flags(options)).unwrap_err().to_string();
    assert!(words.iter().all(|word| message.contains(word)), "{message}");
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

/// Asserts that the input gives `expected`, with no warning.
#[track_caller]
fn gives_cleanly(bytes: impl AsRef<[u8]>, options: &str, expected: &[&str]) -> Report {
    let report = gives(bytes, options, expected);
    assert!(report.warnings.is_empty(), "{:?}", report.warnings);
    report
}

#[track_caller]
fn warns(bytes: impl AsRef<[u8]>, options: &str, words: &str) {
    let warnings = read_with(bytes.as_ref(), &flags(options)).unwrap().1.warnings.messages();
    assert!(warnings.iter().any(|warning| warning.to_string().contains(words)), "{warnings:?}");
}

/// Asserts that the input raises a warning with `words`, and that `strict` lets it pass.
#[track_caller]
fn notices(bytes: impl AsRef<[u8]>, options: &str, words: &str) {
    warns(&bytes, options, words);
    assert_eq!(read_with(bytes.as_ref(), &flags(options)).unwrap().1.warnings.serious().next(), None);
}

/// The further arguments that are suggested. The error or the warning must show them.
#[track_caller]
fn suggestion(bytes: impl AsRef<[u8]>, options: &str) -> String {
    let (message, suggestion) = match read_with(bytes.as_ref(), &flags(options)) {
        Ok((_, report)) => {
            let messages = report.warnings.messages();
            let advised = messages.iter().find(|message| message.to_string().contains("Suggested"));
            (advised.or(messages.first()).expect("it was read in silence").clone(), report.suggestion)
        }
        Err(ListError::Misread(message, suggestion)) => (message, suggestion),
        Err(error) => (error.message(), Suggestion::default()),
    };
    let words = suggestion.words().join(" ");
    assert!(message.to_string().replace('\'', "").ends_with(&words), "{message}");
    words
}

#[track_caller]
fn is_mended_by(bytes: impl AsRef<[u8]>, options: &str, suggested: &str, expected: &[&str]) {
    assert_eq!(suggestion(&bytes, options), suggested);
    gives(bytes, &format!("{options} {suggested}"), expected);
}
