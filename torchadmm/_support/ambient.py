"""All that a call tells the code below it other than by arguments. It is kept for each thread."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any


class Ambient(threading.local):
    """
    Attributes:
        hidden: No tensor's values may be read, as in a `Frozen` layer.
        playback: That layer's `Record`, and how often each kind of result has been asked for.
        promoting: A user's float32 callable is being run on float64 input.
    """

    hidden: bool = False
    playback: Any = None
    promoting: bool = False

    @contextlib.contextmanager
    def set(self, name: str, value: Any) -> Iterator[None]:
        before = getattr(self, name)
        setattr(self, name, value)
        try:
            yield
        finally:
            setattr(self, name, before)


AMBIENT = Ambient()
