"""The one process supervisor, with real processes."""

import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

from palm_engine.core.processes import Child, free_port, stop

# It starts a process that ignores SIGTERM, and needs a moment to save its own work.
SAVER = "(trap '' TERM; exec sleep 600) & echo $! >started; trap 'sleep 0.5; touch saved; exit' TERM; echo >ready; wait"
PARENT = f"""
import os, time
from palm_engine.core.processes import Child
child = Child("the child", ["sh", "-c", {SAVER!r}], os.environ, grace_seconds=60)
time.sleep(600)
"""


def wait_until(holds):
    deadline = time.monotonic() + 60
    while not holds():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_the_child_of_a_killed_parent_saves_its_work_and_then_nothing_is_left(tmp_path):
    parent = subprocess.Popen([sys.executable, "-c", PARENT], cwd=tmp_path)
    wait_until(lambda: (tmp_path / "ready").exists() and len(psutil.Process(parent.pid).children()) == 2)
    started = psutil.Process(parent.pid).children(recursive=True)

    parent.send_signal(signal.SIGKILL)
    parent.wait()

    wait_until(lambda: all(map(has_ended, started)))
    assert (tmp_path / "saved").exists()


@pytest.mark.parametrize(("seconds", "saved"), [(60, True), (0, False)])
def test_stopping_allows_the_given_time_and_ends_what_the_child_started(tmp_path, monkeypatch, seconds, saved):
    monkeypatch.chdir(tmp_path)
    child = Child("the child", ["sh", "-c", SAVER], os.environ)
    wait_until((tmp_path / "ready").exists)
    grandchild = psutil.Process(int((tmp_path / "started").read_text()))

    stop([child], seconds)

    wait_until(lambda: has_ended(grandchild))
    assert (tmp_path / "saved").exists() == saved


def test_the_cause_comes_from_this_start_and_not_from_an_earlier_one(tmp_path):
    causes = []
    for script in ("echo 'ValueError: first' >&2; exit 1", "exit 3"):
        child = Child("it", ["sh", "-c", script], os.environ, tmp_path / "log")
        child.wait(60)
        child.kill()
        causes.append(child.why_it_stopped().splitlines()[0])

    assert causes == ["it stopped: ValueError: first", "it stopped: it ended with code 3"]


def test_no_two_children_are_given_one_port():
    # Left to the system, which picks from some thousands, about twenty of these would repeat.
    ports = [free_port() for _ in range(600)]
    assert len(set(ports)) == len(ports)
    assert free_port(wanted=ports[0]) == ports[0]
