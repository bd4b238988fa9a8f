//! A table's header, which says where the keys' column is.

use super::preview::{Preview, unmarked};
use super::rows::Layout;
use super::{header_name, position_of};
use crate::message::message;
use crate::source::format::shape::Shape;
use crate::source::format::warning::Warning;
use crate::source::format::{Collector, is_named, trim};
use crate::source::options::{COLUMN, HEADER};
use crate::source::{ListError, ReadOptions};

const MAX_TITLES: usize = 1000;

pub(super) struct Header<'a> {
    preview: &'a Preview,
    /// The name by which the header is found.
    pub(super) wanted: Option<&'a str>,
    /// That name is the name of the keys' column.
    wants_keys_by_name: bool,
    /// The index of the keys' column. It is `None` until the row with the wanted name is found.
    pub(super) position: Option<usize>,
    /// The columns' names. The list is empty until the header is found.
    pub(super) names: Vec<String>,
    pub(super) is_awaited: bool,
    /// A filled cell past this width means that the columns have shifted.
    pub(super) width: usize,
    /// The rows that were skipped in search of the header.
    titles: Vec<Title>,
}

struct Title {
    line: u64,
    filled: usize,
    is_prose: bool,
}

impl<'a> Header<'a> {
    pub(super) fn new<'o: 'a>(preview: &'a Preview, keys: &mut Collector<'o, '_>) -> Result<Self, ListError> {
        let options = keys.reader.options;
        let wanted = header_name(options);
        let position = match options.column.as_deref().map(position_of) {
            Some(Some(position)) => Some(check_position(position, preview, options)?),
            Some(None) => None,
            // A sheet's only column need not be its first column.
            None if preview.layout == Layout::Sheet => Some(preview.width.saturating_sub(1)),
            None => Some(0),
        };
        let mut header = Self {
            preview,
            wanted,
            wants_keys_by_name: position.is_none(),
            position,
            names: Vec::new(),
            is_awaited: wanted.is_some() || options.has_header(),
            width: if options.column.is_some() || options.extracts() { preview.width } else { 1 },
            titles: Vec::new(),
        };
        if (options.column.is_some() || wanted.is_some())
            && let Some(names) = preview.commented_header(wanted)
        {
            header.take(names.clone(), keys)?;
            header.width = header.width.max(preview.width);
        }
        Ok(header)
    }

    /// Whether a row with this cell could be the header, or a repeat of it.
    pub(super) fn could_hold(&self, cell: &str) -> bool {
        self.is_awaited || self.names.iter().any(|name| name.eq_ignore_ascii_case(cell))
    }

    /// Where the wanted name stands among `names`.
    pub(super) fn positions(&self, names: &[String]) -> Vec<usize> {
        let Some(name) = self.wanted else { return Vec::new() };
        let exact: Vec<_> = (0..names.len()).filter(|&at| is_named(&names[at], name)).collect();
        let is_marked = |first: &String| {
            let headers = [self.preview.header(name), self.preview.commented_header(Some(name))];
            (first.starts_with('#') || name.starts_with('#'))
                && headers.into_iter().flatten().any(|header| header == names)
                && is_named(unmarked(first), unmarked(name))
        };
        if exact.is_empty() && names.first().is_some_and(is_marked) { vec![0] } else { exact }
    }

    pub(super) fn pass_title(&mut self, cells: &[String], filled: usize, line: u64) {
        if self.titles.len() < MAX_TITLES {
            let is_prose = cells.iter().any(|cell| cell.contains([' ', ':']));
            self.titles.push(Title { line, filled, is_prose });
        }
    }

    /// Handles a blank line. A lone line above a blank line is surely a title, and is forgotten.
    pub(super) fn pass_blank(&mut self) {
        if self.titles.len() == 1 {
            self.titles.clear();
        }
    }

    pub(super) fn take(&mut self, names: Vec<String>, keys: &mut Collector<'_, '_>) -> Result<(), ListError> {
        match self.positions(&names)[..] {
            _ if !self.wants_keys_by_name => {}
            [] => {}
            [position] => self.position = Some(position),
            _ => {
                return Err(self.preview.refuse(message!(
                    "two columns have the name that {} gives: give a position, and {}",
                    COLUMN,
                    HEADER.on()
                )));
            }
        }
        let filled = names.iter().filter(|name| !name.is_empty()).count();
        let is_lone_title = matches!(self.titles[..], [Title { is_prose: true, filled: 1, .. }]);
        let is_like_data =
            |title: &Title| title.filled >= filled.min(3) && title.filled * 4 >= filled * 3 && !is_lone_title;
        for title in self.titles.drain(..).filter(is_like_data) {
            keys.count_warning(Warning::AboveHeader, title.line);
        }
        self.width = names.len();
        self.names = names;
        self.is_awaited = false;
        Ok(())
    }

    /// Whether `names` repeat the header, as happens where exports have been joined. The exports'
    /// columns may differ in order, in case and in number.
    pub(super) fn is_repeated_by(&self, names: &[String]) -> bool {
        let has = |column: &String| names.iter().any(|name| name.eq_ignore_ascii_case(column));
        let shared = self.names.iter().filter(|column| !column.is_empty() && has(column)).count();
        names == self.names || self.column().is_some_and(has) && shared >= 2
    }

    pub(super) fn take_again(
        &mut self,
        names: Vec<String>,
        keys: &mut Collector<'_, '_>,
    ) -> Result<(), ListError> {
        if names != self.names
            && let Some(column) = self.column()
        {
            self.position = names.iter().position(|name| name.eq_ignore_ascii_case(column)).or(self.position);
        }
        self.take(names, keys)
    }

    /// The index of the column that `column` names or numbers.
    pub(super) fn index_of(&self, column: &str) -> Option<usize> {
        let by_name =
            |strip: fn(&str) -> &str| self.names.iter().position(|name| is_named(strip(name), strip(column)));
        match position_of(column) {
            Some(position) => position.checked_sub(1),
            None => by_name(trim).or_else(|| by_name(unmarked)),
        }
    }

    fn column(&self) -> Option<&String> {
        self.names.get(self.position?)
    }
}

/// The index for a column given by position.
fn check_position(position: usize, preview: &Preview, options: &ReadOptions) -> Result<usize, ListError> {
    let Some(first) = preview.rows.first() else {
        return Ok(position.saturating_sub(1));
    };
    if !(1..=preview.width).contains(&position) {
        let width = preview.width;
        return Err(preview.refuse(message!(
            "position {position} is out of range for {}: count from 1 to {width}",
            COLUMN
        )));
    }
    let is_lone = |row: &Vec<String>| row[1..].iter().all(String::is_empty);
    let is_title = first.len() < preview.width && Shape::of(&first[0]).is_none()
        || options.has_header() && !preview.rows.iter().all(is_lone);
    if is_lone(first) && is_title && header_name(options).is_none() {
        return Err(preview.refuse(message!(
            "the first row looks like a title: give {} a name, so that rows above the header are skipped",
            COLUMN
        )));
    }
    Ok(position - 1)
}
