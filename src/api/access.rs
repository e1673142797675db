//! Who may do what. Every request passes [`Access::check`] before any route sees it.

use std::net::IpAddr;

use axum::http::uri::Authority;
use axum::http::{HeaderMap, Request, header};
use subtle::ConstantTimeEq;

use super::refusal::Refusal;
use crate::{Error, Result};

const SHORTEST_TOKEN: usize = 16;
const LONGEST_TOKEN: usize = 512;
const MEND: &str = "write one a line, such as the output of `openssl rand -hex 32`";
const STATION_CALLS: &str = "/voxeld.v1.Station/";

/// The calls that change nothing. Any other call of the service needs a write token, so a new one starts out closed.
const READING_CALLS: &[&str] = &[
    "WatchMesh",
    "WatchPoses",
    "WatchOdometry",
    "GetStatus",
    "ExportMesh",
    "GetDistances",
    "CheckPaths",
    "CastRays",
    "GetBlock",
    "GetSlice",
    "GetGraph",
    "GetPreviews",
];

/// A secret. It is padded, so that comparing takes the same time whatever its length, and it cannot be printed.
#[derive(Clone)]
pub(crate) struct Token(Box<[u8; LONGEST_TOKEN]>);

impl Token {
    /// One token a line. Blank lines and those that start with `#` are skipped.
    pub fn list(text: &str) -> Result<Vec<Self>> {
        let tokens: Vec<_> = Self::lines(text).map(Self::of_line).collect::<Result<_>>()?;
        if tokens.is_empty() { Err(Error::input("token", "there is none", MEND)) } else { Ok(tokens) }
    }

    /// A robot's name and its token on each line.
    pub fn named_list(text: &str) -> Result<Vec<(String, Self)>> {
        let mut robots = Vec::<(String, Self)>::new();
        for (number, line) in Self::lines(text) {
            let place = format!("line {number}");
            let [name, token] = *line.split_whitespace().collect::<Vec<_>>() else {
                return Err(Error::input(place, "is not two words", "write a robot's name, a space and its token"));
            };
            super::check_robot_name(name).map_err(|_| {
                Error::input(&place, "starts with no robot's name", "use 1 to 64 ASCII letters, digits and `_-.`")
            })?;
            let token = Self::of_line((number, token))?;
            if robots.iter().any(|(other, known)| other != name && token.is_among([known])) {
                return Err(Error::input(place, "has the token of another robot", "give each its own"));
            }
            robots.push((name.into(), token));
        }
        if robots.is_empty() {
            Err(Error::input("token", "there is none", "write a robot's name and its token on each line"))
        } else {
            Ok(robots)
        }
    }

    fn of_line((number, line): (usize, &str)) -> Result<Self> {
        let plain = line.len() >= SHORTEST_TOKEN && line.bytes().all(|byte| byte.is_ascii_graphic());
        Self::padded(line.as_bytes()).filter(|_| plain).ok_or_else(|| {
            let problem = format!("a token has {SHORTEST_TOKEN} to {LONGEST_TOKEN} ASCII characters and no space");
            Error::input(format_args!("line {number}"), problem, MEND)
        })
    }

    fn offered(headers: &HeaderMap) -> Option<Self> {
        let (scheme, token) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
        Self::padded(token.trim().as_bytes()).filter(|_| scheme.eq_ignore_ascii_case("bearer"))
    }

    /// The lines that hold a token, with their numbers.
    pub fn lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
        (1..).zip(text.lines().map(str::trim)).filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
    }

    fn padded(bytes: &[u8]) -> Option<Self> {
        let mut padded = Box::new([0; LONGEST_TOKEN]);
        padded.get_mut(..bytes.len())?.copy_from_slice(bytes);
        Some(Self(padded))
    }

    fn is_among<'a>(&self, tokens: impl IntoIterator<Item = &'a Self>) -> bool {
        tokens.into_iter().fold(subtle::Choice::from(0), |found, token| found | token.0.ct_eq(&self.0[..])).into()
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Right {
    None,
    Read,
    Write,
}

impl Right {
    fn needed_for(path: &str) -> Self {
        match path.strip_prefix("/voxeld.v1.Mapping/") {
            Some(call) if READING_CALLS.contains(&call) => Self::Read,
            Some(_) => Self::Write,
            // Probes carry no token, and the page must load before it can ask for one.
            None if path == "/healthz" || path.starts_with("/grpc.health.v1.Health/") => Self::None,
            None if crate::viewer::file(path).is_some() => Self::None,
            None if path.starts_with(STATION_CALLS) => Self::Write,
            None => Self::Read,
        }
    }
}

#[derive(Clone, Default)]
pub(crate) struct Access {
    pub read_tokens: Vec<Token>,
    pub write_tokens: Vec<Token>,
    /// At a station, with their robots' names. Each opens that robot's calls, and nothing else.
    pub robot_tokens: Vec<(String, Token)>,
    /// Names that a listener without tokens may be reached by, beside `localhost` and addresses.
    pub hosts: Vec<String>,
    /// Whether it may listen beyond loopback without tokens.
    pub insecure: bool,
}

impl Access {
    pub fn has_tokens(&self) -> bool {
        !self.read_tokens.is_empty() || !self.write_tokens.is_empty() || !self.robot_tokens.is_empty()
    }

    /// The robot whose token a request has.
    pub(super) fn robot_of(&self, headers: &HeaderMap) -> Option<&str> {
        let offered = Token::offered(headers)?;
        self.robot_tokens
            .iter()
            .fold(None, |found, (name, token)| offered.is_among([token]).then_some(name.as_str()).or(found))
    }

    pub(super) fn check<B>(&self, request: &Request<B>, on_loopback: bool) -> Result<(), Refusal> {
        let headers = request.headers();
        let hosts = headers.get_all(header::HOST).into_iter().map(|host| Authority::try_from(host.as_bytes()).ok());
        let hosts: Vec<_> = request.uri().authority().cloned().map(Some).into_iter().chain(hosts).collect();
        for origin in headers.get_all(header::ORIGIN) {
            let origin = origin.to_str().ok().and_then(|origin| origin.split_once("://")?.1.parse::<Authority>().ok());
            if origin.is_none() || hosts.first() != Some(&origin) {
                return Err(Refusal::Origin);
            }
        }
        if !self.has_tokens() {
            let is_own = |host: &Option<Authority>| host.as_ref().is_some_and(|it| self.is_own(it.host(), on_loopback));
            return if hosts.iter().all(is_own) { Ok(()) } else { Err(Refusal::Host) };
        }
        if request.uri().path().starts_with(STATION_CALLS) && self.robot_of(headers).is_some() {
            return Ok(());
        }
        match (self.right_of(request), Right::needed_for(request.uri().path())) {
            (held, needed) if held >= needed => Ok(()),
            (Right::None, _) => Err(Refusal::Token),
            _ => Err(Refusal::Permission),
        }
    }

    /// A web page can point a name of its own at this computer, but it cannot pose as an address.
    fn is_own(&self, host: &str, on_loopback: bool) -> bool {
        let host = host.trim_matches(['[', ']']).trim_end_matches('.');
        host.parse().is_ok_and(|address: IpAddr| !on_loopback || address.to_canonical().is_loopback())
            || host.eq_ignore_ascii_case("localhost")
            || self.hosts.iter().any(|own| own.eq_ignore_ascii_case(host))
    }

    fn right_of<B>(&self, request: &Request<B>) -> Right {
        let offered = Token::offered(request.headers());
        match offered.map(|token| (token.is_among(&self.write_tokens), token.is_among(&self.read_tokens))) {
            Some((true, _)) => Right::Write,
            Some((_, true)) => Right::Read,
            _ => Right::None,
        }
    }
}
