import json
from pathlib import Path

import pytest
import yaml

from palm_engine.cli import main
from palm_engine.runtime import finished
from tests.manifests import write_manifest

EXAMPLE = Path(__file__).parents[2] / "examples" / "reasoning.yaml"


@pytest.mark.slow
def test_it_runs_to_a_report_with_curves_on_a_tiny_model(tmp_path):
    from tests.tiny_models import save_chat_model

    spec = yaml.safe_load(EXAMPLE.read_text(encoding="utf-8"))["spec"]
    save_chat_model(tmp_path / spec["model"]["name"])
    rows = [{"prompt": [{"role": "user", "content": f"Double {n}."}], "solution": f"${2 * n}$"} for n in range(12)]
    (tmp_path / "rows.jsonl").write_text("\n".join(map(json.dumps, rows)))
    spec["prompts"]["train"] = [{"file": "rows.jsonl"}]
    spec["training"] |= {"steps": 2, "promptsPerStep": 2, "maxTokens": 8, "calibrationPrompts": 4}
    # A random model solves no sum.
    spec["training"] |= {"idleObjectives": "warn"}
    spec["jobs"] |= {"gpus": 0, "rollouts": "transformers"}
    manifest = write_manifest(tmp_path / "portfolio.yaml", spec, version="v1beta1")
    assert main(["run", str(manifest)]) == 0
    done = finished.load(manifest, None)
    assert len(done.outcome.pool) == len(done.store.names("tensorboard")) == 4
    assert not any("python.arguments" in warning for warning in done.outcome.warnings)
    assert 'id="curves"' in next(done.store.folder.glob("portfolios/*/report.html")).read_text(encoding="utf-8")
