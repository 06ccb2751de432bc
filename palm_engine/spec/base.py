"""What every part of the spec shares."""

from enum import Flag, auto
from functools import cache
from types import UnionType
from typing import Annotated, Any, ClassVar, NamedTuple, Union, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, WithJsonSchema
from pydantic.alias_generators import to_camel
from pydantic.fields import FieldInfo


class Rule(NamedTuple):
    """A check across fields in CEL, so that `kubectl apply` refuses what the model's validator refuses."""

    cel: str
    message: str


class Affects(Flag):
    """What an edit of a field invalidates. A field has its section's `affects`, unless it is annotated with its own.

    Stored work is named by the fields that affect it, so the marker of a released field can never change.
    """

    NOTHING = 0
    INPUTS = auto()
    """The models, the rewards' code and the prompts are read again. Their content decides what else is repeated."""
    SCALE = auto()
    """The rewards are calibrated again."""
    RUNS = auto()
    """Every run is trained again."""
    POOL = auto()
    """Other policies are wanted. Those that exist are kept."""
    ANSWERS = auto()
    """The evaluation's responses are sampled again."""
    RESULTS = auto()
    """Every policy is measured again, from the stored responses where they still hold."""
    SELECTION = auto()
    """The survivors are chosen again."""
    JOBS = auto()
    """Jobs that have not started are replaced."""

    EVERY_SCORE = INPUTS | SCALE | RUNS
    WORK = INPUTS | SCALE | RUNS | POOL | ANSWERS | RESULTS


class Section(BaseModel):
    """A block of the manifest. Docstrings become the descriptions in `kubectl explain` and in the reference."""

    model_config = ConfigDict(
        alias_generator=to_camel,
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        serialize_by_alias=True,
    )
    rules: ClassVar[tuple[Rule, ...]] = ()
    affects: ClassVar[Affects] = Affects.NOTHING

    @classmethod
    @cache
    def not_affecting(cls, work: Affects) -> frozenset[str]:
        def marker(field: FieldInfo) -> Affects:
            return next((each for each in field.metadata if isinstance(each, Affects)), cls.affects)

        return frozenset(name for name, field in cls.model_fields.items() if not marker(field) & work)

    def affecting(self, work: Affects, *left_out: str) -> dict[str, Any]:
        """The changed fields whose edit invalidates any of this work."""
        return self.changed(*self.not_affecting(work), *left_out)

    def changed(self, *left_out: str) -> dict[str, Any]:
        """The fields that differ from their defaults. Hashing only these lets later releases add fields freely."""
        return self.model_dump(mode="json", exclude_defaults=True, exclude=set(left_out))


def section_in(annotation: Any) -> type[BaseModel] | None:
    """The section that a field holds, alone or in a list."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    if get_origin(annotation) in (list, Union, UnionType):
        return next(filter(None, map(section_in, get_args(annotation))), None)
    return None


def exactly_one(*fields: str) -> Rule:
    return Rule(
        f"[{', '.join(f'has(self.{field})' for field in fields)}].filter(given, given).size() == 1",
        f"give exactly one of {', '.join(fields)}",
    )


def check(holds: bool, rule: Rule) -> None:
    if not holds:
        raise ValueError(rule.message)


def one_given(*values: object) -> bool:
    return sum(value is not None for value in values) == 1


def distinct_names(field: str) -> Rule:
    return Rule(
        f"!has(self.{field}) || self.{field}.all(a, "
        f"self.{field}.exists_one(b, a.name.lowerAscii() == b.name.lowerAscii()))",
        f"{field} must have different names (letter case does not count); rename one",
    )


def are_distinct(names: list[str]) -> bool:
    return len({name.lower() for name in names}) == len(names)


MAX_OBJECTIVES = 16

Name = Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_.-]*$", max_length=48)]
Text = Annotated[str, Field(min_length=1, max_length=1024)]
TextOrNumber = Annotated[
    Text,
    BeforeValidator(lambda value: str(value) if type(value) is int else value),
    WithJsonSchema({"x-kubernetes-int-or-string": True, "minLength": 1, "maxLength": 1024}),
]
"""A whole number is kept as its text, so that 1 and "1" name the same runs."""
Share = Annotated[float, Field(ge=0)]
Weight = Annotated[list[Share], Field(min_length=2, max_length=MAX_OBJECTIVES)]
Preference = Annotated[dict[str, Share], Field(min_length=1, max_length=MAX_OBJECTIVES)]
Free = dict[str, Any]


class SecretKey(Section):
    """One key of a Secret in the Portfolio's namespace."""

    name: Text
    """The Secret's name."""
    key: Text = "token"
    """The key that holds the value."""


class Model(Section):
    """A model on the Hugging Face hub or in a folder."""

    affects = Affects.EVERY_SCORE

    name: Annotated[Text, Affects.INPUTS]
    """A hub id or a folder. A relative folder starts beside the manifest, or on a cluster in the store's claim."""
    revision: Annotated[Text | None, Affects.INPUTS] = None
    """A branch, tag or commit on the hub. Whatever it names is pinned to a commit before the first run."""
    trust_remote_code: Annotated[bool, Affects.INPUTS] = False
    """Run the Python code that comes with the model."""
