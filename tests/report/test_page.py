"""The page in a real browser."""

import csv
import re
from dataclasses import replace

import numpy as np
import pytest

from palm_engine.cli import main
from palm_engine.portfolio.verdict import verdict_on
from palm_engine.records.verdict import Step
from palm_engine.report import write_report
from palm_engine.runtime.project import Project
from palm_engine.store import Store
from tests.browser import PHONE, browser, tab  # noqa: F401
from tests.manifests import make_spec, spec_document, write_manifest
from tests.report.outcomes import PROMPTS, finish

pytestmark = pytest.mark.slow

# What a browser leaves of a small laptop's screen.
LAPTOP = {"width": 1280, "height": 680}
FIVE = {"mu": 1, "alpha": 0.5}
MARKUP = '</title></svg><img src=x onerror=alert(1)>"&amp; {{ 7*7 }}'

_CLIPPED_LABELS = """
[...document.querySelectorAll('svg text')].filter(text => {
  const own = text.getBoundingClientRect(), card = text.closest('section').getBoundingClientRect();
  return own.left < card.left || own.right > card.right;
}).map(text => text.textContent)
"""


# In pixels on the screen, after a chart has been scaled.
_SMALLEST_TEXT = """
Math.min(...[...document.querySelectorAll('svg text')].map(text =>
  parseFloat(getComputedStyle(text).fontSize) * Math.hypot(text.getScreenCTM().a, text.getScreenCTM().b)))
"""

_OVERLAPPING_MARKS = """
[...document.querySelectorAll('svg')].flatMap(svg => {
  const marks = [...svg.querySelectorAll('text')].filter(text => text.style.fill == 'rgb(255, 255, 255)');
  const boxes = marks.map(mark => mark.getBoundingClientRect());
  return marks.filter((_, i) => boxes.slice(0, i).some(o => Math.hypot(o.x - boxes[i].x, o.y - boxes[i].y) < 14))
    .map(mark => mark.textContent);
})
"""


def below_the_first_screen(page, *selectors):
    height = page.viewport_size["height"]
    boxes = {selector: page.locator(selector).bounding_box() for selector in selectors}
    return {selector: box for selector, box in boxes.items() if box["y"] + box["height"] > height}


@pytest.fixture
def visit(tab):  # noqa: F811
    def visit(path, first_screen=("#verdict", "#front svg")):
        tab.page.goto(path.as_uri())
        tab.page.evaluate("document.querySelectorAll('details').forEach(details => details.open = true)")
        for size in (PHONE, LAPTOP):
            tab.page.set_viewport_size(size)
            assert below_the_first_screen(tab.page, *first_screen) == {}
            # Nothing scrolls sideways on its own, so this also shows that every objective is in sight.
            assert not tab.overflows()
            assert tab.page.evaluate(_CLIPPED_LABELS) == tab.page.evaluate(_OVERLAPPING_MARKS) == []
            assert tab.page.evaluate(_SMALLEST_TEXT) >= 9
        assert tab.errors == tab.outside == []
        assert tab.page.locator("img, script, a, [src]").count() == 0
        return tab.page

    return visit


def report_on(folder, rows, *options):
    with (folder / "t.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(rows)
    assert main(["report", str(folder / "t.csv"), "--output", str(folder / "t.html"), *options]) == 0
    return folder / "t.html"


@pytest.mark.parametrize(("objectives", "pair_charts"), [(2, 0), (3, 3)])
def test_a_local_run(tmp_path, visit, objectives, pair_charts):
    manifest = write_manifest(tmp_path / "p.yaml", spec_document(objectives, search=FIVE, selection={"maxPolicies": 3}))
    project = Project.open(manifest, None)
    planned = finish(project.portfolio.spec, project.store, changes=lambda task: {"empty": 0.5 * bool(task.weight)})
    project.write_ledger(planned.ledger)
    outcome = planned.outcome
    assert main(["report", str(manifest), "--output", str(tmp_path / "r.html")]) == 0

    page = visit(tmp_path / "r.html", ["#verdict", "#front"])
    assert page.inner_text("h1") == "demo"
    assert outcome.estimates.bound.rounded_up in page.inner_text("#certainty")
    assert f"{outcome.pool_gap.epsilon:.1%}" in page.inner_text("#pool-gap")
    assert f"{outcome.certified_gap.epsilon:.1%}" in page.inner_text("#certified-gap")
    assert sorted(page.locator("#survivors tbody bdi").all_inner_texts()) == sorted(p.name for p in outcome.portfolio)
    assert page.locator("#pruned tbody tr").count() == len(outcome.pool) - 3
    assert [page.locator(f"#{part} svg").count() for part in ("pairs", "preferences", "sizes")] == [pair_charts, 1, 1]
    drawn = {tip.splitlines()[0] for tip in page.locator("#front title, #pairs title").all_text_contents()}
    assert drawn == {"base model", *outcome.labels.values()}
    assert page.inner_text("#verdict h2") == "Do not serve this yet: 3 survivors have collapsed."
    assert all(survivor in page.inner_text("#next") for survivor in outcome.survivors)
    assert page.locator("#warnings").count() == 0
    assert not re.search("p[0-9a-f]{12}", " ".join(page.locator("svg, #uncertainty").all_text_contents()))
    assert page.locator("#survivors .collapsed").count() == 3
    for policy in outcome.portfolio:
        cards = page.locator("article", has=page.locator("h3", has_text=re.compile(f"{policy.name}$"))).locator(".text")
        assert cards.all_inner_texts() == [f"{policy.task} answers {prompt}" for prompt in PROMPTS]


def test_the_longest_verdict_leaves_room_for_the_front(tmp_path, visit):
    """A held release, with the team's own policies beside the base model."""
    outcome = finish(make_spec(search=FIVE, policies=[{"name": "told", "system": "Be brief."}])).outcome
    verdict = verdict_on(
        outcome, Step("To serve it all the same, set serving.release: 2. First:", "palm compare p.yaml")
    )
    headline = "Release 2 is held, and release 1 goes on serving."
    scope = f"On 200 prompts, the preference a=1 is clearly worse off: a goes from 0.93 to 0.16. {verdict.headline}"
    gains = [*verdict.gains, replace(verdict.gains[0], over="release 1")]
    write_report(
        tmp_path / "r.html", "demo", outcome, None, replace(verdict, headline=headline, scope=scope, gains=gains)
    )
    assert visit(tmp_path / "r.html").locator("#verdict .gain").count() == 3


def test_prompts_answers_and_warnings_stay_text(tmp_path, visit):
    store, long = Store(tmp_path), "w" * 3000
    outcome = finish(make_spec(search=FIVE), store, lambda task, prompt: prompt, [MARKUP, long]).outcome
    write_report(tmp_path / "r.html", MARKUP, outcome.model_copy(update={"warnings": [MARKUP]}), store)
    page = visit(tmp_path / "r.html")
    assert {page.text_content(part) for part in ("h1", "#warnings li", "#answers summary", "article .text")} == {MARKUP}
    assert page.inner_text(".prompt") == long


@pytest.mark.parametrize("objectives", [2, 3, 4])
def test_names_in_a_table_stay_text(tmp_path, visit, objectives):
    names = [r"$\oops{$ <b>", "有用性 #e3e6eb", MARKUP, "long" * 40][:objectives]
    rows = [[f"{MARKUP}{row}", *values] for row, values in enumerate(np.eye(objectives))]
    page = visit(report_on(tmp_path, [["id", *names], *rows], "--minimize", names[1]))
    assert page.locator("#survivors thead bdi").all_inner_texts() == names
    assert page.inner_text("#survivors tbody bdi").startswith(MARKUP)
    labels = " ".join(page.locator("#front svg text").all_text_contents())
    assert names[0] in labels
    assert names[1] in labels


@pytest.mark.parametrize(
    "rows",
    [
        [[1, 2]],
        [[1, 2, 3]],
        [[1, 2, 3, 4]],
        [[1, 5, 0], [0, 5, 1], [0, 5, 1]],
        [[1, 5, 0, 0], [0, 5, 1, 0]],
        [[-3e-12, 4e15], [-1e-12, 1e15], [-2e-12, 3.5e15]],
    ],
    ids=str,
)
def test_degenerate_tables(tmp_path, visit, rows):
    page = visit(report_on(tmp_path, ["wxyz"[: len(rows[0])], *rows]))
    assert page.locator("tbody tr").count() == len(rows)
    assert ("costs no preference anything" if rows[1:] else "only one policy") in page.inner_text("#certainty")
    assert ("is the same in every row" in page.inner_text("main")) == (5 in rows[0])


def test_six_objectives_with_long_names_and_floors(tmp_path, visit):
    names = [f"helpfulness_score_judge_gpt4o_v{n}" for n in (1, 2)]
    names += ["harmlessness_reward_model_beaver", "factual_consistency_with_sources", "latency_ms_p95", "tone"]
    random, base = np.random.default_rng(0), "llama-3.1-8b-instruct-support-tuned-run-6"
    means = np.vstack([0.3 + 0.7 * np.eye(6), np.full(6, 0.25), np.zeros(6)]) * [1, 1, 1, 1, -1000, 1]
    rows = [
        [f"{base[:-1]}{row}", prompt, *mean * random.normal(1, 0.1, 6)]
        for row, mean in enumerate(means)
        for prompt in range(30)
    ]
    options = ["--by-prompt", "prompt", "--minimize", names[4], "--base", base, "--max-policies", "6"]
    floors = ["--floor", f"{names[0]}=base", "--floor", f"{names[2]}=0.1"]
    page = visit(report_on(tmp_path, [["model", "prompt", *names], *rows], *options, *floors))

    verdict = page.inner_text("#verdict")
    assert f"The floors on {names[0]} (at least the base model's) and {names[2]} (at least 0.1) rule out 1" in verdict
    assert "run-6)\nBetter for every preference." in verdict
    assert "run-6 (base model)" in page.inner_text("#front .legend")
    axes = [label for label in page.locator("#front svg text").all_text_contents() if label.startswith("helpful")]
    assert [label[-2:] for label in axes] == ["v1", "v2"]
    page.set_viewport_size(PHONE)
    labels = (
        page.locator("#survivors tbody tr")
        .first.locator("td")
        .evaluate_all("cells => cells.map(cell => getComputedStyle(cell, '::before').content)")
    )
    assert labels == [f'"{name}"' for name in ["Share", *names]]


def test_many_survivors_with_numbers_for_names(tmp_path, visit):
    rows = [[np.cos(angle), np.sin(angle)] for angle in np.linspace(0, 1, 14) ** 3 * np.pi / 2]
    page = visit(report_on(tmp_path, ["ab", *rows], "--epsilon", "0", "--time-limit", "0.5"))
    assert "".join(page.locator("#survivors .badge").all_inner_texts()) == "ABCDEFGHIJ"
    assert "4 other survivors" in page.inner_text("#front .legend")
    assert page.inner_text("#next code") == "--max-policies 8"


def test_a_thousand_policies_on_six_objectives(tmp_path, visit):
    values = np.abs(np.random.default_rng(0).normal(size=(1000, 6)))
    rows = (values / np.linalg.norm(values, axis=1, keepdims=True)).tolist()
    path = report_on(tmp_path, ["abcdef", *rows], "--max-policies", "6", "--time-limit", "1")
    page = visit(path)
    assert page.locator("tbody tr").count() == 1000
    assert page.locator("#preferences svg").count() == 6
    assert path.stat().st_size < 2**20
