"""Fixtures for tests on a real Kubernetes; see README.md in this folder."""

import os
import re
import secrets
from concurrent.futures import ThreadPoolExecutor

import pytest
import yaml

from tests.cluster.clusters import HOME, NamedCluster, OwnCluster
from tests.cluster.images import Images, locked
from tests.cluster.kueue import compile_kueue
from tests.cluster.namespaces import Namespace
from tests.cluster.releases import CHART, Release

_KEPT = HOME / "run/kept"


def pytest_collection_modifyitems(config, items):
    for item in items:
        if "cluster" in getattr(item, "fixturenames", ()):
            item.add_marker(pytest.mark.cluster)
            # On a new machine the fixtures compile Kueue and build images, under time limits of their own.
            own = item.get_closest_marker("timeout")
            seconds = own.args[0] if own else float(config.getini("timeout"))
            item.add_marker(pytest.mark.timeout(seconds, func_only=True), append=False)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    fixtures = getattr(item, "funcargs", {})
    if report.failed and call.when == "call":
        namespaces = {value for value in fixtures.values() if isinstance(value, Namespace)}
        for namespace in namespaces.union(fixtures.get("_namespaces", ())):
            report.sections.append((f"namespace {namespace.name}", namespace.diagnostics()))
        if "_release" in fixtures:
            report.sections.append(("operator", fixtures["_release"].logs(80)))
    return report


@pytest.fixture(scope="session")
def cluster():
    if kubeconfig := os.environ.get("PALM_TEST_KUBECONFIG"):
        yield _with_gpus(NamedCluster(kubeconfig))
        return
    with locked("install"):
        own = OwnCluster()
    with locked("cluster"):
        if not (own.running and _KEPT.exists()):
            own.start()
            _with_gpus(own)
            if not os.environ.get("PALM_TEST_KEEP_CLUSTER"):
                yield own
                own.stop()
                return
            _KEPT.touch()
    yield own


def _with_gpus(cluster):
    cluster.offer_gpus()
    return cluster


@pytest.fixture(scope="session")
def images(cluster):
    yield (images := Images(cluster))
    # On a kept cluster, another run's pods may still need them.
    if not _KEPT.exists():
        images.forget_older()


@pytest.fixture(scope="session")
def operator_image(request, cluster, images):
    """The operator and the router; it has all of palm_engine and no torch."""
    image = images.load("operator")
    with ThreadPoolExecutor(1) as background:
        # Each of these takes minutes. A failure comes up again in the tests that need it, which run last.
        wanted = {name for item in request.session.items for name in getattr(item, "fixturenames", ())}
        if "trainer_image" in wanted:
            background.submit(images.load, "trainer")
        if "kueue" in wanted and isinstance(cluster, OwnCluster):
            background.submit(compile_kueue)
        yield image


@pytest.fixture(scope="session")
def trainer_image(images):
    """The release's trainer and vLLM image. It is built only for tests that ask for it."""
    return images.load("trainer")


@pytest.fixture(scope="session")
def _release(cluster, images, operator_image):
    release = Release(cluster, images)
    release.restore()
    yield release
    if isinstance(cluster, NamedCluster):
        release.uninstall()


@pytest.fixture
def release(_release):
    """The installed chart. What a test upgrades, scales or uninstalls is put back for the next."""
    if _release.changed:
        _release.restore()
    yield _release
    if _release.changed and _KEPT.exists():
        _release.restore()


@pytest.fixture
def render(cluster):
    """Gives the chart's objects for settings as for `--set`."""

    def objects(*settings):
        text = cluster.helm(
            "template", "palm", CHART, "-n", "palm-system", *(f"--set={one}" for one in settings)
        ).stdout
        return [item for item in yaml.safe_load_all(text) if item]

    return objects


@pytest.fixture
def _namespaces():
    made = []
    yield made
    for namespace in made:
        namespace.close()


@pytest.fixture
def new_namespace(request, cluster, _namespaces):
    """Makes namespaces that go when the test ends, and that are described if it fails."""

    def make(claim=True):
        _namespaces.append(namespace := Namespace(cluster, _namespace_name(request.node.name)))
        if claim:
            namespace.add_claim()
        return namespace

    return make


@pytest.fixture(scope="module")
def module_namespace(request, cluster, _release):
    """Like `namespace`, for tests that build on each other's trained results."""
    if _release.changed:
        _release.restore()
    made = Namespace(cluster, _namespace_name(request.path.stem))
    made.add_claim()
    yield made
    made.close()


@pytest.fixture
def namespace(release, new_namespace):
    """A `restricted` namespace with the claim `palm-store`, watched by the operator."""
    return new_namespace()


def _namespace_name(test):
    return f"{re.sub(r'[^a-z0-9]+', '-', test.lower())[:30].strip('-')}-{secrets.token_hex(3)}"
