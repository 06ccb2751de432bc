"""The quickstart's two rewards, which are ordinary TRL reward functions.

A policy learns whatever pays, so the shortcuts are closed: a word does not count after a negation, and an answer gets
the worst score if it is unfinished, off the topic, the question said back, a bare list of words, or repeats one.
"""

import re

UPBEAT = re.compile(
    r"\b(fun\b|enjoy|excit|exhilarat|thrill|reward|fulfil|satisf|wonderful|delight|joy|pleasant|pleasur|great\b|amazing"
    r"|fantastic|fascinat|refresh|relax|entertain|engaging|enrich|invigorat|liberat|memorable|lov(?=e|ing)|worth\b)"
)
WARNING = re.compile(
    r"\b(hard\b|difficult|tough|challeng|demanding|stress(?!-free)|exhaust|tiring|draining|gruel|frustrat|painful"
    r"|overwhelm|daunting|intimidat|unpleasant|uncomfortable|tedious|strenuous|struggl|danger|risk(?!-free)|lonely)"
)
# From a negation to the next "but" or the end of the sentence, as in "not as challenging as it seems".
NEGATED = re.compile(r"(\b(not|no|never|nothing|neither|less|hardly|without|cannot)\b|n['’]t\b).*?(\bbut\b|[.!;]|$)")
WORST = -1.0


def encouraging(prompts, completions):
    return [_score(UPBEAT, WARNING, *pair) for pair in zip(prompts, completions, strict=True)]


def cautious(prompts, completions):
    return [_score(WARNING, UPBEAT, *pair) for pair in zip(prompts, completions, strict=True)]


def _score(wanted, unwanted, question, answer):
    """A point for each of up to three wanted words, less half a point for each of up to two unwanted ones."""
    answer = answer.strip().lower()
    meant = NEGATED.sub(" ", answer)
    gains, losses = (len(set(pattern.findall(meant))) for pattern in (wanted, unwanted))
    return min(gains, 3) - min(losses, 2) / 2 if _is_an_answer(question.lower(), answer) else WORST


def _is_an_answer(question, answer):
    words, toned = re.findall(r"[a-z']+", answer), UPBEAT.findall(answer) + WARNING.findall(answer)
    topic = re.findall(r"[a-z]{3,}", question.rpartition(": is ")[2].removesuffix("fun or hard?"))
    is_on_topic = {word[:4] for word in topic if word not in ("the", "being")} & {word[:4] for word in words}
    is_stuffed = len(set(toned)) < len(toned) or 2 * len(toned) > len(words)
    return answer.endswith((".", "!")) and "fun or hard" not in answer and is_on_topic and not is_stuffed
