"""Drawn families of QPs, each awkward in its own way. `family(count, seed)` is P, A, q, l and u."""

import numpy as np
from scipy import linalg
from sklearn.datasets import load_diabetes


def _tracking(dynamics, inputs, horizon):
    """The rows that tie the stacked states to the stacked inputs, which follow them in x."""
    states = np.eye(horizon * len(dynamics)) - np.kron(np.eye(horizon, k=-1), dynamics)
    return np.c_[states, -np.kron(np.eye(horizon), inputs)]


def _discrete(drift, inputs, step):
    n, m = inputs.shape
    both = linalg.expm(step * np.r_[np.c_[drift, inputs], np.zeros((m, n + m))])
    return both[:n, :n], both[:n, n:]


def pendulum(count, seed, horizon=40):
    """Balancing on wheels, with the states eliminated: P's eigenvalues spread over 2e6."""
    drift = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 0, 0], [0, 16, 0, 0.0]])
    dynamics, inputs = _discrete(drift, np.array([[0], [0], [1], [-1.6]]), 0.04)
    rows, size = _tracking(dynamics, inputs, horizon), 4 * horizon
    response = np.linalg.inv(rows[:, :size])
    forced, free = -response @ rows[:, size:], response[:, :4] @ dynamics
    states = np.random.default_rng(seed).normal(0, [0.5, 0.08, 0.5, 0.2], (count, 4))
    limit = np.full((count, horizon), 5.0)
    P = forced.T @ forced + 0.001 * np.eye(horizon)
    return P, np.eye(horizon), states @ free.T @ forced, -limit, limit


def soft_limits(count, seed, horizon=12):
    """Three masses on springs, whose positions may pass a limit at a price: P is singular."""
    springs = np.eye(3, k=1) + np.eye(3, k=-1) - 2 * np.eye(3)
    drift = np.block([[np.zeros((3, 3)), np.eye(3)], [springs, -0.1 * np.eye(3)]])
    dynamics, inputs = _discrete(drift, np.eye(6)[:, [3, 5]], 0.4)
    each, rng = np.eye(horizon), np.random.default_rng(seed)
    positions, slack = np.kron(each, np.eye(6)[:3]), np.kron(each, np.ones((3, 1)))
    between = np.zeros((3 * horizon, 2 * horizon))
    A = np.r_[
        np.c_[_tracking(dynamics, inputs, horizon), np.zeros((6 * horizon, horizon))],
        np.c_[positions, between, -slack],
        np.c_[-positions, between, -slack],
        np.eye(9 * horizon)[6 * horizon :],
    ]
    first = np.c_[rng.normal(0, 0.8, (count, 6)) @ dynamics.T, np.zeros((count, 6 * horizon - 6))]
    sizes = np.array([6, 2, 1]) * horizon
    lower, upper = (np.repeat(b, sizes) for b in ([-np.inf, -0.5, 0], [1, 0.5, np.inf]))
    P, q = np.diag(np.repeat([1, 0.1, 0], sizes)), np.repeat([0, 0, 20.0], sizes)
    tiled = (np.tile(v, (count, 1)) for v in (lower, upper))
    return P, A, np.tile(q, (count, 1)), *(np.c_[first, bound] for bound in tiled)


def transport(count, seed, sources=5, sinks=8):
    """Shipping in tonnes, at prices in cents: an LP, with one equality too many."""
    rng = np.random.default_rng(seed)
    usual = np.random.default_rng(0).uniform(500, 3000, sources * sinks)
    balance = np.r_[np.kron(np.eye(sources), np.ones(sinks)), np.tile(np.eye(sinks), sources)]
    totals = rng.uniform(2, 12, (count, sources * sinks)) @ balance.T
    prices = usual * rng.uniform(0.8, 1.2, (count, len(usual)))
    lower, upper = (np.c_[totals, np.full_like(prices, bound)] for bound in (0, 25))
    return np.zeros((len(usual),) * 2), np.r_[balance, np.eye(len(usual))], prices, lower, upper


def mixtures(count, seed):
    """The convex combination of 30 patients nearest to another: P has rank 10, plus a ridge."""
    table = load_diabetes().data
    corners, rng = table[:30].T, np.random.default_rng(seed)
    targets = table[rng.integers(30, len(table), count)] + rng.normal(0, 0.01, (count, 10))
    lower, upper = (np.tile(np.r_[1, np.full(30, bound)], (count, 1)) for bound in (0, np.inf))
    P = corners.T @ corners
    return (
        P + 1e-3 * np.diag(P.diagonal()),
        np.r_[np.ones((1, 30)), np.eye(30)],
        -targets @ corners,
        lower,
        upper,
    )


FAMILIES = {family.__name__: family for family in (pendulum, soft_limits, transport, mixtures)}
