//! The integration actor: the only writer of the active submap.

use std::sync::Arc;

use super::budget::{CloudBudget, FrameBudget};
use super::ledger::Ticket;
use super::meshing::{Fused, Note};
use super::stage::{Barrier, Flow, Post, Reach, Stage};
use super::{DropReason, Pace, Shared, Work, threads};
use crate::atlas::{Break, MapWriter, Observation, PosedFrame};
use crate::paging::Patience;
use crate::store::Lease;
use crate::{Error, Result};

pub(super) struct Integration {
    shared: Arc<Shared>,
    pace: Pace,
    writer: MapWriter,
    threads: rayon::ThreadPool,
    budget: FrameBudget,
    cloud_budget: CloudBudget,
    meshing: flume::Sender<Flow<Note>>,
    backend: flume::Sender<Flow<()>>,
    swapping: flume::Sender<Flow<()>>,
    /// Disconnects when the last submap that ended is meshed and saved.
    settling: Option<flume::Receiver<()>>,
    /// Whether the last frame was.
    live: bool,
}

impl Integration {
    pub fn new(
        shared: &Arc<Shared>,
        pace: Pace,
        meshing: flume::Sender<Flow<Note>>,
        [backend, swapping]: [flume::Sender<Flow<()>>; 2],
    ) -> Result<Self> {
        let writer = MapWriter::new(&shared.config, Arc::clone(&shared.atlas));
        let (budget, threads) = (FrameBudget::new(shared.config.live.integration_budget), threads::for_frames("fuse")?);
        let cloud_budget = CloudBudget::new(shared.config.live.cloud_budget);
        Ok(Self {
            shared: Arc::clone(shared),
            pace,
            writer,
            threads,
            budget,
            cloud_budget,
            meshing,
            backend,
            swapping,
            settling: None,
            live: false,
        })
    }

    fn end_submap(&mut self, why: Break, PosedFrame { sensor, stamp, .. }: &PosedFrame, ticket: &Ticket, post: &Post) {
        match why {
            Break::PoseJump => ticket.origin.warn(
                "pose_jump",
                format_args!("the pose of {sensor} jumped at {stamp} s, so a new submap begins; if it was real motion, raise submap.jump"),
            ),
            Break::ClockJump => {
                ticket.origin.warn("clock_jump", format_args!("the clock of {sensor} jumped back to {stamp} s, so a new submap begins"));
            }
            Break::Full => {}
        }
        self.settle(post);
    }

    /// Has the submap that has ended meshed, linked and saved.
    fn settle(&mut self, post: &Post) {
        // A recording must not run further ahead of that than one submap, or memory fills with the rest.
        if let Some(settling) = self.settling.take_if(|_| !self.live) {
            post.wait(&settling);
        }
        if self.pace == Pace::Live {
            let _ = self.backend.try_send(Flow::Item(()));
        }
        if self.pace == Pace::Lossless && self.settling.as_ref().is_none_or(flume::Receiver::is_disconnected) {
            let (barrier, settling) = Barrier::new(Reach::Settled);
            self.settling = self.meshing.try_send(Flow::Barrier(barrier)).ok().map(|()| settling);
        }
    }
}

impl Stage for Integration {
    const NAME: &'static str = "integration";
    type Item = (PosedFrame, Ticket);

    fn take(&mut self, (mut frame, ticket): Self::Item, post: &Post) {
        if self.shared.keeper.is_full() {
            let mend = r#"raise it, reset the map, or set store.when_full to "forget_oldest""#;
            return ticket.drop_for(DropReason::Quota, Error::input("store.quota", "the map has reached it", mend));
        }
        self.live = ticket.is_live();
        let mut hurried = false;
        if let Observation::View(view) = &mut frame.observation {
            hurried = !self.budget.allows_all(ticket.is_live());
            view.color.take_if(|_| hurried);
        }
        if let Some(why) = self.writer.follow(&frame) {
            self.end_submap(why, &frame, &ticket, post);
        }
        let patience = if ticket.is_live() { Patience::Hurry } else { Patience::Wait };
        let room = Lease { keeper: &self.shared.keeper, patience, pulse: &|| post.vitals.beat() };
        let (Shared { config, timings, .. }, live) = (&*self.shared, ticket.is_live());
        let (mut fused, mut time) = timings.time(Work::Integrate, || {
            post.faults.strike();
            self.threads.install(|| self.writer.fuse(&frame, self.cloud_budget.share(live), &room))
        });
        if fused.is_ok() && config.space.enabled && !hurried {
            let carved = timings.time(Work::FreeSpace, || self.threads.install(|| self.writer.carve(&frame, &room)));
            (fused, time) = (carved.0, time + carved.1);
        }
        if fused.is_ok() && self.writer.wants_keyframe(&frame) {
            fused = timings.time(Work::Backend, || self.writer.add_keyframe(&frame)).0;
        }
        let over = match frame.observation {
            Observation::View(_) => self.budget.spend(time, ticket.behind || post.vitals.queued() > 2, live),
            _ => self.cloud_budget.spend(time, live),
        };
        post.vitals.worked(time, over);

        // Both find their work in the map. If a queue is full, the notes in it will wake its actor.
        let _ = self.swapping.try_send(Flow::Item(()));
        if let Err(error) = fused {
            return ticket.drop_for(DropReason::Memory, error);
        }
        let note = Fused { stamp: frame.stamp, arrived: ticket.origin.arrived };
        ticket.integrated();
        self.shared.fused.send_replace(());
        let _ = self.meshing.try_send(Flow::Item(Some(note)));
    }

    fn pass(&mut self, barrier: Barrier, post: &Post) {
        match barrier.reach {
            Reach::Fused => return,
            Reach::Lost => {
                self.writer.break_off();
                return self.settle(post);
            }
            Reach::Corrected => return post.send(&self.backend, Flow::Barrier(barrier)),
            Reach::Reset => {
                self.writer.reset();
                self.shared.fused.send_replace(());
            }
            Reach::End => self.writer.finish(),
            Reach::Swapped | Reach::Settled => {}
        }
        post.send(&self.meshing, Flow::Barrier(barrier));
    }
}
