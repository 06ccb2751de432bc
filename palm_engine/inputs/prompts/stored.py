"""The store's copy of the prompts, named by its content. Workers read this and never the source."""

import hashlib
import io
import json
from collections.abc import Sequence
from typing import Any

from palm_engine.core.errors import RunError
from palm_engine.inputs.prompts.prompt import Prompt
from palm_engine.records.base import Record
from palm_engine.store import Store


class _StoredPrompts(Record):
    prompts: list[Prompt]


def prompts_key(digest: str) -> str:
    return f"prompts/{digest}.json"


def store_prompts(store: Store, prompts: Sequence[Prompt]) -> str:
    """Keep a copy and give its digest."""
    # Runs are named after the digest, so it must not depend on how a library lays out the record.
    hasher = hashlib.sha256()
    for prompt in prompts:
        hasher.update(json.dumps(_hashed(prompt)).encode())
    digest = hasher.hexdigest()[:32]
    if not store.exists(prompts_key(digest)):
        store.write_bytes(prompts_key(digest), _record(prompts))
    return digest


def stored_prompts(store: Store, digest: str) -> list[Prompt]:
    stored = store.read(prompts_key(digest), _StoredPrompts)
    if stored is None:
        raise RunError("ArtifactMissing", f"{store.url}/{prompts_key(digest)} is missing; was the store changed?")
    return stored.prompts


def _hashed(prompt: Prompt) -> list[Any]:
    """Whatever is kept only on request counts only where it is there, so that other prompts keep their digest."""
    turns = [[message["role"], message["content"]] for message in prompt.messages]
    for turn, message in zip(turns, prompt.messages, strict=True):
        if len(message) > len(turn):
            turn.append({key: value for key, value in message.items() if key not in ("role", "content")})
    extras = prompt.extras()
    return [turns, prompt.answer, extras] if extras else [turns, prompt.answer]


def _record(prompts: Sequence[Prompt]) -> bytes:
    """A `_StoredPrompts`, written a prompt at a time: all of them as objects would take several times the memory."""
    record = io.BytesIO()
    record.write(b'{"version":1,"prompts":[')
    encode = json.JSONEncoder(ensure_ascii=False, separators=(",", ":")).encode
    for index, prompt in enumerate(prompts):
        record.write(b"," * bool(index) + encode(prompt.document()).encode())
    record.write(b"]}")
    return record.getvalue()
