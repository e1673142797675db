//! Links that a user gives: a closure between two sensor times, and a position at one.

use std::sync::Arc;

use nalgebra::{DMatrix, Matrix6};

use crate::atlas::{Atlas, Link, LinkKind, Submap};
use crate::graph::Standing;
use crate::{Config, Error, Pose, Result, Stamp};

/// A stamp this near to a frame's, in seconds, is that frame's.
const SAME_TIME: f64 = 1e-4;
/// The most submaps that are searched for one time. There is more than one where a clock has started again.
const SEARCHED: usize = 16;
/// A user may give no link to a submap that has so many.
const MOST: usize = 256;

/// Where a sensor was at one time.
pub(crate) struct Moment {
    pub robot: u32,
    /// Empty for whichever has the first frame of a submap.
    pub sensor: String,
    pub stamp: Stamp,
}

pub(crate) struct Closure {
    pub ends: [Moment; 2],
    pub first_from_second: Pose,
    /// By rows.
    pub covariance: Vec<f64>,
}

pub(crate) struct Position {
    pub moment: Moment,
    /// The point that was measured, in the sensor's frame.
    pub antenna: [f64; 3],
    pub position: [f64; 3],
    pub covariance: Vec<f64>,
}

/// In the top left corner.
fn information(covariance: &[f64], size: usize) -> Result<Matrix6<f64>> {
    let refusal = |problem: &str| {
        Error::input(
            "covariance",
            problem,
            format_args!("give {size} x {size} numbers by rows, with each variance above 0"),
        )
    };
    if covariance.len() != size * size {
        return Err(refusal(&format!("has {} numbers", covariance.len())));
    }
    let matrix = DMatrix::from_row_slice(size, size, covariance);
    if !covariance.iter().all(|value| value.abs() < 1e20) {
        return Err(refusal("holds a number that is not finite"));
    } else if (&matrix - matrix.transpose()).amax() > 1e-6 * matrix.amax() {
        return Err(refusal("is not symmetric"));
    }
    let inverse =
        matrix.cholesky().map(|root| root.inverse()).filter(|inverse| inverse.iter().all(|value| value.abs() < 1e14));
    let inverse = inverse.ok_or_else(|| refusal("is not positive definite"))?;
    Ok(Matrix6::from_fn(|row, column| inverse.get((row.min(column), row.max(column))).copied().unwrap_or(0.0)))
}

impl Moment {
    /// The latest submap that has it, the number of the waypoint before, and the sensor's pose in the frame of its links.
    fn find(&self, atlas: &Atlas, config: &Config) -> Result<(Arc<Submap>, u64, Pose)> {
        let (mut submaps, Self { robot, sensor, stamp }) = (atlas.survey(), self);
        let is_station = submaps.first().is_some_and(|(first, _)| first.place.id.robot > 0);
        submaps.retain(|(submap, _)| submap.place.id.robot == *robot);
        if submaps.is_empty() && (is_station || *robot > 0) {
            let mend = "give 0 to a robot, and to a station the robot's number from its status";
            return Err(Error::input("robot", format_args!("the map has no submap of robot {robot}"), mend));
        }
        let has_begun =
            |&at: &usize| submaps[at].1.marks.first().is_some_and(|first| stamp.since(first.stamp) > -SAME_TIME);
        for at in (0..submaps.len()).rev().filter(has_begun).take(SEARCHED) {
            let ((submap, own), mut poses) = (&submaps[at], Vec::new());
            let (mut next, count) = (0, submap.waypoint_count());
            while next < count {
                poses.extend(
                    (next..)
                        .zip(submap.waypoints(&mut next)?)
                        .map(|(number, it)| (number, it.sensor, it.stamp, own.adjusted(number, it.pose))),
                );
            }
            let run = own.place.id.run;
            if let Some((after, _)) =
                submaps.get(at + 1).filter(|(it, _)| it.place.id.run == run && !it.place.after_jump)
            {
                let own_from_after = own.own_from_odom(run) * after.place.odom_from_submap;
                poses.extend(
                    after
                        .waypoints(&mut 0)?
                        .into_iter()
                        .map(|it| (count, it.sensor, it.stamp, own_from_after * it.pose)),
                );
            }
            let name = poses
                .first()
                .filter(|_| sensor.is_empty())
                .map_or(sensor.as_str().into(), |first| Arc::clone(&first.1));
            poses.retain(|pose| pose.1 == name);
            let between = |[(number, _, start, before), (_, _, end, after)]: &[(u64, Arc<str>, Stamp, Pose); 2]| {
                let is_bridged = (start..=end).contains(&stamp)
                    && end.since(*start) <= config.poses.max_gap.as_secs_f64() + SAME_TIME;
                is_bridged.then(|| (*number, before.interpolate(after, stamp.since(*start) / end.since(*start))))
            };
            let exact = poses.iter().find(|pose| stamp.since(pose.2).abs() <= SAME_TIME).map(|pose| (pose.0, pose.3));
            if let Some((number, pose)) = exact.or_else(|| poses.array_windows().find_map(between)) {
                return Ok((Arc::clone(submap), number, pose));
            }
        }
        let whose = if sensor.is_empty() { String::new() } else { format!(" of {sensor:?}") };
        let arrived = if is_station { "its submap has arrived" } else { "the frames round that time have been sent" };
        let mend = format_args!("give a sensor's name and a time on its clock, after {arrived}");
        Err(Error::input("stamp_ns", format_args!("no frame{whose} was fused at or round {stamp} s"), mend))
    }
}

fn check_movable(submaps: &[&Submap]) -> Result<()> {
    match submaps.iter().all(|submap| submap.place.held) {
        true => Err(Error::input(
            "backend.correct",
            "those poses are not to be moved here",
            "map with --correct on, or tell the station",
        )),
        false => Ok(()),
    }
}

/// The fields are those that chose the submap and the pivot.
fn add_link(submap: &Submap, [field, lever]: [&str; 2], link: Link) -> Result<()> {
    if !submap.place.reaches(link.own_from_pivot) {
        return Err(Error::input(
            lever,
            "leads over a million voxels away",
            "give it in metres, in the sensor's frame",
        ));
    }
    submap.amend(|situation| {
        if situation.links.len() >= MOST {
            return Err(Error::input(field, format_args!("its submap has {MOST} links already"), "give fewer"));
        }
        situation.links.push(link);
        Ok(())
    })
}

impl Closure {
    /// The next solve decides on it. Within one submap it can change nothing.
    pub fn add(&self, atlas: &Atlas, config: &Config) -> Result<()> {
        let information = information(&self.covariance, 6)?;
        let (first, _, first_pose) = self.ends[0].find(atlas, config).map_err(|error| error.within("first"))?;
        let (second, _, second_pose) = self.ends[1].find(atlas, config).map_err(|error| error.within("second"))?;
        check_movable(&[&first, &second])?;
        let mut ends = [(first, first_pose * self.first_from_second), (second, second_pose)];
        ends.sort_by_key(|(submap, _)| submap.place.serial);
        let [(earlier, other_from_pivot), (later, own_from_pivot)] = ends;
        let (kind, other, standing) = (LinkKind::Outside, Some(earlier.place.id), Standing::New);
        add_link(
            &later,
            ["second", "first_from_second"],
            Link { kind, other, other_from_pivot, own_from_pivot, information, standing },
        )
    }
}

impl Position {
    /// It is passed over if the sensor has hardly moved since one that is about as good.
    pub fn add(&self, atlas: &Atlas, config: &Config) -> Result<()> {
        let (information, (submap, _, pose)) = (information(&self.covariance, 3)?, self.moment.find(atlas, config)?);
        check_movable(&[&submap])?;
        let (own_from_pivot, other_from_pivot) =
            (Pose::at(pose.transform(self.antenna).into()), Pose::at(self.position.into()));
        let situation = submap.situation();
        let repeats = |old: &Link| {
            let is_near = old.own_from_pivot.separation(&own_from_pivot).0 < 0.1 * situation.depth();
            old.kind == LinkKind::Position
                && old.standing != Standing::Dropped
                && is_near
                && 4.0 * old.information.trace() > information.trace()
        };
        if situation.links.iter().any(repeats) {
            return Ok(());
        }
        let (kind, other, standing) = (LinkKind::Position, None, Standing::New);
        add_link(
            &submap,
            ["time", "antenna"],
            Link { kind, other, other_from_pivot, own_from_pivot, information, standing },
        )
    }
}
