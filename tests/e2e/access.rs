//! Tokens, origins and hosts, on every route and RPC.

use prost::Message;
use prost_types::FileDescriptorSet;
use tonic::Code;

use self::Right::{Anyone, Reader, Writer};
use crate::support::scene::record;
use crate::support::{Daemon, Folder, Http, Protocol, assert_mentions, wire};

const READ: &str = "secret-for-reading-1";
const WRITE: &str = "secret-for-writing-1";
const WRONG: &str = "secret-for-writing-2";

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
enum Right {
    Anyone,
    Reader,
    Writer,
}

/// What each route needs. An RPC that is in the descriptors and not here fails the tests.
const RIGHTS: &[(&str, Right)] = &[
    ("/", Anyone),
    ("/index.html", Anyone),
    ("/healthz", Anyone),
    ("/metrics", Reader),
    ("/grpc.health.v1.Health/Check", Anyone),
    ("/grpc.health.v1.Health/Watch", Anyone),
    ("/grpc.reflection.v1.ServerReflection/ServerReflectionInfo", Reader),
    ("/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo", Reader),
    ("/voxeld.v1.Mapping/WatchMesh", Reader),
    ("/voxeld.v1.Mapping/WatchPoses", Reader),
    ("/voxeld.v1.Mapping/WatchOdometry", Reader),
    ("/voxeld.v1.Mapping/GetStatus", Reader),
    ("/voxeld.v1.Mapping/ExportMesh", Reader),
    ("/voxeld.v1.Mapping/GetDistances", Reader),
    ("/voxeld.v1.Mapping/CheckPaths", Reader),
    ("/voxeld.v1.Mapping/CastRays", Reader),
    ("/voxeld.v1.Mapping/GetBlock", Reader),
    ("/voxeld.v1.Mapping/GetSlice", Reader),
    ("/voxeld.v1.Mapping/GetGraph", Reader),
    ("/voxeld.v1.Mapping/GetPreviews", Reader),
    ("/voxeld.v1.Mapping/AddClosure", Writer),
    ("/voxeld.v1.Mapping/AddPosition", Writer),
    ("/voxeld.v1.Station/Report", Writer),
    ("/voxeld.v1.Station/Upload", Writer),
    ("/voxeld.v1.Mapping/Feed", Writer),
    ("/voxeld.v1.Mapping/Pause", Writer),
    ("/voxeld.v1.Mapping/Resume", Writer),
    ("/voxeld.v1.Mapping/Reset", Writer),
    ("/voxeld.v1.Mapping/Save", Writer),
];

#[derive(Debug)]
struct Route {
    path: String,
    needs: Right,
    /// For an RPC, its protocol and the number of messages to send.
    call: Option<(Protocol, usize)>,
}

/// Each plain route, and each RPC over both protocols.
fn routes() -> Vec<Route> {
    let plain = RIGHTS.iter().filter(|(path, _)| path.matches('/').count() == 1);
    let mut routes = Vec::from_iter(plain.map(|&(path, needs)| Route { path: path.into(), needs, call: None }));
    let reflection =
        [tonic_reflection::pb::v1::FILE_DESCRIPTOR_SET, tonic_reflection::pb::v1alpha::FILE_DESCRIPTOR_SET];
    let sets = [wire::DESCRIPTORS, tonic_health::pb::FILE_DESCRIPTOR_SET].into_iter().chain(reflection);
    for file in sets.flat_map(|set| FileDescriptorSet::decode(set).unwrap().file) {
        for (service, method) in file.service.iter().flat_map(|it| it.method.iter().map(move |method| (it, method))) {
            let path = format!("/{}.{}/{}", file.package(), service.name(), method.name());
            let row = RIGHTS.iter().find(|(known, _)| *known == path);
            let &(_, needs) = row.unwrap_or_else(|| panic!("say in RIGHTS who may call {path}"));
            let calls =
                [Protocol::Grpc, Protocol::GrpcWeb].map(|it| Some((it, usize::from(!method.client_streaming()))));
            routes.extend(calls.map(|call| Route { path: path.clone(), needs, call }));
        }
    }
    assert!(RIGHTS.iter().all(|(path, _)| routes.iter().any(|route| route.path == *path)), "a row has no route");
    routes
}

impl Route {
    /// The answer to a request that `prepare` has changed. An HTTP status comes as the code that means the same.
    async fn answer(&self, daemon: &Daemon, prepare: impl Fn(Http) -> Http) -> Code {
        let request = prepare(daemon.get(&self.path));
        match self.call {
            Some((protocol, count)) if self.path.contains("/Watch") => {
                request.call(protocol, count).opening_code().await
            }
            // These refusals come from behind the guard: an empty link, and a station's call to a robot.
            Some((protocol, count)) => match request.call(protocol, count).send().await.unwrap().code() {
                Code::InvalidArgument if self.path.contains("/Add") => Code::Ok,
                Code::Unimplemented if self.path.contains(".Station/") => Code::Ok,
                code => code,
            },
            None => match request.send().await.unwrap().status {
                200 => Code::Ok,
                401 => Code::Unauthenticated,
                403 => Code::PermissionDenied,
                other => panic!("{other} from {self:?}"),
            },
        }
    }
}

/// Expects the same answer on every route, and returns how many there are.
async fn assert_everywhere(daemon: &Daemon, expected: Code, case: &str, prepare: impl Fn(Http) -> Http) -> f64 {
    let routes = routes();
    for route in &routes {
        assert_eq!(route.answer(daemon, &prepare).await, expected, "{case} on {route:?}");
    }
    routes.len() as f64
}

async fn guarded() -> Daemon {
    let folder = Folder::new();
    folder.write("read", format!("secret-of-someone-else\n{READ}\n"));
    folder.write("write", format!("{WRITE}\r\n"));
    folder.serve("--map map --poses estimate --read-token-file read --write-token-file write").listen().await
}

async fn refused(daemon: &Daemon, reason: &str) -> f64 {
    let metrics = daemon.get("/metrics").token(READ).send().await.unwrap();
    metrics.metric(&format!(r#"voxeld_requests_refused_total{{reason="{reason}"}}"#))
}

#[tokio::test]
async fn every_route_answers_each_token_as_it_should_and_no_token_is_logged() {
    let (daemon, longer) = (guarded().await, format!("{WRITE}1"));
    let wrong = [None, Some(WRONG), Some(""), Some(&WRITE[..16]), Some(&longer)].map(|token| (token, Anyone));
    let (mut unknown, mut denied) = (0.0, 0.0);
    for route in routes() {
        for (token, holds) in wrong.into_iter().chain([(Some(READ), Reader), (Some(WRITE), Writer)]) {
            let expected = match holds {
                _ if holds >= route.needs => Code::Ok,
                Anyone => Code::Unauthenticated,
                _ => Code::PermissionDenied,
            };
            let answer = route.answer(&daemon, |request| token.into_iter().fold(request, Http::token)).await;
            assert_eq!(answer, expected, "{token:?} on {route:?}");
            unknown += f64::from(expected == Code::Unauthenticated);
            denied += f64::from(expected == Code::PermissionDenied);
        }
    }
    assert_eq!((refused(&daemon, "token").await, refused(&daemon, "permission").await), (unknown, denied));

    let status = daemon.client("status --json --token-file read").succeeds().await.stdout;
    let metrics = daemon.get("/metrics").token(READ).send().await.unwrap().text();
    let output = daemon.stop().await;
    assert_mentions(&output.log, &["refused"]);
    for text in [output.log, output.stdout, status, metrics] {
        assert!(!text.contains("secret-"), "{text}");
    }
}

#[tokio::test]
async fn commands_take_their_token_from_a_file_or_the_environment() {
    let serve = Folder::new().serve("--map map").env("VOXELD_READ_TOKEN", READ).env("VOXELD_WRITE_TOKEN", WRITE);
    let daemon = serve.listen().await;
    daemon.folder.write("write", WRITE);
    record(&daemon.folder, "wall", 0..2);
    daemon.client("replay wall --rate 0 --token-file write --to").succeeds().await;
    for line in ["status", "watch --once --out mesh.ply"] {
        daemon.client(line).fails(2, &["--token-file"]).await;
        assert!(!daemon.client(line).env("VOXELD_TOKEN", WRONG).fails(2, &["token"]).await.log.contains(WRONG));
        daemon.client(line).env("VOXELD_TOKEN", READ).succeeds().await;
    }
    for line in ["replay wall --rate 0 --to", "pause", "reset"] {
        daemon.client(line).env("VOXELD_TOKEN", READ).fails(2, &["write token"]).await;
    }
    let status = daemon.client("status --json --token-file write").succeeds().await.json();
    assert!(
        status["paused"] == false && status["map"]["submaps"] == 1 && status["frames"]["received"] == 2,
        "{status}"
    );
}

#[tokio::test]
async fn with_only_a_read_token_nobody_may_write() {
    let daemon = Folder::new().serve("--map map").env("VOXELD_READ_TOKEN", READ).listen().await;
    for route in routes().into_iter().filter(|route| route.needs == Writer) {
        assert_eq!(route.answer(&daemon, |request| request).await, Code::Unauthenticated, "{route:?}");
        assert_eq!(route.answer(&daemon, |request| request.token(READ)).await, Code::PermissionDenied, "{route:?}");
    }
}

#[tokio::test]
async fn an_unusable_token_stops_the_start_and_is_not_shown() {
    let folder = Folder::new();
    folder.write("short", "secret-1\n");
    folder.write("empty", "\n");
    for file in ["short", "empty", "absent"] {
        let output = folder.serve("--listen 127.0.0.1:0 --write-token-file").arg(file).fails(2, &[file]).await;
        assert!(!output.log.contains("secret-"), "{}", output.log);
    }
    folder.serve("--listen 127.0.0.1:0").env("VOXELD_WRITE_TOKEN", "").fails(2, &["VOXELD_WRITE_TOKEN"]).await;
}

#[tokio::test]
async fn a_foreign_origin_is_refused_everywhere_even_with_a_token() {
    for daemon in [Daemon::start("--map map --poses estimate").await, guarded().await] {
        let from = |origin: String| move |request: Http| request.token(WRITE).header("origin", &origin);
        let other_port = format!("http://127.0.0.1:{}", daemon.address.port() - 1);
        let mut sent = 0.0;
        for origin in ["http://elsewhere.example".into(), "null".into(), other_port] {
            sent += assert_everywhere(&daemon, Code::PermissionDenied, &origin.clone(), from(origin)).await;
        }
        assert_everywhere(&daemon, Code::Ok, "its own origin", from(daemon.url.clone())).await;
        assert_eq!(refused(&daemon, "origin").await, sent);
    }
}

#[tokio::test]
async fn a_foreign_host_is_refused_everywhere_unless_there_are_tokens() {
    // As from a page whose own name now leads to this computer: its Origin agrees with its Host.
    let as_page = |host: &'static str| {
        move |request: Http| request.host(host).header("origin", &format!("http://{host}")).token(WRITE)
    };
    let daemon = Daemon::start("--map map --poses estimate --allow-host robot.test").await;
    let mut sent = 0.0;
    for host in ["elsewhere.example:8000", "localhost.elsewhere.example", "127.0.0.1.elsewhere.example"] {
        sent += assert_everywhere(&daemon, Code::PermissionDenied, host, as_page(host)).await;
    }
    for host in ["localhost:8000", "[::1]:8000", "robot.test:8000"] {
        assert_everywhere(&daemon, Code::Ok, host, as_page(host)).await;
    }
    assert_eq!(refused(&daemon, "host").await, sent);
    assert_everywhere(&guarded().await, Code::Ok, "any host", as_page("elsewhere.example:8000")).await;
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn listening_beyond_loopback_needs_a_token_or_a_flag() {
    // The test holds the port, so a daemon that passes the check fails to bind, and none is ever open to the network.
    let (folder, taken) = (Folder::new(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let serve = || folder.serve(&format!("--listen 0.0.0.0:{}", taken.local_addr().unwrap().port()));
    serve().fails(2, &["--write-token-file", "--insecure"]).await;
    serve().arg("--insecure").fails(2, &["in use"]).await;
    serve().env("VOXELD_WRITE_TOKEN", WRITE).fails(2, &["in use"]).await;
}

#[tokio::test]
async fn the_page_has_its_policy_and_no_path_leads_out_of_it() {
    let daemon = Daemon::start("--map map").await;
    daemon.folder.write("private.txt", "private");
    let page = daemon.get("/").send().await.unwrap();
    assert_mentions(page.headers["content-type"].to_str().unwrap(), &["text/html"]);
    let policy = "default-src 'self'; img-src 'self' data: blob:; frame-ancestors 'none'";
    assert_eq!(page.headers["content-security-policy"], policy);
    for path in ["/private.txt", "/../mod.rs", "/%2e%2e/mod.rs"] {
        assert_eq!(daemon.get(path).send().await.unwrap().status, 404, "{path}");
    }
}
