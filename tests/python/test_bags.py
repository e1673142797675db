"""Containers: every storage, whole, split and damaged, as writers that are not ours make them."""

import json
import shutil
import sqlite3
import struct
import subprocess
import sys
import zlib

import numpy as np
import pytest
import zstandard

from harness import ROOT, VOXELD, run, serve
from robot import (
    BASE_FROM_LINK,
    BASE_FROM_OPTICAL,
    COLOR,
    DEPTH,
    LINK_FROM_OPTICAL,
    OPTICAL,
    Robot,
    base,
    millimetres,
    nanos,
    rover,
    sampler,
    view,
)
from wall import inspected, mapped, mentions, refusal

STORAGES = [
    *["ros1", "ros1-bz2", "ros1-lz4", "ros1mcap", "ros1mcap-zstd"],
    *["sqlite3", "sqlite3-file", "sqlite3-message"],
    *["mcap-lz4", "mcap-zstd", "mcap-unchunked", "mcap-file", "mcap-message"],
]


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    return mapped(rover().write(tmp_path_factory.mktemp("reference") / "bag")).is_wall()


def only_file(bag):
    return next(bag.glob("*.db3")) if bag.is_dir() else bag


def test_a_bag_maps_with_no_flag_and_says_what_it_chose(reference):
    reference.says(DEPTH, COLOR, "1000 units a metre", f"odom > base_link > camera_link > {OPTICAL}")
    assert "WARN" not in reference.log
    expected = [(base(step) @ BASE_FROM_OPTICAL)[:3, 3] for step in range(6)]
    assert np.allclose(reference.trajectory[:, 1:4], expected, atol=1e-9)


@pytest.mark.parametrize("storage", STORAGES)
def test_every_storage_gives_the_same_mesh(tmp_path, reference, storage):
    result = mapped(rover(storage).write(tmp_path / "my bag"))
    assert result.mesh == reference.mesh
    assert "WARN" not in result.log


def test_big_endian_messages_give_the_same_mesh(tmp_path, reference):
    assert mapped(rover(little_endian=False).write(tmp_path / "bag")).mesh == reference.mesh


@pytest.mark.parametrize(
    ("storage", "name"),
    [("ros1", "run_2024-05-01-10-00-{0:02}_{0}.bag"), ("mcap", "run_{}.mcap"), ("sqlite3", "a_{}.db3")],
)
def test_a_split_bag_is_one_recording_and_a_missing_part_is_named(tmp_path, reference, storage, name):
    robot, folder = rover(storage), tmp_path / "split"
    folder.mkdir()
    for part in range(6):
        records = [record for record in robot.records if nanos(part) <= record[1] < nanos(part + 1)]
        only_file(robot.write(tmp_path / str(part), records=records)).rename(folder / name.format(part + 7))
    assert mapped(folder).mesh == reference.mesh
    (folder / name.format(10)).unlink()
    mapped(folder).is_wall(5).says(f"the part after {name.format(9)} is missing")
    shutil.copy(folder / name.format(7), folder / "other.bag")
    mentions(refusal(folder), "not the parts of one", "other.bag")


@pytest.mark.parametrize("storage", ["ros1", "ros1-lz4", "ros1-bz2", "mcap", "mcap-zstd", "mcap-unchunked", "sqlite3"])
def test_a_bag_that_is_cut_maps_as_far_as_it_goes(tmp_path, storage):
    file = only_file(rover(storage, 12).write(tmp_path / "bag"))
    file.write_bytes(file.read_bytes()[: file.stat().st_size * 6 // 10])
    result = mapped(file).says("is cut short")
    frames = result.report["frames"]["integrated"]
    assert 5 <= frames <= 9
    result.is_wall(frames)


def test_a_database_cut_before_its_branches_gives_every_whole_leaf(tmp_path):
    robot = Robot("sqlite3")
    for step in range(9000):
        robot.imu(step)
    file = only_file(robot.write(tmp_path / "bag"))
    pages = np.frombuffer(file.read_bytes(), np.uint8).reshape(-1, 4096)
    kept = pages[: np.flatnonzero(pages[:, 0] == 5)[-1]]
    file.write_bytes(kept.tobytes())
    rows = sum(int(page[4]) for page in kept[10:] if page[0] == 13)
    assert rows > 3000
    assert rows <= inspected(file)["messages"] <= rows + 120


def test_the_log_of_a_database_that_lost_power_is_read(tmp_path, reference):
    robot = rover("sqlite3")
    file = only_file(robot.write(tmp_path / "bag"))
    database = sqlite3.connect(file)
    rows = database.execute("select * from messages where timestamp >= ?", [nanos(2)]).fetchall()
    database.executescript(f"delete from messages where timestamp >= {nanos(2)}; vacuum; pragma journal_mode=wal")
    database.executemany("insert into messages values (?, ?, ?, ?)", rows)
    database.commit()
    left = shutil.copytree(tmp_path / "bag", tmp_path / "left")
    database.close()
    assert mapped(left).mesh == reference.mesh
    next(left.glob("*-wal")).unlink()
    mapped(left).is_wall(2)


def test_a_bag_whose_recorder_was_killed_has_no_index_and_an_open_chunk(tmp_path, reference):
    data = bytearray(rover("ros1").write(tmp_path / "bag").read_bytes())
    at = data.index(b"index_pos=") + 10
    data[at : at + 8] = bytes(8)
    at = data.rindex(b"size=") + 5
    (size,) = struct.unpack_from("<I", data, at)
    start = data.index(struct.pack("<I", size), at + 4)
    data[at : at + 4] = data[start : start + 4] = bytes(4)
    (tmp_path / "run.bag.active").write_bytes(data[: start + 4 + size])
    assert mapped(tmp_path / "run.bag.active").says("has no index").mesh == reference.mesh


@pytest.mark.parametrize("storage", ["ros1-bz2", "mcap", "mcap-zstd"])
def test_a_damaged_chunk_costs_only_itself(tmp_path, storage):
    file = rover(storage, 12).write(tmp_path / "bag")
    data = bytearray(file.read_bytes())
    at = data.index(b"BZh9", len(data) // 2) + 99 if "bz2" in storage else len(data) // 2
    data[at : at + 8] = b"spoiled!"
    file.write_bytes(data)
    result = mapped(file).says("the chunk at byte", "is damaged")
    assert 9 <= result.report["frames"]["integrated"] <= 11
    assert result.errors.max() < 0.012


@pytest.mark.parametrize(("storage", "magic"), [("ros1-bz2", b"BZh9"), ("mcap-zstd", b"\x28\xb5\x2f\xfd")])
def test_topics_outlast_the_damaged_chunk_that_names_them(tmp_path, storage, magic):
    robot = rover(storage, 12).info(DEPTH, step=6)
    robot.tf(6, "base_link", "camera_link", BASE_FROM_LINK, "/tf_static")
    robot.tf(6, "camera_link", OPTICAL, LINK_FROM_OPTICAL, "/tf_static")
    file = robot.write(tmp_path / "bag")
    file.write_bytes(file.read_bytes().replace(magic, b"lost", 1))
    mapped(file).says("is damaged").is_wall(10)


@pytest.mark.parametrize(("claim", "words"), [(1 << 30, "at most"), (1000, "unpacks to more than 1000")])
def test_a_bomb_is_refused_whatever_size_it_claims(tmp_path, claim, words):
    packer = zstandard.ZstdCompressor().compressobj()
    bomb = b"".join(packer.compress(bytes(1 << 24)) for _ in range(64)) + packer.flush()
    chunk = struct.pack("<QQQII4sQ", 0, 0, claim, zlib.crc32(b"x"), 4, b"zstd", len(bomb)) + bomb
    (tmp_path / "bomb.mcap").write_bytes(b"\x89MCAP0\r\n\x06" + struct.pack("<Q", len(chunk)) + chunk)
    mentions(refusal(tmp_path / "bomb.mcap"), "is damaged", words)
    assert peak("inspect", tmp_path / "bomb.mcap") < 64 << 20


def peak(*arguments):
    """The most bytes that a run holds. A fresh interpreter starts it, since a child begins at its parent's size."""
    script = "import resource as r, subprocess as s, sys; s.run(sys.argv[1:], check=True, stdout=s.DEVNULL)"
    script += "; print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
    return 1024 * int(subprocess.check_output([sys.executable, "-Sc", script, VOXELD, *arguments]))


@pytest.mark.parametrize("storage", ["ros1", "mcap-zstd", "sqlite3"])
def test_a_bag_ten_times_as_long_takes_the_same_memory(tmp_path, storage):
    depth, peaks = millimetres(view(base(0) @ BASE_FROM_OPTICAL, 200)[0]), []
    for frames in (60, 600):
        robot = Robot(storage).mount().drive(range(frames)).info(DEPTH, width=200)
        for step in range(frames):
            robot.image(DEPTH, step, depth, "16UC1")
        peaks.append(peak("inspect", robot.write(tmp_path / str(frames))))
    assert peaks[1] - peaks[0] < 540 * depth.nbytes / 8


def test_a_bag_written_topic_by_topic_is_read_in_the_order_of_time(tmp_path):
    robot = Robot("ros1").mount().drive(np.arange(40) / 2).film(np.arange(40) / 2, width=40)
    by_topic = robot.write(tmp_path / "a", False, sorted(robot.records, key=lambda record: record[0]))
    assert mapped(by_topic).mesh == mapped(robot.write(tmp_path / "b")).mesh


def test_what_is_no_bag_is_refused_by_name(tmp_path):
    (tmp_path / "empty.bag").touch()
    mentions(refusal(tmp_path / "empty.bag"), "empty.bag", "0 bytes")
    with sqlite3.connect(tmp_path / "other.db3") as database:
        database.execute("create table notes (text)")
    mentions(refusal(tmp_path / "other.db3"), "no sound tables of topics and messages")


def test_replay_and_bench_take_a_bag(tmp_path):
    bag = rover("ros1-lz4").write(tmp_path / "bag")
    with serve() as service:
        run(VOXELD, "replay", bag, "--to", service.url, "--rate", "0")
        assert service.status()["frames"]["integrated"] == 6
    verdict = json.loads(run(VOXELD, "bench", bag, "--voxel", "4cm"))
    assert (verdict["frames"]["integrated"], verdict["recording_hz"]) == (6, 10)


@pytest.mark.parametrize("storage", ["ros1", "sqlite3"])
def test_inspect_shows_the_values_of_every_type(tmp_path, storage):
    found = inspected(sampler(storage).write(tmp_path / "bag"))
    first = {topic["name"]: topic["first"] for topic in found["topics"]}
    assert first["/imu/data"] == {"angular_velocity": [0, 0, 0.3], "acceleration": [0, 0, 9.81]}
    assert first["/fix"] == {"latitude": 47.5, "longitude": 8.25, "altitude": 410}
    assert first["/odom"]["translation"] == [0, -0.1, 0]
    assert (first["/scan"]["beams"], first["/points"]["points"], first["/livox/lidar"]["points"]) == (5, 6, 6)
    assert (found["sensors"], found["problems"]) == (["rgbd", "lidar"], [])


def test_inspect_shows_rates_gaps_clocks_and_the_tree_and_writes_settings(tmp_path):
    robot = Robot().mount().drive(range(12)).film([0, 1, 2, 3, 8, 9])
    robot.imu(-300)
    robot.imu(-299)
    robot.records[-2:] = [(topic, time + 30 * 10**9, *rest) for topic, time, *rest in robot.records[-2:]]
    bag, settings = robot.write(tmp_path / "bag"), tmp_path / "robot.toml"
    mentions(
        run(VOXELD, "inspect", bag, "--write-config", settings),
        f"{DEPTH}: 6 sensor_msgs/Image, 10.0 Hz, gaps: 1 of up to 0.500 s",
        "/tf: 12 tf2_msgs/TFMessage, 10.0 Hz, recorded 0.040 s after its stamps",
        "    odom\n      base_link: moves, 10.0 Hz\n        camera_link: static\n",
        f"the stamps of /imu/data lag those of {DEPTH} by 30.000 s",
        "No problems found.",
    )
    mentions(settings.read_text(), 'voxel = "1cm"', 'max_range = "2m"')
    mapped(bag, "--config", settings).is_wall()


def test_every_sensor_preset_is_sound_and_in_the_manual(tmp_path):
    bag, presets = rover().write(tmp_path / "bag"), list((ROOT / "config/sensors").glob("*.toml"))
    assert [inspected(bag, "--config", preset)["problems"] for preset in presets] == [[]] * len(presets) != []
    mentions((ROOT / "docs/your-robot.md").read_text(), *[f"`{preset.name}`" for preset in presets])
