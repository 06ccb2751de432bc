"""Which release serves, as a pure function of the manifest, of what served before and of a comparison."""

from collections.abc import Collection, Sequence
from typing import Self

from palm_engine.records.base import Part
from palm_engine.records.standing import Hold, Review, Standing
from palm_engine.spec.serving import Promotion, Serving

_LISTED = 10


class Wanted(Part):
    """What `serving` asks for."""

    promotion: Promotion
    release: int | None = None
    canary: int | None = None
    percent: float = 0.0

    @classmethod
    def of(cls, serving: Serving) -> Self:
        canary, percent = (serving.canary.release, serving.canary.percent) if serving.canary else (None, 0.0)
        return cls(promotion=serving.promotion, release=serving.release, canary=canary, percent=percent)

    @property
    def named(self) -> dict[str, int]:
        """By field."""
        fields = {"serving.release": self.release, "serving.canary.release": self.canary}
        return {field: number for field, number in fields.items() if number}


def standing_after(
    before: Standing,
    wanted: Wanted,
    numbers: Sequence[int],
    review: Review | None = None,
    damaged: Collection[int] = (),
) -> Standing:
    """`numbers` are the releases that exist. While another is wanted, or a damaged one, the same ones serve."""
    if not numbers:
        return before
    newest, serving = max(numbers), next((each for each in reversed(before.served) if each in numbers), None)
    canary, percent = before.canary, before.percent
    is_possible = all(number in numbers and number not in damaged for number in wanted.named.values())
    serving = (is_possible and wanted.release) or serving
    reviews = (review, before.hold and before.hold.review)
    review = next((each for each in reviews if each and (each.old, each.new) == (serving, newest)), None)
    if is_possible:
        has_passed = wanted.promotion == "if-not-worse" and review is not None and not review.objection
        is_promoted = not wanted.release and newest != wanted.canary and (wanted.promotion == "always" or has_passed)
        # Of several, where it is not known which served, the newest may be one that was held.
        serving = newest if is_promoted or len(numbers) == 1 else serving
        canary, percent = wanted.canary, wanted.percent
    if not serving or canary == serving or canary not in numbers:
        canary, percent = None, 0.0
    served, hold = [*(each for each in before.served if each != serving), *filter(None, [serving])], None
    # A rollback holds back nothing that anybody is waiting for.
    if serving and newest not in (serving, canary) and not (wanted.release and newest in served):
        reason = "Pinned" if wanted.release else "Manual" if wanted.promotion == "manual" else None
        reason = reason or (review and review.objection) or "NotCompared"
        hold = Hold(release=newest, serving=serving, reason=reason, review=review)
    newest = max(newest, before.newest)
    return Standing(serving=serving, canary=canary, percent=percent, served=served, newest=newest, hold=hold)


def state_of(number: int, standing: Standing) -> str:
    if number in (standing.serving, standing.canary):
        return "serving" if number == standing.serving else "canary"
    is_waiting = number > (standing.serving or 0) and number not in standing.served
    return "held" if is_waiting or (standing.hold and standing.hold.release == number) else "past"


def unknown(number: int, numbers: Sequence[int]) -> str:
    if not numbers:
        return f"there is no release {number}, as none has been published yet"
    listed = ", ".join(map(str, numbers[-_LISTED:]))
    return f"there is no release {number}; the {'latest ' * (len(numbers) > _LISTED)}releases are {listed}"
