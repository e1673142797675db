"""Messages, the frame tree and discovery: the field cases, through bags."""

import struct

import numpy as np
import pytest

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
    png,
    pose,
    quaternion,
    rover,
    rvl,
    structured,
    sweep,
    view,
)
from wall import inspected, mapped, mentions, refusal

STEPS = range(6)


@pytest.fixture
def bag(tmp_path):
    return tmp_path / "bag"


def shots(robot, **options):
    """The robot with its poses, and each step with what the camera sees then."""
    robot.mount().drive(STEPS)
    return [(step, *view(base(step) @ BASE_FROM_OPTICAL, **options)) for step in STEPS]


def holed(pixels, *blanks):
    pixels = pixels.copy()
    for at, blank in enumerate(blanks):
        pixels[10:20, 12 * at : 12 * at + 10] = blank
    return pixels


def inverse_depth(depth):
    """As the compressedDepth transport quantises floats, for a range of 10 m."""
    scale, offset = 100 * 101, 1 - 100 * 101 / 10
    return struct.pack("<iff", 0, scale, offset), holed(np.round(scale / depth + offset).astype("u2"), 0)


RAW_DEPTHS = {
    "blanks": ("16UC1", lambda depth: holed(millimetres(depth), 0, 65535)),
    "big-endian": ("16UC1", lambda depth: millimetres(depth).astype(">u2")),
    "mono16": ("mono16", millimetres),
    "metres": ("32FC1", lambda depth: holed(depth.astype("f4"), 0, np.nan, np.inf, -np.inf)),
    "float millimetres": ("32FC1", lambda depth: (depth * 1000).astype(">f4")),
    "doubles": ("64FC1", lambda depth: depth),
}
PACKED_DEPTHS = {
    "16UC1; compressedDepth": lambda depth: bytes(12) + png(millimetres(depth)),
    "16UC1; compressedDepth rvl": lambda depth: bytes(12) + rvl(holed(millimetres(depth), 0)),
    "32FC1; compressedDepth png": lambda depth: inverse_depth(depth)[0] + png(inverse_depth(depth)[1]),
    "32FC1; compressedDepth rvl": lambda depth: inverse_depth(depth)[0] + rvl(inverse_depth(depth)[1]),
    "png": lambda depth: png(millimetres(depth)),
}


@pytest.mark.parametrize("form", [*RAW_DEPTHS, *PACKED_DEPTHS])
def test_depth_in_every_encoding_gives_the_wall_and_its_blanks_give_nothing(bag, form):
    robot = Robot().info(DEPTH)
    for step, depth, _ in shots(robot):
        if form in RAW_DEPTHS:
            robot.image(DEPTH, step, RAW_DEPTHS[form][1](depth), RAW_DEPTHS[form][0], padding=6)
        else:
            robot.compressed(DEPTH + "/compressedDepth", step, form, PACKED_DEPTHS[form](depth))
    mapped(robot.write(bag)).is_wall(painted=False)


def mosaic(colors, tile):
    channels = np.tile(np.reshape(["rgb".index(letter) for letter in tile], (2, 2)), (30, 40))
    return np.take_along_axis(colors, channels[..., None], 2)[..., 0]


def yuyv(colors):
    matrix = [[65.481, 128.553, 24.966], [-37.797, -74.203, 112], [112, -93.786, -18.214]]
    y, u, v = np.moveaxis(np.round(colors / 255 @ np.transpose(matrix) + [16, 128, 128]).astype("u1"), -1, 0)
    return np.dstack([y, np.dstack([u[:, ::2], v[:, ::2]]).reshape(y.shape)])


COLORS = {
    "bgr8": lambda colors: colors[..., ::-1],
    "rgba8": lambda colors: colors[..., [0, 1, 2, 0]],
    "bgra8": lambda colors: colors[..., [2, 1, 0, 0]],
    "rgb16": lambda colors: colors.astype("u2") * 257,
    "bayer_rggb8": lambda colors: mosaic(colors, "rggb"),
    "bayer_gbrg8": lambda colors: mosaic(colors, "gbrg"),
    "bayer_bggr16": lambda colors: (mosaic(colors, "bggr").astype("u2") * 16).astype(">u2"),
    "yuv422_yuy2": yuyv,
    "yuv422": lambda colors: yuyv(colors)[..., ::-1],
    "png": png,
}


@pytest.mark.parametrize("encoding", COLORS)
def test_colour_in_every_encoding_paints_the_wall(bag, encoding):
    robot = Robot().film(STEPS, color=False)
    for step, _, colors in shots(robot):
        if encoding == "png":
            robot.compressed(COLOR + "/compressed", step, "rgb8; png compressed bgr8", png(colors))
        else:
            robot.image(COLOR, step, COLORS[encoding](colors), encoding, padding=4)
    mapped(robot.write(bag)).is_wall()


def test_a_wrong_depth_scale_is_named_with_the_range_seen_and_can_be_set(bag):
    robot = Robot().info(DEPTH)
    for step, depth, _ in shots(robot):
        robot.image(DEPTH, step, millimetres(5 * depth), "16UC1")
    mentions(refusal(robot.write(bag)), "depth scale of 0.001", "readings run from 6.")
    mapped(bag, "--set", "depth.scale=0.2mm").is_wall(painted=False)


@pytest.mark.parametrize(("topic", "k1"), [(DEPTH, -0.25), ("/camera/depth/image_rect_raw", 0)])
def test_raw_images_have_the_lens_and_rectified_ones_do_not(bag, topic, k1):
    robot = Robot().info(topic, width=160, k1=-0.25, binning=2)
    for step, depth, _ in shots(robot, k1=k1):
        robot.image(topic, step, millimetres(depth), "16UC1")
    mapped(robot.write(bag)).is_wall(painted=False)


@pytest.mark.parametrize("is_linked", [True, False])
def test_colour_of_another_camera_lands_by_the_tree_or_is_left_out(bag, is_linked):
    robot, aside = Robot().film(STEPS, color=False).info(COLOR, "color_optical", 120), pose(0, 0.15)
    if is_linked:
        robot.fix("camera_link", "color_optical", aside @ LINK_FROM_OPTICAL)
    for step, _, _ in shots(robot):
        colors = view(base(step) @ BASE_FROM_LINK @ aside @ LINK_FROM_OPTICAL, 120)[1]
        robot.image(COLOR, step + 0.1, colors, "rgb8", "color_optical", late=2.5)
    result = mapped(robot.write(bag))
    if is_linked:
        x = result.vertices[np.abs(np.abs(result.vertices["at"][:, 1]) - 0.12) < 0.06]
        x = x[np.abs(x["at"][:, 2] - 0.2) < 0.4]
        assert np.all((x["color"][:, 0] > 150) == (x["at"][:, 1] > 0))
    else:
        result.is_wall(painted=False).says("the map stays grey", "color_optical", OPTICAL)


def test_the_realsense_recorder_has_its_own_scale_and_extrinsics(bag):
    robot, depth_stream, color_stream = Robot("ros1-lz4"), "/device_0/sensor_0/Depth_0", "/device_0/sensor_1/Color_0"
    robot.publish("/device_0/sensor_0/option/Depth Units/value", 0, "std_msgs/Float32", 0.00025)
    for stream, x in [(depth_stream, 0), (color_stream, 0.015)]:
        robot.info(f"{stream}/info/x", "", step=0)
        robot.publish(f"{stream}/tf/0", 0, "geometry_msgs/Transform", *vars_of(robot.rigid(pose(x))))
    for step in STEPS:
        depth, colors = view(base(step) @ BASE_FROM_OPTICAL)
        robot.image(f"{depth_stream}/image/data", step, millimetres(4 * depth), "mono16", "0")
        robot.image(f"{color_stream}/image/data", step, colors, "rgb8", "0")
    assert np.allclose(inspected(robot.write(bag))["calibration"]["color"]["translation"], [0.015, 0, 0])
    mentions(refusal(bag), "has no poses", "--poses FILE")
    places = [base(step) @ BASE_FROM_OPTICAL for step in STEPS]
    tum = [[nanos(step) / 1e9, *at[:3, 3], *quaternion(at)] for step, at in enumerate(places)]
    for rows in tum, [at[:3].ravel() for at in places]:
        np.savetxt(bag.with_name("poses.txt"), rows, "%.6f", newline="\r\n")
        mapped(bag, "--poses", bag.with_name("poses.txt")).is_wall().says("4000 units a metre")


def vars_of(transform):
    return transform.translation, transform.rotation


def test_poses_that_are_late_between_stamps_or_not_unit_are_used_and_a_zero_one_is_named(bag):
    robot = Robot().mount().film(STEPS)
    for step in np.arange(-0.7, 6, 0.6):
        robot.tf(step, "/odom", "/base_link", base(step), late=7, scale=0 if 2 < step < 2.5 else 1.02)
    mapped(robot.write(bag)).is_wall().says("odom to base_link", "rotation", "length 0.000")


def test_a_moving_joint_at_another_rate_is_interpolated_with_the_odometry(bag):
    robot = Robot().info(DEPTH).drive(np.arange(-1, 7, 0.25))
    robot.fix("head", OPTICAL, LINK_FROM_OPTICAL)
    for step in np.arange(-2, 8, 1.3):
        robot.tf(step, "base_link", "head", pose(yaw=-0.05 * step), late=1)
    for step in STEPS:
        robot.image(DEPTH, step, millimetres(view(base(step) @ pose(yaw=-0.05 * step) @ LINK_FROM_OPTICAL)[0]), "16UC1")
    mapped(robot.write(bag)).is_wall(painted=False)


def test_fixed_transforms_may_be_repeated_slowly_on_tf(bag):
    robot = Robot().drive(STEPS).film(STEPS)
    robot.tf(3, "base_link", OPTICAL, BASE_FROM_OPTICAL)
    mapped(robot.write(bag)).is_wall()


def test_odom_is_preferred_to_map_and_the_flag_chooses(bag):
    robot = rover()
    robot.tf(0, "map", "odom", pose(0, 0, 5))
    mapped(robot.write(bag)).is_wall().says("--fixed-frame also takes map")
    assert np.allclose(mapped(bag, "--fixed-frame", "map").trajectory[:, 3], 5.2)
    mentions(refusal(bag, "--fixed-frame", "mop"), "no such frame", "map, odom")


def test_a_sensor_that_stands_still_maps_in_the_frame_that_is_given(bag):
    robot = Robot().info(DEPTH)
    robot.fix("tripod", OPTICAL, BASE_FROM_OPTICAL)
    for step in STEPS:
        robot.image(DEPTH, step, millimetres(view(BASE_FROM_OPTICAL)[0]), "16UC1")
    mentions(refusal(robot.write(bag)), "has no poses", '"tripod"', "--fixed-frame")
    mapped(bag, "--fixed-frame", "tripod").is_wall(painted=False)


@pytest.mark.parametrize("kind", ["Odometry", "PoseStamped", "TransformStamped"])
def test_poses_come_from_a_topic_where_the_tree_has_none(bag, kind):
    robot = Robot().mount().film(STEPS)
    for step in STEPS:
        header, place = robot.header(step, "odom"), robot.rigid(base(step), ("Pose", "Point"))
        robot.publish(
            "/goal_pose", step, "geometry_msgs/PoseStamped", header, robot.rigid(pose(step), ("Pose", "Point"))
        )
        if kind == "Odometry":
            robot.odometry(step, base(step), "/where")
        else:
            fields = [place] if kind == "PoseStamped" else ["base_link", robot.rigid(base(step))]
            robot.publish("/where", step, f"geometry_msgs/{kind}", header, *fields)
    mapped(robot.write(bag)).is_wall().says("poses from: /where")


def test_two_plausible_readings_are_listed_with_the_flag_that_chooses(bag):
    robot = Robot().mount().film(STEPS, color=False).film([0], "rear_optical", False, "/rear/depth/image_raw")
    for step in STEPS:
        robot.odometry(step, base(step), "/filtered")
        robot.odometry(step, base(2 * step), "/wheels")
    mentions(refusal(robot.write(bag)), DEPTH, "/rear/depth/image_raw", "--topic")
    mentions(refusal(bag, "--topic", DEPTH), "/filtered", "/wheels", "--topic")
    mentions(refusal(bag, "--topic", "/filterd"), "did you mean /filtered?")
    mapped(bag, "--topic", DEPTH, "--topic", "filtered").is_wall(painted=False)


@pytest.mark.parametrize("has_child", [True, False])
def test_a_body_frame_where_an_optical_one_is_needed_is_named_and_mended(bag, has_child):
    robot = Robot().drive(STEPS).film(STEPS, "camera_link")
    robot.mount() if has_child else robot.fix("base_link", "camera_link", BASE_FROM_LINK)
    mapped(robot.write(bag)).is_wall().says("camera_link", OPTICAL if has_child else "z up in base_link")
    assert mapped(bag, "--sensor-frame", "camera_link").errors.max() > 0.5


def test_a_broken_tree_names_its_frames_and_a_calibration_bridges_it(bag):
    robot = Robot().drive(STEPS).film(STEPS)
    robot.fix("camera_link", OPTICAL, LINK_FROM_OPTICAL)
    words = OPTICAL, 'from "base_link" to "camera_link"', '"odom"'
    mentions(refusal(robot.write(bag)), *words)
    mentions(inspected(bag)["problems"][0], *words)
    camera = inspected(bag)["calibration"]["depth"]
    keys = "".join(f"{key} = {camera[key]}\n" for key in ["fx", "fy", "cx", "cy"])
    place = "[body_from_sensor]\ntranslation = [0.1, 0.03, 0.2]\nrotation_xyzw = [-0.5, 0.5, -0.5, 0.5]"
    bag.with_name("camera.toml").write_text(f"[depth]\nwidth = 80\nheight = 60\n{keys}{place}")
    mapped(bag, "--calibration", bag.with_name("camera.toml")).is_wall()


def test_poses_on_another_clock_are_named_with_the_offset(bag):
    mentions(refusal(Robot().mount().film(STEPS).drive(range(-500, -490)).write(bag)), "50.000 s off", "one clock")


def test_frames_beyond_the_poses_are_dropped_for_that_reason(bag):
    result = mapped(Robot().mount().film(STEPS).drive(range(4)).write(bag)).is_wall(4)
    assert result.report["frames"]["dropped"] == {"no_pose": 2}


def test_a_late_frame_is_dropped_and_after_the_clock_jumps_back_mapping_goes_on(tmp_path):
    robot = rover()
    robot.image(DEPTH, 1.5, millimetres(view(base(1.5) @ BASE_FROM_OPTICAL)[0]), "16UC1", late=2)
    assert mapped(robot.write(tmp_path / "late")).is_wall().report["frames"]["dropped"] == {"late": 1}

    def in_order(steps):
        return sorted(Robot().mount().drive(steps).film(steps, width=40).records, key=lambda record: record[1])

    records = in_order(np.arange(6) + 15) + in_order(STEPS)
    report = mapped(robot.write(tmp_path / "jump", False, records)).report
    assert (report["frames"]["integrated"], report["map"]["submaps"]) == (12, 2)


def test_a_teleport_starts_a_submap_and_harms_nothing(bag):
    robot = Robot().mount().film(STEPS)
    for step in STEPS:
        robot.tf(step, "odom", "base_link", pose(0, 0, 5 * np.pi * (step > 2)) @ base(step))
    assert mapped(robot.write(bag)).is_wall().report["map"]["submaps"] == 2


def test_a_message_that_is_cut_short_costs_its_frame_and_is_named(bag):
    robot = rover()
    at = [at for at, record in enumerate(robot.records) if record[0] == DEPTH][2]
    robot.records[at] = (*robot.records[at][:3], robot.records[at][3][:500])
    result = mapped(robot.write(bag)).is_wall(5).says(f"{DEPTH} recorded at 1700000000.200000 s")
    assert result.report["frames"]["dropped"] == {"invalid": 1}
    assert inspected(bag)["damaged_frames"] == 1


def test_what_a_bag_lacks_is_said(tmp_path):
    robot = Robot()
    robot.imu(0)
    mentions(refusal(robot.write(tmp_path / "a")), "has nothing to map", "/imu/data (sensor_msgs/Imu)")
    robot.image(DEPTH, 0, millimetres(np.ones((6, 8))), "16UC1")
    mentions(refusal(robot.write(tmp_path / "b")), "no CameraInfo", "--calibration", "also has no poses")


def laser(dtype, storage="mcap", times=None, **options):
    robot = Robot(storage).mount().drive(np.arange(0, 7, 0.5))
    for step in STEPS:
        points, seconds = sweep(step)
        if dtype == "livox":
            robot.livox(step, points, seconds)
        else:
            columns = {times[0]: times[1](seconds, nanos(step))} if times else {}
            robot.cloud(step, structured(points, dtype, **columns), **options)
    return robot


XYZ = [(axis, "f4") for axis in "xyz"]
SECONDS = ("time", lambda seconds, _: seconds)
PADDED = {"names": ["time", "z", "ring", "x", "y"], "formats": ["f4", "f8", "u2", "f8", "f8"]}
PADDED |= {"offsets": [0, 8, 17, 24, 32], "itemsize": 48}
CLOUDS = {
    "padded, unordered doubles": lambda: laser(np.dtype(PADDED), times=SECONDS, row_step=0),
    "big-endian": lambda: laser([(name, ">f4") for name in ["x", "y", "z", "time"]], times=SECONDS),
    "nanoseconds": lambda: laser([*XYZ, ("t", "u4")], times=("t", lambda seconds, _: seconds * 1e9)),
    "absolute": lambda: laser([*XYZ, ("timestamp", "f8")], times=("timestamp", lambda it, stamp: it + stamp / 1e9)),
    "livox in ROS 1": lambda: laser("livox", "ros1"),
    "livox in ROS 2": lambda: laser("livox"),
}


@pytest.mark.parametrize("form", CLOUDS)
def test_clouds_in_every_layout_are_deskewed_onto_the_wall(bag, form):
    found = inspected(CLOUDS[form]().write(bag))
    assert (found["valid_points"], found["problems"], found["warnings"]) == (6 * 2400, [], [])
    assert found["longest_sweep_s"] == pytest.approx(0.08, abs=1e-5)
    assert mapped(bag).errors.mean() < 0.003


@pytest.mark.parametrize("times", [None, ("time", lambda seconds, _: 0 * seconds)])
def test_clouds_without_usable_times_say_so_once(bag, times):
    found = inspected(laser([*XYZ, ("time", "f4")] if times else XYZ, times=times).write(bag))
    assert ["not deskewed" in warning for warning in found["warnings"]] == [True]
    result = mapped(bag)
    assert result.log.count("not deskewed") == 1
    assert result.errors.mean() > 0.003


def test_a_cloud_comes_before_a_scan_and_a_registered_cloud_last(bag):
    robot = laser(XYZ)
    for step in STEPS:
        robot.scan(step)
        robot.cloud(step, structured(sweep(step, 2, 2)[0], XYZ), "/cloud_registered", "odom")
    assert inspected(robot.write(bag))["chosen"]["laser"].startswith("/points ")
    scans = inspected(bag, "--topic", "/scan")
    assert (scans["valid_points"], scans["frames_without_pose"]) == (6 * 101, 0)
    assert mapped(bag, "--topic", "/scan").report["frames"]["integrated"] == 6
    assert 1.3 < scans["min_range_m"] < scans["max_range_m"] < 1.9
    mentions(refusal(bag, "--topic", "/cloud_registered"), "in the fixed frame odom already")


@pytest.mark.parametrize("by_tree", [False, True])
def test_a_stereo_pair_has_its_baseline_from_the_projection_or_the_tree(bag, by_tree):
    robot = Robot().info("/left/image_rect").info("/right/image_rect", "right_optical", baseline=0.12 * (not by_tree))
    if by_tree:
        robot.fix(OPTICAL, "right_optical", pose(0.12))
    for step, _, colors in shots(robot):
        robot.image("/left/image_rect", step, colors, "rgb8", late=1.5)
        robot.image("/right/image_rect", step, colors, "rgb8", "right_optical")
    found = inspected(robot.write(bag))
    assert (found["sensor"], found["frames"], found["largest_skew_s"], found["problems"]) == ("stereo", 6, 0, [])
    assert np.allclose(found["calibration"]["right"]["translation"], [-0.12, 0, 0])
