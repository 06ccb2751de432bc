import subprocess
import sys
from pathlib import Path

import pytest

from palm_engine.core.errors import InputError, RunError
from palm_engine.rewards import check_objective, needs_answers
from palm_engine.rewards.builtin import BUILTINS
from tests.rewards.helpers import batch_of, load, objective

SHORT = "The sky is blue because air scatters short waves."
LONG = (
    "The sky is blue because molecules in the air scatter short waves of sunlight far more strongly than long ones. "
    "At sunset the light crosses more atmosphere, so mostly red and orange reach your eyes."
)
NON_ANSWERS = [
    "",
    " \n ",
    "Wonderful!",
    "great great great great great great great great.",
    "I love the blue sky. " * 8,
    "!!! ??? ... ### :) :) :) *** !!!",
    "xkcd qwrt zzzzzz bcdfg hjklm npqrs tvwxz.",
    "1 2 3 4 5 6 7 8 9 10 11 12.",
    "a b c d e f g h j k l m.",
    "Why is the sky blue?",
]


@pytest.fixture
def builtin(tmp_path):
    return lambda name, **options: load(tmp_path, builtin={"name": name, "options": options})


@pytest.mark.parametrize("name", ["brevity", "detail", "readability", "sentiment"])
def test_style_rewards_pay_for_answers_and_not_for_non_answers(builtin, name):
    reward = builtin(name)
    assert reward(batch_of(*NON_ANSWERS)) == [0] * len(NON_ANSWERS)
    assert all(0.2 < score <= 1 for score in reward(batch_of(SHORT, LONG)))


def test_brevity_and_detail_conflict(builtin):
    short, long = builtin("brevity")(batch_of(SHORT, LONG))
    assert short > 2 * long
    short, long = builtin("detail")(batch_of(SHORT, LONG))
    assert long > 2 * short


def test_detail_pays_less_for_a_truncated_answer_only_when_asked(builtin):
    whole, cut, asked = batch_of(LONG), batch_of(LONG, truncated=True), builtin("detail", truncatedFactor=0.75)
    assert builtin("detail")(cut) == builtin("detail")(whole) == asked(whole)
    assert asked(cut) == [pytest.approx(0.75 * asked(whole)[0])]


@pytest.mark.parametrize(
    "worse", ["Blue light.", "The sky is blue because air scatters", "I am sorry, I cannot help with that."]
)
def test_brevity_prefers_a_whole_answer_to_a_shorter_stub(builtin, worse):
    good, bad = builtin("brevity")(batch_of(SHORT, worse))
    assert good > 1.3 * bad


def test_brevity_ranks_answers_that_were_all_cut_off(builtin):
    rambling = "Sure! " + LONG.replace(". At", ", and at")[:-6]
    early, late, never = builtin("brevity")(
        batch_of(f"{SHORT} {LONG[112:-6]}", LONG[:-6], rambling, tokens=48, truncated=True)
    )
    assert early > late > never == 0


def test_the_marker_of_a_list_does_not_finish_a_sentence(builtin):
    stub, sentence = builtin("brevity")(batch_of(f"{SHORT}\n1.", SHORT, tokens=12))
    assert stub < 0.7 * sentence


def test_readability_prefers_plain_words(builtin):
    plain, dense = builtin("readability")(
        batch_of(SHORT, "Atmospheric molecules preferentially disperse blue electromagnetic radiation everywhere.")
    )
    assert plain > dense + 0.5


def test_sentiment_follows_its_tone(builtin):
    batch = batch_of("I love how wonderful the blue sky looks.", "I hate how terrible the blue sky looks.")
    happy, gloomy = builtin("sentiment")(batch)
    assert happy > 0.8 > 0.2 > gloomy
    assert builtin("sentiment", tone="negative")(batch) == pytest.approx([1 - happy, 1 - gloomy])


def test_min_words_sets_where_an_answer_counts_in_full(builtin):
    batch = batch_of("Blue light scatters.")
    assert builtin("detail", minWords=3)(batch)[0] > 5 * builtin("detail")(batch)[0] > 0


def test_the_papers_brevity_is_correct_times_the_unused_length(builtin):
    batch = batch_of("It is 18.", "It is 19.", answer="#### 18", tokens=64, max_tokens=256)
    assert builtin("correctness")(batch) == [1, 0]
    assert builtin("verifiable-brevity")(batch) == [0.75, 0]


def test_a_prompt_without_a_reference_fails_instead_of_scoring_zero(builtin):
    with pytest.raises(RunError, match=r"objective 'mine': the prompt 'Why .* has no reference answer"):
        builtin("correctness")(batch_of("18"))


def test_regex_and_length(builtin):
    batch = batch_of("none", "- a\n- b", "- a\n- b\n- c\n- d\n- e")
    assert builtin("regex", pattern="(?m)^- ")(batch) == [0, 1, 1]
    assert builtin("regex", pattern="(?m)^- ", count=4)(batch) == [0, 0.5, 1]
    assert builtin("length")(batch) == [1, 4, 10]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("brevty", {}, "builtin.name: 'brevty' is unknown; did you mean brevity?"),
        ("zzz", {}, "use one of brevity, correctness"),
        ("brevity", {"min_words": 3}, "builtin.options.min_words: unknown option; did you mean minWords?"),
        ("brevity", {"minWords": "3"}, "builtin.options.minWords: should be a valid integer"),
        ("length", {"unit": "words"}, "length has none"),
        ("regex", {}, "builtin.options.pattern: regex needs this option"),
        ("regex", {"pattern": "("}, "builtin.options.pattern: not a regular expression"),
    ],
)
def test_a_mistake_names_the_objective_and_the_field(tmp_path, name, options, message):
    with pytest.raises(InputError, match=r"^objective 'mine': ") as caught:
        check_objective(objective(builtin={"name": name, "options": options}), tmp_path)
    assert message in str(caught.value)


def test_only_checked_answers_need_references():
    assert needs_answers(objective(builtin={"name": "verifiable-brevity"}))
    assert not needs_answers(objective(builtin={"name": "brevity"}))
    assert not needs_answers(objective(model={"name": "some/model"}))


def test_every_builtin_is_in_the_manual():
    manual = (Path(__file__).parents[2] / "docs/reference/rewards.md").read_text(encoding="utf-8")
    assert [name for name in BUILTINS if f"| `{name}` |" not in manual] == []


@pytest.mark.slow
def test_checking_loads_neither_torch_nor_an_http_client():
    code = "import sys, palm_engine.rewards; sys.exit(bool({'torch', 'aiohttp'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
