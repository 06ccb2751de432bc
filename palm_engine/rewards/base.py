"""What every reward reads, and the checks on what it gives."""

import math
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Set
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from palm_engine.core.errors import InputError, RunError

if TYPE_CHECKING:
    from palm_engine.inputs.prompts import Prompt
    from palm_engine.store.workspace import Progress

# A reward that has not returned is named after the first of these, and again after each of the second.
SLOW_SECONDS = 10.0
_REMINDER_SECONDS = 60.0


class Sampled(NamedTuple):
    """A response as the policy wrote it, and as TRL shows it to a reward."""

    prompt_ids: Sequence[int]
    completion_ids: Sequence[int]
    """With the token that ended it."""
    text: str
    """With the stop string that ended it."""


@dataclass(frozen=True)
class Batch:
    """Responses to score. The lists run in parallel, so a prompt appears once for each of its responses."""

    prompts: "list[Prompt]"
    responses: list[str]
    token_ids: list[list[int]]
    """Each response in the policy's tokens, without padding."""
    truncated: list[bool]
    """Whether the response was cut off at `max_tokens`."""
    max_tokens: int
    sampled: list[Sampled] = field(default_factory=list)
    """Like the policy's tokenizer, this does not travel to an HTTP scorer."""
    tokenizer: Any = None
    trainer: Mapping[str, Any] = field(default_factory=dict)
    """In training, the keyword arguments that TRL gives a reward, such as `trainer_state`."""

    def __post_init__(self) -> None:
        if not len(self.prompts) == len(self.responses) == len(self.token_ids) == len(self.truncated):
            raise ValueError("a batch needs a prompt, token ids and a truncation flag for each response")

    @classmethod
    def of_texts(
        cls,
        prompts: "Sequence[Prompt]",
        responses: Sequence[str],
        token_counts: Sequence[int | None],
        truncated: Sequence[bool],
        max_tokens: int,
    ) -> Self:
        """A hosted model's responses. Its tokens are not known, so each is 0; without a count, one is 4 bytes."""
        counts = (
            math.ceil(len(text.encode()) / 4) if count is None else count
            for text, count in zip(responses, token_counts, strict=True)
        )
        token_ids = [[0] * count for count in counts]
        sampled = [Sampled((), ids, text) for ids, text in zip(token_ids, responses, strict=True)]
        return cls(list(prompts), list(responses), token_ids, list(truncated), max_tokens, sampled)

    def __len__(self) -> int:
        return len(self.responses)

    def __getitem__(self, rows: slice) -> Self:
        lists = ("prompts", "responses", "token_ids", "truncated", "sampled")
        return replace(self, **{name: getattr(self, name)[rows] for name in lists})


def last_question(messages: list[dict[str, Any]]) -> str:
    """The user's last message; a tool's result may follow it."""
    return str(next((turn for turn in reversed(messages) if turn["role"] == "user"), messages[-1])["content"])


Scorer = Callable[[Batch], Any]
"""Should give one number for each response; `Reward` checks that it does."""


class Blocked(float):
    """The score that the manifest gives a response which a content filter kept from the judge."""


class RewardError(Exception):
    """A failure that its message explains in full; `Reward` adds the objective's name."""


@dataclass
class Reward:
    """One objective's scorer. It gives a finite number for every response, or fails by name; nothing becomes 0."""

    name: str
    scorer: Scorer
    may_skip: bool = False
    """The scorer may give None for a response that the objective does not apply to; the score is then NaN."""
    progress: "Progress" = field(default=lambda stage, done, total: None)

    def __call__(self, batch: Batch) -> list[float]:
        if not batch:
            return []
        returned = threading.Event()
        watcher = threading.Thread(target=self._say_if_slow, args=(returned,), daemon=True)
        watcher.start()
        try:
            with naming(self.name):
                return checked_scores(self.scorer(batch), batch, self.may_skip)
        finally:
            returned.set()
            watcher.join()

    def _say_if_slow(self, returned: threading.Event) -> None:
        """There is no time limit, as only its author knows how long a reward may take."""
        wait = SLOW_SECONDS
        while not returned.wait(wait):
            self.progress(f"waiting for the reward of {self.name!r}", 0, 0)
            wait = _REMINDER_SECONDS


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Put the objective's name on whatever goes wrong."""
    try:
        yield
    except InputError as error:
        raise InputError(f"objective {name!r}: {error}") from None
    except (RunError, RewardError) as error:
        raise RunError(getattr(error, "reason", "RewardFailed"), f"objective {name!r}: {error}") from None
    # A user's function may call sys.exit(), which would end the worker without a report.
    except (Exception, SystemExit) as error:
        kind, text = type(error).__name__, " ".join(str(error).split())[:600]
        reason = "OutOfMemory" if "MemoryError" in kind else "RewardFailed"
        notes = "".join(f"; {note}" for note in getattr(error, "__notes__", ()))[:300]
        raise RunError(reason, f"objective {name!r}: the reward raised {kind}: {text}{notes}") from error


def checked_scores(scores: Any, batch: Batch, may_skip: bool = False) -> list[float]:
    if hasattr(scores, "tolist"):
        scores = scores.tolist()
    if not isinstance(scores, Iterable) or isinstance(scores, str | bytes | Mapping | Set):
        raise RewardError(f"the reward gave {_shown(scores)}; it must give a list with a number for each response")
    scores = list(scores)
    if len(scores) != len(batch):
        raise RewardError(f"the reward gave {len(scores)} scores for {len(batch)} responses; it must give one for each")
    return [_number(score, response, may_skip) for score, response in zip(scores, batch.responses, strict=True)]


def _number(score: Any, response: str, may_skip: bool) -> float:
    if isinstance(score, Blocked):
        return score
    try:
        number = math.inf if isinstance(score, str | bytes) else math.nan if score is None else float(score)
    except (TypeError, ValueError, OverflowError):
        number = math.inf
    # TRL takes NaN for None, which an array or a tensor cannot hold.
    if math.isfinite(number) or (may_skip and math.isnan(number)):
        return number
    fix = " (a Python reward may give None with python.arguments: trl)" if score is None else ""
    raise RewardError(
        f"the reward gave {_shown(score)} for the response {_shown(response)}; every score must be a finite number{fix}"
    )


def _shown(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 60 else text[:60] + "…"
