"""API keys. Only their hashes are kept and compared, so the time that a check takes tells nothing about a key."""

import codecs
from hashlib import sha256

Keys = frozenset[bytes]


def parse_keys(content: bytes) -> Keys:
    """One key a line."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", "replace").encode()
    lines = (line.strip() for line in content.removeprefix(codecs.BOM_UTF8).splitlines())
    return frozenset(sha256(line).digest() for line in lines if line)


def accepted_key(headers: dict[bytes, bytes], keys: Keys) -> bytes:
    """The hash of the request's key; empty if it has none of these."""
    scheme, _, token = headers.get(b"authorization", b"").partition(b" ")
    if scheme.lower() == b"bearer" and (key := sha256(token.strip()).digest()) in keys:
        return key
    return key if (key := sha256(headers.get(b"x-api-key", b"").strip()).digest()) in keys else b""
