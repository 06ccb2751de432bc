"""The real worker command with an exact oracle in place of training. A file named after a fault in --root causes it."""

import os
import signal
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2]))

from palm_engine.core.errors import RunError
from palm_engine.rewards import base, load_rewards
from palm_engine.runtime import worker
from palm_engine.store import model_key
from palm_engine.store.workspace import Stopped
from palm_engine.training.stopping import noting_sigterm
from tests.manifests import on_the_sphere
from tests.rewards.helpers import batch_of

base.SLOW_SECONDS = 0.05


def note(path, task):
    with path.open("a") as log:
        log.write(f"{task.id}\n")


def perform(workspace, task):
    root = workspace.root
    if task.kind in ("calibrate", "evaluate"):
        note(root / "evaluated", task)
        return on_the_sphere(task)
    workspace.progress("training", 1, 2)
    if task.weight == [0.5, 0.5]:
        if (root / "reward.py").exists():
            with noting_sigterm():
                for reward in load_rewards(workspace, task.sources):
                    reward(batch_of("an answer"))
        if (root / "crash-once").exists():
            (root / "crash-once").unlink()
            os.kill(os.getpid(), signal.SIGKILL)
        if (root / "fail").exists():
            raise RunError("RewardFailed", "objective 'a' gave NaN")
        if (root / "hang").exists():
            try:
                (root / "hang").rename(root / "hanging")
                while (root / "hanging").exists():
                    time.sleep(0.05)
            except Stopped:
                (root / "checkpointed").touch()
                raise
    print("a library's chatter on standard output")
    with workspace.store.new_folder(model_key(task.policy)):
        note(root / "trained", task)
    return None


raise SystemExit(worker.main(perform=perform))
