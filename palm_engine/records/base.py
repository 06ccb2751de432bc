"""What every stored document shares: a format version, and an error that names the file."""

from typing import Any, ClassVar, Literal, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from palm_engine.core.errors import RunError


class Part(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Record(Part):
    """A whole stored document."""

    version: Literal[1] = 1

    @classmethod
    def parse(cls, data: bytes | str, where: str) -> Self:
        try:
            return cls.model_validate_json(data)
        except ValidationError as error:
            raise unreadable(error, where) from None


class Kinded(Part):
    """One of a family of classes, which JSON tells apart by `kind`. Defining a class registers it in its family."""

    kinds: ClassVar[dict[str, Any]]
    kind: str

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        if Kinded in cls.__bases__:
            cls.kinds = {}
        if not (field := cls.model_fields["kind"]).is_required():
            cls.kinds[field.default] = cls

    @classmethod
    def of_its_kind(cls, document: Any) -> Any:
        """For a `BeforeValidator`."""
        if not isinstance(document, dict):
            return document
        if document.get("kind") not in cls.kinds:
            raise ValueError(f"this release of PALM knows no {cls.__name__.lower()} of the kind {document.get('kind')}")
        return cls.kinds[document["kind"]].model_validate(document)


def unreadable(error: ValidationError, where: str) -> RunError:
    problem = error.errors()[0]
    if problem["loc"][-1:] == ("version",):
        return RunError("NewerFormat", f"{where} has format version {problem['input']}; upgrade PALM to read it")
    field = ".".join(str(part) for part in problem["loc"])
    return RunError("InvalidResult", f"{where} is damaged: {field + ': ' if field else ''}{problem['msg']}")
