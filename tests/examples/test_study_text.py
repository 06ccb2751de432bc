"""The plan and the arithmetic of the study on real text. `--toy` runs it end to end, which takes minutes."""

import json
import sys

import numpy as np
import pytest

from benchmarks import study_text
from benchmarks.study_text import QUESTIONS, WHOLE, cells, on_fresh_prompts, runs_and_steps, spec_of
from benchmarks.study_text_report import estimate, rows_of, table
from palm_engine.spec import parse_spec


def test_every_cell_is_a_valid_portfolio_within_its_budget_and_judged_on_other_prompts():
    for cell in cells(WHOLE, (2, 3), [0]):
        spec = spec_of(WHOLE, cell)
        fresh = on_fresh_prompts(WHOLE, spec, [])
        sources = (spec["prompts"]["train"], spec["prompts"]["evaluation"], fresh["prompts"]["evaluation"])

        assert parse_spec(fresh).training == parse_spec(spec).training
        assert sorted(prompt for (source,) in sources for prompt in source["inline"]) == sorted(set(QUESTIONS))
        assert np.prod(runs_and_steps(WHOLE, cell)) <= {2: 272, 3: 304}[cell.objectives] / cell.divisor


def test_a_finished_cell_is_not_run_again_nor_mixed_with_other_settings(tmp_path, monkeypatch):
    ran = []
    monkeypatch.setattr(sys, "argv", ["study", str(tmp_path), "--toy", "--objectives", "2", "--seeds", "0"])
    monkeypatch.setattr(study_text, "result_of", lambda size, *_: ran.append(1) or {"study": size.name, "seconds": 0})
    study_text.main()
    (tmp_path / "toy/2-0-grid-1.json").unlink()
    study_text.main()
    assert len(ran) == 5 + 1

    (tmp_path / "toy/2-0-grid-1.json").write_text(json.dumps({"study": WHOLE.name}))
    with pytest.raises(SystemExit):
        study_text.main()


def test_a_preference_gets_the_fresh_value_of_the_survivor_that_selection_measured_best():
    def policy(fresh, measured=None):
        # The base model's rewards have a deviation of 2.
        return {"fresh": (np.array([[2, 2, 0], [-2, -2, 0]]) + fresh).tolist(), "measured": measured or fresh}

    def cell(method, *survivors):
        counts = {"objectives": 2, "seed": 0, "divisor": 1, "training responses": 0, "selection responses": 0}
        return counts | {"method": method, "beta": 0.1, "base": policy([0, 0, 0]), "survivors": survivors}

    prompts, joint, grid = rows = rows_of(
        [
            cell("prompts", policy([2, 2, 5])),
            cell("joint", policy([4, 4, 0]), policy([0, 0, 0], measured=[9, 9, 0])),
            cell("grid", policy([6, 0, 0]), policy([0, 6, 0])),
        ]
    )

    assert [estimate(row.gap)[0] for row in rows] == pytest.approx([2.5, 3, 0.5])
    assert estimate(prompts.over_base) == pytest.approx((0.5, 0))
    assert estimate(joint.over_prompts)[0] == pytest.approx(-0.5)
    assert not grid.beyond_grid.any()
    assert list(table(rows))[3].startswith("| Joint | 0 | 1 | 3.00 ± 0.00 | 2.50 ± 0.00 |")
