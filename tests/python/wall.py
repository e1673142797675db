"""Maps what robot.py records, and holds the result against the wall."""

import json
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from harness import VOXELD, attempt, run
from robot import BLUE, RED, wall


@dataclass
class Mapped:
    folder: Path
    log: str = ""

    @property
    def mesh(self):
        return (self.folder / "mesh.ply").read_bytes()

    @property
    def report(self):
        return json.loads((self.folder / "report.json").read_text())

    @property
    def trajectory(self):
        return np.loadtxt(self.folder / "trajectory.txt", ndmin=2)

    @property
    def vertices(self):
        header, body = self.mesh.split(b"end_header\n", 1)
        count = int(header.split(b"element vertex ")[1].split()[0])
        return np.frombuffer(body, [("at", "<f8" if b"double" in header else "<f4", 3), ("color", "u1", 3)], count)

    @property
    def errors(self):
        x, y, z = self.vertices["at"].T
        assert len(x) > 300
        return np.abs(x - wall(y, z))

    def is_wall(self, frames=6, painted=True):
        assert self.report["frames"]["integrated"] == frames, self.log
        assert self.errors.max() < 0.012, self.log
        clear = self.vertices[np.abs(self.vertices["at"][:, 1]) > 0.08]
        colors = clear["color"].astype(int)
        paint = np.where(clear["at"][:, 1:2] > 0, RED, BLUE) if painted else colors[:, :1]
        assert np.mean(np.abs(colors - paint).max(1) <= 10) > 0.97, self.log
        return self

    def says(self, *words):
        mentions(self.log, *words)
        return self


def mentions(text, *words):
    assert not [word for word in words if word not in text], text


def mapped(recording, *flags):
    out = Path(tempfile.mkdtemp(dir=recording.parent))
    done = attempt(VOXELD, "map", recording, "--out", out, "--voxel", "4cm", "--correct", "off", *flags)
    assert done.returncode == 0, done.stderr
    return Mapped(out, done.stderr)


def refusal(recording, *flags):
    done = attempt(VOXELD, "map", recording, "--out", recording.parent / "refused", "--poses", "recorded", *flags)
    assert done.returncode == 2, done.stderr
    return done.stderr


def inspected(path, *flags):
    return json.loads(run(VOXELD, "inspect", path, "--json", *flags))
