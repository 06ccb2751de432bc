from palm_engine.inputs.prompts import Prompt
from palm_engine.records.reports import Pin, Sources
from palm_engine.rewards import Batch, code_digest, load_rewards
from palm_engine.spec import Objective, parse_spec
from palm_engine.store import Store
from palm_engine.store.workspace import Workspace

QUESTION = "Why is the sky blue?"


def batch_of(*responses, question=QUESTION, answer=None, max_tokens=48, tokens=None, truncated=False):
    """By default a response has a token for each word."""
    messages = [{"role": "user", "content": question}] if isinstance(question, str) else question
    return Batch(
        prompts=[Prompt(messages=messages, answer=answer)] * len(responses),
        responses=list(responses),
        token_ids=[[7] * (tokens or len(response.split())) for response in responses],
        truncated=[truncated] * len(responses),
        max_tokens=max_tokens,
    )


def objective(**reward):
    return Objective.model_validate({"name": "mine", **reward})


def workspace_with(root, **reward):
    """The reward is the second objective, named `mine`."""
    objectives = [{"name": "other", "builtin": {"name": "length"}}, {"name": "mine", **reward}]
    spec = parse_spec({"model": {"name": "base"}, "objectives": objectives, "prompts": {"train": [{"inline": ["Hi"]}]}})
    return Workspace(spec=spec, store=Store(str(root / "store")), root=root, scratch=root)


def sources_of(workspace):
    return Sources(
        model=Pin(digest=""),
        rewards=[Pin(digest=code_digest(each, workspace.root, workspace.store)) for each in workspace.spec.objectives],
        experts=[None, None],
        policies=[],
        train_prompts="",
        evaluation_prompts="",
        train_count=0,
        evaluation_count=0,
    )


def load(root, **reward):
    workspace = workspace_with(root, **reward)
    return load_rewards(workspace, sources_of(workspace))[1]
