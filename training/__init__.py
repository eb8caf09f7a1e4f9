"""Training unrolled networks with Lightning, and the `torchadmm` command."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .files import read_array
    from .images.data import ImageData
    from .images.module import ImageModule
    from .programs.data import ProgramData
    from .programs.module import ProgramModule
    from .runs.network_module import NetworkModule
    from .runs.pairs import PairData
    from .signals.data import RecoveryData
    from .signals.module import RecoveryModule

__all__ = [
    "ImageData",
    "ImageModule",
    "NetworkModule",
    "PairData",
    "ProgramData",
    "ProgramModule",
    "RecoveryData",
    "RecoveryModule",
    "read_array",
]

_HOMES = {
    "ImageData": ".images.data",
    "ImageModule": ".images.module",
    "NetworkModule": ".runs.network_module",
    "PairData": ".runs.pairs",
    "ProgramData": ".programs.data",
    "ProgramModule": ".programs.module",
    "RecoveryData": ".signals.data",
    "RecoveryModule": ".signals.module",
    "read_array": ".files",
}


def __getattr__(name: str) -> Any:
    # On demand, so that `torchadmm recover` does not wait for Lightning to load.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name], __name__), name)
