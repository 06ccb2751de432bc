import pytest
from rich.console import Console

from palm_engine.cli.summary import print_outcome
from palm_engine.plan.survivor_names import policy_names
from palm_engine.report import write_report
from palm_engine.serving.router.table import Table
from palm_engine.serving.routes import routes_for
from tests.manifests import make_spec
from tests.serving.portfolios import THREE_WEIGHTS, finish, measuring_given

OUTCOME = finish(make_spec(search=THREE_WEIGHTS, selection={"maxPolicies": 3})).outcome


def names_of(*vectors, minimized=(), taken=()):
    objectives = list("abcde"[: len(vectors[0])])
    pool = [OUTCOME.pool[0].model_copy(update={"id": f"p{row}", "scaled": v}) for row, v in enumerate(vectors)]
    changes = {"objectives": objectives, "minimized": [name in minimized for name in objectives], "pool": pool}
    return list(policy_names(OUTCOME.model_copy(update={**changes, "survivors": [p.id for p in pool]}), taken).values())


@pytest.mark.parametrize(
    ("scaled", "name"),
    [
        ([1, 0], "mostly-a"),
        ([0.6, 0.9], "leans-b"),
        ([0.7, 0.75], "balanced"),
        ([0, 0], "balanced"),
        ([0.7, 0.1, 0.7], "a-and-c"),
        ([0.6, 0.6, 0.1, 0.6], "all-but-c"),
        ([0.2, 0.1, 1], "mostly-low-c"),
    ],
)
def test_a_name_says_what_the_policy_is_good_at(scaled, name):
    assert names_of(scaled, minimized="c" if name.endswith("low-c") else "") == [name]


def test_names_differ_from_each_other_and_from_the_profiles():
    assert names_of([0.9, 0.4], [1, 0], [0.7, 0.7], taken=["Balanced"]) == ["mostly-a-2", "mostly-a", "balanced-2"]


def test_a_given_policy_keeps_its_name_and_no_other_takes_it():
    spec = make_spec(
        search=THREE_WEIGHTS, policies=[{"name": "Mostly-A", "model": {"name": "org/x"}}], selection={"maxPolicies": 3}
    )
    outcome = finish(spec, measuring_given({"format": "full", "location": "org/x"})).outcome
    assert set(policy_names(outcome).values()) == {"Mostly-A", "mostly-a-2", "mostly-b"}


def test_every_name_reaches_its_own_policy_and_a_profile_keeps_its_meaning():
    profiles = [{"name": "balanced", "preference": {"a": 1}}]
    spec = make_spec(search=THREE_WEIGHTS, selection={"maxPolicies": 3}, serving={"profiles": profiles})
    table = Table(
        routes_for("demo", spec, finish(spec).outcome, dict.fromkeys(OUTCOME.survivors, "http://127.0.0.1:1"))
    )
    ids = {name: policy for policy, name in table.names.items()}
    assert ids.keys() == {"mostly-a", "mostly-b", "balanced-2"}
    assert {name: table.choose(name, "model").order[0] for name in ids} == ids
    assert table.choose("balanced", "model").order[0] == ids["mostly-a"]


def test_the_summary_and_the_report_show_each_survivors_name_and_id(tmp_path):
    console = Console(record=True, width=120)
    print_outcome(console, OUTCOME, has_details=False)
    write_report(tmp_path / "report.html", "demo", OUTCOME, None)
    assert {policy.name for policy in OUTCOME.portfolio} == {"mostly-a", "balanced", "mostly-b"}
    for text in (console.export_text(), (tmp_path / "report.html").read_text()):
        assert [policy.id for policy in OUTCOME.portfolio if not (policy.id in text and policy.name in text)] == []
