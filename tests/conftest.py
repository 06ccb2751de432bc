import os
import subprocess
import uuid
from collections import Counter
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

# Their files take seconds each, so both processes end at about the same time if these come last.
_QUICK_FOLDERS = ("operator_unit", "plan", "portfolio", "spec")
_SLOWEST_FILES = 40


def pytest_collection_modifyitems(items):
    """Under xdist, one process runs all the cluster's tests, starting at once, and each other file stays together."""

    def files_with(fixture):
        return {item.path for item in items if fixture in getattr(item, "fixturenames", ())}

    on_cluster = {item for item in items if "cluster" in getattr(item, "fixturenames", ())}
    # The trainer's image and then Kueue are built while the cluster's other tests run.
    with_trainer, with_kueue = files_with("trainer_image"), files_with("kueue")
    items.sort(
        key=lambda item: (
            item not in on_cluster,
            item.path in with_kueue,
            item.path in with_trainer,
            item.path.parent.name in _QUICK_FOLDERS,
        )
    )
    for item in items:
        item.add_marker(pytest.mark.xdist_group("cluster" if item in on_cluster else item.nodeid.partition("::")[0]))


def pytest_terminal_summary(terminalreporter, config):
    """`--durations` also lists the slowest files, since tests share their file's servers and runs."""
    if config.getoption("durations") is None:
        return
    seconds = Counter()
    for reports in terminalreporter.stats.values():
        for report in reports:
            if isinstance(report, pytest.TestReport):
                seconds[report.nodeid.partition("::")[0]] += report.duration
    terminalreporter.section(f"slowest files, of {seconds.total():.0f} s in all")
    for file, total in seconds.most_common(_SLOWEST_FILES):
        terminalreporter.line(f"{total:7.1f}s {file}")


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
