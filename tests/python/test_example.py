"""examples/python against the daemon."""

import runpy
import sys

import numpy as np
import pytest

from harness import EXAMPLE, READ_TOKEN, attempt, serve, write_tokens

ROOM = np.array([1.5, 2.5, 1.0])
VOXEL = 0.04


@pytest.fixture(scope="module")
def example():
    return runpy.run_path(str(EXAMPLE))


def test_the_mesh_is_the_daemons_and_lies_on_the_walls(tmp_path):
    with serve("--set", "submap.frames=25") as daemon:
        printed = daemon.run_example(tmp_path / "mesh.npy", token=None)
        status = daemon.status()
    triangles = np.load(tmp_path / "mesh.npy")

    assert status["frames"] == {"received": 60, "integrated": 60, "dropped": {}}
    assert status["map"]["submaps"] > 1
    assert len(triangles) == status["map"]["triangles"] > 10_000
    assert printed.endswith(f"\n{len(triangles)} triangles\n")

    vertices = triangles.reshape(-1, 3)
    off_wall = np.abs((np.abs(vertices) - ROOM).max(axis=1))
    assert np.median(off_wall) < VOXEL / 10
    assert off_wall.max() < 2 * VOXEL  # One voxel of level 1, which takes the far walls.
    np.testing.assert_allclose([-vertices.min(axis=0), vertices.max(axis=0)], [ROOM, ROOM], atol=2 * VOXEL)

    # Wrong indices would join the right vertices into long triangles, or into ones that face the wall.
    edges = np.roll(triangles, -1, axis=1) - triangles
    assert np.linalg.norm(edges, axis=2).max() < 2 * VOXEL * 3**0.5
    facing = np.sum(np.cross(edges[:, 0], edges[:, 1]) * -triangles[:, 0], axis=1)
    assert np.mean(facing < 0) < 0.001


def test_feeding_takes_the_write_token(tmp_path):
    out = tmp_path / "mesh.npy"
    with serve(*write_tokens(tmp_path)) as daemon:
        refused = attempt(sys.executable, EXAMPLE, daemon.url, out, env={"VOXELD_TOKEN": READ_TOKEN})
        assert refused.returncode == 1
        assert "use a write token" in refused.stderr
        daemon.run_example(out)
        assert len(np.load(out)) == daemon.status()["map"]["triangles"] > 0


def test_with_no_arguments_it_says_how_it_is_used():
    done = attempt(sys.executable, EXAMPLE)
    assert done.returncode == 1
    assert "HOST:PORT" in done.stderr


def one_triangle(x):
    """The corners (0, 0, 0), (1, 0, 0) and (0, 1, 0) of the brick at `x`, encoded as mesh.proto says."""
    channels = [[0, 128, 127], [0, 0, 128], *[[0, 0, 0]] * 5]
    bits = f"{3:016b}{1:016b}"
    for values in channels:
        bits += f"{5:04b}" + "".join("0" * (value // 32) + f"1{value % 32:05b}" for value in values)
    bits += "0" * (-len(bits) % 8)
    return {"x": x, "data": int(bits, 2).to_bytes(len(bits) // 8, "big")}


A, B = {"number": 0}, {"number": 1}
HALF_TURN_AND_LIFT = {"rotation": {"z": 1}, "translation": {"z": 3}}


@pytest.mark.parametrize(
    ("change", "first_corners"),
    [
        ({}, [(0, 0, 0), (4, 0, 0), (8, 0, 0)]),
        ({"patches": [{"id": A, "changed": [one_triangle(1)]}]}, [(0, 0, 0), (4, 0, 0), (8, 0, 0)]),
        ({"patches": [{"id": A, "removed": [{"x": 1}, {"x": 2}]}]}, [(0, 0, 0), (8, 0, 0)]),
        (
            {"submaps": [{"id": B, "voxel": 0.5, "map_from_submap": HALF_TURN_AND_LIFT}]},
            [(0, 0, 0), (4, 0, 0), (-8, 0, 3)],
        ),
        ({"redirects": [{"from": A, "into": B}]}, [(8, 0, 0)]),
        ({"reset": True}, []),
    ],
    ids=["nothing", "replace", "remove", "move", "redirect", "reset"],
)
def test_a_later_delta_changes_the_mesh(example, change, first_corners):
    delta = example["mesh"].MeshDelta
    first = delta(
        submaps=[{"id": A, "voxel": 0.5}, {"id": B, "voxel": 0.5}],
        patches=[{"id": A, "changed": [one_triangle(0), one_triangle(1)]}, {"id": B, "changed": [one_triangle(2)]}],
    )
    triangles = example["rebuild"]([first, delta(**change, caught_up=True), delta(reset=True)])
    assert [tuple(corner) for corner in triangles[:, 0]] == first_corners
