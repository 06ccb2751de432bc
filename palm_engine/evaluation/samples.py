"""The base model's scored responses to training prompts, in `samples/<calibration>/`.

`scale.json` has those that the calibration was fitted to, and `groups.json` the groups that check the rewards.
"""

from collections.abc import Callable

from palm_engine.evaluation.reward_checks import Comparisons, ResponseGroups
from palm_engine.records.reports import Response, Responses
from palm_engine.spec import PortfolioSpec
from palm_engine.store import Store

_FIRST_GROUPS = 16


def samples_key(calibration: str, name: str) -> str:
    return f"samples/{calibration}/{name}.json"


def scale_samples(store: Store, calibration: str) -> list[Response] | None:
    """Empty for the raw scale, and None where an earlier release calibrated, which kept none."""
    stored = store.read_if_whole(samples_key(calibration, "scale"), Responses)
    return stored.responses if stored else None


def sampled_groups(
    store: Store, calibration: str, spec: PortfolioSpec, sample: Callable[[range], list[Response]]
) -> ResponseGroups:
    """`sample` gives the responses of the groups with these numbers, and is asked only for what the store lacks.

    A reward that seldom pays still teaches. So while one has not varied, the groups are doubled, up to one for each of
    calibration's prompts.
    """
    key, size, most = samples_key(calibration, "groups"), spec.training.group_size, spec.training.calibration_prompts
    responses = (store.read_if_whole(key, Responses) or Responses(responses=[])).responses
    while True:
        groups = [responses[start : start + size] for start in range(0, len(responses), size)]
        if len(groups) >= most or (groups and Comparisons(groups, [1.0] * len(spec.objectives)).varying.all()):
            return groups
        responses = responses + sample(range(len(groups), min(most, max(_FIRST_GROUPS, 2 * len(groups)))))
        store.write(key, Responses(responses=responses))
