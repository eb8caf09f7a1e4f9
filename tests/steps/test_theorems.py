"""Each source's theorem on random problems and parameters, and a case in which each check fails."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchadmm as ta
from torchadmm import functions as fn

from ..helpers import close, definite, randn

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

seeds, betas, shares = st.integers(0, 10_000), st.floats(0.1, 10), st.floats(0.02, 0.98)
SLACK = 1e-8


def planted(seed, sizes=(3, 4), monotone=False):
    """A problem with a known solution, many of whose entries lie on the bound x ≥ 0."""
    torch.manual_seed(seed)
    lam, operators, functions, xs = randn(6), [randn(6, n) for n in sizes], [], []
    for A, n in zip(operators, sizes, strict=True):
        x, P, skew = randn(n).relu(), 0.1 * definite(n), randn(n, n)
        M = P + monotone * (skew - skew.T)
        q = A.T @ lam - M @ x + (x == 0) * randn(n).abs()
        functions.append((fn.AffineMap if monotone else fn.Quadratic)(M, q) + fn.NonNegative())
        xs.append(x)
    b = sum(A @ x for A, x in zip(operators, xs, strict=True))
    start = ta.State([randn(n).abs() for n in sizes], randn(6))
    return ta.Problem(functions, operators, b), operators, ta.State(xs, lam), start


def run(step, problem, start, count=8):
    return [start, *ta.Unrolled(step, count, tied=True)(problem, start, all_layers=True)]


def lemma_1_margin(seed, beta, tau, taken=None):
    problem, (A, B), best, start = planted(seed)
    states = run(ta.ADMM(beta, taken or tau, strict=False), problem, start)[1:]
    r = [(A @ (s.x - best.x) + B @ (s.y - best.y)).square().sum() for s in states]
    phi = [
        (s.multiplier - best.multiplier).square().sum() / (tau * beta)
        + beta * (B @ (s.y - best.y)).square().sum()
        + max(1 - tau, 1 - 1 / tau) * beta * residual
        for s, residual in zip(states, r, strict=True)
    ]
    return min(
        phi[k]
        - phi[k + 1]
        - min(tau, 1 + tau - tau**2) * beta * (B @ (states[k].y - states[k + 1].y)).square().sum()
        - min(1, 1 + 1 / tau - tau) * beta * r[k + 1]
        for k in range(len(states) - 1)
    )


@given(seeds, betas, shares)
def test_phi_falls_as_lemma_1_says(seed, beta, share):
    assert lemma_1_margin(seed, beta, share * (1 + math.sqrt(5)) / 2) > -SLACK


def test_lemma_1_catches_too_long_a_dual_step():
    assert lemma_1_margin(0, 1.0, 1.0, taken=2.2) < -1e-3


def ergodic_margin(seed, beta, gamma, tau, flat=False):
    problem, (A, B), best, start = planted(seed)
    D = 1e-3 * definite(4)
    step = ta.IndefiniteADMM(beta, tau, gamma, D, strict=not flat)
    margins = []
    # The bound holds against every point of the sets, not only the solution.
    for w in (best, ta.State([randn(3).abs(), randn(4).abs()], randn(6))):
        dy, dl = w.y - start.y, w.multiplier - start.multiplier
        distance = dy @ (tau * beta * B.T @ B + D) @ dy - 2 * dl @ B @ dy + dl @ dl / (gamma * beta)
        for t in (1, 3, 9):
            mean = step.average(problem, t, start)
            gap = problem.objective(mean) - problem.objective(w)
            gap = gap - w.multiplier @ (A @ (mean.x - w.x) + B @ (mean.y - w.y))
            gap = gap + (mean.multiplier - w.multiplier) @ (A @ w.x + B @ w.y - problem.b)
            margins.append(distance / (2 * t) - gap)
    return min(margins)


@given(seeds, betas, shares, st.floats(0, 0.98))
def test_the_gap_at_the_running_average_falls_like_one_over_t(seed, beta, gamma, share):
    least = 1 / (2 - gamma)
    assert ergodic_margin(seed, beta, gamma, least + share * (1 - least)) > -SLACK


def test_the_ergodic_bound_fails_below_the_range_of_tau():
    assert min(ergodic_margin(seed, 2.0, 0.9, 0.2, flat=True) for seed in range(3)) < -1e-3


def contraction_margin(seed, beta, predictor, scale=1.0):
    problem, operators, best, start = planted(seed, (3, 2, 2))
    Q = ta.PredictionCorrection(3, predictor=predictor).Q
    basis = torch.linalg.cholesky(Q + Q.T) @ torch.linalg.qr(randn(3, 3)).Q
    D = basis * (0.05 + 0.9 * torch.rand(3).double()) @ basis.T
    M, H, G = ta.theory.build_correction(Q, D)
    step = ta.PredictionCorrection(3, beta, scale * D, predictor, strict=scale == 1)

    def core(state):
        products = [A @ x for A, x in zip(operators[1:], state.blocks[1:], strict=True)]
        products = getattr(state, "products", products)
        return torch.stack([*(beta**0.5 * p for p in products), state.multiplier / beta**0.5])

    v = [core(state) - core(best) for state in run(step, problem, start)]
    gaps = [torch.linalg.solve(scale * M, v[k] - v[k + 1]) for k in range(len(v) - 1)]
    return min(
        (v[k] * (H @ v[k]) - v[k + 1] * (H @ v[k + 1]) - gap * (G @ gap)).sum()
        for k, gap in enumerate(gaps)
    )


@given(seeds, betas, st.sampled_from(["sequential", "parallel"]))
def test_any_admissible_correction_contracts_in_the_h_norm(seed, beta, predictor):
    assert contraction_margin(seed, beta, predictor) > -SLACK


def test_the_contraction_fails_for_too_large_a_correction():
    assert contraction_margin(0, 1.0, "sequential", scale=4.0) < -1e-3


def descent_margins(seed, gamma, projected, taken=None):
    """Of inequality (32), and of α ≥ ½."""
    problem, (_, B), best, start = planted(seed, monotone=True)
    H, R, S = definite(6), definite(3), definite(4)
    G = torch.block_diag(R, B.T @ H @ B + S, H.inverse())
    states = run(
        ta.DescentADMM(H, taken or gamma, R, S, projected, strict=False), problem, start, 4
    )
    predicted = [ta.ProximalADMM(H, S, R)(problem, state) for state in states[:-1]]

    def distance(a, b):
        w = torch.cat([a.x - b.x, a.y - b.y, a.multiplier - b.multiplier])
        return w @ G @ w

    falls, alphas = [], []
    for state, guess, new in zip(states, predicted, states[1:], strict=False):
        least = gamma * (2 - gamma) / 4 * distance(state, guess)
        falls.append(distance(state, best) - distance(new, best) - least)
        moved, full = state.multiplier - new.multiplier, state.multiplier - guess.multiplier
        alphas.append(moved @ full / (full @ full) / gamma)
    return min(falls), min(alphas) - 0.5


@given(seeds, shares, st.booleans())
def test_descent_contracts_with_a_step_length_of_at_least_a_half(seed, share, projected):
    assert min(descent_margins(seed, 2 * share, projected)) > -SLACK


def test_the_descent_checks_catch_a_wrong_step_length():
    assert descent_margins(0, 1.0, False, taken=4.0)[0] < -1e-3
    assert descent_margins(0, 1.0, False, taken=0.1)[1] < -1e-3


def spectral_radius(step, problem, sizes):
    def linear(vector):
        *blocks, multiplier = vector.split(sizes)
        state = step(problem, ta.State(blocks, multiplier))
        return torch.cat([*state.blocks, state.multiplier])

    return torch.linalg.eigvals(torch.func.jacrev(linear)(randn(sum(sizes)))).abs().max()


def three_columns(rows):
    columns = np.array(rows, dtype=float).T[:, :, None]
    return ta.Problem([fn.Zero()] * 3, list(columns))


@pytest.mark.parametrize(
    ("rows", "radius"),
    [([[1, 1, 1], [1, 1, 2], [1, 2, 2]], 1.02784), ([[1, 1, 2], [0, 1, 1], [0, 0, 1]], 0.86603)],
)
def test_which_of_the_lectures_examples_diverges(rows, radius):
    with pytest.warns(ta.ConvergenceWarning, match="PredictionCorrection"):
        close(spectral_radius(ta.DirectADMM(), three_columns(rows), [1, 1, 1, 3]), radius, 1e-5)


@pytest.mark.parametrize("predictor", ["sequential", "parallel"])
def test_prediction_correction_solves_the_counterexample(predictor):
    problem, start = three_columns([[1, 1, 1], [1, 1, 2], [1, 2, 2]]), ta.State([[1.0]] * 3)
    solution = ta.solve(
        problem,
        ta.PredictionCorrection(3, predictor=predictor),
        start=start,
        tol=1e-6,
        max_iterations=50_000,
    )
    assert solution.converged
    close(torch.cat(solution.state.blocks), [0, 0, 0], 1e-6)


def test_linearization_diverges_just_below_three_quarters():
    problem = ta.Problem([fn.Box(0, 0), fn.Zero()], [1, 1], [0.0])
    step = ta.LinearizedADMM(1.0, 0.74, r=1.0, strict=False)
    close(spectral_radius(step, problem, [1, 1, 1]), 1.0404, 1e-4)


@given(seeds, betas, st.floats(-0.95, 0.95), shares)
def test_symmetric_admm_contracts_throughout_its_range(seed, beta, gamma, share):
    torch.manual_seed(seed)
    low, high = max(0, -gamma), (1 + math.sqrt(5 - 4 * abs(gamma))) / 2
    curvatures = [definite(n) * 10 ** float(2 * randn()) for n in (3, 4)]
    problem = ta.Problem([fn.Quadratic(P) for P in curvatures], [randn(6, 3), randn(6, 4)])
    step = ta.SymmetricADMM(beta, gamma, low + share * (high - low))
    assert spectral_radius(step, problem, [3, 4, 6]) < 1
