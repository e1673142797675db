#!/usr/bin/env python3
"""Times voxeld beside its peers on your own data, and prints each ratio.

    peers.py VOXELD depth  TUM_FOLDER FX FY CX CY UNITS_A_METRE   Open3D's fusion, and its tracking
    peers.py VOXELD laser  KITTI_RAW_DRIVE                        VDBFusion and KISS-ICP
    peers.py VOXELD stereo KITTI_RAW_DRIVE                        OpenCV's SGBM
    peers.py VOXELD graph  FILE.g2o                               GTSAM

VOXELD is a release build. A 7-Scenes folder may stand for a TUM one. Each peer is timed on frames that are already in
memory, with voxeld's own poses. It needs Python 3.10 and `pip install -r benches/requirements.txt`.
"""

import importlib
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def voxeld(*arguments: object) -> str:
    return subprocess.run([sys.argv[1], *map(str, arguments)], check=True, stdout=subprocess.PIPE, text=True).stdout


def own_time(recording: Path, flags: str, *stages: str) -> float:
    report = json.loads(voxeld("bench", recording, *flags.split()))
    return float(sum(report["stages"][stage]["ms_per_frame"] for stage in stages))


def peer_time(work: Callable[..., object], calls: Iterable[tuple[Any, ...]]) -> float:
    """The mean of the calls in milliseconds. Making their arguments does not count."""
    times = []
    for arguments in calls:
        start = time.perf_counter()
        work(*arguments)
        times.append(time.perf_counter() - start)
    return 1e3 * sum(times) / len(times)


def show(work: str, peer: str, theirs: float, ours: float) -> None:
    print(f"{work}: {peer} {theirs:.1f} ms, voxeld {ours:.1f} ms, {theirs / ours:.1f} times", flush=True)


def poses(recording: Path) -> list[tuple[float, Array]]:
    """The stamp of each frame that has a pose, and `world_from_sensor`."""
    with tempfile.TemporaryDirectory() as out:
        voxeld("map", recording, "--out", out, "--voxel", 0.5, "--correct", "off")
        rows = np.loadtxt(Path(out, "trajectory.txt"))
    found = []
    for stamp, x, y, z, i, j, k, w in rows:
        cross, pose = np.array([[0, -k, j], [k, 0, -i], [-j, i, 0]]), np.eye(4)
        pose[:3] = np.column_stack([np.eye(3) + 2 * (w * cross + cross @ cross), [x, y, z]])
        found.append((stamp, pose))
    return found


def images(folder: Path, kind: str) -> Callable[[float], Path]:
    """Finds the depth or rgb image nearest to a stamp."""
    if (folder / f"{kind}.txt").exists():
        rows = [line.split() for line in (folder / f"{kind}.txt").read_text().splitlines() if line[:1].isdigit()]
        files = {float(stamp): folder / name for stamp, name in rows}
    else:
        pattern = "frame-*.depth.*" if kind == "depth" else "frame-*.color.*"
        files = {int(file.name[6:12]) / 30: file for file in folder.glob(pattern)}
    return lambda stamp: files[min(files, key=lambda other: abs(other - stamp))]


def depth(folder: Path, fx: float, fy: float, cx: float, cy: float, units: float) -> None:
    o3d = importlib.import_module("open3d")
    tensor, slam, shots = o3d.core.Tensor, o3d.t.pipelines.slam, poses(folder)
    camera, finders = tensor([[fx, 0, cx], [0, fy, cy], [0, 0, 1.0]]), [images(folder, it) for it in ("depth", "rgb")]
    frames = [([o3d.t.io.read_image(str(find(stamp))) for find in finders], pose) for stamp, pose in shots]

    def fuse(grid: Any, pair: list[Any], camera_from_world: Any) -> None:
        common = (camera, camera_from_world, units, 4.0, 4.0)
        grid.integrate(grid.compute_unique_block_coordinates(pair[0], *common), *pair, *common)

    layers = ("tsdf", "weight", "color"), (o3d.core.float32, o3d.core.uint16, o3d.core.uint16), (1, 1, 3)
    for voxel, levels in (0.01, 1), (0.005, 4):
        grid = o3d.t.geometry.VoxelBlockGrid(*layers, voxel, 8, 50_000)
        theirs = peer_time(fuse, ((grid, pair, tensor(np.linalg.inv(pose))) for pair, pose in frames))
        flags = f"--max-range 4 --voxel {voxel} --levels {levels}"
        show(f"fusion at {voxel} m", "Open3D", theirs, own_time(folder, flags, "integrate"))

    first, device = frames[0][0][0], o3d.core.Device("CPU:0")
    model = slam.Model(0.01, 16, 20_000, tensor(frames[0][1]), device)
    seen, cast = (slam.Frame(first.rows, first.columns, camera, device) for _ in "ab")

    def load(number: int) -> tuple[int]:
        seen.set_data_from_image("depth", frames[number][0][0])
        seen.set_data_from_image("color", frames[number][0][1])
        return (number,)

    def track(number: int) -> None:
        pose = model.get_current_frame_pose()
        step = model.track_frame_to_model(seen, cast, units, 4.0, 0.07).transformation if number else tensor(np.eye(4))
        model.update_frame_pose(number, pose @ step)
        model.integrate(seen, units, 4.0, 8.0)
        model.synthesize_model_frame(cast, units, 0.1, 4.0, 8.0, False)

    theirs = peer_time(track, map(load, range(len(frames))))
    show("tracking and fusion", "Open3D", theirs, own_time(folder, "--poses estimate", "tracking", "integrate"))
    with tempfile.TemporaryDirectory() as out:
        whole = peer_time(voxeld, [("map", folder, "--poses", "estimate", "--out", out)]) / len(frames)
    show("the same, beside voxeld's whole process", "Open3D", theirs, whole)


def laser(drive: Path) -> None:
    files = sorted(drive.glob("velodyne_points/data/*.bin"))
    scans = [np.fromfile(file, np.float32).reshape(-1, 4)[:, :3].astype(np.float64) for file in files]
    near = [scan[np.abs(np.linalg.norm(scan, axis=1) - 26) < 24] for scan in scans]
    placed = [(scan @ pose[:3, :3].T + pose[:3, 3], pose) for scan, (_, pose) in zip(near, poses(drive), strict=True)]
    for voxel, stages in (0.1, ["integrate"]), (0.2, ["integrate", "free_space"]):
        volume = importlib.import_module("vdbfusion").VDBVolume(voxel, 3 * voxel, "free_space" in stages)
        theirs, ours = peer_time(volume.integrate, placed), own_time(drive, f"--levels 1 --voxel {voxel}", *stages)
        show(f"{' and '.join(stages)} at {voxel} m", "VDBFusion", theirs, ours)
    settings = importlib.import_module("kiss_icp.config").load_config(None)
    odometry = importlib.import_module("kiss_icp.kiss_icp").KissICP(settings)
    theirs = peer_time(odometry.register_frame, ((scan, np.empty(0)) for scan in scans))
    show("odometry", "KISS-ICP", theirs, own_time(drive, "--poses estimate", "odometry"))


def stereo(drive: Path) -> None:
    cv2 = importlib.import_module("cv2")
    sides = [[cv2.imread(str(file), 0) for file in sorted(drive.glob(f"image_0{n}/data/*"))] for n in (2, 3)]
    options = {"P1": 72, "P2": 288, "disp12MaxDiff": 1, "preFilterCap": 63, "uniquenessRatio": 10}
    options |= {"speckleWindowSize": 100, "speckleRange": 2, "mode": cv2.STEREO_SGBM_MODE_SGBM_3WAY}
    theirs = peer_time(
        cv2.StereoSGBM_create(numDisparities=128, blockSize=3, **options).compute, zip(*sides, strict=True)
    )
    show("matching", "SGBM", theirs, own_time(drive, "--sensor stereo", "stereo"))


def graph(file: Path) -> None:
    gtsam = importlib.import_module("gtsam")
    factors, guess = gtsam.readG2o(str(file), True)
    factors.addPriorPose3(0, guess.atPose3(0), gtsam.noiseModel.Isotropic.Sigma(6, 1e-3))
    solved = []
    theirs = peer_time(lambda: solved.append(gtsam.LevenbergMarquardtOptimizer(factors, guess).optimize()), [()])
    ours = json.loads(voxeld("bench", file))
    show(
        f"a solve to {factors.error(solved[0]):.4f} and {ours['final_cost']:.4f}",
        "GTSAM",
        theirs,
        1e3 * ours["solve_s"],
    )


def main() -> None:
    match sys.argv[2:]:
        case ["depth", folder, *numbers] if len(numbers) == 5:
            depth(Path(folder), *map(float, numbers))
        case ["laser", drive]:
            laser(Path(drive))
        case ["stereo", drive]:
            stereo(Path(drive))
        case ["graph", file]:
            graph(Path(file))
        case _:
            sys.exit(__doc__)


if __name__ == "__main__":
    main()
