"""Tables of signals and their measurements, one a row, and the matrix between them."""

import numpy as np
import torch
from torch import Tensor

import torchadmm as ta

from ..files.reading import read_array, single
from ..runs.noise import noise_for

_RIDGES = [10.0 ** (k / 2) for k in range(-12, 5)]
"""Relative to the signals' mean curvature."""
_FEWEST = 5
"""Of the pairs, for their mean misfit to tell anything."""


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


def check_offset(matrix: Tensor, signals: Tensor, measurements: Tensor) -> None:
    """The networks scale with their input, and so cannot learn to subtract a constant."""
    misfits = measurements - ta.operators.Dense(matrix)(signals)
    offset, noise = (float(v.norm()) for v in (misfits.mean(0), misfits.std(0)))
    if len(signals) >= _FEWEST and offset > max(2 * noise, 1e-3 * measurements.std(0).norm()):
        raise ValueError(
            f"data.measurements have an offset of about {offset / len(matrix) ** 0.5:.3g} from the "
            "matrix times the signals, which is more than their noise. Subtract the mean of that "
            "difference from these measurements, and from all later ones."
        )


def refined(matrix: Tensor, training: dict[str, Tensor], held_out: dict[str, Tensor]) -> Tensor:
    """The matrix plus a ridge regression of its misfit, if the held-out pairs favour that."""
    tensors = [pairs[key] for pairs in (training, held_out) for key in ("signals", "measurements")]
    is_complex = any(t.is_complex() for t in (matrix, *tensors))
    A, X, Y, x, y = (
        t.to(torch.complex128 if is_complex else torch.float64) for t in (matrix, *tensors)
    )
    curvatures, basis = torch.linalg.eigh(X.mH @ X)
    moments = basis.mH @ (X.mH @ (Y - X @ A.T))
    changes = [basis / (curvatures + ridge * curvatures.mean()) @ moments for ridge in _RIDGES]
    best = min(
        [A, *(A + change.T for change in changes)], key=lambda B: float((y - x @ B.T).norm())
    )
    return best.to(torch.complex64 if is_complex else torch.float32)
