"""The `palm` command. A subcommand's module is imported only when it is called, so that light commands start fast."""

import argparse
import importlib
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

from palm_engine.cli.terminal import escape_unencodable, printable, warn
from palm_engine.core.errors import InputError, InputWarning, RunError

_COMMANDS = {
    "init": "write a commented manifest to start from",
    "validate": "check a manifest and say how many runs it will cost",
    "preview": "check the rewards on a few samples, and estimate what the run will cost",
    "run": "train, evaluate and prune a portfolio on this machine",
    "serve": "serve a finished portfolio behind one OpenAI-compatible endpoint",
    "releases": "list a portfolio's releases, and which of them serves",
    "compare": "say how every preference fares under one release against another",
    "traffic": "say what callers ask for, how they rate each release, and whether answers score as evaluated",
    "gc": "list, and remove, what no kept release and no work in progress needs",
    "report": "write an HTML page about a portfolio or a table of results",
    "export": "write the survivors as Hugging Face folders, with the routing table",
    "status": "show a cluster's Portfolio with every run's rewards",
    "migrate": "rewrite a manifest for the latest API version, so that nothing retrains",
    "doctor": "try training, evaluation and serving on this machine's hardware",
    "prompts": "show the prompts of a file as training will see them",
    "grid": "print the paper's grid of weights",
    "prune": "choose a portfolio from a table of results",
}

_EXAMPLES = """\
palm init portfolio.yaml
palm preview portfolio.yaml
palm run portfolio.yaml
palm serve portfolio.yaml --port 8000
palm prune results.csv --max-policies 3"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}\nSee '{self.prog} --help'.")


class _PrintVersion(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"palm {version('palm-portfolio')}")
        parser.exit()


def main(argv: Sequence[str] | None = None) -> int:
    escape_unencodable()
    with _printing_input_warnings():
        return _run(list(sys.argv[1:] if argv is None else argv))


@contextmanager
def _printing_input_warnings() -> Iterator[None]:
    show_others = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **options: Any) -> None:
        if issubclass(category, InputWarning):
            warn(str(message))
        else:
            show_others(message, category, *where, **options)

    with warnings.catch_warnings(action="default", category=InputWarning):
        warnings.showwarning = show
        yield


def _run(arguments: list[str]) -> int:
    try:
        parser = _parser(arguments[0] if arguments else None)
        if not arguments:
            parser.print_help()
            return 2
        args = parser.parse_args(arguments)
        code: int = args.command_function(args)
        sys.stdout.flush()
    except (InputError, RunError) as error:
        print(f"palm: {printable(str(error))}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except BrokenPipeError:
        # The reader, such as `head`, has had enough; keep Python from complaining again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except OSError as error:
        print(f"palm: {printable(str(error))}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("palm: interrupted", file=sys.stderr)
        return 130
    return code


def _parser(called: str | None) -> argparse.ArgumentParser:
    parser = _Parser(
        prog="palm",
        description="Train, prune and serve a small portfolio of language models that suits every preference.",
        epilog=_epilog(_EXAMPLES),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action=_PrintVersion, nargs=0, help="print the version")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in _COMMANDS.items():
        command = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        if name == called:
            module = importlib.import_module(f"{__name__}.{name}")
            module.add_arguments(command)
            command.epilog = _epilog(module.EXAMPLES)
            command.set_defaults(command_function=module.run)
    return parser


def _epilog(examples: str) -> str:
    return "examples:\n" + "\n".join(f"  {line}" for line in examples.strip().splitlines())
