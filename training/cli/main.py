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

from .usage import Parser, Terminated

_COMMANDS = {
    "fit": (".fit", "train a network and write DIR/model.pt"),
    "recover": (".stored", "apply a model to measurements or QPs"),
    "evaluate": (".stored", "score a model on known signals, images or QPs"),
}
"""With the module of each, which loads only if it is run, since torch and Lightning are slow to."""


def main(arguments: Sequence[str] | None = None) -> None:
    with contextlib.ExitStack() as stack, warnings.catch_warnings():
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
    for name, (_, meaning) in _COMMANDS.items():
        commands.add_parser(name, help=meaning, add_help=False)
    command = parser.parse_args(arguments[:1]).command
    try:
        with _without_garbage_collection() if owns_process else contextlib.nullcontext():
            module = importlib.import_module(_COMMANDS[command][0], __package__)
        from ..runs.console import say

        say.cache_clear()
        getattr(module, command)(arguments[1:])
    except (ImportError, OSError, ValueError) as error:
        parser.exit(2, f"torchadmm {command}: error: {error}\n")
    except (MemoryError, RuntimeError) as error:
        if "memory" not in repr(error).lower():  # torch's allocator raises a plain RuntimeError.
            raise
        parser.exit(2, f"torchadmm {command}: error: there is too little memory. {error}\n")
    except Terminated:
        parser.exit(143, f"torchadmm {command}: terminated\n")
    except KeyboardInterrupt:
        parser.exit(130, f"torchadmm {command}: interrupted\n")


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Searching torch's own objects for garbage would take a third of a short command."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
