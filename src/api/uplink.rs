//! A robot's link to its station.
//!
//! The map is the queue: the station says what it has, and the robot sends the rest. So a break or a
//! restart of either side loses nothing, and nothing here makes a frame wait.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use prost::Message;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tonic::Code;

use super::convert::{optional, required};
use super::dial::{StationRpc, root_cause};
use super::{ConnectOptions, wire};
use crate::actors::{Warnings, in_background};
use crate::atlas::{Atlas, Placement, Submap, SubmapId};
use crate::geometry::Warp;
use crate::paging::AnyShelf;
use crate::store::{PARCEL_FORMAT, pack_parcel};
use crate::{Error, ErrorKind, Pose, Result};

const REPORT_INTERVAL: Duration = Duration::from_secs(1);
const PREVIEW_INTERVAL: Duration = Duration::from_secs(2);
/// How often an idle link looks for a finished submap.
const PATROL: Duration = Duration::from_millis(200);
/// A call that takes longer has failed.
const PATIENCE: Duration = Duration::from_secs(30);
/// The first and the longest wait after a failure.
const BACKOFF: [Duration; 2] = [Duration::from_millis(250), Duration::from_secs(4)];
/// The least and the most bytes of one call. In between, it is sized to take about two seconds.
const PIECE: [usize; 2] = [8 << 10, 1 << 20];

pub(crate) struct UplinkOptions {
    pub url: String,
    pub connect: ConnectOptions,
    pub name: String,
    /// In bytes a second.
    pub bandwidth: Option<f64>,
    /// Where this run's odometry frame lies at the station.
    pub start: Option<Pose>,
    /// Whether the robot's submaps go where the station puts them.
    pub follows: bool,
}

/// What an uplink has done to the robot's map.
pub(crate) enum UplinkEvent {
    /// Submaps have gone where the station puts them.
    Moved,
    /// Submaps are marked as handed over. They are sent when the call returns, so it is to save the map.
    Marked,
}

/// What the last calls have shown.
#[derive(Default)]
struct Known {
    /// `None` while the link is down.
    response: Option<wire::ReportResponse>,
    /// The last number of each span of submaps that the station has, by its run and its first.
    taken: BTreeMap<(u64, u32), u32>,
    /// No more submaps are to come; and whether the station has said since that it has saved all.
    leaving: bool,
    saved: bool,
    refused: BTreeSet<SubmapId>,
    station_from_odom: Option<Pose>,
    /// For each of the robot's odometry frames, the station's frame that it lies in.
    frames: BTreeMap<u64, u64>,
    /// Submaps from this serial number on are not sent yet.
    held_back: Option<u64>,
    sent_bytes: u64,
    failure: Option<Error>,
    failures: u32,
}

pub(crate) struct Uplink {
    atlas: Arc<Atlas>,
    options: UplinkOptions,
    run: u64,
    rpc: StationRpc,
    threads: rayon::ThreadPool,
    known: Mutex<Known>,
    pub warnings: Warnings,
    tell: Box<dyn Fn(UplinkEvent) + Send + Sync>,
}

/// What the sending loop keeps from call to call.
struct Sender {
    parcel: Option<wire::UploadRequest>,
    piece: usize,
    cursor: Bytes,
    report_at: Instant,
    /// With the submap and the revision that the last preview showed.
    preview_at: (Instant, Option<(u64, u64)>),
}

impl Uplink {
    /// It does nothing until it is [run](Self::run). An address or a token that can never work is refused here.
    pub fn new(
        atlas: &Arc<Atlas>,
        options: UplinkOptions,
        tell: impl Fn(UplinkEvent) + Send + Sync + 'static,
    ) -> Result<Arc<Self>> {
        super::check_robot_name(&options.name)?;
        let (rpc, threads) = (options.connect.dial_station(&options.url)?, in_background("uplink")?);
        // A map that is only read stands for its last run.
        let run = atlas.submaps().last().filter(|_| atlas.run() == 0).map_or(atlas.run(), |last| last.place.id.run);
        let (known, warnings) = Default::default();
        Ok(Arc::new(Self {
            atlas: Arc::clone(atlas),
            options,
            run,
            rpc,
            threads,
            known,
            warnings,
            tell: Box::new(tell),
        }))
    }

    /// The finished submaps that the station lacks, oldest first.
    fn backlog(&self) -> Vec<Arc<Submap>> {
        let (mut submaps, known) = (self.atlas.submaps(), self.known.lock());
        submaps.retain(|submap| {
            let id = submap.place.id;
            let span = known.taken.range((id.run, 0)..=(id.run, id.number)).next_back();
            submap.is_finished()
                && known.held_back.is_none_or(|first| submap.place.serial < first)
                && span.is_none_or(|(_, &last)| last < id.number)
                && !known.refused.contains(&id)
        });
        submaps
    }

    pub fn status(&self) -> wire::UplinkStatus {
        let (backlog_submaps, known) = (self.backlog().len() as u64, self.known.lock());
        wire::UplinkStatus {
            name: self.options.name.clone(),
            connected: known.response.is_some(),
            failure: known.failure.as_ref().map(Error::to_string).unwrap_or_default(),
            joined: known.response.as_ref().is_some_and(|response| response.joined),
            station_from_odom: known.station_from_odom.map(|pose| (pose * self.atlas.refined_from_given()).into()),
            backlog_submaps,
            refused_submaps: known.refused.len() as u64,
            sent_bytes: known.sent_bytes,
        }
    }

    /// Returns once the station has saved or refused every submap. No more may be finished from now on.
    pub async fn emptied(&self) {
        self.known.lock().leaving = true;
        while !self.known.lock().saved {
            sleep(PATROL / 4).await;
        }
    }

    /// Returns why, once the station has refused the robot or cannot be reached for a while.
    pub async fn given_up(&self) -> Error {
        loop {
            sleep(PATROL).await;
            let known = self.known.lock();
            if let Some(error) = known.failure.clone().filter(|error| {
                error.kind() == ErrorKind::Input || error.kind() == ErrorKind::Link && known.failures > 5
            }) {
                return error;
            }
        }
    }

    /// Sends only the submaps before this serial number, for now.
    pub fn hold_back(&self, first: u64) {
        self.known.lock().held_back = Some(first);
    }

    pub async fn run(self: Arc<Self>) {
        let now = Instant::now();
        let (mut sender, mut backoff) = (
            Sender { parcel: None, piece: 8 * PIECE[0], cursor: Bytes::new(), report_at: now, preview_at: (now, None) },
            BACKOFF[0],
        );
        loop {
            let Err(error) = self.step(&mut sender).await else {
                backoff = BACKOFF[0];
                continue;
            };
            self.fail(error.within(format_args!("the station at {}", self.options.url)));
            (sender.report_at, sender.piece) = (Instant::now(), (sender.piece / 2).max(PIECE[0]));
            sleep(backoff).await;
            backoff = (2 * backoff).min(BACKOFF[1]);
        }
    }

    fn fail(&self, error: Error) {
        let mut known = self.known.lock();
        // A link that is down fails in many words.
        if !known
            .failure
            .as_ref()
            .is_some_and(|old| *old == error || [old.kind(), error.kind()] == [ErrorKind::Link; 2])
        {
            self.warnings.warn("link", error.to_string());
        }
        (known.response, known.failure, known.failures) = (None, Some(error), known.failures + 1);
    }

    async fn step(self: &Arc<Self>, sender: &mut Sender) -> Result<()> {
        if Instant::now() >= sender.report_at {
            self.report(sender).await?;
            sender.report_at = Instant::now() + REPORT_INTERVAL;
        }
        match self.backlog().into_iter().next() {
            Some(submap) => self.upload(submap, sender).await,
            None => {
                if self.known.lock().leaving {
                    sender.report_at = Instant::now();
                }
                sleep(PATROL).await;
                Ok(())
            }
        }
    }

    fn caller(&self) -> Option<wire::Caller> {
        let runs =
            self.atlas.submaps().into_iter().rev().map(|submap| submap.place.id.run).filter(|&run| run != self.run);
        Some(wire::Caller { name: self.options.name.clone(), run: self.run, earlier_runs: runs.take(1).collect() })
    }

    /// Makes a call, and then waits for as long as its bytes take at the bandwidth.
    async fn call<T>(
        &self,
        bytes: usize,
        call: impl Future<Output = Result<tonic::Response<T>, tonic::Status>>,
    ) -> Result<T, tonic::Status> {
        let due =
            Instant::now() + Duration::from_secs_f64(self.options.bandwidth.map_or(0.0, |rate| bytes as f64 / rate));
        let answer = timeout(PATIENCE, call)
            .await
            .unwrap_or_else(|_| Err(tonic::Status::deadline_exceeded("it does not answer")));
        self.known.lock().sent_bytes += if answer.is_ok() { bytes as u64 } else { 0 };
        sleep_until(due).await;
        answer.map(tonic::Response::into_inner)
    }

    async fn off_runtime<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let this = Arc::clone(self);
        tokio::task::spawn_blocking(move || this.threads.install(|| work(&this))).await.map_err(Error::other)?
    }

    async fn report(self: &Arc<Self>, sender: &mut Sender) -> Result<()> {
        let last = self.atlas.submaps().pop().filter(|last| last.place.id.run == self.atlas.run());
        let shown = last.as_ref().map(|last| (last.place.serial, last.voxels.extent().revision));
        let previews = shown != sender.preview_at.1 && Instant::now() >= sender.preview_at.0;
        let (odom_from_sensor, preview) =
            self.off_runtime(move |_| last.map_or(Ok((None, None)), |last| glance(&last, previews))).await?;
        let leaving = self.known.lock().leaving;
        let (backlog_submaps, cursor) =
            (self.backlog().len() as u64, self.options.follows.then(|| sender.cursor.clone()));
        let save = leaving && backlog_submaps == 0;
        let request =
            wire::ReportRequest { caller: self.caller(), backlog_submaps, odom_from_sensor, preview, cursor, save };
        let (start, bytes) = (Instant::now(), request.encoded_len());
        let mut response = self.call(bytes, self.rpc.clone().report(request)).await.map_err(failure)?;
        if previews {
            // Previews take at most a tenth of the link's time.
            sender.preview_at = (start + PREVIEW_INTERVAL.max(10 * start.elapsed()), shown);
        }
        response.warnings.drain(..).for_each(|warning| self.warnings.warn("station", warning));
        self.follow(&std::mem::take(&mut response.placements))?;
        sender.cursor = response.cursor.clone();
        let mut known = self.known.lock();
        if known.response.as_ref().is_none_or(|old| old.joined != response.joined) {
            tracing::info!(
                "the station has this robot as {:?}, {}",
                self.options.name,
                if response.joined { "in its own frame" } else { "in a frame apart" }
            );
        }
        known.taken = response.taken.iter().map(|span| ((span.run, span.first), span.last)).collect();
        known.station_from_odom = optional("station_from_odom", response.station_from_odom)?;
        (known.response, known.failure, known.failures) = (Some(response), None, 0);
        drop(known);
        let saved = save && self.backlog().is_empty();
        self.known.lock().saved = saved;
        Ok(())
    }

    /// The runs that the station has in one frame share the first one's number here, and its part up to any jump.
    fn follow(&self, placements: &[wire::Submap]) -> Result<()> {
        if placements.is_empty() {
            return Ok(());
        }
        let mut given = HashMap::new();
        for placement in placements {
            let id = SubmapId { robot: 0, ..required("id", placement.id)? };
            given.insert(id, (Warp::try_from(placement)?, placement.frame));
        }
        let (own, mut known, mut moves) = (self.atlas.survey(), self.known.lock(), HashMap::new());
        known.frames.extend(own.iter().filter_map(|(it, _)| Some((it.place.frame, given.get(&it.place.id)?.1))));
        let first_parts =
            HashMap::<_, _>::from_iter(own.iter().rev().map(|(it, now)| (it.place.frame, now.placement.part)));
        for (submap, now) in own {
            let at_station = known.frames.get(&submap.place.frame);
            let Some((&frame, _)) = known.frames.iter().find(|&(_, other)| Some(other) == at_station) else { continue };
            let warp = given.remove(&submap.place.id).map(|(warp, _)| warp);
            if let Some(mut warp) = warp.or_else(|| now.solved.then(|| now.placement.warp.clone())) {
                warp.corrections.truncate(now.own_marks().len());
                let joined = first_parts.get(&frame).filter(|_| now.placement.part == first_parts[&submap.place.frame]);
                moves.insert(submap.place.id, Placement { warp, frame, part: *joined.unwrap_or(&now.placement.part) });
            }
        }
        drop(known);
        if self.atlas.relocate(moves) {
            (self.tell)(UplinkEvent::Moved);
        }
        Ok(())
    }

    async fn upload(self: &Arc<Self>, submap: Arc<Submap>, sender: &mut Sender) -> Result<()> {
        let id = submap.place.id;
        sender.parcel.take_if(|parcel| parcel.id != Some(id.into()));
        let parcel = match &mut sender.parcel {
            Some(parcel) => parcel,
            none => none.insert(self.off_runtime(move |this| this.pack(&submap)).await?),
        };
        let piece = sender.piece.min(self.options.bandwidth.map_or(usize::MAX, |rate| rate as usize / 2 + 1));
        let rest = parcel.data.slice(parcel.offset as usize..);
        let (data, epoch) =
            (rest.slice(..piece.min(rest.len())), self.known.lock().response.as_ref().map(|it| it.epoch));
        let request = wire::UploadRequest { caller: self.caller(), data, epoch, ..parcel.clone() };
        let (start, bytes) = (Instant::now(), request.encoded_len());
        match self.call(bytes, self.rpc.clone().upload(request)).await {
            Ok(answer) if answer.offset < parcel.length => {
                parcel.offset = answer.offset;
                sender.piece = ((piece as f64 * (2.0 / start.elapsed().as_secs_f64()).min(2.0)) as usize)
                    .clamp(PIECE[0], PIECE[1]);
                return Ok(());
            }
            Ok(_) => _ = self.known.lock().taken.insert((id.run, id.number), id.number),
            Err(status) if status.code() == Code::InvalidArgument => {
                self.warnings.warn("refused_submap", format!("at the station, {}", status.message()));
                self.known.lock().refused.insert(id);
            }
            Err(status) => return Err(failure(status)),
        }
        sender.parcel = None;
        Ok(())
    }

    /// With all of its bytes.
    fn pack(&self, submap: &Submap) -> Result<wire::UploadRequest> {
        let place = submap.place;
        if !submap.situation().handed_over {
            self.backlog().iter().for_each(|submap| submap.amend(|situation| situation.handed_over = true));
            (self.tell)(UplinkEvent::Marked);
        }
        let data =
            pack_parcel(&self.atlas, submap, self.options.start.filter(|_| place.frame == self.atlas.own_frame))?;
        submap.put_away(u64::MAX);
        let (revision, length, checksum) = (submap.voxels.extent().revision, data.len() as u64, crc32fast::hash(&data));
        Ok(wire::UploadRequest {
            id: Some(place.id.into()),
            revision,
            format: PARCEL_FORMAT,
            length,
            checksum,
            data,
            ..Default::default()
        })
    }
}

fn failure(status: tonic::Status) -> Error {
    match (status.code(), std::error::Error::source(&status)) {
        (_, Some(source)) => Error::new(
            ErrorKind::Link,
            format_args!("cannot be reached ({}); is `voxeld station` running there?", root_cause(source)),
        ),
        (Code::Unimplemented, _) => Error::new(ErrorKind::Input, "is no station; run `voxeld station` there"),
        (Code::Unauthenticated, _) => {
            Error::new(ErrorKind::Input, "the token is missing or wrong; give this robot's own")
        }
        (Code::PermissionDenied | Code::AlreadyExists | Code::FailedPrecondition, _) => {
            Error::new(ErrorKind::Input, status.message())
        }
        _ => Error::other(status.message()),
    }
}

/// The pose of a submap's last frame, and if asked its preview.
fn glance(submap: &Submap, previews: bool) -> Result<(Option<wire::Transform>, Option<wire::Preview>)> {
    let (place, mut last) = (submap.place, submap.waypoint_count().saturating_sub(1));
    let pose = submap.waypoints(&mut last)?.pop().map(|waypoint| (place.odom_from_submap * waypoint.pose).into());
    let Some(points) = previews.then(|| submap.preview()).transpose()? else { return Ok((pose, None)) };
    let step = points.iter().flat_map(|(at, _)| at).fold(1e-3, |most, at| at.abs().max(most)) / f64::from(i16::MAX);
    let points = points
        .into_iter()
        .flat_map(|(at, color)| at.into_iter().flat_map(move |at| ((at / step) as i16).to_le_bytes()).chain(color));
    Ok((
        pose,
        Some(wire::Preview {
            map_from_points: Some(place.odom_from_submap.into()),
            step,
            points: points.collect(),
            ..Default::default()
        }),
    ))
}
