//! Picking the records of a file by whether their keys are in a set, as grep picks lines.
//!
//! One thread reads, and cuts the input into blocks of whole records. Each block is judged on a thread of
//! the pool. The caller's thread writes the outcomes in order.

mod blocks;
mod csv;
mod explain;
mod field;
mod input;
mod json;
mod judge;
mod layout;
mod lines;
mod pipeline;
mod records;
mod rows;
mod server;
mod sets;
mod tally;
#[cfg(test)]
mod tests;

pub(crate) use field::Field;
pub(crate) use input::Input;
pub(crate) use pipeline::run;
pub(crate) use rows::Separator;
pub(crate) use server::Server;
pub(crate) use sets::AskedSet;

use crate::set::SetName;

/// What a scan is to do.
pub(crate) struct Plan {
    /// A record matches if any probe finds a member in it. All of the probes have a field, or none has.
    pub(crate) probes: Vec<Probe>,
    pub(crate) format: Option<InputFormat>,
    pub(crate) separator: Option<Separator>,
    pub(crate) has_quotes: Option<bool>,
    /// A table starts with a header, even if no field has a name.
    pub(crate) has_header: bool,
    pub(crate) picks: Picks,
    pub(crate) on_unchecked: OnUnchecked,
    pub(crate) output: Output,
}

/// A place in each record, and the set to ask about the keys there.
pub(crate) struct Probe {
    /// With no field, the keys are anywhere in the line.
    pub(crate) field: Option<Field>,
    pub(crate) set_name: SetName,
    pub(crate) set: AskedSet,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(crate) enum InputFormat {
    /// CSV, TSV and the like
    Csv,
    /// A JSON object on each line
    Jsonl,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Picks {
    Matches,
    Others,
    All,
}

/// What becomes of a record that has no member, and has a key that is missing or invalid.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(crate) enum OnUnchecked {
    /// Stop, with an error
    Error,
    /// Print the record
    Keep,
    /// Leave the record out
    Drop,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Output {
    Records,
    ExplainedRecords,
    /// The records are only counted.
    Nothing,
}

impl Plan {
    fn fields(&self) -> impl Iterator<Item = &Field> {
        self.probes.iter().filter_map(|probe| probe.field.as_ref())
    }
}
