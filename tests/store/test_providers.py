"""Claims and buckets that do less than a local disk and Amazon's S3."""

import errno
import os
from pathlib import Path

import pytest

from palm_engine.core.errors import InputError
from palm_engine.runtime.performing import report_on
from palm_engine.store import DraftStore, Store
from palm_engine.store.leases import leased
from palm_engine.store.workspace import Workspace
from palm_engine.tasks import PinSources
from tests.hosted.scripted import scripted
from tests.manifests import make_spec
from tests.releases.team import GOOD, Team, answer


def refusing(number):
    def refuse(*_, **__):
        raise OSError(number, os.strerror(number))

    return refuse


@pytest.mark.parametrize("from_another_disk", [False, True])
def test_a_claim_that_refuses_modes_and_times_takes_a_policy(tmp_path, monkeypatch, from_another_disk):
    store, model = Store(tmp_path / "claim"), tmp_path / "model"
    (model / "shard").mkdir(parents=True)
    (model / "shard/weights").write_bytes(b"trained")
    monkeypatch.setattr(os, "chmod", refusing(errno.EPERM))
    monkeypatch.setattr(os, "utime", refusing(errno.EPERM))
    if from_another_disk:
        monkeypatch.setattr(os, "rename", refusing(errno.EXDEV))
        monkeypatch.setattr(Path, "rename", refusing(errno.EXDEV))
    store.put_folder("policies/p/model", model)
    assert (store.get_folder("policies/p/model", tmp_path) / "shard/weights").read_bytes() == b"trained"


@pytest.fixture
def on_write(bucket, monkeypatch):
    """Has the server call a function with each write's headers, which it may change, or answer with an error."""
    from moto.s3.responses import S3Response

    put_object = S3Response.put_object

    def install(intercept):
        def intercepted(self):
            self.headers = dict(self.headers)
            return intercept(self.headers) or put_object(self)

        monkeypatch.setattr(S3Response, "put_object", intercepted)

    return install


def ignore_the_condition(headers):
    headers.pop("If-None-Match", None)


def refuse_the_condition(headers):
    return "If-None-Match" in headers and (501, {}, "<Error><Code>NotImplemented</Code></Error>")


@pytest.mark.parametrize("provider", [ignore_the_condition, refuse_the_condition])
def test_a_bucket_without_exclusive_writes_is_refused_before_any_work(bucket, on_write, tmp_path, provider):
    on_write(provider)
    store = Store(bucket)
    report = report_on(Workspace(make_spec(), store, tmp_path, tmp_path), PinSources(id="pin"))
    assert report.permanent
    assert "does not honour If-None-Match" in report.message
    assert "storage.claimName" in report.message
    with pytest.raises(InputError, match="If-None-Match"), leased(store, "task"):
        pass
    DraftStore(bucket).require_exclusive_writes()
    assert store.names("") == []


def test_what_such_a_bucket_already_holds_is_released_and_never_removed(bucket, on_write, tmp_path, capsys):
    with scripted(answer) as server:
        team = Team(tmp_path, server.url, capsys, bucket)
        team.edit(GOOD)
        team.palm("run")
    Store(bucket).remove("releases", "owners")
    on_write(ignore_the_condition)

    assert "This is release 1." in team.palm("run")
    assert "does not honour If-None-Match" in team.palm("gc", "--yes", code=2)


@pytest.mark.parametrize(("setting", "has_checksum"), [(None, False), ("when_supported", True)])
def test_another_provider_gets_checksums_only_on_request(bucket, on_write, monkeypatch, setting, has_checksum):
    import s3fs

    if setting:
        monkeypatch.setenv("AWS_REQUEST_CHECKSUM_CALCULATION", setting)
    s3fs.S3FileSystem.clear_instance_cache()
    sent = []
    on_write(sent.extend)
    Store(bucket).write_bytes("file", b"1")
    assert "Content-Length" in sent
    assert any("checksum" in name.lower() for name in sent) == has_checksum
