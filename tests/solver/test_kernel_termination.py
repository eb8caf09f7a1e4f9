"""The compiled termination test agrees with the general one, also on points that are wrong."""

import math

import numpy as np
import pytest
import torch

import torchadmm as ta
from torchadmm.solver.exact.kernel import samples, termination
from torchadmm.solver.exact.kernel.matrices import Matrix

from ..helpers import definite, randn


def compiled_residuals(P, q, A, lower, upper, state):
    """Its functions also run as plain Python."""
    (m, n), P, A = A.shape, P.numpy(), A.numpy()
    sample = samples.empty_sample(n, m, 0)
    sample.q[:], sample.pieces[:] = q, 0
    sample.pieces[:2] = np.r_[[-math.inf] * n, lower], np.r_[[math.inf] * n, upper]
    P, R, fit = (Matrix(len(M), M.ravel(), n * np.arange(len(M) + 1), []) for M in (P, A, A[:0]))
    t, y = np.r_[state.x, state.y], np.r_[np.zeros(n), -state.multiplier]
    matrices, residuals = samples.Matrices(P, fit, R, abs(A).sum(1)), np.empty(3)
    value = samples.evaluate_quadratic(matrices, samples.Fit([], [], [0.0]), t[:n], False, sample)
    samples.evaluate_rows(R, t[:n], sample)
    termination.add_transposed(R, y[n:], sample.gradient, sample.terms)
    termination.judge(sample, matrices.row_sums, t, y, value, 1e-8, residuals)
    return residuals


@pytest.mark.parametrize("error", [1e-10, 1e-7, 1e-3])
@pytest.mark.parametrize("units", [1e-6, 1, 1e6])
def test_both_find_the_same_residuals(units, error):
    for _ in range(5):
        data = (
            definite(6) / units,
            3 * randn(6),
            randn(9, 6),
            -units * torch.rand(9).double(),
            torch.zeros(9).double(),
        )
        P, q, A, lower, upper = data
        upper[:4] = units
        problem = ta.nn.QP(P, A, lower, upper).problem(q)
        exact = ta.solve(problem).state
        x, multiplier = (v * (1 + error * randn(len(v))) for v in (exact.x, exact.multiplier))
        state = ta.State((x, exact.y), multiplier)
        general = ta.solve(problem, iterations=0, start=state)
        wanted = torch.stack([general.primal_residual, general.dual_residual, general.gap])
        assert wanted.max() > error / 100
        *residuals, gap = compiled_residuals(*data, state)
        np.testing.assert_allclose(residuals, wanted[:2], 0.01, 1e-14)
        # It accepts only exact answers, so it need not hold the gap against the variation.
        y, deviation = exact.y, x - x.mean()
        level = y.mean().clamp(lower, upper)
        variation = (A.T @ multiplier - P @ (x - deviation) - q) @ deviation
        variation = variation.abs() + (multiplier @ (y - level)).abs()
        gap *= max(1, abs(problem.objective(state)) / variation)
        # It counts fewer terms towards the size of a small objective, and so is stricter there.
        assert 0.99 * general.gap < gap < (1.01 if units > 1 else 10) * general.gap
