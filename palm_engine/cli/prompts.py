"""`palm prompts`: what a file or a manifest gives training and evaluation."""

import argparse
import json
import sys
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from palm_engine.cli.terminal import printable, warn
from palm_engine.core.errors import InputError
from palm_engine.inputs.files.notes import LATEST_PARSER
from palm_engine.inputs.prompts import Prompt
from palm_engine.inputs.prompts.options import Options
from palm_engine.inputs.prompts.reading import Found, read_file
from palm_engine.spec import PromptSource, load_manifest

EXAMPLES = """
palm prompts questions.jsonl
palm prompts tickets.csv --prompt-column body --answer-column resolution -o json
palm prompts quiz.jsonl --prompt-template '{passage} {question} {choices:A}'
palm prompts portfolio.yaml    # its prompts for training, and those for evaluation
"""

_SOURCE_OPTIONS = ("prompt_column", "prompt_template", "answer_column", "group_column", "encoding", "sheet", "limit")
_FILE_OPTIONS = (*_SOURCE_OPTIONS, "tools", "parser")
_SHOWN_CHARACTERS = 300


class _Shown(NamedTuple):
    sets: dict[str, Sequence[Prompt]]
    warnings: list[str]
    summaries: list[str]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", metavar="FILE", help="prompts (a path or an s3:// URL), or a Portfolio manifest (.yaml)"
    )
    parser.add_argument("--prompt-column", metavar="NAME", help="the column with the prompt or the conversation")
    parser.add_argument(
        "--prompt-template", metavar="TEXT", help="build each prompt from columns, such as '{passage} {question}'"
    )
    parser.add_argument("--answer-column", metavar="NAME", help="the column with the reference answer")
    parser.add_argument("--group-column", metavar="NAME", help="the column that names each prompt's group")
    parser.add_argument(
        "--encoding", metavar="NAME", help="the file's encoding where it is not Unicode, such as cp1252"
    )
    parser.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook (default: the first with prompts)")
    parser.add_argument("--tools", action="store_true", default=None, help="keep tool definitions, calls and results")
    parser.add_argument("--parser", choices=("v1", "v2", "v3"), help="as spec.prompts.parser (default here: v3)")
    parser.add_argument("--limit", type=int, metavar="N", help="use only the first N prompts")
    parser.add_argument("--show", type=int, default=5, metavar="N", help="how many to print as text (default: 5)")
    parser.add_argument(
        "-o", "--output", choices=("text", "json"), default="text", help="json holds every prompt whole"
    )


def run(args: argparse.Namespace) -> int:
    if args.show < 0 or (args.limit is not None and args.limit < 1):
        raise InputError("--show must be 0 or more, and --limit 1 or more")
    is_manifest = args.file.lower().endswith((".yaml", ".yml"))
    sets, warnings, summaries = _of_manifest(args) if is_manifest else _of_file(args)
    for warning in warnings:
        warn(warning)
    if args.output == "json":
        sys.stdout.writelines(_as_json(sets))
        return 0
    titles = {"prompts": "for training" if is_manifest else f"in {args.file}", "evaluation": "for evaluation"}
    parts = [_describe(prompts, titles[key], args.show) for key, prompts in sets.items()]
    print(printable("\n\n".join(filter(None, [*parts, "\n".join(summaries)]))))
    return 0


def _of_file(args: argparse.Namespace) -> _Shown:
    source = PromptSource.model_construct(file=args.file, **{name: getattr(args, name) for name in _SOURCE_OPTIONS})
    parser = int(args.parser.removeprefix("v")) if args.parser else LATEST_PARSER
    found = read_file(source, Path(), Options(tools=bool(args.tools), parser=parser))
    # Someone who did not choose the parser must learn that a Portfolio with an earlier one reads this file otherwise.
    warnings = [*found.warnings, *(() if args.parser else found.corrections)]
    return _Shown({"prompts": found.prompts}, warnings, [found.summary])


def _of_manifest(args: argparse.Namespace) -> _Shown:
    from palm_engine.inputs.pinning import needing_answers
    from palm_engine.inputs.prompt_sets import read_source, read_split
    from palm_engine.rewards import needs_columns

    for name in _FILE_OPTIONS:
        if getattr(args, name) is not None:
            raise InputError(
                f"--{name.replace('_', '-')} is for a file of prompts; in a manifest, set it under spec.prompts"
            )
    path = Path(args.file)
    spec = load_manifest(path).spec
    summaries = []

    def read(source: PromptSource, *, options: Options) -> Found:
        found = read_source(source, path.parent, options)
        summaries.append(found.summary)
        return found

    split = read_split(spec.prompts, read, needing_answers(spec), needs_columns(spec))
    sets = {"prompts": split.train, "evaluation": split.evaluation}
    return _Shown(sets, split.warnings, list(filter(None, summaries)))


def _as_json(sets: dict[str, Sequence[Prompt]]) -> Iterator[str]:
    """One object, a prompt at a time."""
    for place, (key, prompts) in enumerate(sets.items()):
        yield f'{", " if place else "{"}"{key}": ['
        for index, prompt in enumerate(prompts):
            yield ", " * bool(index) + json.dumps(prompt.document())
        yield "]"
    yield "}\n"


def _describe(prompts: Sequence[Prompt], title: str, shown: int) -> str:
    answers = 0
    lengths = []
    for prompt in prompts:
        answers += prompt.answer is not None
        lengths.append(sum(len(message["content"]) for message in prompt.messages))
    lengths.sort()
    lines = [
        f"{len(prompts):,} prompt{'s' * (len(prompts) != 1)} {title}: {answers:,} with a reference answer; "
        f"median {lengths[len(lengths) // 2]:,} characters, longest {lengths[-1]:,}"
    ]
    for number, prompt in enumerate(islice(prompts, min(shown, len(prompts))), 1):
        fields = enumerate(_fields(prompt))
        lines.append("")
        lines += [f"{'' if i else number:>3}  {role:<9}  {_one_line(text)}" for i, (role, text) in fields]
    if 0 < shown < len(prompts):
        lines += ["", f"... and {len(prompts) - shown:,} more; see them with --show N or -o json"]
    return "\n".join(lines)


def _fields(prompt: Prompt) -> Iterator[tuple[str, str]]:
    if prompt.tools:
        yield "(tools)", json.dumps(prompt.tools, ensure_ascii=False)
    for message in prompt.messages:
        if message["content"] or "tool_calls" not in message:
            yield message["role"], message["content"]
        for call in message.get("tool_calls", ()):
            yield "(call)", json.dumps(call["function"], ensure_ascii=False)
    if prompt.answer is not None:
        yield "(answer)", prompt.answer
    if prompt.group is not None:
        yield "(group)", prompt.group


def _one_line(text: str) -> str:
    """Line breaks and terminal escapes are shown, not obeyed."""
    shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text[:_SHOWN_CHARACTERS])
    return shown + "..." * (len(text) > _SHOWN_CHARACTERS)
