//! A condition on one field of a row, such as `type=domain` or `score>=3`.

use std::cmp::Ordering;

use serde::Serialize;

use super::values::OptionValue;

#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct Condition {
    /// A name, or a position from 1.
    pub(super) field: String,
    pub(super) operator: Operator,
    text: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(super) enum Operator {
    #[serde(rename = "=")]
    Equal,
    #[serde(rename = "!=")]
    Unequal,
    #[serde(rename = ">=")]
    AtLeast,
    #[serde(rename = "<=")]
    AtMost,
}

impl OptionValue for Condition {
    fn parse(text: &str) -> Result<Self, String> {
        let usage =
            || "give FIELD=TEXT, or the same with !=, >= or <=, in single quotes for a shell".to_owned();
        let (before, text) =
            text.split_once('=').filter(|(_, text)| !text.starts_with('=')).ok_or_else(usage)?;
        let marks = [('!', Operator::Unequal), ('>', Operator::AtLeast), ('<', Operator::AtMost)];
        let marked =
            marks.into_iter().find_map(|(mark, operator)| Some((before.strip_suffix(mark)?, operator)));
        let (field, operator) = marked.unwrap_or((before, Operator::Equal));
        let (field, text) = (field.trim().to_owned(), text.trim().to_owned());
        let lacks_bound = text.is_empty() && matches!(operator, Operator::AtLeast | Operator::AtMost);
        if field.is_empty() || lacks_bound { Err(usage()) } else { Ok(Self { field, operator, text }) }
    }
}

impl Condition {
    /// Whether a field with these `values` meets the condition. A JSON array has several values, and a
    /// missing field has one empty value.
    pub(super) fn is_met_by<'a>(&self, mut values: impl Iterator<Item = &'a str>) -> bool {
        match self.operator {
            Operator::Equal => values.any(|value| value == self.text),
            Operator::Unequal => values.all(|value| value != self.text),
            Operator::AtLeast => values.any(|value| self.compare(value).is_some_and(Ordering::is_ge)),
            Operator::AtMost => values.any(|value| self.compare(value).is_some_and(Ordering::is_le)),
        }
    }

    /// Whether `value` is text, where the condition needs a number.
    pub(super) fn cannot_compare(&self, value: &str) -> bool {
        matches!(self.operator, Operator::AtLeast | Operator::AtMost)
            && !value.is_empty()
            && self.compare(value).is_none()
    }

    /// Compares as numbers if the condition has a number, and otherwise as text, which suits ISO dates.
    fn compare(&self, value: &str) -> Option<Ordering> {
        let number = |text: &str| text.parse::<f64>().ok().filter(|number| number.is_finite());
        match (number(&self.text), value.parse::<i128>(), self.text.parse::<i128>()) {
            _ if value.is_empty() => None,
            (_, Ok(value), Ok(bound)) => Some(value.cmp(&bound)),
            (Some(bound), ..) => number(value)?.partial_cmp(&bound),
            (None, ..) => Some(value.cmp(&self.text)),
        }
    }
}
