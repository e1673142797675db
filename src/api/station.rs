//! The `Station` service: takes robots' submaps into the map, and tells each where it is.

use std::ops::RangeInclusive;
use std::sync::Arc;

use bytes::Bytes;
use tonic::{Request, Response, Status};

use super::convert::optional;
use super::fleet::{Arriving, Fleet, Robot};
use super::hub::{Hub, off_runtime};
use super::{Access, wire};
use crate::actors::{Shared, Work, in_background};
use crate::atlas::{Atlas, PREVIEW_POINTS, SubmapId};
use crate::paging::Patience;
use crate::store::{Lease, PARCEL_FORMAT, admit_parcel};
use crate::{Error, Result};

/// The most placements in one answer, which keeps it under 4 MiB.
const MOST_PLACEMENTS: usize = 1024;

pub(super) struct Station {
    hub: Arc<Hub>,
    fleet: Arc<Fleet>,
    access: Access,
    /// Held while a submap goes into the map.
    threads: Arc<tokio::sync::Mutex<rayon::ThreadPool>>,
}

/// What an upload has led to.
enum Progress {
    At(u64),
    Whole(Vec<u8>),
}

impl Station {
    pub fn new(hub: &Arc<Hub>, fleet: Arc<Fleet>, access: Access) -> Result<Self> {
        Ok(Self { hub: Arc::clone(hub), fleet, access, threads: Arc::new(in_background("admit")?.into()) })
    }

    fn caller<T>(&self, request: &Request<T>, caller: &Option<wire::Caller>) -> Result<wire::Caller, Status> {
        let caller = caller.clone().unwrap_or_default();
        match self.access.robot_of(request.metadata().as_ref()).filter(|&name| name != caller.name) {
            Some(name) => Err(Status::permission_denied(format!(
                "the token is that of the robot {name:?}; give that --name, or this robot's own token"
            ))),
            None => Ok(caller),
        }
    }

    /// Adds a request's bytes to those before.
    fn gather(
        &self,
        request: &wire::UploadRequest,
        id: wire::SubmapId,
        robot: &mut Robot,
        others: usize,
    ) -> Result<Progress> {
        let &wire::UploadRequest { revision, format, length, checksum, offset, ref data, epoch, .. } = request;
        let Shared { atlas, keeper, .. } = &*self.hub.pipeline.shared;
        let (id, room) = (SubmapId { robot: robot.number, run: id.run, number: id.number }, keeper.budget.waiting());
        robot.received_bytes += data.len() as u64;
        if epoch.is_some_and(|epoch| epoch != atlas.epoch()) {
            return Err(Error::other("has been restarted or emptied; what it lacks is sent again"));
        } else if atlas.has_taken(id) {
            return Ok(Progress::At(length));
        } else if !(1..=PARCEL_FORMAT).contains(&format) {
            return Err(Error::input(
                "format",
                format_args!("is {format}, and this station reads up to {PARCEL_FORMAT}"),
                "use a newer voxeld at the station",
            ));
        } else if length > room as u64 {
            let mend = "raise the station's --memory, or the robot's --voxel";
            return Err(Error::input(
                "length",
                format_args!("{length} bytes are over the limit of {room}, an eighth of the station's memory"),
                mend,
            ));
        } else if self.hub.pipeline.is_paused() {
            return Err(Error::other("is paused; `voxeld resume` ends that, and the robot's submaps wait till then"));
        } else if keeper.is_full() {
            return Err(Error::other("the station's map has reached store.quota; raise it"));
        }
        let label = (revision, length, checksum);
        robot.arriving.take_if(|arriving| (arriving.id, arriving.label) != (id, label));
        if robot.arriving.is_none() && others + length as usize > room {
            return Err(Error::other("the station has no room for one more submap just now; it is sent again"));
        }
        let bytes = &mut robot
            .arriving
            .get_or_insert_with(|| Arriving { id, label, bytes: Vec::with_capacity(length as usize) })
            .bytes;
        if offset == bytes.len() as u64 {
            bytes.extend_from_slice(&data[..data.len().min((length - offset) as usize)]);
        }
        match bytes.len() as u64 {
            at if at < length => Ok(Progress::At(at)),
            _ if crc32fast::hash(bytes) == checksum => Ok(Progress::Whole(std::mem::take(bytes))),
            _ => Err(Error::input("checksum", "does not fit its bytes", "check the robot's memory and the link")),
        }
    }

    async fn take(
        &self,
        caller: &wire::Caller,
        request: &wire::UploadRequest,
        id: wire::SubmapId,
    ) -> Result<Result<u64>, Status> {
        let Shared { atlas, keeper, .. } = &*self.hub.pipeline.shared;
        let epoch = request.epoch.unwrap_or(atlas.epoch());
        self.fleet.make_room(&caller.name, keeper.budget.waiting().saturating_sub(request.length as usize));
        let parcel = match self.fleet.visit(caller, |_, robot, others| self.gather(request, id, robot, others))? {
            Ok(Progress::Whole(parcel)) => parcel,
            Ok(Progress::At(offset)) => return Ok(Ok(offset)),
            Err(error) => return Ok(Err(error)),
        };
        let (threads, caller, length) = (Arc::clone(&self.threads).lock_owned().await, caller.clone(), request.length);
        let (pipeline, fleet) = (Arc::clone(&self.hub.pipeline), Arc::clone(&self.fleet));
        // It goes on if the call breaks, and the robot's next try then finds it there.
        let admit = move || {
            let (name, robot) = fleet.visit(&caller, |name, robot, _| (Arc::clone(name), robot.number))?;
            let (shared, own) = (&pipeline.shared, SubmapId { robot, run: id.run, number: id.number });
            let room = Lease { keeper: &shared.keeper, patience: Patience::Wait, pulse: &|| () };
            let admit = || match shared.atlas.has_taken(own) {
                true => Ok(()),
                false => admit_parcel((&shared.atlas, epoch), (&name, own), parcel.into(), &room),
            };
            let admitted = shared.timings.time(Work::Decode, || threads.install(admit)).0;
            fleet.settle(&name, admitted.is_ok());
            pipeline.admitted();
            Ok(admitted.map(|()| length))
        };
        tokio::task::spawn_blocking(admit)
            .await
            .unwrap_or_else(|_| Ok(Err(Error::input("its content", "cannot be read", "check the robot's version"))))
    }
}

#[tonic::async_trait]
impl wire::station_server::Station for Station {
    async fn report(&self, request: Request<wire::ReportRequest>) -> Result<Response<wire::ReportResponse>, Status> {
        let (caller, wire::ReportRequest { backlog_submaps, odom_from_sensor, preview, cursor, save, .. }) =
            (self.caller(&request, &request.get_ref().caller)?, request.into_inner());
        let (fleet, shared) = (Arc::clone(&self.fleet), Arc::clone(&self.hub.pipeline.shared));
        let report = move || {
            let pose = optional("odom_from_sensor", odom_from_sensor)?;
            let preview = preview.map(checked_preview).transpose()?;
            let visited = fleet.visit(&caller, |name, robot, _| {
                (robot.backlog, robot.odom_from_sensor, robot.preview) =
                    (backlog_submaps, pose, preview.or(robot.preview.take()));
                let rival =
                    format!("another robot claims the name {name:?}, and is refused; give each its own with --name");
                (robot.number, Vec::from_iter(robot.has_rival().then_some(rival)))
            });
            Ok(visited.and_then(|(robot, warnings)| {
                let (Shared { atlas, keeper, .. }, berth) = (&*shared, fleet.berths().remove(&robot));
                let span = |(run, numbers): (u64, RangeInclusive<u32>)| wire::SubmapSpan {
                    run,
                    first: *numbers.start(),
                    last: *numbers.end(),
                };
                let (epoch, taken) = (atlas.epoch(), atlas.taken(robot).into_iter().map(span).collect());
                if save && keeper.status().lasting {
                    keeper.save(&|| ()).map_err(|error| Status::unavailable(error.to_string()))?;
                }
                let station_from_odom =
                    berth.as_ref().and_then(|berth| berth.of_run(caller.run)).map(|(pose, _)| pose.into());
                let joined = berth.is_some_and(|berth| berth.joined) && station_from_odom.is_some();
                let (placements, cursor) = cursor.map(|cursor| placements(atlas, robot, &cursor)).unwrap_or_default();
                Ok(Response::new(wire::ReportResponse {
                    robot,
                    taken,
                    joined,
                    station_from_odom,
                    placements,
                    cursor,
                    warnings,
                    epoch,
                }))
            }))
        };
        off_runtime(report).await?.inspect_err(|status| self.hub.warn("robot", status.message().into()))
    }

    async fn upload(&self, request: Request<wire::UploadRequest>) -> Result<Response<wire::UploadResponse>, Status> {
        let (caller, request) = (self.caller(&request, &request.get_ref().caller)?, request.into_inner());
        let id = request.id.ok_or_else(|| Status::invalid_argument("id: is missing; set it"))?;
        match self.take(&caller, &request, id).await? {
            Ok(offset) => Ok(Response::new(wire::UploadResponse { offset })),
            Err(error) if error.kind() == crate::ErrorKind::Input => {
                let text = format!("submap {} of run {:x} of {} is refused: {error}", id.number, id.run, caller.name);
                self.fleet.visit(&caller, |_, robot, _| (robot.refused, robot.arriving) = (robot.refused + 1, None))?;
                self.hub.warn("refused_submap", text.clone());
                Err(Status::invalid_argument(text))
            }
            Err(error) => Err(Status::unavailable(error.to_string())),
        }
    }
}

/// A robot's submaps that have moved since a cursor, in the order of their moves, and the next cursor. That is the map's
/// epoch, and the version and the serial number of the last move that was told.
fn placements(atlas: &Atlas, robot: u32, cursor: &[u8]) -> (Vec<wire::Submap>, Bytes) {
    let (epoch, version) = (atlas.epoch(), atlas.version());
    let since = match Vec::from_iter(cursor.as_chunks().0.iter().take(4).copied().map(u64::from_le_bytes))[..] {
        [known, version, serial] if known == epoch => Some((version, serial)),
        _ => None,
    };
    let own = atlas.submaps().into_iter().filter(|submap| submap.place.id.robot == robot);
    let mut moves = Vec::from_iter(own.map(|submap| ((submap.moved(), submap.place.serial), submap)));
    moves.retain(|&(key, _)| Some(key) > since && key.0 <= version);
    moves.sort_unstable_by_key(|&(key, _)| key);
    moves.truncate(MOST_PLACEMENTS);
    let (version, serial) = moves.get(MOST_PLACEMENTS - 1).map_or((version, u64::MAX), |&(key, _)| key);
    let cursor = [epoch, version, serial].map(u64::to_le_bytes).concat();
    (moves.iter().map(|(_, submap)| (&*submap.situation()).into()).collect(), cursor.into())
}

fn checked_preview(preview: wire::Preview) -> Result<(crate::Pose, wire::Preview)> {
    let is_sound = preview.points.len() <= 9 * PREVIEW_POINTS
        && preview.points.len().is_multiple_of(9)
        && (0.0..=1e3).contains(&preview.step);
    if !is_sound {
        return Err(Error::input(
            "preview",
            "is too large or cut short",
            format_args!("send up to {PREVIEW_POINTS} points of 9 bytes"),
        ));
    }
    // A copy holds no more of the request than it needs.
    let points = Bytes::copy_from_slice(&preview.points);
    Ok((
        super::convert::required("preview.map_from_points", preview.map_from_points)?,
        wire::Preview { points, ..preview },
    ))
}
