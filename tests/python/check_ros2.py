"""The live node against Cyclone DDS, in both directions. .ci/ros2 runs this; pytest does not collect it by itself.

The types are those of ROS 2 Humble as rosbags defines them, and Cyclone packs and unpacks every message.
"""

import functools
import socket
import sys
import threading
from contextlib import contextmanager

import grpc
import numpy as np
import pytest
from cyclonedds.core import Policy, Qos
from cyclonedds.domain import Domain, DomainParticipant
from cyclonedds.idl import make_idl_struct, types
from cyclonedds.pub import DataWriter
from cyclonedds.sub import DataReader
from cyclonedds.topic import Topic
from rosbags.interfaces import Nodetype

from harness import FREE_PORT, ROOT, VOXELD, attempt, run, serve, wait_for
from robot import (
    BASE_FROM_OPTICAL,
    COLOR,
    DEPTH,
    OPTICAL,
    START,
    STEP,
    STORES,
    Robot,
    base,
    millimetres,
    quaternion,
    view,
    wall,
)
from wall import mentions

assert [name for _, name in socket.if_nameindex()] == ["lo"], "run this through .ci/ros2, where there is only loopback"

sys.path.append(str(ROOT / "proto"))

DOMAIN = 7
CONFIG = """<CycloneDDS><Domain><General><Interfaces><NetworkInterface name="lo"/></Interfaces>
<AllowMulticast>false</AllowMulticast></General><Discovery><ParticipantIndex>auto</ParticipantIndex>
<Peers><Peer address="127.0.0.1"/></Peers></Discovery></Domain></CycloneDDS>"""
SENSOR = Qos(Policy.Reliability.BestEffort, Policy.History.KeepLast(5))
RELIABLE = Qos(Policy.Reliability.Reliable(10**9), Policy.History.KeepAll)
LATCHED = Qos(Policy.Reliability.Reliable(10**9), Policy.Durability.TransientLocal, Policy.History.KeepLast(1))
ADD, DELETE_ALL = 0, 3


@functools.cache
def idl(name):
    def field(node, detail):
        if node == Nodetype.BASE:
            return {"string": str, "bool": bool}.get(detail[0]) or getattr(types, detail[0])
        if node == Nodetype.NAME:
            return idl(detail)
        item = field(*detail[0])
        return types.array[item, detail[1]] if node == Nodetype.ARRAY else types.sequence[item]

    package, _, short = name.split("/")
    fields = {key: field(*kind) for key, kind in STORES[False].fielddefs[name][1]}
    return make_idl_struct(short, f"{package}::msg::dds_::{short}_", fields)


class Peer:
    def __init__(self):
        self.participant, self.writers = DomainParticipant(DOMAIN), {}

    def topic(self, name, kind):
        return Topic(self.participant, "rt" + name, idl(kind))

    def reader(self, name, kind, qos=RELIABLE):
        return DataReader(self.participant, self.topic(name, kind.replace("/", "/msg/")), qos)

    def send(self, robot):
        for name, _, kind, data in robot.records:
            if name not in self.writers:
                qos = {"/tf_static": LATCHED, "/tf": RELIABLE}.get(name, SENSOR)
                self.writers[name] = DataWriter(self.participant, self.topic(name, kind), qos)
            self.writers[name].write(idl(kind).deserialize(data))


@pytest.fixture(scope="module")
def domain():
    return Domain(DOMAIN, CONFIG)


@pytest.fixture
def peer(domain):
    peer = Peer()
    yield peer
    peer.participant.__del__()


def place(step):
    """To and fro along the wall."""
    return base(abs(step % 12 - 6))


def mount(peer):
    robot = Robot()
    robot.fix("base_link", OPTICAL, BASE_FROM_OPTICAL)
    peer.send(robot)


@contextmanager
def driving(peer, first=0):
    """Its images are large enough to be sent in fragments."""
    stop = threading.Event()

    def drive():
        step = first
        while not stop.wait(0.1):
            robot, (depth, colors) = (
                Robot().info(DEPTH, width=160, step=step),
                view(place(step) @ BASE_FROM_OPTICAL, 160),
            )
            robot.image(DEPTH, step, millimetres(depth), "16UC1")
            robot.image(COLOR, step, colors, "rgb8")
            robot.tf(step, "odom", "base_link", place(step))
            peer.send(robot)
            step += 1

    thread = threading.Thread(target=drive)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def node(*flags):
    """With budgets that a loaded computer keeps too, so that no colour is shed."""
    budgets = "--set", "live.ingest_budget=1min", "--set", "live.integration_budget=1min"
    return serve("--ros2", *budgets, *flags, env={"ROS_DOMAIN_ID": str(DOMAIN), "ROS_LOCALHOST_ONLY": "1"})


def taken(reader):
    return [sample for sample in reader.take(1000) if sample.sample_info.valid_data]


def xyz(vector):
    return [vector.x, vector.y, vector.z]


class Rviz:
    def __init__(self, peer):
        self.reader, self.markers = peer.reader("/voxeld/mesh", "visualization_msgs/MarkerArray"), {}

    def triangles(self):
        for marker in (marker for array in taken(self.reader) for marker in array.markers):
            assert (marker.header.frame_id, marker.type, marker.mesh_use_embedded_materials) == ("map", 11, False)
            self.markers.pop(marker.id, None)
            if marker.action == ADD:
                self.markers[marker.id] = marker
            elif marker.action == DELETE_ALL:
                self.markers.clear()
        return sum(len(marker.points) for marker in self.markers.values()) // 3


def test_a_robot_is_mapped_and_gets_its_poses_the_mesh_and_a_grid_back(peer):
    mount(peer)
    poses, tf = peer.reader("/voxeld/odom", "nav_msgs/Odometry"), peer.reader("/tf", "tf2_msgs/TFMessage")
    rviz = Rviz(peer)
    with node() as service:
        with driving(peer):
            wait_for(lambda: service.status()["frames"]["integrated"] >= 15, "frames")

        def shows_all(rviz):
            return rviz.triangles() == service.status()["map"]["triangles"] > 1000

        wait_for(lambda: shows_all(rviz), "the whole mesh")
        markers = rviz.markers.values()
        x, y, z = np.concatenate([np.add([xyz(at) for at in it.points], xyz(it.pose.position)) for it in markers]).T
        assert np.abs(x - wall(y, z)).max() < 0.012
        red = np.array([color.r for marker in markers for color in marker.colors])
        assert np.allclose(red[y > 0.1], 200 / 255, atol=0.04)

        received = taken(poses)
        assert len(received) >= 10
        for odometry in received:
            step = (odometry.header.stamp.sec * 10**9 + odometry.header.stamp.nanosec - START) // STEP
            assert (odometry.header.frame_id, odometry.child_frame_id) == ("odom", "base_link")
            assert np.allclose(xyz(odometry.pose.pose.position), place(step)[:3, 3])
        assert np.median([abs(odometry.twist.twist.angular.z) for odometry in received]) == pytest.approx(0.3)
        links = {(link.header.frame_id, link.child_frame_id) for message in taken(tf) for link in message.transforms}
        assert links == {("odom", "base_link"), ("map", "odom")}

        grids = peer.reader("/voxeld/grid", "nav_msgs/OccupancyGrid", LATCHED)
        grid = wait_for(lambda: taken(grids), "a grid")[0]
        cells = np.reshape(grid.data, (grid.info.height, grid.info.width))
        corner = xyz(grid.info.origin.position)
        y, x = (np.indices(cells.shape) + 0.5) * grid.info.resolution + np.reshape(corner[1::-1], (2, 1, 1))
        ahead, beyond = np.abs(y) < 0.2, x - wall(y, 0.2)
        assert set(cells[ahead & (x > 0.8) & (beyond < -0.2)]) == {0}
        assert set(cells[ahead & (np.abs(beyond) < 0.03)]) == {100}
        assert np.abs(beyond[cells == 100]).max() < 0.2
        assert (grid.header.frame_id, set(cells.ravel())) == ("map", {-1, 0, 100})

        late = Rviz(peer)
        wait_for(lambda: shows_all(late), "the whole mesh for a late subscriber")
        run(VOXELD, "reset", service.url)
        wait_for(lambda: rviz.triangles() == 0, "the reset")
        wait_for(lambda: any(set(grid.data) == {-1} for grid in taken(grids)), "a grid of nothing")
        service.stop()


def test_rviz_gets_a_resumed_map_once_the_robot_has_found_its_place_in_it(peer, tmp_path):
    flags = "--map", tmp_path / "map", "--correct", "on", "--set", "backend.loops=false", "--set", "submap.fuse=false"

    def drive(service, first):
        """Returns a step that was fused."""
        poses = peer.reader("/voxeld/odom", "nav_msgs/Odometry")
        with driving(peer, first):
            wait_for(lambda: service.status()["frames"]["integrated"] >= 15, "frames")
        stamp = taken(poses)[0].header.stamp
        return (stamp.sec * 10**9 + stamp.nanosec - START) // STEP

    mount(peer)
    with node(*flags) as service:
        before = drive(service, 0)
        service.stop()
    with node(*flags) as service:
        old = wait_for(lambda: service.status()["map"]["triangles"], "the resumed mesh")
        rviz, after = Rviz(peer), drive(service, 1200)
        wait_for(lambda: 1000 < rviz.triangles() == service.status()["map"]["triangles"] - old, "this run alone")

        step = np.linalg.inv(place(before) @ BASE_FROM_OPTICAL) @ place(after) @ BASE_FROM_OPTICAL
        closure = grpc.protos("voxeld/v1/graph.proto").AddClosureRequest(
            first={"stamp_ns": START + before * STEP},
            second={"stamp_ns": START + after * STEP},
            first_from_second={
                "translation": dict(zip("xyz", step[:3, 3], strict=True)),
                "rotation": dict(zip("xyzw", quaternion(step), strict=True)),
            },
            covariance=1e-4 * np.eye(6).ravel(),
        )
        with grpc.insecure_channel(service.address) as channel:
            grpc.services("voxeld/v1/mapping.proto").MappingStub(channel).AddClosure(closure)
        wait_for(lambda: rviz.triangles() == service.status()["map"]["triangles"], "both runs")


def test_the_node_says_what_it_lacks_and_starts_when_that_comes(peer, capfd):
    with node() as service, driving(peer):
        said = []
        wait_for(lambda: said.append(capfd.readouterr().err) or "has no poses" in "".join(said), "the complaint")
        mentions("".join(said), OPTICAL, "base_link")
        assert service.status()["frames"]["received"] == 0
        mount(peer)
        wait_for(lambda: service.status()["frames"]["integrated"] > 0, "frames")


def test_a_bad_domain_is_refused():
    done = attempt(VOXELD, "serve", "--listen", FREE_PORT, "--ros2", env={"ROS_DOMAIN_ID": "300"})
    assert done.returncode == 2
    mentions(done.stderr, "ROS_DOMAIN_ID", "0 to 232")
