"""Other tools' calibration files, and plain folders of images."""

import json

import numpy as np
import pytest
import yaml

from robot import BASE_FROM_OPTICAL, DEPTH, Robot, base, intrinsics, millimetres, nanos, png, pose, quaternion, view
from wall import inspected, mapped, mentions, refusal

K1 = -0.25
LENS = [K1, 0.0, 0.0, 0.0]


def matrix(width):
    fx, fy, cx, cy = intrinsics(width)
    return [fx, 0.0, cx, 0.0, fy, cy, 0.0, 0.0, 1.0]


def ros(name="camera", shift=0.0, turn=None):
    projection = np.c_[np.reshape(matrix(80), (3, 3)), [80 * shift, 0, 0]]
    matrices = {"camera_matrix": matrix(80), "distortion_coefficients": [*LENS, 0.0], "projection_matrix": projection}
    matrices["rectification_matrix"] = np.eye(3) if turn is None else turn[:3, :3]
    keys = {key: {"data": np.ravel(values).tolist()} for key, values in matrices.items()}
    return yaml.dump(
        {"image_width": 80, "image_height": 60, "camera_name": name, "distortion_model": "plumb_bob"} | keys
    )


def opencv(**matrices):
    def entry(name, values):
        data = ",\n   ".join(map(str, values))
        return f"{name}: !!opencv-matrix\n   rows: 3\n   dt: d\n   data: [ {data} ]\n"

    return "%YAML:1.0\n---\n" + "".join(entry(*item) for item in matrices.items())


def kalibr(width=80, **more):
    keys = {"camera_model": "pinhole", "intrinsics": list(intrinsics(width)), "resolution": [width, width * 3 // 4]}
    return keys | {"distortion_model": "radtan", "distortion_coeffs": LENS} | more


SLAM_KEYS = dict(zip(["fx", "fy", "cx", "cy", "k1"], [*intrinsics(80), K1], strict=True))
FILES = {
    "ros.yaml": ros(),
    "camchain.yaml": yaml.dump({"cam0": kalibr()}),
    "twice the size.yaml": yaml.dump(
        {"cam0": kalibr() | {"resolution": [160, 120], "intrinsics": list(intrinsics(160))}}
    ),
    "sensor.yaml": "%YAML:1.0\n" + yaml.dump(kalibr(T_BS={"data": np.eye(4).ravel().tolist()})),
    "opencv.yml": opencv(camera_matrix=matrix(80), dist_coeffs=LENS),
    "slam.yaml": "%YAML:1.0\n" + "".join(f"Camera.{key}: {value}\n" for key, value in SLAM_KEYS.items()),
    "open3d.json": json.dumps(
        {"width": 80, "height": 60, "intrinsic_matrix": np.reshape(matrix(80), (3, 3)).T.ravel().tolist()}, indent="\t"
    ),
}


def pictures(folder, k1=K1, depth="depth/{0}.png", color="color/{0}.png"):
    """Frames 8 to 13, so that their names do not sort as their numbers do."""
    rows = []
    for step in range(6):
        place = base(step) @ BASE_FROM_OPTICAL
        metres, colors = view(place, k1=k1)
        for name, pixels in [(depth, millimetres(metres)), (color, colors)]:
            file = folder / name.format(step + 8, nanos(step), nanos(step + 0.1))
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(png(pixels))
        rows.append([nanos(step) / 1e9, *place[:3, 3], *quaternion(place)])
    np.savetxt(folder / "poses.txt", rows, "%.6f")
    return folder


@pytest.mark.parametrize("name", FILES)
def test_a_folder_of_images_maps_with_any_format_in_it(tmp_path, name):
    folder = pictures(tmp_path / "scan", 0 if name.endswith("json") else K1)
    (folder / name).write_text(FILES[name].replace("\n", "\r\n"), "utf-8-sig")
    (folder / "notes.yaml").write_text("who: me\nwhere: here\n")
    result = mapped(folder).is_wall()
    assert ("it is scaled" in result.log) == name.startswith("twice")


@pytest.mark.parametrize("names", [("depth{0:03}.png", "frame{0:03}.png"), ("Depth/{1}.png", "rgb/{2}.png")])
def test_images_are_paired_by_number_or_by_time(tmp_path, names):
    folder = pictures(tmp_path / "scan", K1, *names)
    mentions(refusal(folder), "has no calibration", "Kalibr")
    (tmp_path / "camera").write_text(ros())
    mapped(folder, "--calibration", tmp_path / "camera").is_wall()


def test_a_file_serves_a_bag_with_no_camera_info_unless_its_aspect_differs(tmp_path):
    robot, file = Robot().mount().drive(range(6)), tmp_path / "camchain.yaml"
    for step in range(6):
        robot.image(DEPTH, step, millimetres(view(base(step) @ BASE_FROM_OPTICAL, k1=K1)[0]), "16UC1")
    bag = robot.write(tmp_path / "bag")
    file.write_text(FILES["twice the size.yaml"])
    mapped(bag, "--calibration", file).is_wall(painted=False).says("160 x 120", "scaled")
    file.write_text(yaml.dump({"cam0": kalibr(resolution=[60, 80])}))
    mentions(refusal(bag, "--calibration", file), "camchain.yaml", "is for 60 x 80, but the images are 80 x 60")
    mentions(inspected(file)["warnings"][0], "width and height swapped")


RIGHT_FROM_LEFT = pose(-0.12, 0.002, 0.001, 0.02)
IMU_FROM_LEFT = pose(0.3, 0.1, 0, 0.5)
STEREO = {
    "kalibr": [yaml.dump({"cam0": kalibr(), "cam1": kalibr(T_cn_cnm1=RIGHT_FROM_LEFT.tolist())})],
    "euroc": [
        yaml.dump(kalibr(T_BS={"data": place.ravel().tolist()}))
        for place in [IMU_FROM_LEFT, IMU_FROM_LEFT @ np.linalg.inv(RIGHT_FROM_LEFT)]
    ],
    "opencv": [
        opencv(M1=matrix(80), D1=LENS, M2=matrix(80), D2=LENS),
        opencv(R=RIGHT_FROM_LEFT[:3, :3].ravel(), T=RIGHT_FROM_LEFT[:3, 3]),
    ],
    "ros": [ros("right", -0.12, pose(yaw=0.01)), ros("left", 0, pose(yaw=0.03))],
    "kitti": [
        "".join(
            f"P{n}: {' '.join(map(str, np.c_[np.reshape(matrix(80), (3, 3)), [80 * x, 0, 0]].ravel()))}\n"
            for n, x in enumerate([0, -0.5, 0.06, -0.06])
        )
    ],
}


@pytest.mark.parametrize("tool", STEREO)
def test_stereo_files_make_one_rig(tmp_path, tool):
    flags = []
    for at, text in enumerate(STEREO[tool]):
        (tmp_path / str(at)).write_text(text)
        flags += ["--calibration", tmp_path / str(at)]
    expected = {"ros": pose(yaw=-0.01) @ pose(-0.12) @ pose(yaw=0.03), "kitti": pose(-0.12)}.get(tool, RIGHT_FROM_LEFT)
    folder = pictures(tmp_path / "pairs", 0, "left/{0}.png", "right/{0}.png")
    for found in inspected(*flags[1:]), inspected(folder, *flags)["calibration"]:
        assert np.allclose(found["right"]["translation"], expected[:3, 3])
        assert np.allclose(found["right"]["rotation_xyzw"], quaternion(expected))
    assert found["left"]["size"] == [80, 60]


def test_kalibr_places_the_camera_on_the_imu_and_gives_its_noise(tmp_path):
    chain, imu = tmp_path / "chain", tmp_path / "imu"
    chain.write_text(
        yaml.dump({"cam0": kalibr(T_cam_imu=np.linalg.inv(IMU_FROM_LEFT).tolist(), timeshift_cam_imu=0.01)})
    )
    kinds = [f"{unit}_{kind}" for unit in ["gyroscope", "accelerometer"] for kind in ["noise_density", "random_walk"]]
    noise = dict(zip(kinds, [2e-4, 3e-6, 4e-3, 5e-5], strict=True))
    imu.write_text(yaml.dump({"imu0": noise}))
    found = inspected(chain, "--calibration", imu)
    assert np.allclose(found["body_from_sensor"]["translation"], [0.3, 0.1, 0])
    assert (found["imu"], found["cameras"][0]["time_shift_s"]) == (noise, 0.01)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (yaml.dump({"cam0": kalibr(camera_model="omni")}), ["cam0", '"omni" is not supported']),
        (yaml.dump({"cam0": kalibr(distortion_model="fov")}), ['"fov" is not supported']),
        (yaml.dump({"cam0": kalibr(intrinsics=[80, 80, 40])}), ["intrinsics: has 3 numbers"]),
        (yaml.dump({"cam0": kalibr(T_cam_imu=pose(1).T.tolist())}), ["T_cam_imu", "no rigid transform"]),
        (ros().replace("80.8", "80,8"), ["camera_matrix", "no number"]),
        ("a: 1\nb: [2, 3\nc: 4\n", ["YAML", "line"]),
        ("a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40)), ["too large"]),
        ("<?xml version='1.0'?>\n<opencv_storage/>", ["XML"]),
    ],
)
def test_a_faulty_file_is_refused_by_its_key(tmp_path, text, words):
    (tmp_path / "camera.yaml").write_text(text)
    mentions(refusal(pictures(tmp_path / "scan"), "--calibration", tmp_path / "camera.yaml"), "camera.yaml", *words)
