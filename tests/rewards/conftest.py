import sys

import pytest


@pytest.fixture(autouse=True)
def _own_imports(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr("palm_engine.rewards.neighbours._first_path", [])
    monkeypatch.setattr("palm_engine.rewards.neighbours._known", {})
