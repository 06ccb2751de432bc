"""A real Prometheus that scrapes what the chart's ServiceMonitors select."""

import contextlib
import json
import subprocess
import urllib.error
import urllib.parse
import urllib.request

import yaml

from palm_engine.core.processes import free_port
from tests.cluster.clusters import wait
from tests.cluster.releases import CHART
from tests.tools import require


def scrape_configs(monitors, namespaces):
    """Stands in for the Prometheus Operator: one job for each Service of `namespaces` that a monitor selects."""
    for monitor in monitors:
        spec = monitor["spec"]
        [endpoint] = spec["endpoints"]
        selector = ",".join(f"{name}={value}" for name, value in spec["selector"]["matchLabels"].items())
        for namespace in namespaces:
            if not (spec["namespaceSelector"].get("any") or namespace.name in spec["namespaceSelector"]["matchNames"]):
                continue
            for service in namespace.list("services", selector):
                name = service["metadata"]["name"]
                [port] = [port["port"] for port in service["spec"]["ports"] if port["name"] == endpoint["port"]]
                target = namespace.url(name, port).removeprefix("http://")
                yield {
                    "job_name": f"{namespace.name}/{name}",
                    "honor_labels": endpoint.get("honorLabels", False),
                    "static_configs": [{"targets": [target], "labels": {"namespace": namespace.name, "pod": name}}],
                    "relabel_configs": [
                        {"target_label": rule["targetLabel"], "replacement": rule["replacement"]}
                        for rule in endpoint["relabelings"]
                    ],
                }


@contextlib.contextmanager
def prometheus(folder, configs):
    """Yields a function that asks Prometheus's HTTP API, and gives the answer's data."""
    settings = {
        "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
        "rule_files": [str(CHART / "files/alerts.yaml")],
        "scrape_configs": list(configs),
    }
    (folder / "prometheus.yaml").write_text(yaml.safe_dump(settings))
    address = f"127.0.0.1:{free_port()}"

    def ask(path, **parameters):
        url = f"http://{address}/api/v1/{path}?{urllib.parse.urlencode(parameters)}"
        try:
            with urllib.request.urlopen(url, timeout=30) as answer:
                return json.load(answer)["data"]
        except urllib.error.HTTPError as error:
            raise AssertionError(f"{parameters}: {error.read().decode()}") from None

    def is_ready():
        with contextlib.suppress(OSError, AssertionError):
            return ask("query", query="up")["result"]

    command = [require("prometheus"), "--config.file=prometheus.yaml", "--storage.tsdb.path=data", "--log.level=warn"]
    with subprocess.Popen([*command, f"--web.listen-address={address}"], cwd=folder) as process:
        try:
            wait(is_ready, "Prometheus's first scrape")
            yield ask
        finally:
            process.kill()


def dashboard_queries(namespace, portfolio):
    """The queries of the chart's dashboard, as Grafana would send them, by the title of their row."""
    text = (CHART / "files/dashboard.json").read_text()
    values = {"$namespace": namespace, "$portfolio": portfolio, "$__rate_interval": "5m", "$__range": "6h"}
    for variable, value in values.items():
        text = text.replace(variable, value)
    rows = {}
    for panel in json.loads(text)["panels"]:
        if panel["type"] == "row":
            queries = rows[panel["title"]] = []
        queries += [target["expr"] for target in panel.get("targets", [])]
    return rows
