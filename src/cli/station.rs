//! `voxeld station`

use std::path::PathBuf;

use super::flags::Basics;
use super::serve::{Part, Service};
use crate::Result;
use crate::api::Token;
use crate::text::read_text;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    service: Service,
    /// Each robot's name and token, with a space between them and one robot a line
    #[arg(long, value_name = "FILE", help_heading = "Access")]
    robot_token_file: Option<PathBuf>,
    #[command(flatten)]
    settings: Basics,
}

pub(super) fn run(args: Args) -> Result<()> {
    let read = |file: &PathBuf| Token::named_list(&read_text(file)?).map_err(|error| error.within(file.display()));
    let robots = args.robot_token_file.as_ref().map(read).transpose()?.unwrap_or_default();
    args.service.run(args.settings.load()?, Part::Station(robots), |_| {})
}
