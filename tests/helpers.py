import socket

import numpy as np
import torch

import torchadmm as ta
from torchadmm import functions as fn


def randn(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype)


def definite(size):
    root = randn(size, size)
    return root @ root.T / size + 0.3 * torch.eye(size, dtype=torch.float64)


def close(got, wanted, tol=1e-9):
    wanted = torch.as_tensor(wanted if isinstance(wanted, torch.Tensor) else np.asarray(wanted))
    got = torch.as_tensor(got, dtype=torch.float64) if isinstance(got, float) else got
    torch.testing.assert_close(
        got.detach().cpu(), wanted.detach().cpu().to(got.dtype), atol=tol, rtol=tol
    )


def optimum(objective, constraints=()):
    import cvxpy as cp  # A machine with a GPU may lack it, and needs the rest of this file.

    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    return problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)


def lasso(m=6, n=9, batch=(), weight=0.3, dtype=torch.float64):
    A, y = randn(m, n, dtype=dtype), randn(*batch, m, dtype=dtype)
    return ta.Problem([fn.LeastSquares(A, y), fn.L1(weight)])


# Each takes the keywords `learn` and `strict`, and converges on convex two-block problems.
TWO_BLOCK_STEPS = [
    ta.ADMM,
    ta.DirectADMM,
    ta.SymmetricADMM,
    ta.ProximalADMM,
    ta.LinearizedADMM,
    ta.IndefiniteADMM,
    ta.PredictionCorrection,
    ta.DescentADMM,
    ta.MoreauADMM,
]
ALL_STEPS = [*TWO_BLOCK_STEPS, ta.IndefiniteALM, ta.CompletionADMM]


def problem_for(step, A, y, weight=0.3):
    """A problem of the kind that `step` solves, with closed-form subproblems."""
    if isinstance(step, ta.Unrolled):
        step = step[0]
    if isinstance(step, ta.IndefiniteALM):
        return ta.Problem([fn.L1(weight)], [A], y)
    if isinstance(step, ta.CompletionADMM):
        matrix = (A * y[..., None]).abs()
        return ta.Completion(matrix, torch.ones_like(A).tril(3), 2)
    return ta.Problem([fn.LeastSquares(A, y), fn.L1(weight)])


def loopback():
    """The environment for processes that talk to each other on this machine alone."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    interface = socket.if_nameindex()[0][1]
    return {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "GLOO_SOCKET_IFNAME": interface}
