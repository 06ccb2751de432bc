"""`palm migrate`: moves a manifest to the latest API version, in place."""

import argparse
import shutil
import tempfile
from pathlib import Path

from palm_engine.core.errors import InputError
from palm_engine.spec.migration import migrate
from palm_engine.spec.versions import LATEST_API_VERSION
from palm_engine.spec.yaml_documents import read_text

EXAMPLES = """
palm migrate portfolio.yaml
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="a Portfolio manifest, which is rewritten in place")


def run(args: argparse.Namespace) -> int:
    before = read_text(args.file)
    text, written = migrate(before.text, args.file)
    if text == before.text:
        print(f"{args.file} is already {LATEST_API_VERSION}.")
        return 0
    try:
        _replace(args.file.resolve(), before.byte_order_mark + text.encode(before.encoding))
    except OSError as error:
        raise InputError(f"{args.file} cannot be written ({error.strerror}); migrate a copy of it") from None
    print(f"{args.file} is now {LATEST_API_VERSION}. It means what it meant, so nothing is trained or evaluated again.")
    if written:
        print("These fields keep their old defaults:", *written, sep="\n  ")
        print("Remove one to get the new default; 'palm validate' then says what that costs.")
    return 0


def _replace(path: Path, data: bytes) -> None:
    """A full disk leaves the old file whole."""
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        draft = Path(folder, path.name)
        draft.write_bytes(data)
        shutil.copymode(path, draft)
        draft.replace(path)
