//! The pipeline: ingest, integration, meshing, the backend, fusion and swapping as supervised actors, joined by bounded
//! queues. Where poses are estimated, odometry comes before ingest. Where they are estimated or corrected, tracking comes
//! after it.
//!
//! Each actor has its own thread and is a thin loop round an algorithm. Its state, its queue and the map belong to
//! the pipeline, so a restart loses only the message in hand. Nothing here knows of protobuf.

mod backend;
mod budget;
mod faults;
mod fusion;
mod ingest;
mod integration;
mod ledger;
mod meshing;
mod odometry;
mod stage;
mod status;
mod supervisor;
mod swapping;
mod threads;
mod timings;
mod tracking;
mod vitals;
mod warnings;
mod whereabouts;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

use kameo::actor::ActorRef;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};

use self::backend::Backend;
use self::fusion::Fusion;
use self::ingest::{Ingest, Input};
use self::integration::Integration;
pub use self::ledger::FrameCounts;
use self::ledger::Ledger;
pub(crate) use self::ledger::{DropReason, Feed, Notice, Receipts};
pub(crate) use self::meshing::Meshed;
use self::meshing::Meshing;
use self::odometry::Odometry;
pub(crate) use self::stage::Reach;
use self::stage::{Barrier, Flow};
pub(crate) use self::status::Status;
use self::supervisor::Supervisor;
use self::swapping::Swapping;
pub(crate) use self::threads::in_background;
pub(crate) use self::timings::{Timing, Timings, Work};
use self::tracking::Tracking;
pub(crate) use self::vitals::State;
use self::vitals::Vitals;
pub(crate) use self::warnings::Warnings;
pub(crate) use self::whereabouts::TrackingStatus;
use self::whereabouts::Whereabouts;
use crate::atlas::{Atlas, Field};
use crate::config::{Correct, PoseSource, TRACKING_DRIFT};
use crate::frame::Reading;
use crate::store::Keeper;
use crate::{Config, Error, Measurement, OdometryFrame, Result};

/// Poses, calibrations and notes are small, so many may wait.
const SMALL_MESSAGES: usize = 1024;

/// Whether time matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pace {
    /// Budgets apply, and a full queue sheds frames.
    Live,
    /// The sender waits, nothing is lost, and every run gives the same result.
    Lossless,
}

/// What the actors and their clients share.
pub(crate) struct Shared {
    pub config: Config,
    pub atlas: Arc<Atlas>,
    pub field: Field,
    pub keeper: Keeper,
    pub ledger: Arc<Ledger>,
    pub timings: Timings,
    pub whereabouts: Whereabouts,
    /// Marked after each fused frame.
    pub fused: watch::Sender<()>,
    /// Marked after each change to the live mesh.
    pub meshed: watch::Sender<Meshed>,
    /// The angles that each calibrated sensor spans, across and down.
    sensors: Mutex<BTreeMap<String, [f64; 2]>>,
    /// What the last solve of the graph took.
    solve_time: Mutex<Duration>,
    /// A live backend has work in hand, or is about to look for more.
    backend_busy: AtomicBool,
    paused: AtomicBool,
    started: Instant,
}

impl Shared {
    pub fn estimates_poses(&self) -> bool {
        self.config.poses.source != PoseSource::Given
    }

    /// Whether there is a tracking actor.
    fn tracks(&self) -> bool {
        self.estimates_poses()
            || self.config.backend.correct != Correct::Off && self.config.poses.drift > TRACKING_DRIFT
    }
}

pub(crate) struct Pipeline {
    pub shared: Arc<Shared>,
    inlet: flume::Sender<Flow<Input>>,
    /// One permit for each frame that may wait in the inlet. Poses need none, so they are never shed with frames.
    room: Arc<Semaphore>,
    meshing: flume::Sender<Flow<meshing::Note>>,
    backend: flume::Sender<Flow<()>>,
    vitals: Vec<Arc<Vitals>>,
    supervisor: ActorRef<Supervisor>,
}

impl Pipeline {
    /// Starts the actors on the current multi-threaded runtime. Live, the mesh follows each frame; else each submap.
    pub async fn start(config: &Config, pace: Pace) -> Result<Self> {
        if config.backend.correct == Correct::Station && !config.uplink.linked {
            return Err(Error::input(
                "backend.correct",
                "is \"station\", but there is none",
                "give --station URL, or --correct on",
            ));
        }
        let run = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_nanos() as u64;
        let keeper = Keeper::open(config, run, in_background("swap")?)?;
        let queue = keeper.budget.queue().min(config.live.queue as usize);
        let shared = Arc::new(Shared {
            config: config.clone(),
            atlas: Arc::clone(&keeper.atlas),
            field: Field::new(Arc::clone(&keeper.atlas), config.space, None, keeper.budget.field()),
            keeper,
            ledger: Arc::default(),
            timings: Timings::new(),
            whereabouts: Whereabouts::new(),
            fused: watch::Sender::new(()),
            meshed: watch::Sender::default(),
            sensors: Mutex::default(),
            solve_time: Mutex::default(),
            backend_busy: AtomicBool::new(pace == Pace::Live),
            paused: AtomicBool::new(false),
            started: Instant::now(),
        });
        let (inlet, mut inputs) = flume::bounded(SMALL_MESSAGES + queue);
        let (to_integration, views) = flume::bounded(queue);
        let (to_meshing, notes) = flume::bounded(SMALL_MESSAGES);
        let (to_swapping, prompts) = flume::bounded(2);
        let (backend, endings) = flume::bounded(4);
        let (to_fusion, orders) = flume::bounded(2);

        let supervisor = Supervisor::start(Arc::clone(&shared));
        let (mut vitals, estimates) = (Vec::new(), shared.estimates_poses());
        let (to_tracking, guesses) = flume::bounded(queue);
        if estimates {
            let (to_ingest, placed) = flume::bounded(queue);
            let raw = std::mem::replace(&mut inputs, placed);
            vitals.push(stage::spawn(&supervisor, config, Odometry::new(&shared, to_ingest), raw).await?);
        }
        let ingest = Ingest::new(&shared, if shared.tracks() { to_tracking } else { to_integration.clone() });
        vitals.push(stage::spawn(&supervisor, config, ingest, inputs).await?);
        if shared.tracks() {
            vitals.push(stage::spawn(&supervisor, config, Tracking::new(&shared, to_integration)?, guesses).await?);
        }
        let background = || [backend.clone(), to_swapping.clone()];
        vitals.extend([
            stage::spawn(
                &supervisor,
                config,
                Integration::new(&shared, pace, to_meshing.clone(), background())?,
                views,
            )
            .await?,
            stage::spawn(&supervisor, config, Meshing::new(&shared, pace, background())?, notes).await?,
            stage::spawn(&supervisor, config, Backend::new(&shared, pace, to_fusion, &to_meshing)?, endings).await?,
            stage::spawn(&supervisor, config, Fusion::new(&shared, pace, to_swapping)?, orders).await?,
            stage::spawn(&supervisor, config, Swapping::new(&shared), prompts).await?,
        ]);
        Ok(Self {
            shared,
            inlet,
            room: Arc::new(Semaphore::new(queue)),
            meshing: to_meshing,
            backend,
            vitals,
            supervisor,
        })
    }

    pub fn open_feed(&self, pace: Pace) -> (Arc<Feed>, Receipts) {
        Feed::open(&self.shared.ledger, pace)
    }

    /// Takes item number `request` of a feed. What goes wrong with it is told to the feed.
    pub async fn submit(&self, feed: &Arc<Feed>, request: u64, reading: Reading) {
        let input = match reading {
            Err(error) => return feed.admit(request).drop_for(DropReason::Invalid, error),
            Ok(Measurement::Calibration(calibration)) => Input::Calibration(calibration, feed.origin(request)),
            Ok(Measurement::Pose(pose)) => Input::Pose(pose, feed.origin(request)),
            Ok(aid) if aid.frame().is_none() => return self.submit_aid(feed, request, aid).await,
            Ok(frame) if self.is_paused() => {
                feed.admit(request).drop_for(DropReason::Paused, "mapping is paused; `voxeld resume` ends that");
                // Odometry goes on, so that the pose is known when mapping does.
                return match frame {
                    Measurement::Stereo(pair) => {
                        self.submit_aid(feed, request, OdometryFrame::stereo(pair).into()).await
                    }
                    Measurement::Cloud(cloud) => {
                        self.submit_aid(feed, request, OdometryFrame::cloud(cloud).into()).await
                    }
                    _ => {}
                };
            }
            Ok(frame) => {
                let ticket = feed.admit(request);
                match self.place_for(feed).await {
                    Some(place) => Input::Frame(frame.into(), ticket, place),
                    None if !self.takes_frames() => return drop(ticket),
                    None => return ticket.shed(self.vitals[0].name),
                }
            }
        };
        // If the pipeline has stopped, dropping the input accounts for it.
        let _ = self.inlet.send_async(Flow::Item(input)).await;
    }

    /// Takes what serves odometry alone, which is of no use where poses are given.
    async fn submit_aid(&self, feed: &Arc<Feed>, request: u64, aid: Measurement) {
        if !self.shared.estimates_poses() {
            return;
        }
        let is_frame = matches!(aid, Measurement::Odometry(_));
        let place = if is_frame { self.place_for(feed).await } else { None };
        if place.is_some() || !is_frame {
            let _ = self.inlet.send_async(Flow::Item(Input::Aid(aid.into(), feed.origin(request), place))).await;
        } else if self.takes_frames() {
            let text = "odometry does not keep up, so a frame for it is left out; send fewer or smaller ones";
            feed.origin(request).warn("odometry_overload", text);
        }
    }

    /// Room for one frame in the inlet.
    async fn place_for(&self, feed: &Feed) -> Option<OwnedSemaphorePermit> {
        match feed.pace {
            Pace::Live => Arc::clone(&self.room).try_acquire_owned().ok(),
            Pace::Lossless => Arc::clone(&self.room).acquire_owned().await.ok(),
        }
    }

    /// Waits until every submitted frame has come so far, is dropped, or waits for its pose.
    pub async fn wait_for(&self, reach: Reach) {
        if reach == Reach::End {
            self.room.close();
        }
        let (barrier, passed) = Barrier::new(reach);
        let _ = self.inlet.send_async(Flow::Barrier(barrier)).await;
        let _ = passed.recv_async().await;
    }

    /// Tells the backend that there is something new in the map.
    pub fn prompt_backend(&self) {
        // If its queue is full, what is in it will wake it.
        let _ = self.backend.try_send(Flow::Item(()));
    }

    /// Tells the actors of a submap that came whole.
    pub fn admitted(&self) {
        let _ = self.meshing.try_send(Flow::Item(None));
        self.prompt_backend();
        self.shared.fused.send_replace(());
    }

    /// Once a pause has begun, the frames from before it are in the map.
    pub async fn set_paused(&self, paused: bool) {
        if self.shared.paused.swap(paused, Relaxed) != paused {
            tracing::info!("mapping {}", if paused { "is paused" } else { "goes on" });
        }
        if paused {
            self.wait_unless_frozen(Reach::Fused).await;
        }
    }

    /// Empties the map, of the frames that are on their way too.
    pub async fn reset(&self) {
        tracing::info!("emptying the map");
        self.wait_for(Reach::Reset).await;
    }

    /// Takes no more frames and finishes those that it has, unless an actor is frozen.
    pub async fn drain(&self) {
        self.wait_unless_frozen(Reach::End).await;
    }

    pub async fn wait_unless_frozen(&self, reach: Reach) {
        let frozen = async {
            while self.vitals.iter().all(|vitals| vitals.state() != State::Frozen) {
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        };
        tokio::select! {
            () = self.wait_for(reach) => {}
            () = frozen => tracing::error!("an actor is frozen, so the frames before it are not waited for"),
        }
    }

    /// Ends the actors' threads.
    pub async fn stop(&self) {
        let _ = self.supervisor.stop_gracefully().await;
        self.supervisor.wait_for_shutdown().await;
    }
}
