"""Writing a file so that it is either complete or untouched, and keeps its mode."""

import contextlib
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {path.parent} does not exist")
    _check_replaceable(path)
    earlier = path if path.exists() else aside(path)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with _naming(path), open(partial, "w+b") as file:
            if os.path.isfile(earlier):
                with contextlib.suppress(AttributeError, OSError):  # Only root may give files away.
                    os.chown(partial, -1, earlier.stat().st_gid)
                    os.chown(partial, earlier.stat().st_uid, -1)
                with contextlib.suppress(OSError):  # Some file systems have no modes.
                    shutil.copymode(earlier, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def aside(path: Path) -> Path:
    """Where to hide a file that is to be replaced later, so that its successor gets its mode."""
    return path.with_name(f".{path.name}.replaced")


def check_room(path: Path) -> None:
    """Raise unless it could be written now, once its folders are made. It leaves nothing behind."""
    _check_replaceable(path)
    folder = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
    with _naming(path), tempfile.TemporaryFile(dir=folder) as file:
        file.write(b"\0")


def _check_replaceable(path: Path) -> None:
    if path.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
    if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
        raise PermissionError(f"cannot write {path}: it is read-only, or no ordinary file")


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    """torch reports a full disk as a RuntimeError, and nobody names the file."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        cause = error if isinstance(error, OSError) else error.__context__
        if not isinstance(cause, OSError):
            raise
        named = type(cause)(f"cannot write {path}: {cause.strerror or cause}")
        named.errno = cause.errno
        raise named from None
