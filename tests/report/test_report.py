import re

import numpy as np
import pytest

from palm_engine.cli import cluster, main
from palm_engine.portfolio.usage import shares
from palm_engine.records.ledger import Ledger
from palm_engine.records.reports import Response, Responses, Sample
from palm_engine.report.answers import compare
from palm_engine.report.regions import regions, shares_along
from palm_engine.report.view import view_of_outcome
from palm_engine.store import Store, responses_key
from tests.manifests import make_spec, spec_document, write_manifest
from tests.report.outcomes import PROMPTS, finish

FIVE = {"mu": 1, "alpha": 0.5}


def test_the_strip_changes_where_the_best_policy_does():
    first, second, repeat, dominated = regions(np.array([[1, 0], [0, 0.5], [0, 0.5], [0, 0.4]]))
    assert sorted(first[:, 0]) == pytest.approx([1 / 3, 1])
    assert sorted(second[:, 0]) == pytest.approx([0, 1 / 3])
    assert len(repeat) == len(dominated) == 0


def test_the_triangles_regions_have_the_areas_of_the_shares():
    portfolio = np.abs(np.random.default_rng(1).normal(size=(7, 3)))
    portfolio /= np.linalg.norm(portfolio, axis=1, keepdims=True)
    areas = [abs(r[:, 0] @ np.roll(r[:, 1], 1) - r[:, 1] @ np.roll(r[:, 0], 1)) for r in regions(portfolio)]
    assert areas == pytest.approx(shares(portfolio, range(7)))


def test_an_expert_takes_over_as_its_objective_grows():
    along = shares_along(np.eye(4), 1, np.array([0, 0.51]))
    assert along[:, 0] == pytest.approx([1 / 3, 0, 1 / 3, 1 / 3], abs=0.03)
    assert along[:, 1].tolist() == [0, 1, 0, 0]


def test_each_answer_stands_under_its_own_policy_and_prompt(tmp_path):
    store = Store(tmp_path)
    outcome = finish(make_spec(search=FIVE, selection={"maxPolicies": 3}), store).outcome
    view = view_of_outcome("demo", outcome, store)
    tasks = [outcome.pool[row].task for row in view.survivors] + [outcome.base_task]
    assert [comparison.prompt for comparison in view.comparisons] == PROMPTS
    for prompt, answers in view.comparisons:
        assert [answer.text for answer in answers] == [f"{task} answers {prompt}" for task in tasks]
    assert [comparison.prompt for comparison in view_of_outcome("demo", outcome, None).comparisons] == PROMPTS[:2]

    def sampled(*prompts):
        return None, outcome.base.model_copy(update={"samples": [Sample(prompt=p, response=p) for p in prompts]})

    (only,) = compare([sampled("Why is…"), sampled("Why is it so?"), sampled("Other"), sampled()], 4, None)
    assert (only.prompt, [bool(answer) for answer in only.answers]) == ("Why is it so?", [True, True, False, False])


def test_the_answers_shown_are_those_that_differ_most_between_survivors(tmp_path):
    store = Store(tmp_path)
    outcome = finish(make_spec(search=FIVE, selection={"maxPolicies": 2}), store).outcome
    tasks = [policy.task for policy in outcome.portfolio] + [outcome.base_task]
    # The second objective is in far larger units, and the base model is far off on prompt 0.
    apart = {17: [1, 900], 4: [1, 0], 11: [0, 500], 2: [None, 100]}
    for place, task in enumerate(tasks):
        rewards = [apart.get(n, [0, 0]) if place == 0 else [99 * (place == 2 and n == 0), 0] for n in range(20)]
        responses = [Response(prompt=str(n), response=task, rewards=r, kl=0, tokens=1) for n, r in enumerate(rewards)]
        store.write(responses_key(task), Responses(responses=responses))
    shown = [comparison.prompt for comparison in view_of_outcome("demo", outcome, store).comparisons]
    assert shown == ["17", "4", "11", "2", "0", "1"]


def test_a_table_gives_the_same_page_each_time_with_the_gap_that_prune_finds(tmp_path):
    table, page = tmp_path / "t.csv", tmp_path / "new" / "page.html"
    table.write_text("id,help,cost\nstrong,1,10\nmiddle,0.8,2\ncheap,0,0\n")
    command = ["report", str(table), "--max-policies", "1", "--minimize", "cost", "--output", str(page)]
    assert main(command) == 0
    html = page.read_text(encoding="utf-8")
    assert "costs no preference more than 20% of the span" in html
    assert re.findall('<th scope="row">.*?<bdi>(.*?)</bdi>', html) == ["middle", "strong", "cheap"]
    assert "http" not in html.replace("http-equiv", "")
    assert main(command) == 0
    assert page.read_text(encoding="utf-8") == html


def test_a_clusters_portfolio(tmp_path, monkeypatch, capsys):
    spec, page = make_spec(search=FIVE, selection={"maxPolicies": 2}), tmp_path / "page.html"
    planned = finish(spec, Store(tmp_path), refresh="again")
    portfolio = {"metadata": {"name": "done", "namespace": "team", "annotations": {"palm.dev/refresh": "again"}}}
    ledgers = {("done", "team", None): planned.ledger, ("new", None, None): Ledger()}
    monkeypatch.setattr(cluster, "read_portfolio", lambda *where: (portfolio, spec, ledgers[where]))
    assert main(["report", "portfolio/done", "-n", "team", "--store", str(tmp_path), "-o", str(page)]) == 0
    html = page.read_text(encoding="utf-8")
    assert all(f"{policy.task} answers {PROMPTS[2]}" in html for policy in planned.outcome.portfolio)
    assert main(["report", "portfolio/new", "-o", str(page)]) == 2
    assert "palm status new" in capsys.readouterr().err


def test_mistakes_are_named_and_no_file_is_lost(tmp_path, capsys):
    table = tmp_path / "t.csv"
    table.write_text("x,y\n1,oops\n2,3\n")
    manifest, page = write_manifest(tmp_path / "p.yaml", spec_document()), tmp_path / "page.html"
    page.write_text("earlier")
    for arguments, message in [
        ([table, "-o", table], "would be lost"),
        ([table, "-o", tmp_path], "is a folder"),
        ([table, "-o", page], "column 'y'"),
        ([manifest, "-o", page], "run: palm run"),
        ([manifest, "--max-policies", 2, "-o", page], "--max-policies is for a table"),
    ]:
        assert main(["report", *map(str, arguments)]) == 2
        assert message in capsys.readouterr().err
    assert (table.read_text(), page.read_text()) == ("x,y\n1,oops\n2,3\n", "earlier")
