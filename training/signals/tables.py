"""Tables of signals or measurements, one a row, and measuring the first to get the second."""

import numpy as np
from torch import Tensor

import torchadmm as ta

from ..files.reading import read_array, single
from ..runs.noise import noise_for


def load_table(source: str, columns: int | None, name: str) -> Tensor:
    """In single precision, real or complex."""
    array = read_array(source, columns=columns, name=name, allow_complex=True)
    largest = max(float(abs(part * 1.0).max()) for part in np.array_split(array, 50) if part.size)
    if not 1e-12 < largest < 1e12:
        raise ValueError(
            f"{name}: the largest entry of {source} is {largest:.3g}. Training is in float32 and "
            "needs it between 1e-12 and 1e12; rescale the data."
        )
    return single(array)


def measure(matrix: Tensor, signals: Tensor, snr: float | None, rng: np.random.Generator) -> Tensor:
    """The noise of each row is `snr` dB below that row's standard deviation."""
    clean = ta.operators.Dense(matrix)(signals)
    return clean if snr is None else clean + noise_for(clean, clean, snr, rng)
