"""The real hub client and `datasets` against a hub on loopback.

Both read their settings once, on import, so the pinning is done by a process of its own.
"""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from palm_engine.inputs.prompts import stored_prompts
from palm_engine.records.reports import Failure, parse_report
from palm_engine.serving.vllm import with_linked_cache
from palm_engine.store import Store
from tests.inputs.fake_hub import running_hub
from tests.inputs.projects import MODEL_FILES, questions, save_model

pytestmark = pytest.mark.slow

_PINNER = """
import json, sys
from pathlib import Path
from huggingface_hub import constants
from palm_engine.tasks import PinSources
from palm_engine.inputs.pinning import pin_sources
from palm_engine.runtime.performing import perform, report_on
from tests.inputs.projects import workspace_in

for line in sys.stdin:
    root, refresh, constants.HF_HUB_OFFLINE, sections = json.loads(line)
    task = PinSources(id="s", refresh=refresh)
    # These models' weights are not real, so an adapter is only pinned.
    is_adapter = sections.get("model") == {"name": "org/sft"}
    do = (lambda workspace, _: pin_sources(workspace, refresh)) if is_adapter else perform
    print(report_on(workspace_in(Path(root), **sections), task, do).model_dump_json(), flush=True)
"""


@pytest.fixture(scope="module")
def hub():
    with running_hub() as server:
        yield server


@pytest.fixture(scope="module")
def pin(hub, tmp_path_factory):
    environment = hub.environment(tmp_path_factory.mktemp("hub-cache"))
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        [sys.executable, "-c", _PINNER], env=environment, cwd=Path(__file__).parents[2], **pipes
    ) as pinner:

        def pin(root, refresh="", offline=False, **sections):
            save_model(root / "model")
            print(json.dumps([str(root), refresh, offline, sections]), file=pinner.stdin, flush=True)
            return parse_report(pinner.stdout.readline(), "the report")

        yield pin


def test_a_moved_branch_changes_nothing_until_a_refresh(hub, pin, tmp_path):
    model = {"name": "org/moving"}
    old = hub.push("org/moving", MODEL_FILES)
    first = pin(tmp_path, model=model)
    assert (first.model.digest, first.model.hub) == (old, True)
    assert not any("safetensors" in request for request in hub.requests)
    new = hub.push("org/moving", MODEL_FILES | {"model.safetensors": b"tuned"})
    hub.requests.clear()
    assert pin(tmp_path, model=model) == first
    assert hub.requests == []
    assert pin(tmp_path, "again", model=model).model.digest == new
    assert pin(tmp_path, model=model) == first
    assert pin(tmp_path, "again", model=model | {"revision": old}).model.digest == old


def test_a_starting_adapter_is_pinned_with_its_base(hub, pin, tmp_path):
    model, config = {"name": "org/sft"}, b'{"base_model_name_or_path": "org/pretrained"}'
    base = hub.push("org/pretrained", {"config.json": b"{}", "model.safetensors": b"weights"})
    files = {"adapter_config.json": config, "adapter_model.safetensors": b"update"}
    hub.push("org/sft", files)
    assert "org/pretrained has no chat template" in pin(tmp_path, "bare", model=model).message
    adapter = hub.push("org/sft", files | {"chat_template.jinja": b"{{ messages }}"})
    first = pin(tmp_path, model=model).model
    assert (first.adapter.digest, first.adapter.base.digest, first.hub) == (adapter, base, False)
    hub.push("org/pretrained", {"config.json": b"{}", "model.safetensors": b"other weights"})
    hub.requests.clear()
    assert (pin(tmp_path, model=model).model, hub.requests) == (first, [])
    assert pin(tmp_path, "again", model=model).model.digest != first.digest


def test_the_cache_stands_in_for_a_hub_that_is_off_or_down(hub, pin, tmp_path, monkeypatch):
    model = {"name": "org/cached"}
    commit = hub.push("org/cached", MODEL_FILES)
    pin(tmp_path / "online", model=model)
    hub.requests.clear()
    assert pin(tmp_path / "offline", offline=True, model=model).model.digest == commit
    assert "HF_HUB_OFFLINE is set" in pin(tmp_path, offline=True, model={"name": "org/other"}).message
    assert hub.requests == []
    monkeypatch.setattr(hub, "down", True)
    refreshed = pin(tmp_path, "again", model=model)
    assert refreshed.model.digest == commit
    assert "the hub was not reached" in refreshed.warnings[0]
    failure = pin(tmp_path, model={"name": "org/other"})
    assert (failure.reason, failure.permanent) == ("HubUnreachable", False)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"name": "org/nope"}, "neither a folder here nor a model on the hub"),
        ({"name": "org/plain", "revision": "v9"}, "has no revision 'v9'"),
        ({"name": "org/plain"}, "has no chat template"),
        ({"name": "org/gated"}, "is gated; accept its terms"),
    ],
)
def test_what_the_hub_refuses_is_named(hub, pin, tmp_path, model, message):
    hub.push("org/plain", {"config.json": b"{}", "tokenizer_config.json": b"{}"})
    hub.push("org/gated", MODEL_FILES)
    hub.gated.add("org/gated")
    failure = pin(tmp_path, model=model)
    assert failure.permanent
    assert failure.message.startswith("spec.model.name: ")
    assert message in failure.message


def test_a_template_is_asked_for_even_if_the_model_was_pinned_without_one(hub, pin, tmp_path):
    hub.push("org/bare", {"config.json": b"{}"})
    prompts = {"train": [{"inline": list("abcdefgh")}]}
    assert pin(tmp_path, model={"name": "org/bare"}, prompts=prompts | {"chatTemplate": "x"}).model.hub
    assert "has no chat template" in pin(tmp_path, model={"name": "org/bare"}, prompts=prompts).message


def first_words(root, sources):
    assert not isinstance(sources, Failure), sources.message
    store = Store(root / "store")
    sets = (stored_prompts(store, digest) for digest in (sources.train_prompts, sources.evaluation_prompts))
    return [sorted({prompt.messages[0]["content"].split()[0] for prompt in prompts}) for prompts in sets]


def test_a_data_set_is_read_at_its_pinned_commit(hub, pin, tmp_path):
    old = hub.push("org/data", {"train.jsonl": questions("Old"), "test.jsonl": questions("Test")})
    train = {"train": [{"dataset": "org/data"}]}
    both = train | {"evaluation": [{"dataset": "org/data", "split": "test", "limit": 5}]}
    first = pin(tmp_path, prompts=train)
    assert first_words(tmp_path, first) == [["Old"], ["Old"]]

    hub.push("org/data", {"train.jsonl": questions("New"), "test.jsonl": questions("Changed")})
    hub.requests.clear()
    assert pin(tmp_path, prompts=train) == first
    assert pin(tmp_path, prompts=train | {"holdout": 2}).evaluation_count == 2
    assert hub.requests == []
    given = pin(tmp_path, prompts=both)
    assert (first_words(tmp_path, given), given.evaluation_count) == ([["Old"], ["Test"]], 5)
    assert first_words(tmp_path, pin(tmp_path, "again", prompts=both)) == [["New"], ["Changed"]]

    hub.requests.clear()
    elsewhere = tmp_path / "elsewhere"
    at_old = {"train": [{"dataset": "org/data", "revision": old}]}
    assert pin(elsewhere, offline=True, prompts=at_old).train_prompts == first.train_prompts
    assert first_words(elsewhere, pin(elsewhere, offline=True, prompts=train)) == [["New"], ["New"]]
    assert hub.requests == []


def test_a_folder_of_a_data_set_is_a_config_and_mistakes_are_named(hub, pin, tmp_path):
    hub.push("org/parts", {"helpful/train.jsonl": questions("Help"), "harmless/train.jsonl": questions("Harm")})

    def pin_part(**source):
        return pin(tmp_path, prompts={"train": [{"dataset": "org/parts"} | source]})

    assert first_words(tmp_path, pin_part(config="helpful")) == [["Help"], ["Help"]]
    for source in ({"config": "nope"}, {"split": "nope"}, {"promptColumn": "nope"}, {"dataset": "org/nope"}):
        failure = pin_part(**source)
        assert failure.permanent
        assert failure.message.startswith("spec.prompts.train[0].dataset: ")
        assert "nope" in failure.message


def test_a_lora_reward_model_is_pinned_with_the_commit_of_its_base_and_then_needs_no_hub(hub, pin, tmp_path):
    save_model(tmp_path / "base")
    commit = hub.push("acme/adapted", MODEL_FILES)
    hub.push("acme/lora", {"adapter_config.json": b'{"base_model_name_or_path": "acme/adapted"}'})
    objectives = [{"name": "a", "model": {"name": "acme/lora"}}, {"name": "b", "builtin": {"name": "length"}}]
    sections = {"model": {"name": "base"}, "objectives": objectives}
    first = pin(tmp_path, **sections).rewards[0]
    assert (first.base.name, first.base.digest, first.base.hub) == ("acme/adapted", commit, True)
    newer, asked = hub.push("acme/adapted", MODEL_FILES | {"notes.txt": b"new"}), len(hub.requests)
    assert pin(tmp_path, **sections).rewards[0] == first
    assert len(hub.requests) == asked
    assert pin(tmp_path, refresh="again", **sections).rewards[0].base.digest == newer


def test_the_model_cache_gets_one_copy_of_the_weights_and_gets_it_once(hub, pin, tmp_path):
    hub.push("org/cached", MODEL_FILES | {"pytorch_model.bin": b"the same weights"})
    sections = {"model": {"name": "org/cached"}, "storage": {"modelCache": True}}
    hub.requests.clear()
    assert pin(tmp_path, **sections).plain_lora
    assert {path.rpartition("/")[2] for path in hub.requests if "/resolve/" in path} >= set(MODEL_FILES)
    assert not any(path.endswith(".bin") for path in hub.requests)
    hub.requests.clear()
    pin(tmp_path, **sections)
    assert not any(path.endswith(".safetensors") for path in hub.requests)


def test_a_server_reads_the_model_cache_without_writing_to_it_and_downloads_only_what_it_lacks(hub, tmp_path):
    commit = hub.push("org/served", MODEL_FILES)
    shared, own = tmp_path / "shared", tmp_path / "own"
    environment = {k: v for k, v in hub.environment(tmp_path).items() if k not in ("HF_HOME", "HF_HUB_CACHE")}

    def reading(*files):
        downloads = [f"hf_hub_download('org/served', {file!r}, revision={commit!r})" for file in files]
        return [sys.executable, "-c", "; ".join(["from huggingface_hub import hf_hub_download", *downloads])]

    subprocess.run(reading("model.safetensors"), env=environment | {"HF_HUB_CACHE": str(shared)}, check=True)
    before = {path: path.lstat().st_mtime_ns for path in shared.rglob("*")}
    hub.requests.clear()
    command = with_linked_cache(reading("model.safetensors", "config.json"), str(shared), str(own))
    # The second start is that of a restarted container, which finds its links.
    for _ in range(2):
        subprocess.run(command, env=environment, check=True)

    assert {path.rpartition("/")[2] for path in hub.requests if "/resolve/" in path} == {"config.json"}
    assert {path: path.lstat().st_mtime_ns for path in shared.rglob("*")} == before
    weights = own / "models--org--served/snapshots" / commit / "model.safetensors"
    assert weights.read_bytes() == MODEL_FILES["model.safetensors"]
