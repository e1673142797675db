"""Starts the programs under test on loopback, and waits on conditions."""

import json
import os
import select
import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import yaml

ROOT = Path(__file__).resolve().parents[2]
DEPLOY = ROOT / "deploy"
EXAMPLE = ROOT / "examples/python/map_room.py"
VOXELD = os.environ["VOXELD"]
READ_TOKEN, WRITE_TOKEN = "a-token-that-only-reads", "a-token-that-also-writes"
FREE_PORT = "127.0.0.1:0"
# Seconds after which a wait is given up. It bounds a failing test, and measures nothing.
PATIENCE = 60


def environment(**added):
    """No proxy, token or notification socket of the caller's reaches a program under test."""
    return {"PATH": os.environ["PATH"], **added}


def run(*command, env=None, stdin=None):
    """The output of a command that must succeed."""
    done = attempt(*command, env=env, stdin=stdin)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def attempt(*command, env=None, stdin=None):
    env = environment(**(env or {}))
    return subprocess.run(command, env=env, input=stdin, capture_output=True, text=True, timeout=PATIENCE, check=False)


def wait_for(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return value


def load_yaml(path):
    return yaml.safe_load(path.read_text())


def write_tokens(folder):
    """The two files of docs/deploying.md. Returns the flags that name them."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "read-token").write_text(READ_TOKEN + "\n")
    (folder / "write-token").write_text(WRITE_TOKEN + "\n")
    return ["--read-token-file", folder / "read-token", "--write-token-file", folder / "write-token"]


@contextmanager
def started(command, env=None, stdout=None):
    with subprocess.Popen(command, env=environment(**(env or {})), stdout=stdout, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


@dataclass
class Daemon:
    process: subprocess.Popen
    address: str

    @property
    def url(self):
        return f"http://{self.address}"

    def status(self):
        # An unhealthy daemon's status is printed too, with exit status 1.
        return json.loads(attempt(VOXELD, "status", self.url, "--json", env={"VOXELD_TOKEN": READ_TOKEN}).stdout)

    def run_example(self, out, token=WRITE_TOKEN):
        return run(sys.executable, EXAMPLE, self.address, out, env={"VOXELD_TOKEN": token} if token else {})

    def stop(self):
        self.process.terminate()
        assert self.process.wait(PATIENCE) == 0


@contextmanager
def daemon(*arguments, env=None):
    assert any(str(argument).endswith(FREE_PORT) for argument in arguments), "a test takes a free port on loopback"
    with started([VOXELD, *arguments], env, stdout=subprocess.PIPE) as process:
        assert select.select([process.stdout], [], [], PATIENCE)[0], "the daemon printed no address"
        line = process.stdout.readline()
        assert line.startswith("listening on http://"), "the daemon did not start"
        yield Daemon(process, line.split("//")[1].strip())


def serve(*flags, env=None):
    return daemon("serve", "--listen", FREE_PORT, "--voxel", "4cm", *flags, env=env)
