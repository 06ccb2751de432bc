"""The charts' common look, and their way into the page as inline SVG."""

import html
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import matplotlib.style
import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from palm_engine.portfolio import wording

# White marks are legible on each, and neighbours differ for colour-blind readers too.
_PALETTE = (
    "#2166c4",
    "#c8500a",
    "#0b8065",
    "#a83a8f",
    "#8f6d00",
    "#6650c9",
    "#c22f4b",
    "#13798f",
    "#587a16",
    "#855840",
)

# Only the most used survivors have a colour and a mark of their own. Grey is for pruned policies alone.
MOST_MARKED = len(_PALETTE)
OTHER_SURVIVORS = "#8fb4e8"

# In points: a badge's width, and the places around its policy that it may move to, the nearest first.
_BADGE = 17
_SHIFTS = sorted(
    ((x, y) for x in range(-90, 91, 6) for y in range(-54, 55, 6)), key=lambda s: s[0] ** 2 + 2 * s[1] ** 2
)

INK, MUTED, FAINT, RULE, PAPER = "#1c2330", "#5b6575", "#9aa3b1", "#e3e6eb", "#fffffe"
# In the page these become its variables, so that the charts follow a dark theme.
_VARIABLES = {INK: "ink", MUTED: "muted", FAINT: "faint", RULE: "rule", PAPER: "card"}

_STYLE = {
    "svg.fonttype": "none",
    "text.parse_math": False,
    "font.size": 10.5,
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.labelpad": 7,
    "axes.edgecolor": FAINT,
    "axes.facecolor": "none",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.formatter.limits": (-4, 6),
    "grid.color": RULE,
    **{f"{axis}tick.color": MUTED for axis in "xy"},
    **{f"{axis}tick.labelsize": 9.5 for axis in "xy"},
    **{f"{axis}tick.major.size": 0 for axis in "xy"},
    **{f"{axis}tick.major.pad": 6 for axis in "xy"},
}


def colour(position: int) -> str:
    """Of the survivor at this place in the page's order."""
    return _PALETTE[position] if position < MOST_MARKED else OTHER_SURVIVORS


def marks_for(survivors: Sequence[str]) -> Sequence[str]:
    """Numbers or, where a name has one, letters: the badge 2 must not stand for the policy 4."""
    if any(character.isdigit() for name in survivors for character in name):
        return "ABCDEFGHIJ"
    return [str(place + 1) for place in range(MOST_MARKED)]


def number(value: float) -> str:
    text = wording.number(value)
    return text.replace("-", "−", 1) if value < 0 else text


class _Badge(NamedTuple):
    point: tuple[float, float]
    position: int
    tip: str


class Canvas:
    """One chart. `name` must differ between the charts of a page. The default width suits half a page, or a phone."""

    def __init__(self, name: str, height: float, width: float = 4.6, marks: Sequence[str] = ()) -> None:
        self._name, self._marks = name, marks
        self._figure = Figure(figsize=(width, height), dpi=72, layout="constrained", facecolor="none")
        self._tips: list[str] = []
        self._badges: list[_Badge] = []
        self._kept_clear: list[tuple[float, float]] = []
        self.axes: Any = self._figure.add_subplot()

    def tip(self, artist: Artist, text: str) -> None:
        """Show the text while the pointer rests on the artist."""
        artist.set_gid(f"tip{len(self._tips)}")
        self._tips.append(text)

    def survivor(self, x: float, y: float, position: int, tip: str) -> None:
        """A dot and, for a survivor with a mark, its badge. That steps aside where it would cover another."""
        (dot,) = self.axes.plot(x, y, "o", ms=6.5, color=colour(position), mec=PAPER, mew=0.6, zorder=8, clip_on=False)
        if position < MOST_MARKED:
            self._badges.append(_Badge((x, y), position, tip))
        else:
            self.tip(dot, tip)

    def keep_clear(self, x: float, y: float) -> None:
        self._kept_clear.append((x, y))

    def _draw_badges(self) -> None:
        """Where they fit is known only once the rest is laid out."""
        axes, engine = self.axes, self._figure.get_layout_engine()
        assert engine
        engine.execute(self._figure)
        self._figure.set_layout_engine("none")
        axes.apply_aspect()
        axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())
        taken = axes.transData.transform(np.reshape(self._kept_clear, (-1, 2)))
        for point, position, tip in self._badges:
            places = axes.transData.transform(point) + np.array(_SHIFTS)
            is_inside = ((places >= axes.bbox.min - 1) & (places <= axes.bbox.max + 1)).all(axis=1)
            is_free = (np.linalg.norm(places[:, None] - taken, axis=2) >= _BADGE).all(axis=1)
            place = places[(is_inside & is_free).argmax()]
            taken = np.vstack([taken, place])
            x, y = axes.transData.inverted().transform(place)
            ink = {"color": colour(position), "clip_on": False}
            axes.plot([point[0], x], [point[1], y], lw=1, zorder=7, **ink)
            (dot,) = axes.plot(x, y, "o", ms=_BADGE, mec=PAPER, mew=1.2, zorder=20, **ink)
            font = {"size": 9.5, "weight": "bold", "color": "white"}
            axes.text(x, y, self._marks[position], ha="center", va="center_baseline", zorder=21, **font)
            self.tip(dot, tip)

    def svg(self, description: str) -> str:
        self._draw_badges()
        buffer = io.StringIO()
        with matplotlib.rc_context({"svg.hashsalt": self._name}):
            self._figure.savefig(buffer, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
        box, body = re.split(r'<svg[^>]*viewBox="([^"]*)"[^>]*>', buffer.getvalue(), maxsplit=1)[1:]
        # Text is escaped, so every match is a tag of matplotlib's own.
        body = re.sub(r"<style.*?</style>|<[^>]*>", self._for_page, body)
        return f'<svg viewBox="{box}" role="img" aria-label="{html.escape(description)}">{body}'

    def _for_page(self, match: re.Match[str]) -> str:
        tag = match[0]
        if tip := re.fullmatch(r'<g id="tip(\d+)">', tag):
            return f"<g><title>{html.escape(self._tips[int(tip[1])])}</title>"
        if tag.startswith(("<g id=", "<style")):
            # Every chart has the same ids, and an inline style sheet would apply to the whole page.
            return "<g>" if tag.startswith("<g") else ""
        tag = re.sub(r"font-family: [^;\"]*(; )?", "", tag)
        tag = re.sub(r"(\d\.\d\d)\d+", r"\1", " ".join(tag.split()))
        return re.sub("#[0-9a-f]{6}\\b", lambda c: f"var(--{_VARIABLES[c[0]]})" if c[0] in _VARIABLES else c[0], tag)


@contextmanager
def chart_style() -> Iterator[None]:
    """The same look whatever the user's matplotlibrc says."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        # The browser draws the text, in a font of its own.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield
