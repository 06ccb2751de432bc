"""The README's blocks of code, for the tests that type them."""

import re
from pathlib import Path

README = Path(__file__).parents[1] / "README.md"


def block_with(words):
    blocks = re.findall(r"^```\w+\n(.*?)^```$", README.read_text(encoding="utf-8"), re.M | re.S)
    (block,) = [block for block in blocks if words in block]
    return block
