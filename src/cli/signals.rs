//! Requests to stop.

use tokio::signal::unix::{SignalKind, signal};

use crate::{Error, Result};

/// Completes at SIGTERM or SIGINT. From this call on they no longer end the process, but a second SIGINT does.
pub(super) fn stop_requested() -> Result<impl Future<Output = ()>> {
    let listen = |kind| signal(kind).map_err(|error| Error::other(format_args!("cannot listen for signals: {error}")));
    let (mut terminate, mut interrupt) = (listen(SignalKind::terminate())?, listen(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        tokio::spawn(async move {
            interrupt.recv().await;
            tracing::warn!("interrupted again, so stopping at once");
            std::process::exit(1);
        });
    })
}
