"""The manifests against Kubernetes' schemas, and their arguments and probes against the binary. No cluster is asked."""

import copy
import re
from contextlib import contextmanager
from pathlib import Path
from urllib.error import HTTPError

import kubernetes_validate
import pytest
import yaml

from harness import (
    DEPLOY,
    FREE_PORT,
    READ_TOKEN,
    VOXELD,
    WRITE_TOKEN,
    attempt,
    daemon,
    load_yaml,
    run,
    wait_for,
)
from test_monitoring import fetch

FOLDER = DEPLOY / "kubernetes"
SITES = sorted((FOLDER / "sites").iterdir())
# The oldest and the newest that docs/deploying.md names.
VERSIONS = ["1.30", "1.37"]
ROBOT_TOKEN = "a-token-of-the-robot-scout"
MERGED_BY_NAME = {"containers", "env"}


def patched(old, new, key=None):
    """A strategic merge, as far as the sites use it."""
    if isinstance(old, dict):
        return old | {name: patched(old.get(name), value, name) for name, value in new.items()}
    if key in MERGED_BY_NAME:
        return list(patched(*({item["name"]: item for item in items} for items in [old, new])).values())
    return new


def build(folder):
    """By kind and name, what kustomize makes of a folder, but for the namespace and the image's name."""
    kustomization, found = load_yaml(folder / "kustomization.yaml"), {}
    assert set(kustomization) <= {"apiVersion", "kind", "namespace", "resources", "images", "patches"}
    for path in (folder / name for name in kustomization["resources"]):
        documents = build(path).values() if path.is_dir() else yaml.safe_load_all(path.read_text())
        found |= {(it["kind"], it["metadata"]["name"]): it for it in documents}
    for patch in (load_yaml(folder / it["path"]) for it in kustomization.get("patches", [])):
        key = patch["kind"], patch["metadata"]["name"]
        found[key] = patched(found[key], patch)
    return found


def size(text):
    number, unit = re.fullmatch(r"(\d+)([MG])iB?", text).groups()
    return int(number) << {"M": 20, "G": 30}[unit]


class Station:
    def __init__(self, folder):
        self.resources = build(folder)
        self.spec = self.resources["StatefulSet", "station"]["spec"]
        self.pod = self.spec["template"]["spec"]
        (self.container,) = self.pod["containers"]
        self.env = {it["name"]: it["value"] for it in self.container["env"]}
        self.mounts = {it["name"]: it["mountPath"] for it in self.container["volumeMounts"]}
        self.ports = {it["name"]: it["containerPort"] for it in self.container["ports"]}

    def outside(self, text, root, address):
        """A part of a command, with its variables filled in, its volumes under `root` and its port at `address`."""
        text = re.sub(r"\$\((\w+)\)", lambda found: self.env[found[1]], text)
        for mount in self.mounts.values():
            text = text.replace(f"{mount}/", f"{root}{mount}/")
        return re.sub(rf"[\d.]+:{self.ports['api']}\b", address, text)

    @contextmanager
    def running(self, root, *flags, env=None):
        (volume,) = self.pod["volumes"]
        secret = {"read-token": READ_TOKEN, "write-token": WRITE_TOKEN, "robot-tokens": f"scout {ROBOT_TOKEN}"}
        for mount in self.mounts.values():
            (root / mount[1:]).mkdir(parents=True, exist_ok=True)
        for item in volume["secret"]["items"]:
            (root / self.mounts[volume["name"]][1:] / item["path"]).write_text(secret[item["key"]] + "\n")
        arguments = [self.outside(argument, root, FREE_PORT) for argument in self.container["args"]]
        with daemon(*arguments, *flags, env=env) as running:
            yield running

    def passing(self, root, running):
        """The probes that pass."""

        def passes(probe):
            if "exec" in probe:
                command = (self.outside(part, root, running.address) for part in probe["exec"]["command"])
                return attempt(*(re.sub(r"\bvoxeld(?= )", VOXELD, part) for part in command)).returncode == 0
            assert probe["httpGet"]["port"] in self.ports
            try:
                return fetch(running.url + probe["httpGet"]["path"])
            except OSError:
                return False

        return {kind for kind in ["startup", "readiness", "liveness"] if passes(self.container[f"{kind}Probe"])}


@pytest.fixture(params=[FOLDER / "base", *SITES], ids=lambda folder: folder.name)
def station(request):
    return Station(request.param)


def send_a_room(root, station, voxel="4cm"):
    flags = ["--listen", FREE_PORT, "--voxel", voxel, "--station", station.url, "--name", "scout"]
    with daemon("serve", *flags, env={"VOXELD_STATION_TOKEN": ROBOT_TOKEN}) as robot:
        robot.run_example(root / "mesh.npy", token=None)
        robot.stop()


def metric(running, name):
    metrics = fetch(f"{running.url}/metrics", {"Authorization": f"Bearer {READ_TOKEN}"})
    return float(re.search(rf"^{re.escape(name)} (\S+)$", metrics, re.MULTILINE)[1])


@pytest.mark.parametrize("version", VERSIONS)
def test_each_resource_fits_its_schema(station, version):
    for resource in station.resources.values():
        assert kubernetes_validate.validate(resource, version, strict=True) == version


@pytest.mark.parametrize(
    "fault",
    [{"livenesProbe": {}}, {"ports": [{"containerPort": "7700"}]}, {"volumeMounts": [{"name": "map"}]}],
    ids=["misspelt", "wrong type", "incomplete"],
)
def test_the_schema_refuses_a_fault(fault):
    resource = copy.deepcopy(build(FOLDER / "base")["StatefulSet", "station"])
    resource["spec"]["template"]["spec"]["containers"][0] |= fault
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(resource, VERSIONS[-1], strict=True)


def test_the_limits_leave_room_above_the_settings(station):
    resources, (claim,) = station.container["resources"], station.spec["volumeClaimTemplates"]
    assert resources["requests"] == resources["limits"]
    assert size(station.env["MEMORY"]) <= 0.8 * size(resources["limits"]["memory"])
    assert size(station.env["QUOTA"]) <= 0.5 * size(claim["spec"]["resources"]["requests"]["storage"])


def test_the_services_the_volume_and_the_user_fit_the_pod(station):
    labels, (claim,) = station.spec["template"]["metadata"]["labels"], station.spec["volumeClaimTemplates"]
    assert station.spec["selector"]["matchLabels"] == labels
    for name in ["station", station.spec["serviceName"]]:
        service = station.resources["Service", name]["spec"]
        assert service["selector"] == labels
        assert [port["targetPort"] for port in service["ports"]] == list(station.ports)
    (folder,) = (flag.removeprefix("--map=") for flag in station.container["args"] if flag.startswith("--map="))
    assert Path(folder).is_relative_to(station.mounts[claim["metadata"]["name"]])
    user = "USER {runAsUser}:{runAsGroup}\n".format(**station.pod["securityContext"])
    assert user in (DEPLOY / "Dockerfile").read_text()


def test_prometheus_has_a_target_for_each_site():
    run("promtool", "check", "config", "--syntax-only", FOLDER / "prometheus.yml")
    (job,) = load_yaml(FOLDER / "prometheus.yml")["scrape_configs"]
    expected = []
    for site in SITES:
        station, kustomization = Station(site), load_yaml(site / "kustomization.yaml")
        service, namespace = station.spec["serviceName"], kustomization["namespace"]
        assert station.resources["Service", service]["spec"]["publishNotReadyAddresses"]
        assert ("Namespace", namespace) in station.resources
        assert [image["name"] for image in kustomization["images"]] == [station.container["image"]]
        expected.append(f"station-0.{service}.{namespace}.svc:{station.ports['api']}")
    assert (job["job_name"], job["static_configs"]) == ("voxeld", [{"targets": expected}])


def test_the_station_takes_a_robots_submaps_and_has_them_after_a_stop(tmp_path):
    station, submaps = Station(SITES[0]), 'voxeld_robot_submaps{robot="scout"}'
    with station.running(tmp_path) as running:
        assert station.passing(tmp_path, running) == {"startup", "readiness", "liveness"}
        assert metric(running, "voxeld_memory_limit_bytes") == size(station.env["MEMORY"])
        with pytest.raises(HTTPError, match="401"):
            fetch(f"{running.url}/metrics", {"Authorization": f"Bearer {ROBOT_TOKEN}"})
        send_a_room(tmp_path, running)
        taken = metric(running, submaps)
        running.stop()
    assert station.passing(tmp_path, running) == set()
    with station.running(tmp_path) as running:
        assert metric(running, submaps) == taken > 0


def test_a_full_store_makes_the_pod_unready_and_does_not_restart_it(tmp_path):
    station = Station(FOLDER / "base")
    station.env["QUOTA"] = "1MiB"
    with station.running(tmp_path, "--set=store.save_interval=50ms") as running:
        send_a_room(tmp_path, running, voxel="2cm")
        wait_for(lambda: metric(running, "voxeld_store_full"), "the quota")
        assert station.passing(tmp_path, running) == {"startup", "liveness"}


def test_a_frozen_actor_restarts_the_pod(tmp_path):
    station = Station(FOLDER / "base")
    stall = {"VOXELD_FAULTS": "backend:600000:1:1"}
    with station.running(tmp_path, "--set=live.frozen_after=100ms", env=stall) as running:
        send_a_room(tmp_path, running)
        wait_for(lambda: not metric(running, 'voxeld_actor_up{actor="backend"}'), "the backend to freeze")
        assert station.passing(tmp_path, running) == {"startup"}
