"""Fitting a roughly known matrix to measured pairs."""

import torch
from torch import Tensor

_RIDGES = [10.0 ** (k / 2) for k in range(-12, 5)]
"""Relative to the signals' mean curvature."""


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
