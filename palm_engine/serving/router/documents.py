"""What the router tells callers about the portfolio, without asking vLLM."""

from collections.abc import Iterable, Sequence
from operator import mul

from palm_engine.serving.router.fleet import Fleet
from palm_engine.serving.router.interview import Quiz
from palm_engine.serving.router.table import Routing

Document = dict[str, object]


def model_list(fleet: Fleet, created: int) -> Document:
    routes = fleet.table.routes
    names = dict.fromkeys([routes.name, *routes.profiles, *fleet.table.names.values(), *fleet.targets])
    return {"object": "list", "data": [model_card(fleet, name, created) for name in names]}


def model_card(fleet: Fleet, name: str, created: int) -> Document:
    target = fleet.targets[fleet.table.choose(name, "model").order[0]]
    # A server that has been asleep since this router started has listed nothing. All are started alike.
    known = (each.backend.context_length for each in fleet.targets.values())
    length = None if target.route.hosted else target.backend.context_length or min(filter(None, known), default=None)
    card = {"id": name, "object": "model", "created": created, "owned_by": "palm"}
    return {**card, "max_model_len": length, "policy": target.route.id, "policy_name": target.name}


def route(fleet: Fleet, choice: Routing) -> Document:
    ranking = [_policy(fleet, policy, choice.preference) for policy in choice.order]
    preference = choice.preference and _by_objective(fleet, choice.preference)
    return {**ranking[0], "preference": preference, "alternatives": ranking[1:]}


def portfolio(fleet: Fleet) -> Document:
    routes = fleet.table.routes
    return {
        "name": routes.name,
        "objectives": [
            {"name": name, "direction": "minimize" if minimized else "maximize"}
            for name, minimized in zip(routes.objectives, routes.minimized, strict=True)
        ],
        "default_preference": _by_objective(fleet, routes.default_preference),
        "profiles": {name: _by_objective(fleet, preference) for name, preference in routes.profiles.items()},
        "policies": [_policy(fleet, policy, None) for policy in fleet.targets],
        "request_defaults": routes.request_defaults,
        "evaluation": {"system": routes.system, "max_tokens": routes.evaluated_tokens},
        "quiz": fleet.quiz is not None,
    }


def quiz_step(fleet: Fleet, quiz: Quiz, choices: object) -> Document:
    step = quiz.step(quiz.read_picks(choices))
    preference = _by_objective(fleet, step.preference or fleet.table.routes.default_preference)
    target = fleet.targets[fleet.table.choose(preference, "preference").order[0]]
    asked = quiz.questions[step.question] if step.question else None
    return {
        "preference": preference,
        "model": "+".join(f"{name}={share!r}" for name, share in preference.items()),
        "policy": target.route.id,
        "name": target.name,
        "question": asked and {"id": step.question, "prompt": asked.prompt, "answers": asked.answers},
    }


def _policy(fleet: Fleet, policy: str, preference: Sequence[float] | None) -> Document:
    target = fleet.targets[policy]
    return {
        "policy": policy,
        "name": target.name,
        "ready": target.up,
        "asleep": target.asleep,
        "prompted": bool(target.route.system),
        "hosted": bool(target.route.hosted),
        "rewards": _by_objective(fleet, target.route.rewards),
        "scaled": _by_objective(fleet, target.route.scaled),
        "share": target.route.share,
        **({"value": sum(map(mul, preference, target.route.scaled))} if preference else {}),
    }


def _by_objective(fleet: Fleet, vector: Iterable[float]) -> dict[str, float]:
    return dict(zip(fleet.table.routes.objectives, vector, strict=True))
