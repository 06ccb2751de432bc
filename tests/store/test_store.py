"""The store's contract. A test that takes `store` runs against a folder and against S3."""

import errno
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from palm_engine.core.errors import InputError, RunError
from palm_engine.records.ledger import Ledger
from palm_engine.store import DraftStore, Lease, Store, leases
from palm_engine.store.leases import LeaseHeld, is_held_by, leased


@pytest.fixture(params=["folder", "s3"])
def store(request, tmp_path, monkeypatch):
    monkeypatch.setattr(leases, "RENEW_SECONDS", 0.05)
    return Store(tmp_path / "my store [1]" if request.param == "folder" else request.getfixturevalue("bucket"))


def test_a_folder_appears_whole(store, tmp_path):
    with store.new_folder("a/model") as folder:
        (folder / "sub").mkdir()
        (folder / "sub/weights").write_text("123")
        assert not store.has_folder("a/model")
        assert store.names("a") == []
    assert (store.get_folder("a/model", tmp_path) / "sub/weights").read_text() == "123"
    store.remove("a/model")
    assert store.names("a") == []


def test_a_folder_that_failed_leaves_nothing(store, tmp_path):
    def write_half():
        with store.new_folder("a/model") as folder:
            (folder / "weights").write_text("1")
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with pytest.raises(RunError, match="no space left") as failure:
        write_half()
    assert failure.value.reason == "DiskFull"
    assert store.names("a") == []
    assert not list(tmp_path.rglob("weights"))
    with pytest.raises(RunError, match="missing or incomplete"):
        store.get_folder("a/model", tmp_path)


def test_the_first_published_folder_stays(store, tmp_path):
    for content in ("first", "second"):
        with store.new_folder("model") as folder:
            (folder / "weights").write_text(content)
    assert (store.get_folder("model", tmp_path) / "weights").read_text() == "first"


def test_a_cut_file_is_noticed(store, tmp_path):
    with store.new_folder("model") as folder:
        (folder / "weights").write_text("123")
    store.write_bytes("model/weights", b"1")
    with pytest.raises(RunError, match="not 3 bytes long"):
        store.get_folder("model", tmp_path)


def test_a_full_disk_leaves_the_old_file(tmp_path, monkeypatch):
    store = Store(tmp_path)

    def full(_):
        raise OSError(errno.ENOSPC, "full")

    store.write_bytes("file", b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(RunError, match="no space left"):
        store.write_bytes("file", b"new")
    assert [path.read_bytes() for path in store.folder.iterdir()] == [b"old"]


@pytest.mark.parametrize(("content", "message"), [(b'{"version": 2}', "upgrade PALM"), (b'{"ver', "is damaged")])
def test_what_cannot_be_read_is_named(store, content, message):
    store.write_bytes("ledger.json", content)
    with pytest.raises(RunError, match=rf"ledger\.json .*{message}"):
        store.read("ledger.json", Ledger)


def test_an_unknown_scheme_is_refused():
    with pytest.raises(InputError, match="give a folder or s3://"):
        Store("ftp://127.0.0.1/store")


def test_a_file_is_created_once(store):
    assert [store.create("a/file", content) for content in (b"first", b"second")] == [True, False]
    assert store.read_bytes("a/file") == b"first"


def test_a_draft_reads_its_own_writes_and_changes_nothing(store):
    store.write_bytes("old", b"1")
    draft = DraftStore(store.url)
    draft.write_bytes("new", b"2")
    assert (draft.read_bytes("old"), draft.read_bytes("new"), draft.exists("new")) == (b"1", b"2", True)
    assert store.names("") == ["old"]


def test_a_live_holder_keeps_its_lease_and_a_released_one_is_free(store):
    with leased(store, "task", run="ours") as held:
        with pytest.raises(LeaseHeld), leased(store, "task"):
            pass
        with leased(store, "another task"):
            held.write_bytes("result", b"1")
        assert (is_held_by(store, "task", "ours"), is_held_by(store, "task", "theirs")) == (True, False)
    assert not is_held_by(store, "task", "ours")
    with leased(store, "task") as held:
        assert store.names("leases/task") == [str(held.lease.number)]


def test_of_workers_that_start_together_one_holds_the_lease_at_a_time(store):
    inside, most, start = [], [], threading.Barrier(6)

    def work(_):
        start.wait()
        with suppress(LeaseHeld), leased(store, "task"):
            inside.append(1)
            time.sleep(0.2)
            most.append(len(inside))
            inside.pop()

    with ThreadPoolExecutor(6) as threads:
        list(threads.map(work, range(6)))
    assert set(most) == {1}


def test_a_frozen_holder_loses_its_lease_and_can_damage_nothing(store, tmp_path, monkeypatch):
    monkeypatch.setattr(leases, "EXPIRY_SECONDS", 0.2)
    frozen = Store(store.url, Lease(name="task", number=1))
    store.create(frozen.lease.key, b"")
    frozen.write_bytes("checkpoint", b"old")

    with leased(store, "task") as successor:
        successor.write_bytes("checkpoint", b"new")

    (tmp_path / "draft").mkdir()
    (tmp_path / "draft/weights").write_text("old")
    for late in (
        lambda: frozen.write_bytes("checkpoint", b"late"),
        lambda: frozen.remove("checkpoint"),
        lambda: frozen.put_folder("model", tmp_path / "draft"),
    ):
        with pytest.raises(RunError, match="another worker took over task"):
            late()
    assert (store.read_bytes("checkpoint"), store.names("model")) == (b"new", [])


def test_a_killed_holder_on_this_machine_is_not_waited_for(store, monkeypatch):
    monkeypatch.setattr(leases, "EXPIRY_SECONDS", 10**6)
    program = f"""
import os
from palm_engine.store import Store, leases
with leases.leased(Store({store.url!r}), "task"):
    os._exit(0)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
    with leased(store, "task") as held:
        assert held.lease.number == 2
