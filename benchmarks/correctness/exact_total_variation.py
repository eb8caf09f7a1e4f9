"""The gradients of isotropic total variation in closed form, in SciPy alone.

ADMM cannot solve these problems accurately enough for differences. Here each norm is smoothed below
a length that shrinks to 1e-10, and the primal-dual Newton method of Chan, Golub and Mulet ("A
Nonlinear Primal-Dual Method for Total Variation-Based Image Restoration", 1999) follows it down.
"""

import functools
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

Array = Any


def exact_gradients(y: Array, weight: float, gradient: Array, kernel: Array = None) -> list[Array]:
    """In y and in the weight, for a loss with this gradient in the solution."""
    D, K = _differences(y.shape), _blur(y.shape, kernel)
    H, x, dual = K.T @ K, y.ravel(), np.zeros((y.ndim, y.size))
    for width in np.logspace(-2, -10, 9):
        for _ in range(60):
            z = (D @ x).reshape(dual.shape)
            length = np.maximum(np.linalg.norm(z, axis=0), width)
            unit = z / length * (length > width)
            pairs = (unit[:, None] * dual + dual[:, None] * unit) / 2
            W = _blocks((np.eye(y.ndim)[..., None] - pairs) / length)
            solve = _factorised(H + weight * D.T @ W @ D)
            step = -solve(H @ x - K.T @ y.ravel() + weight * D.T @ (z / length).ravel())
            x, before = x + step, dual
            dual = z / length + (W @ (D @ step)).reshape(dual.shape)
            dual /= np.maximum(np.linalg.norm(dual, axis=0), 1)
            if np.std(dual - before) < 1e-3 and abs(step).max() < 10 * width:
                break
        else:
            return [np.full(y.shape, np.nan), np.nan]
    u = solve(gradient.ravel())
    return [(K @ u).reshape(y.shape), -(D @ u) @ dual.ravel()]


def _factorised(matrix: Array) -> Any:
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0}
    return splu(sp.csc_array(matrix), **options, options={"SymmetricMode": True}).solve


def _blocks(entries: Array) -> Array:
    return sp.block_array([[sp.diags_array(column) for column in row] for row in entries])


def _differences(shape: tuple[int, ...]) -> Array:
    """Along each dimension, with zero for the last."""

    def along(dim: int) -> Array:
        factors = [sp.eye_array(size) for size in shape]
        ones = np.ones(shape[dim] - 1)
        factors[dim] = sp.diags_array([-np.append(ones, 0), ones], offsets=[0, 1])
        return functools.reduce(sp.kron, factors)

    return sp.vstack([along(dim) for dim in range(len(shape))], format="csr")


def _blur(shape: tuple[int, ...], kernel: Array) -> Array:
    index = np.arange(np.prod(shape)).reshape(shape)
    identity = sp.eye_array(index.size, format="csr")
    if kernel is None:
        return identity
    centre, dims = np.array(kernel.shape) // 2, tuple(range(len(shape)))
    return sum(
        value * identity[np.roll(index, tuple(place - centre), dims).ravel()]
        for place, value in np.ndenumerate(kernel)
    )
