"""Picks the subcommand, and turns its errors into messages."""

import importlib
import sys
import warnings
from collections.abc import Sequence

from ..runs.console import any_encoding
from .usage import FILE_HELP, FIT_HELP, Parser


def main(arguments: Sequence[str] | None = None) -> None:
    with any_encoding(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # Of styles, which do not matter.
        _run(list(sys.argv[1:] if arguments is None else arguments))


def _run(arguments: list[str]) -> None:
    parser = Parser(
        prog="torchadmm", description="Train unrolled ADMM networks for signals, images and QPs."
    )
    # Loading torch would make the help slow.
    version = importlib.import_module("torchadmm").__version__ if "--version" in arguments else ""
    parser.add_argument("--version", action="version", version=f"torchadmm {version}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("fit", help="train a network and write DIR/model.pt", add_help=False)
    commands.add_parser("recover", help="apply a model to measurements or QPs", add_help=False)
    commands.add_parser(
        "evaluate", help="score a model on known signals, images or QPs", add_help=False
    )
    command = parser.parse_args(arguments[:1]).command
    if command == "fit" and {"-h", "--help"} & set(arguments):
        print(FIT_HELP, FILE_HELP, sep="\n")
        parser.exit()
    try:
        # Each command has its own module, so that `recover` does not wait for Lightning to load.
        getattr(importlib.import_module(f".{command}", __package__), command)(arguments[1:])
    except (ImportError, OSError, ValueError) as error:
        parser.exit(2, f"torchadmm {command}: error: {error}\n")
    except KeyboardInterrupt:
        parser.exit(130, f"torchadmm {command}: interrupted\n")
