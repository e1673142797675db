//! Restarts the actors, through kameo, and takes their pulse.

use std::sync::Arc;

use kameo::error::Infallible;
use kameo::mailbox::{MailboxReceiver, Signal};
use kameo::prelude::*;
use tokio::time::{Interval, MissedTickBehavior};

use super::Shared;
use super::vitals::{State, Vitals};

/// An idle actor answers this by beating.
pub(super) struct Ping;

/// Puts an actor under the heartbeat.
pub(super) struct Watch {
    pub vitals: Arc<Vitals>,
    pub actor: Recipient<Ping>,
}

pub(super) struct Supervisor {
    shared: Arc<Shared>,
    /// Each with the state that was last logged.
    watched: Vec<(Watch, State)>,
    pulse: Interval,
}

impl Supervisor {
    pub fn start(shared: Arc<Shared>) -> ActorRef<Self> {
        let mut pulse =
            tokio::time::interval((shared.config.live.frozen_after / 4).min(std::time::Duration::from_secs(1)));
        pulse.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Self::spawn(Self { shared, watched: Vec::new(), pulse })
    }

    fn take_pulse(&mut self) {
        for (Watch { vitals, actor }, logged) in &mut self.watched {
            // A full mailbox already holds pings.
            let _ = actor.tell(Ping).try_send();
            let state = vitals.state();
            match (state != std::mem::replace(logged, state)).then_some(state) {
                None => {}
                Some(State::Running) => tracing::info!("the {} actor is well again", vitals.name),
                Some(State::CrashLoop) => tracing::error!("the {} actor is in a crash loop", vitals.name),
                Some(State::Frozen) => {
                    tracing::error!("the {} actor is frozen; restart the daemon if it stays so", vitals.name)
                }
            }
        }
        self.shared.timings.upkeep();
    }
}

impl Actor for Supervisor {
    type Args = Self;
    type Error = Infallible;

    async fn on_start(supervisor: Self, _: ActorRef<Self>) -> Result<Self, Infallible> {
        Ok(supervisor)
    }

    async fn next(
        &mut self,
        _: WeakActorRef<Self>,
        mailbox: &mut MailboxReceiver<Self>,
    ) -> Result<Option<Signal<Self>>, Infallible> {
        loop {
            tokio::select! {
                signal = mailbox.recv() => return Ok(signal),
                _ = self.pulse.tick() => self.take_pulse(),
            }
        }
    }
}

impl Message<Watch> for Supervisor {
    type Reply = ();

    async fn handle(&mut self, watch: Watch, _: &mut Context<Self, ()>) {
        self.watched.push((watch, State::Running));
    }
}
