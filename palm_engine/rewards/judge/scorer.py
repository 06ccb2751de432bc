"""Asks a judge behind an OpenAI-compatible endpoint about each response."""

from string import ascii_letters

from palm_engine.core.errors import InputError
from palm_engine.hosted.chat import Chat, check_endpoint
from palm_engine.inputs.prompts import Prompt
from palm_engine.rewards.base import Batch, Blocked, RewardError, last_question
from palm_engine.rewards.judge.question import question, reminder
from palm_engine.rewards.judge.verdict import score_of
from palm_engine.spec import JudgeReward

# Every server that gives log-probabilities allows this many.
_FEWEST_CANDIDATES = 5


def check_judge(judge: JudgeReward) -> None:
    check_endpoint(judge, "judge")
    if letters := [choice for choice in judge.choices if len(choice.strip()) == 1 and choice.strip() in ascii_letters]:
        raise InputError(f"judge.choices: the choices are labelled A, B, C and so on; give words for {letters[0]!r}")


class JudgeScorer:
    def __init__(self, judge: JudgeReward, variable: str, worst: int = 0) -> None:
        """`variable` names an environment variable that may hold the key. `worst` is the objective's worst score."""
        self._judge, self._worst = judge, worst
        settings = {
            "temperature": 0,
            "max_tokens": judge.max_tokens,
            "logprobs": True,
            "top_logprobs": max(_FEWEST_CANDIDATES, len(judge.choices)),
        }
        self._chat = Chat(judge, "judge", settings, variable)

    def __call__(self, batch: Batch) -> list[float]:
        asked = [question(self._judge, *row) for row in zip(batch.prompts, batch.responses, strict=True)]
        # Equal responses in a group must tie, and need not be paid for twice.
        rows, scores = {text: row for row, text in enumerate(asked)}, {}

        async def score(text: str) -> None:
            scores[text] = await self._score(text, batch.prompts[rows[text]], batch.responses[rows[text]])

        self._chat.service.for_each(rows, score, self._judge.concurrency)
        return [scores[text] for text in asked]

    async def _score(self, text: str, prompt: Prompt, response: str) -> float:
        judge, chat, tries = self._judge, self._chat, self._judge.retries + 1
        for attempt in range(tries):
            # Greedy decoding would only repeat a reply that failed even with the reminder.
            warmer = {"temperature": 1} if attempt > 1 and chat.settings.get("temperature") == 0 else {}
            reply = await chat.ask([{"role": "user", "content": text + (reminder(judge) if attempt else "")}], **warmer)
            if reply.blocked:
                return self._blocked(prompt, response)
            if (score := score_of(reply, judge.choices)) is not None:
                return score
        said, fix = chat.service.quoted(reply.message.said), "use a judge that follows instructions better"
        if reply.truncated:
            limits = [f"options.{name}" for name in ("max_completion_tokens", "max_tokens") if judge.options.get(name)]
            limit = limits[0] if limits else f"maxTokens ({judge.max_tokens})"
            fix = f"it was cut off, so raise judge.{limit} or switch its thinking off"
        raise RewardError(f"the judge gave no readable verdict in {tries} tries, and last said {said!r}; {fix}")

    def _blocked(self, prompt: Prompt, response: str) -> Blocked:
        if self._judge.blocked_score is not None:
            return Blocked(self._judge.blocked_score)
        # The same seed would draw the same response, so trying again cannot help.
        raise InputError(
            f"the content filter of {self._chat.service.address} blocked the response {response[:80]!r} to "
            f"{last_question(prompt.messages)[:80]!r}; to go on, set judge.blockedScore: {self._worst}, which gives "
            "such responses the worst score and keeps the work so far"
        )
