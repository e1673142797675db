//! Runs the binary in a temporary folder.

use std::fs;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::{NamedTempFile, TempDir};

use super::{Mesh, assert_mentions, eventually};

/// The working folder of the commands, so that a test can name its files plainly.
#[derive(Clone)]
pub struct Folder(Arc<TempDir>);

impl Folder {
    pub fn new() -> Self {
        Self(Arc::new(tempfile::tempdir().unwrap()))
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap_or_else(|error| panic!("{name}: {error}"))
    }

    pub fn text(&self, name: &str) -> String {
        String::from_utf8(self.read(name)).unwrap()
    }

    pub fn json(&self, name: &str) -> Value {
        serde_json::from_slice(&self.read(name)).unwrap()
    }

    pub fn mesh(&self, name: &str) -> Mesh {
        Mesh::from_ply(&self.read(name))
    }

    /// What `inspect` says of a sound map.
    pub async fn inspect(&self, map: &str) -> Value {
        self.voxeld(&format!("inspect --json {map}")).succeeds().await.json()
    }

    /// `line` is split at spaces. The command inherits no token, fault or service manager from the environment.
    pub fn voxeld(&self, line: &str) -> Invocation {
        self.run(env!("CARGO_BIN_EXE_voxeld").into(), line)
    }

    /// The test that asks, in a process of its own.
    pub fn this_test(&self) -> Invocation {
        self.run(std::env::current_exe().unwrap(), "--exact").arg(std::thread::current().name().unwrap())
    }

    fn run(&self, program: PathBuf, line: &str) -> Invocation {
        let mut command = Command::new(program);
        command.args(line.split_whitespace()).current_dir(self.0.path()).env_clear().stdin(Stdio::null());
        Invocation { command, folder: self.clone() }
    }
}

pub struct Invocation {
    command: Command,
    folder: Folder,
}

impl Invocation {
    pub fn arg(mut self, argument: impl AsRef<std::ffi::OsStr>) -> Self {
        self.command.arg(argument);
        self
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.command.env(name, value);
        self
    }

    pub fn spawn(mut self) -> Process {
        // Unlike a pipe, a file never fills up and blocks the process.
        let [stdout, stderr] = [(); 2].map(|()| NamedTempFile::new().unwrap());
        let child = self.command.stdout(stdout.reopen().unwrap()).stderr(stderr.reopen().unwrap()).spawn().unwrap();
        Process { name: format!("{:?}", self.command), child, stdout, stderr, folder: self.folder }
    }

    pub async fn succeeds(self) -> Output {
        self.spawn().exits_with(0).await
    }

    /// Expects an exit status, and these words in the log.
    pub async fn fails(self, status: i32, words: &[&str]) -> Output {
        let output = self.spawn().exits_with(status).await;
        assert_mentions(&output.log, words);
        output
    }
}

pub struct Output {
    pub stdout: String,
    pub log: String,
}

impl Output {
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap()
    }
}

/// It is killed when dropped, and shows its log if the test is failing.
pub struct Process {
    pub folder: Folder,
    name: String,
    child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

impl Process {
    /// What it has written so far.
    pub fn output(&self) -> Output {
        let read = |file| String::from_utf8_lossy(&fs::read(file).unwrap()).into_owned();
        Output { stdout: read(&self.stdout), log: read(&self.stderr) }
    }

    /// Its folder in Linux's `/proc`.
    pub fn in_proc(&self) -> PathBuf {
        format!("/proc/{}", self.child.id()).into()
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    pub async fn exits_with(mut self, status: i32) -> Output {
        let ended = eventually("the process to end", async || self.child.try_wait().unwrap()).await;
        assert_eq!(ended.code(), Some(status), "{ended}");
        self.output()
    }

    /// Sends SIGTERM, and expects the exit status 0.
    pub async fn stop(self) -> Output {
        kill_process(Pid::from_child(&self.child), Signal::TERM).unwrap();
        let output = self.exits_with(0).await;
        assert!(!output.log.contains("Tokio"), "the runtime ended before its users: {}", output.log);
        output
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
        if std::thread::panicking() {
            let Output { stdout, log } = self.output();
            eprintln!("---- {}\n{stdout}{log}", self.name);
        }
    }
}
