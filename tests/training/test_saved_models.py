"""Each way of writing a model, made to write another one: nothing of that may be published."""

import pytest

from palm_engine.core.errors import RunError
from palm_engine.export import Chosen, export_portfolio
from palm_engine.records.ledger import Ledger
from palm_engine.spec import parse_spec
from palm_engine.store import model_key
from tests.training.test_families import base_of
from tests.training.test_serving_forms import carried_out, with_given
from tests.training.test_vllm_sampler import save_adapter

pytestmark = pytest.mark.slow

OTHER_NUMBERS = "the saved model is not the policy, so it was not published: loaded again, its log-probabilities are"


def rewrite(folder, change):
    from safetensors.torch import load_file, save_file

    for file in folder.glob("*.safetensors"):
        weights = {name: each.clone() for name, each in load_file(file).items()}
        save_file(change(weights), file, {"format": "pt"})


def scaled(weights):
    return {name: each * (3 if "_proj" in name else 1) for name, each in weights.items()}


def without_the_norm(weights):
    return {name: each for name, each in weights.items() if name != "model.norm.weight"}


@pytest.fixture
def spoil(monkeypatch):
    """From the call on, transformers and PEFT save other weights than they were given."""
    from pathlib import Path

    from peft import PeftModel
    from transformers import PreTrainedModel

    def spoil(change=scaled):
        for kind in (PreTrainedModel, PeftModel):

            def save(model, folder, *arguments, plain=kind.save_pretrained, **options):
                plain(model, folder, *arguments, **options)
                rewrite(Path(folder), change)

            monkeypatch.setattr(kind, "save_pretrained", save)

    return spoil


@pytest.mark.parametrize("method", ["lora", "full"])
def test_a_trained_policy_is_kept_aside_and_not_trained_again(runs, spoil, method):
    runs = runs.changed(training={"method": method})
    spoil()

    report = runs.do(task := runs.tasks.trained((1, 1)))

    assert OTHER_NUMBERS in report.message
    assert report.permanent
    assert not runs.store.has_folder(model_key(task.policy))
    assert list(runs.store.get_folder(f"policies/{task.policy}/rejected", runs.root).glob("*.safetensors"))


def test_a_merged_form_for_vllm(runs, spoil):
    save_adapter(base_of(runs).view(), runs.root / "dora", 0, use_dora=True)
    spoil()

    planned, kinds = carried_out(with_given(runs, "dora"), Ledger())

    assert (kinds[-1], planned.outcome) == ("merge", None)
    assert OTHER_NUMBERS in planned.message


def test_a_starting_model_and_soups(runs, spoil, monkeypatch):
    from palm_engine.training import merging

    base = base_of(runs)
    plain = save_adapter(base.view(), runs.root / "plain", 0)
    dora = save_adapter(base.view(), runs.root / "dora", 1, use_dora=True)
    spoil()
    with pytest.raises(RunError, match=OTHER_NUMBERS):
        base_of(runs.changed(model={"name": "plain"}))
    assert runs.store.names("starting-models") == []
    with pytest.raises(RunError, match=OTHER_NUMBERS):
        merging.save_soup(base, [(0.5, plain), (0.5, dora)], runs.workspace().scratch)

    save = merging.save_file
    monkeypatch.setattr(merging, "save_file", lambda weights, *rest, **more: save(scaled(weights), *rest, **more))
    with pytest.raises(RunError, match=r"changes the layer model\.layers\.0\.mlp\.down_proj in another way"):
        merging.save_soup(base, [(0.25, plain), (0.75, plain)], runs.workspace().scratch)


def test_an_export(runs, spoil, monkeypatch):
    from palm_engine.export import folders

    save_adapter(base_of(runs).view(), runs.root / "adapter", 0)
    runs = with_given(runs, "adapter")
    outcome = carried_out(runs, Ledger())[0].outcome
    chosen = Chosen("demo", parse_spec(runs.document), runs.sources, outcome, runs.store, runs.root)

    def assert_refused(words, **options):
        with pytest.raises(RunError, match=words):
            export_portfolio(chosen, runs.root / "out", **options)
        assert not (runs.root / "out").exists()

    save = folders.save_file
    monkeypatch.setattr(folders, "save_file", lambda weights, *rest, **more: save(scaled(weights), *rest, **more))
    assert_refused("changes the layer")
    spoil()
    assert_refused(OTHER_NUMBERS, merged=True)
    spoil(without_the_norm)
    assert_refused(r"its weight model\.norm\.weight has no counterpart", merged=True)


def test_an_export_whose_update_was_lost_is_not_taken_for_the_policy(runs, monkeypatch):
    from palm_engine.export import folders

    save_adapter(base_of(runs).view(), runs.root / "slight", 0, lora_alpha=0.1)
    runs = with_given(runs, "slight")
    outcome = carried_out(runs, Ledger())[0].outcome
    chosen = Chosen("demo", parse_spec(runs.document), runs.sources, outcome, runs.store, runs.root)
    export_portfolio(chosen, runs.root / "halved", merged=True, dtype="bfloat16")
    monkeypatch.setattr(folders, "merge", lambda adapted: adapted.unload())

    with pytest.raises(RunError, match="answers as the base model"):
        export_portfolio(chosen, runs.root / "out", merged=True)


def test_a_slice_of_a_joint_run(runs, monkeypatch):
    from palm_engine.policies import joint

    runs, save = runs.changed(training={"oracle": "joint", "steps": 2}), joint.save_gated
    monkeypatch.setattr(joint, "save_gated", lambda run, weight, folder: save(run, weight[::-1], folder))

    planned, kinds = carried_out(runs.changed(search={"strategy": "list", "weights": [[1, 0]]}), Ledger())

    assert (kinds[-1], planned.outcome) == ("derive", None)
    assert "changes the layer" in planned.message


def test_an_exported_adapter_gets_a_warning_on_another_base_model_only(runs):
    from tests.tiny_models import save_chat_model

    save_adapter(base_of(runs).view(), runs.root / "adapter", 0)
    given = with_given(runs, "adapter")
    outcome = carried_out(given, Ledger())[0].outcome
    chosen = Chosen("demo", parse_spec(given.document), given.sources, outcome, runs.store, runs.root)
    export_portfolio(chosen, runs.root / "out")
    again = with_given(runs, str(next((runs.root / "out").glob("*/adapter_config.json")).parent))
    save_chat_model(runs.root / "next", seed=1, layers=3)

    assert not any(words in str(again.sources.warnings) for words in ("adapter of", "template"))
    assert "but is evaluated and served on next" in str(again.changed(model={"name": "next"}).sources.warnings)
