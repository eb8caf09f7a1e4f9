"""The library's warning, and checks of plain arguments."""

import inspect
import numbers
import warnings
from typing import Any


class ConvergenceWarning(UserWarning):
    """An iteration did not converge, or is not guaranteed to."""


def warn_caller(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """The warning points at the first line that is neither the library's nor torch's."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("torchadmm", "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def whole_number(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}")
    return int(value)


def one_of(value: Any, name: str, *choices: str) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}; got {value!r}")
    return value


def as_tuple(value: Any, count: int = 1) -> tuple[Any, ...]:
    """The values of a list or a tuple, or one value so many times."""
    return tuple(value) if isinstance(value, (tuple, list)) else (value,) * count


def as_shape(value: Any, name: str = "shape", count: int = 1) -> tuple[int, ...]:
    return tuple(whole_number(size, f"each size in {name}") for size in as_tuple(value, count))
