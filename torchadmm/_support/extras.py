"""Libraries that a plain install lacks."""

import importlib
from typing import Any


class MissingExtra(ImportError):
    """Its message tells what to install."""


def from_extra(module: str, extra: str, purpose: str) -> Any:
    """The module, which the extra of that name installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtra(
            f"{purpose} needs {module}: pip install 'torchadmm[{extra}]' ({error})"
        ) from None
