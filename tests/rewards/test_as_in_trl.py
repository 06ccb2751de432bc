"""`python.arguments: trl` beside TRL's own GRPOTrainer: the same file, the same completions, the same scores."""

import importlib.util
import json
import math

import pytest

from palm_engine.core.errors import InputError, RunError
from palm_engine.inputs.pinning import check_sources
from palm_engine.rewards import load_rewards
from palm_engine.spec import parse_spec
from tests.training.runs import DIGITS, Runs, tiny_document

pytestmark = pytest.mark.slow

ROWS = [
    ("Diagonal of a 3 by 3 square?", r"By Pythagoras, $\boxed{3\sqrt{2}}$.", r"$\boxed{3\sqrt{2}}$", r"$\boxed{3}$"),
    (
        "Circumference of the unit circle?",
        r"It is $\boxed{2\pi}$.",
        r"<think>Hm.</think> $\boxed{2\pi}$",
        r"$\boxed{2}$",
    ),
    ("Expand it.", r"$\boxed{x^2-1}$", r"<think>$\boxed{x^2-1}$</think> $\boxed{x}$", r"<think>$\boxed{x^2-1}$ and"),
    (" Name a  city. ", "A large one.", "Paris, Paris, Paris, Paris, Paris, Paris.", ""),
]
EXTRAS = [{"Must Contain": ["3", "x"]}, {"Must Contain": ["pi"], "level": 2}, {"Must Contain": []}, {"level": 3}]
TRLS_OWN = {
    "accuracy_reward": None,
    "reasoning_accuracy_reward": None,
    "think_format_reward": None,
    "get_cosine_scaled_reward": {"max_len": 40},
    "get_repetition_penalty_reward": {"ngram_size": 2},
    "get_soft_overlong_punishment": {"max_completion_len": 24, "soft_punish_cache": 16},
}
USERS = {"lengths": None, "columns": None, "some_rows": None, "Counter": {"letter": "o"}, "factory": {"max_tokens": 9}}
CODE = """
import torch

def text(turn):
    return turn if isinstance(turn, str) else turn[-1]["content"]

def lengths(prompts, completions, completion_ids, **kwargs):
    return [len(p) + 100 * len(c) + 10_000 * len(ids) for p, c, ids in zip(prompts, completions, completion_ids)]

def columns(completions, solution, **kwargs):
    words = kwargs["Must Contain"]
    return [len(s) + sum(w in text(c) for w in ws or ()) / 4 for c, s, ws in zip(completions, solution, words)]

async def some_rows(completions, level, trainer_state, log_metric, log_extra, **kwargs):
    log_metric("seen", len(completions))
    log_extra("level", level)
    return [each and each * (trainer_state.global_step + len(text(c))) for c, each in zip(completions, level)]

class Counter:
    __name__ = "counter"

    def __init__(self, letter):
        self.letter = letter

    def __call__(self, completions, **kwargs):
        return torch.tensor([text(c).count(self.letter) or torch.nan for c in completions])

def factory(max_tokens):
    return lambda completion_ids, **kwargs: [min(len(ids), max_tokens) for ids in completion_ids]

def plain_words(completions, **kwargs):
    return [len(c.split()) for c in completions]

def thought(completions, **kwargs):
    return [len(c[0].get("reasoning_content", "")) for c in completions]

def absent(completions, difficulty, **kwargs): ...
"""


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    from tests.tiny_models import save_chat_model

    return save_chat_model(tmp_path_factory.mktemp("model"), layers=1)


def project(root, model, functions, arguments, as_messages):
    rows = [
        {"prompt": [{"role": "user", "content": prompt.strip()}] if as_messages else prompt, "solution": solution}
        | extra
        for (prompt, solution, *_), extra in zip(ROWS, EXTRAS, strict=True)
    ]
    (root / "rows.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    (root / "mine.py").write_text(CODE)
    objectives = [
        {"name": name, "python": {"function": f"{'trl.rewards' if name in TRLS_OWN else 'mine.py'}:{name}"}}
        for name in functions
    ]
    for each, options in zip(objectives, functions.values(), strict=True):
        each["python"] |= {"options": options or {}, "arguments": arguments}
    runs = Runs(tiny_document(model), root, str(root / "store"))
    return runs.changed(
        objectives=[*objectives, DIGITS], prompts={"train": [{"file": "rows.jsonl"}]}, search={"strategy": "adaptive"}
    )


def completions(tokenizer):
    """Two for each row. The one that ends with "and" was cut off."""
    texts = [text for _, _, *pair in ROWS for text in pair]
    return [tokenizer(text).input_ids + [tokenizer.eos_token_id] * (not text.endswith("and")) for text in texts]


def scored_by_palm(runs):
    from palm_engine.generation.base import base_model
    from palm_engine.generation.tokenizing import batch_of, training_prompts

    workspace, sources = runs.workspace(), runs.sources
    base = base_model(workspace, sources.model)
    questions = [question for question in training_prompts(workspace, base, sources).kept for _ in range(2)]
    batch = batch_of(base, questions, completions(base.tokenizer), 64)
    return [reward(batch) for reward in load_rewards(workspace, sources)[:-1]]


def scored_by_trl(root, model, functions):
    from palm_engine.generation.imports import import_trl_without_vllm

    import_trl_without_vllm()
    import trl.rewards
    from datasets import Dataset
    from trl import GRPOConfig, GRPOTrainer

    class Scripted(GRPOTrainer):
        def _generate_single_turn(self, *_, **__):
            return completions(self.processing_class), None, None

        def _calculate_rewards(self, *arguments):
            self.scores = super()._calculate_rewards(*arguments)
            return self.scores

    spec = importlib.util.spec_from_file_location("mine", root / "mine.py")
    spec.loader.exec_module(mine := importlib.util.module_from_spec(spec))
    found = {name: getattr(trl.rewards if name in TRLS_OWN else mine, name) for name in functions}
    rewards = [found[name] if options is None else found[name](**options) for name, options in functions.items()]
    rows = Dataset.from_json(str(root / "rows.jsonl"), cache_dir=str(root / "cache"))
    config = GRPOConfig(str(root / "trl"), per_device_train_batch_size=8, num_generations=2, use_cpu=True, bf16=False)
    trainer = Scripted(str(model), rewards, config, rows)
    trainer.model.train()
    trainer.state.global_step = 3
    trainer._generate_and_score_completions([row for row in rows for _ in range(2)])
    return trainer.scores.T.tolist()


def assert_alike(ours, theirs):
    assert len(ours) == len(theirs)
    for our_scores, their_scores in zip(ours, theirs, strict=True):
        assert our_scores == pytest.approx(their_scores, abs=1e-6, nan_ok=True)
        assert len({score for score in our_scores if not math.isnan(score)}) > 1


def test_all_of_trls_rewards_and_users_own_score_as_in_trl(tmp_path, model):
    import trl.rewards

    assert set(trl.rewards.__all__) - {"accuracy_rewards", "format_rewards", "other_rewards"} == set(TRLS_OWN)
    functions = TRLS_OWN | USERS
    ours = scored_by_palm(project(tmp_path, model, functions, "trl", as_messages=True))
    assert_alike(ours, scored_by_trl(tmp_path, model, functions))
    assert ours[0][:4] == [1, 0, 1, 0]
    assert math.isnan(ours[0][-1])
    assert_alike(scored_by_palm(project(tmp_path, model, TRLS_OWN, "trl-chat", as_messages=False)), ours[:6])


def test_text_prompts_give_text_as_in_trl(tmp_path, model):
    functions = USERS | {"plain_words": None}
    ours = scored_by_palm(project(tmp_path, model, functions, "trl", as_messages=False))
    assert_alike(ours, scored_by_trl(tmp_path, model, functions))


@pytest.mark.parametrize(
    ("function", "arguments", "error", "message"),
    [
        ("plain_words", "palm", RunError, "no attribute 'split'; .*python.arguments: trl"),
        ("some_rows", "palm", InputError, "'level'.*python.arguments: trl"),
        ("absent", "trl", InputError, "requires difficulty, but the prompts have no such column .*Must Contain"),
        ("think_format_reward", "trl", RunError, "trl-chat"),
        ("Counter", "trl", InputError, "python.options: cannot make .*'letter'"),
    ],
)
def test_a_failure_names_the_setting_that_mends_it(tmp_path, model, function, arguments, error, message):
    with pytest.raises(error, match=message):
        scored_by_palm(project(tmp_path, model, {function: None}, arguments, as_messages=False))


@pytest.mark.parametrize("function", [*TRLS_OWN, "columns", "some_rows", "lengths"])
def test_a_function_that_would_miss_trls_arguments_draws_a_warning_before_any_run(tmp_path, model, function):
    def warnings(arguments):
        runs = project(tmp_path, model, {function: (TRLS_OWN | USERS)[function]}, arguments, as_messages=True)
        return [
            note for note in check_sources(parse_spec(runs.document), tmp_path)[0] if "python.arguments: trl" in note
        ]

    assert len(warnings("palm")) == (function not in ("think_format_reward", "lengths"))
    assert not warnings("trl")


def test_the_arguments_name_new_runs(tmp_path, model):
    names = {
        project(tmp_path, model, {"lengths": None}, arguments, as_messages=False).tasks.trained([1, 1]).policy
        for arguments in ("palm", "trl", "trl-chat")
    }
    assert len(names) == 3


def test_a_tokenizer_that_parses_responses_gives_the_same_messages_as_in_trl(tmp_path):
    from trl.chat_template_utils import qwen3_template

    from tests.tiny_models import chat_tokenizer, save_chat_model

    model, tokenizer = save_chat_model(tmp_path / "model", layers=1), chat_tokenizer()
    tokenizer.response_template = qwen3_template
    tokenizer.save_pretrained(model)
    ours = scored_by_palm(project(tmp_path, model, {"thought": None}, "trl", as_messages=True))
    assert_alike(ours, scored_by_trl(tmp_path, model, {"thought": None}))
