"""How a policy's system message joins a conversation. Evaluation and the router both call this, so they agree."""

from collections.abc import Sequence
from typing import Any


def joined_system(own: str | None, of_the_policy: str) -> str:
    """A prompt's or a caller's own system message comes first. Many chat templates take only one."""
    return f"{own}\n\n{of_the_policy}" if own else of_the_policy


def with_policy_system(messages: Sequence[dict[str, Any]], system: str | None) -> list[dict[str, Any]]:
    """For messages whose content is text."""
    if not system:
        return list(messages)
    has_own = messages[0]["role"] == "system"
    content = joined_system(messages[0]["content"] if has_own else None, system)
    return [{"role": "system", "content": content}, *messages[has_own:]]
