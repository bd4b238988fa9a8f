//! Further options that would read a list right, as each edge spells them.

use super::options::{COLUMN, RANGE_END, RANGE_SIZE, SELECT, WHERE};
use crate::message::{Edge, Message, Setting, message};

/// Options to add. The default value suggests nothing.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Suggestion(pub(super) Vec<Argument>);

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Argument {
    pub(super) setting: Setting,
    /// The option's value, or `None` to turn a switch on.
    pub(super) value: Option<String>,
}

impl Suggestion {
    pub(super) fn switch(setting: Setting) -> Self {
        Self(vec![Argument { setting, value: None }])
    }

    pub(super) fn of(setting: Setting, value: impl ToString) -> Self {
        Self(vec![Argument { setting, value: Some(value.to_string()) }])
    }

    pub(super) fn and(mut self, more: Self) -> Self {
        self.0.extend(more.0);
        self
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn is_only_key_type(&self) -> bool {
        self.0.len() == 1 && self.has(Setting::KEY_TYPE)
    }

    pub(super) fn has(&self, setting: Setting) -> bool {
        self.0.iter().any(|argument| argument.setting == setting)
    }

    /// The suggestion as a program's arguments.
    pub(crate) fn words(&self) -> Vec<String> {
        let words = |Argument { setting, value }: &Argument| {
            let flag = setting.spell(Edge::Flags);
            match value {
                None => vec![flag],
                Some(value) if value.starts_with('-') => vec![format!("{flag}={value}")],
                Some(value) => vec![flag, value.clone()],
            }
        };
        self.0.iter().flat_map(words).collect()
    }

    /// `message`, followed by the suggestion. Names that came from the list stay out of logs.
    pub(super) fn after(&self, message: &Message) -> Message {
        let shown = message.map(|message| message!("{}. Suggested: {}", message, self));
        if self
            .0
            .iter()
            .any(|argument| [COLUMN, SELECT, WHERE, RANGE_END, RANGE_SIZE].contains(&argument.setting))
        {
            return shown.redacted_as(message!("{}. `memberd inspect` suggests options", message.redacted()));
        }
        shown
    }

    /// The suggestion as `edge` spells it, ready to paste.
    pub(crate) fn spell(&self, edge: Edge) -> String {
        let parts: Vec<String> = match edge {
            Edge::Flags | Edge::Redis => self.words().iter().map(|word| for_shell(word)).collect(),
            Edge::Query => self.0.iter().map(Argument::for_query).collect(),
            Edge::ConfigFile => self.0.chunk_by(|a, b| a.setting == b.setting).map(for_config_file).collect(),
        };
        parts.join(if edge == Edge::Query { "&" } else { " " })
    }
}

impl Argument {
    fn for_query(&self) -> String {
        let value = self.value.as_deref().unwrap_or("true");
        format!(
            "{}={}",
            self.setting.name,
            url::form_urlencoded::byte_serialize(value.as_bytes()).collect::<String>()
        )
    }
}

fn for_shell(word: &str) -> String {
    match word.chars().all(|c| c.is_alphanumeric() || "-_./=".contains(c)) {
        true => word.to_owned(),
        false => format!("'{}'", word.replace('\'', r"'\''")),
    }
}

/// Spells `arguments`, which are all values of one option, as a field of the config file.
fn for_config_file(arguments: &[Argument]) -> String {
    let values: Vec<_> = arguments.iter().filter_map(|argument| argument.value.as_ref()).collect();
    let value = match values[..] {
        [] => serde_json::json!(true),
        [one] => serde_json::json!(one),
        _ => serde_json::json!(values),
    };
    format!("`{} = {value}`", arguments[0].setting.name)
}
