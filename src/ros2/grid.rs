//! The map round the robot as an occupancy grid, cut at the sensor's height.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use nalgebra::Vector3;
use rustdds::GUID;

use super::cdr::Cdr;
use super::dds::{Dds, Delivery, Publication};
use super::{NAMESPACE, Outlet};
use crate::actors::Pipeline;
use crate::atlas::Atlas;
use crate::formats::FrameNames;
use crate::geometry::Region;
use crate::{Occupancy, Pose, Result, Stamp};

const PERIOD: Duration = Duration::from_secs(1);
/// The most cells from the robot to each edge.
const REACH: f64 = 256.0;
/// It rests this many times as long as it works.
const REST: u32 = 9;

pub(super) struct Grid {
    frame: String,
    publication: Publication,
    /// The version of the map that the last grid showed, and who was there to get it.
    shown: Option<(u64, BTreeSet<GUID>)>,
}

impl Grid {
    pub fn new(dds: &Dds, names: &FrameNames) -> Result<Self> {
        let publication =
            dds.advertise(&format!("{NAMESPACE}/grid"), "nav_msgs/OccupancyGrid", Delivery::Latched(1))?;
        Ok(Self { frame: names.map.clone(), publication, shown: None })
    }
}

/// The last frame's stamp, and where it was taken.
fn last_place(atlas: &Atlas) -> Result<Option<(Stamp, [f64; 3])>> {
    for submap in atlas.newest(2) {
        let Some(mut last) = submap.waypoint_count().checked_sub(1) else { continue };
        if let Some((number, waypoint)) = (last..).zip(submap.waypoints(&mut last)?).last() {
            return Ok(Some((waypoint.stamp, submap.situation().in_map(number, waypoint.pose).translation())));
        }
    }
    Ok(None)
}

impl Outlet for Grid {
    fn publish(&mut self, pipeline: &Pipeline) -> Result<Duration> {
        let (shared, began) = (&pipeline.shared, Instant::now());
        let state = (shared.atlas.space_version.load(SeqCst), self.publication.subscribers());
        if state.1.is_empty() || self.shown.as_ref() == Some(&state) {
            return Ok(PERIOD);
        }
        let mut probe = shared.field.probe(1 << 20)?;
        let (bounds, (stamp, at)) = match shared.field.bounds().zip(last_place(&shared.atlas)?) {
            Some(known) => known,
            None if self.shown.is_none() => return Ok(PERIOD),
            // After a reset, a grid that is all unknown takes the place of the latched one.
            None => (Region { low: [0.0; 3], high: [probe.cell; 3] }, (Stamp::from_nanos(0), [0.0; 3])),
        };
        let (cell, z) = (probe.cell, probe.level_of(at[2]));

        // Its edges lie on those of the cells, so that it does not shimmer as the robot moves.
        let [low_x, low_y] = [0, 1].map(|a| (bounds.low[a].min(at[a]) / cell).max(at[a] / cell - REACH).floor() * cell);
        let [high_x, high_y] =
            [0, 1].map(|a| (bounds.high[a].max(at[a]) / cell).min(at[a] / cell + REACH).ceil() * cell);
        let grid = probe.slice(Region { low: [low_x, low_y, z], high: [high_x, high_y, z] }, 0.0)?;
        let mut message = Cdr::default();
        message.header(stamp, &self.frame).time(stamp).f32s([cell as f32]);
        message.count(grid.size[0]).count(grid.size[1]).pose(&Pose::at(Vector3::new(low_x, low_y, 0.0)));
        message.count(grid.occupancy.len()).0.extend(grid.occupancy.iter().map(|occupancy| match occupancy {
            Occupancy::Free => 0,
            Occupancy::Occupied => 100,
            Occupancy::Unknown => (-1_i8).cast_unsigned(),
        }));
        self.publication.send(message)?;
        self.shown = Some(state);
        Ok(PERIOD.max(REST * began.elapsed()))
    }
}
