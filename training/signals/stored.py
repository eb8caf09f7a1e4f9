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
from .tables import load_table, measure

_LARGE_RESIDUAL, _SUSPECT_RESIDUAL = 0.5, 0.05
"""Relative residuals. The second counts where it is also a hundred times the median."""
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
) -> tuple[Tensor, Any]:
    """The signals, and ‖Ax − y‖/‖y‖ for each."""
    A, signals, residuals = ta.operators.Dense(matrix), [], []
    is_complex = np.iscomplexobj(measurements)
    dtype = torch.promote_types(matrix.real.dtype, torch.complex64 if is_complex else torch.float32)
    for first in progress_bar(range(0, len(measurements), options.batch_size), desc="recover"):
        rows = measurements[first : first + options.batch_size]
        y = np.array(rows, complex if is_complex else float)
        # The network scales with its input, so each row is brought into float32's range.
        scale = np.ones((len(y), 1))
        if isinstance(network, ta.nn.SparseRecovery):
            scale = 2.0 ** np.frexp(abs(y).max(1, keepdims=True))[1]
        unit = torch.from_numpy(y / scale).to(dtype)
        x = network(unit.to(options.device)).cpu()
        signals.append((x * torch.from_numpy(scale)).to(x.dtype))
        residuals.append(relative_residuals(A(x), unit))
        if not (finite := signals[-1].isfinite().all(1)).all():
            row = first + int(finite.int().argmin()) + 1
            raise ValueError(
                f"the signal of row {row} is too large for {x.numpy().dtype}; rescale the data"
            )
    return torch.cat(signals), torch.cat(residuals).double().numpy()


def recover_signals(network: Any, options: argparse.Namespace) -> tuple[Any, str]:
    """Returns the relative residuals, and what it wrote."""
    matrix = _matrix_of(network, options)
    y = read_array(
        options.measurements, columns=len(matrix), name="measurements", allow_complex=True
    )
    is_complex = (matrix.is_complex() or np.iscomplexobj(y)) and not getattr(network, "real", False)
    check_writable(options.output, [], is_complex=is_complex)

    signals, residuals = _applied(network, matrix, y, options)
    write_array(options.output, signals.numpy())
    limit = np.clip(100 * np.median(residuals), _SUSPECT_RESIDUAL, _LARGE_RESIDUAL)
    failed = np.flatnonzero(residuals >= limit) + 1
    if len(failed):
        listed = ", ".join(f"{row} ({residuals[row - 1]:.2f})" for row in failed[:_ROWS_LISTED])
        say(
            f"warning: {len(failed)} of the signals do not explain their measurements. Rows, with "
            f"their relative residuals: {listed}{', …' * (len(failed) > _ROWS_LISTED)}"
        )
    return residuals, f"{len(signals)} signals of length {signals.shape[1]} to {options.output}"


def evaluate_signals(network: Any, options: argparse.Namespace) -> None:
    matrix, basis = _matrix_of(network, options), getattr(network, "basis", None)
    signals = load_table(options.signals, matrix.shape[1], "signals")
    if options.measurements is None:
        y = measure(matrix, signals, options.snr, np.random.default_rng(options.seed))
    else:
        y = load_table(options.measurements, len(matrix), "--measurements")
        if len(y) != len(signals):
            raise ValueError(f"there are {len(signals)} signals, but {len(y)} measurements")
    ours = _applied(network, matrix, y.numpy(), options)[0]
    lasso = tuned_lasso(matrix, None if basis is None else basis.cpu(), y, signals)

    sizes, rows = squared(signals).sum(-1), {}
    for name, estimates in (("the model", ours), (f"the {lasso}", lasso.estimates)):
        # A signal that is zero has no relative error of its own.
        each = decibels(squared(estimates - signals).sum(-1), sizes)[sizes > 0]
        rows[name] = nmse(estimates, signals), each.median(), each.max()
    source = options.measurements or noise_label(options.snr)
    print_scores(f"NMSE in dB of {len(signals)} signals, with {source}", rows, 1)
