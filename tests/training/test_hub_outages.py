"""A pinned model in the hub's cache, while the hub fails. Every request goes to a function, and none to a socket."""

import shutil

import pytest

from palm_engine.inputs.model_cache import location_of

pytestmark = pytest.mark.slow

NAME, COMMIT = "owner/model", "a" * 40


@pytest.fixture
def snapshot(chat_model, tmp_path, monkeypatch):
    from huggingface_hub import constants

    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
    return shutil.copytree(chat_model, tmp_path / "hub/models--owner--model/snapshots" / COMMIT)


@pytest.fixture
def hub_answers():
    """Sets what the hub does from now on, as a new process finds it; gives the list of its requests."""
    import httpx2
    from huggingface_hub import set_client_factory
    from huggingface_hub.utils._http import default_client_factory

    def hub_answers(outcome):
        asked = []

        def answer(request):
            asked.append(request)
            if isinstance(outcome, str):
                raise getattr(httpx2, outcome)("made up", request=request)
            if isinstance(outcome, int):
                return httpx2.Response(outcome)
            files = [{"rfilename": name} for name in outcome]
            return httpx2.Response(200, json={"id": NAME, "sha": COMMIT, "siblings": files})

        location_of.cache_clear()
        set_client_factory(lambda: httpx2.Client(transport=httpx2.MockTransport(answer)))
        return asked

    yield hub_answers
    location_of.cache_clear()
    set_client_factory(default_client_factory)


def load():
    import torch

    from palm_engine.generation.models import FrozenBase, Source

    base = FrozenBase(Source(NAME, COMMIT), torch.device("cpu"), torch.float32)
    assert base.stop_ids == [2]
    return base.view()


@pytest.mark.parametrize("outcome", ["ConnectError", "ConnectTimeout", "ProxyError", 401, 429, 503])
def test_a_cached_model_loads_after_one_request_that_fails(snapshot, hub_answers, outcome):
    asked = hub_answers(outcome)

    assert load().config.num_hidden_layers == 3
    assert len(asked) == 1


def test_a_model_that_was_once_found_whole_needs_no_request(snapshot, hub_answers):
    from huggingface_hub import scan_cache_dir

    hub_answers([*(file.name for file in snapshot.iterdir()), "onnx/model.onnx"])
    assert location_of(NAME, COMMIT) == str(snapshot)

    asked = hub_answers("ConnectTimeout")
    load()

    assert asked == []
    assert scan_cache_dir(snapshot.parents[2]).warnings == []


def test_a_model_that_is_cached_in_part_is_left_to_be_downloaded(snapshot, hub_answers):
    files = [file.name for file in snapshot.iterdir()]
    hub_answers(files)
    location_of(NAME, COMMIT)

    (snapshot / "generation_config.json").unlink()
    hub_answers(files)
    assert location_of(NAME, COMMIT) == NAME
    (snapshot / "model.safetensors").unlink()
    hub_answers(503)
    assert location_of(NAME, COMMIT) == NAME


def test_a_cached_model_is_trained_and_scores_under_its_own_name(runs, snapshot, hub_answers, tmp_path):
    import json

    from tests.tiny_models import save_skywork

    save_skywork(tmp_path / "hub/models--owner--reward/snapshots" / COMMIT)
    reward = {"name": "good", "model": {"name": "owner/reward", "revision": COMMIT}}
    runs = runs.changed(model={"name": NAME, "revision": COMMIT}, objectives=[runs.document["objectives"][0], reward])
    asked = hub_answers("ProxyError")

    task, _ = runs.train()

    assert json.loads((runs.folder(task) / "adapter_config.json").read_text())["base_model_name_or_path"] == NAME
    assert {request.url.path.partition("/revision/")[0] for request in asked} == {
        f"/api/models/{NAME}",
        "/api/models/owner/reward",
    }
