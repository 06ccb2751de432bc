"""What a preview has found. `palm preview -o json` prints these fields."""

from dataclasses import dataclass, replace
from itertools import combinations

from palm_engine.evaluation.reward_checks import Comparisons
from palm_engine.preview.agreement import Agreement, Disagreement
from palm_engine.preview.bill import Bill
from palm_engine.preview.front import BestOfGroup
from palm_engine.records.findings import Findings


@dataclass(frozen=True)
class ObjectivePreview:
    """The findings are None where no groups were sampled, and the agreement where there are no labels."""

    name: str
    teaches: bool | None = None
    varying: float | None = None
    """The share of the groups within which it differs."""
    length_correlation: float | None = None
    only_length: bool | None = None
    outlier_factor: float | None = None
    """How many times wider a few responses make its scale, where they set it."""
    agreement: float | None = None
    agreement_interval: tuple[float, float] | None = None
    labels: int = 0
    disagreements: tuple[Disagreement, ...] = ()

    @classmethod
    def of(
        cls, name: str, place: int, checked: tuple[Comparisons, Findings] | None, agreed: Agreement | None
    ) -> "ObjectivePreview":
        preview = cls(name)
        if checked:
            compared, findings = checked
            preview = replace(
                preview,
                teaches=place not in findings.idle,
                varying=float(compared.varying[place]),
                length_correlation=compared.with_length(place),
                only_length=place in findings.by_length,
                outlier_factor=findings.outliers[place].factor if place in findings.outliers else None,
            )
        if agreed:
            preview = replace(
                preview,
                agreement=agreed.share,
                agreement_interval=(agreed.low, agreed.high),
                labels=agreed.labels,
                disagreements=tuple(agreed.worst),
            )
        return preview


@dataclass(frozen=True)
class Correlation:
    objectives: tuple[str, str]
    tau: float


def correlations(compared: Comparisons, names: list[str]) -> list[Correlation]:
    return [
        Correlation((names[first], names[second]), tau)
        for first, second in combinations(range(len(names)), 2)
        if (tau := compared.correlation(first, second)) is not None
    ]


@dataclass(frozen=True)
class Preview:
    objectives: list[ObjectivePreview]
    cost: Bill
    warnings: list[str]
    groups: int = 0
    group_size: int = 0
    cut_off: float | None = None
    correlations: tuple[Correlation, ...] = ()
    alike: tuple[list[str], ...] = ()
    front: BestOfGroup | None = None
    stops: bool = False
    """`palm run` would stop before the first run."""
    left: str | None = None
    """What the store has already, if anything."""
    unchecked: str | None = None
    """What the manifest lacks for groups to be sampled."""
