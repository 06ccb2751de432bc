"""A manifest on this machine, with its store and what earlier runs left there."""

import fcntl
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from palm_engine.compat.ledgers import with_settings
from palm_engine.compat.releases import release_from
from palm_engine.core.errors import InputWarning
from palm_engine.plan import Plan, plan
from palm_engine.plan.releasing import with_releases
from palm_engine.policies.changes import settings_of
from palm_engine.records.ledger import Ledger
from palm_engine.records.outcome import Outcome
from palm_engine.records.release import Identity
from palm_engine.records.reports import Measurement, TaskReport
from palm_engine.records.standing import Catalog, Standing
from palm_engine.releases.promotion import Wanted
from palm_engine.releases.stored import StoredReleases, identities_named
from palm_engine.runtime.performing import report_on
from palm_engine.spec import Portfolio, load_manifest
from palm_engine.store import DraftStore, Store
from palm_engine.store.needs import undisturbed
from palm_engine.store.workspace import Workspace
from palm_engine.tasks import Needs, PinSources, SyncReleases, Task


@dataclass(frozen=True)
class Project:
    portfolio: Portfolio
    store: Store
    root: Path
    on_cluster: Identity | None = None
    """For reading what a cluster has stored."""

    @classmethod
    def open(cls, manifest: Path, store: str | None) -> "Project":
        portfolio = load_manifest(manifest)
        root = manifest.absolute().parent
        url = portfolio.spec.storage.url or ".palm"
        place = store or (url if "://" in url else root / Path(url).expanduser())
        return cls(portfolio, Store(place, owner=_here(portfolio).path), root)

    @property
    def name(self) -> str:
        return self.portfolio.metadata.name

    @property
    def identity(self) -> Identity:
        return self.on_cluster or _here(self.portfolio)

    @property
    def releases(self) -> StoredReleases:
        return StoredReleases(self.store, self.identity)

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
        return ledger.model_copy(update={"reports": kept, "store": "", "catalog": Catalog()})

    def write_ledger(self, ledger: Ledger) -> None:
        """The releases are read from the store each time."""
        stored_apart: dict[str, object] = {"catalog": None, "releases": [], "comparison": None}
        self.store.write(self.key("ledger.json"), ledger.model_copy(update=stored_apart))

    def forget_removed(self) -> None:
        """The ledger quotes prompts from results. A run that holds the lock leaves them for the next one to drop."""
        with suppress(BlockingIOError), self.lock(_refuse_to_wait):
            if self.store.exists(self.key("ledger.json")):
                self.write_ledger(self.read_ledger())

    def draft(self) -> "Project":
        """For commands that must leave the store as it is."""
        return self if isinstance(self.store, DraftStore) else replace(self, store=DraftStore(self.store.url))

    def adopted(self, ledger: Ledger) -> Ledger:
        """Publishes what an earlier version was serving. It comes before `pinned`, which replaces that one's pins."""
        has_releases = any(each.is_local for each in identities_named(self.store, self.name))
        if has_releases or not (served := self.store.read_if_whole(self.key("outcome.json"), Outcome)):
            return ledger
        spec = self.portfolio.spec
        outcome = plan(spec, ledger, ledger.refresh).outcome
        if outcome and [each.task for each in outcome.portfolio] == [each.task for each in served.portfolio]:
            # The manifest may already name release 1, or the one that follows it.
            serving = spec.serving.model_copy(update={"release": None, "canary": None})
            portfolio = self.portfolio.model_copy(update={"spec": spec.model_copy(update={"serving": serving})})
            ledger = replace(self, portfolio=portfolio)._settled(ledger, publishes=True).ledger
        elif release := release_from(served, ledger, spec, self.store, self.root):
            with undisturbed(self.store) as store:
                stored = StoredReleases(store, self.identity)
                number = stored.add(release).number
                stored.write_standing(Standing(serving=number, served=[number], newest=number))
        return ledger.with_releases_unchecked()

    def note_what_serves(self) -> None:
        """So that a release that the manifest has named still serves once it no longer does, as on a cluster."""
        self.perform(SyncReleases(id="", identity=self.identity, wanted=Wanted.of(self.portfolio.spec.serving)))

    def pinned(self, ledger: Ledger) -> Ledger:
        """Files here can change at any time, so the inputs are looked at on every start."""
        from palm_engine.inputs.pinning import pin_sources

        spec = self.portfolio.spec
        ledger = with_settings(ledger, spec, partial(settings_of, spec))
        task = PinSources.of(spec, ledger.refresh)
        return ledger.finished(task.id, pin_sources(self._workspace, task.refresh))

    def plan(self, ledger: Ledger) -> Plan:
        """The tasks that need nothing but the store are done here, without a worker. A draft publishes nothing."""
        return self._settled(ledger, publishes=not isinstance(self.store, DraftStore))

    def perform(self, task: Task) -> TaskReport:
        assert task.needs is Needs.STORE
        report = report_on(self._workspace, task)
        assert report
        return report

    def _settled(self, ledger: Ledger, publishes: bool) -> Plan:
        spec = self.portfolio.spec
        while True:
            planned = with_releases(spec, plan(spec, ledger, ledger.refresh), self.identity, publishes)
            # The releases' tasks are listed last and done first, so that a mistake in naming one shows at once.
            task = next((task for task in reversed(planned.due) if task.needs is Needs.STORE), None)
            if task is None or planned.lineup.problem:
                return planned
            ledger = planned.ledger.finished(task.id, self.perform(task))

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


def _here(portfolio: Portfolio) -> Identity:
    return Identity(name=portfolio.metadata.name, namespace=portfolio.metadata.scope, is_local=True)


def _refuse_to_wait() -> None:
    raise BlockingIOError
