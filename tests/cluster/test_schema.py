"""What the API server itself accepts and refuses."""

import json

import pytest
import yaml

from palm_engine.spec import load_manifest, parse_spec, parse_stored_spec
from palm_engine.spec.manifest import parse_portfolio
from tests.cluster.clusters import ROOT
from tests.cluster.manifests import tiny_portfolio

EXAMPLES = sorted((ROOT / "examples").glob("*.yaml"))
OBJECTIVE = {"name": "short", "builtin": {"name": "brevity"}}
JUDGE = {"url": "http://judge:8000/v1", "model": "judge", "criterion": "Is it polite?"}


@pytest.fixture
def dry_run(release, cluster):
    """The API server's answer to `kubectl apply`, with nothing stored."""
    return lambda item: cluster.apply(item, options=("--dry-run=server", "-n", "default", "-o", "json"), check=False)


def test_the_examples_are_there():
    assert "quickstart.yaml" in [path.name for path in EXAMPLES]


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
def test_an_example_means_the_same_on_a_cluster_as_on_one_machine(dry_run, path):
    for item in filter(None, yaml.safe_load_all(path.read_text())):
        answer = dry_run(item)
        assert answer.returncode == 0, answer.stderr
        if item["kind"] == "Portfolio":
            assert parse_stored_spec(json.loads(answer.stdout)) == load_manifest(path).spec


@pytest.mark.parametrize("storage", [{}, {"url": "s3://bucket/prefix"}], ids=["claim", "bucket"])
@pytest.mark.parametrize(("made", "edited"), [("v1alpha1", "v1beta1"), ("v1beta1", "v1alpha1")])
def test_a_portfolio_keeps_its_versions_defaults_through_an_edit_in_the_other(namespace, made, edited, storage):
    # A pod that no node takes keeps the operator from running anything.
    manifest = tiny_portfolio(storage=storage, jobs={"pod": {"nodeSelector": {"palm.dev/absent": "true"}}})
    namespace.apply(manifest := manifest | {"apiVersion": f"palm.dev/{made}"})
    namespace.patch(f"portfolios.{edited}.palm.dev", "tiny", {"spec": {"suspend": True}})
    manifest["spec"]["suspend"] = True
    for version in (made, edited):
        stored = namespace.get(f"portfolios.{version}.palm.dev", "tiny")
        assert parse_stored_spec(stored) == parse_portfolio(manifest).spec
    namespace.wait(lambda: namespace.list("jobs"), "the operator to accept it")


def test_the_crd_can_be_installed_by_a_client_side_apply(cluster):
    """kubectl keeps the whole CRD in an annotation. Under another group, it is new to the API server."""
    crd = (ROOT / "crds/portfolios.palm.dev.yaml").read_text().replace("palm.dev", "trial.palm.dev")
    cluster.apply(yaml.safe_load(crd), options=["--dry-run=server"])


@pytest.mark.parametrize(
    ("sections", "named"),
    [
        ({"selecton": {}}, 'unknown field "spec.selecton"'),
        ({"training": {"stepz": 3}}, 'unknown field "spec.training.stepz"'),
        ({"model": None}, "model: this field is required"),
        ({"objectives": [OBJECTIVE]}, "spec.objectives in body should have at least 2 items"),
        ({"objectives": [OBJECTIVE, OBJECTIVE | {"name": "Short"}]}, "objectives must have different names"),
        ({"objectives": [OBJECTIVE, {"name": "bare"}]}, "give exactly one of builtin, model, python, http"),
        ({"objectives": [OBJECTIVE, {"name": "j", "judge": JUDGE | {"choices": ["no", "No"]}}]}, "choices must differ"),
        ({"objectives": [OBJECTIVE, {"name": "j", "judge": JUDGE, "thoughtMarkers": ["a", "b"]}]}, "reads: answer"),
        ({"objectives": [OBJECTIVE, {"name": "j", "judge": JUDGE, "startFrom": "none"}]}, "startFrom must name one"),
        ({"search": {"mu": 0}}, "spec.search.mu in body should be greater than 0"),
        ({"search": {"alpha": 1.5}}, "spec.search.alpha in body should be less than or equal to 1"),
        ({"search": {"strategy": "best"}}, 'spec.search.strategy: Unsupported value: "best"'),
        ({"search": {"strategy": "list", "weights": [[1, 2, 3]]}}, "one number per objective"),
        ({"training": {"method": "full"}, "serving": {"mode": "shared"}}, "serving.mode: shared serves LoRA"),
        ({"jobs": {"rollouts": "vllm-server"}}, "set jobs.gpus to 2 or more"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_apply_refuses_a_bad_spec_and_names_the_field(dry_run, sections, named):
    answer = dry_run(tiny_portfolio(**sections))
    assert answer.returncode != 0
    assert named in answer.stderr


@pytest.mark.parametrize("label", [1, "1"])
def test_a_label_may_be_a_name_or_a_number(dry_run, label):
    answer = dry_run(tiny_portfolio(objectives=[OBJECTIVE, {"name": "kind", "model": {"name": "m", "label": label}}]))
    assert answer.returncode == 0, answer.stderr
    assert parse_spec(json.loads(answer.stdout)["spec"]).objectives[1].model.label == "1"


@pytest.mark.parametrize(("name", "accepted"), [("a" * 63, True), ("a" * 64, False), ("v1.2", False), ("7b", False)])
def test_a_name_must_suit_a_service(dry_run, name, accepted):
    answer = dry_run(tiny_portfolio(name))
    assert (answer.returncode == 0) == accepted, answer.stderr
    assert ("metadata.name also names a Service" in answer.stderr) != accepted


def test_explain_describes_the_fields(release, cluster):
    def explain(field):
        return " ".join(cluster.kubectl("explain", field, check=False).stdout.split())

    # The API server publishes a new CRD's schema a moment after it accepts objects.
    release.namespace.wait(lambda: explain("portfolio"), "the schema")
    assert "The most survivors" in explain("portfolio.spec.selection.maxPolicies")
    assert all(field in explain("portfolio.spec") for field in ("objectives", "prompts", "jobs", "serving"))
    assert "conditions" in explain("portfolio.status")
