"""Publishes, promotes and compares releases. The operator cannot read the store, so these tasks also fetch them."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any, Literal, Self

from palm_engine.core.digests import digest
from palm_engine.core.errors import InputError, RunError
from palm_engine.evaluation.calibration import Calibration, calibration_key
from palm_engine.records.comparison import Comparison
from palm_engine.records.outcome import Outcome
from palm_engine.records.release import Identity, Release
from palm_engine.records.reports import Measurement
from palm_engine.records.standing import Catalog, Review, Standing
from palm_engine.releases.answering import answers_for
from palm_engine.releases.promotion import Wanted, standing_after
from palm_engine.releases.served import Served
from palm_engine.releases.stored import StoredReleases, check_folders
from palm_engine.store import DraftStore, Store, result_key
from palm_engine.store.needs import Needed, needs_key, undisturbed
from palm_engine.store.workspace import Workspace
from palm_engine.tasks.task import Needs, Task

_THREADS = 16


class SyncReleases(Task):
    kind: Literal["release"] = "release"
    identity: Identity
    wanted: Wanted
    review: Review | None = None
    draft: dict[str, Any] | None = None
    """A release to publish. Only its survivors have their measurements, as a whole pool's would not fit in a Job."""

    runs_on = Needs.STORE
    reports = Catalog

    @classmethod
    def of(
        cls, identity: Identity, wanted: Wanted, review: Review | None, draft: dict[str, Any] | None, result: Standing
    ) -> Self:
        name = f"r{digest(identity.path, wanted.model_dump(), result.model_dump(), draft and draft['key'])}"
        reason = "the selection is not a release yet" if draft else "the store must say, or learn, which release serves"
        return cls(id=name, reason=reason, identity=identity, wanted=wanted, review=review, draft=draft)

    def perform(self, workspace: Workspace) -> Catalog:
        # Mostly nothing is to change, and then no lease is needed, nor the right to write.
        draft = DraftStore(workspace.store.url)
        if not isinstance(workspace.store, DraftStore) and not self.draft:
            catalog = self._synced(workspace, draft)
            if not draft.is_changed:
                return catalog
        with undisturbed(workspace.store) as store:
            return self._synced(workspace, store)

    def _synced(self, workspace: Workspace, store: Store) -> Catalog:
        stored = StoredReleases(store, self.identity)
        releases = {release.number: release for release in stored.all()}
        newest = releases.get(max(releases, default=0))
        if self.draft and not (newest and newest.key == self.draft["key"]):
            newest = stored.add(self._completed(workspace, self.draft), newest)
            releases[newest.number] = newest
        named, before = sorted(self.wanted.named.values()), stored.standing()
        damaged = {n: why for n in named if n in releases and (why := _why_unfit(workspace, stored, releases[n]))}
        standing = standing_after(before, self.wanted, list(releases), self.review, damaged)
        if standing != before:
            stored.write_standing(standing)

        results = []
        if newest and standing.serving not in (None, newest.number):
            # The plan says why, if they cannot be compared.
            with suppress(InputError):
                results = [each.result for each in answers_for(releases[standing.serving or 0], newest)]
        needed, key = Needed(items=[f"results/{result}" for result in results]), needs_key(self.identity.path, "review")
        if needed != (store.read_if_whole(key, Needed) or Needed()):
            store.write(key, needed)
        at_hand = {standing.serving, standing.canary, newest and newest.number}
        return Catalog(
            task=self.id,
            listing=[release.summary for release in releases.values()],
            standing=standing,
            asked=named,
            damaged=damaged,
            absent=[result for result in results if not store.exists(result_key(result))],
            releases=[release.model_dump(mode="json") for number, release in releases.items() if number in at_hand],
        )

    def _completed(self, workspace: Workspace, draft: dict[str, Any]) -> Release:
        store, outcome = workspace.store, draft["outcome"]
        beta = 0.0 if outcome["compares_kl"] else workspace.spec.training.beta

        def measured(policy: dict[str, Any]) -> dict[str, Any] | None:
            if "measurement" in policy:
                return policy
            found = store.read_if_whole(result_key(policy["task"]), Measurement)
            return {**policy, "measurement": found.without_kl(beta)} if found else None

        with ThreadPoolExecutor(_THREADS) as threads:
            pool = [policy for policy in threads.map(measured, outcome["pool"]) if policy]
        lost = len(outcome["pool"]) - len(pool)
        warnings = [f"The store had lost the results of {lost} policies, which this release's pool lacks."] * bool(lost)
        whole = Outcome.model_validate({**outcome, "pool": pool, "warnings": outcome["warnings"] + warnings})
        calibration = store.read_if_whole(calibration_key(draft["names"]["calibration"]), Calibration)
        units = calibration and calibration.units
        return Release.model_validate({**draft, "outcome": whole, "units": units, "date": datetime.now(UTC)})


def _why_unfit(workspace: Workspace, stored: StoredReleases, release: Release) -> str | None:
    # A folder's fingerprint is remembered in the store, which may be read-only.
    here = replace(workspace, store=DraftStore(workspace.store.url))
    try:
        # This runs in the operator's image, and a folder may be in vLLM's alone.
        check_folders(Served.of(release, workspace.spec), here, only_present=True)
    except RunError as error:
        return f"release {release.number} cannot be served: {error}"
    return stored.why_damaged(release)


class CompareReleases(Task):
    kind: Literal["compare"] = "compare"
    identity: Identity
    old: int
    new: int
    results: list[str]
    """The old one's survivors on the new one's prompts."""

    runs_on = Needs.STORE
    reports = Comparison

    def perform(self, workspace: Workspace) -> Comparison:
        stored = StoredReleases(workspace.store, self.identity)
        if found := stored.comparison(self.old, self.new):
            return found
        from palm_engine.releases.comparing import compare_releases

        old, new = stored.read(self.old), stored.read(self.new)
        # A survivor that was lost and made again for the new one stands for itself in the old one too.
        repaired = {policy.task for policy in new.outcome.portfolio}
        if why := next(filter(None, (stored.why_remade(old, repaired), stored.why_remade(new))), None):
            raise InputError(why)
        try:
            comparison = compare_releases(stored.store, old, new, self.results)
        except RunError as error:
            # Another try would find the same files missing.
            raise InputError(str(error)) from None
        stored.write_comparison(comparison)
        return comparison
