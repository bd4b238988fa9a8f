//! Imports point one way, between modules and between the files of the log and the replica.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use regex::Regex;

/// A module may use only the modules before it.
const MODULES: [&str; 7] = ["set", "store", "log", "replica", "feeds", "server", "cli"];

fn source_files(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|file| file.unwrap().path());
    let files = paths.flat_map(|path| if path.is_dir() { source_files(&path) } else { vec![path] });
    files.filter(|file| !file.ends_with("tests.rs")).collect()
}

/// What each file of `module` imports, as paths under src/. A folder stands for all of its files.
fn imports(module: &str) -> BTreeMap<PathBuf, BTreeSet<PathBuf>> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let statement = Regex::new(r"(?m)^use (super|crate)::((?:[a-z_]+::)*)\{?([^;}]*)").unwrap();
    let mut imports = BTreeMap::new();
    for file in source_files(&root.join(module)) {
        let text = fs::read_to_string(&file).unwrap();
        let mut used = BTreeSet::new();
        for (_, [start, path, names]) in statement.captures_iter(&text).map(|found| found.extract()) {
            let start = if start == "super" { file.parent().unwrap() } else { &root };
            for name in names.split(',').map(str::trim).filter(|name| !name.is_empty()) {
                let named = start.join(path.replace("::", "/")).join(name);
                let exists = |path: &&Path| path.is_dir() || path.with_extension("rs").exists();
                let found = named.ancestors().find(exists).unwrap();
                used.extend(if found.is_dir() {
                    source_files(found)
                } else {
                    vec![found.with_extension("rs")]
                });
            }
        }
        let relative = |path: &Path| path.strip_prefix(&root).unwrap().to_owned();
        imports.insert(relative(&file), used.iter().map(|path| relative(path)).collect());
    }
    imports
}

#[test]
fn a_module_uses_only_those_before_it() {
    for (place, module) in MODULES.iter().enumerate() {
        for (file, used) in imports(module) {
            let later =
                used.iter().find(|path| MODULES[place + 1..].iter().any(|later| path.starts_with(later)));
            assert_eq!(later, None, "{file:?}");
        }
    }
}

#[test]
fn no_files_of_the_log_or_the_replica_import_each_other_even_by_way_of_others() {
    for module in ["log", "replica"] {
        let mut left = imports(module);
        assert!(left.values().flatten().filter(|used| used.starts_with(module)).count() > left.len());
        while let Some((leaf, _)) =
            left.iter().find(|(_, used)| !used.iter().any(|file| left.contains_key(file)))
        {
            left.remove(&leaf.clone());
        }
        assert!(left.is_empty(), "some of these files import each other: {:?}", left.keys());
    }
}
