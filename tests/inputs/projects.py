"""Model folders that pass for real ones until they are loaded, and a short way to pin a spec."""

import json

from palm_engine.inputs.pinning import pin_sources
from palm_engine.spec import parse_spec
from palm_engine.store import Store
from palm_engine.store.workspace import Workspace
from tests.manifests import spec_document

MODEL_FILES = {"config.json": b"{}", "chat_template.jinja": b"{{ messages }}", "model.safetensors": b"weights"}


def save_model(folder, files=MODEL_FILES):
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        (folder / name).write_bytes(content)
    return folder


def questions(word="Question", count=12):
    return "".join(json.dumps({"question": f"{word} {n}?", "answer": str(n)}) + "\n" for n in range(count)).encode()


def workspace_in(root, **sections):
    spec = parse_spec(spec_document(model={"name": "model"}) | sections)
    return Workspace(spec, Store(root / "store"), root, root)


def pinned(root, refresh="", **sections):
    return pin_sources(workspace_in(root, **sections), refresh)
