"""What every stored document shares: a format version, and an error that names the file."""

from typing import Literal, Self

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


def unreadable(error: ValidationError, where: str) -> RunError:
    problem = error.errors()[0]
    if problem["loc"][-1:] == ("version",):
        return RunError("NewerFormat", f"{where} has format version {problem['input']}; upgrade PALM to read it")
    field = ".".join(str(part) for part in problem["loc"])
    return RunError("InvalidResult", f"{where} is damaged: {field + ': ' if field else ''}{problem['msg']}")
