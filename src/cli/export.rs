//! `voxeld export`

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::ValueEnum;

use super::access::Credentials;
use super::flags::{Basics, corners};
use crate::atlas::{Atlas, Field, Selection};
use crate::backend::Diagram;
use crate::config::SpaceSettings;
use crate::formats::{
    Surface, SurfaceFormat, write_atomically, write_distances, write_g2o, write_map_trajectory, write_occupancy,
};
use crate::geometry::Region;
use crate::store::{Budget, StoredMap};
use crate::{Config, Error, Result};

#[derive(clap::Args)]
pub(super) struct Args {
    /// A stored map's folder, the results of `voxeld map`, or a running service such as http://127.0.0.1:7700
    map: PathBuf,
    /// The file to write. Its ending chooses the format: .ply, .obj or .glb (mesh), .pcd (cloud), .txt (trajectory),
    /// .nrrd (distance field), .pgm or .yaml (2D grid for Nav2), .g2o (pose graph)
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// What to write, where the ending does not say
    #[arg(long = "as", value_name = "KIND")]
    kind: Option<Kind>,
    /// Only this box, in metres in the map's frame
    #[arg(long, value_name = "X0,Y0,Z0,X1,Y1,Z1", value_parser = corners, allow_hyphen_values = true)]
    region: Option<Region>,
    /// The height of a 2D grid, or the two that it spans; by default the sensors' mean height
    #[arg(long, value_name = "Z|Z0,Z1", value_parser = heights, allow_hyphen_values = true)]
    height: Option<[f64; 2]>,
    /// Only the submaps of one coordinate frame, as `voxeld inspect` numbers them
    #[arg(long, value_name = "N")]
    frame: Option<u64>,
    /// Of a station's map, only the trajectory of the robot with this name
    #[arg(long, value_name = "NAME")]
    robot: Option<String>,
    #[command(flatten)]
    settings: Basics,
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
    /// Distances to the nearest surface, as .nrrd
    Distances,
    /// An occupancy grid, as .pgm and .yaml
    Grid,
    /// The graph of the submaps, as .g2o
    Graph,
    /// A sound and compact copy of the map, in a new folder
    Map,
}

enum Product {
    Surface(SurfaceFormat),
    Trajectory,
    Distances,
    Grid,
    Graph,
    Map,
}

fn heights(text: &str) -> Result<[f64; 2], &'static str> {
    match text.split(',').map(|number| number.trim().parse()).collect::<Result<Vec<f64>, _>>().as_deref() {
        Ok(&[z]) if z.is_finite() => Ok([z; 2]),
        Ok(&[low, high]) if low <= high => Ok([low, high]),
        _ => Err("give a height in metres, or the lower and the upper one with a comma between them"),
    }
}

impl Args {
    fn product(&self) -> Result<Product> {
        let ending = self.out.extension().map(|ending| ending.to_string_lossy().to_lowercase()).unwrap_or_default();
        Ok(match (self.kind, ending.as_str()) {
            (Some(Kind::Map | Kind::Graph), _) | (None, "g2o") if self.region.is_some() || self.frame.is_some() => {
                return Err(Error::input(
                    "--out",
                    "a copy or a graph is of the whole map",
                    "leave --region and --frame out",
                ));
            }
            (Some(Kind::Graph), _) | (None, "g2o") => Product::Graph,
            (Some(Kind::Map), _) => Product::Map,
            (Some(Kind::Trajectory), _) | (None, "txt" | "tum") => Product::Trajectory,
            (Some(Kind::Mesh), "" | "ply") | (None, "ply") => Product::Surface(SurfaceFormat::Ply),
            (Some(Kind::Mesh) | None, "obj") => Product::Surface(SurfaceFormat::Obj),
            (Some(Kind::Mesh) | None, "glb") => Product::Surface(SurfaceFormat::Glb),
            (Some(Kind::Cloud), "" | "ply") => Product::Surface(SurfaceFormat::CloudPly),
            (Some(Kind::Cloud) | None, "pcd") => Product::Surface(SurfaceFormat::CloudPcd),
            (Some(Kind::Distances), _) | (None, "nrrd") => Product::Distances,
            (Some(Kind::Grid), _) | (None, "pgm" | "yaml" | "yml") => Product::Grid,
            _ => {
                let mend = "end it in .ply, .obj or .glb for a mesh, .pcd or .ply for a cloud, .txt for a trajectory, \
                            .nrrd for distances, .pgm for a 2D grid, or .g2o for the graph";
                return Err(Error::input(format_args!("--out {}", self.out.display()), "names no such format", mend));
            }
        })
    }
}

pub(super) fn run(args: Args) -> Result<()> {
    let (product, config, out) = (args.product()?, args.settings.load()?, &args.out);
    let selection = Selection { region: args.region, frame: args.frame, ..Selection::all(&config) };
    if args.robot.is_some() && !matches!(product, Product::Trajectory) {
        return Err(Error::input(
            "--robot",
            "robots' surfaces are merged, so only a trajectory is one's own",
            "end --out in .txt",
        ));
    }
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
        Product::Graph => {
            let Diagram { graph, situations, .. } = Diagram::of(&map.atlas);
            write_g2o(out, &graph, &Vec::from_iter(situations.iter().map(|situation| situation.place.serial)))?;
            format!("a graph of {} submaps", graph.nodes.len())
        }
        Product::Trajectory => {
            check_frames(&map.atlas, args.frame)?;
            let robot = args.robot.as_deref().map(|name| robot_number(&map.atlas, name)).transpose()?;
            format!("{} poses", write_map_trajectory(out, &map.atlas, Selection { robot, ..selection })?)
        }
        Product::Distances | Product::Grid => {
            write_field(&args, &map.atlas, &config, matches!(product, Product::Grid))?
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

fn robot_number(atlas: &Atlas, name: &str) -> Result<u32> {
    let robots: BTreeMap<_, _> = atlas
        .survey()
        .iter()
        .filter(|(it, _)| it.place.id.robot > 0)
        .map(|(it, now)| (now.robot.to_string(), it.place.id.robot))
        .collect();
    let known = || {
        Error::input(
            format_args!("--robot {name}"),
            "is not in the map",
            format_args!("its robots are {:?}", Vec::from_iter(robots.keys())),
        )
    };
    robots.get(name).copied().ok_or_else(known)
}

/// Of one coordinate frame: by default the last.
fn write_field(args: &Args, atlas: &Arc<Atlas>, config: &Config, flat: bool) -> Result<String> {
    let frame = args.frame.unwrap_or(atlas.frame());
    check_frames(atlas, Some(frame))?;
    let own = atlas
        .submaps()
        .into_iter()
        .filter(|submap| submap.situation().placement.frame == frame)
        .map(|submap| submap.place.cell);
    // No finer than the map is.
    let settings = SpaceSettings { cell: own.fold(config.space.cell, f64::max), ..config.space };
    let field = Field::new(Arc::clone(atlas), settings, Some(frame), Budget::of(config).field());
    let empty = || Error::input(args.map.display(), "has no free space", "map it with space.enabled on");
    let (bounds, probe) = (field.bounds().ok_or_else(empty)?, &mut field.probe(1 << 26)?);
    let (mut region, out) = (args.region.unwrap_or(bounds), &args.out);
    if !flat {
        let [x, y, z] = write_distances(out, probe, region, folder_of(out))?;
        return Ok(format!("{x} x {y} x {z} distances"));
    }
    let (mut sum, mut count) = (0.0, 0.0);
    atlas.trajectory(Selection { frame: Some(frame), ..Selection::default() }, |waypoint| {
        (sum, count) = (sum + waypoint.pose.translation()[2], count + 1.0);
        Ok(())
    })?;
    [region.low[2], region.high[2]] = args.height.unwrap_or([probe.level_of(sum / f64::max(count, 1.0)); 2]);
    let ([x, y], Region { low: [.., low], high: [.., high] }) =
        (write_occupancy(out, probe, region, folder_of(out))?, region);
    Ok(format!("a grid of {x} x {y} for heights from {low:.2} to {high:.2} m, as .pgm and .yaml,"))
}

/// Where a file's temporary companions go: beside it, unless it is a pipe or a device.
fn folder_of(file: &Path) -> &Path {
    let special = std::fs::metadata(file).is_ok_and(|found| !found.is_file());
    let parent = file.parent().map(|parent| if parent.as_os_str().is_empty() { Path::new(".") } else { parent });
    parent.filter(|parent| parent.is_dir() && !special).unwrap_or(crate::store::scratch_folder())
}

/// Refuses a coordinate frame that the map lacks, and warns of putting several into one file.
pub(super) fn check_frames(atlas: &Atlas, wanted: Option<u64>) -> Result<()> {
    let frames: BTreeSet<_> = atlas.submaps().iter().map(|submap| submap.situation().placement.frame).collect();
    match wanted {
        Some(frame) if !frames.contains(&frame) => {
            return Err(Error::input(
                format_args!("--frame {frame}"),
                "is not in the map",
                format_args!("give one of {:?}", Vec::from_iter(&frames)),
            ));
        }
        None if frames.len() > 1 => tracing::warn!(
            "the map's runs lie in unrelated coordinate frames {frames:?}, and all are written as they are; `voxeld export \
             --frame N` picks one, and `serve --same-frame` says that a robot's run shares its last one's"
        ),
        _ => {}
    }
    Ok(())
}
