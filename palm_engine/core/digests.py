"""The hash by which tasks, policies and results are named. Stores keep these names, so it can never change."""

import hashlib
import json
from typing import Any


def digest(*parts: Any) -> str:
    return digest_of_text(text_of(*parts))


def text_of(*parts: Any) -> str:
    return json.dumps(_plain(parts), sort_keys=True, separators=(",", ":"))


def digest_of_text(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]


def _plain(value: Any) -> Any:
    """The API server turns 1.0 into 1; both must give the same name."""
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value
