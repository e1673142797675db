"""Real bags and calibrations from the folder that VOXELD_DATA names, against independent readers.

.ci/real-data runs this; pytest does not collect it by itself.
"""

import os
import struct
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
import yaml
from mcap.reader import make_reader
from rosbags.highlevel import AnyReader

from harness import VOXELD, run
from robot import STORES
from wall import inspected, mapped, mentions, refusal

DATA = Path(os.environ["VOXELD_DATA"])
LACKS = {
    "compressed_depth.bag": ["no CameraInfo", "has no poses"],
    "raw_images.bag": ["no CameraInfo", "has no poses"],
    "imu_odometry_bz2.bag": ["has nothing to map"],
    "imu_ros2": ["has nothing to map"],
    "ouster_ros1_profile.mcap": ["has no poses", "os1_lidar"],
    "realsense_lz4.bag": ["has no poses"],
}


def messages(path):
    """By topic, each with its time of recording. Those of types that voxeld does not read are None."""
    found = defaultdict(list)

    def add(topic, time, kind, decode, data):
        is_read = kind.split("/")[0] in ("sensor_msgs", "nav_msgs") and "Magnetic" not in kind
        found[topic].append((time, decode(data, kind) if is_read else None))

    if path.suffix == ".mcap":
        with path.open("rb") as file:
            for schema, channel, message in make_reader(file).iter_messages():
                kind = schema.name.replace("/", "/msg/")
                add(channel.topic, message.log_time, kind, STORES[True].deserialize_ros1, message.data)
    else:
        with AnyReader([path], default_typestore=STORES[False]) as reader:
            for connection, time, data in reader.messages():
                add(connection.topic, time, connection.msgtype, reader.deserialize, data)
    return found


def xyz(vector):
    return [vector.x, vector.y, vector.z]


def depth_of(image):
    return np.frombuffer(image.data, "<u2")


def first_values(message):
    match message.__msgtype__.rsplit("/")[-1]:
        case "Imu":
            return {"angular_velocity": xyz(message.angular_velocity), "acceleration": xyz(message.linear_acceleration)}
        case "NavSatFix":
            return {name: getattr(message, name) for name in ["latitude", "longitude", "altitude"]}
        case "Odometry":
            return {"child": message.child_frame_id, "translation": xyz(message.pose.pose.position)}
        case "CameraInfo":
            return {"width": message.width, "k": message.K.tolist(), "d": message.D.tolist()}
        case "PointCloud2":
            return {"points": message.width * message.height, "fields": [field.name for field in message.fields]}
        case "CompressedImage":
            return {"encoding": message.format, "size": list(struct.unpack(">II", message.data[28:36]))}
        case "Image" if "16" in message.encoding:
            readings = np.sort(depth_of(message)[depth_of(message) > 0])
            return {"size": [message.width, message.height], "median": readings[len(readings) // 2]}
    return {"encoding": message.encoding, "size": [message.width, message.height]}


def test_all_bags_are_checked():
    assert {path.name for path in (DATA / "bags").iterdir()} == set(LACKS)


@pytest.mark.parametrize("name", LACKS)
def test_a_bag_has_the_values_that_another_reader_gives_and_says_what_it_lacks(tmp_path, name):
    (bag := tmp_path / name).symlink_to(DATA / "bags" / name)
    ours, theirs = {topic["name"]: topic for topic in inspected(bag)["topics"]}, messages(bag)
    assert {name: (it["messages"], it["unusable"]) for name, it in ours.items()} == {
        name: (len(records), 0) for name, records in theirs.items()
    }
    for topic, records in theirs.items():
        headers = [(time, message and message.header.stamp) for time, message in records]
        stamps = [(stamp and stamp.sec * 10**9 + stamp.nanosec) or time for time, stamp in headers]
        if topic != "/tf_static":
            assert (ours[topic]["first_stamp_ns"], ours[topic]["last_stamp_ns"]) == (min(stamps), max(stamps))
        if records[0][1]:
            expected = first_values(records[0][1])
            assert {key: ours[topic]["first"][key] for key in expected} == expected
    mentions(refusal(bag), *LACKS[name])


def test_the_ousters_points_are_those_of_another_reader():
    bag = DATA / "bags/ouster_ros1_profile.mcap"
    clouds = [
        cloud.data.view("<f4").reshape(-1, cloud.point_step // 4)
        for _, cloud in messages(bag)["/os1_cloud_node/points"]
    ]
    ranges = np.linalg.norm(np.concatenate(clouds)[:, :3], axis=1)
    found, ranges = inspected(bag), ranges[ranges > 1e-3]
    assert [found["valid_points"], found["min_range_m"], found["max_range_m"]] == pytest.approx(
        [len(ranges), ranges.min(), ranges.max()]
    )


def test_the_realsense_maps_where_it_stands_at_the_depths_of_another_reader(tmp_path):
    (bag := tmp_path / "bag").symlink_to(DATA / "bags/realsense_lz4.bag")
    depths = np.concatenate(
        [
            depth_of(image)
            for _, image in messages(DATA / "bags/realsense_lz4.bag")["/device_0/sensor_0/Depth_0/image/data"]
        ]
    )
    assert inspected(bag)["depth"]["mean_m"] == pytest.approx(depths[depths > 0].mean() / 1000)
    result = mapped(bag, "--fixed-frame", "device_0/reference_0")
    assert result.report["frames"]["integrated"] == 2
    assert 0.3 < result.vertices["at"][:, 2].min() < result.vertices["at"][:, 2].max() < 3.3


def test_the_ouster_maps_where_it_stands(tmp_path):
    (bag := tmp_path / "bag").symlink_to(DATA / "bags/ouster_ros1_profile.mcap")
    result = mapped(bag, "--fixed-frame", "os1_sensor")
    assert result.report["frames"]["integrated"] == 2
    assert len(result.vertices) > 10_000


def test_compressed_depth_gives_the_mesh_of_the_same_image_raw(tmp_path):
    (tmp_path / "k.txt").write_text("213 0 212\n0 213 120\n0 0 1")
    meshes = []
    for name in ["compressed_depth.bag", "raw_images.bag"]:
        (tmp_path / name).symlink_to(DATA / "bags" / name)
        meshes.append(mapped(tmp_path / name, "--calibration", tmp_path / "k.txt", "--fixed-frame", "frontleft"))
    assert len(meshes[0].vertices) > 100
    assert meshes[0].mesh == meshes[1].mesh


def camera(found):
    return [*found["size"], found["fx"], found["fy"], found["cx"], found["cy"], *found["distortion"][:4]]


@pytest.mark.parametrize("path", sorted((DATA / "calib").iterdir()), ids=lambda path: path.name)
def test_a_calibration_has_the_values_that_pyyaml_gives(path):
    ours, theirs = inspected(path), yaml.safe_load(path.read_text())
    assert ours["problems"] == []
    if "cam0" in theirs:
        eyes = [keys for name, keys in theirs.items() if name.startswith("cam")]
        for found, eye in zip(ours["cameras"], eyes, strict=True):
            assert camera(found) == eye["resolution"] + eye["intrinsics"] + eye["distortion_coeffs"]
            assert found["time_shift_s"] == eye["timeshift_cam_imu"]
            imu_from_camera = np.linalg.inv(np.reshape(eye["T_cam_imu"], (4, 4)))
            assert np.allclose(found["body_from_camera"]["translation"], imu_from_camera[:3, 3])
        if len(eyes) == 2:
            assert np.allclose(ours["right"]["translation"], np.reshape(eyes[1]["T_cn_cnm1"], (4, 4))[:3, 3])
    elif "camera_matrix" in theirs:
        (fx, _, cx, _, fy, cy, *_), lens = theirs["camera_matrix"]["data"], theirs["distortion_coefficients"]["data"]
        assert camera(ours["cameras"][0]) == [theirs["image_width"], theirs["image_height"], fx, fy, cx, cy, *lens[:4]]
    else:
        assert ours["imu"] == {key: value for key, value in theirs.items() if "noise" in key or "walk" in key}


def test_the_ros_pair_is_named_as_swapped():
    """The right file's projection has a positive shift, which puts that camera on the left."""
    said = run(VOXELD, "inspect", DATA / "calib/ros_left.yaml", "--calibration", DATA / "calib/ros_right.yaml")
    mentions(said, "0.063 m to the left", "swapped")
