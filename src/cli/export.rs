//! `voxeld export`

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use clap::ValueEnum;

use super::access::Credentials;
use super::flags::{Settings, corners};
use crate::atlas::{Atlas, Selection};
use crate::formats::{Surface, SurfaceFormat, write_atomically, write_map_trajectory};
use crate::geometry::Region;
use crate::store::{Budget, StoredMap};
use crate::{Error, Result};

#[derive(clap::Args)]
pub(super) struct Args {
    /// A stored map's folder, the results of `voxeld map`, or a running service such as http://127.0.0.1:7700
    map: PathBuf,
    /// The file to write. Its ending chooses the format: .ply, .obj or .glb (mesh), .pcd (cloud), .txt (trajectory)
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// What to write, where the ending does not say
    #[arg(long = "as", value_name = "KIND")]
    kind: Option<Kind>,
    /// Only this box, in metres in the map's frame
    #[arg(long, value_name = "X0,Y0,Z0,X1,Y1,Z1", value_parser = corners, allow_hyphen_values = true)]
    region: Option<Region>,
    /// Only the submaps of one coordinate frame, as `voxeld inspect` numbers them
    #[arg(long, value_name = "N")]
    frame: Option<u64>,
    #[command(flatten)]
    settings: Settings,
    #[command(flatten)]
    credentials: Credentials,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Kind {
    /// One surface, as .ply, .obj or .glb
    Mesh,
    /// Its vertices, as .ply or .pcd
    Cloud,
    /// The pose of each fused frame, in TUM format
    Trajectory,
    /// A sound and compact copy of the map, in a new folder
    Map,
}

enum Product {
    Surface(SurfaceFormat),
    Trajectory,
    Map,
}

impl Args {
    fn product(&self) -> Result<Product> {
        let ending = self.out.extension().map(|ending| ending.to_string_lossy().to_lowercase()).unwrap_or_default();
        Ok(match (self.kind, ending.as_str()) {
            (Some(Kind::Map), _) if self.region.is_some() || self.frame.is_some() => {
                return Err(Error::input("--as map", "copies the whole map", "leave --region and --frame out"));
            }
            (Some(Kind::Map), _) => Product::Map,
            (Some(Kind::Trajectory), _) | (None, "txt" | "tum") => Product::Trajectory,
            (Some(Kind::Mesh), "" | "ply") | (None, "ply") => Product::Surface(SurfaceFormat::Ply),
            (Some(Kind::Mesh) | None, "obj") => Product::Surface(SurfaceFormat::Obj),
            (Some(Kind::Mesh) | None, "glb") => Product::Surface(SurfaceFormat::Glb),
            (Some(Kind::Cloud), "" | "ply") => Product::Surface(SurfaceFormat::CloudPly),
            (Some(Kind::Cloud) | None, "pcd") => Product::Surface(SurfaceFormat::CloudPcd),
            _ => {
                let mend =
                    "end it in .ply, .obj or .glb for a mesh, .pcd or .ply for a cloud, or .txt for a trajectory";
                return Err(Error::input(format_args!("--out {}", self.out.display()), "names no such format", mend));
            }
        })
    }
}

pub(super) fn run(args: Args) -> Result<()> {
    let (product, config, out) = (args.product()?, args.settings.load()?, &args.out);
    let selection = Selection { region: args.region, frame: args.frame };
    if let Some(url) = args.map.to_str().filter(|map| map.contains("://")) {
        let Product::Surface(format) = product else {
            return Err(Error::input(url, "a running service gives meshes and clouds", "stop it, and give its folder"));
        };
        let download = async { args.credentials.connect(url).await?.download(format, selection, out).await };
        return super::block_on(download).map(|bytes| super::say(format_args!("{bytes} bytes in {}", out.display())));
    }
    let map = StoredMap::open(&args.map)?;
    map.faults().iter().for_each(|fault| tracing::warn!("{fault}"));
    let written = match product {
        Product::Map => map.copy_to(out).map(|()| format!("{} submaps", map.atlas.size().submaps))?,
        Product::Trajectory => {
            check_frames(&map.atlas, args.frame)?;
            format!("{} poses", write_map_trajectory(out, &map.atlas, selection)?)
        }
        Product::Surface(format) => {
            check_frames(&map.atlas, args.frame)?;
            let room = Budget::of(&config).window();
            let mut surface = Surface::of(&map.atlas, selection, room, folder_of(out))?;
            if surface.triangles == 0 {
                let problem = if args.region.is_some() { "has no surface in that region" } else { "has no surface" };
                return Err(Error::input(args.map.display(), problem, "`voxeld inspect` says what it holds"));
            }
            write_atomically(out, |file| surface.write(format, file))?;
            match format {
                SurfaceFormat::CloudPly | SurfaceFormat::CloudPcd => format!("{} points", surface.vertices),
                _ => format!("{} triangles", surface.triangles),
            }
        }
    };
    let caveat = if map.damage().is_empty() { "" } else { ", from the intact part of a damaged map" };
    super::say(format_args!("{written} in {}{caveat}", out.display()));
    Ok(())
}

/// Where a file's temporary companions go: beside it, unless it is a pipe or a device.
fn folder_of(file: &Path) -> &Path {
    let special = std::fs::metadata(file).is_ok_and(|found| !found.is_file());
    let parent = file.parent().map(|parent| if parent.as_os_str().is_empty() { Path::new(".") } else { parent });
    parent.filter(|parent| parent.is_dir() && !special).unwrap_or(crate::store::scratch_folder())
}

/// Refuses a coordinate frame that the map lacks, and warns of putting several into one file.
pub(super) fn check_frames(atlas: &Atlas, wanted: Option<u64>) -> Result<()> {
    let frames: BTreeSet<_> = atlas.submaps().iter().map(|submap| submap.place.frame).collect();
    match wanted {
        Some(frame) if !frames.contains(&frame) => {
            return Err(Error::input(
                format_args!("--frame {frame}"),
                "is not in the map",
                format_args!("give one of {frames:?}"),
            ));
        }
        None if frames.len() > 1 => tracing::warn!(
            "the map's runs lie in unrelated coordinate frames {frames:?}, and all are written as they are; `voxeld export \
             --frame N` picks one, and `serve --same-frame` says that a run shares the last one's"
        ),
        _ => {}
    }
    Ok(())
}
