//! The reading options as flags and variables.

use clap::builder::{BoolishValueParser, PossibleValue, PossibleValuesParser};
use clap::error::ErrorKind;
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Command};

use crate::source::{READ_OPTIONS, ReadOption, ReadOptions, ValueKind};

#[derive(Default)]
pub(super) struct ReadFlags(pub(super) ReadOptions);

fn flag(option: &'static ReadOption) -> Arg {
    let name = option.setting.name;
    let flag = Arg::new(name)
        .long(name.replace('_', "-"))
        .env(format!("MEMBERD_{}", name.to_uppercase()))
        .help(option.help)
        .help_heading("Reading the list");
    let checked = |text: &str| (option.set)(&mut ReadOptions::default(), text).map(|()| text.to_owned());
    match option.kind {
        ValueKind::Switch => flag
            .num_args(0..=1)
            .require_equals(true)
            .default_missing_value("true")
            .value_name("BOOL")
            .hide_possible_values(true)
            .value_parser(BoolishValueParser::new()),
        ValueKind::Text => flag.value_name(option.placeholder).value_parser(checked),
        ValueKind::Repeated => flag
            .action(ArgAction::Append)
            .allow_negative_numbers(true)
            .value_name(option.placeholder)
            .value_parser(checked),
        ValueKind::Choice(choices) => {
            let choices = choices().into_iter().map(|(name, help)| PossibleValue::new(name).help(help));
            flag.value_name(option.placeholder).value_parser(PossibleValuesParser::new(choices))
        }
    }
}

impl clap::Args for ReadFlags {
    fn augment_args(command: Command) -> Command {
        command.args(READ_OPTIONS.iter().map(flag))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl clap::FromArgMatches for ReadFlags {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut flags = Self::default();
        flags.update_from_arg_matches(matches).map(|()| flags)
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        for option in READ_OPTIONS {
            let name = option.setting.name;
            let texts: Vec<&str> = match option.kind {
                ValueKind::Switch => match matches.get_one::<bool>(name) {
                    Some(true) => vec!["true"],
                    // A variable that is off has always meant "unset".
                    Some(false) if matches.value_source(name) == Some(ValueSource::CommandLine) => {
                        vec!["false"]
                    }
                    _ => Vec::new(),
                },
                _ => matches.get_many::<String>(name).into_iter().flatten().map(String::as_str).collect(),
            };
            for text in texts {
                (option.set)(&mut self.0, text)
                    .map_err(|remedy| clap::Error::raw(ErrorKind::InvalidValue, remedy))?;
            }
        }
        Ok(())
    }
}
