"""Text for a terminal. What users and models wrote stays text: no markup, no control codes."""

import codecs
import io
import json
import re
import shutil
import sys
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.console import Console

    from palm_engine.records.verdict import Verdict

# The last two ranges reverse the direction of the text that follows.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_LABEL_WIDTH = 10


def console(errors: bool = False) -> "Console":
    from rich.console import Console

    piped = not (sys.stderr if errors else sys.stdout).isatty()
    return Console(stderr=errors, markup=False, emoji=False, highlight=False, width=160 if piped else None)


def printable(text: str) -> str:
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


def escape_unencodable() -> None:
    """Write a character that standard output's encoding lacks as an escape, which is valid in JSON too."""

    def escape(error: UnicodeError) -> tuple[str, int]:
        assert isinstance(error, UnicodeEncodeError)
        return json.dumps(error.object[error.start : error.end])[1:-1], error.end

    codecs.register_error("palm-escape", escape)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="palm-escape")


def warn(message: str) -> None:
    print(f"palm: warning: {printable(message)}", file=sys.stderr)


def labelled(label: str, text: str, end: str = "") -> str:
    """On a terminal the text is wrapped beside its label. `end` stays whole, so that it can be copied."""
    text, end = " ".join(printable(text).split()), printable(end)
    if not sys.stdout.isatty():
        return f"{label:<{_LABEL_WIDTH}}{text} {end}".rstrip()
    width = min(max(shutil.get_terminal_size().columns, 40), 120) - _LABEL_WIDTH
    lines = textwrap.wrap(text, width, break_long_words=False, break_on_hyphens=False) or [""]
    if end:
        lines += [f"{lines.pop()} {end}"] if len(lines[-1]) + len(end) < width else [end]
    return f"{label:<{_LABEL_WIDTH}}" + f"\n{'':<{_LABEL_WIDTH}}".join(lines)


def describe_grounds(verdict: "Verdict") -> list[str]:
    """All of a verdict that follows its opening, but for the warnings."""
    return [
        *(labelled("" if place else "Gain", str(gain)) for place, gain in enumerate(verdict.gains)),
        labelled("How sure", verdict.certainty),
        labelled("Next", verdict.next_step.action, verdict.next_step.setting),
    ]


def describe_weight(weight: Sequence[float] | None, origin: str = "given") -> str:
    return f"({', '.join(f'{share:.2f}' for share in weight)})" if weight else f"({origin})"


def describe_kl(kl: float | None) -> str:
    """A hosted model has none."""
    return "-" if kl is None else f"{kl:.2f}"


def describe_seconds(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
