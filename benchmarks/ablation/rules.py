"""Each of the solver's heuristics, and how to turn it off.

A rule is a mapping from names in the library to what replaces them. The library has no switches for
these, so this file alone reaches into its modules; a name that has gone is an error.
"""

import math
from typing import Any


def _returning(value: Any) -> Any:
    return lambda *_, **__: value


_TUNING, _FINISHING, _NOTHING = "solver.tuning", "solver.finishing", _returning(None)

RULES: dict[str, dict[str, Any]] = {
    "sparse form of a dense matrix": {f"{_TUNING}.compression.is_mostly_zero": _NOTHING},
    "sparse form of a callable": {f"{_TUNING}.compression.as_sparse": _NOTHING},
    "row weights": {f"{_TUNING}.equilibration._row_weights": _NOTHING},
    "a weight for each copy": {f"{_TUNING}.equilibration._segment_weights": _NOTHING},
    "weights for a copy's uneven rows": {f"{_TUNING}.equilibration._uneven_rows": _NOTHING},
    "boosted equalities": {
        f"{_TUNING}.equilibration._with_boosted_equalities": lambda run, weights: weights
    },
    "first penalty from the proxes": {f"{_TUNING}.equilibration._probes": _returning([])},
    "over-relaxation": {"solver.api._RELAXATION": 0.0},
    "early estimate of the penalty": {"solver.parts.estimate_penalty": _NOTHING},
    "residual balancing": {f"{_TUNING}.penalty.Balancing.__call__": _NOTHING},
    "a leading dual residual": {f"{_TUNING}.penalty._DUAL_LEAD": 1.0},
    "balancing each copy": {
        f"{_TUNING}.penalty.Balancing._shift_levels": lambda _, __, logs: logs.mean(-1)
    },
    "sparse penalties in powers of 2": {f"{_TUNING}.penalty._rounded": lambda scale, _: scale},
    "raising a nonconvex penalty": {f"{_TUNING}.penalty.Raising.__call__": _NOTHING},
    "Anderson acceleration": {f"{_TUNING}.acceleration.Acceleration.__call__": _NOTHING},
    "strides along a translation": {"linalg.anderson._STEADY": 0.0},
    "tolerated setbacks": {"linalg.anderson._SETBACK": 1.0},
    "float64 after 200 iterations": {f"{_TUNING}.precision._FLOAT64_FROM": math.inf},
    "frequent early checks": {"solver.loop.SLOW_FROM": 10},
    "dropping finished samples": {"solver.batch.is_sliceable": _returning(False)},
    "chunks": {"solver.loop._CHUNK_BYTES": 10**18},
    "exact zeros": {"solver.parts.try_zeros": _NOTHING},
    "a late search for a feasible point": {f"{_FINISHING}.certificates._SEARCH_COST": 0},
    "kernel": {
        "solver.exact.program.Program.suits_kernel": _returning(False),
        f"{_FINISHING}.rescue.by_kernel": _NOTHING,
    },
    "budget of the kernel": {"solver.exact.costs.Costs.kernel": _returning((math.inf, math.inf))},
    "dual kernel if few are held": {"solver.exact.kernel.solver.Solver._if_mostly_free": _NOTHING},
    "exchanges": {f"{_FINISHING}.active_set.Exchanges.__call__": _NOTHING},
    "cost of exchanges": {"solver.exact.costs.Costs.kkt": _returning(0.0)},
    "sparse form of a slow system": {"operators.systems._PRODUCTS_OF_PROBING": math.inf},
    "one step of probed factors": {"operators.systems._one_step": _NOTHING},
    "secants": {"subproblems.iterative.InnerIteration._by_secants": _NOTHING},
    "rescue": {f"{_FINISHING}.rescue.Rescue.__call__": _NOTHING},
    "cost of the rescue": {"solver.exact.costs.Costs.rescue": _returning(0.0)},
    "screening far kinks": {"solver.exact.interior_point._KEPT_KINKS": 10**9},
    "Cholesky for a wide ridge": {"operators.ridge._by_cholesky": _NOTHING},
    "a small ridge as one matrix": {"operators.ridge._SMALL": 0},
    "Gram matrix for the spectrum": {"linalg.spectrum._is_well_conditioned": _NOTHING},
    "shortcut for x = y": {"core.penalty.Shortcut": _NOTHING},
    "inference mode": {"solver.loop.is_self_contained": _returning(False)},
    "retaining freed memory": {"core.run.retain_freed_memory": _NOTHING},
}

SHOWN_BY = {
    "sparse form of a dense matrix": "trend filter, dense",
    "sparse form of a callable": "trend filter, matrix-free",
    "row weights": "DUALC2 × 64",
    "a weight for each copy": "robust lasso",
    "weights for a copy's uneven rows": "moments of a table",
    "boosted equalities": "CVXQP1_M, no rescue",
    "first penalty from the proxes": "portfolio, in billions",
    "over-relaxation": "compressed patches",
    "early estimate of the penalty": "total variation",
    "residual balancing": "robust PCA",
    "a leading dual residual": "open boundaries",
    "balancing each copy": "deblurring in a box",
    "sparse penalties in powers of 2": "smoothed tiles",
    "raising a nonconvex penalty": "sums of digits",
    "Anderson acceleration": "three blocks",
    "strides along a translation": "QPCBLEND, no rescue",
    "tolerated setbacks": "infeasible",
    "float64 after 200 iterations": "five digits for each",
    "frequent early checks": "low-rank photograph",
    "dropping finished samples": "groups of digits",
    "chunks": "many patches, roughly",
    "exact zeros": "multi-task lasso, all zero",
    "a late search for a feasible point": "nearest correlation",
    "kernel": "patches by DCT",
    "budget of the kernel": "CVXQP1_M",
    "dual kernel if few are held": "oversampled patches",
    "exchanges": "LOTSCHD × 64",
    "cost of exchanges": "compressed patches",
    "sparse form of a slow system": "open boundaries",
    "one step of probed factors": "open boundaries",
    "secants": "Poisson regression",
    "rescue": "quantile regression",
    "cost of the rescue": "compressed patches, small weight",
    "screening far kinks": "least deviations of patches",
    "Cholesky for a wide ridge": "compressed patch",
    "a small ridge as one matrix": "one regression, 3,000 iterations",
    "Gram matrix for the spectrum": "a few patches, float64",
    "shortcut for x = y": "one regression, 3,000 iterations",
    "inference mode": "logistic lasso",
    "retaining freed memory": "compressed patches, roughly",
}
"""For each rule, the problem on which it gains most."""

SPARE_PAGE_FAULTS = {"retaining freed memory"}
"""Page faults come and go with the state of a process's heap, so its fastest run hides them."""
