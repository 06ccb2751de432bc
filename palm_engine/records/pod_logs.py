"""A report at the end of a pod's log, for when its termination message cannot hold it.

Kubernetes shares 12 KiB of termination messages among a pod's containers, so a worker cannot know how much arrives.
The report is compressed and cut into short lines: a container runtime splits long ones, and may put other output
between their parts.
"""

import base64
import re
import zlib

_LINE_LENGTH = 3000
_LINE = re.compile(r'\{"piece": \[(\d+), (\d+), "([A-Za-z0-9+/=]*)"\]\}')
_MAX_BYTES = 16 * 2**20

# Enough for the longest report that is expanded, with other output after it.
TAIL_LINES = 2000


def report_lines(report: str) -> list[str]:
    text = base64.b64encode(zlib.compress(report.encode())).decode()
    pieces = [text[start : start + _LINE_LENGTH] for start in range(0, len(text), _LINE_LENGTH)]
    return [f'{{"piece": [{number}, {len(pieces)}, "{piece}"]}}' for number, piece in enumerate(pieces, 1)]


def report_in(log: str) -> str | None:
    """The last report in a log; None unless it is whole."""
    found = _LINE.findall(log)
    count = int(found[-1][1]) if found else 0
    expander = zlib.decompressobj()
    try:
        text = expander.decompress(base64.b64decode("".join(piece for *_, piece in found[-count:])), _MAX_BYTES)
        # The end of the stream carries a checksum.
        return text.decode() if expander.eof else None
    except (zlib.error, ValueError):
        return None
