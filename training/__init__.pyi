from .files.reading import read_array
from .images.data import ImageData
from .images.module import ImageModule
from .programs.data import ProgramData
from .programs.module import ProgramModule
from .runs.network_module import NetworkModule
from .runs.pairs import PairData
from .runs.solving import SolvingModule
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
    "SolvingModule",
    "read_array",
]
