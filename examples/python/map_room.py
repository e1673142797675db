"""Streams depth frames of a room to voxeld, and rebuilds the mesh from its deltas: map_room.py HOST:PORT OUT.npy"""

import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import grpc
import numpy as np
from numpy.typing import NDArray

sys.path.append(str(Path(__file__).resolve().parents[2] / "proto"))  # grpcio-tools compiles what it finds here.
feed, mesh = grpc.protos("voxeld/v1/feed.proto"), grpc.protos("voxeld/v1/mesh.proto")
ROOM = np.array([1.5, 2.5, 1.0])  # From the middle of the room to its walls, in metres.


def rotate(q: Any, points: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(points + 2 * np.cross([q.x, q.y, q.z], np.cross([q.x, q.y, q.z], points) + q.w * points))


def requests() -> Iterator[Any]:
    """A camera that turns once round the vertical, in 60 frames."""
    camera = {"width": 160, "height": 120, "fx": 160, "fy": 160, "cx": 79.5, "cy": 59.5}
    yield feed.FeedRequest(options={"lossless": True})
    yield feed.FeedRequest(calibration={"sensor": "front", "depth_camera": {"depth": camera}})
    rays = np.dstack([*np.meshgrid(np.arange(160) - 79.5, np.arange(120) - 59.5), np.full((120, 160), 160)]) / 160
    for n, yaw in enumerate(np.linspace(0, 2 * np.pi, 60, endpoint=False)):
        eye, s, c = np.array([0.3, -0.2, 0.1]), np.sin(yaw / 2) / 2**0.5, np.cos(yaw / 2) / 2**0.5
        at = {"translation": dict(zip("xyz", eye, strict=True)), "rotation": {"x": -c, "y": -s, "z": s, "w": c}}
        yield (request := feed.FeedRequest(pose={"stamp_ns": n * 10**8, "odom_from_frame": at}))
        turned = rotate(request.pose.odom_from_frame.rotation, rays)
        depth = 1 / (turned / (np.copysign(ROOM, turned) - eye)).max(axis=2)  # To the nearest wall.
        image = {"encoding": feed.ENCODING_F32_LE, "width": 160, "height": 120, "data": depth.astype("<f4").tobytes()}
        yield feed.FeedRequest(depth={"sensor": "front", "stamp_ns": n * 10**8, "depth": image})


def decode(patch: Any) -> NDArray[Any]:
    """A patch's triangles, as T x 3 x 3 coordinates in voxels of level 0. See `Patch.data` in mesh.proto."""
    bits = "".join(f"{byte:08b}" for byte in patch.data)
    channels, at = [], 32
    for count in [int(bits[:16], 2)] * 6 + [3 * int(bits[16:32], 2)]:  # x, y, z, three of colour, and indices
        k, at, values = int(bits[at : at + 4], 2), at + 4, []
        for _ in range(count):
            one = bits.index("1", at)
            values.append(((one - at) << k) + int("0" + bits[one + 1 : one + 1 + k], 2))
            at = one + 1 + k
        channels.append(np.array(values, dtype=int))
    steps, back = np.stack(channels[:3], axis=1), channels[6]
    vertices = np.cumsum((steps >> 1) ^ -(steps & 1), axis=0) + 512 * np.array([patch.x, patch.y, patch.z])
    return np.reshape(vertices[np.cumsum(back == 0) - np.maximum(back, 1)] * 2**patch.level / 64, (-1, 3, 3))


def rebuild(deltas: Iterable[Any]) -> NDArray[Any]:
    """Applies deltas until none is owed. Returns T x 3 x 3 coordinates in the map's frame, in metres."""
    submaps: dict[str, Any] = {}
    patches: dict[tuple[str, int, int, int, int], NDArray[Any]] = {}
    for delta in deltas:
        if delta.reset:
            submaps, patches = {}, {}
        submaps |= {str(submap.id): submap for submap in delta.submaps}
        for group in delta.patches:
            patches |= {(str(group.id), p.level, p.x, p.y, p.z): decode(p) for p in group.changed}
            for p in group.removed:
                patches.pop((str(group.id), p.level, p.x, p.y, p.z), None)
        for redirect in delta.redirects:
            patches = {key: patch for key, patch in patches.items() if key[0] != str(getattr(redirect, "from"))}
        if delta.caught_up:
            break
    placed = [np.empty((0, 3, 3))]
    for (name, *_), triangles in patches.items():
        q, t = submaps[name].map_from_submap.rotation, submaps[name].map_from_submap.translation
        placed.append(rotate(q, triangles * submaps[name].voxel) + np.array([t.x, t.y, t.z]))
    return np.concatenate(placed)


if __name__ == "__main__":
    address, out = sys.argv[1:] if len(sys.argv) == 3 else sys.exit(__doc__)
    token = [("authorization", f"Bearer {os.environ['VOXELD_TOKEN'].strip()}")] if "VOXELD_TOKEN" in os.environ else []
    with grpc.insecure_channel(address.removeprefix("http://")) as channel:
        daemon = grpc.services("voxeld/v1/mapping.proto").MappingStub(channel)
        print(*daemon.Feed(requests(), metadata=token), sep="", end="")  # Any notices, then the summary.
        triangles = rebuild(daemon.WatchMesh(mesh.WatchMeshRequest(), metadata=token))
    np.save(out, triangles)
    print(f"{len(triangles)} triangles")
