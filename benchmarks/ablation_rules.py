"""Each of the solver's heuristics, and how to turn it off.

A rule is a mapping from names in the library to what replaces them. The library has no switches for
these, so this file alone reaches into its modules; a name that has gone is an error.
"""

import math
from typing import Any

import numpy as np


def _returning(value: Any) -> Any:
    return lambda *_, **__: value


def _nobody(_: Any, *arguments: Any) -> Any:
    """For a method whose last argument has one entry for each sample."""
    return np.zeros(len(arguments[-1]), bool)


def _no_zeros(sizes: Any, *_: Any) -> Any:
    return np.zeros(sizes.shape, bool)


RULES: dict[str, dict[str, Any]] = {
    "row weights": {"drivers.equilibration._row_weights": _returning(None)},
    "a weight for each copy": {"drivers.equilibration._segment_weights": _returning(None)},
    "nearly even rows left alike": {"drivers.equilibration._EVEN_ENOUGH": 1.0},
    "stiffer equalities": {"drivers.equilibration._boosted": lambda run, weights: weights},
    "first penalty from the proxes": {"drivers.equilibration._probes": _returning([])},
    "over-relaxation": {"drivers.solve._RELAXATION": 0.0},
    "early estimate of the penalty": {"drivers.balancing.Balancer.estimate": _returning(False)},
    "residual balancing": {"drivers.balancing._TOLERATED_IMBALANCE": math.inf},
    "a leading dual residual": {"drivers.balancing._DUAL_LEAD": 1.0},
    "balancing each copy": {
        "drivers.balancing.Balancer._shift_levels": lambda _, logs: logs.mean(-1, keepdims=True)
    },
    "sparse penalties in powers of 2": {"drivers.balancing.Balancer._rounded": lambda _, s: s},
    "raising a nonconvex penalty": {"drivers.balancing._NONCONVEX_PERIOD": 10**9},
    "Anderson acceleration": {
        "drivers.acceleration.Accelerator.extrapolate": lambda _, run, step, ends, __: ends[1]
    },
    "strides along a translation": {"_support.anderson._STEADY": 0.0},
    "tolerated setbacks": {"_support.anderson._SETBACK": 1.0},
    "exact zeros": {"drivers.convergence.faded": _no_zeros},
    # The least value that the loop allows.
    "frequent early checks": {"drivers.convergence._EARLY": 12},
    "float64 after 200 iterations": {"drivers.convergence._DOUBLE_FROM": 10**9},
    "chunks": {"drivers.convergence._CHUNK_BYTES": 10**18},
    "dropping finished samples": {"drivers.convergence.is_sliceable": _returning(False)},
    "judging only some samples": {"drivers.review._WORTH_SLICING": 0.0},
    "square form of a tall fit": {"drivers.compression._compressed": lambda f: f},
    "sparse form of a dense matrix": {"drivers.compression._is_mostly_zero": _returning(False)},
    "sparse form of a callable": {"drivers.compression.as_sparse": _returning(None)},
    "active set": {"drivers.polish.polisher.Polisher.settled": _nobody},
    "cost model of the active set": {"drivers.polish.costs.Costs.active_set": _returning(0.0)},
    "method of multipliers": {"drivers.polish.polisher.Polisher.stubborn": _nobody},
    "cost model of the multipliers": {"drivers.polish.costs.Costs.multipliers": _returning(0.0)},
    "Cholesky for one sample": {"operators.ridge._by_cholesky": _returning(None)},
    "merging a ridge into one matrix": {"operators.ridge._Merging": lambda near, *_: near},
    "products in lower precision": {"operators.ridge.cheaper_dtype": _returning(None)},
    "oneDNN's product": {"_support.products._prefers_onednn": _returning(False)},
    "overwriting temporaries": {"_support.kernels.may_overwrite": _returning(False)},
    "retaining freed memory": {"core.run.retain_freed_memory": _returning(None)},
}
