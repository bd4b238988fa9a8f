//! Walks a JSON document to its keys.

use super::holding::Holding;
use super::lexer::{Fault, Lexer, Parsed};
use super::survey::Survey;
use crate::key::{Extractor, KeyType};
use crate::labels::MAX_VALUE_BYTES;
use crate::message::{Message, message};
use crate::source::error::with_choices;
use crate::source::format::{Collector, is_named};
use crate::source::json_path::{JsonPath, Step};
use crate::source::options::{COLUMN, FORMAT, SELECT};
use crate::source::{Format, ListError, Suggestion};

const MAX_DEPTH: usize = 64;
const MAX_LISTED_FIELDS: usize = 100;
/// How many more entries of a refused list are read, in search of a suggestion.
const SURVEYED_ENTRIES: u64 = 20_000;

pub(super) struct Parser<'p, 't, 'a, 'e> {
    lexer: Lexer<'p, 't>,
    keys: &'p mut Collector<'a, 'e>,
    paths: &'a [JsonPath],
    /// A bit for each path that has led to a value, or to an empty list.
    matched: u64,
    holding: Holding<'p>,
    /// The values of the field that is being read, if the selector wants that field.
    captured: Option<Vec<String>>,
    has_objects: bool,
    survey: Survey,
    /// The error to give because no option says where the keys are. Reading goes on only to fill the survey.
    refusal: Option<Message>,
    surveyed: u64,
}

impl<'p, 't, 'a, 'e> Parser<'p, 't, 'a, 'e> {
    pub(super) fn new(
        lexer: Lexer<'p, 't>,
        keys: &'p mut Collector<'a, 'e>,
        paths: &'a [JsonPath],
        holding: Holding<'p>,
    ) -> Self {
        Self {
            lexer,
            keys,
            paths,
            matched: 0,
            holding,
            captured: None,
            has_objects: false,
            survey: Survey::default(),
            refusal: None,
            surveyed: 0,
        }
    }

    pub(super) fn read(mut self, format: Format) -> Result<(), ListError> {
        let outcome = if format == Format::Json { self.document() } else { self.records() };
        if let Some(refusal) = self.refusal {
            self.survey.offer(format == Format::Jsonl, outcome.is_ok(), self.keys);
            return Err(ListError::Invalid(refusal));
        }
        outcome.map_err(|fault| match fault {
            Fault::Syntax { line, reason } => ListError::at(line, reason),
            Fault::Fatal(error) => error,
        })?;
        self.holding.release(self.keys)?;
        if let Some(selector) = &self.holding.selector {
            selector.finish(self.keys).map_err(ListError::Invalid)?;
        }
        self.keys.report.lacks_columns = !self.has_objects && self.keys.report.entries > 0;
        self.check_matches()
    }

    fn document(&mut self) -> Parsed {
        match self.lexer.next_mark()? {
            None => return Ok(()),
            Some(_) if !self.paths.is_empty() => self.select(u64::MAX >> (64 - self.paths.len()), 0)?,
            Some(_) if self.takes_every_string() => self.every_string(0)?,
            Some(b'{') => self.wrapper()?,
            Some(_) => {
                self.survey.is_array = true;
                self.list()?;
            }
        }
        if self.lexer.next_mark()?.is_none() {
            return Ok(());
        }
        self.keys.offer(Suggestion::of(FORMAT, Format::Jsonl));
        Err(self.lexer.fault(message!(
            "more follows the JSON document: for a value a line, give {}",
            FORMAT.set_to("jsonl")
        )))
    }

    fn records(&mut self) -> Parsed {
        while self.lexer.next_mark()?.is_some() {
            let first_line = self.lexer.line;
            self.lexer.saw_bad_bytes = false;
            let Err(fault) = self.record() else {
                self.holding.release(self.keys)?;
                continue;
            };
            let Fault::Syntax { line, reason } = fault else { return Err(fault) };
            self.holding.discard();
            self.captured = None;
            self.survey.path.0.clear();
            self.keys.skip(if self.lexer.recovers { first_line } else { line }, reason)?;
            // A record that was cut short is noticed only at the start of the next record, whose
            // line must be kept.
            if !self.lexer.is_at_line_start || self.lexer.line == first_line {
                self.lexer.skip_line()?;
            }
        }
        Ok(())
    }

    fn record(&mut self) -> Parsed {
        match self.paths.len() {
            0 if self.takes_every_string() => self.every_string(0)?,
            0 => self.entry()?,
            paths => self.select(u64::MAX >> (64 - paths), 0)?,
        }
        if self.lexer.next_mark()?.is_some() && !self.lexer.is_at_line_start {
            return Err(self.lexer.expected("a line end"));
        }
        if self.lexer.saw_bad_bytes { Err(self.lexer.fault("it is not valid text".into())) } else { Ok(()) }
    }

    /// Whether the extractor is to search the whole document, as no option says where the keys are.
    fn takes_every_string(&self) -> bool {
        self.keys.reader.options.extracts() && self.keys.reader.options.column.is_none()
    }

    fn every_string(&mut self, depth: usize) -> Parsed {
        match self.lexer.next_mark()? {
            _ if depth > MAX_DEPTH => self.skip(depth),
            Some(b'[') => self.array(|parser| parser.every_string(depth + 1)),
            Some(b'{') => self.object(|parser, name| {
                // Some feeds are objects whose names are the keys.
                if Extractor::new(parser.keys.reader.key_type).finds_any(&name) {
                    parser.take(name, parser.lexer.line)?;
                }
                parser.every_string(depth + 1)
            }),
            Some(b'"') => self.key(),
            Some(b'0'..=b'9' | b'-') if self.keys.reader.key_type == KeyType::Int => self.key(),
            _ => self.skip(depth),
        }
    }

    /// Reads a document of the form `{"keys": [...]}`.
    fn wrapper(&mut self) -> Parsed {
        let mut lists = 0;
        self.object(|parser, field| {
            lists += usize::from(field == "keys");
            if field == "keys" {
                parser.within(Step::Name(field), Self::list)
            } else {
                parser.skip_field(field, 1)
            }
        })?;
        if lists != 1 {
            self.refusal = Some(message!(
                "this JSON object needs exactly one \"keys\" array: check that it is not an error reply, and say where its keys are with {}, or give {} for an object a line",
                SELECT,
                FORMAT.set_to("jsonl")
            ));
        }
        Ok(())
    }

    /// Follows the paths whose bits are set in `alive`, which agree with the document for `depth` steps.
    fn select(&mut self, alive: u64, depth: usize) -> Parsed {
        let paths = self.paths;
        let those = |holds: &dyn Fn(Option<&Step>) -> bool| {
            (0..paths.len())
                .filter(|&at| alive >> at & 1 == 1 && holds(paths[at].0.get(depth)))
                .fold(0, |bits, at| bits | 1 << at)
        };
        let ending = those(&|step| step.is_none());
        let wildcards = those(&|step| step == Some(&Step::Wildcard));
        self.matched |= ending;
        let mut is_empty = true;
        match self.lexer.next_mark()? {
            _ if alive == 0 => return self.skip(depth),
            Some(b'[' | b'{') if ending == alive && self.takes_every_string() => {
                return self.every_string(depth);
            }
            Some(b'[') if ending == alive => return self.list(),
            Some(b'{') if ending == alive => return self.entry(),
            Some(b'[') => self.array(|parser| {
                is_empty = false;
                parser.select(wildcards, depth + 1)
            })?,
            Some(b'{') => self.object(|parser, field| {
                is_empty = false;
                let named = those(&|step| matches!(step, Some(Step::Name(name)) if *name == field));
                parser.select(wildcards | named, depth + 1)
            })?,
            _ if ending != 0 => return self.key(),
            _ => return self.skip(depth),
        }
        self.matched |= if is_empty { wildcards } else { 0 };
        Ok(())
    }

    fn check_matches(&mut self) -> Result<(), ListError> {
        if !self.paths.is_empty() && self.matched == 0 {
            return Err(ListError::invalid(message!(
                "nothing in the JSON matches {}: check that it is not an error reply, and the path's spelling and case; without it, memberd suggests a path",
                SELECT
            )));
        }
        for number in (1..=self.paths.len()).filter(|number| self.matched >> (number - 1) & 1 == 0) {
            self.keys.warn(message!("nothing in the JSON matches path number {number} of {}: check its spelling and case, or drop it", SELECT));
        }
        Ok(())
    }

    fn list(&mut self) -> Parsed {
        self.within(Step::Wildcard, |parser| parser.array(Self::entry))
    }

    /// Reads a key, or an object that has a key in the field that `column` names.
    fn entry(&mut self) -> Parsed {
        if self.refusal.is_some() {
            self.surveyed += 1;
            return if self.surveyed < SURVEYED_ENTRIES {
                self.skip(1)
            } else {
                Err(ListError::Enough.into())
            };
        }
        if self.lexer.next_mark()? != Some(b'{') {
            return self.key();
        }
        self.has_objects = true;
        let line = self.lexer.line;
        let column = self.keys.reader.options.column.as_deref();
        let mut fields = Vec::new();
        let mut found = 0;
        self.object(|parser, field| {
            if column.is_some_and(|column| is_named(&field, column)) {
                found += 1;
                return parser.key();
            }
            if fields.len() < MAX_LISTED_FIELDS {
                fields.push(field.clone());
            }
            parser.skip_field(field, 1)
        })?;
        match (found, column) {
            (1, _) => Ok(()),
            (0, None) if self.keys.report.entries == 0 && self.holding.is_empty() => {
                let reason = message!(
                    "line {line}: the list holds objects: pick a field with {}",
                    COLUMN.set_to("NAME")
                );
                self.refusal = Some(with_choices(reason, "columns", &fields));
                Ok(())
            }
            (0, None) => Ok(self.keys.skip(line, "an object stands among plain keys".into())?),
            (0, Some(_)) => {
                let reason = message!(
                    "an object lacks the field that {} names: pick another, or skip the object",
                    COLUMN
                );
                Ok(self.keys.skip(line, with_choices(reason, "columns", &fields))?)
            }
            _ => Err(self
                .lexer
                .fault(message!("an object has the field that {} names twice: remove one", COLUMN))),
        }
    }

    fn key(&mut self) -> Parsed {
        let mark = self.lexer.next_mark()?;
        let line = self.lexer.line;
        let key = match mark {
            Some(b'[' | b'{') => {
                let reason =
                    message!("a nested array or object is not a key: say where the keys are with {}", SELECT);
                if self.lexer.recovers && self.lexer.is_at_line_start {
                    return Err(self.lexer.fault(reason));
                }
                if self.keys.report.entries == 0 && self.is_surveying() {
                    self.refusal = Some(reason.about(&format!("line {line}")));
                    return self.skip(1);
                }
                self.keys.skip(line, reason)?;
                return self.skip(1);
            }
            Some(b'"') => self.lexer.string()?,
            _ => match self.lexer.literal()? {
                // Python writes NaN for a missing number.
                Some("null" | "NaN") => Some(String::new()),
                Some("true" | "false" | "Infinity" | "-Infinity") => {
                    let reason = "true, false and Infinity are not keys: give strings or numbers";
                    return Ok(self.keys.skip(line, reason.into())?);
                }
                number => number.map(str::to_owned),
            },
        };
        let key = key.ok_or_else(|| self.keys.reader.key_too_long(line))?;
        if let Some(values) = &mut self.captured {
            values.push(key.clone());
        }
        self.take(key, line)
    }

    fn take(&mut self, key: String, line: u64) -> Parsed {
        match self.lexer.recovers || self.holding.selector.is_some() {
            true => Ok(self.holding.hold(key, line, self.keys)?),
            false => Ok(self.keys.key(&key, line)?),
        }
    }

    fn is_surveying(&self) -> bool {
        self.paths.is_empty() && self.keys.reader.options.column.is_none()
    }

    fn skip_field(&mut self, field: String, depth: usize) -> Parsed {
        self.within(Survey::step_for(field), |parser| parser.skip(depth))
    }

    fn skip(&mut self, depth: usize) -> Parsed {
        match self.lexer.next_mark()? {
            _ if depth > MAX_DEPTH => {
                self.refusal = None;
                Err(self.lexer.fault(message!("the JSON is nested more than {MAX_DEPTH} deep: flatten it")))
            }
            Some(b'[') => self.within(Step::Wildcard, |parser| {
                let mut is_empty = true;
                parser.array(|parser| {
                    is_empty = false;
                    parser.skip(depth + 1)
                })?;
                if is_empty {
                    parser.survey.see_empty_list();
                }
                Ok(())
            }),
            Some(b'{') => self.object(|parser, field| parser.skip_field(field, depth + 1)),
            Some(b'"') if self.captured.is_some() => {
                // A string that is too long to hold must not pass for an empty value.
                let value = self.lexer.string()?.unwrap_or_else(|| "?".repeat(MAX_VALUE_BYTES + 1));
                self.captured.iter_mut().for_each(|values| values.push(value.clone()));
                Ok(())
            }
            Some(b'"') if self.is_surveying() => {
                let value = self.lexer.raw_string()?;
                self.survey.see(&value.replace("\\/", "/"));
                Ok(())
            }
            Some(b'"') => self.lexer.scan_string(0).map(drop),
            _ => {
                let is_surveying = self.is_surveying();
                let literal = self.lexer.literal()?.filter(|literal| !["null", "NaN"].contains(literal));
                if let Some(values) = &mut self.captured {
                    values.extend(literal.map(str::to_owned));
                } else if is_surveying
                    && let Some(number) = literal.filter(|literal| !literal.starts_with(char::is_alphabetic))
                {
                    self.survey.see(number);
                }
                Ok(())
            }
        }
    }

    /// Runs `read` with `step` added to the survey's path.
    fn within(&mut self, step: Step, read: impl FnOnce(&mut Self) -> Parsed) -> Parsed {
        self.survey.path.0.push(step);
        read(self)?;
        self.survey.path.0.pop();
        Ok(())
    }

    fn array(&mut self, mut item: impl FnMut(&mut Self) -> Parsed) -> Parsed {
        let mut goes_on = self.lexer.enter(b'[', b']')?;
        while goes_on {
            item(self)?;
            goes_on = self.lexer.goes_on(b']')?;
        }
        Ok(())
    }

    fn object(&mut self, mut value: impl FnMut(&mut Self, String) -> Parsed) -> Parsed {
        let mut object = self.holding.open_object();
        let outer = self.captured.take();
        let outer_row = self.survey.begin_row();
        let mut goes_on = self.lexer.enter(b'{', b'}')?;
        while goes_on {
            let field = self.lexer.field_name()?;
            match &mut object {
                Some(object) if self.holding.wants(&field) => {
                    self.captured = Some(Vec::new());
                    value(self, field.clone())?;
                    self.holding.set_field(object, &field, &self.captured.take().unwrap_or_default());
                }
                _ => value(self, field)?,
            }
            goes_on = self.lexer.goes_on(b'}')?;
        }
        (self.captured, self.survey.row) = (outer, outer_row);
        object.map_or(Ok(()), |object| {
            Ok(self.holding.close_object(object, !self.lexer.recovers, self.keys)?)
        })
    }
}
