import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

from palm_engine.core.errors import InputError, RunError
from palm_engine.core.processes import free_port
from palm_engine.inputs import fingerprints as pins
from palm_engine.inputs import prompt_sets
from palm_engine.inputs.fingerprints import locate
from palm_engine.inputs.pinning import check_sources
from palm_engine.inputs.prompts import stored_prompts
from palm_engine.store import Store
from tests.inputs.projects import MODEL_FILES, pinned, questions, save_model, workspace_in
from tests.manifests import spec_document

FROM_FILE = {"train": [{"file": "q.jsonl"}]}
FIRST = spec_document()["objectives"][0]


@pytest.fixture
def root(tmp_path):
    save_model(tmp_path / "model")
    (tmp_path / "q.jsonl").write_bytes(questions())
    return tmp_path


def test_a_folder_is_pinned_by_content_alone(root):
    first = pinned(root).model
    copy = save_model(root / "copy", MODEL_FILES | {"README.md": b"new", ".DS_Store": b"x"})
    save_model(copy / "checkpoint-5")
    assert pinned(root, model={"name": "copy"}).model == first
    for name in MODEL_FILES:
        save_model(copy, MODEL_FILES | {name: MODEL_FILES[name] + b" "})
        assert pinned(root, model={"name": "copy"}).model != first


def test_a_large_file_is_read_once_and_an_edit_that_keeps_size_and_date_is_seen(root, monkeypatch):
    monkeypatch.setattr(pins, "_LARGE_BYTES", 1000)
    monkeypatch.setattr(pins, "_SETTLED_SECONDS", -1)
    read, sha256 = [], pins._sha256
    monkeypatch.setattr(pins, "_sha256", lambda path: read.append(path) or sha256(path))
    weights = root / "model" / "model.safetensors"
    weights.write_bytes(bytes(5000))
    first, before = pinned(root), weights.stat()
    assert pinned(root) == first
    assert read.count(weights) == 1
    while weights.stat().st_ctime_ns == before.st_ctime_ns:
        time.sleep(0.002)
        weights.write_bytes(bytes(2500) + b"\1" + bytes(2499))
        os.utime(weights, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert pinned(root).model != first.model


def test_locate_refuses_a_changed_folder(root):
    workspace, pin = workspace_in(root), pinned(root).model
    assert locate(workspace, workspace.spec.model, pin) == (str(root / "model"), None)
    (root / "model" / "model.safetensors").write_bytes(b"tuned")
    with pytest.raises(RunError) as error:
        locate(workspace, workspace.spec.model, pin)
    assert error.value.reason == "SourceChanged"


def test_every_model_and_reward_file_is_pinned(root):
    save_model(root / "judge", {"config.json": b"{}", "pytorch_model.bin": b"j"})
    save_model(root / "adapter", {"adapter_config.json": b"{}", "adapter_model.safetensors": b"a"})
    (root / "mine.py").write_text("def score(completions): ...")
    objectives = [
        {"name": "a", "model": {"name": "judge"}, "expert": {"name": "adapter"}},
        {"name": "b", "python": {"function": "mine.py:score"}},
    ]
    sections = spec_document(policies=[{"name": "old", "model": {"name": "adapter"}}]) | {"objectives": objectives}
    sources = pinned(root, **sections | {"model": {"name": "model"}})
    assert sources.experts == [sources.policies[0], None]
    assert len({pin.digest for pin in (sources.model, *sources.rewards, *sources.policies)} - {""}) == 4


def test_prompts_are_pinned_by_what_they_say(root, monkeypatch):
    first = pinned(root, prompts=FROM_FILE)
    assert (first.train_count, first.evaluation_count) == (9, 3)
    with monkeypatch.context() as patch:
        patch.delattr(prompt_sets, "read_file")
        assert pinned(root, prompts=FROM_FILE) == first
    (root / "q.jsonl").write_bytes(questions().decode().encode("utf-16"))
    assert pinned(root, prompts=FROM_FILE) == first
    (root / "q.jsonl").write_bytes(questions("Other"))
    assert pinned(root, prompts=FROM_FILE).train_prompts != first.train_prompts
    assert stored_prompts(Store(root / "store"), first.train_prompts)[0].messages[0]["content"].startswith("Question")


def test_a_lost_copy_of_the_prompts_is_made_again(root):
    first = pinned(root)
    shutil.rmtree(root / "store" / "prompts")
    assert len(stored_prompts(Store(root / "store"), pinned(root).train_prompts)) == first.train_count


def without(name):
    return {file: content for file, content in MODEL_FILES.items() if file != name}


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (without("config.json"), "has no config.json"),
        (without("model.safetensors"), "holds no weights"),
        (without("chat_template.jinja"), "no chat template.*spec.prompts.chatTemplate"),
        (without("config.json") | {"adapter_config.json": b"{}"}, "does not say which model it adapts"),
        (without("config.json") | {"adapter_config.json": b'{"peft_type": "IA3"}'}, "of the type IA3"),
        (without("config.json") | {"adapter_config.json": b'{"base_model_name_or_path": "./x"}'}, "adapts ./x .*exist"),
        (without("config.json") | {"adapter_config.json": b'{"base_model_name_or_path": "model"}'}, "adapter too"),
        (MODEL_FILES | {"model.safetensors": b"version https://git-lfs"}, "git lfs pull"),
        (MODEL_FILES | {"config.json": b"{"}, "not a JSON object"),
        (MODEL_FILES | {"model.safetensors.index.json": b'{"weight_map": {"w": "two"}}'}, "lacks two"),
    ],
)
def test_a_broken_model_folder_is_named(tmp_path, files, message):
    save_model(tmp_path / "model", files)
    with pytest.raises(InputError, match=f"^spec.model.name: .*{message}"):
        pinned(tmp_path)


def test_the_template_may_come_from_the_tokenizer_or_the_spec(tmp_path):
    save_model(tmp_path / "model", without("chat_template.jinja"))
    assert pinned(tmp_path, prompts=spec_document()["prompts"] | {"chatTemplate": "{{ messages }}"}).model.digest
    (tmp_path / "model" / "tokenizer_config.json").write_text('{"chat_template": "x"}')
    assert pinned(tmp_path).model.digest


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"model": {"name": "./nope"}}, "spec.model.name: the folder .*nope does not exist"),
        ({"model": {"name": "model", "revision": "v2"}}, "remove revision"),
        ({"model": {"name": "model/nope"}}, "the folder .*nope does not exist"),
        ({"policies": [{"name": "x", "model": {"name": "q.jsonl"}}]}, r"spec.policies\[0\].model.name: .*is a file"),
        ({"prompts": {"train": [{"file": "nope.csv"}]}}, r"spec.prompts.train\[0\].file: .*nope.csv does not exist"),
        ({"prompts": FROM_FILE | {"evaluation": [{"file": "model"}]}}, r"evaluation\[0\].file: .*is a folder"),
        ({"prompts": {"train": [{"file": "q.jsonl", "split": "test"}]}}, "split does not apply"),
        ({"prompts": {"train": [{"dataset": "./q.jsonl"}]}}, "not a hub id.*use file"),
        ({"prompts": {"train": [{"inline": ["a", " "]}]}}, "prompt 2 is blank"),
    ],
)
def test_pinning_and_checking_name_the_field_alike(root, sections, message):
    with pytest.raises(InputError, match=message):
        check_sources(workspace_in(root, **sections).spec, root)
    assert not (root / "store").exists()
    with pytest.raises(InputError, match=message):
        pinned(root, **sections)


def test_answers_are_required_only_by_a_reward_that_needs_them(root):
    objectives = [FIRST, {"name": "right", "builtin": {"name": "correctness"}}]
    assert pinned(root, objectives=objectives, prompts=FROM_FILE).train_count == 9
    (root / "q.jsonl").write_bytes(questions() + b'{"question": "Why?"}')
    assert pinned(root, prompts=FROM_FILE).train_count == 10
    with pytest.raises(InputError, match=r"train\[0\].file: .*right needs reference answers, and 1 of 13 .*'Why\?'"):
        pinned(root, objectives=objectives, prompts=FROM_FILE)


def test_checking_says_what_it_could_not_see(root):
    prompts = {"train": [{"file": "q.jsonl"}, {"dataset": "org/data"}, {"file": "s3://bucket/q.jsonl"}]}
    (note,) = check_sources(workspace_in(root, model={"name": "org/model"}, prompts=prompts).spec, root).notes
    assert note.endswith("org/model, org/data, s3://bucket/q.jsonl")


@pytest.mark.slow
def test_pinning_local_sources_imports_nothing_heavy(root):
    code = (
        "import sys, pathlib; from tests.inputs.projects import pinned; "
        f"pinned(pathlib.Path(sys.argv[1]), prompts={FROM_FILE}); "
        "print(*{'torch', 'transformers', 'datasets', 'huggingface_hub', 'pandas', 'pyarrow'} & set(sys.modules))"
    )
    project = Path(__file__).parents[2]
    assert subprocess.check_output([sys.executable, "-c", code, root], cwd=project, text=True).strip() == ""


@pytest.mark.slow
def test_prompts_on_s3(root, monkeypatch):
    import s3fs
    from moto.server import ThreadedMotoServer

    port = free_port()
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{port}")
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.setenv(name, "testing")
    server = ThreadedMotoServer("127.0.0.1", port, verbose=False)
    server.start()
    s3fs.S3FileSystem.clear_instance_cache()
    try:
        bucket = s3fs.S3FileSystem()
        bucket.mkdir("prompts")
        on_s3 = {"train": [{"file": "s3://prompts/q.jsonl"}]}
        with pytest.raises(InputError, match=r"train\[0\].file: s3://prompts/q.jsonl does not exist"):
            pinned(root, prompts=on_s3)
        bucket.pipe_file("prompts/q.jsonl", questions())
        first = pinned(root, prompts=on_s3)
        assert first == pinned(root, prompts=FROM_FILE)
        bucket.pipe_file("prompts/q.jsonl", questions("Riddle, "))
        assert pinned(root, prompts=on_s3).train_prompts != first.train_prompts
    finally:
        s3fs.S3FileSystem.clear_instance_cache()
        server.stop()
