"""Signs that prompts come in groups which the user has not named, in a source of prompts or in a table of scores."""

import os
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence

from palm_engine.inputs.files import column_key, quoted

_GROUP_COLUMN = re.compile(
    r"(.*[._/])?(conv(ersation)?|dialog(ue)?|chat|session|thread|passage|paragraph|context|doc(ument)?|article|story"
    r"|group|cluster|user|customer)(_?(id|idx|key|uuid|name|title|text))?"
)
# Prompts that agree for this many characters, beyond what all of them start with, are taken to share their material.
_LONG_START = 100
# Fewer different starts than this are templates, and no sample of groups.
_FEWEST_STARTS = 5
_NOTABLE_SHARE = 0.2


def may_name_groups(column: str) -> bool:
    return bool(_GROUP_COLUMN.fullmatch(column_key(column)))


def sign_of_groups(columns: Mapping[str, Iterable[Hashable]], prompts: Sequence[Sequence[str]]) -> str | None:
    """`prompts` are all different, each as the texts of its turns. `columns` have the cells that are given for them."""
    enough = _NOTABLE_SHARE * len(prompts)
    for name, cells in columns.items():
        counts = Counter(cells)
        if len(counts) > 1 and sum(count for count in counts.values() if count > 1) >= enough:
            return f"{quoted(name)} has the same value for several prompts"
    texts = ["\n".join(turns) for turns in prompts]
    common = len(os.path.commonprefix(texts))  # noqa: RUF071
    starts = Counter(text[common : common + _LONG_START] for text in texts if len(text) > common + _LONG_START)
    shared = [count for count in starts.values() if count > 1]
    if len(shared) >= _FEWEST_STARTS and sum(shared) >= enough:
        return "many prompts start with the same long text as another"
    whole = set(map(tuple, prompts))
    # Each exchange adds the answer and the user's next turn.
    if sum(len(turns) > 2 and tuple(turns[:-2]) in whole for turns in prompts) >= enough / 2 > 0:
        return "many prompts continue the conversation of another"
    return None


def groups_warning(sign: str, option: str) -> str:
    return (
        f"{sign}, so the prompts may come in groups, and the gap bound would then be too low; name a column that "
        f"gives each prompt's group with {option}"
    )
