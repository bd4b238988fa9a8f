//! The files of an archive, and which of them are to be read.

use std::collections::HashSet;

use globset::{GlobBuilder, GlobMatcher};

use crate::message::message;
use crate::source::ListError;
use crate::source::error::{MAX_CHOICES, with_choices};
use crate::source::options::MEMBER;
use crate::source::values::Pattern;

pub(crate) struct Listing {
    name: Option<String>,
    glob: Option<GlobMatcher>,
    /// The first few real files.
    files: Vec<String>,
    /// The pattern is for whole paths, and not for the names in any folder.
    is_path: bool,
    picked: HashSet<String>,
    /// The pattern has picked one path twice, or is a plain name that several files have.
    is_repeated: bool,
}

impl Listing {
    pub(super) fn new(pattern: Option<&Pattern>) -> Self {
        let name = pattern.map(|pattern| without_dot(&pattern.0).to_owned());
        let glob = (name.as_deref().filter(|name| name.contains(['*', '?', '[', '{'])))
            .and_then(|name| GlobBuilder::new(name).literal_separator(true).build().ok())
            .map(|glob| glob.compile_matcher());
        let is_path = pattern.is_some_and(|pattern| pattern.0.contains('/'));
        Self { name, glob, is_path, files: Vec::new(), picked: HashSet::new(), is_repeated: false }
    }

    /// Records a file, and returns whether to read it. With no pattern, only the first real file is read.
    pub(super) fn picks(&mut self, path: &str, size: u64) -> bool {
        let path = without_dot(path);
        let is_real = !is_clutter(path, size);
        if is_real && self.files.len() <= MAX_CHOICES {
            self.files.push(path.to_owned());
        }
        let matches = |name| self.glob.as_ref().is_some_and(|glob| glob.is_match(name));
        let is_picked = match &self.name {
            Some(name) if name == path => true,
            Some(_) if self.is_path => is_real && matches(path),
            Some(name) => is_real && (name == base_name(path) || matches(base_name(path))),
            None => is_real && self.files.len() == 1,
        };
        if is_picked {
            let is_new = self.picked.insert(path.to_owned());
            self.is_repeated |= !is_new || self.glob.is_none() && self.picked.len() > 1;
        }
        is_picked
    }

    pub(super) fn has_pattern(&self) -> bool {
        self.name.is_some()
    }

    pub(super) fn is_ambiguous(&self) -> bool {
        self.is_repeated || self.name.is_none() && self.files.len() > 1
    }

    /// The error to give if the picked files cannot stand for the archive.
    pub(crate) fn refusal(&self) -> Option<ListError> {
        let reason = match self.picked.len() {
            _ if self.is_repeated => message!(
                "several files in the archive have a name that {} gives: give a whole path, as in ./list.txt, or pack each file once",
                MEMBER
            ),
            _ if self.is_ambiguous() => message!(
                "the archive holds several files: pick one with {}, or several by a glob",
                MEMBER.set_to("NAME")
            ),
            0 if self.files.is_empty() => {
                return Some(ListError::invalid("the archive holds no file: check its source"));
            }
            0 => message!("no file in the archive matches {}: give one of its names", MEMBER),
            _ => return None,
        };
        Some(ListError::Invalid(with_choices(reason, "files", &self.files)))
    }

    /// The name of the only file that is not documentation. If the files are numbered parts, a glob
    /// for all of them.
    pub(crate) fn likeliest_pattern(&self) -> Option<String> {
        let lists: Vec<_> = self.files.iter().filter(|path| !is_documentation(path)).collect();
        match lists[..] {
            [one] => Some(one.clone()),
            [_, ..] if lists.iter().all(|path| base_name(path).starts_with("part-")) => Some("part-*".into()),
            _ => None,
        }
    }
}

fn without_dot(path: &str) -> &str {
    path.trim_start_matches("./")
}

fn base_name(path: &str) -> &str {
    path.rsplit(['/', '\\']).next().unwrap_or(path)
}

/// Whether a file is one that archivers, desktops or Spark add by themselves.
fn is_clutter(path: &str, size: u64) -> bool {
    let name = base_name(path);
    path.split(['/', '\\'])
        .any(|part| ["__MACOSX", "_temporary"].contains(&part) || part.starts_with('.') && part != "..")
        || ["Thumbs.db", "desktop.ini", "_SUCCESS"].iter().any(|clutter| name.eq_ignore_ascii_case(clutter))
        || size == 0 && name.starts_with('_')
}

fn is_documentation(path: &str) -> bool {
    let name = base_name(path).to_ascii_lowercase();
    ["readme", "license", "licence", "copying", "copyright", "notice", "changelog", "sha256sum", "md5sum"]
        .iter()
        .any(|start| name.starts_with(start))
        || [".md", ".pdf", ".sig", ".asc", ".sha256", ".md5"].iter().any(|end| name.ends_with(end))
}
