"""Talking to whoever runs a command."""

import contextlib
import os
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

_SAID: ContextVar[set[str] | None] = ContextVar("said", default=None)


class Terminated(BaseException):
    """By SIGTERM, as KeyboardInterrupt is by SIGINT."""


def progress_bar(items: Any = None, **options: Any) -> Any:
    """A tqdm bar, if anyone is there to watch it."""
    from tqdm import tqdm

    from torchadmm.solver.progress import is_watched  # Loading torch would make the help slow.

    return tqdm(items, disable=not is_watched(sys.stderr), **options)


def say(message: str) -> None:
    """To the error stream, and in a run with several processes only from the first."""
    said = _SAID.get()
    if said is not None:
        if message in said:
            return
        said.add(message)
    if not int(os.environ.get("RANK", os.environ.get("LOCAL_RANK", 0))):
        print(message, file=sys.stderr)


@contextlib.contextmanager
def no_repeats() -> Iterator[None]:
    """Meanwhile, `say` says each message once, though many images give cause for it."""
    token = _SAID.set(set())
    try:
        yield
    finally:
        _SAID.reset(token)
