"""What reasoning and tool-calling models need: template variables, tool definitions and stop strings."""

import json

import pytest

from palm_engine.core.errors import InputError
from palm_engine.generation.stops import StopStrings
from palm_engine.serving.defaults import request_defaults
from palm_engine.spec import parse_spec
from tests.tasks import making

pytestmark = pytest.mark.slow

TEMPLATE = (
    "{% if tools %}Tools: {{ tools | tojson }}\n{% endif %}{% for turn in messages %}"
    "{{ turn.role }}: {{ turn.content }}"
    "{% for call in turn.tool_calls or [] %}{{ call.function | tojson }}{% endfor %}|"
    "{% endfor %}assistant: {% if enable_thinking is defined and not enable_thinking %}<think></think>{% endif %}"
)


def rendered(runs):
    from palm_engine.generation.base import base_model
    from palm_engine.generation.tokenizing import training_prompts

    workspace, sources = runs.workspace(), runs.sources
    base = base_model(workspace, sources.model)
    questions = training_prompts(workspace, base, sources)
    return [base.tokenizer.decode(list(question.token_ids)) for question in questions.kept], questions.warnings


def test_template_variables_reach_the_prompt_and_name_new_runs(runs):
    thinking = runs.changed(prompts={"chatTemplate": TEMPLATE})
    direct = thinking.changed(prompts={"chatTemplateKwargs": {"enable_thinking": False}})
    assert rendered(thinking)[0][0] == "user: Tell me about rain.|assistant: "
    texts, warnings = rendered(direct)
    assert (texts[0], warnings) == ("user: Tell me about rain.|assistant: <think></think>", [])
    assert thinking.tasks.trained([1, 1]).policy != direct.tasks.trained([1, 1]).policy


def test_a_variable_that_can_have_no_effect_is_named(runs):
    [warning] = rendered(runs.changed(prompts={"chatTemplateKwargs": {"enable_thinking": False}}))[1]
    assert "never reads enable_thinking" in warning
    with pytest.raises(InputError, match="chatTemplateKwargs: tokenize"):
        rendered(runs.changed(prompts={"chatTemplateKwargs": {"tokenize": True}}))


def test_each_prompt_is_rendered_with_its_own_tools_and_tool_turns(runs):
    tool = {"type": "function", "function": {"name": "weather", "parameters": {}}}
    call = {"type": "function", "function": {"name": "weather", "arguments": {"city": "Oslo"}}}
    turns = [{"role": "assistant", "tool_calls": [call]}, {"role": "tool", "content": "Rain"}]
    rows = [
        {"messages": [{"role": "user", "content": "Oslo?"}, *turns], "tools": [tool]},
        {"messages": [{"role": "user", "content": "Hi"}]},
    ]
    (runs.root / "rows.jsonl").write_text("\n".join(map(json.dumps, rows)))
    runs = runs.changed(prompts={"train": [{"file": "rows.jsonl"}], "tools": True})
    assert "never reads tools" in rendered(runs)[1][0]
    assert rendered(runs.changed(prompts={"chatTemplate": TEMPLATE}))[0] == [
        f"Tools: {json.dumps([tool])}\nuser: Oslo?|assistant: {json.dumps(call['function'])}|tool: Rain|assistant: ",
        "user: Hi|assistant: ",
    ]


@pytest.mark.parametrize(
    ("text", "strings", "kept"),
    [
        ("It is 4.\nHuman: and", ["\nHuman:"], "It is 4."),
        ("a story 世界 more", ["界"], "a story 世"),
        ("The mountains", ["mountains", "un"], "The mo"),
        ("Rain", ["Human:"], "Rain"),
    ],
)
def test_a_stop_string_ends_a_response_at_the_token_that_completes_it(text, strings, kept):

    from tests.tiny_models import chat_tokenizer

    stops = StopStrings(strings, tokenizer := chat_tokenizer())
    ids = tokenizer(text).input_ids
    length = next((count for count in range(1, len(ids)) if stops.reached(ids[:count])), len(ids))
    assert stops.length(ids) == length
    assert stops.cut(tokenizer.decode(ids[:length])) == kept


def test_training_and_evaluation_stop_at_a_stop_string(runs):
    from palm_engine.records.curves import Curves, curves_key

    def tokens_in_training(runs, task):
        return runs.store.read(curves_key(task.policy), Curves).steps[0].tokens

    stopping = runs.changed(prompts={"stop": ["e", "a"]})
    (whole, whole_report), (stopped, report) = runs.train(), stopping.train()
    assert any("e" in each.response for each in runs.responses(whole))
    assert not any({"e", "a"} & set(each.response) for each in stopping.responses(stopped))
    assert report.truncated < whole_report.truncated
    assert report.mean_tokens < whole_report.mean_tokens
    assert tokens_in_training(stopping, stopped) < tokens_in_training(runs, whole)


def test_vllms_rollouts_are_cut_where_the_stop_string_ends(runs):
    """vLLM's engine runs ahead of the process that reads its text."""
    from types import SimpleNamespace

    from palm_engine.generation.imports import import_trl_without_vllm

    import_trl_without_vllm()
    from palm_engine.generation.base import base_model
    from palm_engine.training.grpo import build_trainer
    from palm_engine.training.layout import Layout
    from palm_engine.training.rollout_plan import RolloutPlan
    from palm_engine.training.rollouts import Rollouts
    from palm_engine.training.settings import rollout_settings

    runs = runs.changed(prompts={"stop": [" sea"]})
    runs.do(runs.tasks.base())
    workspace, task = runs.workspace(), runs.tasks.trained((1, 1))
    base = base_model(workspace, task.sources.model)
    trainer = build_trainer(workspace, making(task).run, base, Layout(), workspace.scratch)
    late, kept, unstopped = base.tokenizer(["the sea and the sky", "the sea", "the sky"]).input_ids
    written = Rollouts([late, unstopped], [[-1.0] * len(late), [-1.0] * len(unstopped)])
    trainer.sample_with(SimpleNamespace(is_comparable=True, sample=lambda *_: written))
    trainer.model.train()
    trainer.num_generations = 2
    batch = trainer._generate_and_score_completions([{"prompt": "0"}] * 2)
    rows = zip(batch["completion_ids"], batch["completion_mask"], strict=True)
    assert [ids[mask > 0].tolist() for ids, mask in rows] == [kept, unstopped]
    plan = RolloutPlan(sampler="vllm-colocate", merges=True)
    assert rollout_settings(workspace.spec, None, plan)["generation_kwargs"] == {"stop": [" sea"]}


def test_the_router_fills_in_the_same_variables_and_stop_strings(runs):
    prompts = {"stop": ["END"], "chatTemplateKwargs": {"enable_thinking": False}}
    for serving in ({}, {"extraArgs": ["--generation-config", "vllm"]}):
        defaults = request_defaults(parse_spec(runs.changed(prompts=prompts, serving=serving).document))
        assert (defaults["stop"], defaults["chat_template_kwargs"]) == (["END"], {"enable_thinking": False})
