"""Recognises which columns of a source hold the prompt and the reference answer."""

from collections.abc import Iterable
from dataclasses import dataclass

from palm_engine.core.errors import InputError
from palm_engine.inputs.files import column_key, heads, listed, quoted
from palm_engine.inputs.prompts.answers import ANSWER_COLUMNS
from palm_engine.inputs.prompts.template import Template
from palm_engine.spec import PromptSource

QUESTION_COLUMNS = ("question", "problem", "query")
# In order of preference. A row may use any of the first kind; the second kind count only in a source with none of them.
_PROMPTS = (
    "messages",
    "conversations",
    "conversation",
    "prompt",
    "instruction",
    *QUESTION_COLUMNS,
    "turns",
)
VAGUE_COLUMNS = ("user", "human", "input", "inputs", "text", "content")
_VAGUE_PROMPTS = ("body", "chosen", *VAGUE_COLUMNS)


@dataclass(frozen=True)
class Shape:
    names: dict[str, str]
    """Every column's name, by its key."""
    prompts: tuple[str, ...]
    """The keys of the columns that may hold a row's prompt."""
    answers: tuple[str, ...]
    template: Template | None = None
    prompt_named: bool = False
    answer_named: bool = False
    group: str | None = None
    """The column that names each prompt's group."""


def header_columns(source: PromptSource) -> frozenset[str]:
    """The keys of the columns by which a file's header is known."""
    named = _prompt_columns(source, _template(source))
    return frozenset(map(column_key, named)) if named else frozenset(_PROMPTS + _VAGUE_PROMPTS)


def named_columns(source: PromptSource) -> list[str]:
    return [*_prompt_columns(source, _template(source)), *filter(None, [source.answer_column, source.group_column])]


def deciding_columns(source: PromptSource) -> set[str]:
    """The keys of all the columns that may hold a prompt or an answer."""
    keys = {*_PROMPTS, *_VAGUE_PROMPTS, *ANSWER_COLUMNS, *map(column_key, named_columns(source))}
    return {head for key in keys for head in heads(key)}


def recognise(columns: Iterable[str], source: PromptSource) -> Shape:
    names = {column_key(column): column for column in columns}
    template = _template(source)
    named = _prompt_columns(source, template)
    for column in named_columns(source):
        if names.keys().isdisjoint(heads(column_key(column))):
            raise InputError(f"there is no column {quoted(column)}; the columns are {listed(names.values()) or 'none'}")
    answer = column_key(source.answer_column) if source.answer_column else None
    prompts = [column_key(column) for column in named] or _likely_prompts(names, answer)
    if named and answer in prompts:
        raise InputError(f"{quoted(source.answer_column)} is named as both the prompt and the answer; change one")
    candidates = [answer] if answer else ANSWER_COLUMNS
    answers = [key for key in candidates if key not in prompts and not names.keys().isdisjoint(heads(key))]
    return Shape(names, tuple(prompts), tuple(answers), template, bool(named), bool(answer), source.group_column)


def _template(source: PromptSource) -> Template | None:
    if source.prompt_template and source.prompt_column:
        raise InputError("give promptColumn or promptTemplate, not both")
    return Template(source.prompt_template) if source.prompt_template else None


def _prompt_columns(source: PromptSource, template: Template | None) -> list[str]:
    return template.columns if template else list(filter(None, [source.prompt_column]))


def _likely_prompts(names: dict[str, str], answer: str | None) -> list[str]:
    present = [key for key in _PROMPTS + _VAGUE_PROMPTS if key in names and key != answer]
    prompts = [key for key in present if key in _PROMPTS] or present[:1]
    if not prompts and set(names) == {"prompts"}:
        return ["prompts"]
    if names and not prompts:
        raise InputError(
            f"no column is known to hold prompts; name one of {listed(names.values())} with promptColumn "
            "(--prompt-column), or add a header row that says 'prompt'"
        )
    return prompts
