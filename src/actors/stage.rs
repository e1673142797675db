//! The one kameo actor that every stage runs as.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::OptionFuture;
use kameo::error::{ActorStopReason, Infallible, PanicError};
use kameo::mailbox::{MailboxReceiver, Signal};
use kameo::prelude::*;
use parking_lot::Mutex;

use super::faults::Faults;
use super::supervisor::{Ping, Supervisor, Watch};
use super::vitals::Vitals;
use crate::{Config, Error, Result};

pub(super) enum Flow<T> {
    Item(T),
    Barrier(Barrier),
}

/// How far a barrier goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reach {
    /// Into the map.
    Fused,
    /// Likewise, and the next frame begins a submap that nothing ties to the last.
    Lost,
    /// Into the live mesh, and through a step of swapping.
    Swapped,
    /// The submaps that have ended are in the graph.
    Corrected,
    /// They are meshed and saved too.
    Settled,
    /// The map is emptied, and the live mesh shows that.
    Reset,
    /// Into the live mesh and the graph, and no frame follows or goes on waiting.
    End,
}

/// Follows the items before it through the stages, and tells its maker when the last stage drops it.
pub(super) struct Barrier {
    pub reach: Reach,
    _passed: flume::Sender<()>,
}

impl Barrier {
    pub fn new(reach: Reach) -> (Self, flume::Receiver<()>) {
        let (sender, passed) = flume::bounded(0);
        (Self { reach, _passed: sender }, passed)
    }
}

/// One step of the pipeline. Its methods run on its actor's own thread, and may block.
pub(super) trait Stage: Send + 'static {
    const NAME: &'static str;
    type Item: Send;

    fn take(&mut self, item: Self::Item, post: &Post);

    fn pass(&mut self, barrier: Barrier, post: &Post);

    /// When to call [`Self::wake`] if no item comes first.
    fn alarm(&self) -> Option<Instant> {
        None
    }

    fn wake(&mut self, _post: &Post) {}
}

/// What a stage may ask of its actor.
pub(super) struct Post {
    pub vitals: Arc<Vitals>,
    pub faults: Faults,
}

impl Post {
    /// Sends downstream, however long that takes. Waiting for another actor does not count as being frozen.
    pub fn send<T>(&self, queue: &flume::Sender<T>, mut message: T) {
        while let Err(flume::SendTimeoutError::Timeout(unsent)) = queue.send_timeout(message, Duration::from_millis(50))
        {
            self.vitals.beat();
            message = unsent;
        }
    }

    /// Waits for a barrier to pass.
    pub fn wait(&self, passed: &flume::Receiver<()>) {
        while passed.recv_timeout(Duration::from_millis(50)) == Err(flume::RecvTimeoutError::Timeout) {
            self.vitals.beat();
        }
    }
}

/// Holds nothing but handles, so that a new one after a panic goes on where the old one stopped.
struct StageActor<S: Stage> {
    stage: Arc<Mutex<S>>,
    queue: flume::Receiver<Flow<S::Item>>,
    post: Arc<Post>,
}

pub(super) async fn spawn<S: Stage>(
    supervisor: &ActorRef<Supervisor>,
    config: &Config,
    stage: S,
    queue: flume::Receiver<Flow<S::Item>>,
) -> Result<Arc<Vitals>> {
    let gauge = queue.clone();
    let vitals = Arc::new(Vitals::new(S::NAME, config.live.frozen_after, move || gauge.len()));
    let post = Arc::new(Post { vitals: Arc::clone(&vitals), faults: Faults::from_environment(S::NAME)? });
    let stage = Arc::new(Mutex::new(stage));
    let incarnation = move || StageActor { stage: Arc::clone(&stage), queue: queue.clone(), post: Arc::clone(&post) };
    // Past its limit kameo would stop the supervisor and every sibling. Backoff and health take that limit's place.
    let supervised =
        StageActor::supervise_with(supervisor, incarnation).restart_limit(u32::MAX, Duration::from_secs(1));
    let actor = supervised.spawn_in_thread().await;
    let watch = Watch { vitals: Arc::clone(&vitals), actor: actor.recipient() };
    supervisor.tell(watch).await.map_err(|_| Error::other("the supervisor stopped while it was starting"))?;
    Ok(vitals)
}

impl<S: Stage> Actor for StageActor<S> {
    type Args = Self;
    type Error = Infallible;

    fn name() -> &'static str {
        S::NAME
    }

    async fn on_start(actor: Self, _: ActorRef<Self>) -> Result<Self, Infallible> {
        tokio::time::sleep(actor.post.vitals.backoff()).await;
        Ok(actor)
    }

    async fn next(
        &mut self,
        _: WeakActorRef<Self>,
        mailbox: &mut MailboxReceiver<Self>,
    ) -> Result<Option<Signal<Self>>, Infallible> {
        loop {
            let alarm = self.stage.lock().alarm();
            let rung = OptionFuture::from(alarm.map(|alarm| tokio::time::sleep_until(alarm.into())));
            tokio::select! {
                biased;
                signal = mailbox.recv() => return Ok(signal),
                Ok(flow) = self.queue.recv_async() => match flow {
                    Flow::Item(item) => self.stage.lock().take(item, &self.post),
                    Flow::Barrier(barrier) => self.stage.lock().pass(barrier, &self.post),
                },
                Some(()) = rung => self.stage.lock().wake(&self.post),
            }
            self.post.vitals.beat();
        }
    }

    async fn on_panic(
        &mut self,
        _: WeakActorRef<Self>,
        error: PanicError,
    ) -> Result<ControlFlow<ActorStopReason>, Infallible> {
        self.post.vitals.crashed();
        tracing::error!("the {} actor panicked and is restarted: {error}", S::NAME);
        Ok(ControlFlow::Break(ActorStopReason::Panicked(error)))
    }
}

impl<S: Stage> Message<Ping> for StageActor<S> {
    type Reply = ();

    async fn handle(&mut self, _: Ping, _: &mut Context<Self, ()>) {
        self.post.vitals.beat();
    }
}
