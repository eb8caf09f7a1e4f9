"""The graphical lasso beside scikit-learn's, each at its defaults.

python -m benchmarks.speed.graphical_lasso [single] [batched]

The error is relative, in the Frobenius norm, once the precision is scaled to a unit diagonal. The
reference is ours at a tolerance of 1e-10, and is used only if its duality gap is below 1e-5.
"""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from sklearn import covariance, datasets

import torchadmm as ta
from benchmarks.timing import header, race, row, run_tables, seconds

Array = Any
WEIGHT = 0.1


def tables() -> Iterator[tuple[str, Array]]:
    yield "wine", datasets.load_wine().data
    yield "breast cancer", datasets.load_breast_cancer().data
    yield "diabetes", datasets.load_diabetes(scaled=False).data
    yield "digits", datasets.load_digits().data


def covariance_of(samples: Array) -> Array:
    return np.cov(samples[:, samples.std(0) > 0].T, bias=True)


def drawn(rng: np.random.Generator, size: int, count: int) -> Array:
    """The correlations of samples from a precision with a few entries in each row."""
    precision = datasets.make_sparse_spd_matrix(size, alpha=1 - 3 / size, random_state=0)
    return np.corrcoef(rng.multivariate_normal(np.zeros(size), np.linalg.inv(precision), count).T)


def theirs(S: Array) -> Array:
    """NaN where scikit-learn gives up."""
    try:
        return covariance.graphical_lasso(S, WEIGHT)[1]
    except FloatingPointError:
        return np.full_like(S, np.nan)


def duality_gap(S: Array, precision: Array) -> float:
    weights = WEIGHT * (1 - np.eye(len(S)))
    dual = S + np.clip(np.linalg.inv(precision) - S, -weights, weights)
    primal = (S * precision + weights * abs(precision)).sum() - np.linalg.slogdet(precision)[1]
    return float(primal - np.linalg.slogdet(dual)[1] - len(S))


def error(found: Array, right: Array) -> float:
    units = np.sqrt(np.outer(right.diagonal(), right.diagonal()))
    return float(np.linalg.norm((found - right) / units) / np.linalg.norm(right / units))


def compare(name: str, batch: Array) -> None:
    given, layer = torch.tensor(batch), ta.nn.GraphicalLasso(WEIGHT)
    right = ta.nn.GraphicalLasso(WEIGHT, tol=1e-10)(given).cpu().numpy()
    assert max(map(duality_gap, batch, right)) < 1e-5, name
    runs = {
        "float64": lambda: layer(given).cpu().numpy(),
        "float32": lambda: layer(given.float()).cpu().numpy(),
        "scikit-learn": lambda: [theirs(S) for S in batch],
    }
    cells = []
    for key, time in race(runs, rounds=3).items():
        errors = np.array(list(map(error, runs[key](), right)))
        failed = np.isnan(errors).sum()
        worst = [f"{np.nanmax(errors):.0e}"] if failed < len(errors) else []
        cells += [seconds(time), ", ".join(worst + [f"{failed} failed"] * bool(failed))]
    row(name, batch.shape[-1], *cells)


def columns(first: str) -> None:
    names = ("float64", "float32", "scikit-learn")
    header(first, "variables", *(cell for name in names for cell in (name, "error")))


def single() -> None:
    columns("one covariance")
    for name, samples in tables():
        S = covariance_of(samples)
        compare(name, S[None])
        compare(f"{name}, correlations", (S / np.sqrt(np.outer(S.diagonal(), S.diagonal())))[None])
    rng = np.random.default_rng(0)
    for size, count in ((100, 500), (100, 50), (300, 1000)):
        compare(f"drawn, {count} samples", drawn(rng, size, count)[None])


def batched() -> None:
    columns("64 covariances")
    rng, wine = np.random.default_rng(0), datasets.load_wine().data
    compare("wine, resampled", np.stack([covariance_of(rng.choice(wine, 178)) for _ in range(64)]))
    for size in (10, 30):
        compare("drawn, 100 samples", np.stack([drawn(rng, size, 100) for _ in range(64)]))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="sklearn")
    run_tables(single, batched)
