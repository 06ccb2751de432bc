"""`palm compare`: how every preference fares under one release against another."""

import argparse
import signal

from rich import box
from rich.console import Console
from rich.table import Table

from palm_engine.cli.numbers import whole_number
from palm_engine.cli.progress import ProgressDisplay
from palm_engine.cli.sources import Source, add_source_arguments
from palm_engine.cli.terminal import console, printable
from palm_engine.core.errors import InputError
from palm_engine.records.comparison import Comparison, PreferenceChange
from palm_engine.runtime.executor import compare

EXAMPLES = """
palm compare portfolio.yaml 1 2
palm compare portfolio/gsm 1 2 --namespace research -o json
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_source_arguments(parser)
    parser.add_argument("old", type=whole_number(1), metavar="OLD", help="the release to compare with")
    parser.add_argument("new", type=whole_number(1), metavar="NEW", help="the one whose prompts and rewards are used")
    parser.add_argument("-o", "--output", choices=("text", "json"), default="text", help="default: text")


def run(args: argparse.Namespace) -> int:
    if args.old == args.new:
        raise InputError(f"OLD and NEW are both {args.old}; name two of those that 'palm releases' lists")
    source = Source.open(args)
    # The operator's own comparison lacks the answers, but needs no store.
    found = source.planned.ledger.comparison if source.planned and not source.has_store else None
    if not found or (found.old, found.new) != (args.old, args.new):
        old, new = source.releases().read(args.old), source.releases().read(args.new)
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        with ProgressDisplay(console(errors=True), new.outcome.objectives) as display:
            found = compare(source.project(), old, new, display)
    if args.output == "json":
        print(found.model_dump_json(indent=2))
    else:
        _print(console(), found)
    return 0


def _print(out: Console, comparison: Comparison) -> None:
    old, new, gain = comparison.old, comparison.new, comparison.gain
    out.print(f"Release {new} against release {old}", style="bold")
    left_out = f"; {comparison.left_out:,} more were left out, as one was trained on them" * bool(comparison.left_out)
    lines = [
        ("Finding", comparison.finding),
        ("Gain", f"{gain.average} on average; at worst {gain.worst}, at best {gain.best}"),
        ("Scale", f"1 is the range of release {old}'s policies on an objective; intervals are 95%"),
        ("Prompts", f"{comparison.prompts:,} of release {new}'s evaluation{left_out}"),
        *(("Note", note) for note in comparison.notes),
    ]
    for label, text in lines:
        out.print(f"{label:<10}{printable(text)}", soft_wrap=True)
    table = _table("preference", f"release {old}", f"release {new}", "gain", "rewards, in their own units")
    for each in comparison.preferences:
        rewards = "\n".join(
            f"{reward.objective} {reward.old:.3g} to {reward.new:.3g}: {reward.change}" for reward in each.rewards
        )
        table.add_row(each.label, each.old_policy, each.new_policy, str(each.gain), rewards)
    out.print(table)
    for each in {(each.old_policy, each.new_policy): each for each in reversed(comparison.preferences)}.values():
        _print_answers(out, comparison, each)


def _print_answers(out: Console, comparison: Comparison, preference: PreferenceChange) -> None:
    if not preference.answers:
        return
    out.print(f"Answers for {preference.label}, from the one that loses most to the one that gains most", style="bold")
    sides = ((comparison.old, preference.old_policy), (comparison.new, preference.new_policy))
    table = _table("prompt", *(f"release {number}: {policy}" for number, policy in sides))
    for answer in preference.answers:
        table.add_row(*map(printable, (answer.prompt, answer.old, answer.new)), end_section=True)
    out.print(table)


def _table(*headings: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for heading in headings:
        table.add_column(heading, overflow="fold")
    return table
