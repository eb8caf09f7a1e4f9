"""Messages and progress bars."""

import functools
import os
import sys
from typing import Any

from tqdm import tqdm

from torchadmm.solver.progress import is_watched


def progress_bar(items: Any = None, **options: Any) -> Any:
    """A tqdm bar that shows only in a terminal or notebook."""
    return tqdm(items, disable=not is_watched(sys.stderr), **options)


@functools.cache
def say(message: str) -> None:
    """Print it to stderr: once in a command, and only from the first of several processes."""
    if not int(os.environ.get("RANK", os.environ.get("LOCAL_RANK", 0))):
        print(message, file=sys.stderr)
