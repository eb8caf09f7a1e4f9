"""The arrays in a file, and which of them is meant."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import scipy.sparse

from .limits import Refused, check_memory

OPTIONS = frozenset({"transpose", "index", "no-index", "header", "no-header", "decimal-comma"})


class Entry(NamedTuple):
    """An array that has not been read yet. Without `read`, it is something else, such as text."""

    shape: tuple[int, ...] = ()
    read: Callable[[], Any] | None = None


Contents: TypeAlias = dict[str, Entry]


def chosen(contents: Contents, words: list[str], source: object) -> tuple[Any, list[str]]:
    """The array that the words after the file's name pick, and the words that are left."""
    arrays = [name for name, entry in contents.items() if entry.read]
    # A single number beside an array is a setting, such as a sampling rate.
    likely = [name for name in arrays if math.prod(contents[name].shape) > 1]
    likely = likely or (arrays if len(contents) == 1 else [])
    name, words = pick(likely, arrays, words, source, others=list(contents))
    shape, read = contents[name]
    assert read is not None
    check_memory(shape)
    return dense(read()), words


def pick(
    likely: list[str], names: list[str], words: list[str], source: object, others: list[str]
) -> tuple[str, list[str]]:
    """The name that the words pick, and the other words. `likely` are the default's candidates.

    A word such as `index` counts as a name only where a name is needed.
    """
    asked = [word for word in words if word not in OPTIONS]
    asked = asked or [word for word in words if word in names and len(likely) != 1][:1]
    if len(asked) > 1:
        raise Refused(f"give one name; got {' and '.join(map(repr, asked))}")
    if asked and names == [""]:
        raise Refused(f"it holds one array, with no name, so {asked[0]!r} means nothing")
    if asked and asked[0] in names:
        place = words.index(asked[0])
        return asked[0], words[:place] + words[place + 1 :]
    if not likely:
        found = f", only {', '.join(others)}" if any(others) else ""
        raise Refused(f"it holds no array of numbers{found}; save the array by itself")
    if asked or len(likely) > 1:
        problem = f"it has no array {asked[0]!r}" if asked else "it holds several arrays"
        raise Refused(f"{problem}; choose one of {', '.join(likely)}, as in {source}:{likely[0]}")
    return likely[0], words


def dense(array: Any) -> Any:
    if not scipy.sparse.issparse(array):
        return array
    check_memory(array.shape, array.dtype.itemsize)
    if hasattr(array, "check_format"):
        array.check_format()  # An index out of range would write outside the array.
        if (array.indptr[1:] < array.indptr[:-1]).any():  # SciPy skips this if the last is zero.
            raise ValueError("its sparse pointers are out of order")
    return array.toarray()
