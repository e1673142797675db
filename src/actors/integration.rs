//! The integration actor: the only writer of the active submap.

use std::sync::Arc;

use super::budget::FrameBudget;
use super::ingest::{Observation, PosedFrame};
use super::ledger::Ticket;
use super::meshing::Fused;
use super::stage::{Barrier, Flow, Post, Reach, Stage};
use super::{DropReason, Shared, Work};
use crate::atlas::{Break, MapWriter, PosedView};

pub(super) struct Integration {
    shared: Arc<Shared>,
    writer: MapWriter,
    budget: FrameBudget,
    meshing: flume::Sender<Flow<Fused>>,
}

impl Integration {
    pub fn new(shared: &Arc<Shared>, meshing: flume::Sender<Flow<Fused>>) -> Self {
        let writer = MapWriter::new(&shared.config, Arc::clone(&shared.atlas));
        Self {
            shared: Arc::clone(shared),
            writer,
            budget: FrameBudget::new(shared.config.live.integration_budget),
            meshing,
        }
    }
}

impl Stage for Integration {
    const NAME: &'static str = "integration";
    type Item = (PosedFrame, Ticket);

    fn take(&mut self, (frame, ticket): Self::Item, post: &Post) {
        let PosedFrame { sensor, stamp, odom_from_sensor, observation } = frame;
        let mut frame = match observation {
            Observation::View(view) => PosedView { sensor, stamp, odom_from_camera: odom_from_sensor, view },
            Observation::Sweep(sweep) => {
                let why = format!("this version does not fuse clouds, such as this one of {} points", sweep.x.len());
                return ticket.drop_for(DropReason::Invalid, why);
            }
        };
        frame.view.color.take_if(|_| !self.budget.allows_color(ticket.is_live()));
        let (ended, time) = self.shared.timings.time(Work::Integrate, || {
            post.faults.strike();
            self.writer.fuse(&frame)
        });
        post.vitals.worked(time, self.budget.spend(time, ticket.is_live()));

        let (sensor, stamp) = (&frame.sensor, frame.stamp);
        match ended {
            Some(Break::PoseJump) => ticket.origin.warn(
                "pose_jump",
                format_args!("the pose of {sensor} jumped at {stamp} s, so a new submap begins; if it was real motion, raise submap.jump"),
            ),
            Some(Break::ClockJump) => {
                ticket.origin.warn("clock_jump", format_args!("the clock of {sensor} jumped back to {stamp} s, so a new submap begins"));
            }
            Some(Break::Full) | None => {}
        }
        let note = Fused { stamp, arrived: ticket.origin.arrived, ended_submap: ended.is_some() };
        ticket.integrated();
        self.shared.fused.send_replace(());
        // Meshing finds its work from revisions. If its queue is full, the notes in it will wake it.
        let _ = self.meshing.try_send(Flow::Item(note));
    }

    fn pass(&mut self, barrier: Barrier, post: &Post) {
        if barrier.reach == Reach::Reset {
            self.writer.reset();
            self.shared.fused.send_replace(());
        }
        if barrier.reach != Reach::Fused {
            post.send(&self.meshing, Flow::Barrier(barrier));
        }
    }
}
