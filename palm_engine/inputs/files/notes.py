"""What a reader tells the user besides its result: what it guessed, left out or corrected."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice

from palm_engine.core.errors import InputError

LATEST_PARSER = 3
# A message that quotes a row may differ in every row.
_MOST_SHOWN = 30


class Notes:
    """Keeps each message once, with the place where it first applied and a count of the others.

    Runs are named after their prompts, so a file that one release reads must give the same prompts in the next.
    A better reading of such a file goes through `corrects` or `refuse`, and applies only from its own parser on.
    """

    def __init__(self, name: str, parser: int = LATEST_PARSER) -> None:
        self.name = name
        self.place = ""
        """The row that is being read, such as `line 7`; empty for the file as a whole."""
        self._parser = parser
        self._first_places: dict[str, str] = {}
        self._noted_here: set[str] = set()
        self._included: list[str] = []
        self._warnings: Counter[str] = Counter()
        self._corrections: Counter[str] = Counter()

    @contextmanager
    def at(self, place: str) -> Iterator[None]:
        """Tie the notes and the error of a block to a place."""
        self.place = place
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.name}, {place}: {error}") from None
        finally:
            self.place = ""
            self._noted_here.clear()

    def warn(self, message: str) -> None:
        self._count(message, self._warnings)

    def include(self, other: "Notes") -> None:
        """Take over the warnings about another file."""
        self._included += other.warnings

    def corrects(self, problem: str, correction: str, parser: int = 2) -> bool:
        """Whether to apply `correction`, such as `read it as a table`. If not, the user is told how to get it."""
        if self._parser < parser:
            self.warn(_advice(problem, correction, parser))
            return False
        needs = f"'parser: v{parser}'{' or later' * (parser < LATEST_PARSER)} under spec.prompts"
        message = f"{problem}; to {correction}, as is done here and in v1beta1, a v1alpha1 Portfolio needs {needs}"
        self._count(message, self._corrections)
        return True

    def requires(self, problem: str, correction: str, parser: int) -> None:
        """A correction of what earlier parsers refuse."""
        if not self.corrects(problem, correction, parser):
            raise InputError(_advice(problem, correction, parser))

    def refuse(self, problem: str) -> None:
        """An error, but for the first parser, which only warns."""
        if self._parser > 1:
            raise InputError(problem if self.place else f"{self.name}: {problem}")
        self.warn(problem)

    @property
    def has_warned_here(self) -> bool:
        return any(message in self._warnings for message in self._noted_here)

    @property
    def warnings(self) -> list[str]:
        return [*self._included, *self._placed(self._warnings)]

    @property
    def corrections(self) -> list[str]:
        return list(self._placed(self._corrections))

    def _count(self, message: str, messages: Counter[str]) -> None:
        """A row counts once, however often its cells are looked at."""
        if message not in self._noted_here:
            self._first_places.setdefault(message, self.place)
            messages[message] += 1
        if self.place:
            self._noted_here.add(message)

    def _placed(self, messages: Counter[str]) -> Iterator[str]:
        for message, count in islice(messages.items(), _MOST_SHOWN):
            place = self._first_places[message]
            others = f" and {count - 1:,} more" if count > 1 else ""
            yield f"{self.name}, {place}{others}: {message}" if place else f"{self.name}: {message}"
        if len(messages) > _MOST_SHOWN:
            yield f"{self.name}: {len(messages) - _MOST_SHOWN:,} more warnings are not shown; mend those above first"


def _advice(problem: str, correction: str, parser: int) -> str:
    return f"{problem}; to {correction}, set 'parser: v{parser}' under spec.prompts"
