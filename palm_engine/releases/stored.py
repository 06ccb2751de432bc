"""A Portfolio's releases in the store.

releases/<namespace>/<name>/standing.json            which release serves
releases/<namespace>/<name>/<n>/release.json         a release exists once this does; its pool holds only the survivors
releases/<namespace>/<name>/<n>/outcome.json         its whole outcome
releases/<namespace>/<name>/<n>/against-<m>.json     its comparison with release m
releases/<namespace>/<name>/<n>/report.html          the page that `palm run` wrote
"""

from collections.abc import Container
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from palm_engine.core.errors import InputError, RunError
from palm_engine.inputs.fingerprints import locate
from palm_engine.policies.changes import changes_between
from palm_engine.policies.stored import StoredRecipe, recipe_key
from palm_engine.records.comparison import Comparison
from palm_engine.records.outcome import Outcome
from palm_engine.records.release import Identity, Release
from palm_engine.records.reports import Measurement, policy_of
from palm_engine.records.standing import Standing
from palm_engine.releases.needs import needs_of_release
from palm_engine.releases.promotion import unknown
from palm_engine.releases.served import Served
from palm_engine.store import Store, result_key
from palm_engine.store.needs import needs_key
from palm_engine.store.workspace import Workspace

_THREADS = 16


@dataclass(frozen=True)
class StoredReleases:
    store: Store
    identity: Identity

    @property
    def folder(self) -> str:
        return f"releases/{self.identity.path}"

    def key(self, number: int, file: str = "release.json") -> str:
        return f"{self.folder}/{number}/{file}"

    def needs_key(self, number: int) -> str:
        return needs_key(self.identity.path, f"release-{number}")

    def folders(self) -> list[int]:
        """Some may be of a release that is half written or half removed."""
        return sorted(int(name) for name in self.store.names(self.folder) if name.isdecimal())

    def numbers(self) -> list[int]:
        folders = self.folders()
        with ThreadPoolExecutor(_THREADS) as threads:
            found = threads.map(lambda number: self.store.exists(self.key(number)), folders)
            return [number for number, exists in zip(folders, found, strict=True) if exists]

    def all(self) -> list[Release]:
        """Oldest first, each with only the survivors in its pool."""
        with ThreadPoolExecutor(_THREADS) as threads:
            return [release for release in threads.map(self.find, self.folders()) if release]

    def find(self, number: int) -> Release | None:
        try:
            return self.store.read(self.key(number), Release)
        except RunError as error:
            if error.reason != "InvalidResult":
                raise
            where = f"{self.store.url}/{self.key(number)}"
            raise InputError(f"{where} is damaged. Restore it, or remove it to give up release {number}") from None

    def read(self, number: int) -> Release:
        if (release := self.find(number)) is None:
            raise InputError(unknown(number, self.numbers()))
        return release

    def whole(self, release: Release) -> Release:
        """With its whole pool, if the store has that."""
        outcome = self.store.read(self.key(release.number, "outcome.json"), Outcome)
        return release.model_copy(update={"outcome": outcome}) if outcome else release

    def standing(self) -> Standing:
        return self.store.read(f"{self.folder}/standing.json", Standing) or Standing()

    def write_standing(self, standing: Standing) -> None:
        self.store.write(f"{self.folder}/standing.json", standing)

    def comparison(self, old: int, new: int) -> Comparison | None:
        return self.store.read_if_whole(self.key(new, f"against-{old}.json"), Comparison)

    def write_comparison(self, comparison: Comparison) -> None:
        self.store.write(self.key(comparison.new, f"against-{comparison.old}.json"), comparison)

    def why_damaged(self, release: Release) -> str | None:
        """Why the store cannot serve it as it was published."""
        for policy in release.outcome.portfolio:
            served = policy.measurement.served
            if served and served.stored and not self.store.has_whole_folder(served.location):
                return (
                    f"release {release.number} has lost the parameters of {policy.label}; restore "
                    f"{self.store.url}/{served.location}, or choose another release"
                )
        return self.why_remade(release)

    def why_remade(self, release: Release, but_for: Container[str] = ()) -> str | None:
        """A lost policy is made again under its id, and need not come out the same. `but_for` are results."""
        for policy in release.outcome.portfolio:
            made = self.store.read_if_whole(recipe_key(policy_of(policy.task)), StoredRecipe)
            if made and made.date > release.date and policy.task not in but_for:
                now, then = self.store.read_if_whole(result_key(policy.task), Measurement), policy.measurement
                if not now or (now.rewards, now.kl) != (then.rewards, then.kl):
                    return (
                        f"{policy.label} of release {release.number} was lost and made again, and is no longer what "
                        "that release measured; choose another release"
                    )
        return None

    def add(self, release: Release, previous: Release | None = None) -> Release:
        """Under the next number, which is never used again. Call it `undisturbed`."""
        changes = changes_between(previous.settings, release.settings) if previous else []
        number = max([*self.folders(), self.standing().newest]) + 1
        release = release.model_copy(update={"number": number, "changes": changes})
        self.store.write(self.key(number, "outcome.json"), release.outcome)
        self.store.write(self.needs_key(number), needs_of_release(release))
        self.store.write(self.key(number), release.cut_down())
        return release.cut_down()


def identities_named(store: Store, name: str) -> list[Identity]:
    """The Portfolios of this name that have releases in the store."""
    paths = (f"{scope}/{name}" for scope in store.names("releases"))
    return [Identity.at(path) for path in paths if store.names(f"releases/{path}")]


def check_folders(release: Served, workspace: Workspace, only_present: bool = False) -> None:
    """The user's own model folders must still hold what was evaluated."""
    spec, sources = release.spec, release.sources
    if not (artifacts := [each for policy in release.outcome.portfolio if (each := policy.measurement.served)]):
        return
    used = {artifact.location for artifact in artifacts}
    # A trained full model was saved with its tokenizer, and needs nothing of the base model's.
    if not sources.model.stored and not all(each.stored and each.format == "full" for each in artifacts):
        used.add(spec.model.name)
    models = [spec.model, *(policy.model for policy in spec.policies), *(each.expert for each in spec.objectives)]
    for model, pin in zip(models, [sources.model, *sources.policies, *sources.experts], strict=True):
        if model and pin and model.name in used and (not only_present or (workspace.root / model.name).is_dir()):
            locate(workspace, model, pin)
