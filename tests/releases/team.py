"""A team whose policies are hosted, so that `palm` runs with its real workers and no model."""

import json
import random

from palm_engine.cli import main
from tests.hosted.scripted import completion, error
from tests.manifests import write_manifest


def answer(body):
    """The model `x-8-2` writes about eight letters and two digits."""
    if not body.get("messages"):
        return error(400, "messages is required")
    _, letters, digits = body["model"].split("-")
    luck = random.Random(body["model"] + body["messages"][-1]["content"])
    return completion(f"{'a' * (int(letters) + luck.randrange(3))} {'1' * (int(digits) + luck.randrange(3))} then!")


def counting(name, pattern):
    return {"name": name, "builtin": {"name": "regex", "options": {"pattern": pattern, "count": 12}}}


OBJECTIVES = [counting("letters", "a"), counting("digits", "1")]
GOOD, WORSE, BETTER = ("x-8-1", "x-1-8"), ("x-8-1", "y-1-4"), ("z-9-1", "z-1-9")


class Team:
    def __init__(self, path, url, capsys, store=None):
        self.path, self.url, self._capsys, self._store = path, url, capsys, store
        self.manifest = path / "portfolio.yaml"

    def edit(self, models, month="May", objectives=OBJECTIVES, **serving):
        (self.path / "prompts.txt").write_text("\n".join(f"Question {number} of {month}?" for number in range(30)))
        named = zip(("wordy", "numeric"), models, strict=True)
        spec = {
            "objectives": objectives,
            "prompts": {"evaluation": [{"file": "prompts.txt"}]},
            "policies": [{"name": name, "endpoint": {"url": self.url, "model": model}} for name, model in named],
            "training": {"oracle": "none"},
            "serving": serving,
        }
        storage = {"storage": {"url": self._store}} if self._store else {}
        write_manifest(self.manifest, spec | storage, version="v1beta1")

    def palm(self, command, *arguments, code=0):
        """What it printed, with its spacing evened out."""
        self._capsys.readouterr()
        ended = main([command, str(self.manifest), *map(str, arguments)])
        self.out, self.err = self._capsys.readouterr()
        assert ended == code, self.err
        return " ".join(f"{self.out} {self.err}".split())

    def json(self, command, *arguments):
        self.palm(command, *arguments, "-o", "json")
        return json.loads(self.out)

    def states(self):
        return {release["number"]: release["state"] for release in self.json("releases")["releases"]}
