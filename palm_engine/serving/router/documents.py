"""What the router tells callers about the portfolio, without asking vLLM."""

from collections.abc import Iterable, Sequence
from operator import mul

from palm_engine.records.reports import QuizQuestion
from palm_engine.serving.router.interview import Quiz
from palm_engine.serving.router.releases import Release
from palm_engine.serving.router.table import Routing

Document = dict[str, object]


def model_list(release: Release, created: int) -> Document:
    routes = release.table.routes
    names = dict.fromkeys([routes.name, *routes.profiles, *release.table.names.values(), *release.targets])
    return {"object": "list", "data": [model_card(release, name, created) for name in names]}


def model_card(release: Release, name: str, created: int) -> Document:
    target = release.targets[release.table.choose(name, "model").order[0]]
    # A server that has been asleep since this router started has listed nothing. All are started alike.
    known = (each.backend.context_length for each in release.targets.values())
    length = None if target.route.hosted else target.backend.context_length or min(filter(None, known), default=None)
    card = {"id": name, "object": "model", "created": created, "owned_by": "palm"}
    return {**card, "max_model_len": length, "policy": target.route.id, "policy_name": target.name}


def route(release: Release, choice: Routing) -> Document:
    ranking = [_policy(release, policy, choice.preference) for policy in choice.order]
    preference = choice.preference and _by_objective(release, choice.preference)
    return {**ranking[0], "release": release.number, "preference": preference, "alternatives": ranking[1:]}


def portfolio(release: Release) -> Document:
    routes = release.table.routes
    return {
        "name": routes.name,
        "release": release.number,
        "objectives": [
            {"name": name, "direction": "minimize" if minimized else "maximize"}
            for name, minimized in zip(routes.objectives, routes.minimized, strict=True)
        ],
        "default_preference": _by_objective(release, routes.default_preference),
        "profiles": {name: _by_objective(release, preference) for name, preference in routes.profiles.items()},
        "policies": [_policy(release, policy, None) for policy in release.targets],
        "request_defaults": routes.request_defaults,
        "evaluation": {"system": routes.system, "max_tokens": routes.evaluated_tokens},
        "quiz": release.quiz is not None,
        "example": _example(routes.quiz or []),
    }


def quiz_step(release: Release, quiz: Quiz, choices: object) -> Document:
    step = quiz.step(quiz.read_picks(choices))
    preference = _by_objective(release, step.preference or release.table.routes.default_preference)
    target = release.targets[release.table.choose(preference, "preference").order[0]]
    asked = quiz.questions[step.question] if step.question else None
    return {
        "preference": preference,
        "model": "+".join(f"{name}={share!r}" for name, share in preference.items()),
        "policy": target.route.id,
        "name": target.name,
        "question": asked and {"id": step.question, "prompt": asked.prompt, "answers": asked.answers},
    }


def _example(questions: Sequence[QuizQuestion]) -> str | None:
    """The prompt on which two survivors trade the objectives off most. Only a quiz may show evaluation prompts."""
    best = max(questions, key=lambda question: min(max(question.difference), -min(question.difference)), default=None)
    return best.prompt if best else None


def _policy(release: Release, policy: str, preference: Sequence[float] | None) -> Document:
    target = release.targets[policy]
    return {
        "policy": policy,
        "name": target.name,
        "ready": target.up,
        "asleep": target.asleep,
        "prompted": bool(target.route.system),
        "hosted": bool(target.route.hosted),
        "rewards": _by_objective(release, target.route.rewards),
        "scaled": _by_objective(release, target.route.scaled),
        "share": target.route.share,
        **({"value": sum(map(mul, preference, target.route.scaled))} if preference else {}),
    }


def _by_objective(release: Release, vector: Iterable[float]) -> dict[str, float]:
    return dict(zip(release.table.routes.objectives, vector, strict=True))
