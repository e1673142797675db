//! What a station knows of its robots beside their submaps: who holds each name, and how its link is doing.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tonic::Status;

use super::wire;
use crate::atlas::{Atlas, Situation, SubmapId};
use crate::{Error, Pose, Result};

/// A robot that is silent for so long counts as away, and another run may take its name.
const LEASE: Duration = Duration::from_secs(10);
const MOST_ROBOTS: usize = 1024;

pub(crate) fn check_robot_name(name: &str) -> Result<()> {
    if (1..=64).contains(&name.len()) && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte))
    {
        return Ok(());
    }
    let shown: String = name.chars().take(64).collect();
    Err(Error::input(
        "name",
        format_args!("{shown:?} is no robot's name"),
        "use 1 to 64 ASCII letters, digits and `_-.`",
    ))
}

/// A submap that is on its way.
pub(super) struct Arriving {
    pub id: SubmapId,
    /// Its revision, length and checksum.
    pub label: (u64, u64, u32),
    pub bytes: Vec<u8>,
}

#[derive(Default)]
pub(super) struct Robot {
    pub number: u32,
    /// The run that holds the name, and when it last called.
    holder: Option<(u64, Instant)>,
    /// When another last claimed the name.
    rival: Option<Instant>,
    pub arriving: Option<Arriving>,
    pub backlog: u64,
    pub received_bytes: u64,
    pub refused: u64,
    pub odom_from_sensor: Option<Pose>,
    /// With `odom_from_points`.
    pub preview: Option<(Pose, wire::Preview)>,
}

impl Robot {
    pub fn is_connected(&self) -> bool {
        self.holder.is_some_and(|(_, seen)| seen.elapsed() < LEASE)
    }

    pub fn has_rival(&self) -> bool {
        self.rival.is_some_and(|claimed| claimed.elapsed() < LEASE)
    }
}

pub(super) struct Fleet {
    atlas: Arc<Atlas>,
    robots: Mutex<BTreeMap<Arc<str>, Robot>>,
}

/// Where a robot is at the station.
pub(super) struct Berth {
    pub submaps: u64,
    pub last: Arc<Situation>,
    pub joined: bool,
}

impl Berth {
    /// `station_from_odom` of a run, and the frame that it leads to.
    pub fn of_run(&self, run: u64) -> Option<(Pose, u64)> {
        (self.last.place.id.run == run)
            .then(|| (self.last.pose() * self.last.own_from_odom(run), self.last.placement.frame))
    }
}

fn held_by_others(robots: &BTreeMap<Arc<str>, Robot>, name: &str) -> usize {
    let others = robots.iter().filter(|(other, _)| &***other != name).filter_map(|(_, robot)| robot.arriving.as_ref());
    others.map(|arriving| arriving.label.1 as usize).sum()
}

impl Fleet {
    pub fn new(atlas: &Arc<Atlas>) -> Self {
        let robots = atlas.robots().into_iter().map(|(name, number)| (name, Robot { number, ..Robot::default() }));
        Self { atlas: Arc::clone(atlas), robots: Mutex::new(robots.collect()) }
    }

    /// Lets `visit` change a caller's entry, if the name is the caller's. It is also told the bytes that other robots'
    /// submaps take on their way.
    pub fn visit<R>(
        &self,
        caller: &wire::Caller,
        visit: impl FnOnce(&Arc<str>, &mut Robot, usize) -> R,
    ) -> Result<R, Status> {
        check_robot_name(&caller.name).map_err(|error| Status::failed_precondition(error.to_string()))?;
        let (robots, name) = (&mut *self.robots.lock(), Arc::<str>::from(caller.name.as_str()));
        if robots.len() >= MOST_ROBOTS && !robots.contains_key(&name) {
            return Err(Status::resource_exhausted(format!(
                "the station has {MOST_ROBOTS} robots; keep to one name for each"
            )));
        }
        let number = robots.values().map(|robot| robot.number).max().unwrap_or(0) + 1;
        let held = held_by_others(robots, &name);
        let robot = robots.entry(Arc::clone(&name)).or_insert_with(|| Robot { number, ..Robot::default() });
        if let Some((holder, _)) = robot.holder.filter(|&(holder, _)| holder != caller.run) {
            if robot.is_connected() && !caller.earlier_runs.contains(&holder) {
                robot.rival = Some(Instant::now());
                let mend = "give each its own with --name; after a restart with no --map, this passes within 10 s";
                return Err(Status::already_exists(format!("another robot is connected as {name:?}; {mend}")));
            }
            (robot.odom_from_sensor, robot.preview) = (None, None);
        }
        robot.holder = Some((caller.run, Instant::now()));
        Ok(visit(&name, robot, held))
    }

    /// Ends a robot's upload.
    pub fn settle(&self, name: &str, is_taken: bool) {
        if let Some(robot) = self.robots.lock().get_mut(name) {
            (robot.arriving, robot.backlog) = (None, robot.backlog.saturating_sub(is_taken.into()));
        }
    }

    /// If the other robots' submaps take more than `left` bytes on their way, lets go of those whose robots are away.
    pub fn make_room(&self, name: &str, left: usize) {
        let robots = &mut *self.robots.lock();
        if held_by_others(robots, name) > left {
            let away = robots.iter_mut().filter(|(other, robot)| &***other != name && !robot.is_connected());
            away.for_each(|(_, robot)| robot.arriving = None);
        }
    }

    /// By robot.
    pub fn berths(&self) -> HashMap<u32, Berth> {
        let (mut berths, frame) = (HashMap::<_, Berth>::new(), self.atlas.frame());
        for (submap, last) in self.atlas.survey() {
            let submaps = berths.get(&submap.place.id.robot).map_or(1, |berth| berth.submaps + 1);
            berths.insert(submap.place.id.robot, Berth { submaps, joined: last.placement.frame == frame, last });
        }
        berths
    }

    fn each<T>(&self, show: impl Fn(&str, &Robot, Option<&Berth>, Option<(Pose, u64)>) -> Option<T>) -> Vec<T> {
        let (berths, robots) = (self.berths(), self.robots.lock());
        let show = |(name, robot): (&Arc<str>, &Robot)| {
            let berth = berths.get(&robot.number);
            show(name, robot, berth, berth.zip(robot.holder).and_then(|(berth, (run, _))| berth.of_run(run)))
        };
        robots.iter().filter_map(show).collect()
    }

    pub fn status(&self) -> Vec<wire::RobotStatus> {
        self.each(|name, robot, berth, placed| {
            Some(wire::RobotStatus {
                name: name.into(),
                robot: robot.number,
                connected: robot.is_connected(),
                silent_s: robot.holder.map(|(_, seen)| seen.elapsed().as_secs_f64()),
                backlog_submaps: robot.backlog,
                submaps: berth.map_or(0, |berth| berth.submaps),
                refused_submaps: robot.refused,
                received_bytes: robot.received_bytes,
                joined: berth.is_some_and(|berth| berth.joined),
                frame: berth.map(|berth| berth.last.placement.frame),
                map_from_sensor: placed
                    .zip(robot.odom_from_sensor)
                    .map(|((map_from_odom, _), pose)| (map_from_odom * pose).into()),
            })
        })
    }

    pub fn previews(&self) -> Vec<wire::Preview> {
        self.each(|_, robot, _, placed| {
            let (odom_from_points, preview) = robot.preview.clone().filter(|_| robot.is_connected())?;
            let map_from_points =
                Some(placed.map_or(odom_from_points, |(map_from_odom, _)| map_from_odom * odom_from_points).into());
            Some(wire::Preview {
                robot: robot.number,
                map_from_points,
                frame: placed.map(|(_, frame)| frame),
                ..preview
            })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::atlas::tests::Bench;

    #[test]
    fn what_a_robot_that_is_away_had_sent_goes_only_when_another_needs_its_room() {
        let fleet = Fleet::new(&Bench::new("").atlas);
        for (name, holder) in [("away", None), ("here", Some((1, Instant::now())))] {
            let id = SubmapId { robot: 1, run: 1, number: 0 };
            let arriving = Some(Arriving { id, label: (1, 100, 0), bytes: Vec::new() });
            fleet.robots.lock().insert(name.into(), Robot { holder, arriving, ..Robot::default() });
        }
        let held_after = |(name, left)| {
            fleet.make_room(name, left);
            held_by_others(&fleet.robots.lock(), "")
        };
        assert_eq!([("new", 200), ("away", 0), ("new", 199)].map(held_after), [200, 200, 100]);
    }
}
