"""`torchadmm recover` and `evaluate` for a model of sparse signals."""

import argparse
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchadmm as ta

from ..files.reading import read_array
from ..files.writing import check_writable, write_array
from ..runs.console import progress_bar, say
from ..runs.scores import decibels, nmse, noise_label, print_scores, relative_residuals, squared
from .baseline import tuned_lasso
from .linear import cross_fitted
from .tables import load_table, measure

_LARGE_RESIDUAL, _SUSPECT_RESIDUAL = 0.5, 0.05
"""Relative residuals. The second counts where it is also a hundred times the median."""
_LARGE_ERROR, _SUSPECT_ERROR = 0.3, 0.1
"""Likewise for estimated relative errors, with ten times the median."""
_ROWS_LISTED = 20


def _matrix_of(network: Any, options: argparse.Namespace) -> Tensor:
    """That of a `SparseRecovery`, or the dictionary of a `Lasso` or `SparseCoder`."""
    matrix = getattr(network, "matrix", getattr(network, "dictionary", None))
    if not isinstance(matrix, Tensor) or matrix.ndim != 2:
        kind = type(network).__name__
        raise ValueError(f"{options.model} holds a {kind}, which recovers no signals")
    return matrix.detach().cpu().to_dense()


@torch.no_grad()
def _applied(
    network: Any, matrix: Tensor, measurements: Any, options: argparse.Namespace
) -> tuple[Tensor, Any, Any]:
    """The signals and, for each, ‖Ax − y‖/‖y‖ and the estimate of its relative error or NaN."""
    A, signals, residuals, errors = ta.operators.Dense(matrix), [], [], []
    is_network = isinstance(network, ta.nn.SparseRecovery)
    is_complex = np.iscomplexobj(measurements)
    dtype = torch.promote_types(matrix.real.dtype, torch.complex64 if is_complex else torch.float32)
    for first in progress_bar(range(0, len(measurements), options.batch_size), desc="recover"):
        rows = measurements[first : first + options.batch_size]
        y = np.array(rows, complex if is_complex else float)
        # The network scales with its input, so each row is brought into float32's range.
        scale = np.ones((len(y), 1))
        if is_network:
            scale = 2.0 ** np.frexp(abs(y).max(1, keepdims=True))[1]
        unit = torch.from_numpy(y / scale).to(dtype)
        there, unknown = unit.to(options.device), torch.full((len(y),), torch.nan)
        x, error = (
            t.cpu() for t in (network.recover(there) if is_network else (network(there), unknown))
        )
        errors.append(error)
        signals.append((x * torch.from_numpy(scale)).to(x.dtype))
        residuals.append(relative_residuals(A(x), unit))
        if not (finite := signals[-1].isfinite().all(1)).all():
            row = first + int(finite.int().argmin()) + 1
            raise ValueError(
                f"the signal of row {row} is too large for {x.numpy().dtype}; rescale the data"
            )
    return torch.cat(signals), torch.cat(residuals).double().numpy(), torch.cat(errors).numpy()


def recover_signals(network: Any, options: argparse.Namespace) -> tuple[Any, str]:
    """Returns the relative residuals, and what it wrote."""
    matrix = _matrix_of(network, options)
    y = read_array(
        options.measurements, columns=len(matrix), name="measurements", allow_complex=True
    )
    is_complex = (matrix.is_complex() or np.iscomplexobj(y)) and not getattr(network, "real", False)
    check_writable(options.output, [], is_complex=is_complex)

    signals, residuals, errors = _applied(network, matrix, y, options)
    write_array(options.output, signals.numpy())
    limit = np.clip(100 * np.median(residuals), _SUSPECT_RESIDUAL, _LARGE_RESIDUAL)
    _name_rows(residuals, limit, "do not explain their measurements", "relative residuals")
    if np.isfinite(errors).all():
        print(f"estimated relative errors: median {np.median(errors):.2g}, worst {max(errors):.2g}")
        limit = np.clip(10 * np.median(errors), _SUSPECT_ERROR, _LARGE_ERROR)
        _name_rows(errors, limit, "are likely to be wrong", "estimated relative errors")
    return residuals, f"{len(signals)} signals of length {signals.shape[1]} to {options.output}"


def _name_rows(values: Any, limit: float, fault: str, meaning: str) -> None:
    if len(failed := np.flatnonzero(values >= limit) + 1):
        listed = ", ".join(f"{row} ({values[row - 1]:.2f})" for row in failed[:_ROWS_LISTED])
        say(
            f"warning: {len(failed)} of the signals {fault}. Rows, with their {meaning}: "
            f"{listed}{', …' * (len(failed) > _ROWS_LISTED)}"
        )


def evaluate_signals(network: Any, options: argparse.Namespace) -> None:
    matrix, basis = _matrix_of(network, options), getattr(network, "basis", None)
    signals = load_table(options.signals, matrix.shape[1], "signals")
    if options.measurements is None:
        y = measure(matrix, signals, options.snr, np.random.default_rng(options.seed))
    else:
        y = load_table(options.measurements, len(matrix), "--measurements")
        if len(y) != len(signals):
            raise ValueError(f"there are {len(signals)} signals, but {len(y)} measurements")
    ours, _, estimated = _applied(network, matrix, y.numpy(), options)
    lasso = tuned_lasso(matrix, None if basis is None else basis.cpu(), y, signals)

    sizes, rows = squared(signals).sum(-1), {}
    linear = cross_fitted(matrix, y, signals)
    methods = {"the model": ours, f"the {lasso}": lasso.estimates, "the linear estimate": linear}
    for name, estimates in methods.items():
        # A signal that is zero has no relative error of its own.
        each = decibels(squared(estimates - signals).sum(-1), sizes)[sizes > 0]
        rows[name] = nmse(estimates, signals), each.median(), each.max()
    source = options.measurements or noise_label(options.snr)
    print_scores(f"NMSE in dB of {len(signals)} signals, with {source}", rows, 1)
    factors = ((ours - signals).norm(dim=-1) / ours.norm(dim=-1)).numpy() / estimated
    if len(factors := factors[np.isfinite(factors) & (factors > 0)]):
        share = np.mean(abs(np.log2(factors)) <= 1)
        say(
            f"the model estimates its own error within a factor of 2 for {share:.0%} of the signals"
        )
