//! The reading options as flags and variables.

use clap::builder::{BoolishValueParser, PossibleValue, PossibleValuesParser};
use clap::error::ErrorKind;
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
    match option.kind {
        ValueKind::Switch => flag.action(ArgAction::SetTrue).value_parser(BoolishValueParser::new()),
        ValueKind::Text => flag.value_name(option.placeholder).value_parser(|text: &str| {
            (option.set)(&mut ReadOptions::default(), text).map(|()| text.to_owned())
        }),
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
            let text = match option.kind {
                ValueKind::Switch => matches.get_flag(option.setting.name).then_some("true"),
                _ => matches.get_one::<String>(option.setting.name).map(String::as_str),
            };
            if let Some(text) = text {
                (option.set)(&mut self.0, text)
                    .map_err(|remedy| clap::Error::raw(ErrorKind::InvalidValue, remedy))?;
            }
        }
        Ok(())
    }
}
