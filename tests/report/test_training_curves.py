import re

import numpy as np

from palm_engine.records.curves import Curves, Step, curves_key
from palm_engine.report import write_report
from palm_engine.store import Store
from tests.manifests import make_spec
from tests.report.outcomes import finish


def curves(weight, until, kl=0.02):
    """A run that improves until a step."""
    noise = np.random.default_rng(until).normal(0, 0.1, 200)
    gains = [min(step, until) / until + noise[step] for step in range(200)]
    rewards = [[share * gain if share else None for share in weight] for gain in gains]
    return Curves(
        steps=[
            Step(step=n + 1, rewards=rewards[n], kl=kl and kl * n, tokens=40 + 9 * gain, objective=gain, logged={})
            for n, gain in enumerate(gains)
        ]
    )


def section(folder, outcome, store):
    write_report(folder / "report.html", "demo", outcome, store)
    found = re.search('<section id="curves">.*?</section>', (folder / "report.html").read_text(), re.DOTALL)
    return found and found[0]


def test_each_run_is_drawn_and_gets_its_own_word(tmp_path):
    store = Store(tmp_path)
    outcome = finish(make_spec(search={"mu": 1, "alpha": 0.5}, selection={"maxPolicies": 2}), store).outcome
    assert section(tmp_path, outcome, store) is None
    words = {}
    for policy in outcome.pool:
        improving = policy.id == outcome.survivors[0]
        store.write(curves_key(policy.id), curves(policy.weight, 200 if improving else 50))
        words[outcome.labels[policy.id]] = "Still improving" if improving else "Levelled off"
    drawn = section(tmp_path, outcome, store)
    assert dict(re.findall(r"<bdi>(.*?)</bdi>.*?<b>(.*?)</b>", drawn, re.DOTALL)) == words
    labels = [label.removesuffix(" by training step") for label in re.findall('aria-label="(.*?)"', drawn)]
    assert labels == ["objective", "a (reward)", "b (reward)", "KL, nats per response", "tokens per response"]


def test_what_was_not_measured_is_not_drawn(tmp_path):
    store = Store(tmp_path)
    outcome = finish(make_spec(search={"mu": 1, "alpha": 0.5}), store).outcome
    store.write(curves_key(outcome.survivors[0]), Curves(steps=curves([1, 0], 50, kl=None).steps[:1]))
    drawn = section(tmp_path, outcome, store)
    assert drawn.count("<svg") == 3
    assert "Too short" in drawn
