//! `voxeld status`, `pause`, `resume`, `reset` and `save`: one call to a running service each.

use super::access::Credentials;
use super::report::to_json;
use crate::{Client, Error, Result};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The service, such as http://127.0.0.1:7700
    url: String,
    #[command(flatten)]
    credentials: Credentials,
}

impl Args {
    pub fn run(&self, done: &str, call: impl AsyncFnOnce(&Client) -> Result<()>) -> Result<()> {
        self.call(call).map(|()| super::say(done))
    }

    fn call<T>(&self, call: impl AsyncFnOnce(&Client) -> Result<T>) -> Result<T> {
        super::block_on(async { call(&self.credentials.connect(&self.url).await?).await })
    }
}

#[derive(clap::Args)]
pub(super) struct StatusArgs {
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    service: Args,
}

pub(super) fn status(args: StatusArgs) -> Result<()> {
    let summary = args.service.call(Client::status)?;
    super::say(if args.json { to_json(&summary.json()) } else { summary.to_string() });
    if summary.is_healthy() { Ok(()) } else { Err(Error::other("the service is unhealthy")) }
}
