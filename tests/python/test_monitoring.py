"""The scrape configuration, the alerts and the dashboard, against a real Prometheus that scrapes the daemon."""

import json
import re
import socket
from dataclasses import dataclass
from functools import partial
from urllib.error import HTTPError, URLError
from urllib.parse import urlencode
from urllib.request import ProxyHandler, Request, build_opener

import pytest
import yaml

from harness import (
    DEPLOY,
    FREE_PORT,
    PATIENCE,
    READ_TOKEN,
    WRITE_TOKEN,
    Daemon,
    load_yaml,
    run,
    serve,
    started,
    wait_for,
    write_tokens,
)
from harness import daemon as start

RULES = [rule for group in load_yaml(DEPLOY / "prometheus/alerts.yml")["groups"] for rule in group["rules"]]
DASHBOARD = json.loads((DEPLOY / "grafana/dashboards/voxeld.json").read_text())
OWN = 'job="voxeld", instance="$instance"'
TARGETS = [target for panel in DASHBOARD["panels"] for target in panel["targets"]]


def fetch(url, headers=None):
    with build_opener(ProxyHandler({})).open(Request(url, headers=headers or {}), timeout=PATIENCE) as response:
        return response.read().decode()


def selectors(expression):
    """Each metric that a PromQL expression names, with its label matchers."""
    expression = re.sub(r"\b(by|without|on|ignoring) \([^)]*\)|\[[^]]*\]", "", expression)
    names = re.findall(r"\b[a-zA-Z_]\w*\b(?!\()(?:\{[^}]*\})?", expression)
    return [name for name in names if name not in {"and", "or", "unless", "bool", "group_left", "sum", "max", "min"}]


@dataclass
class Prometheus:
    url: str
    daemon: Daemon
    station: Daemon

    def is_ready(self):
        try:
            return fetch(f"{self.url}/-/ready")
        except URLError:
            return False

    def api(self, path, **parameters):
        try:
            return json.loads(fetch(f"{self.url}/api/v1/{path}?{urlencode(parameters)}"))["data"]
        except HTTPError as error:
            pytest.fail(f"{parameters}: {error.read().decode()}")

    def query(self, expression):
        """With the dashboard's variables filled in as Grafana would."""
        shown = self.station if "voxeld_robot_" in expression else self.daemon
        expression = expression.replace("$instance", shown.address).replace("$__rate_interval", "1m")
        return self.api("query", query=expression)["result"]

    def values(self, expression):
        return [float(series["value"][1]) for series in self.query(expression)]


def configuration(folder, daemon, station, open_daemon):
    """The shipped file at a faster pace, and two more jobs that send no token."""
    config = load_yaml(DEPLOY / "prometheus/prometheus.yml")
    config["global"] = dict.fromkeys(config["global"], "500ms")
    config["rule_files"] = [str(DEPLOY / "prometheus" / name) for name in config["rule_files"]]
    (job,) = config["scrape_configs"]
    job["authorization"]["credentials_file"] = str(folder / "read-token")
    job["static_configs"] = [{"targets": [daemon.address, station.address]}]
    for name, target in [("tokenless", daemon), ("open", open_daemon)]:
        config["scrape_configs"].append({"job_name": name, "static_configs": [{"targets": [target.address]}]})
    path = folder / "prometheus.yml"
    path.write_text(yaml.safe_dump(config))
    return path


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return f"127.0.0.1:{listener.getsockname()[1]}"


@pytest.fixture(scope="module")
def prometheus(tmp_path_factory):
    """It has watched a daemon map the example's room, lose one frame to a panic, and report to a station."""
    folder = tmp_path_factory.mktemp("prometheus")
    tokens = write_tokens(folder)
    flags = [*tokens, "--map", folder / "map", "--name", "scout"]
    env = {"VOXELD_FAULTS": "integration:panic:30:1", "VOXELD_STATION_TOKEN": WRITE_TOKEN}
    with (
        start("station", "--listen", FREE_PORT, *tokens) as station,
        serve(*flags, "--station", station.url, env=env) as daemon,
        serve() as open_daemon,
    ):
        config, address = configuration(folder, daemon, station, open_daemon), free_address()
        flags = [f"--config.file={config}", f"--storage.tsdb.path={folder}/data", f"--web.listen-address={address}"]
        with started(["prometheus", *flags]):
            server = Prometheus(f"http://{address}", daemon, station)
            wait_for(server.is_ready, "Prometheus")
            wait_for(lambda: server.values('up{job="voxeld"}') == [1, 1], "the first scrape")
            daemon.run_example(folder / "mesh.npy")
            triangles = [daemon.status()["map"]["triangles"]]
            wait_for(lambda: server.values(f"voxeld_mesh_triangles{{{OWN}}}") == triangles, "the whole mesh")
            wait_for(lambda: server.values('voxeld_robot_connected{robot="scout"}') == [1], "the robot")
            yield server


def test_prometheus_has_the_daemons_counts(prometheus):
    def counts():
        frames = ["received_total{%s}", "integrated_total{%s}", 'dropped_total{%s, reason="crash"}']
        return [prometheus.values("voxeld_frames_" + name % OWN) for name in frames]

    wait_for(lambda: counts() == [[60], [59], [1]], "the counts of frames")


def test_a_scrape_needs_the_read_token_only_where_the_daemon_has_tokens(prometheus):
    def targets():
        return {target["scrapePool"]: target for target in prometheus.api("targets")["activeTargets"]}

    expected = {"voxeld": "up", "open": "up", "tokenless": "down"}
    wait_for(lambda: {job: target["health"] for job, target in targets().items()} == expected, expected)
    wait_for(lambda: "401" in targets()["tokenless"]["lastError"], "a 401")


def test_promtool_passes_the_metrics(prometheus):
    for daemon, line in [
        (prometheus.daemon, "voxeld_frames_received_total 60"),
        (prometheus.station, 'voxeld_robot_connected{robot="scout"}'),
    ]:
        metrics = fetch(f"{daemon.url}/metrics", {"Authorization": f"Bearer {READ_TOKEN}"})
        assert line in metrics
        run("promtool", "check", "metrics", stdin=metrics)


def test_promtool_passes_the_configuration():
    run("promtool", "check", "config", "--syntax-only", DEPLOY / "prometheus/prometheus.yml")


def test_each_alert_passes_a_unit_test_in_which_it_fires_and_one_in_which_it_does_not():
    path = DEPLOY / "prometheus/alerts.test.yml"
    run("promtool", "test", "rules", path)
    cases = [case for test in load_yaml(path)["tests"] for case in test["alert_rule_test"]]
    tested = {(case["alertname"], bool(case["exp_alerts"])) for case in cases}
    assert tested == {(rule["alert"], fires) for rule in RULES for fires in [False, True]}


def test_the_panic_raises_its_alert(prometheus):
    def firing():
        alerts = [alert["labels"] for alert in prometheus.api("alerts")["alerts"] if alert["state"] == "firing"]
        return [(labels["alertname"], labels.get("actor")) for labels in alerts]

    assert wait_for(firing, "an alert") == [("VoxeldActorPanicked", "integration")]


def test_each_metric_that_an_alert_or_the_dashboard_names_exists(prometheus):
    for expression in [source["expr"] for source in RULES + TARGETS]:
        assert selectors(expression), expression
        for selector in selectors(expression):
            wait_for(partial(prometheus.query, selector), selector)


def test_each_dashboard_query_gives_series_with_the_labels_of_its_legend(prometheus):
    for target in TARGETS:
        series = wait_for(partial(prometheus.query, target["expr"]), target["expr"])
        assert set(re.findall(r"\{\{(\w+)\}\}", target["legendFormat"])) <= set(series[0]["metric"]), target


def test_the_dashboard_offers_each_daemon(prometheus):
    (variable,) = (variable for variable in DASHBOARD["templating"]["list"] if variable["name"] == "instance")
    selector, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
    offered = prometheus.api(f"label/{label}/values", **{"match[]": selector})
    assert set(offered) == {prometheus.daemon.address, prometheus.station.address}
