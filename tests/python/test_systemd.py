"""deploy/voxeld.service: systemd's own checks of it, and its command run as systemd would run it."""

import re
import shlex
import socket
import sys
import threading
from contextlib import contextmanager, suppress
from pathlib import Path
from string import Template

import pytest

from harness import (
    DEPLOY,
    EXAMPLE,
    FREE_PORT,
    PATIENCE,
    VOXELD,
    WRITE_TOKEN,
    attempt,
    daemon,
    run,
    started,
    wait_for,
    write_tokens,
)

UNIT = (DEPLOY / "voxeld.service").read_text()


def settings(key):
    return re.findall(rf"^{key}=(.*)$", UNIT.replace("\\\n", " "), re.MULTILINE)


@pytest.fixture
def unit(tmp_path):
    """The unit, with the binary where it is now."""
    path = tmp_path / "voxeld.service"
    path.write_text(UNIT.replace("/usr/local/bin/voxeld", VOXELD))
    return path


@pytest.fixture
def notifications(tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(str(tmp_path / "notify"))
        listener.settimeout(PATIENCE)
        yield listener


def receive(notifications):
    return notifications.recv(4096).decode().strip()


def pending(notifications):
    notifications.setblocking(False)
    try:
        while True:
            yield receive(notifications)
    except BlockingIOError:
        notifications.settimeout(PATIENCE)


@contextmanager
def service(folder, options="", **added):
    """Runs ExecStart with the unit's credentials, state folder and environment, and a drop-in's LISTEN and OPTIONS."""
    write_tokens(folder / "etc")
    (folder / "credentials").mkdir()
    for name, source in (credential.split(":") for credential in settings("LoadCredential")):
        (folder / "credentials" / name).write_text((folder / "etc" / Path(source).name).read_text())
    (state,) = settings("StateDirectory")
    env = dict(pair.split("=") for line in settings("Environment") for pair in shlex.split(line))
    assert env["LISTEN"].startswith("127.0.0.1:")
    env |= {"LISTEN": FREE_PORT, "OPTIONS": f"--voxel 4cm {options}", "NOTIFY_SOCKET": str(folder / "notify")}
    env |= {"CREDENTIALS_DIRECTORY": str(folder / "credentials"), "STATE_DIRECTORY": str(folder / state), **added}
    (command,) = settings("ExecStart")
    with daemon(*shlex.split(Template(command).substitute(env))[1:], env=env) as running:
        yield running


def test_systemd_finds_no_fault_in_the_unit(unit):
    # A misspelt key is only a warning.
    done = attempt("systemd-analyze", "verify", "--recursive-errors=no", unit)
    assert (done.returncode, done.stdout + done.stderr) == (0, "")


def test_systemd_rates_the_units_exposure_at_most_1_5_of_10(unit):
    run("systemd-analyze", "security", "--offline=true", "--threshold=15", unit)


def test_the_service_takes_its_credentials_and_leaves_its_map_in_its_state(tmp_path, notifications):
    with service(tmp_path) as running:
        assert attempt(VOXELD, "status", running.url).returncode != 0
        running.run_example(tmp_path / "mesh.npy")
        running.stop()
    assert list(pending(notifications)) == ["READY=1", "STOPPING=1"]
    assert (tmp_path / "voxeld/mesh.ply").stat().st_size > 100_000


def test_the_service_reports_ready_feeds_the_watchdog_and_reports_stopping(tmp_path, notifications):
    assert settings("Type") == ["notify"]
    assert settings("WatchdogSec")
    with service(tmp_path, WATCHDOG_USEC="200000") as running:
        assert [receive(notifications) for _ in range(3)] == ["READY=1", "WATCHDOG=1", "WATCHDOG=1"]
        running.process.terminate()
        wait_for(lambda: receive(notifications) == "STOPPING=1", "STOPPING=1")
        assert running.process.wait(PATIENCE) == 0


def test_a_crash_loop_starves_the_watchdog(tmp_path, notifications):
    with service(tmp_path, WATCHDOG_USEC="40000", VOXELD_FAULTS="integration:panic:1:1000") as running:
        assert [receive(notifications) for _ in range(2)] == ["READY=1", "WATCHDOG=1"]
        with started([sys.executable, EXAMPLE, running.address, tmp_path / "mesh.npy"], {"VOXELD_TOKEN": WRITE_TOKEN}):

            def restarts():
                return sum(actor["restarts"] for actor in running.status()["actors"])

            def read():
                with suppress(OSError):
                    while True:
                        received.append(receive(notifications))

            # A full socket would hold the daemon's messages back.
            received = []
            threading.Thread(target=read, daemon=True).start()
            wait_for(lambda: not running.status()["healthy"], "the crash loop")
            before, count = restarts(), len(received)
            # The waits before two more restarts span many of the watchdog's periods.
            wait_for(lambda: restarts() >= before + 2, "more crashes")
            assert received[count:] == []
