"""The settings that apply to every source of a Portfolio's prompts."""

from typing import NamedTuple, Self

from palm_engine.spec import Prompts


class Options(NamedTuple):
    keep_columns: bool = False
    """Give each prompt its row and its plain text, for rewards that read them."""
    tools: bool = False
    """Keep tool definitions, calls and results."""
    parser: int = 1
    drop_system: bool = False
    """Leave out the system messages that the source holds."""

    @classmethod
    def of(cls, prompts: Prompts, keep_columns: bool = False) -> Self:
        return cls(keep_columns, prompts.tools, int(prompts.parser.removeprefix("v")), not prompts.keep_system_messages)

    def changed(self) -> dict[str, int]:
        """Part of the name of a data set's stored copy, in which the second parser is `corrected`."""
        settings = self._asdict() | {"corrected": self.parser == 2, "parser": self.parser > 2 and self.parser}
        return {name: value for name, value in settings.items() if value}


DEFAULTS = Options()
