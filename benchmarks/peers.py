"""Other solvers, each called as its manual says."""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import torch
from torch import Tensor


def loosest(
    run: Callable[[Any], Any], error: Callable[[Any], float], goal: float, settings: list[Any]
) -> Any:
    """The first of the settings that reaches the goal, or else the last."""
    return next((value for value in settings if error(run(value)) <= goal), settings[-1])


def by_osqp(P: Any, q: Any, A: Any, lower: Any, upper: Any, tol: float) -> tuple[Any, str]:
    """x and the status, within as many iterations as `solve` allows."""
    import osqp

    solver, matrices = osqp.OSQP(), [scipy.sparse.csc_matrix(M) for M in (scipy.sparse.triu(P), A)]
    settings = {"eps_abs": tol, "eps_rel": tol, "max_iter": 10_000, "verbose": False}
    solver.setup(matrices[0], q, matrices[1], lower, upper, **settings)
    result = solver.solve(raise_error=False)
    return result.x, result.info.status


def by_daqp(P: Any, A: Any, q: Any, lower: Any, upper: Any) -> Callable[[], Any]:
    """Set up once. Eliminating the equalities makes it many times faster, and is timed too."""
    import daqp

    equal, lower, upper = (lower == upper).all(0), lower.clip(-1e30), upper.clip(max=1e30)
    free = scipy.linalg.null_space(A[equal]) if equal.any() else np.eye(len(P))
    particular, rows = np.linalg.pinv(A[equal]), A[~equal]

    def reduced() -> tuple[Any, list[Any]]:
        origin = lower[:, equal] @ particular.T
        bounds = (bound[:, ~equal] - origin @ rows.T for bound in (lower, upper))
        return origin, [np.ascontiguousarray(a) for a in ((q + origin @ P) @ free, *bounds)]

    solver, (prices, lows, highs) = daqp.Model(), reduced()[1]
    kinds = np.zeros(len(rows), ctypes.c_int)
    solver.setup(free.T @ P @ free, prices[0], rows @ free, highs[0], lows[0], kinds)

    def solve(q: Any, lower: Any, upper: Any) -> Any:
        solver.update(f=q, bupper=upper, blower=lower)
        return solver.solve()[0].copy()

    def solve_all() -> Any:
        origin, data = reduced()
        return origin + np.array([*map(solve, *data)]) @ free.T

    return solve_all


def by_spams(A: Tensor, y: Tensor, weight: float) -> Callable[[], Any]:
    """In float64, since in float32 its worst sample misses the optimum. It has no tolerance."""
    import spams

    signals, atoms = np.asfortranarray(y.double().numpy().T), np.asfortranarray(A.double().numpy())
    options = {"D": atoms, "lambda1": weight, "mode": 2, "numThreads": torch.get_num_threads()}
    return lambda: spams.lasso(signals, **options).toarray().T


def moreau_layer(
    P: Tensor, A: Tensor, b: Tensor, batch: int, tol: float = 1e-8, solver: str = "auto"
) -> Callable[[Tensor], Any]:
    """q ↦ the minimiser `x` of ½xᵀPx + qᵀx with Ax ≤ b, and its multiplier `z`."""
    import moreau
    import moreau.torch

    P, A = P.to_sparse_csr(), A.to_sparse_csr()
    accuracy = moreau.IPMSettings(tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
    layer = moreau.torch.Solver(
        n=A.shape[1],
        m=A.shape[0],
        P_row_offsets=P.crow_indices(),
        P_col_indices=P.col_indices(),
        A_row_offsets=A.crow_indices(),
        A_col_indices=A.col_indices(),
        cones=moreau.Cones(num_nonneg_cones=A.shape[0]),
        settings=moreau.Settings(
            solver=solver, device=b.device.type, batch_size=batch, ipm_settings=accuracy
        ),
    )
    return lambda q: layer.solve(P.values(), A.values(), q, b.expand(batch, -1).contiguous())
