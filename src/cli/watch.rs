//! `voxeld watch`

use std::path::{Path, PathBuf};
use std::pin::pin;
use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until};

use super::access::Credentials;
use super::flags::corners;
use super::signals::stop_requested;
use crate::geometry::Region;
use crate::{Error, ErrorKind, MeshFollower, MeshReplica, Result, WatchOptions};

/// The least time between two writes of the file, and between two attempts to reach the service.
const PAUSE: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub(super) struct Args {
    /// The service, such as http://127.0.0.1:7700
    url: String,
    /// The file to keep current; it is replaced whole each time
    #[arg(long, value_name = "FILE.ply")]
    out: PathBuf,
    /// Exit when caught up
    #[arg(long)]
    once: bool,
    /// Only this box, in metres in the map's frame
    #[arg(long, value_name = "X0,Y0,Z0,X1,Y1,Z1", value_parser = corners, allow_hyphen_values = true)]
    region: Option<Region>,
    /// The most to receive, such as 2Mbit/s or 100kB/s
    #[arg(long, value_name = "BANDWIDTH", value_parser = crate::config::bandwidth_flag)]
    max_rate: Option<u64>,
    #[command(flatten)]
    credentials: Credentials,
}

pub(super) fn run(args: Args) -> Result<()> {
    if !args.out.extension().is_none_or(|extension| extension.eq_ignore_ascii_case("ply")) {
        return Err(Error::input(
            format_args!("--out {}", args.out.display()),
            "the mesh is written as PLY",
            "end the name in .ply",
        ));
    }
    let mut options = WatchOptions::default().with_rate_limit(args.max_rate.unwrap_or(0));
    if let Some(Region { low, high }) = args.region {
        options = options.with_region(low, high);
    }
    super::block_on(async {
        let mut follower = args.credentials.connect(&args.url).await?.follow_mesh(options);
        if args.once {
            while !follower.advance().await?.is_caught_up() {}
        } else {
            follow(&mut follower, &args.out).await?;
        }
        write(follower.replica(), &args.out)?;
        super::say(format_args!("{} triangles in {}", follower.replica().triangle_count(), args.out.display()));
        Ok(())
    })
}

/// Follows through breaks of the link, until a signal comes.
async fn follow(follower: &mut MeshFollower, out: &Path) -> Result<()> {
    let mut stop = pin!(stop_requested()?);
    let (mut linked, mut changed, mut next_write) = (true, false, Instant::now());
    loop {
        tokio::select! {
            () = &mut stop => return Ok(()),
            () = sleep_until(next_write), if changed => {
                let start = Instant::now();
                write(follower.replica(), out)?;
                // A large mesh is written less often, so that most of the time goes to following it.
                (changed, next_write) = (false, Instant::now() + PAUSE.max(3 * start.elapsed()));
            }
            advanced = follower.advance() => match advanced {
                Ok(_) => (linked, changed) = (true, true),
                Err(error) if error.kind() == ErrorKind::Link => {
                    if std::mem::take(&mut linked) {
                        tracing::warn!("{error}; trying again every second");
                    }
                    sleep(PAUSE).await;
                }
                Err(error) => return Err(error),
            },
        }
    }
}

fn write(replica: &MeshReplica, out: &Path) -> Result<()> {
    replica.mesh()?.write_ply(out)
}
