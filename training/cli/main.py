"""Picks the subcommand, and turns its errors into messages."""

import contextlib
import gc
import importlib
import io
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import NoReturn

from ..runs.console import Terminated, no_repeats
from .usage import Parser


def main(arguments: Sequence[str] | None = None) -> None:
    with contextlib.ExitStack() as stack, no_repeats(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # Of styles, which do not matter.
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stack.callback(stream.reconfigure, errors=stream.errors)
                stream.reconfigure(errors="backslashreplace")
        if threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, _terminate))
        _run(list(sys.argv[1:] if arguments is None else arguments), arguments is None)


def _terminate(*_: object) -> NoReturn:
    raise Terminated


def _run(arguments: list[str], owns_process: bool) -> None:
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
    try:
        # Each command has its own module, so that `recover` does not wait for Lightning to load.
        with _uncollected() if owns_process else contextlib.nullcontext():
            module = importlib.import_module(f".{command}", __package__)
        getattr(module, command)(arguments[1:])
    except (ImportError, OSError, ValueError) as error:
        parser.exit(2, f"torchadmm {command}: error: {error}\n")
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "memory" not in str(error):
            raise
        parser.exit(2, f"torchadmm {command}: error: there is too little memory. {error}\n")
    except Terminated:
        parser.exit(143, f"torchadmm {command}: terminated\n")
    except KeyboardInterrupt:
        parser.exit(130, f"torchadmm {command}: interrupted\n")


@contextlib.contextmanager
def _uncollected() -> Iterator[None]:
    """Searching torch's own objects for garbage would take a third of a short command."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
