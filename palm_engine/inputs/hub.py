"""The Hugging Face hub, or its cache where it cannot be reached."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Literal, NamedTuple

from palm_engine.core.errors import InputError, RunError, require_extra
from palm_engine.inputs.fingerprints import memory_key
from palm_engine.records.base import Record
from palm_engine.store import DraftStore, Store

Kind = Literal["model", "dataset"]

_HUB_ID = re.compile(r"(\w([\w.-]{0,94}\w)?/)?\w([\w.-]{0,94}\w)?", re.ASCII)
_TIMEOUT_SECONDS = 10
_TOKEN = "set HF_TOKEN (on a cluster, spec.hubTokenSecret)"


class Snapshot(NamedTuple):
    """A repository at one commit."""

    kind: Kind
    name: str
    commit: str
    files: frozenset[str] | None
    """What the hub lists; None when it was not reached."""

    @property
    def cached(self) -> Path:
        return _cache_folder(self.kind, self.name) / "snapshots" / self.commit

    def has(self, file: str) -> bool:
        return (self.cached / file).is_file() if self.files is None else file in self.files

    def read(self, file: str) -> bytes:
        if self.files is None:
            return (self.cached / file).read_bytes()
        from huggingface_hub import hf_hub_download

        with refusals(self.kind, self.name, self.commit):
            return Path(hf_hub_download(self.name, file, repo_type=self.kind, revision=self.commit)).read_bytes()


class HubPin(Record):
    name: str
    commit: str
    warnings: list[str]
    checked: list[str]
    """The uses for which this commit was found fit."""


def is_hub_id(name: str) -> bool:
    return bool(_HUB_ID.fullmatch(name)) and "--" not in name and ".." not in name


def pin(
    store: Store,
    kind: Kind,
    name: str,
    revision: str | None,
    refresh: str,
    use: str = "prompts",
    check: Callable[[Snapshot], None] = lambda snapshot: None,
) -> HubPin:
    """The commit that this store first saw under this `refresh` token.

    Each token has pins of its own, so one Portfolio's refresh moves no other that shares the store.
    """
    key = memory_key("hub", kind, name, revision or "main", refresh)
    known = store.read(key, HubPin)
    if known and use in known.checked:
        return known
    if isinstance(store, DraftStore):
        raise RunError("NotPinned", f"this store has not pinned {name}, and the hub was not asked")
    snapshot = look_up(kind, name, known.commit if known else revision)
    check(snapshot)
    stale = refresh and snapshot.files is None
    warnings = (
        [f"the hub was not reached, so {name} was refreshed from the local cache only; refresh again once it answers"]
        if stale
        else []
    )
    pinned = known or HubPin(name=name, commit=snapshot.commit, warnings=warnings, checked=[])
    store.write(key, pinned := pinned.model_copy(update={"checked": [*pinned.checked, use]}))
    return pinned


def look_up(kind: Kind, name: str, revision: str | None) -> Snapshot:
    require_extra("train", f"Reading {name} from the hub", "huggingface_hub")
    from huggingface_hub import constants

    if constants.HF_HUB_OFFLINE:
        if cached := cached_snapshot(kind, name, revision):
            return cached
        raise InputError(
            f"{_missing(kind, name)} in the hub's local cache, and HF_HUB_OFFLINE is set; check the name, or unset that"
        )
    from huggingface_hub import HfApi

    try:
        with refusals(kind, name, revision):
            info = HfApi().repo_info(name, repo_type=kind, revision=revision, timeout=_TIMEOUT_SECONDS)
    except RunError:
        if cached := cached_snapshot(kind, name, revision):
            return cached
        raise
    if revision != info.sha:
        # Downloads name the commit, so the client would not note where the branch stood; offline, that is needed.
        with suppress(OSError):
            branch = _branch_file(kind, name, revision)
            branch.parent.mkdir(parents=True, exist_ok=True)
            branch.write_text(info.sha)
    return Snapshot(kind, name, info.sha, frozenset(file.rfilename for file in info.siblings or ()))


@contextmanager
def refusals(kind: Kind, name: str, revision: str | None) -> Iterator[None]:
    """What the hub refuses is for the user to fix; not reaching it is worth another try."""
    from huggingface_hub import errors

    try:
        yield
    except errors.GatedRepoError:
        raise InputError(f"{name} is gated; accept its terms on the hub, and {_TOKEN}") from None
    except errors.RevisionNotFoundError:
        raise InputError(f"{name} has no revision {revision!r}; give a branch, a tag or a commit") from None
    except (errors.RepositoryNotFoundError, errors.DisabledRepoError):
        raise InputError(f"{_missing(kind, name)} on the hub; check the name or, if it is private, {_TOKEN}") from None
    except (errors.HTTPError, errors.LocalEntryNotFoundError, ConnectionError) as error:
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        if getattr(getattr(error, "response", None), "status_code", None) in (401, 403):
            raise InputError(f"the hub refused access to {name}; {_TOKEN} to a token that may read it") from None
        raise RunError(
            "HubUnreachable",
            f"{_missing(kind, name)} in the hub's local cache, and the hub did not answer ({cause}); "
            "check the name and the network",
        ) from None


def _missing(kind: Kind, name: str) -> str:
    return f"{name} is neither a folder here nor a model" if kind == "model" else f"{name} is not a data set"


def _cache_folder(kind: Kind, name: str) -> Path:
    from huggingface_hub import constants

    return Path(constants.HF_HUB_CACHE) / f"{kind}s--{name.replace('/', '--')}"


def _branch_file(kind: Kind, name: str, revision: str | None) -> Path:
    return _cache_folder(kind, name) / "refs" / (revision or "main")


def cached_snapshot(kind: Kind, name: str, revision: str | None) -> Snapshot | None:
    branch = _branch_file(kind, name, revision)
    commit = branch.read_text().strip() if branch.is_file() else revision
    snapshot = Snapshot(kind, name, commit, None) if commit else None
    return snapshot if snapshot and snapshot.cached.is_dir() else None
