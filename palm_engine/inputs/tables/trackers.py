"""What the exports of experiment trackers and the logs of evaluation harnesses call their columns."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from palm_engine.inputs.files.structures import value_at
from palm_engine.inputs.tables.columns import Column


class Tracker(NamedTuple):
    """Columns are given by their keys, which are in lower case and have underscores for spaces."""

    name: str
    signs: tuple[str, ...]
    """Its exports have a column for each of these patterns."""
    ids: tuple[str, ...]
    """The columns that may name a run, best first."""
    results: str | None = None
    """The pattern of the columns with results, where the export marks them."""
    own: str | None = None
    """Otherwise, the pattern of the columns that the tracker adds."""
    marks: tuple[str, ...] = ()
    """A harness logs one run as a JSON object with something at each of these paths."""
    also_kept: tuple[str, ...] = ()
    """The other objects in it that are worth reading."""
    scores: str | None = None
    """The column that holds a list of named scores."""
    task: str | None = None
    """The column that names a run's task, where its scores do not."""
    directions: str | None = None
    """The object that says of each task's metric whether higher is better."""

    def rules_out(self, column: Column) -> bool:
        if self.results:
            return not re.fullmatch(self.results, column.key)
        return bool(self.own and re.fullmatch(self.own, column.key))

    def minimizes(self, objective: Column, columns: Sequence[Column]) -> bool:
        key = f"{self.directions}.{objective.key.partition('.')[2].partition(',')[0]}"
        return any(column.key == key and False in column.cells for column in columns if self.directions)


_TRACKERS = (
    Tracker("Optuna", ("number", r"values_.+", r"state|params_.+"), ("number",), results=r"values_.+"),
    Tracker("MLflow", ("run_id", r"metrics\..+"), ("tags.mlflow.runname", "run_id"), results=r"metrics\..+"),
    Tracker(
        "MLflow",
        ("start_time", "run_id", "status"),
        ("name", "run_name", "run_id"),
        own=r"(start|end)_time|duration|run_id|name|source_(type|name)|user|status",
    ),
    Tracker("Weights & Biases", ("name", r"summary\..+", r"config(\..+)?"), ("name",), results=r"summary\.[^_].*"),
    Tracker(
        "Weights & Biases",
        ("name", "state|sweep|_wandb", "notes|created|tags"),
        ("name", "id"),
        own=r"name|state|notes|user|tags|created|updated|runtime|sweep|id|group|job_type|end_time|hostname|description"
        r"|commit|github|gpu_(count|type)|_.+",
    ),
    Tracker(
        "Ray Tune",
        ("trial_id", "training_iteration"),
        ("trial_id",),
        own=r"trial_id|training_iteration|time_\w+|(iterations|timesteps)_\w+|done|date|hostname|node_ip|logdir"
        r"|checkpoint_dir_name|should_checkpoint",
    ),
    Tracker(
        "Inspect",
        (r"eval\.model", r"eval\.task", r"(.+/)?results\.scores(\..+)?"),
        ("eval.model", "eval.created"),
        results=r"(.+/)?results\.scores\..+\.metrics\.(?!(\w*stderr|std|var)\.).+\.value",
        marks=("eval.model", "eval.task", "status", "version"),
        also_kept=("results",),
        scores="results.scores",
        task="eval.task",
    ),
    Tracker(
        "lm-evaluation-harness",
        (r"results\..+", r"versions\..+", r"config\.model"),
        ("model_name", "config.model_args"),
        results=r"results\.(?!.*(_stderr(,.*)?|\.(alias|name|samples|sample_len|sample_count\..+))$).+",
        marks=("results", "versions", "config.model"),
        also_kept=("higher_is_better",),
        directions="higher_is_better",
    ),
)
_HARNESSES = [tracker for tracker in _TRACKERS if tracker.marks]
_UNFINISHED = re.compile(
    r"fail(ed)?|crashed|killed|pruned|running|waiting|scheduled|preempted|error|started|cancell?ed", re.IGNORECASE
)


def tracker_of(columns: Sequence[Column]) -> Tracker | None:
    for tracker in _TRACKERS:
        if all(any(re.fullmatch(sign, column.key) for column in columns) for sign in tracker.signs):
            return tracker
    return None


def harness_of(record: Any) -> Tracker | None:
    """The harness that logged this, if it is one run."""
    for harness in _HARNESSES if isinstance(record, dict) else ():
        if all(mark.partition(".")[0] in record and value_at(record, mark) is not None for mark in harness.marks):
            return harness
    return None


def unfinished_runs(columns: Sequence[Column]) -> dict[int, str]:
    """The state of each row whose run did not finish."""
    states = next((column.texts for column in columns if column.key in ("state", "status")), [])
    return {row: state for row, state in enumerate(states) if _UNFINISHED.fullmatch(state)}
