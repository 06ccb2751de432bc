"""Where a command finds a Portfolio's releases: a manifest and its store, or `portfolio/NAME` on a cluster."""

import argparse
import sys
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Self

from palm_engine.cli import cluster
from palm_engine.cli.numbers import whole_number
from palm_engine.cli.options import add_store_argument
from palm_engine.cli.terminal import warn
from palm_engine.core.errors import InputError
from palm_engine.plan import Plan
from palm_engine.records.release import Identity
from palm_engine.records.standing import Catalog, Standing
from palm_engine.records.verdict import Verdict
from palm_engine.releases.promotion import Wanted, standing_after, unknown
from palm_engine.releases.served import Served
from palm_engine.releases.stored import StoredReleases, identities_named
from palm_engine.releases.verdict import Place, rival_of, verdict_on_release
from palm_engine.runtime import finished
from palm_engine.runtime.project import Project
from palm_engine.serving.routes import Routes
from palm_engine.spec import Portfolio
from palm_engine.spec.status import Releases
from palm_engine.spec.versions import LATEST_API_VERSION
from palm_engine.store import Store


def add_source_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="SOURCE", help="a manifest that has been run, or portfolio/NAME on a cluster")
    add_store_argument(parser)
    parser.add_argument(
        "--root",
        type=Path,
        metavar="FOLDER",
        help="where relative paths start (default: beside the manifest; for a cluster, the store's folder)",
    )
    parser.add_argument(
        "-n", "--namespace", help="the Portfolio's (default: kubectl's). With a manifest, read a cluster's store"
    )
    parser.add_argument("--context", help="the kubectl context")


def add_release_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--release",
        type=whole_number(1),
        metavar="N",
        help="as 'palm releases' lists it (default: the one that serves)",
    )


def is_on_a_cluster(source: str) -> bool:
    path = Path(source)
    return source.startswith(("portfolio/", "portfolios/")) and not path.suffix and not path.is_file()


def stored_verdict(served: Served, place: Place, standing: Standing, stored: StoredReleases) -> Verdict:
    rival = rival_of(served.number, standing)
    comparison = stored.comparison(rival, served.number) if rival and served.number else None
    return verdict_on_release(served, place, standing, comparison)


@dataclass
class Source:
    name: str
    portfolio: Portfolio
    args: argparse.Namespace
    on_cluster: Identity | None = None
    """Also for a manifest, if the store that it is read with is a cluster's."""
    planned: Plan | None = None
    """The operator's plan, for `portfolio/NAME`."""
    status: Releases | None = None
    is_behind: bool = False
    """The release that serves was taken unasked, and the Portfolio has since been edited."""

    @classmethod
    def open(cls, args: argparse.Namespace, only_reads: bool = False) -> Self:
        if not is_on_a_cluster(args.source):
            if args.context:
                warn("--context is for portfolio/NAME on a cluster, and is ignored; remove it")
            project = Project.open(Path(args.source), args.store)
            on_cluster = _on_a_cluster(project, args.namespace)
            if only_reads and on_cluster and on_cluster not in identities_named(project.store, project.name):
                warn(f"{project.store.url} has no release of {on_cluster.path}, so --namespace is ignored; remove it")
                on_cluster = None
            return cls(args.source, project.portfolio, args, on_cluster)
        name = args.source.partition("/")[2]
        found, spec, ledger = cluster.read_portfolio(name, args.namespace, args.context)
        document = {"apiVersion": LATEST_API_VERSION, "kind": "Portfolio", "metadata": {"name": name}, "spec": spec}
        planned = cluster.plan_of(found, spec, ledger)
        status = Releases.model_validate(found.get("status", {}).get("releases", {}))
        return cls(args.source, Portfolio.model_validate(document), args, cluster.identity_of(found), planned, status)

    @property
    def has_store(self) -> bool:
        return not self.planned or bool(self.args.store) or "://" in (self.portfolio.spec.storage.url or "")

    def project(self) -> Project:
        if not self.has_store:
            claim = self.portfolio.spec.storage.claim_name or "palm-store"
            raise InputError(
                f"{self.name} keeps its policies and releases in the claim {claim}; mount or copy it here and give "
                "--store, or run this in a pod that mounts it (docs/reference/export.md shows how)"
            )
        if self.planned:
            store = Store(self.args.store or self.portfolio.spec.storage.url or "")
            project = Project(self.portfolio, store, store.folder or Path())
        else:
            project = Project.open(Path(self.name), self.args.store)
        project = replace(project, root=(getattr(self.args, "root", None) or project.root).absolute())
        if self.on_cluster:
            store = Store(project.store.url, owner=self.on_cluster.path)
            project = replace(project, store=store, on_cluster=self.on_cluster)
        return project

    def releases(self) -> StoredReleases:
        return self._draft.releases

    def catalog(self) -> Catalog:
        """On one machine, what serves follows the manifest as it is now. On a cluster, the operator says."""
        if self.planned and not self.has_store:
            return self.planned.ledger.catalog or Catalog()
        stored = self.releases()
        listing, standing = [release.summary for release in stored.all()], stored.standing()
        if not self.on_cluster:
            numbers = [release.number for release in listing]
            standing = standing_after(standing, Wanted.of(self.portfolio.spec.serving), numbers)
        return Catalog(listing=listing, standing=standing)

    def routed(self) -> set[int]:
        """Those that get the requests now. A promoted release does only once its servers are up."""
        if self.status:
            return set(filter(None, (self.status.serving, self.status.canary)))
        files = [] if self.on_cluster else self.project().folder.glob("serve-*/routes.json")
        found = [Routes.parse(file.read_bytes(), str(file)) for file in files]
        found += [routes.canary.routes for routes in found if routes.canary]
        return {routes.release for routes in found if routes.release}

    def release(self, number: int | None, needs_parameters: bool) -> Served:
        """By default the one that serves. It has its whole pool."""
        if self.planned:
            lineup = self.planned.lineup
            self.is_behind = not (number or lineup.selection)
            if lineup.selection and (number == lineup.current if number else lineup.serving is lineup.selection):
                return lineup.selection
            if lineup.selection and not (number or lineup.standing.serving):
                return lineup.selection
            if number and number not in (known := (self.planned.ledger.catalog or Catalog()).numbers):
                raise InputError(unknown(number, known))
            if not (number := number or lineup.standing.serving):
                raise InputError(f"{self.name} has no portfolio yet; see: palm status {self.portfolio.metadata.name}")
        elif self.on_cluster:
            if not (number := number or self.releases().standing().serving):
                raise InputError(f"{self._draft.store.url} has no release of {self.on_cluster.path}")
        elif not number:
            return self._of_the_manifest(needs_parameters)
        return finished.stored(self.releases(), number, self.portfolio, needs_parameters)

    def verdict(self, served: Served) -> Verdict:
        place = Place.of_a_manifest(self.name, self.args.store)
        if self.on_cluster:
            place = Place.on_a_cluster(self.on_cluster.name, self.on_cluster.namespace)
        if self.planned:
            return verdict_on_release(served, place, self.planned.lineup.standing, self.planned.ledger.comparison)
        return stored_verdict(served, place, self.catalog().standing, self.releases())

    def say_which(self, served: Served) -> None:
        """Where there is a choice, or where another may be expected."""
        if self.is_behind:
            warn(
                f"This is release {served.number}, from before the last edit of {self.name}, whose run has not "
                f"finished. Finish it, or give --release {served.number}."
            )
        elif (
            served.number and (self.planned.lineup.standing if self.planned else self.releases().standing()).newest > 1
        ):
            print(f"This is release {served.number}; --release names another.", file=sys.stderr)

    def _of_the_manifest(self, needs_parameters: bool) -> Served:
        project = self._draft
        ledger = project.read_ledger()
        # An earlier operator left no release in the store, but every result under the names that pinning gives.
        if not (ledger.reports or project.releases.folders()) and project.store.names("results"):
            ledger = project.pinned(ledger)
        lineup = finished.of_project(project, ledger, needs_parameters, self.name, self.args.store).lineup
        assert lineup.serving
        self.is_behind = not lineup.selection
        return lineup.serving

    @cached_property
    def _draft(self) -> Project:
        """What an earlier version was serving is release 1 here, though only `palm run` stores it as that."""
        draft = self.project().draft()
        if not (self.on_cluster or draft.releases.folders()):
            draft.adopted(draft.read_ledger())
        return draft


def _on_a_cluster(project: Project, namespace: str | None) -> Identity | None:
    """A manifest that was never run here, with a store that a cluster has filled, stands for that Portfolio."""
    if namespace:
        return Identity(name=project.name, namespace=namespace)
    found = identities_named(project.store, project.name)
    if project.identity in found or project.store.exists(project.key("ledger.json")):
        return None
    stated = project.portfolio.metadata.namespace
    found = [each for each in found if not each.is_local and stated in (None, each.namespace)]
    if len(found) > 1:
        raise InputError(f"{project.name} is in {', '.join(each.namespace for each in found)}; give --namespace")
    return found[0] if found else None
