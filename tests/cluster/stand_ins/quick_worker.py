"""The real worker command with an exact oracle in place of GRPO. It runs in a pod, from the operator's image.

`orders.json` in the store tells the run for a weight what to do, by the weight's first share; `log` says what it did.
"""

import fcntl
import json
import os
import select
import signal
import socket
import sys
import time
from pathlib import Path

from palm_engine.core.startup import lasting_imports

with lasting_imports():
    from manifests import on_the_sphere

    from palm_engine.core.errors import InputError, RunError
    from palm_engine.records.reports import Pin, Sources
    from palm_engine.runtime import worker
    from palm_engine.store import model_key
    from palm_engine.store.workspace import Stopped

STORE = Path("/palm/store")


def log(*words):
    with (STORE / "log").open("a") as file:
        file.write(" ".join(map(str, words)) + "\n")


def order(share):
    orders = json.loads((STORE / "orders.json").read_text())
    return orders.get(share, orders.get("*"))


def is_held(path):
    with path.open() as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


def meet_peers():
    """Whether this is the first pod of its run."""
    nodes, rank = int(os.environ["PALM_NODES"]), int(os.environ["PALM_NODE_RANK"])
    if rank == 0:
        with socket.create_server(("", 29500)) as server:
            log("met", *sorted(server.accept()[0].recv(8).decode() for _ in range(nodes - 1)))
        return True
    with connect(29500) as connection:
        connection.sendall(str(rank).encode())
    return False


def connect(port):
    while True:
        try:
            return socket.create_connection((os.environ["PALM_MASTER_ADDR"], port), 5)
        except OSError:
            time.sleep(0.3)


def in_lockstep():
    """As under torchrun, every pod fails when one goes away. None has time to heed SIGTERM."""
    nodes, rank = int(os.environ["PALM_NODES"]), int(os.environ["PALM_NODE_RANK"])
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    if rank == 0:
        with socket.create_server(("", 29501)) as server:
            peers = [server.accept()[0] for _ in range(nodes - 1)]
        log("joined", nodes)
    else:
        peers = [connect(29501)]
    select.select(peers, [], [])
    raise RunError("RankFailed", "the connection was closed by a peer")


def train(workspace, task, share):
    checkpoint = STORE / f"{task.policy}.checkpoint"
    log("resumed" if checkpoint.exists() else "started", share)
    workspace.progress("training", 3, 10)
    try:
        while order(share) == "hold":
            time.sleep(0.1)
        if isinstance(order(share), int):
            time.sleep(order(share))
    except Stopped:
        checkpoint.touch()
        log("stopped", share)
        raise
    match order(share):
        case "crash":
            raise RunError("RewardFailed", "objective 'a': the scorer is down")
        case "refuse":
            raise InputError("prompts: none is short enough")
        case "silent":
            os._exit(0)
    # From here on the run counts as trained, so its policy must reach the store.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    with workspace.store.new_folder(model_key(task.policy)):
        log("trained", share)


def evaluate(task, share):
    if order(share) == "unscored":
        log("unscored", share)
        raise RunError("RewardFailed", "objective 'a': the scorer is down")
    if order(share) == "nan":
        report = on_the_sphere(task).model_dump(mode="json") | {"values": [float("nan"), 1.0]}
        Path("/dev/termination-log").write_text(json.dumps(report))
        os._exit(0)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    log("evaluated", share)
    return on_the_sphere(task)


def perform(workspace, task):
    count = len(workspace.spec.objectives)
    if task.kind == "pin":
        prompts = {"train_prompts": "t", "evaluation_prompts": "e", "train_count": 9, "evaluation_count": 3}
        model = Pin(digest=f"m{task.refresh}")
        for copy in "te":
            workspace.store.write_bytes(f"prompts/{copy}.json", b"{}")
        return Sources(model=model, rewards=[Pin(digest="")] * count, experts=[None] * count, policies=[], **prompts)
    if task.origin == "base":
        return on_the_sphere(task, count)
    share = f"{task.weight[0]:.2g}"
    if task.kind == "evaluate":
        return evaluate(task, share)
    if order(share) == "lockstep":
        in_lockstep()
    if "PALM_NODES" in os.environ and not meet_peers():
        return None
    with (STORE / f"{os.environ['HOSTNAME']}.{task.policy}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        log("alongside", *(path.suffixes[0] for path in STORE.glob("*.lock") if is_held(path)))
        return train(workspace, task, share)


if __name__ == "__main__":
    sys.exit(worker.main(perform=perform))
