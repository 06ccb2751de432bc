"""Reads the prompts of a data set on the hub, at one commit."""

from typing import Any

from palm_engine.core.errors import InputError, require_extra
from palm_engine.inputs import hub
from palm_engine.inputs.files import Notes, Row
from palm_engine.inputs.prompts.options import DEFAULTS, Options
from palm_engine.inputs.prompts.reading import Found, prompts_in
from palm_engine.spec import PromptSource


def check_name(name: str) -> None:
    if not hub.is_hub_id(name):
        raise InputError(f"{name} is not a hub id such as owner/data; for a path or an s3:// URL, use file")


def read_dataset(source: PromptSource, revision: str | None, options: Options = DEFAULTS) -> Found:
    assert source.dataset is not None
    snapshot = hub.look_up("dataset", source.dataset, revision)
    require_extra("train", f"Reading {source.dataset} from the hub", "datasets")
    with hub.refusals("dataset", snapshot.name, snapshot.commit):
        data = _load(snapshot, source)
        columns = data.column_names or list(next(iter(data), {}))
        rows = (Row(f"record {number}", record) for number, record in enumerate(data, 1))
        return prompts_in(rows, columns, source, options, Notes(snapshot.name, options.parser))


def _load(snapshot: hub.Snapshot, source: PromptSource) -> Any:
    import datasets

    datasets.disable_progress_bars()
    split = source.split or "train"
    # With a limit, fetch no more than it takes. A stream cannot be sliced or joined.
    options: dict[str, Any] = {"split": split, "streaming": bool(source.limit) and split.isidentifier()}
    # Given a name while offline, the library would take whichever commit it prepared last.
    path = str(snapshot.cached) if snapshot.files is None else snapshot.name
    if snapshot.files is not None:
        options["revision"] = snapshot.commit
    try:
        try:
            return datasets.load_dataset(path, source.config, **options)
        except ValueError as error:
            # Some data sets, such as hh-rlhf, have folders in place of configurations.
            if not (source.config and "BuilderConfig" in str(error) and _has_folder(snapshot, source.config)):
                raise
            return datasets.load_dataset(path, data_dir=source.config, **options)
    except (ValueError, FileNotFoundError, RuntimeError, datasets.exceptions.DatasetsError) as error:
        where = snapshot.name if snapshot.files is not None else f"the cached copy of {snapshot.name}"
        cause = " ".join(str(error).partition("Example of usage")[0].split())[:300].rstrip(".")
        raise InputError(f"{where} cannot be read: {cause}; check config and split") from None


def _has_folder(snapshot: hub.Snapshot, folder: str) -> bool:
    if snapshot.files is None:
        return (snapshot.cached / folder).is_dir()
    return any(file.startswith(f"{folder}/") for file in snapshot.files)
