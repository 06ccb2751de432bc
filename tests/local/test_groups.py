"""Groups from a file's column to the bound, through `palm run` and its real workers, on hosted policies."""

import json
import random

from palm_engine.cli import main
from palm_engine.runtime import finished
from tests.hosted.scripted import completion, scripted
from tests.manifests import write_manifest


def answer(body):
    """Each model does the same on all the questions about one passage."""
    luck = random.Random(body["model"] + body["messages"][-1]["content"].split(":")[0])
    lead = 4 * (body["model"] == "letters")
    return completion("a" * (luck.randrange(8) + lead) + "1" * (luck.randrange(8) + 4 - lead))


def test_naming_groups_widens_the_bound_and_asks_for_no_answer_again(tmp_path, capsys):
    rows = [{"prompt": f"Passage {row // 8}: question {row}", "passage_id": row // 8} for row in range(96)]
    (tmp_path / "rows.jsonl").write_text("\n".join(map(json.dumps, rows)))

    def run(url, **source):
        spec = {
            "objectives": [
                {"name": name, "builtin": {"name": "regex", "options": {"pattern": pattern, "count": 12}}}
                for name, pattern in (("letters", "a"), ("digits", "1"))
            ],
            "prompts": {"evaluation": [{"file": "rows.jsonl", **source}]},
            "policies": [{"name": name, "endpoint": {"url": url, "model": name}} for name in ("letters", "digits")],
            "training": {"oracle": "none"},
            "selection": {"maxPolicies": 1, "bound": {"target": 0.99, "firstPrompts": 48}},
        }
        manifest = write_manifest(tmp_path / "portfolio.yaml", spec, version="v1beta1")
        assert main(["run", str(manifest), "--details"]) == 0, capsys.readouterr()
        return finished.load(manifest, None).outcome

    with scripted(answer) as server:
        ignored = run(server.url)
        asked = len(server.requests)
        named = run(server.url, groupColumn="passage_id")
        assert len(server.requests) == asked

    assert ["groupColumn" in " ".join(each.warnings) for each in (ignored, named)] == [True, False]
    narrow, wide = ignored.estimates.bound, named.estimates.bound
    assert (narrow.prompts, narrow.groups, wide.prompts, wide.groups) == (96, None, 96, 12)
    # Eight prompts that score alike have the error of one.
    assert wide.delta - named.pool_gap.delta > 2.5 * (narrow.delta - ignored.pool_gap.delta) > 0
    assert named.pool[0].measurement.errors[0] > 2.5 * ignored.pool[0].measurement.errors[0]
    assert "from 96 prompts in 12 groups" in " ".join(capsys.readouterr().out.split())
