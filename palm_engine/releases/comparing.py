"""How every preference fares under one release against another, from their survivors' stored answers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count, takewhile

import numpy as np

from palm_engine.compat.unkeyed import by_prompt_without_keys
from palm_engine.core.errors import InputError
from palm_engine.evaluation.skipped import filled, scores_of
from palm_engine.evaluation.stored_scores import response_key
from palm_engine.inputs.prompts import Prompt, stored_prompts
from palm_engine.inputs.prompts.split import prompt_identity
from palm_engine.portfolio.arrays import Floats
from palm_engine.portfolio.comparison import Corner, Side, compare, mean_interval
from palm_engine.portfolio.gains import win_rate
from palm_engine.portfolio.groups import Groups
from palm_engine.records.comparison import Comparison, PreferenceChange, RewardChange, SideBySide
from palm_engine.records.estimates import FEWEST_PROMPTS
from palm_engine.records.release import Release, SharedObjective
from palm_engine.records.reports import Response, Responses
from palm_engine.spec import parse_spec
from palm_engine.store import Store, responses_key

_ANSWERS_SHOWN = 3
_LONGEST_TEXT = 2000


@dataclass(frozen=True)
class _Answered:
    """One release's survivors on the prompts of the comparison."""

    release: Release
    responses: list[list[list[Response]]]
    """By survivor, prompt and sample."""
    rewards: Floats
    side: Side


def compare_releases(store: Store, old: Release, new: Release, old_results: Sequence[str]) -> Comparison:
    """`old_results` hold the old survivors' answers to the new one's prompts, scored by its rewards."""
    shared = new.objectives_shared_with(old)
    prompts = stored_prompts(store, new.sources.evaluation_prompts)
    results = (old_results, [policy.task for policy in new.outcome.portfolio])
    sides = [[_by_prompt(store, result, prompts) for result in side] for side in results]
    answered = [row for row in range(len(prompts)) if all(each[row] for side in sides for each in side)]
    trained = _trained_on(store, old) | _trained_on(store, new)
    rows = [row for row in answered if trained.isdisjoint([prompt_identity(prompts[row]), prompts[row].group])]
    if len(rows) < FEWEST_PROMPTS:
        raise InputError(
            f"both have answered only {len(rows)} evaluation prompts that neither was trained on, and it takes "
            f"{FEWEST_PROMPTS}; add some under prompts.evaluation"
        )
    has_one_base = old.sources.model.digest == new.sources.model.digest
    counts_kl = has_one_base and old.outcome.compares_kl and new.outcome.compares_kl
    per_reward, per_nat = _scale(old, new, shared)

    def of(release: Release, side: list[list[list[Response]]], columns: list[int]) -> _Answered:
        responses = [[each[row] for row in rows] for each in side]
        rewards = np.array([_rewards(each, shared) for each in responses])
        kl = np.array([[np.mean([one.kl or 0.0 for one in samples]) for samples in each] for each in responses])
        routing = np.array([policy.scaled for policy in release.outcome.portfolio])[:, columns]
        scores = rewards * per_reward - kl[..., None] * per_nat * counts_kl
        return _Answered(release, responses, rewards, Side(scores, routing))

    before, after = of(old, sides[0], [each.old for each in shared]), of(new, sides[1], [each.new for each in shared])
    names, groups = [each.name for each in shared], Groups.of(prompts[row].group for row in rows)
    if groups.count < FEWEST_PROMPTS:
        raise InputError(f"their prompts come in only {groups.count} groups, and it takes {FEWEST_PROMPTS}; add some")
    change = compare(before.side, after.side, groups)
    labelled = {_label(names, change.worst.weight): change.worst}
    for weight in (*np.eye(len(names)), np.full(len(names), 1 / len(names))):
        corner = Corner(weight, int(before.side.routed(weight)), int(after.side.routed(weight)))
        labelled.setdefault(_label(names, weight), corner)
    return Comparison(
        old=old.number,
        new=new.number,
        objectives=names,
        prompts=len(rows),
        left_out=len(answered) - len(rows),
        counts_kl=counts_kl,
        gain=change.gain,
        wins=win_rate(after.rewards * per_reward, after.side.routing, before.rewards * per_reward, before.side.routing),
        is_worse=change.is_worse,
        preferences=[_preference(label, corner, names, before, after, groups) for label, corner in labelled.items()],
        notes=list(_notes(old, new, shared, has_one_base)),
    )


def _scale(old: Release, new: Release, shared: list[SharedObjective]) -> tuple[Floats, Floats]:
    """What a unit of each reward, and a nat of KL, are worth. The old scale says nothing about another reward."""
    per_reward, per_nat = [], []
    for each in shared:
        release, at = (old, each.old) if each.has_its_reward else (new, each.new)
        if release.units is None:
            raise InputError(f"the store had no reward scale for release {release.number}")
        per_reward.append(1 / (release.units[at] * release.outcome.value_range[at]))
        per_nat.append(parse_spec(release.spec).training.beta / release.outcome.value_range[at])
    return np.array(per_reward), np.array(per_nat)


def _trained_on(store: Store, release: Release) -> set[bytes | str]:
    """Its training prompts, and their groups."""
    if not (release.sources.train_count and any(policy.weight for policy in release.outcome.portfolio)):
        return set()
    prompts = stored_prompts(store, release.sources.train_prompts)
    return {*map(prompt_identity, prompts), *(prompt.group for prompt in prompts if prompt.group)}


def _by_prompt(store: Store, result: str, prompts: list[Prompt]) -> list[list[Response]]:
    """Each prompt's samples. A prompt that is listed twice has them the first time."""
    if (stored := store.read_if_whole(responses_key(result), Responses)) is None:
        raise InputError(f"{store.url}/{responses_key(result)} is missing or damaged")
    if not all(response.key for response in stored.responses):
        return by_prompt_without_keys(stored.responses, prompts)
    keyed = {response.key: response for response in stored.responses}
    keys = (takewhile(keyed.__contains__, (response_key(prompt, sample) for sample in count())) for prompt in prompts)
    return [[keyed.pop(key) for key in each] for each in keys]


def _rewards(responses: list[list[Response]], shared: list[SharedObjective]) -> Floats:
    """One survivor's, with a row for each prompt."""
    scores = scores_of([each for samples in responses for each in samples])[:, [each.new for each in shared]]
    if (unscored := np.isnan(scores).all(axis=0)).any():
        raise InputError(f"objective {shared[int(unscored.argmax())].name!r} applies to none of the prompts")
    sizes = np.array(list(map(len, responses)))
    return np.asarray(np.add.reduceat(filled(scores), sizes.cumsum() - sizes) / sizes[:, None])


def _preference(
    label: str, corner: Corner, names: list[str], before: _Answered, after: _Answered, groups: Groups
) -> PreferenceChange:
    weight, was, now = corner
    gains = (after.side.scores[now] - before.side.scores[was]) @ weight
    # The answers that lose most, that gain most, and that are typical.
    order = np.argsort(gains, kind="stable")
    shown = order[np.linspace(0, len(order) - 1, _ANSWERS_SHOWN).astype(int)]
    pairs = [(before.responses[was][row][0], after.responses[now][row][0]) for row in shown]
    return PreferenceChange(
        label=label,
        weight=weight.tolist(),
        old_policy=before.release.outcome.portfolio[was].label,
        new_policy=after.release.outcome.portfolio[now].label,
        gain=mean_interval(gains, groups),
        rewards=[
            RewardChange(objective=name, old=old.mean(), new=new.mean(), change=mean_interval(new - old, groups))
            for name, old, new in zip(names, before.rewards[was].T, after.rewards[now].T, strict=True)
        ],
        answers=[SideBySide(prompt=_cut(a.prompt), old=_cut(a.response), new=_cut(b.response)) for a, b in pairs],
    )


def _label(names: list[str], weight: Floats) -> str:
    """As a caller would ask for it."""
    return ",".join(f"{name}={share:g}" for name, share in zip(names, weight.round(2), strict=True) if share)


def _cut(text: str) -> str:
    return text if len(text) <= _LONGEST_TEXT else f"{text[:_LONGEST_TEXT]}…"


def _notes(old: Release, new: Release, shared: list[SharedObjective], has_one_base: bool) -> Iterator[str]:
    for release, places in ((old, [each.old for each in shared]), (new, [each.new for each in shared])):
        if own := [name for at, name in enumerate(release.outcome.objectives) if at not in places]:
            yield f"Only release {release.number} has {', '.join(own)}, so that is left out of every preference."
    if changed := [each.name for each in shared if not each.has_its_reward]:
        yield (
            f"The reward of {', '.join(changed)} differs between them. Release {new.number}'s scores both, on that "
            "release's scale."
        )
    if not has_one_base:
        yield "Their base models differ, so KL is left out."
    elif not (old.outcome.compares_kl and new.outcome.compares_kl):
        yield "A hosted model has no KL, so that is left out."
