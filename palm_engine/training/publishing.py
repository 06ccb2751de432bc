"""Takes a finished run's policy from the scratch folder to the store, once it has been loaded again and checked.

The worker does this when the trainer and its ranks are gone, so that there is room for a second copy of the model.
"""

from pathlib import Path

from palm_engine.core.errors import InputError
from palm_engine.generation.models import FrozenBase, release_memory
from palm_engine.generation.policies import inspect, load_policy
from palm_engine.generation.probing import Reading, SavedWrongly, check_model, check_reading
from palm_engine.records.base import Record
from palm_engine.store import checkpoints_key, model_key
from palm_engine.store.workspace import Workspace
from palm_engine.training.checkpoints import Effort, effort_key


class Draft(Record):
    """Written last, beside the saved policy."""

    effort: Effort
    reading: Reading
    """Of the model in the trainer."""


def draft_folder(workspace: Workspace, policy: str) -> Path:
    return workspace.scratch / policy / "model"


def draft_file(workspace: Workspace, policy: str) -> Path:
    return draft_folder(workspace, policy).with_name("draft.json")


def publish(workspace: Workspace, policy: str, base: FrozenBase) -> None:
    store, folder = workspace.store, draft_folder(workspace, policy)
    draft = Draft.parse(draft_file(workspace, policy).read_bytes(), "the trainer's draft")
    release_memory()
    try:
        _check(base, folder, draft.reading)
    except (SavedWrongly, InputError) as error:
        # Training again would end alike, so this is not retried, and the parameters are kept for a repair.
        store.remove(key := f"policies/{policy}/rejected")
        store.put_folder(key, folder)
        raise InputError(f"{error}. Its files are in {store.url}/{key}") from None
    store.write(effort_key(policy), draft.effort)
    store.put_folder(model_key(policy), folder)
    store.remove(checkpoints_key(policy))


def _check(base: FrozenBase, folder: Path, wanted: Reading) -> None:
    saved = inspect(base.source.saved_in(folder))
    if saved.adapter:
        check_reading(load_policy(base, saved), wanted)
    else:
        check_model(saved.source, wanted, base.dtype, base.device)
