import os
import subprocess
import uuid
from pathlib import Path

import pytest

from tests.tools import require, unavailable

# Nothing under test may look for a hub, a telemetry server or a cloud's metadata address.
os.environ.update(
    HF_HUB_OFFLINE="1",
    HF_HUB_DISABLE_TELEMETRY="1",
    VLLM_NO_USAGE_STATS="1",
    DO_NOT_TRACK="1",
    VLLM_HOST_IP="127.0.0.1",
    GLOO_SOCKET_IFNAME="lo",
    AWS_EC2_METADATA_DISABLED="true",
)


def pytest_collection_modifyitems(items):
    """Under xdist, one process runs all the cluster's tests, starting at once, and each other file stays together."""
    on_cluster = {item for item in items if "cluster" in getattr(item, "fixturenames", ())}
    with_trainer = {item.path for item in on_cluster if "trainer_image" in item.fixturenames}
    items.sort(key=lambda item: (item not in on_cluster, item.path in with_trainer))
    for item in items:
        item.add_marker(pytest.mark.xdist_group("cluster" if item in on_cluster else item.nodeid.partition("::")[0]))


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data in ../shared/data is absent")
    return folder


@pytest.fixture
def bucket(monkeypatch):
    """The URL of an empty store on an S3 server on this machine."""
    import s3fs
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.get_host_and_port()[1]}")
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.setenv(name, "test")
    s3fs.S3FileSystem.clear_instance_cache()
    # Every server of one process shares its buckets.
    s3fs.S3FileSystem().mkdir(name := uuid.uuid4().hex)
    yield f"s3://{name}/store"
    s3fs.S3FileSystem.clear_instance_cache()
    server.stop()


@pytest.fixture(scope="session")
def first_release(tmp_path_factory):
    return _source_of("aed28f3", tmp_path_factory)


@pytest.fixture(scope="session")
def second_release(tmp_path_factory):
    return _source_of("ab5f343", tmp_path_factory)


def _source_of(commit, tmp_path_factory):
    """A folder, named after the commit, with its files."""
    folder = tmp_path_factory.mktemp(commit, numbered=False)
    archive = subprocess.run([require("git"), "archive", commit], cwd=Path(__file__).parents[1], capture_output=True)
    if archive.returncode:
        unavailable(f"commit {commit} is not in this clone; fetch the whole history")
    subprocess.run(["tar", "-xC", folder], input=archive.stdout, check=True)
    return folder
