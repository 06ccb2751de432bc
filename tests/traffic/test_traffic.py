"""`palm traffic`, on what the real router logged, and its intervals where the truth is known."""

import random

import pytest
from msgspec.structs import replace

from palm_engine.inputs.prompts.options import Options
from palm_engine.traffic.entries import LoggedRating
from palm_engine.traffic.prompts import prompt_of
from palm_engine.traffic.ratings import feedback_of

HELLO = {"role": "user", "content": "Hello"}
BRIEF = {"role": "system", "content": "Be brief."}


def ratings(luck, release, mean, callers=40, start=0):
    """Each caller has a taste of their own, and some rate far more than others."""
    for caller in range(callers):
        taste = luck.betavariate(mean, 1 - mean)
        for number in range(luck.choice([1, 2, 30])):
            rating = "good" if luck.random() < taste else "bad"
            yield LoggedRating(f"{release}-{caller}-{number}", start + luck.random(), release, "p", str(caller), rating)


@pytest.mark.parametrize("truth", [0.0, -0.4])
def test_the_interval_of_a_difference_holds_though_each_callers_ratings_are_alike(truth):
    luck = random.Random(0)
    found = [feedback_of([*ratings(luck, 1, 0.7), *ratings(luck, 2, 0.7 + truth)]).differences[0] for _ in range(200)]
    assert sum(each.low <= truth <= each.high for each in found) >= 190
    assert all(each.same_period for each in found)
    assert sum(each.high < 0 for each in found) == pytest.approx(195 if truth else 0, abs=5)


def test_a_canary_is_compared_with_the_release_that_served_beside_it_in_that_time():
    luck = random.Random(0)
    before = [replace(each, id=f"old {each.id}") for each in ratings(luck, 1, 0.05)]
    logged = [*before, *ratings(luck, 2, 0.5), *ratings(luck, 1, 0.9, start=5), *ratings(luck, 3, 0.5, start=5)]
    last = feedback_of(logged).differences[-1]
    assert (last.old, last.new, last.same_period, last.high < 0) == (1, 3, True, True)


def test_the_last_rating_counts_and_releases_of_different_times_are_marked():
    changed = [LoggedRating("a", time, 1, "p", None, rating) for time, rating in ((2, "bad"), (1, "good"))]
    found = feedback_of([*changed, *ratings(random.Random(0), 2, 0.5, start=9)])
    assert (found.releases[0].ratings, found.releases[0].good, found.differences[0].same_period) == (1, 0, False)
    assert found.releases[0].high == pytest.approx(0.7935, abs=1e-4)


@pytest.mark.parametrize(
    ("logged", "messages"),
    [
        ({"messages": [BRIEF, HELLO]}, [BRIEF, HELLO]),
        ({"instructions": "Be brief.", "input": "Hello"}, [BRIEF, HELLO]),
        ({"input": [{"role": "user", "content": [{"type": "input_text", "text": "Hello"}]}]}, [HELLO]),
        ({"system": [{"type": "text", "text": "Be brief."}], "messages": [HELLO]}, [BRIEF, HELLO]),
        ({"prompt": "Hello"}, [HELLO]),
        ({"prompt": [1, 2, 3]}, None),
        ({"messages": [{"role": "user", "content": [{"type": "image_url", "image_url": {"url": "a"}}]}]}, None),
        ({"messages": [HELLO], "tools": [{"type": "function", "function": {"name": "f"}}]}, None),
        ({"messages": []}, None),
        ({"messages": {"a": 1}}, None),
        ({}, None),
    ],
)
def test_each_apis_request_becomes_a_prompt_or_is_left_out(logged, messages):
    prompt = prompt_of(logged, Options(parser=3))
    assert (prompt and prompt.messages) == messages
