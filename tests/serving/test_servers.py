"""Which servers a portfolio gets, their commands, and their places on a machine."""

import json
import os
import subprocess
import sys

import pytest

from palm_engine.core import hardware
from palm_engine.core.errors import RunError
from palm_engine.core.processes import cause_in
from palm_engine.records.reports import Artifact, Pin
from palm_engine.serving import fetch
from palm_engine.serving.allotment import Machine, place, with_free_memory
from palm_engine.serving.routes import routes_for
from palm_engine.serving.vllm import BASE_NAME, Folders, servers_for, vllm_command
from palm_engine.store import Store
from tests.manifests import make_spec
from tests.serving.portfolios import THREE_WEIGHTS, finish, measuring_given, with_survivors

FOLDERS = Folders("/root-folder", "/store")


def portfolio(given=None, model=None, count=3, **serving):
    location = given and given["location"]
    policies = [{"name": "mine", "model": {"name": location, "trustRemoteCode": True}}] if given else []
    spec = make_spec(search=THREE_WEIGHTS, selection={"maxPolicies": count}, policies=policies, serving=serving)
    return spec, finish(spec, measuring_given(given), model).outcome


def options(server, spec):
    """As argparse reads them: the last of each counts."""
    found, values = {}, []
    for word in vllm_command(server, spec, FOLDERS, "127.0.0.1", 8000):
        if word.startswith("--"):
            values = found[word] = []
        else:
            values.append(word)
    return {name: " ".join(values) for name, values in found.items()}


def keys(spec, outcome):
    return {server.key for server in servers_for(spec, outcome)}


def given_server(spec, outcome):
    return next(server for server in servers_for(spec, outcome) if "mine" in server.policies)


def test_a_key_changes_only_with_the_parameters_served():
    three = keys(*portfolio())
    assert len(three) == 3
    assert keys(*portfolio(count=2)) < three
    assert keys(*portfolio(replicas=4, gpus=2, extraArgs=["--seed", "1"])) == three
    spec = make_spec(search=THREE_WEIGHTS, selection={"maxPolicies": 3}, evaluation={"seed": 5})
    assert keys(spec, finish(spec).outcome) == three
    assert not keys(*portfolio(model=Pin(digest="moved", hub=True))) & three
    assert keys(*portfolio(mode="shared")) != keys(*portfolio(mode="shared", count=2))
    one, other = (given_server(*portfolio({"format": "full", "location": name})) for name in ("one", "other"))
    assert one.key != other.key


def test_the_base_model_takes_no_policys_name_whatever_the_extra_arguments():
    extra = ["--served-model-name", "x", "--model", "y", "--port", "1", "--max-loras", "2"]
    spec, outcome = portfolio(mode="shared", gpus=2, extraArgs=extra)
    [server] = servers_for(spec, outcome)
    found = options(server, spec)
    assert [found[name] for name in extra[::2]] == [BASE_NAME, "org/model", "8000", "2"]
    assert (found["--revision"], found["--tensor-parallel-size"]) == ("c0ffee", "2")
    for policy in outcome.survivors:
        assert json.dumps({"name": policy, "path": f"/store/policies/{policy}/model"}) in found["--lora-modules"]
    assert server.stored_keys == [f"policies/{policy}/model" for policy in sorted(outcome.survivors)]


def test_a_given_full_model_has_its_own_server_and_the_base_models_tokenizer():
    spec, outcome = portfolio({"format": "full", "location": "org/mine", "revision": "abc"}, mode="shared")
    assert [len(server.policies) for server in servers_for(spec, outcome)] == [2, 1]
    found = options(given_server(spec, outcome), spec)
    assert (found["--model"], found["--revision"], found["--served-model-name"]) == ("org/mine", "abc", "mine")
    assert (found["--tokenizer"], found["--tokenizer-revision"]) == ("org/model", "c0ffee")
    assert ("--trust-remote-code" in found, "--enable-lora" in found) == (True, False)


def test_given_folders_start_at_the_root_and_ranks_are_rounded_up():
    spec, outcome = portfolio({"format": "lora", "location": "my adapter", "rank": 48}, Pin(digest="folder"))
    found = options(given_server(spec, outcome), spec)
    assert json.loads(found["--lora-modules"]) == {"name": "mine", "path": "/root-folder/my adapter"}
    assert (found["--model"], found["--max-lora-rank"]) == ("/root-folder/org/model", "64")
    assert not found.keys() & {"--revision", "--trust-remote-code"}


@pytest.mark.slow
def test_a_hub_adapter_is_served_at_its_pinned_commit(tmp_path):
    commit = "a" * 40
    snapshot = tmp_path / "hub/models--org--mine/snapshots" / commit
    snapshot.mkdir(parents=True)
    spec, outcome = portfolio({"format": "lora", "location": "org/mine", "revision": commit})
    command = vllm_command(given_server(spec, outcome), spec, FOLDERS, "127.0.0.1", 8000, sys.executable)
    entry = tmp_path / f"{command[command.index('-m') + 1].replace('.', '/')}.py"
    entry.parent.mkdir(parents=True)
    (tmp_path / "vllm/__init__.py").touch()
    entry.write_text("import sys; print(sys.argv[-1])")
    printed = subprocess.check_output(command, cwd=tmp_path, env={**os.environ, "HF_HUB_CACHE": str(tmp_path / "hub")})
    assert json.loads(printed) == {"name": "mine", "path": str(snapshot)}


@pytest.mark.parametrize("mode", ["dedicated", "shared"])
def test_prompted_survivors_share_the_base_models_server_and_a_hosted_one_needs_none(mode):
    spec, trained = portfolio(count=1, mode=mode)
    base = Artifact(format="full", stored=False, location=spec.model.name, revision=trained.model_revision)
    other, adapter = (Artifact(format=kind, stored=False, location=kind) for kind in ("full", "lora"))
    outcome = with_survivors(
        trained,
        base={"artifact": base},
        terse={"artifact": base, "system": "Be terse."},
        tuned={"artifact": adapter, "system": "Be kind."},
        big={"artifact": other},
        big_terse={"artifact": other, "system": "Be terse."},
        acme={"endpoint": {"url": "https://acme.invalid/v1", "model": "large"}},
    )
    shared, *others = servers_for(spec, outcome)
    alone = [(policy,) for policy in trained.survivors if mode == "dedicated"]
    assert [server.policies for server in others] == [("big", "big_terse"), *alone]
    assert set(shared.adapters) == {"tuned", *(trained.survivors if mode == "shared" else [])}
    assert options(shared, spec)["--served-model-name"] == f"{BASE_NAME} base terse"
    assert mode == "shared" or keys(spec, trained) < keys(spec, outcome), "the trained policy's server stays"


def test_a_hosted_route_has_what_its_evaluation_sent_and_where_its_key_is():
    spec, trained = portfolio(count=1)
    endpoint = {"url": "https://acme.invalid/v1", "model": "large", "tokenSecret": {"name": "acme"}}
    endpoint["options"] = {"reasoning_effort": "low", "top_p": None}
    sent = {"temperature": 0.7, "max_completion_tokens": 64, "seed": 1}
    outcome = with_survivors(trained, acme={"endpoint": endpoint, "request_fields": sent})
    endpoints = dict.fromkeys(trained.survivors, "http://vllm:8000")
    routes = routes_for("demo", spec, outcome, endpoints)
    hosted = routes.policies[-1].hosted
    assert hosted.request_defaults == {"temperature": 0.7, "reasoning_effort": "low"}
    assert (hosted.key.variable, hosted.wants_max_completion_tokens) == ("PALM_SECRET_ACME", True)
    assert (routes.version, routes_for("demo", spec, trained, endpoints).version) == (2, 1)


def test_routes_carry_the_specs_preferences_and_limits():
    profiles = [{"name": "mostly-b", "preference": {"B": 3, "a": 1}}]
    spec, outcome = portfolio(profiles=profiles, defaultPreference={"A": 2}, router={"fallback": False})
    routes = routes_for("demo", spec, outcome, dict.fromkeys(outcome.survivors, "http://vllm.team.svc:8000"))
    assert (routes.profiles, routes.default_preference, routes.fallback) == ({"mostly-b": [0.25, 0.75]}, [1, 0], False)
    assert all(route.adapter for route in routes.policies)


@pytest.mark.parametrize(
    ("wanted", "present", "expected"),
    [
        (1, "0 1 2 3", [("0", "0.900"), ("1", "0.900"), ("2", "0.900")]),
        (1, "7", [("7", "0.300")] * 3),
        (1, "4 5", [("4", "0.450"), ("5", "0.900"), ("4", "0.450")]),
        (2, "0 1 2 3 4", [("0 1", "0.450"), ("2 3", "0.900"), ("0 1", "0.450")]),
        (4, "0 1 2", [("0 1", "0.300")] * 3),
    ],
)
def test_servers_that_share_a_gpu_split_its_memory(wanted, present, expected):
    spec, outcome = portfolio(gpus=wanted)
    placed = place(servers_for(spec, outcome), spec, Machine(present.split(), 8, True))
    found = [options(each.server, with_free_memory(each, [(80000, 80000)], 1).spec) for each in placed]
    shares = [each.get("--gpu-memory-utilization") for each in found]
    assert list(zip((" ".join(each.gpus) for each in placed), shares, strict=True)) == expected
    assert found[0].get("--tensor-parallel-size", "1") == str(len(placed[0].gpus))
    assert "--dtype" not in found[0]
    assert placed[0].environment["VLLM_USE_FLASHINFER_SAMPLER"] == "0"


def test_a_gpu_that_is_partly_in_use_is_shared_by_what_is_free_and_a_full_one_is_refused():
    spec, outcome = portfolio()
    first, *_ = place(servers_for(spec, outcome), spec, Machine(["0"], 8, True))

    def share(free, still_to_start):
        return options(first.server, with_free_memory(first, [(free, 24000)], still_to_start).spec)[
            "--gpu-memory-utilization"
        ]

    assert [share(18000, 3), share(12000, 2), share(20000, 1)] == ["0.207", "0.207", "0.300"]
    with pytest.raises(RunError, match="GPU 0 has too little free memory"):
        share(900, 1)


def test_a_driver_that_does_not_answer_is_not_taken_for_a_machine_without_gpus(tmp_path, monkeypatch):
    (tmp_path / "nvidia-smi").write_text("#!/bin/sh\nexec sleep 60\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setattr(hardware, "_DRIVER_SECONDS", 0.05)
    with pytest.raises(RunError, match="nvidia-smi did not answer"):
        hardware.visible_gpus()


@pytest.mark.parametrize(("bfloat16", "number_type"), [(True, "bfloat16"), (False, "float32")])
def test_without_a_gpu_the_number_type_follows_the_processor(bfloat16, number_type):
    spec, outcome = portfolio(gpus=2)
    first, *_ = place(servers_for(spec, outcome), spec, Machine([], 8, bfloat16))
    found = options(first.server, first.spec)
    assert (found["--dtype"], first.environment["OMP_NUM_THREADS"]) == (number_type, "2")
    assert "--tensor-parallel-size" not in found


@pytest.mark.parametrize(
    ("log", "cause"),
    [
        (
            "\x1b[0;36m(EngineCore pid=7)\x1b[0m ERROR 01-02 [core.py:9] torch.OutOfMemoryError: CUDA out of memory\n"
            "(APIServer pid=6) RuntimeError: Engine core initialization failed. See root cause above.\n",
            "OutOfMemoryError: CUDA out of memory",
        ),
        ("usage: entry.py [-h]\nentry.py: error: unrecognized arguments: --x\n", "error: unrecognized arguments: --x"),
        (
            "(APIServer pid=6) pydantic_core._pydantic_core.ValidationError: 1 validation error for ModelConfig\n"
            "(APIServer pid=6)   Value error, max_model_len is too long [type=value_error, input_value=ArgsKwargs()]\n",
            "max_model_len is too long",
        ),
        ("starting\nIllegal instruction\n\n", "Illegal instruction"),
        ("", ""),
    ],
)
def test_the_cause_is_found_in_a_log(log, cause):
    assert cause_in(log) == cause


@pytest.mark.slow
def test_fetch_copies_policies_from_s3(tmp_path, monkeypatch, capsys):
    import boto3
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    try:
        monkeypatch.setenv("AWS_ENDPOINT_URL", "http://{}:{}".format(*server.get_host_and_port()))
        for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
            monkeypatch.setenv(name, "test")
        monkeypatch.setattr("s3fs.S3FileSystem.cachable", False)
        boto3.client("s3", region_name="us-east-1").create_bucket(Bucket="served")
        with Store("s3://served/palm").new_folder("policies/p1/model") as folder:
            (folder / "weights").write_text("numbers")
        arguments = ["--store", "s3://served/palm", "--into", str(tmp_path)]
        assert fetch.main([*arguments, "policies/p1/model"]) == 0
        assert (tmp_path / "policies/p1/model/weights").read_text() == "numbers"
        assert fetch.main([*arguments, "policies/p2/model"]) == 1
        assert "policies/p2/model is missing" in capsys.readouterr().err
    finally:
        server.stop()
