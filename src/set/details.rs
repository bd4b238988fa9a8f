//! What the labels add to an answer, in the shapes that replies and `memberd check` share.

use std::fmt;

use serde::{Serialize, Serializer};

use super::answer::{Answer, Listings};
use crate::labels::{ShownValue, in_line};

/// As JSON it is to be flattened into the answer's object. As text, each field follows a tab.
#[derive(Serialize)]
pub(crate) struct Details<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    except_source: Option<&'a str>,
    #[serde(flatten)]
    value: ShownValue<'a>,
    #[serde(skip_serializing_if = "Option::is_none")]
    sources: Option<&'a Listings<'a>>,
}

impl Answer<'_> {
    /// It is `None` if there is nothing to add.
    #[inline]
    pub(crate) fn details(&self) -> Option<Details<'_>> {
        let (value, sources) = (ShownValue(self.value), self.sources.as_ref());
        (self.value.is_some() || sources.is_some()).then_some(Details {
            except_source: self.except_source,
            value,
            sources,
        })
    }
}

impl Serialize for Listings<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        #[derive(Serialize)]
        struct Shown<'a> {
            name: &'a str,
            entry: String,
            #[serde(flatten)]
            value: ShownValue<'a>,
        }
        let shown = self.to_vec().into_iter().map(|listing| Shown {
            name: listing.name,
            entry: listing.entry,
            value: ShownValue(listing.value),
        });
        serializer.collect_seq(shown)
    }
}

impl fmt::Display for Details<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(name) = self.except_source {
            write!(out, "\texcept_source {}", in_line(name.as_bytes()))?;
        }
        if let Some(value) = self.value.0 {
            write!(out, "\tvalue {}", in_line(value))?;
        }
        for listing in self.sources.into_iter().flat_map(Listings::to_vec) {
            write!(
                out,
                "\tsource {} {}",
                in_line(listing.name.as_bytes()),
                in_line(listing.entry.as_bytes())
            )?;
            if let Some(value) = listing.value {
                write!(out, " {}", in_line(value))?;
            }
        }
        Ok(())
    }
}
