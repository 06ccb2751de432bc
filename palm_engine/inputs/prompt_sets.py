"""From the spec's prompt sources to the two sets that training and evaluation read."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Protocol

from palm_engine.core.errors import InputError
from palm_engine.inputs import hub
from palm_engine.inputs.datasets import check_name, read_dataset
from palm_engine.inputs.fields import naming
from palm_engine.inputs.fingerprints import memory_key
from palm_engine.inputs.prompts import store_prompts, stored_prompts
from palm_engine.inputs.prompts.options import DEFAULTS, Options
from palm_engine.inputs.prompts.packed import PackedPrompts
from palm_engine.inputs.prompts.reading import Found, file_digest, read_file, read_inline
from palm_engine.inputs.prompts.split import Split, split_prompts
from palm_engine.inputs.prompts.stored import prompts_key
from palm_engine.inputs.prompts.survey import unused_system
from palm_engine.records.base import Record
from palm_engine.spec import Prompts, PromptSource
from palm_engine.store import Store

# Raise this when the readers learn new warnings: remembered files are then read once more, to the same prompts.
_WARNINGS_VERSION = 4


class _Reader(Protocol):
    def __call__(self, source: PromptSource, *, options: Options) -> Found: ...


class PinnedPrompts(Record):
    train: str
    evaluation: str
    train_count: int
    evaluation_count: int
    warnings: list[str]


class _PinnedDataset(Record):
    digest: str
    warnings: list[str]


def prompt_sources(prompts: Prompts) -> Iterator[tuple[str, PromptSource]]:
    """Each source with its field."""
    for part, sources in (("train", prompts.train), ("evaluation", prompts.evaluation)):
        for index, source in enumerate(sources):
            place = "file" if source.file else "dataset" if source.dataset else "inline"
            yield f"spec.prompts.{part}[{index}].{place}", source


def check_settings(source: PromptSource) -> None:
    """A setting that would be ignored is a mistake."""
    if source.dataset:
        check_name(source.dataset)
    for setting, applies in (
        ("config", source.dataset), ("split", source.dataset), ("revision", source.dataset), ("encoding", source.file),
        ("sheet", source.file), ("promptColumn", not source.inline), ("promptTemplate", not source.inline),
        ("answerColumn", not source.inline), ("groupColumn", not source.inline),
    ):  # fmt: skip
        if setting in source.changed() and not applies:
            raise InputError(f"{setting} does not apply to this kind of source; remove it")


def read_source(source: PromptSource, root: Path, options: Options = DEFAULTS) -> Found:
    """What the source holds now."""
    if source.dataset:
        return read_dataset(source, source.revision, options)
    return read_file(source, root, options) if source.file else read_inline(source, options)


def read_checked(
    field: str, source: PromptSource, read: _Reader, needed_by: str | None, options: Options = DEFAULTS
) -> Found:
    """`needed_by` names an objective that needs reference answers, if one does."""
    with naming(field):
        check_settings(source)
        found = read(source, options=options)
        lacking = (prompt for prompt in found.prompts if prompt.answer is None)
        if needed_by and (first := next(lacking, None)):
            count = 1 + sum(1 for _ in lacking)
            advice = "use a file with an answer column" if source.inline else "add them, or name their answerColumn"
            raise InputError(
                f"the objective {needed_by} needs reference answers, and {count:,} of {len(found.prompts):,} "
                f"prompts have none (first: {first.messages[-1]['content'][:40]!r}); {advice}"
            )
    return found


def read_split(prompts: Prompts, read: _Reader, needed_by: str | None = None, keep_columns: bool = False) -> Split:
    options = Options.of(prompts, keep_columns)
    found = [read_checked(field, source, read, needed_by, options) for field, source in prompt_sources(prompts)]
    count = len(prompts.train)
    train, evaluation = (PackedPrompts.joined([f.prompts for f in part]) for part in (found[:count], found[count:]))
    warnings = [warning for part in found for warning in part.warnings]
    del found
    try:
        split = split_prompts(train, evaluation, prompts.holdout, prompts.system, prompts.holdout_share)
    except InputError as error:
        # A warning may say why there are too few prompts.
        raise InputError("\n".join([str(error), *warnings[:2]])) from None
    warnings += unused_system(prompts.system, split.train, split.evaluation)
    return split._replace(warnings=warnings + split.warnings)


def pin_prompts(
    prompts: Prompts, root: Path, store: Store, refresh: str, needed_by: str | None, keep_columns: bool = False
) -> PinnedPrompts:
    """Sources whose content and settings are as before are not parsed again."""
    versions, hub_warnings = [], []
    for field, source in prompt_sources(prompts):
        with naming(field):
            check_settings(source)
            if source.dataset:
                pin = hub.pin(store, "dataset", source.dataset, source.revision, refresh)
                versions.append(pin.commit)
                hub_warnings += pin.warnings
            elif source.file:
                versions.append(file_digest(source, root))
    settings = prompts.changed("max_tokens", "chat_template", "chat_template_kwargs", "stop")
    key = memory_key("prompts", settings, versions, bool(needed_by), keep_columns, _WARNINGS_VERSION)
    pinned = store.read(key, PinnedPrompts)
    if not (pinned and store.exists(prompts_key(pinned.train)) and store.exists(prompts_key(pinned.evaluation))):
        read = partial(_read_pinned, root=root, store=store, refresh=refresh)
        split = read_split(prompts, read, needed_by, keep_columns)
        pinned = PinnedPrompts(
            train=store_prompts(store, split.train),
            evaluation=store_prompts(store, split.evaluation),
            train_count=len(split.train),
            evaluation_count=len(split.evaluation),
            warnings=split.warnings,
        )
        store.write(key, pinned)
    return pinned.model_copy(update={"warnings": hub_warnings + pinned.warnings})


def _read_pinned(source: PromptSource, root: Path, store: Store, refresh: str, options: Options) -> Found:
    """The store keeps each data set too, so that another hold-out or system message needs no network."""
    if not source.dataset:
        return read_source(source, root, options)
    commit = hub.pin(store, "dataset", source.dataset, source.revision, refresh).commit
    key = memory_key("datasets", source.changed("revision") | options.changed(), commit)
    if (known := store.read(key, _PinnedDataset)) and store.exists(prompts_key(known.digest)):
        return Found(PackedPrompts(stored_prompts(store, known.digest)), known.warnings)
    found = read_dataset(source, commit, options)
    store.write(key, _PinnedDataset(digest=store_prompts(store, found.prompts), warnings=found.warnings))
    return found
