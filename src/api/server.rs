//! The one port: gRPC with health and reflection, `/metrics` and `/healthz`.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::routing::get;
use axum::serve::ListenerExt;
use tokio::net::TcpListener;
use tokio::task::JoinHandle;
use tonic::service::Routes;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use super::prometheus;
use super::service::{Hub, Phase, Service};
use super::wire::{self, mapping_server};
use crate::actors::Pipeline;
use crate::{Error, Result};

/// How long subscribers get to take the rest of the mesh when the daemon stops.
const FAREWELL: Duration = Duration::from_secs(2);

pub(crate) struct Server {
    pub address: SocketAddr,
    hub: Arc<Hub>,
    serving: JoinHandle<()>,
}

impl Server {
    pub async fn start(listen: &str, pipeline: Arc<Pipeline>) -> Result<Self> {
        let refused = |error| {
            Error::input(format_args!("--listen {listen}"), error, "give a free address, such as 127.0.0.1:7701")
        };
        let listener = TcpListener::bind(listen).await.map_err(refused)?;
        let address = listener.local_addr().map_err(refused)?;
        let hub = Arc::new(Hub::new(pipeline));
        let (router, closing) = (router(&hub)?, Arc::clone(&hub));
        let serve = axum::serve(listener.tap_io(|socket| _ = socket.set_nodelay(true)), router)
            .with_graceful_shutdown(async move { closing.reached(Phase::Drained).await });
        Ok(Self { address, hub, serving: tokio::spawn(async { _ = serve.await }) })
    }

    /// Takes no more input, fuses what is queued, and lets the subscribers have the result.
    pub async fn drain(self) {
        self.hub.phase.send_replace(Phase::Draining);
        self.hub.pipeline.drain().await;
        self.hub.phase.send_replace(Phase::Drained);
        let _ = tokio::time::timeout(FAREWELL, self.serving).await;
    }
}

fn router(hub: &Arc<Hub>) -> Result<axum::Router> {
    let limit = hub.pipeline.shared.config.server.max_message as usize;
    let mapping = mapping_server::MappingServer::new(Service(Arc::clone(hub))).max_decoding_message_size(limit);
    let (reporter, health) = tonic_health::server::health_reporter();
    tokio::spawn(report_health(Arc::clone(hub), reporter));
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(wire::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let grpc = Routes::new(mapping)
        .add_service(health)
        .add_service(reflection().build_v1().map_err(Error::other)?)
        .add_service(reflection().build_v1alpha().map_err(Error::other)?);
    let plain = axum::Router::new().route("/metrics", get(metrics)).route("/healthz", get(healthz));
    Ok(grpc.into_axum_router().merge(plain.with_state(Arc::clone(hub))))
}

fn is_serving(hub: &Hub) -> bool {
    *hub.phase.borrow() == Phase::Serving && hub.pipeline.is_healthy()
}

async fn report_health(hub: Arc<Hub>, reporter: HealthReporter) {
    let mut reported = None;
    loop {
        let status = if is_serving(&hub) { ServingStatus::Serving } else { ServingStatus::NotServing };
        if reported.replace(status) != Some(status) {
            for service in ["", mapping_server::SERVICE_NAME] {
                reporter.set_service_status(service, status).await;
            }
        }
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
}

async fn metrics(State(hub): State<Arc<Hub>>) -> impl axum::response::IntoResponse {
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], prometheus::render(&hub))
}

async fn healthz(State(hub): State<Arc<Hub>>) -> (StatusCode, String) {
    let states =
        hub.pipeline.status().actors.into_iter().map(|actor| format!("{}: {}\n", actor.name, actor.state.name()));
    (if is_serving(&hub) { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE }, states.collect())
}
