"""One prompt."""

from dataclasses import dataclass, replace
from typing import Any, Self


@dataclass(frozen=True)
class Prompt:
    messages: list[dict[str, Any]]
    """Each with a `role` and a text `content`; the last is the user's, or with `prompts.tools` a tool's result."""
    answer: str | None = None
    """The reference answer, for rewards. The model never sees it."""
    tools: list[dict[str, Any]] | None = None
    """The definitions of the tools that the model may call. Kept only with `prompts.tools`."""
    columns: dict[str, Any] | None = None
    """The source's row by column name, in JSON's types. Kept only for rewards that read it."""
    text: str | None = None
    """The prompt as the source wrote it, if that was plain text and no list of messages. Kept with `columns`."""
    group: str | None = None
    """Names the prompts that it belongs with. Kept only with `groupColumn`."""

    def with_system(self, system: str | None) -> Self:
        if not system or self.messages[0]["role"] == "system":
            return self
        return replace(self, messages=[{"role": "system", "content": system}, *self.messages])

    def extras(self) -> dict[str, Any]:
        """The fields that are kept only on request, where they are set."""
        if self.tools is None and self.columns is None and self.text is None and self.group is None:
            return {}
        fields = (("tools", self.tools), ("columns", self.columns), ("text", self.text), ("group", self.group))
        return {name: value for name, value in fields if value is not None}

    def document(self) -> dict[str, Any]:
        """The prompt as JSON holds it; `Prompt(**document)` gives it back."""
        return {"messages": self.messages, "answer": self.answer, **self.extras()}
