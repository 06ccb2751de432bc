"""The settings that apply to every source of a Portfolio's prompts."""

from typing import NamedTuple, Self

from palm_engine.spec import Prompts


class Options(NamedTuple):
    keep_columns: bool = False
    """Give each prompt its row and its plain text, for rewards that read them."""
    tools: bool = False
    """Keep tool definitions, calls and results."""
    corrected: bool = False
    """Apply the corrections of `parser: v2`."""

    @classmethod
    def of(cls, prompts: Prompts, keep_columns: bool = False) -> Self:
        return cls(keep_columns, prompts.tools, prompts.parser != "v1")

    def changed(self) -> dict[str, bool]:
        return {name: value for name, value in self._asdict().items() if value}


DEFAULTS = Options()
