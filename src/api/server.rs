//! The one port: gRPC and gRPC-Web with health and reflection, `/metrics`, `/healthz` and the viewer.

use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, to_bytes};
use axum::extract::{Request, State};
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use tokio::net::TcpListener;
use tokio::task::JoinHandle;
use tokio_rustls::TlsAcceptor;
use tonic::service::Routes;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use super::hub::{Hub, Phase};
use super::refusal::{Refusal, failure};
use super::service::Service;
use super::station::Station;
use super::wire::{self, mapping_server, station_server::StationServer};
use super::{Access, TlsFiles, Uplink, connections, prometheus};
use crate::actors::Pipeline;
use crate::{Error, Result};

/// How long subscribers get to take the rest of the mesh when the daemon stops.
const FAREWELL: Duration = Duration::from_secs(2);
/// The largest request of a call that takes only one.
const MAX_REQUEST: usize = 4 << 20;
const CONTENT_POLICY: &str = "default-src 'self'; img-src 'self' data: blob:; frame-ancestors 'none'";

/// A bound port. It is opened first, so that a daemon that cannot listen touches no map.
pub(crate) struct Port {
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    access: Access,
}

impl Port {
    pub async fn open(listen: &str, access: Access, tls: Option<TlsFiles>) -> Result<Self> {
        let flag = format!("--listen {listen}");
        let refused = |error| Error::input(&flag, error, "give a free address and port, such as 127.0.0.1:7701");
        let addresses: Vec<_> = tokio::net::lookup_host(listen).await.map_err(refused)?.collect();
        if addresses.iter().any(|address| !address.ip().to_canonical().is_loopback()) {
            if !access.has_tokens() && !access.insecure {
                let mend = "give --read-token-file and --write-token-file, or --insecure on a network that you trust";
                return Err(Error::input(flag, "other computers could read and change the map", mend));
            } else if !access.has_tokens() {
                tracing::warn!("whoever reaches {listen} can read and change the map");
            } else if tls.is_none() {
                tracing::warn!("tokens cross the network in the clear; give --tls-cert and --tls-key");
            }
        }
        let tls = tls.map(|files| files.acceptor()).transpose()?;
        Ok(Self { listener: TcpListener::bind(&*addresses).await.map_err(refused)?, tls, access })
    }
}

pub(crate) enum Role {
    Robot(Option<Arc<Uplink>>),
    Station,
}

pub(crate) struct Server {
    pub url: String,
    hub: Arc<Hub>,
    serving: JoinHandle<()>,
}

impl Server {
    pub fn start(Port { listener, tls, access }: Port, pipeline: Arc<Pipeline>, role: Role) -> Result<Self> {
        let (address, hub) = (listener.local_addr().map_err(Error::other)?, Arc::new(Hub::new(pipeline, role)));
        let gate = Gate { hub: Arc::clone(&hub), access, on_loopback: address.ip().to_canonical().is_loopback() };
        let router = router(&hub, &gate.access)?.layer(middleware::from_fn_with_state(Arc::new(gate), admit));
        let url = format!("{}://{address}", if tls.is_some() { "https" } else { "http" });
        Ok(Self { url, serving: tokio::spawn(connections::accept(listener, tls, router, Arc::clone(&hub))), hub })
    }

    /// Takes no more input, fuses what is queued, and lets the subscribers have the result.
    pub async fn drain(self) {
        self.hub.phase.send_replace(Phase::Draining);
        self.hub.pipeline.drain().await;
        self.hub.phase.send_replace(Phase::Drained);
        let _ = tokio::time::timeout(FAREWELL, self.serving).await;
    }
}

fn router(hub: &Arc<Hub>, access: &Access) -> Result<axum::Router> {
    let limit = hub.pipeline.shared.config.server.max_message as usize;
    let mapping = mapping_server::MappingServer::new(Service(Arc::clone(hub))).max_decoding_message_size(limit);
    let (reporter, health) = tonic_health::server::health_reporter();
    tokio::spawn(report_health(Arc::clone(hub), reporter));
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(wire::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let station = hub.fleet.clone().map(|fleet| Station::new(hub, fleet, access.clone())).transpose()?;
    let routes = Routes::new(mapping);
    let grpc = station
        .into_iter()
        .fold(routes, |routes, station| routes.add_service(StationServer::new(station)))
        .add_service(health)
        .add_service(reflection().build_v1().map_err(Error::other)?)
        .add_service(reflection().build_v1alpha().map_err(Error::other)?);
    let plain = axum::Router::new().route("/metrics", get(metrics)).route("/healthz", get(healthz));
    let grpc = grpc.into_axum_router().layer(tonic_web::GrpcWebLayer::new());
    Ok(grpc.merge(plain.with_state(Arc::clone(hub))).fallback(page))
}

struct Gate {
    hub: Arc<Hub>,
    access: Access,
    on_loopback: bool,
}

impl Gate {
    /// Checks a request and, unless it is a stream, reads it whole within the limits of time and size.
    async fn pass(&self, request: &mut Request) -> Result<(), Refusal> {
        self.access.check(request, self.on_loopback)?;
        if !["/Feed", "/ServerReflectionInfo"].iter().any(|call| request.uri().path().ends_with(call)) {
            let body = to_bytes(std::mem::take(request.body_mut()), MAX_REQUEST);
            let body = tokio::time::timeout(self.hub.pipeline.shared.config.server.idle_timeout, body).await;
            *request.body_mut() = Body::from(body.or(Err(Refusal::Slow))?.or(Err(Refusal::Size))?);
        }
        Ok(())
    }
}

async fn admit(State(gate): State<Arc<Gate>>, mut request: Request, next: Next) -> Response {
    let mut response = match gate.pass(&mut request).await {
        Ok(()) => next.run(request).await,
        Err(refusal) => gate.hub.refuse(refusal, request.headers()),
    };
    response.headers_mut().insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

async fn report_health(hub: Arc<Hub>, reporter: HealthReporter) {
    let mut reported = None;
    loop {
        let status = if hub.is_serving() { ServingStatus::Serving } else { ServingStatus::NotServing };
        if reported.replace(status) != Some(status) {
            for service in ["", mapping_server::SERVICE_NAME] {
                reporter.set_service_status(service, status).await;
            }
        }
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
}

async fn page(request: Request) -> Response {
    let file = crate::viewer::file(request.uri().path());
    let Some((media_type, bytes)) = file.filter(|_| matches!(*request.method(), Method::GET | Method::HEAD)) else {
        let unknown = tonic::Status::unimplemented("there is no such page or service; the viewer is at /");
        return failure(request.headers(), StatusCode::NOT_FOUND, unknown);
    };
    let policy = (header::CONTENT_SECURITY_POLICY, CONTENT_POLICY);
    ([(header::CONTENT_TYPE, media_type), (header::CACHE_CONTROL, "no-cache"), policy], bytes).into_response()
}

async fn metrics(State(hub): State<Arc<Hub>>) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], prometheus::render(&hub))
}

async fn healthz(State(hub): State<Arc<Hub>>) -> (StatusCode, String) {
    let status = hub.pipeline.status();
    let states =
        status.actors.iter().map(|actor| (actor.name, actor.state.name())).chain([("store", status.store.state())]);
    let states = states.map(|(part, state)| format!("{part}: {state}\n"));
    (if hub.is_serving() { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE }, states.collect())
}
