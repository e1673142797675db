"""The Dockerfile and the compose file, as far as they can be checked with no engine."""

import json
import re
import shutil
import tomllib
from pathlib import Path

import pytest

from harness import DEPLOY, FREE_PORT, ROOT, VOXELD, attempt, daemon, load_yaml, run, write_tokens

DOCKERFILE = (DEPLOY / "Dockerfile").read_text().replace("\\\n", " ")
COMPOSE = load_yaml(DEPLOY / "compose.yaml")
SERVICES = COMPOSE["services"]
MANIFEST = tomllib.loads((ROOT / "Cargo.toml").read_text())


def instruction(name):
    return re.findall(rf"^{name} (.*)$", DOCKERFILE, re.MULTILINE)[-1]


def mounts(service):
    """The files of the checkout that a service sees, by their paths in its container."""
    volumes = (volume.split(":") for volume in SERVICES[service]["volumes"])
    return {target: DEPLOY / source for source, target, *_ in volumes if source not in COMPOSE["volumes"]}


def is_given(service, path):
    if Path(path).parent == Path("/run/secrets"):
        return Path(path).name in set(SERVICES[service]["secrets"]) & set(COMPOSE["secrets"])
    inside = ((source, target) for target, source in mounts(service).items() if Path(path).is_relative_to(target))
    return any((source / Path(path).relative_to(target)).exists() for source, target in inside)


def outside(arguments, root, address):
    """A container's arguments, with its files under `root` and its port at `address`."""
    rooted = (re.sub(r"(^|=)/", rf"\1{root}/", argument) for argument in arguments)
    return [re.sub(rf"[\d.]+:{instruction('EXPOSE')}$", address, argument) for argument in rooted]


def test_hadolint_passes_the_dockerfile():
    run("hadolint", DEPLOY / "Dockerfile")


def test_the_compose_file_follows_the_specification():
    run("check-jsonschema", "--builtin-schema", "vendor.compose-spec", DEPLOY / "compose.yaml")


def test_the_image_builds_with_the_crates_rust_and_does_not_run_as_root():
    assert f"FROM rust:{MANIFEST['package']['rust-version']}-" in DOCKERFILE
    assert int(instruction("USER").split(":")[0]) > 0


def test_the_build_context_holds_every_file_that_the_build_reads():
    kept = [ROOT / line[1:] for line in (ROOT / ".dockerignore").read_text().splitlines() if line.startswith("!")]
    embedded = [
        (source.parent / name).resolve()
        for source in (ROOT / "src").rglob("*.rs")
        for name in re.findall(r'include_(?:str|bytes)!\("([^"]+)"', source.read_text())
    ]
    assert embedded
    # Cargo refuses a manifest that declares a target whose file is missing.
    declared = [
        ROOT / target.get("path", folder)
        for kind, folder in [("example", "examples"), ("test", "tests"), ("bench", "benches")]
        for target in MANIFEST.get(kind, [])
    ]
    needed = [*embedded, *declared, *(ROOT / name for name in ["Cargo.toml", "Cargo.lock", "build.rs", "proto", "src"])]
    assert [path for path in needed if not any(path.is_relative_to(folder) for folder in kept)] == []


@pytest.mark.parametrize(
    "command", [json.loads(instruction("CMD")), SERVICES["voxeld"]["command"]], ids=["image", "compose"]
)
def test_the_command_serves_and_the_health_check_follows_it(tmp_path, command):
    write_tokens(tmp_path / "run/secrets")
    for target, source in mounts("voxeld").items():
        (tmp_path / target[1:]).parent.mkdir(parents=True)
        shutil.copy(source, tmp_path / target[1:])
    program, *check = json.loads(instruction("HEALTHCHECK").split("CMD")[1])
    assert json.loads(instruction("ENTRYPOINT")) == [program] == ["voxeld"]

    with daemon(*outside(command, tmp_path, FREE_PORT)) as running:
        check = outside(check, tmp_path, running.address)
        assert running.url in check
        run(VOXELD, *check)
        running.run_example(tmp_path / "mesh.npy")
        running.stop()
    assert attempt(VOXELD, *check).returncode == 1
    assert (tmp_path / instruction("VOLUME")[1:] / "mesh.ply").exists()


def test_each_service_is_given_the_files_that_it_names():
    (scrape,) = load_yaml(DEPLOY / "prometheus/prometheus.yml")["scrape_configs"]
    (provider,) = load_yaml(DEPLOY / "grafana/provisioning/dashboards/voxeld.yml")["providers"]
    named = {
        "voxeld": [
            flag.split("=")[1] for flag in SERVICES["voxeld"]["command"] if re.match(r"--(config|.*-file)=", flag)
        ],
        "prometheus": ["/etc/prometheus/prometheus.yml", scrape["authorization"]["credentials_file"]],
        "grafana": [
            provider["options"]["path"],
            *(it for it in SERVICES["grafana"]["environment"].values() if "/" in it),
        ],
    }
    assert [(service, path) for service, paths in named.items() for path in paths if not is_given(service, path)] == []


def test_the_services_find_each_other_and_are_published_on_loopback_only():
    (scrape,) = load_yaml(DEPLOY / "prometheus/prometheus.yml")["scrape_configs"]
    (source,) = load_yaml(DEPLOY / "grafana/provisioning/datasources/prometheus.yml")["datasources"]
    for address in [*scrape["static_configs"][0]["targets"], source["url"].removeprefix("http://")]:
        service, port = address.split(":")
        assert SERVICES[service]["ports"][0].endswith(f":{port}")
    for service in SERVICES.values():
        assert all(re.match(r"(\$\{\w+:-)?127\.0\.0\.1:", port) for port in service["ports"])
