"""Whether a spec's models can be used together, told from their small files before any weight is fetched."""

import os
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from palm_engine.inputs.configs import read_config, read_file
from palm_engine.inputs.hub import is_hub_id
from palm_engine.inputs.models import BASE_PIN_FILE, folder_of
from palm_engine.inputs.quantisation import Quantisation, check_base
from palm_engine.records.reports import Pin
from palm_engine.spec import Model, PortfolioSpec


def model_notes(spec: PortfolioSpec, root: Path, ask_the_hub: bool = False) -> list[str]:
    """For `palm validate`. Raises InputError for what cannot work."""
    files = _Files(root, ask_the_hub)
    notes = []
    if found := files.checked_base(spec):
        needs = " It needs the 'serve' extra." * (found.method == "compressed-tensors")
        notes.append(
            f"{spec.model.name} is quantised with {found.method}. PALM unpacks it to train, evaluate and merge, so it "
            f"takes as much memory as the unquantised model.{needs}"
        )
    return notes + files.doubts(spec, None)


def model_warnings(spec: PortfolioSpec, root: Path, pin_of: Callable[[Model], Pin], start: Pin) -> list[str]:
    """The same for the pin task, which knows each model's content, and has the libraries that the workers have."""
    files = _Files(root, False, pin_of)
    if found := files.checked_base(spec):
        found.require_library()
    return files.doubts(spec, start)


@dataclass(frozen=True)
class _Files:
    root: Path
    ask_the_hub: bool
    pin_of: Callable[[Model], Pin] | None = None

    def checked_base(self, spec: PortfolioSpec) -> Quantisation | None:
        if not spec.has_model:
            return None
        is_adapted = self._bytes(spec.model, "config.json") is None
        return check_base(spec, self._json(spec.model, "config.json"), is_adapted)

    def doubts(self, spec: PortfolioSpec, start: Pin | None) -> list[str]:
        given = [*(policy.model for policy in spec.policies), *(objective.expert for objective in spec.objectives)]
        found = [doubt for model in given if model for doubt in self._about_given(spec, model, start)]
        rewards = [objective.model for objective in spec.objectives]
        for model in filter(None, [*given, *rewards]):
            packed = Quantisation.of(self._json(model, "config.json")) if self._bytes(model, "config.json") else None
            # A reward model is loaded as it is.
            if packed and (model in rewards or not packed.is_unpacked):
                found.append(_needs_a_library(model, packed))
        return list(dict.fromkeys(found))

    def _about_given(self, spec: PortfolioSpec, model: Model, start: Pin | None) -> Iterator[str]:
        if (adapter := self._json(model, "adapter_config.json")) and (
            other := self._other(spec, model, adapter, start)
        ):
            yield (
                f"{model.name} is an adapter of {other}, but is evaluated and served on {spec.model.name}. Unless "
                "those have the same weights, its scores are not its own: merge it into its own base model (palm "
                "export --merged, or PEFT's merge_and_unload) and give that."
            )
        if self._json(model, BASE_PIN_FILE) and not (spec.prompts.evaluation or spec.prompts.holdout_share):
            yield (
                f"{model.name} was trained by PALM, and a hold-out by count changes when prompts are added, so it may "
                "be evaluated on prompts that it was trained on. Give new prompts as prompts.evaluation."
            )
        own, bases = self._template(model), [spec.prompts.chat_template, self._template(spec.model)]
        # An export's template starts with the defaults of its variables.
        if own and any(bases) and not any(each and _without_defaults(own) == _without_defaults(each) for each in bases):
            yield (
                f"{model.name} has a chat template of its own, which is not used: every policy is evaluated and served "
                "with the base model's. To try a system message, set spec.policies[].system."
            )

    def _other(self, spec: PortfolioSpec, model: Model, adapter: Mapping[str, Any], start: Pin | None) -> str | None:
        """The model that the adapter was made for, if that is not the base model."""
        named, commit = str(adapter.get("base_model_name_or_path") or ""), adapter.get("revision")
        if start and (digest := self._json(model, BASE_PIN_FILE).get("digest")):
            return None if digest == start.digest else f"{named} as it was when the adapter was exported"
        if stored := re.search(r"starting-models/(\w+)$", named):
            return named if start and stored[1] != start.digest else None
        if cached := re.search(r"models--([^/]+)/snapshots/(\w+)/?$", named):
            named, commit = cached[1].replace("--", "/"), cached[2]
        if not named:
            return None
        if not _is_named(spec.model, named, self.root):
            return named
        is_commit = isinstance(commit, str) and re.fullmatch(r"[0-9a-f]{40}", commit)
        return f"{named} at {commit}" if start and start.hub and is_commit and commit != start.digest else None

    def _template(self, model: Model) -> str | None:
        if text := self._bytes(model, "chat_template.jinja"):
            return text.decode(errors="replace")
        files = ("tokenizer_config.json", "chat_template.json")
        found = next(filter(None, (self._json(model, file).get("chat_template") for file in files)), None)
        if isinstance(found, list):
            found = {each.get("name"): each.get("template") for each in found if isinstance(each, dict)}.get("default")
        return found if isinstance(found, str) else None

    def _json(self, model: Model, file: str) -> dict[str, Any]:
        return read_config(self.root, self._pinned(model), file, self.ask_the_hub) or {}

    def _bytes(self, model: Model, file: str) -> bytes | None:
        return read_file(self.root, self._pinned(model), file, self.ask_the_hub)

    def _pinned(self, model: Model) -> Model:
        pin = self.pin_of(model) if self.pin_of else None
        return model.model_copy(update={"revision": pin.digest}) if pin and pin.hub else model


def _is_named(model: Model, named: str, root: Path) -> bool:
    """A hub model's copies, in a folder or under another owner, keep the last part of its name."""
    folder, theirs = folder_of(model, root), root / os.path.expanduser(named)  # noqa: PTH111
    if folder and (os.path.isdir(theirs) or not is_hub_id(named)):  # noqa: PTH112
        return folder.resolve() == theirs.resolve()
    return Path(named).name.lower() == Path(model.name).name.lower()


def _without_defaults(template: str) -> str:
    return re.sub(r"\A(\{% if \w+ is not defined %\}.*?\{% endif %\})+", "", template).strip()


def _needs_a_library(model: Model, packed: Quantisation) -> str:
    return (
        f"{model.name} is quantised with {packed.method}, whose library PALM neither installs nor tests; install it "
        "where the workers run, or name the unquantised model."
    )
