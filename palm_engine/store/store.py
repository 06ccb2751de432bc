"""Artefacts and results, on a folder or an object store.

    prompts/<digest>.json            the prompts, as they were when pinned
    calibrations/<key>.json          the reward scale
    samples/<key>/                   the responses behind it and behind the checks, and what previews have measured
    policies/<policy>/recipe.json    how a policy was made
    policies/<policy>/model/         a policy's parameters
    policies/<policy>/rejected/      trained parameters that failed the check before publishing
    policies/<policy>/checkpoints/   what an interrupted run resumes from
    policies/<policy>/last/          its last checkpoint, from which a longer run resumes
    results/<task>/responses.json    every evaluated response with its scores
    results/<task>/result.json       written last: a task is finished when this exists
    selections/<task>.json           the survivors of a pool
    setups/<family>/                 a recipe for each set-up, by which other spellings and longer runs find it
    weights/<setup>/                 the weights that were tried with one training set-up
    reward-code/                     which state of a Python reward's code is named after its main file alone
    leases/<task>/                   who is working on a task
    releases/<namespace>/<name>/     a Portfolio's releases, and which of them serves
    owners/<namespace>/<name>/       what a Portfolio has made and what it needs; see needs.py
    traffic/<namespace>/<name>/      a sample of its requests, and their ratings; see traffic.py
    portfolios/<name>/               what `palm run` remembers and chose

A file appears whole or not at all. A folder counts only once its `COMPLETE` file, written last, lists its content.
"""

import errno
import os
import shutil
import tempfile
import uuid
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from palm_engine.core.errors import InputError, RunError, require_extra
from palm_engine.records.base import Part, Record

_MARKER = "COMPLETE"
MAKE_AGAIN = "palm run makes it again, as does a new value of the annotation palm.dev/retry on a cluster"
REMOVABLE = ("results", "answers", "policies", "starting-models", "samples", "prompts")
"""The folders whose entries, the *items*, have owners. What describes a policy comes before the policy."""
_Stored = TypeVar("_Stored", bound=Record)


class _Listing(Record):
    sizes: dict[str, int]


class Lease(Part):
    """One holder's turn at a task. Each turn has the next number; see leases.py."""

    name: str
    number: int

    @property
    def key(self) -> str:
        return f"leases/{self.name}/{self.number}"


def result_key(task_id: str) -> str:
    return f"results/{task_id}/result.json"


def responses_key(task_id: str) -> str:
    return f"results/{task_id}/responses.json"


def model_key(policy: str) -> str:
    return f"policies/{policy}/model"


def checkpoints_key(policy: str) -> str:
    return f"policies/{policy}/checkpoints"


def complete_key(folder: str) -> str:
    return f"{folder}/{_MARKER}"


def made_key(owner: str, item: str) -> str:
    return f"owners/{owner}/made/{item}"


@contextmanager
def naming_a_full_disk(where: object) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        # safetensors and torch report it in exceptions of their own.
        full = isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)
        if full or os.strerror(errno.ENOSPC) in str(error):
            raise RunError(
                "DiskFull", f"no space left in {where}; finished results are safe: free some, then retry"
            ) from error
        raise


def set_mode(path: Path, mode: int) -> None:
    """Where the mount decides who may read, as on an SMB share, a mode is refused and not needed."""
    try:
        path.chmod(mode)
    except OSError as error:
        if error.errno not in (errno.EPERM, errno.EACCES, errno.ENOTSUP, errno.ENOSYS):
            raise


class Store:
    def __init__(self, url: str | Path, lease: Lease | None = None, owner: str = "") -> None:
        """With a lease, every write and removal is refused once somebody else has taken it over.

        `owner` is a Portfolio, as `namespace/name`. Each new item is recorded as made by it.
        """
        self.lease, self.owner = lease, owner
        self.url = str(url).rstrip("/") or "/"
        self.folder: Path | None = None
        if "://" not in self.url:
            self.folder = Path(self.url).expanduser().absolute()
            self.url = str(self.folder)
        elif not self.url.startswith("s3://"):
            raise InputError(f"storage.url: {self.url} is not supported; give a folder or s3://bucket/prefix")
        else:
            require_extra("s3", "A store on S3", "s3fs")
        import fsspec

        self._fs: Any
        options = {} if self.folder else _bucket_options()
        # Other workers write here too, so a remembered listing would be wrong.
        self._fs, self._root = fsspec.core.url_to_fs(self.url, use_listings_cache=False, **options)

    def exists(self, key: str) -> bool:
        return bool(self._fs.exists(self._path(key)))

    def names(self, key: str) -> list[str]:
        """What lies directly under a key."""
        try:
            # On a folder, fsspec takes several times as long, which shows with thousands of results.
            paths = os.listdir(self._path(key)) if self.folder else self._fs.ls(self._path(key), detail=False)  # noqa: PTH208
        except (FileNotFoundError, NotADirectoryError):
            return []
        return sorted(name for path in paths if not (name := path.rstrip("/").rpartition("/")[2]).startswith("."))

    def read_bytes(self, key: str) -> bytes | None:
        try:
            return Path(self._path(key)).read_bytes() if self.folder else bytes(self._fs.cat_file(self._path(key)))
        except FileNotFoundError:
            return None

    def read(self, key: str, kind: type[_Stored]) -> _Stored | None:
        data = self.read_bytes(key)
        try:
            return None if data is None else kind.parse(data, f"{self.url}/{key}")
        except RunError as error:
            if error.reason == "InvalidResult":
                raise RunError(error.reason, f"{error}. Restore it, or remove it to have it made again") from None
            raise

    def read_if_whole(self, key: str, kind: type[_Stored]) -> _Stored | None:
        """For what can be made again at little cost: a damaged file counts as a missing one."""
        try:
            return self.read(key, kind)
        except RunError as error:
            if error.reason != "InvalidResult":
                raise
            return None

    def write(self, key: str, record: Record) -> None:
        self.write_bytes(key, record.model_dump_json().encode())

    def write_bytes(self, key: str, data: bytes) -> None:
        self.check_lease()
        self._note_owner(key)
        with naming_a_full_disk(self.url):
            if self.folder is None:
                self._fs.pipe_file(self._path(key), data)
            else:
                _write_atomically(self.folder / key, data)

    def create(self, key: str, data: bytes) -> bool:
        """Write a small file unless it exists. Of several who try at once, one gets True."""
        try:
            with naming_a_full_disk(self.url):
                if self.folder is None:
                    self._fs.pipe_file(self._path(key), data, mode="create")
                else:
                    (self.folder / key).parent.mkdir(parents=True, exist_ok=True)
                    with (self.folder / key).open("xb") as file:
                        file.write(data)
        except FileExistsError:
            return False
        except OSError:
            # Object stores word a lost race in several ways.
            if self.folder is not None or not self.exists(key):
                raise
        return self.read_bytes(key) == data

    def require_exclusive_writes(self) -> None:
        """Leases rest on `create`, and some providers accept its condition only to ignore it."""
        if self.folder is not None:
            return
        key = f"leases/.check-{uuid.uuid4().hex}"
        try:
            is_exclusive = self.create(key, b"first") and not self.create(key, b"second")
        except OSError as error:
            if error.errno != errno.ENOSYS:
                raise
            is_exclusive = False
        finally:
            with suppress(OSError):
                self._fs.rm_file(self._path(key))
        if not is_exclusive:
            raise InputError(
                f"storage.url: {self.url} does not honour If-None-Match on a write, so two workers could overwrite "
                "each other's results; use a folder or storage.claimName, or a provider with conditional writes"
            )

    def latest_lease(self, name: str) -> Lease | None:
        numbers = [int(number) for number in self.names(f"leases/{name}") if number.isdecimal()]
        return Lease(name=name, number=max(numbers)) if numbers else None

    def check_lease(self) -> None:
        if self.lease and self.latest_lease(self.lease.name) != self.lease:
            raise RunError("LeaseLost", f"another worker took over {self.lease.name} while this one did not answer")

    def remove(self, *keys: str) -> None:
        self.check_lease()
        # The marker goes first, so that a half-removed folder is not taken for a whole one.
        markers, paths = [self._path(complete_key(key)) for key in keys], list(map(self._path, keys))
        if self.folder:
            for path in (*markers, *paths):
                with suppress(FileNotFoundError, NotADirectoryError):
                    _remove_here(path)
        elif found := {file for path in paths for file in self._fs.find(path)}:
            for files in filter(None, (found.intersection(markers), found.difference(markers))):
                self._fs.rm(sorted(files))

    def sizes(self, key: str) -> Counter[str]:
        """The bytes under each name that lies directly under a key."""
        top, sizes = self._path(key), Counter[str]()
        found = (
            _files_here(top) if self.folder else ((p, f["size"]) for p, f in self._fs.find(top, detail=True).items())
        )
        for path, size in found:
            sizes[path[len(top) + 1 :].partition("/")[0]] += size
        return sizes

    def has_folder(self, key: str) -> bool:
        return self.exists(f"{key}/{_MARKER}")

    def has_whole_folder(self, key: str) -> bool:
        """Whether each file that the folder was published with is still there, at its size."""
        if (listing := self.read_if_whole(f"{key}/{_MARKER}", _Listing)) is None:
            return False
        if self.folder:
            return all(_has_size(self.folder / key / name, size) for name, size in listing.sizes.items())
        found = self._fs.find(self._path(key), detail=True)
        return all(found.get(self._path(f"{key}/{n}"), {}).get("size") == size for n, size in listing.sizes.items())

    @contextmanager
    def new_folder(self, key: str) -> Iterator[Path]:
        """An empty local folder to fill; it is published under the key if the block ends without an error."""
        self._note_owner(key)
        with naming_a_full_disk(self.url):
            if self.folder is None:
                draft = Path(tempfile.mkdtemp(prefix="palm-"))
            else:
                target = self.folder / key
                draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}")
                draft.mkdir(parents=True)
            try:
                yield draft
                self.put_folder(key, draft)
            finally:
                shutil.rmtree(draft, ignore_errors=True)

    def put_folder(self, key: str, source: Path) -> None:
        """Publish a local folder, which may be moved away. If another worker got there first, its folder stays."""
        if self.has_folder(key):
            return
        self._note_owner(key)
        files = {path.relative_to(source).as_posix(): path for path in sorted(source.rglob("*")) if path.is_file()}
        listing = _Listing(sizes={name: path.stat().st_size for name, path in files.items()})
        with naming_a_full_disk(self.url):
            if self.folder is None:
                for name, path in files.items():
                    self.check_lease()
                    self._fs.put_file(str(path), self._path(f"{key}/{name}"))
            else:
                self.check_lease()
                target = self.folder / key
                shutil.rmtree(target, ignore_errors=True)
                target.parent.mkdir(parents=True, exist_ok=True)
                _move(source, target, files)
                for name in files:
                    _make_durable_and_readable(target / name)
            self.write(f"{key}/{_MARKER}", listing)

    def get_folder(self, key: str, scratch: Path) -> Path:
        """A local path with the folder's content: in place for a folder store, else downloaded to `scratch/key`."""
        listing = self.read(f"{key}/{_MARKER}", _Listing)
        if listing is None:
            raise RunError("ArtifactMissing", f"{self.url}/{key} is missing or incomplete; {MAKE_AGAIN}")
        local = (self.folder or scratch) / key
        for name, size in listing.sizes.items():
            path = local / name
            if self.folder is None and not _has_size(path, size):
                path.parent.mkdir(parents=True, exist_ok=True)
                with naming_a_full_disk(scratch), suppress(FileNotFoundError):
                    self._fs.get_file(self._path(f"{key}/{name}"), str(path))
            if not _has_size(path, size):
                raise RunError(
                    "ArtifactDamaged", f"{self.url}/{key}/{name} is missing or not {size} bytes long; {MAKE_AGAIN}"
                )
        return local

    def _note_owner(self, key: str) -> None:
        """Before the item exists, so that whatever a killed worker leaves has an owner too."""
        item = "/".join(key.split("/")[:2])
        if self.owner and key.partition("/")[0] in REMOVABLE and not self.exists(item):
            self.create(made_key(self.owner, item), b"")

    def _path(self, key: str) -> str:
        return f"{self._root}/{key}"


class DraftStore(Store):
    """Reads a store and never changes it: the files that are written stay in memory."""

    def __init__(self, url: str | Path) -> None:
        super().__init__(url)
        self._written: dict[str, bytes] = {}

    @property
    def is_changed(self) -> bool:
        return bool(self._written)

    def exists(self, key: str) -> bool:
        return key in self._written or super().exists(key)

    def read_bytes(self, key: str) -> bytes | None:
        return self._written[key] if key in self._written else super().read_bytes(key)

    def write_bytes(self, key: str, data: bytes) -> None:
        self._written[key] = data

    def names(self, key: str) -> list[str]:
        below = (name.removeprefix(f"{key}/") for name in self._written if name.startswith(f"{key}/"))
        return sorted({*super().names(key), *(name.partition("/")[0] for name in below)})

    def require_exclusive_writes(self) -> None:
        """Only a write can tell."""


def _bucket_options() -> dict[str, Any]:
    """Several other providers refuse the checksums that botocore adds to every write for Amazon's S3."""
    is_elsewhere = os.environ.get("AWS_ENDPOINT_URL") or os.environ.get("AWS_ENDPOINT_URL_S3")
    if not is_elsewhere or os.environ.get("AWS_REQUEST_CHECKSUM_CALCULATION"):
        return {}
    return {"config_kwargs": {"request_checksum_calculation": "when_required"}}


def _move(source: Path, target: Path, names: Iterable[str]) -> None:
    """Between disks, shutil would copy modes and times too, which an SMB share refuses."""
    try:
        source.rename(target)
    except OSError:
        for name in names:
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source / name, target / name)


def _remove_here(path: str) -> None:
    try:
        os.unlink(path)  # noqa: PTH108
    except (IsADirectoryError, PermissionError):
        if not Path(path).is_dir():
            raise
        shutil.rmtree(path)


def _files_here(folder: str) -> Iterator[tuple[str, int]]:
    with suppress(FileNotFoundError), os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_dir(follow_symlinks=False):
                yield from _files_here(entry.path)
            else:
                yield entry.path, entry.stat(follow_symlinks=False).st_size


def _has_size(path: Path, size: int) -> bool:
    return path.is_file() and path.stat().st_size == size


def _make_durable_and_readable(path: Path) -> None:
    # safetensors writes for its owner alone, and vLLM's pod may run as another user of the same group.
    set_mode(path, path.stat().st_mode | 0o040)
    with path.open("rb") as file:
        os.fsync(file.fileno())


def _write_atomically(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
