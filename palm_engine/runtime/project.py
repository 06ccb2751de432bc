"""A manifest on this machine, with its store and what earlier runs left there."""

import fcntl
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from palm_engine.compat.ledgers import with_settings
from palm_engine.core.errors import InputWarning
from palm_engine.plan import Plan, plan
from palm_engine.plan.changes import settings_of
from palm_engine.records.ledger import Ledger
from palm_engine.records.reports import Measurement
from palm_engine.runtime.performing import report_on
from palm_engine.spec import Portfolio, load_manifest
from palm_engine.store import DraftStore, Store
from palm_engine.store.workspace import Workspace
from palm_engine.tasks import Needs, PinSources


@dataclass(frozen=True)
class Project:
    portfolio: Portfolio
    store: Store
    root: Path

    @classmethod
    def open(cls, manifest: Path, store: str | None) -> "Project":
        portfolio = load_manifest(manifest)
        root = manifest.absolute().parent
        url = portfolio.spec.storage.url or ".palm"
        return cls(portfolio, Store(store or (url if "://" in url else root / Path(url).expanduser())), root)

    @property
    def name(self) -> str:
        return self.portfolio.metadata.name

    def key(self, name: str) -> str:
        return f"portfolios/{self.name}/{name}"

    @property
    def folder(self) -> Path:
        """For logs and the report, which stay on this machine even when the store is elsewhere."""
        folder = (self.store.folder or self.root / ".palm") / self.key("")
        folder.mkdir(parents=True, exist_ok=True)
        return folder

    def read_ledger(self) -> Ledger:
        """The ledger, without the results that have been removed from the store since."""
        key = self.key("ledger.json")
        if (ledger := self.store.read_if_whole(key, Ledger)) is None and self.store.exists(key):
            message = "is damaged, so palm run makes it again from the store; if you had used --refresh, use it again"
            warnings.warn(f"{self.store.url}/{key} {message}", InputWarning, stacklevel=2)
        ledger = ledger or Ledger()
        stored = set(self.store.names("results"))
        kept = {
            task: report
            for task, report in ledger.reports.items()
            if task in stored or not isinstance(report, Measurement)
        }
        # This ledger lives in its store, so it holds whatever the spec calls that store now.
        return ledger.model_copy(update={"reports": kept, "store": ""})

    def write_ledger(self, ledger: Ledger) -> None:
        self.store.write(self.key("ledger.json"), ledger)

    def draft(self) -> "Project":
        """For commands that must leave the store as it is."""
        return replace(self, store=DraftStore(self.store.url))

    def pinned(self, ledger: Ledger) -> Ledger:
        """Files here can change at any time, so the inputs are looked at on every start."""
        from palm_engine.inputs.pinning import pin_sources

        spec = self.portfolio.spec
        ledger = with_settings(ledger, spec, partial(settings_of, spec))
        task = PinSources.of(spec, ledger.refresh)
        return ledger.finished(task.id, pin_sources(self._workspace, task.refresh))

    def plan(self, ledger: Ledger) -> Plan:
        """The tasks that need nothing but the store are done here, without a worker."""
        while True:
            planned = plan(self.portfolio.spec, ledger, ledger.refresh)
            task = next((task for task in planned.due if task.needs is Needs.STORE), None)
            if task is None:
                return planned
            report = report_on(self._workspace, task)
            assert report
            ledger = planned.ledger.finished(task.id, report)

    @property
    def _workspace(self) -> Workspace:
        """These tasks write no scratch files."""
        return Workspace(self.portfolio.spec, self.store, self.root, scratch=self.root)

    @contextmanager
    def lock(self, on_wait: Callable[[], None]) -> Iterator[int]:
        """One `palm run` of a Portfolio at a time. Workers inherit the descriptor, so a killed run's count too."""
        with (self.folder / "lock").open("a") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                on_wait()
                fcntl.flock(file, fcntl.LOCK_EX)
            yield file.fileno()
