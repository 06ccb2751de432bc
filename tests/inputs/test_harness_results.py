"""Results as evaluation tools save them: nested in JSON, and in a file for each model."""

import json

import pytest

from palm_engine.cli import main
from palm_engine.core.errors import InputError
from palm_engine.inputs.tables import read_table

SCORES = {"stale": (0.4, 0.3), "exact": (0.9, 0.4), "warm": (0.5, 0.9)}


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def write(tmp_path):
    def write(name, *documents):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("\n".join(d if isinstance(d, str) else json.dumps(d) for d in documents))
        return name

    return write


def scores_in(table):
    return dict(zip(table.ids, map(tuple, table.values.tolist()), strict=True))


def survivors(capsys, *arguments):
    assert main(["prune", *arguments, "-o", "json"]) == 0
    return sorted(json.loads(capsys.readouterr().out)["policies"])


def inspect_log(model, task="quiz", **scores):
    def metrics(value):
        return {"accuracy": {"name": "accuracy", "value": value}, "stderr": {"name": "stderr", "value": value / 9}}

    return {
        "version": 2,
        "status": "success",
        "eval": {"run_id": f"r-{model}", "task": task, "model": model, "config": {"epochs": 1}},
        "results": {"total_samples": 40, "scores": [{"name": n, "metrics": metrics(v)} for n, v in scores.items()]},
        "samples": [{"id": n, "scores": {key: {"value": v + n} for key, v in scores.items()}} for n in range(2)],
        "reductions": [{"scorer": "match", "samples": []}],
    }


def lm_eval_run(model, **tasks):
    return {
        "results": {task: {"alias": task, "acc,none": v, "acc_stderr,none": "N/A"} for task, v in tasks.items()},
        "configs": {task: {f"setting{n}": n for n in range(600)} for task in tasks},
        "versions": dict.fromkeys(tasks, 3.0),
        "n-shot": dict.fromkeys(tasks, 5),
        "higher_is_better": {task: {"acc": task != "errors"} for task in tasks},
        "config": {"model": "hf", "model_args": f"pretrained={model}", "batch_size": 8},
        "date": 1772359200.5,
        "model_name": model,
    }


PROMPTFOO = {
    "evalId": "eval-abc",
    "results": {
        "version": 3,
        "prompts": [{"provider": name, "metrics": {"score": a, "cost": b}} for name, (a, b) in SCORES.items()],
        "results": [
            {"provider": {"id": name}, "promptIdx": index, "testIdx": test, "score": a, "latencyMs": b}
            for index, (name, (a, b)) in enumerate(SCORES.items())
            for test in range(2)
        ],
        "stats": {"successes": 6, "failures": 6},
    },
    "config": {"providers": list(SCORES)},
}


def test_nested_rows_are_found_by_the_columns_named_or_else_listed(write):
    write("promptfoo.json", PROMPTFOO)
    assert scores_in(read_table("promptfoo.json", by_prompt="testIdx")) == SCORES
    assert scores_in(read_table("promptfoo.json", rows_at="results.prompts")) == SCORES
    with pytest.raises(InputError, match=r"rows under 'results.prompts', 'results.results'; choose one with --rows"):
        read_table("promptfoo.json")
    with pytest.raises(InputError, match=r"no list or object at 'result'; choose from 'results.prompts'"):
        read_table("promptfoo.json", rows_at="result")
    with pytest.raises(InputError, match="is not JSON"):
        read_table(write("t.csv", "name,a,b\nx,1,2"), rows_at="results")


BY_ID = {name: {"a": a, "b": b} for name, (a, b) in SCORES.items()}


@pytest.mark.parametrize("minimize", [[], ["b"]])
@pytest.mark.parametrize(
    "document",
    [
        {"results": BY_ID},
        {"results": BY_ID, "meta": {"seed": 1}},
        {"tags": ["march"], "sweep": {"runs": [{"name": name} | row for name, row in BY_ID.items()]}},
    ],
)
def test_rows_under_keys(write, document, minimize):
    assert scores_in(read_table(write("t.json", document), minimize=minimize)) == SCORES


@pytest.mark.parametrize(
    ("cell", "paths"),
    [
        (lambda a, b: json.dumps({"a": a, "b": b}), ["scores.a", "Scores.B"]),
        (lambda a, b: [{"key": "a", "score": a}, {"key": "b", "score": b}], ["scores.a.score", "scores.b.score"]),
        (lambda a, b: [{"name": "a", "v": a}, {"name": "a", "v": b}], ["scores.a.v", "scores.a#2.v"]),
    ],
)
def test_scores_inside_a_cell_are_used_if_named_or_if_there_are_no_others(write, cell, paths):
    rows = [{"name": name, "scores": cell(*pair)} for name, pair in SCORES.items()]
    assert scores_in(read_table(write("only.json", rows))) == SCORES
    write("more.json", [row | {"x": n, "y": -n} for n, row in enumerate(rows)])
    assert scores_in(read_table("more.json", paths)) == SCORES
    plain = read_table("more.json")
    assert plain.objectives == ("x", "y")
    assert f"such as {paths[0]!r}" in plain.warnings[0]


def test_a_path_may_count_the_items_of_a_list(write):
    write("t.csv", "name,scores", *(f'{name},"[{a}, 7, {b}]"' for name, (a, b) in SCORES.items()))
    assert scores_in(read_table("t.csv", ["scores.0", "scores.-1"])) == SCORES


def test_inspects_logs_as_lines_as_files_and_as_a_folder(write, capsys):
    logs = {name: inspect_log(name, match=a, tone=b) for name, (a, b) in SCORES.items()}
    files = [write(f"logs/{n}.json", log) for n, log in enumerate(logs.values())]
    write("logs/logs.json", logs)
    write("logs/failed.json", {"version": 2, "status": "error", "eval": {"task": "quiz", "model": "broke"}})
    for source in ([write("all.jsonl", *logs.values())], files, ["logs"], ["logs", files[0]]):
        assert scores_in(read_table(source)) == SCORES
        assert survivors(capsys, *source) == ["exact", "warm"]
    warnings = "\n".join(read_table("logs").warnings)
    assert "were read, and not 'logs.json'" in warnings
    assert "line 1 of logs/failed.json: the row was left out" in warnings
    samples = read_table(files, by_prompt="id")
    assert (samples.ids, samples.by_prompt[1].tolist()) == (("0", "1", "2"), [[0.9, 0.4], [1.9, 1.4]])


@pytest.mark.parametrize(
    "row",
    [
        lambda scores: {"results": scores, "config": {"seed": "x"}, "versions": {"torch": "new"}},
        lambda scores: {"eval": scores, "status": "ok", "version": "first"},
        lambda scores: {"eval": scores | {"model": "m", "task": "quiz"}, "status": "ok", "version": "first"},
    ],
)
def test_rows_that_only_resemble_a_harnesss_keep_their_names_and_scores(write, row):
    assert (
        scores_in(read_table(write("t.jsonl", *({"name": name} | row(each) for name, each in BY_ID.items())))) == SCORES
    )


def test_a_list_at_the_top_is_taken_before_nested_rows_that_fit_as_well(write):
    rows = [{"name": name} | each for name, each in BY_ID.items()]
    frame = {"schema": {"fields": [{"name": name, "type": "any"} for name in rows[0]]}, "data": rows}
    assert scores_in(read_table(write("frame.json", frame), id_columns=["name"])) == SCORES
    table = read_table(write("t.json", {"results": rows, "baselines": BY_ID}), ["a", "b"])
    assert (scores_in(table), ["baselines" in warning for warning in table.warnings]) == (SCORES, [True])


def test_each_task_is_an_objective_even_if_it_was_a_run_of_its_own(write):
    for name, pair in SCORES.items():
        for task, score in zip(("sums", "facts"), pair, strict=True):
            write(f"inspect/{task == 'facts'}-{name}.json", inspect_log(name, task, match=score))
            write(f"lm/{name}/results_{task == 'facts'}.json", lm_eval_run(name, **{task: score}))
    for folder in ("inspect", "lm"):
        table = read_table(folder)
        assert scores_in(table) == SCORES
        assert any("were joined" in warning for warning in table.warnings)
    write("lm/warm/again.json", lm_eval_run("warm", sums=0.1))
    with pytest.raises(InputError, match=r"'warm' has another 'results.sums.acc,none' in line 1 of lm/warm/again.json"):
        read_table("lm")


def test_a_folder_of_lm_evaluation_harness(write):
    for name, (a, b) in SCORES.items():
        write(f"out/{name}/results_1.json", lm_eval_run(name, sums=a, errors=b))
        write(f"out/{name}/samples_sums.jsonl", *({"doc_id": n, "acc": a, "f1": b} for n in range(2)))
    table = read_table("out")
    assert (scores_in(table), table.minimized) == (SCORES, (False, True))
    assert table.objectives == ("results.sums.acc,none", "results.errors.acc,none")
    assert scores_in(read_table("out", by_prompt="doc_id")) == {f"{k}/samples_sums": v for k, v in SCORES.items()}
    with pytest.raises(InputError, match=r"one model's results from lm-evaluation-harness.*a file for each, or their"):
        read_table("out/warm/results_1.json")
    write("out/cut.json", '{"results": {"sums"')
    with pytest.raises(InputError, match=r"out/cut.json, line 1: not valid JSON"):
        read_table("out")


@pytest.mark.parametrize(
    "content",
    [
        lambda a, b: {"a": a, "b": b, "tags": ["march"]},
        lambda a, b: {"scores": {"a": a, "b": b}, "config": {"lr": 0.1}},
        lambda a, b: {"date": "2026-03-01", "scores": {"a": {"mean": a}, "b": {"mean": b}}},
    ],
)
def test_a_file_may_be_one_policy_and_name_it(write, content):
    for name, pair in SCORES.items():
        write(f"runs/{name}.json", content(*pair))
    write("runs/.cache/old.json", content(9, 9))
    assert scores_in(read_table("runs")) == SCORES


def test_tables_are_stacked_or_joined(write):
    first, second = write("1.csv", "name,a,b\nstale,0.4,0.3\nexact,0.9,0.4"), write("2.csv", "b,a,name\n0.9,0.5,warm")
    assert scores_in(read_table([first, second, write("copy.csv", "name,a,b\nstale,0.4,0.3")])) == SCORES
    assert read_table([first, write("3.csv", "name,a,b\nstale,1,1")]).ids == ("stale/1", "exact/1", "stale/3")
    halves = [write(f"{n}.tsv", f"name\tc{n}", *(f"{name}\t{v[n]}" for name, v in SCORES.items())) for n in range(2)]
    assert scores_in(read_table(halves)) == SCORES
    with pytest.raises(InputError, match=r"line 2 of bad.csv, column 'b': 'oops'"):
        read_table([first, write("bad.csv", "name,a,b\nx,1,oops")])


def test_one_files_decimal_commas_do_not_decide_anothers_points(write):
    files = [write("en.csv", "name,a,b\nx,1.234,1"), write("de.csv", "name;a;b\ny;0,5;2")]
    with pytest.raises(InputError, match=r"'1.234' may be 1.234 or 1234"):
        read_table(files)
    assert read_table(files, decimal=".").values[:, 0].tolist() == [1.234, 0.5]


def test_folders_with_nothing_to_read(write):
    write("notes/README.md", "Hello")
    with pytest.raises(InputError, match="holds no file that ends in"):
        read_table("notes")
    write("packed/run.eval", "PK\x03\x04")
    with pytest.raises(InputError, match="inspect log convert"):
        read_table("packed")


def test_an_apostrophe_before_a_minus_sign_is_no_text(write, capsys):
    write("t.csv", "Run,helpful,brevity,harmless\nbig,10,5,'-9.5\nsmall,2,9,'-4.0\nsafe,1,4,'-0.1")
    assert read_table("t.csv").values[:, 2].tolist() == [-9.5, -4, -0.1]
    assert "safe" in survivors(capsys, "t.csv")


@pytest.mark.parametrize(("rows", "warning"), [("x,1,2", "only one policy"), ("x,1,2\ny,1,2", "no objective varies")])
def test_a_table_with_nothing_to_choose_says_so(write, rows, warning):
    assert warning in read_table(write("t.csv", "name,a,b", rows)).warnings[0]


def test_a_report_takes_several_files_and_overwrites_none(write, tmp_path, capsys):
    files = [write(f"runs/{name}.json", row) for name, row in BY_ID.items()]
    for source in (files, ["runs"]):
        assert main(["report", *source, "--output", files[2]]) == 2
        assert "would be lost" in capsys.readouterr().err
    assert main(["report", *files, "--output", "page.html"]) == 0
    assert "ids from 'file'" in capsys.readouterr().out
    assert "warm" in (tmp_path / "page.html").read_text()
