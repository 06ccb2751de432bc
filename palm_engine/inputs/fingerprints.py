"""Names a model folder by its content, whatever its path and dates, and finds a pinned model again."""

import hashlib
import json
import os
import re
import time
from pathlib import Path

from palm_engine.core.errors import InputError, RunError
from palm_engine.records.base import Record
from palm_engine.records.reports import Pin
from palm_engine.spec import Model
from palm_engine.store import Store
from palm_engine.store.workspace import Workspace

_LARGE_BYTES = 8 * 2**20
# Some file systems keep times this coarsely: a younger file could change again and keep its stamp.
_SETTLED_SECONDS = 2.0
_IRRELEVANT = re.compile(r"\..*|(readme|licen[cs]e|notice).*|.*(\.md|\.log|\.png|\.jpg|~)|thumbs\.db", re.IGNORECASE)


class _FileHash(Record):
    sha256: str


def locate(workspace: Workspace, model: Model, pin: Pin) -> tuple[str, str | None]:
    """What to give `from_pretrained`: a hub id and its commit, or a folder that still holds what was pinned."""
    if pin.stored:
        return str(workspace.store.get_folder(pin.stored, workspace.scratch)), None
    if pin.hub:
        return model.name, pin.digest
    folder = (workspace.root / Path(model.name).expanduser()).absolute()
    if not folder.is_dir() or fingerprint(folder, workspace.store) != pin.digest:
        raise RunError(
            "SourceChanged",
            f"{folder} has changed or gone since it was pinned; put it back, "
            "or pin it again (palm run does; on a cluster, refresh the Portfolio) to retrain",
        )
    return str(folder), None


def digest_of(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:32]


def memory_key(kind: str, *question: object) -> str:
    """Where the store keeps what pinning found out, under a hash of the question that it answers."""
    return f"pins/{kind}/{digest_of(*question)}.json"


def fingerprint(folder: Path, store: Store) -> str:
    """Sub-folders, such as a trainer's checkpoints, do not count: transformers and vLLM do not read them."""
    try:
        paths = [*folder.iterdir(), *folder.glob("additional_chat_templates/*")]
        files = sorted(path for path in paths if path.is_file() and not _IRRELEVANT.fullmatch(path.name))
        return digest_of({path.relative_to(folder).as_posix(): _file_hash(path, store) for path in files})
    except PermissionError as error:
        if not Path(error.filename or "").is_relative_to(folder):
            raise
        raise InputError(f"{error.filename} cannot be read; let user {os.getuid()} read it") from None


def _file_hash(path: Path, store: Store) -> str:
    """A large file is read once; its hash is then remembered for as long as its stamp stays the same."""
    status = path.stat()
    if status.st_size < _LARGE_BYTES:
        return _sha256(path)
    # Unlike the modification time, the change time cannot be set back, as `cp -p` and `rsync -t` do.
    key = memory_key("files", str(path.resolve()), status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    if known := store.read(key, _FileHash):
        return known.sha256
    settled = time.time() - status.st_ctime > _SETTLED_SECONDS
    sha256 = _sha256(path)
    if settled:
        store.write(key, _FileHash(sha256=sha256))
    return sha256


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
