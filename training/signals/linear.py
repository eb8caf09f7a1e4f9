"""The best linear estimate, which a trained network has to beat, and the covariance behind it."""

import itertools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..runs.scores import nmse, squared

_FLOORS = [10.0**k for k in range(-8, 2)]
"""Added to the examples' covariance, as shares of its mean variance. Few examples need more."""
_NOISES = [10 ** (k / 2) for k in range(-20, 1)]
"""As shares of the measurements' mean variance."""
_ROUNDS = 200


class Linear(NamedTuple):
    """The estimates, and what was added to the diagonal of the examples' covariance for them."""

    estimates: Tensor
    floor: float

    def covariance(self, examples: Tensor) -> Tensor:
        """With a mean variance of about 1."""
        X = examples.to(torch.promote_types(examples.dtype, torch.float64))
        moments = X.T @ X.conj() / squared(X).mean(1).sum().clamp(min=1e-300)
        return (moments + self.floor * torch.eye(len(moments))).to(examples.dtype)


def in_double(matrix: Tensor, measurements: Tensor, real: bool) -> tuple[Tensor, Tensor]:
    """For real signals, a complex measurement is two real ones."""
    is_complex = matrix.is_complex() or measurements.is_complex() or not real
    A, y = (t.to(torch.complex128 if is_complex else torch.float64) for t in (matrix, measurements))
    if real and is_complex:
        return torch.cat([A.real, A.imag]), torch.cat([y.real, y.imag], -1)
    return A, y


def tuned_linear(matrix: Tensor, examples: Tensor, measurements: Tensor, signals: Tensor) -> Linear:
    """Wiener's estimate from the examples, with the floor and noise that suit these signals."""
    A, y = in_double(matrix, measurements, not signals.is_complex())
    X = examples.to(A.dtype)
    # The covariance times Aᴴ, without the covariance itself, which may not fit in memory.
    moments = X.T @ (X @ A.T).conj() / squared(X).mean(1).sum().clamp(min=1e-300)
    best = torch.inf, Linear(0 * signals, 1.0)
    for floor in _FLOORS:
        cross = moments + floor * A.mH
        values, vectors = torch.linalg.eigh(A @ cross)
        rotated, lift = y @ vectors.conj(), (cross @ vectors).T
        for noise in _NOISES:
            estimates = rotated / (values.clamp(min=0) + noise * values.mean()) @ lift
            if (error := nmse(estimates, signals)) < best[0]:
                best = error, Linear(estimates, floor)
    return best[1]


def cross_fitted(matrix: Tensor, measurements: Tensor, signals: Tensor) -> Tensor:
    """With no other examples: each third of the signals is estimated from the others."""
    ends, parts = np.unique(np.linspace(0, len(signals), 4).astype(int)), []
    for first, last in itertools.pairwise(ends):
        others = torch.cat([signals[:first], signals[last:]]) if len(ends) > 2 else 0 * signals
        found = tuned_linear(matrix, others, measurements[first:last], signals[first:last])
        parts.append(found.estimates)
    return torch.cat(parts)


def likeliest_covariance(matrix: Tensor, basis: Tensor, measurements: Tensor) -> Tensor:
    """From measurements alone, among those under which the basis's coefficients are independent.

    The iteration is that of Wipf and Rao, "An Empirical Bayesian Strategy for Solving the
    Simultaneous Sparse Approximation Problem", 2007. The noise is one more variance.
    """
    real = not (matrix.is_complex() or basis.is_complex() or measurements.is_complex())
    A, y = in_double(matrix, measurements, real)
    B, identity = basis.to(A.dtype), torch.eye(len(A))
    columns, moments = A @ B, y.T @ y.conj() / squared(y).sum() * len(A)
    variances = torch.ones(B.shape[1]) * len(A) / squared(columns).sum()
    noise = variances.new_tensor(0.01)
    for _ in range(_ROUNDS):
        inverse = torch.linalg.inv((columns * variances) @ columns.mH + noise * identity)
        weighted = inverse @ columns
        expected = (columns.conj() * weighted).sum(0).real.clamp(min=1e-300)
        variances = variances * ((weighted.conj() * (moments @ weighted)).sum(0).real / expected)
        noise = noise * (inverse @ moments @ inverse).trace().real / inverse.trace().real + 1e-10
    # A variance of exactly zero is the likelihood's overconfidence.
    covariance = (B * (variances + 0.1 * variances.median())) @ B.mH
    return (covariance / covariance.diagonal().real.mean()).to(
        torch.float32 if real else torch.cfloat
    )
