"""A run's checkpoints in the store: `<policy>/checkpoints/<layout>-<step>/<part>/`.

DeepSpeed's shards fit only the layout that wrote them, and each pod publishes its own part. Any other checkpoint is
one part that any layout can read. A checkpoint counts once all of its parts are complete.

Under a constant rate a run's first steps do not depend on its length, so it also resumes from a shorter run.
"""

import json
import re
from collections.abc import Mapping
from pathlib import Path

from pydantic import Field

from palm_engine.core.errors import RunError
from palm_engine.records.base import Record
from palm_engine.store import Store, checkpoints_key, model_key
from palm_engine.training.layout import Layout

_EFFORT = "effort.json"


class Effort(Record):
    """The training so far, over all tries."""

    seconds: float
    rollouts: list[str] = Field(default_factory=list)
    """Each value of `jobs.rollouts` under which steps were taken; empty where the first release took them."""
    notes: list[str] = Field(default_factory=list)
    """Where the rollouts were not sampled as the spec asks."""
    optimizer_resets: list[int] = Field(default_factory=list)
    """The steps after which training went on from a shorter run's parameters alone."""


def effort_key(policy: str) -> str:
    return f"policies/{policy}/{_EFFORT}"


def last_checkpoint_key(policy: str) -> str:
    return f"policies/{policy}/last"


class Checkpoints:
    def __init__(
        self, store: Store, policy: str, layout: Layout, zero_stage: int, shorter_runs: Mapping[str, int] | None = None
    ) -> None:
        """`shorter_runs` are the policies of the same run with fewer steps, and those numbers of steps."""
        self._store, self._policy, self._shorter_runs = store, policy, shorter_runs or {}
        self._kind = f"zero{zero_stage}-{layout.nodes}x{layout.processes}" if zero_stage else "plain"
        self._parts, self._part = (layout.nodes, layout.node) if zero_stage else (1, 0)

    def steps(self) -> list[int]:
        """Those that the run can go on from, newest first."""
        return sorted({*self._complete(), *self._finished_runs()}, reverse=True)

    def fetch(self, step: int, scratch: Path) -> tuple[Path, Effort] | None:
        """The checkpoint and what went into it; None if it was damaged or removed after it was written."""
        try:
            if key := self._complete().get(step):
                parts = [self._store.get_folder(f"{key}/{part}", scratch) for part in range(self._parts)]
                own_first = [parts[self._part], *parts]
                folder = parts[0] if len(parts) == 1 else _joined(own_first, scratch / f"joined-{step}")
                return folder, Effort.parse((folder / _EFFORT).read_bytes(), f"{folder}/{_EFFORT}")
            policy = self._finished_runs().get(step)
            return self._from_parameters(policy, step, scratch) if policy else None
        except RunError as error:
            if error.reason not in ("ArtifactDamaged", "ArtifactMissing", "InvalidResult"):
                raise
            return None

    def publish(self, step: int, folder: Path, effort: Effort, is_last: bool = False) -> None:
        (folder / _EFFORT).write_text(effort.model_dump_json(), encoding="utf-8")
        key = last_checkpoint_key(self._policy) if is_last else checkpoints_key(self._policy)
        self._store.put_folder(f"{key}/{self._kind}-{step}/{self._part}", folder)

    def keep_only(self, step: int | None) -> None:
        key = checkpoints_key(self._policy)
        for name in self._store.names(key):
            if name != f"{self._kind}-{step}":
                self._store.remove(f"{key}/{name}")
        # A try that died before it published its policy may have left one.
        self._store.remove(last_checkpoint_key(self._policy))

    def _complete(self) -> dict[int, str]:
        """The key of each step's complete checkpoint. The run's own comes before a shorter run's."""
        keys = [key(policy) for policy in self._shorter_runs for key in (checkpoints_key, last_checkpoint_key)]
        return {
            int(match[1]): f"{key}/{name}"
            for key in (*keys, checkpoints_key(self._policy))
            for name in self._store.names(key)
            if (match := re.fullmatch(rf"{self._kind}-(\d+)", name))
            and all(self._store.has_folder(f"{key}/{name}/{part}") for part in range(self._parts))
        }

    def _finished_runs(self) -> dict[int, str]:
        """DeepSpeed resumes from its own shards or not at all."""
        runs = self._shorter_runs.items() if self._kind == "plain" else ()
        return {steps: policy for policy, steps in runs if self._store.has_folder(model_key(policy))}

    def _from_parameters(self, policy: str, step: int, scratch: Path) -> tuple[Path, Effort]:
        """A checkpoint with no optimiser state, which the trainer then initialises."""
        folder = scratch / f"after-{step}"
        _joined([self._store.get_folder(model_key(policy), scratch)], folder)
        if not (state := folder / "trainer_state.json").exists():
            # The trainer fails without the last two, and uses neither's value.
            fields = {"global_step": step, "train_batch_size": 1, "stateful_callbacks": {"TrainerControl": {}}}
            state.write_text(json.dumps(fields), encoding="utf-8")
        effort = self._store.read(effort_key(policy), Effort) or Effort(seconds=0)
        return folder, effort.model_copy(update={"optimizer_resets": [*effort.optimizer_resets, step]})


def _joined(parts: list[Path], folder: Path) -> Path:
    """DeepSpeed loads only its own shard, but refuses unless it sees them all. The first file of a name wins."""
    for part in parts:
        for file in part.rglob("*"):
            link = folder / file.relative_to(part)
            if file.is_file() and not link.exists():
                link.parent.mkdir(parents=True, exist_ok=True)
                link.symlink_to(file.absolute())
    return folder
