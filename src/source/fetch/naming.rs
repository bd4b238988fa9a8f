//! What answers call a set's sources. A name never holds a URL's user, password or query.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Component;

use super::{Origin, Source};

/// The name of each of `sources`. A source with no configured name goes by its file's name. Where that
/// would be ambiguous, its directory or its host comes first, and failing that a number comes last.
pub(crate) fn names_of(sources: &[Source]) -> Vec<String> {
    let choices = |source: &Source| {
        let (place, file) = place_and_file(&source.origin);
        let qualified = place.map_or(file.clone(), |place| format!("{place}/{file}"));
        [file, qualified]
    };
    let configured = sources.iter().filter_map(|source| source.name.clone());
    let mut names =
        distinct(sources.iter().filter(|source| source.name.is_none()).map(choices), configured).into_iter();
    sources.iter().map(|source| source.name.clone().or_else(|| names.next()).unwrap_or_default()).collect()
}

/// A name for each pair of `choices` that differs from every other name, and from the names in `taken`.
/// It is the first choice, if nobody else wants that. A comma would end a name in a list, so it is replaced.
pub(crate) fn distinct(
    choices: impl Iterator<Item = [String; 2]>,
    taken: impl Iterator<Item = String>,
) -> Vec<String> {
    let choices: Vec<_> = choices.map(|pair| pair.map(|name| name.replace(',', "_"))).collect();
    let mut taken: BTreeSet<String> = taken.collect();
    let mut wishes = BTreeMap::new();
    choices.iter().for_each(|[first, _]| *wishes.entry(first).or_insert(0) += 1);
    let pick = |[first, second]: &[String; 2]| {
        let stem = if wishes[first] == 1 && !taken.contains(first) { first } else { second };
        let numbered = (2..).map(|number| format!("{stem}-{number}"));
        let name = [stem.clone()].into_iter().chain(numbered).find(|name| !taken.contains(name));
        let name = name.expect("the numbers do not end");
        taken.insert(name.clone());
        name
    };
    choices.iter().map(pick).collect()
}

/// The directory or the host, and the last part of the path. The rest of a URL's path may hold a secret.
fn place_and_file(origin: &Origin) -> (Option<String>, String) {
    let mut parts: Vec<String> = match origin {
        Origin::Stdin => vec!["stdin".into()],
        Origin::File(path) => {
            let names = path.components().filter(|part| matches!(part, Component::Normal(_)));
            names.map(|name| name.as_os_str().to_string_lossy().into_owned()).collect()
        }
        Origin::Http(url, _) => {
            let segments = url.path().split('/').filter_map(|segment| segment.split([';', '&']).next());
            let file = segments.rev().find(|segment| !segment.is_empty());
            url.host_str().into_iter().chain(file).map(String::from).collect()
        }
        Origin::S3(location) => location
            .to_string()
            .split('/')
            .skip(1)
            .filter(|part| !part.is_empty())
            .map(String::from)
            .collect(),
    };
    let file = parts.pop().unwrap_or_else(|| origin.to_string());
    (parts.pop(), file)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::source::Credentials;

    #[test]
    fn names_are_short_and_distinct_and_hold_no_secret() {
        let cases = [
            ("https://ann:secret@a.example/secret/drop.txt?key=secret#secret", "drop.txt"),
            ("https://a.example/list;session=secret", "list"),
            ("https://b.example/?key=secret", "b.example"),
            ("https://a.example/secret/hosts", "a.example/hosts"),
            ("https://a.example/other/hosts", "a.example/hosts-2"),
            ("/etc/hosts", "etc/hosts"),
            ("./feeds/", "feeds"),
            ("lists/own", "lists/own"),
            ("a,b.txt", "a_b.txt"),
            ("s3://bucket/lists/ips.csv", "ips.csv"),
            ("-", "stdin"),
            ("any.txt", "own"),
        ];
        let parse =
            |(text, _): (&str, _)| Source::from(Origin::parse(text.into(), Credentials::default()).unwrap());
        let mut sources = cases.map(parse);
        sources[11].name = Some("own".into());
        assert_eq!(names_of(&sources), cases.map(|(_, name)| name));
    }
}
