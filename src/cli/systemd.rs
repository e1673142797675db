//! Readiness and the watchdog, for a service that systemd runs. Elsewhere these do nothing.

use std::sync::Arc;

use sd_notify::NotifyState;

use crate::actors::Pipeline;

fn notify(state: NotifyState) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!("cannot notify systemd: {error}; check NOTIFY_SOCKET");
    }
}

/// Says that the service is up, and from then on feeds the watchdog while every actor runs.
pub(super) fn ready(pipeline: &Arc<Pipeline>) {
    notify(NotifyState::Ready);
    let (Some(limit), pipeline) = (sd_notify::watchdog_enabled(), Arc::clone(pipeline)) else { return };
    tokio::spawn(async move {
        loop {
            if pipeline.actors_run() {
                // It blocks while systemd does not read.
                let _ = tokio::task::spawn_blocking(|| notify(NotifyState::Watchdog)).await;
            }
            tokio::time::sleep(limit / 4).await;
        }
    });
}

pub(super) fn stopping() {
    notify(NotifyState::Stopping);
}
