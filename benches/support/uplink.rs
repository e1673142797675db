//! A robot's calls to its station, recorded once so that many robots can make them at no cost of their own.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until};
use tonic::transport::Endpoint;
use tonic::{Code, Request, Response, Status};

use crate::support::wire::station_client::StationClient;
use crate::support::wire::station_server::{Station, StationServer};
use crate::support::{Folder, wire};

#[derive(Clone)]
enum Call {
    Report(Box<wire::ReportRequest>),
    Upload(wire::UploadRequest),
}

/// Each call with its time since the first.
pub struct Uplink(Vec<(Duration, Call)>);

#[derive(Clone, Default)]
struct Recorder(Arc<Mutex<Vec<(Instant, Call)>>>);

#[tonic::async_trait]
impl Station for Recorder {
    async fn report(&self, request: Request<wire::ReportRequest>) -> Result<Response<wire::ReportResponse>, Status> {
        let mut calls = self.0.lock().unwrap();
        let whole = |(_, call): &(_, Call)| match call {
            Call::Upload(it) if it.offset + it.data.len() as u64 == it.length => it.id,
            _ => None,
        };
        let last = calls.iter().rev().find_map(whole);
        let taken = Vec::from_iter(last.map(|id| wire::SubmapSpan { run: id.run, first: 0, last: id.number }));
        calls.push((Instant::now(), Call::Report(request.into_inner().into())));
        Ok(Response::new(wire::ReportResponse { taken, ..Default::default() }))
    }

    async fn upload(&self, request: Request<wire::UploadRequest>) -> Result<Response<wire::UploadResponse>, Status> {
        let request = request.into_inner();
        let offset = request.offset + request.data.len() as u64;
        self.0.lock().unwrap().push((Instant::now(), Call::Upload(request)));
        Ok(Response::new(wire::UploadResponse { offset }))
    }
}

impl Uplink {
    /// What `voxeld replay` sends of a map in a folder, at its own pace.
    pub async fn record(folder: &Folder, map: &str) -> Self {
        let (recorder, listener) = (Recorder::default(), tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap());
        let line = format!("replay {map} --name one --to {}", listener.local_addr().unwrap());
        let routes = axum::Router::new().fallback_service(StationServer::new(recorder.clone()));
        let server = tokio::spawn(axum::serve(listener, routes).into_future());
        folder.voxeld(&line).succeeds().await;
        server.abort();
        let calls = recorder.0.lock().unwrap();
        Self(calls.iter().map(|(at, call)| (*at - calls[0].0, call.clone())).collect())
    }

    /// The submaps that a robot has finished so long after its start.
    pub fn made(&self, by: Duration) -> u64 {
        self.0.iter().filter(|(at, call)| *at <= by && matches!(call, Call::Upload(it) if it.offset == 0)).count()
            as u64
    }

    /// Makes each call under another name when it is due, or as soon after as the station takes it.
    pub async fn play(&self, url: &str, name: String) {
        let (mut rpc, start) =
            (StationClient::new(Endpoint::from_shared(url.to_owned()).unwrap().connect_lazy()), Instant::now());
        let renamed =
            |caller: &Option<wire::Caller>| caller.clone().map(|it| wire::Caller { name: name.clone(), ..it });
        for (at, call) in &self.0 {
            sleep_until(start + *at).await;
            match call {
                Call::Report(it) => {
                    rpc.report(wire::ReportRequest { caller: renamed(&it.caller), ..(**it).clone() }).await.unwrap();
                }
                Call::Upload(it) => {
                    let request = wire::UploadRequest { caller: renamed(&it.caller), epoch: None, ..it.clone() };
                    while let Err(status) = rpc.upload(request.clone()).await {
                        assert_eq!(status.code(), Code::Unavailable, "{status}");
                        sleep(Duration::from_millis(250)).await;
                    }
                }
            }
        }
    }
}
