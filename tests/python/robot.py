"""A simulated robot that drives along a wavy wall, as ROS messages, and the bags that independent writers make of them.

The wall stands about 1.5 m along x of `odom`, red where y is positive and blue elsewhere. Run as a script, this writes
the small bags of tests/bags into the folder that it is given.
"""

import io
import struct
import sys
import zlib
from pathlib import Path

import numpy as np
from mcap.writer import CompressionType
from mcap.writer import Writer as McapWriter
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

RED, BLUE = (200, 40, 30), (20, 60, 220)
START, STEP = 1_700_000_000 * 10**9, 10**8
OPTICAL = "camera_optical"
DEPTH, COLOR = "/camera/depth/image_raw", "/camera/color/image_raw"
LIVOX = "livox_ros_driver2/CustomMsg"
EXTRA_TYPES = {
    "livox_ros_driver2/msg/CustomPoint": "uint32 offset_time\nfloat32 x\nfloat32 y\nfloat32 z\n"
    "uint8 reflectivity\nuint8 tag\nuint8 line",
    "livox_ros_driver2/msg/CustomMsg": "std_msgs/Header header\nuint64 timebase\nuint32 point_num\nuint8 lidar_id\n"
    "uint8[3] rsvd\nCustomPoint[] points",
}


def pose(x=0.0, y=0.0, z=0.0, yaw=0.0):
    cos, sin = np.cos(yaw), np.sin(yaw)
    return np.array([[cos, -sin, 0, x], [sin, cos, 0, y], [0, 0, 1, z], [0, 0, 0, 1]])


LINK_FROM_OPTICAL = np.array([[0, 0, 1, 0], [-1, 0, 0, 0], [0, -1, 0, 0], [0, 0, 0, 1.0]])
BASE_FROM_LINK = pose(0.1, 0.03, 0.2)
BASE_FROM_OPTICAL = BASE_FROM_LINK @ LINK_FROM_OPTICAL


def base(step):
    """`odom_from_base` after this many tenths of a second."""
    return pose(0, 0.04 * step - 0.1, 0, 0.03 * step - 0.08)


def nanos(step):
    return START + round(step * STEP)


def quaternion(matrix):
    """For turns of under 180 degrees."""
    w = np.sqrt(1 + np.trace(matrix[:3, :3])) / 2
    skew = (matrix - matrix.T) / (4 * w)
    return skew[2, 1], skew[0, 2], skew[1, 0], w


def wall(y, z):
    return 1.5 + 0.1 * np.sin(3 * y) + 0.05 * np.cos(4 * z)


def cast(odom_from_sensor, rays):
    """The multiple of each ray that reaches the wall, and the colour there."""
    (x, y, z), (dx, dy, dz) = odom_from_sensor[:3, 3], np.moveaxis(rays @ odom_from_sensor[:3, :3].T, -1, 0)
    reach = np.ones_like(dx)
    for _ in range(12):
        reach = (wall(y + reach * dy, z + reach * dz) - x) / dx
    return reach, np.where((y + reach * dy > 0)[..., None], RED, BLUE).astype(np.uint8)


def intrinsics(width):
    """fx, fy, cx and cy of a camera of 4:3."""
    return width * 1.0, width * 1.01, width * 0.50137 - 0.5, width * 0.37603 - 0.5


def view(odom_from_camera, width=80, k1=0.0):
    """Depth in metres, and colour."""
    fx, fy, cx, cy = intrinsics(width)
    bent = np.stack(np.meshgrid((np.arange(width) - cx) / fx, (np.arange(width * 3 // 4) - cy) / fy), -1)
    rays = bent
    for _ in range(20):
        rays = bent / (1 + k1 * (rays**2).sum(-1, keepdims=True))
    return cast(odom_from_camera, np.dstack([rays, np.ones(rays.shape[:2])]))


def millimetres(depth):
    return np.round(depth * 1000).astype("<u2")


def sweep(step, columns=60, rows=40):
    """Points in `laser`, which sits as `camera_link` does, column by column over 80 ms, and the seconds of each."""
    points, seconds = [], np.linspace(0, 0.08, columns)
    for angle, time in zip(np.linspace(-0.5, 0.5, columns), seconds, strict=True):
        rays = np.c_[np.ones(rows), np.full(rows, angle), np.linspace(-0.35, 0.35, rows)]
        points.append(rays * cast(base(step + 10 * time) @ BASE_FROM_LINK, rays)[0][:, None])
    return np.concatenate(points), np.repeat(seconds, rows)


def png(pixels):
    """Of 16-bit grey or 8-bit colour."""
    kind = (16, 0) if pixels.ndim == 2 else (8, 2)
    rows = b"".join(b"\0" + row.astype(">u2" if pixels.ndim == 2 else "u1").tobytes() for row in pixels)
    head = struct.pack(">IIBBxxx", *pixels.shape[1::-1], *kind)
    chunks = [b"IHDR" + head, b"IDAT" + zlib.compress(rows), b"IEND"]
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)) for chunk in chunks
    )


def rvl(pixels):
    """The size, then runs of blanks and of readings, the latter as differences, in nibbles of three bits."""
    numbers, last, values = [], 0, pixels.ravel().tolist()
    at = 0
    while at < len(values):
        start = next((i for i in range(at, len(values)) if values[i]), len(values))
        end = next((i for i in range(start, len(values)) if not values[i]), len(values))
        numbers += [start - at, end - start]
        for value in values[start:end]:
            numbers.append(2 * (value - last) if value >= last else 2 * (last - value) - 1)
            last = value
        at = end
    digits = [f"{number:o}"[::-1] for number in numbers]
    nibbles = "".join(f"{int(digit) + 8 * (i + 1 < len(it)):x}" for it in digits for i, digit in enumerate(it))
    nibbles += "0" * (-len(nibbles) % 8)
    return (
        struct.pack("<II", *pixels.shape[::-1]) + np.frombuffer(bytes.fromhex(nibbles), ">u4").astype("<u4").tobytes()
    )


def _store(ros1):
    store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
    extra = {"tf2_msgs/msg/TFMessage": "geometry_msgs/TransformStamped[] transforms"} if ros1 else {}
    for name, text in (EXTRA_TYPES | extra).items():
        store.register(get_types_from_msg(text, name))
    return store


STORES = {ros1: _store(ros1) for ros1 in (False, True)}


class Robot:
    """Collects records as (topic, time, type, bytes). Times are given in tenths of a second."""

    def __init__(self, storage="mcap", little_endian=True):
        self.storage, self.ros1, self.little_endian = storage, storage.startswith("ros1"), little_endian
        self.store, self.records = STORES[self.ros1], []

    def make(self, name, *fields):
        return self.store.types[name.replace("/", "/msg/")](*fields)

    def header(self, step, frame):
        stamp = self.make("builtin_interfaces/Time", *divmod(0 if step is None else nanos(step), 10**9))
        return self.make("std_msgs/Header", *[7] * self.ros1, stamp, frame)

    def publish(self, topic, step, name, *fields):
        message = self.make(name, *fields)
        kind = message.__msgtype__
        if self.ros1:
            data = self.store.serialize_ros1(message, kind)
        else:
            data = self.store.serialize_cdr(message, kind, little_endian=self.little_endian)
        self.records.append((topic, nanos(step), kind, bytes(data)))

    def rigid(self, matrix, names=("Transform", "Vector3"), scale=1.0):
        rotation = self.make("geometry_msgs/Quaternion", *np.multiply(quaternion(matrix), scale))
        return self.make(f"geometry_msgs/{names[0]}", self.make(f"geometry_msgs/{names[1]}", *matrix[:3, 3]), rotation)

    def tf(self, step, parent, child, matrix, topic="/tf", late=0.0, scale=1.0):
        link = self.make(
            "geometry_msgs/TransformStamped", self.header(step, parent), child, self.rigid(matrix, scale=scale)
        )
        self.publish(topic, step + late, "tf2_msgs/TFMessage", [link])

    def fix(self, parent, child, matrix):
        self.tf(0, parent, child, matrix, "/tf_static")

    def mount(self):
        self.fix("base_link", "camera_link", BASE_FROM_LINK)
        self.fix("camera_link", OPTICAL, LINK_FROM_OPTICAL)
        return self

    def drive(self, steps, parent="odom", child="base_link"):
        for step in steps:
            self.tf(step, parent, child, base(step), late=0.4)
        return self

    def odometry(self, step, matrix, topic="/odom", child="base_link"):
        covariance, zero = np.zeros(36), self.make("geometry_msgs/Vector3", 0.0, 0.0, 0.0)
        place = self.make("geometry_msgs/PoseWithCovariance", self.rigid(matrix, ("Pose", "Point")), covariance)
        twist = self.make("geometry_msgs/TwistWithCovariance", self.make("geometry_msgs/Twist", zero, zero), covariance)
        self.publish(topic, step, "nav_msgs/Odometry", self.header(step, "odom"), child, place, twist)

    def imu(self, step, topic="/imu/data", frame="base_link"):
        turn, push = (self.make("geometry_msgs/Vector3", *values) for values in [(0, 0, 0.3), (0, 0, 9.81)])
        level, none = self.make("geometry_msgs/Quaternion", 0, 0, 0, 1), np.zeros(9)
        self.publish(topic, step, "sensor_msgs/Imu", self.header(step, frame), level, none, turn, none, push, none)

    def gps(self, step):
        status = self.make("sensor_msgs/NavSatStatus", 0, 1)
        self.publish(
            "/fix", step, "sensor_msgs/NavSatFix", self.header(step, "gps"), status, 47.5, 8.25, 410, np.zeros(9), 0
        )

    def image(self, topic, step, pixels, encoding, frame=OPTICAL, padding=0, late=0.0):
        rows = np.pad(np.ascontiguousarray(pixels).reshape(len(pixels), -1).view(np.uint8), [(0, 0), (0, padding)])
        layout = *pixels.shape[:2], encoding, pixels.dtype.byteorder == ">", rows.shape[1]
        self.publish(topic, step + late, "sensor_msgs/Image", self.header(step, frame), *layout, rows.ravel())

    def compressed(self, topic, step, form, data, frame=OPTICAL):
        data = np.frombuffer(data, np.uint8)
        self.publish(topic, step, "sensor_msgs/CompressedImage", self.header(step, frame), form, data)

    def info(self, images, frame=OPTICAL, width=80, k1=0.0, baseline=0.0, binning=0, step=0):
        """Beside the topic of these images."""
        fx, fy, cx, cy = intrinsics(width)
        k, region = (
            np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]]),
            self.make("sensor_msgs/RegionOfInterest", 0, 0, 0, 0, False),
        )
        matrices = np.array([k1, 0, 0, 0, 0.0]), k.ravel(), np.eye(3).ravel(), np.c_[k, [-fx * baseline, 0, 0]].ravel()
        fields = self.header(step, frame), width * 3 // 4, width, "plumb_bob", *matrices, binning, binning, region
        self.publish(images.rsplit("/", 1)[0] + "/camera_info", step, "sensor_msgs/CameraInfo", *fields)
        return self

    def film(self, steps, frame=OPTICAL, color=True, topic=DEPTH, width=80):
        self.info(topic, frame, width)
        for step in steps:
            depth, colors = view(base(step) @ BASE_FROM_OPTICAL, width)
            self.image(topic, step, millimetres(depth), "16UC1", frame)
            if color:
                self.image(COLOR, step, colors, "rgb8", frame, late=0.2)
        return self

    def cloud(self, step, points, topic="/points", frame="camera_link", row_step=None):
        """From a structured array."""
        kinds = ["i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8"]
        fields = [
            self.make("sensor_msgs/PointField", name, offset, kinds.index(kind.str[1:]) + 1, 1)
            for name, (kind, offset) in points.dtype.fields.items()
        ]
        is_big, row_step = points.dtype["x"].byteorder == ">", points.nbytes if row_step is None else row_step
        layout = 1, len(points), fields, is_big, points.itemsize, row_step
        self.publish(
            topic, step, "sensor_msgs/PointCloud2", self.header(step, frame), *layout, points.view(np.uint8), True
        )

    def livox(self, step, points, seconds):
        def point(position, time):
            return self.make("livox_ros_driver2/CustomPoint", round(time * 1e9), *position, 90, 0, 1)

        fields = nanos(step), len(points), 0, np.zeros(3, np.uint8), list(map(point, points, seconds))
        self.publish("/livox/lidar", step, LIVOX, self.header(step, "camera_link"), *fields)

    def scan(self, step, beams=101):
        angles = np.linspace(-0.5, 0.5, beams)
        ranges = cast(base(step) @ BASE_FROM_LINK, np.c_[np.cos(angles), np.sin(angles), 0 * angles])[0].astype("f4")
        limits = -0.5, 0.5, angles[1] - angles[0], 0.0, 0.1, 0.1, 10.0
        self.publish(
            "/scan", step, "sensor_msgs/LaserScan", self.header(step, "camera_link"), *limits, ranges, ranges[:0]
        )

    def write(self, path, in_order=True, records=None):
        """`storage` is a container and a compression, such as ros1-bz2, sqlite3-file, mcap-lz4 or ros1mcap-zstd."""
        records = records or self.records
        records = sorted(records, key=lambda record: record[1]) if in_order else records
        container, _, packing = self.storage.partition("-")
        if "mcap" in container and packing not in ("file", "message"):
            return self._write_mcap(Path(path), records, packing)
        if self.ros1:
            writer = rosbag1.Writer(path)
            writer.chunk_threshold = 30_000
            if packing:
                writer.set_compression(writer.CompressionFormat[packing.upper()])
        else:
            writer = rosbag2.Writer(path, version=8, storage_plugin=rosbag2.StoragePlugin[container.upper()])
            if packing:
                writer.set_compression(rosbag2.CompressionMode[packing.upper()], rosbag2.CompressionFormat.ZSTD)
        with writer:
            connections = {}
            for topic, time, kind, data in records:
                if topic not in connections:
                    connections[topic] = writer.add_connection(topic, kind, typestore=self.store)
                writer.write(connections[topic], time, data)
        return path

    def _write_mcap(self, path, records, packing):
        file, channels = io.BytesIO(), {}
        compression = CompressionType[packing.upper() if packing in ("lz4", "zstd") else "NONE"]
        writer = McapWriter(file, chunk_size=30_000, compression=compression, use_chunking=packing != "unchunked")
        writer.start("ros1" if self.ros1 else "ros2", "")
        for topic, time, kind, data in records:
            if topic not in channels:
                schema = writer.register_schema(kind.replace("/msg/", "/") if self.ros1 else kind, "", b"")
                channels[topic] = writer.register_channel(topic, "ros1" if self.ros1 else "cdr", schema)
            writer.add_message(channels[topic], time, data, time)
        writer.finish()
        path.write_bytes(file.getvalue())
        return path


def rover(storage="mcap", frames=6, **options):
    """The usual robot: a registered depth camera, with its poses on /tf."""
    return Robot(storage, **options).mount().drive(range(frames)).film(range(frames))


def structured(points, dtype, **columns):
    cloud = np.zeros(len(points), dtype)
    for name, values in (dict(zip("xyz", points.T, strict=True)) | columns).items():
        cloud[name] = values
    return cloud


def sampler(storage):
    """Three tiny frames, and a message of every other type and encoding that is read."""
    robot = Robot(storage).mount().drive(range(3)).film(range(3), width=24)
    (depth, colors), (points, seconds) = view(base(0) @ BASE_FROM_OPTICAL, 8), sweep(0, 3, 2)
    robot.cloud(0, structured(points, [(name, "f4") for name in ("x", "y", "z", "time")], time=seconds))
    robot.livox(0, points, seconds)
    robot.scan(0, 5)
    robot.imu(0)
    robot.gps(0)
    robot.odometry(0, base(0))
    for name, form, data in [("png", "16UC1", png), ("rvl", "32FC1", rvl)]:
        data = struct.pack("<iff", 0, 1000, -100) + data(millimetres(depth))
        robot.compressed(f"/{name}/compressedDepth", 0, f"{form}; compressedDepth {name}", data, name)
    robot.image("/bayer/image", 0, colors[..., 0], "bayer_rggb8", "bayer")
    robot.image("/yuv/image", 0, colors[..., :2], "yuv422", "yuv")
    robot.image("/wide/image", 0, millimetres(depth), "mono16", "wide")
    return robot


if __name__ == "__main__":
    import tempfile

    for storage, name in {
        "ros1": "plain.bag",
        "ros1-bz2": "bz2.bag",
        "ros1-lz4": "lz4.bag",
        "mcap-unchunked": "plain.mcap",
        "ros1mcap-zstd": "ros1-zstd.mcap",
        "sqlite3": "plain.db3",
    }.items():
        with tempfile.TemporaryDirectory() as scratch:
            written = sampler(storage).write(Path(scratch) / "bag")
            file = next(written.glob("*.db3")) if written.is_dir() else written
            (Path(sys.argv[1]) / name).write_bytes(file.read_bytes())
